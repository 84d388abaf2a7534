"""Learns a cost's curvature from its gradients alone."""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from ...protocol.arrays import Floats, norm
from ...protocol.errors import NotFinite

Map: TypeAlias = Callable[[Floats], Floats]

DENSE_DIMENSION = 200
"""Up to this n, Hessians are formed. Above it only their products with vectors are."""
_MOST_HESSIAN_VALUES = 20_000_000
"""The limit on the entries of all agents' Hessians together, since the coordinator holds them at once."""
_LANCZOS_STEPS = 30
_EQUILIBRATION_PASSES, _RANDOM_DIRECTIONS = 8, 4
RELATIVE_PROBE = 1e-6


def forms_hessians(dimension: int, agents: int) -> bool:
    return dimension <= DENSE_DIMENSION and agents * dimension**2 <= _MOST_HESSIAN_VALUES


def hessian_product(gradient: Map, x: Floats, scale: float) -> Map:
    """Returns v ↦ H(x)·v by central differences, which take the mean of the two sides of a kink."""
    reach = RELATIVE_PROBE * max(scale, norm(x))

    def product(direction: Floats) -> Floats:
        length = reach / (norm(direction) or 1.0)
        return (gradient(x + length * direction) - gradient(x - length * direction)) / (2 * length)

    return product


def dense(product: Map, dimension: int) -> Floats:
    matrix = np.array([product(axis) for axis in np.eye(dimension)])
    return (matrix + matrix.T) / 2


def extreme_curvatures(product: Map, dimension: int) -> tuple[float, float]:
    """Returns the least and the greatest eigenvalue. For large n they are estimates, from a few Lanczos steps."""
    if dimension <= DENSE_DIMENSION:
        values = np.linalg.eigvalsh(dense(product, dimension))
        return float(values[0]), float(values[-1])
    current = np.random.default_rng(0).standard_normal(dimension)
    current /= norm(current)
    previous, diagonal, beside = np.zeros(dimension), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        following = product(current) - beside[-1] * previous
        diagonal.append(float(following @ current))
        following -= diagonal[-1] * current
        beside.append(norm(following))
        if beside[-1] <= 1e-6 * max(map(abs, diagonal)):
            break
        previous, current = current, following / beside[-1]
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    return float(values[0]), float(values[-1])


class ConjugateStep(NamedTuple):
    solution: Floats
    residual: float
    """The norm of target − H·solution."""
    curvature: float
    """The curvature of H along this step."""


def conjugate_gradients(product: Map, target: Floats, least_curvature: float) -> Iterator[ConjugateStep]:
    """Yields ever better solutions of H·solution = target, at one product with H each. The caller ends it.

    A direction that curves less than `least_curvature` is taken to curve that much.
    """
    solution, rest, direction = np.zeros_like(target), target, target
    squared = float(rest @ rest)
    while squared > 0:
        image, length_squared = product(direction), float(direction @ direction)
        bend = float(direction @ image)
        length = squared / max(bend, least_curvature * length_squared)
        solution, rest = solution + length * direction, rest - length * image
        squared, before = float(rest @ rest), squared
        yield ConjugateStep(solution, squared**0.5, bend / length_squared)
        direction = rest + squared / before * direction


def random_direction(rng: np.random.Generator, dimension: int) -> Floats:
    """Returns entries near ±1. They differ in size, so that equal columns of a matrix do not cancel."""
    direction: Floats = rng.choice([-1.0, 1.0], dimension) * rng.uniform(0.7, 1.3, dimension)
    return direction


def estimated_diagonal(product: Map, dimension: int) -> Floats:
    """Estimates a Hessian's diagonal to within a modest factor, by rescaling it until its rows are equally long.

    This is the stochastic equilibration of Bradley and Murray. Each pass halves the logarithm of the imbalance.
    """
    rng, root = np.random.default_rng(0), np.ones(dimension)
    for _ in range(_EQUILIBRATION_PASSES):
        inverse = np.divide(1.0, root, out=np.zeros(dimension), where=root > 0)
        images = [inverse * product(inverse * random_direction(rng, dimension)) for _ in range(_RANDOM_DIRECTIONS)]
        root = root * np.mean(np.square(images), axis=0) ** 0.25
    return root**2


def secants(gradient: Map, x: Floats, scale: float, least_width: float) -> list[float]:
    """Returns the curvatures along the line of steepest descent from x, which may differ widely from that at x.

    If x is a minimum, the line is a diagonal, and it is followed both ways until the cost rises.
    """
    at_start = gradient(x)
    slope = norm(at_start)
    diagonal = np.ones_like(x) / len(x) ** 0.5
    # A scalar's gradient is cheap, and fine steps find even a narrow dead zone.
    distances = (scale * 2.0 ** np.arange(-10, 31, 1 / 8 if len(x) == 1 else 1)).tolist()
    if least_width:
        distances = (least_width * 2.0 ** np.arange(41)).tolist()
    found = []
    for direction in [-at_start / slope] if slope else [diagonal, -diagonal]:
        near, at_near = 0.0, at_start
        for far in distances:
            try:
                at_far = gradient(x + far * direction)
            except NotFinite:  # The probe left the cost's domain, where the run need never go.
                break
            found.append(float((at_far - at_near) @ direction) / (far - near))
            if at_far @ direction > 0:
                break
            near, at_near = far, at_far
    return found


class ConvexityWatch:
    """Watches a function's gradients for two that prove it is not convex: (∇f(x) − ∇f(y))·(x − y) < 0."""

    def __init__(self) -> None:
        self.is_convex = True
        self.noise = inf
        """The norm of a gradient's error. Until that is known, nothing counts as proof."""
        self._anchor: tuple[Floats, Floats] | None = None
        self._first_size = self._steepest = 0.0

    def restart(self) -> None:
        """Forgets the last gradient, because the function has changed."""
        self._anchor = None

    def see(self, x: Floats, gradient: Floats, resolution: float) -> None:
        size = norm(gradient)
        self._first_size = self._first_size or size
        if self._anchor is not None:
            move, change = x - self._anchor[0], gradient - self._anchor[1]
            moved, changed = norm(move), norm(change)
            cancelled = self._first_size + size + self._steepest * norm(x)
            error = 100 * self.noise + max(1e-8, 100 * resolution) * cancelled
            if not moved or changed <= 10 * error:  # The anchor stays until a change stands clear of rounding.
                return
            self._steepest = changed / moved
            if change.dot(move) < -moved * (error + 1e-3 * changed):
                self.is_convex = False
        self._anchor = x.copy(), gradient.copy()
