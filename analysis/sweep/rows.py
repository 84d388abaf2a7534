"""What a comparison keeps of each run (one row of figures, and its curves), and which plots it offers."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...agent.plugins.loading import Plugins
from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.serialization import Record
from ..saved import SavedRun
from ..trace import SCORED_ROUNDS, read_curves, scores_over, spread
from ..traffic.accuracy import cost_of, formula_wire_bytes, resent_shares

DEFAULT_ACCURACY = 1e-6
_CURVE_POINTS = 600
_FROM_THE_SUMMARY = (
    "status",
    "message",
    "rounds",
    "relative_error",
    "digest",
    "objective",
    "objective_gap",
    "test",
    "test_metric",
)
SHOWN, AGAINST = ("error", "gap", "objective", "test"), ("rounds", "bits", "wire", "time", "gradients")


class Plot(NamedTuple):
    show: str
    against: str

    @property
    def file_name(self) -> str:
        return f"{self.show}-against-{self.against}"


DEFAULT_PLOTS = tuple(Plot("error", against) for against in AGAINST[:3])


def checked_plot(show: str, against: str) -> Plot:
    if show not in SHOWN:
        raise InputError(f"Cannot plot {show!r}. Choose from: {', '.join(SHOWN)}.")
    if against not in AGAINST:
        raise InputError(f"Cannot plot against {against!r}. Choose from: {', '.join(AGAINST)}.")
    return Plot(show, against)


def parse_plot(text: str) -> Plot:
    """Reads a `--plot` such as gap:gradients. A single word means the error against it."""
    show, _, against = text.rpartition(":")
    return checked_plot(show or "error", against)


@dataclass(frozen=True)
class Row(Record):
    """One run. The figures `…_to_accuracy` are None unless it `reached` the accuracy and kept it."""

    name: str
    """The case, and the values that were varied."""
    repeat: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    """The varied keys and their values."""
    status: str = "failed"
    message: str = ""
    rounds: int = 0
    """All that were run."""
    relative_error: float | None = None
    reached: bool = False
    rounds_to_accuracy: int | None = None
    code_bits_to_accuracy: float | None = None
    """Sent by the mean agent, with each frame counted once."""
    wire_bytes_to_accuracy: int | None = None
    """On all links, by the kernel's counts. None with the memory engine."""
    formula_wire_bytes_to_accuracy: int | None = None
    """With the memory engine: the real frames, and by formula what the medium adds, and the repeats."""
    digest: str | None = None
    folder: str = ""
    seconds_to_accuracy: float | None = None
    """Simulated, or measured in real time; for a run that keeps no time, its rounds times the period."""
    keeps_time: bool = False
    tuning_bits: float | None = None
    standardizing_bits: float | None = None
    gradients_to_accuracy: float | None = None
    tuned: dict[str, float] = field(default_factory=dict)
    """The values that `--tune` found."""
    label: str = ""
    objective: float | None = None
    objective_gap: float | None = None
    test: float | None = None
    test_metric: str | None = None
    resent_bits_to_accuracy: float | None = None
    total_bits_to_accuracy: float | None = None
    """The code bits, the resent bits and the tuning bits. The figures plot this total."""


@dataclass(frozen=True)
class Curve:
    rounds: list[int]
    code_bits: list[float]
    relative_error: list[float | None] | None
    residual: list[float | None]
    wire_bytes: int | None
    """Of the whole run, as measured."""
    formula_wire_bytes: int
    seconds: float | None = None
    tuning_bits: float | None = None
    gradients: list[float] | None = None
    gap_rounds: list[int] = field(default_factory=list)
    objective_gap: list[float | None] = field(default_factory=list)
    objective: list[float | None] = field(default_factory=list)
    test: list[float | None] = field(default_factory=list)
    """The gap, the objective and the test score have an entry for each of `gap_rounds`."""
    resent_bits: list[float] | None = None

    @property
    def total_bits(self) -> Floats:
        """At each of `rounds`. NaN if the retransmissions are not known."""
        total: Floats = np.array(self.code_bits) + np.array(self.resent_bits, float) + (self.tuning_bits or 0.0)
        return total


@dataclass(frozen=True)
class Outcome:
    row: Row
    curve: Curve | None = None

    def renamed(self, **identity: Any) -> Self:
        return replace(self, row=replace(self.row, **identity))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(Row(**data["row"]), data["curve"] and Curve(**data["curve"]))


def measure(run: SavedRun, accuracy: float, plugins: Plugins | None = None, **identity: Any) -> Outcome:
    """`identity` holds what the run cannot know of itself, such as its name. With `plugins`, the curve has scores."""
    summary = run.summary
    known = identity | {key: getattr(summary, key) for key in _FROM_THE_SUMMARY}
    if not summary.rounds:
        return Outcome(Row(**known))
    cost, traffic = cost_of(run, accuracy), summary.traffic
    simulated = summary.seconds.simulated
    keeps_time = summary.keeps_time
    known |= {"keeps_time": keeps_time} | {key: traffic[key] for key in ("tuning_bits", "standardizing_bits")}
    if cost:
        measured = cost.wire_bytes_total
        known |= {
            "reached": True,
            "rounds_to_accuracy": cost.round,
            "code_bits_to_accuracy": cost.code_bits_per_agent,
            "wire_bytes_to_accuracy": measured,
            "seconds_to_accuracy": cost.wall_seconds if keeps_time else cost.seconds,
            "gradients_to_accuracy": cost.gradients,
        }
        if measured is None:
            known["formula_wire_bytes_to_accuracy"] = formula_wire_bytes(run, cost.round, cost.link_bytes_total)
    curves = read_curves(run).solved()
    if not len(curves.rounds):
        return Outcome(Row(**known))
    kept = np.searchsorted(curves.rounds, spread(curves.rounds.tolist(), _CURVE_POINTS))
    scores = scores_over(run, plugins, set(spread(curves.rounds.tolist(), SCORED_ROUNDS))) if plugins else {}
    seconds = (simulated or summary.seconds.rounds) if keeps_time else summary.rounds * run.header.plan.period
    curve = Curve(
        rounds=curves.rounds[kept].tolist(),
        code_bits=curves.code_bits[kept].tolist(),
        relative_error=None if curves.relative_error is None else curves.relative_error[kept].tolist(),
        residual=curves.residual[kept].tolist(),
        wire_bytes=traffic.wire_bytes_total,
        formula_wire_bytes=formula_wire_bytes(run, summary.rounds, traffic.link_bytes_total),
        seconds=seconds,
        tuning_bits=traffic.tuning_bits,
        gradients=None if summary.work.gradients is None else curves.gradients[kept].tolist(),
        gap_rounds=list(scores),
        objective_gap=[each.objective_gap for each in scores.values()],
        objective=[each.objective for each in scores.values()],
        test=[each.test for each in scores.values()],
    )
    return with_resent_bits(Outcome(Row(**known), curve), run)


def with_resent_bits(outcome: Outcome, run: SavedRun) -> Outcome:
    """Adds the retransmissions, which the run's wire log counts, to its row and its curve."""
    row, curve = outcome.row, outcome.curve
    assert curve
    with run.reading():
        *shares, at_accuracy = resent_shares(run, [*curve.rounds, row.rounds_to_accuracy or 0]).tolist()
    if (bits := row.code_bits_to_accuracy) is not None:
        resent = bits * at_accuracy
        total = bits + resent + (row.tuning_bits or 0)
        row = replace(row, resent_bits_to_accuracy=resent, total_bits_to_accuracy=total)
    return Outcome(row, replace(curve, resent_bits=np.multiply(curve.code_bits, shares).tolist()))
