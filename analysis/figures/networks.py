"""The figures of a run's networks: the traffic between its agents, and the grid of a power flow.

The traffic is drawn by layer, by link and over time, with each link's waits.
"""

import textwrap
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from ...protocol.display import number
from ...scenarios.problems.power_flow import LineResult, PowerFlowAnswer
from ...store.log.bodies import on_medium
from ..saved import SavedRun
from ..tables import Account
from ..traffic.bandwidth import intervals
from ..traffic.ledger import LinkEntry
from .style import COLOURS, INK, SMALL, agent_captions, canvas, colour_bar, legend, panel, title, width

_MOST_NODES, _MOST_NAMED_NODES, _MOST_AMOUNTS = 150, 40, 40
_WIDEST_NODE, _KEY_WIDTH = 5, 24
_MOST_STEPS, _MOST_BARS = 200, 12
_GREY = "#A9B4BD"
_MOST_LABELS, _MOST_SPRINGS = 40, 3000
"""The largest grids, in buses, that get labels and a spring layout. A layout is needed as cases have no coordinates."""
_MARKERS = "osD^vpPXh<>*"


def traffic_figures(account: Account) -> dict[str, Figure]:
    """Returns every traffic figure that applies to the run, keyed by file name."""
    links = account.ledger.links
    figures = {"ledger": panel(_draw_layers, account), "graph": _graph_figure(account)}
    if links:
        figures["bandwidth"] = panel(_draw_bit_rate, account)
    if timed := [link for link in links if link.wait_seconds is not None]:
        figures["waits"] = panel(_draw_waits, timed)
    return figures


def _draw_bars(axes: Axes, bars: dict[str, float]) -> list[Any]:
    """Draws labelled bars from the top down, each with its value, and returns them."""
    drawn = axes.barh([textwrap.fill(label, 22) for label in bars], list(bars.values()), 0.66, color=COLOURS[0])
    axes.bar_label(drawn, list(map(number, bars.values())), padding=4, size=9)
    axes.set(xlim=(0, 1.2 * max(bars.values()) or 1), ylim=(len(bars) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(lambda value, _: number(value, 3))
    axes.grid(False, axis="y")
    return list(drawn)


def _draw_layers(axes: Axes, account: Account) -> None:
    sizes = {label: rates.bits_per_round for label, rates in account.layers().items()}
    for label, bar in zip(sizes, _draw_bars(axes, sizes), strict=True):
        if "formula" in label:
            bar.set(facecolor="white", edgecolor=COLOURS[7], hatch="////")
    title(axes, f"One agent's message on {'the bus' if account.ledger.is_one_broadcast else 'one link'}")
    axes.set(xlabel="bits per round", ylabel="layer")


def _draw_waits(axes: Axes, timed: list[LinkEntry]) -> None:
    slowest = sorted(timed, key=lambda link: -(link.wait_seconds or 0))[:_MOST_BARS]
    _draw_bars(axes, {f"{link.sender} to {link.receiver}": 1000 * (link.wait_seconds or 0) for link in slowest})
    title(axes, f"Waits on the {_MOST_BARS} slowest links" if len(timed) > _MOST_BARS else "Waits on each link")
    axes.set(xlabel="mean wait per message, in milliseconds", ylabel="link")


def _bits_by_arc(account: Account) -> dict[tuple[int, int], float]:
    """Returns each link's wire bits per round. Unmeasured overhead is shared in proportion to the counted bytes."""
    ledger = account.ledger
    scale = 8 * account.wire_bytes / (sum(filter(None, ledger.parts.values())) or 1) / ledger.rounds
    return {
        (link.sender - 1, link.receiver - 1): scale * sum(filter(None, link.parts.values())) for link in ledger.links
    }


def _graph_figure(account: Account) -> Figure:
    """Draws the graph, with bits per round on the sender's half of each link or, on a bus, beside the sender."""
    bits, agents = _bits_by_arc(account), len(account.ledger.agents)
    whole: nx.Graph[int] = nx.Graph([(0, 0), *bits])
    graph = whole.subgraph(list(nx.bfs_tree(whole, 0))[:_MOST_NODES])
    arcs = [arc for arc in bits if graph.has_edge(*arc)]
    places: dict[int, Any] = nx.kamada_kawai_layout(graph) if len(graph) > 2 else nx.circular_layout(graph)
    labels, key = _node_labels(account.run, sorted(graph))
    figure, (axes,) = canvas(height=4.2 + 0.09 * len(key))
    halves = [(places[sender], (places[sender] + places[receiver]) / 2) for sender, receiver in arcs]
    lines = LineCollection(halves, colors=_GREY, linewidths=float(np.clip(25 / (len(arcs) or 1) ** 0.5, 0.3, 4.5)))
    axes.add_collection(lines)
    lines.set_rasterized(len(arcs) > 2000)
    for (sender, receiver), (_, middle) in zip(arcs, halves, strict=True):
        if (receiver, sender) not in bits:  # A one-way link ends in an arrow.
            arrow = {"arrowstyle": "-|>", "color": INK, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 8}
            axes.annotate("", tuple(places[receiver]), tuple(middle), arrowprops=arrow)
    heading = "Bits per round on each link"
    amounts = {tuple(0.66 * places[arc[0]] + 0.34 * places[arc[1]]): bits[arc] for arc in arcs}
    if account.ledger.is_one_broadcast:
        heading = "Bits per round from each agent to the bus"
        beside = {node: (x, y + np.copysign(0.16, y)) for node, (x, y) in places.items()}
        amounts = {beside[arc[0]]: bits[arc] for arc in arcs}
    least, most = min(amounts.values(), default=0.0), max(amounts.values(), default=0.0)
    extremes = dict.fromkeys((number(least, 3), number(most, 3)))
    heading += f": {' to '.join(extremes)}"
    if len(extremes) > 1 and not account.ledger.is_one_broadcast:
        lines.set(array=[bits[arc] for arc in arcs], clim=(0.9 * least, 1.1 * most), color=None)
        lines.set_cmap(ListedColormap(colormaps["YlOrBr"](np.linspace(0.25, 0.9, 64))))
        colour_bar(axes, lines, f"bits per round on the wire{account.by_formula}", shrink=0.7, aspect=28, pad=0.05)
    legible = amounts if len(amounts) <= _MOST_AMOUNTS else {}
    written = [_write(axes, place, number(amount, 3), INK, "white") for place, amount in legible.items()]
    nodes = [_write(axes, places[node], label, "white", COLOURS[0]) for node, label in labels.items()]
    dots = np.array(list(places.values()))
    axes.scatter(dots[:, 0], dots[:, 1], s=14, color=COLOURS[0], zorder=2.5)
    if len(graph) < agents:
        heading += f"\n(the {len(graph)} agents nearest agent 1, of {agents:,})"
    title(axes, heading)
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
    axes.set_axis_off()
    if key:
        look: dict[str, Any] = {"fontsize": SMALL, "frameon": False, "handlelength": 0, "labelspacing": 0.25}
        figure.legend([Line2D([], [], linestyle="") for _ in key], key, loc="outside lower center", ncols=2, **look)
    if written and _collide(figure, written + nodes):
        for text in written:  # The colours or the title still show the amounts.
            text.remove()
    return figure


def _node_labels(run: SavedRun, agents: list[int]) -> tuple[dict[int, str], list[str]]:
    """Returns each node's label, and a legend from numbers to names if the names do not fit on the nodes."""
    if len(agents) > _MOST_NAMED_NODES:
        return {}, []
    names = agent_captions(run, agents, _KEY_WIDTH)
    if all(width(name) <= _WIDEST_NODE for name in names):
        return dict(zip(agents, names, strict=True)), []
    numbers = {agent: f"#{agent + 1}" for agent in agents}
    key = agent_captions(run, agents, _KEY_WIDTH, numbered=True)
    return numbers, [line for line in key if line not in numbers.values()]


def _write(axes: Axes, place: Any, text: str, colour: str, background: str) -> Text:
    box = {"boxstyle": "round,pad=0.2", "color": background}
    return axes.text(place[0], place[1], text, ha="center", va="center", size=SMALL, color=colour, bbox=box)


def _collide(figure: Figure, texts: list[Text]) -> bool:
    figure.draw_without_rendering()
    return any(one.overlaps(other) for one, other in combinations([text.get_window_extent() for text in texts], 2))


def _draw_bit_rate(axes: Axes, account: Account) -> None:
    """Draws the whole medium's bit rate by the ledger's clock, with the windows merged into `_MOST_STEPS` steps."""
    run, period = account.run, account.ledger.period
    is_timed, steps = run.summary.keeps_time or account.keeps_own_pace, np.zeros((_MOST_STEPS, 3))
    for window in intervals(run):
        layers = window.frame_bits, window.packet_bits if window.wire_bits is None else window.wire_bits
        bits = [on_medium(run.header.arcs, layer, window.shares_packets) for layer in layers]
        seconds = window.seconds if is_timed else period * (window.end - window.start)
        steps[min(window.start * _MOST_STEPS // run.summary.rounds, _MOST_STEPS - 1)] += seconds, *bits
    durations, frames, wire = steps[steps[:, 0] > 0].T
    wire *= run.scenario.medium.bits_per_byte / 8 if account.is_measured else account.medium_bits / (wire.sum() or 1)
    edges = np.append(0.0, durations.cumsum())
    for totals, name, colour in (wire, f"on the wire{account.by_formula}", 1), (frames, "frames alone", 0):
        label = f"{name} (mean {number(totals.sum() / (edges[-1] or 1))})"
        axes.stairs(totals / durations, edges, baseline=None, label=label, color=COLOURS[colour], linewidth=1.6)
    if account.bus_rate:
        axes.axhline(account.bus_rate, color=INK, linestyle=":", linewidth=1, label="capacity of the bus")
    clock = "seconds by the wall clock" if run.summary.seconds.simulated is None else "simulated seconds"
    axes.set_xlabel(clock if is_timed else f"seconds, at one round per period of {number(period)} s")
    axes.set(ylabel="bit/s", xlim=(0, edges[-1] or 1), ylim=(0, 1.4 * axes.get_ylim()[1]))
    axes.locator_params(nbins=5)
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 3))
    title(axes, "Bit rate on the bus" if account.bus_rate else "Bit rate of all links together")
    legend(axes)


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
