"""What it cost a run to reach an accuracy and keep it."""

from math import isfinite
from typing import Any, NamedTuple

from ..protocol.errors import InputError
from ..store.bodies import Epoch
from ..store.packets import PacketCounts, on_medium
from ..store.tally import Tally
from ..store.window import Window
from .saved import SavedRun
from .trace import samples

_COSTS = (
    "round",
    "earliest_round",
    "code_bits_per_agent",
    "code_bits_total",
    "link_bytes_total",
    "wire_bytes_total",
    "seconds",
    "wall_seconds",
    "tuning_bits",
    "standardizing_bits",
    "gradients",
)
"""The keys of `cost_of` that are None if the accuracy was not reached."""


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
    """The first traced round from which the relative error stays below `accuracy`."""
    first = None
    if run.optimum is not None:
        for sample in samples(run.trace_log, run.header.plan, run.summary.rounds):
            error = run.errors(sample)[1]
            if error >= accuracy:
                first = None
            elif first is None and error < accuracy:
                first = sample.round
    return first


def cost_of(run: SavedRun, accuracy: float) -> dict[str, Any]:
    """Codes and frames are counted to the round. The kernel counts by windows, so its figure is interpolated."""
    check_accuracy(accuracy)
    with run.reading():
        reached = crossing(run, accuracy)
        if reached is None:
            return {"accuracy": accuracy, "reached": False, **dict.fromkeys(_COSTS)}
        gradients = next(
            each.gradients for each in samples(run.trace_log, run.header.plan, reached) if each.round == reached
        )
        plan, tally, seconds = run.header.plan, Tally(run.header), run.summary.seconds
        whole_run = seconds.simulated or seconds.rounds
        rest = _Part(0, 0, 0.0, whole_run if reached else 0.0)
        for epoch, window in run.wire.windows_by_epoch():
            if window.end > reached:
                rest = _part_of_window(tally, epoch, window, reached)
                break
            tally.add(epoch, window)
    measured = run.summary.traffic.wire_bytes_total is not None
    wire = round(_packet_bytes(run, reached) or tally.wire_bytes + rest.wire_bytes) if measured else None
    return {
        "accuracy": accuracy,
        "reached": True,
        "round": reached,
        "earliest_round": max(plan.traced_rounds(0, reached), default=-1) + 1,
        "code_bits_per_agent": (tally.code_bits + rest.code_bits) / plan.agents,
        "code_bits_total": tally.code_bits + rest.code_bits,
        "link_bytes_total": tally.traffic()["link_bytes_total"] + rest.link_bytes,
        "wire_bytes_total": wire,
        "seconds": reached * plan.period,
        "wall_seconds": rest.time,
        "tuning_bits": run.header.tuning_bits,
        "standardizing_bits": run.header.standardizing_bits,
        "gradients": gradients if run.header.counts_work else None,
    }


def _packet_bytes(run: SavedRun, until: int) -> float:
    """Up to this round, on a medium whose agents count what they send; 0 on any other."""
    total, last, epoch = 0.0, (0, 0), None
    for event in run.wire.events():
        if isinstance(event, Epoch):
            epoch, last = event, (event.round, 0)
        elif isinstance(event, PacketCounts) and epoch and epoch.counts_wire and last[0] < min(until, event.round):
            so_far = on_medium(run.header.arcs, event.totals.sent_bytes, epoch.shares_packets)
            total += (so_far - last[1]) * min(1.0, (until - last[0]) / (event.round - last[0]))
            last = event.round, so_far
    return total


def _part_of_window(tally: Tally, epoch: Epoch, window: Window, until: int) -> _Part:
    bits, size = tally.code_bits_until(window, until), tally.streams.received_bytes(window, until)
    after = tally.copy()
    after.add(epoch, window)
    wire = (after.wire_bytes - tally.wire_bytes) * (until - window.start) / (window.end - window.start)
    return _Part(bits, size, wire, tally.streams.start_time(window, until))
