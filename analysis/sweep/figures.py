"""Several runs' errors against what they spent. Repeats become a median and a band.

A panel is as wide as a journal's column, and each line has its own dashes and marker, so that it reads in grey.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ...protocol.arrays import Floats
from ..figures.names import width
from ..figures.style import INK, PANEL_WIDTH, SMALL, canvas, line_style, log_scale, positive, rounds_axis
from .costs_figure import costs_figure, varied_number
from .labels import figure_labels
from .plots import DEFAULT_PLOTS, Plot
from .rows import Curve, Outcome

COLUMN_WIDTH = 3.5
"""Inches."""
_MOST_LABELS, _LETTERS_AN_INCH, _MARKS = 20, 5.4, 5


def table_lines(outcomes: Sequence[Outcome]) -> dict[str, int]:
    """Each run's line in the table. A legend goes by it where a name does not fit."""
    return {name: line for line, name in enumerate(dict.fromkeys(each.row.name for each in outcomes), 1)}


class Comparison:
    def __init__(self, outcomes: Sequence[Outcome], accuracy: float) -> None:
        self._accuracy, self._rows = accuracy, [each.row for each in outcomes]
        drawn = [(each.row, each.curve) for each in outcomes if each.curve]
        # A run that broke off has no optimum, and must not take the errors of the others away.
        ended = [curve for row, curve in drawn if row.status not in ("failed", "interrupted")]
        self._has_errors = all(curve.relative_error for curve in ended or [curve for _, curve in drawn])
        self._groups: defaultdict[str, list[Curve]] = defaultdict(list)
        for row, curve in drawn:
            if curve.relative_error or not self._has_errors:
                self._groups[row.name].append(curve)
        lines, given = table_lines(outcomes), {row.name: row.label for row in self._rows}
        self._labels = figure_labels(
            {name: given[name] for name in self._groups}, 40, [lines[name] for name in self._groups]
        )
        self._curves = [curve for group in self._groups.values() for curve in group]

    def figures(self, more: Sequence[Plot] = ()) -> dict[str, Figure]:
        """By file name."""
        figures = {plot.file_name: self.panel(plot, COLUMN_WIDTH) for plot in dict.fromkeys([*DEFAULT_PLOTS, *more])}
        return figures | ({"costs": costs} if (costs := self.costs()) else {})

    def costs(self) -> Figure | None:
        """Against the one number that was varied, if there is such."""
        key = varied_number(self._rows)
        return costs_figure(self._rows, key, self._accuracy) if key else None

    def figure(self, *plots: Plot) -> Figure:
        """Side by side."""
        if len(plots) == 1:
            return self.panel(plots[0], COLUMN_WIDTH)
        figure, panels = canvas(len(plots), 3.4 + COLUMN_WIDTH * len(plots), 3.9)
        for axes, plot in zip(panels, plots, strict=True):
            self._draw_panel(axes, plot)
        self._add_legend(figure, "outside right upper")
        return figure

    def panel(self, plot: Plot, inches: float = PANEL_WIDTH) -> Figure:
        """With the legend below."""
        columns = 2 if all(width(label) <= _LETTERS_AN_INCH * inches - 3 for label in self._labels) else 1
        lines = ceil(min(len(self._groups), _MOST_LABELS + 2) / columns)
        figure, (axes,) = canvas(1, inches, 1.7 + 0.28 * inches + 0.17 * lines)
        self._draw_panel(axes, plot)
        self._add_legend(figure, "outside lower center", columns)
        return figure

    def _add_legend(self, figure: Figure, place: str, columns: int = 1) -> None:
        lines, labels = figure.axes[0].get_legend_handles_labels()
        if lines:
            title = f"the first {_MOST_LABELS} of {len(lines)}" if len(lines) > _MOST_LABELS else None
            look: dict[str, Any] = {"loc": place, "ncols": columns, "fontsize": SMALL, "frameon": False, "title": title}
            figure.legend(lines[:_MOST_LABELS], labels[:_MOST_LABELS], handlelength=3, labelspacing=0.35, **look)

    def _spent(self, curve: Curve, against: str) -> Floats:
        """At each of the curve's rounds. Wire bytes and time are spread evenly over them."""
        if against == "bits":
            return np.array([bits + (curve.tuning_bits or 0.0) for bits in curve.code_bits])
        if against == "gradients":
            return np.array(curve.gradients or np.full(len(curve.rounds), np.nan), float)
        wire = curve.wire_bytes if self._is_measured else curve.formula_wire_bytes
        total = {"rounds": curve.rounds[-1], "wire": wire, "time": curve.seconds}[against]
        each = np.nan if total is None else total / max(curve.rounds[-1], 1)
        return np.array([each * k for k in curve.rounds], float)

    @property
    def _is_measured(self) -> bool:
        return all(curve.wire_bytes is not None for curve in self._curves)

    def _points(self, curve: Curve, plot: Plot) -> tuple[Floats, Floats]:
        spent = self._spent(curve, plot.against)
        if plot.show != "error":
            scores = {"gap": curve.objective_gap, "objective": curve.objective, "test": curve.test}[plot.show]
            values = np.array(scores, float)
            known = np.flatnonzero(np.isfinite(values))
            rounds: Floats = np.array([curve.gap_rounds[each] for each in known], float)
            return np.interp(rounds, curve.rounds, spent), values[known]
        return spent, np.array(curve.relative_error if self._has_errors else curve.residual, float)

    def _draw_panel(self, axes: Axes, plot: Plot) -> None:
        groups = [[self._points(curve, plot) for curve in group] for group in self._groups.values()]
        groups = [[(x, y) for x, y in group if len(x) and np.isfinite(x).all()] for group in groups]
        if is_log := plot.show in ("error", "gap"):
            log_scale(axes, [y for group in groups for _, y in group])
            axes.yaxis.set_major_locator(LogLocator(numticks=7))
        self._set_x_axis(axes, plot.against, [float(x[-1]) for group in groups for x, _ in group if x[-1] > 0] or [1.0])
        for index, group in enumerate(groups):
            if group:
                self._draw(axes, index, group, is_log)
        names = {
            "error": "relative error" if self._has_errors else "residual (optimum unknown)",
            "gap": "objective gap",
            "objective": "objective",
            "test": f"test {next((row.test_metric for row in self._rows if row.test_metric), 'score')}",
        }
        axes.set_ylabel(names[plot.show] + " (not known)" * (plot.show != "error" and not any(groups)))
        if self._has_errors and plot.show == "error":
            axes.axhline(self._accuracy, color=INK, linestyle=":", linewidth=0.8)
            # Neither a divergence nor a run that goes far past the accuracy may squeeze the rest.
            low, high = axes.get_ylim()
            if starts := [y[0] for group in groups for _, y in group if y[0] > self._accuracy]:
                axes.set_ylim(min(max(low, self._accuracy / 1e2), self._accuracy / 4), min(high, 1e3 * max(starts)))

    def _set_x_axis(self, axes: Axes, against: str, ends: list[float]) -> None:
        if against == "rounds" and max(ends) <= 20 * min(ends):
            rounds_axis(axes, max(ends))
            return
        is_tuned = all(curve.tuning_bits is not None for curve in self._curves)
        label = {
            "rounds": "round",
            "bits": "code and tuning bits an agent" if is_tuned else "code bits an agent (set-up not known)",
            "wire": f"wire bytes on all links ({'measured' if self._is_measured else 'formula'})",
            "time": "seconds",
            "gradients": "gradients an agent",
        }
        axes.set(xlim=(min(ends) / 30, max(ends) * 1.3), xlabel=label[against])
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=5))
        axes.xaxis.set_minor_formatter(NullFormatter())

    def _draw(self, axes: Axes, index: int, group: list[tuple[Floats, Floats]], is_log: bool) -> None:
        x = max((x for x, _ in group), key=lambda values: float(values[-1]))
        # A repeat that ended sooner keeps its last error.
        drawn = [np.interp(x, spent, np.log(y.clip(1e-199)) if is_log else y) for spent, y in group]
        bands = np.quantile(drawn, (0, 0.5, 1), axis=0)
        least, middle, most = map(positive, np.exp(bands)) if is_log else bands
        # Markers go where the curve falls, and are staggered so that two lines alike show both.
        height = np.nan_to_num(bands[1]).clip(-37, 37) if is_log else -np.abs(bands[1] - bands[1, 0])
        fall = np.maximum.accumulate(-height)
        shares = (np.arange(_MARKS) + 0.3 + 0.37 * index % 0.7) / _MARKS
        marked = np.searchsorted(fall, fall[0] + shares * (fall[-1] - fall[0])).clip(max=len(x) - 1).tolist()
        style = line_style(index)
        axes.plot(x, middle, label=self._labels[index], markevery=[*marked, len(x) - 1], **style)
        if len(group) > 1:
            axes.fill_between(x, least, most, color=style["color"], alpha=0.18, linewidth=0)
