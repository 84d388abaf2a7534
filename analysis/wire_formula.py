"""A run's wire bytes where they were not measured: its real frames, and by formula what the medium would add."""

from ..agent.links.link import Framing
from ..store.packets import PacketCounts
from .saved import SavedRun


def formula_wire_bytes(run: SavedRun, rounds: int, link_bytes: int) -> int:
    """For these rounds and their frames' real bytes, on unencrypted links unless the run's were encrypted."""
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
    """Of the whole run. A frame that was lost was sent all the same."""
    frames = size = 0
    for window in run.wire.windows():
        frames, size = frames + int(window.sent.frames.sum()), size + len(window.sent.data)
    return frames * _frame_on_wire(run, size / frames) * max(1.0, _repeat_factor(run)) if frames else 0.0


def _frame_on_wire(run: SavedRun, frame_bytes: float) -> float:
    encrypted = next((epoch.encrypted for epoch in run.wire.epochs()), False)
    framing = Framing.of(run.header.plan.layout, run.header.plan.agents, encrypted)
    return run.scenario.medium.frame_wire_bytes(frame_bytes, framing, run.scenario.link)


def _repeat_factor(run: SavedRun) -> float:
    """All packets, over those that were sent for the first time."""
    last = {event.epoch: event.totals for event in run.wire.events() if isinstance(event, PacketCounts)}.values()
    return sum(int(each.sent.sum()) for each in last) / max(1, sum(int(each.first.sum()) for each in last))
