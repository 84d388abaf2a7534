"""Names for the array types that every layer uses, and the norm of a vector."""

from math import sqrt
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

# Where n = 1, a vector may be a plain float and its codes a plain int. NumPy's cost per call is several times the
# arithmetic of the paper's whole round, and + − × ÷ read the same for both. agent/build.py decides which is used.
Vector: TypeAlias = float | Floats
Codes: TypeAlias = int | Integers


def norm(vector: Floats) -> float:
    """Returns the Euclidean norm. For a short vector this is several times as fast as `numpy.linalg.norm`."""
    return sqrt(vector.dot(vector))
