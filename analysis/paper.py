"""`qdpd reproduce`: tests the paper's claims, and writes a table with each one's measurement and verdict.

It also redraws the paper's three figures, and adds two: a run with the paper's stated decay, which saturates, and the
rate of convergence against the bandwidth.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from math import ceil, exp, nan, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from msgspec import Struct, to_builtins

from ..agent.plugins.loading import Plugins
from ..coordinator.options import RunOptions
from ..coordinator.runner import start
from ..protocol.errors import InputError, RunError
from ..scenarios.loading import BUNDLED, Source, open_source
from ..store.folder import claim_folder, csv_text, json_text
from ..store.summary import Summary
from .figures.saving import figure_files, write_together
from .figures.style import COLOURS, canvas, legend
from .frames import frames
from .saved import SavedRun
from .sweep.figures import Comparison, bandwidth_figure
from .sweep.results import Outcome, fit_rate
from .sweep.runner import run_sweep
from .sweep.settings import Settings
from .theory.check import check_report
from .theory.theorems import Theorem1, Theorem2, least_bandwidths
from .trace import Trace, read_trace

J_EXPONENT = 0.01
"""The exponent in the paper's J(t), per second."""
_EXACT = 1e-6
_STRAIGHT = 0.98
"""The least R² at which convergence counts as linear."""
_SLIGHT = 0.1
_HIGHER_GAIN = {"algorithm.gain": 4.0, "quantizer.decay": 0.0065, "stop.tolerance": 1e-6}
"""Settings that multiply the example's α·T by four, so that it takes a quarter of the rounds."""
_BIT_RATES: dict[str, list[float]] = {"paper": [8, 16, 32, 64, 128], "theorem-1": [2000, 4000, 8000, 16_000, 32_000]}
_OWN_RANGE = "the paper's range"
_RANGES = (
    {"name": "adaptive range", "quantizer": {"range": "adaptive", "step": "auto", "decay": "auto"}},
    {"name": _OWN_RANGE},
)
_BANDWIDTH_ACCURACY, _BANDWIDTH_ROUNDS = 1e-4, 6000
_TABLE = "claims.md"


class PaperRun(SavedRun):
    """A run of one of the paper's scenarios, whose optimum is always known."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.trace = read_trace(self, Plugins())
        self.error = np.asarray(self.trace.error, float)
        self.performance = np.exp(J_EXPONENT * self.trace.time) * self.error
        """The paper's performance index J(t) at each traced round."""
        self.code_rate = self.summary.traffic.code_bits / self.header.plan.period
        self.rate, self.r_squared = fit_rate(self.trace.time, self.error)

    def is_exact(self, within: float = _EXACT) -> bool:
        return self.summary.status == "converged" and bool(self.error[-1] < within)

    def share_of_bound(self, theorem: Theorem1) -> float:
        """Returns the largest ratio of the error to its bound, from Theorem 1's bounds on the Lyapunov function V."""
        spread = (theorem.m_f + 6 * theorem.sigma_N) / (3 * theorem.sigma_N)
        bound = (theorem.M0 or nan) * spread**0.5 * np.exp(-theorem.eta / 2 * self.trace.time)
        return float((self.error / bound).max())


class Evidence(NamedTuple):
    """The evaluated theorems and the runs from which the claims and the figures are computed."""

    for_example: Theorem1
    theorem: Theorem1
    """Theorem 1 for the scenario `theorem-1`, which meets its conditions."""
    bounds: Theorem2
    runs: dict[str, PaperRun]
    """The single runs, by the names of their folders."""
    bandwidths: dict[str, list[Outcome]]
    """The runs of each scenario's sweep over bandwidths."""


class Claim(Struct, frozen=True):
    key: str
    where: str
    claim: str
    measured: str
    value: float
    """The main number in `measured`."""
    holds: bool


def claims(evidence: Evidence) -> list[Claim]:
    return [*_example(evidence.runs), *_bits(evidence.runs), *_theorem_1(evidence), *_theorem_2(evidence)]


def _example(runs: dict[str, PaperRun]) -> Iterator[Claim]:
    run, printed, fixed = runs["paper"], runs["paper-as-printed"], runs["fixed-range"]
    for key, subject in (("printed-decay", printed), ("exact-optimum", run)):
        decay = f"{subject.scenario.quantizer.decay}, " + ("as printed" if subject is printed else "ours")
        text = f"QDPD reaches the exact optimum (decay {decay})"
        error = float(subject.error[-1])
        measured = f"{subject.summary.status} after {subject.summary.rounds:,} rounds, error {error:.2g}"
        yield Claim(key, "Example", text, measured, error, subject.is_exact())

    x = run.summary.x[0] if run.summary.x else nan
    yield Claim("optimum", "Example", "x* lies in [0, 1]", f"the agents end at {x:.2g}", x, -_EXACT < x < 1 + _EXACT)

    sums = run.trace.sent["lambda"].sum(axis=1)
    drift = float(np.abs(sums - sums[0]).max())
    yield Claim("dual-sum", "Proposition 1", "Σ λ_i is constant", f"it moves by {drift:.2g}", drift, drift < 1e-9)

    rate, fit, plain = run.rate, run.r_squared, runs["unquantized"].rate
    measured = f"the error falls by {rate:.4f} per second, R² = {fit:.3f}"
    yield Claim("linear-rate", "Fig. 3", "Convergence is linear", measured, rate, rate > 0 and fit > _STRAIGHT)

    measured = f"{rate / plain:.1%} of the unquantized {plain:.4f} per second"
    text = "Quantization changes the rate little"
    yield Claim("slight-impact", "Fig. 3", text, measured, rate / plain, abs(rate / plain - 1) < _SLIGHT)

    j = run.performance
    measured = f"from {j[0]:.3g} to {j[-1]:.2g}, at most {j.max():.3g}"
    falls = bool(j[len(j) // 2 :].max() < j[: len(j) // 2].max())
    yield Claim("bounded-j", "Fig. 3", "J(t) stays bounded", measured, float(j.max()), falls)

    stalled = float(np.median(fixed.error[fixed.trace.rounds > 0.9 * fixed.summary.rounds]))
    shrinking = float(np.interp(fixed.summary.rounds, run.trace.rounds, run.error))
    measured = f"error {stalled:.2g} near round {fixed.summary.rounds:,}, against {shrinking:.2g} as it shrinks"
    text = "A fixed range reaches only a neighbourhood"
    yield Claim("fixed-range", "Introduction", text, measured, stalled, stalled > 10 * shrinking)


def _wire_bits(summary: Summary) -> float:
    """Returns the bits per link and round that the kernel counted, or 0 if it did not."""
    return 8 * (summary.traffic.wire_bytes_total or 0) / (summary.rounds * summary.links)


def _bits(runs: dict[str, PaperRun]) -> Iterator[Claim]:
    run, plain = runs["paper"], runs["unquantized"]
    bits, formula = run.summary.traffic.code_bits, run.summary.traffic.formula_bits or nan
    measured = f"{bits:.4g} code bits, against the formula's {formula:.4g}"
    yield Claim("message-bits", "Encoder", "A message takes 2n·log2(L) bits", measured, bits, bits <= formula)

    floats, wires = plain.summary.traffic.code_bits, (_wire_bits(run.summary), _wire_bits(plain.summary))
    wire = "{:,.0f} against {:,.0f}".format(*wires) if all(wires) else "not measured"
    measured = f"{bits:.4g} code bits per round against {floats:.4g}; on the wire, {wire}"
    yield Claim("fewer-bits", "Algorithm 1", "Quantization saves bandwidth", measured, floats / bits, bits < floats)


def _theorem_1(evidence: Evidence) -> Iterator[Claim]:
    example, given, run = evidence.for_example, evidence.theorem, evidence.runs["theorem-1"]
    worst = max(example.conditions, key=lambda condition: condition.left / condition.right)
    measured = f"it needs {worst.inequality}, and the left side is {worst.left:,.0f} (a formula)"
    text = "It gives T, l(0) and L for the example"
    yield Claim("theorem-1-example", "Theorem 1", text, measured, worst.left, example.holds)

    clipped = sum(int(window.sent.clipped.sum()) for window in run.wire.windows())
    text = "Where it applies, no state leaves its range"
    measured = f"{clipped} codes clipped in {run.summary.rounds:,} rounds of theorem-1"
    yield Claim("theorem-1-range", "Theorem 1", text, measured, clipped, clipped == 0)

    share = run.share_of_bound(given)
    measured = f"{run.rate:.3g} per second for η/2 = {given.eta / 2:.3g}; at most {share:.2%} of its bound"
    text = "Where it applies, the error falls as e^(−ηt/2)"
    yield Claim("theorem-1-rate", "Theorem 1", text, measured, share, share <= 1 and run.is_exact())


def _theorem_2(evidence: Evidence) -> Iterator[Claim]:
    slow, sweeps = evidence.runs["code-rate-1"], evidence.bandwidths.values()
    example, heavy = ([run.row for run in runs if run.row.name.startswith(_OWN_RANGE)] for runs in sweeps)
    least = min((row.bandwidth or nan for row in example if row.reached), default=nan)
    gain, fit = slow.header.plan.tuning["gain"], slow.r_squared
    measured = f"R² = {fit:.3f} at {slow.code_rate:.3g} bit/s and the gain {gain:.2g}; the gain 1 took {least:g} bit/s"
    text = "Any positive bandwidth gives linear convergence, if the gain is small enough"
    yield Claim("any-bandwidth", "Theorem 2", text, measured, slow.rate, slow.is_exact(1e-4) and fit > _STRAIGHT)

    best = defaultdict[float | None, float](float)
    for row in heavy:
        best[row.bandwidth] = max(best[row.bandwidth], (row.fitted_rate or 0) / (row.guaranteed_rate or nan))
    worst, most = min(best.values()), max(best.values())
    measured = f"at {len(best)} bit rates, the best run of theorem-1 is {worst:.3g} to {most:.3g} times as fast"
    text = "The bandwidth B buys at least the rate (B − C_1)/C_0"
    yield Claim("rate-and-bandwidth", "Theorem 2", text, measured, worst, worst >= 1)

    run, bound = evidence.runs["theorem-2"], evidence.bounds.upper_bound or nan
    used, rate = run.code_rate / run.header.plan.sent_values, run.rate
    measured = f"{used:,.0f} bit/s per coordinate give {rate:.3g} per second; the formula allows {bound:,.0f}"
    text = "C_0·ln γ + C_1 bit/s are enough for the rate γ"
    holds = used <= bound and run.share_of_bound(evidence.theorem) <= 1 and run.is_exact()
    yield Claim("upper-bound", "Theorem 2", text, measured, used, holds)

    printed, corrected = least_bandwidths(slow.rate)
    measured = f"{slow.code_rate:.3g} bit/s were enough; the formula asks {printed:.3g}, and log2(γ) is {corrected:.2g}"
    text = "The rate γ needs over γ·log2(e) bit/s"
    yield Claim("lower-bound", "After Theorem 2", text, measured, slow.code_rate, slow.code_rate > printed)


def reproduce(
    out: Path | None, engine: str, constants: dict[str, Any], tell: Callable[[str], None]
) -> tuple[Path, list[Claim]]:
    RunOptions(engine=engine)  # Refuses an unknown engine before any folder is made.
    example, heavy = (check_report(_bundled(name), constants) for name in ("paper", "theorem-1"))
    if not (example.theorem_1 and heavy.theorem_2 and (theorem := heavy.theorem_1) and theorem.settings):
        raise InputError("With these constants Theorem 1 gives no run of theorem-1. `qdpd check theorem-1` shows why.")
    # Theorem 2's proof counts only the levels that are needed after the start.
    growth = exp((theorem.eta / 2 + sqrt((3 + sqrt(5)) / 2) * theorem.sigma_N) * (theorem.T or nan))
    few_levels = 1 + ceil(sqrt(2 * theorem.N * theorem.n) / theorem.c2 * growth)
    sources = {
        "paper": _bundled("paper"),
        "unquantized": _bundled("paper", {"quantizer.range": "none"}),
        "paper-as-printed": _bundled("paper-as-printed"),
        "fixed-range": _bundled("paper", {"quantizer.range": "fixed", "stop.rounds": 2000}),
        "theorem-1": _bundled("theorem-1", theorem.settings),
        "theorem-2": _bundled("theorem-1", theorem.settings | {"quantizer.levels": few_levels}),
        "code-rate-1": _bundled("paper", _HIGHER_GAIN | {"algorithm.code_rate": 1}),
    }
    folder = claim_folder(out, "reproduce", _TABLE)
    runs = {name: _run(source, folder / "runs" / name, engine, tell) for name, source in sources.items()}
    sweeps = {name: _sweep(name, folder / "runs" / f"bandwidth-{name}", constants, tell) for name in _BIT_RATES}
    table = claims(Evidence(example.theorem_1, theorem, heavy.theorem_2, runs, sweeps))
    _write_table(folder, table)
    tell("Drawing the figures")
    figures = {
        "fig1-quantization": _quantization_scheme(runs["paper"]),
        "fig2-trajectories": _trajectories(runs["paper"].trace),
        "fig3-errors": _errors(runs["paper"], runs["unquantized"]),
        "printed-decay": _printed_decay(runs["paper"], runs["paper-as-printed"]),
        "bandwidth": bandwidth_figure({name: Comparison(sweep, _BANDWIDTH_ACCURACY) for name, sweep in sweeps.items()}),
    }
    write_together(figure_files(figures, folder))
    return folder, table


def _bundled(name: str, values: dict[str, Any] | None = None) -> Source:
    """Opens a bundled scenario by its path, since by name a file in the working folder would come first."""
    return open_source(BUNDLED / f"{name}.toml").with_values(values or {})


def _run(source: Source, out: Path, engine: str, tell: Callable[[str], None]) -> PaperRun:
    tell(f"Running {out.name}")
    summary = start(source, RunOptions(out, engine, notice=tell)).summary
    if summary.status == "interrupted":
        raise KeyboardInterrupt
    if summary.status == "failed":
        raise RunError(f"{out}: {summary.message}")
    return PaperRun(out)


def _sweep(name: str, out: Path, constants: dict[str, Any], tell: Callable[[str], None]) -> list[Outcome]:
    tell(f"Running {out.name}")
    source = _bundled(name, {"stop.rounds": _BANDWIDTH_ROUNDS, "stop.tolerance": _BANDWIDTH_ACCURACY / 10})
    asked = Settings(accuracy=_BANDWIDTH_ACCURACY, bandwidth=_BIT_RATES[name], constants=constants)
    result = run_sweep(replace(source, cases=_RANGES), asked, out=out, engine="memory", notice=tell, writes=False)
    if result.interrupted:
        raise KeyboardInterrupt
    return result.outcomes


def _write_table(folder: Path, table: list[Claim]) -> None:
    lines = ["| Where | Claim | Measured | Holds |", "|---|---|---|---|"]
    lines += [f"| {row.where} | {row.claim} | {row.measured} | {'yes' if row.holds else '**no**'} |" for row in table]
    (folder / _TABLE).write_text("\n".join(lines).replace("x*", r"x\*") + "\n", "utf-8")
    (folder / "claims.json").write_text(json_text(to_builtins(table)) + "\n", "utf-8")
    (folder / "claims.csv").write_text(csv_text(table), "utf-8")


_BLUE, _RED, _GREEN = COLOURS[:3]
_GREY = COLOURS[-1]
_TIME, _ERROR = "time $t$ (s)", r"$\Vert \mathbf{x}(t) - \mathbf{x}^* \Vert$"
_WIDTH, _SHOWN_AGENT, _SHOWN_ROUNDS = 7.0, 2, range(1, 5)
_STRETCHES = (0, 10, 0.9), (10, 160, 0.4)
"""The first and the last second of each panel of the trajectories, and the width of its lines."""


def _quantization_scheme(run: PaperRun) -> Figure:
    """Draws a few rounds of one agent's x: the range around the last decoded value, its levels, and the bits sent."""
    (figure, (axes,)), top = canvas(1, _WIDTH, 3.2), run.header.plan.layout.levels - 1
    axes.grid(False)
    for frame in frames(run, _SHOWN_AGENT, _SHOWN_ROUNDS):
        assert frame.decoded and frame.step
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
    return figure


def _trajectories(trace: Trace) -> Figure:
    (figure, panels), agents = canvas(2, _WIDTH, 4.7, rows=2), trace.x.shape[1]
    states = {"$x_i(t)$": trace.x, r"$\lambda_i(t)$": trace.sent["lambda"]}
    for axes, (label, (first, last, width)) in zip(panels, product(states, _STRETCHES), strict=True):
        shown = (first <= trace.time) & (trace.time <= last)
        axes.set_prop_cycle(color=colormaps["turbo"](np.linspace(0.03, 0.97, agents)))
        axes.plot(trace.time[shown], states[label][shown, :, 0], linewidth=width)
        axes.set(xlim=(first, last), xlabel=_TIME, ylabel=label)
    names = [str(agent) for agent in range(1, agents + 1)]
    figure.legend(panels[0].lines, names, title="agent $i$", loc="outside right center", frameon=False, fontsize=8)
    return figure


def _errors(example: PaperRun, unquantized: PaperRun) -> Figure:
    figure, (left, right) = canvas(2, _WIDTH, 3.0)
    labels = f"QDPD, {example.header.plan.layout.levels} levels", "no quantization"
    for run, colour, label in zip((example, unquantized), COLOURS, labels, strict=False):
        left.semilogy(run.trace.time, run.error, color=colour, linewidth=1, label=label)
        right.semilogy(run.trace.time, run.performance, color=colour, linewidth=1)
    left.set(xlabel=_TIME, ylabel=_ERROR)
    right.set(xlabel=_TIME, ylabel=f"$J(t) = e^{{{J_EXPONENT}t}}$ {_ERROR}")
    legend(left)
    return figure


def _printed_decay(example: PaperRun, as_printed: PaperRun) -> Figure:
    """Draws the largest distance of a state from its range's centre, the range's half width, and the error."""
    (figure, (left, right)), rounds = canvas(2, _WIDTH, 3.0), as_printed.summary.rounds
    for run, colour in ((example, _BLUE), (as_printed, _RED)):
        plan, rows = run.header.plan, list(frames(run, rounds=range(1, rounds)))
        decoded = np.array([row.decoded for row in rows]).reshape(rounds - 1, plan.agents, -1)
        states = np.concatenate(list(run.trace.sent.values()), axis=2)[2:rounds]
        reach = (plan.layout.levels - 1) / 2 * np.array([row.step for row in rows[:: plan.agents]])[:, 0]
        look: dict[str, Any] = {"color": colour, "linewidth": 1}
        left.semilogy(range(1, rounds), reach, "--", label="half the range" if run is example else "", **look)
        farthest = np.abs(states - decoded[:-1]).max(axis=(1, 2))
        left.semilogy(range(2, rounds), farthest, label="farthest state" if run is example else "", **look)
        right.plot(run.error[:rounds], label=f"decay {run.scenario.quantizer.decay}", **look)
    left.set(xlabel="round $k$", ylabel="distance from the range's centre")
    right.set(xlabel="round $k$", ylabel=_ERROR, ylim=(0, None))
    legend(left, loc="lower left")
    legend(right)
    return figure
