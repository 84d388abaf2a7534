"""The ledger: every bit of a run, from the paper's formula to the medium's count. docs/bit-log.md explains it.

Everything is counted afresh from the wire log. A figure that the engine or the kernel cannot give is None. The structs'
encoded field names are the keys of `ledger` in `qdpd inspect --json`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec import Struct, field

from ..agent.links import MEDIA
from ..protocol.logs import Connection
from ..protocol.stream import Coding
from ..store.bodies import Epoch, Header, by_receiver
from ..store.streams import RunStreams, link_waits, slow_links
from ..store.tally import LinkTotals, Tally, formula_bits
from ..store.window import Window
from ..store.wire_log import Totals, replay
from .entropy import Entropy
from .saved import SavedRun

Layer: TypeAlias = Literal["formula", "entropy", "codes", "frame", "tcp_payload", "wire", "line"]
"""The ways to weigh one message. Only a serial bus has the layer "line"."""
Part: TypeAlias = Literal[
    "codes", "frame_overhead", "header", "check", "resent", "discarded", "zeromq", "subscriptions", "headers"
]
"""The parts that add up to the wire's bytes. Only a link that can lose packets has header, check and discarded."""
_Arc: TypeAlias = tuple[int, int]
_Bits: TypeAlias = dict[Layer, float | None]
_Number = TypeVar("_Number", int, float)

_RELIABLE_PARTS: tuple[Part, ...] = ("codes", "frame_overhead", "resent", "zeromq", "subscriptions", "headers")


class Rates(Struct, frozen=True):
    bits_per_round: float
    bits_per_second: float
    """At one round per period, or at the rounds' own pace if that was slower. Handshakes are left out."""
    wall_bits_per_second: float | None
    """By the wall clock, for a run in real time."""


Layers: TypeAlias = dict[Layer, Rates | None]


class Handshake(Struct):
    """The bytes that a link carried before round 0."""

    tcp_payload: int = 0
    wire: int = 0


class ConnectionEntry(Struct, omit_defaults=True):
    """One connection that a link has had. Without the kernel's counts, only the sender's end is known."""

    epoch: int
    from_host: str | None = None
    from_port: int | None = None
    to_host: str | None = None
    to_port: int | None = None
    tcp_payload_bytes: int | None = None
    wire_bytes: int | None = None


class LinkEntry(Struct, kw_only=True):
    sender: int = field(name="from")
    receiver: int = field(name="to")
    frames: int
    """As counted by the receiver, like the next three."""
    bytes: int
    duplicate_bytes: int
    refused: int
    resent_bytes: int
    tcp_payload_bytes: int | None
    wire_bytes: int | None
    handshake_bytes: Handshake
    frames_sent: int
    packets_sent: int
    packets_repeated: int
    packets_lost: int
    parts: dict[Part, float | None]
    connections: list[ConnectionEntry]
    wait_seconds: float | None = None
    """How long the mean frame kept the receiver waiting."""
    rates: Layers = {}


class AgentEntry(Struct, kw_only=True):
    agent: int
    name: str
    pid: int | None = None
    host: str | None = None
    platform: str | None = None
    links: int
    frames: int
    bytes: int
    code_bits: int
    clipped: int
    late_rounds: int
    strangers: int
    """The packets that it refused because they came from no neighbour."""
    silent_frames: int
    rates: Layers
    """From the TCP payload on, these are sums over all of its outgoing links."""


class Ledger(Struct, kw_only=True):
    rounds: int
    period: float
    seconds: float
    """Rounds times the period, or longer if the links could not keep that pace."""
    wall_seconds: float | None
    medium: str
    per_link: bool
    layers: Layers
    """The mean message on the mean link."""
    parts: dict[Part, float | None]
    """The bytes of all links and all rounds."""
    start_and_stop_bits: int | None
    agents: list[AgentEntry]
    links: list[LinkEntry]
    slow_links: list[list[int]]
    """The sender and the receiver of each link that holds the others up, the slowest first."""
    control_bytes: int | None
    discarded_bytes: int

    @property
    def is_one_broadcast(self) -> bool:
        """Whether an agent's message crosses the medium once, however many neighbours hear it."""
        return "line" in self.layers and not self.per_link

    def as_json(self) -> dict[str, Any]:
        return dict(msgspec.to_builtins(self))


def count_ledger(run: SavedRun) -> Ledger:
    header, plan, scan = run.header, run.header.plan, _scan(run)
    tally, last, seconds = scan.tally, scan.last_epoch, run.summary.seconds
    taken = (seconds.simulated or seconds.rounds) if last and last.has_timed_links else 0.0
    clock = _Clock(
        rounds=tally.rounds,
        seconds=max(tally.rounds * plan.period, taken),
        wall_seconds=seconds.rounds if run.summary.realtime else None,
        bits_per_byte=MEDIA[last.medium].bits_per_byte if last else 8,
    )
    links, (bits_by_agent, bits_by_link) = _link_entries(header, tally, scan.totals), _message_bits(header, scan)
    outgoing: defaultdict[int, list[LinkEntry]] = defaultdict(list)
    for link, wait, bits in zip(links, scan.waits, bits_by_link, strict=True):
        link.wait_seconds = wait / scan.timed_frames if scan.timed_frames else None
        link.rates = clock.layers(bits, [link])
        outgoing[link.sender].append(link)
    # On a bus, all of an agent's links hold the same packets, and the medium carries those once.
    carried = {agent: own[:1] if last and last.shares_packets else own for agent, own in outgoing.items()}
    distinct = [link for own in carried.values() for link in own]
    agents = [
        AgentEntry(
            agent=index + 1,
            name=header.names[index],
            **(msgspec.structs.asdict(last.agents[index]) if last else {}),
            links=len(outgoing[index + 1]),
            **sent._asdict(),
            silent_frames=scan.silent_frames[index],
            rates=clock.layers(bits_by_agent[index], carried.get(index + 1, [])),
        )
        for index, sent in enumerate(tally.sent)
    ]
    messages = bits_by_link if plan.layout.is_per_link else bits_by_agent
    mean_bits = {layer: _scaled(_total(bits[layer] for bits in messages), 1 / len(messages)) for layer in messages[0]}
    slow = slow_links(np.array(scan.waits), scan.timed_frames, taken) if plan.network.waits else []
    wire = _total(link.wire_bytes for link in distinct)
    parts = list(links[0].parts) if links else _RELIABLE_PARTS
    return Ledger(
        rounds=tally.rounds,
        period=plan.period,
        seconds=clock.seconds,
        wall_seconds=clock.wall_seconds,
        medium=last.medium if last else "zeromq",
        per_link=plan.layout.is_per_link,
        layers=clock.layers(mean_bits, distinct, divisor=len(distinct) or 1),
        parts={part: _total(link.parts[part] for link in distinct) for part in parts},
        start_and_stop_bits=(clock.bits_per_byte - 8) * wire if clock.bits_per_byte > 8 and wire else None,
        agents=agents,
        links=links,
        slow_links=[[links[place].sender, links[place].receiver] for place in slow],
        control_bytes=scan.totals.control.bytes,
        discarded_bytes=scan.totals.discarded_bytes,
    )


def _total(values: Iterable[_Number | None]) -> _Number | None:
    """Returns the sum, or None if there are no values or one of them is unknown."""
    listed = list(values)
    known = [value for value in listed if value is not None]
    return sum(known) if known and known == listed else None


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else factor * value


class _Scan(NamedTuple):
    """All that the ledger needs of the wire log."""

    tally: Tally
    totals: Totals
    last_epoch: Epoch | None
    silent_frames: list[int]
    entropy_bits: list[float | None]
    """It has an entry for each stream."""
    waits: list[float]
    """For each of the header's arcs, the sum of the waits of `timed_frames` frames."""
    timed_frames: int


def _scan(run: SavedRun) -> _Scan:
    arcs, streams, coding = run.header.arcs, RunStreams(run.header), Coding(None, False, {})
    entropies = [Entropy(coding.schedule(stream.layout)) for stream in streams.all]
    waits, timed_frames = np.zeros(len(arcs)), 0

    def visit(window: Window) -> None:
        nonlocal timed_frames
        streams.check(window)
        for entropy, frames in zip(entropies, window.stream_frames(), strict=True):
            entropy.add(frames)
        if last and last.has_timed_links and (found := link_waits(window)) is not None and len(found) == len(waits):
            waits[by_receiver(arcs)] += found
            timed_frames += window.exchanges

    with run.reading():
        last = next(reversed(run.wire.epochs()), None)
        tally, totals = replay(run.wire, visit=visit)
        entropy_bits = [entropy.total_bits() if tally.rounds else None for entropy in entropies]
    silent_frames = [sum(entropy.silent_frames() for entropy in own) for own in streams.by_agent(entropies)]
    return _Scan(tally, totals, last, silent_frames, entropy_bits, waits.tolist(), timed_frames)


def _message_bits(header: Header, scan: _Scan) -> tuple[list[_Bits], list[_Bits]]:
    """Returns the whole run's bits in the layers up to the frame: for each agent, and for each link."""
    tally, formula = scan.tally, _scaled(formula_bits(header.plan), scan.tally.rounds)
    by_agent: list[_Bits] = [
        {"formula": formula, "entropy": _total(entropies), "codes": sent.code_bits, "frame": 8 * sent.bytes}
        for sent, entropies in zip(tally.sent, tally.streams.by_agent(scan.entropy_bits), strict=True)
    ]
    by_link: list[_Bits] = [
        {"formula": formula, "entropy": scan.entropy_bits[stream], "codes": sent.code_bits, "frame": 8 * sent.bytes}
        for sent, stream in zip(tally.sent_by_link, tally.streams.of_arc.tolist(), strict=True)
    ]
    return by_agent, by_link


@dataclass(frozen=True)
class _Clock:
    """Turns a whole run's bits into rates."""

    rounds: int
    seconds: float
    wall_seconds: float | None
    bits_per_byte: int

    def rates(self, bits: float | None, handshake_bits: float = 0.0) -> Rates | None:
        if bits is None or not self.rounds:
            return None
        in_rounds = bits - handshake_bits
        by_wall_clock = in_rounds / self.wall_seconds if self.wall_seconds else None
        return Rates(bits / self.rounds, in_rounds / self.seconds, by_wall_clock)

    def layers(self, message: _Bits, links: list[LinkEntry], divisor: int = 1) -> Layers:
        """Returns the rates of a message, followed by what these links carried together, divided by `divisor`."""
        factor = 8 / divisor
        payload = _scaled(_total(link.tcp_payload_bytes for link in links), factor)
        wire = _scaled(_total(link.wire_bytes for link in links), factor)
        layers: Layers = {layer: self.rates(bits) for layer, bits in message.items()}
        layers["tcp_payload"] = self.rates(payload, factor * sum(link.handshake_bytes.tcp_payload for link in links))
        layers["wire"] = self.rates(wire, factor * sum(link.handshake_bytes.wire for link in links))
        if self.bits_per_byte > 8:
            layers["line"] = self.rates(_scaled(wire, self.bits_per_byte / 8))
        return layers


def _link_entries(header: Header, tally: Tally, totals: Totals) -> list[LinkEntry]:
    """Returns an entry for each of the header's arcs, as yet without its wait and its rates."""
    kernel_counts: defaultdict[_Arc, list[Connection]] = defaultdict(list)
    for (_, receiver, _), count in tally.connections.items():
        kernel_counts[count.sender, receiver].append(count)
    connections, handshakes, received = _connections(tally, totals), _handshakes(tally, totals), tally.received
    reliable_packets = dict(zip(received, tally.sure_packets.tolist(), strict=True))
    reliable_resent = dict(zip(received, tally.sure_resent.tolist(), strict=True))
    links = []
    columns = (header.arcs + 1).tolist(), _packet_counts(header, totals), tally.sent_by_link
    for (sender, receiver), packets, sent in zip(*columns, strict=True):
        arc = sender, receiver
        kernel, resent = kernel_counts[arc], reliable_resent[arc] + packets["repeat_bytes"]
        links.append(
            LinkEntry(
                sender=sender,
                receiver=receiver,
                **received[arc]._asdict(),
                resent_bytes=resent,
                tcp_payload_bytes=_total(count.bytes_in for count in kernel) if tally.is_tcp else None,
                wire_bytes=packets.get("wire", _total(count.wire_bytes for count in kernel)),
                handshake_bytes=handshakes[arc],
                frames_sent=sent.frames,
                packets_sent=reliable_packets[arc] + packets["sent"],
                packets_repeated=packets["repeats"],
                packets_lost=packets["lost"],
                parts=_parts(sent, resent, packets, kernel),
                connections=connections[arc],
            )
        )
    return links


def _connections(tally: Tally, totals: Totals) -> defaultdict[_Arc, list[ConnectionEntry]]:
    """Returns each link's connections as the kernel counted them, or else the sender's address in each epoch."""
    senders: defaultdict[_Arc, dict[int, ConnectionEntry]] = defaultdict(dict)
    for epoch in totals.epochs:
        for sender, receiver, host, port in epoch.links:
            if port:  # A link that is not over IP has none.
                senders[sender, receiver][epoch.epoch] = ConnectionEntry(epoch.epoch, host, port)
    connections: defaultdict[_Arc, list[ConnectionEntry]] = defaultdict(list)
    for (number, receiver, _), count in tally.connections.items():
        entry = msgspec.structs.replace(
            senders[count.sender, receiver][number],
            to_host=count.host,
            to_port=count.port,
            tcp_payload_bytes=count.bytes_in,
            wire_bytes=count.wire_bytes,
        )
        connections[count.sender, receiver].append(entry)
    for arc, by_epoch in senders.items():
        connections.setdefault(arc, list(by_epoch.values()))
    return connections


def _handshakes(tally: Tally, totals: Totals) -> defaultdict[_Arc, Handshake]:
    """Sums each link's handshakes over the epochs for which the kernel gave counts."""
    counted = {number for number, _, _ in tally.connections}
    handshakes: defaultdict[_Arc, Handshake] = defaultdict(Handshake)
    for epoch in (epoch for epoch in totals.epochs if epoch.epoch in counted):
        for link, (payload, wire) in zip(epoch.links, epoch.handshakes, strict=False):
            handshakes[link[:2]].tcp_payload += payload
            handshakes[link[:2]].wire += wire
    return handshakes


def _packet_counts(header: Header, totals: Totals) -> list[Counter[str]]:
    """Sums each arc's packets and their bytes over the epochs whose links can lose packets."""
    counts = [Counter[str]() for _ in header.arcs]
    for epoch, packets in totals.packets_by_epoch():
        assert epoch.overhead is not None
        columns = {
            "first_bytes": packets.first_bytes,
            "repeats": packets.repeats,
            "repeat_bytes": packets.repeat_bytes,
            "sent": packets.sent,
            "lost": packets.lost,
        }
        columns |= {name: packets.first * size for name, size in epoch.overhead._asdict().items()}
        if epoch.counts_wire:
            columns["wire"] = packets.sent_bytes
        for name, column in columns.items():
            for count, value in zip(counts, column.tolist(), strict=True):
                count[name] += value
    return counts


def _parts(sent: LinkTotals, resent: int, packets: Counter[str], kernel: list[Connection]) -> dict[Part, float | None]:
    """Splits one link's wire bytes into parts. What the kernel counted beyond the packets is ZeroMQ's own."""
    own: dict[Part, float] = {"codes": sent.code_bits / 8, "frame_overhead": sent.bytes - sent.code_bits / 8}
    if "sent" in packets:
        frames = packets["first_bytes"] - packets["header"] - packets["check"] - packets["network"]
        own |= {"header": packets["header"], "check": packets["check"], "resent": resent}
        own["discarded"] = max(0, frames - sent.bytes)
    else:
        own["resent"] = resent
    if "wire" in packets:
        return {**own, "zeromq": 0, "subscriptions": 0, "headers": packets["network"]}
    payload = _total(count.bytes_in for count in kernel)
    return {
        **own,
        "zeromq": payload and payload - round(sum(own.values())),
        "subscriptions": _total(count.bytes_out for count in kernel),
        "headers": packets["network"] or _total(count.header_bytes for count in kernel),
    }
