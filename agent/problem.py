"""An agent's own part of the problem: from its rows, or its user's code, to a cost and a start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.errors import InputError
from ..protocol.plan import Part
from ..protocol.rows import Rows
from .costs import COSTS
from .costs.base import Share
from .local_cost import OnArrays
from .noise import measure_noise
from .plugins import Plugins, construct
from .user_parts import UserCost


@dataclass(frozen=True)
class LocalProblem:
    agent: int
    agents: int
    spec: dict[str, Any]
    """The scenario's `[problem]`, without its data."""
    rows: Rows | None

    @property
    def _part(self) -> Part:
        return Part(**self.spec["cost"])

    def moments(self) -> dict[str, Any]:
        """What standardization needs. A table of parameters is not standardized, so tells nothing."""
        rows, part = self.rows, self._part
        if rows is None or (part.sha256 is None and COSTS[part.name].columns):
            empty = np.zeros(0)
            return {"columns": [], "indexed": False, "labels": [], "rows": 0, "mean": empty, "m2": empty}
        mean = m2 = np.zeros(len(rows.columns))
        if self.spec["standardize"]:
            mean = rows.features.mean(axis=0)
            m2 = ((rows.features - mean) ** 2).sum(axis=0)
        described = {"columns": list(rows.columns), "indexed": rows.indexed, "labels": list(rows.labels)}
        return {**described, "rows": len(rows.features), "mean": mean, "m2": m2}

    def cost(self, features: dict[str, Any] | None, positions: list[int], plugins: Plugins) -> Any:
        """The cost, on arrays. `features` is the coordinator's answer to everyone's moments."""
        part, spec = self._part, self.spec
        table = self._standardized(features, positions) if features else {}
        if part.sha256 is not None:
            source = plugins.find(part)
            if isinstance(source, list | tuple):
                if len(source) != self.agents:
                    raise InputError(f"problem.cost lists {len(source)} costs for {self.agents} agents.")
                made = source[self.agent - 1]
            elif hasattr(source, "gradient") and not isinstance(source, type):
                made = source
            else:
                made = construct(part, source, self.agent, **table)
            cost: Any = UserCost(made, table["features"].shape[1] if table else spec["dimension"])
            if cost.dimension <= spec["most_dimension"]:
                cost.noise = measure_noise(cost.gradient, self.start(cost.dimension))
        else:
            assert self.rows is not None
            share = Share(
                **(table or {"features": self.rows.features, "target": self.rows.target}),
                total_rows=features["rows"] if features else self.agents,
                agents=self.agents,
                **{key: spec[key] for key in ("l2", "intercept", "delta", "demand")},
            )
            try:
                cost = COSTS[part.name].build(share)
            except InputError as error:
                raise InputError(f"{spec['source']}, data row {self.agent}: {error}") from None
        return OnArrays(cost) if getattr(cost, "takes_floats", False) else cost

    def _standardized(self, features: dict[str, Any], positions: list[int]) -> dict[str, Any]:
        assert self.rows is not None
        width = len(features["mean"])
        table = np.zeros((len(self.rows.features), width + self.spec["intercept"]))
        table[:, positions] = self.rows.features
        table[:, :width] -= features["mean"]
        table[:, :width] *= features["factor"]
        table[:, width:] = 1.0
        target = self.rows.target
        if features["labels"]:
            signs = np.array([1.0 if label == features["labels"][1] else -1.0 for label in self.rows.labels])
            target = signs[target.astype(np.int64)]
        return {"features": table, "target": target}

    def start(self, dimension: int) -> Floats:
        given = self.spec["start"]
        if isinstance(given, str):
            return np.random.default_rng([self.spec["seed"], self.agent]).standard_normal(dimension)
        start = np.array(given, np.float64)
        if dimension == 1 and start.shape == (self.agents,):
            return start[self.agent - 1 : self.agent].copy()
        if start.shape not in ((), (dimension,)):
            raise InputError(
                f"problem.start has {start.size} values, for {self.agents} agents and x of dimension "
                f"{dimension}. Give one number, one for each coordinate, or a list for each agent."
            )
        return np.zeros(dimension) + start
