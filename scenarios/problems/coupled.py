"""Coupled problems: each agent has its own convex model, and named expressions tie the models together.

protocol/couplings.py defines x for these, and agent/costs/conic.py an agent's local step.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any, ClassVar

import msgspec
import numpy as np
from msgspec import Struct

from ...agent.costs.base import Outputs
from ...agent.costs.conic import ConicCost, Model
from ...agent.costs.program import Program
from ...protocol.arrays import Flags, Floats
from ...protocol.control.messages import Curvatures
from ...protocol.couplings import Coupling, Couplings, LocalSolution, by_name
from ...protocol.display import Column, Table, number
from ...protocol.errors import InputError
from ..graphs.graph import Graph, check_limits, component_labels, from_edges
from .answer import FinalState, Scores, Solution
from .fit import Fit

_CENTRAL_PENALTY, _CENTRAL_STEPS = 1e-2, 30
_EXACT, _LOOSE = 1e-10, 1e-7
"""The central solve aims for a subgradient below the first, and accepts one below the second."""
_LEAST_COST = 1e-4
"""An objective near 0 is judged against this share of the cost unit, which is only an estimate."""
_MOST_SHOWN = 6
_MOST_ON_PAGE = 100


def merge_couplings(reports: Sequence[Sequence[Coupling]]) -> list[Coupling]:
    """Merges the couplings that the agents report, and checks that each name has one kind and one shape."""
    holders: defaultdict[str, dict[int, Coupling]] = defaultdict(dict)
    for agent, report in enumerate(reports, 1):
        if not report:
            raise InputError(f"Agent {agent}'s cost is no qdpd.Local, and others' are. Give every agent one.")
        for item in report:
            holders[item.name][agent] = item
    merged = []
    for name, held in sorted(holders.items()):
        (first, item), *others = held.items()
        if not others:
            raise InputError(
                f"Only agent {first} has the name {name!r}. Check its spelling, or make it a constraint of that model."
            )
        for agent, other in others:
            if (other.kind, other.shape) != (item.kind, item.shape):
                raise InputError(
                    f"Agent {agent} gives {name!r} as `{other.kind}` with the shape {other.shape}, and agent {first} "
                    f"as `{item.kind}` with {item.shape}. Make them the same."
                )
        merged.append(_with_common_size(item, held))
    return merged


def _with_common_size(item: Coupling, held: dict[int, Coupling]) -> Coupling:
    """Takes the greatest size. If all agents would put the value near one distant point, that becomes its centre."""
    sizes, centre = np.max([own.sizes for own in held.values()], axis=0), list[float]()
    points = [own.centre for own in held.values()]
    if all(len(point) == item.length for point in points):
        middle = np.median(points, axis=0)
        if (spread := (np.abs(points - middle) / sizes).max()) < 0.01 * (np.abs(middle) / sizes).max():
            sizes, centre = sizes * max(spread, 1e-6), middle.tolist()
    item = item.with_sizes(sizes if sizes.any() else sizes + 1)
    return msgspec.structs.replace(item, holders=tuple(held), centre=tuple(centre))


def with_curvatures(couplings: Sequence[Coupling], reports: Sequence[Curvatures]) -> list[Coupling]:
    """Gives each coupling the greatest curvature that an agent reports, which lists those of its own names in order.

    A negligible one is increased until curvature·size² equals the largest such value of any coupling. A limit may bind
    only because of the other couplings, so a price's curvature is often underestimated. The method recovers from an
    overestimate for a price, and from an underestimate for an agreed value, but not vice versa.
    """
    unread = [iter(report.values) for report in reports]
    costs = [max(next(unread[agent - 1]) for agent in item.holders) * item.size**2 for item in couplings]
    most = max(costs) or max(report.coefficient for report in reports) or 1.0
    least = {"agree": 1e-12 * most, "balance": 0.1 * most, "limit": 0.1 * most}
    return [
        msgspec.structs.replace(item, curvature=(cost if cost >= least[item.kind] else most) / item.size**2)
        for item, cost in zip(couplings, costs, strict=True)
    ]


def linking_graph(couplings: Sequence[Coupling], graph: Graph, is_given: bool) -> Graph:
    """Keeps the links between agents that share a coupling. Unless the graph `is_given`, links all such pairs."""
    if not is_given:
        links = sum(comb(len(item.holders), 2) for item in couplings)
        check_limits("Without network.topology, the graph of agents that share a name", graph.size, links)
        pairs = np.array(sorted({pair for item in couplings for pair in combinations(item.holders, 2)})) - 1
        graph = from_edges(graph.names, pairs, np.ones(len(pairs)))
    is_used = np.zeros(len(graph.arcs), bool)
    for item in couplings:
        holders = np.array(item.holders) - 1
        is_used |= (between := np.isin(graph.arcs, holders).all(axis=1))
        labels = component_labels(graph.size, graph.arcs[between])[holders]
        if len(apart := holders[labels != labels[0]]):
            raise InputError(
                f"Agents {item.holders[0]} and {apart[0] + 1} both have {item.name!r}, but no path of agents that have "
                "it joins them. Add a link, or leave out network.topology."
            )
    labels = component_labels(graph.size, graph.arcs[is_used])
    if len(apart := np.flatnonzero(labels != labels[0])):
        raise InputError(f"No chain of names ties agent {apart[0] + 1} to agent 1. Run each group as its own problem.")
    return Graph(graph.names, graph.arcs[is_used], graph.weights[is_used])


class Feasibility:
    """The violation of the couplings by the agents' solutions, and the duality gap.

    The stop rule may use this, since it comes from the agents alone.
    """

    def __init__(self, couplings: Sequence[Coupling], solutions: Sequence[LocalSolution]) -> None:
        self.whole = whole = Couplings(couplings)
        self.held: Flags = np.array([whole.held_by(agent) for agent in range(1, len(solutions) + 1)])
        self.values, multipliers = np.zeros((2, *self.held.shape))
        self.values[self.held] = np.concatenate([solution.values for solution in solutions])
        multipliers[self.held] = np.concatenate([solution.multipliers for solution in solutions])
        self.mean_values, mean = (array.sum(axis=0) / self.held.sum(axis=0) for array in (self.values, multipliers))
        self.prices = np.where(whole.is_limit, np.maximum(mean, 0.0), mean)
        self.multipliers = np.where(whole.is_price, self.prices, multipliers - mean) * self.held
        """Each agent's multipliers, made consistent: all pay one price, and those of an agreed value add up to 0."""
        self.distances: Floats = np.abs(self.values - whole.centres) * self.held
        """How far each agent's expressions lie from their centres, which are usually 0."""
        total, deviations = self.values.sum(axis=0), (self.values - self.mean_values) * self.held
        unmet = np.where(whole.is_limit, np.maximum(total, 0.0), np.abs(total))
        self.violations: Floats = np.where(whole.is_price, unmet, np.abs(deviations).max(axis=0))
        inconsistency = float(np.abs(np.where(whole.is_price, multipliers - mean, mean) * self.held).max())
        self.dual_residual = inconsistency / max(1.0, float(np.abs(multipliers).max()))
        """The largest relative difference between the agents' own multipliers and the consistent ones."""
        self.objective = sum(solution.objective for solution in solutions)
        # Each agent has minimized its own part of the Lagrangian, which differs from the objective by these terms.
        paid = multipliers * np.where(whole.is_price, self.values, deviations) / whole.units
        self.gap = whole.cost_unit * (
            float(np.abs(paid.sum(axis=0)).sum()) + sum(solution.gap for solution in solutions)
        )
        self.noise = sum(solution.noise for solution in solutions)
        self.cost_size = max(_LEAST_COST * whole.cost_unit, sum(abs(solution.objective) for solution in solutions))

    @property
    def relative_violations(self) -> Floats:
        return np.asarray(self.violations / np.maximum(self.whole.sizes, self.distances.max(axis=0)))

    def name_at(self, coordinate: np.integer[Any]) -> str:
        return self.whole.items[int(self.whole.owner[coordinate])].name

    @property
    def error(self) -> float:
        """The largest of the relative violation, dual residual and duality gap."""
        return max(float(self.relative_violations.max()), self.dual_residual, self.gap / self.cost_size)


class CoupledAnswer(Struct, kw_only=True):
    """The key `coupled` of summary.json. Arrays are nested lists."""

    violation: float | None
    """The largest violation of any entry of a coupling, in that coupling's units."""
    worst: str
    """The name of the coupling with the largest relative violation."""
    violations: dict[str, float | None]
    prices: dict[str, Any]
    agreed: dict[str, Any]
    variables: list[dict[str, Any] | None]
    """Each agent's variables by name, or None if they stayed on its machine."""


@dataclass(frozen=True, kw_only=True)
class Coupled(Fit):
    """A coupled problem. It extends `Fit` because a user's model, like any user's cost, may take rows of a table."""

    section_key, shows_x = "coupled", False
    section_type: ClassVar[type[Struct]] = CoupledAnswer
    defaults = (("algorithm.name", "self-tuning-admm"), ("stop.tolerance", 1e-7), ("stop.check_every", 10))

    @cached_property
    def _held(self) -> Flags:
        whole = Couplings(self.couplings)
        return np.array([whole.held_by(agent) for agent in range(1, self._decided.plan.agents + 1)])

    @property
    def cost_factor(self) -> float:
        """The factor that converts the models' objectives into the units of the result."""
        return 1.0

    def complete(self, x: Floats) -> Floats:
        """Fills each coordinate that an agent does not hold with the mean over the agents that hold it."""
        return np.where(self._held, x, x.sum(axis=-2, keepdims=True) / self._held.sum(axis=0))

    @cached_property
    def _central(self) -> ConicCost:
        models = [cost.model for cost in self.costs_and_features[0] if isinstance(cost, ConicCost)]
        central = ConicCost(_JointModel(models, self.couplings))
        central.join([msgspec.structs.replace(item, holders=(1,)) for item in self.couplings], 1)
        return central

    def _solve(self, near: Floats, round_number: int | None) -> Floats | None:
        """Solves the joint model by long proximal steps. If the prices are not unique, it finds some near `near`."""
        central, best, least = self._central, None, _LOOSE
        for _ in range(_CENTRAL_STEPS):
            before, near = near, central.tilted_proximal(near, 0 * near, _CENTRAL_PENALTY)
            if (slope := _CENTRAL_PENALTY * np.abs(near - before).max()) <= least:
                best, least = near, slope  # Where the cost is flat, the solver's noise can make later steps worse.
            if slope <= _EXACT:
                break
        central.chosen = None  # The subgradient at the optimum is 0, whatever the last step chose.
        return best if best is not None and central.solution(best).gap <= _LOOSE else None

    def _least_cost(self, optimum: Floats) -> float:
        """Returns the Lagrangian at the optimum. It equals the cost there, and the solver's errors affect it less."""
        whole, found = Couplings(self.couplings), self._central.solution(optimum)
        return found.objective + whole.cost_unit * float((whole.is_price * optimum) @ (found.values / whole.units))

    def scores(self, x: Floats, round_number: int, optimum: Floats | None, outputs: Sequence[Outputs] = ()) -> Scores:
        """Returns the objective from the agents' `outputs`, since x alone does not determine it."""
        if not outputs:
            return Scores()
        objective = sum(output["objective"] for output in outputs)
        gap = None if optimum is None else self.cost_factor * abs(objective - self._least_cost(optimum))
        return Scores(self.cost_factor * objective, gap)

    def distance(self, final: FinalState, optimum: Floats) -> float:
        """Returns the relative error of the cost, since the cost may hardly depend on some coordinates of x."""
        found = Feasibility(self.couplings, final.solutions)
        return abs(found.objective - self._least_cost(optimum)) / found.cost_size

    def answer(self, final: FinalState) -> Any:
        if not final.solutions:
            return None
        found = Feasibility(self.couplings, final.solutions)
        whole, kinds = found.whole, {item.name: item.kind for item in self.couplings}
        prices = by_name(self.couplings, found.prices * whole.cost_unit / whole.units)
        means = by_name(self.couplings, found.mean_values)
        return CoupledAnswer(
            violation=float(found.violations.max()),
            worst=found.name_at(found.relative_violations.argmax()),
            violations={name: float(part.max()) for name, part in by_name(self.couplings, found.violations).items()},
            prices={name: part.tolist() for name, part in prices.items() if kinds[name] != "agree"},
            agreed={name: part.tolist() for name, part in means.items() if kinds[name] == "agree"},
            variables=[own.variables and {k: v.tolist() for k, v in own.variables.items()} for own in final.solutions],
        )

    def advice_if_growing(self) -> str | None:
        return "The total cost may be unbounded below. Check that the variables have bounds."

    def shortfall(self, section: Any) -> str | None:
        return f"The worst coupling is {section.worst!r}, which is missed by {section.violations[section.worst]:.3g}."

    @classmethod
    def tables(cls, solution: Solution, section: Any) -> list[Table]:
        shown = [(name, "price", value) for name, value in section.prices.items()]
        shown += [(name, "agreed value", value) for name, value in section.agreed.items()]
        columns = [Column("name", is_text=True), Column("", is_text=True), Column("entries", is_text=True)]
        rows = [(name, what, _entries(value), section.violations[name]) for name, what, value in shown]
        variables = [
            (agent, name, value)
            for agent, own in zip(solution.agents(), section.variables, strict=True)
            for name, value in ({"": None} if own is None else own).items()
        ]
        named = [Column("agent", is_text=True), columns[0], columns[2]]
        long = [
            (*row, _entries(value, _MOST_ON_PAGE))
            for *row, value in [*shown, *variables]
            if _MOST_SHOWN < np.size(value or 0) <= _MOST_ON_PAGE
        ]
        return [
            Table("Couplings", [*columns, Column("violation", 2)], rows),
            Table("Variables", named, [(*row, _entries(value)) for *row, value in variables]),
            Table("All entries", [Column("name or agent", is_text=True), *columns[1:]], long, is_detail=True),
        ]


def _entries(value: Any, most: int = _MOST_SHOWN) -> str:
    """Lists the entries, or gives their extremes if there are more than `most`."""
    if value is None:
        return "kept on the agent's machine"
    entries = np.array(value, float).ravel()
    entries = np.where(np.abs(entries) < 1e-6 * np.abs(entries).max(), 0.0, entries)
    if len(entries) > most:
        return f"{len(entries):,} entries, from {number(entries.min(), 5)} to {number(entries.max(), 5)}"
    return ", ".join(number(entry, 5) for entry in entries.tolist())


class _JointModel(Model):
    """All agents' models as one, for the central solve. Its expressions are the agreed values and the sums."""

    def __init__(self, models: Sequence[Model], couplings: Sequence[Coupling]) -> None:
        import clarabel
        from scipy import sparse

        self._models, self.couplings, whole = models, list(couplings), Couplings(couplings)
        parts = self._parts = [model.program() for model in models]
        expressions = sparse.block_diag([part.S for part in parts], format="csr")
        offsets = np.concatenate([part.offset for part in parts])
        places = np.concatenate([np.flatnonzero(whole.held_by(agent)) for agent in range(1, len(models) + 1)])
        first = np.unique(places, return_index=True)[1][places]
        is_summed = whole.is_price[places] | (first == np.arange(len(places)))
        summing = sparse.csr_array((is_summed.astype(float), (places, np.arange(len(places)))))
        copies = np.flatnonzero(~is_summed)  # Each of these must equal its first holder's value.
        blocks = [part.blocks for part in parts if part.blocks is not None]
        constraints = sparse.block_diag([part.A for part in parts], format="csr")
        self._program = Program(
            P=sparse.block_diag([part.P for part in parts], format="csr"),
            q=np.concatenate([part.q for part in parts]),
            A=sparse.vstack([constraints, expressions[copies] - expressions[first[copies]]], format="csr"),
            b=np.concatenate([*(part.b for part in parts), offsets[first[copies]] - offsets[copies]]),
            cones=[*(cone for part in parts for cone in part.cones), clarabel.ZeroConeT(len(copies))],
            S=summing @ expressions,
            offset=summing @ offsets,
            blocks=np.concatenate([*blocks, np.ones(len(copies), np.int64)]) if blocks else None,
        )

    def program(self) -> Program:
        return self._program

    def interpret(self, u: Floats, duals: Floats) -> tuple[float, Floats, dict[str, Floats]]:
        variables = np.split(u, np.cumsum([len(part.q) for part in self._parts]))
        multipliers = np.split(duals, np.cumsum([len(part.b) for part in self._parts]))
        parts = zip(self._models, variables, multipliers, strict=False)
        return sum(model.interpret(*own)[0] for model, *own in parts), self._program.S @ u + self._program.offset, {}
