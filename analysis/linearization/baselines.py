"""The other built-in methods' rates, from the Jacobian of their own code's unquantized round.

On quadratic costs a round is linear. The methods use only + − × ÷, so one round on states that hold a matrix
in place of each vector gives the whole Jacobian.
"""

from collections.abc import Mapping
from itertools import count
from typing import cast

import numpy as np

from ...agent.algorithms.base import Inbox, LocalCost
from ...agent.kinds import method_kind
from ...protocol.arrays import Floats
from ...protocol.plan import Plan
from ...protocol.serialization import checked
from ...scenarios.graphs import Graph, neighbourhoods
from .hessians import Side
from .loop import slowest_rate

MOST_VALUES = 500
"""Agents times dimension."""
_CONSERVED = 1e-7


class _Quadratic:
    """A cost near the optimum. It takes a matrix where the cost itself takes a vector."""

    def __init__(self, hessian: Floats) -> None:
        self._hessian = hessian

    def gradient(self, x: Floats) -> Floats:
        return self._hessian @ x

    def proximal(self, point: Floats, penalty: float, guess: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self._hessian + penalty * np.eye(len(point)), penalty * point), np.float64)


def _vectors(state: Mapping[str, object]) -> list[str]:
    return [key for key, value in state.items() if isinstance(value, np.ndarray)]


def baseline_rate(plan: Plan, graph: Graph, side: Side) -> float:
    hessians = np.pad(side.hessians, [(0, 0)] + [(0, min(side.flat, 1))] * 2)
    kind, n = method_kind(plan.algorithm).unquantized(), hessians.shape[1]
    params = checked(plan.tuning, kind.parameters)
    methods = [
        kind(params, near, cast(LocalCost, _Quadratic(hessian)), plan.period)
        for near, hessian in zip(neighbourhoods(graph, kind.needs.turns), hessians, strict=True)
    ]
    states = [method.init(np.zeros((n, 1))) for method in methods]
    size, rows = n * sum(len(_vectors(state)) for state in states), count(0, n)
    states = [state | {key: np.eye(n, size, next(rows)) for key in _vectors(state)} for state in states]
    for _ in plan.layout.later_rounds:
        sent = [method.send(state) for method, state in zip(methods, states, strict=True)]
        states = [
            method.step(state, Inbox({j: sent[j - 1] for j in (method.agent, *method.near.weights)}))
            for method, state in zip(methods, states, strict=True)
        ]
    changes = np.linalg.eigvals(np.vstack([state[key] for state in states for key in _vectors(state)])) - 1
    # One sum over the agents is conserved in each direction. In a flat direction, so is the mean of x.
    moving = changes[np.argsort(np.abs(changes))][n:]
    return slowest_rate(moving[np.abs(moving) > _CONSERVED] if side.flat or graph.size == 1 else moving)
