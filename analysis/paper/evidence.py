"""The runs behind `reproduce`, and the measurements that its table and its figures share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import RunError
from ..saved import SavedRun

J_EXPONENT = 0.01
"""Per second, in the paper's J(t)."""


@dataclass(frozen=True)
class Evidence:
    example_check: dict[str, Any]
    theorem_check: dict[str, Any]
    example: SavedRun
    unquantized: SavedRun
    as_printed: SavedRun
    fixed: SavedRun
    theorem_1: SavedRun
    theorem_2: SavedRun
    """As `theorem_1`, with only the levels that Theorem 2's proof counts."""
    by_code_rate: dict[int, SavedRun]


def error_of(run: SavedRun) -> Floats:
    if run.trace.error is None:
        raise RunError(f"{run.path} has no optimum to measure its error against.")
    return run.trace.error


def performance(run: SavedRun) -> Floats:
    """The paper's J(t)."""
    return np.exp(J_EXPONENT * run.trace.time) * error_of(run)


def fitted_rate(run: SavedRun) -> tuple[float, float]:
    """Per second: the slope of −ln(error) after the first tenth of the run; and that line's R²."""
    late = run.trace.time >= run.trace.time[-1] / 10
    time, logs = run.trace.time[late], np.log(error_of(run)[late])
    return -float(np.polyfit(time, logs, 1)[0]), float(np.corrcoef(time, logs)[0, 1] ** 2)


def code_rate(run: SavedRun) -> float:
    """Counted code bits an agent, over the period."""
    return float(run.summary.traffic.code_bits / run.header.plan.period)


def wire_bits(run: SavedRun) -> float | None:
    """Counted by the kernel, for one link and round."""
    total = run.summary.traffic.wire_bytes_total
    return None if total is None else float(8 * total / (run.summary.rounds * run.summary.links))


def clipped_codes(run: SavedRun) -> int:
    return sum(int(window.sent.clipped.sum()) for window in run.wire.windows())


def promised_error(theorem: dict[str, Any], time: Floats) -> Floats:
    """What Theorem 1's bounds on V allow of ‖z − z*‖."""
    spread = (theorem["m_f"] + 6 * theorem["sigma_N"]) / (3 * theorem["sigma_N"])
    return np.asarray(theorem["M0"] * spread**0.5 * np.exp(-theorem["eta"] / 2 * time))
