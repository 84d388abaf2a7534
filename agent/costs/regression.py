"""Regressions: f_i(w) = (1/m)·Σ loss over the agent's rows + (l2/2N)·‖w‖². The intercept is not penalized."""

from abc import abstractmethod
from functools import cached_property, lru_cache
from math import inf
from typing import ClassVar, TypeVar

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.parameters import NonNegative, Parameters, Positive
from ..numerics.curvature import Map, extreme_curvatures
from .base import Cost, NamedCost, Share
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
        """Returns the loss, summed over the agent's rows."""

    @abstractmethod
    def gradient_on(self, features: Design, target: Floats, weight: float, x: Floats) -> Floats:
        """Returns the gradient on these rows in place of the agent's, each with this weight."""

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
    """A cost that makes one prediction for each row."""

    metric = "mean squared error"

    @abstractmethod
    def losses(self, predictions: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        """Returns the loss's first derivative for each row."""

    @abstractmethod
    def bends(self, predictions: Floats) -> Floats:
        """Returns the loss's second derivative for each row."""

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


_CLOSED_FORM_DIMENSION = 500
"""Above this, n×n matrices cost more than integrating with gradients."""
_CLOSED_FORM_VALUES = 20_000_000
"""The most values in all agents' n×n matrices together, since all may share a machine."""


class LeastSquares(Regression[RegressionParams]):
    """The loss is ½r², for the residual r."""

    curvature = "constant"

    @classmethod
    def build(cls, share: Share, params: RegressionParams) -> Cost:
        n = share.features.shape[1]
        small = n <= _CLOSED_FORM_DIMENSION and share.agents * n * n <= _CLOSED_FORM_VALUES
        return (SmallLeastSquares if small else LeastSquares)(share, params)

    def losses(self, predictions: Floats) -> Floats:
        return (predictions - self.target) ** 2 / 2

    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        return predictions - target

    def bends(self, predictions: Floats) -> Floats:
        return np.ones_like(predictions)


class SmallLeastSquares(LeastSquares):
    """The Hessian H is constant, so one eigendecomposition gives the flow and the proximal step in closed form."""

    def __init__(self, share: Share, params: RegressionParams) -> None:
        super().__init__(share, params)
        zeros = np.zeros(self.dimension)
        self.matrix, self.at_zero = self.hessian(zeros), super().gradient(zeros)
        self.constant_hessian = self.matrix
        self.response = lru_cache(1)(self._response)

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        curvatures, directions = np.linalg.eigh(self.matrix)
        return np.maximum(curvatures, np.finfo(float).tiny ** 0.5), directions

    def _response(self, span: float) -> Floats:
        """Returns ∫ e^(−Ht) dt from 0 to `span`."""
        curvatures, directions = self.modes
        return directions * (-np.expm1(-curvatures * span) / curvatures) @ directions.T

    def gradient(self, x: Floats) -> Floats:
        gradient: Floats = self.matrix.dot(x) + self.at_zero
        return gradient

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        end: Floats = x - self.response(span).dot(self.gradient(x) + drive)
        return end

    def proximal(self, point: Floats, penalty: float) -> Floats:
        curvatures, directions = self.modes
        return point - directions @ (self.gradient(point) @ directions / (curvatures + penalty))


class Logistic(Regression[RegressionParams]):
    """The loss is log(1 + e^(−y·p)) for a label y = ±1. Its derivatives use tanh, which cannot overflow."""

    most_classes, metric, steepest = 2, "accuracy", 0.25
    curvature = "falling"  # As the fit sharpens, only the penalty holds it up.

    def losses(self, predictions: Floats) -> Floats:
        losses: Floats = np.logaddexp(0.0, -self.target * predictions)
        return losses

    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        slopes: Floats = 0.5 * (np.tanh(0.5 * predictions) - target)
        return slopes

    def bends(self, predictions: Floats) -> Floats:
        bends: Floats = 0.25 * (1 - np.tanh(0.5 * predictions) ** 2)
        return bends

    def score(self, x: Floats) -> float:
        return float(((self.features.times(x) > 0) == (self.target > 0)).sum())

    @classmethod
    def advice_if_growing(cls, params: RegressionParams) -> str | None:
        if params.l2:
            return None
        return (
            "If the classes are separable, no weights are optimal, and they keep growing. With problem.l2 = 0.01 "
            "the problem is a different one, which has an optimum."
        )


class HuberParams(RegressionParams, frozen=True):
    delta: Positive = 1.0


class Huber(Regression[HuberParams]):
    """The loss is ½r² for |r| ≤ δ, and δ(|r| − δ/2) beyond."""

    parameters = HuberParams

    def losses(self, predictions: Floats) -> Floats:
        slopes = self.slopes(predictions, self.target)
        return slopes * (predictions - self.target - slopes / 2)

    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        return np.minimum(np.maximum(predictions - target, -self.params.delta), self.params.delta)

    def bends(self, predictions: Floats) -> Floats:
        return (np.abs(predictions - self.target) <= self.params.delta).astype(np.float64)
