"""Gives any cost a flow and a proximal step: its own closed forms, or else general methods."""

from ...protocol.arrays import Floats
from ..numerics import newton
from ..numerics.integrator import FRESH, Integrator, Memory
from .base import Cost


class OnArrays:
    """What a method may ask of its agent's cost."""

    def __init__(self, cost: Cost, scale: float) -> None:
        self._cost, self._scale = cost, cost.noise.probing_scale(scale)
        self._integrator = Integrator(cost.gradient, scale, cost.resolution, cost.noise.size)

    def gradient(self, x: Floats) -> Floats:
        return self._cost.gradient(x)

    def flow(self, x: Floats, drive: Floats, span: float, memory: Memory | None = None) -> tuple[Floats, Memory | None]:
        """x after following dx/dt = −∇f(x) − drive for `span`; and the `memory` to pass next time."""
        if (end := self._cost.flow(x, drive, span)) is not None:
            return end, None
        return self._integrator.flow(x, drive, span, memory or FRESH)

    def proximal(self, point: Floats, penalty: float, guess: Floats) -> Floats:
        """argmin f(x) + (penalty/2)·‖x − point‖², sought from `guess`."""
        cost = self._cost
        if (closed := cost.proximal(point, penalty)) is not None:
            return closed
        hessian = cost.hessian if cost.has_hessian else None
        return newton.proximal(cost.gradient, hessian, point, penalty, guess, self._scale, cost.noise.size)
