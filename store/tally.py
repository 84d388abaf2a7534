"""Running totals over the wire log's windows: the digest, and every count that the ledger shows."""

import copy
from math import log2
from typing import Any, NamedTuple, Self

import numpy as np

from ..agent.kinds import method_kind, range_kind
from ..protocol.frames import Schedule
from ..protocol.logs import Connection
from ..protocol.plan import Plan
from ..protocol.quantizers.uniform import Uniform
from .bodies import Epoch, Header
from .digest import Digest
from .streams import RunStreams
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
    """Adds up windows. `add` replaces its arrays and never alters them, so a copy is cheap."""

    def __init__(self, header: Header) -> None:
        self.plan, self.schedule = header.plan, Schedule(header.plan.layout)
        self.streams = RunStreams(header)
        self._digest = Digest(self.streams)
        self.rounds = self.late_rounds = 0
        self.seconds, self.work = 0.0, (0, 0)
        self._arcs = self.streams.links
        """The links in a window's order, which is by receiver and then by sender."""
        self._sent = np.zeros((self.plan.agents, len(SentTotals._fields)), np.int64)
        self._received = np.zeros((len(self._arcs), len(ReceivedTotals._fields)), np.int64)
        self._by_stream = np.zeros((len(self.streams.all), len(LinkTotals._fields)), np.int64)
        self.connections: dict[tuple[int, int, int], Connection] = {}
        """Each connection's latest totals, keyed by (epoch, receiver, serial)."""
        self.is_tcp = True
        self.sure_packets = np.zeros(len(self._arcs), np.int64)
        """The packets that each link delivered in epochs when it could lose none. There each frame is one packet."""
        self.sure_resent = np.zeros(len(self._arcs), np.int64)
        """The bytes that such links sent again after a cut. Only their receivers count those."""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._digest, twin.connections = self._digest.copy(), dict(self.connections)
        return twin

    def add(self, epoch: Epoch, window: Window) -> None:
        end, sent, links, agents = window.end, window.sent, window.delivered, self.plan.agents
        bits, sizes = self._digest.add(window), window.bytes_by_stream
        self._by_stream = self._by_stream + np.array([window.frames_by_stream, sizes, bits], np.int64).T
        sums = np.add.reduceat(np.array([sizes, bits]), self.streams.first_of_agent, axis=1)
        late = np.bincount(window.late[:, 0].astype(np.int64), minlength=agents + 1)[1:]
        by_agent = sent.frames, *sums, window.clipped_by_agent, late, sent.strangers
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

    def code_bits_until(self, window: Window, until: int) -> int:
        """Returns all agents' code bits in the next window's rounds before `until`, without adding them."""
        return sum(self._digest.copy().add_until(window, until))

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    @property
    def sent(self) -> list[SentTotals]:
        return [SentTotals(*row) for row in self._sent.tolist()]

    @property
    def sent_by_link(self) -> list[LinkTotals]:
        """What was sent on each of the header's arcs. A broadcast counts on each of its links."""
        return [LinkTotals(*row) for row in self._by_stream[self.streams.of_arc].tolist()]

    @property
    def received(self) -> dict[tuple[int, int], ReceivedTotals]:
        """What each link delivered, keyed by (sender, receiver)."""
        rows = zip(self._arcs.tolist(), self._received.tolist(), strict=True)
        return {(sender, receiver): ReceivedTotals(*row) for (sender, receiver), row in rows}

    @property
    def code_bits(self) -> int:
        return int(self._sent[:, SentTotals._fields.index("code_bits")].sum())

    @property
    def wire_bytes(self) -> int:
        return sum(connection.wire_bytes for connection in self.connections.values())

    def traffic(self) -> dict[str, Any]:
        """Returns those keys of a summary's `traffic` that follow from the windows."""
        sent = SentTotals(*self._sent.sum(axis=0).tolist())
        received = ReceivedTotals(*self._received.sum(axis=0).tolist())
        payload = sum(connection.bytes_in for connection in self.connections.values())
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
    """Returns the paper's 2n·log2(L) bits per round, or None for a run that the formula does not describe."""
    if method_kind(plan.algorithm).rate_model != "paper" or not issubclass(range_kind(plan.quantizer), Uniform):
        return None
    layout = plan.layout
    return 2 * plan.dimension * log2(layout.levels - 1) if layout.levels > 2 and not layout.is_per_link else None
