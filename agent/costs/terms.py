"""The regularizer h, which has no gradient: an l1 penalty and bounds, or a user's `problem.term`.

The whole cost is Σ f_i + h, and each agent holds h/N.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...protocol.arrays import Flags, Floats, Vector


class Term(ABC):
    @abstractmethod
    def proximal(self, point: Floats, step: float) -> Floats:
        """Returns argmin h(x) + ‖x − point‖²/(2·step)."""

    @abstractmethod
    def times(self, share: float) -> Self: ...

    @abstractmethod
    def value(self, x: Floats) -> float | None:
        """Returns h(x) for an x that `proximal` returned, or None if the value is unknown."""

    @abstractmethod
    def ignores(self, n: int) -> Flags:
        """Marks the coordinates on which h certainly does not depend."""

    def rise(self, start: Floats, end: Floats) -> float | None:
        low, high = self.value(start), self.value(end)
        return None if low is None or high is None else high - low

    def mapping(self, x: Floats, gradient: Floats, step: float) -> Floats:
        """Returns the gradient mapping of the whole cost, which is 0 at the optimum and nowhere else."""
        return (x - self.proximal(x - step * gradient, step)) / step


class Face(NamedTuple):
    """The box around a point in which a `Separable` is linear. It has zero width in a coordinate at a bound or kink."""

    low: Floats
    high: Floats
    slope: Floats


@dataclass(frozen=True)
class Separable(Term):
    """The regularizer Σ l1_k·|x_k| with bounds lower ≤ x ≤ upper. Its `step` may differ by coordinate."""

    l1: Floats
    lower: Floats
    upper: Floats

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def proximal(self, point: Floats, step: Vector) -> Floats:
        reach = step * self.l1
        return self.clip(point - np.minimum(np.maximum(point, -reach), reach))

    def times(self, share: float) -> Self:
        return replace(self, l1=share * self.l1)

    def value(self, x: Floats) -> float:
        return float(self.l1 @ np.abs(x))

    def ignores(self, n: int) -> Flags:
        ignored: Flags = (self.l1 == 0) & np.isinf(self.lower) & np.isinf(self.upper)
        return ignored

    def rise(self, start: Floats, end: Floats) -> float:
        return float(self.l1 @ (np.abs(end) - np.abs(start)))

    def mapping(self, x: Floats, gradient: Floats, step: Vector) -> Floats:
        """Returns the gradient mapping, in a form that avoids cancellation error."""
        shrunk = np.clip(x / step, gradient - self.l1, gradient + self.l1)
        mapped: Floats = np.clip(shrunk, (x - self.upper) / step, (x - self.lower) / step)
        return mapped

    def face(self, x: Floats) -> Face:
        has_kink = self.l1 > 0
        is_held = (x <= self.lower) | (x >= self.upper) | (has_kink & (x == 0))
        low = np.where(has_kink & (x > 0), np.maximum(self.lower, 0.0), self.lower)
        high = np.where(has_kink & (x < 0), np.minimum(self.upper, 0.0), self.upper)
        return Face(np.where(is_held, x, low), np.where(is_held, x, high), self.l1 * np.sign(x))
