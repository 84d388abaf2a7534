"""Economic dispatch: generators meet a demand at the least cost. Each agent is a generator, and x is the price.

The generators come from a table, or from a MATPOWER case. For a case, the answer also names the overloaded lines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import fsum, inf, isfinite, isinf
from pathlib import Path
from typing import Self

import numpy as np
from msgspec import Struct

from ...agent.costs.scalar import NO_DEMAND, GeneratorParams
from ...protocol.arrays import Floats
from ...protocol.control.rows import Rows
from ...protocol.display import Column, Table, number
from ...protocol.errors import InputError
from ...protocol.plan import Stage
from ...protocol.serialization import Keys, checked
from ..files import counted, listing
from ..graphs.graph import Graph
from ..matpower.case import REFERENCE_BUS, Case, Generator, open_case, regions
from ..tables.parameters import parameter_rows
from ..tables.shares import Dataset, node_order
from .answer import FinalState, Solution, plain_tables
from .base import Reading, RowPerAgent

_BALANCED = 1e-3
"""Flows are computed only if the generators meet the demand to within this share of their total output."""
_OVERLOADED = 1 + 1e-4
"""The loading above which a line is overloaded. The margin allows for the run's error on a line at its rating."""
_MOST_NAMED = 5
_LEAST_REACTANCE = 1e-9
"""Replaces a reactance of 0, such as a switch has."""


class Overload(Struct, frozen=True):
    """A branch whose DC flow exceeds its rating. The flow is positive from `from_bus` to `to_bus`."""

    branch: int
    from_bus: int
    to_bus: int
    flow: float
    rating: float
    loading: float

    @property
    def name(self) -> str:
        return f"branch {self.branch} (bus {self.from_bus} to {self.to_bus})"


def generator_rows(case: Case, demands: Sequence[float]) -> Rows:
    """Returns a row of parameters for each generator, laid out as `read_parameters` does for a table.

    `demands` are the total demands with which the scenario and its events override the case's load.
    """
    units, reach = case.generators, _output_bound(case, demands)
    columns = {
        "c2": [unit.cost.c2 for unit in units],
        "c1": [unit.cost.c1 for unit in units],
        "pmin": [max(unit.pmin, -reach) for unit in units],
        "pmax": [min(unit.pmax, reach) for unit in units],
        "c0": [unit.cost.c0 for unit in units],
        "load": regions(case).loads,
    }
    if not any(columns["c0"]):
        del columns["c0"]
    return parameter_rows(columns, [unit.cost.points for unit in units])


def dispatch_notices(case: Case) -> list[str]:
    notices = [*case.notices, f"{case.source}: line limits and losses are left out, so one price holds for all buses."]
    if idle := [unit.name for unit in case.generators if not unit.in_service]:
        notices.append(f"{case.source}: out of service are {listing(idle)}. Such an agent makes nothing, but relays.")
    return notices


def _output_bound(case: Case, demands: Sequence[float]) -> float:
    """Returns an output that no generator reaches at the optimum. It stands in for infinite limits.

    Some feasible dispatch keeps every output within `feasible`. The optimum goes further only where an unlimited
    producer sells to an unlimited consumer, and that trade stops once their marginal costs meet.
    """
    units = case.generators
    demand = max(abs(value) for value in (fsum(bus.load for bus in case.buses), *demands))
    sizes = [size for unit in units for size in (unit.pmin, unit.pmax, *(output for output, _ in unit.cost.points))]
    feasible = demand + fsum(abs(size) for size in sizes if isfinite(size)) or 1.0
    producers, consumers = [unit for unit in units if unit.pmax == inf], [unit for unit in units if unit.pmin == -inf]
    if not (producers and consumers):
        return 2 * feasible
    cheapest = min(producers, key=lambda unit: _marginal_costs(unit, inf)[1])
    dearest = max(consumers, key=lambda unit: _marginal_costs(unit, inf)[0])
    if _marginal_costs(cheapest, inf)[1] < _marginal_costs(dearest, inf)[0]:
        raise InputError(
            f"{case.source}: the cost has no minimum, since {cheapest.name} can make any amount for less than "
            f"{dearest.name} pays for it. Give one of them a finite limit."
        )
    prices = [price for unit in units for price in _marginal_costs(unit, feasible)]
    curved = [unit for unit in units if unit.cost.c2 > 0 and isinf(unit.pmax - unit.pmin)]
    return 2 * (feasible + sum((max(prices) - min(prices)) / (2 * unit.cost.c2) for unit in curved))


def _marginal_costs(unit: Generator, output: float) -> tuple[float, float]:
    """Returns bounds on the marginal cost between the outputs -output and +output."""
    cost = unit.cost
    slopes = [slope for _, _, slope in cost.segments] or [0.0]
    rise = 2 * cost.c2 * output if cost.c2 else 0.0
    return cost.c1 + min(slopes) - rise, cost.c1 + max(slopes) + rise


def find_overloads(case: Case, power: Sequence[float], demand: float) -> list[Overload] | None:
    """Returns the branches that these outputs overload, the worst first. `power` is in the case's order.

    A demand other than the case's own scales every load alike. Returns None if the flows are not defined: the outputs
    do not meet the demand, there are no loads to scale, or negative reactances cancel the others.
    """
    loads = np.array([bus.load for bus in case.buses])
    if not np.isclose(loads.sum(), demand, rtol=1e-9):
        if not loads.sum():
            return None
        loads *= demand / loads.sum()
    if not abs(sum(power) - demand) <= _BALANCED * sum(map(abs, power)):
        return None
    if all(isinf(branch.rating) for branch in case.branches):
        return []
    injections = {bus.number: -load - bus.shunt for bus, load in zip(case.buses, loads, strict=True)}
    for unit, output in zip(case.generators, power, strict=True):
        if unit.in_service:
            injections[unit.bus] += output
    for line in case.dc_lines:
        injections[line.from_bus] -= line.scheduled
        injections[line.to_bus] += (1 - line.loss_rate) * line.scheduled - line.fixed_loss
    if (flows := _dc_flows(case, np.array(list(injections.values())))) is None:
        return None
    overloads = [
        Overload(line.number, line.from_bus, line.to_bus, flow, line.rating, abs(flow) / line.rating)
        for line, flow in zip(case.branches, flows.tolist(), strict=True)
        if abs(flow) > _OVERLOADED * line.rating
    ]
    return sorted(overloads, key=lambda overload: -overload.loading)


def _dc_flows(case: Case, injections: Floats) -> Floats | None:
    """Returns each branch's flow by MATPOWER's DC model, for the net power in MW that enters at each bus.

    DC lines deviate from schedule only to balance the islands. Each island's reference bus, or else its first, makes
    up any imbalance. Returns None if negative reactances cancel the others.
    """
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    incidence, transfers = case.incidence(case.branches), -case.incidence(case.dc_lines).T.toarray()
    islands, island = connected_components(abs(incidence).T @ abs(incidence), directed=False)
    between_islands = np.zeros((islands, len(case.dc_lines)))
    np.add.at(between_islands, island, transfers)
    injections = injections - transfers @ np.linalg.lstsq(between_islands, np.bincount(island, injections))[0]

    susceptance = case.base_mva / np.array([line.reactance or _LEAST_REACTANCE for line in case.branches])
    shifted = susceptance * np.radians([line.shift for line in case.branches])
    references_first = np.argsort([bus.kind != REFERENCE_BUS for bus in case.buses], kind="stable")
    free = np.delete(references_first, np.unique(island[references_first], return_index=True)[1])
    laplacian = csr_array(incidence.T @ diags_array(susceptance) @ incidence)
    try:
        angles = splu(laplacian[free][:, free].tocsc()).solve((injections + incidence.T @ shifted)[free])
    except RuntimeError:
        return None
    return np.asarray(susceptance * (incidence[:, free] @ angles) - shifted)


def describe_overloads(overloads: Sequence[Overload]) -> str:
    named = [f"{line.name} at {line.loading:.1%} of its rating" for line in overloads[:_MOST_NAMED]]
    if len(overloads) > _MOST_NAMED:
        named.append(f"and {len(overloads) - _MOST_NAMED:,} more")
    return f"This dispatch ignores line limits, and overloads {counted(len(overloads), 'line')}: {', '.join(named)}."


class DispatchAnswer(Struct):
    """The key `dispatch` of summary.json."""

    price: float
    """The mean of the generators' prices."""
    power: list[float]
    """Each generator's output at its own price."""
    total_power: float
    total_cost: float
    demand: float | None = None
    overloads: list[Overload] | None = None
    """For a MATPOWER case whose demand is met, the branches that carry more than their rating."""


@dataclass(frozen=True, kw_only=True)
class Dispatch(RowPerAgent):
    section_key, section_type, objective_note = "dispatch", DispatchAnswer, "as a dual value"

    case: Case | None = None
    """The power grid, if `problem.data` is a MATPOWER case."""

    def read(self, reading: Reading) -> tuple[Self, Graph]:
        demand = self.cost_params.demand
        if case := open_case(self.keys.data, reading.folder_of("data")):
            if self.keys.ignore:
                raise InputError(f"problem.ignore is for tables, and {case.source} is a MATPOWER case. Remove it.")
            demands = [given for given in (demand, *(event.demand for event in reading.events)) if given is not None]
            dataset = Dataset(generator_rows(case, demands), owners=tuple(unit.name for unit in case.generators))
            for text in dispatch_notices(case):
                reading.notice(text)
            problem, graph = replace(self, case=case).deal(dataset, reading)
        else:
            problem, graph = super().read(reading)
        problem._check_demand(demand, range(graph.size))
        if (load := problem._total_load(range(graph.size))) is not None and demand not in (None, load):
            reading.notice(f"problem.demand = {demand:g} replaces the table's own, which is {load:g}.")
        return problem, graph

    def stage_keys(self, stage: Stage) -> Keys:
        keys = stage.keys
        if stage.absent and self._demand(stage) is None and (load := self._total_load(range(self.agents))) is not None:
            keys = {"demand": load}  # The remaining agents take over the loads of those that left.
        self._check_demand(self._demand(Stage(keys=keys)), stage.present(self.agents))
        return keys

    def _demand(self, stage: Stage) -> float | None:
        """Returns the demand that the scenario sets in this stage, or None if the generators' own loads count."""
        return checked(self.cost_keys | stage.keys, GeneratorParams).demand

    def _total_load(self, agents: Sequence[int]) -> float | None:
        if not self.shares or "load" not in (columns := self.shares[0].columns):
            return None
        return fsum(self.shares[index].features[0, columns.index("load")] for index in agents)

    def _check_demand(self, demand: float | None, agents: Sequence[int]) -> None:
        """Refuses a demand that these generators cannot meet. With private rows it cannot be checked before the run."""
        if not self.shares:
            return
        what = "problem.demand is"
        if demand is None:
            what, demand = "The loads sum to", self._total_load(agents)
        if demand is None:
            raise InputError(NO_DEMAND)
        rows = np.array([self.shares[index].features[0, :4] for index in agents])
        limits = rows[:, 2:]
        least, most = limits.sum(axis=0).tolist()
        rounding = 1e-14 * float(np.abs(limits).sum())
        if least <= most and not least - rounding <= demand <= most + rounding:
            which = "generators" if rows.any(axis=1).all() else "generators in service"
            raise InputError(f"{what} {demand:g}, but the {which} make {least:g} to {most:g}.")

    def store(self, folder: Path) -> dict[str, str]:
        if not self.case:
            return super().store(folder)
        (folder / "data.m").write_text(self.case.as_text(), encoding="utf-8")  # The line flows need its branches too.
        return {"data": "data.m"}

    def answer(self, final: FinalState) -> DispatchAnswer | None:
        if not final.outputs:
            return None
        power, cost = (np.array([output[key] for output in final.outputs], float) for key in ("power", "cost"))
        demand = self._demand(final.plan.timeline.at(final.round))
        if demand is None:
            demand = fsum(output["load"] for output in final.outputs)
        overloads = None
        if case := self.case:
            units = node_order([unit.name for unit in case.generators], self.names, case.source)
            overloads = find_overloads(case, power[np.argsort(units)].tolist(), demand)
        return DispatchAnswer(
            price=float(final.answer[0]),
            power=power.tolist(),
            total_power=float(power.sum()),
            total_cost=float(cost.sum()),
            demand=demand,
            overloads=overloads,
        )

    def remark(self, section: DispatchAnswer) -> str | None:
        if not section.overloads:
            return None
        return f'{describe_overloads(section.overloads)} problem.cost = "power-flow" keeps to them.'

    def shortfall(self, section: DispatchAnswer) -> str | None:
        made, demand = section.total_power, section.demand or 0.0
        side = "short of" if made < demand else "more than"
        return f"The generators make {abs(made - demand):.3g} {side} the demand of {demand:g}."

    def infeasibility(self, least: float, greatest: float) -> str | None:
        if greatest < 0:
            return f"The demand cannot be met: at full output the generators are {-greatest:g} short of it."
        if least > 0:
            return f"The demand cannot be met: at their least output the generators exceed it by {least:g}."
        return None

    @classmethod
    def section_fits(cls, section: DispatchAnswer, agents: int) -> bool:
        return len(section.power) == agents

    @classmethod
    def tables(cls, solution: Solution, section: DispatchAnswer) -> list[Table]:
        overloads = [_overloads_table(section.overloads)] if section.overloads else []
        return [_generators_table(solution, section), *overloads, *plain_tables(solution)]


def _generators_table(solution: Solution, dispatch: DispatchAnswer) -> Table:
    made, demand = dispatch.total_power, dispatch.demand
    lead = f"The generators make {number(made, 7)} in all"
    if demand is not None:
        lead += f", for a demand of {number(demand, 7)}"
        if number(made, 7) != number(demand, 7):
            lead += f" ({number(abs(made - demand), 3)} too {'much' if made > demand else 'little'})"
    lead += (
        f", at a total cost of {number(dispatch.total_cost, 7)}.\n"
        f"Each generator acts on its own price, which is its x. The mean price is {number(dispatch.price, 8)}."
    )
    columns = [Column("generator", is_text=True), Column("own price", 8), Column("output", 7)]
    generators = zip(solution.agents(), solution.x_agents, dispatch.power, strict=True)
    rows = [(name, x[0], power) for name, x, power in generators]
    return Table("Dispatch", columns, rows, lead=lead)


def _overloads_table(overloads: Sequence[Overload]) -> Table:
    lead = "Dispatch ignores line limits. By a DC power flow, these lines would be overloaded."
    columns = [Column("line", is_text=True), Column("flow, MW", 6), Column("rating", 6), Column("loading")]
    rows = [(line.name, line.flow, line.rating, f"{line.loading:.1%}") for line in overloads]
    return Table("Overloaded lines", columns, rows, lead=lead)
