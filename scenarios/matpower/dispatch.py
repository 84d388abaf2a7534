"""Economic dispatch on a MATPOWER case: each generator's parameters, their graph, and the resulting line flows."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from math import fsum, inf, isfinite, isinf
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ...protocol.arrays import Floats
from ...protocol.control.rows import Rows
from ...protocol.errors import InputError
from ..files.text import counted, listing
from .case import REFERENCE_BUS, Case, Generator

_BALANCED = 1e-3
"""Flows are computed only if the generators meet the demand to within this share of their total output."""
_OVERLOADED = 1 + 1e-4
"""The loading above which a line is overloaded. The margin allows for the run's error on a line at its rating."""
_MOST_NAMED = 5
_LEAST_REACTANCE = 1e-9
"""Replaces a reactance of 0, such as a switch has."""


class Regions(NamedTuple):
    """A partition of the grid, in which each bus belongs to the generator that is the fewest branches away."""

    loads: list[float]
    """The load assigned to each generator. Generators on the same bus share their region's load equally."""
    edges: list[tuple[int, int]]
    """Generators are neighbours if their regions touch. Generators on the same bus form a chain."""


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


def regions(case: Case) -> Regions:
    import networkx as nx

    grid, load_at = case.grid(), {bus.number: bus.load for bus in case.buses}
    supplied = [unit.bus for unit in case.generators if unit.in_service]
    if not supplied:
        raise InputError(f"{case.source} has no generator in service. Set column 8 of mpc.gen to 1.")
    live = {bus for bus, load in load_at.items() if load} | set(supplied)
    islands = sorted((island for island in nx.connected_components(grid) if island & live), key=len)
    if len(islands) > 1:
        raise InputError(
            f"{case.source}: the branches in service leave {len(islands)} islands, and one price cannot hold for all. "
            f"The smallest has the buses {listing([str(bus) for bus in sorted(islands[0])])}. Put a branch in "
            "service, or give those buses the type 4."
        )
    units_at: defaultdict[int, list[int]] = defaultdict(list)
    for index, unit in enumerate(case.generators):  # An isolated generator is idle, but still needs a neighbour.
        units_at[unit.bus if unit.bus in islands[0] else supplied[0]].append(index)
    cells = nx.voronoi_cells(grid.subgraph(islands[0]).copy(), set(units_at))
    centre = {bus: own for own, cell in cells.items() for bus in cell}
    loads = [0.0] * len(case.generators)
    for own, units in units_at.items():
        for index in units:
            loads[index] = fsum(load_at[bus] for bus in cells[own]) / len(units)
    touching = {(centre[one], centre[other]) for one, other in grid.edges if one in centre}
    edges = [(units_at[one][0], units_at[other][0]) for one, other in sorted(touching) if one != other]
    return Regions(loads, [*edges, *(pair for units in units_at.values() for pair in pairwise(units))])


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
    curves = [unit.cost.points or ((0.0, 0.0),) for unit in units]
    for index in range(max(len(unit.cost.points) for unit in units)):
        points = [curve[min(index, len(curve) - 1)] for curve in curves]  # A short curve repeats its last point.
        columns[f"p{index + 1}"] = [output for output, _ in points]
        columns[f"cost{index + 1}"] = [cost for _, cost in points]
    return Rows(np.column_stack(list(columns.values())), tuple(columns), np.empty(0))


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
