"""Turns a file, a bundled name, `--set` or keywords into a scenario, and a scenario back into TOML tables."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import msgspec

from ..protocol.errors import InputError, suggestion
from .files.text import read_text
from .schema import EVENT, Scenario
from .validation import MAX_NESTING, TABLES, check_nesting, too_deep, validate

BUNDLED = Path(__file__).parent / "bundled"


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
