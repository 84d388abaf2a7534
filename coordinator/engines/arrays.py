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
from ...protocol.coding.rows import MOST_CODES_AT_ONCE, Octets, RoundRows
from ...store.log.bodies import Header, by_receiver
from ...store.log.window import ByLink, Column, Connections, Delivered, Sent, Window
from .base import Gathered

_POLL_SECONDS = 0.05
"""How often, during a window, to check for Ctrl-C."""


class ArrayRounds:
    """Runs one epoch's windows on stacked nodes, at full speed and never in real time."""

    journal: "ArrayJournal"
    """The record of the window that was run last."""

    def __init__(self, header: Header, nodes: StackedNodes) -> None:
        self.nodes, layout = nodes, header.plan.layout
        self.first_codec = RoundRows(layout, layout.first_round)
        self.later_codec = RoundRows(layout, layout.later_rounds)
        order = by_receiver(header.arcs)
        self.senders, self.receivers = np.ascontiguousarray((header.arcs[order] + 1).T, np.uint32)
        self.of_link = order if layout.is_per_link else header.arcs[order, 0]
        """The index of each link's stream. Like `senders` and `receivers`, it is ordered as `Window.delivered` is."""

    @classmethod
    def if_possible(cls, header: Header, responders: Sequence[Responder]) -> Self | None:
        """Stacks the prepared agents into arrays. Returns None if their parts or states require individual nodes."""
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
                    journal.add(nodes.position.chosen, nodes.run_round(), clock.run_time(now))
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
    """Records one window of stacked nodes. It packs the codes into frames in batches of many rounds."""

    def __init__(self, rounds: ArrayRounds, end: int) -> None:
        self._rounds, self._nodes, self._plan = rounds, rounds.nodes, rounds.nodes.plan
        self._start = self._packed = self._round = self._nodes.position.round
        self._traced = set(self._plan.traced_rounds(self._start, end))
        self._stride = max(1, MOST_CODES_AT_ONCE // (self._nodes.wiring.streams * self._plan.sent_values))
        self._unpacked: list[list[Exchange]] = []
        self._data: list[Octets] = []
        self._sizes: list[Column] = []
        self._clipped: list[Column] = []
        """This, `_data` and `_sizes` are lists of blocks, each of which has a row per stream."""
        self._times: list[float] = []
        self._x: list[Floats] = []
        self._sent: list[dict[str, Floats]] = []
        self._chosen: list[list[float | None] | None] = []

    def add(self, chosen: list[float | None] | None, exchanges: list[Exchange], now: float) -> None:
        """Records one round. `chosen` is `nodes.position.chosen` from before that round."""
        if self._round in self._traced:
            self._chosen.append(chosen)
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
        rounds, wiring, codes = len(self._unpacked), self._nodes.wiring, []
        codec = self._rounds.later_codec if self._packed else self._rounds.first_codec
        clipped = np.zeros((wiring.streams, rounds, len(self._unpacked[0])), np.uint32)
        for place, sent in enumerate(zip(*self._unpacked, strict=True)):
            by_code = np.array([exchange.codes for exchange in sent]).transpose(1, 3, 0, 2)
            codes.append(by_code.reshape(-1, *by_code.shape[2:]))
            if (outside := np.array([exchange.outside for exchange in sent])).any():
                clipped[wiring.speakers(place), :, place] = np.einsum("rcsn->sr", outside.view(np.uint8), dtype="u4")
        frames_before = self._plan.layout.frames_before(self._packed)
        self._data.append(codec.write(wiring.groups, wiring.streams, frames_before, codes))
        self._sizes.append(codec.sizes(wiring.groups, wiring.streams, rounds))
        self._clipped.append(clipped.reshape(wiring.streams, -1))
        self._unpacked, self._packed = [], self._round

    def gathered(self, checkpoint: bool) -> Gathered:
        nodes = self._nodes
        x, sent = np.array([*self._x, nodes.position.state["x"]]), [*self._sent, nodes.values]
        values = np.concatenate([np.array([sample[name] for sample in sent]) for name in sent[0]], axis=2)
        with np.errstate(all="ignore"):
            gradient_sums = nodes.gradient_sums(x, [*self._chosen, nodes.position.chosen])
        return Gathered(self._window(), x, gradient_sums, values, states=nodes.save() if checkpoint else None)

    def _decoded_crcs(self) -> Column:
        """Returns the checksum of each stream's decoded values, over the channels that the stream sends."""
        layout, wiring, decoded = self._plan.layout, self._nodes.wiring, self._nodes.position.decoded
        crcs = np.empty(wiring.streams, np.uint32)
        channels = layout.later_rounds if layout.has_turns else [list(layout.sizes)]
        for group, names in zip(wiring.groups, channels, strict=True):
            crcs[group] = _crcs(np.hstack([decoded[name][group] for name in names], dtype="<f8"))
        return crcs

    def _window(self) -> Window:
        if self._unpacked:
            self._pack()
        of_link, is_per_link = self._rounds.of_link, self._plan.layout.is_per_link
        agents, count, links = self._plan.agents, len(self._times), len(of_link)
        data, sizes, clipped = np.hstack(self._data), np.hstack(self._sizes), np.hstack(self._clipped)
        crcs, offsets = self._decoded_crcs(), (np.array(self._times) - self._times[0]).astype(np.float32)
        streams_each = np.bincount(self._nodes.wiring.senders) if is_per_link else np.ones(agents)
        sent = Sent(
            frames=(count * streams_each).astype(np.uint32),
            origins=np.full(agents, self._times[0]),
            decoded_crcs=np.zeros(agents, np.uint32) if is_per_link else crcs,
            strangers=np.zeros(agents, np.uint32),
            data=data.tobytes(),
            sizes=sizes.ravel()[: 1 if sizes.min() == sizes.max() else None],
            offsets=np.tile(offsets, len(data)),
            clipped=clipped.ravel()[: None if clipped.any() else 0],
        )
        delivered = Delivered(
            senders=self._rounds.senders,
            receivers=self._rounds.receivers,
            frames=np.full(links, count, np.uint32),
            sizes=np.full(links, data.shape[1], np.uint64),
            frames_crcs=_crcs(data)[of_link],
            decoded_crcs=crcs[of_link],
            resent_bytes=np.zeros(links, np.uint64),
            refused=np.zeros(links, np.uint32),
            # A frame arrives as it is sent, so its arrival is logged only where the format requires it.
            offsets=sent.offsets if is_per_link else offsets[:0],
        )
        gradients, hessians = self._nodes.cost.work.sum(axis=0).tolist()
        connections = Connections(np.zeros(0, np.uint32), [], np.zeros((0, 8), np.uint64))
        late, by_link = np.zeros((0, 2), np.uint64), self._by_link(data, sizes, crcs) if is_per_link else None
        return Window(self._start, self._round, sent, delivered, connections, late, by_link, (gradients, hessians))

    def _by_link(self, data: Octets, sizes: Column, crcs: Column) -> ByLink:
        """Builds the per-link tables of frames sent and decoded. Each frame's base is the previous frame."""
        (links, count), of_link = sizes.shape, self._rounds.of_link
        befores = list(map(self._plan.layout.frames_before, range(self._start, self._round + 1)))
        bases, last = np.arange(befores[0], befores[-1]), befores[-1]
        rounds = np.repeat(np.arange(len(befores) - 1), np.diff(befores))
        sent = np.tile(np.column_stack([rounds, bases + 1, bases]).astype(np.uint32), (links, 1))
        outgoing = np.full((links, 4), (count, 0, last, 0), np.uint32)
        outgoing[:, 1] = crcs
        taken = np.column_stack([sent, sizes[of_link].ravel()])
        return ByLink(outgoing, np.full((links, 2), (last, 0), np.uint32), sent, taken, data[of_link].tobytes())
