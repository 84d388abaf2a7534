"""Turns a scenario's `[sweep]`, its `[[case]]` tables, the varied keys and the repeats into a list of runs.

All bad input is refused here, before the first run starts.
"""

import inspect
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from math import prod
from statistics import median_low
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from msgspec import field
from threadpoolctl import threadpool_limits

from ...protocol.errors import InputError, suggestion
from ...scenarios.inputs import PART_KEYS, Inputs, ignored_keys, load_inputs
from ...scenarios.loading import BUNDLED, Source, check_nesting, checked_table, dotted
from ...scenarios.schema import Table
from ...store.identity import Fingerprint
from ...store.upgrade import earlier_scenario_hash
from .results import CODE_RATE, LEVELS, Entry, series_of
from .settings import Settings, check_label, varied_keys
from .tuning import DEFAULT_TRIALS, after_set_up

MOST_RUNS = 10_000
_LEAST_TOLERANCE = 1e-14
"""Below this, rounding could keep the stop rule from ever being met."""
_SEEDED = ("network", "problem", "algorithm")
_BANDWIDTH_LEVELS = (2, 4, 16, 256)

Grid: TypeAlias = dict[str, list[tuple[Any, Any]]]
"""For each varied key, its values as pairs of (value, how tables display it)."""


class _Case(Table, kw_only=True, frozen=True):
    """The keys specific to a `[[case]]` table. All its other keys override the scenario's."""

    name: str = ""
    label: str = ""
    """The text that figures and LaTeX show instead of the name. Text between dollar signs is mathematics."""
    vary: dict[str, Any] = field(default_factory=dict)
    tune: bool = True


class Job(NamedTuple):
    entry: Entry
    source: Source
    earlier_hash: str
    """This scenario's hash as an earlier release computed it."""


def _case(source: Source, given: dict[str, Any], settings: Settings) -> tuple[_Case, Source, Grid]:
    case = checked_table("case", _Case, {key: given.get(key) for key in _Case.__struct_fields__})
    check_label(case.label, "its label")
    rest = {key: value for key, value in given.items() if key not in _Case.__struct_fields__}
    tables = {key: value for key, value in rest.items() if "." not in key and isinstance(value, dict)}
    values = dotted(tables) | {key: value for key, value in rest.items() if key not in tables}
    vary = varied_keys(source, case.vary) | settings.vary
    if settings.bandwidth:
        if CODE_RATE in {*vary, *source.overridden}:
            raise InputError(f"--bandwidth sets {CODE_RATE}. Keep one of the two.")
        if LEVELS not in {*vary, *values, *source.overridden}:
            vary[LEVELS] = _BANDWIDTH_LEVELS
        vary[CODE_RATE] = [int(rate) if rate % 1 == 0 else rate for rate in settings.bandwidth]
    # A case's keys do not count as overridden, so its paths are relative to the scenario file's folder.
    merged = source.with_values({key: value for key, value in values.items() if key not in source.overridden})
    grid = {key: _choices(key, values) for key, values in vary.items()}
    return case, replace(merged, overridden=source.overridden, cases=()), grid


def _cases_of(source: Source, settings: Settings) -> list[tuple[_Case, Source, Grid]]:
    """Returns each case with its scenario and its grid. A file without cases is one case without a name."""
    cases = {}
    for number, given in enumerate(source.cases, 1):
        name = given.get("name")
        if not isinstance(name, str) or not name.strip() or name in cases:
            raise InputError(f'{source.file}: [[case]] {number} needs a name of its own, as in name = "two levels".')
        try:
            cases[name] = _case(source, given, settings)
        except InputError as error:
            raise InputError(f"{source.file}, case {name!r}: {error}") from None
    return list(cases.values()) or [_case(source, {}, settings)]


def _shown(key: str, value: Any, place: int) -> Any:
    """Returns a value as tables show it. An object is shown by its name or type, and its place in the list."""
    value = value.item() if isinstance(value, np.generic) else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    # A table of data is never shown, since it may have columns that the run ignores.
    is_file_list = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    if key not in ("problem.data", "problem.test") or isinstance(value, str | float | int | None) or is_file_list:
        is_small_array = isinstance(value, np.ndarray) and value.size <= 100
        with suppress(TypeError, ValueError):
            return json.loads(json.dumps(value.tolist() if is_small_array else value, allow_nan=False))
    name = getattr(value, "__name__", None) or getattr(value, "name", None)
    return f"{name if isinstance(name, str) and name else type(value).__name__} #{place}"


def _choices(key: str, values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary[{key!r}] must be a list of values, such as [2, 4, 16].")
    values = list(values)
    for value in values:
        check_nesting(key, value)
    choices = [(value, _shown(key, value, place)) for place, value in enumerate(values, 1)]
    if not choices or len({json.dumps(shown) for _, shown in choices}) < len(choices):
        raise InputError(f"{key} is varied over {'the same value twice' if choices else 'nothing'}. List each once.")
    return choices


def plan_jobs(source: Source, settings: Settings) -> tuple[list[Job], list[str]]:
    """Returns a job for each run, and warnings about varied keys that have no effect."""
    if both := [key for key in settings.vary if key in source.overridden]:
        raise InputError(f"{both[0]} is both set and varied. Keep one of the two.")
    cases, series = _cases_of(source, settings), {}
    if (count := sum(prod(map(len, grid.values())) for *_, grid in cases) * settings.repeats) > MOST_RUNS:
        raise InputError(f"That is {count:,} runs, and a sweep holds at most {MOST_RUNS:,}. Vary fewer values.")
    jobs, warnings = list[Job](), list[str]()
    for case, base, grid in cases:
        trials = (settings.trials or DEFAULT_TRIALS) if settings.tune and case.tune else 0
        for words, shown, variant in _variants(base, grid, warnings):
            name = ", ".join(filter(None, (case.name, *words))) or source.name
            label = case.label and ", ".join([case.label, *(word.replace("$", "") for word in words)])
            try:
                for repeat, seeded in enumerate(_repeats(variant, settings)):
                    bandwidth = guarantee = None
                    if settings.bandwidth:
                        if (key := (series_of(name), repeat)) not in series:
                            series[key] = _Series(seeded, base, settings)
                        seeded, bandwidth = series[key].fitted(seeded), shown[CODE_RATE]
                        guarantee = series[key].guaranteed_rate(bandwidth)
                    inputs = load_inputs(seeded)
                    if repeat == 0:
                        _try_set_up(inputs)
                    hashes = Fingerprint.of(inputs, with_objects=True)
                    entry = Entry(name, repeat, shown, hashes, label, trials, bandwidth, guarantee)
                    jobs.append(Job(entry, inputs.source, earlier_scenario_hash(inputs)))
            except InputError as error:
                raise InputError(f"In the run {name!r}: {error}") from None
    names = dict.fromkeys(job.entry.name for job in jobs)
    if len(names) * settings.repeats < len(jobs):
        raise InputError("Two runs would have the same name. Give each case and each varied value once.")
    settings.check_labels(names, (key for *_, grid in cases for key in grid))
    return jobs, warnings


def _variants(source: Source, grid: Grid, warnings: list[str]) -> Iterator[tuple[list[str], dict[str, Any], Source]]:
    """Yields each point of the grid: the words of its name, its settings as shown, and its scenario.

    A point that differs from an earlier one only in keys that the run ignores is left out, with a warning.
    """
    ends, seen = [key.rpartition(".")[2] for key in grid], set()
    short = {key: end if ends.count(end) == 1 else key for key, end in zip(grid, ends, strict=True)}
    for chosen in (dict(zip(grid, values, strict=True)) for values in product(*grid.values())):
        variant, unused = source.with_values({key: value for key, (value, _) in chosen.items()}), {}
        with suppress(InputError):  # The error is raised later, with the run's name.
            unused = {key: part for key, part in ignored_keys(variant) if key in chosen}
        warnings += [f"{part} ignores {key}, so it is run once and not for each value." for key, part in unused.items()]
        shown = {key: text for key, (_, text) in chosen.items() if key not in unused}
        words = [f"{short[key]}={text if isinstance(text, str) else json.dumps(text)}" for key, text in shown.items()]
        if not (unused and tuple(words) in seen):
            seen.add(tuple(words))
            yield words, shown, variant


def _repeats(source: Source, settings: Settings) -> Iterator[Source]:
    """Yields the scenario of each repeat. A tolerance that the user has not set is lowered to suit the accuracy."""
    scenario, is_bundled = source.scenario(), source.file is not None and source.file.parent == BUNDLED
    if "stop.tolerance" not in source.overridden and (is_bundled or "tolerance" not in source.tables.get("stop", {})):
        tolerance = min(scenario.stop.tolerance, max(settings.accuracy / 100, _LEAST_TOLERANCE))
        source = source.with_values({"stop.tolerance": tolerance})
    yield source
    seeded = [*_SEEDED, "link"] if scenario.link.faults else _SEEDED
    for repeat in range(1, settings.repeats):
        yield source.with_values({f"{table}.seed": getattr(scenario, table).seed + repeat for table in seeded})


def _try_set_up(inputs: Inputs) -> None:
    """Rejects values that fail only at set-up. A user's code is not called, since a crash here would end the sweep."""
    own = {kind: part for kind, part in inputs.parts.items() if part.sha256}
    for kind, part in own.items():
        try:
            accepted = inspect.signature(inputs.plugins.find(part)).parameters
        except (TypeError, ValueError):
            continue
        takes_any = "params" in accepted or any(slot.kind == slot.VAR_KEYWORD for slot in accepted.values())
        if not takes_any and (unknown := [key for key in part.params if key not in accepted]):
            table, _, params = PART_KEYS[kind]
            raise InputError(f"{part.name} takes no {table}.{params}.{unknown[0]}. {suggestion(unknown[0], accepted)}")
    if not own:
        after_set_up(inputs)


class _Series:
    """The runs of `--bandwidth` that differ only in levels and bit rate. They measure the paper's trade-off.

    A run's period becomes the shortest that its frame size and bit rate allow. QDPD's gain and a geometric range's
    decay are held constant per second, as the paper states them. Setting only `algorithm.code_rate` would rescale both
    with the period, so that every bit rate would send the same codes.
    """

    def __init__(self, first: Source, case: Source, settings: Settings) -> None:
        """`first` is one run's scenario, and `case` its base scenario."""
        from ..theory.study import Study  # The theory loads SciPy, which other sweeps may not need.
        from ..theory.theorems import free_constants, theorems_of

        free = free_constants(settings.constants)
        middle = {CODE_RATE: median_low(settings.bandwidth), LEVELS: dotted(case.tables).get(LEVELS)}
        with threadpool_limits(1), np.errstate(all="ignore"):
            self._study = Study(first.with_values(middle))
            self._theorem = theorems_of(self._study, free)[1]

    def guaranteed_rate(self, bit_rate: float) -> float | None:
        """Returns Theorem 2's rate. The theorem's bandwidth is per coordinate, and an agent sends 2n coordinates."""
        return self._theorem.guaranteed_rate(bit_rate / (2 * self._study.plan.dimension)) if self._theorem else None

    def fitted(self, source: Source) -> Source:
        """Sets the period to fit a run's bit rate. An automatic gain is fixed at its value for the median bit rate."""
        from ..theory.study import Study

        scenario, middle = source.scenario(), self._study
        with threadpool_limits(1), np.errstate(all="ignore"):
            period, quantizer = Study(source).plan.period, scenario.quantizer
        values: dict[str, object] = {"algorithm.period": period}
        if middle.given.get("gain") == "auto":
            values["algorithm.gain"] = middle.plan.tuning["gain"]
        if middle.range.shrinks and quantizer.decay != "auto":
            values["quantizer.decay"] = quantizer.decay * period / scenario.algorithm.period
        if middle.range.shrinks and quantizer.step != "auto":  # Keeps the initial range's width.
            values["quantizer.step"] = quantizer.step * (middle.scenario.quantizer.levels - 1) / (quantizer.levels - 1)
        return source.with_values(values)
