"""Gives any cost a flow and a proximal step, by closed forms or numerically, and counts the evaluations.

The flow and the proximal step include the agent's share of the regularizer, if there is one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...protocol.arrays import Floats, Vector
from ..numerics.integrator import FRESH, Integrator, Memory
from ..numerics.proximal import newton, with_term
from .base import ChangingCost, Cost, Scalar


class Counting:
    """Counts evaluations. A closed form counts as one gradient."""

    gradients = hessians = 0


class OnArrays(Counting):
    """A cost as a method sees it, on NumPy arrays. `LocalCost` describes the methods."""

    def __init__(self, cost: Cost, scale: float, seed: Sequence[int] = ()) -> None:
        self._cost, self._scale, self._seed = cost, cost.noise.probing_scale(scale), seed
        self._integrator = Integrator(self.gradient, scale, cost.resolution, cost.noise.size)

    def gradient(self, x: Floats) -> Floats:
        self.gradients += 1
        if self._cost.is_sampled:  # The count seeds each draw, so a checkpoint needs no generator state.
            return self._cost.sample_gradient(x, np.random.default_rng([*self._seed, self.gradients]))
        return self._cost.gradient(x)

    def term_proximal(self, point: Floats, step: float) -> Floats:
        """Returns argmin h(x)/N + ‖x − point‖²/(2·step), for the regularizer h."""
        return point if self._cost.term is None else self._cost.term.proximal(point, step)

    def _hessian(self, x: Floats) -> Floats:
        self.hessians += 1
        return self._cost.hessian(x)

    def flow(self, x: Floats, drive: Floats, span: float, memory: Memory | None = None) -> tuple[Floats, Memory | None]:
        if self._cost.term:  # One implicit step, since a flow followed by a proximal step has a wrong fixed point.
            return self.tilted_proximal(x, drive, 1 / span, x), None
        if (end := self._cost.flow(x, drive, span)) is not None:
            self.gradients += 1
            return end, None
        return self._integrator.flow(x, drive, span, memory or FRESH)

    def proximal(self, point: Floats, penalty: float, guess: Floats) -> Floats:
        cost = self._cost
        if cost.term:
            return self.tilted_proximal(point, 0 * point, penalty, guess)
        if (closed := cost.proximal(point, penalty)) is not None:
            self.gradients += 1
            return closed
        hessian = self._hessian if cost.has_hessian else None
        return newton(self.gradient, hessian, point, penalty, guess, self._scale, cost.noise.size)

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector, guess: Floats) -> Floats:
        """Returns argmin f(x) + tilt·x + ½·(x − point)ᵀ·penalty·(x − point). The penalty is a number or a matrix."""
        if (step := self._cost.tilted_proximal(point, tilt, penalty)) is not None:
            self.gradients += 1
            return step
        constant = self._cost.constant_hessian
        if term := self._cost.term:
            own = self._hessian if constant is None else lambda _: constant
            known = own if self._cost.has_hessian else None
            return with_term(lambda x: self.gradient(x) + tilt, known, term, point, penalty, guess)
        if not isinstance(penalty, np.ndarray):
            return self.proximal(point - tilt / penalty, penalty, guess)
        if constant is not None:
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
        return to_x @ newton(gradient, known, to_z @ point, 1.0, to_z @ guess, self._scale / stretch, noise)


class OnFloats(Counting):
    """A scalar cost as a method sees it, on plain floats. Its closed forms need no `memory` and no `guess`."""

    def __init__(self, pieces: Scalar) -> None:
        self.pieces = pieces

    def gradient(self, x: float) -> float:
        self.gradients += 1
        return self.pieces.gradient(x)

    def flow(self, x: float, drive: float, span: float, memory: object = None) -> tuple[float, None]:
        self.gradients += 1
        return self.pieces.flow(x, drive, span)

    def proximal(self, point: float, penalty: float, guess: object = None) -> float:
        self.gradients += 1
        return self.pieces.proximal(point, penalty)


class Tilted:
    """The cost f(x) + tilt·x, as a method sees it. A `qdpd.Node` keeps setting the tilt in `changing`."""

    def __init__(self, local: OnArrays | OnFloats, changing: ChangingCost) -> None:
        self._local: Any = local
        self._changing = changing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._local, name)

    def gradient(self, x: Vector) -> Any:
        return self._local.gradient(x) + self._changing.tilt

    def flow(self, x: Vector, drive: Vector, span: float, memory: Memory | None = None) -> Any:
        return self._local.flow(x, drive + self._changing.tilt, span, memory)

    def proximal(self, point: Vector, penalty: float, guess: Vector) -> Any:
        return self._local.proximal(point - self._changing.tilt / penalty, penalty, guess)

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector, guess: Floats) -> Any:
        return self._local.tilted_proximal(point, tilt + self._changing.tilt, penalty, guess)
