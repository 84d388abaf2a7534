"""Costs with no closed forms, on an array with a row for each agent.

`EachCost` serves any costs, by calling them one by one. `StackedRegressions` computes the gradients and flows of small
logistic and Huber regressions for all agents at once, with the arithmetic of numerics/integrator.py in the same order.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ...protocol.arrays import Flags, Floats, Integers, Vector
from ...protocol.errors import RunError
from ...protocol.plan import Plan
from ..costs.base import Cost
from ..costs.design import DenseDesign
from ..costs.local import OnArrays
from ..costs.regression import Regression
from ..numerics.curvature import Map
from ..numerics.integrator import ERROR, FRESH, STAGES, TOLERANCE, growth, step_budget
from .closed_forms import times_each

T = TypeVar("T")
_FEW = 0.05
"""When no more than this share of the agents is still integrating, they are quicker one by one."""


def _each_row(work: Callable[[int], T], rows: Iterable[int]) -> list[T]:
    results: list[T] = []
    try:
        for row in rows:
            results.append(work(row))
    except RunError as error:
        raise RunError(f"Agent {row + 1}: {error}") from error
    return results


class EachCost:
    """Calls the costs one by one. Each gets a copy of its row, since BLAS's rounding can depend on the alignment."""

    def __init__(self, costs: Sequence[Cost], plan: Plan) -> None:
        scale, seed = plan.quantizer_setup.scale, plan.sample_seed or 0
        self._costs, self._rows = costs, range(len(costs))
        self._locals = [OnArrays(cost, scale, [seed, agent]) for agent, cost in enumerate(costs, 1)]

    @property
    def gradients(self) -> int:
        """The gradients per agent. Only gradient methods read this, and in those all agents take equally many."""
        return self._locals[0].gradients

    @property
    def work(self) -> list[tuple[int, int]]:
        """How many gradients and Hessians each agent has computed."""
        return [(local.gradients, local.hessians) for local in self._locals]

    @work.setter
    def work(self, counts: list[tuple[int, int]]) -> None:
        for local, count in zip(self._locals, counts, strict=True):
            local.gradients, local.hessians = count

    def exact_gradients(self, samples: Floats) -> Floats:
        """Returns the gradients for the trace, at several points per agent. They are not counted as work."""
        return np.array([_each_row(partial(self._exact_gradient, x), self._rows) for x in samples])

    def _exact_gradient(self, x: Floats, row: int) -> Floats:
        return self._costs[row].gradient(x[row].copy())

    def gradient(self, x: Floats) -> Floats:
        return np.array(_each_row(lambda row: self._locals[row].gradient(x[row].copy()), self._rows))

    def flow(self, x: Floats, drive: Floats, span: float, memory: list[Any] | None) -> tuple[Floats, list[Any]]:
        ends = self._flows(self._rows, x, drive, span, memory or [None] * len(x))
        return np.array([end for end, _ in ends]), [kept for _, kept in ends]

    def _flows(
        self, rows: Iterable[int], x: Floats, drive: Floats, span: float, memory: list[Any]
    ) -> list[tuple[Floats, Any]]:
        return _each_row(lambda row: self._locals[row].flow(x[row].copy(), drive[row].copy(), span, memory[row]), rows)

    def proximal(self, point: Floats, penalty: Vector, guess: Floats) -> Floats:
        penalties = np.broadcast_to(penalty, (len(point), 1)).ravel().tolist()

        def step(row: int) -> Floats:
            return self._locals[row].proximal(point[row].copy(), penalties[row], guess[row].copy())

        return np.array(_each_row(step, self._rows))


class Flows(NamedTuple):
    """The result of `explicit_flows`. Only the rows that are `done` are valid."""

    done: Flags
    x: Floats
    next_steps: Floats
    gradients: Integers


def _norms(rows: Floats) -> Floats:
    norms: Floats = np.sqrt(np.vecdot(rows, rows))
    return norms


def explicit_flows(
    gradient: Map, x: Floats, drive: Floats, span: float, steps: Floats, going: Flags, scale: float, resolution: float
) -> Flows:
    """Integrates one period for the agents that are `going`, given a gradient with no noise.

    Each agent keeps its own step size. One that has reached the period's end stands still while the others go on.
    """
    agents, n = x.shape
    slopes = np.empty((agents, len(ERROR), n))
    slopes[:, 0] = gradient(x) + drive
    size, push, moved, left = scale + _norms(x), _norms(drive), np.zeros(agents), np.full(agents, span)
    done, tries = np.zeros(agents, bool), np.zeros(agents, np.int64)
    for _ in range(step_budget(n)):
        if np.count_nonzero(going) <= _FEW * agents:
            break
        h = np.where(left < 1.1 * steps, left, steps)
        for stage, weights in enumerate(STAGES, 1):
            change = h[:, None] * np.matmul(weights, slopes[:, :stage])
            np.add(gradient(x - change), drive, out=slopes[:, stage])
        distance = _norms(change)
        allowed = TOLERANCE * (moved + distance) + 4 * resolution * (size + h * push)
        excess = h * _norms(np.matmul(ERROR, slopes)) / allowed
        proposal = h * [growth(ratio) for ratio in excess.tolist()]  # NumPy's powers may differ in the last bit.
        taken = going & (excess <= 1)
        ends = taken & (h == left)
        steps = np.where(going, np.where(ends & (h < steps), np.maximum(steps, proposal), proposal), steps)
        x = np.where(taken[:, None], x - change, x)
        np.copyto(slopes[:, 0], slopes[:, -1], where=taken[:, None])
        moved, left = np.where(taken, moved + distance, moved), np.where(taken, left - h, left)
        tries, done, going = tries + going, done | ends, going & ~ends
    return Flows(done, x, steps, 1 + len(STAGES) * tries)


class _StackedDesign(DenseDesign):
    """The stacked tables of some agents that have equally many rows."""

    def times(self, x: Floats) -> Floats:
        return times_each(self.matrix, x)

    def back(self, v: Floats) -> Floats:
        products: Floats = np.matmul(v[..., None, :], self.matrix)[..., 0, :]
        return products


def by_rows(costs: Sequence[Regression[Any]]) -> list[list[int]]:
    """Groups the agents by their number of rows, since padding a table would change how its sums round."""
    groups = defaultdict(list)
    for index, cost in enumerate(costs):
        groups[len(cost.target)].append(index)
    return list(groups.values())


class StackedRegressions(EachCost):
    def __init__(self, costs: Sequence[Regression[Any]], plan: Plan) -> None:
        super().__init__(costs, plan)
        self._any, self._scale = costs[0], plan.quantizer_setup.scale
        """Any agent's cost serves for the loss, since the agents differ only in their tables."""
        self._groups = [
            (
                np.array(group),
                _StackedDesign(np.array([cast(DenseDesign, costs[index].features).matrix for index in group])),
                np.array([costs[index].target for index in group]),
            )
            for group in by_rows(costs)
        ]

    def exact_gradients(self, samples: Floats) -> Floats:
        cost, gradients = self._any, np.empty_like(samples)
        for group, design, targets in self._groups:
            gradients[..., group, :] = cost.gradient_on(design, targets, cost.weight, samples.take(group, axis=-2))
        return gradients

    def gradient(self, x: Floats) -> Floats:
        for local in self._locals:
            local.gradients += 1
        return self.exact_gradients(x)

    def flow(self, x: Floats, drive: Floats, span: float, memory: list[Any] | None) -> tuple[Floats, list[Any]]:
        memory = memory or [FRESH] * len(x)
        steps, is_explicit = (
            np.array([step or span for step, _ in memory]),
            np.array([not stiff for _, stiff in memory]),
        )
        done, ends, steps, counts = explicit_flows(
            self.exact_gradients, x, drive, span, steps, is_explicit, self._scale, self._any.resolution
        )
        for local, count in zip(self._locals, (counts * done).tolist(), strict=True):
            local.gradients += count
        kept: list[Any] = [(step, 0) for step in steps.tolist()]
        if rest := np.flatnonzero(~done).tolist():  # These agents start the period again, one by one.
            ends = ends.copy()
            for row, flow in zip(rest, self._flows(rest, x, drive, span, memory), strict=True):
                ends[row], kept[row] = flow
        return ends, kept
