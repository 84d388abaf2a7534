"""DC optimal power flow of a MATPOWER case, with an agent for each area. matpower/areas.py has the model."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from msgspec import Meta, Struct

from ...agent.costs.conic import PROGRAM, TableModel
from ...agent.costs.scalar import convex_lines
from ...protocol.display import Column, Table, number
from ...protocol.errors import InputError
from ...protocol.serialization import Parameters
from ..files.text import listing
from ..graphs import Graph
from ..matpower.areas import Areas, partition
from ..matpower.case import Branch, Case, DcLine, open_case
from ..tables.parameters import read_parameters
from ..tables.table import TableOptions
from .answer import FinalState, Solution
from .base import Reading
from .coupled import Coupled, Feasibility, merge_couplings

_DEFAULT_AREAS, _MOST_NAMED = 3, 5
_CONGESTED = 1 - 1e-5


class Params(Parameters, frozen=True):
    areas: Annotated[int, Meta(ge=2)] | str | None = None


class GeneratorResult(Struct):
    name: str
    bus: int
    area: int | None
    """None for a generator on an isolated bus."""
    power: float


class BusResult(Struct):
    bus: int
    area: int
    load: float
    price: float


class LineResult(Struct):
    branch: int | None
    """Its row of mpc.branch, or None for a DC line."""
    from_bus: int
    to_bus: int
    flow: float
    rating: float | None
    loading: float | None


class PowerFlowAnswer(Struct, kw_only=True):
    """The key `power_flow` of summary.json. Powers are in MW, and an area is the number of its agent."""

    total_cost: float
    violation: float
    """The largest deviation of an area's tie-line flow, or weighted angle, from the mean of the two areas."""
    worst: str
    generators: list[GeneratorResult]
    buses: list[BusResult]
    lines: list[LineResult]

    @property
    def congested(self) -> list[LineResult]:
        return [line for line in self.lines if line.loading and line.loading > _CONGESTED]


@dataclass(frozen=True, kw_only=True)
class PowerFlow(Coupled):
    parameters, built_on = Params, PROGRAM
    section_key, section_type = "power_flow", PowerFlowAnswer

    areas: Areas | None = None

    def read(self, reading: Reading) -> tuple[Self, Graph]:
        if not (case := open_case(self.keys.data, reading.folder_of("data"))):
            raise InputError('"power-flow" needs a MATPOWER case. Set problem.data to its .m file.')
        for text in case.notices:
            reading.notice(text)
        for unit in case.generators:
            try:
                convex_lines(unit.cost.points)
                if unit.cost.c2 < 0 or unit.pmin > unit.pmax:
                    raise InputError("keep the cost's quadratic coefficient ≥ 0, and PMIN ≤ PMAX.")
            except InputError as error:
                raise InputError(f"{case.source}, {unit.name}: {error}") from None
        areas = Areas(case, self._area_of(case, reading))
        graph = reading.graph_for(areas.count)
        if graph.size != areas.count:
            raise InputError(
                f"{case.source} has {areas.count} areas for {graph.size} agents. Set problem.areas = {graph.size}, or "
                "leave out [network]."
            )
        shares = [areas.program(area) for area in range(areas.count)]
        reports = [TableModel(share).couplings for share in shares]
        if not all(reports):
            raise InputError(f"No line in service leaves area {reports.index([]) + 1}. Give its buses to another area.")
        couplings = merge_couplings(reports)
        return replace(self, names=graph.names, shares=shares, areas=areas, couplings=couplings), graph

    def _area_of(self, case: Case, reading: Reading) -> dict[int, int]:
        """Returns each bus's area, numbered from 0."""
        given, labels = self.params.areas, {bus.number: float(bus.area) for bus in case.buses}
        if isinstance(given, str):
            rows = read_parameters(given, reading.folder_of("areas"), TableOptions(), ("bus", "area"))[0].features
            listed = dict(rows.tolist())
            if len(listed) < len(rows):
                raise InputError(f"{given} lists a bus twice. Give each bus one area.")
            if missing := [str(bus) for bus in labels if bus not in listed]:
                raise InputError(f"{given} gives no area for the buses {listing(missing)}. List every bus.")
            labels = {bus: listed[bus] for bus in labels}
        elif given or len(set(labels.values())) == 1:
            count = given or reading.agents or min(_DEFAULT_AREAS, len(labels))
            if count > len(labels):
                raise InputError(f"{case.source} has {len(labels)} buses, too few for {count} areas. Ask for fewer.")
            labels = dict(partition(case, count))
        if len(known := sorted(set(labels.values()))) < 2:
            raise InputError("The buses form one area, and there must be two or more. Set problem.areas.")
        return {bus: known.index(label) for bus, label in labels.items()}

    def store(self, folder: Path) -> dict[str, str]:
        """Stores the case and also its areas, since another version of networkx might partition it differently."""
        assert self.areas
        (folder / "data.m").write_text(self.areas.case.as_text(), encoding="utf-8")
        rows = "".join(f"{bus},{area + 1}\n" for bus, area in self.areas.area_of.items())
        (folder / "areas.csv").write_text(f"bus,area\n{rows}", encoding="utf-8")
        return {"data": "data.m", "areas": "areas.csv"}

    @property
    def cost_factor(self) -> float:
        assert self.areas
        return self.areas.price_unit * self.areas.case.base_mva

    def answer(self, final: FinalState) -> PowerFlowAnswer | None:
        if not (final.solutions and (areas := self.areas)):
            return None
        case, area_of, base = areas.case, areas.area_of, areas.case.base_mva
        # Each area lists its variables in the order of the case, and a tie line is in both of its areas' lists.
        values: defaultdict[tuple[int, str], Any] = defaultdict(list)
        for area, solution in enumerate(final.solutions):
            values.update({(area, name): iter(array.tolist()) for name, array in (solution.variables or {}).items()})

        def next_megawatts(name: str, *holders: int) -> float:
            """Takes the next entry of this variable from each of these areas, and returns their mean."""
            reported = [next(values[area, name]) for area in set(holders)]
            return float(base * sum(reported) / len(reported))

        generators, buses, lines = [], [], []
        for unit in case.generators:
            power = next_megawatts("power", area_of[unit.bus]) if unit.in_service else 0.0
            own = area_of[unit.bus] + 1 if unit.bus in area_of else None
            generators.append(GeneratorResult(unit.name, unit.bus, own, power))
        for bus in case.buses:
            price = areas.price_unit * next(values[area_of[bus.number], "price"])
            buses.append(BusResult(bus.number, area_of[bus.number] + 1, bus.load, price))
        for line in case.branches:
            lines.append(_line_result(line.number, line, next_megawatts("flow", *areas.areas_at(line)), line.rating))
        for link in case.dc_lines:
            power = next_megawatts("dc flow", *areas.areas_at(link))
            lines.append(_line_result(None, link, power, abs(link.pmax if power >= 0 else link.pmin)))
        found = Feasibility(self.couplings, final.solutions)
        return PowerFlowAnswer(
            total_cost=self.cost_factor * found.objective,
            violation=base * float(found.violations.max()),
            worst=found.name_at(found.violations.argmax()),
            generators=generators,
            buses=buses,
            lines=lines,
        )

    def shortfall(self, section: PowerFlowAnswer) -> str | None:
        return f"The areas disagree most on {section.worst}, by about {2 * section.violation:.3g} MW."

    def files(self, section: PowerFlowAnswer) -> dict[str, list[Struct]]:
        return {"generators.csv": [*section.generators], "lines.csv": [*section.lines], "buses.csv": [*section.buses]}

    def headline(self, section: PowerFlowAnswer) -> str:
        prices, congested = [bus.price for bus in section.buses], section.congested
        named = ", ".join(f"{line.from_bus}–{line.to_bus}" for line in congested[:_MOST_NAMED])
        named += f", … {len(congested):,} in all" if len(congested) > _MOST_NAMED else ""
        lines = f"Congested lines: {named}" if congested else "No line is congested"
        least, most = number(min(prices), 6), number(max(prices), 6)
        price = f"The price is {least} everywhere" if least == most else f"Prices range from {least} to {most}"
        return f"The total cost is {number(section.total_cost, 8)}. {lines}. {price}."

    @classmethod
    def tables(cls, solution: Solution, section: PowerFlowAnswer) -> list[Table]:
        flows = [(line.from_bus, line.to_bus, line.flow, line.rating) for line in section.congested]
        outputs = [(unit.name, unit.area, round(unit.power, 5) + 0.0) for unit in section.generators]
        prices = [(bus.bus, bus.area, bus.load, bus.price) for bus in section.buses]
        line_columns = [Column("from bus"), Column("to bus"), Column("flow, MW", 6), Column("rating", 6)]
        generator_columns = [Column("generator", is_text=True), Column("area"), Column("output, MW", 7)]
        bus_columns = [Column("bus"), Column("area"), Column("load, MW", 6), Column("price", 7)]
        congested = Table("Congested lines", line_columns, flows, complete_in="lines.csv")
        generators = Table("Generators", generator_columns, outputs, complete_in="generators.csv")
        buses = Table("Buses", bus_columns, prices, complete_in="buses.csv", is_detail=True)
        return [congested, generators, buses] if flows else [generators, buses]


def _line_result(branch: int | None, line: Branch | DcLine, flow: float, limit: float) -> LineResult:
    rating = limit if 0 < limit < float("inf") else None
    return LineResult(branch, line.from_bus, line.to_bus, flow, rating, rating and abs(flow) / rating)
