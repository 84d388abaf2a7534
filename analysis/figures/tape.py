"""One pass over the wire log that keeps a few hundred rounds of a few agents: their bits, codes and ranges."""

from base64 import b64encode
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...agent.plugins import Plugins
from ...protocol.arrays import Floats, Integers
from ...protocol.decoder import Decoder
from ...protocol.frames import COUNT_BITS, FrameCodec, Schedule
from ...protocol.quantizers.base import FLOAT64_LEVELS, Message
from ...protocol.quantizers.norm import Norm
from ...protocol.quantizers.uniform import Uniform
from ...protocol.window import WindowLog
from ..decoding import Decoding
from ..history import MOST_COORDINATES, shown_agents, spread
from ..saved import SavedRun

OPENING_ROUNDS = 100
MOST_BITS = 4096
_LATER_ROUNDS = 500
_TIME_BINS, _CODE_BINS, _COUNTED_ROUNDS = 60, 96, 3000


class Sent(NamedTuple):
    """A vector's first coordinates in one frame. What cannot be known is None."""

    codes: Integers
    decoded: Floats | None
    centre: Floats | None
    reach: Floats | None
    """From the centre to the outermost level."""


@dataclass
class Turn:
    """All that one agent sent in one round."""

    frames: list[tuple[str, int]] = field(default_factory=list)
    """The first code bits, as `packed_bits` gives them, and how many there are in all."""
    vectors: dict[str, Sent] = field(default_factory=dict)
    """Silent ones are left out."""


def packed_bits(frame: bytes, code_bits: int) -> str:
    """The first code bits in base64, after a 1 that marks where they start."""
    count, head = min(code_bits, MOST_BITS), frame[: MOST_BITS // 8 + 1]
    bits = int.from_bytes(head) >> (8 * len(head) - COUNT_BITS - count) & ((1 << count) - 1)
    return b64encode((1 << count | bits).to_bytes(count // 8 + 1)).decode().rstrip("=")


def _first(values: Any, size: int) -> Any:
    return np.broadcast_to(values, size)[:MOST_COORDINATES].copy()


class Tape:
    def __init__(self, run: SavedRun, plugins: Plugins) -> None:
        plan, self.rounds = run.header.plan, run.summary["rounds"]
        self.layout, self.agents = plan.layout, shown_agents(run)
        self.is_float = plan.layout.levels == FLOAT64_LEVELS
        self.is_decoded = plugins.has(plan.quantizer)
        self._decoding = Decoding(plan, plugins) if self.is_decoded else None
        kept = {*range(min(self.rounds, OPENING_ROUNDS)), *spread(plan.traced_rounds(0, self.rounds), _LATER_ROUNDS)}
        self.turns = {k: [Turn() for _ in self.agents] for k in sorted(kept)}
        self.counts = np.zeros((min(plan.layout.levels, _CODE_BINS), min(self.rounds, _TIME_BINS)))
        """How often each code was sent, over time. A long run is sampled."""
        self._stride = self.rounds // _COUNTED_ROUNDS | 1  # Odd, since codes often alternate.
        self.schedule = self._decoding.schedule if self._decoding else Schedule(self.layout)
        with run.reading(), np.errstate(all="ignore"):
            self._read(run)

    def _read(self, run: SavedRun) -> None:
        decoders = [self._decoding.decoder() if self._decoding else None for _ in self.agents]
        for window in run.wire.windows():
            slots = self.schedule.slots(window[0].start, min(window[0].end, self.rounds))
            for place, (agent, decoder) in enumerate(zip(self.agents, decoders, strict=True)):
                self._follow(window[agent], slots, place, decoder)

    def _follow(
        self, log: WindowLog, slots: list[tuple[int, int, FrameCodec]], place: int, decoder: Decoder | None
    ) -> None:
        counted = []
        for (k, _, codec), frame in zip(slots, log.frames(), strict=False):
            if k in self.turns:
                self._keep(self.turns[k][place], codec, frame, decoder)
            if self.is_float:
                continue
            messages = codec.unpack(frame).messages
            if decoder and k not in self.turns:
                decoder.apply(codec.channels, messages)
            if k % self._stride == 0:
                counted += [(k, np.ravel(message.codes)) for message in messages if message]
        if counted:
            rounds, codes = zip(*counted, strict=True)
            height, width = self.counts.shape
            columns = np.repeat(rounds, list(map(len, codes))) * width // self.rounds
            rows = np.concatenate(codes) * height // self.layout.levels
            self.counts += np.bincount(rows * width + columns, minlength=self.counts.size).reshape(height, width)

    def _keep(self, turn: Turn, codec: FrameCodec, frame: bytes, decoder: Decoder | None) -> None:
        messages, code_bits, _ = codec.unpack(frame)
        turn.frames.append((packed_bits(frame, code_bits), code_bits))
        spoken = {name: message for name, message in zip(codec.channels, messages, strict=True) if message}
        ranges = {name: self._range(decoder, name, message) for name, message in spoken.items()}
        if decoder:
            decoder.apply(codec.channels, messages)
        for name, message in spoken.items():
            size = self.layout.sizes[name]
            decoded = _first(decoder.values[name], size) if decoder else None
            turn.vectors[name] = Sent(_first(message.codes, size), decoded, *ranges[name])

    def _range(self, decoder: Decoder | None, name: str, message: Message) -> tuple[Floats | None, Floats | None]:
        """Only the built-in ranges say where their levels lie."""
        if decoder and self._decoding:
            quantizer, state, size = self._decoding.quantizer, decoder.states[name], self.layout.sizes[name]
            if isinstance(quantizer, Uniform):
                return _first(state[0], size), quantizer.half * _first(state[1], size)
            if isinstance(quantizer, Norm):
                return _first(state, size), _first(message.side[0], size)
        return None, None
