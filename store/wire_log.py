"""Reads the wire log's records, checks that they fit its header, and recounts a run from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ..protocol.errors import InputError, PeerError
from ..protocol.serialization import checked
from . import upgrade
from .bodies import ControlCounts, Epoch, Header
from .logs import Head, Kind, LogReader
from .packets import PacketCounts, PacketTotals
from .tally import Tally
from .window import Window

PER_LINK, TIMELINE = "per-link", "timeline"
_KNOWN_ADDITIONS = frozenset({PER_LINK, TIMELINE})
"""What this release can read of a header's `requires`."""


class Voided(NamedTuple):
    """Frames that a rollback took back."""

    link_bytes: int


Event: TypeAlias = Epoch | Window | Voided | ControlCounts | PacketCounts


class WireLog(LogReader):
    @cached_property
    def header(self) -> Header | None:
        """None if the run ended during set-up."""
        if (body := upgrade.first_header(self)) is None:
            return None
        required = body.get("requires") if isinstance(body, dict) else None
        if unknown := sorted(set(checked(required or [], list[str])) - _KNOWN_ADDITIONS):
            raise InputError(f"{self.path.parent} uses {unknown[0]!r}, which this qdpd cannot read. Upgrade qdpd.")
        return checked(body, Header)

    def epochs(self) -> list[Epoch]:
        return [checked(body, Epoch) for _, body in self.records(Kind.EPOCH)]

    def events(self) -> Iterator[Event]:
        if self.header is None:
            return
        agents, reached = self.header.plan.agents, 0
        for head, body in upgrade.wire_records(self, agents, Kind.EPOCH, Kind.CONTROL, Kind.PACKETS, Kind.WINDOW):
            if head.kind == Kind.EPOCH:
                yield checked(body, Epoch)
            elif head.kind == Kind.CONTROL:
                yield checked(body, ControlCounts)
            elif head.kind == Kind.PACKETS:
                if len((packets := checked(body, PacketCounts)).counts) != len(self.header.arcs):
                    raise PeerError("the counts of packets are not one for each link")
                yield packets
            else:
                window = checked(body, Window)
                if not self.survives(head):
                    yield Voided(int(window.delivered.sizes.sum()))
                    continue
                if (window.start, len(window.sent.frames)) != (reached, agents):
                    raise PeerError(f"the frames from round {reached} on are missing")
                yield window
                reached = window.end

    def windows(self) -> Iterator[Window]:
        return (event for event in self.events() if isinstance(event, Window))

    def windows_by_epoch(self) -> Iterator[tuple[Epoch, Window]]:
        epoch = None
        for event in self.events():
            if isinstance(event, Epoch):
                epoch = event
            elif isinstance(event, Window):
                if epoch is None:
                    raise PeerError("a window comes before any epoch")
                yield epoch, event

    def damaged_window(self, damaged: Head) -> Window | None:
        """The window that a record belongs to, read in spite of its checksum, so that the damage can be located."""
        return upgrade.unchecked_window(self, damaged)


@dataclass
class Totals:
    """What a log says besides its surviving windows. No rollback changes these."""

    epochs: list[Epoch] = field(default_factory=list)
    discarded_bytes: int = 0
    control: ControlCounts = field(default_factory=ControlCounts)
    packets: dict[int, PacketCounts] = field(default_factory=dict)
    """The last counts of each epoch, keyed by its number."""

    def packets_by_epoch(self) -> list[tuple[Epoch, PacketTotals]]:
        return [(epoch, self.packets[epoch.epoch].totals) for epoch in self.epochs if epoch.epoch in self.packets]


def replay(
    log: WireLog,
    until: float = np.inf,
    visit: Callable[[Window], None] | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> tuple[Tally, Totals]:
    """Recounts a log. Windows past round `until` count as discarded; `visit` sees the others."""
    assert log.header
    tally, totals = Tally(log.header), Totals()
    for event in log.events():
        match event:
            case Epoch():
                totals.epochs.append(event)
                if on_epoch:
                    on_epoch(event)
            case ControlCounts():
                totals.control = event
            case PacketCounts():
                totals.packets[event.epoch] = event
            case Voided():
                totals.discarded_bytes += event.link_bytes
            case Window() if event.end > until:
                totals.discarded_bytes += int(event.delivered.sizes.sum())
            case Window():
                if not totals.epochs:
                    raise PeerError("a window comes before any epoch")
                if visit:
                    visit(event)
                tally.add(totals.epochs[-1], event)
    return tally, totals
