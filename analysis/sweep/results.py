"""What a sweep keeps: a row of results and a curve for each run, and the folder in which they are stored.

The folder holds the request as sweep.json, and a folder per run, in which row.json is written when the run ends.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from math import isfinite, nan
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from ...agent.plugins.loading import Plugins
from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.files import write_atomically
from ...protocol.serialization import Record
from ...store import upgrade
from ...store.folder import claim_folder, json_text
from ...store.identity import Fingerprint
from ...store.log.records import LogWriter
from ..saved import SavedRun
from ..trace import SCORED_ROUNDS, Curves, read_curves, scores_over, spread
from ..traffic.accuracy import cost_of, formula_wire_bytes, resent_shares

SWEEP, ROW, _LOCK = "sweep.json", "row.json", ".lock"
_FORMAT = 2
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


@dataclass(frozen=True)
class Row(Record):
    """One run's results. The `…_to_accuracy` fields are None unless the run `reached` the accuracy and stayed there.

    A row is also a mapping of its fields, so that `pandas.DataFrame` accepts a list of rows.
    """

    name: str
    """The case, and the values that were varied."""
    repeat: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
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
    tuned: dict[str, float] = field(default_factory=dict)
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


def grouped(rows: Iterable[Row], key: Callable[[Row], Any] = attrgetter("name")) -> dict[Any, list[Row]]:
    """Groups the rows in order of first appearance. By default, a group is the repeats of one setting."""
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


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


class Entry(Struct, frozen=True):
    """One planned run of a sweep."""

    name: str
    repeat: int
    settings: dict[str, Any]
    hashes: Fingerprint
    label: str = ""
    trials: int = 0
    """The number of trials that `--tune` may spend on this run, or 0 if it is not tuned."""
    bandwidth: float | None = None
    guaranteed_rate: float | None = None


class Request(Struct, frozen=True):
    """What a sweep was asked to do. It is stored as sweep.json."""

    name: str
    accuracy: float
    engine: str
    runs: list[Entry]
    format: int = _FORMAT

    def change_since(self, earlier: "Request") -> str | None:
        """Names any change that affects the runs. Labels do not count, so they may be corrected later."""
        if [(run.name, run.repeat) for run in self.runs] != [(run.name, run.repeat) for run in earlier.runs]:
            return "list of runs"
        if (self.accuracy, self.engine) != (earlier.accuracy, earlier.engine):
            return "--accuracy" if self.accuracy != earlier.accuracy else "--engine"
        pairs = list(zip(self.runs, earlier.runs, strict=True))
        if any(now.trials != then.trials for now, then in pairs):
            return "--tune or --trials"
        kinds = dict.fromkeys(kind for now, then in pairs for kind in now.hashes.changes(then.hashes))
        return " and ".join(kinds) or None


def write_outcome(folder: Path, outcome: Outcome) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    content = {"row": dict(outcome.row), "curve": outcome.curve and asdict(outcome.curve)}
    write_atomically(folder / ROW, json_text(content).encode())


def write_failure(folder: Path, message: str) -> None:
    write_outcome(folder, Outcome(Row("", message=message)))


def _read_outcome(folder: Path) -> Outcome:
    try:
        stored = json.loads((folder / ROW).read_bytes())
        return msgspec.convert(upgrade.sweep_row(stored, lambda at: resent_shares(SavedRun(folder), at)), Outcome)
    except (OSError, ValueError, KeyError, TypeError, msgspec.ValidationError):
        return Outcome(Row("", status="interrupted"))


@dataclass(frozen=True)
class SweepFolder:
    path: Path
    request: Request

    @classmethod
    def open(cls, path: Path, new_hashes: Mapping[str, str] | None = None) -> Self:
        """Opens a sweep's folder. `new_hashes` maps an earlier release's scenario hashes to the current ones."""
        try:
            stored = json.loads((path / SWEEP).read_bytes())
            if (version := stored["format"]) <= _FORMAT:
                return cls(path, msgspec.convert(upgrade.sweep(stored, new_hashes or {}), Request))
        except (OSError, ValueError, KeyError, TypeError, msgspec.ValidationError):
            raise InputError(f"{path / SWEEP} is damaged. Restore it, or sweep afresh with another --out.") from None
        raise InputError(f"{path} has format {version}, and this qdpd reads up to format {_FORMAT}. Upgrade qdpd.")

    @classmethod
    def claim(
        cls, out: Path | None, request: Request, new_hashes: Mapping[str, str], notice: Callable[[str], None]
    ) -> Self:
        """Returns the folder in which this same sweep was begun, or else a new one."""
        if out:
            begun = [cls.open(out, new_hashes)] if (out / SWEEP).is_file() else []
        else:
            begun = cls._unfinished(request.name, new_hashes)
        same = next((folder for folder in begun if not request.change_since(folder.request)), None)
        if begun and not same:
            change = request.change_since(begun[0].request)
            if out:
                raise InputError(
                    f"{out} holds a sweep whose {change} changed since, and nothing is ever overwritten. "
                    "Undo the change to go on there, or choose another --out."
                )
            notice(f"Not going on with {begun[0].path}, whose {change} changed since. It is kept as it is.")
        path = same.path if same else claim_folder(out, f"{request.name}-sweep", SWEEP)
        if not same or same.request != request:
            write_atomically(path / SWEEP, json_text(msgspec.to_builtins(request)).encode())
        return cls(path, request)

    @classmethod
    def _unfinished(cls, name: str, new_hashes: Mapping[str, str]) -> list[Self]:
        """Returns this scenario's unfinished sweeps under runs/ that are not running, the latest first."""
        found = []
        for file in sorted(Path("runs").glob(f"*-sweep-*/{SWEEP}"), reverse=True):
            with suppress(InputError, OSError):
                folder = cls.open(file.parent, new_hashes)
                if folder.request.name == name and folder.pending():
                    with folder.locked():
                        found.append(folder)
        return found

    @contextmanager
    def locked(self) -> Iterator[None]:
        with closing(LogWriter(self.path / _LOCK)) as file:
            file.lock()
            yield

    def run_path(self, index: int) -> Path:
        entries = self.request.runs
        words = re.sub(r"[^A-Za-z0-9]+", "-", entries[index].name).strip("-")[:60]
        repeat = f"repeat-{entries[index].repeat}" if entries[-1].repeat else ""
        number = f"{index + 1:0{len(str(len(entries)))}}"
        return self.path / "runs" / "-".join(filter(None, (number, words, repeat)))

    def outcomes(self) -> list[Outcome]:
        """Returns every run's outcome. A run that has not ended has the status "interrupted"."""
        outcomes = []
        for index, run in enumerate(self.request.runs):
            folder = self.run_path(index)
            identity = {key: value for key, value in asdict(run).items() if key in Row.__dataclass_fields__}
            outcomes.append(_read_outcome(folder).renamed(**identity, folder=str(folder)))
        return outcomes

    def pending(self) -> list[int]:
        return [index for index, outcome in enumerate(self.outcomes()) if outcome.row.status == "interrupted"]
