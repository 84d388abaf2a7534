"""Multinomial logistic regression. x holds a linear model for each class, and the loss is log Σ_k e^(p_k) − p_label.

Adding the same to every class's model changes no loss. So the models' sum is penalized wherever that cannot move the
optimum, which makes the answer unique, and the one that scikit-learn gives.
"""

from functools import cached_property

import numpy as np

from ...protocol.arrays import Flags, Floats
from ..numerics.curvature import Map
from .base import Cost, Share
from .design import Design
from .regression import Logistic, OnSamples, RegressionParams
from .terms import Term


class Softmax(OnSamples[RegressionParams]):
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
        """The penalty on the models' sum, for each column. It is about as stiff as the loss near its minimum."""
        squares = self.features.gram_diagonal(np.full(self._rows, self.weight))
        pinning: Floats = self._is_pinned * 0.1 * squares / self._classes**2
        return pinning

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
