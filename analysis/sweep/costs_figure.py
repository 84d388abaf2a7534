"""What reaching the accuracy cost, against the one number that a sweep varied. Each case is a line."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ...protocol.display import number
from ..figures.names import captions
from ..figures.style import SMALL, canvas, line_style, log_scale
from .labels import figure_labels
from .rows import Row

_MOST_CASES = 14


def varied_number(rows: Sequence[Row]) -> str | None:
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
        "code_bits_to_accuracy": "code bits an agent, without set-up",
        **(
            {"wire_bytes_to_accuracy": "wire bytes on all links (measured)"}
            if is_measured
            else {"formula_wire_bytes_to_accuracy": "wire bytes on all links (formula)"}
        ),
    }


def _case_of(row: Row) -> str:
    """Its name without the varied value. A report on several sweeps puts each sweep's name and a colon first."""
    return row.name.rpartition(" ")[0][:-1] or "all runs"


def costs_figure(rows: Sequence[Row], key: str, accuracy: float) -> Figure:
    cases: defaultdict[str, defaultdict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        cases[_case_of(row)][row.settings[key]].append(row)
    panels, shown = _panels(rows), dict(list(cases.items())[:_MOST_CASES])
    figure, all_axes = canvas(len(panels), 10.5, 3.7)
    for axes, (cost, label) in zip(all_axes, panels.items(), strict=True):
        _draw(axes, shown, cost)
        axes.set(xlabel=captions([key], 40)[0], ylabel=label)
    figure.suptitle(f"To a relative error of {accuracy:g}. A point needs all its repeats to get there.", fontsize=10)
    figure.legend(
        *all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=SMALL, frameon=False
    )
    return figure


def _draw(axes: Axes, cases: dict[str, defaultdict[float, list[Row]]], cost: str) -> None:
    medians = []
    given = {name: next(iter(runs.values()))[0].label.rpartition(", ")[0] for name, runs in cases.items()}
    for index, (label, runs) in enumerate(zip(figure_labels(given, 30), cases.values(), strict=True)):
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
