"""The style that all figures share. pyplot is not used, so no window ever opens."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...protocol.arrays import Floats, Integers
from ...protocol.display import number
from .text import add_spare_fonts

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
"""Okabe and Ito's palette for colour-blind readers, with grey in place of its yellow."""
INK, FAINT = "#333333", "#E6E6E6"
PANEL_WIDTH, SMALL = 5.0, 8.5
"""The panel width in inches and the smallest font size in points, chosen to stay legible in a narrow window."""
_LOG_ROUNDS_FROM = 300
_DASHES, _MARKERS = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (2, 1))), "os^Dv<>PXp*"


class NotebookFigure(Figure):
    """A figure that a notebook displays without pyplot, and that adds fallback fonts whenever it is drawn."""

    def draw(self, renderer: RendererBase) -> None:
        add_spare_fonts(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def canvas(
    panels: int = 1, width: float = PANEL_WIDTH, height: float = 3.3, rows: int = 1
) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=(width, height), layout="constrained")
    row = list(figure.subplots(rows, panels, squeeze=False).flat)
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9, color=INK)
        axes.grid(color=FAINT, linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, row


def panel(draw: Callable[..., None], *shown: object, height: float = 3.3) -> Figure:
    """Returns a figure of one panel, which `draw(axes, *shown)` fills."""
    figure, (axes,) = canvas(height=height)
    draw(axes, *shown)
    return figure


def colour_bar(axes: Axes, colours: ScalarMappable, label: str, pad: float = 0.02, **options: Any) -> None:
    bar = axes.figure.colorbar(colours, ax=axes, pad=pad, **options)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=SMALL)
    axes.grid(False)


def line_style(index: int) -> dict[str, Any]:
    """Returns the style of line `index`. The first 55 all differ in dashes or marker, so they work without colour."""
    look = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.2}
    return look | {
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "markerfacecolor": "white" if index % 2 else None,
    }


def positive(values: Floats) -> Floats:
    """Replaces what a log scale cannot show with NaN, which leaves a gap."""
    return np.where((values > 1e-200) & (values < 1e200), values, np.nan)


def log_scale(axes: Axes, curves: Sequence[Floats], margin: float = 4.0) -> None:
    shown = positive(np.concatenate([np.zeros(0), *curves]))
    low, high = (np.nanmin(shown), np.nanmax(shown)) if np.isfinite(shown).any() else (1e-16, 1.0)
    axes.set_ylim(low / margin, high * margin)
    axes.set_yscale("log")


def rounds_axis(axes: Axes, rounds: float, logarithmic: bool = False) -> None:
    if logarithmic and rounds > _LOG_ROUNDS_FROM:
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5 if rounds < 1e5 else 4, integer=True, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(lambda value, _: number(round(value)))
    axes.set(xlim=(0, max(rounds, 1)), xlabel="round")


def settles_early(rounds: Sequence[int] | Integers, values: Floats) -> bool:
    """Tells whether the values fall so early in the run that a linear axis of rounds would hide the fall."""
    if not len(values) or not values[0] > 1e3 * (floor := values[len(values) // 2 :].max()):
        return False
    return bool(rounds[int(np.argmax(values <= 10 * floor))] < rounds[-1] / 20)


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10)


def legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**{"fontsize": SMALL, "edgecolor": "none", "framealpha": 0.85, "loc": "upper right"} | options)
