"""Adapts a user's cost and regularizer to the interfaces of the built-in ones, and checks every value they return."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.errors import InputError, UserCodeError
from ...protocol.plan import Part
from ...protocol.serialization import Parameters
from ..costs.base import NamedCost
from ..costs.terms import Term
from ..numerics.curvature import (
    ConvexityWatch,
    Map,
    conjugate_gradients,
    hessian_product,
    measure_noise,
    random_direction,
)
from .loading import Plugins, call, checked, construct, require_methods, whole_number
from .local import Local

_OPTIONAL = "hessian", "flow", "proximal", "set_time", "value", "sample_gradient"
_CONVEXITY_STEPS = 20
_PROXIMAL_TOLERANCE = 1e-2
"""The relative error that a user's proximal step may have, since it may come from an iterative solver."""


def make_cost(part: Part, plugins: Plugins, agent: int, agents: int, table: dict[str, Any]) -> Any:
    """Returns this agent's cost: an item of a list, the one object that was given, or what a factory makes."""
    source = plugins.find(part)
    if isinstance(source, list | tuple):
        if len(source) != agents:
            raise InputError(f"problem.cost lists {len(source)} costs for {agents} agents.")
        return source[agent - 1]
    if isinstance(source, Local) or (hasattr(source, "gradient") and not isinstance(source, type)):
        return source
    return construct(part, source, agent, **table)


def _bound(cost: Any, name: str) -> float | None:
    if (value := getattr(cost, name, None)) is None:
        return None
    if not isinstance(value, int | float | np.number) or not 0 <= float(value) < np.inf:
        raise UserCodeError(f"the cost's {name} must be a number from 0, not {value!r}")
    return float(value)


def _probe_points(x: Floats, distance: float) -> Iterator[Floats]:
    """Yields seeded points on all sides of x, nearest first, from `distance` away to a thousand times that."""
    directions = np.ones_like(x), np.random.default_rng(0).choice([-1.0, 1.0], len(x)) * np.linspace(1, 0.5, len(x))
    for factor in (1, -1, 30, -30, 1000, -1000):
        for direction in directions:
            yield x + factor * distance * direction


class UserCost(NamedCost[Parameters]):
    def __init__(self, cost: Any, dimension: int) -> None:
        """`cost` is an object with `gradient`, or the gradient itself. If it has a `dimension`, that one is used."""
        if isinstance(cost, int | float | np.number | np.ndarray):
            raise UserCodeError(
                "the cost is a number or an array, and has no method gradient(). What problem.cost names is called "
                "with the agent's number, and must return that agent's gradient function, or an object that has one"
            )
        if hasattr(cost, "gradient") or not callable(cost):
            require_methods(cost, "cost", "gradient")
        self.dimension = whole_number(getattr(cost, "dimension", dimension), "the cost's dimension", 1, 2**53)
        found = {name: getattr(cost, name, None) for name in _OPTIONAL}
        self._methods: dict[str, Callable[..., Any]] = {name: item for name, item in found.items() if callable(item)}
        self._methods["gradient"] = getattr(cost, "gradient", cost)
        self.has_hessian = "hessian" in self._methods
        self.is_sampled = "sample_gradient" in self._methods
        self.varies = "set_time" in self._methods
        self._source, self._watch = cost, ConvexityWatch()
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
        """Runs conjugate gradients, which soon find any negative curvature. `ConvexityWatch` then detects it."""
        product = hessian_product(self.gradient, x, self.noise.probing_scale(1e3 * (float(np.linalg.norm(x)) or 1.0)))
        steps = conjugate_gradients(product, random_direction(np.random.default_rng(0), len(x)), 1e-100)
        with suppress(UserCodeError), np.errstate(all="ignore"):
            for step in islice(steps, min(len(x), _CONVEXITY_STEPS)):
                if not step.curvature > 0:
                    break

    def sample_gradient(self, x: Floats, rng: np.random.Generator) -> Floats:
        return self._call("sample_gradient", 1, x, rng)

    def value(self, x: Floats) -> float | None:
        """Returns the user's value, or None if it fails. Only results need it, and `value` may mean something else."""
        try:
            return float(self._call("value", 0, x)) if "value" in self._methods else None
        except UserCodeError:
            return None

    def output(self, x: Floats) -> float | None:
        """Returns the user's `output` at x, which may be a method or a number, or None if the cost has none."""
        if (output := getattr(self._source, "output", None)) is None:
            return None
        method = output if callable(output) else lambda _: output
        what = "the cost's output()"
        return float(checked(call(what, method, x.copy()), (), what, method, (x.copy(),)))

    def hessian(self, x: Floats) -> Floats:
        return self._call("hessian", 2, x)

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats | None:
        return self._call("flow", 1, x, drive, span) if "flow" in self._methods else None

    def proximal(self, point: Floats, penalty: float) -> Floats | None:
        return self._call("proximal", 1, point, penalty) if "proximal" in self._methods else None

    def is_quadratic(self, start: Floats, hessian: Floats, distance: float) -> bool:
        """Returns whether the Hessian at the start predicts the gradient at every probe point."""
        at_start, allowed = self.gradient(start), 1e-6 * float(np.linalg.norm(hessian))

        def is_predicted(point: Floats) -> bool:
            error = self.gradient(point) - at_start - hessian @ (point - start)
            return bool(np.linalg.norm(error) <= allowed * np.linalg.norm(point - start))

        try:
            with np.errstate(all="ignore"):
                return all(map(is_predicted, _probe_points(start, distance)))
        except UserCodeError:  # The probe left the cost's domain, and a quadratic is defined everywhere.
            return False

    def check_proximal(self, start: Floats, distance: float, penalty: float) -> None:
        """Raises InputError if the user's `proximal` contradicts `gradient`, for example by enforcing a bound.

        Only some methods use `proximal`, and the stop rule never does, so they would solve different problems.
        """
        if "proximal" not in self._methods:
            return
        for point in _probe_points(start, distance):
            step = None
            with suppress(UserCodeError), np.errstate(all="ignore"):  # The run may never go where this probe fails.
                step = self._wrong_proximal_step(point, penalty)
            if step is not None:
                shown = [np.array2string(vector, precision=4, threshold=6, separator=", ") for vector in (point, step)]
                raise InputError(
                    f"The cost's proximal() disagrees with its gradient(): proximal({shown[0]}, {penalty:.4g}) gave "
                    f"{shown[1]}, where gradient(x) + penalty·(x − point) is not 0. Correct it or remove it. Put a "
                    "limit on x in problem.lower and problem.upper, and any other constraint in problem.term."
                )

    def _wrong_proximal_step(self, point: Floats, penalty: float) -> Floats | None:
        """Returns the user's proximal step from `point` if the gradient shows it to be wrong, and otherwise None."""
        step = self._call("proximal", 1, point, penalty)

        def slope(x: Floats) -> Floats:
            return self.gradient(x) + penalty * (x - point)

        downhill = -slope(step)
        size = float(np.linalg.norm(downhill))
        if size <= penalty * (_PROXIMAL_TOLERANCE * np.linalg.norm(step - point) + 1e-5 * np.linalg.norm(point)):
            return None
        # At a kink or a steep wall, a correct step has a non-zero slope, which changes sign close by.
        nearby = step + downhill / size * _PROXIMAL_TOLERANCE * (float(np.linalg.norm(step)) or size / penalty)
        return step if slope(nearby) @ downhill < 0 else None


@dataclass(frozen=True)
class UserTerm(Term):
    """The regularizer that `problem.term` names. It has a proximal step, and perhaps a value."""

    _proximal: Callable[..., Any]
    _value: Callable[..., Any] | None
    _share: float = 1.0

    @classmethod
    def of(cls, part: Part, plugins: Plugins) -> Self:
        """Builds the regularizer from a class, an object, or a function that is the proximal step itself."""
        source = plugins.find(part)
        if not isinstance(source, type) and not hasattr(source, "proximal"):
            return cls(partial(source, **part.params), None)
        made = construct(part, source) if isinstance(source, type) else source
        require_methods(made, "term", "proximal")
        return cls(made.proximal, getattr(made, "value", None))

    def proximal(self, point: Floats, step: float) -> Floats:
        what, own = "the term's proximal()", self._share * step
        result = call(what, self._proximal, point.copy(), own)
        return checked(result, point.shape, what, self._proximal, (point.copy(), own))

    def times(self, share: float) -> Self:
        return replace(self, _share=share * self._share)

    def value(self, x: Floats) -> float | None:
        if self._value is None:
            return None
        what = "the term's value()"
        return self._share * float(checked(call(what, self._value, x.copy()), (), what, self._value, (x.copy(),)))

    def ignores(self, n: int) -> Flags:
        return np.zeros(n, bool)
