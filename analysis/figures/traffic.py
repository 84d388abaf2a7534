"""The ledger as bars, and the graph with the traffic on its links."""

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
from ..ledger import Ledger, LinkEntry
from ..ledger_tables import label as label_of
from ..saved import SavedRun
from .names import agent_captions, width
from .style import COLOURS, INK, SMALL, canvas

_MOST_NODES, _MOST_NAMED_NODES, _MOST_LABELLED_ARCS = 150, 40, 40
_WIDEST_NODE, _KEY_WIDTH = 5, 24
_LAYER_COLOURS = {"entropy": COLOURS[5], "codes": COLOURS[0], "frame": COLOURS[0]}


def ledger_figure(counts: Ledger, formula_wire_bits: float | None) -> Figure:
    """Measured bars are solid, and a formula's are hatched."""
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


def graph_figure(run: SavedRun, links: list[LinkEntry]) -> Figure:
    """Each half of an edge shows what the agent at that end sends."""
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
        bar = figure.colorbar(lines, ax=axes, shrink=0.7, aspect=28)
        bar.set_label("wire bits per round" if measured else "frame bits per round (wire not measured)", size=9)
        bar.ax.tick_params(labelsize=SMALL)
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
    part = f"\n(the {len(graph)} agents nearest agent 1, of {len(names):,})" * (len(graph) < len(names))
    axes.set_title(f"Traffic on each link{part}", loc="left", fontsize=10)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.09)
    axes.set_axis_off()
    if key:
        look: dict[str, Any] = {"fontsize": SMALL, "frameon": False, "handlelength": 0, "labelspacing": 0.25}
        figure.legend([Line2D([], [], linestyle="") for _ in key], key, loc="outside lower center", ncols=2, **look)
    if amounts and _collide(figure, amounts + nodes):
        for text in amounts:  # The colours still tell.
            text.remove()
    return figure


def _node_labels(run: SavedRun, agents: list[int]) -> tuple[dict[int, str], list[str]]:
    """What each node shows; and a key to the numbers, if the names do not fit on the nodes."""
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
