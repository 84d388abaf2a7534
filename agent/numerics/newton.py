"""Minimizes f(x) + (penalty/2)·‖x − point‖² from gradients, for ADMM's step and for the central solve.

SciPy's minimizers need the value of f, and a user's cost has only a gradient.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import NotFinite
from .curvature import DENSE_DIMENSION, Map, conjugate_gradients, hessian_product

_MOST_STEPS = 60
_MOST_CONJUGATE_STEPS = 200


def proximal(
    gradient: Map,
    hessian: Callable[[Floats], Floats] | None,
    point: Floats,
    penalty: float,
    guess: Floats,
    scale: float,
    noise: float = 0.0,
) -> Floats:
    """Returns the minimizer by Newton's method, starting from `guess`."""

    def residual(x: Floats) -> Floats:
        return gradient(x) + penalty * (x - point)

    x, slope = guess, residual(guess)
    enough = max(1e-9 * float(np.linalg.norm(slope)), 4 * noise)
    for _ in range(_MOST_STEPS):
        if np.linalg.norm(slope) <= enough:
            break
        if hessian is not None and len(x) <= DENSE_DIMENSION:
            direction = np.asarray(-np.linalg.solve(hessian(x) + penalty * np.eye(len(x)), slope), np.float64)
        else:
            direction = _newton_direction(hessian_product(gradient, x, scale), penalty, slope)
        if np.linalg.norm(direction) <= 1e-14 * np.linalg.norm(x):  # What is left is rounding.
            x = x + direction
            break
        change, slope = line_search(residual, x, direction, slope)
        x = x + change
        if np.linalg.norm(change) <= 1e-15 * np.linalg.norm(x):
            break
    return x


def _newton_direction(product: Map, penalty: float, slope: Floats) -> Floats:
    """Solves (H + penalty·I)·direction = −slope to four digits, from products with H."""
    steps = conjugate_gradients(lambda vector: product(vector) + penalty * vector, -slope, penalty)
    for step in islice(steps, min(2 * len(slope), _MOST_CONJUGATE_STEPS)):
        if step.residual <= 1e-4 * np.linalg.norm(slope):
            break
    return step.solution


def line_search(residual: Map, x: Floats, direction: Floats, slope: Floats) -> tuple[Floats, Floats]:
    """Returns a step along `direction` and the residual there. It bisects only if the full step overshoots by much."""
    descent = -float(slope @ direction)
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(_MOST_STEPS):
        try:
            there = residual(x + length * direction)
            rise = float(there @ direction)
        except NotFinite:
            rise = np.inf
        if rise > 0.1 * descent:
            high = length
        elif length == 1 or rise > -0.5 * descent:
            return length * direction, there
        else:
            low = length
        length = (low + high) / 2
    return low * direction, residual(x + low * direction)
