"""Turns a file, a bundled name, `--set` or keywords into a scenario, and a scenario back into TOML tables.

The tables are checked against the schema. Each refusal names the key and says what it takes.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import cycle
from numbers import Real
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import msgspec
import numpy as np
from msgspec import inspect

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS
from ..agent.plugins.adapters import UserMethod
from ..protocol.errors import InputError, suggestion
from ..protocol.quantizers import RANGES
from ..protocol.serialization import Parameters
from .files import read_text
from .problems import PROBLEMS
from .schema import EVENT, Algorithm, Auto, Event, Link, Network, ProblemKeys, Quantizer, Scenario, Stop, Table

T = TypeVar("T", bound=Table)
BUNDLED = Path(__file__).parent / "bundled"


def _with_keys_of(parts: Iterable[type[Parameters]], table: type[T], blank: Any, blank_type: Any) -> type[T]:
    """Extends a table type by the parts' keys. Required keys default to `blank`. Parts must agree on shared keys."""
    keys = {}
    for key in (key for part in parts for key in msgspec.structs.fields(part)):
        keys[key.name] = (key.type | blank_type, blank) if key.required else (key.type, key.default)
    fields = [(name, *declared) for name, declared in keys.items()]
    return cast(type[T], msgspec.defstruct(table.__name__, fields, bases=(table,), kw_only=True, frozen=True))


_PROBLEM_PARTS = [kind.parameters for kind in COSTS.values()] + [kind.parameters for kind in PROBLEMS.values()]
TABLES: dict[str, type[Table]] = {
    "network": Network,
    "problem": _with_keys_of(_PROBLEM_PARTS, ProblemKeys, None, None),
    "algorithm": _with_keys_of(
        [*(kind.parameters for kind in ALGORITHMS.values()), UserMethod.parameters], Algorithm, "auto", Auto
    ),
    "quantizer": _with_keys_of((kind.parameters for kind in RANGES.values()), Quantizer, None, None),
    "stop": Stop,
    "link": Link,
}
"""The type of each table, with the keys of all built-in parts."""

_NEEDED = {
    "problem.cost": 'cost = "least-squares" with data = "table.csv"',
    "event.round": "round = 1000",
}
MAX_NESTING = 32


def too_deep(what: object) -> InputError:
    return InputError(f"{what} nests lists or tables more than {MAX_NESTING} deep, which is the limit. Flatten it.")


def check_nesting(what: object, value: object) -> None:
    """Refuses a value that nests too deeply. It iterates, because such a value would overflow the stack."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = {id(item): item for item in level if isinstance(item, dict | list | tuple)}.values()
        if not containers:
            return
        level = [item for parent in containers for item in (parent.values() if isinstance(parent, dict) else parent)]
    raise too_deep(what)


def validate(tables: Mapping[str, Any]) -> Scenario:
    for name, content in tables.items():
        if name == EVENT:
            continue
        if name not in TABLES:
            raise InputError(f"Unknown table [{name}]. {_elsewhere(name) or suggestion(str(name), [*TABLES, EVENT])}")
        if not isinstance(content, Mapping):
            raise InputError(f"{name} must be a table of keys, as in [{name}].")
    checked: dict[str, Any] = {name: checked_table(name, kind, tables.get(name, {})) for name, kind in TABLES.items()}
    _check_problem(checked["problem"])
    return Scenario(**checked, event=_events(tables.get(EVENT, [])))


def _check_problem(keys: ProblemKeys) -> None:
    """Checks the values of `[problem]` that their types alone do not cover."""
    if isinstance(keys.test, Real) and not 0 < keys.held_out_share < 1:
        raise InputError(f"problem.test is {keys.test}. Give a share between 0 and 1, such as 0.2, or a file.")
    lower, upper = keys.bounds
    if not (lower and upper) or (len(lower) != len(upper) and 1 not in (len(lower), len(upper))):
        raise InputError(
            f"problem.lower has {len(lower)} values and problem.upper {len(upper)}. Give each one number, or one for "
            "each weight."
        )
    for weight, low, high in zip(range(1, max(len(lower), len(upper)) + 1), cycle(lower), cycle(upper)):
        if not (low <= high and low < 1e100 and high > -1e100):
            which = f" for weight {weight}" if len(lower) + len(upper) > 2 else ""
            raise InputError(
                f"problem.lower is {low:g} and problem.upper {high:g}{which}, which leaves no value. "
                "Keep lower ≤ upper; -inf and inf leave a side open."
            )


def _events(given: object) -> list[Event]:
    if not isinstance(given, list | tuple) or not all(isinstance(table, Mapping) for table in given):
        raise InputError("event must be a list of tables. Write each under its own [[event]], with two brackets.")
    events = []
    for number, content in enumerate(given, 1):
        try:
            events.append(checked_table(EVENT, Event, content))
        except InputError as error:
            raise InputError(f"In [[event]] {number}: {error}") from None
    return events


@cache
def _types(kind: type[Table]) -> dict[str, Any]:
    return {field.name: field.type for field in msgspec.structs.fields(kind)}


def _elsewhere(key: str) -> str:
    homes = [f"[{name}]" for name, kind in TABLES.items() if key in kind.__struct_fields__]
    return f"The key {key!r} belongs under {' or '.join(homes)}." if homes else ""


def checked_table(name: str, kind: type[T], content: Mapping[str, Any]) -> T:
    types, values = _types(kind), {}
    for key, value in content.items():
        if key not in types:
            hint = (name in TABLES and _elsewhere(key)) or suggestion(str(key), types)
            raise InputError(f"Unknown key {name}.{key}. {hint}")
        check_nesting(f"{name}.{key}", value)
        if value is not None:
            values[key] = value if types[key] is Any else _convert(f"{name}.{key}", value, types[key])
    for key, example in _NEEDED.items():
        table, _, needed = key.partition(".")
        if table == name and needed not in values:
            raise InputError(f"{key} is missing. Under [{name}] write, for example, {example}.")
    return kind(**values)


def _plain(key: str, value: Any) -> Any:
    """Converts a value to Python's own numbers, lists and dicts, which a TOML file can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(key, item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(key, item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str | int | float):
        raise InputError(f"{key} holds a {type(value).__name__}. Use numbers, text, or lists of those.")
    return value


def _convert(key: str, value: Any, expected: Any) -> Any:
    value, info = _plain(key, value), inspect.type_info(expected)
    options = info.types if isinstance(info, inspect.UnionType) else (info,)
    options = tuple(option.type if isinstance(option, inspect.Metadata) else option for option in options)
    if isinstance(value, float) and value.is_integer() and isinstance(options[0], inspect.IntType):
        value = int(value)  # As in rounds = 1e6.
    try:
        return msgspec.convert(value, expected)
    except msgspec.ValidationError:
        words = [str(word) for option in options for word in getattr(option, "values", ())]
        near = difflib.get_close_matches(value.casefold(), words, n=1) if isinstance(value, str) else []
        shown = repr(value) if len(repr(value)) < 60 else repr(value)[:57] + "…"
        wanted = " or ".join(filter(None, map(_describe, options)))
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"{key} is {shown}, and must be {wanted}.{hint}") from None


def _describe(info: inspect.Type) -> str:
    match info:
        case inspect.IntType() | inspect.FloatType():
            text = "a whole number" if isinstance(info, inspect.IntType) else "a finite number"
            if info.gt is not None:
                text += f" above {info.gt:g}"
            elif info.ge is not None and info.ge > -1e299:
                text += f" from {info.ge:g}"
            if info.le is not None and info.le < 1e16:
                text += f" up to {info.le:,.{0 if info.le >= 1 else 2}f}"
            return text
        case inspect.LiteralType():
            return " or ".join(map(repr, info.values))
        case inspect.ListType(item_type=inspect.TupleType()):
            return "a list of pairs of agents, such as [[1, 2]]"
        case inspect.ListType(item_type=inspect.FloatType(le=float(most))) if most < 1e16:
            return "a list of such numbers"
        case inspect.ListType(item_type=inspect.StrType()):
            return "a list of names"
        case inspect.ListType():
            takes_text = any(isinstance(option, inspect.StrType) for option in getattr(info.item_type, "types", ()))
            return "a list of " + ("names or numbers" if takes_text else "finite numbers")
    return {inspect.BoolType: "true or false", inspect.StrType: "text", inspect.DictType: "a table"}.get(type(info), "")


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


@dataclass(frozen=True)
class Source:
    """A scenario's raw tables, before validation. Overrides are applied to this form."""

    name: str = "run"
    tables: dict[str, Any] = field(default_factory=dict)
    file: Path | None = None
    cases: tuple[dict[str, Any], ...] = ()
    overridden: frozenset[str] = frozenset()
    sweep: dict[str, Any] = field(default_factory=dict)
    """The `[sweep]` table, which holds defaults for the options of `qdpd sweep`."""

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Returns a copy with these values. Keys are dotted, as in `quantizer.levels` or `problem.params.width`."""
        tables = dict(self.tables)
        for key, value in values.items():
            *parents, last = key.split(".")
            if not parents and key != EVENT:
                homes = [f"{name}.{key}" for name in TABLES if key in TABLES[name].__struct_fields__]
                raise InputError(f"{key!r} needs its table, as in {(homes or ['quantizer.levels'])[0]}.")
            if len(parents) > MAX_NESTING:
                raise too_deep(f"{key:.40}…")
            table = tables
            for parent in parents:
                if not isinstance(table.get(parent, {}), Mapping):
                    raise InputError(f"{key} cannot be set, since {parent} is not a table.")
                table[parent] = table = dict(table.get(parent, {}))
            table[last] = value
        return replace(self, tables=tables, overridden=self.overridden | set(values))

    def with_defaults(self, values: Iterable[tuple[str, object]]) -> Self:
        """Returns a copy in which these values fill the dotted keys that are not yet set."""
        given = dotted(self.tables)
        unset = {key: value for key, value in values if given.get(key) is None}
        return replace(self.with_values(unset), overridden=self.overridden)

    def with_tables(self, tables: Mapping[str, Any]) -> Self:
        return self.with_values(dotted(tables))

    def base(self, key: str, value: object) -> Path:
        """Returns the folder against which a relative path in `key` is resolved.

        That is the scenario file's folder. For an overridden key, the current folder is tried first.
        """
        folder = self.file.parent if self.file else Path()
        if key not in self.overridden:
            return folder
        first = value[0] if isinstance(value, list | tuple) and value else value
        name = re.sub(r"(?<=\.py):\w+$", "", os.fspath(first)) if isinstance(first, str | os.PathLike) else ""
        return folder if name and not os.path.exists(name) and os.path.exists(folder / name) else Path()

    def scenario(self) -> Scenario:
        try:
            return validate(self.tables)
        except InputError as error:
            is_outside_file = self.file is None or any(key in str(error) for key in self.overridden)
            raise InputError(f"{error}" if is_outside_file else f"{self.file}: {error}") from None


def dotted(tables: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, table in tables.items():
        if table is None:
            continue
        if name == EVENT:
            values[name] = table
            continue
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a table of keys, such as {name}={{'key': value}}.")
        for key, value in table.items():
            if str(key).endswith("params") and isinstance(value, Mapping):
                values |= {f"{name}.{key}.{inner}": item for inner, item in value.items()}
            else:
                values[f"{name}.{key}"] = value
    return values


def open_source(scenario: str | os.PathLike[str] | None) -> Source:
    if scenario is None:
        return Source()
    path = Path(scenario)
    if not os.path.isfile(path) and str(scenario) in bundled_names():
        path = BUNDLED / f"{scenario}.toml"
    if not os.path.exists(path):
        known = [*bundled_names(), *map(str, path.parent.glob("*.toml"))]
        raise InputError(f"{scenario} is neither a file nor a bundled scenario. {suggestion(str(scenario), known)}")
    if (stored := path / "scenario.toml").is_file():
        raise InputError(f"{path} is a folder. Name its scenario: {stored}")
    text = read_text(path)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        if path.suffix.lower() in (".csv", ".tsv"):
            raise InputError(
                f"{path} is a table, not a scenario. Name it as problem.data in one: "
                "`qdpd scenarios cancer` prints an example."
            ) from None
        if path.suffix.lower() == ".m":
            raise InputError(
                f"{path} is a MATPOWER case, not a scenario. Name it as both network.topology and problem.data in "
                "one: `qdpd scenarios dispatch` prints an example."
            ) from None
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {text.split(chr(10))[int(line[1]) - 1].strip()[:80]!r}" if line else ""
        raise InputError(
            f"{path} is not valid TOML. {error}{quoted}. Text needs straight quotes, numbers a decimal "
            "point, and a Windows path 'single quotes'."
        ) from None
    for name, table in tables.items():
        for key, value in table.items() if isinstance(table, dict) else [("", table)]:
            check_nesting(f"{path}: {name}.{key}".rstrip("."), value)
    cases = tables.pop("case", [])
    if not isinstance(cases, list) or not all(isinstance(case, dict) for case in cases):
        raise InputError(f"{path}: write each case under its own [[case]], with two brackets.")
    if not isinstance(sweep := tables.pop("sweep", {}), dict):
        raise InputError(f"{path}: sweep must be a table of keys, as in [sweep].")
    return Source(path.stem, tables, path, tuple(cases), sweep=sweep)


def parse_value(key: str, text: str) -> Any:
    """Parses the value of `--set`. Text that is not valid TOML is taken as a string."""
    text = re.sub(r"^\s*([+-]?)(?=\.\d+(e[+-]?\d+)?\s*$)", r"\g<1>0", text)  # TOML has no .5, but people write it.
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    except RecursionError:
        raise too_deep(key) from None
    check_nesting(key, value)
    return value if isinstance(value, str | int | float | list | dict) else text.strip()


def split_setting(setting: str, option: str) -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals:
        raise InputError(f"{option} {setting} has no value. Write it as {option} quantizer.levels=4.")
    return key.strip(), value


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    pairs = (split_setting(setting, "--set") for setting in settings)
    return {key: parse_value(key, value) for key, value in pairs}


def as_tables(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Returns the scenario's tables, without empty dicts and without None values, which TOML cannot represent."""
    tables = {name: msgspec.structs.asdict(getattr(scenario, name)) for name in TABLES}
    return {
        name: {key: value for key, value in table.items() if value is not None and value != {}}
        for name, table in tables.items()
    }


def event_tables(scenario: Scenario) -> dict[str, Any]:
    """Returns the `[[event]]` tables, which `as_tables` leaves out."""
    events = [msgspec.structs.asdict(event) for event in scenario.event]
    tables = [{key: value for key, value in event.items() if value not in (None, [])} for event in events]
    return {EVENT: tables} if tables else {}


def changed(scenario: Scenario, **tables: Mapping[str, Any]) -> Scenario:
    updates = {name: msgspec.structs.replace(getattr(scenario, name), **keys) for name, keys in tables.items()}
    return msgspec.structs.replace(scenario, **updates)
