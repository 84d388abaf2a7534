"""Counter-based random numbers, computed from a name and a counter, so no generator state is shared or saved."""

from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray


def uniform(name: str, count: int) -> float:
    """Returns a pseudo-random number in [0, 1). The same arguments give the same number on every machine."""
    return (int.from_bytes(blake2b(f"{name} {count}".encode(), digest_size=8).digest()) >> 11) / 2**53


def shuffled_keys(seed: int, count: int, n: int) -> NDArray[np.uint64]:
    """Returns n distinct pseudo-random numbers. It uses SplitMix64, since NumPy's generators vary between releases."""
    first = np.uint64(int(uniform(str(seed), count) * 2**53))
    keys = first + np.arange(n, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys
