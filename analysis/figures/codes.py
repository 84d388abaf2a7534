"""The codes over time: the first rounds one by one, the whole run by share, and the range that they stand for."""

from collections.abc import Callable
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...protocol.arrays import Floats
from .excerpt import NOT_SENT, OPENING_ROUNDS, Excerpt
from .style import (
    COLOURS,
    SMALL,
    canvas,
    colour_bar,
    legend,
    log_scale,
    panel,
    positive,
    rounds_axis,
    settles_early,
    title,
)
from .text import agent_captions, captions

_SILENT = "#B8B8B8"
_MOST_LEVELS_IN_FULL = 10**6


def _symbol(excerpt: Excerpt, vector: str) -> str:
    names = ["λ" if name == "lambda" else name for name in excerpt.layout.sizes]
    return captions(names, 14)[list(excerpt.layout.sizes).index(vector)]


def _first_entry(excerpt: Excerpt, vector: str) -> str:
    return _symbol(excerpt, vector) + ("[1]" if excerpt.layout.sizes[vector] > 1 else "")


def codes_figures(excerpt: Excerpt) -> tuple[Figure, list[Figure]]:
    """Returns all panels in one figure; and each as a figure of its own, so that a narrow page can stack them."""
    rows: list[list[Callable[[Axes, Excerpt], None]]] = [[_draw_float_bits]]
    if not excerpt.is_float:
        rows = [[partial(_draw_opening, vector=vector) for vector in list(excerpt.layout.sizes)[:2]], [_draw_shares]]
        if any(not np.isnan(_median_reach(excerpt, vector)).all() for vector in excerpt.layout.sizes):
            rows[1].append(_draw_reach)
    figure, panels = canvas(sum(map(len, rows)), 10.0, 3.1 * len(rows))
    grid, unused = figure.add_gridspec(len(rows), 2), iter(panels)
    for row, group in enumerate(rows):
        for column, draw in enumerate(group):
            axes = next(unused)
            axes.set_subplotspec(grid[row, column] if len(group) == 2 else grid[row, :])
            draw(axes, excerpt)
    return figure, [panel(draw, excerpt, height=3.1) for group in rows for draw in group]


def _draw_opening(axes: Axes, excerpt: Excerpt, vector: str) -> None:
    rounds, levels = min(excerpt.rounds, OPENING_ROUNDS), excerpt.layout.levels
    sent = [[own.vectors.get(vector) for own in excerpt.by_round[k]] for k in range(rounds)]
    codes = np.array([[own.codes[0] if own else NOT_SENT for own in agents] for agents in sent]).T
    codes = np.where(codes == NOT_SENT, np.nan, codes)
    # With many levels most codes lie near the centre, and the full scale would show nothing.
    centre = (levels - 1) / 2
    reach, distances = centre, np.abs(codes[np.isfinite(codes)] - centre)
    if levels > 9 and len(distances):
        reach = min(centre, np.ceil(np.quantile(distances, 0.9)) + centre % 1)
    reach = max(reach, 0.5)
    label = "code"
    if levels > _MOST_LEVELS_IN_FULL:
        codes, centre, label = codes - levels // 2, centre - levels // 2, "code, counted from the middle"
    colours = colormaps["RdBu_r"](np.linspace(0.1, 0.9, int(min(2 * reach + 1, 255))))
    scale = ListedColormap(colours).with_extremes(bad=_SILENT)
    image = axes.imshow(
        codes, scale, aspect="auto", interpolation="nearest", vmin=centre - reach - 0.5, vmax=centre + reach + 0.5
    )
    label = f"{label} (grey: silent)" if np.isnan(codes).any() else label
    colour_bar(axes, image, label, ticks=MaxNLocator(6, integer=True), extend="both" if reach < centre else "neither")
    axes.set_yticks(range(len(excerpt.agents)), agent_captions(excerpt.run, excerpt.agents, 12), size=SMALL)
    title(axes, f"Codes of {_first_entry(excerpt, vector)} in the first {rounds} rounds")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="round", ylabel="agent")


def _draw_shares(axes: Axes, excerpt: Excerpt) -> None:
    shares = excerpt.counts / np.maximum(excerpt.counts.sum(axis=0), 1)
    extent = (0, excerpt.rounds, -0.5, excerpt.layout.levels - 0.5)
    image = axes.imshow(shares, "Blues", aspect="auto", origin="lower", interpolation="nearest", extent=extent, vmin=0)
    colour_bar(axes, image, "share of the codes sent", format=PercentFormatter(1))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    title(axes, "Share of each code over the run")
    axes.set_ylabel("code")
    rounds_axis(axes, excerpt.rounds)


def _median_reach(excerpt: Excerpt, vector: str) -> Floats:
    """Returns the median half width of the vector's range in each kept round, or NaN where it is not known."""
    sent = ([own.vectors.get(vector) for own in agents] for agents in excerpt.by_round.values())
    reaches = ([own.reach for own in agents if own and own.reach is not None] for agents in sent)
    return np.array([np.median(known) if known else np.nan for known in reaches])


def _draw_reach(axes: Axes, excerpt: Excerpt) -> None:
    rounds = list(excerpt.by_round)
    curves = {vector: _median_reach(excerpt, vector) for vector in list(excerpt.layout.sizes)[: len(COLOURS)]}
    log_scale(axes, list(curves.values()))
    for (vector, reach), colour, dashes in zip(curves.items(), COLOURS, cycle(("-", "--")), strict=False):
        axes.plot(rounds, positive(reach), dashes, color=colour, linewidth=1.2, label=_symbol(excerpt, vector))
    title(axes, "The range")
    axes.set_ylabel("half its width (median)")
    rounds_axis(axes, excerpt.rounds, logarithmic=settles_early(rounds, next(iter(curves.values()))))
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
    colour_bar(axes, mesh, "the bit's value", ticks=[0, 1])
    axes.set_yticks([0.5, 6.5, 38], ["sign", "exponent", "fraction"])
    axes.set(ylim=(64, 0), ylabel="bit of the float64")
    title(axes, f"The 64 bits of the first agent's {_first_entry(excerpt, vector)}")
    rounds_axis(axes, excerpt.rounds)
