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
from matplotlib.ticker import LogLocator, NullFormatter

from ...protocol.arrays import Floats
from ...protocol.display import number
from ..figures.style import INK, PANEL_WIDTH, SMALL, canvas, line_style, log_scale, positive, rounds_axis
from ..figures.text import captions, compact_name, width
from .rows import DEFAULT_PLOTS, Curve, Outcome, Plot, Row

COLUMN_WIDTH = 3.5
"""Inches."""
_MOST_LABELS, _MOST_CASES, _LETTERS_PER_INCH, _MARKS = 20, 14, 5.4, 5


def _legend_labels(labels: Mapping[str, str], most: int, numbers: Sequence[int] = ()) -> list[str]:
    """What a legend calls each run: its label, which may hold mathematics, or else its name as plain text."""
    plain = captions(list(map(compact_name, labels)), most, numbers)
    # Matplotlib hides a label that starts with an underscore.
    given = [f" {label}" if label.startswith("_") else label for label in labels.values()]
    return [label or text for label, text in zip(given, plain, strict=True)]


def table_lines(outcomes: Sequence[Outcome]) -> dict[str, int]:
    """Each run's line in the table. A legend goes by it where a name does not fit."""
    return {name: line for line, name in enumerate(dict.fromkeys(outcome.row.name for outcome in outcomes), 1)}


class Comparison:
    def __init__(self, outcomes: Sequence[Outcome], accuracy: float) -> None:
        self._accuracy, self._rows = accuracy, [outcome.row for outcome in outcomes]
        drawn = [(outcome.row, outcome.curve) for outcome in outcomes if outcome.curve]
        # A run that broke off has no optimum, and must not take the errors of the others away.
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
        self._curves = [curve for group in self._groups.values() for curve in group]

    def figures(self, more: Sequence[Plot] = ()) -> dict[str, Figure]:
        """Returns the default figures and `more`, by file name."""
        figures = {plot.file_name: self.panel(plot, COLUMN_WIDTH) for plot in dict.fromkeys([*DEFAULT_PLOTS, *more])}
        return figures | ({"costs": costs} if (costs := self.costs()) else {})

    def costs(self) -> Figure | None:
        """Draws the cost of the accuracy against the varied number, if exactly one was varied."""
        key = _varied_number(self._rows)
        return _costs_figure(self._rows, key, self._accuracy) if key else None

    def figure(self, *plots: Plot) -> Figure:
        """Draws these plots side by side."""
        if len(plots) == 1:
            return self.panel(plots[0], COLUMN_WIDTH)
        figure, panels = canvas(len(plots), 3.4 + COLUMN_WIDTH * len(plots), 3.9)
        for axes, plot in zip(panels, plots, strict=True):
            self._draw_panel(axes, plot)
        self._add_legend(figure, "outside right upper")
        return figure

    def panel(self, plot: Plot, inches: float = PANEL_WIDTH) -> Figure:
        """Draws one plot, with its legend below it."""
        columns = 2 if all(width(label) <= _LETTERS_PER_INCH * inches - 3 for label in self._labels) else 1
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
        """What was spent up to each of the curve's rounds. Wire bytes and time are spread evenly over them."""
        if against == "bits":
            return curve.total_bits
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
        is_tuned = all(curve.tuning_bits is not None for curve in self._curves)
        label = {
            "rounds": "round",
            "bits": "total bits per agent" if is_tuned else "bits per agent (set-up not known)",
            "wire": f"wire bytes on all links ({'measured' if self._is_measured else 'formula'})",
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


def _varied_number(rows: Sequence[Row]) -> str | None:
    """The key, if only one was varied, over numbers, and some run reached the accuracy."""
    keys = {key for row in rows for key in row.settings}
    if len(keys) != 1 or not any(row.reached for row in rows):
        return None
    (key,) = keys
    values = [row.settings.get(key) for row in rows]
    return key if all(type(value) in (int, float) for value in values) and len(set(values)) > 1 else None


def _panels(rows: Sequence[Row]) -> dict[str, str]:
    reached = [row for row in rows if row.reached]
    is_timed = any(row.keeps_time for row in reached)
    is_measured = all(row.wire_bytes_to_accuracy is not None for row in reached)
    return {
        **({"seconds_to_accuracy": "seconds"} if is_timed else {"rounds_to_accuracy": "rounds"}),
        "total_bits_to_accuracy": "total bits per agent",
        **(
            {"wire_bytes_to_accuracy": "wire bytes on all links (measured)"}
            if is_measured
            else {"formula_wire_bytes_to_accuracy": "wire bytes on all links (formula)"}
        ),
    }


def _case_of(row: Row) -> str:
    """Its name without the varied value. A report on several sweeps puts each sweep's name and a colon first."""
    return row.name.rpartition(" ")[0][:-1] or "all runs"


def _costs_figure(rows: Sequence[Row], key: str, accuracy: float) -> Figure:
    cases: defaultdict[str, defaultdict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        cases[_case_of(row)][row.settings[key]].append(row)
    panels, shown = _panels(rows), dict(list(cases.items())[:_MOST_CASES])
    figure, all_axes = canvas(len(panels), 10.5, 3.7)
    for axes, (cost, label) in zip(all_axes, panels.items(), strict=True):
        _draw_costs(axes, shown, cost)
        axes.set(xlabel=captions([key], 40)[0], ylabel=label)
    figure.suptitle(f"To a relative error of {accuracy:g}. A point needs all its repeats to get there.", fontsize=10)
    figure.legend(
        *all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=SMALL, frameon=False
    )
    return figure


def _draw_costs(axes: Axes, cases: dict[str, defaultdict[float, list[Row]]], cost: str) -> None:
    medians = []
    given = {name: next(iter(runs.values()))[0].label.rpartition(", ")[0] for name, runs in cases.items()}
    for index, (label, runs) in enumerate(zip(_legend_labels(given, 30), cases.values(), strict=True)):
        values, style = sorted(runs), line_style(index)
        spent = [np.array([row[cost] for row in runs[value]], float) for value in values]
        least, middle, most = np.array([np.quantile(each, (0, 0.5, 1)) for each in spent]).T
        axes.plot(values, middle, label=label, **style)
        axes.fill_between(values, least, most, color=style["color"], alpha=0.18, linewidth=0)
        medians += [least, most]
    log_scale(axes, medians)
    low, high = axes.get_ylim()
    axes.set_ylim(3 * low, high / 3)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 3))
    axes.tick_params(axis="y", which="minor", labelleft=False)
    ticks = sorted({value for runs in cases.values() for value in runs})
    if ticks[0] > 0 and ticks[-1] > 20 * ticks[0]:
        axes.set_xscale("log")
    if len(ticks) <= 6:
        axes.set_xticks(ticks, [number(tick, 3) for tick in ticks])
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
