"""Several runs' errors against rounds, and against what they sent. Repeats become a median and a band."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...protocol.arrays import Floats
from ..figures.names import captions, width
from ..figures.style import COLOURS, INK, SMALL, canvas, log_scale, positive, rounds_axis
from ..numerals import compact_name
from .costs_figure import costs_figure, varied_number
from .rows import Curve, Outcome

_DASHES = ("-", "--", ":", "-.")
_MOST_LABELS, _HALF_WIDTH = 20, 27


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
        lines = table_lines(outcomes)
        self._labels = captions(list(map(compact_name, self._groups)), 44, [lines[name] for name in self._groups])
        self._curves = [curve for group in self._groups.values() for curve in group]

    def figures(self) -> dict[str, Figure]:
        """By file name."""
        figures = {"error-against-rounds": self.figure("rounds"), "error-against-bits": self.figure("bits", "wire")}
        return figures | ({"costs": costs} if (costs := self.costs()) else {})

    def costs(self) -> Figure | None:
        """Against the one number that was varied, if there is such."""
        key = varied_number(self._rows)
        return costs_figure(self._rows, key, self._accuracy) if key else None

    def figure(self, *against: str) -> Figure:
        """A panel for each of "rounds", "bits" and "wire"."""
        figure, panels = canvas(len(against), 3.4 + 3.5 * len(against), 3.9)
        for axes, name in zip(panels, against, strict=True):
            self._draw_panel(axes, name)
        self._add_legend(figure, "outside right upper")
        return figure

    def panel(self, against: str) -> Figure:
        """With the legend below, to suit a narrow page."""
        columns = 2 if all(width(name) <= _HALF_WIDTH for name in self._groups) else 1
        lines = ceil(min(len(self._groups), _MOST_LABELS + 2) / columns)
        figure, (axes,) = canvas(height=3.1 + 0.18 * lines)
        self._draw_panel(axes, against)
        self._add_legend(figure, "outside lower center", columns)
        return figure

    def _draw_panel(self, axes: Axes, against: str) -> None:
        {"rounds": self._against_rounds, "bits": self._against_bits, "wire": self._against_wire}[against](axes)
        axes.set_ylabel("relative error" if self._has_errors else "residual (the optimum is not known)")

    def _add_legend(self, figure: Figure, place: str, columns: int = 1) -> None:
        lines, labels = figure.axes[0].get_legend_handles_labels()
        if lines:
            title = f"the first {_MOST_LABELS} of {len(lines)}" if len(lines) > _MOST_LABELS else None
            look: dict[str, Any] = {"loc": place, "ncols": columns, "fontsize": SMALL, "frameon": False, "title": title}
            figure.legend(lines[:_MOST_LABELS], labels[:_MOST_LABELS], **look)

    def _against_rounds(self, axes: Axes) -> None:
        ends = self._draw(axes, lambda curve: np.array(curve.rounds, float))
        rounds_axis(axes, max(ends))
        if max(ends) > 20 * min(ends):
            _log_axis(axes, ends, "round")

    def _against_bits(self, axes: Axes) -> None:
        _log_axis(axes, self._draw(axes, lambda curve: np.array(curve.code_bits)), "code bits sent by each agent")

    def _against_wire(self, axes: Axes) -> None:
        measured = all(curve.wire_bytes is not None for curve in self._curves)

        def spent(curve: Curve) -> Floats:
            total = (curve.wire_bytes or 0) if measured else curve.formula_wire_bytes
            return np.interp(curve.rounds, (0, max(curve.rounds[-1], 1)), (0, total))

        _log_axis(axes, self._draw(axes, spent), f"wire bytes on all links ({'measured' if measured else 'formula'})")

    def _errors(self, curve: Curve) -> Floats:
        return np.array(curve.relative_error if self._has_errors else curve.residual, float)

    def _draw(self, axes: Axes, spent: Callable[[Curve], Floats]) -> list[float]:
        """Returns where each curve ends."""
        log_scale(axes, [self._errors(curve) for curve in self._curves])
        # Ever thinner, so that a curve still shows beneath one that follows it exactly.
        widths = np.linspace(min(2.6, 1.1 + 0.3 * len(self._groups)), 1.1, len(self._groups))
        for index, group in enumerate(self._groups.values()):
            x = max(map(spent, group), key=lambda values: float(values[-1]))
            # A repeat that ended sooner keeps its last error.
            logs = [np.interp(x, spent(curve), np.log(self._errors(curve).clip(1e-199))) for curve in group]
            least, middle, most = np.exp(np.quantile(logs, (0, 0.5, 1), axis=0))
            colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index // len(COLOURS) % len(_DASHES)]
            axes.plot(x, positive(middle), dashes, color=colour, linewidth=widths[index], label=self._labels[index])
            if len(group) > 1:
                axes.fill_between(x, positive(least), positive(most), color=colour, alpha=0.18, linewidth=0)
        if self._has_errors:
            axes.axhline(self._accuracy, color=INK, linestyle=":", linewidth=0.8)
            # Neither a divergence nor a run that goes far past the accuracy may squeeze the rest.
            low, high = axes.get_ylim()
            starts = [start for curve in self._curves if (start := self._errors(curve)[0]) > self._accuracy]
            if starts:
                axes.set_ylim(min(max(low, self._accuracy / 1e4), self._accuracy / 4), min(high, 1e3 * max(starts)))
        return [max(float(spent(curve)[-1]), 1.0) for curve in self._curves] or [1.0]


def _log_axis(axes: Axes, ends: list[float], label: str) -> None:
    axes.set(xlim=(min(ends) / 50, max(ends) * 1.3), xlabel=label)
    axes.set_xscale("log")
