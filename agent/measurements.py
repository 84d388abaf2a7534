"""What an agent measures of its cost: a survey for the automatic parameters, and a probe for the stop rule."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.control.messages import Curvature, Probe, Sizes
from ..protocol.errors import UserCodeError
from .costs.base import Cost
from .numerics.curvature import (
    Map,
    dense,
    estimated_diagonal,
    extreme_curvatures,
    forms_hessians,
    hessian_product,
    random_direction,
    secants,
)
from .plugins.user_cost import UserCost


def survey(cost: Cost, start: Floats, agents: int, wants_hessian: bool) -> Sizes:
    """Measures the cost's slope and curvature at the start."""
    gradient, scale, n = cost.gradient(start), float(np.linalg.norm(start)) or 1.0, len(start)
    product, hessian = hessian_product(cost.gradient, start, cost.noise.probing_scale(scale)), None
    if forms_hessians(n, agents):
        hessian = cost.hessian(start) if cost.has_hessian else dense(product, n)
    smoothness, convexity = cost.smoothness, cost.convexity
    flat = cost.on_floats is not None and cost.on_floats.has_flat_piece
    if smoothness is None or (convexity is None and hessian is None):
        least, greatest = extreme_curvatures(product if hessian is None else hessian.dot, n)
        if smoothness is None:
            along_descent = secants(cost.gradient, start, scale, cost.noise.width)
            smoothness, flat = max([greatest, *along_descent]), n == 1 and 0.0 in along_descent
        if convexity is None and hessian is None:
            convexity = max(least, 0.0)
    cost.test_convexity(start)
    slope = float(np.linalg.norm(gradient[None], axis=1)[0])
    curvature, quadratic = Curvature(gradient, hessian) if wants_hessian and hessian is not None else None, False
    if isinstance(cost, UserCost):  # A built-in cost declares whether it is quadratic, and its steps are tested.
        distance = max(scale, slope / smoothness) if smoothness > 0 else scale
        cost.check_proximal(start, distance, smoothness if smoothness > 0 else 1.0)
        quadratic = curvature is not None and cost.is_quadratic(start, curvature.hessian, distance)
    return Sizes(
        n=n,
        of=(slope, float(smoothness), float(convexity or 0.0)),
        curvature=curvature,
        flat=flat,
        noise=cost.noise.relative or None,
        varies=cost.varies,
        ramp=cost.ramp,
        kinks=cost.has_kinks,
        sampled=cost.is_sampled,
        quadratic=quadratic,
    )


_EPSILON = 2.0**-52
_WIDE, _NARROW = 0.1, 1e-6
_DIRECTIONS = 3
V = TypeVar("V", float, Floats)


def probe(cost: Cost, x: Floats, negligible: float, scale: float, smoothness: float, agents: int) -> Probe:
    """Measures the cost at x, and its gradient again with coordinates below `negligible` times the largest set to 0."""
    gradient = cost.gradient(x)
    if cost.on_floats:
        sensitivity = np.array([_sensitivity(cost.on_floats.gradient, x.item(), _SCALAR_DIRECTIONS)])
    else:
        sensitivity = _sensitivity(cost.gradient, x, _directions(len(x)))
    snapped = np.where(np.abs(x) <= negligible * max(float(np.abs(x).max()), min(scale, 1.0)), 0.0, x)
    snapped_gradient = gradient
    if (snapped != x).any():
        try:
            snapped_gradient = cost.gradient(snapped)
        except UserCodeError:  # Zero lies outside the cost's domain.
            snapped = x
    if not forms_hessians(len(x), agents):
        hessian = cost.hessian_diagonal(x)
        is_exact = hessian is not None
        if hessian is None:
            hessian = estimated_diagonal(cost.hessian_product(x, scale), len(x))
    elif is_exact := cost.has_hessian:
        hessian = cost.hessian(x)
    else:
        rounding = max(_EPSILON, cost.noise.relative) * (np.abs(gradient) + sensitivity)
        hessian = _differenced_hessian(cost.gradient, x, scale, rounding, cost.noise.width)
    cost.test_convexity(x)
    return Probe(
        x=x,
        gradient=gradient,
        sensitivity=sensitivity,
        zeroed=snapped == 0,
        zeroed_gradient=snapped_gradient,
        hessian=hessian,
        is_exact=is_exact,
        noise=cost.noise.relative,
        smoothness=smoothness,
        gradient_range=cost.gradient_range,
    )


def _directions(n: int) -> Iterator[Floats]:
    rng = np.random.default_rng(0)
    return (random_direction(rng, n) for _ in range(_DIRECTIONS))


_SCALAR_DIRECTIONS = [direction.item() for direction in _directions(1)]


def _sensitivity(gradient: Callable[[V], V], x: V, directions: Iterable[V]) -> V:
    """Estimates |H|·|x|, for the Hessian H, from wide secants, so that a short, steep piece counts for little."""
    total = 0 * abs(x)
    for direction in directions:
        move = x * direction
        for width in (_WIDE, _WIDE**3, _WIDE**6):
            with suppress(UserCodeError):  # Too wide for the cost's domain.
                total += abs(gradient(x + width * move) - gradient(x - width * move)) / (2 * width)
                break
    return total / _DIRECTIONS


def _differenced_hessian(gradient: Map, x: Floats, scale: float, rounding: Floats, least_width: float) -> Floats:
    """Estimates the Hessian by central differences, with wider steps where rounding would hide narrow ones."""
    columns = np.zeros((len(x), len(x)))
    for k, axis in enumerate(np.eye(len(x))):
        for size in sorted({abs(x[k]), float(np.abs(x).max()), max(scale, abs(x[k]))} - {0.0}):
            width = max(_NARROW * size, least_width)
            with suppress(UserCodeError):
                change = gradient(x + width * axis) - gradient(x - width * axis)
                columns[k] = change / (2 * width)
                if abs(change[k]) > 1e7 * rounding[k]:
                    break
    return (columns + columns.T) / 2
