"""Measures how rough a user's gradient is: random, computed in float32, or rounded.

High-order differences along a line remove a smooth function and leave its noise (Moré and Wild, 2011). Curvature and
kinks also leave a remainder, but it grows with the spacing of the points, while noise does not. A gradient that levels
off looks like a single jump at wide spacings. That jump lies at the start of the line, while noise lies all along it.
"""

from typing import NamedTuple

import numpy as np

from ...protocol.arrays import Floats, norm
from ...protocol.errors import UserCodeError
from .curvature import RELATIVE_PROBE, Map

_POINTS = 12
_CLOSE = 6
"""This many of the smallest spacings count as close. They start at 1e-9 of the scale, and grow tenfold."""
_MANY_STEPS = 100
_FOURTH_DIFFERENCE_GAIN = 70**0.5
_NEGLIGIBLE = 1e-11
"""Relative noise below this is ignored, since float64 itself causes that much in long sums that cancel."""
_CLEAR_SIGNAL = 1e4
"""A change of the gradient must exceed the noise by this factor to be read as curvature."""


class Noise(NamedTuple):
    size: float = 0.0
    """The norm of a gradient's error. It is 0 for a gradient that is as accurate as float64 allows."""
    relative: float = 0.0
    """The size divided by the gradient's norm near the start."""
    width: float = 0.0
    """How far apart two points must be for their gradients to tell the curvature."""

    def probing_scale(self, scale: float) -> float:
        """Returns a scale for `hessian_product` at which its differences stand out from the noise."""
        return max(scale, self.width / RELATIVE_PROBE)


def measure_noise(gradient: Map, start: Floats) -> Noise:
    scale = norm(start) or 1.0
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(start)) / len(start) ** 0.5
    # The line avoids the start, which is often a kink, a zero of the gradient, or a number that float32 holds exactly.
    base = start + 0.01 * scale * direction
    spacings: list[float] = []
    errors: list[float] = []
    changes: list[float] = []
    is_throughout: list[bool] = []
    try:
        repeats = np.array([gradient(base) for _ in range(4)])
        magnitude, randomness = norm(repeats[0]), norm((repeats - repeats[0]).std(axis=0, ddof=1))
        for spacing in (scale * 10.0 ** np.arange(-9, 10)).tolist() if magnitude else ():
            values = np.array([gradient(base + step * spacing * direction) for step in range(_POINTS)])
            spacings.append(spacing)
            differences = np.linalg.norm(np.diff(values, 4, axis=0), axis=1) / _FOURTH_DIFFERENCE_GAIN
            errors.append(norm(differences) / len(differences) ** 0.5)
            is_throughout.append(norm(differences[-4:]) > 0.1 * norm(differences))
            changes.append(norm(values[-1] - values[0]))
            if changes[-1] > max(0.3 * magnitude, 30 * randomness):
                break
    except UserCodeError:  # The line has left the cost's domain, where the run need never go.
        if not spacings:
            return Noise()
    # Roughness at wide spacings only is the cost's own shape, unless it consists of the many jumps of coarse rounding.
    is_smooth = any(change > _CLEAR_SIGNAL * error for change, error in zip(changes[:_CLOSE], errors, strict=False))
    runs = (
        errors[k : k + 3]
        for k in range(len(errors) - 2)
        if is_throughout[k + 1] and is_throughout[k + 2]
        if k < _CLOSE or (not is_smooth and changes[k + 2] > _MANY_STEPS * errors[k + 2])
    )
    size = max([randomness, *(max(run) for run in runs if max(run) < 4 * min(run))])
    if size <= _NEGLIGIBLE * magnitude or not spacings:
        return Noise()
    clear = [spacing for spacing, change in zip(spacings, changes, strict=True) if change > _CLEAR_SIGNAL * size]
    return Noise(size, size / magnitude, _POINTS * min(clear, default=spacings[-1]))
