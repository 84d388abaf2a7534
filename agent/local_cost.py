"""Gives any cost a flow, a proximal step and a curvature: its own closed forms, or else general methods."""

from typing import Any

import numpy as np

from ..protocol.arrays import Floats, State, Vector
from . import newton
from .curvature import RELATIVE_PROBE, dense, extreme_curvatures, forms_hessians, hessian_product, secants
from .integrator import FRESH, Integrator
from .noise import Noise


class OnArrays:
    """Shows a cost that takes plain floats as one on arrays of length 1."""

    dimension = 1

    def __init__(self, cost: Any) -> None:
        self.on_floats, self.smoothness, self.convexity = cost, cost.smoothness, cost.convexity

    def gradient(self, x: Floats) -> Floats:
        return np.array([self.on_floats.gradient(x.item())])

    def hessian(self, x: Floats) -> Floats:
        return np.array([[self.on_floats.hessian(x.item())]])

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        return np.array([self.on_floats.flow(x.item(), drive.item(), span)])

    def proximal(self, point: Floats, penalty: float) -> Floats:
        return np.array([self.on_floats.proximal(point.item(), penalty)])


class LocalCost:
    """What an algorithm may ask of its agent's cost."""

    def __init__(self, cost: Any, scale: float) -> None:
        self._cost, self._noise = cost, getattr(cost, "noise", Noise())
        self._scale = probing_scale(cost, scale)
        self._closed_flow = getattr(cost, "flow", None)
        self._integrator = Integrator(cost.gradient, scale, getattr(cost, "resolution", 2.0**-52), self._noise.size)

    def gradient(self, x: Vector) -> Vector:
        return self._cost.gradient(x)

    def flow(self, x: Vector, drive: Vector, span: float, memory: State = None) -> tuple[Vector, State]:
        """x after following dx/dt = −∇f(x) − drive for `span`; and the `memory` to pass next time."""
        if self._closed_flow:
            return self._closed_flow(x, drive, span), None
        return self._integrator.flow(x, drive, span, memory or FRESH)

    def proximal(self, point: Vector, penalty: float, guess: Vector) -> Vector:
        """argmin f(x) + (penalty/2)·‖x − point‖², sought from `guess`."""
        if closed := getattr(self._cost, "proximal", None):
            return closed(point, penalty)
        hessian = getattr(self._cost, "hessian", None)
        return newton.proximal(self._cost.gradient, hessian, point, penalty, guess, self._scale, self._noise.size)


def probing_scale(cost: Any, scale: float) -> float:
    """For `hessian_product`, whose probes must reach past the gradient's noise."""
    return max(scale, getattr(cost, "noise", Noise()).width / RELATIVE_PROBE)


def hessian_at(cost: Any, x: Floats, scale: float) -> Floats:
    exact = getattr(cost, "hessian", None)
    return exact(x) if exact else dense(hessian_product(cost.gradient, x, scale), len(x))


def curvature_summary(cost: Any, start: Floats, agents: int) -> dict[str, Any]:
    """All that the coordinator learns of a cost at set-up."""
    gradient = cost.gradient(start)
    scale = float(np.linalg.norm(start)) or 1.0
    noise, wide = getattr(cost, "noise", Noise()), probing_scale(cost, scale)
    hessian = hessian_at(cost, start, wide) if forms_hessians(len(start), agents) else None
    smoothness, convexity = getattr(cost, "smoothness", None), getattr(cost, "convexity", None)
    flat = getattr(getattr(cost, "on_floats", None), "has_flat_piece", False)
    if smoothness is None or (convexity is None and hessian is None):
        product = hessian_product(cost.gradient, start, wide) if hessian is None else hessian.dot
        least, greatest = extreme_curvatures(product, len(start))
        if smoothness is None:
            met = secants(cost.gradient, start, scale, noise.width)
            smoothness, flat = max([greatest, *met]), len(start) == 1 and 0.0 in met
        if convexity is None and hessian is None:
            convexity = max(least, 0.0)
    return {
        "start": start,
        "gradient": gradient,
        "smoothness": float(smoothness),
        "convexity": float(convexity or 0.0),
        "hessian": hessian,
        "flat": flat,
        "noise": noise.relative,
    }
