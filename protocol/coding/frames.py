"""The frame: one agent's codes for one exchange.

    count (2 bits) | a flag per channel, if any may be silent | side floats | indices | codes | zeros to a whole byte

The *count* is the frame's sequence number modulo 4. A *channel* is one vector that an algorithm sends, such as x or λ,
and is *silent* in a frame that omits it. A round is one or more *exchanges*, in each of which every stream carries one
frame. This module converts one frame's codes to bytes and back; rows.py converts many frames at once.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, Self, TypeAlias

import numpy as np
from bitarray import bitarray
from msgspec import Struct

from ..arrays import Integers
from ..errors import PeerError, UserCodeError
from ..quantizers.base import FLOAT64_LEVELS, Message
from .packing import PACKINGS, FixedWidth, Memoryless

COUNT_BITS = 2
COUNT_MODULUS, COUNT_SHIFT = 1 << COUNT_BITS, 8 - COUNT_BITS
HEADER_FIELDS = [("count", COUNT_BITS)]
"""The name and width of each field that precedes the code bits. The wire log's header records this list."""
_MEMO_ENTRIES = 2048
_MEMO_FRAME_BYTES = 8

Messages: TypeAlias = tuple[Message | None, ...]
Streams: TypeAlias = Literal["broadcast", "sequential", "acknowledged"]
"""How a run's frames are divided into streams.

With "broadcast", each agent has one stream for all its neighbours. Otherwise each link has its own, in which a frame is
coded against the previous one ("sequential") or against the last that the receiver acknowledged ("acknowledged").
"""


def count_of(frame: bytes) -> int:
    """Returns the frame's 2-bit sequence number: how many frames came before it in its stream, modulo 4."""
    return frame[0] >> COUNT_SHIFT


@dataclass(frozen=True)
class Channels:
    sizes: dict[str, int]
    """The length of each channel."""
    first_round: list[list[str]]
    """The channels of each exchange in round 0."""
    later_rounds: list[list[str]]
    are_differences: bool = False
    """Whether the vectors are differences that tend to 0. The range is then centred on 0, not on the last value."""
    may_be_withheld: bool = False
    """Whether an agent may omit a channel from a frame. Every frame then has a presence flag for each channel."""

    @classmethod
    def of(cls, n: int, *names: str, are_differences: bool = False) -> Self:
        """Describes vectors of length n that are all sent in one frame per round."""
        return cls(dict.fromkeys(names, n), [list(names)], [list(names)], are_differences)


@dataclass(frozen=True)
class Layout:
    """Everything that is needed to turn a stream's frames into codes. docs/formats.md explains each field."""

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
    """How many coordinates of each channel are sent, if the range always sends the same number."""

    @property
    def is_per_link(self) -> bool:
        return self.streams != "broadcast"

    @property
    def has_turns(self) -> bool:
        """Whether agents take turns: a round is two exchanges, each of one optional channel, of equal lengths."""
        is_pair = self.first_round == self.later_rounds and list(map(len, self.later_rounds)) == [1, 1]
        return self.may_be_silent and is_pair and len(set(self.sizes.values())) == 1

    @property
    def holds_only_codes(self) -> bool:
        """Whether a frame's payload is only fixed-length codes, plus the presence flag if the layout `has_turns`."""
        has_more = self.side_floats or self.has_indices or self.codes_sent or self.may_be_silent != self.has_turns
        return not has_more and PACKINGS[self.packing](self.levels).has_fixed_length

    def fits_within(self, other: "Layout") -> bool:
        """Tells whether this layout differs from the other only in that some of its vectors are shorter."""
        is_alike = replace(self, sizes=other.sizes, codes_sent=other.codes_sent) == other
        has_same_channels = list(self.sizes) == list(other.sizes)
        return is_alike and has_same_channels and all(0 < n <= other.sizes[name] for name, n in self.sizes.items())

    def frames_before(self, round_number: int) -> int:
        """Returns how many frames a stream has carried when this round starts, if it takes part in every exchange."""
        return round_number and len(self.first_round) + (round_number - 1) * len(self.later_rounds)

    def round_of(self, index: int) -> int:
        """Returns the round of the frame that has `index` frames before it. This is the inverse of `frames_before`."""
        return max(0, 1 + (index - len(self.first_round)) // len(self.later_rounds))


class Unpacked(Struct, frozen=True, gc=False):
    messages: Messages
    """The message of each channel, or None for a channel that the frame omits."""
    by_channel: tuple[tuple[str, Message | None], ...]
    """The same messages, each paired with its channel's name. Storing the pairs speeds up decoding cached frames."""
    code_bits: int
    """The payload's size: flags, side floats, indices and codes, but not the sequence number or the padding."""
    state: bytes
    """The packing's state after this frame."""

    @property
    def spoken(self) -> dict[str, Message]:
        return {name: message for name, message in self.by_channel if message}


def _in_digest(message: Message | None) -> bytes:
    if message is None:
        return b"\xff" * 8
    indices = b"" if message.indices is None else np.asarray(message.indices, "<i8").tobytes()
    return np.array(message.side, "<f4").tobytes() + indices + np.asarray(message.codes, "<i8").tobytes()


class IndexCodec:
    """Encodes which of n coordinates a sparse message holds: as a list of indices, or as n flags if that is shorter.

    Unless the layout fixes the number of indices, a leading bit says which form follows, and a list starts with its
    length. The length n + 1 means that the whole vector is sent.
    """

    def __init__(self, n: int, count: int | None) -> None:
        """If `count` is given, every message has that many indices, in ascending order."""
        self._n, self._count, self._list, self._length = n, count, FixedWidth(max(n, 2)), FixedWidth(n + 2)
        listed = self._list.most_bits(count or n)
        self.most_bits = min(listed, n) if count else 1 + self._length.width + listed

    def write(self, indices: Integers | None) -> bitarray:
        n = self._n
        if indices is None:
            return bitarray("0") + self._length.pack(np.array([n + 1]))
        head = bitarray() if self._count else bitarray("0") + self._length.pack(np.array([len(indices)]))
        if len(head) + self._list.most_bits(len(indices)) <= n + (not self._count) or (np.diff(indices) < 0).any():
            return head + self._list.pack(indices)
        flags = bitarray("" if self._count else "1")
        flags.pack(np.isin(np.arange(n), indices).tobytes())
        return flags

    def read(self, bits: bitarray) -> tuple[Integers | None, int]:
        """Returns the indices and how many bits they took. Raises PeerError if they are malformed."""
        n, count, start = self._n, self._count, 0 if self._count else 1
        if len(bits) < start:
            raise PeerError("the frame is too short")
        if self._list.most_bits(count) > n if count else bits[0]:
            indices = np.flatnonzero(np.frombuffer(bits[start : start + n].unpack(), bool))
            if len(bits) < start + n or len(indices) != (count or len(indices)):
                raise PeerError("the frame's indices do not add up")
            return indices, start + n
        if not count:
            count, start = int(self._length.unpack(bits[1 : 1 + self._length.width], 1)[0][0]), 1 + self._length.width
            if count > n:
                return None, start
        indices, used = self._list.unpack(bits[start:], count)
        if indices.max(initial=0) >= n or len(np.unique(indices)) < count:
            raise PeerError("the frame's indices do not add up")
        return indices, start + used


class FrameCodec:
    """Writes and reads the frames of one exchange. Streams share a codec, so each call is given the packing's state."""

    exchange = 0
    """The index of this codec's exchange within the round."""
    following: "FrameCodec"
    """The codec of a stream's next frame. The `Schedule` sets this and `exchange`."""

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
        index_bits = sum(codec.most_bits for codec in self._indices)
        self.most_code_bits = self._flags + side_bits + index_bits + self._packing.most_bits(sum(self._sizes))
        self.most_bytes = (COUNT_BITS + self.most_code_bits + 7) // 8
        self.has_fixed_length = self._packing.has_fixed_length and not (self._flags or (self._indices and not counts))

        self.remembers = not (isinstance(self._packing, Memoryless) or layout.is_per_link)
        """Whether the packing's state carries over to the next frame. On a per-link stream it never does."""
        # Small frames have few possible values, and a cache lookup is many times faster than parsing one.
        entries = _MEMO_ENTRIES if self.most_bytes <= _MEMO_FRAME_BYTES else 0
        self.read, self.canonical = lru_cache(entries)(self._read), lru_cache(entries)(self._canonical)
        self.write: Callable[..., tuple[bytes, bytes]] = lru_cache(entries if on_floats else 0)(self._write)

    def _write(self, state: bytes, count: int, messages: Messages) -> tuple[bytes, bytes]:
        bits = bitarray(format(count, f"0{COUNT_BITS}b"))
        spoken = [message for message in messages if message is not None]
        if self._flags:
            bits.extend(message is not None for message in messages)
        if self._side.size:
            bits.frombytes(b"".join(self._side.pack(*message.side) for message in spoken))
        for index_codec, message in zip(self._indices, messages, strict=False):
            bits += index_codec.write(message.indices) if message else bitarray()
        if not (self._indices or self._on_floats) and any(message.indices is not None for message in spoken):
            raise UserCodeError("the quantizer gave `indices`, and had not at first. Give it sends_indices = True")
        if codes := [message.codes for message in spoken if self._on_floats or np.size(message.codes)]:
            joined = np.array(codes, np.int64) if self._on_floats else np.concatenate(codes)
            packed, state = self._packing.write(state, joined)
            bits += packed
        return bits.tobytes(), state if self.remembers else b""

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
        by_channel = tuple(zip(self.channels, messages, strict=True))
        return Unpacked(tuple(messages), by_channel, end - COUNT_BITS, state if self.remembers else b"")

    def _canonical(self, state: bytes, frame: bytes) -> tuple[bytes, int, bytes]:
        """Returns the frame's packing-independent bytes for the digest, its number of code bits, and the next state."""
        unpacked = self._read(state, frame)
        return b"".join(map(_in_digest, unpacked.messages)), unpacked.code_bits, unpacked.state


class Schedule:
    """The codecs of a layout: one for each exchange of round 0, and one for each exchange of the later rounds."""

    def __init__(self, layout: Layout, on_floats: bool = False) -> None:
        """With `on_floats`, a channel's code is a plain int and not an array."""
        self.layout = layout
        self.first = [FrameCodec(layout, channels, on_floats) for channels in layout.first_round]
        self.later = [FrameCodec(layout, channels, on_floats) for channels in layout.later_rounds]
        self.most_bytes = max(codec.most_bytes for codec in self.first + self.later)
        for codecs in (self.first, self.later):
            for exchange, (codec, following) in enumerate(zip(codecs, [*codecs[1:], self.later[0]], strict=True)):
                codec.exchange, codec.following = exchange, following

    def codec_after(self, frames: int) -> FrameCodec:
        """Returns the codec for the next frame of a stream that has already carried `frames` frames."""
        opening = len(self.first)
        return self.first[frames] if frames < opening else self.later[(frames - opening) % len(self.later)]
