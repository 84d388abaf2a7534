"""Reads `problem.data` and `problem.test`: from the user's tables, or from the copy that a run folder keeps.

The copy is the table as the run understood it: the numbers of the rows and columns that it used, and nothing else of
the original. It is a NumPy archive, which docs/formats.md describes, and no table reader interprets it again.
"""

import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...agent.costs.base import AnyCost
from ...protocol.control.rows import Compressed, Rows
from ...protocol.errors import InputError
from ...protocol.serialization import Count
from ..schema import Columns, ProblemKeys
from ..tables.arrays import read_arrays
from ..tables.parameters import read_parameters
from ..tables.samples import SPLITS, Dataset, read_dataset, read_test
from ..tables.table import RawCopyOptions, TableOptions
from .text import Notice, locate
from .unpacking import open_file

STORED_SUFFIX = ".qdpd.npz"


class _Description(msgspec.Struct, frozen=True):
    """All of a stored table that is not an array. The archive holds it as JSON."""

    read_with: dict[str, Any]
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    indexed: bool
    owners: tuple[str, ...]
    owner_column: str
    sizes: tuple[Count, ...]


def table_options(problem: ProblemKeys) -> TableOptions:
    return options_from_keys({key.name: getattr(problem, key.name) for key in fields(TableOptions)})


def options_from_keys(keys: dict[str, Any]) -> TableOptions:
    """The keys that name columns may each hold one column or a list of them."""

    def listed(columns: Columns | None) -> tuple[str | int, ...]:
        return (columns,) if isinstance(columns, str | int) else tuple(columns or ())

    keys = keys | {key: listed(keys.get(key)) for key in ("ignore", "categorical")}
    return TableOptions(**keys)


def read_data(problem: ProblemKeys, base: Path, cost: type[AnyCost], notice: Notice, *, in_run_folder: bool) -> Dataset:
    """Reads `problem.data`: samples, or a row of parameters for each agent if that is what the cost takes."""
    if _is_stored(problem.data):
        return _load(locate(problem.data, base), problem, cost)
    options = _options(problem, in_run_folder)
    if not cost.columns:
        return read_dataset(problem.data, base, options, cost.most_classes, problem.split, notice)
    if options == TableOptions() and (rows := _bundled_rows(problem.data, base, cost)):
        return Dataset(rows)
    try:
        rows, names = read_parameters(problem.data, base, options, cost.columns, cost.optional_columns, notice=notice)
    except InputError:
        if not in_run_folder:
            raise
        # A run folder of format 1 may hold columns that its run passed over. Its hash of the rows still binds.
        rows, names = read_parameters(problem.data, base, options, cost.columns)
    return Dataset(rows, owners=names)


def read_test_table(
    problem: ProblemKeys, base: Path, cost: type[AnyCost], notice: Notice, *, in_run_folder: bool
) -> Rows:
    if _is_stored(problem.test):
        return _load(locate(problem.test, base), problem, cost).rows
    return read_test(problem.test, base, _options(problem, in_run_folder), problem.split, cost.most_classes, notice)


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


def _bundled_rows(data: object, base: Path, cost: type[AnyCost]) -> Rows | None:
    """The package's own tables are plain numbers, and reading them must not wait for pandas to be imported."""
    if not isinstance(data, str) or (path := locate(data, base)) not in Path(__file__).parents[1].glob("bundled/*.csv"):
        return None
    header, *lines = path.read_text().splitlines()
    names = tuple(header.split(","))
    return Rows(np.loadtxt(lines, delimiter=","), names, np.empty(0)) if names == tuple(cost.columns) else None


def _options(problem: ProblemKeys, in_run_folder: bool) -> TableOptions:
    """A run folder with a raw copy of the user's file is from an earlier release, and is read by its rules."""
    options = table_options(problem)
    return RawCopyOptions(**asdict(options)) if in_run_folder else options


def _is_stored(data: object) -> bool:
    return isinstance(data, str | os.PathLike) and os.fspath(data).endswith(STORED_SUFFIX)


def _reading_keys(problem: ProblemKeys, cost: type[AnyCost]) -> dict[str, Any]:
    """Returns the keys of `[problem]` that are set, and that decide which cells are read and how."""
    keys = asdict(table_options(problem))
    keys["split"] = None if problem.split in SPLITS else problem.split
    keys["cost"] = cost.columns or ("classes" if cost.most_classes else "numbers")
    set_keys = {key: value for key, value in keys.items() if value not in (None, ())}
    return msgspec.json.decode(msgspec.json.encode(set_keys), type=dict[str, Any])


def _load(path: Path, problem: ProblemKeys, cost: type[AnyCost]) -> Dataset:
    arrays = read_arrays(open_file(path))
    try:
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
        dataset = Dataset(rows, str(path), description.owners, description.owner_column, description.sizes)
        _check_shapes(dataset, cost)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, RecursionError, msgspec.DecodeError):
        raise InputError(f"{path} is damaged. Restore it from a copy, or name the original table.") from None
    return dataset


def _check_shapes(dataset: Dataset, cost: type[AnyCost]) -> None:
    """Raises ValueError unless the parts of a stored table fit each other."""
    rows, count = dataset.rows, len(dataset.rows.features)
    values = rows.as_sparse().data if rows.sparse else rows.features
    fits = (
        count > 0
        and rows.features.shape == (count, 0 if rows.sparse else len(rows.columns))
        and rows.target.shape == (0 if cost.columns else count,)
        and rows.columns[: len(cost.columns)] == tuple(cost.columns)
        and values.dtype == rows.target.dtype == np.float64
        and len(dataset.owners) in (0, count)
        and (not dataset.sizes or (sum(dataset.sizes) == count and all(dataset.sizes)))
        and (not cost.most_classes or np.isin(rows.target, np.arange(len(rows.labels))).all())
    )
    if not fits:
        raise ValueError
