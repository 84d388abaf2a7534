"""The figures of a run's traffic: the ledger, the bits on each link, the bit rate over time, and the waits."""

import textwrap
from itertools import combinations, islice
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import LogLocator

from ...protocol.display import number
from ...store.log.bodies import on_medium
from ..saved import SavedRun
from ..traffic.bandwidth import intervals
from ..traffic.ledger import Ledger, LinkEntry
from ..traffic.tables import label as label_of
from .style import COLOURS, INK, SMALL, canvas, colour_bar, legend, panel, title
from .text import agent_captions, width

_MOST_NODES, _MOST_NAMED_NODES, _MOST_LABELLED_ARCS = 150, 40, 40
_WIDEST_NODE, _KEY_WIDTH = 5, 24
_LAYER_COLOURS = {"entropy": COLOURS[5], "codes": COLOURS[0], "frame": COLOURS[0]}
_MOST_STEPS, _MOST_BARS = 200, 12


def traffic_figures(run: SavedRun, ledger: Ledger, wire_bytes: int) -> dict[str, Figure]:
    """Draws all that applies to the run. `wire_bytes` is shown as a formula's value if the wire was not measured."""
    copies = run.header.plan.agents if ledger.is_one_broadcast else len(ledger.links)
    wire_bits = 8 * wire_bytes / (copies * ledger.rounds) if ledger.links and ledger.rounds else None
    figures = {"ledger": _ledger_figure(ledger, wire_bits), "graph": _graph_figure(run, ledger.links)}
    if ledger.links:
        figures["bandwidth"] = panel(_draw_bandwidth, run, height=2.9)
    if timed := [link for link in ledger.links if link.wait_seconds is not None]:
        figures["waits"] = panel(_draw_waits, timed, height=2.9)
    return figures


def _ledger_figure(counts: Ledger, formula_wire_bits: float | None) -> Figure:
    """Draws the ledger's layers as bars: solid if measured, and hatched if given by a formula."""
    layers = counts.layers
    bars = [
        (label_of(counts, layer), rates.bits_per_round, _LAYER_COLOURS.get(layer, COLOURS[1]), layer == "formula")
        for layer, rates in layers.items()
        if rates
    ]
    if layers["wire"] is None and formula_wire_bits:
        bars.append(("wire, by formula (not measured)", formula_wire_bits, COLOURS[1], True))
    figure, (axes,) = canvas(height=0.9 + 0.38 * len(bars))
    sizes = [bits for _, bits, _, _ in bars if bits > 0] or [1]
    least = min(sizes) / 10
    axes.set_xlim(least, max(sizes) * (max(sizes) / least) ** 0.22)
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(numticks=5))
    axes.xaxis.set_major_formatter(lambda value, _: number(value, 3))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    for place, (_, bits, colour, by_formula) in enumerate(bars):
        look: dict[str, Any] = {"color": "white", "edgecolor": COLOURS[7], "hatch": "////"}
        axes.barh(place, bits, 0.64, **(look if by_formula else {"color": colour}))
        axes.annotate(number(bits), (max(bits, least), place), (4, 0), textcoords="offset points", va="center", size=9)
    axes.set_yticks(range(len(bars)), [textwrap.fill(label, 20) for label, *_ in bars])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set(xlabel="bits per round, one agent on one link", ylabel="layer")
    return figure


def _graph_figure(run: SavedRun, links: list[LinkEntry]) -> Figure:
    """Draws the graph. Each half of an edge shows what the agent at that end sends."""
    names, rounds = run.header.names, run.summary.rounds
    measured = bool(links) and all(link.wire_bytes is not None for link in links)
    bits = {
        (link.sender - 1, link.receiver - 1): 8 * ((link.wire_bytes or 0) if measured else link.bytes) / rounds
        for link in links
    }
    whole: nx.Graph[int] = nx.Graph(list(bits))
    whole.add_node(0)
    near = [0, *(node for _, node in islice(nx.bfs_edges(whole, 0), _MOST_NODES - 1))]
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(sorted(near))
    arcs = [arc for arc in bits if arc[0] in graph and arc[1] in graph]
    graph.add_edges_from(arcs)
    places = nx.kamada_kawai_layout(graph) if len(graph) > 2 else nx.circular_layout(graph)
    labels, key = _node_labels(run, list(graph))
    figure, (axes,) = canvas(height=4.2 + 0.09 * len(key))
    if arcs:
        values = np.array([bits[arc] for arc in arcs])
        lines = LineCollection(
            [(places[sender], (places[sender] + places[receiver]) / 2) for sender, receiver in arcs],
            array=values,
            cmap=ListedColormap(colormaps["YlOrBr"](np.linspace(0.25, 0.9, 64))),
            norm=Normalize(0.9 * values.min(), 1.1 * values.max()),
            linewidths=float(np.clip(25 / len(arcs) ** 0.5, 0.3, 4.5)),
            rasterized=len(arcs) > 2000,
        )
        axes.add_collection(lines)
        for sender, receiver in (arc for arc in arcs if arc[::-1] not in bits):  # A one-way link ends in an arrow.
            arrow = {"arrowstyle": "-|>", "color": INK, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 8}
            (x, y), (x_from, y_from) = places[receiver], (places[sender] + places[receiver]) / 2
            axes.annotate("", (x, y), (x_from, y_from), arrowprops=arrow)
        meaning = "wire bits per round" if measured else "frame bits per round (wire not measured)"
        colour_bar(axes, lines, meaning, shrink=0.7, aspect=28, pad=0.05)
    amounts, nodes = [], []
    for sender, receiver in arcs if len(arcs) <= _MOST_LABELLED_ARCS else ():
        place = 0.66 * places[sender] + 0.34 * places[receiver]
        box = {"boxstyle": "round,pad=0.08", "color": "white", "alpha": 0.9}
        amounts.append(_write(axes, place, number(bits[sender, receiver], 3), INK, box))
    for node, label in labels.items():
        box = {"boxstyle": "round,pad=0.25,rounding_size=0.6", "color": COLOURS[0]}
        nodes.append(_write(axes, places[node], label, "white", box))
    dots = np.array(list(places.values()))
    axes.scatter(dots[:, 0], dots[:, 1], s=14, color=COLOURS[0], zorder=2.5)
    part = f"\n(the {len(graph)} agents nearest agent 1, of {len(names):,})" if len(graph) < len(names) else ""
    title(axes, f"Traffic on each link{part}")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.09)
    axes.set_axis_off()
    if key:
        look: dict[str, Any] = {"fontsize": SMALL, "frameon": False, "handlelength": 0, "labelspacing": 0.25}
        figure.legend([Line2D([], [], linestyle="") for _ in key], key, loc="outside lower center", ncols=2, **look)
    if amounts and _collide(figure, amounts + nodes):
        for text in amounts:  # The colours still show the amounts.
            text.remove()
    return figure


def _node_labels(run: SavedRun, agents: list[int]) -> tuple[dict[int, str], list[str]]:
    """Returns each node's label, and a key to the numbers if the names do not fit on the nodes."""
    if len(agents) > _MOST_NAMED_NODES:
        return {}, []
    names = agent_captions(run, agents, _KEY_WIDTH)
    if all(width(name) <= _WIDEST_NODE for name in names):
        return dict(zip(agents, names, strict=True)), []
    numbers = {agent: f"#{agent + 1}" for agent in agents}
    key = agent_captions(run, agents, _KEY_WIDTH, numbered=True)
    return numbers, [line for line in key if line not in numbers.values()]


def _write(axes: Axes, place: Any, text: str, colour: str, box: dict[str, Any]) -> Text:
    return axes.text(place[0], place[1], text, ha="center", va="center", size=SMALL, color=colour, bbox=box)


def _collide(figure: Figure, texts: list[Text]) -> bool:
    figure.draw_without_rendering()
    return any(one.overlaps(other) for one, other in combinations([text.get_window_extent() for text in texts], 2))


def _draw_bandwidth(axes: Axes, run: SavedRun) -> None:
    """Draws the whole medium's bit rate over time, with the windows merged into at most `_MOST_STEPS` steps."""
    arcs, stride = run.header.arcs, run.summary.rounds / _MOST_STEPS
    steps = np.zeros((_MOST_STEPS + 1, 3))  # Seconds, frame bits, wire bits.
    for window in intervals(run):
        layers = window.frame_bits, window.wire_bits
        bits = [np.nan if layer is None else on_medium(arcs, layer, window.shares_packets) for layer in layers]
        steps[min(int(window.start / stride), _MOST_STEPS)] += window.seconds, *bits
    steps = steps[steps[:, 0] > 0]
    edges, rates_by_step = np.append(0.0, steps[:, 0].cumsum()), steps[:, 1:] / steps[:, :1]
    for rates_of_layer, name, colour in zip(rates_by_step.T, ("frames", "wire"), COLOURS, strict=False):
        if np.isfinite(rates_of_layer).any():
            axes.stairs(rates_of_layer, edges, baseline=None, label=name, color=colour, linewidth=1.6)
    is_simulated = run.summary.seconds.simulated is not None
    axes.set(xlabel="simulated seconds" if is_simulated else "seconds", ylabel="bit/s, all links together")
    axes.set_xlim(0, edges[-1] or 1)
    axes.set_ylim(0, 1.35 * np.nanmax(rates_by_step, initial=0.0) or 1)
    axes.locator_params(nbins=5)
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 3))
    legend(axes, ncols=2)


def _draw_waits(axes: Axes, timed: list[LinkEntry]) -> None:
    shown = sorted(timed, key=lambda link: -(link.wait_seconds or 0))[:_MOST_BARS]
    waits = [1000 * (link.wait_seconds or 0) for link in shown]
    axes.barh([f"{link.sender} to {link.receiver}" for link in shown], waits, 0.7, color=COLOURS[0])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlim(0, 1.05 * waits[0] or 1)
    which = f"the {len(shown)} slowest links" if len(timed) > len(shown) else "link"
    axes.set(xlabel="wait for each frame, in milliseconds", ylabel=which)
