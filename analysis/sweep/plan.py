"""Turns a scenario's `[sweep]`, its `[[case]]` tables, the varied keys and the repeats into a list of runs.

All bad input is refused here, before the first run starts.
"""

import inspect
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from msgspec import field, structs
from threadpoolctl import threadpool_limits

from ...coordinator.engines.memory import MemoryEngine
from ...coordinator.setup import set_up
from ...protocol.errors import InputError, RunError, suggestion
from ...scenarios.inputs import PART_KEYS, Inputs, ignored_keys, load_inputs
from ...scenarios.loading import BUNDLED, Source, dotted, parse_value, split_setting
from ...scenarios.schema import Table
from ...scenarios.validation import check_nesting, checked_table
from ...store.identity.problem_hash import Fingerprint
from ...store.upgrade import earlier_scenario_hash
from .folder import Entry
from .rows import DEFAULT_ACCURACY
from .tables import MATHS

MOST_RUNS = 10_000
_LEAST_TOLERANCE = 1e-14
"""Below this, rounding could keep the stop rule from ever being met."""
_SEEDED = ("network", "problem", "algorithm")
_PIECES = re.compile(r"""(?<!\w)(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


class Settings(Table, kw_only=True, frozen=True):
    """A scenario's `[sweep]` table."""

    accuracy: float = DEFAULT_ACCURACY
    repeats: int = 1
    vary: dict[str, Any] = field(default_factory=dict)
    tune: bool = False


class _Case(Table, kw_only=True, frozen=True):
    """The keys that are a `[[case]]` table's own. Its other keys override the scenario's."""

    name: str = ""
    label: str = ""
    """What figures and LaTeX show in place of its name. Between dollar signs it holds mathematics."""
    vary: dict[str, Any] = field(default_factory=dict)
    tune: bool = True


class Job(NamedTuple):
    entry: Entry
    source: Source
    earlier_hash: str
    """The hash by which an earlier release knew this scenario."""


def settings_of(source: Source) -> Settings:
    try:
        settings = checked_table("sweep", Settings, source.sweep)
    except InputError as error:
        raise InputError(f"{source.file}: {error}") from None
    return structs.replace(settings, vary=_not_set(source, _dotted_keys(settings.vary)))


def _dotted_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Flattens a `vary` table. Without quotes, TOML reads link.loss as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in _dotted_keys(value).items()}
        else:
            flat[key] = value
    return flat


def _not_set(source: Source, values: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out the keys that `--set` gave, since it overrides the file."""
    return {key: value for key, value in values.items() if key not in source.overridden}


def _check_label(label: str) -> None:
    from matplotlib.mathtext import MathTextParser

    if "$" in MATHS.sub("", label):
        raise InputError("its label has a $ that is not closed.")
    try:
        for maths in MATHS.findall(label):
            MathTextParser("path").parse(maths)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its label cannot be drawn: {str(error).strip().splitlines()[-1]}.") from None


def _case(source: Source, given: dict[str, Any]) -> tuple[_Case, Source]:
    case = checked_table("case", _Case, {key: given.get(key) for key in _Case.__struct_fields__})
    if case.label:
        _check_label(case.label)
    rest = {key: value for key, value in given.items() if key not in _Case.__struct_fields__}
    tables = {key: value for key, value in rest.items() if "." not in key and isinstance(value, dict)}
    values = dotted(tables) | {key: value for key, value in rest.items() if key not in tables}
    # A case's keys do not count as overridden, so its paths start at the file's folder.
    merged = replace(source.with_values(_not_set(source, values)), overridden=source.overridden, cases=())
    return structs.replace(case, vary=_not_set(source, _dotted_keys(case.vary))), merged


def _cases_of(source: Source) -> list[tuple[_Case, Source]]:
    """Returns each case with its scenario. A file without cases is one case without a name."""
    cases = {}
    for number, given in enumerate(source.cases, 1):
        name = given.get("name")
        if not isinstance(name, str) or not name.strip() or name in cases:
            raise InputError(f'{source.file}: [[case]] {number} needs a name of its own, as in name = "two levels".')
        try:
            cases[name] = _case(source, given)
        except InputError as error:
            raise InputError(f"{source.file}, case {name!r}: {error}") from None
    return list(cases.values()) or [(_Case(), source)]


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """Parses the `--vary` options. Commas inside brackets, braces or quotes belong to a value."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        if "=" not in option:
            raise InputError(f"--vary {option} has no values. Write it as --vary quantizer.levels=2,4,16.")
        key, text = split_setting(option, "--vary")
        values, depth = [""], 0
        for piece in _PIECES.findall(text):
            depth += (piece in "[{") - (piece in "]}")
            if piece == "," and not depth:
                values.append("")
            else:
                values[-1] += piece
        if depth or not all(value.strip() for value in values):
            fault = "a bracket that is not closed" if depth else "an empty value"
            raise InputError(f"--vary {option} has {fault}. Write it as KEY=A,B,C with no spaces, or quote it.")
        if key in vary:
            raise InputError(f"--vary {key} is given twice. List all its values in one.")
        vary[key] = [parse_value(key, value) for value in values]
    return vary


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
    """Pairs each value of a varied key with what tables show of it."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary[{key!r}] must be a list of values, such as [2, 4, 16].")
    values = list(values)
    for value in values:
        check_nesting(key, value)
    choices = [(value, _shown(key, value, place)) for place, value in enumerate(values, 1)]
    if not choices or len({json.dumps(shown) for _, shown in choices}) < len(choices):
        raise InputError(f"{key} is varied over {'the same value twice' if choices else 'nothing'}. List each once.")
    return choices


def plan_jobs(
    source: Source, vary: Mapping[str, Any], repeats: int, accuracy: float, trials: int
) -> tuple[list[Job], list[str]]:
    """Returns a job for each run, and warnings about varied keys that have no effect."""
    if not isinstance(repeats, int | np.integer) or repeats < 1:
        raise InputError(f"--repeats is {repeats}, and must be a whole number from 1.")
    if both := [key for key in vary if key in source.overridden]:
        raise InputError(f"{both[0]} is both set and varied. Keep one of the two.")
    cases, common = _cases_of(source), {key: _choices(key, values) for key, values in vary.items()}
    grids = [{key: _choices(key, values) for key, values in case.vary.items()} | common for case, _ in cases]
    if (count := sum(prod(map(len, grid.values())) for grid in grids) * repeats) > MOST_RUNS:
        raise InputError(f"That is {count:,} runs, and a sweep holds at most {MOST_RUNS:,}. Vary fewer values.")
    jobs, warnings = list[Job](), list[str]()
    for (case, base), grid in zip(cases, grids, strict=True):
        for words, settings, variant in _variants(base, grid, warnings):
            name = ", ".join(filter(None, (case.name, *words))) or source.name
            label = case.label and ", ".join([case.label, *(word.replace("$", "") for word in words)])
            try:
                for repeat, inputs in enumerate(_repeats(variant, repeats, accuracy)):
                    hashes = Fingerprint.of(inputs, with_objects=True)
                    entry = Entry(name, repeat, settings, hashes, label, trials if case.tune else 0)
                    jobs.append(Job(entry, inputs.source, earlier_scenario_hash(inputs)))
            except InputError as error:
                raise InputError(f"In the run {name!r}: {error}") from None
    if len({job.entry.name for job in jobs}) * repeats < len(jobs):
        raise InputError("Two runs would have the same name. Give each case and each varied value once.")
    return jobs, list(dict.fromkeys(warnings))


def _variants(
    source: Source, grid: dict[str, list[tuple[Any, Any]]], warnings: list[str]
) -> Iterator[tuple[list[str], dict[str, Any], Source]]:
    """Yields each point of the grid: the words of its name, its settings as shown, and its scenario.

    A point that differs from an earlier one only in keys that the run ignores is left out, with a warning.
    """
    ends, seen = [key.rpartition(".")[2] for key in grid], set()
    short = {key: end if ends.count(end) == 1 else key for key, end in zip(grid, ends, strict=True)}
    for chosen in (dict(zip(grid, values, strict=True)) for values in product(*grid.values())):
        variant, unused = source.with_values({key: value for key, (value, _) in chosen.items()}), {}
        with suppress(InputError):  # It is refused later, under its name.
            unused = {key: part for key, part in ignored_keys(variant) if key in chosen}
        warnings += [f"{part} ignores {key}, so it is run once and not for each value." for key, part in unused.items()]
        shown = {key: text for key, (_, text) in chosen.items() if key not in unused}
        words = [f"{short[key]}={text if isinstance(text, str) else json.dumps(text)}" for key, text in shown.items()]
        if not (unused and tuple(words) in seen):
            seen.add(tuple(words))
            yield words, shown, variant


def _repeats(source: Source, repeats: int, accuracy: float) -> Iterator[Inputs]:
    """Yields the checked inputs of each repeat. A tolerance that the user has not set is lowered to suit `accuracy`."""
    scenario, is_bundled = source.scenario(), source.file is not None and source.file.parent == BUNDLED
    if "stop.tolerance" not in source.overridden and (is_bundled or "tolerance" not in source.tables.get("stop", {})):
        tolerance = min(scenario.stop.tolerance, max(accuracy / 100, _LEAST_TOLERANCE))
        source = source.with_values({"stop.tolerance": tolerance})
    first = load_inputs(source)
    _try_set_up(first)
    yield first
    seeded = [*_SEEDED, "link"] if scenario.link.faults else _SEEDED
    for repeat in range(1, repeats):
        seeds = {f"{table}.seed": getattr(scenario, table).seed + repeat for table in seeded}
        yield load_inputs(source.with_values(seeds))


def _try_set_up(inputs: Inputs) -> None:
    """Finds values that fail only at set-up. A user's code is not called, since a crash here would end the sweep."""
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
        agents = inputs.graph.size
        with suppress(RunError), threadpool_limits(1):  # The run itself will fail in the same way, and be a row.
            set_up(MemoryEngine(agents, inputs.plugins), inputs, [None] * agents)
