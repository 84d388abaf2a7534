"""Regressions: f_i(w) = (1/m)·Σ own rows' losses + (l2/2N)·‖w‖², for m rows in all. The intercept is not penalized."""

from abc import abstractmethod
from functools import cached_property, lru_cache
from math import inf
from typing import ClassVar, TypeVar

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.serialization import NonNegative, Parameters, Positive
from ..numerics.curvature import Map, extreme_curvatures
from ..numerics.proximal import Term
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
        self.convexity = float(penalty.min())  # The intercept has no penalty.
        self.dimension, self.is_sampled = len(self.penalty), share.batch is not None

    @abstractmethod
    def loss(self, x: Floats) -> float:
        """Returns the loss, summed over the agent's rows."""

    @abstractmethod
    def gradient_on(self, features: Design, target: Floats, weight: float, x: Floats) -> Floats:
        """Returns the cost's gradient computed on the given rows, with each row's loss multiplied by `weight`."""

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
    def smoothness(self) -> float:  # type: ignore[override]
        def bound(direction: Floats) -> Floats:
            return self.steepest * self.weight * self.features.back(self.features.times(direction))

        whole, rows = extreme_curvatures(bound, self.features.shape[1])[1], len(self.target)
        if self._batch < rows:  # A small batch's Lipschitz constant approaches that of the row of largest norm.
            single = self.steepest * self.weight * rows * float(self.features.squared_rows().max())
            whole += (single - whole) * (rows - self._batch) / (self._batch * (rows - 1))
        return whole + self._ridge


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
"""The largest n for closed forms. Above it, n×n matrices are slower than numerical integration."""
_CLOSED_FORM_VALUES = 20_000_000
"""The most entries in all agents' n×n matrices together, since all agents may share one machine."""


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
    """The loss is log(1 + e^(−y·p)) for a prediction p and label y = ±1. Derivatives use tanh, to avoid overflow."""

    most_classes, metric, steepest = 2, "accuracy", 0.25
    curvature = "falling"  # As the predictions grow confident, only the l2 penalty's curvature remains.

    def losses(self, predictions: Floats) -> Floats:
        return np.logaddexp(0.0, -self.target * predictions)

    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        return 0.5 * (np.tanh(0.5 * predictions) - target)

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


class Softmax(OnSamples[RegressionParams]):
    """Multinomial logistic regression. x holds a model for each class, and the loss is log Σ_k e^(p_k) − p_label.

    p_k is class k's prediction. Adding one vector to all models leaves the loss unchanged, so their sum is penalized in
    the columns that the regularizer ignores. That makes the answer unique, and equal to scikit-learn's.
    """

    most_classes, metric, steepest, curvature = 1000, "accuracy", 0.5, "falling"

    def __init__(self, share: Share, params: RegressionParams) -> None:
        super().__init__(share, params)
        self._classes, self._rows = share.outputs, len(share.target)
        self._is_pinned: Flags = np.ones(share.features.shape[1], bool)

    @classmethod
    def build(cls, share: Share, params: RegressionParams) -> Cost:
        return (Logistic if share.outputs == 1 else cls)(share, params)

    def add_term(self, term: Term) -> None:
        super().add_term(term)
        self._is_pinned = np.asarray(term.ignores(self.dimension).reshape(self._classes, -1).all(axis=0))

    @cached_property
    def _pinning(self) -> Floats:
        """The penalty on the models' sum, for each column. It roughly matches the loss's curvature near the minimum."""
        squares = self.features.gram_diagonal(np.full(self._rows, self.weight))
        return self._is_pinned * 0.1 * squares / self._classes**2

    def _scores(self, features: Design, x: Floats) -> Floats:
        scores = features.times(x.reshape(self._classes, -1).T)
        shifted: Floats = scores - scores.max(axis=1, keepdims=True)
        return shifted

    def _probabilities(self, features: Design, x: Floats) -> Floats:
        weights = np.exp(self._scores(features, x))
        probabilities: Floats = weights / weights.sum(axis=1, keepdims=True)
        return probabilities

    def loss(self, x: Floats) -> float:
        scores = self._scores(self.features, x)
        own = scores[np.arange(self._rows), self.target.astype(int)]
        return float((np.log(np.exp(scores).sum(axis=1)) - own).sum())

    def gradient_on(self, features: Design, target: Floats, weight: float, x: Floats) -> Floats:
        slopes = self._probabilities(features, x)
        slopes[np.arange(len(target)), target.astype(int)] -= 1
        by_class = weight * features.back(slopes.T) + self._pinning * x.reshape(self._classes, -1).sum(axis=0)
        gradient: Floats = by_class.ravel() + self.penalty * x
        return gradient

    def hessian(self, x: Floats) -> Floats:
        probabilities, width = self._probabilities(self.features, x).T, self.features.shape[1]
        blocks, pinning = np.empty((self._classes, width, self._classes, width)), np.diag(self._pinning)
        for k, own in enumerate(probabilities):
            for j in range(k + 1):
                bends = self.weight * own * ((j == k) - probabilities[j])
                blocks[k, :, j] = blocks[j, :, k] = self.features.gram(bends) + pinning
        return blocks.reshape(self.dimension, -1) + np.diag(self.penalty)

    def hessian_diagonal(self, x: Floats) -> Floats:
        bends = (self.weight * own * (1 - own) for own in self._probabilities(self.features, x).T)
        diagonal: Floats = np.concatenate([self.features.gram_diagonal(row) + self._pinning for row in bends])
        return diagonal + self.penalty

    def hessian_product(self, x: Floats, scale: float) -> Map:
        probabilities = self._probabilities(self.features, x)

        def product(direction: Floats) -> Floats:
            by_class = direction.reshape(self._classes, -1)
            moves = probabilities * self.features.times(by_class.T)
            moves -= probabilities * moves.sum(axis=1, keepdims=True)
            image = self.weight * self.features.back(moves.T) + self._pinning * by_class.sum(axis=0)
            return np.asarray(image.ravel() + self.penalty * direction)

        return product

    def score(self, x: Floats) -> float:
        return float((self._scores(self.features, x).argmax(axis=1) == self.target).sum())

    @classmethod
    def advice_if_growing(cls, params: RegressionParams) -> str | None:
        return Logistic.advice_if_growing(params)
