"""The array types that every layer uses, a few operations on vectors, and portable random numbers.

The random numbers are computed from a name and a counter, so no generator state is shared or saved.
"""

import ctypes
from contextlib import suppress
from hashlib import blake2b
from math import sqrt
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Selection: TypeAlias = Integers | slice
"""An index that picks some rows of an array."""

# Where x has length 1, a vector may be a plain float and its codes a plain int, since one NumPy call costs several
# times the arithmetic of the paper's whole round. The same + − × ÷ code serves both forms. agent/build.py chooses.
Vector: TypeAlias = float | Floats
Codes: TypeAlias = int | Integers

_LONG_VECTOR = 10_000


def norm(vector: Floats) -> float:
    """Returns the Euclidean norm. For a short vector this is several times as fast as `numpy.linalg.norm`."""
    return sqrt(vector.dot(vector))


def times_each(matrices: Floats, vectors: Floats) -> Floats:
    """Multiplies a vector by a matrix, or each row of `vectors` by its own matrix."""
    products: Floats = np.matmul(matrices, vectors[..., None])[..., 0]
    return products


def solve_each(matrices: Floats, vectors: Floats) -> Floats:
    """Solves one linear system, or one for each row of `vectors`."""
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], np.float64)


def return_freed_memory(dimension: int = _LONG_VECTOR) -> None:
    """Returns freed memory to the operating system after work on long vectors. glibc would keep tens of MB of it."""
    if dimension >= _LONG_VECTOR:
        with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
            ctypes.CDLL(None).malloc_trim(0)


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
