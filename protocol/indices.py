"""Says which of a vector's n coordinates a sparse message holds: as a list, or as one bit for each if that is shorter.

Unless the layout fixes how many there are, a bit first tells the two forms apart, and a list starts with its length.
The length n + 1 means the whole vector.
"""

import numpy as np
from bitarray import bitarray

from .arrays import Integers
from .errors import PeerError
from .packing import Fixed


class IndexCodec:
    def __init__(self, n: int, count: int | None) -> None:
        """With a `count`, there are always so many indices, in ascending order."""
        self._n, self._count, self._list, self._length = n, count, Fixed(max(n, 2)), Fixed(n + 2)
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
        """The indices, and the bits that they took. Or PeerError."""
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
