"""Measures a cost from its gradients alone: its curvature, whether it is convex, and how noisy the gradients are.

Noise may be random, or come from float32 or from rounding.
High-order differences along a line remove a smooth function and leave its noise (Moré and Wild, 2011). Curvature and
kinks also leave a remainder, but it grows with the spacing of the points, while noise does not. A gradient that levels
off looks like a single jump at wide spacings. That jump lies at the start of the line, while noise lies all along it.
"""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from ...protocol.arrays import Floats, norm
from ...protocol.errors import NotFinite, UserCodeError

Map: TypeAlias = Callable[[Floats], Floats]

DENSE_DIMENSION = 200
"""The largest n for which Hessians are formed. Above it, only Hessian-vector products are used."""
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
    previous, diagonal, off_diagonal = np.zeros(dimension), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        following = product(current) - off_diagonal[-1] * previous
        diagonal.append(float(following @ current))
        following -= diagonal[-1] * current
        off_diagonal.append(norm(following))
        if off_diagonal[-1] <= 1e-6 * max(map(abs, diagonal)):
            break
        previous, current = current, following / off_diagonal[-1]
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
    return float(values[0]), float(values[-1])


class ConjugateStep(NamedTuple):
    solution: Floats
    residual: float
    """The norm of target − H·solution."""
    curvature: float
    """The curvature of H along this step."""


def conjugate_gradients(product: Map, target: Floats, least_curvature: float) -> Iterator[ConjugateStep]:
    """Yields conjugate-gradient iterates for H·solution = target, at one product each, until the caller stops.

    The curvature along each direction is clipped from below at `least_curvature`.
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
    """Estimates a Hessian's diagonal to within a modest factor, by rescaling the Hessian until its rows have norm 1.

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

    If x is a minimum, the directions ±(1, …, 1) are followed instead, until the cost rises.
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
    """Checks successive gradients for a pair that proves non-convexity: (∇f(x) − ∇f(y))·(x − y) < 0."""

    def __init__(self) -> None:
        self.is_convex = True
        self.noise = inf
        """The norm of a gradient's error. Until measured it is infinite, so that no pair counts as proof."""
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
            if not moved or changed <= 10 * error:  # Keep the anchor until the change clearly exceeds the error.
                return
            self._steepest = changed / moved
            if change.dot(move) < -moved * (error + 1e-3 * changed):
                self.is_convex = False
        self._anchor = x.copy(), gradient.copy()


_POINTS = 12
_CLOSE = 6
"""How many of the smallest spacings count as close. Spacings start at 1e-9 of the scale, and grow tenfold."""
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
    """`size` divided by the gradient's norm near the start."""
    width: float = 0.0
    """How far apart two points must be for their gradients to reveal the curvature despite the noise."""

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
    # A remainder seen only at wide spacings is the cost's shape, not noise, unless it is many jumps of coarse rounding.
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
