"""The grid of a power flow, with its areas, prices and congested lines."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ...scenarios.problems.power_flow import LineResult, PowerFlowAnswer
from .style import COLOURS, INK, SMALL, colour_bar, title

_MOST_LABELS, _MOST_SPRINGS = 40, 3000
"""The largest grids, in buses, that get labels and a spring layout. A layout is needed as cases have no coordinates."""
_MARKERS = "osD^vpPXh<>*"


def draw_grid(axes: Axes, answer: PowerFlowAnswer) -> None:
    area_of = {bus.bus: bus.area for bus in answer.buses}
    grid: nx.Graph[int] = nx.empty_graph(area_of)
    grid.add_edges_from((line.from_bus, line.to_bus) for line in answer.lines)
    where: dict[int, Any] = nx.spectral_layout(grid)
    if len(grid) <= _MOST_SPRINGS:
        where = nx.kamada_kawai_layout(grid) if len(grid) <= 300 else nx.spring_layout(grid, pos=where, seed=0)

    def draw_lines(lines: list[LineResult], label: str, colour: str, width: float, dashes: str = "-") -> None:
        if ends := [[where[line.from_bus], where[line.to_bus]] for line in lines]:
            axes.add_collection(LineCollection(ends, label=label, colors=colour, linewidths=width, linestyles=dashes))

    ties = [line for line in answer.lines if area_of[line.from_bus] != area_of[line.to_bus]]
    draw_lines([line for line in answer.lines if area_of[line.from_bus] == area_of[line.to_bus]], "", "#AAAAAA", 0.7)
    draw_lines(answer.congested, "congested line", COLOURS[1], 3.0)
    draw_lines(ties, "tie line", INK, 0.8, "--")
    prices = np.array([bus.price for bus in answer.buses])
    margin = max(0.0, 1e-2 * np.abs(prices).max() - np.ptp(prices))  # Equal prices get one colour.
    (x, y), areas = np.array([where[bus] for bus in area_of]).T, np.array(list(area_of.values()))
    look = {"s": np.clip(2500 / len(grid), 6, 70), "vmin": prices.min() - margin, "vmax": prices.max() + margin}
    for area in range(1, areas.max() + 1):
        marker, own = _MARKERS[(area - 1) % len(_MARKERS)], areas == area
        drawn = axes.scatter(x[own], y[own], c=prices[own], marker=marker, ec=INK, lw=0.3, zorder=3, **look)
        if areas.max() <= len(_MARKERS):
            axes.plot([], [], marker, color=INK, markerfacecolor="white", label=f"area {area}")
    for bus in area_of if len(grid) <= _MOST_LABELS else ():
        axes.annotate(str(bus), tuple(where[bus]), xytext=(5, 4), textcoords="offset points", fontsize=SMALL)
    colour_bar(axes, drawn, "price at the bus")
    title(axes, "Prices and congested lines")
    axes.set_axis_off()
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=SMALL)
