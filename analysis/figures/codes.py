"""The codes over time: the first rounds one by one, the whole run by share, and the range that they stand for."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..saved import SavedRun
from .excerpt import NOT_SENT, OPENING_ROUNDS, Excerpt
from .style import COLOURS, SMALL, canvas, legend, log_scale, positive, rounds_axis, settles_early, title
from .text import agent_captions, captions

_SILENT = "#B8B8B8"
_MOST_LEVELS_IN_FULL = 10**6


def symbol(excerpt: Excerpt, vector: str) -> str:
    names = ["λ" if name == "lambda" else name for name in excerpt.layout.sizes]
    return captions(names, 14)[list(excerpt.layout.sizes).index(vector)]


def _first_entry(excerpt: Excerpt, vector: str) -> str:
    return symbol(excerpt, vector) + ("[1]" if excerpt.layout.sizes[vector] > 1 else "")


def _rows(run: SavedRun, excerpt: Excerpt) -> list[list[Callable[[Axes], None]]]:
    """Returns the functions that draw the panels, row by row."""
    if excerpt.is_float:
        return [[partial(_draw_float_bits, excerpt=excerpt)]]
    has_range = any(
        sent.reach is not None
        for agents in excerpt.by_round.values()
        for own in agents
        for sent in own.vectors.values()
    )
    return [
        [partial(_draw_opening, run=run, excerpt=excerpt, vector=vector) for vector in list(excerpt.layout.sizes)[:2]],
        [partial(draw, excerpt=excerpt) for draw in ([_draw_shares, _draw_reach] if has_range else [_draw_shares])],
    ]


def codes_figure(run: SavedRun, excerpt: Excerpt) -> Figure:
    rows = _rows(run, excerpt)
    figure, panels = canvas(sum(map(len, rows)), 10.0, 3.1 * len(rows))
    grid, unused = figure.add_gridspec(len(rows), 2), iter(panels)
    for row, group in enumerate(rows):
        for column, draw in enumerate(group):
            axes = next(unused)
            axes.set_subplotspec(grid[row, column] if len(group) == 2 else grid[row, :])
            draw(axes)
    return figure


def codes_panels(run: SavedRun, excerpt: Excerpt) -> list[Figure]:
    """Draws each panel as a figure of its own, so that a narrow page can stack them."""
    figures = []
    for row in _rows(run, excerpt):
        for draw in row:
            figure, (axes,) = canvas(height=3.1)
            draw(axes)
            figures.append(figure)
    return figures


def _draw_opening(axes: Axes, run: SavedRun, excerpt: Excerpt, vector: str) -> None:
    rounds, levels = min(excerpt.rounds, OPENING_ROUNDS), excerpt.layout.levels
    codes = np.array(
        [
            [own.vectors[vector].codes[0] if vector in own.vectors else np.nan for own in excerpt.by_round[k]]
            for k in range(rounds)
        ]
    ).T
    codes = np.where(codes == NOT_SENT, np.nan, codes)
    # With many levels most codes lie near the centre, and the full scale would show nothing.
    centre = (levels - 1) / 2
    distances = np.abs(codes[np.isfinite(codes)] - centre)
    reach = (
        centre if levels <= 9 or not len(distances) else min(centre, np.ceil(np.quantile(distances, 0.9)) + centre % 1)
    )
    reach = max(reach, 0.5)
    label = "code"
    if levels > _MOST_LEVELS_IN_FULL:
        codes, centre, label = codes - levels // 2, centre - levels // 2, "code, counted from the middle"
    colours = colormaps["RdBu_r"](np.linspace(0.1, 0.9, int(min(2 * reach + 1, 255))))
    scale = ListedColormap(colours).with_extremes(bad=_SILENT)
    image = axes.imshow(
        codes, scale, aspect="auto", interpolation="nearest", vmin=centre - reach - 0.5, vmax=centre + reach + 0.5
    )
    bar = axes.figure.colorbar(
        image, ticks=MaxNLocator(6, integer=True), pad=0.02, extend="both" if reach < centre else "neither"
    )
    bar.set_label(f"{label} (grey: silent)" if np.isnan(codes).any() else label, fontsize=9)
    bar.ax.tick_params(labelsize=SMALL)
    axes.set_yticks(range(len(excerpt.agents)), agent_captions(run, excerpt.agents, 12), size=SMALL)
    title(axes, f"Codes of {_first_entry(excerpt, vector)} in the first {rounds} rounds")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="round", ylabel="agent")
    axes.grid(False)


def _draw_shares(axes: Axes, excerpt: Excerpt) -> None:
    shares = excerpt.counts / np.maximum(excerpt.counts.sum(axis=0), 1)
    extent = (0, excerpt.rounds, -0.5, excerpt.layout.levels - 0.5)
    image = axes.imshow(shares, "Blues", aspect="auto", origin="lower", interpolation="nearest", extent=extent, vmin=0)
    bar = axes.figure.colorbar(image, format=PercentFormatter(1), pad=0.02)
    bar.set_label("share of the codes sent", fontsize=9)
    bar.ax.tick_params(labelsize=SMALL)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    title(axes, "Share of each code over the run")
    axes.set_ylabel("code")
    axes.grid(False)
    rounds_axis(axes, excerpt.rounds)


def _draw_reach(axes: Axes, excerpt: Excerpt) -> None:
    curves = {}
    for vector in list(excerpt.layout.sizes)[: len(COLOURS)]:
        sent = [
            [own.vectors[vector] for own in agents if vector in own.vectors] for agents in excerpt.by_round.values()
        ]
        reaches = [[own.reach for own in group if own.reach is not None] for group in sent]
        curves[vector] = np.array([np.median(group) if group else np.nan for group in reaches])
    log_scale(axes, list(curves.values()))
    for (vector, reach), colour, dashes in zip(curves.items(), COLOURS, ("-", "--") * 4, strict=False):
        axes.plot(
            list(excerpt.by_round), positive(reach), dashes, color=colour, linewidth=1.2, label=symbol(excerpt, vector)
        )
    title(axes, "The range")
    axes.set_ylabel("half its width (median)")
    rounds_axis(axes, excerpt.rounds, logarithmic=settles_early(list(excerpt.by_round), next(iter(curves.values()))))
    legend(axes)


def _draw_float_bits(axes: Axes, excerpt: Excerpt) -> None:
    """Draws the bits of a float64. The leading ones settle as the run converges, but are sent all the same."""
    spoken = (name for agents in excerpt.by_round.values() for name in agents[0].vectors)
    vector = next(spoken, next(iter(excerpt.layout.sizes)))
    rounds = [k for k, agents in excerpt.by_round.items() if vector in agents[0].vectors]
    words = np.array([excerpt.by_round[k][0].vectors[vector].codes[0] for k in rounds], ">i8")
    bits = np.unpackbits(words.view(np.uint8)).reshape(-1, 64).T
    shades = ListedColormap(colormaps["Blues"]([0.06, 0.81]))
    mesh = axes.pcolormesh(
        [*rounds, excerpt.rounds], range(65), bits, cmap=shades, vmin=-0.5, vmax=1.5, rasterized=True
    )
    axes.figure.colorbar(mesh, ticks=[0, 1], pad=0.02).set_label("the bit's value", fontsize=9)
    axes.set_yticks([0.5, 6.5, 38], ["sign", "exponent", "fraction"])
    axes.set(ylim=(64, 0), ylabel="bit of the float64")
    title(axes, f"The 64 bits of the first agent's {_first_entry(excerpt, vector)}")
    axes.grid(False)
    rounds_axis(axes, excerpt.rounds)
