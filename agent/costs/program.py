"""Conic programs, their scaling, and the solver for an agent's steps.

Clarabel's tolerances are relative to the largest numbers in a program, and its own equilibration neither shifts the
variables nor scales them by more than 1e4. So a user's model is first restated in variables of order 1. That makes the
result the same in watts as in megawatts, and far from the origin as near it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...protocol.arrays import Flags, Floats, Integers, Vector
from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError

_TOLERANCE = 1e-11
_MOST_GROWTH = 30.0
"""A limit counts as distant if it lies this many times as far away as the model's own constants suggest."""
_BREAKDOWNS = "InsufficientProgress", "NumericalError", "MaxIterations"


class Program(NamedTuple):
    """One agent's problem in Clarabel's form: minimize ½·uᵀ·P·u + q·u, such that b − A·u lies in `cones`.

    The expressions that couple the agent to the others are S·u + offset.
    """

    P: SparseMatrix
    q: Floats
    A: SparseMatrix
    b: Floats
    cones: list[Any]
    S: SparseMatrix
    offset: Floats
    blocks: Integers | None = None
    """The lengths of the groups of rows that must be scaled alike. It is None if the program is well scaled already."""

    @property
    def is_inequality(self) -> Flags:
        """Marks the rows of linear inequalities."""
        import clarabel

        assert self.blocks is not None
        linear = clarabel.ZeroConeT, clarabel.NonnegativeConeT
        marks = [[type(cone) is linear[1]] * cone.dim if isinstance(cone, linear) else [False] for cone in self.cones]
        return np.repeat(np.concatenate(marks).astype(bool), self.blocks)


class Axes(NamedTuple):
    """How each entry of the coupled expressions is scaled, and whether it belongs to a `limit`."""

    centres: Floats
    units: Floats
    sizes: Floats
    is_limit: Flags


class Scaling(NamedTuple):
    """The change of variables u = origin + columns·v, and a factor for each constraint."""

    origin: Floats
    columns: Floats
    rows: Floats


def _scaled(matrix: SparseMatrix, rows: Floats, columns: Floats) -> SparseMatrix:
    from scipy.sparse import csr_array

    return csr_array(matrix * columns * rows[:, None])


def _geometric_scaling(matrix: SparseMatrix, blocks: Integers, sides: Floats, trust: Floats) -> tuple[Floats, Floats]:
    """Returns factors for the rows and columns that bring the entries nearest to 1, in the mean of their logarithms.

    `sides` is a further column, which has no factor of its own, and `trust` weighs each of its entries. The method is
    that of Curtis and Reid (1972).
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    whole, width = sparse.hstack([matrix, sparse.csr_array(sides[:, None])], format="csr"), matrix.shape[1]
    rows, columns = whole.nonzero()
    block_of, weights = np.repeat(np.arange(len(blocks)), blocks), np.where(columns == width, trust[rows], 1.0)
    parts = [sparse.eye_array(len(blocks), format="csr")[block_of[rows]]]
    parts.append(sparse.eye_array(width + 1, width, format="csr")[columns])
    system = _scaled(sparse.hstack(parts, format="csr"), weights, np.ones(len(blocks) + width))
    logs = lsqr(system, -weights * np.log2(np.abs(whole[rows, columns])), atol=1e-12, btol=1e-12, iter_lim=5000)[0]
    factors = 2.0 ** np.round(logs)
    return factors[block_of], factors[len(blocks) :]


def rough_scaling(program: Program) -> Scaling:
    """Scales a program by its own constants, for use while the sizes of its expressions are not known.

    A bound that 0 satisfies, or an expression's constant, may be far away. These count only where nothing else does.
    So does the minimizer of each variable's own quadratic cost.
    """
    from scipy import sparse

    assert program.blocks is not None
    matrix = sparse.vstack([program.A, program.S, sparse.diags_array(program.P.diagonal())], format="csr")
    sides, is_firm = np.concatenate([program.b, program.offset, program.q]), ~program.is_inequality | (program.b < 0)
    trust = np.append(np.where(is_firm, 1.0, 0.01), np.full(len(sides) - len(program.b), 0.1))
    blocks = np.append(program.blocks, np.ones(len(sides) - len(program.b), np.int64))
    rows, columns = _geometric_scaling(matrix, blocks, sides, trust)
    return _without_large_slack(program, Scaling(np.zeros(len(columns)), columns, rows[: len(program.b)]))


def scaling_for(program: Program, axes: Axes) -> Scaling:
    """Scales a program so that its variables are of order 1 while its expressions have their typical sizes."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    if program.blocks is None:
        return Scaling(np.zeros(len(program.q)), np.ones(len(program.q)), np.ones(len(program.b)))
    # A limit's size may be another agent's slack, which says nothing of this agent's variables.
    own = _MOST_GROWTH * np.asarray(program.S @ rough_scaling(program).columns)
    is_capped = axes.is_limit & bool(program.b.any() or program.offset.any())
    sides = np.append(0 * program.b, np.where(is_capped, np.minimum(axes.sizes, own), axes.sizes))
    matrix = sparse.vstack([program.A, program.S], format="csr")
    rows, columns = _geometric_scaling(matrix, np.append(program.blocks, [1] * len(own)), sides, np.ones(len(sides)))
    # The origin meets the equations as nearly as it can. Inequalities are left out, since a bound may be far away.
    weights = rows * ~np.append(program.is_inequality, axes.is_limit)
    targets = weights * np.append(program.b, axes.centres - program.offset)
    origin = columns * lsqr(_scaled(matrix, weights, columns), targets, atol=1e-14, btol=1e-14)[0]
    return _without_large_slack(program, Scaling(origin, columns, rows[: len(program.b)]))


def _without_large_slack(program: Program, scaling: Scaling) -> Scaling:
    """Scales down each inequality whose bound is far from the origin."""
    slack = program.is_inequality * scaling.rows * (program.b - program.A @ scaling.origin)
    return scaling._replace(rows=scaling.rows / np.maximum(slack, 1.0))


class Solved(NamedTuple):
    status: str
    y: Floats
    """The scaled expressions, which are NaN if the program is infeasible or unbounded."""
    raw: Any
    """Clarabel's solution. It copies a vector each time that one is read."""

    @property
    def is_solved(self) -> bool:
        return self.status in ("Solved", "AlmostSolved")


class Solver:
    """Minimizes f(u)/cost_unit + ½·yᵀ·H·y + h·y, where y is the expressions less `centres`, divided by `units`.

    Clarabel is always set up for H = I and h = 0 and then updated, so that no solution depends on earlier solves.
    """

    def __init__(self, program: Program, axes: Axes, cost_unit: float | None, scaling: Scaling | None = None) -> None:
        """Without a `cost_unit`, the objective's largest scaled coefficient serves as one."""
        import clarabel
        from scipy import sparse

        centres, units, _, is_limit = axes
        self.program, self._n = program, len(units)
        origin, columns, rows = self._scaling = scaling or scaling_for(program, axes)
        quadratic, linear = _scaled(program.P, columns, columns), columns * (program.q + program.P @ origin)
        self.coefficient = float(np.abs(np.append(quadratic.data, linear)).max())
        self.cost_unit = cost_unit or self.coefficient or 1.0
        self._columns, self._rows = np.tril_indices(self._n)  # The upper triangle, column by column.
        block = sparse.csc_array((np.ones(len(self._rows)), (self._rows, self._columns)))
        own = sparse.triu(1 / self.cost_unit * quadratic, format="csc")
        hessian = sparse.block_diag([own, block], format="csc")
        hessian.sort_indices()
        self._hessian, self._linear = hessian.data, np.append(1 / self.cost_unit * linear, np.zeros(self._n))
        self._hessian[own.nnz :] = self._rows == self._columns
        order, limits = np.argsort(is_limit, kind="stable"), int(is_limit.sum())
        links = sparse.hstack([_scaled(program.S, 1 / units, columns), -sparse.eye_array(self._n)], format="csr")
        at_origin = (program.S @ origin + program.offset - centres) / units
        slack = np.where(is_limit & (at_origin < -_MOST_GROWTH), -at_origin, 1.0)  # A distant limit is scaled down.
        constraints = sparse.hstack([_scaled(program.A, rows, columns), sparse.csr_array((len(rows), self._n))])
        matrix = sparse.vstack([constraints, _scaled(links, 1 / slack, np.ones(links.shape[1]))[order]])
        bounds = np.append(rows * (program.b - program.A @ origin), -(at_origin / slack)[order])
        cones = [*program.cones, clarabel.ZeroConeT(self._n - limits), clarabel.NonnegativeConeT(limits)]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
        # Clarabel's residuals are relative to the largest cost coefficient, which would hide errors in small ones.
        dearest = float(np.abs(self._linear).max().clip(1.0, 1e4))
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE / dearest
        settings.max_threads, settings.input_sparse_dropzeros = 1, False
        self._solver = clarabel.DefaultSolver(hessian, self._linear, sparse.csc_array(matrix), bounds, cones, settings)

    def solve(self, hessian: Floats, linear: Floats) -> Solved:
        block = hessian[self._rows, self._columns]
        if not np.array_equal(block, self._hessian[-len(block) :]):
            self._hessian[-len(block) :] = block
            self._solver.update(P=self._hessian)
        self._linear[-self._n :] = linear
        self._solver.update(q=self._linear)
        raw = self._solver.solve()
        if str(raw.status) in _BREAKDOWNS:  # This happens now and then with exponential cones. Shorter steps avoid it.
            raw = self._solve_with_shorter_steps()
        status = str(raw.status)
        return Solved(status, np.full(self._n, np.nan) if "Infeasible" in status else np.array(raw.x[-self._n :]), raw)

    def _solve_with_shorter_steps(self) -> Any:
        usual, cautious = self._solver.get_settings(), self._solver.get_settings()
        cautious.max_step_fraction = 0.7
        self._solver.update(settings=cautious)
        raw = self._solver.solve()
        self._solver.update(settings=usual)
        return raw

    def pull(self, penalty: Vector, target: Vector) -> Solved:
        """Solves with the coupled expressions y pulled towards `target`: ½·penalty·‖y − target‖² is added."""
        weights = penalty * np.ones(self._n)
        return self.solve(np.diag(weights), -weights * target)

    def check(self) -> None:
        """Raises InputError if the agent's own program is infeasible or unbounded."""
        status = self.pull(1.0, 0.0).status
        if "PrimalInfeasible" in status:
            raise InputError("its own constraints cannot all be met, whatever the other agents do. Relax them.")
        if "DualInfeasible" in status:
            raise InputError("its objective is unbounded, whatever the other agents do. Bound its variables.")

    def unscaled(self, found: Solved) -> tuple[Floats, Floats]:
        """Returns the program's own variables u, and the multipliers of its constraints."""
        origin, columns, rows = self._scaling
        return origin + columns * found.raw.x[: -self._n], self.cost_unit * rows * found.raw.z[: len(rows)]
