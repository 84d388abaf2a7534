"""A scenario's `[sweep]`: what `qdpd sweep` does with it, unless told otherwise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...protocol.errors import InputError, suggestion
from ...scenarios.loading import Source
from .rows import DEFAULT_ACCURACY

_KINDS = {
    "accuracy": (float, "a number"),
    "repeats": (int, "a whole number"),
    "vary": (dict, "a table of lists"),
    "tune": (bool, "true or false"),
}


class Settings(NamedTuple):
    vary: dict[str, Any]
    repeats: int
    accuracy: float
    tune: bool


def dotted_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Without quotes, TOML reads link.loss as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            {f"{key}.{inner}": each for inner, each in dotted_keys(value).items()}
            if isinstance(value, dict)
            else {key: value}
        )
    return flat


def settings_of(
    source: Source, vary: Mapping[str, Any], repeats: int | None, accuracy: float | None, tune: bool
) -> Settings:
    given = source.sweep
    for key, value in given.items():
        if key not in _KINDS:
            raise InputError(f"{source.file}: Unknown key sweep.{key}. {suggestion(key, _KINDS)}")
        if type(value) not in (_KINDS[key][0], int if key == "accuracy" else None):
            raise InputError(f"{source.file}: sweep.{key} is {value!r:.60}, and must be {_KINDS[key][1]}.")
    own = {key: values for key, values in dotted_keys(given.get("vary", {})).items() if key not in source.overridden}
    return Settings(
        own | dict(vary),
        given.get("repeats", 1) if repeats is None else repeats,
        given.get("accuracy", DEFAULT_ACCURACY) if accuracy is None else accuracy,
        tune or given.get("tune", False),
    )
