"""The cost of an agent in a coupled problem: a conic program, which Clarabel solves. protocol/couplings.py defines x.

The program minimizes f(u) over the agent's private variables u, and gives its coupled expressions as S·u + offset. Let
y equal those expressions, or for a `limit` be at least as large. A proximal step with the penalty M adds to f

    for the agreed values:   tilt·y + ½·(y − point)ᵀ·M·(y − point),                  and x = y
    for the prices:          ½·(y − t)ᵀ·M⁻¹·(y − t) with t = tilt − M·point,         and x = M⁻¹·(y − t)

So a step changes only the last block of the objective, and one solver serves a whole run.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from math import inf
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...protocol.arrays import Floats, Vector
from ...protocol.control.messages import Curvatures
from ...protocol.control.rows import Rows
from ...protocol.couplings import Coupling, Couplings, LocalSolution, by_name
from ...protocol.errors import InputError
from ...protocol.serialization import Parameters
from .base import NamedCost, Outputs
from .program import Axes, Program, Solved, Solver, rough_scaling

PROGRAM = "program"
"""The cost name for a `TableModel`. Only a `Problem` class can select it, and `problem.cost` cannot."""
_TABLE_PENALTY = 0.3
"""The initial penalty for a `TableModel`, which is scaled so that its values and slopes are about 1."""
_PENALTIES = 4.0 ** np.arange(-15, 16)
"""The penalties with which an expression is pulled, to measure it. They are relative to the cost's coefficients."""
_WEAK = 1e-10
"""The penalty on the expressions that are not being measured, which might otherwise be unbounded."""
_MOST_EXCESS = 1e3
"""A sum's terms are taken to be at most this many times the model's constants, though a loose bound may allow more."""
_FAR = 100.0
"""An agent reports where it would put an agreed value of over this size, in case all agents' lie close together."""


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

    def _path(self, solver: Solver) -> Iterator[Floats]:
        """Yields the coupled expressions under each penalty that pulls them towards their centres, weakest first."""
        for penalty in _PENALTIES:
            if (found := solver.pull(penalty, 0.0)).is_solved:
                with np.errstate(all="ignore"):
                    values = self.model.interpret(*solver.unscaled(found))[1]
                yield np.nan_to_num(values)

    def measure_sizes(self) -> list[Coupling]:
        """Returns the model's couplings with their sizes. Raises InputError if it is infeasible or unbounded."""
        program, items = self.model.program(), self.model.couplings
        layout = Couplings(items)
        if program.blocks is None:
            _check(Solver(program, Axes(layout.centres, layout.sizes, layout.is_limit), 1.0))
            return items
        scaling = rough_scaling(program)
        units = np.array([part.max() for part in by_name(items, np.asarray(program.S @ scaling.columns)).values()])
        solver = Solver(program, Axes(layout.centres, units[layout.owner], layout.is_limit), None, scaling)
        _check(solver)
        path, measured = list(self._path(solver)), []
        for index, item in enumerate(items):
            own, unit = layout.owner == index, float(units[index])
            knee = _knee([values[own] / unit for values in path])
            size = unit if knee is None else float(np.abs(path[knee][own]).max())
            size = size if item.kind == "agree" else min(size, _MOST_EXCESS * unit)
            alone = path[0][own] if path and item.kind == "agree" and size > _FAR else np.zeros(0)
            measured.append(replace(item, size=size if size > 1e-7 * unit else 0.0, centre=tuple(alone.tolist())))
        return measured

    def measure_curvatures(self, couplings: Sequence[Coupling]) -> Curvatures:
        """Measures each coupling's curvature, over one of its common sizes from the uncoupled optimum.

        An optimum that is more than a size from the centre counts as being that far.
        """
        layout = Couplings(couplings)
        solver = Solver(self.model.program(), Axes(layout.centres, layout.sizes, layout.is_limit), None)
        alone = next(self._path(solver), layout.centres)
        start = ((alone - layout.centres) / layout.sizes).clip(-1, 1)
        inwards, values = np.where(layout.is_limit | (start >= 0), -1.0, 1.0), []
        for index, item in enumerate(couplings):
            step = inwards * (layout.owner == index)
            penalty = _half_penalty(solver, start, step) or _half_penalty(solver, start, -step)
            values.append(penalty * solver.cost_unit / item.size**2)
        return Curvatures(values, solver.coefficient)

    def join(self, couplings: Sequence[Coupling], agent: int) -> None:
        """Adopts the plan's common scaling. Raises InputError if the model's couplings differ from the plan's."""
        whole = Couplings(couplings)
        planned = {item.name: (item.kind, item.shape) for item in couplings if agent in item.holders}
        if planned != {item.name: (item.kind, item.shape) for item in self.model.couplings}:
            raise InputError(f"Agent {agent}'s names, kinds or shapes are not the plan's, {planned}. Plan again.")
        held, self._cost_unit, self._solver = whole.held_by(agent), whole.cost_unit, None
        self._axes = Axes(whole.centres[held], whole.units[held], whole.is_limit[held])
        self.is_price = whole.is_price[held]

    def gradient(self, x: Floats) -> Floats:
        return np.zeros(self.dimension) if self.chosen is None else self.chosen

    def _step(self, point: Floats, tilt: Floats, penalty: Floats) -> tuple[Floats, Solved]:
        if not self._solver or self._solver.program is not self.model.program():
            self._solver = Solver(self.model.program(), self._axes, self._cost_unit)
            _check(self._solver)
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


def _check(solver: Solver) -> None:
    """Raises InputError if the agent's own program is infeasible or unbounded."""
    status = solver.pull(1.0, 0.0).status
    if "PrimalInfeasible" in status:
        raise InputError("its own constraints cannot all be met, whatever the other agents do. Relax them.")
    if "DualInfeasible" in status:
        raise InputError("its objective is unbounded, whatever the other agents do. Bound its variables.")


def _knee(path: Sequence[Floats]) -> int | None:
    """Returns the place on the path of an expression, under growing penalties, where it has its typical size.

    The uncoupled optimum will not do, since a utility such as log(x) has none, or one at a distant bound. But once the
    pull has about the strength of the cost's own slope, each move is a quarter of the one before. The result is a
    place just before that. It is None if the path starts so, as it does for a linear cost with no bound.
    """
    moves = [np.abs(y - following).max() for y, following in pairwise(path)]
    for place, (move, following) in enumerate(pairwise(moves)):
        if move > max(0.01 * np.abs(path[place]).max(), 1e-7) and following < 0.3 * move:
            return place - 2 if place >= 2 else None
    return len(path) - 1 if path else None


def _half_penalty(solver: Solver, start: Floats, step: Floats) -> float:
    """Returns the greatest penalty that moves y less than half as far along `step` as any penalty does.

    It is 0 for an expression that is fixed by constraints, or that moves at no cost, and so shows no curvature.
    """
    own, moves = step != 0, [0.0]
    for penalty in _PENALTIES:
        found = solver.pull(np.where(own, penalty, _WEAK), start + step)
        way = ((found.y - start) * step)[own].clip(0)
        moves.append(float(np.sqrt(np.mean(way**2))) if found.is_solved else moves[-1])
        if moves[-1] > 0.9:
            break
    below = [place for place, move in enumerate(moves) if move < moves[-1] / 2]
    return float(_PENALTIES[below[-1] - 1]) if moves[-1] > 0.01 and below[-1] > 2 else 0.0
