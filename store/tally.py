"""Running totals over the wire log's windows: the digest, and every count that the ledger shows."""

import copy
import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle
from math import log2
from typing import Any, NamedTuple, Self

import numpy as np

from ..agent.kinds import method_kind, range_kind
from ..protocol.errors import PeerError
from ..protocol.frame_rows import FrameRows, read_rounds
from ..protocol.frames import FrameCodec, Schedule
from ..protocol.logs import Connection
from ..protocol.plan import Plan
from ..protocol.quantizers.uniform import Uniform
from .bodies import Epoch, Header, by_receiver
from .window import Window


class SentTotals(NamedTuple):
    frames: int
    bytes: int
    code_bits: int
    clipped: int
    late_rounds: int
    strangers: int


class LinkTotals(NamedTuple):
    frames: int
    bytes: int
    code_bits: int


class ReceivedTotals(NamedTuple):
    frames: int
    bytes: int
    duplicate_bytes: int
    """The size of the packets that arrived a second time, and were dropped."""
    refused: int


class Tally:
    """`add` replaces its arrays and never alters them, so a copy is cheap."""

    def __init__(self, header: Header) -> None:
        self.plan, self.schedule = header.plan, Schedule(header.plan.layout)
        self._digest, layout = hashlib.sha256(), header.plan.layout
        self._rows = [FrameRows.for_reading(layout, each) for each in (layout.first_round, layout.later_rounds)]
        self.rounds = self.late_rounds = 0
        self.seconds, self.work = 0.0, (0, 0)
        self._arcs = header.arcs[by_receiver(header.arcs)] + 1
        """In a window's order: by receiver, and then by sender."""
        self._sent = np.zeros((self.plan.agents, len(SentTotals._fields)), np.int64)
        self._received = np.zeros((len(self._arcs), len(ReceivedTotals._fields)), np.int64)
        self._senders, self._by_link = header.arcs[:, 0], np.zeros((len(header.arcs), 3), np.int64)
        self.packings = [b""] * self.plan.agents
        """The packing's state for each agent's next frame."""
        self.connections: dict[tuple[int, int, int], Connection] = {}
        """By (epoch, receiver, serial)."""
        self.is_tcp = True
        self.sure_packets = np.zeros(len(self._arcs), np.int64)
        """On links that cannot lose any, each frame is one. In a window's order."""
        self.sure_resent = np.zeros(len(self._arcs), np.int64)
        """The bytes that such links sent again after a cut. Only their receivers count those."""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._digest, twin.packings, twin.connections = self._digest.copy(), list(self.packings), dict(self.connections)
        return twin

    def add(self, epoch: Epoch, window: Window) -> None:
        start, end, sent, links, agents = window.start, window.end, window.sent, window.delivered, self.plan.agents
        expected = self.plan.layout.frames_before(end) - self.plan.layout.frames_before(start)
        if bool(window.by_link) != self.plan.layout.is_per_link:
            raise PeerError(f"rounds {start} to {end - 1}: the frames are not of the plan's kind")
        if not window.by_link and (sent.frames != expected).any():
            agent = int((sent.frames != expected).argmax()) + 1
            raise PeerError(f"agent {agent}, rounds {start} to {end - 1}: there are not {expected} frames")
        if not np.array_equal(np.column_stack([links.senders, links.receivers]), self._arcs):
            raise PeerError(f"rounds {start} to {end - 1}: the links are not the graph's")
        if window.by_link:
            bits, clipped = self._add_links(window), np.array([window.clips(i + 1).sum() for i in range(agents)])
        else:
            bits, clipped = self._hash_rows(window) or self._hash(window), sent.clipped.reshape(agents, -1).sum(axis=1)
        late = np.bincount(window.late[:, 0].astype(np.int64), minlength=agents + 1)[1:]
        by_agent = sent.frames, window.bytes_sent, bits, clipped, late, sent.strangers
        self._sent = self._sent + np.array(by_agent, np.int64).T
        self._received = (
            self._received + np.array([links.frames, links.sizes, links.resent_bytes, links.refused], np.int64).T
        )
        if epoch.overhead is None:
            self.sure_packets = self.sure_packets + links.frames
            self.sure_resent = self.sure_resent + links.resent_bytes.astype(np.int64)
        for receiver, connection in window.connections.rows():
            self.connections[epoch.epoch, receiver, connection.serial] = connection
            self.is_tcp = epoch.transport == "tcp"
        self.rounds, self.seconds = end, float((window.times(1) if sent.frames[0] else sent.origins)[-1])
        self.work = window.work or self.work
        self.late_rounds += len(set(window.late[:, 1].tolist()))

    def _add_links(self, window: Window) -> list[int]:
        """Feeds the digest by round, link and frame. Returns each agent's code bits."""
        read, by_round, totals = self.schedule.later[0].canonical, defaultdict(list), []
        for frames in window.link_frames():
            bits = 0
            for frame in frames:
                codes, frame_bits, _ = read(b"", frame.data)
                by_round[frame.round].append(codes)
                bits += frame_bits
            totals.append((len(frames), sum(len(frame.data) for frame in frames), bits))
        for round_number in sorted(by_round):
            self._digest.update(b"".join(by_round[round_number]))
        added = np.array(totals, np.int64)
        self._by_link = self._by_link + added
        return [int(bits) for bits in np.bincount(self._senders, added[:, 2], self.plan.agents)]

    def _hash_rows(self, window: Window) -> list[int] | None:
        """As `_hash`, on arrays. None leaves the work, and the naming of any fault, to that."""
        (first, later), sent, agents = self._rows, window.sent, self.plan.agents
        if not (first and later):
            return None
        opening = int(window.start == 0)
        parts = [(first, opening), (later, window.end - window.start - opening)]
        sizes = [each.size for exchanges, rounds in parts for each in exchanges * rounds]
        if not (sent.sizes.reshape(agents if sent.sizes.size > 1 else 1, -1) == sizes).all():
            return None
        data, digest = np.frombuffer(sent.data, np.uint8).reshape(agents, -1), self._digest.copy()
        for (exchanges, rounds), own in zip(parts, np.hsplit(data, [sum(sizes[: opening * len(first)])]), strict=True):
            for codes in read_rounds(exchanges, own, rounds):
                if codes is None:
                    return None
                digest.update(np.ascontiguousarray(codes, "<i8").data)
        self._digest = digest
        return [sum(rounds * each.code_bits for exchanges, rounds in parts for each in exchanges)] * agents

    def _hash(self, window: Window) -> list[int]:
        """Feeds the digest by round, agent and exchange. Returns each agent's code bits."""
        frames = [window.frames(agent) for agent in range(1, self.plan.agents + 1)]
        opening, bits = len(self.schedule.first) if window.start == 0 else 0, [0] * len(frames)

        def canonical(index: int, codecs: Sequence[FrameCodec], own: list[bytes]) -> Iterator[bytes]:
            state, total = self.packings[index], 0
            for read, frame in zip(cycle([codec.canonical for codec in codecs]), own):
                codes, frame_bits, state = read(state, frame)
                total += frame_bits
                yield codes
            self.packings[index], bits[index] = state, bits[index] + total

        for codecs, part in ((self.schedule.first, slice(opening)), (self.schedule.later, slice(opening, None))):
            streams = [canonical(index, codecs, own[part]) for index, own in enumerate(frames)]
            # Naming a stream once for each exchange makes zip draw a whole round from it.
            for one_round in zip(*(stream for stream in streams for _ in codecs), strict=True):
                self._digest.update(b"".join(one_round))
        return bits

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    @property
    def sent(self) -> list[SentTotals]:
        return [SentTotals(*row) for row in self._sent.tolist()]

    @property
    def sent_by_link(self) -> list[LinkTotals]:
        """For each of the header's arcs. A broadcast counts on each of its links."""
        rows = self._by_link if self.plan.layout.is_per_link else self._sent[self._senders, :3]
        return [LinkTotals(*row) for row in rows.tolist()]

    @property
    def received(self) -> dict[tuple[int, int], ReceivedTotals]:
        """By (sender, receiver)."""
        rows = zip(self._arcs.tolist(), self._received.tolist(), strict=True)
        return {(sender, receiver): ReceivedTotals(*row) for (sender, receiver), row in rows}

    @property
    def code_bits(self) -> int:
        return int(self._sent[:, SentTotals._fields.index("code_bits")].sum())

    @property
    def wire_bytes(self) -> int:
        return sum(each.wire_bytes for each in self.connections.values())

    def traffic(self) -> dict[str, Any]:
        """The `traffic` of a summary, as far as the windows tell."""
        sent = SentTotals(*self._sent.sum(axis=0).tolist())
        received = ReceivedTotals(*self._received.sum(axis=0).tolist())
        payload = sum(each.bytes_in for each in self.connections.values())
        return {
            "formula_bits": formula_bits(self.plan),
            "code_bits": sent.code_bits / (self.plan.agents * self.rounds) if self.rounds else 0.0,
            "code_bits_total": sent.code_bits,
            "link_bytes_total": received.bytes,
            "tcp_payload_bytes_total": payload if self.connections and self.is_tcp else None,
            "wire_bytes_total": self.wire_bytes if self.connections else None,
            "duplicate_bytes_total": received.duplicate_bytes,
            "refused_frames": received.refused + sent.strangers,
        }


def formula_bits(plan: Plan) -> float | None:
    """The paper's 2n·log2(L), where it means something."""
    if method_kind(plan.algorithm).rate_model != "paper" or not issubclass(range_kind(plan.quantizer), Uniform):
        return None
    layout = plan.layout
    return 2 * plan.dimension * log2(layout.levels - 1) if layout.levels > 2 and not layout.is_per_link else None
