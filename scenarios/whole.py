"""The whole problem in one place, for the central solve and for results. No algorithm or stop rule sees this."""

from typing import Self

import numpy as np

from ..agent.costs.base import Cost
from ..agent.costs.changing import ChangingCost
from ..agent.problem import LocalProblem
from ..protocol.arrays import Floats
from ..protocol.plan import Plan
from ..protocol.rows import Features
from .features import reduce_moments
from .inputs import Inputs

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CLEAR_GAP = 1e-9
"""A difference of two values is used only above this share of them."""


def all_costs(inputs: Inputs) -> list[Cost]:
    return costs_and_features(inputs)[0]


def costs_and_features(inputs: Inputs) -> tuple[list[Cost], Features | None]:
    agents = inputs.graph.size
    problems = [
        LocalProblem(index + 1, agents, spec, inputs.shares[index] if inputs.shares else None)
        for index, spec in enumerate(inputs.problem_specs(range(1, agents + 1)))
    ]
    features, positions = reduce_moments(inputs, [problem.columns() for problem in problems])
    return [p.cost(features, places, inputs.plugins) for p, places in zip(problems, positions, strict=True)], features


class Whole:
    """All costs as one."""

    def __init__(self, costs: list[Cost]) -> None:
        self.costs = costs
        self.noise = sum(cost.noise.size for cost in costs)
        self.has_hessian = all(cost.has_hessian for cost in costs)
        self.term = costs[0].term and costs[0].term.times(len(costs))

    @classmethod
    def at(cls, costs: list[Cost], plan: Plan | None, round_number: int) -> Self:
        """As the problem stands in this round. The costs are changed to that."""
        if not (plan and plan.timeline):
            return cls(costs)
        present = plan.timeline.at(round_number).present(plan.agents)
        return cls([ChangingCost(costs[i], plan.timeline, plan.period, plan.agents).at(round_number) for i in present])

    def gradient(self, x: Floats) -> Floats:
        return sum((cost.gradient(x) for cost in self.costs), np.zeros(len(x)))

    def hessian(self, x: Floats) -> Floats:
        return sum((cost.hessian(x) for cost in self.costs), np.zeros((len(x), len(x))))

    def value(self, x: Floats) -> float | None:
        values = [*(cost.value(x) for cost in self.costs), self.term.value(x) if self.term else 0.0]
        return None if None in values else float(np.sum(np.array(values, float)))

    def gap(self, x: Floats, optimum: Floats, values: tuple[float | None, float | None]) -> float | None:
        """How far the cost at x lies above that at the optimum, given both `values` if they are known.

        Where they are close or unknown, the gradient is integrated between the two points, so that no digits cancel.
        """
        here, least = values
        if here is not None and least is not None and here - least > _CLEAR_GAP * max(abs(here), abs(least)):
            return here - least
        if (rise := self.term.rise(optimum, x) if self.term else 0.0) is None:
            return None
        way = x - optimum
        slopes = [float(self.gradient(optimum + (node + 1) / 2 * way) @ way) for node in _NODES]
        return max(0.0, float(_WEIGHTS @ slopes) / 2 + rise)
