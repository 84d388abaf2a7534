"""Writes and reads many frames at once, as the rows of an array. The bytes are the same as those of frames.py."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Integers
from ..quantizers.base import FLOAT64_LEVELS, Message
from .frames import COUNT_BITS, FrameCodec, Layout
from .packing import PACKINGS, Word

Octets: TypeAlias = NDArray[np.uint8]
_Lanes: TypeAlias = NDArray[np.uint64]
"""Frames cut into 64-bit words. The first index is the word's position, and the second the frame."""

MOST_CODES_AT_ONCE = 2**17
"""More codes than this would not fit in the processor's cache."""
_MOST_WORDS = 128


def _put(lanes: _Lanes, start: int, bits: int, number: _Lanes) -> None:
    lane, over = start // 64, start % 64 + bits - 64
    lanes[lane] |= number >> over if over > 0 else number << -over
    if over > 0:
        lanes[lane + 1] |= number << 64 - over


def _get(lanes: _Lanes, start: int, bits: int) -> _Lanes:
    lane, over = start // 64, start % 64 + bits - 64
    number: _Lanes = lanes[lane] << over | lanes[lane + 1] >> 64 - over if over > 0 else lanes[lane] >> -over
    return number & np.uint64(2**bits - 1)


class FrameRows:
    """The codec for the frames of one exchange, in a layout for which `holds_only_codes` is true."""

    def __init__(self, layout: Layout, channels: Sequence[str]) -> None:
        self._codec, self._levels = FrameCodec(layout, channels), layout.levels
        self.codes, self.code_bits = sum(layout.sizes[name] for name in channels), self._codec.most_code_bits
        self.size = self._codec.most_bytes
        words = PACKINGS[layout.packing](layout.levels).words(self.codes) or []
        self._words: list[tuple[Word, int, int]] = []
        """The packing's words, each with its first bit and its first code. If empty, frames go one at a time."""
        if len(words) <= _MOST_WORDS:
            starts = accumulate((word.bits for word in words), initial=COUNT_BITS)
            firsts = accumulate((word.digits for word in words), initial=0)
            self._words = list(zip(words, starts, firsts, strict=False))

    @classmethod
    def for_reading(cls, layout: Layout, exchanges: list[list[str]]) -> list[Self] | None:
        """Returns a codec for each exchange, or None if reading in rows is not possible or would be no quicker."""
        codecs = [cls(layout, channels) for channels in exchanges] if layout.holds_only_codes else []
        return codecs if codecs and all(codec._words for codec in codecs) else None

    def write(self, counts: Integers, codes: Integers) -> Octets:
        if not self._words:
            rows = zip(counts.tolist(), codes, strict=True)
            data = b"".join(self._codec.write(b"", count, (Message(row),))[0] for count, row in rows)
            return np.frombuffer(data, np.uint8).reshape(len(codes), -1)
        lanes, digits = np.zeros((-(-self.size // 8), len(codes)), np.uint64), codes.view(np.uint64).T
        _put(lanes, 0, COUNT_BITS, counts.view(np.uint64))
        for word, start, first in self._words:
            number = digits[first]
            for digit in digits[first + 1 : first + word.digits]:
                number = number * word.base + digit
            _put(lanes, start, word.bits, number)
        return np.ascontiguousarray(lanes.T, ">u8").view(np.uint8)[:, : self.size]

    def read(self, frames: Octets) -> Integers | None:
        """Returns a row of codes for each frame, or None if any frame is malformed."""
        padded = np.zeros((len(frames), self.size + -self.size % 8), np.uint8)
        padded[:, : self.size] = frames
        lanes, digits = padded.view(">u8").T.astype(np.uint64), np.empty((self.codes, len(frames)), np.uint64)
        for word, start, first in self._words:
            number = _get(lanes, start, word.bits)
            for place in range(first + word.digits - 1, first, -1):
                quotient = number // word.base
                digits[place], number = number - quotient * word.base, quotient
            digits[first] = number
        is_float = self._levels == FLOAT64_LEVELS
        is_valid = np.isfinite(digits.view(np.float64)).all() if is_float else digits.max() < self._levels
        padding = frames[:, -1] & (1 << -(COUNT_BITS + self.code_bits) % 8) - 1
        return digits.view(np.int64).T if is_valid and not padding.any() else None


def read_rounds(exchanges: Sequence[FrameRows], data: Octets, rounds: int) -> Iterator[Integers | None]:
    """Yields the codes of a few rounds at a time, with a row for each round and agent. `data` has a row per agent."""
    edges = list(accumulate((codec.size for codec in exchanges), initial=0))
    by_round = data.reshape(len(data), rounds, edges[-1]).swapaxes(0, 1)
    stride = max(1, MOST_CODES_AT_ONCE // (len(data) * sum(codec.codes for codec in exchanges)))
    for start in range(0, rounds, stride):
        frames = by_round[start : start + stride].reshape(-1, edges[-1])
        read = (codec.read(frames[:, a:b]) for codec, (a, b) in zip(exchanges, pairwise(edges), strict=True))
        codes = [part for part in read if part is not None]
        yield np.hstack(codes) if len(codes) == len(exchanges) else None
