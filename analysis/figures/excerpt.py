"""One pass over the wire log that keeps a few hundred rounds of a few agents: their bits, codes and ranges."""

from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...agent.build import build_coding
from ...agent.plugins.loading import Plugins
from ...protocol.arrays import Floats, Integers
from ...protocol.frames import COUNT_BITS, Messages
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...protocol.stream import StreamCoder
from ...store.streams import LoggedFrame, RunStreams
from ..history import MOST_COORDINATES, shown_agents, spread
from ..saved import SavedRun

OPENING_ROUNDS = 100
MOST_BITS = 4096
NOT_SENT = -1
"""Stands for the code of a coordinate that a sparse message left out."""
_LATER_ROUNDS = 500
_TIME_BINS, _CODE_BINS, _COUNTED_ROUNDS = 60, 96, 3000


class Sent(NamedTuple):
    """A vector's first coordinates in one frame. What cannot be known is None."""

    codes: Integers
    decoded: Floats | None
    centre: Floats | None
    reach: Floats | None
    """The distance from the centre to the outermost level."""


@dataclass
class AgentRound:
    """All that one agent sent in one round."""

    frames: list[tuple[str, int]] = field(default_factory=list)
    """The first code bits, as `packed_bits` gives them, and how many there are in all."""
    vectors: dict[str, Sent] = field(default_factory=dict)
    """The vectors that were sent, keyed by name. A silent vector has no entry."""


def packed_bits(frame: bytes, code_bits: int) -> str:
    """Returns a frame's first code bits in base64, after a 1 that marks where they start."""
    count, head = min(code_bits, MOST_BITS), frame[: MOST_BITS // 8 + 1]
    bits = int.from_bytes(head) >> (8 * len(head) - COUNT_BITS - count) & ((1 << count) - 1)
    return b64encode((1 << count | bits).to_bytes(count // 8 + 1)).decode().rstrip("=")


def _first(values: Any, size: int) -> Any:
    return np.broadcast_to(values, size)[:MOST_COORDINATES].copy()


class Excerpt:
    def __init__(self, run: SavedRun, plugins: Plugins) -> None:
        plan, self.rounds = run.header.plan, run.summary.rounds
        self.layout, self.agents = plan.layout, shown_agents(run)
        self.is_float = plan.layout.levels == FLOAT64_LEVELS
        coding, streams = build_coding(plan, plugins), RunStreams(run.header)
        self.schedule, self._quantizer = coding.schedule(plan.layout), coding.quantizer
        self.is_decoded = self._quantizer is not None
        kept = {*range(min(self.rounds, OPENING_ROUNDS)), *spread(plan.traced_rounds(0, self.rounds), _LATER_ROUNDS)}
        self.by_round = {k: [AgentRound() for _ in self.agents] for k in sorted(kept)}
        """For each round that is kept, an entry for each of `agents`."""
        self.counts = np.zeros((min(plan.layout.levels, _CODE_BINS), min(self.rounds, _TIME_BINS)))
        """How often each code was sent, over time. A long run is sampled."""
        self._stride = self.rounds // _COUNTED_ROUNDS | 1  # Odd, since codes often alternate.
        shown = [streams.first_of_agent[agent] for agent in self.agents]
        coders = [StreamCoder(streams.all[index], coding) for index in shown]
        with run.reading(), np.errstate(all="ignore"):
            for window in run.wire.windows():
                sent = streams.sent(window)
                for place, (index, coder) in enumerate(zip(shown, coders, strict=True)):
                    self._follow(sent.of(index), place, coder)

    def _follow(self, frames: Iterable[LoggedFrame], place: int, coder: StreamCoder) -> None:
        """Reads an agent's first stream. If it sent in several ticks of a round, only the first is kept."""
        counted = []
        for k, number, base, data, _, _ in frames:
            if k >= self.rounds or (self.is_float and k not in self.by_round):
                continue
            if self.is_float:  # A float does not depend on the frames that were skipped.
                coder.restore(coder.save(), number - 1)
            else:
                coder.seek(number, base)
            if k in self.by_round and len((own := self.by_round[k][place]).frames) == coder.codec.exchange:
                messages = self._keep(own, data, coder)
            else:
                messages = coder.read(data).messages
            if not self.is_float and k % self._stride == 0:
                counted += [(k, np.ravel(message.codes)) for message in messages if message]
        self._count(counted)

    def _count(self, counted: list[tuple[int, Integers]]) -> None:
        if counted:
            rounds, codes = zip(*counted, strict=True)
            height, width = self.counts.shape
            columns = np.repeat(rounds, list(map(len, codes))) * width // self.rounds
            rows = np.concatenate(codes) * height // self.layout.levels
            self.counts += np.bincount(rows * width + columns, minlength=self.counts.size).reshape(height, width)

    def _keep(self, own: AgentRound, frame: bytes, coder: StreamCoder) -> Messages:
        codec, before = coder.codec, dict(coder.states)
        messages, code_bits, _ = coder.read(frame)
        own.frames.append((packed_bits(frame, code_bits), code_bits))
        for name, message in zip(codec.channels, messages, strict=True):
            if message:
                size, quantizer = coder.stream.layout.sizes[name], self._quantizer
                codes = message.codes
                indices = quantizer.indices(before[name], message) if quantizer else message.indices
                if indices is not None:
                    codes = np.full(size, NOT_SENT)
                    codes[indices] = message.codes
                extent = quantizer and quantizer.extent(before[name], message)
                centre, reach = (_first(values, size) for values in extent) if extent else (None, None)
                decoded = _first(coder.values[name], size) if quantizer else None
                own.vectors[name] = Sent(_first(codes, size), decoded, centre, reach)
        return messages
