"""Compares a run's ledger with a packet capture, link by link, over TCP or UDP. docs/bit-log.md has the rules.

A packet captured on several interfaces counts once. A packet that the network card coalesced counts as its original
segments. Packets sent after the ledger's last count are reported separately.
"""

from array import array
from collections import defaultdict, deque
from functools import reduce
from itertools import pairwise
from math import inf
from operator import add
from pathlib import Path
from typing import Any, NamedTuple, Self
from zlib import crc32

from dpkt import tcp, udp
from msgspec import UNSET, Struct, UnsetType, field
from msgspec.structs import replace

from ...agent.links.udp import HEAD, PLAIN_TAG_BYTES
from ...protocol.coding.frames import Schedule
from ...protocol.delivery.packets import WHOLE_FRAME_BYTES
from ...protocol.display import Cell, Column, Table
from ...protocol.errors import InputError
from ...store.log.bodies import Epoch
from ...store.log.wire_log import replay
from ..saved import SavedRun
from ..tables import IN_JSON
from ..traffic.ledger import ConnectionEntry, Ledger
from .packets import ETHERNET_BYTES, Connection, End, FrameCheck, read_packets

WIRE_TOLERANCE = 0.02
_LAST_ACK_BYTES = 2 * 66
"""The tolerance per connection for ACKs that were sent after the ledger's last count."""
_INCOMPLETE = ". The capture may have begun late, ended early or dropped packets"
_RAN_TO_THE_END = ("converged", "inaccurate", "infeasible", "round-limit", "saturated", "diverged")
_Key = tuple[int, int, int]
"""A link within one epoch, as (epoch, sender, receiver)."""


class Counts(Struct, frozen=True):
    """One quantity, as counted by the ledger and by the capture."""

    ledger: int
    capture: int
    arrived: int | UnsetType = UNSET
    """UDP only: how many of the datagrams sent were received, according to the ledger."""

    def __add__(self, other: "Counts") -> "Counts":
        arrived = self.arrived if self.arrived is UNSET else self.arrived + (other.arrived or 0)
        return Counts(self.ledger + other.ledger, self.capture + other.capture, arrived)


class _Compared(Struct, frozen=True, kw_only=True):
    """The compared counts. A count that does not apply to the run's medium is unset, and omitted from the JSON."""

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
    """The totals over all captured links. This is the `pcap` section of `qdpd inspect --json`."""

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
        """Returns a table with a row of totals and then a row per link, with mismatched links first."""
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


def compare(run: SavedRun, ledger: Ledger, path: Path) -> Comparison:
    """Compares the ledger with the capture at `path`, ignoring links and connections that were not captured at all."""
    with run.reading():
        return _compare_datagrams(run, path) if ledger.medium == "udp" else _compare_connections(run, ledger, path)


def _not_captured(path: Path, what: str, host: object, port: object) -> InputError:
    return InputError(
        f"{path} holds none of this run's {what} from {host}:{port}. "
        "Capture during the run, on an interface that they cross, with a snap length of 96 or more."
    )


def _frame_checks(run: SavedRun, epochs: list[Epoch]) -> dict[_Key, FrameCheck]:
    """Returns a `FrameCheck` per link and epoch, for the epochs whose packets are unencrypted broadcasts."""
    epochs = [epoch for epoch in epochs if not (epoch.encrypted or epoch.is_addressed)]
    logged = [array("I") for _ in run.header.names]
    for window in run.wire.windows() if epochs else ():
        for checksums, frames in zip(logged, window.stream_frames(), strict=True):
            checksums.extend(map(crc32, frames))
    first = run.header.plan.layout.frames_before
    return {
        (epoch.epoch, sender, receiver): FrameCheck(logged[sender - 1], first(epoch.round))
        for epoch in epochs
        for sender, receiver, *_ in epoch.links
    }


def _frame_problem(run: SavedRun, checks: list[FrameCheck]) -> str | None:
    if not (differences := [check.first_difference for check in checks if check.first_difference is not None]):
        return None
    round_number = run.header.plan.layout.round_of(min(differences))
    return f"the captured frame of round {round_number} is not the one in the wire log"


def _compare_connections(run: SavedRun, ledger: Ledger, path: Path) -> Comparison:
    epochs, status = run.wire.epochs(), run.summary.status
    if other := {epoch.transport for epoch in epochs if epoch.links} - {"tcp"}:
        raise InputError(f"{run.path} ran over {other.pop()}, and --pcap checks only TCP and UDP. Leave it out.")
    checks = _frame_checks(run, [epoch for epoch in epochs if not epoch.overhead])
    counted_all = status in _RAN_TO_THE_END or (status == "time-limit" and not run.summary.realtime)
    counted_all &= not any(epoch.overhead for epoch in epochs)  # Retransmissions may follow the last count.
    by_arc: defaultdict[tuple[int, int], list[tuple[ConnectionEntry, Connection]]] = defaultdict(list)
    by_ends: dict[tuple[object, object], deque[Connection]] = {}
    for link in ledger.links:
        for entry in (entry for entry in link.connections if entry.to_port):
            is_last = counted_all and entry is link.connections[-1] and entry.epoch == epochs[-1].epoch
            limit = inf if is_last else entry.tcp_payload_bytes or 0
            captured = Connection(limit, checks.get((entry.epoch, link.sender, link.receiver)))
            by_arc[link.sender, link.receiver].append((entry, captured))
            ends = (entry.from_host, entry.from_port), (entry.to_host, entry.to_port)
            by_ends.setdefault(ends, deque()).append(captured)
    if not by_arc:
        raise InputError(
            f"{run.path} has no kernel counts to compare with a capture. Run it with --engine processes, on Linux."
        )
    for source, destination, ip in read_packets(path, tcp.TCP):
        downstream = by_ends.get((source, destination))
        queue = downstream or by_ends.get((destination, source))
        # A SYN with a new sequence number starts another connection between the same two ports.
        opens = ip.data.flags & (tcp.TH_SYN | tcp.TH_ACK) == tcp.TH_SYN
        if queue and opens and queue[0].origins.get(False) not in (None, ip.data.seq + 1):
            queue.popleft()
        if queue:
            queue[0].add(ip, from_sender=bool(downstream))
    links = [_tcp_link(run, arc, pairs) for arc, pairs in by_arc.items() if any(seen.origins for _, seen in pairs)]
    if not links:
        entry, _ = next(iter(by_arc.values()))[0]
        raise _not_captured(path, "links, such as the one", entry.from_host, entry.from_port)
    return Comparison.of(links, len(ledger.links))


def _tcp_link(run: SavedRun, arc: tuple[int, int], pairs: list[tuple[ConnectionEntry, Connection]]) -> ComparedLink:
    """Compares one TCP link. `pairs` has the ledger's entry and the captured packets of each of its connections."""
    counted, captured = zip(*((entry, seen) for entry, seen in pairs if seen.origins), strict=True)
    payload = Counts(sum(entry.tcp_payload_bytes for entry in counted), sum(seen.payload_bytes() for seen in captured))
    wire = Counts(sum(entry.wire_bytes for entry in counted), sum(seen.wire_bytes for seen in captured))
    resent = sum(seen.resent_wire_bytes for seen in captured)
    # If a connection replaced one that was not captured, the index of its first frame is unknown.
    lacks_start = any(
        seen.origins and not before.origins and seen.frames is before.frames
        for (_, before), (_, seen) in pairwise(pairs)
    )
    is_readable = all(seen.is_whole for seen in captured) and not lacks_start
    checks = list({seen.frames for seen in captured if is_readable})
    slack = max(WIRE_TOLERANCE * wire.capture, _LAST_ACK_BYTES * len(captured))
    problem = _frame_problem(run, checks)
    if payload.capture != payload.ledger:
        problem = f"the capture holds {payload.capture:,} bytes of TCP payload, and the ledger {payload.ledger:,}"
        problem += _INCOMPLETE if payload.capture < payload.ledger else ""
    # The ledger counts at the receiver, which sees a retransmission's headers only if the first copy came too.
    elif not (problem or wire.capture - resent - slack <= wire.ledger <= wire.capture + slack):
        problem = f"the capture weighs {wire.capture:,} bytes, and the ledger says {wire.ledger:,}"
    return ComparedLink(
        sender=arc[0],
        receiver=arc[1],
        problem=problem,
        tcp_payload_bytes=payload,
        wire_bytes=wire,
        frames_equal=sum(check.equal for check in checks) if checks else None,
        retransmitted_bytes=resent,
        later_bytes=sum(seen.later_wire_bytes for seen in captured),
        repeated_packets=sum(seen.repeated_packets for seen in captured),
    )


class _Datagram(NamedTuple):
    payload: bytes
    is_whole: bool
    wire_bytes: int


def _compare_datagrams(run: SavedRun, path: Path) -> Comparison:
    _, totals = replay(run.wire)
    if not (counted := [(epoch, counts) for epoch, counts in totals.packets_by_epoch() if epoch.counts_wire]):
        raise InputError(f"{run.path} has no datagrams to compare with a capture. Run it with --engine processes.")
    epochs = [epoch for epoch, _ in counted]
    seen, repeated = _datagrams_by_link(epochs, path)
    checks = _frame_checks(run, epochs if Schedule(run.header.plan.layout).most_bytes <= WHOLE_FRAME_BYTES else [])
    links = []
    for place, arc in enumerate((run.header.arcs + 1).tolist()):
        packets, wire, own_checks = Counts(0, 0, 0), Counts(0, 0), []
        for epoch, counts in counted:
            if not (found := seen.get(key := (epoch.epoch, arc[0], arc[1]))):
                continue
            sent = int(counts.sent[place])
            # An aborted epoch kept sending after the ledger's last count, so those datagrams are ignored.
            kept = [datagram for counter, datagram in found.items() if counter <= sent or epoch is totals.epochs[-1]]
            packets += Counts(sent, len(kept), sent - int(counts.lost[place]))
            wire += Counts(int(counts.sent_bytes[place]), sum(datagram.wire_bytes for datagram in kept))
            if key in checks and all(datagram.is_whole for datagram in found.values()):
                own_checks.append(checks[key])
                for counter in sorted(found):
                    checks[key].take(found[counter].payload[HEAD.size + 1 : -PLAIN_TAG_BYTES])
        if packets.ledger or packets.capture:
            link = ComparedLink(
                sender=arc[0],
                receiver=arc[1],
                problem=_datagram_problem(packets, wire) or _frame_problem(run, own_checks),
                packets=packets,
                wire_bytes=wire,
                frames_equal=sum(check.equal for check in own_checks) if own_checks else None,
            )
            links.append(link)
    if not links:
        raise _not_captured(path, "datagrams, such as those", *epochs[0].links[0][2:])
    return replace(Comparison.of(links, len(run.header.arcs)), repeated_packets=repeated)


def _datagrams_by_link(epochs: list[Epoch], path: Path) -> tuple[dict[_Key, dict[int, _Datagram]], int]:
    """Returns each link's datagrams keyed by counter, and the number of duplicates (e.g. from a second interface).

    Epochs may reuse ports. A counter that repeats with a different payload then marks the start of the next epoch.
    """
    keys: defaultdict[tuple[End, int], list[_Key]] = defaultdict(list)
    for epoch in epochs:
        for receiver, sender, host, port in epoch.links:  # A neighbour sends to where the agent listens.
            keys[(host, port), sender].append((epoch.epoch, sender, receiver))
    seen: defaultdict[_Key, dict[int, _Datagram]] = defaultdict(dict)
    repeated = 0
    for _, destination, ip in read_packets(path, udp.UDP):
        payload, length = ip.data.data, ip.data.ulen
        sender, counter = HEAD.unpack_from(payload.ljust(HEAD.size, b"\0"))
        if not (queue := keys.get((destination, sender))):
            continue
        if (earlier := seen[queue[0]].get(counter)) and earlier.payload != payload and queue[1:]:
            del queue[0]
        repeated += counter in seen[queue[0]]
        datagram = _Datagram(payload, len(ip.data) >= length, ETHERNET_BYTES + 4 * ip.hl + length)
        seen[queue[0]].setdefault(counter, datagram)
    return seen, repeated


def _datagram_problem(packets: Counts, wire: Counts) -> str | None:
    """Describes any mismatch. The capture may precede or follow the losses, so arrived ≤ captured ≤ sent must hold."""
    sent, captured, arrived = packets.ledger, packets.capture, packets.arrived or 0
    if not arrived <= captured <= sent:
        problem = f"the capture holds {captured:,} datagrams, and the ledger has {sent:,} sent and {arrived:,} arrived"
        return problem + _INCOMPLETE if captured < arrived else problem
    if wire.capture > wire.ledger or (captured == sent and wire.capture != wire.ledger):
        return f"the capture weighs {wire.capture:,} bytes, and the ledger says {wire.ledger:,}"
    return None
