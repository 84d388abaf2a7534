"""`qdpd.Local`, a user's CVXPY model with named couplings, and its translation into a conic program."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.couplings import Coupling, Kind
from ...protocol.errors import InputError
from ..costs.conic import Model, Program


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
        return Program(
            P=csr_array(data.get("P", (size, size))),
            q=data["c"],
            A=csr_array(data["A"]),
            b=data["b"],
            cones=dims_to_solver_cones(data["dims"]),
            S=csr_array(eye_array(size))[columns],
            offset=np.zeros(len(columns)),
        )

    def interpret(self, u: Floats, duals: Floats) -> tuple[float, Floats, dict[str, Floats]]:
        """Also sets the `value` of the user's CVXPY variables. A maximized objective is returned as a negative cost."""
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
                raise InputError(f"{name!r} is a {type(value).__name__}. Give an expression, such as a - b for a <= b.")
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
            raise InputError(f"its variable {variable.name()} is not real and continuous, as a convex model's must be.")
    names = [variable.name() for variable in variables.values()]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"two of its variables are called {twice[0]!r}, and the result lists them by name. Rename one."
        )
    return dict(sorted(found.items()))
