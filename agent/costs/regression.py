"""What the regressions share: f_i(w) = (1/m)·Σ_own rows loss + (l2/2N)·‖w‖², the intercept not penalized."""

from abc import abstractmethod
from functools import cached_property
from math import inf
from typing import ClassVar, TypeVar

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.parameters import NonNegative, Parameters
from ..numerics.curvature import Map, extreme_curvatures
from .base import NamedCost, Share
from .design import Design


class RegressionParams(Parameters, frozen=True):
    l2: NonNegative = 0.0


P = TypeVar("P", bound=RegressionParams)


class OnSamples(NamedCost[P]):
    parameters: ClassVar[type[Parameters]] = RegressionParams
    has_hessian = True
    steepest = 1.0
    """The greatest second derivative of the loss."""

    def __init__(self, share: Share, params: P) -> None:
        super().__init__(share, params)
        self.features, self.target, self.weight = share.features, share.target, 1 / share.total_rows
        self._ridge, self._batch = params.l2 / share.agents, min(share.batch or inf, len(share.target))
        penalty = np.full(share.features.shape[1], self._ridge)
        if share.intercept:
            penalty[-1] = 0.0
        self.penalty: Floats = np.tile(penalty, share.outputs)
        self.dimension, self.is_sampled = len(self.penalty), share.batch is not None

    @abstractmethod
    def loss(self, x: Floats) -> float:
        """Summed over the agent's rows."""

    @abstractmethod
    def gradient_on(self, features: Design, target: Floats, weight: float, x: Floats) -> Floats:
        """With these rows, each of this weight, in place of the agent's."""

    def value(self, x: Floats) -> float:
        return self.weight * self.loss(x) + float(self.penalty @ x**2) / 2

    def gradient(self, x: Floats) -> Floats:
        return self.gradient_on(self.features, self.target, self.weight, x)

    def sample_gradient(self, x: Floats, rng: np.random.Generator) -> Floats:
        rows = len(self.target)
        if self._batch == rows:
            return self.gradient(x)
        chosen = rng.choice(rows, int(self._batch), replace=False)
        return self.gradient_on(self.features.rows(chosen), self.target[chosen], self.weight * rows / self._batch, x)

    @cached_property
    def smoothness(self) -> float:
        def bound(direction: Floats) -> Floats:
            return self.steepest * self.weight * self.features.back(self.features.times(direction))

        whole, rows = extreme_curvatures(bound, self.features.shape[1])[1], len(self.target)
        if self._batch < rows:  # A small batch may be as steep as its longest row.
            single = self.steepest * self.weight * rows * float(self.features.squared_rows().max())
            whole += (single - whole) * (rows - self._batch) / (self._batch * (rows - 1))
        return whole + self._ridge

    @property
    def convexity(self) -> float:
        return float(self.penalty.min())  # The intercept has no penalty.


class Regression(OnSamples[P]):
    """One prediction for each row."""

    metric = "mean squared error"

    @abstractmethod
    def losses(self, predictions: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        """Each row's first derivative of the loss."""

    @abstractmethod
    def bends(self, predictions: Floats) -> Floats:
        """Each row's second derivative of the loss."""

    def loss(self, x: Floats) -> float:
        return float(self.losses(self.features.times(x)).sum())

    def gradient_on(self, features: Design, target: Floats, weight: float, x: Floats) -> Floats:
        return weight * features.back(self.slopes(features.times(x), target)) + self.penalty * x

    def hessian(self, x: Floats) -> Floats:
        return self.features.gram(self.weight * self.bends(self.features.times(x))) + np.diag(self.penalty)

    def hessian_diagonal(self, x: Floats) -> Floats:
        return self.features.gram_diagonal(self.weight * self.bends(self.features.times(x))) + self.penalty

    def hessian_product(self, x: Floats, scale: float) -> Map:
        bends = self.weight * self.bends(self.features.times(x))
        return lambda direction: self.features.back(bends * self.features.times(direction)) + self.penalty * direction

    def score(self, x: Floats) -> float:
        return float(((self.features.times(x) - self.target) ** 2).sum())
