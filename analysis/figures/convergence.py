"""The figures of a run's progress: its states, its error, its objective and its held-out score."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...scenarios.problems.answer import Scores
from ..saved import SavedRun
from ..trace import Curves, History, score_curve
from .style import (
    COLOURS,
    INK,
    SMALL,
    agent_captions,
    canvas,
    captions,
    legend,
    log_scale,
    panel,
    positive,
    rounds_axis,
    settles_early,
    title,
)

_LEAST_GAP = 0.05
"""The minimum distance between two events' labels, as a fraction of the run's length."""


def _draw_states(axes: Axes, run: SavedRun, history: History) -> None:
    """Draws the states, with a colour per agent if x has one coordinate, and otherwise a colour per coordinate."""
    plan, rounds, names = run.header.plan, list(history.states), history.coordinates
    shown = len(history.agents)
    x = np.array([state.x for state in history.states.values()]).reshape(len(rounds), shown, len(names))
    x = np.where(np.abs(x) < 1e200, x, np.nan)
    for row, k in zip(x, rounds, strict=True):
        row[np.isin(np.add(history.agents, 1), plan.timeline.at(k).absent)] = np.nan
    palette = COLOURS[:shown] if shown <= 7 else colormaps["turbo"](np.linspace(0.04, 0.96, shown))
    if plan.dimension == 1:
        for line, colour, label in zip(x[:, :, 0].T, palette, agent_captions(run, history.agents, 14), strict=True):
            axes.plot(rounds, line, color=colour, linewidth=1.1, label=label)
    else:
        for index, label in enumerate(captions(names, 26)):
            axes.plot(rounds, x[:, :, index], color=COLOURS[index], linewidth=0.8, alpha=0.75)[0].set_label(label)
    if plan.timeline and run.optima:
        steps = [k for stage in run.optima for k in (stage.round, stage.until - 1)]
        for index in range(len(names)):
            values = np.repeat([stage.optimum[index] for stage in run.optima], 2)
            axes.plot(steps, values, ":", color=INK, linewidth=0.9, label="" if index else "optimum")
    elif run.optimum is not None:
        for index, value in enumerate(run.optimum[history.indices]):
            axes.axhline(value, color=INK, linestyle=":", linewidth=0.9, label="" if index else "optimum")
    counts = ((shown, plan.agents, "agents"), (len(names), plan.dimension, "coordinates"))
    partial = ",\n".join(f"{drawn} of {whole:,} {what}" for drawn, whole, what in counts if drawn < whole)
    title(axes, f"States ({partial})" if partial else "States")
    axes.set_ylabel("state $x_i$, in standardized units" if run.is_standardized else "state $x_i$")
    rounds_axis(axes, run.summary.rounds, logarithmic=not plan.timeline)
    _mark_events(axes, run)
    look = {"handlelength": 1.2, "handletextpad": 0.5, "labelspacing": 0.2, "borderpad": 0}
    legend(axes, loc="center left", bbox_to_anchor=(1, 0.5), **look)


def _mark_events(axes: Axes, run: SavedRun) -> None:
    """Marks each event with a line, numbered as in the report's table of events."""
    stages = [stage for stage in run.header.plan.timeline.stages if stage.round <= run.summary.rounds]
    look: dict[str, Any] = {"color": COLOURS[1], "linewidth": 0.8, "linestyles": "--", "zorder": 1}
    if stages:
        rounds = [stage.round for stage in stages]
        axes.vlines(rounds, 0, 1, transform=axes.get_xaxis_transform(), label="event", **look)
    last = -np.inf
    for number, stage in enumerate(stages, 1):
        if stage.round - last > _LEAST_GAP * run.summary.rounds:
            place = {"xytext": (2, -2), "textcoords": "offset points", "va": "top", "size": SMALL}
            axes.annotate(str(number), (stage.round, 1), xycoords=("data", "axes fraction"), color=COLOURS[1], **place)  # type: ignore[arg-type]
            last = stage.round


def _draw_error(axes: Axes, run: SavedRun, known: Curves) -> None:
    rounds = known.rounds
    curves = {r"disagreement $\mathrm{max}_i\,\Vert x_i-\bar x\Vert$": known.disagreement}
    if known.error is None and np.isfinite(known.residual).any():
        curves[r"residual $\Vert\Sigma_i \nabla f_i(x_i)\Vert$"] = known.residual
    elif known.error is not None:
        curves = {r"absolute error $(\Sigma_i\,\Vert x_i-x^*\Vert^2)^{1/2}$": known.error, **curves}
    if run.header.plan.agents == 1:
        curves = {label: values for label, values in curves.items() if values is not known.disagreement}
    log_scale(axes, list(curves.values()))
    for index, (label, values) in enumerate(curves.items()):
        minor = index and known.error is not None
        colour, width = ("#A9B4BD", 0.7) if minor else (COLOURS[2 * index], 1.3)
        axes.plot(rounds, positive(values), color=colour, linewidth=width, label=label, zorder=3 - index / 2)
    first = next(iter(curves.values()))
    if np.isfinite(shown := positive(first)).any():
        start = np.flatnonzero(np.isfinite(shown))[0]
        for (label, rate), dashes in zip(_slopes(run).items(), ("--", ":"), strict=False):
            line = shown[start] * np.exp(np.clip(-rate * (rounds - rounds[start]), -200, 200))
            axes.plot(rounds, line, dashes, color=COLOURS[1], linewidth=1.2, label=f"{label}, {rate:.3g} per round")
    title(
        axes,
        "Absolute error of all agents" if known.error is not None else "Progress (the optimum is not known)",
    )
    axes.set_ylabel("distance, in the units of $x$" if known.error is not None else "norm")
    rounds_axis(axes, run.summary.rounds, logarithmic=not run.header.plan.timeline and settles_early(rounds, first))
    _mark_events(axes, run)
    legend(axes, loc="best")


def _slopes(run: SavedRun) -> dict[str, float]:
    """Returns the rates of convergence that theory predicts, keyed by their labels in the legend."""
    from ..theory.study import rates_of

    predicted, effective = rates_of(run)
    slopes = {} if predicted is None else {"predicted rate": predicted}
    if effective is not None and (predicted is None or effective < 0.95 * predicted):
        slopes["the range's decay"] = effective
    return slopes


def _draw_score(axes: Axes, run: SavedRun, scores: dict[int, Scores], name: str) -> None:
    """Draws the score called `name`, which is "objective", "objective_gap" or "test"."""
    values, is_gap = np.array([getattr(score, name) for score in scores.values()], float), name == "objective_gap"
    if is_gap:
        log_scale(axes, [values])
    axes.plot(list(scores), positive(values) if is_gap else values, color=COLOURS[0], linewidth=1.3)
    title(axes, "On the held-out rows" if name == "test" else "Objective")
    axes.set_ylabel({"objective_gap": "optimality gap", "test": run.summary.test_metric}.get(name) or "")
    if axes.get_ylabel() == "accuracy":
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.005))
    rounds_axis(axes, run.summary.rounds, logarithmic=not is_gap and not run.header.plan.timeline)


def progress_figures(run: SavedRun, history: History, scores: dict[int, Scores]) -> dict[str, Figure]:
    """Draws the states, the error and each known score. The optimality gap, if known, replaces the objective."""
    figures = {"states": panel(_draw_states, run, history), "error": panel(_draw_error, run, history.curves)}
    known = [name for name in ("objective", "objective_gap", "test") if score_curve(scores, name) is not None]
    drawn = {name.removesuffix("_gap"): name for name in known}
    return figures | {key: panel(_draw_score, run, scores, name) for key, name in drawn.items()}


def overview(run: SavedRun) -> Figure:
    history = History(run)
    figure, (left, right) = canvas(2, 10.0, 3.7)
    _draw_states(left, run, history)
    _draw_error(right, run, history.curves)
    return figure
