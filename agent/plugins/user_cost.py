"""A user's cost, behind checks that the built-in ones need not pay for."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import InputError, UserCodeError
from ...protocol.parameters import Parameters
from ...protocol.plan import Part
from ..costs.base import NamedCost
from ..numerics.curvature import ConvexityWatch, Map, conjugate_gradients, hessian_product, random_direction
from ..numerics.noise import measure_noise
from .guards import call, checked, require_methods, whole_number
from .loading import Plugins, construct

_OPTIONAL = "hessian", "flow", "proximal", "set_time", "value", "sample_gradient"
_CONVEXITY_STEPS = 20


def make_cost(part: Part, plugins: Plugins, agent: int, agents: int, table: dict[str, Any]) -> Any:
    """The user's own object: one of a list, the one that was given, or what a factory makes."""
    source = plugins.find(part)
    if isinstance(source, list | tuple):
        if len(source) != agents:
            raise InputError(f"problem.cost lists {len(source)} costs for {agents} agents.")
        return source[agent - 1]
    if hasattr(source, "gradient") and not isinstance(source, type):
        return source
    return construct(part, source, agent, **table)


def _bound(cost: Any, name: str) -> float | None:
    if (value := getattr(cost, name, None)) is None:
        return None
    if not isinstance(value, int | float | np.number) or not 0 <= float(value) < np.inf:
        raise UserCodeError(f"the cost's {name} must be a number from 0, not {value!r}")
    return float(value)


class UserCost(NamedCost[Parameters]):
    def __init__(self, cost: Any, dimension: int) -> None:
        """`cost` is an object with `gradient`, or the gradient itself. Its own `dimension` comes first."""
        if isinstance(cost, int | float | np.number | np.ndarray):
            raise UserCodeError(
                "the cost is a number or an array, and has no method gradient(). What problem.cost names is called "
                "with the agent's number, and must return that agent's gradient function, or an object that has one"
            )
        if hasattr(cost, "gradient") or not callable(cost):
            require_methods(cost, "cost", "gradient")
        self.dimension = whole_number(getattr(cost, "dimension", dimension), "the cost's dimension", 1, 2**53)
        found = {name: getattr(cost, name, None) for name in _OPTIONAL}
        self._methods: dict[str, Callable[..., Any]] = {name: each for name, each in found.items() if callable(each)}
        self._methods["gradient"] = getattr(cost, "gradient", cost)
        self.has_hessian = "hessian" in self._methods
        self.is_sampled = "sample_gradient" in self._methods
        self.varies = "set_time" in self._methods
        self._watch = ConvexityWatch()
        self.set_time(0.0)
        self._smoothness, self._convexity = _bound(cost, "smoothness"), _bound(cost, "convexity")

    @property
    def smoothness(self) -> float | None:
        return self._smoothness

    @property
    def convexity(self) -> float | None:
        return self._convexity

    def set_time(self, seconds: float) -> None:
        if self.varies:
            self._watch.restart()
            call("the cost's set_time()", self._methods["set_time"], seconds)

    def _call(self, name: str, axes: int, x: Floats, *rest: Any) -> Floats:
        method = self._methods[name]
        value = call(f"the cost's {name}()", method, x.copy(), *rest)
        if str(getattr(value, "dtype", "")).endswith("float32"):
            self.resolution = 2.0**-23
        what = f"the cost's {name}(), for `dimension` {self.dimension},"
        return checked(value, (self.dimension,) * axes, what, method, (x.copy(), *rest))

    def gradient(self, x: Floats) -> Floats:
        gradient = self._call("gradient", 1, x)
        if self.is_convex:
            self._watch.see(x, gradient, self.resolution)
            self.is_convex = self._watch.is_convex
        return gradient

    def measure_noise(self, start: Floats) -> None:
        self.noise = measure_noise(self.gradient, start)
        self._watch.noise = self.noise.size

    def hessian_product(self, x: Floats, scale: float) -> Map:
        differences = super().hessian_product(x, scale)

        def product(direction: Floats) -> Floats:
            try:
                return differences(direction)
            except UserCodeError:  # x is at the edge of the cost's domain, where the curvature cannot be measured.
                return np.full(len(x), np.nan)

        return product

    def test_convexity(self, x: Floats) -> None:
        """Conjugate gradients soon step along a direction of negative curvature, where the watch then sees it."""
        product = hessian_product(self.gradient, x, self.noise.probing_scale(1e3 * (float(np.linalg.norm(x)) or 1.0)))
        steps = conjugate_gradients(product, random_direction(np.random.default_rng(0), len(x)), 1e-100)
        with suppress(UserCodeError), np.errstate(all="ignore"):
            for step in islice(steps, min(len(x), _CONVEXITY_STEPS)):
                if not step.curvature > 0:
                    break

    def sample_gradient(self, x: Floats, rng: np.random.Generator) -> Floats:
        return self._call("sample_gradient", 1, x, rng)

    def value(self, x: Floats) -> float | None:
        """A user's `value` may mean something else, and only results need it. So a fault in it ends no run."""
        try:
            return float(self._call("value", 0, x)) if "value" in self._methods else None
        except UserCodeError:
            return None

    def hessian(self, x: Floats) -> Floats:
        return self._call("hessian", 2, x)

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats | None:
        return self._call("flow", 1, x, drive, span) if "flow" in self._methods else None

    def proximal(self, point: Floats, penalty: float) -> Floats | None:
        return self._call("proximal", 1, point, penalty) if "proximal" in self._methods else None
