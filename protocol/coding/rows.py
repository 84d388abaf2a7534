"""Writes and reads many frames at once, as the rows of an array, for layouts where `holds_only_codes` is true."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Integers, Selection
from ..quantizers.base import FLOAT64_LEVELS, Message
from .frames import COUNT_BITS, COUNT_MODULUS, COUNT_SHIFT, FrameCodec, Layout
from .packing import PACKINGS, Word

Octets: TypeAlias = NDArray[np.uint8]
_Lanes: TypeAlias = NDArray[Any]
"""Frames split into unsigned integers of up to 64 bits, indexed by position in the frame and then by frame."""

MOST_CODES_AT_ONCE = 2**15
"""The most codes to process in one batch, so that the batch fits in the processor's cache."""
_MOST_WORDS = 128


def _put(lanes: _Lanes, start: int, bits: int, number: _Lanes) -> None:
    width = 8 * lanes.itemsize
    lane, over = start // width, start % width + bits - width
    lanes[lane] |= number >> over if over > 0 else number << -over
    if over > 0:
        lanes[lane + 1] |= number << width - over


def _get(lanes: _Lanes, start: int, bits: int) -> _Lanes:
    width = 8 * lanes.itemsize
    lane, over = start // width, start % width + bits - width
    number: _Lanes = lanes[lane] << over | lanes[lane + 1] >> width - over if over > 0 else lanes[lane] >> -over
    return np.asarray(number & 2**bits - 1)


def _items(octets: Octets) -> NDArray[np.void]:
    """Views the last axis as one opaque item. NumPy copies short frames much faster as items than as bytes."""
    return octets.view(f"V{octets.shape[-1]}")[..., 0]


class FrameRows:
    """Writes and reads a batch of one exchange's frames. If `speaks` is False, all of those frames are silent."""

    def __init__(self, layout: Layout, channels: Sequence[str], speaks: bool = True) -> None:
        self._codec, self._levels, self._speaks = FrameCodec(layout, channels), layout.levels, speaks
        self._flags = int(layout.may_be_silent)
        self.codes = sum(layout.sizes[name] for name in channels) if speaks else 0
        self.code_bits = self._codec.most_code_bits if speaks else self._flags
        self.size = (COUNT_BITS + self.code_bits + 7) // 8
        self._lane = np.dtype(f"u{min(8, 1 << (self.size - 1).bit_length())}")
        """The narrowest integer type that holds a frame, up to 64 bits. Smaller arrays are faster to process."""
        self._lanes = -(-self.size // self._lane.itemsize)
        words = PACKINGS[layout.packing](layout.levels).words(self.codes)
        self.has_words = words is not None and len(words) <= _MOST_WORDS
        """Whether the packing can be vectorized. If not, `write` loops over the frames and `read` cannot be used."""
        starts = accumulate((word.bits for word in words or ()), initial=COUNT_BITS + self._flags)
        firsts = accumulate((word.digits for word in words or ()), initial=0)
        self._words: list[tuple[Word, int, int]] = list(zip(words or (), starts, firsts, strict=False))
        """Each of the packing's words, with its bit offset in the frame and the index of its first code."""

    def write(self, counts: NDArray[np.integer], codes: Integers) -> Octets:
        if not self.has_words:
            rows = zip(counts.tolist(), codes, strict=True)
            data = b"".join(self._codec.write(b"", count, (Message(row),))[0] for count, row in rows)
            return np.frombuffer(data, np.uint8).reshape(len(codes), self.size)
        lanes, digits = np.zeros((self._lanes, len(codes)), self._lane), codes.T.astype(self._lane)
        _put(lanes, 0, COUNT_BITS, counts.astype(self._lane))
        if self._flags:
            _put(lanes, COUNT_BITS, 1, np.array(self._speaks, self._lane))
        for word, start, first in self._words:
            number = digits[first]
            for digit in digits[first + 1 : first + word.digits]:
                number = number * word.base + digit
            _put(lanes, start, word.bits, number)
        return np.ascontiguousarray(lanes.T, self._lane.newbyteorder(">")).view(np.uint8)[:, : self.size]

    def read(self, frames: Octets) -> NDArray[np.signedinteger] | None:
        """Returns a row of codes for each frame, or None if any frame is malformed."""
        padded = np.zeros((len(frames), self._lanes * self._lane.itemsize), np.uint8)
        _items(padded[:, : self.size])[:] = _items(frames)
        lanes = padded.view(self._lane.newbyteorder(">")).T.astype(self._lane)
        digits = np.empty((self.codes, len(frames)), self._lane)
        for word, start, first in self._words:
            number = _get(lanes, start, word.bits)
            for place in range(first + word.digits - 1, first, -1):
                quotient = number // word.base
                digits[place], number = number - quotient * word.base, quotient
            digits[first] = number
        if self._flags and (_get(lanes, COUNT_BITS, 1) != self._speaks).any():
            return None
        is_float = self._speaks and self._levels == FLOAT64_LEVELS
        is_valid = np.isfinite(digits.view(np.float64)).all() if is_float else int(digits.max(initial=0)) < self._levels
        padding = frames[:, -1] & (1 << -(COUNT_BITS + self.code_bits) % 8) - 1
        return digits.view(f"i{self._lane.itemsize}").T if is_valid and not padding.any() else None


class RoundRows:
    """Writes and reads whole rounds of all streams, as an array of bytes with a row for each stream.

    `groups` selects rows. If the layout `has_turns`, there are two groups: the streams that send in the first exchange,
    and those that send in the second. Otherwise one group holds all streams.
    """

    def __init__(self, layout: Layout, exchanges: list[list[str]]) -> None:
        turns = (0, 1) if layout.has_turns else (None,)
        self._codecs = [
            [FrameRows(layout, channels, turn in (place, None)) for place, channels in enumerate(exchanges)]
            for turn in turns
        ]
        self.size = sum(codec.size for codec in self._codecs[0])
        self.code_bits = sum(codec.code_bits for codec in self._codecs[0])
        self.can_read = all(codec.has_words for codec in self._codecs[0])

    def groups_of(self, data: Octets) -> list[Selection]:
        """Returns the groups of streams, as given by the presence flag in each stream's first frame."""
        if len(self._codecs) == 1:
            return [slice(None)]
        speaks = data[:, 0] >> COUNT_SHIFT - 1 & 1
        return [np.flatnonzero(speaks), np.flatnonzero(1 - speaks)]

    def sizes(self, groups: Sequence[Selection], streams: int, rounds: int) -> NDArray[np.uint32]:
        """Returns the length of each stream's frames."""
        sizes = np.empty((streams, rounds * len(self._codecs[0])), np.uint32)
        for group, codecs in zip(groups, self._codecs, strict=True):
            sizes[group] = np.array([codec.size for codec in codecs] * rounds, np.uint32)
        return sizes

    def _frames(self, groups: Sequence[Selection]) -> Iterator[tuple[Selection, int, FrameRows, slice]]:
        """Yields (group, exchange index, codec, the frame's slice of a round's bytes) for each group and exchange."""
        for group, codecs in zip(groups, self._codecs, strict=True):
            ends = accumulate(codec.size for codec in codecs)
            for place, (codec, end) in enumerate(zip(codecs, ends, strict=True)):
                yield group, place, codec, slice(end - codec.size, end)

    def write(self, groups: Sequence[Selection], streams: int, frames_before: int, codes: list[Integers]) -> Octets:
        """Returns the frames' bytes. `codes` has an array per exchange, indexed by coordinate, round and sender."""
        rounds = codes[0].shape[1]
        data = np.empty((streams, rounds, self.size), np.uint8)
        for group, place, codec, part in self._frames(groups):
            count = streams if isinstance(group, slice) else len(group)
            counts = (frames_before + place + len(codes) * np.arange(rounds)) % COUNT_MODULUS
            digits = codes[place][: codec.codes].reshape(codec.codes, rounds * count)
            frames = codec.write(np.repeat(counts.astype(np.uint8), count), digits.T)
            _items(data[:, :, part])[group] = _items(frames).reshape(rounds, count).T
        return data.reshape(streams, -1)

    def read(self, groups: Sequence[Selection], data: Octets) -> Iterator[Integers | None]:
        """Yields batches of codes, indexed by round and stream. At a malformed frame it yields None and stops.

        A silent frame gives the single code −1, which is how the digest represents silence.
        """
        by_round = data.reshape(len(data), -1, self.size).swapaxes(0, 1)
        width = sum(codec.codes or 1 for codec in self._codecs[0])
        stride = max(1, MOST_CODES_AT_ONCE // (len(data) * width))
        for start in range(0, len(by_round), stride):
            some = by_round[start : start + stride]
            found, first = np.full((len(some), len(data), width), -1, "<i8"), 0
            for group, place, codec, part in self._frames(groups):
                frames = np.ascontiguousarray(_items(some[:, :, part])[:, group])
                if (codes := codec.read(frames.view(np.uint8).reshape(-1, codec.size))) is None:
                    yield None
                    return
                first = first if place else 0
                found[:, group, first : first + codec.codes] = codes.reshape(*frames.shape, codec.codes)
                first += codec.codes or 1
            yield found
