"""An adaptive binary arithmetic code (after Witten, Neal and Cleary) that ends each frame within two bits.

Each yes-or-no decision has a probability in 65,536ths, which moves towards the outcomes seen. Libraries for such codes
end a message at a whole word, which is longer than most of our frames.
"""

from abc import ABC, abstractmethod
from array import array

from bitarray import bitarray

from .errors import PeerError

_ONE, _LEAST, _RATE = 1 << 16, 1 << 10, 5
MOST_DECISION_BITS, ENDING_BITS = 7, 2
"""No outcome is taken to be rarer than 1 in 64."""
_WHOLE = 1 << 32
_HALF, _QUARTER = _WHOLE // 2, _WHOLE // 4


class Coder(ABC):
    """Narrows an interval. The encoder and the decoder do so alike, and so agree on a frame's length."""

    def __init__(self, chances: "array[int]") -> None:
        self.chances, self._low, self._high = chances, 0, _WHOLE - 1

    def _split(self, place: int | None) -> int:
        """The lowest number that means yes. With no `place`, both outcomes are as likely."""
        yes = _ONE // 2 if place is None else self.chances[place]
        return self._low + (self._high - self._low + 1) * (_ONE - yes) // _ONE

    def _narrow(self, place: int | None, split: int, outcome: bool) -> None:
        self._low, self._high = (split, self._high) if outcome else (self._low, split - 1)
        if place is not None:
            self.chances[place] += ((_ONE - _LEAST if outcome else _LEAST) - self.chances[place]) >> _RATE
        while True:
            if self._high < _HALF or self._low >= _HALF:
                offset = _HALF * (self._low >= _HALF)
            elif self._low >= _QUARTER and self._high < 3 * _QUARTER:
                offset = _QUARTER
            else:
                return
            self._low, self._high = 2 * (self._low - offset), 2 * (self._high - offset) + 1
            self._shift(offset)

    @abstractmethod
    def _shift(self, offset: int) -> None:
        """The interval has been doubled, after this was taken from it."""


class Encoder(Coder):
    def __init__(self, chances: "array[int]") -> None:
        super().__init__(chances)
        self._bits, self._undecided = bitarray(), 0

    def write(self, place: int | None, outcome: bool) -> None:
        self._narrow(place, self._split(place), outcome)

    def _shift(self, offset: int) -> None:
        if offset == _QUARTER:
            self._undecided += 1
        else:
            self._bits.extend([offset > 0, *[offset == 0] * self._undecided])
            self._undecided = 0

    def finish(self) -> bitarray:
        self._undecided += 1
        self._shift(0 if self._low < _QUARTER else _HALF)
        return self._bits


class Decoder(Coder):
    def __init__(self, chances: "array[int]", bits: bitarray) -> None:
        super().__init__(chances)
        self._bits, self._value, self.used = bits, int(bits[:32].to01().ljust(32, "0"), 2), ENDING_BITS

    def read(self, place: int | None) -> bool:
        outcome = self._value >= (split := self._split(place))
        self._narrow(place, split, outcome)
        if self.used > len(self._bits):
            raise PeerError("the frame is too short")
        return outcome

    def _shift(self, offset: int) -> None:
        position = 32 + self.used - ENDING_BITS
        self._value = 2 * (self._value - offset) + (position < len(self._bits) and self._bits[position])
        self.used += 1


def even_chances(count: int) -> "array[int]":
    return array("H", [_ONE // 2] * count)
