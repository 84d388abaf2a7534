"""Least squares: the loss is ½r². The Hessian H is constant, so one eigendecomposition gives closed forms."""

from functools import cached_property, lru_cache

import numpy as np

from ...protocol.arrays import Floats
from .base import Cost, Share
from .regression import Regression, RegressionParams

_CLOSED_FORM_DIMENSION = 500
"""Above this, n×n matrices cost more than integrating with gradients."""
_CLOSED_FORM_VALUES = 20_000_000
"""In one matrix of each agent, since all may share a machine."""


class LeastSquares(Regression[RegressionParams]):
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
        """∫ e^(−Ht) dt from 0 to `span`."""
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
