"""The ledger: a run's traffic at each layer, from the paper's formula to the wire. docs/bit-log.md explains it.

Everything is recounted from the wire log. A count that the engine or the kernel cannot provide is None. The structs'
encoded field names are the keys of `ledger` in `qdpd inspect --json`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from math import lgamma, log, log2
from typing import Any, Literal, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec import Struct, field

from ...agent.links import MEDIA
from ...protocol.coding.frames import FrameCodec, Schedule
from ...protocol.coding.stream import Coding
from ...protocol.control.logs import Connection
from ...store.log.bodies import Header, by_receiver
from ...store.log.window import Window
from ...store.log.wire_log import Totals, replay
from ...store.traffic.streams import RunStreams, link_waits, slow_links
from ...store.traffic.tally import LinkTotals, SentTotals, Tally, formula_bits
from ..saved import SavedRun

Layer: TypeAlias = Literal["formula", "entropy", "codes", "frame", "tcp_payload", "wire", "line"]
"""The layers at which a message's size is counted. Only a serial bus has the layer "line"."""
Part: TypeAlias = Literal[
    "codes", "frame_overhead", "header", "check", "resent", "discarded", "zeromq", "subscriptions", "headers"
]
"""The parts that add up to the wire's bytes. Only a link that can lose packets has header, check and discarded."""
_Arc: TypeAlias = tuple[int, int]
_Bits: TypeAlias = dict[Layer, float | None]
_Number = TypeVar("_Number", int, float)

_RELIABLE_PARTS: tuple[Part, ...] = ("codes", "frame_overhead", "resent", "zeromq", "subscriptions", "headers")
_MOST_LEVELS = 2**20
"""Above this many levels no entropy is computed, since codes repeat too rarely for their frequencies to count."""
_MOST_PENDING_BYTES = 20_000


class Rates(Struct, frozen=True):
    bits_per_round: float
    bits_per_second: float
    """The rate at one round per period, or at the actual pace if that was slower. Handshakes are excluded."""
    wall_bits_per_second: float | None
    """By the wall clock, for a run in real time."""


Layers: TypeAlias = dict[Layer, Rates | None]


class Handshake(Struct):
    """The bytes that a link carried before round 0."""

    tcp_payload: int = 0
    wire: int = 0


class ConnectionEntry(Struct, omit_defaults=True):
    """One of a link's connections. Without the kernel's counts, only the sender's end is known."""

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
    """`frames`, `bytes`, `duplicate_bytes` and `refused` are counted by the receiver."""
    bytes: int
    duplicate_bytes: int
    refused: int
    resent_bytes: int
    tcp_payload_bytes: int | None
    wire_bytes: int | None
    handshake_bytes: Handshake = field(default_factory=Handshake)
    frames_sent: int
    packets_sent: int
    packets_repeated: int
    packets_lost: int
    parts: dict[Part, float | None]
    connections: list[ConnectionEntry] = []
    wait_seconds: float | None = None
    """The receiver's mean wait per frame."""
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
    """The number of packets that the agent refused because they came from no neighbour."""
    silent_frames: int
    rates: Layers
    """For the layers from the TCP payload outwards, these are sums over all of the agent's outgoing links."""


class Ledger(Struct, kw_only=True):
    rounds: int
    period: float
    seconds: float
    """Rounds times the period, or longer if the links could not keep that pace."""
    wall_seconds: float | None
    medium: str
    per_link: bool
    layers: Layers
    """The size of one message on one link at each layer, averaged over all messages and links."""
    parts: dict[Part, float | None]
    """The wire bytes split into parts, summed over all links and rounds."""
    start_and_stop_bits: int | None
    agents: list[AgentEntry]
    links: list[LinkEntry]
    slow_links: list[list[int]]
    """[sender, receiver] for each bottleneck link, the slowest first."""
    control_bytes: int | None
    discarded_bytes: int

    @property
    def is_one_broadcast(self) -> bool:
        """Whether an agent's message crosses the medium once, however many neighbours hear it."""
        return "line" in self.layers and not self.per_link

    def as_json(self) -> dict[str, Any]:
        return dict(msgspec.to_builtins(self))


def count_ledger(run: SavedRun) -> Ledger:
    scan, header, plan = _Scan(run), run.header, run.header.plan
    tally, last = scan.tally, scan.last_epoch
    links = _link_entries(header, tally, scan.totals)
    bits_by_link = list(map(scan.message_bits, tally.sent_by_link, (scan.entropy_bits[i] for i in scan.streams.of_arc)))
    bits_by_agent = list(map(scan.message_bits, tally.sent, map(_total, scan.streams.by_agent(scan.entropy_bits))))
    outgoing: defaultdict[int, list[LinkEntry]] = defaultdict(list)
    for link, wait, bits in zip(links, scan.waits.tolist(), bits_by_link, strict=True):
        link.wait_seconds = wait / scan.timed_frames if scan.timed_frames else None
        link.rates = scan.layers(bits, [link])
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
            silent_frames=sum(entropy.silent_frames() for entropy in entropies),
            rates=scan.layers(bits_by_agent[index], carried.get(index + 1, [])),
        )
        for index, (sent, entropies) in enumerate(zip(tally.sent, scan.streams.by_agent(scan.entropies), strict=True))
    ]
    messages = bits_by_link if plan.layout.is_per_link else bits_by_agent
    mean_bits = {layer: _scaled(_total(bits[layer] for bits in messages), 1 / len(messages)) for layer in messages[0]}
    slow = slow_links(scan.waits, scan.timed_frames, scan.timed_seconds) if plan.network.waits else []
    wire = _total(link.wire_bytes for link in distinct)
    parts = list(links[0].parts) if links else _RELIABLE_PARTS
    return Ledger(
        rounds=tally.rounds,
        period=plan.period,
        seconds=scan.seconds,
        wall_seconds=scan.wall_seconds,
        medium=last.medium if last else "zeromq",
        per_link=plan.layout.is_per_link,
        layers=scan.layers(mean_bits, distinct, divisor=len(distinct) or 1),
        parts={part: _total(link.parts[part] for link in distinct) for part in parts},
        start_and_stop_bits=(scan.bits_per_byte - 8) * (wire or 0) or None,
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


class _Scan:
    """Reads the wire log once, and converts bit counts into rates by the run's duration."""

    def __init__(self, run: SavedRun) -> None:
        self.streams, self._arcs, coding = RunStreams(run.header), run.header.arcs, Coding(None, False, {})
        self.entropies = [_Entropy(coding.schedule(stream.layout)) for stream in self.streams.all]
        self.waits, self.timed_frames = np.zeros(len(self._arcs)), 0
        """For each of the header's arcs, the receiver's total wait over `timed_frames` frames."""
        with run.reading():
            self.last_epoch = last = next(reversed(run.wire.epochs()), None)
            self._is_timed = bool(last and last.has_timed_links)
            self.tally, self.totals = replay(run.wire, visit=self._add)
            self.entropy_bits = [entropy.total_bits() if self.tally.rounds else None for entropy in self.entropies]
        seconds, self._formula = run.summary.seconds, _scaled(formula_bits(run.header.plan), self.tally.rounds)
        self.timed_seconds = (seconds.simulated or seconds.rounds) if self._is_timed else 0.0
        self.seconds = max(self.tally.rounds * run.header.plan.period, self.timed_seconds)
        self.wall_seconds = seconds.rounds if run.summary.realtime else None
        self.bits_per_byte = MEDIA[last.medium].bits_per_byte if last else 8

    def _add(self, window: Window) -> None:
        self.streams.check(window)
        for entropy, frames in zip(self.entropies, window.stream_frames(), strict=True):
            entropy.add(frames)
        if self._is_timed and (waits := link_waits(window)) is not None and len(waits) == len(self._arcs):
            self.waits[by_receiver(self._arcs)] += waits
            self.timed_frames += window.exchanges

    def message_bits(self, sent: SentTotals | LinkTotals, entropy: float | None) -> _Bits:
        """Returns an agent's or a link's bits over the whole run, for each layer from the formula to the frame."""
        return {"formula": self._formula, "entropy": entropy, "codes": sent.code_bits, "frame": 8 * sent.bytes}

    def _rates(self, bits: float | None, handshake_bits: float = 0.0) -> Rates | None:
        if bits is None or not self.tally.rounds:
            return None
        in_rounds = bits - handshake_bits
        by_wall_clock = in_rounds / self.wall_seconds if self.wall_seconds else None
        return Rates(bits / self.tally.rounds, in_rounds / self.seconds, by_wall_clock)

    def layers(self, message: _Bits, links: list[LinkEntry], divisor: int = 1) -> Layers:
        """Returns the rates at every layer. Layers beyond the frame are the sum over `links`, divided by `divisor`."""
        factor = 8 / divisor
        payload = _scaled(_total(link.tcp_payload_bytes for link in links), factor)
        wire = _scaled(_total(link.wire_bytes for link in links), factor)
        layers: Layers = {layer: self._rates(bits) for layer, bits in message.items()}
        layers["tcp_payload"] = self._rates(payload, factor * sum(link.handshake_bytes.tcp_payload for link in links))
        layers["wire"] = self._rates(wire, factor * sum(link.handshake_bytes.wire for link in links))
        if self.bits_per_byte > 8:
            layers["line"] = self._rates(_scaled(wire, self.bits_per_byte / 8))
        return layers


def _link_entries(header: Header, tally: Tally, totals: Totals) -> list[LinkEntry]:
    """Returns an entry for each of the header's arcs. The caller fills in the waits and the rates."""
    kernel_counts: defaultdict[_Arc, list[tuple[int, Connection]]] = defaultdict(list)
    for (number, receiver, _), count in tally.connections.items():
        kernel_counts[count.sender, receiver].append((number, count))
    received, links = tally.received, {}
    reliable = dict(zip(received, np.column_stack([tally.sure_packets, tally.sure_resent]).tolist(), strict=True))
    columns = (header.arcs + 1).tolist(), _packet_counts(header, totals), tally.sent_by_link
    for (sender, receiver), packets, sent in zip(*columns, strict=True):
        arc = sender, receiver
        kernel, (delivered, resent) = [count for _, count in kernel_counts[arc]], reliable[arc]
        resent += packets["repeat_bytes"]
        links[arc] = LinkEntry(
            sender=sender,
            receiver=receiver,
            **received[arc]._asdict(),
            resent_bytes=resent,
            tcp_payload_bytes=_total(count.bytes_in for count in kernel) if tally.is_tcp else None,
            wire_bytes=packets.get("wire", _total(count.wire_bytes for count in kernel)),
            frames_sent=sent.frames,
            packets_sent=delivered + packets["sent"],
            packets_repeated=packets["repeats"],
            packets_lost=packets["lost"],
            parts=_parts(sent, resent, packets, kernel),
        )
    for epoch in totals.epochs:
        for place, (sender, receiver, host, port) in enumerate(epoch.links):
            link, counts = links[sender, receiver], kernel_counts[sender, receiver]
            own = [count for number, count in counts if number == epoch.epoch]
            for count in own:
                receivers_end = count.host, count.port, count.bytes_in, count.wire_bytes
                link.connections.append(ConnectionEntry(epoch.epoch, host, port, *receivers_end))
            if port and not counts:  # A link that is not over IP has no port.
                link.connections.append(ConnectionEntry(epoch.epoch, host, port))
            if own and epoch.handshakes:
                link.handshake_bytes.tcp_payload += epoch.handshakes[place][0]
                link.handshake_bytes.wire += epoch.handshakes[place][1]
    return list(links.values())


def _packet_counts(header: Header, totals: Totals) -> list[Counter[str]]:
    """Sums each arc's packets and their bytes over the epochs whose links can lose packets."""
    counts = [Counter[str]() for _ in header.arcs]
    for epoch, packets in totals.packets_by_epoch():
        assert epoch.overhead is not None
        columns = {name: getattr(packets, name) for name in ("first_bytes", "repeats", "repeat_bytes", "sent", "lost")}
        columns |= {name: packets.first * size for name, size in epoch.overhead._asdict().items()}
        if epoch.counts_wire:
            columns["wire"] = packets.sent_bytes
        for name, column in columns.items():
            for count, value in zip(counts, column.tolist(), strict=True):
                count[name] += value
    return counts


def _parts(sent: LinkTotals, resent: int, packets: Counter[str], kernel: list[Connection]) -> dict[Part, float | None]:
    """Splits one link's wire bytes into parts. TCP payload beyond qdpd's own packets is attributed to ZeroMQ."""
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


def _entropy_bits(counts: Iterable[int]) -> float:
    positive = [count for count in counts if count]
    total = sum(positive)
    return sum(count * log2(total / count) for count in positive)


class _Entropy:
    """Counts one stream's codes, and computes their empirical entropy: the bits that an ideal coder would have sent.

    Each vector's coordinates share one distribution. A side float counts as 32 bits, and silence counts as a symbol.
    A sparse vector's k indices out of n count as log2(n choose k) bits.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._pending = Counter[tuple[FrameCodec, bytes, bytes]]()
        """How often each frame occurred, keyed by its codec, the packing's state before it, and its bytes."""
        self._codec, self._packing = schedule.first[0], b""
        self._codes: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._silent_frames, self._index_bits = 0, 0.0
        self._spoken: defaultdict[str, Counter[bool]] = defaultdict(Counter)

    def add(self, frames: Sequence[bytes]) -> None:
        """Adds the stream's frames from the next window."""
        schedule = self._schedule
        if schedule.layout.levels > _MOST_LEVELS and not schedule.layout.may_be_silent:
            return
        codec = self._codec
        for frame in frames:
            self._pending[codec, self._packing, frame] += 1
            if codec.remembers:
                self._packing = codec.read(self._packing, frame).state
            codec = codec.following
        self._codec = codec
        if len(self._pending) * schedule.most_bytes > _MOST_PENDING_BYTES:
            self._count_pending()

    def _count_pending(self) -> None:
        codes = defaultdict(list)
        for (codec, state, frame), times in self._pending.items():
            unpacked = codec.read(state, frame)
            self._silent_frames += 0 if any(unpacked.messages) else times
            for name, message in unpacked.by_channel:
                self._spoken[name][message is not None] += times
                if message and message.indices is not None:
                    n, k = self._schedule.layout.sizes[name], len(message.indices)
                    self._index_bits += times * (lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)) / log(2)
                if message and self._schedule.layout.levels <= _MOST_LEVELS:
                    codes[name, times].append(message.codes)
        for (name, times), vectors in codes.items():
            values, counts = np.unique(np.concatenate(vectors), return_counts=True)
            self._codes[name].update(dict(zip(values.tolist(), (times * counts).tolist(), strict=True)))
        self._pending.clear()

    def silent_frames(self) -> int:
        self._count_pending()
        return self._silent_frames

    def total_bits(self) -> float | None:
        layout = self._schedule.layout
        if layout.levels > _MOST_LEVELS:
            return None
        self._count_pending()
        side = sum(32 * layout.side_floats * spoken[True] for spoken in self._spoken.values())
        counts = [counter.values() for table in (self._codes, self._spoken) for counter in table.values()]
        return side + self._index_bits + sum(map(_entropy_bits, counts))
