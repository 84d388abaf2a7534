"""The paper's three figures, redrawn from runs; then one on its printed decay, and one on bandwidth."""

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..figures.style import COLOURS, new_figure
from ..frames import frames
from ..saved import SavedRun
from .claims import J_EXPONENT, Evidence, code_rate, error_of, fitted_rate, performance

_BLUE, _RED, _GREEN = COLOURS[:3]
_GREY = COLOURS[-1]
_TIME, _ERROR = "time $t$ (s)", r"$\Vert \mathbf{x}(t) - \mathbf{x}^* \Vert$"
_SHOWN_AGENT, _SHOWN_ROUNDS = 2, range(1, 5)


def _finish(figure: Figure, legend_size: int = 8) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.minorticks_off()
        if axes.get_legend_handles_labels()[0] and not figure.legends:
            axes.legend(frameon=False, fontsize=legend_size)
    return figure


def quantization_scheme(evidence: Evidence) -> Figure:
    """Draws one agent's x in a few rounds: the range about the last decoded value, its levels, and the frame sent."""
    run, figure = evidence.example, new_figure(7.0, 3.2)
    axes, top = figure.subplots(), run.header.plan.layout.levels - 1
    for frame in frames(run, _SHOWN_AGENT, _SHOWN_ROUNDS, _SHOWN_ROUNDS.stop):
        assert frame.decoded
        assert frame.step
        k, code, decoded = frame.round, frame.codes[0], frame.decoded[0]
        levels = decoded + (np.arange(top + 1) - code) * frame.step[0]
        marks = [
            *axes.plot(levels, np.full(top + 1, k), "|-", color=_GREY, linewidth=0.6, markersize=5),
            *axes.plot(levels.mean(), k + 0.17, "^", color=_GREEN, markersize=5),
            *axes.plot(run.trace.x[k, _SHOWN_AGENT - 1, 0], k - 0.17, "v", color=_RED, markersize=5),
            *axes.plot(decoded, k, "o", color=_BLUE, markersize=4),
        ]
        for end, text in ((0, "0"), (top, f"$L$ = {top}")):
            axes.text(levels[end], k - 0.12, text, ha="center", fontsize=7)
        axes.text(decoded + 1.5, k - 0.14, f"code {code}", color=_BLUE, fontsize=8)
        axes.text(1.02, k, frame.bits, transform=axes.get_yaxis_transform(), family="monospace", size=8, va="center")
    axes.text(1.02, 0.98, r"bits sent ($x$ and $\lambda$)", transform=axes.transAxes, size=8, va="top")
    axes.set(xlabel=f"$x_{_SHOWN_AGENT}$", ylabel="round $k$", yticks=list(_SHOWN_ROUNDS))
    axes.set_ylim(_SHOWN_ROUNDS.stop - 0.5, _SHOWN_ROUNDS.start - 0.6)
    labels = ["levels, $l(k)$ apart", "centre: the last decoded value", "state $x(kT)$", "decoded value $q(kT)$"]
    figure.legend(marks, labels, loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    return _finish(figure)


def trajectories(evidence: Evidence) -> Figure:
    trace, figure = evidence.example.trace, new_figure(7.0, 4.7)
    grid = figure.subplots(2, 2)
    agents = trace.x.shape[1]
    colours = colormaps["turbo"](np.linspace(0.03, 0.97, agents))
    for row, label, states in zip(grid, ("$x_i(t)$", r"$\lambda_i(t)$"), (trace.x, trace.sent["lambda"]), strict=True):
        for axes, (start, end), width in zip(row, ((0, 10), (10, 160)), (0.9, 0.4), strict=True):
            shown = (start <= trace.time) & (trace.time <= end)
            axes.set_prop_cycle(color=colours)
            axes.plot(trace.time[shown], states[shown, :, 0], linewidth=width)
            axes.set(xlim=(start, end), xlabel=_TIME, ylabel=label)
    names = [str(agent) for agent in range(1, agents + 1)]
    figure.legend(grid[0, 0].lines, names, title="agent $i$", loc="outside right center", frameon=False, fontsize=8)
    return _finish(figure)


def errors(evidence: Evidence) -> Figure:
    figure = new_figure(7.0, 3.0)
    left, right = figure.subplots(1, 2)
    levels = evidence.example.header.plan.layout.levels
    for run, colour, label in (
        (evidence.example, _BLUE, f"QDPD, {levels} levels"),
        (evidence.unquantized, _RED, "no quantization"),
    ):
        left.semilogy(run.trace.time, error_of(run), color=colour, linewidth=1, label=label)
        right.semilogy(run.trace.time, performance(run), color=colour, linewidth=1, label=label)
    left.set(xlabel=_TIME, ylabel=_ERROR)
    right.set(xlabel=_TIME, ylabel=f"$J(t) = e^{{{J_EXPONENT}t}}$ {_ERROR}")
    return _finish(figure)


def _draw_range(axes: Axes, run: SavedRun, rounds: int, colour: str, label: str) -> None:
    plan, rows = run.header.plan, list(frames(run, rounds=range(1, rounds), last=rounds))
    half, numbers = (plan.layout.levels - 1) / 2, np.array([row.round for row in rows[:: plan.agents]])
    decoded = np.array([row.decoded for row in rows]).reshape(len(numbers), plan.agents, -1)
    states = np.concatenate(list(run.trace.sent.values()), axis=2)[numbers]
    steps = np.array([row.step for row in rows[:: plan.agents]])[:, 0]
    axes.semilogy(numbers, half * steps, "--", color=colour, linewidth=1, label=f"half the range, {label}")
    farthest = np.abs(states[1:] - decoded[:-1]).max(axis=(1, 2))
    axes.semilogy(numbers[1:], farthest, color=colour, linewidth=1, label=f"farthest state, {label}")


def printed_decay(evidence: Evidence) -> Figure:
    figure, rounds = new_figure(7.0, 3.0), evidence.as_printed.summary.rounds
    left, right = figure.subplots(1, 2)
    for run, colour in ((evidence.example, _BLUE), (evidence.as_printed, _RED)):
        label = f"decay {run.scenario.quantizer.decay}"
        _draw_range(left, run, rounds, colour, label)
        right.plot(run.trace.rounds[:rounds], error_of(run)[:rounds], color=colour, linewidth=1, label=label)
    left.set(xlabel="round $k$", ylabel="distance from the range's centre")
    right.set(xlabel="round $k$", ylabel=_ERROR, ylim=(0, None))
    return _finish(figure, 7)


def bandwidth(evidence: Evidence) -> Figure:
    figure, runs = new_figure(7.0, 3.2), evidence.by_code_rate
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    bandwidths, rates = [code_rate(run) for run in runs.values()], [fitted_rate(run)[0] for run in runs.values()]
    right.loglog(bandwidths, rates, color=_GREY, linewidth=1)
    for (budget, run), colour, *point in zip(runs.items(), COLOURS, bandwidths, rates, strict=False):
        left.loglog(run.trace.time[1:], error_of(run)[1:], color=colour, linewidth=1, label=f"{budget:,} bit/s")
        right.plot(*point, "o", color=colour)
    left.set(xlabel="time $t = kT$ (s)", ylabel=_ERROR)
    right.set(xlabel="code bits a second, $B$", ylabel=r"measured rate $\ln \gamma$ (1/s)", xticks=list(runs))
    figure.legend(loc="outside upper center", ncols=len(runs), frameon=False, fontsize=8)
    return _finish(figure)


FIGURES: dict[str, Callable[[Evidence], Figure]] = {
    "fig1-quantization": quantization_scheme,
    "fig2-trajectories": trajectories,
    "fig3-errors": errors,
    "printed-decay": printed_decay,
    "bandwidth": bandwidth,
}
