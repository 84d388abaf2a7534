"""How the two ends of an edge learn its penalty C. It is a matrix; or a number, where n is 1 or large.

Let u be how far the middle of their decoded values has moved since the last time, and r a share of the sum of their
differences over those rounds. Moving together means that the penalty drags, and staying apart that it is too weak.
With U = uᵀCu and R = rᵀCr:

    C ← (C + (a/(1 − a)·Cr·(Cr)ᵀ − a·Cu·(Cu)ᵀ)/(U + R)) · (R/U)^p

With a fixed C, ADMM converges. So the safeguards all hold C still: while the edge is far livelier than it has been,
once it moves only by rounding, and at the bounds of C's size and condition. The constants were found by experiment.
"""

from math import inf
from typing import TypedDict

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.quantizers.learned import MOST_DENSE_DIMENSION

_SHARE, _A, _POWER = 0.36, 0.37, 0.085
_MOST_LIVELINESS, _FORGETTING = 100.0, 2.0
_ROUNDING = 1e-13
_LEAST_SIZE, _MOST_SIZE, _LEAST_CURVATURE = 1e-9, 1e6, 1e-13
"""The mean curvature, against the first penalty; and any curvature, against the mean."""


class Penalty(TypedDict):
    C: Vector
    middle: Floats
    apart: Floats
    """The sum of the differences, by round, since C last changed."""
    calmest: float
    """The least U + R for each squared round, which is slowly forgotten."""


def _is_matrix(n: int) -> bool:
    return 1 < n <= MOST_DENSE_DIMENSION


def first_penalty(size: float, zeros: Floats) -> Penalty:
    return {
        "C": size * np.eye(len(zeros)) if _is_matrix(len(zeros)) else size,
        "middle": zeros,
        "apart": zeros,
        "calmest": inf,
    }


def is_due(now: int, last: int, n: int) -> bool:
    """Ever more rarely, so that C comes to rest. A matrix has far more to learn than a number."""
    return now - last >= (max(3, last / 96) if _is_matrix(n) else max(8, last / 8))


def learnt(edge: Penalty, middle: Floats, rounds: int, first: float) -> Penalty:
    penalty, u, r = edge["C"], middle - edge["middle"], _SHARE * edge["apart"]
    drag, strain = np.dot(penalty, u), np.dot(penalty, r)
    moved, apart = float(u @ drag), float(r @ strain)
    liveliness = (moved + apart) / rounds**2
    calmest = min(_FORGETTING * edge["calmest"], liveliness or inf)
    is_rounding = not (np.abs(u) + np.abs(r)).max() > _ROUNDING * rounds * np.abs(middle).max()
    if 0 < liveliness <= _MOST_LIVELINESS * calmest and not is_rounding:
        balance, n = apart / moved if moved > 0 else inf, len(middle)
        if _is_matrix(n):
            turned = penalty + (_A / (1 - _A) * np.outer(strain, strain) - _A * np.outer(drag, drag)) / (moved + apart)
            size = float(np.trace(turned)) / n
            shape, factor = turned / size + _LEAST_CURVATURE * np.eye(n), max(balance, 0.0) ** _POWER
            penalty = _bounded(size, factor, first) * shape
        else:
            penalty = _bounded(float(penalty), balance ** (0.125 if n == 1 else 0.25), first)
    return {"C": penalty, "middle": middle, "apart": 0 * r, "calmest": calmest}


def _bounded(size: float, factor: float, first: float) -> float:
    return min(max(size * min(max(factor, 0.5), 2.0), _LEAST_SIZE * first), _MOST_SIZE * first)
