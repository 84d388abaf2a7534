"""What the scalar costs share: a form on plain floats does the work."""

import numpy as np

from ...protocol.arrays import Floats
from .base import NamedCost, P, Scalar


class Piecewise(NamedCost[P]):
    dimension = 1
    has_hessian = True
    on_floats: Scalar

    @property
    def smoothness(self) -> float:
        return max(self.on_floats.slopes)

    @property
    def convexity(self) -> float:
        return 0.0

    def gradient(self, x: Floats) -> Floats:
        return np.array([self.on_floats.gradient(x.item())])

    def hessian(self, x: Floats) -> Floats:
        return np.array([[self.on_floats.hessian(x.item())]])

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        return np.array([self.on_floats.flow(x.item(), drive.item(), span)[0]])

    def proximal(self, point: Floats, penalty: float) -> Floats:
        return np.array([self.on_floats.proximal(point.item(), penalty)])
