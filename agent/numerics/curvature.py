"""Learns a cost's curvature from its gradients alone."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import NotFinite

Map: TypeAlias = Callable[[Floats], Floats]

DENSE_DIMENSION = 200
"""Up to this n, Hessians are formed. Above it only their products with vectors are."""
_MOST_HESSIAN_VALUES = 20_000_000
"""Over all agents, since the coordinator holds them all at once."""
_LANCZOS_STEPS = 30
RELATIVE_PROBE = 1e-6


def forms_hessians(dimension: int, agents: int) -> bool:
    return dimension <= DENSE_DIMENSION and agents * dimension**2 <= _MOST_HESSIAN_VALUES


def hessian_product(gradient: Map, x: Floats, scale: float) -> Map:
    """v ↦ H(x)·v by central differences, which take the mean of the two sides of a kink."""
    reach = RELATIVE_PROBE * max(scale, float(np.linalg.norm(x)))

    def product(direction: Floats) -> Floats:
        length = reach / (float(np.linalg.norm(direction)) or 1.0)
        return (gradient(x + length * direction) - gradient(x - length * direction)) / (2 * length)

    return product


def dense(product: Map, dimension: int) -> Floats:
    matrix = np.array([product(axis) for axis in np.eye(dimension)])
    return (matrix + matrix.T) / 2


def extreme_curvatures(product: Map, dimension: int) -> tuple[float, float]:
    """The least and the greatest eigenvalue: exact for small n, else from a few seeded Lanczos steps."""
    if dimension <= DENSE_DIMENSION:
        values = np.linalg.eigvalsh(dense(product, dimension))
        return float(values[0]), float(values[-1])
    current = np.random.default_rng(0).standard_normal(dimension)
    current /= np.linalg.norm(current)
    previous, diagonal, beside = np.zeros(dimension), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        following = product(current) - beside[-1] * previous
        diagonal.append(float(following @ current))
        following -= diagonal[-1] * current
        beside.append(float(np.linalg.norm(following)))
        if beside[-1] <= 1e-6 * max(map(abs, diagonal)):
            break
        previous, current = current, following / beside[-1]
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    return float(values[0]), float(values[-1])


def secants(gradient: Map, x: Floats, scale: float, least_width: float) -> list[float]:
    """The curvatures met on the way downhill from x, which may be nothing like the one at x.

    From a minimum it looks both ways along a diagonal instead, until the cost rises.
    """
    at_start = gradient(x)
    slope = float(np.linalg.norm(at_start))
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
