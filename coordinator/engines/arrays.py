"""The memory engine's fast path, on which all agents are stepped at once as rows of arrays.

agent/stacked does the arithmetic. This module runs it a window at a time, and records the same frames, counts and
samples that single nodes would report.
"""

import time
import zlib
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from ...agent.clock import Clock
from ...agent.runtime.responder import Responder
from ...agent.stacked.nodes import Exchange, NeedsNodes, StackedNodes, can_stack
from ...protocol.arrays import Floats
from ...protocol.coding.frames import COUNT_MODULUS, MOST_CODES_AT_ONCE, FrameRows, Octets
from ...store.log.bodies import Header, by_receiver
from ...store.log.window import Column, Connections, Delivered, Sent, Window
from .base import Gathered

_POLL_SECONDS = 0.05
"""How often a window is interrupted to look for Ctrl-C."""


class ArrayRounds:
    """Runs one epoch's windows on stacked nodes, at full speed and never in real time."""

    journal: "ArrayJournal"
    """The record of the window that was run last."""

    def __init__(self, header: Header, nodes: StackedNodes) -> None:
        self.nodes, layout = nodes, header.plan.layout
        self.first_codecs = [FrameRows(layout, names) for names in layout.first_round]
        self.later_codecs = [FrameRows(layout, names) for names in layout.later_rounds]
        self.senders, self.receivers = np.ascontiguousarray((header.arcs[by_receiver(header.arcs)] + 1).T, np.uint32)

    @classmethod
    def if_possible(cls, header: Header, responders: Sequence[Responder]) -> Self | None:
        """Stacks the prepared agents. Returns None if their parts or their states need single nodes."""
        neighbourhoods = [responder.prepared.neighbourhood for responder in responders]
        costs = [responder.cost for responder in responders]
        if not can_stack(header.plan, neighbourhoods, costs):
            return None
        starts = np.array([responder.start for responder in responders])
        with np.errstate(all="ignore"):
            nodes = StackedNodes(header.plan, neighbourhoods, costs, starts)
        try:
            if any(states := [responder.prepared.state or b"" for responder in responders]):
                nodes.restore(states)
        except NeedsNodes:
            return None
        return cls(header, nodes)

    def run_window(self, end: int, clock: Clock, on_wait: Callable[[], None]) -> bool:
        """Runs up to round `end`. If single nodes must take over, it rewinds the window and returns False."""
        nodes, next_poll = self.nodes, 0.0
        before = nodes.position, nodes.cost.work
        self.journal = journal = ArrayJournal(self, end)
        try:
            with np.errstate(all="ignore"):
                for _ in range(nodes.position.round, end):
                    if (now := time.monotonic()) > next_poll:
                        on_wait()
                        next_poll = now + _POLL_SECONDS
                    journal.add(nodes.run_round(), clock.run_time(now))
        except NeedsNodes:
            nodes.position, nodes.cost.work = before
            return False
        return True

    def x(self, agent: int) -> Floats:
        x: Floats = self.nodes.position.state["x"][agent - 1].copy()
        return x


def _crcs(rows: Octets | Floats) -> Column:
    data, size = rows.tobytes(), rows[0].nbytes
    return np.array([zlib.crc32(data[start : start + size]) for start in range(0, len(data), size)], np.uint32)


class ArrayJournal:
    """Records one window of stacked nodes. It packs many rounds' codes into frames at a time."""

    def __init__(self, rounds: ArrayRounds, end: int) -> None:
        self._rounds, self._nodes, self._plan = rounds, rounds.nodes, rounds.nodes.plan
        self._start = self._packed = self._round = self._nodes.position.round
        self._traced = set(self._plan.traced_rounds(self._start, end))
        self._stride = max(1, MOST_CODES_AT_ONCE // (self._plan.agents * self._plan.sent_values))
        self._unpacked: list[list[Exchange]] = []
        self._data: list[Octets] = []
        self._clipped: list[Column] = []
        """This and `_data` are lists of blocks, each of which has a row per agent."""
        self._sizes: list[int] = []
        self._times: list[float] = []
        self._x: list[Floats] = []
        self._sent: list[dict[str, Floats]] = []

    def add(self, exchanges: list[Exchange], now: float) -> None:
        if self._round in self._traced:
            self._x.append(exchanges[0].x)
            self._sent.append(exchanges[0].values if len(exchanges) == 1 else self._as_sent(exchanges))
        self._times += [now] * len(exchanges)
        self._unpacked.append(exchanges)
        self._round += 1
        if len(self._unpacked) == self._stride or self._round == 1:  # Round 0 may have other frames.
            self._pack()

    def _as_sent(self, exchanges: list[Exchange]) -> dict[str, Floats]:
        layout = self._plan.layout
        pairs = zip(layout.later_rounds if self._round else layout.first_round, exchanges, strict=True)
        return exchanges[0].values | {name: exchange.values[name] for names, exchange in pairs for name in names}

    def _pack(self) -> None:
        rounds, agents, frames, clipped = len(self._unpacked), self._plan.agents, [], []
        codecs = self._rounds.later_codecs if self._packed else self._rounds.first_codecs
        numbers = self._plan.layout.frames_before(self._packed) + len(codecs) * np.arange(rounds)
        for place, (codec, sent) in enumerate(zip(codecs, zip(*self._unpacked, strict=True), strict=True)):
            codes = np.array([exchange.codes for exchange in sent]).swapaxes(1, 2).reshape(rounds * agents, -1)
            frames.append(codec.write(np.repeat((numbers + place) % COUNT_MODULUS, agents), codes))
            outside = np.array([exchange.outside for exchange in sent]).view(np.uint8)
            clipped.append(np.einsum("rcan->ar", outside, dtype=np.uint32))
        self._data.append(np.hstack(frames).reshape(rounds, agents, -1).swapaxes(0, 1).reshape(agents, -1))
        self._clipped.append(np.stack(clipped, axis=2).reshape(agents, -1))
        self._sizes += [codec.size for codec in codecs] * rounds
        self._unpacked, self._packed = [], self._round

    def gathered(self, checkpoint: bool) -> Gathered:
        nodes = self._nodes
        x, sent = np.array([*self._x, nodes.position.state["x"]]), [*self._sent, nodes.values]
        values = np.concatenate([np.array([sample[name] for sample in sent]) for name in sent[0]], axis=2)
        with np.errstate(all="ignore"):
            gradient_sums = nodes.cost.exact_gradients(x).sum(axis=1)
        return Gathered(self._window(), x, gradient_sums, values, states=nodes.save() if checkpoint else None)

    def _window(self) -> Window:
        if self._unpacked:
            self._pack()
        senders, receivers = self._rounds.senders, self._rounds.receivers
        agents, count, links = self._plan.agents, len(self._sizes), len(senders)
        data, clipped, decoded = np.hstack(self._data), np.hstack(self._clipped), self._nodes.position.decoded
        decoded_crcs = _crcs(np.hstack([decoded[name] for name in self._plan.layout.sizes], dtype="<f8"))
        sizes, offsets = np.array(self._sizes, np.uint32), (np.array(self._times) - self._times[0]).astype(np.float32)
        sent = Sent(
            frames=np.full(agents, count, np.uint32),
            origins=np.full(agents, self._times[0]),
            decoded_crcs=decoded_crcs,
            strangers=np.zeros(agents, np.uint32),
            data=data.tobytes(),
            sizes=sizes[:1] if len(set(self._sizes)) == 1 else np.tile(sizes, agents),
            offsets=np.tile(offsets, agents),
            clipped=clipped.ravel()[: None if clipped.any() else 0],
        )
        delivered = Delivered(
            senders=senders,
            receivers=receivers,
            frames=np.full(links, count, np.uint32),
            sizes=np.full(links, data.shape[1], np.uint64),
            frames_crcs=_crcs(data)[senders - 1],
            decoded_crcs=decoded_crcs[senders - 1],
            resent_bytes=np.zeros(links, np.uint64),
            refused=np.zeros(links, np.uint32),
            offsets=np.tile(offsets, links),
        )
        gradients, hessians = map(sum, zip(*self._nodes.cost.work, strict=True))
        connections = Connections(np.zeros(0, np.uint32), [], np.zeros((0, 8), np.uint64))
        late = np.zeros((0, 2), np.uint64)
        return Window(self._start, self._round, sent, delivered, connections, late, work=(gradients, hessians))
