"""Decides whether two sets of inputs are the same, for `resume`, sweeps, verification and reports.

Inputs are compared after parsing, so moving a file or editing a comment changes nothing. Only keys that differ from
their defaults are hashed, so a key that a later release adds changes no hash.
"""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any, Self

import msgspec

from ..protocol.errors import InputError
from ..protocol.serialization import dumps
from ..scenarios.inputs import PART_KEYS, Inputs
from ..scenarios.loading import TABLES, event_tables
from ..scenarios.schema import Scenario
from ..scenarios.tables.table import TableOptions

_NAMES_OF_INPUTS = {(table, key) for table, key, _ in PART_KEYS.values()} | {
    ("problem", "data"),
    ("network", "topology"),
}
"""The keys that name code, a table or a graph. The content is hashed instead of the name."""
_NOT_IN_THE_PROBLEM = {
    "params",
    "term_params",
    "split",
    "areas",
    "optimum",
    *(option.name for option in fields(TableOptions)),
}
"""Keys left out of the problem's hash. Parameters are hashed with their code, and table options through the rows."""


def set_keys(scenario: Scenario, table: str) -> dict[str, Any]:
    """Returns a table's keys that differ from their defaults, in order, without those that name files or objects."""
    values = msgspec.structs.asdict(getattr(scenario, table))
    if table == "problem":
        values["test"] = scenario.problem.held_out_share or None
    defaults = {key.name: key.default for key in msgspec.structs.fields(TABLES[table])}
    return {
        key: value
        for key, value in sorted(values.items())
        if (table, key) not in _NAMES_OF_INPUTS and value not in (defaults[key], {})
    }


def problem_keys(scenario: Scenario) -> dict[str, Any]:
    """Returns the non-default keys of `[problem]` that the problem's hash covers, besides the code and the rows."""
    return {key: value for key, value in set_keys(scenario, "problem").items() if key not in _NOT_IN_THE_PROBLEM}


def hash_of(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(dumps(part))
    return digest.hexdigest()


def problem_hash(inputs: Inputs) -> str:
    """Hashes the cost, its keys and each agent's rows. Private rows are not included."""
    problem = [asdict(inputs.parts["problem"]), problem_keys(inputs.scenario)]
    return hash_of([problem, *(share.arrays for share in inputs.problem.shares or ())])


class Fingerprint(msgspec.Struct, frozen=True):
    """A hash of each kind of input of a run. The fields' encoded names appear in messages to the user."""

    scenario: str
    data: str
    graph: str
    code: str = msgspec.field(name="plug-in files")
    objects: str = msgspec.field(name="Python objects", default="")

    @classmethod
    def of(cls, inputs: Inputs, *, with_objects: bool = False) -> Self:
        """Hashes the inputs. Python objects count only `with_objects`, as their pickles vary between processes."""
        scenario, graph = inputs.source.scenario(), inputs.graph
        tables = {table: set_keys(scenario, table) for table in TABLES} | event_tables(scenario)
        rows = [*(inputs.problem.shares or ()), *filter(None, [inputs.problem.test])]
        return cls(
            scenario=hash_of([json.dumps([tables, [part.name for part in inputs.parts.values()]], sort_keys=True)]),
            data=hash_of([*share.arrays, list(share.columns), list(share.labels)] for share in rows),
            graph=hash_of([list(inputs.problem.names), graph.arcs, graph.weights]),
            code=hash_of(part.sha256 or "" for part in inputs.parts.values()),
            objects=_hash_of_objects(inputs) if with_objects else "",
        )

    def changes(self, earlier: Self) -> list[str]:
        """Returns the kinds of input that differ. A hash that either side lacks is not compared."""
        now, then = msgspec.to_builtins(self), msgspec.to_builtins(earlier)
        return [kind for kind in now if now[kind] and then[kind] and now[kind] != then[kind]]


def _hash_of_objects(inputs: Inputs) -> str:
    import cloudpickle  # Only a sweep needs it.

    try:
        return hash_of(cloudpickle.dumps(value) for value in inputs.plugins.objects.values())
    except Exception as error:
        names = " or ".join(inputs.plugins.objects)
        raise InputError(f"{names} cannot be sent to another process ({error}). Put it in a file.") from None
