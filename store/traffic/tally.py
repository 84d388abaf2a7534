"""Running totals over the wire log's windows: the digest, and every count that the ledger shows."""

import copy
import hashlib
from math import inf, log2
from typing import NamedTuple, Self

import numpy as np

from ...agent.build import method_kind, range_kind
from ...protocol.arrays import Integers
from ...protocol.coding.rows import RoundRows
from ...protocol.coding.stream import Coding
from ...protocol.control.logs import Connection
from ...protocol.plan import Plan
from ...protocol.quantizers.uniform import Uniform
from ..log.bodies import Epoch, Header
from ..log.window import Window
from .streams import RunStreams

_FRAMES_AT_ONCE = 2**16
"""The batch size, which bounds the memory that a very large graph's frames take as Python objects."""


class Digest:
    """The SHA-256 hash of all codes, ordered by round, then stream, then frame. docs/formats.md defines it.

    It hashes codes and not bytes, so the packing does not affect it. Parsing the frames also yields their code bits.
    """

    def __init__(self, streams: RunStreams) -> None:
        self._streams, self._hash, layout = streams, hashlib.sha256(), streams.plan.layout
        is_regular = layout.holds_only_codes and streams.plan.network.waits and not streams.plan.link_layouts
        self._rows = [RoundRows(layout, names) for names in (layout.first_round, layout.later_rounds) if is_regular]
        coding = Coding(None, False, {})
        self._schedules = [coding.schedule(stream.layout) for stream in streams.all]
        self._packings = [b""] * len(streams.all)
        """The packing's state for each stream's next frame."""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._hash, twin._packings = self._hash.copy(), list(self._packings)
        return twin

    def hexdigest(self) -> str:
        return self._hash.hexdigest()

    def add(self, window: Window) -> list[int]:
        """Hashes the next window, and returns each stream's code bits in it. Raises PeerError if it is malformed."""
        self._streams.check(window)
        return self._add_rows(window) or self.add_until(window, inf)

    def add_until(self, window: Window, until: float) -> list[int]:
        """Like `add`, but hashes only the window's rounds before `until`, and goes frame by frame."""
        sent, packings, update = self._streams.sent(window), self._packings, self._hash.update
        order = np.argsort(sent.rounds, kind="stable")[: np.count_nonzero(sent.rounds < until)]
        before = self._streams.plan.layout.frames_before(window.start)
        codecs = [schedule.codec_after(before) for schedule in self._schedules]
        bits, data = [0] * len(codecs), sent.data
        frames = np.column_stack([sent.streams, sent.first_bytes[:-1], sent.first_bytes[1:]])[order]
        for first in range(0, len(frames), _FRAMES_AT_ONCE):
            for stream, begin, end in zip(*frames[first : first + _FRAMES_AT_ONCE].T.tolist(), strict=True):
                codec = codecs[stream]
                codes, code_bits, packings[stream] = codec.canonical(packings[stream], data[begin:end])
                update(codes)
                bits[stream] += code_bits
                codecs[stream] = codec.following
        return bits

    def _add_rows(self, window: Window) -> list[int] | None:
        """The vectorized fast path of `add`. If it does not apply, it changes nothing and returns None."""
        sent, count, layout = window.sent, len(self._streams.all), self._streams.plan.layout
        if not (self._rows and all(codec.can_read for codec in self._rows)):
            return None
        first_rounds = int(window.start == 0)
        parts = list(zip(self._rows, (first_rounds, window.end - window.start - first_rounds), strict=True))
        frames = layout.frames_before(window.end) - layout.frames_before(window.start)
        length = sum(rounds * codec.size for codec, rounds in parts)
        if (window.frames_by_stream != frames).any() or len(sent.data) != count * length:
            return None
        data, hashed = np.frombuffer(sent.data, np.uint8).reshape(count, length), self._hash.copy()
        groups = self._rows[0].groups_of(data)
        if (np.hstack([codec.sizes(groups, count, rounds) for codec, rounds in parts]).ravel() != sent.sizes).any():
            return None
        for codec, own in zip(self._rows, np.hsplit(data, [first_rounds * self._rows[0].size]), strict=True):
            for codes in codec.read(groups, own):
                if codes is None:
                    return None
                hashed.update(codes.data)
        self._hash = hashed
        return [sum(rounds * codec.code_bits for codec, rounds in parts)] * count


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


def _plus(totals: Integers, *columns: object) -> Integers:
    return totals + np.array(columns, np.int64).T


class Tally:
    """Running totals over windows. `add` replaces the arrays and never mutates them, so a copy is cheap."""

    def __init__(self, header: Header) -> None:
        self.plan, self.streams = header.plan, RunStreams(header)
        self._digest = Digest(self.streams)
        self.rounds = self.late_rounds = 0
        self.seconds, self.work = 0.0, (0, 0)
        links = len(self.streams.links)
        self._by_agent = np.zeros((self.plan.agents, 3), np.int64)
        """Each agent's clipped coordinates, late rounds, and refused connections or packets from strangers."""
        self._received = np.zeros((links, len(ReceivedTotals._fields)), np.int64)
        self._by_stream = np.zeros((len(self.streams.all), len(LinkTotals._fields)), np.int64)
        self.connections: dict[tuple[int, int, int], Connection] = {}
        """Each connection's latest totals, keyed by (epoch, receiver, serial)."""
        self.is_tcp = True
        self.sure_packets = np.zeros(links, np.int64)
        """The packets that each link delivered in epochs on a lossless medium, where each frame is one packet."""
        self.sure_resent = np.zeros(links, np.int64)
        """The bytes that lossless links resent after a reconnection. Only the receivers count these bytes."""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._digest, twin.connections = self._digest.copy(), dict(self.connections)
        return twin

    def add(self, epoch: Epoch, window: Window) -> None:
        end, sent, links, agents = window.end, window.sent, window.delivered, self.plan.agents
        bits = self._digest.add(window)
        late = np.bincount(window.late[:, 0].astype(np.int64), minlength=agents + 1)[1:]
        self._by_stream = _plus(self._by_stream, window.frames_by_stream, window.bytes_by_stream, bits)
        self._by_agent = _plus(self._by_agent, window.clipped_by_agent, late, sent.strangers)
        self._received = _plus(self._received, links.frames, links.sizes, links.resent_bytes, links.refused)
        if epoch.overhead is None:
            self.sure_packets = self.sure_packets + links.frames
            self.sure_resent = self.sure_resent + links.resent_bytes.astype(np.int64)
        for receiver, connection in window.connections.rows():
            self.connections[epoch.epoch, receiver, connection.serial] = connection
            self.is_tcp = epoch.transport == "tcp"
        self.rounds, self.seconds = end, float((window.times(1) if sent.frames[0] else sent.origins)[-1])
        self.work = window.work or self.work
        self.late_rounds += len(set(window.late[:, 1].tolist()))

    def code_bits_until(self, window: Window, until: int) -> int:
        """Returns all agents' code bits in the next window's rounds before `until`, without adding them."""
        return sum(self._digest.copy().add_until(window, until))

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    @property
    def sent(self) -> list[SentTotals]:
        """What each agent sent."""
        rows = np.hstack([np.add.reduceat(self._by_stream, self.streams.first_of_agent), self._by_agent])
        return [SentTotals(*row) for row in rows.tolist()]

    @property
    def sent_by_link(self) -> list[LinkTotals]:
        """What was sent on each of the header's arcs. A broadcast counts on each of its links."""
        return [LinkTotals(*row) for row in self._by_stream[self.streams.of_arc].tolist()]

    @property
    def received(self) -> dict[tuple[int, int], ReceivedTotals]:
        """What each link delivered, keyed by (sender, receiver)."""
        rows = zip(self.streams.links.tolist(), self._received.tolist(), strict=True)
        return {(sender, receiver): ReceivedTotals(*row) for (sender, receiver), row in rows}

    @property
    def code_bits(self) -> int:
        return int(self._by_stream[:, LinkTotals._fields.index("code_bits")].sum())

    @property
    def wire_bytes(self) -> int:
        return sum(connection.wire_bytes for connection in self.connections.values())

    @property
    def received_in_all(self) -> ReceivedTotals:
        return ReceivedTotals(*self._received.sum(axis=0).tolist())


def formula_bits(plan: Plan) -> float | None:
    """Returns the paper's 2n·log2(L) bits per round, where L = levels − 1, or None if the formula does not apply."""
    if method_kind(plan.algorithm).rate_model != "paper" or not issubclass(range_kind(plan.quantizer), Uniform):
        return None
    layout = plan.layout
    return 2 * plan.dimension * log2(layout.levels - 1) if layout.levels > 2 and not layout.is_per_link else None
