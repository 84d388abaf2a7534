"""Logistic regression: the loss is log(1 + e^(−y·p)) for a label y = ±1. tanh keeps it from overflowing."""

import numpy as np

from ...protocol.arrays import Floats
from .regression import Regression, RegressionParams


class Logistic(Regression[RegressionParams]):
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
