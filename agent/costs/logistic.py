"""Logistic regression: the loss is log(1 + e^(−y·p)) for a label y = ±1. tanh keeps it from overflowing."""

import numpy as np

from ...protocol.arrays import Floats
from .regression import Regression, RegressionParams


class Logistic(Regression[RegressionParams]):
    classifies, steepest = True, 0.25
    curvature = "falling"  # As the fit sharpens, only the penalty holds it up.

    def slopes(self, predictions: Floats) -> Floats:
        slopes: Floats = 0.5 * (np.tanh(0.5 * predictions) - self.target)
        return slopes

    def bends(self, predictions: Floats) -> Floats:
        bends: Floats = 0.25 * (1 - np.tanh(0.5 * predictions) ** 2)
        return bends

    @classmethod
    def advice_if_growing(cls, params: RegressionParams) -> str | None:
        return None if params.l2 else "If the classes are separable, the weights keep growing. Set problem.l2 = 0.01."
