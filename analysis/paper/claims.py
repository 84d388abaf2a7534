"""Compares each claim of the paper with runs. A verdict is always worked out from the measurement beside it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import RunError
from ..saved import SavedRun
from ..theory.theorems import least_bandwidths

J_EXPONENT = 0.01
"""The exponent in the paper's J(t), per second."""
_EXACT = 1e-6
_STRAIGHT = 0.98
"""The least R² at which convergence counts as linear."""
_SLIGHT = 0.1


@dataclass(frozen=True)
class Evidence:
    """The runs and the reports of `qdpd check` that the claims and the figures rest on."""

    example_check: dict[str, Any]
    theorem_check: dict[str, Any]
    example: SavedRun
    unquantized: SavedRun
    as_printed: SavedRun
    fixed: SavedRun
    theorem_1: SavedRun
    theorem_2: SavedRun
    """The run of `theorem_1` again, with only the levels that Theorem 2's proof counts."""
    by_code_rate: dict[int, SavedRun]


def error_of(run: SavedRun) -> Floats:
    if run.trace.error is None:
        raise RunError(f"{run.path} has no optimum to measure its error against.")
    return run.trace.error


def performance(run: SavedRun) -> Floats:
    """Returns the paper's performance index J(t) at each traced round."""
    return np.exp(J_EXPONENT * run.trace.time) * error_of(run)


def fitted_rate(run: SavedRun) -> tuple[float, float]:
    """Fits a line to −ln(error) after the first tenth of the run. Returns its slope per second, and its R²."""
    late = run.trace.time >= run.trace.time[-1] / 10
    time, logs = run.trace.time[late], np.log(error_of(run)[late])
    return -float(np.polyfit(time, logs, 1)[0]), float(np.corrcoef(time, logs)[0, 1] ** 2)


def code_rate(run: SavedRun) -> float:
    """Returns the counted code bits per agent and second."""
    return float(run.summary.traffic.code_bits / run.header.plan.period)


def wire_bits(run: SavedRun) -> float | None:
    """Returns the bits per link and round that the kernel counted, if it did."""
    total = run.summary.traffic.wire_bytes_total
    return None if total is None else float(8 * total / (run.summary.rounds * run.summary.links))


def clipped_codes(run: SavedRun) -> int:
    return sum(int(window.sent.clipped.sum()) for window in run.wire.windows())


def promised_error(theorem: dict[str, Any], time: Floats) -> Floats:
    """Returns the bound on ‖z − z*‖ that follows from Theorem 1's bounds on V."""
    spread = (theorem["m_f"] + 6 * theorem["sigma_N"]) / (3 * theorem["sigma_N"])
    return np.asarray(theorem["M0"] * spread**0.5 * np.exp(-theorem["eta"] / 2 * time))


@dataclass(frozen=True)
class Claim:
    key: str
    where: str
    claim: str
    measured: str
    value: float
    """The main number in `measured`."""
    holds: bool


def claims(evidence: Evidence) -> list[Claim]:
    return [*_example(evidence), *_bits(evidence), *_theorem_1(evidence), *_theorem_2(evidence)]


def _error(run: SavedRun) -> float:
    return nan if run.summary.error is None else run.summary.error


def _ending(run: SavedRun) -> str:
    return f"{run.summary.status} after {run.summary.rounds:,} rounds, error {_error(run):.2g}"


def _is_exact(run: SavedRun, within: float = _EXACT) -> bool:
    return run.summary.status == "converged" and _error(run) < within


def _example(evidence: Evidence) -> Iterator[Claim]:
    run, printed, fixed = evidence.example, evidence.as_printed, evidence.fixed
    for key, subject in (("printed-decay", printed), ("exact-optimum", run)):
        decay = f"{subject.scenario.quantizer.decay}, " + ("as printed" if subject is printed else "ours")
        text = f"QDPD reaches the exact optimum (decay {decay})"
        yield Claim(key, "Example", text, _ending(subject), _error(subject), _is_exact(subject))

    x = run.summary.x[0] if run.summary.x else nan
    yield Claim("optimum", "Example", "x* lies in [0, 1]", f"the agents end at {x:.2g}", x, -_EXACT < x < 1 + _EXACT)

    sums = run.trace.sent["lambda"].sum(axis=1)
    drift = float(np.abs(sums - sums[0]).max())
    yield Claim("dual-sum", "Proposition 1", "Σ λ_i is constant", f"it moves by {drift:.2g}", drift, drift < 1e-9)

    (rate, fit), plain = fitted_rate(run), fitted_rate(evidence.unquantized)[0]
    measured = f"the error falls by {rate:.4f} a second, R² = {fit:.3f}"
    yield Claim("linear-rate", "Fig. 3", "Convergence is linear", measured, rate, rate > 0 and fit > _STRAIGHT)

    measured = f"{rate / plain:.1%} of the unquantized {plain:.4f} a second"
    text = "Quantization changes the rate little"
    yield Claim("slight-impact", "Fig. 3", text, measured, rate / plain, abs(rate / plain - 1) < _SLIGHT)

    j = performance(run)
    measured = f"from {j[0]:.3g} to {j[-1]:.2g}, at most {j.max():.3g}"
    falls = bool(j[len(j) // 2 :].max() < j[: len(j) // 2].max())
    yield Claim("bounded-j", "Fig. 3", "J(t) stays bounded", measured, float(j.max()), falls)

    stalled = float(np.median(error_of(fixed)[fixed.trace.rounds > 0.9 * fixed.summary.rounds]))
    shrinking = float(np.interp(fixed.summary.rounds, run.trace.rounds, error_of(run)))
    measured = f"error {stalled:.2g} near round {fixed.summary.rounds:,}, against {shrinking:.2g} as it shrinks"
    text = "A fixed range reaches only a neighbourhood"
    yield Claim("fixed-range", "Introduction", text, measured, stalled, stalled > 10 * shrinking)


def _bits(evidence: Evidence) -> Iterator[Claim]:
    run, plain = evidence.example, evidence.unquantized
    bits, formula = run.summary.traffic.code_bits, run.summary.traffic.formula_bits or nan
    measured = f"{bits:.4g} code bits, against the formula's {formula:.4g}"
    yield Claim("message-bits", "Encoder", "A message takes 2n·log2(L) bits", measured, bits, bits <= formula)

    floats, wires = plain.summary.traffic.code_bits, (wire_bits(run), wire_bits(plain))
    wire = "not measured" if None in wires else "{:,.0f} against {:,.0f}".format(*wires)
    measured = f"{bits:.4g} code bits a round against {floats:.4g}; on the wire, {wire}"
    yield Claim("fewer-bits", "Algorithm 1", "Quantization saves bandwidth", measured, floats / bits, bits < floats)


def _theorem_1(evidence: Evidence) -> Iterator[Claim]:
    example, given, run = evidence.example_check["theorem_1"], evidence.theorem_check["theorem_1"], evidence.theorem_1
    worst = max(example["conditions"], key=lambda condition: condition["left"] / condition["right"])
    measured = f"it needs {worst['inequality']}, and the left side is {worst['left']:,.0f} (a formula)"
    text = "It gives T, l(0) and L for the example"
    yield Claim("theorem-1-example", "Theorem 1", text, measured, worst["left"], example["holds"])

    clipped = clipped_codes(run)
    text = "Where it applies, no state leaves its range"
    measured = f"{clipped} codes clipped in {run.summary.rounds:,} rounds of theorem-1"
    yield Claim("theorem-1-range", "Theorem 1", text, measured, clipped, clipped == 0)

    share = float((error_of(run) / promised_error(given, run.trace.time)).max())
    measured = f"{fitted_rate(run)[0]:.3g} a second for η/2 = {given['eta'] / 2:.3g}; at most {share:.2%} of its bound"
    text = "Where it applies, the error falls as e^(−ηt/2)"
    yield Claim("theorem-1-rate", "Theorem 1", text, measured, share, share <= 1 and _is_exact(run))


def _theorem_2(evidence: Evidence) -> Iterator[Claim]:
    runs = list(evidence.by_code_rate.values())
    bandwidths, (rates, fits) = [code_rate(run) for run in runs], np.array([fitted_rate(run) for run in runs]).T
    linear = sum(_is_exact(run, 1e-4) and bool(fit > _STRAIGHT) for run, fit in zip(runs, fits, strict=True))
    measured = f"{linear} of {len(runs)} runs, from {bandwidths[0]:,.0f} to {bandwidths[-1]:,.0f} code bit/s"
    text = "Any positive bandwidth gives linear convergence"
    yield Claim("any-bandwidth", "Theorem 2", text, measured, linear, linear == len(runs))

    power = float(np.polyfit(np.log(bandwidths), np.log(rates), 1)[0])
    measured = f"ln γ = {rates[0] / bandwidths[0]:.3g}·B^{power:.3f}, with time as rounds times T"
    text = "The rate grows in step with the bandwidth"
    yield Claim("rate-and-bandwidth", "Theorem 2", text, measured, power, abs(power - 1) < 0.02)

    run, bound = evidence.theorem_2, evidence.theorem_check["theorem_2"]
    used, rate = code_rate(run) / run.header.plan.sent_values, fitted_rate(run)[0]
    within = bool((error_of(run) <= promised_error(evidence.theorem_check["theorem_1"], run.trace.time)).all())
    measured = (
        f"{used:,.0f} bit/s a coordinate give {rate:.3g} a second; the formula allows {bound['upper_bound']:,.0f}"
    )
    text = "C_0·ln γ + C_1 bit/s are enough for the rate γ"
    holds = used <= bound["upper_bound"] and within and _is_exact(run)
    yield Claim("upper-bound", "Theorem 2", text, measured, used, holds)

    printed, corrected = least_bandwidths(float(rates[0]))
    measured = f"{bandwidths[0]:.3g} bit/s were enough; the formula asks {printed:.3g}, and log2(γ) is {corrected:.2g}"
    text = "The rate γ needs over γ·log2(e) bit/s"
    yield Claim("lower-bound", "After Theorem 2", text, measured, bandwidths[0], bandwidths[0] > printed)
