"""Compares a run's ledger with a packet capture, link by link, over TCP or UDP. docs/bit-log.md has the rules."""

from array import array
from collections import defaultdict, deque
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from pathlib import Path
from typing import Any, Self
from zlib import crc32

import numpy as np
from dpkt import tcp
from msgspec import UNSET, Struct, UnsetType, field
from msgspec.structs import replace

from ...agent.links.udp import HEAD, PLAIN_TAG_BYTES
from ...protocol.coding.frames import COUNT_MODULUS, Schedule, count_of
from ...protocol.delivery.packets import WHOLE_FRAME_BYTES
from ...protocol.display import Cell, Column, Table
from ...protocol.errors import InputError
from ...store.log.bodies import Epoch, PacketTotals
from ...store.log.wire_log import replay
from ..saved import SavedRun
from ..traffic.ledger import ConnectionEntry, Ledger
from ..traffic.tables import IN_JSON
from .packets import INCOMPLETE, Connection, Datagram, End, FrameCheck, datagrams, segments

WIRE_TOLERANCE = 0.02
_LAST_ACK_BYTES = 2 * 66
"""This allows for the ACKs that were still to come when the ledger took its last count."""
_RAN_TO_THE_END = ("converged", "inaccurate", "infeasible", "round-limit", "saturated", "diverged")


class Counts(Struct, frozen=True):
    """One quantity, as counted by the ledger and by the capture."""

    ledger: int
    capture: int
    arrived: int | UnsetType = UNSET
    """How many of the datagrams that the ledger has as sent were received."""

    def __add__(self, other: "Counts") -> "Counts":
        arrived = self.arrived if self.arrived is UNSET else self.arrived + (other.arrived or 0)
        return Counts(self.ledger + other.ledger, self.capture + other.capture, arrived)


class _Compared(Struct, frozen=True, kw_only=True):
    """The counts that are compared. One that does not apply to the run's medium is unset, and left out of the JSON."""

    problem: str | None
    tcp_payload_bytes: Counts | UnsetType = UNSET
    packets: Counts | UnsetType = UNSET
    wire_bytes: Counts
    frames_equal: int | None
    retransmitted_bytes: int | UnsetType = UNSET
    later_bytes: int | UnsetType = UNSET
    repeated_packets: int | UnsetType = UNSET


class ComparedLink(_Compared, frozen=True, kw_only=True):
    sender: int = field(name="from")
    receiver: int = field(name="to")


class Comparison(_Compared, frozen=True, kw_only=True):
    """The sums over the links that the capture shows. It is `pcap` in `qdpd inspect --json`."""

    ok: bool
    links_seen: int
    links_in_run: int
    links: list[ComparedLink]

    @classmethod
    def of(cls, links: list[ComparedLink], links_in_run: int) -> Self:
        sums: dict[str, Any] = {
            key: reduce(add, (getattr(link, key) or 0 for link in links))
            for key in _Compared.__struct_fields__
            if key != "problem" and getattr(links[0], key) is not UNSET
        }
        problem = next((f"Link {link.sender}:{link.receiver}: {link.problem}." for link in links if link.problem), None)
        return cls(
            ok=not problem, problem=problem, links_seen=len(links), links_in_run=links_in_run, links=links, **sums
        )

    def table(self) -> Table:
        """Shows all links together, and then each, with those that differ first."""
        counted = "datagrams sent" if self.packets else "TCP payload bytes"
        headings = counted, "captured", "wire bytes", "captured", "difference", "equal frames"
        links = sorted(self.links, key=lambda link: not link.problem)
        rows = [_row("all", self), *(_row(f"{link.sender}:{link.receiver}", link) for link in links)]
        set_apart = {
            "bytes of TCP retransmissions, within the captured wire bytes": self.retransmitted_bytes,
            "bytes after the ledger's last count, such as closing packets, left out": self.later_bytes,
            "packets seen again on another interface, left out": self.repeated_packets,
        }
        notes = [f"{count:,} {meaning}." for meaning, count in set_apart.items() if count]
        if self.packets and (arrived := self.packets.arrived) != self.packets.ledger:
            notes.append(f"{arrived:,} datagrams arrived. A capture past the place of the losses holds only those.")
        if any(link.frames_equal is None for link in links):
            notes.append("Frames are compared only on plain links (--plain-links), captured whole from their start.")
        title = f"Against the capture, which holds {self.links_seen:,} of {self.links_in_run:,} links"
        columns = [Column("link", is_text=True), *map(Column, headings), Column("", is_text=True)]
        return Table(title, columns, rows, notes=notes, complete_in=IN_JSON)


def _row(name: str, found: _Compared) -> tuple[Cell, ...]:
    payload, wire = found.packets or found.tcp_payload_bytes, found.wire_bytes
    assert payload is not UNSET
    difference = f"{wire.ledger / wire.capture - 1:+.1%}" if wire.capture else None
    counts = payload.ledger, payload.capture, wire.ledger, wire.capture
    return name, *counts, difference, found.frames_equal or None, "differs" if found.problem else "agrees"


@dataclass
class _Watched:
    arc: tuple[int, int]
    counted: ConnectionEntry
    """The ledger's entry for this connection."""
    captured: Connection
    frames: FrameCheck | None
    seen: bool = False
    follows_unseen: bool = False
    """It took over from a connection that the capture lacks, so which frame comes first is not known."""


def compare(run: SavedRun, ledger: Ledger, path: Path) -> Comparison:
    """Connections that the capture does not show at all are left out of both sides."""
    if ledger.medium == "udp":
        return _compare_datagrams(run, path)
    watched = _watch(run, ledger)
    if not watched:
        raise InputError(
            f"{run.path} has no kernel counts to compare with a capture. Run it with --engine processes, on Linux."
        )
    _follow(watched, path)
    for before, watch in pairwise(watched):
        watch.follows_unseen = watch.frames is before.frames and not before.seen
    by_arc = defaultdict(list)
    for watch in watched:
        if watch.seen:
            by_arc[watch.arc].append(watch)
    if not by_arc:
        host, port = _ends(watched[0])[0]
        raise InputError(
            f"{path} holds none of this run's links, such as the one from {host}:{port}. "
            "Capture during the run, on an interface that they cross, with a snap length of 96 or more."
        )
    return Comparison.of([_link(run, arc, connections) for arc, connections in by_arc.items()], len(ledger.links))


def _watch(run: SavedRun, ledger: Ledger) -> list[_Watched]:
    logged: defaultdict[int, array[int]] = defaultdict(lambda: array("I"))
    with run.reading():
        epochs = {epoch.epoch: epoch for epoch in run.wire.epochs()}
        bare = {
            number: epoch
            for number, epoch in epochs.items()
            if not (epoch.encrypted or epoch.overhead or epoch.is_addressed)
        }
        if bare:
            for window in run.wire.windows():
                for agent, own in enumerate(window.stream_frames(), 1):
                    logged[agent].extend(map(crc32, own))
    if other := {epoch.transport for epoch in epochs.values() if epoch.links} - {"tcp"}:
        raise InputError(f"{run.path} ran over {other.pop()}, which no packet capture shows. Leave out --pcap.")
    status = run.summary.status
    whole = status in _RAN_TO_THE_END or (status == "time-limit" and not run.summary.realtime)
    # With injected loss, retransmissions may follow the last count.
    whole = whole and not any(epoch.overhead for epoch in epochs.values())
    watched = []
    for link in ledger.links:
        checks = {
            number: FrameCheck(logged[link.sender], run.header.plan.layout.frames_before(epoch.round))
            for number, epoch in bare.items()
        }
        for counted in link.connections:
            if counted.to_port:
                frames = checks.get(counted.epoch)
                last = whole and counted is link.connections[-1] and counted.epoch == max(epochs)
                captured = Connection(counted.tcp_payload_bytes or 0, not last, frames)
                watched.append(_Watched((link.sender, link.receiver), counted, captured, frames))
    return watched


def _ends(watch: _Watched) -> tuple[End, End]:
    counted = watch.counted
    return (counted.from_host or "", counted.from_port or 0), (counted.to_host or "", counted.to_port or 0)


def _follow(watched: list[_Watched], path: Path) -> None:
    queues: dict[tuple[End, End], deque[_Watched]] = {}
    for watch in watched:
        queues.setdefault(_ends(watch), deque()).append(watch)
    for segment in segments(path):
        down = queues.get((segment.source, segment.destination))
        if not (queue := down or queues.get((segment.destination, segment.source))):
            continue
        # A SYN with a new number starts another connection between the same two ports.
        opens = segment.flags & (tcp.TH_SYN | tcp.TH_ACK) == tcp.TH_SYN
        if opens and queue[0].captured.up.origin not in (None, segment.sequence + 1):
            queue.popleft()
        if queue:
            queue[0].seen = True
            queue[0].captured.add(segment, downstream=bool(down))


def _link(run: SavedRun, arc: tuple[int, int], connections: list[_Watched]) -> ComparedLink:
    captured = [watch.captured for watch in connections]
    payload = sum(watch.counted.tcp_payload_bytes or 0 for watch in connections)
    wire = sum(watch.counted.wire_bytes or 0 for watch in connections)
    seen_payload, seen_wire = sum(c.payload_bytes() for c in captured), sum(c.wire_bytes for c in captured)
    resent = sum(seen.resent_wire_bytes for seen in captured)
    # Frames can be read only from whole, plain streams.
    readable = all(seen.down.messages for seen in captured) and not any(watch.follows_unseen for watch in connections)
    checks = list(dict.fromkeys(watch.frames for watch in connections if watch.frames and readable))
    differences = [check.first_difference for check in checks if check.first_difference is not None]
    slack = max(WIRE_TOLERANCE * seen_wire, _LAST_ACK_BYTES * len(connections))
    problem = None
    if seen_payload != payload:
        problem = f"the capture holds {seen_payload:,} bytes of TCP payload, and the ledger {payload:,}"
        if seen_payload < payload:
            problem += INCOMPLETE
    elif differences:
        problem = f"the captured frame of round {_round_of(run, min(differences))} is not the one in the wire log"
    # The ledger counts at the receiver, which sees a retransmission's headers only if the first copy came too.
    elif not seen_wire - resent - slack <= wire <= seen_wire + slack:
        problem = f"the capture weighs {seen_wire:,} bytes, and the ledger says {wire:,}"
    return ComparedLink(
        sender=arc[0],
        receiver=arc[1],
        problem=problem,
        tcp_payload_bytes=Counts(payload, seen_payload),
        wire_bytes=Counts(wire, seen_wire),
        frames_equal=sum(check.equal for check in checks) if checks else None,
        retransmitted_bytes=resent,
        later_bytes=sum(seen.later_wire_bytes for seen in captured),
        repeated_packets=sum(seen.repeated_packets for seen in captured),
    )


def _round_of(run: SavedRun, frame_number: int) -> int:
    layout = run.header.plan.layout
    later = frame_number - len(layout.first_round)
    return 0 if later < 0 else 1 + later // len(layout.later_rounds)


_Key = tuple[int, int, int]
"""A link within one epoch, as (epoch, sender, receiver)."""


def _compare_datagrams(run: SavedRun, path: Path) -> Comparison:
    with run.reading():
        _, totals = replay(run.wire)
    counted = [(epoch, tallied) for epoch, tallied in totals.packets_by_epoch() if epoch.counts_wire]
    if not counted:
        raise InputError(f"{run.path} has no datagrams to compare with a capture. Run it with --engine processes.")
    seen, repeated = _sort([epoch for epoch, _ in counted], path)
    is_whole = Schedule(run.header.plan.layout).most_bytes <= WHOLE_FRAME_BYTES
    is_readable = is_whole and not any(epoch.encrypted or epoch.is_addressed for epoch, _ in counted)
    frames: defaultdict[int, list[bytes]] = defaultdict(list)
    for window in run.wire.windows() if is_readable else ():
        for agent, own in enumerate(window.stream_frames(), 1):
            frames[agent] += own
    links = []
    for place, (sender, receiver) in enumerate((run.header.arcs + 1).tolist()):
        parts = [
            (epoch, tallied, seen[key])
            for epoch, tallied in counted
            if (key := (epoch.epoch, sender, receiver)) in seen
        ]
        if parts:
            first = run.header.plan.layout.frames_before
            checks = [_frames(found, frames[sender], first(epoch.round)) for epoch, _, found in parts if is_readable]
            links.append(_datagram_link(place, (sender, receiver), parts, totals.epochs[-1], checks))
    if not links:
        host, port = counted[0][0].links[0][2:]
        raise InputError(
            f"{path} holds none of this run's datagrams, such as those from {host}:{port}. "
            "Capture during the run, on an interface that they cross, with a snap length of 96 or more."
        )
    return replace(Comparison.of(links, len(run.header.arcs)), repeated_packets=repeated)


def _sort(epochs: list[Epoch], path: Path) -> tuple[dict[_Key, dict[int, Datagram]], int]:
    """Returns each link's datagrams keyed by counter, and how many were seen twice, as on a second interface.

    Epochs may use the same ports. Then a counter that comes again with other bytes starts the next.
    """
    keys: defaultdict[tuple[End, int], list[_Key]] = defaultdict(list)
    for epoch in epochs:
        for receiver, sender, host, port in epoch.links:  # A neighbour sends to where the agent listens.
            keys[(host, port), sender].append((epoch.epoch, sender, receiver))
    seen: dict[_Key, dict[int, Datagram]] = {}
    repeated = 0
    for datagram in datagrams(path):
        sender, counter = HEAD.unpack_from(datagram.payload.ljust(HEAD.size, b"\0"))
        if not (queue := keys.get((datagram.destination, sender))):
            continue
        if (earlier := seen.get(queue[0], {}).get(counter)) and earlier.payload != datagram.payload and queue[1:]:
            del queue[0]
        found = seen.setdefault(queue[0], {})
        repeated += counter in found
        found.setdefault(counter, datagram)
    return seen, repeated


def _frames(found: dict[int, Datagram], logged: list[bytes], first: int) -> tuple[int, bool] | None:
    """Returns how many logged frames the datagrams hold, and whether one differs; or None if they are truncated."""
    newest, equal = first, set[int]()
    for counter in sorted(found):
        if len(found[counter].payload) < found[counter].length:
            return None
        frame = found[counter].payload[HEAD.size + 1 : -PLAIN_TAG_BYTES]
        # A frame carries its number modulo 4. In lock-step, the full number is the one nearest to the last.
        number = newest - 1 + ((count_of(frame) if frame else 0) - newest + 1) % COUNT_MODULUS
        if number < len(logged) and logged[number] != frame:
            return len(equal), True
        newest = max(newest, number)
        equal |= {number} if number < len(logged) else set()
    return len(equal), False


def _datagram_link(
    place: int,
    arc: tuple[int, int],
    parts: list[tuple[Epoch, PacketTotals, dict[int, Datagram]]],
    last: Epoch,
    checks: list[tuple[int, bool] | None],
) -> ComparedLink:
    """Checks that the capture holds all that arrived and no more than was sent, since losses may precede it or not."""
    counts = [(tallied.sent[place], tallied.lost[place], tallied.sent_bytes[place]) for _, tallied, _ in parts]
    sent, lost, wire = np.sum(counts, axis=0).tolist()
    arrived = sent - lost
    # An epoch that was cut off went on past its last count.
    kept = [
        datagram
        for epoch, tallied, found in parts
        for counter, datagram in found.items()
        if counter <= tallied.sent[place] or epoch is last
    ]
    captured, weight, problem = len(kept), sum(datagram.wire_bytes for datagram in kept), None
    if not arrived <= captured <= sent:
        problem = f"the capture holds {captured:,} datagrams, and the ledger has {sent:,} sent and {arrived:,} arrived"
        if captured < arrived:
            problem += INCOMPLETE
    elif weight > wire or (captured == sent and weight != wire):
        problem = f"the capture weighs {weight:,} bytes, and the ledger says {wire:,}"
    elif any(check and check[1] for check in checks):
        problem = "a captured frame is not the one in the wire log"
    return ComparedLink(
        sender=arc[0],
        receiver=arc[1],
        problem=problem,
        packets=Counts(sent, captured, arrived),
        wire_bytes=Counts(wire, weight),
        frames_equal=sum(check[0] for check in checks if check) if checks and all(checks) else None,
    )
