"""What the regressions share: f_i(w) = (1/m)·Σ_own rows loss + (l2/2N)·‖w‖², the intercept not penalized."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.parameters import NonNegative, Parameters
from ..numerics.curvature import extreme_curvatures
from .base import NamedCost, Share


class RegressionParams(Parameters, frozen=True):
    l2: NonNegative = 0.0


P = TypeVar("P", bound=RegressionParams)


class Regression(NamedCost[P]):
    parameters: ClassVar[type[Parameters]] = RegressionParams
    has_hessian = True
    steepest = 1.0
    """The greatest second derivative of the loss."""

    def __init__(self, share: Share, params: P) -> None:
        super().__init__(share, params)
        self.features, self.target, self.weight = share.features, share.target, 1 / share.total_rows
        self.dimension = share.features.shape[1]
        self._ridge = params.l2 / share.agents
        self.penalty = np.full(self.dimension, self._ridge)
        if share.intercept:
            self.penalty[-1] = 0.0

    @abstractmethod
    def slopes(self, predictions: Floats) -> Floats:
        """Each row's first derivative of the loss."""

    @abstractmethod
    def bends(self, predictions: Floats) -> Floats:
        """Each row's second derivative of the loss."""

    def gradient(self, x: Floats) -> Floats:
        gradient: Floats = self.weight * self.slopes(self.features.dot(x)).dot(self.features) + self.penalty * x
        return gradient

    def hessian(self, x: Floats) -> Floats:
        weighted = self.features.T * (self.weight * self.bends(self.features.dot(x)))
        return weighted @ self.features + np.diag(self.penalty)

    def hessian_diagonal(self, x: Floats) -> Floats:
        bends = self.weight * self.bends(self.features.dot(x))
        diagonal: Floats = np.einsum("r,rc,rc->c", bends, self.features, self.features) + self.penalty
        return diagonal

    @cached_property
    def smoothness(self) -> float:
        def bound(direction: Floats) -> Floats:
            return self.steepest * self.weight * (self.features @ direction @ self.features)

        return extreme_curvatures(bound, self.dimension)[1] + self._ridge

    @property
    def convexity(self) -> float:
        return self._ridge
