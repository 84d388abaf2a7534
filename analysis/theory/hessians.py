"""Each agent's Hessian at the optimum, for predictions. No algorithm or automatic parameter sees these."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...agent.costs.base import Cost
from ...agent.numerics.curvature import DENSE_DIMENSION
from ...protocol.arrays import Floats

_MOST_VALUES = 4_000_000
"""The limit on the total entries of all agents' Hessians. Above it, they are projected onto a few directions."""
_MOST_DIMENSION = 500
_KEPT_DIRECTIONS = 16
_LANCZOS_STEPS = 60
_LANCZOS_VALUES = 20_000_000


@dataclass(frozen=True)
class Side:
    """The quadratic approximation of each cost on one side of the optimum."""

    hessians: Floats
    """Indexed by agent, direction and direction. Flat directions, in which no cost has curvature, are left out."""
    flat: int
    """The number of flat directions that were left out."""
    directions: Floats
    """The directions that remain, as rows in the coordinates of x."""


@dataclass(frozen=True)
class Linearization:
    sides: list[Side]
    """Two sides if the curvature jumps at the optimum (a kink), and otherwise one."""
    is_reduced: bool
    """Whether only the directions of least and greatest curvature were kept, which makes predictions estimates."""
    is_degenerate: bool
    """Whether the cost rises from the optimum with zero curvature, as x⁴ does. Convergence is then sublinear."""


class _Prober:
    """Measures curvature near the optimum. `zoom` divides the finite-difference step, at the price of more noise."""

    def __init__(self, costs: Sequence[Cost], optimum: Floats, scale: float, zoom: float) -> None:
        self.costs, self.dimension = costs, len(optimum)
        small = self.dimension <= DENSE_DIMENSION
        self.has_hessians = small and all(cost.has_hessian for cost in costs)
        resolution = max(max(cost.resolution, cost.noise.relative) for cost in costs)
        self.reach = resolution**0.45 / zoom * max(float(np.abs(optimum).max()), scale / 100)
        self.noise = 1e-13 if self.has_hessians else 10 * zoom * resolution**0.55

    def times(self, cost: Cost, x: Floats, directions: Floats) -> Floats:
        """Returns H(x)·v for each row v of `directions`, where H is the cost's Hessian."""
        if self.has_hessians:
            return np.asarray(directions @ cost.hessian(x))
        lengths = self.reach / np.abs(directions).max(axis=1, keepdims=True)
        changes = [cost.gradient(x + move) - cost.gradient(x - move) for move in lengths * directions]
        return np.asarray(np.array(changes) / (2 * lengths))

    def mean_times(self, x: Floats, directions: Floats) -> Floats:
        total = np.zeros_like(directions)
        for cost in self.costs:
            total += self.times(cost, x, directions)
        return total / len(self.costs)

    def extreme_directions(self, x: Floats, count: int) -> Floats:
        """Returns, as rows, up to `count` eigenvectors of the mean Hessian: those of least and greatest curvature."""
        if self.dimension <= DENSE_DIMENSION:
            values, vectors = np.linalg.eigh(self.mean_times(x, np.eye(self.dimension)))
            directions = vectors.T[values >= self.noise * values[-1]]
        else:
            directions = self._lanczos(x)
        if len(directions) <= count:
            return np.asarray(directions)
        return np.vstack([directions[: count // 2], directions[count // 2 - count :]])

    def _lanczos(self, x: Floats) -> Floats:
        steps = min(_LANCZOS_STEPS, max(4, _LANCZOS_VALUES // self.dimension))
        basis, projected = np.zeros((steps, self.dimension)), np.zeros((steps, steps))
        random = np.random.default_rng(0).standard_normal((1, self.dimension))
        following = self.mean_times(x, random)[0]  # So the search starts clear of flat directions.
        following = following if following.any() else random[0]
        for done in range(1, steps + 1):
            known = basis[:done]
            known[-1] = following / np.linalg.norm(following)
            following = self.mean_times(x, known[-1:])[0]
            projected[done - 1, :done] = known @ following
            for _ in range(2):
                following = following - (known @ following) @ known
            if np.linalg.norm(following) <= 100 * self.noise * np.abs(projected).max():
                break
        vectors = np.linalg.eigh(projected[:done, :done])[1]
        # A direction that is orthogonal to the starting vector is an artefact of rounding.
        return np.asarray(vectors.T[np.abs(vectors[0]) > 100 * self.noise**1.5] @ known)

    def hessians(self, x: Floats, directions: Floats) -> Floats:
        if self.costs[0].on_floats:  # The only direction is 1, and plain floats are many times quicker.
            return np.reshape([cost.on_floats.hessian(x.item()) for cost in self.costs if cost.on_floats], (-1, 1, 1))
        blocks = np.array([self.times(cost, x, directions) @ directions.T for cost in self.costs])
        return np.asarray((blocks + blocks.transpose(0, 2, 1)) / 2)

    def rises(self, optimum: Floats, move: Floats, curvature: float) -> bool:
        """Returns whether the whole cost rises on both sides of the optimum."""
        slopes = [sum(cost.gradient(optimum + way) @ way for cost in self.costs) for way in (move, -move)]
        return bool(min(slopes) > 100 * self.noise * curvature * len(self.costs) * (move @ move))


def linearize(costs: Sequence[Cost], optimum: Floats, scale: float, mean_smoothness: float) -> Linearization:
    """Finds the Hessians on both sides of the optimum.

    The curved region around an optimum may be far smaller than x itself, as for a Huber loss on prices. It then looks
    like a kink, or like zero curvature. So either finding is checked again with a smaller finite-difference step.
    """
    model = _linearize(_Prober(costs, optimum, scale, 1.0), optimum, scale, mean_smoothness)
    if costs[0].on_floats is not None:  # A built-in piecewise cost has true kinks.
        return model
    if len(model.sides) == 1 and not model.is_degenerate:
        return model
    for zoom in (1e2, 1e4) if model.is_degenerate else (1e2,):
        closer = _linearize(_Prober(costs, optimum, scale, zoom), optimum, scale, mean_smoothness)
        flat = max(side.flat for side in model.sides)
        if len(closer.sides) == 1 and not closer.is_degenerate and closer.sides[0].flat < max(flat, 1):
            return closer
    return model


def _linearize(prober: _Prober, optimum: Floats, scale: float, mean_smoothness: float) -> Linearization:
    costs, n = prober.costs, len(optimum)
    affordable = max(2, int((_MOST_VALUES / len(costs)) ** 0.5))
    is_reduced = n > min(affordable, _MOST_DIMENSION)
    above, below = optimum + 10 * prober.reach, optimum - 10 * prober.reach
    directions = prober.extreme_directions(above, min(affordable, _KEPT_DIRECTIONS)) if is_reduced else np.eye(n)
    both = [prober.hessians(x, directions) for x in (above, below)]
    if np.abs(both[0] - both[1]).max() <= max(1e-3, prober.noise) * np.abs(both[0]).max():
        both = [(both[0] + both[1]) / 2]
    sides, is_degenerate = [], False
    for hessians in both:
        values, vectors = np.linalg.eigh(hessians.mean(axis=0))
        curved = values > min(prober.noise, 1e-4) * mean_smoothness
        kept = vectors[:, curved]
        sides.append(Side(kept.T @ hessians @ kept, int((~curved).sum()), kept.T @ directions))
        if not curved.all() and costs[0].on_floats is None:  # The built-in pieces are linear.
            is_degenerate |= prober.rises(optimum, scale / 10 * vectors[:, 0] @ directions, mean_smoothness)
    return Linearization(sides, is_reduced, is_degenerate)
