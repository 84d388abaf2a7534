"""DC optimal power flow of a MATPOWER case. Each area is an agent, whose quadratic program `TableModel` reads.

An area's variables are its generators' outputs, its buses' angles, and the flow on each line that touches it. The two
areas at the ends of a tie line agree on its flow and on the angle at its midpoint, so neither needs the other's buses.
No area fixes a reference angle. Powers are per unit, and costs are divided by an estimate of the price.

Two areas do not compare their midpoint angles directly. They compare them multiplied by the loop admittance of their
tie lines, which turns a mismatch of angles into the circulating flow that it would drive. Without that, a loop of
short lines would be enforced so weakly that a run would take thousands of rounds.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite, radians
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from msgspec import Meta, Struct

from ...agent.costs.conic import PROGRAM, TableModel
from ...agent.costs.scalar import convex_lines
from ...protocol.arrays import Floats
from ...protocol.control.rows import Rows
from ...protocol.display import Column, Table, number
from ...protocol.errors import InputError
from ...protocol.serialization import Parameters
from ..files import listing
from ..graphs.graph import Graph
from ..matpower.case import Branch, Case, DcLine, Generator, open_case
from ..tables.parameters import read_parameters
from ..tables.table import TableOptions
from .answer import FinalState, Solution
from .base import Reading
from .coupled import Coupled, Feasibility, merge_couplings

_LEAST_REACTANCE = 1e-5
_DEFAULT_AREAS, _MOST_NAMED = 3, 5
_CONGESTED = 1 - 1e-5


class _ProgramBuilder:
    """Collects a quadratic program's variables and its rows, labelled as `TableModel` expects."""

    def __init__(self) -> None:
        self.columns: list[str] = []
        self._rows: list[tuple[str, Mapping[int, float], float]] = []

    def variable(self, name: str, least: float = -np.inf, most: float = np.inf) -> int:
        self.columns.append(name)
        index = len(self.columns) - 1
        if least == most:
            self.row("=", {index: 1.0}, most)
        else:
            for sign, bound in ((1.0, most), (-1.0, least)):
                if isfinite(bound):
                    self.row("<=", {index: sign}, sign * bound)
        return index

    def row(self, label: str, entries: Mapping[int, float], target: float = 0.0) -> None:
        self._rows.append((label, entries, target))

    def as_rows(self) -> Rows:
        from scipy.sparse import csr_array

        labels, entries, targets = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, entries)])
        values, columns = [value for row in entries for value in row.values()], [key for row in entries for key in row]
        matrix = csr_array((values, columns, starts), shape=(len(labels), len(self.columns)), dtype=np.float64)
        return Rows(np.zeros(0), tuple(self.columns), np.array(targets), labels).with_matrix(matrix)


class Areas:
    """A case whose buses are divided into areas, which are numbered from 0."""

    def __init__(self, case: Case, area_of: Mapping[int, int]) -> None:
        self.case, self.area_of, self.count = case, area_of, max(area_of.values()) + 1
        self.price_unit = _merit_order_price(case)
        reactances = np.array([max(abs(line.reactance), _LEAST_REACTANCE) for line in case.branches])
        self.angle_unit = float(np.median(reactances)) if case.branches else 1.0
        """The angle, in radians, that a variable of 1 stands for."""
        self._ties: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
        """The tie lines of each pair of areas, as indices into `case.branches`."""
        for place, line in enumerate(case.branches):
            if len(pair := tuple(sorted(set(self.areas_at(line))))) == 2:
                self._ties[pair].append(place)
        self._loops = _loop_admittances(case, self.angle_unit / reactances, list(self._ties.values()))

    def areas_at(self, line: Branch | DcLine) -> tuple[int, int]:
        return self.area_of[line.from_bus], self.area_of[line.to_bus]

    def program(self, area: int) -> Rows:
        case, table, base = self.case, _ProgramBuilder(), self.case.base_mva
        buses = [bus for bus in case.buses if self.area_of[bus.number] == area]
        angle = {bus.number: table.variable("angle") for bus in buses}
        # At each bus, the sum of coefficient·variable in `injections` must equal the fixed demand.
        injections: defaultdict[int, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
        demand = defaultdict(float, {bus.number: (bus.load + bus.shunt) / base for bus in buses})
        for unit in case.generators:
            if unit.in_service and unit.bus in angle:
                injections[unit.bus][self._add_generator(table, unit)] = 1.0
        midpoints: dict[int, tuple[dict[int, float], float]] = {}
        for place, line in enumerate(case.branches):
            if area in self.areas_at(line):
                flow, midpoints[place] = self._add_branch(table, line, angle)
                injections[line.from_bus][flow] -= 1.0
                injections[line.to_bus][flow] += 1.0
        for (pair, ties), loops in zip(self._ties.items(), self._loops, strict=True):
            for weights in loops.tolist() if area in pair else ():
                entries, constant = defaultdict[int, float](float), 0.0
                for weight, (terms, offset) in zip(weights, map(midpoints.__getitem__, ties), strict=True):
                    constant += weight * offset
                    for variable, value in terms.items():
                        entries[variable] += weight * value
                table.row(f"agree angles of areas {pair[0] + 1} and {pair[1] + 1}", entries, constant)
        for place, link in enumerate(case.dc_lines, 1):
            if area in (ends := self.areas_at(link)):
                flow = table.variable("dc flow", link.pmin / base, link.pmax / base)
                injections[link.from_bus][flow] -= 1.0
                injections[link.to_bus][flow] += 1 - link.loss_rate
                demand[link.to_bus] += link.fixed_loss / base
                if ends[0] != ends[1]:
                    table.row(f"agree DC line {place}", {flow: 1.0})
        for bus in angle:
            table.row("= price", injections[bus], demand[bus])
        return table.as_rows()

    def _add_generator(self, table: _ProgramBuilder, unit: Generator) -> int:
        base, cost = self.case.base_mva, unit.cost
        power, scale = table.variable("power", unit.pmin / base, unit.pmax / base), self.price_unit * base
        table.row("cost", {power: cost.c1 * base / scale}, cost.c0 / scale)
        table.row("curvature", {power: 2 * cost.c2 * base**2 / scale})
        if segments := cost.segments:
            epigraph = table.variable("piecewise cost")
            table.row("cost", {epigraph: 1.0})
            for output, value, slope in segments:
                table.row("<=", {power: slope * base / scale, epigraph: -1.0}, (slope * output - value) / scale)
        return power

    def _add_branch(
        self, table: _ProgramBuilder, line: Branch, angle: Mapping[int, int]
    ) -> tuple[int, tuple[dict[int, float], float]]:
        """Adds a line's flow variable. Returns its index, and the midpoint angle as (coefficients, constant)."""
        reactance, shift = line.reactance, radians(line.shift)
        least, most = -line.rating / self.case.base_mva, line.rating / self.case.base_mva
        if reactance:
            low, high = sorted((radians(limit) - shift) / reactance for limit in (line.angle_min, line.angle_max))
            least, most = max(least, low), min(most, high)
        flow = table.variable("flow", least, most)
        drop, shift = reactance / self.angle_unit, shift / self.angle_unit
        own, sign = (angle[line.from_bus], 1.0) if line.from_bus in angle else (angle[line.to_bus], -1.0)
        if len(set(self.areas_at(line))) == 2:
            table.row(f"agree line {line.number}", {flow: 1.0})
        else:  # θ_from − θ_to = reactance·flow + shift
            ends = {own: 1.0, angle[line.to_bus]: -1.0} if line.from_bus != line.to_bus else {}
            table.row("=", {**ends, flow: -drop}, shift)
        return flow, ({own: 1.0, flow: -sign * drop / 2}, -sign * shift / 2)


def _loop_admittances(case: Case, susceptances: Floats, groups: Sequence[list[int]]) -> list[Floats]:
    """For each group of lines, returns the matrix that maps their phase shifts to the resulting flows on them."""
    from scipy.sparse import csr_array, diags_array, eye_array
    from scipy.sparse.linalg import splu

    incidence = case.incidence(case.branches)
    weighted = csr_array(diags_array(susceptances) @ incidence)
    laplacian = splu((incidence.T @ weighted + 1e-10 * eye_array(len(case.buses))).tocsc())
    matrices = []
    for group in groups:
        rows = weighted[group].toarray()
        values, vectors = np.linalg.eigh(np.diag(susceptances[group]) - rows @ laplacian.solve(rows.T))
        # If the group is the only connection between two parts of the grid, an equal shift on all causes no flow.
        is_loop = values > 1e-5
        least = float(values[is_loop].min(initial=1.0))
        matrix = (vectors * np.where(is_loop, values, least)) @ vectors.T
        step = 2.0 ** np.floor(np.log2(least / 100))  # Rounding gives every machine the same program.
        matrices.append(np.round(matrix / step) * step + 0.0)
    return matrices


def _merit_order_price(case: Case) -> float:
    """Estimates the price: the marginal cost of the last generator needed in merit order, or 1 if that is 0."""
    units = sorted((unit for unit in case.generators if unit.pmax > unit.pmin), key=_marginal_cost)
    needed = sum(bus.load for bus in case.buses) - sum(max(unit.pmin, 0.0) for unit in case.generators)
    for unit in units:
        needed -= unit.pmax - max(unit.pmin, 0.0)
        if (needed <= 0 or unit is units[-1]) and _marginal_cost(unit):
            return abs(_marginal_cost(unit))
    return 1.0


def _marginal_cost(unit: Generator) -> float:
    """Returns the slope of a generator's cost, averaged over its range."""
    cost, middle = unit.cost, (unit.pmin + unit.pmax) / 2
    (first, at_first), (last, at_last) = (cost.points[0], cost.points[-1]) if cost.points else ((0, 0), (0, 0))
    slope = (at_last - at_first) / (last - first) if last > first else 0.0
    return cost.c1 + slope + (2 * cost.c2 * middle if isfinite(middle) else 0.0)


def partition(case: Case, count: int) -> dict[int, int]:
    """Divides the buses into this many areas with few lines between them."""
    import networkx as nx

    communities = nx.community.greedy_modularity_communities(case.grid(), cutoff=count, best_n=count)
    return {bus: area for area, buses in enumerate(sorted(communities, key=min)) for bus in buses}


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
