"""Gives each bus to the generator the fewest branches away. That decides who talks to whom, and who has its load."""

from collections import defaultdict
from itertools import pairwise
from math import fsum
from typing import NamedTuple

from ...protocol.errors import InputError
from ..text import listing
from .case import Case


class Regions(NamedTuple):
    loads: list[float]
    """For each generator. Those on one bus share its region's load equally."""
    edges: list[tuple[int, int]]
    """Between generators whose regions touch, and along those on one bus."""


def regions(case: Case) -> Regions:
    import networkx as nx

    grid: nx.Graph[float] = nx.Graph()
    grid.add_nodes_from(case.loads)
    grid.add_edges_from(case.branches)
    live = {bus for bus, load in case.loads.items() if load} | {unit.bus for unit in case.units if unit.in_service}
    islands = sorted((island for island in nx.connected_components(grid) if island & live), key=len)
    if len(islands) > 1:
        raise InputError(
            f"{case.source}: the branches in service leave {len(islands)} islands, and one price cannot hold for all. "
            f"The smallest has the buses {listing([f'{bus:.15g}' for bus in sorted(islands[0])])}. Put a branch in "
            "service, or give those buses the type 4."
        )
    if not any(unit.in_service for unit in case.units):
        raise InputError(f"{case.source} has no generator in service. Set column 8 of mpc.gen to 1.")
    on_bus: defaultdict[float, list[int]] = defaultdict(list)
    first = next(unit.bus for unit in case.units if unit.in_service)
    for index, unit in enumerate(case.units):  # One that is cut off makes nothing, but must still be reached.
        on_bus[unit.bus if unit.bus in islands[0] else first].append(index)
    cells = nx.voronoi_cells(grid.subgraph(islands[0]).copy(), set(on_bus))
    centre, loads = {bus: own for own, cell in cells.items() for bus in cell}, [0.0] * len(case.units)
    for own, units in on_bus.items():
        for index in units:
            loads[index] = fsum(case.loads[bus] for bus in cells[own]) / len(units)
    touching = {(centre[one], centre[other]) for one, other in case.branches if one in centre}
    edges = [(on_bus[one][0], on_bus[other][0]) for one, other in sorted(touching) if one != other]
    return Regions(loads, [*edges, *(pair for units in on_bus.values() for pair in pairwise(units))])
