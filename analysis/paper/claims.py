"""Compares each claim of the paper with runs. A verdict is always worked out from the measurement beside it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import nan
from typing import NamedTuple

import numpy as np

from ...agent.plugins.loading import Plugins
from ...protocol.arrays import Floats
from ...protocol.errors import RunError
from ...store.summary import Summary
from ..saved import SavedRun
from ..theory.theorems import Theorem1, least_bandwidths, theorem_2
from ..trace import Trace, read_trace

J_EXPONENT = 0.01
"""The exponent in the paper's J(t), per second."""
_EXACT = 1e-6
_STRAIGHT = 0.98
"""The least R² at which convergence counts as linear."""
_SLIGHT = 0.1


class PaperRun(SavedRun):
    """A run of one of the paper's scenarios, whose optimum is always known."""

    @cached_property
    def trace(self) -> Trace:
        return read_trace(self, Plugins())

    @property
    def error(self) -> Floats:
        if self.trace.error is None:
            raise RunError(f"{self.path} has no optimum to measure its error against.")
        return self.trace.error

    @property
    def performance(self) -> Floats:
        """The paper's performance index J(t) at each traced round."""
        return np.exp(J_EXPONENT * self.trace.time) * self.error

    @property
    def code_rate(self) -> float:
        """The counted code bits per agent and second."""
        return self.summary.traffic.code_bits / self.header.plan.period

    def fitted_rate(self) -> tuple[float, float]:
        """Fits a line to −ln(error) after the first tenth of the run. Returns its slope per second, and its R²."""
        late = self.trace.time >= self.trace.time[-1] / 10
        time, logs = self.trace.time[late], np.log(self.error[late])
        return -float(np.polyfit(time, logs, 1)[0]), float(np.corrcoef(time, logs)[0, 1] ** 2)

    def is_exact(self, within: float = _EXACT) -> bool:
        return self.summary.status == "converged" and bool(self.error[-1] < within)

    def share_of_bound(self, theorem: Theorem1) -> float:
        """Returns the greatest ratio of the error to the bound that follows from Theorem 1's bounds on V."""
        spread = (theorem.m_f + 6 * theorem.sigma_N) / (3 * theorem.sigma_N)
        bound = (theorem.M0 or nan) * spread**0.5 * np.exp(-theorem.eta / 2 * self.trace.time)
        return float((self.error / bound).max())


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The theorems, evaluated, and the runs that the claims and the figures rest on."""

    theorem_for_example: Theorem1
    theorem: Theorem1
    """Theorem 1 for the scenario `theorem-1`, which meets its conditions."""
    example: PaperRun
    unquantized: PaperRun
    as_printed: PaperRun
    fixed: PaperRun
    theorem_1: PaperRun
    theorem_2: PaperRun
    """The run of `theorem_1` again, with only the levels that Theorem 2's proof counts."""
    by_code_rate: dict[int, PaperRun]


class Claim(NamedTuple):
    key: str
    where: str
    claim: str
    measured: str
    value: float
    """The main number in `measured`."""
    holds: bool


def claims(evidence: Evidence) -> list[Claim]:
    return [*_example(evidence), *_bits(evidence), *_theorem_1(evidence), *_theorem_2(evidence)]


def _example(evidence: Evidence) -> Iterator[Claim]:
    run, printed, fixed = evidence.example, evidence.as_printed, evidence.fixed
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

    (rate, fit), plain = run.fitted_rate(), evidence.unquantized.fitted_rate()[0]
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


def _bits(evidence: Evidence) -> Iterator[Claim]:
    run, plain = evidence.example, evidence.unquantized
    bits, formula = run.summary.traffic.code_bits, run.summary.traffic.formula_bits or nan
    measured = f"{bits:.4g} code bits, against the formula's {formula:.4g}"
    yield Claim("message-bits", "Encoder", "A message takes 2n·log2(L) bits", measured, bits, bits <= formula)

    floats, wires = plain.summary.traffic.code_bits, (_wire_bits(run.summary), _wire_bits(plain.summary))
    wire = "{:,.0f} against {:,.0f}".format(*wires) if all(wires) else "not measured"
    measured = f"{bits:.4g} code bits per round against {floats:.4g}; on the wire, {wire}"
    yield Claim("fewer-bits", "Algorithm 1", "Quantization saves bandwidth", measured, floats / bits, bits < floats)


def _theorem_1(evidence: Evidence) -> Iterator[Claim]:
    example, given, run = evidence.theorem_for_example, evidence.theorem, evidence.theorem_1
    worst = max(example.conditions, key=lambda condition: condition.left / condition.right)
    measured = f"it needs {worst.inequality}, and the left side is {worst.left:,.0f} (a formula)"
    text = "It gives T, l(0) and L for the example"
    yield Claim("theorem-1-example", "Theorem 1", text, measured, worst.left, example.holds)

    clipped = sum(int(window.sent.clipped.sum()) for window in run.wire.windows())
    text = "Where it applies, no state leaves its range"
    measured = f"{clipped} codes clipped in {run.summary.rounds:,} rounds of theorem-1"
    yield Claim("theorem-1-range", "Theorem 1", text, measured, clipped, clipped == 0)

    share = run.share_of_bound(given)
    measured = f"{run.fitted_rate()[0]:.3g} per second for η/2 = {given.eta / 2:.3g}; at most {share:.2%} of its bound"
    text = "Where it applies, the error falls as e^(−ηt/2)"
    yield Claim("theorem-1-rate", "Theorem 1", text, measured, share, share <= 1 and run.is_exact())


def _theorem_2(evidence: Evidence) -> Iterator[Claim]:
    runs = list(evidence.by_code_rate.values())
    bandwidths, (rates, fits) = [run.code_rate for run in runs], np.array([run.fitted_rate() for run in runs]).T
    linear = sum(run.is_exact(1e-4) and bool(fit > _STRAIGHT) for run, fit in zip(runs, fits, strict=True))
    measured = f"{linear} of {len(runs)} runs, from {bandwidths[0]:,.0f} to {bandwidths[-1]:,.0f} code bit/s"
    text = "Any positive bandwidth gives linear convergence"
    yield Claim("any-bandwidth", "Theorem 2", text, measured, linear, linear == len(runs))

    power = float(np.polyfit(np.log(bandwidths), np.log(rates), 1)[0])
    measured = f"ln γ = {rates[0] / bandwidths[0]:.3g}·B^{power:.3f}, with time as rounds times T"
    text = "The rate grows in step with the bandwidth"
    yield Claim("rate-and-bandwidth", "Theorem 2", text, measured, power, abs(power - 1) < 0.02)

    run, bound = evidence.theorem_2, theorem_2(evidence.theorem).upper_bound or nan
    used, rate = run.code_rate / run.header.plan.sent_values, run.fitted_rate()[0]
    measured = f"{used:,.0f} bit/s per coordinate give {rate:.3g} per second; the formula allows {bound:,.0f}"
    text = "C_0·ln γ + C_1 bit/s are enough for the rate γ"
    holds = used <= bound and run.share_of_bound(evidence.theorem) <= 1 and run.is_exact()
    yield Claim("upper-bound", "Theorem 2", text, measured, used, holds)

    printed, corrected = least_bandwidths(float(rates[0]))
    measured = f"{bandwidths[0]:.3g} bit/s were enough; the formula asks {printed:.3g}, and log2(γ) is {corrected:.2g}"
    text = "The rate γ needs over γ·log2(e) bit/s"
    yield Claim("lower-bound", "After Theorem 2", text, measured, bandwidths[0], bandwidths[0] > printed)
