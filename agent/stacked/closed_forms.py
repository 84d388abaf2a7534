"""Costs whose flows and proximal steps have closed forms, on an array with a row for each agent."""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from math import expm1, inf

import numpy as np

from ...protocol.arrays import Floats, Vector
from ..costs.pieces import ThreePieces
from ..costs.regression import SmallLeastSquares


class ClosedForms(ABC):
    """Each closed form counts as one gradient, so all agents have done the same work."""

    def __init__(self, agents: int) -> None:
        self._agents, self.gradients = agents, 0

    @property
    def work(self) -> list[tuple[int, int]]:
        return [(self.gradients, 0)] * self._agents

    @work.setter
    def work(self, counts: list[tuple[int, int]]) -> None:
        self.gradients = counts[0][0]

    @abstractmethod
    def exact_gradients(self, samples: Floats) -> Floats: ...

    def gradient(self, x: Floats) -> Floats:
        self.gradients += 1
        return self.exact_gradients(x)


class StackedPieces(ClosedForms):
    """Does the arithmetic of `ThreePieces`, in the same order."""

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
        """It has a column for each piece of each agent: a point, the gradient there, its slope, and the two ends."""
        self._low, self._high = (self._pieces[0, first::3, None].copy() for first in (0, 2))
        self._with_reach = lru_cache(1)(self._add_reach)
        self._unchanged: tuple[Floats | None, float, tuple[Floats, ...]] = None, 0.0, ()
        """The end, span and pieces of the last flow in which no agent left its piece. Most flows start there."""

    def _add_reach(self, span: float) -> Floats:
        """Adds a row that says how far a velocity of 1 carries x. NumPy's expm1 could differ in the last bit."""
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
        last_end, last_span, pieces = self._unchanged
        if x is not last_end or span != last_span:
            pieces = tuple(self._at(self._with_reach(span), x))
        place, there, slope, low, high, reach = pieces
        end = x - (there + slope * (x - place) + drive) * reach
        if (leaving := ((end <= low) | (end >= high)).nonzero()[0]).size:
            starts = zip(leaving.tolist(), x.take(leaving).tolist(), drive.take(leaving).tolist(), strict=True)
            end.put(leaving, [self._costs[index].flow(start, push, span)[0] for index, start, push in starts])
        else:
            self._unchanged = end, span, pieces
        return end, None

    def proximal(self, point: Floats, penalty: Vector, guess: object) -> Floats:
        self.gradients += 1
        (at_low, _, at_high), slopes = self._pieces[1:3].reshape(2, -1, 3, 1).swapaxes(1, 2)
        above, below = at_high + penalty * (self._high - point), at_low + penalty * (self._low - point)
        lower = self._low - below / (np.where(below < 0, slopes[1], slopes[0]) + penalty)
        x: Floats = np.where(above <= 0, self._high - above / (slopes[2] + penalty), lower)
        return x


def times_each(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = np.matmul(matrices, vectors[..., None])[..., 0]
    return products


class StackedSquares(ClosedForms):
    """Does the arithmetic of `SmallLeastSquares`. NumPy hands each agent's product to the same BLAS routine."""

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

    def proximal(self, point: Floats, penalty: Vector, guess: object) -> Floats:
        curvatures, directions = self._modes
        along = np.matmul(self.gradient(point)[:, None], directions)[:, 0]
        return point - times_each(directions, along / (curvatures + penalty))
