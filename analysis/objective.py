"""How far the summed cost at the agents' mean lies above its minimum, over a run."""

from collections.abc import Container, Sequence

import numpy as np

from ..agent.costs.base import Cost
from ..protocol.arrays import Floats
from .saved import SavedRun
from .trace import samples

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def objective_gap(costs: Sequence[Cost], x: Floats, optimum: Floats) -> float:
    """The gradient, integrated from the optimum to x. A cost need not know its value, and no digits cancel.

    It is exact for quadratic costs, and close for others.
    """
    way = x - optimum
    slopes = [sum(float(cost.gradient(optimum + (node + 1) / 2 * way) @ way) for cost in costs) for node in _NODES]
    return max(0.0, float(_WEIGHTS @ slopes) / 2)


def objective_gaps(run: SavedRun, costs: Sequence[Cost], rounds: Container[int]) -> dict[int, float]:
    """By round. Empty if the optimum is not known, or the problem changes."""
    plan, optimum = run.header.plan, run.optimum
    if optimum is None or plan.timeline:
        return {}
    with run.reading(), np.errstate(all="ignore"):
        traced = samples(run.trace_log, plan, run.summary["rounds"])
        return {
            each.round: objective_gap(costs, each.x.mean(axis=0), optimum) for each in traced if each.round in rounds
        }
