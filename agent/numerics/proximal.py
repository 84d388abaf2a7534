"""Regularizers, and the proximal steps that have no closed form, for ADMM and for the central solve.

The regularizer h has no gradient: it is an l1 penalty and bounds, or a user's `problem.term`. The whole cost is
Σ f_i + h, and each agent holds h/N.

A proximal step minimizes a convex cost plus a quadratic penalty. A smooth cost uses Newton's method. A regularized one
uses proximal Newton if the Hessian is available, and otherwise FISTA. SciPy's minimizers need the cost's value, and a
user's cost may have only a gradient.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from ...protocol.arrays import Flags, Floats, Vector, norm
from ...protocol.errors import NotFinite
from .curvature import DENSE_DIMENSION, Map, conjugate_gradients, hessian_product


class Term(ABC):
    @abstractmethod
    def proximal(self, point: Floats, step: float) -> Floats:
        """Returns argmin h(x) + ‖x − point‖²/(2·step)."""

    @abstractmethod
    def times(self, share: float) -> Self: ...

    @abstractmethod
    def value(self, x: Floats) -> float | None:
        """Returns h(x) for an x that `proximal` returned, or None if the value is unknown."""

    @abstractmethod
    def ignores(self, n: int) -> Flags:
        """Marks the coordinates on which h certainly does not depend."""

    def rise(self, start: Floats, end: Floats) -> float | None:
        low, high = self.value(start), self.value(end)
        return None if low is None or high is None else high - low

    def mapping(self, x: Floats, gradient: Floats, step: float) -> Floats:
        """Returns the gradient mapping of the whole cost, which is 0 at the optimum and nowhere else."""
        return (x - self.proximal(x - step * gradient, step)) / step


class Face(NamedTuple):
    """The box around a point in which a `Separable` is linear. It has zero width in a coordinate at a bound or kink."""

    low: Floats
    high: Floats
    slope: Floats


@dataclass(frozen=True)
class Separable(Term):
    """The regularizer Σ l1_k·|x_k| with bounds lower ≤ x ≤ upper. Its `step` may differ by coordinate."""

    l1: Floats
    lower: Floats
    upper: Floats

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def proximal(self, point: Floats, step: Vector) -> Floats:
        reach = step * self.l1
        return self.clip(point - np.minimum(np.maximum(point, -reach), reach))

    def times(self, share: float) -> Self:
        return replace(self, l1=share * self.l1)

    def value(self, x: Floats) -> float:
        return float(self.l1 @ np.abs(x))

    def ignores(self, n: int) -> Flags:
        ignored: Flags = (self.l1 == 0) & np.isinf(self.lower) & np.isinf(self.upper)
        return ignored

    def rise(self, start: Floats, end: Floats) -> float:
        return float(self.l1 @ (np.abs(end) - np.abs(start)))

    def mapping(self, x: Floats, gradient: Floats, step: Vector) -> Floats:
        """Returns the gradient mapping, in a form that avoids cancellation error."""
        shrunk = np.clip(x / step, gradient - self.l1, gradient + self.l1)
        return np.clip(shrunk, (x - self.upper) / step, (x - self.lower) / step)

    def face(self, x: Floats) -> Face:
        has_kink = self.l1 > 0
        is_held = (x <= self.lower) | (x >= self.upper) | (has_kink & (x == 0))
        low = np.where(has_kink & (x > 0), np.maximum(self.lower, 0.0), self.lower)
        high = np.where(has_kink & (x < 0), np.minimum(self.upper, 0.0), self.upper)
        return Face(np.where(is_held, x, low), np.where(is_held, x, high), self.l1 * np.sign(x))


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
