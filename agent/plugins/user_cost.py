"""Adapts a user's cost and regularizer to the interfaces of the built-in ones, and checks every value they return.

In a coupled problem the cost is a `qdpd.Local`: a CVXPY model with named couplings, which becomes a conic program.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.couplings import Coupling, Kind
from ...protocol.errors import InputError, UserCodeError
from ...protocol.plan import Part
from ...protocol.serialization import Parameters
from ..costs.base import NamedCost
from ..costs.conic import Model
from ..costs.program import Program
from ..numerics.curvature import (
    ConvexityWatch,
    Map,
    conjugate_gradients,
    hessian_product,
    measure_noise,
    random_direction,
)
from ..numerics.proximal import Term
from .loading import Plugins, call, call_for_array, checked_array, construct, require_methods, whole_number


class Local:
    """One agent's part of a coupled problem: a convex `cvxpy.Problem`, and the expressions that tie it to others.

    Each keyword maps names to expressions. Among the agents that give the same name, the expressions

        agree      end equal
        balance    add up to 0
        limit      add up to at most 0

    Every other variable and constraint of the problem is private to the agent.
    """

    def __init__(
        self,
        problem: Any,
        *,
        agree: Mapping[str, Any] | None = None,
        balance: Mapping[str, Any] | None = None,
        limit: Mapping[str, Any] | None = None,
    ) -> None:
        self.problem, self.agree, self.balance, self.limit = problem, agree or {}, balance or {}, limit or {}


class CvxpyModel(Model):
    """A `qdpd.Local` as a conic program. CVXPY canonicalizes it once, and refills it when a `cp.Parameter` changes."""

    def __init__(self, local: Local) -> None:
        import cvxpy as cp

        self._own, self._expressions = local.problem, _expressions(local)
        self.couplings = [Coupling(name, kind, value.shape) for name, (kind, value) in self._expressions.items()]
        # A problem that was pickled in another process has ids that CVXPY would hand out again here.
        known = [*self._own.variables(), *self._own.parameters(), *self._own.constraints]
        known += [leaf for _, value in self._expressions.values() for leaf in (*value.variables(), *value.parameters())]
        counter = cp.lin_ops.lin_utils.ID_COUNTER
        counter.count = max([counter.count, *(item.id + 1 for item in known)])
        self._y = [cp.Variable(coupling.length) for coupling in self.couplings]
        flat = [cp.vec(value, order="C") for _, value in self._expressions.values()]
        ties = [y == value if value.is_affine() else y >= value for y, value in zip(self._y, flat, strict=True)]
        self._problem = cp.Problem(self._own.objective, [*self._own.constraints, *ties])
        self._parameters = self._problem.parameters()
        self._values: list[bytes] | None = None

    def program(self) -> Program:
        if unset := [parameter.name() for parameter in self._parameters if parameter.value is None]:
            raise InputError(f"its parameter {unset[0]} has no value. Give it one.")
        values = [np.asarray(parameter.value).tobytes() for parameter in self._parameters]
        if values != self._values:
            self._values, self._program = values, self._canonicalized()
        return self._program

    def _canonicalized(self) -> Program:
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
        from scipy.sparse import csr_array, eye_array

        data, self._chain, self._inverse = self._problem.get_problem_data(cp.CLARABEL, solver_opts={})
        size, column_of = len(data["c"]), data[cp.settings.PARAM_PROB].var_id_to_col
        columns = np.concatenate([column_of[y.id] + np.arange(y.size) for y in self._y])
        dims, quadratic = data["dims"], csr_array(data.get("P", (size, size)))
        is_void = np.isposinf(data["b"]) & np.isin(np.arange(len(data["b"])) - dims.zero, np.arange(dims.nonneg))
        matrix, sides = csr_array(csr_array(data["A"]) * ~is_void[:, None]), np.where(is_void, 1.0, data["b"])
        if not all(np.isfinite(part).all() for part in (quadratic.data, data["c"], matrix.data, sides)):
            raise InputError("its model holds NaN, or an infinity that is not a bound. Check its data.")
        # Each y occurs in one row. That row's constant becomes the offset, so that it does not affect the scaling.
        ties = csr_array(matrix[:, columns].T)
        offset = np.asarray(ties @ sides) / np.asarray(ties.power(2).sum(axis=1))
        sides = sides - ties.T @ offset
        blocks = [*[1] * (dims.zero + dims.nonneg), *dims.soc, *(side * (side + 1) // 2 for side in dims.psd)]
        blocks += [3] * (dims.exp + len(dims.p3d)) + [len(powers) + 1 for powers in dims.pnd]
        return Program(
            P=quadratic,
            q=data["c"],
            A=matrix,
            b=sides,
            cones=dims_to_solver_cones(dims),
            S=csr_array(eye_array(size))[columns],
            offset=offset,
            blocks=np.array(blocks, np.int64),
        )

    def interpret(self, u: Floats, duals: Floats) -> tuple[float, Floats, dict[str, Floats]]:
        """Turns the solver's solution into the user's named values, and sets the `value` of their CVXPY variables.

        A maximized objective is returned as a negative cost.
        """
        import cvxpy as cp

        solved = SimpleNamespace(status="Solved", x=u, z=duals, obj_val=0.0, solve_time=0.0, iterations=0)
        self._problem.unpack_results(solved, self._chain, self._inverse)
        added = {y.id for y in self._y}
        variables = {v.name(): np.array(v.value, np.float64) for v in self._problem.variables() if v.id not in added}
        sign = -1 if isinstance(self._own.objective, cp.Maximize) else 1
        values = np.concatenate([np.ravel(value.value) for _, value in self._expressions.values()], dtype=np.float64)
        return sign * float(self._own.objective.value), values, variables


def _expressions(local: Local) -> dict[str, tuple[Kind, Any]]:
    """Checks the model, and returns each name's kind and expression, in alphabetical order."""
    import cvxpy as cp

    if not isinstance(local.problem, cp.Problem):
        raise InputError(f"qdpd.Local was given a {type(local.problem).__name__}. Give it a cvxpy.Problem.")
    for part in (local.problem.objective, *local.problem.constraints):
        if not part.is_dcp():
            raise InputError(f"its model is not convex by CVXPY's rules (DCP), because of: {part!s:.200}")
    found: dict[str, tuple[Kind, Any]] = {}
    given: dict[Kind, Any] = {"agree": local.agree, "balance": local.balance, "limit": local.limit}
    for kind, expressions in given.items():
        if not isinstance(expressions, Mapping) or not all(isinstance(name, str) for name in expressions):
            raise InputError(f'its `{kind}` must map names to expressions, as in {kind}={{"name": x}}.')
        for name, value in expressions.items():
            if name in found:
                raise InputError(f"it gives {name!r} as both `{found[name][0]}` and `{kind}`. Rename one.")
            if not isinstance(value, cp.Expression | np.ndarray | np.number | int | float):
                raise InputError(
                    f"{name!r} has the type {type(value).__name__}. Give an expression, such as a - b for a <= b."
                )
            value = value if isinstance(value, cp.Expression) else cp.Constant(value)
            if not (value.is_convex() if kind == "limit" else value.is_affine()):
                needed = "convex" if kind == "limit" else "affine"
                raise InputError(f"its model is not convex: the expression of {name!r} must be {needed} for `{kind}`.")
            found[name] = kind, value
    if not found:
        raise InputError("its model shares no name with the others. Give qdpd.Local `agree`, `balance` or `limit`.")
    variables = {v.id: v for part in (local.problem, *(value for _, value in found.values())) for v in part.variables()}
    for variable in variables.values():
        if variable.attributes["integer"] or variable.attributes["boolean"] or variable.is_complex():
            raise InputError(f"its variable {variable.name()} is integer, boolean or complex. Use a real one.")
    names = [variable.name() for variable in variables.values()]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"two of its variables are called {twice[0]!r}, and the result lists them by name. Rename one."
        )
    return dict(sorted(found.items()))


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
        if type(cost).__module__.startswith("cvxpy."):
            raise InputError(
                "The cost is a bare CVXPY object. Return qdpd.Local(problem, …), which names what it shares."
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
        self.smoothness, self.convexity = _bound(cost, "smoothness"), _bound(cost, "convexity")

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
        return checked_array(value, (self.dimension,) * axes, what, method, (x.copy(), *rest))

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
        return float(call_for_array("the cost's output()", method, (), x))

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
        return call_for_array("the term's proximal()", self._proximal, point.shape, point, self._share * step)

    def times(self, share: float) -> Self:
        return replace(self, _share=share * self._share)

    def value(self, x: Floats) -> float | None:
        if self._value is None:
            return None
        return self._share * float(call_for_array("the term's value()", self._value, (), x))

    def ignores(self, n: int) -> Flags:
        return np.zeros(n, bool)
