"""What a run spent to reach an accuracy and stay there, and how it settled after each event.

If the wire bytes were not measured, a formula estimates them.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from math import isfinite, isnan

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from ...agent.links.link import Framing
from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.plan import LinkSpec
from ...store.log.bodies import Epoch, PacketCounts, on_medium
from ...store.traffic.tally import Tally
from ..saved import SavedRun

SETTLED_ERROR = 1e-3


class CostToAccuracy(Struct, frozen=True, kw_only=True):
    """What a run had spent when its relative error fell below an accuracy and stayed there."""

    round: int
    earliest_round: int
    """The crossing lies between this round and `round`, since not every round is traced."""
    code_bits_per_agent: float
    resent_bits_per_agent: float
    total_bits_per_agent: float
    """The sum of the code bits, the resent bits and the set-up bits that were sent to choose parameters."""
    code_bits_total: int
    link_bytes_total: int
    wire_bytes_total: int | None
    seconds: float
    """The rounds times the period."""
    wall_seconds: float
    tuning_bits: float | None
    standardizing_bits: float | None
    gradients: float | None


def cost_as_json(accuracy: float, cost: CostToAccuracy | None) -> dict[str, object]:
    """Returns the cost as a JSON object. If the accuracy was not reached, the cost's keys are present but null."""
    values = asdict(cost) if cost else dict.fromkeys(CostToAccuracy.__struct_fields__)
    return {"accuracy": accuracy, "reached": cost is not None, **values}


def check_accuracy(accuracy: float) -> None:
    if not (isfinite(accuracy) and accuracy > 0):
        raise InputError(f"--accuracy is {accuracy}, and must be above 0, such as 1e-6.")


def _errors(run: SavedRun) -> list[tuple[int, float]]:
    """Returns the round and the relative error, for each traced round whose optimum is known."""
    with run.reading():
        errors = [(sample.round, run.errors(sample)[1]) for sample in run.samples()]
    return [(k, error) for k, error in errors if not isnan(error)]


def _first_below_for_good(errors: list[tuple[int, float]], accuracy: float) -> int | None:
    return min((k for k, _ in takewhile(lambda entry: entry[1] < accuracy, reversed(errors))), default=None)


def crossing(run: SavedRun, accuracy: float) -> int | None:
    """Returns the first traced round from which the relative error stays below `accuracy`."""
    return None if run.optimum is None else _first_below_for_good(_errors(run), accuracy)


class Settling(Struct, frozen=True, kw_only=True):
    """An event, and how the run recovered from it.

    A measurement is None if the run did not settle, if it ended first, or if the optimum is not known.
    """

    round: int
    seconds: float
    event: str
    peak_relative_error: float | None
    settling_rounds: int | None
    settling_seconds: float | None


def settling_after_events(run: SavedRun) -> list[Settling]:
    """Measures each event's settling: until the relative error stays below `SETTLED_ERROR` up to the next event."""
    plan, events = run.header.plan, []
    by_stage = defaultdict(list)
    for k, error in _errors(run) if plan.timeline.stages else ():
        by_stage[plan.timeline.at(k).round].append((k, error))
    for stage in plan.timeline.stages:
        settled = _first_below_for_good(by_stage[stage.round], SETTLED_ERROR)
        taken = None if settled is None else settled - stage.round
        events.append(
            Settling(
                round=stage.round,
                seconds=stage.round * plan.period,
                event=stage.label,
                peak_relative_error=max((error for _, error in by_stage[stage.round]), default=None),
                settling_rounds=taken,
                settling_seconds=taken and taken * plan.period,
            )
        )
    return events


def cost_of(run: SavedRun, accuracy: float) -> CostToAccuracy | None:
    """Returns what the run spent to reach the accuracy, or None if it never did.

    Codes and frames are counted exactly. The kernel's wire bytes are logged once per window, so they are interpolated.
    """
    check_accuracy(accuracy)
    if (reached := crossing(run, accuracy)) is None:
        return None
    header, tally, seconds = run.header, Tally(run.header), run.summary.seconds
    bits, link_bytes, wire = 0, 0, 0.0
    wall_seconds = (seconds.simulated or seconds.rounds) if reached else 0.0
    with run.reading():
        gradients = next(sample.gradients for sample in run.samples() if sample.round == reached)
        for epoch, window in run.wire.windows_by_epoch():
            if window.end > reached:  # Only a part of this window counts.
                bits, link_bytes = tally.code_bits_until(window, reached), tally.streams.received_bytes(window, reached)
                wall_seconds, after = tally.streams.start_time(window, reached), tally.copy()
                after.add(epoch, window)
                wire = (after.wire_bytes - tally.wire_bytes) * (reached - window.start) / (window.end - window.start)
                break
            tally.add(epoch, window)
    wire = float(_packet_bytes(run, [reached], only_wire=True).sum()) or tally.wire_bytes + wire
    code_bits = (tally.code_bits + bits) / header.plan.agents
    resent_bits = code_bits * float(resent_shares(run, [reached])[0])
    return CostToAccuracy(
        round=reached,
        earliest_round=max(header.plan.traced_rounds(0, reached), default=-1) + 1,
        code_bits_per_agent=code_bits,
        resent_bits_per_agent=resent_bits,
        total_bits_per_agent=code_bits + resent_bits + (header.tuning_bits or 0),
        code_bits_total=tally.code_bits + bits,
        link_bytes_total=tally.received_in_all.bytes + link_bytes,
        wire_bytes_total=None if run.summary.traffic.wire_bytes_total is None else round(wire),
        seconds=_rounded(reached * header.plan.period),
        wall_seconds=_rounded(wall_seconds),
        tuning_bits=header.tuning_bits,
        standardizing_bits=header.standardizing_bits,
        gradients=gradients if header.counts_work else None,
    )


def _rounded(seconds: float) -> float:
    """Drops the noise of the log's float32 times, so that equal times from two clocks are equal."""
    return float(f"{seconds:.6g}")


def resent_shares(run: SavedRun, rounds: Sequence[int]) -> Floats:
    """Returns the ratio of retransmitted bytes to bytes sent for the first time, up to each of these rounds."""
    with run.reading():
        first, repeated = _packet_bytes(run, rounds, only_wire=False)
    shares: Floats = repeated / np.maximum(first, 1)
    return shares


def _packet_bytes(run: SavedRun, rounds: Sequence[int], *, only_wire: bool) -> Floats:
    """Returns the bytes sent up to each of `rounds`, as two rows: first transmissions, and retransmissions.

    Only links that may lose packets log these counts, once per window, so the values are interpolated. With
    `only_wire`, an epoch is included only if its packets are everything that the medium carried.
    """
    until, total = np.array(rounds), np.zeros((2, len(rounds)))
    epoch, start, before = None, 0, np.zeros(2)
    for event in run.wire.events():
        if isinstance(event, Epoch):
            epoch, start, before = event, event.round, np.zeros(2)
        elif isinstance(event, PacketCounts) and epoch and (epoch.counts_wire or not only_wire):
            by_arc = event.totals.first_bytes, event.totals.repeat_bytes
            so_far = np.array([on_medium(run.header.arcs, sizes, epoch.shares_packets) for sizes in by_arc], float)
            # An epoch's final count may have the same round as the one before. It adds the late retransmissions.
            share = np.interp(until, (min(start, event.round - 1), event.round), (0, 1))
            total += np.outer(so_far - before, share)
            start, before = event.round, so_far
    return total


def formula_wire_bytes(run: SavedRun, rounds: int, link_bytes: int) -> int:
    """Adds the medium's overhead, by formula, to the real bytes of these rounds' frames."""
    plan, links, medium = run.header.plan, len(run.header.arcs), run.scenario.medium
    epochs, overhead_bytes = run.wire.epochs(), run.scenario.link.overhead_bytes
    framing = Framing.of(plan.layout, plan.agents, any(epoch.encrypted for epoch in epochs))
    counts_all = {epoch.overhead for epoch in epochs} == {medium.packet_overhead(LinkSpec(), framing)}
    # A simulation of an unreliable medium counts each packet with its overhead, except in folders of format 2.
    if counts_all and not medium.is_reliable and overhead_bytes is None:
        return round(float(_packet_bytes(run, [rounds], only_wire=False).sum()))
    frames: float = plan.layout.frames_before(rounds) * medium.copies(plan.agents, links)
    frame_bytes = link_bytes / max(1, plan.layout.frames_before(rounds) * links)
    if plan.layout.is_per_link:  # A lost frame was sent all the same, so the senders' logs count.
        sent = [(int(window.sent.frames.sum()), len(window.sent.data)) for window in run.wire.windows()]
        count, size = sum(count for count, _ in sent), sum(size for _, size in sent)
        frames, frame_bytes = count * rounds / max(1, run.summary.rounds), size / max(1, count)
    if not (frames and links):
        return 0
    if plan.layout.is_per_link or run.summary.traffic.packets_lost:
        frames *= max(1.0, _repeat_factor(run))
    return round(frames * medium.frame_wire_bytes(frame_bytes, framing, overhead_bytes))


def _repeat_factor(run: SavedRun) -> float:
    """Returns the ratio of all packets sent to first transmissions."""
    last = {event.epoch: event.totals for event in run.wire.events() if isinstance(event, PacketCounts)}.values()
    return sum(int(epoch.sent.sum()) for epoch in last) / max(1, sum(int(epoch.first.sum()) for epoch in last))
