"""Solves the whole problem centrally, as a reference for errors. No algorithm or stop rule uses the result."""

from collections.abc import Sequence
from operator import methodcaller
from typing import Self

import numpy as np

from ...agent.costs.base import ChangingCost, Cost
from ...agent.measurements import probe
from ...agent.numerics.proximal import Term, newton, with_term
from ...protocol.arrays import Floats, norm
from ...protocol.errors import NotFinite
from ...protocol.plan import Plan
from .optimality import HessianProducts, Optimality

_DAMPINGS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-10, 1e-10)
"""Penalties of successive proximal steps, relative to Σ m_i."""
_EXACT, _LOOSE = 1e-13, 1e-9
"""The relative error to aim for, and the worst one that still counts as an optimum."""
_MOST_POLISHING_STEPS, _MOST_PRODUCTS = 25, 2000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CLEAR_GAP = 1e-9
"""Two objective values are subtracted only if they differ by more than this share of their size."""


class Whole:
    """The sum of the agents' costs."""

    def __init__(self, costs: list[Cost]) -> None:
        self.costs = costs
        self.noise = sum(cost.noise.size for cost in costs)
        self.has_hessian = all(cost.has_hessian for cost in costs)
        self.term = costs[0].term and costs[0].term.times(len(costs))
        self._scalars = [cost.on_floats for cost in costs if cost.on_floats]
        """The costs' scalar versions, which are many times faster. Either all costs have one, or none does."""

    @classmethod
    def at(cls, costs: list[Cost], plan: Plan, round_number: int | None) -> Self:
        """Returns the sum of the costs as they are in this round, over the agents that are present."""
        if round_number is None or not plan.timeline:
            return cls(costs)
        present = plan.timeline.at(round_number).present(plan.agents)
        return cls([ChangingCost(costs[i], plan.timeline, plan.period, plan.agents).at(round_number) for i in present])

    def gradient(self, x: Floats) -> Floats:
        if self._scalars:
            return np.array([sum(map(methodcaller("gradient", x.item()), self._scalars))])
        return sum((cost.gradient(x) for cost in self.costs), np.zeros(len(x)))

    def hessian(self, x: Floats) -> Floats:
        if self._scalars:
            return np.array([[sum(map(methodcaller("hessian", x.item()), self._scalars))]])
        return sum((cost.hessian(x) for cost in self.costs), np.zeros((len(x), len(x))))

    def value(self, x: Floats) -> float | None:
        values = [*(cost.value(x) for cost in self.costs), self.term.value(x) if self.term else 0.0]
        return None if None in values else float(np.sum(np.array(values, float)))

    def gap(self, x: Floats, optimum: Floats, values: tuple[float | None, float | None]) -> float | None:
        """Returns f(x) − f(optimum), for the summed cost f. `values` holds those two values, where known.

        If they are close or unknown, the gradient is integrated between the two points, which avoids cancellation.
        """
        here, least = values
        if here is not None and least is not None and here - least > _CLEAR_GAP * max(abs(here), abs(least)):
            return here - least
        if (rise := self.term.rise(optimum, x) if self.term else 0.0) is None:
            return None
        chord = x - optimum
        slopes = [float(self.gradient(optimum + (node + 1) / 2 * chord) @ chord) for node in _NODES]
        return max(0.0, float(_WEIGHTS @ slopes) / 2 + rise)


def minimize(whole: Whole, near: Floats, scale: float, smoothness: float) -> Floats | None:
    """Returns a minimizer, close to `near` if there are many, or None if no point passes the optimality test."""
    if any(cost.has_kinks for cost in whole.costs):
        return _bisect(whole, near, scale)
    if whole.term:
        return _solve_with_term(whole, whole.term, near, scale, smoothness)
    return _polish(whole, _damped_newton(whole, near, scale, smoothness), scale)


def _bisect(whole: Whole, near: Floats, scale: float) -> Floats | None:
    """Minimizes a non-smooth scalar cost by bisection, for the nearest x at which the gradient is 0 or changes sign."""

    def sign(x: Floats) -> float:
        slopes = np.array([cost.gradient(x)[0] for cost in whole.costs])
        return float(np.sign(slopes.sum()) * (abs(slopes.sum()) > _EXACT * np.abs(slopes).sum()))

    if not (side := sign(near)):
        return near
    far = next((x for power in range(-40, 60) if sign(x := near - side * scale * 2.0**power) != side), None)
    while far is not None and (middle := (near + far) / 2) not in (near, far):
        near, far = (middle, far) if sign(middle) == side else (near, middle)
    return far


def _optimality(whole: Whole, x: Floats, scale: float, smoothness: float = 1.0) -> Optimality:
    probes = [probe(cost, x, _EXACT, scale, 0.0, len(whole.costs)) for cost in whole.costs]
    products = [cost.hessian_product(x, scale) for cost in whole.costs]

    def multiply(vectors: Sequence[Floats]) -> Floats:
        return sum((product(vector) for product, vector in zip(products, vectors, strict=True)), np.zeros(len(x)))

    return Optimality(probes, HessianProducts(multiply, _MOST_PRODUCTS), whole.term, smoothness)


def _solve_with_term(whole: Whole, term: Term, x: Floats, scale: float, smoothness: float) -> Floats | None:
    for damping in _DAMPINGS:
        x = with_term(whole.gradient, whole.hessian if whole.has_hessian else None, term, x, damping * smoothness, x)
        found = _optimality(whole, x, scale, smoothness)
        if found.is_within(_EXACT):
            return x
    for _ in range(_MOST_POLISHING_STEPS):
        if not (found.has_estimate and found.is_solved) or found.is_within(_EXACT):
            break
        x = found.estimate
        found = _optimality(whole, x, scale, smoothness)
    return x if found.is_within(max(_LOOSE, 10 * found.noise)) else None


def _damped_newton(whole: Whole, x: Floats, scale: float, smoothness: float) -> Floats:
    """Takes proximal steps with ever less damping. If the problem is well scaled, they end at a minimizer near x."""
    hessian, wide = whole.hessian if whole.has_hessian else None, max(c.noise.probing_scale(scale) for c in whole.costs)
    for damping in _DAMPINGS:
        before, x = x, newton(whole.gradient, hessian, x, damping * smoothness, x, wide, whole.noise)
        size = max(scale, norm(x))
        # Once the gradient is only rounding error, a weakly damped step would wander along flat directions.
        is_rounding = norm(whole.gradient(x)) <= max(4e-16 * smoothness * size, 4 * whole.noise)
        if is_rounding and norm(x - before) <= 1e-6 * size:
            break
    return x


def _polish(whole: Whole, x: Floats, scale: float) -> Floats | None:
    """Takes scale-invariant Newton steps until x passes a strict optimality test. Returns None if it never does."""
    for _ in range(_MOST_POLISHING_STEPS):
        found = _optimality(whole, x, scale)
        if found.noise:  # With noisy gradients, further steps cannot improve x.
            return x if found.is_within(max(_LOOSE, 10 * found.noise)) else None
        if found.is_within(_EXACT) and found.resolves_each_coordinate(_EXACT):
            # On a cost that flattens without a minimum, the gradient underflows to 0 far from the origin.
            return None if _only_flattens(whole, x, found) else x
        direction = found.estimate - x
        if not found.has_estimate or not direction.any():
            direction = -found.gradient * (np.isinf(direction) | (not direction.any()))
            direction *= (norm(x) or scale) / norm(direction)
        before, x = x, x + _line_minimum(whole, x, direction) * direction
        if not np.isfinite(x).all():
            return None
        if (x == before).all():
            break
    return x if found.is_within(_LOOSE) or (len(x) == 1 and _brackets(whole, x)) else None


def _only_flattens(whole: Whole, x: Floats, found: Optimality) -> bool:
    """Tells whether a smooth cost falls all along the ray through x, as it does for separable classes."""
    is_flat = len(x) > 1 and not found.magnitude.any()
    return is_flat and bool(whole.gradient(0 * x) @ x < 0) and not whole.gradient(1e3 * x).any()


def _brackets(whole: Whole, x: Floats) -> bool:
    """Tells whether the gradient changes sign at x. If the curvature is very high, it is not 0 at any float."""
    return bool(whole.gradient(x - _EXACT * abs(x))[0] <= 0 <= whole.gradient(x + _EXACT * abs(x))[0])


def _line_minimum(whole: Whole, x: Floats, direction: Floats) -> float:
    from scipy.optimize import brentq  # Slow to import, and only badly scaled problems get here.

    def slope(length: float) -> float:
        try:
            return float(whole.gradient(x + length * direction) @ direction)
        except NotFinite:  # Past the edge of the cost's domain.
            return np.finfo(float).max

    if not slope(0.0) < 0:
        return 0.0
    high = next((length for length in (4.0**power for power in range(60)) if slope(length) >= 0), None)
    return np.inf if high is None else float(brentq(slope, 0.0, high, xtol=1e-300, maxiter=200, disp=False))
