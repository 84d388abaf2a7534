"""An adaptive binary arithmetic code (after Witten, Neal and Cleary) that takes only two bits to end a frame.

Each yes-or-no decision has a probability, in 65,536ths, which moves towards the outcomes seen so far. Libraries for
such codes end a message on a whole word, which is longer than most of our frames. docs/formats.md gives the arithmetic.
"""

from abc import ABC, abstractmethod
from array import array

from bitarray import bitarray

from ..errors import PeerError

_ONE, _LEAST, _RATE = 1 << 16, 1 << 10, 5
MOST_DECISION_BITS = 7
"""No outcome is taken to be rarer than 1 in 64, which bounds the bits that one decision can cost."""
ENDING_BITS = 2
_WHOLE = 1 << 32
_HALF, _QUARTER = _WHOLE // 2, _WHOLE // 4


class Coder(ABC):
    """Narrows an interval with each decision. Encoder and decoder do so alike, so they agree on a frame's length."""

    def __init__(self, probabilities: "array[int]") -> None:
        self._probabilities, self._low, self._high = probabilities, 0, _WHOLE - 1

    def _split(self, context: int | None) -> int:
        """Returns the lowest number that means yes. Without a `context`, both outcomes are equally likely."""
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
        """Returns how many bits the decisions took. Raises PeerError unless they end as the encoder ends them."""
        if self._value // _QUARTER != (1 if self._low < _QUARTER else 2):
            raise PeerError("the frame's codes do not end as they should")
        return self._used


def even_probabilities(count: int) -> "array[int]":
    return array("H", [_ONE // 2] * count)
