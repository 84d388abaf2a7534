"""Draws a sweep: each run's error against what it spent, and the cost of the accuracy against a varied number.

Repeats become a median and a band. A panel is as wide as a journal's column, and each line has its own dashes and
marker, so that it can be read in grey.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ...protocol.arrays import Floats
from ...protocol.display import number
from ..figures.style import INK, SMALL, canvas, line_style, log_scale, positive, rounds_axis
from ..figures.text import captions, compact_name, width
from .rows import DEFAULT_PLOTS, Curve, Outcome, Plot, Row

COLUMN_WIDTH = 3.5
"""A journal column's width, in inches."""
_MOST_LABELS, _LETTERS_PER_INCH, _MARKS = 20, 10.8, 5


def _legend_labels(labels: Mapping[str, str], most: int, numbers: Sequence[int] = ()) -> list[str]:
    """Returns each run's legend entry: its label, which may hold mathematics, or else its name as plain text."""
    plain = captions(list(map(compact_name, labels)), most, numbers)
    # Matplotlib hides a label that starts with an underscore.
    given = [f" {label}" if label.startswith("_") else label for label in labels.values()]
    return [label or text for label, text in zip(given, plain, strict=True)]


def table_lines(outcomes: Sequence[Outcome]) -> dict[str, int]:
    """Returns each run's line number in the table. A legend shows it where a name does not fit."""
    return {name: line for line, name in enumerate(dict.fromkeys(outcome.row.name for outcome in outcomes), 1)}


def _figure(panels: int, inches: float, labels: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """Returns a row of panels, each `inches` wide, above a legend in which the nth label has the nth line style."""
    shown = labels[:_MOST_LABELS]
    fitting = int(_LETTERS_PER_INCH * inches * panels / (max(map(width, shown), default=0) + 3))
    columns = max(1, min(2 * panels, fitting))
    lines = ceil(min(len(labels), _MOST_LABELS + 2) / columns)
    figure, row = canvas(panels, inches * panels, 1.7 + 0.28 * inches + 0.17 * lines)
    if shown:
        handles = [Line2D([], [], **line_style(index)) for index in range(len(shown))]
        title = f"the first {_MOST_LABELS} of {len(labels)}" if len(labels) > _MOST_LABELS else None
        look: dict[str, Any] = {"fontsize": SMALL, "frameon": False, "handlelength": 3, "labelspacing": 0.35}
        figure.legend(handles, shown, loc="outside lower center", ncols=columns, title=title, **look)
    return figure, row


def _draw_band(axes: Axes, index: int, x: Floats, bands: Floats, **options: Any) -> None:
    """Draws the median of some repeats as a line, and their extremes as a band."""
    (least, middle, most), style = bands, line_style(index)
    axes.plot(x, middle, **style, **options)
    axes.fill_between(x, least, most, color=style["color"], alpha=0.18, linewidth=0)


class Comparison:
    def __init__(self, outcomes: Sequence[Outcome], accuracy: float) -> None:
        self._accuracy, self._rows = accuracy, [outcome.row for outcome in outcomes]
        drawn = [(outcome.row, outcome.curve) for outcome in outcomes if outcome.curve]
        # A failed or interrupted run has no optimum, which must not keep the others' errors from being drawn.
        ended = [curve for row, curve in drawn if row.status not in ("failed", "interrupted")]
        self._has_errors = all(curve.relative_error for curve in ended or [curve for _, curve in drawn])
        self._groups: defaultdict[str, list[Curve]] = defaultdict(list)
        for row, curve in drawn:
            if curve.relative_error or not self._has_errors:
                self._groups[row.name].append(curve)
        lines, given = table_lines(outcomes), {row.name: row.label for row in self._rows}
        self._labels = _legend_labels(
            {name: given[name] for name in self._groups}, 40, [lines[name] for name in self._groups]
        )
        curves = [curve for group in self._groups.values() for curve in group]
        self._is_measured = all(curve.wire_bytes is not None for curve in curves)
        self._has_set_up = all(curve.tuning_bits is not None for curve in curves)

    def figures(self, more: Sequence[Plot] = ()) -> dict[str, Figure]:
        """Returns the default figures and `more`, by file name."""
        figures = {plot.file_name: self.figure(plot) for plot in dict.fromkeys([*DEFAULT_PLOTS, *more])}
        return figures | ({"costs": costs} if (costs := self.costs()) else {})

    def figure(self, *plots: Plot, inches: float = COLUMN_WIDTH) -> Figure:
        """Draws these plots side by side."""
        figure, panels = _figure(len(plots), inches, self._labels)
        for axes, plot in zip(panels, plots, strict=True):
            self._draw_panel(axes, plot)
        return figure

    def costs(self) -> Figure | None:
        """Draws the cost of the accuracy against the varied key, if that is one number and some run got there."""
        rows, reached = self._rows, [row for row in self._rows if row.reached]
        keys = {key for row in rows for key in row.settings}
        if len(keys) != 1 or not reached:
            return None
        (key,) = keys
        values = [row.settings.get(key) for row in rows]
        if not all(type(value) in (int, float) for value in values) or len(set(values)) < 2:
            return None
        cases, given = defaultdict(list), dict[str, str]()
        for row in rows:
            # A name ends with the varied value, which follows a case and a comma, or a sweep's name and a colon.
            case = row.name.rpartition(" ")[0][:-1] or "all runs"
            cases[case].append(row)
            given.setdefault(case, row.label.rpartition(", ")[0])
        time = "seconds" if any(row.keeps_time for row in reached) else "rounds"
        is_measured = all(row.wire_bytes_to_accuracy is not None for row in reached)
        wire = "wire_bytes" if is_measured else "formula_wire_bytes"
        costs = {time: time, "total_bits": "total bits per agent", wire: _wire_label(is_measured)}
        figure, panels = _figure(len(costs), COLUMN_WIDTH, labels := _legend_labels(given, 30))
        for axes, (cost, label) in zip(panels, costs.items(), strict=True):
            _draw_costs(axes, dict(zip(labels[:_MOST_LABELS], cases.values(), strict=False)), key, cost)
            axes.set(xlabel=captions([key], 40)[0], ylabel=label)
        title = f"To a relative error of {self._accuracy:g}. A point needs all its repeats to get there."
        figure.suptitle(title, fontsize=10)
        figure.set_figheight(figure.get_figheight() + 0.7)  # The title and the long labels need the room.
        return figure

    def _spent(self, curve: Curve, against: str) -> Floats:
        """Returns what was spent up to each round, or NaN. Wire bytes and time are spread evenly over the rounds."""
        if against == "bits":
            bits: Floats = np.array(curve.code_bits) + np.array(curve.resent_bits, float) + (curve.tuning_bits or 0.0)
            return bits
        if against == "gradients":
            return np.array(curve.gradients or np.full(len(curve.rounds), np.nan), float)
        wire = curve.wire_bytes if self._is_measured else curve.formula_wire_bytes
        total = {"rounds": curve.rounds[-1], "wire": wire, "time": curve.seconds}[against]
        per_round: float = np.nan if total is None else total / max(curve.rounds[-1], 1)
        return per_round * np.array(curve.rounds, np.float64)

    def _points(self, curve: Curve, plot: Plot) -> tuple[Floats, Floats]:
        spent = self._spent(curve, plot.against)
        if plot.show != "error":
            scores = {"gap": curve.objective_gap, "objective": curve.objective, "test": curve.test}[plot.show]
            values = np.array(scores, float)
            known = np.flatnonzero(np.isfinite(values))
            return np.interp(np.array(curve.gap_rounds)[known], curve.rounds, spent), values[known]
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
        axes.set_ylabel(names[plot.show] if plot.show == "error" or any(groups) else f"{names[plot.show]} (not known)")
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
        label = {
            "rounds": "round",
            "bits": "total bits per agent" if self._has_set_up else "bits per agent (set-up not known)",
            "wire": _wire_label(self._is_measured),
            "time": "seconds",
            "gradients": "gradients per agent",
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
        # Markers go where the curve falls, and are staggered so that overlapping lines both show.
        height = np.nan_to_num(bands[1]).clip(-37, 37) if is_log else -np.abs(bands[1] - bands[1, 0])
        fall = np.maximum.accumulate(-height)
        shares = (np.arange(_MARKS) + 0.3 + 0.37 * index % 0.7) / _MARKS
        marked = np.searchsorted(fall, fall[0] + shares * (fall[-1] - fall[0])).clip(max=len(x) - 1).tolist()
        shown = positive(np.exp(bands)) if is_log else bands
        _draw_band(axes, index, x, shown, label=self._labels[index], markevery=[*marked, len(x) - 1])


def _wire_label(is_measured: bool) -> str:
    return f"wire bytes on all links ({'measured' if is_measured else 'formula'})"


def _draw_costs(axes: Axes, cases: dict[str, list[Row]], key: str, cost: str) -> None:
    drawn = []
    for index, (label, rows) in enumerate(cases.items()):
        spent = defaultdict(list)
        for row in sorted(rows, key=lambda row: row.settings[key]):
            spent[row.settings[key]].append(row[f"{cost}_to_accuracy"])
        bands = np.array([np.quantile(np.array(repeats, float), (0, 0.5, 1)) for repeats in spent.values()]).T
        _draw_band(axes, index, np.array(list(spent), float), bands, label=label)
        drawn += list(bands)
    log_scale(axes, drawn)
    low, high = axes.get_ylim()
    axes.set_ylim(3 * low, high / 3)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 3))
    axes.tick_params(axis="y", which="minor", labelleft=False)
    ticks = sorted({row.settings[key] for rows in cases.values() for row in rows})
    if ticks[0] > 0 and ticks[-1] > 20 * ticks[0]:
        axes.set_xscale("log")
    if len(ticks) <= 6:
        axes.set_xticks(ticks, [number(tick, 3) for tick in ticks])
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
