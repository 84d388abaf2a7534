"""A sweep's figures: error against resources spent, cost against a varied key, and convergence rate against bandwidth.

Repeats are drawn as a median and a band. A panel is as wide as a journal's column, and each line has its own dashes
and marker, so that it can be read in greyscale.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from math import ceil
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ..figures.style import INK, SMALL, canvas, captions, compact_name, line_style, log_scale, positive, width
from .results import CODE_RATE, LEVELS, Curve, Outcome, Row, grouped, series_of
from .settings import DEFAULT_PLOTS, DEFAULT_STYLE, Plot, Style

COLUMN_WIDTH = 3.5
"""A journal column's width, in inches."""
_MOST_LABELS, _LETTERS_PER_INCH, _MARKS = 20, 10.8, 5
_THIN: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.6, "zorder": 1}
_LINEAR_SPREAD = 12
"""An axis becomes logarithmic when it spans more than this many times the length of its shortest curve."""

Points: TypeAlias = tuple[Floats, Floats]


def table_lines(outcomes: Sequence[Outcome]) -> dict[str, int]:
    """Returns each run's row number in the comparison table. Legends show that number if a name does not fit."""
    return {name: line for line, name in enumerate(dict.fromkeys(outcome.row.name for outcome in outcomes), 1)}


def _legend_labels(labels: dict[str, str], most: int, numbers: Sequence[int] = ()) -> list[str]:
    """Returns each line's legend entry: its label, which may hold mathematics, or else its name as plain text."""
    plain = captions(list(map(compact_name, labels)), most, numbers)
    # Matplotlib hides a label that starts with an underscore.
    given = [f" {label}" if label.startswith("_") else label for label in labels.values()]
    return [label or text for label, text in zip(given, plain, strict=True)]


def _short(value: float) -> str:
    """Writes a tick's value, such as 0.25, 500 or 16k."""
    return EngFormatter(sep="").format_eng(value) if 1e3 <= abs(value) < 1e12 else f"{value:g}"


def _figure(panels: int, inches: float = COLUMN_WIDTH) -> tuple[Figure, list[Axes]]:
    return canvas(panels, inches * panels, 1.7 + 0.28 * inches)


def _with_legend(figure: Figure) -> Figure:
    """Adds a legend of all labelled lines below the panels, and makes the figure taller to hold it."""
    lines = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if shown := list(lines)[:_MOST_LABELS]:
        fitting = int(_LETTERS_PER_INCH * figure.get_figwidth() / (max(map(width, shown)) + 3))
        columns = max(1, min(2 * len(figure.axes), fitting))
        title = f"the first {_MOST_LABELS} of {len(lines)}" if len(lines) > _MOST_LABELS else None
        look: dict[str, Any] = {"fontsize": SMALL, "frameon": False, "handlelength": 3, "labelspacing": 0.35}
        handles = [lines[label] for label in shown]
        figure.legend(handles, shown, loc="outside lower center", ncols=columns, title=title, **look)
        figure.set_figheight(figure.get_figheight() + 0.17 * (ceil(len(shown) / columns) + bool(title)))
    return figure


def _draw_band(axes: Axes, index: int, x: Floats, bands: Floats, **options: Any) -> None:
    """Draws the median of some repeats as a line, and their extremes as a band."""
    (least, middle, most), style = bands, line_style(index)
    axes.plot(x, middle, **style, **options)
    axes.fill_between(x, least, most, color=style["color"], alpha=0.18, linewidth=0)


def _bands_by(rows: Iterable[Row], key: str, value: Callable[[Row], Any]) -> Points:
    """Returns a varied key's values, and the minimum, median and maximum of `value(row)` at each (NaN if unknown)."""
    repeats = dict(sorted(grouped(rows, lambda row: row.settings[key]).items()))
    bands = [np.quantile(np.array(list(map(value, runs)), float), (0, 0.5, 1)) for runs in repeats.values()]
    return np.array(list(repeats), float), np.array(bands).T


class Comparison:
    def __init__(self, outcomes: Sequence[Outcome], accuracy: float, style: Style = DEFAULT_STYLE) -> None:
        self._accuracy, self._style, self._rows = accuracy, style, [outcome.row for outcome in outcomes]
        drawn = [(outcome.row, outcome.curve) for outcome in outcomes if outcome.curve]
        # A failed or interrupted run has no optimum, which must not keep the others' errors from being drawn.
        ended = [curve for row, curve in drawn if row.status not in ("failed", "interrupted")]
        self._has_errors = all(curve.relative_error for curve in ended or [curve for _, curve in drawn])
        self._groups: defaultdict[str, list[tuple[Row, Curve]]] = defaultdict(list)
        for row, curve in drawn:
            if curve.relative_error or not self._has_errors:
                self._groups[row.name].append((row, curve))
        lines, given = table_lines(outcomes), {name: style.label_of(runs[0][0]) for name, runs in self._groups.items()}
        self._labels = _legend_labels(given, 40, [lines[name] for name in given])
        curves = [curve for group in self._groups.values() for _, curve in group]
        self._is_measured = all(curve.wire_bytes is not None for curve in curves)
        lacks_set_up = "setup" in style.bits and any(curve.tuning_bits is None for curve in curves)
        self._names: dict[str, str] = {
            "rounds": "rounds",
            "bits": "bits per agent (set-up not known)" if lacks_set_up else f"{style.bits_name} per agent",
            "wire": f"wire bytes on all links ({'measured' if self._is_measured else 'formula'})",
            "time": "seconds",
            "gradients": "gradients per agent",
            "error": "relative error" if self._has_errors else "residual (optimum unknown)",
            "gap": "objective gap",
            "objective": "objective",
            "test": f"test {next((row.test_metric for row in self._rows if row.test_metric), 'score')}",
            "bandwidth": "bandwidth per agent (code bit/s)",
            "rate": r"fitted rate $\ln\gamma$ (1/s)",
        } | style.labels
        """The axis labels, keyed by quantity."""

    def figures(self, plots: Sequence[Plot] = DEFAULT_PLOTS) -> dict[str, Figure]:
        """Returns these plots, and whichever other figures the runs allow, by file name."""
        figures = {f"{plot.show}-against-{plot.against}": self.figure(plot) for plot in dict.fromkeys(plots)}
        if any(row.bandwidth for row in self._rows):
            figures["bandwidth"] = self.bandwidth()
        return figures | ({"costs": costs} if (costs := self.costs()) else {})

    def figure(self, *plots: Plot, inches: float = COLUMN_WIDTH) -> Figure:
        figure, panels = _figure(len(plots), inches)
        for axes, plot in zip(panels, plots, strict=True):
            self._draw_panel(axes, plot)
        return _with_legend(figure)

    def _series(self, rows: Iterable[Row], *keys: str) -> dict[str, list[Row]]:
        """Groups the runs that differ only in `keys`. The result is keyed by legend label."""
        groups = grouped(rows, lambda row: series_of(row.name, keys) or "all runs")
        given = {name: series_of(self._style.label_of(runs[-1]), keys) for name, runs in groups.items()}
        return dict(zip(_legend_labels(given, 30), groups.values(), strict=True))

    def costs(self, which: slice = slice(None), inches: float = COLUMN_WIDTH) -> Figure | None:
        """Draws the cost to reach the accuracy against the varied key. Needs one numeric key, and a successful run."""
        rows, reached = self._rows, [row for row in self._rows if row.reached]
        keys = {key for row in rows for key in row.settings}
        if len(keys) != 1 or not reached:
            return None
        (key,) = keys
        values: list[Any] = [row.settings.get(key) for row in rows]
        if not all(type(value) in (int, float) for value in values) or len(set(values)) < 2:
            return None
        time, field = ("time", "seconds") if any(row.keeps_time for row in reached) else ("rounds", "rounds")
        costs: dict[str, Callable[[Row], Any]] = {
            time: itemgetter(f"{field}_to_accuracy"),
            "bits": self._style.bits_to_accuracy,
            "wire": itemgetter(f"{'' if self._is_measured else 'formula_'}wire_bytes_to_accuracy"),
        }
        spread = max(values) / (min(values) or 1)
        figure, panels = _figure(len(shown := list(costs.items())[which]), inches)
        for axes, (name, cost) in zip(panels, shown, strict=True):
            lines = {label: _bands_by(runs, key, cost) for label, runs in self._series(rows, key).items()}
            for index, (label, (x, bands)) in enumerate(lines.items()):
                _draw_band(axes, index, x, bands, label=label)
            self._varied_axes(axes, values, [bands.ravel() for _, bands in lines.values()], spread)
            axes.set(xlabel=self._names.get(key) or captions([key], 40)[0], ylabel=self._names[name])
        title = f"To a relative error of {self._accuracy:g}. A setting is left out if any of its runs fell short."
        figure.suptitle(title, fontsize=10, wrap=True)
        figure.set_figheight(figure.get_figheight() + 0.7)  # The title and the long labels need the room.
        return _with_legend(figure)

    def bandwidth(self) -> Figure:
        if not any(row.bandwidth for row in self._rows):
            raise InputError("This sweep did not vary the bandwidth. Sweep again with bandwidth=[…], in bit/s.")
        return bandwidth_figure({"": self})

    def draw_bandwidth(self, axes: Axes) -> None:
        """Draws the fitted rate against the bandwidth. Each line takes the best number of levels at each bit rate."""
        rows = [row for row in self._rows if row.bandwidth]
        for index, (label, runs) in enumerate(self._series(rows, LEVELS, CODE_RATE).items()):
            _draw_best_levels(axes, index, runs, "measured" if label == "all runs" else label)
        marks = {r"$\mathsf{4}$": "best number of levels", ".": "other levels", "x": "accuracy not reached"}
        for marker, label in marks.items():
            axes.plot([], [], linestyle="", marker=marker, color=INK, markeredgewidth=0.6, label=label)
        axes.plot([], [], color=INK, label="gain scaled to bandwidth", **_THIN)
        # If cases have different guaranteed rates, the highest is drawn.
        if bounds := dict(sorted((row.bandwidth or 0, row.guaranteed_rate) for row in rows if row.guaranteed_rate)):
            axes.plot(list(bounds), list(bounds.values()), "-.", color=INK, linewidth=1, label="Theorem 2's guarantee")
        rates = [np.array(line.get_ydata(), float) for line in axes.lines if line.get_transform() is axes.transData]
        self._varied_axes(axes, [row.settings[CODE_RATE] for row in rows], rates, np.inf, margin=2.5)
        axes.set(xlabel=self._names["bandwidth"], ylabel=self._names["rate"])

    def _varied_axes(
        self, axes: Axes, values: list[float], drawn: list[Floats], spread: float, margin: float = 1.3
    ) -> None:
        """Sets the scales and ticks of a panel whose horizontal axis is a varied key with these values."""
        log_scale(axes, drawn, margin)
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(lambda value, _: _short(value))
        ticks = sorted(set(values))
        if ticks[0] > 0 and self._is_log(spread):
            axes.set_xscale("log")
        if len(ticks) <= 6:
            axes.set_xticks(ticks, [_short(tick) for tick in ticks])
            axes.tick_params(axis="x", which="minor", bottom=False)
        axes.tick_params(which="minor", labelleft=False, labelbottom=False)

    def _is_log(self, spread: float) -> bool:
        return spread > _LINEAR_SPREAD if self._style.scale == "auto" else self._style.scale == "log"

    def _spent(self, row: Row, curve: Curve, against: str) -> Floats:
        """Returns the cumulative `against` at each round, or NaN. Wire bytes and time are assumed to grow linearly."""
        if against == "bits":
            code, resent = np.array(curve.code_bits), np.array(curve.resent_bits, float)
            return np.asarray(self._style.counted_bits(row, code, resent))
        if against == "gradients":
            return np.array(curve.gradients or np.full(len(curve.rounds), np.nan), float)
        wire = curve.wire_bytes if self._is_measured else curve.formula_wire_bytes
        total = {"rounds": curve.rounds[-1], "wire": wire, "time": curve.seconds}[against]
        per_round: float = np.nan if total is None else total / max(curve.rounds[-1], 1)
        return per_round * np.array(curve.rounds, np.float64)

    def _points(self, row: Row, curve: Curve, plot: Plot) -> Points:
        spent = self._spent(row, curve, plot.against)
        if plot.show != "error":
            scores = {"gap": curve.objective_gap, "objective": curve.objective, "test": curve.test}[plot.show]
            values = np.array(scores, float)
            known = np.flatnonzero(np.isfinite(values))
            return np.interp(np.array(curve.gap_rounds)[known], curve.rounds, spent), values[known]
        return spent, np.array(curve.relative_error if self._has_errors else curve.residual, float)

    def _draw_panel(self, axes: Axes, plot: Plot) -> None:
        groups = [[self._points(row, curve, plot) for row, curve in group] for group in self._groups.values()]
        groups = [[(x, y) for x, y in group if len(x) and np.isfinite(x).all()] for group in groups]
        curves = [points for group in groups for points in group]
        if is_log := plot.show in ("error", "gap"):
            log_scale(axes, [y for _, y in curves])
            axes.yaxis.set_major_locator(LogLocator(numticks=7))
        for index, group in enumerate(groups):
            if group:
                _draw_repeats(axes, index, group, is_log, self._labels[index])
        unknown = "" if plot.show == "error" or curves else " (not known)"
        axes.set(xlabel=self._names[plot.against], ylabel=self._names[plot.show] + unknown)
        if self._has_errors and plot.show == "error":
            self._mark_accuracy(axes, [y[0] for _, y in curves if y[0] > self._accuracy])
        self._fit_x_axis(axes, curves, axes.get_ylim()[0] if is_log else -np.inf)

    def _mark_accuracy(self, axes: Axes, starts: list[float]) -> None:
        axes.axhline(self._accuracy, color=INK, linestyle=":", linewidth=0.8)
        place: dict[str, Any] = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
        axes.annotate("accuracy", (0, self._accuracy), (3, 2), size=SMALL, color=INK, **place)
        if starts:  # Limits the y axis, so that a diverged or very accurate run does not squash the others.
            low, high = axes.get_ylim()
            axes.set_ylim(min(max(low, self._accuracy / 1e2), self._accuracy / 4), min(high, 1e3 * max(starts)))

    def _fit_x_axis(self, axes: Axes, curves: Sequence[Points], floor: float) -> None:
        """Fits the x axis to the parts of the curves that lie above `floor`, the bottom of the panel."""
        spans = [(x[0], x[min(np.flatnonzero(y > floor).max(initial=0) + 1, len(x) - 1)]) for x, y in curves]
        starts, ends = np.array([(start, end) for start, end in spans if end > start] or [(0.0, 1.0)]).T
        first, last = starts.min(), ends.max()
        if self._is_log((last - first) / (ends - starts).min()):
            first = max(first, ends.min() / 30)
            axes.set(xscale="log", xlim=(first, last * 1.3))
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 30 * first else (1,), numticks=6))
            axes.xaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_xlim(first, last + (last - first) / 30)
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if axes.get_xscale() == "linear" or last < 30 * first:
            axes.xaxis.set_major_formatter(lambda value, _: _short(value))


def bandwidth_figure(sweeps: dict[str, Comparison]) -> Figure:
    """Draws a panel for each of these sweeps, under its title."""
    figure, panels = _figure(len(sweeps))
    for axes, (title, sweep) in zip(panels, sweeps.items(), strict=True):
        sweep.draw_bandwidth(axes)
        axes.set_title(title, loc="left", fontsize=10)
    figure.set_figheight(figure.get_figheight() + 0.4)
    return _with_legend(figure)


def _draw_best_levels(axes: Axes, index: int, rows: list[Row], label: str) -> None:
    """Draws the best rate at each bit rate, labelled with its levels. A cross marks bit rates where all runs missed."""
    by_levels = grouped(rows, lambda row: row.settings.get(LEVELS, ""))
    lines = [_bands_by(runs, CODE_RATE, itemgetter("fitted_rate")) for runs in by_levels.values()]
    x, all_bands, colour = lines[0][0], np.array([bands for _, bands in lines]), line_style(index)["color"]
    best = np.nan_to_num(all_bands[:, 1]).argmax(axis=0)
    bands = all_bands[best, :, np.arange(len(x))].T
    axes.plot(np.tile(x, len(lines)), all_bands[:, 1].ravel(), ".", color=colour, markersize=3, alpha=0.5)
    _draw_band(axes, index, x, bands, label=label)
    for levels, point in zip(np.array(list(by_levels))[best], zip(x, bands[1], strict=True), strict=True):
        offset = (0, -11 if index % 2 else 5)
        axes.annotate(levels, point, offset, textcoords="offset points", ha="center", size=SMALL, color=colour)
    # Scaling the gain and the bit rate alike changes no code, so the best run tells what any bit rate can achieve.
    axes.plot(x, x * np.fmax.reduce(bands[1] / x), color=colour, **_THIN)
    missed = x[np.isnan(bands[1])]
    height = np.full(len(missed), 0.04 + 0.05 * index)
    axes.plot(missed, height, "x", color=colour, markersize=5, transform=axes.get_xaxis_transform())


def _draw_repeats(axes: Axes, index: int, group: list[Points], is_log: bool, label: str) -> None:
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
    _draw_band(axes, index, x, shown, label=label, markevery=[*marked, len(x) - 1])
