"""Reads the wire log's records, checks that they fit its header, and recounts a run from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...protocol.errors import InputError, PeerError
from ...protocol.serialization import checked
from .. import upgrade
from ..traffic.tally import Tally
from .bodies import ADDITIONS, ControlCounts, Epoch, Header, LinePacket, PacketCounts, PacketTotals
from .records import Kind, LogReader
from .window import Window


class Voided(NamedTuple):
    """A placeholder for a window that a rollback has voided."""

    link_bytes: int


Event: TypeAlias = Epoch | Window | Voided | ControlCounts | PacketCounts
EVENTS: dict[int, type[Any]] = {
    Kind.EPOCH: Epoch,
    Kind.WINDOW: Window,
    Kind.CONTROL: ControlCounts,
    Kind.PACKETS: PacketCounts,
}


class WireLog(LogReader):
    @cached_property
    def header(self) -> Header | None:
        """The log's first record, or None if the run ended during set-up."""
        if (body := upgrade.first_header(self)) is None:
            return None
        required = body.get("requires") if isinstance(body, dict) else None
        if unknown := sorted(set(checked(required or [], list[str])) - ADDITIONS.keys()):
            raise InputError(f"{self.path.parent} uses {unknown[0]!r}, which this qdpd cannot read. Upgrade qdpd.")
        return checked(body, Header)

    def epochs(self) -> list[Epoch]:
        return [checked(body, Epoch) for _, body in self.records(Kind.EPOCH)]

    @property
    def is_overheard(self) -> bool:
        """Whether this log is a recording by `qdpd listen`."""
        return bool(self.header and self.header.is_overheard)

    def line(self) -> Iterator[LinePacket]:
        """Yields the packets that `qdpd listen` captured, in order."""
        for _, body in self.records(Kind.LINE):
            yield from checked(body, list[LinePacket])

    def events(self) -> Iterator[Event]:
        if self.header is None:
            return
        agents, reached, has_epoch = self.header.plan.agents, 0, False
        for entry, body in upgrade.wire_records(self, agents, *EVENTS):
            event: Event = checked(body, EVENTS[entry.kind])
            has_epoch |= isinstance(event, Epoch)
            if isinstance(event, PacketCounts) and len(event.counts) != len(self.header.arcs):
                raise PeerError("the counts of packets are not one for each link")
            if isinstance(event, Window) and not self.survives(entry):
                event = Voided(int(event.delivered.sizes.sum()))
            elif isinstance(event, Window):
                if not has_epoch:
                    raise PeerError("a window comes before any epoch")
                if (event.start, len(event.sent.frames)) != (reached, agents):
                    raise PeerError(f"the frames from round {reached} on are missing")
                reached = event.end
            yield event

    def windows(self) -> Iterator[Window]:
        return (event for event in self.events() if isinstance(event, Window))

    def windows_by_epoch(self) -> Iterator[tuple[Epoch, Window]]:
        for event in self.events():
            if isinstance(event, Epoch):
                epoch = event
            elif isinstance(event, Window):
                yield epoch, event


@dataclass
class Totals:
    """The log's records and totals other than its valid windows. A rollback does not undo these."""

    epochs: list[Epoch] = field(default_factory=list)
    discarded_bytes: int = 0
    control: ControlCounts = field(default_factory=ControlCounts)
    packets: dict[int, PacketCounts] = field(default_factory=dict)
    """The last packet counts of each epoch, keyed by the epoch's number."""

    def packets_by_epoch(self) -> list[tuple[Epoch, PacketTotals]]:
        return [(epoch, self.packets[epoch.epoch].totals) for epoch in self.epochs if epoch.epoch in self.packets]


def replay(
    log: WireLog,
    until: float = np.inf,
    visit: Callable[[Window], None] | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> tuple[Tally, Totals]:
    """Recomputes a log's totals. Windows past round `until` count as discarded; `visit` is called on the others."""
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
                if visit:
                    visit(event)
                tally.add(totals.epochs[-1], event)
    return tally, totals
