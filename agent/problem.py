"""Builds one agent's cost, regularizer and starting point, from its rows of data or from a user's code."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..protocol.arrays import Flags, Floats
from ..protocol.control.messages import Columns
from ..protocol.control.rows import Features, Rows
from ..protocol.errors import InputError
from ..protocol.plan import ProblemSpec, TermSpec
from ..protocol.serialization import checked
from .build import cost_kind
from .costs.base import Cost, Share
from .costs.conic import PROGRAM, ConicCost, TableModel
from .costs.design import SMALL_CELLS, DenseDesign, standardized
from .numerics.proximal import Separable, Term
from .plugins.loading import Plugins
from .plugins.user_cost import CvxpyModel, Local, UserCost, UserTerm, make_cost

_MOST_DENSE_CELLS = 250_000_000


@dataclass(frozen=True)
class LocalProblem:
    agent: int
    agents: int
    spec: ProblemSpec
    rows: Rows | None

    def columns(self) -> Columns:
        """Returns the columns and their moments. The result is empty for parameters, which are not standardized."""
        rows = self.rows
        if rows is None or cost_kind(self.spec.cost).columns or self.spec.cost.name == PROGRAM:
            return Columns([], False, [], 0, np.zeros(0), np.zeros(0))
        mean, m2 = _moments(rows) if self.spec.standardize else np.zeros((2, len(rows.columns)))
        return Columns(list(rows.columns), rows.indexed, list(rows.labels), len(rows.features), mean, m2)

    def cost(self, features: Features | None, positions: list[int], plugins: Plugins) -> Cost:
        """Builds the cost. `features` is the standardization that the coordinator computed over all agents' rows."""
        if self.spec.cost.is_users:
            cost = self._users_cost(features, positions, plugins)
        elif self.spec.cost.name == PROGRAM and self.rows:
            cost = conic_cost(self.rows, self.agent)
        else:
            try:
                cost = self.built_in_cost(features, positions)
            except InputError as error:
                raise InputError(f"{self.spec.source}, data row {self.agent}: {error}") from None
        if self.spec.term and cost.dimension <= self.spec.most_dimension:
            cost.add_term(make_term(self.spec.term, features, cost.dimension, plugins).times(1 / self.agents))
        return cost

    def built_in_cost(self, features: Features | None, positions: list[int]) -> Cost:
        """Builds the cost on the agent's samples or, without `features`, on its row of parameters."""
        assert self.rows is not None
        kind, rows, spec = cost_kind(self.spec.cost), self.rows, self.spec
        if features is None:
            share = Share(DenseDesign(rows.features), rows.target, self.agents, self.agents, False, rows.columns)
        else:
            design, target = standardized(rows, features, positions, spec.intercept, True), _target(rows, features)
            share = Share(
                design, target, features.rows, self.agents, spec.intercept, outputs=features.outputs, batch=spec.batch
            )
        return kind.build(share, checked(spec.keys, kind.parameters))

    def _users_cost(self, features: Features | None, positions: list[int], plugins: Plugins) -> Cost:
        table, dimension = {}, self.spec.dimension
        if features:
            assert self.rows is not None
            accepts_sparse = bool(getattr(plugins.find(self.spec.cost), "accepts_sparse", False))
            if not accepts_sparse and features.rows * len(features.names) > _MOST_DENSE_CELLS:
                raise InputError(
                    f"{self.spec.source} has too many cells for {self.spec.cost.name} to get them as an array. Give it "
                    "the attribute accepts_sparse = True: `features` is then a SciPy LinearOperator."
                )
            design = standardized(self.rows, features, positions, self.spec.intercept, accepts_sparse)
            table, dimension = {"features": design.for_a_user(), "target": self.rows.target}, design.shape[1]
        made = make_cost(self.spec.cost, plugins, self.agent, self.agents, table)
        if isinstance(made, Local):
            return conic_cost(made, self.agent)
        cost = UserCost(made, dimension)
        if cost.dimension <= self.spec.most_dimension:
            cost.measure_noise(self.start(cost.dimension))
        return cost

    def start(self, dimension: int) -> Floats:
        given = self.spec.start
        if isinstance(given, str):
            return np.random.default_rng([self.spec.seed, self.agent]).standard_normal(dimension)
        start = np.array(given, np.float64)
        if dimension == 1 and start.shape == (self.agents,):
            return start[self.agent - 1 : self.agent].copy()
        if start.shape not in ((), (dimension,)):
            raise InputError(
                f"problem.start has {start.size} values, for {self.agents} agents and x of dimension "
                f"{dimension}. Give one number, one for each coordinate, or a list for each agent."
            )
        return np.zeros(dimension) + start


def conic_cost(source: Local | Rows, agent: int) -> ConicCost:
    """Builds the cost of an agent in a coupled problem, from a user's model or from a program's table."""
    with blaming(agent):
        return ConicCost(CvxpyModel(source) if isinstance(source, Local) else TableModel(source))


@contextmanager
def blaming(agent: int) -> Iterator[None]:
    """Names the agent in any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Agent {agent}: {error}") from None


def _moments(rows: Rows) -> tuple[Floats, Floats]:
    """Returns each column's mean, and its sum of squared deviations."""
    count, width = len(rows.target), len(rows.columns)
    if rows.sparse is None or count * width <= SMALL_CELLS:
        table = rows.as_dense()
        origin = summing_origin(table.min(axis=0), table.max(axis=0))
        shifted = table - origin
        mean = shifted.mean(axis=0)
        return origin + mean, ((shifted - mean) ** 2).sum(axis=0)
    matrix, columns = rows.as_sparse(), rows.sparse.columns
    origin = summing_origin(matrix.min(axis=0).toarray().ravel(), matrix.max(axis=0).toarray().ravel())
    values, zeros = rows.sparse.values - origin[columns], count - np.bincount(columns, minlength=width)
    mean = np.bincount(columns, values, width) / count
    return origin + mean, np.bincount(columns, (values - mean[columns]) ** 2, width) + zeros * mean**2


def summing_origin(least: Floats, greatest: Floats) -> Floats:
    """Returns what to subtract from each column before summing it.

    A column of nearly equal numbers, such as timestamps, would lose its variation in a plain sum. Subtracting one of
    its values is exact, and leaves a constant column with a deviation of exactly 0.
    """
    return np.where(greatest - least <= 1e-3 * np.abs(least), least, 0.0)


def _target(rows: Rows, features: Features) -> Floats:
    if not features.labels:
        return rows.target
    numbers = {label: float(place) for place, label in enumerate(features.labels)}
    own = np.array([numbers[label] for label in rows.labels])[rows.target.astype(np.int64)]
    return own if features.outputs > 1 else 2 * own - 1


def make_term(spec: TermSpec, features: Features | None, n: int, plugins: Plugins) -> Term:
    """Builds the regularizer. For a linear model, it standardizes the bounds, and leaves the intercepts free."""
    if spec.own:
        return UserTerm.of(spec.own, plugins)
    if not is_linear_model(spec, features, n):
        return Separable(np.full(n, spec.l1), *bounds(spec, n))
    assert features
    lower, upper = (in_standard_units(side, features) for side in bounds(spec, len(features.names)))

    def laid_out(weights: Floats, intercept: float) -> Floats:
        return np.tile(np.append(weights, intercept) if spec.intercept else weights, features.outputs)

    return Separable(laid_out(np.full(len(lower), spec.l1), 0.0), laid_out(lower, -np.inf), laid_out(upper, np.inf))


def is_linear_model(spec: TermSpec, features: Features | None, n: int) -> bool:
    """Tells whether x is one weight per column, and an intercept. A user's cost may lay out x in its own way."""
    return features is not None and n == features.outputs * (len(features.names) + spec.intercept)


def in_standard_units(weights: Floats, features: Features) -> Floats:
    """Converts weights from the table's units to standardized ones. A constant column has no effect, and gets 0."""
    return np.divide(weights, features.factor, out=np.zeros(len(weights)), where=features.factor > 0)


def bounds(spec: TermSpec, weights: int) -> tuple[Floats, Floats]:
    """Returns the lower and the upper bounds, in the units in which they were given."""
    filled = []
    for key, given, missing in (("lower", spec.lower, -np.inf), ("upper", spec.upper, np.inf)):
        if len(given) not in (1, weights):
            raise InputError(
                f"problem.{key} has {len(given):,} values, for {weights:,} weights. Give one number, or one for each "
                "weight. The intercept takes none."
            )
        filled.append(np.zeros(weights) + [missing if bound is None else bound for bound in given])
    return filled[0], filled[1]


_HELD_OUT_STREAM = 7
"""Added to the seed's entropy, so that the held-out rows are independent of a random split or start."""


def held_out(rows: Rows, share: float, seed: int, agent: int = 0, groups: Sequence[ArrayLike] = ()) -> Flags:
    """Marks the rows to hold out for testing. Each class, and each value in `groups`, keeps one row for fitting."""
    count = len(rows.target)
    order, may_go = np.random.default_rng([seed, agent, _HELD_OUT_STREAM]).permutation(count), np.ones(count, bool)
    for values in (rows.target if rows.labels else np.zeros(count), *groups):
        may_go[np.unique(np.asarray(values)[order], return_index=True)[1]] = False
    held = np.zeros(count, bool)
    held[order[may_go][::-1][: round(share * count)]] = True
    return held


def split_own(rows: Rows, share: float, seed: int, agent: int) -> tuple[Rows, Rows]:
    """Splits an agent's private table into the rows for fitting and the rows for testing."""
    held = held_out(rows, share, seed, agent)
    return rows.only(np.flatnonzero(~held)), rows.only(np.flatnonzero(held))
