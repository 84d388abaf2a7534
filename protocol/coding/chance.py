"""Random numbers that follow from a name and a count alone. No generator's state need be shared or saved."""

from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray


def uniform(name: str, count: int) -> float:
    """Returns a number from 0 up to 1, which is the same on any machine."""
    return (int.from_bytes(blake2b(f"{name} {count}".encode(), digest_size=8).digest()) >> 11) / 2**53


def shuffled_keys(seed: int, count: int, n: int) -> NDArray[np.uint64]:
    """Returns n distinct numbers in random order, by SplitMix64. NumPy's generators may change between releases."""
    first = np.uint64(int(uniform(str(seed), count) * 2**53))
    keys = first + np.arange(n, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys
