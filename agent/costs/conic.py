"""The cost of an agent in a coupled problem: a conic program, which Clarabel solves. protocol/couplings.py defines x.

The program minimizes f(u) over the agent's private variables u, and gives its coupled expressions as S·u + offset. Let
y equal those expressions, or for a `limit` be at least as large. A proximal step with the penalty M adds to f

    for the agreed values:   tilt·y + ½·(y − point)ᵀ·M·(y − point),                  and x = y
    for the prices:          ½·(y − t)ᵀ·M⁻¹·(y − t) with t = tilt − M·point,         and x = M⁻¹·(y − t)

So a step changes only the last block of the objective, and one solver serves a whole run.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ...protocol.arrays import Flags, Floats, Vector
from ...protocol.control.rows import Rows, SparseMatrix
from ...protocol.couplings import Coupling, Couplings, LocalSolution, by_name
from ...protocol.errors import InputError
from ...protocol.serialization import Parameters
from .base import NamedCost, Outputs

if TYPE_CHECKING:
    from scipy.sparse import csc_array

PROGRAM = "program"
"""The cost name for a `TableModel`. Only a `Problem` class can select it, and `problem.cost` cannot."""
_TOLERANCE = 1e-11
_TABLE_PENALTY = 0.3
"""The initial penalty for a `TableModel`, which is scaled so that its values and slopes are about 1."""
_PENALTIES = 4.0 ** np.arange(-20, 21)
"""The penalties that `_measured` tries, to estimate a coupled expression's curvature."""


class Program(NamedTuple):
    """Minimize ½·uᵀ·P·u + q·u, such that b − A·u lies in Clarabel's `cones`."""

    P: SparseMatrix
    q: Floats
    A: SparseMatrix
    b: Floats
    cones: list[Any]
    S: SparseMatrix
    offset: Floats


class Model(ABC):
    """An agent's convex model, in whatever form it was given."""

    couplings: list[Coupling]
    """The model's named couplings, in alphabetical order."""

    @abstractmethod
    def program(self) -> Program:
        """Returns the conic program. It is the same object until the model changes."""

    @abstractmethod
    def interpret(self, u: Floats, duals: Floats) -> tuple[float, Floats, dict[str, Floats]]:
        """Returns the objective, the coupled expressions and the named variables at a solution."""


class TableModel(Model):
    """A quadratic program that is given as a table, with a column for each variable. A row's label says what it is:

    cost          the objective's linear part; the row's target is its constant
    curvature     the diagonal of P
    = NAME        row·u = target. Its multiplier is reported among the variables, under NAME
    <=            row·u ≤ target
    agree NAME    a coupled expression, row·u + target; and likewise `balance` and `limit`

    Columns with the same name form one variable.
    """

    def __init__(self, table: Rows) -> None:
        import clarabel
        from scipy.sparse import csr_array, diags_array

        matrix, self._table = table.as_sparse(), table
        roles, _, names = np.char.partition(np.array(table.labels), " ").T
        equal, at_most = np.flatnonzero(roles == "="), np.flatnonzero(roles == "<=")
        coupled = sorted(np.flatnonzero(np.isin(roles, ("agree", "balance", "limit"))), key=lambda row: names[row])
        self.couplings = [
            Coupling(str(name), str(role), (len(list(rows)),), 1.0, _TABLE_PENALTY)  # type: ignore[arg-type]
            for (name, role), rows in groupby(coupled, lambda row: (names[row], roles[row]))
        ]
        self._constant, self._equations = float(table.target[roles == "cost"].sum()), names[equal]
        constraints = np.concatenate([equal, at_most])
        self._program = Program(
            P=csr_array(diags_array(matrix[roles == "curvature"].sum(axis=0))),
            q=matrix[roles == "cost"].sum(axis=0),
            A=matrix[constraints],
            b=table.target[constraints],
            cones=[clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(at_most))],
            S=matrix[coupled],
            offset=table.target[coupled],
        )

    def program(self) -> Program:
        return self._program

    def interpret(self, u: Floats, duals: Floats) -> tuple[float, Floats, dict[str, Floats]]:
        columns, program, equations = np.array(self._table.columns), self._program, self._equations
        variables = {str(name): u[columns == name] for name in set(columns)}
        variables |= {str(name): -duals[: len(equations)][equations == name] for name in set(equations) - {""}}
        objective = float(u @ np.asarray(program.P @ u) / 2 + program.q @ u + self._constant)
        return objective, program.S @ u + program.offset, variables


class Solver:
    """Minimizes weight·f(u) + ½·yᵀ·H·y + h·y, where y is the expressions divided by their `units`.

    Clarabel is always set up for H = I and h = 0 and then updated, so that no solution depends on earlier solves.
    """

    def __init__(self, program: Program, units: Floats, is_limit: Flags, weight: float) -> None:
        import clarabel
        from scipy import sparse

        self.program, self._n = program, len(units)
        self._columns, self._rows = np.tril_indices(self._n)  # The upper triangle, column by column.
        block = sparse.csc_array((np.ones(len(self._rows)), (self._rows, self._columns)))
        own: csc_array[np.float64] = sparse.triu(weight * program.P, format="csc")
        hessian = sparse.block_diag([own, block], format="csc")
        hessian.sort_indices()
        self._hessian, self._linear = hessian.data, np.append(weight * program.q, np.zeros(self._n))
        self._hessian[own.nnz :] = self._rows == self._columns
        order = np.argsort(is_limit, kind="stable")
        links = sparse.hstack([sparse.diags_array(1 / units) @ program.S, -sparse.eye_array(self._n)], format="csr")
        matrix = sparse.vstack([sparse.hstack([program.A, sparse.csr_array((len(program.b), self._n))]), links[order]])
        bounds, limits = np.append(program.b, -(program.offset / units)[order]), int(is_limit.sum())
        cones = [*program.cones, clarabel.ZeroConeT(self._n - limits), clarabel.NonnegativeConeT(limits)]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
        # Clarabel's residuals are relative to the largest cost coefficient, which would hide errors in small ones.
        dearest = float(np.abs(self._linear).max().clip(1.0, 1e4))
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE / dearest
        settings.max_threads, settings.input_sparse_dropzeros = 1, False
        self._solver = clarabel.DefaultSolver(hessian, self._linear, sparse.csc_array(matrix), bounds, cones, settings)

    def solve(self, hessian: Floats, linear: Floats) -> Any:
        """Returns Clarabel's solution, whose `x` is u followed by y."""
        block = hessian[self._rows, self._columns]
        if not np.array_equal(block, self._hessian[-len(block) :]):
            self._hessian[-len(block) :] = block
            self._solver.update(P=self._hessian)
        self._linear[-self._n :] = linear
        self._solver.update(q=self._linear)
        return self._solver.solve()

    def check(self) -> None:
        """Raises InputError if the agent's own program is infeasible or unbounded."""
        status = str(self.solve(np.eye(self._n), np.zeros(self._n)).status)
        if "PrimalInfeasible" in status:
            raise InputError("its own constraints cannot all be met, whatever the other agents do. Relax them.")
        if "DualInfeasible" in status:
            raise InputError("its objective is unbounded, whatever the other agents do. Bound its variables.")


def _expressions_of(solution: Any, n: int) -> Floats:
    """Returns y, which is NaN if the solver has failed."""
    return np.full(n, np.nan) if "Infeasible" in str(solution.status) else np.array(solution.x[-n:])


class ConicCost(NamedCost[Parameters]):
    """A conic program as a non-smooth cost. Its `gradient` is the subgradient that the last proximal step chose."""

    has_kinks = True
    chosen: Any = None

    def __init__(self, model: Model) -> None:
        self.model, self.dimension = model, sum(coupling.length for coupling in model.couplings)
        self._solver: Solver | None = None
        self.couplings = self._measured_couplings()
        """The model's couplings, with their measured sizes and curvatures."""

    def _measured_couplings(self) -> list[Coupling]:
        items = self.model.couplings
        owner = np.repeat(np.arange(len(items)), [item.length for item in items])
        is_limit = np.array([item.kind == "limit" for item in items])[owner]
        solver = Solver(self.model.program(), np.ones(self.dimension), is_limit, 1.0)
        solver.check()
        if all(item.size for item in items):
            return items
        found = solver.solve(np.zeros((self.dimension, self.dimension)), np.zeros(self.dimension))
        alone = self._interpreted(found, 1.0)[1] if "Solved" in str(found.status) else np.zeros(self.dimension)
        return [_measured(item, solver, alone, owner == index) for index, item in enumerate(items)]

    def join(self, couplings: Sequence[Coupling], agent: int) -> None:
        """Adopts the plan's common scaling. Raises InputError if the model's couplings differ from the plan's."""
        whole = Couplings(couplings)
        planned = {item.name: (item.kind, item.shape) for item in couplings if agent in item.holders}
        if planned != {item.name: (item.kind, item.shape) for item in self.model.couplings}:
            raise InputError(f"Agent {agent}'s names, kinds or shapes are not the plan's, {planned}. Plan again.")
        held, self._cost_unit, self._solver = whole.held_by(agent), whole.cost_unit, None
        self._units, self.is_price, self._is_limit = whole.units[held], whole.is_price[held], whole.is_limit[held]

    def gradient(self, x: Floats) -> Floats:
        return np.zeros(self.dimension) if self.chosen is None else self.chosen

    def _step(self, point: Floats, tilt: Floats, penalty: Floats) -> tuple[Floats, Any]:
        if not self._solver or self._solver.program is not self.model.program():
            self._solver = Solver(self.model.program(), self._units, self._is_limit, 1 / self._cost_unit)
            self._solver.check()
        prices, hessian, linear = self.is_price, penalty.copy(), tilt - penalty @ point
        if prices.any():
            hessian[np.ix_(prices, prices)] = inverse = np.linalg.inv(penalty[np.ix_(prices, prices)])
            linear[prices] = -inverse @ linear[prices]
        solution = self._solver.solve(hessian, linear)
        y = _expressions_of(solution, self.dimension)
        return np.where(prices, hessian @ y + linear, y), solution

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector) -> Floats:
        """Takes the step. A matrix penalty must be zero between any price and any agreed value."""
        matrix = penalty if isinstance(penalty, np.ndarray) else penalty * np.eye(self.dimension)
        x = self._step(point, tilt, matrix)[0]
        self.chosen = matrix @ (point - x) - tilt
        return x

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        """Takes one implicit step, since the cost need not be smooth."""
        return self.tilted_proximal(x, drive, 1 / span)

    def solution(self, x: Floats) -> LocalSolution:
        """Recovers the private variables from x and its subgradient, so that no checkpoint has to hold them."""
        slope = self.gradient(x)
        _, found = self._step(x, -slope, np.eye(self.dimension))
        objective, values, variables = self._interpreted(found, self._cost_unit)
        return LocalSolution(objective, values, np.where(self.is_price, x, -slope), variables)

    def _interpreted(self, found: Any, cost_unit: float) -> tuple[float, Floats, dict[str, Floats]]:
        duals = cost_unit * np.array(found.z[: len(self.model.program().b)])
        return self.model.interpret(np.array(found.x[: -self.dimension]), duals)

    def prices(self, x: Floats) -> dict[str, Floats]:
        items, prices = self.model.couplings, np.where(self._is_limit, np.maximum(x, 0.0), x)
        parts = by_name(items, prices * self._cost_unit / self._units)
        return {item.name: parts[item.name] for item in items if item.kind != "agree"}

    def outputs(self, x: Floats) -> Outputs:
        return {"objective": self.solution(x).objective}

    def support(self, direction: Floats, values: Floats) -> float:
        """Returns the minimum of direction·y over the feasible y within a few thousand units of `values`."""
        near, weight = values / self._units, 1e-7
        solver = Solver(self.model.program(), self._units, self._is_limit, 0.0)
        y = _expressions_of(solver.solve(weight * np.eye(self.dimension), direction - weight * near), self.dimension)
        return float(direction @ y + weight / 2 * np.sum((y - near) ** 2))


def _measured(item: Coupling, solver: Solver, alone: Floats, own: Flags) -> Coupling:
    """Measures an expression's size, and its curvature: the penalty that gives half the largest move towards 0.

    `alone` has all the expressions at the agent's uncoupled optimum, and `own` marks the entries of `item`.
    """
    size = float(np.abs(alone[own]).max())
    size = size if size > 1e-6 else 0.0
    reach = size or 1.0
    target = alone - reach * (1.0 if item.kind == "limit" else np.where(alone < 0, -1.0, 1.0))
    moves = [0.0]
    for penalty in _PENALTIES:
        found = solver.solve(np.diag(penalty * own), -penalty * own * target)
        way = ((_expressions_of(found, len(own)) - alone) / (target - alone))[own].clip(0)
        moves.append(float(np.sqrt(np.mean(way**2))) if str(found.status) == "Solved" else moves[-1])
        if moves[-1] > 0.9:
            break
    # An expression that is fixed by constraints, or that moves at no cost, reveals no curvature.
    below = [index for index, move in enumerate(moves) if move < moves[-1] / 2]
    shows_curvature = moves[-1] > 0.01 and below[-1] > 0
    return replace(item, size=size, curvature=float(_PENALTIES[below[-1]]) if shows_curvature else 0.0)
