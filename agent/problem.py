"""An agent's own part of the problem: from its rows, or its user's code, to a cost and a start."""

from dataclasses import dataclass

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.control import Columns
from ..protocol.errors import InputError
from ..protocol.plan import ProblemSpec
from ..protocol.rows import Features, Rows
from ..protocol.serialization import checked
from .costs.base import Cost, Share
from .kinds import cost_kind
from .numerics.noise import measure_noise
from .plugins.loading import Plugins
from .plugins.user_cost import UserCost, make_cost


@dataclass(frozen=True)
class LocalProblem:
    agent: int
    agents: int
    spec: ProblemSpec
    rows: Rows | None

    def columns(self) -> Columns:
        """A table of parameters is not standardized, so tells nothing."""
        rows = self.rows
        if rows is None or cost_kind(self.spec.cost).columns:
            return Columns([], False, [], 0, np.zeros(0), np.zeros(0))
        mean = m2 = np.zeros(len(rows.columns))
        if self.spec.standardize:
            mean = rows.features.mean(axis=0)
            m2 = ((rows.features - mean) ** 2).sum(axis=0)
        return Columns(list(rows.columns), rows.indexed, list(rows.labels), len(rows.features), mean, m2)

    def cost(self, features: Features | None, positions: list[int], plugins: Plugins) -> Cost:
        """`features` is the coordinator's answer to everyone's columns."""
        table = self._standardized(features, positions) if features else {}
        if self.spec.cost.sha256:
            return self._users_cost(table, plugins)
        try:
            return self.built_in_cost(table, features.rows if features else self.agents)
        except InputError as error:
            raise InputError(f"{self.spec.source}, data row {self.agent}: {error}") from None

    def built_in_cost(self, table: dict[str, Floats], total_rows: int) -> Cost:
        """With no `table`, on the agent's rows as they are."""
        assert self.rows is not None
        kind, table = cost_kind(self.spec.cost), table or {"features": self.rows.features, "target": self.rows.target}
        share = Share(table["features"], table["target"], total_rows, self.agents, self.spec.intercept)
        return kind.build(share, checked(self.spec.keys, kind.parameters))

    def _users_cost(self, table: dict[str, Floats], plugins: Plugins) -> Cost:
        made = make_cost(self.spec.cost, plugins, self.agent, self.agents, table)
        cost = UserCost(made, table["features"].shape[1] if table else self.spec.dimension)
        if cost.dimension <= self.spec.most_dimension:
            cost.noise = measure_noise(cost.gradient, self.start(cost.dimension))
        return cost

    def _standardized(self, features: Features, positions: list[int]) -> dict[str, Floats]:
        assert self.rows is not None
        width = len(features.mean)
        table = np.zeros((len(self.rows.features), width + self.spec.intercept))
        table[:, positions] = self.rows.features
        table[:, :width] -= features.mean
        table[:, :width] *= features.factor
        table[:, width:] = 1.0
        target = self.rows.target
        if features.labels:
            signs = np.array([1.0 if label == features.labels[1] else -1.0 for label in self.rows.labels])
            target = signs[target.astype(np.int64)]
        return {"features": table, "target": target}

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
