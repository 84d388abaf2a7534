"""Tables whose values are typed already: Python objects, NumPy's files, SciPy's sparse matrices, and Parquet."""

import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError
from ..limits import MAX_TABLE_CELLS
from ..text import listing
from ..unpacking import File, check_unpacked_size
from .cells import Exact, cell_text
from .table import Column, SparseColumns, Table, check_size, check_sparse_size, stays_sparse

_FEATURE_KEYS = ("x", "data", "features", "a")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels", "b")
_STORED_HEADER = "qdpd_header"
"""Marks the archive in which a run folder of format 1 or 2 keeps a table that was given as a Python object."""


def dimensions(value: Any) -> int:
    """Counts dimensions as `numpy.ndim` does, but converts nothing."""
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


def object_table(source: str, data: Any) -> Table:
    """The table in an array, a sparse matrix, an (X, y) pair, a dict of columns, a list of rows or a data frame."""
    if is_pair(data):
        return _pair_table(source, data[0], data[1])
    if hasattr(data, "tocsr") and len(data.shape) == 2:
        if stays_sparse(data.shape[0], data.shape[1], data.nnz):
            columns = SparseColumns(_compressed(source, data))
            return Table(source, [""] * len(columns), columns, range(1, data.shape[0] + 1))
    elif isinstance(data, Mapping):
        return _mapping_table(source, data)
    if hasattr(data, "column_names"):
        return _mapping_table(source, {name: data[name] for name in data.column_names})
    if hasattr(data, "columns"):
        return _frame_table(source, data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _mapping_table(source, {name: [row.get(name) for row in data] for name in names})
    matrix = _as_array(source, data)
    if matrix.dtype.names:
        return _mapping_table(source, {name: matrix[name] for name in matrix.dtype.names})
    if matrix.ndim not in (1, 2):
        found = f"an array of shape {matrix.shape}" if matrix.ndim else f"of type {type(data).__name__}"
        raise InputError(f"{source} is {found}. Give a file, a 2-D array, (X, y), a dict of columns or a data frame.")
    vectors = list(matrix.T) if matrix.ndim == 2 else [matrix]
    return _table(source, [""] * len(vectors), vectors)


def parquet_table(file: File) -> Table:
    import pyarrow.parquet

    try:
        with file.open() as content:
            stored = pyarrow.parquet.ParquetFile(content)
            check_size(str(file), stored.metadata.num_rows, stored.metadata.num_columns)
            frame = stored.read().to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{file} is not a readable Parquet file ({error}). Save it again.") from None
    return _frame_table(str(file), frame)


def read_arrays(file: File) -> dict[str, NDArray[Any]]:
    """The arrays of a .npz file by name, or that of a .npy file. Nothing is ever unpickled."""
    try:
        with file.open() as content:
            if not file.head().startswith(b"PK"):
                return {"": _read_array(file, content, file.size)}
            with zipfile.ZipFile(content) as archive:
                check_unpacked_size(file, sum(member.file_size for member in archive.infolist()))
                return {
                    member.filename.removesuffix(".npy"): _read_array(file, archive.open(member), member.file_size)
                    for member in archive.infolist()
                }
    except InputError:
        raise
    except Exception as error:  # NumPy and zipfile have no one exception for a damaged file.
        raise InputError(f"{file} is not a readable NumPy file ({error}). Save it again.") from None


def numpy_table(file: File) -> Table:
    arrays = read_arrays(file)
    matrix = _sparse_matrix(file, arrays) if arrays.keys() >= {"format", "shape", "data"} else None
    if matrix is not None and _STORED_HEADER not in arrays:
        return object_table(str(file), (matrix, arrays["y"]) if "y" in arrays else matrix)
    if _STORED_HEADER not in arrays:
        return object_table(str(file), next(iter(arrays.values())) if len(arrays) == 1 else arrays)
    try:
        numbers, texts = iter(arrays["numbers"]), iter(arrays["texts"].tolist())
        columns: list[Column] = [next(texts if is_text else numbers) for is_text in arrays["is_text"]]
        whole = columns if matrix is None else SparseColumns(_compressed(str(file), matrix), tuple(columns))
        return Table(
            str(file),
            arrays[_STORED_HEADER].tolist(),
            whole,
            range(1, len(whole[0]) + 1),
            target=next(iter(arrays["target"].tolist()), None),
            row_names=tuple(arrays["row_names"].tolist()),
        )
    except (KeyError, IndexError, StopIteration):
        raise InputError(f"{file} is an incomplete copy of a table. Use the original data.") from None


def _sparse_matrix(file: File, arrays: dict[str, NDArray[Any]]) -> Any:
    """Reads what `scipy.sparse.save_npz` writes, and checks its indices before any product trusts them."""
    from scipy.sparse import load_npz

    try:
        rows, columns = map(int, arrays["shape"])
        check_sparse_size(str(file), rows, columns, arrays["data"].size)
        with file.open() as content:
            matrix: Any = load_npz(content)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    except InputError:
        raise
    except Exception as error:  # SciPy has no one exception for a damaged file.
        raise InputError(f"{file} is not a readable sparse matrix ({error}). Save it again with save_npz.") from None
    return matrix


def _read_array(file: File, stream: IO[bytes], size: int) -> NDArray[Any]:
    """Checks the header first, since NumPy allocates whatever it claims."""
    formats = np.lib.format
    is_first_version = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{file} holds pickled objects, which can run code. Save numbers or strings.")
    if math.prod(shape) > MAX_TABLE_CELLS:
        raise InputError(f"{file} has shape {shape}, past the limit of {MAX_TABLE_CELLS:,} cells. Use less.")
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{file} is too short for its shape {shape}. Save or copy it again.")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def _compressed(source: str, data: Any) -> SparseMatrix:
    """Copies a matrix in any of SciPy's formats into the CSR format."""
    from scipy.sparse import csr_array

    check_sparse_size(source, data.shape[0], data.shape[1], data.nnz)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{source} holds values of type {data.dtype}. Give real numbers.")
    matrix: SparseMatrix = csr_array(data, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def _as_array(source: str, data: Any) -> NDArray[Any]:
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
    array = _as_array(source, values)
    if array.ndim != 1:
        raise InputError(f"{source}: column {name!r} has shape {array.shape}. Give it one value per row.")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    cells = [cell_text(value) for value in (array.astype(str) if array.dtype.kind in "mM" else array)]
    if all(isinstance(cell, Exact) for cell in cells):
        return np.array(cells, dtype=np.float64)
    return cells


def _pair_table(source: str, features: Any, target: Any) -> Table:
    left, right = object_table(source, features), object_table(source, target)
    if len(right.columns) != 1 or len(left.lines) != len(right.lines):
        raise InputError(
            f"{source}: X has {len(left.lines)} rows, but y has {len(right.lines)} rows and "
            f"{len(right.columns)} column(s). Give y one value for each row of X."
        )
    own, last = left.columns, right.columns[0]
    columns = replace(own, others=(last,)) if isinstance(own, SparseColumns) else [*own, last]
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
    if names := [str(name) for name in frame.index.names if name is not None]:
        told = f"the row index, {listing(names)}, is not among the columns. To use it, call reset_index() first."
        table = table.with_notice(told)
    return table.without_index()
