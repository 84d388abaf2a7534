"""Solves the whole problem in one place, to measure errors against. No algorithm or stop rule sees this."""

from dataclasses import replace

import numpy as np

from ..agent.costs.base import Cost
from ..agent.costs.changing import ChangingCost
from ..agent.costs.regression import Regression
from ..agent.numerics import newton
from ..agent.problem import LocalProblem
from ..agent.telemetry.probe import probe
from ..protocol.arrays import Floats
from ..protocol.errors import NotFinite, QdpdError
from ..protocol.plan import Plan
from ..protocol.rows import Features
from .features import reduce_moments
from .inputs import Inputs
from .loading import changed
from .optimality import Optimality

_DAMPINGS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-10, 1e-10)
"""Penalties of successive proximal steps, relative to Σ m_i."""
_EXACT, _LOOSE = 1e-13, 1e-9
"""Relative errors: the one aimed for, and the worst that still counts as an optimum."""
_MOST_POLISHING_STEPS = 25


def all_costs(inputs: Inputs) -> list[Cost]:
    return _costs_and_features(inputs)[0]


def _costs_and_features(inputs: Inputs) -> tuple[list[Cost], Features | None]:
    agents = inputs.graph.size
    problems = [
        LocalProblem(index + 1, agents, spec, inputs.shares[index] if inputs.shares else None)
        for index, spec in enumerate(inputs.problem_specs(range(1, agents + 1)))
    ]
    features, positions = reduce_moments(inputs, [problem.columns() for problem in problems])
    return [p.cost(features, places, inputs.plugins) for p, places in zip(problems, positions, strict=True)], features


def _as_they_stand(costs: list[Cost], plan: Plan | None, round_number: int) -> list[Cost]:
    if not (plan and plan.timeline):
        return costs
    present = plan.timeline.at(round_number).present(plan.agents)
    return [ChangingCost(costs[index], plan.timeline, plan.period, plan.agents).at(round_number) for index in present]


def find_optimum(
    inputs: Inputs, near: Floats, scale: float, smoothness: float, plan: Plan | None = None, round_number: int = 0
) -> Floats | None:
    """`problem.optimum`, or else a minimizer: where there are many, one beside `near`. None if none is found.

    With a `plan`, it is that of the problem as it stands in this round.
    """
    given = inputs.scenario.problem.optimum
    if given is not None:
        return np.zeros(len(near)) + given
    try:
        with np.errstate(all="ignore"):
            problem = inputs.scenario.problem
            if issubclass(inputs.cost_kind, Regression) and problem.intercept and not problem.standardize:
                return _solve_standardized(inputs, near, plan, round_number)
            return _solve(_as_they_stand(all_costs(inputs), plan, round_number), near, scale, smoothness)
    except (QdpdError, np.linalg.LinAlgError, ValueError):
        return None


def _solve(costs: list[Cost], near: Floats, scale: float, smoothness: float) -> Floats | None:
    whole = _Sum(costs)
    return _polish(whole, _minimize(whole, near, scale, smoothness), scale)


def _solve_standardized(inputs: Inputs, near: Floats, plan: Plan | None, round_number: int) -> Floats | None:
    """A raw column that lies far from 0 nearly repeats the intercept's, and no gradient can tell the two apart."""
    l2 = inputs.cost_params.l2
    costs, features = _costs_and_features(
        replace(inputs, scenario=changed(inputs.scenario, problem={"standardize": True, "l2": 0.0}))
    )
    assert features
    costs = _as_they_stand(costs, plan, round_number)
    l2 *= len(costs) / inputs.graph.size  # Each agent holds an equal share of the penalty.
    mean, factor = features.mean, features.factor
    weights = np.where((factor == 0) & (l2 > 0), 0.0, near[:-1])  # The penalty alone decides a constant column's.
    start = np.append(
        np.divide(weights, factor, out=np.zeros_like(factor), where=factor > 0), near[-1] + weights @ mean
    )
    smoothness = sum(cost.smoothness or 0.0 for cost in costs)
    found = _solve(
        [*costs, _Ridge(np.append(l2 * factor**2, 0.0))], start, float(np.linalg.norm(start)) or 1.0, smoothness
    )
    if found is None:
        return None
    weights = np.where(factor > 0, found[:-1] * factor, weights)
    return np.append(weights, found[-1] - weights @ mean)


class _Ridge(Cost):
    has_hessian = True

    def __init__(self, penalties: Floats) -> None:
        self._penalties = penalties

    def gradient(self, x: Floats) -> Floats:
        return self._penalties * x

    def hessian(self, x: Floats) -> Floats:
        return np.diag(self._penalties)

    def hessian_diagonal(self, x: Floats) -> Floats:
        return self._penalties


class _Sum:
    """All costs as one."""

    def __init__(self, costs: list[Cost]) -> None:
        self.costs = costs
        self.noise = sum(cost.noise.size for cost in costs)
        self.has_hessian = all(cost.has_hessian for cost in costs)

    def gradient(self, x: Floats) -> Floats:
        return sum((cost.gradient(x) for cost in self.costs), np.zeros(len(x)))

    def hessian(self, x: Floats) -> Floats:
        return sum((cost.hessian(x) for cost in self.costs), np.zeros((len(x), len(x))))


def _minimize(whole: _Sum, x: Floats, scale: float, smoothness: float) -> Floats:
    """Ever less damped steps, which end at the minimizer beside x if the problem is well scaled."""
    hessian, wide = whole.hessian if whole.has_hessian else None, max(c.noise.probing_scale(scale) for c in whole.costs)
    for damping in _DAMPINGS:
        before, x = x, newton.proximal(whole.gradient, hessian, x, damping * smoothness, x, wide, whole.noise)
        size = max(scale, float(np.linalg.norm(x)))
        # Once the gradient is rounding, a step with little damping would only wander along flat directions.
        is_rounding = np.linalg.norm(whole.gradient(x)) <= max(4e-16 * smoothness * size, 4 * whole.noise)
        if is_rounding and np.linalg.norm(x - before) <= 1e-6 * size:
            break
    return x


def _polish(whole: _Sum, x: Floats, scale: float) -> Floats | None:
    """Takes Newton steps that no scaling can slow, until x passes a strict test. None if it never does."""
    for _ in range(_MOST_POLISHING_STEPS):
        found = Optimality([probe(cost, x, _EXACT, scale, 0.0, len(whole.costs)) for cost in whole.costs])
        if found.noise:  # No step can do better than the first solve.
            return x if found.is_within(max(_LOOSE, 10 * found.noise)) else None
        if found.is_within(_EXACT) and found.resolves_each_coordinate(_EXACT):
            # Far out on a cost that only flattens, the gradient underflows. That is no minimum.
            return None if _only_flattens(whole, x, found) else x
        if found.estimate is None or found.diagonal is None:
            return x if found.is_within(_LOOSE) else None
        direction = found.estimate - x
        if not found.has_estimate or not direction.any():
            direction = -found.gradient * (np.isinf(direction) | (not direction.any()))
            direction *= (np.linalg.norm(x) or scale) / np.linalg.norm(direction)
        before, x = x, x + _line_minimum(whole, x, direction) * direction
        if not np.isfinite(x).all():
            return None
        if (x == before).all():
            break
    return x if found.is_within(_LOOSE) or (len(x) == 1 and _brackets(whole, x)) else None


def _only_flattens(whole: _Sum, x: Floats, found: Optimality) -> bool:
    """Whether a smooth cost falls all the way out along the ray through x, as it does for separable classes."""
    is_flat = len(x) > 1 and not found.terms.any()
    return is_flat and bool(whole.gradient(0 * x) @ x < 0) and not whole.gradient(1e3 * x).any()


def _brackets(whole: _Sum, x: Floats) -> bool:
    """On a very steep piece no float balances the gradients, but their sum changes sign."""
    return bool(whole.gradient(x - _EXACT * abs(x))[0] <= 0 <= whole.gradient(x + _EXACT * abs(x))[0])


def _line_minimum(whole: _Sum, x: Floats, direction: Floats) -> float:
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
