"""Tables that are Python objects: arrays, (X, y) pairs, dicts of columns and data frames."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..text import listing
from .cells import check_size
from .numerals import Exact, cell_text
from .sparse import compressed, sparse_columns, sparse_table, stays_sparse
from .table import Column, Table

_FEATURE_KEYS = ("x", "data", "features", "a")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels", "b")


def dimensions(value: Any) -> int:
    """Like `numpy.ndim`, without converting anything."""
    if isinstance(value, Mapping):
        return 2
    if hasattr(value, "shape"):
        return len(value.shape)
    if isinstance(value, list | tuple | range):
        return 1 + (dimensions(value[0]) if len(value) else 0)
    return 0


def is_pair(data: Any) -> bool:
    """Whether `data` is (X, y), as opposed to two rows or two agents' tables."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return False
    features, target = data
    if dimensions(target) == 1:
        return dimensions(features) == 2 or (isinstance(data, tuple) and hasattr(features, "shape"))
    return dimensions(features) == 2 and tuple(getattr(target, "shape", ()))[1:] == (1,)


def memory_table(source: str, data: Any) -> Table:
    if is_pair(data):
        return _pair_table(source, data[0], data[1])
    if hasattr(data, "tocsr") and len(data.shape) == 2:
        if stays_sparse(data.shape[0], data.shape[1], data.nnz):
            return sparse_table(source, compressed(source, data))
    elif isinstance(data, Mapping):
        return _mapping_table(source, data)
    if hasattr(data, "column_names"):
        return _mapping_table(source, {name: data[name] for name in data.column_names})
    if hasattr(data, "columns"):
        return _frame_table(source, data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _mapping_table(source, {name: [row.get(name) for row in data] for name in names})
    matrix = as_array(source, data)
    if matrix.dtype.names:
        return _mapping_table(source, {name: matrix[name] for name in matrix.dtype.names})
    if matrix.ndim not in (1, 2):
        found = f"an array of shape {matrix.shape}" if matrix.ndim else f"of type {type(data).__name__}"
        raise InputError(f"{source} is {found}. Give a file, a 2-D array, (X, y), a dict of columns or a data frame.")
    columns = list(matrix.T) if matrix.ndim == 2 else [matrix]
    return _table(source, [""] * len(columns), columns)


def as_array(source: str, data: Any) -> NDArray[Any]:
    shape = tuple(getattr(data, "shape", ()))
    if shape:
        check_size(source, shape[0], int(np.prod(shape[1:], dtype=object)))
    if hasattr(data, "toarray"):
        return np.asarray(data.toarray())
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data)
    try:
        array = np.asarray(data)
        # NumPy would turn the numbers in a mixed list into text.
        return np.array(data, dtype=object) if array.dtype.kind in "US" and not shape else array
    except (ValueError, TypeError):
        raise InputError(f"{source} has rows of different lengths. Give every row every column.") from None


def _table(source: str, header: list[str], values: list[Any]) -> Table:
    check_size(source, len(values[0]) if values and dimensions(values[0]) else 0, len(values))
    columns = [_column(source, name, column) for name, column in zip(header, values, strict=True)]
    for name, column in zip(header, columns, strict=True):
        if len(column) != len(columns[0]):
            raise InputError(
                f"{source}: column {name!r} has {len(column)} rows, but {header[0]!r} has "
                f"{len(columns[0])}. Make them equally long."
            )
    return Table(source, header, columns, range(1, len(columns[0]) + 1 if columns else 1))


def _column(source: str, name: str, values: Any) -> Column:
    array = as_array(source, values)
    if array.ndim != 1:
        raise InputError(f"{source}: column {name!r} has shape {array.shape}. Give it one value per row.")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    cells = [cell_text(value) for value in (array.astype(str) if array.dtype.kind in "mM" else array)]
    if all(isinstance(cell, Exact) for cell in cells):
        return np.array(cells, dtype=np.float64)
    return cells


def _pair_table(source: str, features: Any, target: Any) -> Table:
    left, right = memory_table(source, features), memory_table(source, target)
    if len(right.columns) != 1 or len(left.lines) != len(right.lines):
        raise InputError(
            f"{source}: X has {len(left.lines)} rows, but y has {len(right.lines)} rows and "
            f"{len(right.columns)} column(s). Give y one value for each row of X."
        )
    sparse = sparse_columns(left)
    columns: Any = replace(sparse, others=(right.columns[0],)) if sparse else [*left.columns, right.columns[0]]
    return replace(left, header=[*left.header, "target"], columns=columns, target=len(left.columns))


def _mapping_table(source: str, data: Mapping[Any, Any]) -> Table:
    keys = {str(key).casefold(): key for key in data}
    matrices = [key for key in _FEATURE_KEYS if key in keys and dimensions(data[keys[key]]) == 2]
    if not matrices:
        return _table(source, [cell_text(key) for key in data], list(data.values())).without_index()
    targets = [key for key in _TARGET_KEYS if key in keys]
    if len(matrices) != 1 or len(targets) != 1:
        raise InputError(f"{source} holds {listing(list(keys))}. Give it one matrix X and one vector y.")
    table = _pair_table(source, data[keys[matrices[0]]], data[keys[targets[0]]])
    names = [cell_text(name) for name in data.get("feature_names", ())]
    return replace(table, header=[*names, "target"]) if len(names) == table.target else table


def _frame_table(source: str, frame: Any) -> Table:
    labels = list(frame.columns)
    if not hasattr(frame, "iloc"):
        return _mapping_table(source, {label: frame[label] for label in labels})
    header = [""] * len(labels) if labels == list(range(len(labels))) else [str(x).strip() for x in labels]
    table = _table(source, header, [frame.iloc[:, position] for position in range(len(labels))])
    if all(isinstance(name, str) for name in frame.index):
        table = replace(table, row_names=tuple(frame.index))
    return table.without_index()
