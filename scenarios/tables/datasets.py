"""Reads `problem.data` and `problem.test`: from the user's tables, or from the copy that a run folder keeps.

The copy holds only the parsed values of the rows and columns that the run used. It is a NumPy archive, described in
docs/formats.md, and is loaded without going through the table readers again.
"""

import os
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import msgspec
import numpy as np

from ...agent.costs.base import AnyCost
from ...protocol.control.rows import Compressed, Rows
from ...protocol.errors import InputError
from ...protocol.serialization import Count
from ..files import Notice, locate, open_file, refusing
from ..schema import ProblemKeys
from .parameters import read_parameters
from .samples import SPLITS, read_dataset, read_test
from .shares import Dataset
from .sources import read_arrays
from .table import TableOptions

STORED_SUFFIX = ".qdpd.npz"
_BUNDLED = Path(__file__).parents[1] / "bundled"

Reader: TypeAlias = Callable[[str, ProblemKeys, Path, type[AnyCost], Notice], Dataset]
"""A function like `read_data`."""


class _Description(msgspec.Struct, frozen=True):
    """The metadata of a stored table, which the archive holds as JSON.

    The array `target` indexes `labels`, if there are any. `indexed` means that column names are LIBSVM indices.
    `owners` has each row's agent, if the table names it. `sizes` has each agent's row count, if each had its own table.
    """

    read_with: dict[str, Any]
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    indexed: bool
    owners: tuple[str, ...]
    owner_column: str
    sizes: tuple[Count, ...]


def table_options(keys: ProblemKeys | dict[str, Any]) -> TableOptions:
    """Builds the options from `[problem]`, or from the dict that an agent is sent. A lone column becomes a 1-tuple."""
    if not isinstance(keys, dict):
        keys = {key.name: getattr(keys, key.name) for key in fields(TableOptions)}
    for key in "ignore", "categorical":
        columns = keys.get(key)
        keys = keys | {key: (columns,) if isinstance(columns, str | int) else tuple(columns or ())}
    return TableOptions(**keys)


def is_stored(data: object) -> TypeGuard[str | os.PathLike[str]]:
    """Tells whether `data` names a copy that `store_dataset` wrote."""
    return isinstance(data, str | os.PathLike) and os.fspath(data).endswith(STORED_SUFFIX)


def read_data(key: str, problem: ProblemKeys, base: Path, cost: type[AnyCost], notice: Notice) -> Dataset:
    """Reads `problem.<key>` ("data" or "test") as samples or, if the cost takes parameters, as one row per agent."""
    data, options = getattr(problem, key), table_options(problem)
    if is_stored(data):
        return _load(locate(os.fspath(data), base), problem, cost)
    if key == "test":
        return Dataset(read_test(data, base, options, problem.split, cost.most_classes, notice))
    if not cost.columns:
        return read_dataset(data, base, options, cost.most_classes, problem.split, notice)
    if options == TableOptions() and isinstance(data, str) and (path := locate(data, base)) in _BUNDLED.glob("*.csv"):
        header, *lines = path.read_text().splitlines()  # A bundled run must not wait for pandas to be imported.
        if header == ",".join(cost.columns):
            return Dataset(Rows(np.loadtxt(lines, delimiter=","), tuple(cost.columns), np.empty(0)))
    rows, names = read_parameters(data, base, options, cost.columns, cost.optional_columns, notice)
    return Dataset(rows, owners=names)


def store_dataset(dataset: Dataset, problem: ProblemKeys, cost: type[AnyCost], path: Path) -> None:
    rows = dataset.rows
    description = _Description(
        read_with=_reading_keys(problem, cost),
        columns=rows.columns,
        labels=rows.labels,
        indexed=rows.indexed,
        owners=dataset.owners,
        owner_column=dataset.owner_column,
        sizes=dataset.sizes,
    )
    arrays: dict[str, Any] = {"features": rows.features, "target": rows.target}
    arrays["description"] = np.frombuffer(msgspec.json.encode(description), np.uint8)
    np.savez(path, **arrays, **(vars(rows.sparse) if rows.sparse else {}))


def _reading_keys(problem: ProblemKeys, cost: type[AnyCost]) -> dict[str, Any]:
    """Returns the keys of `[problem]` that are set, and that decide which cells are read and how."""
    keys = asdict(table_options(problem))
    keys["split"] = None if problem.split in SPLITS else problem.split
    keys["cost"] = cost.columns or ("classes" if cost.most_classes else "numbers")
    set_keys = {key: value for key, value in keys.items() if value not in (None, ())}
    return msgspec.json.decode(msgspec.json.encode(set_keys), type=dict[str, Any])


def _load(path: Path, problem: ProblemKeys, cost: type[AnyCost]) -> Dataset:
    arrays = read_arrays(open_file(path))
    with refusing(f"{path} is damaged", "Restore it from a copy, or name the original table."):
        description = msgspec.json.decode(arrays["description"].tobytes(), type=_Description)
        then, now = description.read_with, _reading_keys(problem, cost)
        if changed := next((key for key in then | now if then.get(key) != now.get(key)), None):
            raise InputError(
                f"problem.{changed} is not what {path} was stored with, and that copy holds only what its run used. "
                "Undo the change, or start a new run that names the original table."
            )
        rows = Rows(arrays["features"], description.columns, arrays["target"], description.labels, description.indexed)
        if "values" in arrays:
            rows = replace(rows, sparse=Compressed(arrays["values"], arrays["columns"], arrays["row_starts"]))
        count, values = len(rows.features), rows.as_sparse().data if rows.sparse else rows.features
        fits = (
            count > 0
            and rows.features.shape == (count, 0 if rows.sparse else len(rows.columns))
            and rows.target.shape == (0 if cost.columns else count,)
            and rows.columns[: len(cost.columns)] == tuple(cost.columns)
            and values.dtype == rows.target.dtype == np.float64
            and len(description.owners) in (0, count)
            and (not description.sizes or (sum(description.sizes) == count and all(description.sizes)))
            and (not cost.most_classes or np.isin(rows.target, np.arange(len(rows.labels))).all())
        )
        if not fits:
            raise ValueError("its parts do not fit each other")
    return Dataset(rows, str(path), description.owners, description.owner_column, description.sizes)
