"""The packings, which write codes from 0 to levels − 1 as bits. docs/formats.md gives the layout of each.

The `arithmetic` packing uses an adaptive binary arithmetic code (after Witten, Neal and Cleary). Each binary decision
has a probability, in 65,536ths, that adapts to the outcomes so far. Ending a frame takes only two bits here, whereas
libraries end a message on a whole machine word, which is longer than most frames.
"""

import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from bitarray.util import ba2int, int2ba

from ..arrays import Integers
from ..errors import PeerError

_ONE, _LEAST, _RATE = 1 << 16, 1 << 10, 5
MOST_DECISION_BITS = 7
"""The most bits that one binary decision can cost. No outcome's probability falls below 1/64."""
ENDING_BITS = 2
_WHOLE = 1 << 32
_HALF, _QUARTER = _WHOLE // 2, _WHOLE // 4


class Coder(ABC):
    """The interval arithmetic that `Encoder` and `Decoder` share, so that both agree on a frame's length."""

    def __init__(self, probabilities: "array[int]") -> None:
        self._probabilities, self._low, self._high = probabilities, 0, _WHOLE - 1

    def _split(self, context: int | None) -> int:
        """Returns where the interval's "yes" part begins. Without a `context`, both outcomes are equally likely."""
        yes = _ONE // 2 if context is None else self._probabilities[context]
        return self._low + (self._high - self._low + 1) * (_ONE - yes) // _ONE

    def _narrow(self, context: int | None, split: int, outcome: bool) -> None:
        self._low, self._high = (split, self._high) if outcome else (self._low, split - 1)
        if context is not None:
            target = _ONE - _LEAST if outcome else _LEAST
            self._probabilities[context] += (target - self._probabilities[context]) >> _RATE
        while True:
            if self._high < _HALF:
                offset = 0
            elif self._low >= _HALF:
                offset = _HALF
            elif self._low >= _QUARTER and self._high < 3 * _QUARTER:
                offset = _QUARTER
            else:
                return
            self._low, self._high = 2 * (self._low - offset), 2 * (self._high - offset) + 1
            self._shift(offset)

    @abstractmethod
    def _shift(self, offset: int) -> None:
        """Writes or reads one bit, after `offset` was subtracted from the interval and the interval was doubled."""


class Encoder(Coder):
    def __init__(self, probabilities: "array[int]") -> None:
        super().__init__(probabilities)
        self._bits, self._undecided = bitarray(), 0

    def write(self, context: int | None, outcome: bool) -> None:
        self._narrow(context, self._split(context), outcome)

    def _shift(self, offset: int) -> None:
        if offset == _QUARTER:
            self._undecided += 1
        else:
            self._bits.extend([offset > 0, *[offset == 0] * self._undecided])
            self._undecided = 0

    def finish(self) -> bitarray:
        """Returns all the bits. The last two select a quarter that lies wholly inside the interval."""
        self._undecided += 1
        self._shift(0 if self._low < _QUARTER else _HALF)
        return self._bits


class Decoder(Coder):
    def __init__(self, probabilities: "array[int]", bits: bitarray) -> None:
        super().__init__(probabilities)
        self._bits, self._value, self._used = bits, int(bits[:32].to01().ljust(32, "0"), 2), ENDING_BITS

    def read(self, context: int | None) -> bool:
        outcome = self._value >= (split := self._split(context))
        self._narrow(context, split, outcome)
        if self._used > len(self._bits):
            raise PeerError("the frame is too short")
        return outcome

    def _shift(self, offset: int) -> None:
        position = 32 + self._used - ENDING_BITS
        self._value = 2 * (self._value - offset) + (position < len(self._bits) and self._bits[position])
        self._used += 1

    def finish(self) -> int:
        """Returns how many bits were read. Raises PeerError if the two ending bits are not what the encoder writes."""
        if self._value // _QUARTER != (1 if self._low < _QUARTER else 2):
            raise PeerError("the frame's codes do not end as they should")
        return self._used


SINGLE_INTEGER_CODES = 128
"""`radix` writes up to this many codes as one integer, and more in blocks, since big integers take quadratic time."""


class Word(NamedTuple):
    """The shape of an integer whose digits are codes. The first code is the most significant digit."""

    digits: int
    base: int

    @property
    def bits(self) -> int:
        return _width(self.base**self.digits)


class Packing(ABC):
    """Converts codes to bits and back. A packing may adapt to earlier codes, through a state kept for each stream.

    The state is empty at first. `write` and `read` must depend only on their arguments, because their results are
    cached for small frames.
    """

    has_fixed_length = False

    @abstractmethod
    def write(self, state: bytes, codes: Integers) -> tuple[bitarray, bytes]:
        """Returns the bits and the next state."""

    @abstractmethod
    def read(self, state: bytes, bits: bitarray, count: int) -> tuple[Integers, int, bytes]:
        """Returns the first `count` codes, how many bits they took, and the next state. May raise PeerError."""

    @abstractmethod
    def most_bits(self, count: int) -> int:
        """Returns the most bits that `count` codes can take."""

    def words(self, count: int) -> list[Word] | None:
        """Describes the integers, of up to 64 bits each, that hold `count` codes. None means that there are none.

        rows.py uses this description to pack many frames at once.
        """
        return None


class Memoryless(Packing):
    """A packing that keeps no state."""

    @abstractmethod
    def pack(self, codes: Integers) -> bitarray: ...

    @abstractmethod
    def unpack(self, bits: bitarray, count: int) -> tuple[Integers, int]: ...

    def write(self, state: bytes, codes: Integers) -> tuple[bitarray, bytes]:
        return self.pack(codes), state

    def read(self, state: bytes, bits: bitarray, count: int) -> tuple[Integers, int, bytes]:
        return *self.unpack(bits, count), state


def _width(values: int) -> int:
    return (values - 1).bit_length()


def _container(width: int) -> int:
    return next(size for size in (8, 16, 32, 64) if width <= size)


def _write_words(words: Integers, width: int) -> bitarray:
    size = _container(width)
    octets = words.astype(f">u{size // 8}").view(np.uint8)
    if width < size:
        octets = np.packbits(np.unpackbits(octets).reshape(-1, size)[:, size - width :])
    bits = bitarray()
    bits.frombytes(octets.tobytes())
    del bits[len(words) * width :]
    return bits


def _read_words(bits: bitarray, count: int, width: int) -> Integers:
    """Reads `count` integers of `width` bits. A 64-bit one is returned as its bit pattern, so it may be negative."""
    size = _container(width)
    octets = np.frombuffer(_take(bits, count * width).tobytes(), np.uint8)
    if width < size:
        padded = np.zeros((count, size), np.uint8)
        padded[:, size - width :] = np.unpackbits(octets, count=count * width).reshape(count, width)
        octets = np.packbits(padded)
    return octets.view(f">u{size // 8}").astype(np.int64)


def _take(bits: bitarray, length: int) -> bitarray:
    if len(bits) < length:
        raise PeerError("the frame is too short")
    return bits[:length]


def _out_of_range() -> PeerError:
    return PeerError("the frame holds a code out of range")


class FixedWidth(Memoryless):
    """Writes each code in ⌈log2(levels)⌉ bits."""

    has_fixed_length = True

    def __init__(self, levels: int) -> None:
        self.levels, self.width = levels, _width(levels)

    def pack(self, codes: Integers) -> bitarray:
        return _write_words(codes, self.width)

    def unpack(self, bits: bitarray, count: int) -> tuple[Integers, int]:
        codes = _read_words(bits, count, self.width)
        if self.levels < 1 << self.width and count and codes.max() >= self.levels:
            raise _out_of_range()
        return codes, count * self.width

    def most_bits(self, count: int) -> int:
        return count * self.width

    def words(self, count: int) -> list[Word]:
        most = max(1, 62 // self.width)
        return [Word(min(most, count - start), 1 << self.width) for start in range(0, count, most)]


class Radix(Memoryless):
    """Writes the codes as the digits of one integer in base `levels`. Many codes are split into several integers."""

    has_fixed_length = True

    def __init__(self, levels: int) -> None:
        self.levels = levels
        self.digits = max(digits for digits in range(1, 64) if levels**digits < 2**63)
        self.block_width = _width(levels**self.digits)
        self.powers = levels ** np.arange(self.digits - 1, -1, -1, dtype=np.int64)

    def _blocks(self, count: int) -> int:
        return 0 if count <= SINGLE_INTEGER_CODES else count // self.digits

    def pack(self, codes: Integers) -> bitarray:
        blocked = self._blocks(len(codes)) * self.digits
        bits = bitarray()
        if blocked:
            bits = _write_words(codes[:blocked].reshape(-1, self.digits) @ self.powers, self.block_width)
        if rest := codes[blocked:].tolist():
            number = 0
            for code in rest:
                number = number * self.levels + code
            bits += int2ba(number, _width(self.levels ** len(rest)))
        return bits

    def unpack(self, bits: bitarray, count: int) -> tuple[Integers, int]:
        blocks, used = self._blocks(count), self.most_bits(count)
        bits, blocked = _take(bits, used), blocks * self.digits
        codes = np.empty(count, np.int64)
        if blocks:
            numbers = _read_words(bits, blocks, self.block_width)
            if numbers.max() >= self.levels**self.digits:
                raise _out_of_range()
            for digit in reversed(range(self.digits)):
                quotients = numbers // self.levels
                codes[digit : blocked : self.digits] = numbers - quotients * self.levels
                numbers = quotients
        if count > blocked:
            number, rest = ba2int(bits[blocks * self.block_width :]), []
            for _ in range(count - blocked):
                number, code = divmod(number, self.levels)
                rest.append(code)
            if number:
                raise _out_of_range()
            codes[blocked:] = rest[::-1]
        return codes, used

    def most_bits(self, count: int) -> int:
        blocks = self._blocks(count)
        return blocks * self.block_width + _width(self.levels ** (count - blocks * self.digits))

    def words(self, count: int) -> list[Word] | None:
        blocks = self._blocks(count)
        rest = count - blocks * self.digits
        if rest > self.digits:
            return None
        whole = [Word(self.digits, self.levels)] * blocks
        return [*whole, Word(rest, self.levels)] if rest else whole


def _rank(code: int, centre: int) -> int:
    return 2 * (code - centre) if code >= centre else 2 * (centre - code) - 1


def _code(rank: int, centre: int) -> int:
    return centre - (rank + 1) // 2 if rank % 2 else centre + rank // 2


class Prefix(Memoryless):
    """A prefix code that ranks the codes by distance from the centre, and gives them 0, 10, 110x, 1110xx and so on."""

    def __init__(self, levels: int) -> None:
        self.levels, self.centre = levels, levels // 2
        self.buckets = [("0", 0, 0)]  # (leading bits, first rank, bits of the offset from that rank)
        last = _width(levels)
        for ones in range(1, last + 1):
            first = 1 << (ones - 1)
            lead = "1" * ones + ("0" if ones < last else "")
            self.buckets.append((lead, first, _width(min(first, levels - first))))
        self.pattern = re.compile("|".join(f"{lead}[01]{{{width}}}" for lead, _, width in self.buckets))
        self.word_of = lru_cache(4096)(self._word_of)
        self.code_of = lru_cache(4096)(self._code_of)

    def _word_of(self, code: int) -> str:
        rank = _rank(code, self.centre)
        lead, first, width = self.buckets[rank.bit_length()]
        return lead + (format(rank - first, f"0{width}b") if width else "")

    def _code_of(self, word: str) -> int:
        lead, first, _ = next(bucket for bucket in self.buckets if word.startswith(bucket[0]))
        rank = first + int(word[len(lead) :] or "0", 2)
        if rank >= self.levels:
            raise _out_of_range()
        return _code(rank, self.centre)

    def pack(self, codes: Integers) -> bitarray:
        return bitarray("".join(map(self.word_of, codes.tolist())))

    def unpack(self, bits: bitarray, count: int) -> tuple[Integers, int]:
        text = bits.to01()
        words = self.pattern.findall(text)[:count]
        used = "".join(words)
        if len(words) < count or not text.startswith(used):
            raise PeerError("the frame is too short")
        return np.fromiter(map(self.code_of, words), np.int64, count), len(used)

    def most_bits(self, count: int) -> int:
        return count * max(len(lead) + width for lead, _, width in self.buckets)


class Arithmetic(Packing):
    """An adaptive arithmetic code, whose context for each code is the code at the same position in the previous frame.

    A code's rank, as in `Prefix`, is sent as the answers to "is it more than 0?", "more than 1?" and so on. A rank of
    `QUESTIONS` or more adds its remainder in plain bits. The state holds the probabilities and the last frame's ranks.
    """

    QUESTIONS, PLACES, CONTEXTS = 8, 4, 4
    """A frame of up to `PLACES` codes has probabilities for each position. In a longer one all positions share them."""

    def __init__(self, levels: int) -> None:
        self.levels, self.centre = levels, levels // 2
        self._questions = min(self.QUESTIONS, levels - 1)
        self._width, self._size = _width(levels - self._questions), self.PLACES * self.CONTEXTS * self._questions

    def _load_state(self, state: bytes, count: int) -> tuple["array[int]", list[int]]:
        """Returns the probability table, and for each code the index in that table of its first question."""
        probabilities = array("H", state[: 2 * self._size]) if state else array("H", [_ONE // 2] * self._size)
        before = state[2 * self._size :] if len(state) == 2 * self._size + count else bytes(count)
        places = range(count) if count <= self.PLACES else [0] * count
        contexts = (place * self.CONTEXTS + rank for place, rank in zip(places, before, strict=True))
        return probabilities, [context * self._questions for context in contexts]

    def _dump_state(self, probabilities: "array[int]", ranks: list[int]) -> bytes:
        return probabilities.tobytes() + bytes(min(rank, self.CONTEXTS - 1) for rank in ranks)

    def write(self, state: bytes, codes: Integers) -> tuple[bitarray, bytes]:
        probabilities, starts = self._load_state(state, len(codes))
        encoder, ranks = Encoder(probabilities), [_rank(code, self.centre) for code in codes.tolist()]
        for start, rank in zip(starts, ranks, strict=True):
            for question in range(min(rank + 1, self._questions)):
                encoder.write(start + question, rank > question)
            for bit in reversed(range(self._width if rank >= self._questions else 0)):
                encoder.write(None, bool(rank - self._questions >> bit & 1))
        return encoder.finish(), self._dump_state(probabilities, ranks)

    def read(self, state: bytes, bits: bitarray, count: int) -> tuple[Integers, int, bytes]:
        probabilities, starts = self._load_state(state, count)
        decoder, ranks = Decoder(probabilities, bits), []
        for start in starts:
            rank = next((asked for asked in range(self._questions) if not decoder.read(start + asked)), self._questions)
            if rank == self._questions:
                rank += sum(decoder.read(None) << bit for bit in reversed(range(self._width)))
            ranks.append(rank)
        if max(ranks, default=0) >= self.levels:
            raise _out_of_range()
        codes = np.array([_code(rank, self.centre) for rank in ranks], np.int64)
        return codes, decoder.finish(), self._dump_state(probabilities, ranks)

    def most_bits(self, count: int) -> int:
        return count * (self._questions * MOST_DECISION_BITS + self._width + 1) + ENDING_BITS


def _radix(levels: int) -> Packing:
    # In a base that is a power of two the digits are fixed-width words, which are quicker to write.
    return FixedWidth(levels) if levels.bit_count() == 1 else Radix(levels)


PACKINGS: dict[str, Callable[[int], Packing]] = {
    "radix": _radix,
    "fixed": FixedWidth,
    "prefix": Prefix,
    "arithmetic": Arithmetic,
}
