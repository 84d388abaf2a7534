"""Lets `resume` see that the problem in a run folder is still the one that was started."""

import hashlib
from dataclasses import asdict, fields
from typing import Any

import msgspec

from ..protocol.serialization import dumps
from ..scenarios.inputs import Inputs
from ..scenarios.problem_keys import held_out_share
from ..scenarios.schema import TABLES
from ..scenarios.tables import TableOptions

HASH_VERSION = 2

_NOT_HASHED = {
    "cost",
    "params",
    "term",
    "term_params",
    "data",
    "split",
    "optimum",
    *(option.name for option in fields(TableOptions)),
}
"""The cost and the term are known as parts, and the table by the rows as dealt. The optimum moves no state."""
_VERSION_1_KEYS = ("l2", "standardize", "intercept", "delta", "demand", "seed")


def _set_keys(inputs: Inputs) -> dict[str, Any]:
    """Those that differ from their defaults. So a key that a later release adds changes no hash."""
    values = msgspec.structs.asdict(inputs.scenario.problem) | {"test": held_out_share(inputs.scenario.problem) or None}
    defaults = {key.name: key.default for key in msgspec.structs.fields(TABLES["problem"])}
    return {key: values[key] for key in sorted(values) if key not in _NOT_HASHED and values[key] != defaults[key]}


def problem_hash(inputs: Inputs, version: int = HASH_VERSION) -> str:
    if version == 1:
        return _version_1(inputs)
    digest = hashlib.sha256(dumps([asdict(inputs.parts["problem"]), _set_keys(inputs)]))
    for share in inputs.shares or ():
        digest.update(dumps(share.arrays))
    return digest.hexdigest()


def _version_1(inputs: Inputs) -> str:
    """Of a fixed list of keys, and of the columns that a cost then read."""
    values, (spec,) = msgspec.structs.asdict(inputs.scenario.problem), inputs.problem_specs([1])
    hashed = {
        **{key: values[key] for key in _VERSION_1_KEYS},
        "cost": asdict(spec.cost),
        "source": None,
        "start": values["start"],
        "dimension": spec.dimension,
        "most_dimension": spec.most_dimension,
        "table": None,
    }
    # A key of a later release was at its default then. If it is set now, the hash must differ.
    later = {key: value for key, value in _set_keys(inputs).items() if key not in hashed}
    digest = hashlib.sha256(dumps(hashed | later))
    for share in inputs.shares or ():
        digest.update(dumps([share.as_dense()[:, : len(inputs.cost_kind.columns) or None], share.target]))
    return digest.hexdigest()
