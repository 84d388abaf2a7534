"""What it cost a run to reach an accuracy and keep it; and a formula for the wire's bytes where none were measured."""

from collections.abc import Sequence
from math import isfinite
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from ..agent.links.link import Framing
from ..protocol.arrays import Floats
from ..protocol.errors import InputError
from ..store.bodies import Epoch
from ..store.packets import PacketCounts, on_medium
from ..store.tally import Tally
from ..store.window import Window
from .saved import SavedRun


class CostToAccuracy(Struct, frozen=True, kw_only=True):
    """What a run had spent when its relative error fell below an accuracy for good."""

    round: int
    earliest_round: int
    """The crossing lies between this round and `round`, since not every round is traced."""
    code_bits_per_agent: float
    resent_bits_per_agent: float
    total_bits_per_agent: float
    """The code bits, the resent bits and the set-up traffic for the parameters."""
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
    """Has every key, which is null if the accuracy was not reached."""
    values = asdict(cost) if cost else dict.fromkeys(CostToAccuracy.__struct_fields__)
    return {"accuracy": accuracy, "reached": cost is not None, **values}


class _Part(NamedTuple):
    """What was sent from a window's start to some round within it, and that round's time."""

    code_bits: int
    link_bytes: int
    wire_bytes: float
    time: float


def check_accuracy(accuracy: float) -> None:
    if not (isfinite(accuracy) and accuracy > 0):
        raise InputError(f"--accuracy is {accuracy}, and must be above 0, such as 1e-6.")


def crossing(run: SavedRun, accuracy: float) -> int | None:
    """Returns the first traced round from which the relative error stays below `accuracy`."""
    first = None
    if run.optimum is not None:
        for sample in run.samples():
            error = run.errors(sample)[1]
            if error >= accuracy:
                first = None
            elif first is None and error < accuracy:
                first = sample.round
    return first


def cost_of(run: SavedRun, accuracy: float) -> CostToAccuracy | None:
    """Returns None if the accuracy was not reached.

    Codes and frames are counted to the round. The kernel counts once per window, so its figure is interpolated.
    """
    check_accuracy(accuracy)
    with run.reading():
        reached = crossing(run, accuracy)
        if reached is None:
            return None
        gradients = next(sample.gradients for sample in run.samples() if sample.round == reached)
        plan, tally, seconds = run.header.plan, Tally(run.header), run.summary.seconds
        whole_run = seconds.simulated or seconds.rounds
        rest = _Part(0, 0, 0.0, whole_run if reached else 0.0)
        for epoch, window in run.wire.windows_by_epoch():
            if window.end > reached:
                rest = _part_of_window(tally, epoch, window, reached)
                break
            tally.add(epoch, window)
    measured = run.summary.traffic.wire_bytes_total is not None
    counted = float(_packet_bytes(run, [reached], only_wire=True).sum())
    wire = round(counted or tally.wire_bytes + rest.wire_bytes) if measured else None
    code_bits = (tally.code_bits + rest.code_bits) / plan.agents
    resent_bits = code_bits * float(resent_shares(run, [reached])[0])
    return CostToAccuracy(
        round=reached,
        earliest_round=max(plan.traced_rounds(0, reached), default=-1) + 1,
        code_bits_per_agent=code_bits,
        resent_bits_per_agent=resent_bits,
        total_bits_per_agent=code_bits + resent_bits + (run.header.tuning_bits or 0),
        code_bits_total=tally.code_bits + rest.code_bits,
        link_bytes_total=tally.traffic()["link_bytes_total"] + rest.link_bytes,
        wire_bytes_total=wire,
        seconds=reached * plan.period,
        wall_seconds=rest.time,
        tuning_bits=run.header.tuning_bits,
        standardizing_bits=run.header.standardizing_bits,
        gradients=gradients if run.header.counts_work else None,
    )


def resent_shares(run: SavedRun, rounds: Sequence[int]) -> Floats:
    """Up to each of these rounds: the bytes of retransmitted packets, over those of packets sent for the first time."""
    first, repeated = _packet_bytes(run, rounds, only_wire=False)
    shares: Floats = repeated / np.maximum(first, 1)
    return shares


def _packet_bytes(run: SavedRun, rounds: Sequence[int], *, only_wire: bool) -> Floats:
    """The bytes of first transmissions and of retransmissions, as two rows with an entry for each of the rounds.

    Only links that may lose packets count them, and they do so once per window, so the figures are interpolated. With
    `only_wire`, an epoch counts only if its packets are all that the medium carried.
    """
    until, total = np.array(rounds), np.zeros((2, len(rounds)))
    epoch, start, before = None, 0, np.zeros(2)
    for event in run.wire.events():
        if isinstance(event, Epoch):
            epoch, start, before = event, event.round, np.zeros(2)
        elif isinstance(event, PacketCounts) and epoch and event.round > start and (epoch.counts_wire or not only_wire):
            by_arc = event.totals.first_bytes, event.totals.repeat_bytes
            so_far = np.array([on_medium(run.header.arcs, sizes, epoch.shares_packets) for sizes in by_arc], float)
            total += np.outer(so_far - before, ((until - start) / (event.round - start)).clip(0, 1))
            start, before = event.round, so_far
    return total


def _part_of_window(tally: Tally, epoch: Epoch, window: Window, until: int) -> _Part:
    bits, size = tally.code_bits_until(window, until), tally.streams.received_bytes(window, until)
    after = tally.copy()
    after.add(epoch, window)
    wire = (after.wire_bytes - tally.wire_bytes) * (until - window.start) / (window.end - window.start)
    return _Part(bits, size, wire, tally.streams.start_time(window, until))


def formula_wire_bytes(run: SavedRun, rounds: int, link_bytes: int) -> int:
    """Adds the medium's overhead, by formula, to the real bytes of these rounds' frames."""
    plan, links = run.header.plan, len(run.header.arcs)
    if plan.layout.is_per_link:
        return round(_wire_bytes_by_link(run) * rounds / max(1, run.summary.rounds))
    frames = plan.layout.frames_before(rounds)
    if not (frames and links):
        return 0
    copies = run.scenario.medium.copies(plan.agents, links)
    first_time = frames * copies * _frame_on_wire(run, link_bytes / (frames * links))
    return round(first_time * (_repeat_factor(run) if run.summary.traffic.packets_lost else 1))


def _wire_bytes_by_link(run: SavedRun) -> float:
    """Estimates the wire's bytes for a whole run with per-link frames. A lost frame was sent all the same."""
    frames = size = 0
    for window in run.wire.windows():
        frames, size = frames + int(window.sent.frames.sum()), size + len(window.sent.data)
    return frames * _frame_on_wire(run, size / frames) * max(1.0, _repeat_factor(run)) if frames else 0.0


def _frame_on_wire(run: SavedRun, frame_bytes: float) -> float:
    encrypted = next((epoch.encrypted for epoch in run.wire.epochs()), False)
    framing = Framing.of(run.header.plan.layout, run.header.plan.agents, encrypted)
    return run.scenario.medium.frame_wire_bytes(frame_bytes, framing, run.scenario.link)


def _repeat_factor(run: SavedRun) -> float:
    """Returns the number of all packets divided by that of first transmissions."""
    last = {event.epoch: event.totals for event in run.wire.events() if isinstance(event, PacketCounts)}.values()
    return sum(int(epoch.sent.sum()) for epoch in last) / max(1, sum(int(epoch.first.sum()) for epoch in last))
