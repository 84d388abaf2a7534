"""What a comparison keeps of each run: one row of results, and its curves."""

import re
from abc import ABCMeta
from collections.abc import Iterator, Mapping, Sequence
from math import isfinite, nan
from typing import Any

import numpy as np
from msgspec import Struct, StructMeta
from msgspec.structs import replace

from ...agent.plugins.loading import Plugins
from ...protocol.arrays import Floats
from ..saved import SavedRun
from ..trace import SCORED_ROUNDS, Curves, read_curves, scores_over, spread
from ..traffic.accuracy import cost_of, formula_wire_bytes, resent_shares

DEFAULT_ACCURACY = 1e-6
_CURVE_POINTS = 600
_FROM_THE_SUMMARY = ("status", "message", "rounds", "relative_error", "digest")
_SCORES = ("objective", "objective_gap", "test", "test_metric")
LEVELS, CODE_RATE = "quantizer.levels", "algorithm.code_rate"


def series_of(name: str, keys: Sequence[str] = (LEVELS, CODE_RATE)) -> str:
    """Removes these keys and their values from a run's name or label, which leaves the name of its line in a figure."""
    words = "|".join(re.escape(word) for key in keys for word in (key, key.rpartition(".")[2]))
    return re.sub(rf"(^|[,:] )({words})=[^,]*", "", name).removeprefix(", ")


def fit_rate(time: Floats, error: Floats) -> tuple[float, float]:
    """Fits a line to −ln(error) after the first tenth of the time. Returns its slope, and its R²."""
    late = (time >= time[-1] / 10) & (error > 0)
    if late.sum() < 3:
        return nan, nan
    time, logs = time[late], np.log(error[late])
    return -float(np.polyfit(time, logs, 1)[0]), float(np.corrcoef(time, logs)[0, 1] ** 2)


class _AbstractStructMeta(StructMeta, ABCMeta):
    """Lets a Struct inherit from an abstract base class."""


class Row(Struct, Mapping[str, Any], frozen=True, metaclass=_AbstractStructMeta):
    """One run's results. The `…_to_accuracy` fields are None unless the run `reached` the accuracy and stayed there.

    A row is also a mapping of its fields, so that `pandas.DataFrame` accepts a list of rows.
    """

    name: str
    """The case, and the values that were varied."""
    repeat: int = 0
    settings: dict[str, Any] = {}
    """The varied keys and their values."""
    status: str = "failed"
    message: str = ""
    rounds: int = 0
    """The number of rounds that were run in all."""
    relative_error: float | None = None
    reached: bool = False
    rounds_to_accuracy: int | None = None
    code_bits_to_accuracy: float | None = None
    """The mean per agent, with each frame counted once."""
    wire_bytes_to_accuracy: int | None = None
    """On all links, by the kernel's counts. None with the memory engine."""
    formula_wire_bytes_to_accuracy: int | None = None
    """For the memory engine: the frames' real bytes, plus the medium's overhead and retransmissions by formula."""
    digest: str | None = None
    folder: str = ""
    seconds_to_accuracy: float | None = None
    """Simulated or real-time seconds if `keeps_time`, and otherwise the rounds times the period."""
    keeps_time: bool = False
    tuning_bits: float | None = None
    standardizing_bits: float | None = None
    gradients_to_accuracy: float | None = None
    tuned: dict[str, float] = {}
    """The values that `--tune` found."""
    label: str = ""
    objective: float | None = None
    objective_gap: float | None = None
    test: float | None = None
    test_metric: str | None = None
    resent_bits_to_accuracy: float | None = None
    total_bits_to_accuracy: float | None = None
    """The sum of the code bits, the resent bits and the tuning bits. The figures plot this total."""
    fitted_rate: float | None = None
    """The rate in a fit of e^(−rate·t) to the error until it reached the accuracy. t is the rounds times the period."""
    bandwidth: float | None = None
    """The code bits per agent and second that `--bandwidth` allowed."""
    guaranteed_rate: float | None = None
    """The rate that the paper's Theorem 2 promises for that bandwidth, where it applies."""

    def __getitem__(self, key: str) -> Any:
        if key not in self.__struct_fields__:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(self.__struct_fields__)

    def __len__(self) -> int:
        return len(self.__struct_fields__)


class Curve(Struct, frozen=True, kw_only=True):
    """A run's history. `objective_gap`, `objective` and `test` align with `gap_rounds`; other lists with `rounds`."""

    rounds: list[int]
    code_bits: list[float]
    resent_bits: list[float] | None = None
    relative_error: list[float | None] | None
    residual: list[float | None]
    gradients: list[float | None] | None = None
    wire_bytes: int | None
    """The measured wire bytes of the whole run."""
    formula_wire_bytes: int
    seconds: float | None = None
    tuning_bits: float | None = None
    gap_rounds: list[int] = []
    objective_gap: list[float | None] = []
    objective: list[float | None] = []
    test: list[float | None] = []


class Outcome(Struct, frozen=True):
    """The content of a run's row.json."""

    row: Row
    curve: Curve | None = None

    def renamed(self, **identity: Any) -> "Outcome":
        return Outcome(replace(self.row, **identity), self.curve)


def measure(run: SavedRun, accuracy: float, plugins: Plugins | None = None, **identity: Any) -> Outcome:
    """Builds a run's outcome. `identity` holds fields such as its name. With `plugins`, the curve has scores."""
    summary = run.summary
    row = Row(**identity, **{key: getattr(summary, key) for key in _FROM_THE_SUMMARY + _SCORES})
    if not summary.rounds:
        return Outcome(row)
    traffic, curves = summary.traffic, read_curves(run).solved()
    row = replace(
        row,
        keeps_time=summary.keeps_time,
        tuning_bits=traffic.tuning_bits,
        standardizing_bits=traffic.standardizing_bits,
    )
    if cost := cost_of(run, accuracy):
        is_measured = cost.wire_bytes_total is not None
        by_formula = None if is_measured else formula_wire_bytes(run, cost.round, cost.link_bytes_total)
        before = curves.rounds <= cost.round
        rate = nan if curves.relative_error is None else fit_rate(curves.time[before], curves.relative_error[before])[0]
        row = replace(
            row,
            reached=True,
            fitted_rate=rate if isfinite(rate) else None,
            rounds_to_accuracy=cost.round,
            code_bits_to_accuracy=cost.code_bits_per_agent,
            resent_bits_to_accuracy=cost.resent_bits_per_agent,
            total_bits_to_accuracy=cost.total_bits_per_agent,
            wire_bytes_to_accuracy=cost.wire_bytes_total,
            formula_wire_bytes_to_accuracy=by_formula,
            seconds_to_accuracy=cost.wall_seconds if summary.keeps_time else cost.seconds,
            gradients_to_accuracy=cost.gradients,
        )
    return Outcome(row, _curve(run, curves, plugins))


def _curve(run: SavedRun, curves: Curves, plugins: Plugins | None) -> Curve | None:
    summary = run.summary
    if not (traced := curves.rounds.tolist()):
        return None
    rounds = spread(traced, _CURVE_POINTS)
    kept = np.searchsorted(traced, rounds)
    scores = scores_over(run, plugins, set(spread(traced, SCORED_ROUNDS))) if plugins else {}
    timed = summary.seconds.simulated or summary.seconds.rounds
    return Curve(
        rounds=rounds,
        code_bits=curves.code_bits[kept].tolist(),
        resent_bits=(curves.code_bits[kept] * resent_shares(run, rounds)).tolist(),
        relative_error=None if curves.relative_error is None else curves.relative_error[kept].tolist(),
        residual=curves.residual[kept].tolist(),
        gradients=None if summary.work.gradients is None else curves.gradients[kept].tolist(),
        wire_bytes=summary.traffic.wire_bytes_total,
        formula_wire_bytes=formula_wire_bytes(run, summary.rounds, summary.traffic.link_bytes_total),
        seconds=timed if summary.keeps_time else summary.rounds * run.header.plan.period,
        tuning_bits=summary.traffic.tuning_bits,
        gap_rounds=list(scores),
        objective_gap=[score.objective_gap for score in scores.values()],
        objective=[score.objective for score in scores.values()],
        test=[score.test for score in scores.values()],
    )
