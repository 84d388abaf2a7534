"""Regression with the loss w²·log cosh(r/w)."""

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.serialization import Positive
from .regression import Regression, RegressionParams


class Params(RegressionParams, frozen=True):
    width: Positive = 1.0


class LogCosh(Regression[Params]):
    parameters = Params

    def losses(self, predictions: Floats) -> Floats:
        scaled = (predictions - self.target) / self.params.width
        losses: Floats = self.params.width**2 * (np.logaddexp(scaled, -scaled) - np.log(2))
        return losses

    def slopes(self, predictions: Floats, target: Floats) -> Floats:
        return self.params.width * np.tanh((predictions - target) / self.params.width)

    def bends(self, predictions: Floats) -> Floats:
        return 1 - (self.slopes(predictions, self.target) / self.params.width) ** 2
