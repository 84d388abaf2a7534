"""Tables whose values are typed already: Python objects, NumPy's files, SciPy's sparse matrices, and Parquet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import read_array
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..files.text import listing
from ..files.unpacking import File, open_archive, refusing
from .cells import cell_text
from .table import Frame, Table, check_size, tidy

_FEATURE_KEYS = ("x", "data", "features", "a")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels", "b")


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
    """Tells whether `data` is (X, y), as opposed to two rows or two agents' tables."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return False
    features, target = data
    if dimensions(target) == 1:
        return dimensions(features) == 2 or (isinstance(data, tuple) and hasattr(features, "shape"))
    return dimensions(features) == 2 and tuple(getattr(target, "shape", ()))[1:] == (1,)


def object_table(source: str, data: Any) -> Table:
    """Reads an array, a sparse matrix, an (X, y) pair, a dict of columns, a list of rows or a data frame."""
    import pandas as pd

    if is_pair(data):
        return _pair_table(source, data[0], data[1])
    if hasattr(data, "tocsr"):
        from scipy.sparse import csr_array

        if data.dtype.kind not in "biuf" or data.ndim != 2:
            raise InputError(f"{source} is a sparse {data.dtype} array of shape {data.shape}. Give a real matrix.")
        check_size(source, data.shape[0], data.shape[1], data.nnz)
        matrix = csr_array(data, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        return Table(source, [""] * data.shape[1], pd.DataFrame(index=range(1, data.shape[0] + 1)), matrix)
    if isinstance(data, Mapping):
        return _mapping_table(source, data)
    if hasattr(data, "to_pandas"):  # polars and pyarrow
        data = data.to_pandas()
    if dimensions(data) not in (1, 2) and not isinstance(data, list):
        found = f"an array of shape {np.shape(data)}" if dimensions(data) else f"of type {type(data).__name__}"
        raise InputError(f"{source} is {found}. Give a file, a 2-D array, (X, y), a dict of columns or a data frame.")
    if isinstance(data, list | tuple):
        if len({len(row) if dimensions(row) else -1 for row in data if not isinstance(row, Mapping)}) > 1:
            raise InputError(f"{source} has rows of different lengths. Give every row every column.")
    else:
        check_size(source, len(data), math.prod(np.shape(data)[1:]))
    return _frame_table(source, pd.DataFrame(list(data) if isinstance(data, tuple) else _native(data)))


def read_parquet(file: File) -> Any:
    from pyarrow.parquet import ParquetFile

    with refusing(f"{file} is not a readable Parquet file", "Save it again."), file.open() as content:
        stored = ParquetFile(content)
        check_size(str(file), stored.metadata.num_rows, stored.metadata.num_columns)
        return stored.read().to_pandas()


def read_arrays(file: File) -> dict[str, NDArray[Any]]:
    """Returns the arrays of a .npz file by name, or that of a .npy file. Nothing is ever unpickled."""
    fix = "Save it again, with numbers or strings and no pickled objects."
    with refusing(f"{file} is not a readable NumPy file", fix), file.open() as content:
        if not file.head.startswith(b"PK"):
            return {"": read_array(content, allow_pickle=False)}
        archive = open_archive(file, content)
        return {Path(name).stem: read_array(archive.open(name), allow_pickle=False) for name in archive.namelist()}


def numpy_table(file: File) -> Table:
    source, arrays = str(file), read_arrays(file)
    data: Any = next(iter(arrays.values())) if len(arrays) == 1 else arrays
    if is_sparse := arrays.keys() >= {"format", "shape", "data"}:
        from scipy.sparse import load_npz

        with refusing(f"{file} is not a readable sparse matrix", "Save it again with save_npz."), file.open() as stream:
            check_size(source, int(arrays["shape"][0]), int(arrays["shape"][1]), arrays["data"].size)
            if hasattr(data := load_npz(stream), "check_format"):
                data.check_format()  # SciPy does not bounds-check the indices when it multiplies.
    if "qdpd_header" not in arrays:
        return object_table(source, (data, arrays["y"]) if is_sparse and "y" in arrays else data)
    # This is how a run folder of format 1 or 2 keeps a table that was given as a Python object.
    with refusing(f"{file} is an incomplete copy of a table", "Use the original data."):
        numbers, texts, header = iter(arrays["numbers"]), iter(arrays["texts"].tolist()), arrays["qdpd_header"].tolist()
        columns = [next(texts if is_text else numbers) for is_text in arrays["is_text"]]
        if is_sparse:
            table = object_table(source, (data, columns[0]) if columns else data)
        else:
            table = _columns_table(source, header, columns)
        target = next(iter(arrays["target"].tolist()), None)
        return replace(table, header=header, target=target, row_names=tuple(arrays["row_names"].tolist()))


def _columns_table(source: str, header: Sequence[str], columns: Sequence[Any]) -> Table:
    """Builds a table from columns, aligned by position and not by any pandas index."""
    import pandas as pd

    for name, column in zip(header, columns, strict=True):
        if dimensions(column) != 1 or len(column) != len(columns[0]):
            raise InputError(f"{source}: give {name!r} one value per row, so that all columns are equally long.")
        check_size(source, len(column), len(columns))
    series = (pd.Series(_native(column)).reset_index(drop=True) for column in columns)
    return Table(source, header, tidy(pd.DataFrame(dict(enumerate(series)), copy=False)))


def _native(values: Any) -> Any:
    """Converts an array to this machine's byte order, which pandas requires."""
    return values.astype(values.dtype.newbyteorder("="), copy=False) if isinstance(values, np.ndarray) else values


def _pair_table(source: str, features: Any, target: Any) -> Table:
    left, right = object_table(source, features), object_table(source, target)
    if len(right.header) != 1 or len(left.frame) != len(right.frame):
        raise InputError(
            f"{source}: X has {len(left.frame)} rows, but y has {len(right.frame)} rows and "
            f"{len(right.header)} column(s). Give y one value for each row of X."
        )
    frame = left.frame.join(right.column(0).rename(len(left.header)))
    return replace(left, header=[*left.header, "target"], frame=frame, target=len(left.header))


def _mapping_table(source: str, data: Mapping[Any, Any]) -> Table:
    keys = {str(key).casefold(): key for key in data}
    matrices = [key for key in _FEATURE_KEYS if key in keys and dimensions(data[keys[key]]) == 2]
    if not matrices:
        return _columns_table(source, [cell_text(key) for key in data], list(data.values())).without_index()
    targets = [key for key in _TARGET_KEYS if key in keys]
    if len(matrices) != 1 or len(targets) != 1:
        raise InputError(f"{source} holds {listing(list(keys))}. Give it one matrix X and one vector y.")
    table = _pair_table(source, data[keys[matrices[0]]], data[keys[targets[0]]])
    names = [cell_text(name) for name in data.get("feature_names", ())]
    return replace(table, header=[*names, "target"]) if len(names) == table.target else table


def _frame_table(source: str, frame: Frame) -> Table:
    labels: list[Any] = list(frame.columns)
    header = [""] * len(labels) if labels == list(range(len(labels))) else [str(x).strip() for x in labels]
    table = Table(source, header, tidy(frame))
    if all(isinstance(name, str) for name in frame.index):
        table = replace(table, row_names=tuple(frame.index))
    if names := [str(name) for name in frame.index.names if name is not None]:
        notice = f"the row index, {listing(names)}, is not among the columns. To use it, call reset_index() first."
        table = table.with_notice(notice)
    return table.without_index()
