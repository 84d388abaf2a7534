"""All agents' costs as one, which takes an array with a row for each agent."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from math import expm1, inf
from typing import Any, TypeVar

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.errors import RunError
from ...protocol.plan import Plan
from ..costs.base import Cost
from ..costs.least_squares import SmallLeastSquares
from ..costs.local import OnArrays
from ..costs.pieces import ThreePieces

T = TypeVar("T")
_CHECKED_AGENTS = 3


def _each_row(work: Callable[..., T], *columns: Sequence[Any] | Floats) -> list[T]:
    results: list[T] = []
    try:
        for arguments in zip(*columns, strict=True):
            results.append(work(*arguments))
    except RunError as error:
        raise RunError(f"Agent {len(results) + 1}: {error}") from error
    return results


def _rows(x: Floats) -> list[Floats]:
    """Copies, since BLAS may round otherwise on memory that is aligned otherwise."""
    return [row.copy() for row in x]


class EachCost:
    """For any costs: it asks them one by one."""

    def __init__(self, costs: Sequence[Cost], plan: Plan) -> None:
        scale, seed = plan.quantizer_setup.scale, plan.sample_seed or 0
        self._costs = costs
        self._locals = [OnArrays(cost, scale, [seed, agent]) for agent, cost in enumerate(costs, 1)]

    @property
    def gradients(self) -> int:
        """Only the gradient methods ask, and there all agents have taken as many."""
        return self._locals[0].gradients

    @property
    def work(self) -> list[tuple[int, int]]:
        """Each agent's gradients and Hessians."""
        return [(local.gradients, local.hessians) for local in self._locals]

    @work.setter
    def work(self, counts: list[tuple[int, int]]) -> None:
        for local, count in zip(self._locals, counts, strict=True):
            local.gradients, local.hessians = count

    def exact_gradients(self, samples: Floats) -> Floats:
        """For the trace, at several x of each agent. They count as no work."""
        return np.array([_each_row(lambda cost, x: cost.gradient(x), self._costs, _rows(each)) for each in samples])

    def gradient(self, x: Floats) -> Floats:
        return np.array(_each_row(OnArrays.gradient, self._locals, _rows(x)))

    def flow(self, x: Floats, drive: Floats, span: float, memory: list[Any] | None) -> tuple[Floats, list[Any]]:
        spans, memories = [span] * len(x), memory or [None] * len(x)
        ends = _each_row(OnArrays.flow, self._locals, _rows(x), _rows(drive), spans, memories)
        return np.array([end for end, _ in ends]), [kept for _, kept in ends]

    def proximal(self, point: Floats, penalty: Vector, guess: Floats) -> Floats:
        penalties = np.broadcast_to(penalty, (len(point), 1)).ravel().tolist()
        return np.array(_each_row(OnArrays.proximal, self._locals, _rows(point), penalties, _rows(guess)))


class ClosedForms:
    """Each closed form counts as one gradient, so all agents have done the same work."""

    def __init__(self, agents: int) -> None:
        self._agents, self.gradients = agents, 0

    @property
    def work(self) -> list[tuple[int, int]]:
        return [(self.gradients, 0)] * self._agents

    @work.setter
    def work(self, counts: list[tuple[int, int]]) -> None:
        self.gradients = counts[0][0]

    def exact_gradients(self, samples: Floats) -> Floats:
        raise NotImplementedError

    def gradient(self, x: Floats) -> Floats:
        self.gradients += 1
        return self.exact_gradients(x)


class StackedPieces(ClosedForms):
    """The arithmetic of `ThreePieces`, in its order."""

    def __init__(self, costs: list[ThreePieces]) -> None:
        super().__init__(len(costs))
        self._costs, self._first = costs, 3 * np.arange(len(costs))[:, None]
        pieces = [
            piece
            for each in costs
            for piece in (
                (each.low, each.at_low, each.slopes[0], -inf, each.low),
                (each.low, each.at_low, each.slopes[1], each.low, each.high),
                (each.high, each.at_high, each.slopes[2], each.high, inf),
            )
        ]
        self._pieces = np.array(pieces).T.copy()
        """Of each piece of each agent: a place, the gradient there, its slope, and the piece's two ends."""
        self._low, self._high = (self._pieces[0, first::3, None].copy() for first in (0, 2))
        self._with_reach = lru_cache(1)(self._add_reach)

    def _add_reach(self, span: float) -> Floats:
        """How far a velocity of 1 carries x. NumPy's expm1 may differ from Python's in the last bit."""
        reach = [-expm1(-slope * span) / slope if slope else span for slope in self._pieces[2].tolist()]
        return np.vstack([self._pieces, reach])

    def _at(self, table: Floats, x: Floats) -> Floats:
        return table.take(self._first + (x > self._low) + (x >= self._high), axis=1)

    def exact_gradients(self, samples: Floats) -> Floats:
        place, there, slope = self._at(self._pieces[:3], samples)
        gradients: Floats = there + slope * (samples - place)
        return gradients

    def flow(self, x: Floats, drive: Floats, span: float, memory: object) -> tuple[Floats, None]:
        self.gradients += 1
        place, there, slope, low, high, reach = self._at(self._with_reach(span), x)
        end = x + (-(there + slope * (x - place)) - drive) * reach
        if (leaving := ((end <= low) | (end >= high)).nonzero()[0]).size:
            starts = zip(leaving.tolist(), x.take(leaving).tolist(), drive.take(leaving).tolist(), strict=True)
            end.put(leaving, [self._costs[index].flow(start, push, span)[0] for index, start, push in starts])
        return end, None

    def proximal(self, point: Floats, penalty: Vector, guess: object) -> Floats:
        self.gradients += 1
        (at_low, _, at_high), slopes = self._pieces[1:3].reshape(2, -1, 3, 1).swapaxes(1, 2)
        above, below = at_high + penalty * (self._high - point), at_low + penalty * (self._low - point)
        lower = self._low - below / (np.where(below < 0, slopes[1], slopes[0]) + penalty)
        x: Floats = np.where(above <= 0, self._high - above / (slopes[2] + penalty), lower)
        return x


def _times(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = np.matmul(matrices, vectors[..., None])[..., 0]
    return products


class StackedSquares(ClosedForms):
    """The arithmetic of `SmallLeastSquares`. NumPy hands each agent's product to the same BLAS routine."""

    def __init__(self, costs: list[SmallLeastSquares]) -> None:
        super().__init__(len(costs))
        self._costs, self._at_zero = costs, np.array([cost.at_zero for cost in costs])
        self._matrices = np.array([cost.matrix for cost in costs])
        self._responses = lru_cache(1)(lambda span: np.array([cost.response(span) for cost in costs]))

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        return np.array([cost.modes[0] for cost in self._costs]), np.array([cost.modes[1] for cost in self._costs])

    def exact_gradients(self, samples: Floats) -> Floats:
        return _times(self._matrices, samples) + self._at_zero

    def flow(self, x: Floats, drive: Floats, span: float, memory: object) -> tuple[Floats, None]:
        return x - _times(self._responses(span), self.gradient(x) + drive), None

    def proximal(self, point: Floats, penalty: Vector, guess: object) -> Floats:
        curvatures, directions = self._modes
        along = np.matmul(self.gradient(point)[:, None], directions)[:, 0]
        return point - _times(directions, along / (curvatures + penalty))


StackedCost = EachCost | StackedPieces | StackedSquares


def stacked_cost(costs: Sequence[Cost], plan: Plan) -> StackedCost:
    pieces = [cost.on_floats for cost in costs if isinstance(cost.on_floats, ThreePieces)]
    if len(pieces) == len(costs):
        return StackedPieces(pieces)
    squares = [cost for cost in costs if type(cost) is SmallLeastSquares and not (cost.term or cost.is_sampled)]
    if len(squares) == len(costs) and _rounds_alike(squares[:_CHECKED_AGENTS], plan):
        return StackedSquares(squares)
    return EachCost(costs, plan)


def _rounds_alike(costs: list[SmallLeastSquares], plan: Plan) -> bool:
    """NumPy does not promise that a stack of products rounds as single ones do, so this machine is tried."""
    x, drive = np.random.default_rng(0).normal(size=(2, len(costs), plan.dimension))
    stacked, single = (
        np.array([each.flow(x, drive, 1.0, None)[0], each.proximal(x, 1.0, x), each.exact_gradients(x[None])[0]])
        for each in (StackedSquares(costs), EachCost(costs, plan))
    )
    return np.array_equal(stacked, single)
