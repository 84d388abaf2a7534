"""Huber regression: the loss is ½r² for |r| ≤ δ, and δ(|r| − δ/2) beyond."""

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.parameters import Positive
from .regression import Regression, RegressionParams


class Params(RegressionParams, frozen=True):
    delta: Positive = 1.0


class Huber(Regression[Params]):
    parameters = Params

    def losses(self, predictions: Floats) -> Floats:
        slopes = self.slopes(predictions, self.target)
        return slopes * (predictions - self.target - slopes / 2)

    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        return np.minimum(np.maximum(predictions - target, -self.params.delta), self.params.delta)

    def bends(self, predictions: Floats) -> Floats:
        return (np.abs(predictions - self.target) <= self.params.delta).astype(np.float64)
