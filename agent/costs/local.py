"""Gives any cost a flow and a proximal step: its own closed forms, or else general methods. It counts the work."""

import numpy as np

from ...protocol.arrays import Floats, Vector
from ..numerics import newton
from ..numerics.integrator import FRESH, Integrator, Memory
from .base import Cost
from .pieces import ThreePieces


class Counting:
    """A closed form counts as one gradient."""

    gradients = hessians = 0


class OnArrays(Counting):
    """What a method may ask of its agent's cost."""

    def __init__(self, cost: Cost, scale: float) -> None:
        self._cost, self._scale = cost, cost.noise.probing_scale(scale)
        self._integrator = Integrator(self.gradient, scale, cost.resolution, cost.noise.size)

    def gradient(self, x: Floats) -> Floats:
        self.gradients += 1
        return self._cost.gradient(x)

    def _hessian(self, x: Floats) -> Floats:
        self.hessians += 1
        return self._cost.hessian(x)

    def flow(self, x: Floats, drive: Floats, span: float, memory: Memory | None = None) -> tuple[Floats, Memory | None]:
        """x after following dx/dt = −∇f(x) − drive for `span`; and the `memory` to pass next time."""
        if (end := self._cost.flow(x, drive, span)) is not None:
            self.gradients += 1
            return end, None
        return self._integrator.flow(x, drive, span, memory or FRESH)

    def proximal(self, point: Floats, penalty: float, guess: Floats) -> Floats:
        """argmin f(x) + (penalty/2)·‖x − point‖², sought from `guess`."""
        cost = self._cost
        if (closed := cost.proximal(point, penalty)) is not None:
            self.gradients += 1
            return closed
        hessian = self._hessian if cost.has_hessian else None
        return newton.proximal(self.gradient, hessian, point, penalty, guess, self._scale, cost.noise.size)

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector, guess: Floats) -> Floats:
        """argmin f(x) + tilt·x + ½·(x − point)ᵀ·penalty·(x − point), for a number or a positive definite matrix."""
        if not isinstance(penalty, np.ndarray):
            return self.proximal(point - tilt / penalty, penalty, guess)
        if (constant := self._cost.constant_hessian) is not None:
            return point - np.linalg.solve(constant + penalty, self.gradient(point) + tilt)
        # In the coordinates z, with x = to_x·z, the penalty is 1. That also conditions the problem well.
        to_z = np.linalg.cholesky(penalty).T
        to_x = np.linalg.inv(to_z)

        def gradient(z: Floats) -> Floats:
            return (self.gradient(to_x @ z) + tilt) @ to_x

        def hessian(z: Floats) -> Floats:
            return to_x.T @ self._hessian(to_x @ z) @ to_x

        stretch = float(np.linalg.norm(to_x))
        known = hessian if self._cost.has_hessian else None
        noise = self._cost.noise.size * stretch
        return to_x @ newton.proximal(gradient, known, to_z @ point, 1.0, to_z @ guess, self._scale / stretch, noise)


class OnFloats(Counting):
    """The same, for a scalar cost on plain floats. Its closed forms need no `memory` and no `guess`."""

    def __init__(self, pieces: ThreePieces) -> None:
        self._pieces = pieces

    def gradient(self, x: float) -> float:
        self.gradients += 1
        return self._pieces.gradient(x)

    def flow(self, x: float, drive: float, span: float, memory: object = None) -> tuple[float, None]:
        self.gradients += 1
        return self._pieces.flow(x, drive, span)

    def proximal(self, point: float, penalty: float, guess: object = None) -> float:
        self.gradients += 1
        return self._pieces.proximal(point, penalty)
