"""Economic dispatch: generators meet a demand at the least cost. Each agent is a generator, and x is the price."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import fsum
from pathlib import Path
from typing import Self

import numpy as np
from msgspec import Struct

from ...agent.costs.scalar import NO_DEMAND, GeneratorParams
from ...protocol.display import Column, Table, number
from ...protocol.errors import InputError
from ...protocol.plan import Stage
from ...protocol.serialization import Keys, checked
from ..graphs import Graph
from ..matpower.case import Case, open_case
from ..matpower.dispatch import Overload, describe_overloads, dispatch_notices, find_overloads, generator_rows
from ..tables.dealing import node_order
from ..tables.samples import Dataset
from .answer import FinalState, Solution, plain_tables
from .base import Reading, RowPerAgent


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
