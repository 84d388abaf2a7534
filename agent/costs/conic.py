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
from math import inf
from typing import Any

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.control.rows import Rows
from ...protocol.couplings import Coupling, Couplings, LocalSolution, by_name
from ...protocol.errors import InputError
from ...protocol.serialization import Parameters
from .base import NamedCost, Outputs
from .program import Axes, Program, Solved, Solver

PROGRAM = "program"
"""The cost name for a `TableModel`. Only a `Problem` class can select it, and `problem.cost` cannot."""
_TABLE_PENALTY = 0.3
"""The initial penalty for a `TableModel`, which is scaled so that its values and slopes are about 1."""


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


class ConicCost(NamedCost[Parameters]):
    """A conic program as a non-smooth cost. Its `gradient` is the subgradient that the last proximal step chose."""

    has_kinks = True
    chosen: Any = None

    def __init__(self, model: Model) -> None:
        self.model, self.dimension = model, sum(coupling.length for coupling in model.couplings)
        self._solver: Solver | None = None

    def join(self, couplings: Sequence[Coupling], agent: int) -> None:
        """Adopts the plan's common scaling. Raises InputError if the model's couplings differ from the plan's."""
        whole = Couplings(couplings)
        planned = {item.name: (item.kind, item.shape) for item in couplings if agent in item.holders}
        if planned != {item.name: (item.kind, item.shape) for item in self.model.couplings}:
            raise InputError(f"Agent {agent}'s names, kinds or shapes are not the plan's, {planned}. Plan again.")
        held, self._cost_unit, self._solver = whole.held_by(agent), whole.cost_unit, None
        self._axes = Axes(whole.centres[held], whole.units[held], whole.sizes[held], whole.is_limit[held])
        self.is_price = whole.is_price[held]

    def gradient(self, x: Floats) -> Floats:
        return np.zeros(self.dimension) if self.chosen is None else self.chosen

    def _step(self, point: Floats, tilt: Floats, penalty: Floats) -> tuple[Floats, Solved]:
        if not self._solver or self._solver.program is not self.model.program():
            self._solver = Solver(self.model.program(), self._axes, self._cost_unit)
            self._solver.check()
        prices, hessian, linear = self.is_price, penalty.copy(), tilt - penalty @ point
        if prices.any():
            hessian[np.ix_(prices, prices)] = inverse = np.linalg.inv(penalty[np.ix_(prices, prices)])
            linear[prices] = -inverse @ linear[prices]
        found = self._solver.solve(hessian, linear)
        return np.where(prices, hessian @ found.y + linear, found.y), found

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
        again, found = self._step(x, -slope, np.eye(self.dimension))
        assert self._solver
        objective, values, variables = self.model.interpret(*self._solver.unscaled(found))
        gap, noise = abs(found.raw.obj_val - found.raw.obj_val_dual), float(np.abs(again - x).max())
        return LocalSolution(objective, values, np.where(self.is_price, x, -slope), variables, gap, noise)

    def prices(self, x: Floats) -> dict[str, Floats]:
        items, prices = self.model.couplings, np.where(self._axes.is_limit, np.maximum(x, 0.0), x)
        parts = by_name(items, prices * self._cost_unit / self._axes.units)
        return {item.name: parts[item.name] for item in items if item.kind != "agree"}

    def outputs(self, x: Floats) -> Outputs:
        return {"objective": self.solution(x).objective}

    def support(self, direction: Floats, values: Floats) -> float:
        """Returns the minimum of direction·y over the feasible y that are not thousands of times as large as now."""
        near = (values - self._axes.centres) / self._axes.units
        weight = 1e-7 / max(1.0, float(np.abs(near).max()))
        found = Solver(self.model.program(), self._axes, inf).pull(weight, near - direction / weight)
        return float(direction @ found.y + weight / 2 * np.sum((found.y - near) ** 2)) if found.is_solved else -inf
