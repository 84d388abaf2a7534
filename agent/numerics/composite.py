"""Minimizes a smooth convex function plus a regularizer, from gradients and proximal steps."""

from collections.abc import Callable

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import NotFinite
from ..costs.terms import Separable, Term
from .curvature import DENSE_DIMENSION, Map
from .newton import line_search

_MOST_NEWTON_STEPS, _MOST_FACES = 60, 100
_MOST_STEPS = 3000
_REDUCTION = 1e-4
"""A solve ends once its step has shrunk by this factor. Warm starts make its error fall as the run converges."""
_ROUNDING = 1e-15


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def minimize(
    gradient: Map, hessian: Callable[[Floats], Floats] | None, term: Term, guess: Floats, curvature: float
) -> Floats:
    """Returns the minimizer. The smooth part must be strictly convex, and curve by at least `curvature` somewhere."""
    if hessian is None or len(guess) > DENSE_DIMENSION or not isinstance(term, Separable):
        return accelerated(gradient, term, guess, curvature)
    x, first = term.clip(guess), 0.0
    slope = gradient(x)
    for _ in range(_MOST_NEWTON_STEPS):
        matrix = hessian(x)
        end = quadratic_minimum(matrix, slope, x, term)
        way = end - x
        first = first or _norm(way)
        if _norm(way) <= max(_REDUCTION * first, _ROUNDING * _norm(x)):
            return end
        # The regularizer lies below its chord, so a step that lowers the sum with the chord lowers the true sum too.
        chord = term.l1 * np.divide(np.abs(end) - np.abs(x), way, out=np.zeros_like(x), where=way != 0)
        change, there = line_search(lambda y, chord=chord: gradient(y) + chord, x, way, slope + chord)  # type: ignore[misc]
        is_whole = np.array_equal(change, way)
        if not change.any() or (is_whole and _norm(there - chord - slope - matrix @ way) <= 1e-9 * _norm(matrix @ way)):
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
    for _ in range(_MOST_STEPS):
        end = term.proximal(ahead - slope / steepest, 1 / steepest)
        way = end - ahead
        length = _norm(way)
        if not length > _ROUNDING * _norm(end) or steepest * length <= enough:
            return end
        try:
            there = gradient(end)
        except NotFinite:  # The step is too long for the cost's domain.
            steepest *= 4
            continue
        if (met := _norm(there - slope) / length) > steepest:
            steepest = 1.2 * met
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
