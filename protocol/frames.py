"""The frame: the only thing that one agent ever sends to another.

    count (2 bits) | a flag per channel, if any may be silent | side floats | indices | codes | zeros to a whole byte

A channel is one vector that an algorithm broadcasts, such as x or λ. An exchange is one frame from every
agent, and carries some of the channels. A round is one or more exchanges.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from bitarray import bitarray

from .arrays import Integers
from .errors import PeerError, UserCodeError
from .indices import IndexCodec
from .packing import PACKINGS, Memoryless
from .quantizers.base import FLOAT64_LEVELS, Message

COUNT_BITS = 2
COUNT_MODULUS = 1 << COUNT_BITS
HEADER_FIELDS = [("count", COUNT_BITS)]
_SILENT_IN_DIGEST = b"\xff" * 8
_MEMO_ENTRIES = 2048
_MEMO_FRAME_BYTES = 8

Messages: TypeAlias = tuple[Message | None, ...]
Streams: TypeAlias = Literal["broadcast", "sequential", "acknowledged"]
"""Each agent has one stream of frames for all its neighbours; or each link has its own, as in edges.py."""


def count_of(frame: bytes) -> int:
    return frame[0] >> (8 - COUNT_BITS)


@dataclass(frozen=True)
class Channels:
    """What a method sends."""

    sizes: dict[str, int]
    """The length of each channel."""
    first_round: list[list[str]]
    """The channels of each exchange in round 0."""
    later_rounds: list[list[str]]
    are_differences: bool = False
    """They shrink towards 0, so a range stays centred there and not on the previous decoded value."""
    may_be_withheld: bool = False
    """Some agents leave some channels out, which costs every agent a flag bit for each."""

    @classmethod
    def of(cls, n: int, *names: str, are_differences: bool = False) -> Self:
        """Vectors of length n, all in one frame a round."""
        return cls(dict.fromkeys(names, n), [list(names)], [list(names)], are_differences)


@dataclass(frozen=True)
class Layout:
    """All that is needed to turn a run's frames into codes."""

    sizes: dict[str, int]
    first_round: list[list[str]]
    later_rounds: list[list[str]]
    levels: int
    packing: str
    side_floats: int = 0
    may_be_silent: bool = False
    streams: Streams = "broadcast"
    has_indices: bool = False
    codes_sent: dict[str, int] | None = None
    """By channel, if the range always sends so many of its coordinates."""

    @property
    def is_per_link(self) -> bool:
        return self.streams != "broadcast"

    def frames_before(self, round_number: int) -> int:
        """How many frames an agent has sent when this round starts."""
        return round_number and len(self.first_round) + (round_number - 1) * len(self.later_rounds)


class Unpacked(NamedTuple):
    messages: Messages
    code_bits: int
    """Everything but the count and the padding: flags, side floats and indices are paid for too."""
    state: bytes
    """The packing's, after this frame."""


def _in_digest(message: Message) -> bytes:
    indices = b"" if message.indices is None else np.asarray(message.indices, "<i8").tobytes()
    return np.array(message.side, "<f4").tobytes() + indices + np.asarray(message.codes, "<i8").tobytes()


class FrameCodec:
    """Writes and reads the frames of one exchange. Each call takes the packing's state for that stream."""

    def __init__(self, layout: Layout, channels: Sequence[str], on_floats: bool = False) -> None:
        self.channels = tuple(channels)
        self._layout, self._on_floats = layout, on_floats
        counts = layout.codes_sent or {}
        self._sizes = [counts.get(name, layout.sizes[name]) for name in channels]
        self._indices = [IndexCodec(layout.sizes[name], counts.get(name)) for name in channels if layout.has_indices]
        self._packing = PACKINGS[layout.packing](layout.levels)
        self._side = struct.Struct(f">{layout.side_floats}f")
        self._flags = len(channels) if layout.may_be_silent else 0
        side_bits = 8 * self._side.size * len(channels)
        index_bits = sum(each.most_bits for each in self._indices)
        self.most_code_bits = self._flags + side_bits + index_bits + self._packing.most_bits(sum(self._sizes))
        self.most_bytes = (COUNT_BITS + self.most_code_bits + 7) // 8
        self.has_fixed_length = self._packing.has_fixed_length and not (self._flags or (self._indices and not counts))

        self.remembers = not isinstance(self._packing, Memoryless)
        # Small frames repeat endlessly, and looking one up is many times quicker than reading it.
        small = self.most_bytes <= _MEMO_FRAME_BYTES
        memo: Callable[[Any], Any] = lru_cache(_MEMO_ENTRIES)
        self.write: Callable[[bytes, int, Messages], tuple[bytes, bytes]] = self._write
        self.read: Callable[[bytes, bytes], Unpacked] = self._read
        self.canonical: Callable[[bytes, bytes], tuple[bytes, int, bytes]] = self._canonical
        if small:
            self.read, self.canonical = memo(self._read), memo(self._canonical)
        if small and on_floats:
            self.write = memo(self._write)

    def _write(self, state: bytes, count: int, messages: Messages) -> tuple[bytes, bytes]:
        bits = bitarray(format(count, f"0{COUNT_BITS}b"))
        spoken = [message for message in messages if message is not None]
        if self._flags:
            bits.extend(message is not None for message in messages)
        if self._side.size:
            side = bitarray()
            side.frombytes(b"".join(self._side.pack(*message.side) for message in spoken))
            bits += side
        for index_codec, message in zip(self._indices, messages, strict=False):
            bits += index_codec.write(message.indices) if message else bitarray()
        if not (self._indices or self._on_floats) and any(message.indices is not None for message in spoken):
            raise UserCodeError("the quantizer gave `indices`, and had not at first. Give it sends_indices = True")
        if codes := [message.codes for message in spoken if self._on_floats or np.size(message.codes)]:
            joined = np.array(codes, np.int64) if self._on_floats else np.concatenate(codes)
            packed, state = self._packing.write(state, joined)
            bits += packed
        return bits.tobytes(), state

    def _read(self, state: bytes, frame: bytes) -> Unpacked:
        bits = bitarray()
        bits.frombytes(frame[: self.most_bytes])
        start = COUNT_BITS + self._flags
        speaks = bits[COUNT_BITS:start].tolist() if self._flags else [1] * len(self._sizes)
        codes_start = start + 8 * self._side.size * sum(speaks)
        if len(bits) < codes_start:
            raise PeerError("the frame is too short")
        side_bits, sizes, indices = bits[start:codes_start], list(self._sizes), dict[int, Integers]()
        for place in (place for place in range(len(self._indices)) if speaks[place]):
            chosen, used = self._indices[place].read(bits[codes_start:])
            codes_start += used
            if chosen is not None:
                indices[place], sizes[place] = chosen, len(chosen)
        count = sum(size for size, spoken in zip(sizes, speaks, strict=True) if spoken)
        codes, used = np.empty(0, np.int64), 0
        if count:
            codes, used, state = self._packing.read(state, bits[codes_start:], count)
        end = codes_start + used
        if len(frame) != (end + 7) // 8 or bits[end:].any():
            raise PeerError("the frame is too long")
        if self._layout.levels == FLOAT64_LEVELS and not np.isfinite(codes.view(np.float64)).all():
            raise PeerError("the frame holds a float that is not finite")
        codes.flags.writeable = False

        sides = self._side.iter_unpack(side_bits.tobytes()) if self._side.size else iter(())
        messages: list[Message | None] = []
        for place, (size, spoken) in enumerate(zip(sizes, speaks, strict=True)):
            if not spoken:
                messages.append(None)
                continue
            side: tuple[float, ...] = next(sides, ())
            if not all(map(math.isfinite, side)):
                raise PeerError("the frame holds a float that is not finite")
            messages.append(Message(int(codes[0]) if self._on_floats else codes[:size], side, 0, indices.get(place)))
            codes = codes[size:]
        return Unpacked(tuple(messages), end - COUNT_BITS, state)

    def _canonical(self, state: bytes, frame: bytes) -> tuple[bytes, int, bytes]:
        """What the digest takes from a frame, which no packing changes; its code bits; and the next state."""
        messages, code_bits, state = self._read(state, frame)
        parts = [_SILENT_IN_DIGEST if message is None else _in_digest(message) for message in messages]
        return b"".join(parts), code_bits, state


class Schedule:
    """The codec of each exchange of each round."""

    def __init__(self, layout: Layout, on_floats: bool = False) -> None:
        """With `on_floats`, a channel's code is a plain int."""
        self.layout, self.on_floats = layout, on_floats
        self.first = [FrameCodec(layout, channels, on_floats) for channels in layout.first_round]
        self.later = [FrameCodec(layout, channels, on_floats) for channels in layout.later_rounds]
        self.most_bytes = max(codec.most_bytes for codec in self.first + self.later)

    def of_round(self, round_number: int) -> list[FrameCodec]:
        return self.later if round_number else self.first

    def slots(self, start: int, end: int) -> list[tuple[int, int, FrameCodec]]:
        """(round, exchange, codec) for each frame that an agent sends in these rounds."""
        return [(k, e, codec) for k in range(start, end) for e, codec in enumerate(self.of_round(k))]
