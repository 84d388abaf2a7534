"""All agents' costs as one cost, on an array with a row for each agent.

`stacked_cost` picks the quickest class whose results are bit-identical to those of the separate costs:

    StackedPieces, StackedSquares    costs whose flows and proximal steps have closed forms
    StackedCurves                    scalar costs with kinks, called one by one on plain floats
    StackedRegressions               small logistic and Huber regressions, integrated as numerics/integrator.py does
    EachCost                         any costs, called one by one
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import cycle, islice
from math import expm1, inf
from typing import Any, TypeGuard, TypeVar, cast

import numpy as np

from ...protocol.arrays import Flags, Floats, Integers, Selection, Vector, solve_each, times_each
from ...protocol.errors import RunError
from ...protocol.plan import Plan
from ..costs.base import Cost, Scalar
from ..costs.design import DenseDesign
from ..costs.local import OnArrays
from ..costs.pieces import ThreePieces
from ..costs.regression import Huber, Logistic, Regression, SmallLeastSquares
from ..numerics.integrator import ERROR, FRESH, STAGES, TOLERANCE, growth, step_budget

_ALL = slice(None)


class Stacked:
    movers: Integers
    """The rows of the agents whose turn it is. Only they take a `tilted_proximal` step; the others keep their guess."""
    chosen: list[float | None] | None = None
    """What each agent's cost last chose at a kink, or None if there are no kinks."""


class ClosedForms(Stacked, ABC):
    """The base class of stacked costs with closed-form flows and proximal steps. Each counts as one gradient."""

    def __init__(self, agents: int) -> None:
        self.gradients, self._own_gradients = 0, np.zeros(agents, np.int64)
        """The gradient count common to all agents, and each agent's additional count from its own turns."""

    @property
    def work(self) -> Integers:
        return np.column_stack([self.gradients + self._own_gradients, 0 * self._own_gradients])

    @work.setter
    def work(self, counts: Integers) -> None:
        self.gradients = int(counts[:, 0].min())
        self._own_gradients = counts[:, 0] - self.gradients

    @abstractmethod
    def exact_gradients(self, samples: Floats) -> Floats: ...

    @abstractmethod
    def _proximal(self, rows: Selection, point: Floats, penalty: Vector) -> Floats:
        """Returns the proximal step for the agents in `rows`. `point` and `penalty` hold only those rows."""

    def gradient(self, x: Floats) -> Floats:
        self.gradients += 1
        return self.exact_gradients(x)

    def proximal(self, point: Floats, penalty: Vector, guess: object) -> Floats:
        self.gradients += 1
        return self._proximal(_ALL, point, penalty)

    def _tilted(self, rows: Integers, point: Floats, tilt: Floats, penalty: Floats) -> Floats:
        return self._proximal(rows, point - tilt / penalty, penalty)

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Floats, guess: Floats) -> Floats:
        rows, x = self.movers, guess.copy()
        self._own_gradients[rows] += 1
        x[rows] = self._tilted(rows, point[rows], tilt[rows], penalty[rows])
        return x


class StackedCurves(ClosedForms):
    def __init__(self, costs: list[Scalar]) -> None:
        super().__init__(len(costs))
        self._costs = np.array(costs, object)
        self.chosen = [None] * len(costs)

    @property
    def chosen(self) -> list[float | None] | None:
        return [cost.chosen for cost in self._costs]

    @chosen.setter
    def chosen(self, outputs: list[float | None] | None) -> None:
        for cost, output in zip(self._costs, outputs or (), strict=True):
            cost.chosen = output

    def exact_gradients(self, samples: Floats) -> Floats:
        gradients = [cost.gradient(x) for cost, x in zip(cycle(self._costs), samples.ravel().tolist())]
        return np.array(gradients).reshape(samples.shape)

    def flow(self, x: Floats, drive: Floats, span: float, memory: object) -> tuple[Floats, None]:
        self.gradients += 1
        starts = zip(self._costs, x.ravel().tolist(), drive.ravel().tolist(), strict=True)
        return np.array([cost.flow(start, push, span)[0] for cost, start, push in starts])[:, None], None

    def _proximal(self, rows: Selection, point: Floats, penalty: Vector) -> Floats:
        steps = zip(self._costs[rows], point.ravel().tolist(), np.ravel(penalty).tolist(), strict=True)
        return np.array([cost.proximal(near, weight) for cost, near, weight in steps])[:, None]


class StackedPieces(ClosedForms):
    """`ThreePieces` for all agents at once. Operations are in the same order, so that they round identically."""

    def __init__(self, costs: list[ThreePieces]) -> None:
        super().__init__(len(costs))
        self._costs, self._first = costs, 3 * np.arange(len(costs))[:, None]
        pieces = [
            piece
            for cost in costs
            for piece in (
                (cost.low, cost.at_low, cost.slopes[0], -inf, cost.low),
                (cost.low, cost.at_low, cost.slopes[1], cost.low, cost.high),
                (cost.high, cost.at_high, cost.slopes[2], cost.high, inf),
            )
        ]
        self._pieces = np.array(pieces).T.copy()
        """One column per piece per agent, with the rows: a point, the gradient there, the slope, and the two ends."""
        self._low, self._high = (self._pieces[0, first::3, None].copy() for first in (0, 2))
        self._with_reach = lru_cache(1)(self._add_reach)
        self._last: tuple[Floats | None, float, Floats] = None, 0.0, self._pieces
        """The end and span of the last flow, and the piece in which each agent ended. The next flow can reuse them."""

    def _add_reach(self, span: float) -> Floats:
        """Adds a row with each piece's move in `span` at unit initial velocity. NumPy's expm1 may round differently."""
        reach = [-expm1(-slope * span) / slope if slope else span for slope in self._pieces[2].tolist()]
        return np.vstack([self._pieces, reach])

    def _at(self, table: Floats, x: Floats, rows: Selection = _ALL) -> Floats:
        return table.take(self._first[rows] + (x > self._low[rows]) + (x >= self._high[rows]), axis=1)

    def exact_gradients(self, samples: Floats) -> Floats:
        place, there, slope = self._at(self._pieces[:3], samples)
        gradients: Floats = there + slope * (samples - place)
        return gradients

    def flow(self, x: Floats, drive: Floats, span: float, memory: object) -> tuple[Floats, None]:
        self.gradients += 1
        (last_end, last_span, pieces), table = self._last, self._with_reach(span)
        if x is not last_end or span != last_span:
            pieces = self._at(table, x)
        place, there, slope, low, high, reach = pieces
        end = x - (there + slope * (x - place) + drive) * reach
        if (leaving := ((end <= low) | (end >= high)).ravel().nonzero()[0]).size:
            starts = zip(leaving.tolist(), x.take(leaving).tolist(), drive.take(leaving).tolist(), strict=True)
            end.put(leaving, [self._costs[index].flow(start, push, span)[0] for index, start, push in starts])
            pieces[:, leaving] = self._at(table, end[leaving], leaving)
        self._last = end, span, pieces
        return end, None

    def _proximal(self, rows: Selection, point: Floats, penalty: Vector) -> Floats:
        (at_low, _, at_high), slopes = self._pieces[1:3].reshape(2, -1, 3, 1)[:, rows].swapaxes(1, 2)
        low, high = self._low[rows], self._high[rows]
        above, below = at_high + penalty * (high - point), at_low + penalty * (low - point)
        lower = low - below / (np.where(below < 0, slopes[1], slopes[0]) + penalty)
        x: Floats = np.where(above <= 0, high - above / (slopes[2] + penalty), lower)
        return x


class StackedSquares(ClosedForms):
    """`SmallLeastSquares` for all agents at once. NumPy passes each agent's product to the same BLAS routine."""

    def __init__(self, costs: list[SmallLeastSquares]) -> None:
        super().__init__(len(costs))
        self._costs, self._at_zero = costs, np.array([cost.at_zero for cost in costs])
        self._matrices = np.array([cost.matrix for cost in costs])
        self._responses = lru_cache(1)(lambda span: np.array([cost.response(span) for cost in costs]))

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        return np.array([cost.modes[0] for cost in self._costs]), np.array([cost.modes[1] for cost in self._costs])

    def exact_gradients(self, samples: Floats) -> Floats:
        return times_each(self._matrices, samples) + self._at_zero

    def flow(self, x: Floats, drive: Floats, span: float, memory: object) -> tuple[Floats, None]:
        return x - times_each(self._responses(span), self.gradient(x) + drive), None

    def _proximal(self, rows: Selection, point: Floats, penalty: Vector) -> Floats:
        curvatures, directions = self._modes[0][rows], self._modes[1][rows]
        gradients = times_each(self._matrices[rows], point) + self._at_zero[rows]
        along = np.matmul(gradients[:, None], directions)[:, 0]
        return point - times_each(directions, along / (curvatures + penalty))

    def _tilted(self, rows: Integers, point: Floats, tilt: Floats, penalty: Floats) -> Floats:
        if penalty.ndim == point.ndim:
            return super()._tilted(rows, point, tilt, penalty)
        matrices = self._matrices[rows]
        return point - solve_each(matrices + penalty, times_each(matrices, point) + self._at_zero[rows] + tilt)


T = TypeVar("T")
_LEAST_STACKED_SHARE = 0.05
"""Once at most this share of the agents is still integrating, it is quicker to integrate them one by one."""


def _each_row(work: Callable[[int], T], rows: Iterable[int]) -> list[T]:
    results: list[T] = []
    try:
        for row in rows:
            results.append(work(row))
    except RunError as error:
        raise RunError(f"Agent {row + 1}: {error}") from error
    return results


class EachCost(Stacked):
    """Calls the costs one by one. Each gets a copy of its row, since BLAS's rounding can depend on the alignment."""

    def __init__(self, costs: Sequence[Cost], plan: Plan) -> None:
        scale, seed = plan.scale, plan.sample_seed or 0
        self._costs, self._rows = costs, range(len(costs))
        self._locals = [OnArrays(cost, scale, [seed, agent]) for agent, cost in enumerate(costs, 1)]

    @property
    def gradients(self) -> int:
        """The gradients per agent. Only gradient methods read this, and in those all agents take equally many."""
        return self._locals[0].gradients

    @property
    def work(self) -> Integers:
        """How many gradients and Hessians each agent has computed."""
        return np.array([(local.gradients, local.hessians) for local in self._locals])

    @work.setter
    def work(self, counts: Integers) -> None:
        for local, count in zip(self._locals, counts.tolist(), strict=True):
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

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Floats, guess: Floats) -> Floats:
        def step(row: int) -> Floats:
            own = penalty[row].copy() if penalty.ndim > point.ndim else penalty.item(row)
            return self._locals[row].tilted_proximal(point[row].copy(), tilt[row].copy(), own, guess[row].copy())

        x = guess.copy()
        x[self.movers] = _each_row(step, self.movers.tolist())
        return x


def _norms(rows: Floats) -> Floats:
    norms: Floats = np.sqrt(np.vecdot(rows, rows))
    return norms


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
        self._first_cost, self._scale = costs[0], plan.scale
        """One agent's cost supplies the loss for all, since the agents differ only in their tables."""
        self._groups = [
            (
                np.array(group),
                _StackedDesign(np.array([cast(DenseDesign, costs[index].features).matrix for index in group])),
                np.array([costs[index].target for index in group]),
            )
            for group in by_rows(costs)
        ]

    def exact_gradients(self, samples: Floats) -> Floats:
        cost, gradients = self._first_cost, np.empty_like(samples)
        for group, design, targets in self._groups:
            gradients[..., group, :] = cost.gradient_on(design, targets, cost.weight, samples.take(group, axis=-2))
        return gradients

    def gradient(self, x: Floats) -> Floats:
        for local in self._locals:
            local.gradients += 1
        return self.exact_gradients(x)

    def flow(self, x: Floats, drive: Floats, span: float, memory: list[Any] | None) -> tuple[Floats, list[Any]]:
        memory = memory or [FRESH] * len(x)
        done, ends, steps = self._explicit(x, drive, span, memory)
        kept: list[Any] = [(step, 0) for step in steps.tolist()]
        if rest := np.flatnonzero(~done).tolist():  # These agents start the period again, one by one.
            ends = ends.copy()
            for row, flow in zip(rest, self._flows(rest, x, drive, span, memory), strict=True):
                ends[row], kept[row] = flow
        return ends, kept

    def _explicit(self, x: Floats, drive: Floats, span: float, memory: list[Any]) -> tuple[Flags, Floats, Floats]:
        """Integrates one period by explicit steps. Returns which agents finished, with their ends and next step sizes.

        Each agent keeps its own step size. One that has reached the period's end stands still while the others go on.
        """
        steps = np.array([step or span for step, _ in memory])
        going = np.array([not stiff for _, stiff in memory])
        agents, n = x.shape
        slopes = np.empty((agents, len(ERROR), n))
        slopes[:, 0] = self.exact_gradients(x) + drive
        size, push, moved, left = self._scale + _norms(x), _norms(drive), np.zeros(agents), np.full(agents, span)
        done, tries = np.zeros(agents, bool), np.zeros(agents, np.int64)
        for _ in range(step_budget(n)):
            if np.count_nonzero(going) <= _LEAST_STACKED_SHARE * agents:
                break
            h = np.where(left < 1.1 * steps, left, steps)
            for stage, weights in enumerate(STAGES, 1):
                change = h[:, None] * np.matmul(weights, slopes[:, :stage])
                np.add(self.exact_gradients(x - change), drive, out=slopes[:, stage])
            distance = _norms(change)
            allowed = TOLERANCE * (moved + distance) + 4 * self._first_cost.resolution * (size + h * push)
            excess = h * _norms(np.matmul(ERROR, slopes)) / allowed
            proposal = h * [growth(ratio) for ratio in excess.tolist()]  # NumPy's powers may round differently.
            taken = going & (excess <= 1)
            ends = taken & (h == left)
            steps = np.where(going, np.where(ends & (h < steps), np.maximum(steps, proposal), proposal), steps)
            x = np.where(taken[:, None], x - change, x)
            np.copyto(slopes[:, 0], slopes[:, -1], where=taken[:, None])
            moved, left = np.where(taken, moved + distance, moved), np.where(taken, left - h, left)
            tries, done, going = tries + going, done | ends, going & ~ends
        for local, count in zip(self._locals, ((1 + len(STAGES) * tries) * done).tolist(), strict=True):
            local.gradients += count
        return done, x, steps


StackedCost = EachCost | StackedPieces | StackedCurves | StackedSquares

_TRIED_ROWS = 24
_MOST_CELLS = 20_000
"""The most cells in a stacked table. For larger ones, Python's overhead is negligible and a copy only costs memory."""
_LEAST_MEAN_GROUP = 3


def _is_small_regression(cost: Cost) -> TypeGuard[Regression[Any]]:
    if not isinstance(cost, Logistic | Huber):
        return False
    return isinstance(cost.features, DenseDesign) and cost.features.matrix.size <= _MOST_CELLS


def stacked_cost(costs: Sequence[Cost], plan: Plan) -> StackedCost:
    pieces = [cost.on_floats for cost in costs if isinstance(cost.on_floats, ThreePieces)]
    if len(pieces) == len(costs):
        return StackedPieces(pieces)
    if len(scalars := [cost.on_floats for cost in costs if cost.on_floats]) == len(costs):
        return StackedCurves(scalars)
    plain = [cost for cost in costs if not (cost.term or cost.is_sampled)]
    squares = [cost for cost in plain if type(cost) is SmallLeastSquares]
    if len(squares) == len(costs):
        tried = list(islice(cycle(squares), _TRIED_ROWS))
        if _rounds_alike(StackedSquares(tried), tried, plan):
            return StackedSquares(squares)
    tables = [cost for cost in plain if _is_small_regression(cost)]
    if len(tables) == len(costs) and _LEAST_MEAN_GROUP * len(groups := by_rows(tables)) <= len(costs):
        samples = ([tables[group[0]]] * _TRIED_ROWS for group in groups)
        if all(_rounds_alike(StackedRegressions(sample, plan), sample, plan) for sample in samples):
            return StackedRegressions(tables, plan)
    return EachCost(costs, plan)


def _rounds_alike(stacked: StackedCost, costs: Sequence[Cost], plan: Plan) -> bool:
    """Tests whether stacked products round exactly as single ones do on this machine. NumPy does not promise it."""
    x, drive = plan.scale * np.random.default_rng(0).normal(size=(2, len(costs), plan.dimension))
    span = 1 / (costs[0].smoothness or 1.0)  # Short enough never to be stiff.

    def results(cost: StackedCost) -> list[object]:
        end, memory = cost.flow(x, drive, span, None)
        arrays = [end, cost.exact_gradients(x[None])]
        if not isinstance(stacked, EachCost):  # These classes stack their proximal steps too.
            arrays.append(cost.proximal(x, 1.0, x))
        return [*(array.tobytes() for array in arrays), *filter(None, memory or ())]

    return results(stacked) == results(EachCost(costs, plan))


@cache
def matrices_round_alike(n: int) -> bool:
    """Tests whether the operations that learn n×n matrices round identically when stacked and when done singly."""
    values = np.random.default_rng(0).normal(size=(_TRIED_ROWS, n + 1, n))
    matrices, vectors = values[:, 1:].copy(), values[:, 0].copy()

    def results(matrix: Floats, vector: Floats) -> Floats:
        product, trace = times_each(matrix, vector), matrix.trace(axis1=-2, axis2=-1)[..., None]
        return np.hstack([product, solve_each(matrix, vector), np.vecdot(vector, product)[..., None], trace])

    singly = [results(matrix.copy(), vector.copy()) for matrix, vector in zip(matrices, vectors, strict=True)]
    return np.array_equal(results(matrices, vectors), singly)
