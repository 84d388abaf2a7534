"""Minimizes a convex cost plus a quadratic penalty, for ADMM's step and for the central solve.

A smooth cost uses Newton's method. A regularized one uses proximal Newton if the Hessian is available, and otherwise
FISTA. SciPy's minimizers need the cost's value, and a user's cost may have only a gradient.
"""

from itertools import islice

import numpy as np

from ...protocol.arrays import Floats, Vector, norm
from ...protocol.errors import NotFinite
from ..costs.terms import Separable, Term
from .curvature import DENSE_DIMENSION, Map, conjugate_gradients, hessian_product

_MOST_STEPS, _MOST_CONJUGATE_STEPS, _MOST_FACES, _MOST_FISTA_STEPS = 60, 200, 100, 3000
_REDUCTION = 1e-4
"""A solve ends once its step has shrunk by this factor. Warm starts make the error fall as the run converges."""
_ROUNDING = 1e-15


def newton(
    gradient: Map, hessian: Map | None, point: Floats, penalty: float, guess: Floats, scale: float, noise: float
) -> Floats:
    """Returns argmin f(x) + (penalty/2)·‖x − point‖², starting from `guess`."""

    def residual(x: Floats) -> Floats:
        return gradient(x) + penalty * (x - point)

    x, slope = guess, residual(guess)
    enough = max(1e-9 * norm(slope), 4 * noise)
    for _ in range(_MOST_STEPS):
        if norm(slope) <= enough:
            break
        if hessian is not None and len(x) <= DENSE_DIMENSION:
            direction = np.asarray(-np.linalg.solve(hessian(x) + penalty * np.eye(len(x)), slope), np.float64)
        else:
            direction = _newton_direction(hessian_product(gradient, x, scale), penalty, slope)
        if norm(direction) <= 1e-14 * norm(x):  # What is left is rounding.
            x = x + direction
            break
        change, slope = _line_search(residual, x, direction, slope)
        x = x + change
        if norm(change) <= _ROUNDING * norm(x):
            break
    return x


def _newton_direction(product: Map, penalty: float, slope: Floats) -> Floats:
    """Solves (H + penalty·I)·direction = −slope to four digits, from products with H."""
    steps = conjugate_gradients(lambda vector: product(vector) + penalty * vector, -slope, penalty)
    for step in islice(steps, min(2 * len(slope), _MOST_CONJUGATE_STEPS)):
        if step.residual <= 1e-4 * norm(slope):
            break
    return step.solution


def _line_search(residual: Map, x: Floats, direction: Floats, slope: Floats) -> tuple[Floats, Floats]:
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


def with_term(gradient: Map, hessian: Map | None, term: Term, point: Floats, penalty: Vector, guess: Floats) -> Floats:
    """Returns argmin f(x) + term(x) + ½·(x − point)ᵀ·penalty·(x − point). The penalty is a number or a matrix."""

    def residual(x: Floats) -> Floats:
        slope: Floats = gradient(x) + np.dot(penalty, x - point)
        return slope

    if hessian is None or len(guess) > DENSE_DIMENSION or not isinstance(term, Separable):
        return accelerated(residual, term, guess, float(np.atleast_2d(penalty).diagonal().min()))
    added = penalty if np.ndim(penalty) else penalty * np.eye(len(guess))
    x, first = term.clip(guess), 0.0
    slope = residual(x)
    for _ in range(_MOST_STEPS):
        matrix = hessian(x) + added
        end = quadratic_minimum(matrix, slope, x, term)
        way = end - x
        first = first or norm(way)
        if norm(way) <= max(_REDUCTION * first, _ROUNDING * norm(x)):
            return end
        # Search with the regularizer replaced by its chord. That is an upper bound, so the true objective falls too.
        chord = term.l1 * np.divide(np.abs(end) - np.abs(x), way, out=np.zeros_like(x), where=way != 0)
        change, there = _line_search(lambda y, chord=chord: residual(y) + chord, x, way, slope + chord)  # type: ignore[misc]
        is_whole = np.array_equal(change, way)
        if not change.any() or (is_whole and norm(there - chord - slope - matrix @ way) <= 1e-9 * norm(matrix @ way)):
            return end
        x, slope = end if is_whole else term.clip(x + change), there - chord
    return x


def quadratic_minimum(hessian: Floats, slope: Floats, origin: Floats, term: Separable) -> Floats:
    """Returns the x that minimizes slope·d + ½·dᵀ·hessian·d + term(x), where d = x − origin, by an active-set method.

    The Hessian must be positive definite. A proximal gradient step chooses which coordinates to fix. Newton steps then
    minimize over the others, and fix any that reaches a kink or a bound.
    """
    root = np.sqrt(hessian.diagonal())
    steps = 1 / (root * (np.abs(hessian) @ (1 / root)))  # Gershgorin's bound makes these step sizes safe.
    x, solved = term.clip(origin), None
    for _ in range(_MOST_FACES):
        trial = term.proximal(x - steps * (slope + hessian @ (x - origin)), steps)
        if solved is not None and all(map(np.array_equal, solved, term.face(trial))):
            break
        x = trial
        while (free := (face := term.face(x)).low < face.high).any():
            pull = (slope + hessian @ (x - origin) + face.slope)[free]
            way = np.zeros_like(x)
            way[free] = -np.linalg.solve(hessian[free][:, free], pull)
            edge = np.where(way > 0, face.high, face.low)
            room = np.divide(edge - x, way, out=np.full(len(x), np.inf), where=way != 0)
            length = min(1.0, float(room.min()))
            x = np.where(room <= length, edge, np.clip(x + length * way, face.low, face.high))
            if not length < 1:
                break
        solved = term.face(x)
    return x


def accelerated(gradient: Map, term: Term, guess: Floats, curvature: float) -> Floats:
    """Minimizes by FISTA with backtracking, and restarts the momentum whenever it leads uphill."""
    x = ahead = guess
    slope, steepest, count, enough = gradient(guess), curvature, 0, 0.0
    for _ in range(_MOST_FISTA_STEPS):
        end = term.proximal(ahead - slope / steepest, 1 / steepest)
        way = end - ahead
        length = norm(way)
        if not length > _ROUNDING * norm(end) or steepest * length <= enough:
            return end
        try:
            there = gradient(end)
        except NotFinite:  # The step is too long for the cost's domain.
            steepest *= 4
            continue
        if (secant := norm(there - slope) / length) > steepest:
            steepest = 1.2 * secant
            continue
        enough = enough or _REDUCTION * steepest * length
        count = 0 if way @ (end - x) < 0 else count + 1
        x, ahead, slope = end, end + max(count - 1, 0) / (count + 2) * (end - x), there
        if count > 1:
            try:
                slope = gradient(ahead)
            except NotFinite:
                ahead, count = x, 0
    return x
