"""Checks a scenario's tables against the schema. Each refusal names the key and says what it takes."""

import difflib
import os
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import cycle
from numbers import Real
from typing import Any, TypeVar, cast

import msgspec
import numpy as np
from msgspec import inspect

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS
from ..agent.plugins.adapters import UserMethod
from ..protocol.errors import InputError, suggestion
from ..protocol.quantizers import RANGES
from ..protocol.serialization import Parameters
from .problems import PROBLEMS
from .schema import EVENT, Algorithm, Auto, Event, Link, Network, ProblemKeys, Quantizer, Scenario, Stop, Table

T = TypeVar("T", bound=Table)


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
