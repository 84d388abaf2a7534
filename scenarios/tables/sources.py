"""Finds the tables that `problem.data` names, and picks the reader of each.

LIBSVM files are read here, and so are the tables whose values are typed already: Python objects, NumPy's files, SciPy's
sparse matrices, and Parquet.
"""

import glob
import io
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import read_array
from numpy.typing import NDArray

from ...protocol.errors import InputError, suggestion
from ..files import File, Notice, listing, locate, natural_key, open_archive, open_file, refusing
from ..matpower.case import is_case
from ..schema import MAX_DIMENSION
from .cells import cell_text, parse_number
from .layout import sheet_table
from .sheet import Sheet, text_sheet, workbook_sheet
from .table import Column, Table, TableOptions, check_size, is_plain_array, native

MATRIX_MARKET = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
_ARFF = re.compile(r"^@relation\s.*^@attribute\s", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_BUNDLED = ("breast_cancer", "diabetes", "wine", "iris", "digits")
_LIBSVM_ROW = re.compile(r"\s*[^\s:;]+(\s+qid:\S+)?(\s+-?\d+:[^\s:;]*)+\s*")
# A date, a time and commas have the same shape: "2024-05-01 10:30,1,2".
_TIMESTAMP = re.compile(r"^\s*\d+[-/.]\d+[-/.]\d+|:\S*,\S*,")
_FEATURE_KEYS = ("x", "data", "features", "a")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels", "b")


def find_parts(data: object, base: Path) -> tuple[list[object], bool]:
    """Returns the tables that `data` names, with files as paths, and whether there is one for each agent."""
    if isinstance(data, str) and data.startswith("sklearn:"):
        return [data], False
    if isinstance(data, str | os.PathLike):
        name = os.fspath(data)
        path = locate(name, base)
        if os.path.exists(path) or not any(symbol in name for symbol in "*?["):
            return [path], False
        found = glob.glob(os.path.expanduser(name), root_dir=base, recursive=True)
        if not found:
            raise InputError(f"problem.data: no file matches {path}. Check the pattern.")
        return [base / match for match in sorted(found, key=natural_key)], True
    if isinstance(data, list | tuple) and data and not is_pair(data) and all(map(_is_table, data)):
        return [part for item in data for part in find_parts(item, base)[0]], True
    return [data], False


def load_tables(
    parts: Sequence[object], options: TableOptions, notice: Notice, absent: Notice | None = None
) -> list[tuple[Table, TableOptions]]:
    """Returns each table, with the options that apply to it: `ignore` may name a column that only some tables have.

    An ignored name that no table has is an error. If other agents may have it, pass `absent` to get a notice instead.
    """
    tables = []
    for agent, part in enumerate(parts, 1):
        found = open_table(part, options, f"problem.data of agent {agent}" if len(parts) > 1 else "problem.data")
        tables.append(table := sheet_table(found, options) if isinstance(found, Sheet) else found)
        for text in table.notices:
            notice(text)
    for name in options.ignore:
        if all(table.lacks(name) for table in tables):
            if not absent:
                raise InputError(tables[0].no_column(name, "problem.ignore"))
            absent(f"{tables[0].no_column(name, 'problem.ignore')} This is right if only other agents have it.")
    return [(table, replace(options, ignore=tuple(filterfalse(table.lacks, options.ignore)))) for table in tables]


def _is_table(item: object) -> bool:
    if isinstance(item, Mapping):  # A dict of single values is a row.
        return any(dimensions(value) for value in item.values())
    return isinstance(item, str | os.PathLike | Table) or dimensions(item) >= 2


def open_table(part: object, options: TableOptions, source: str, keeps_hidden: bool = False) -> Table | Sheet:
    """Reads one of the parts that `find_parts` returns. In a text or a workbook, the table is yet to be found."""
    if isinstance(part, Table):
        return part
    if isinstance(part, str):
        name = part.removeprefix("sklearn:").strip().casefold().replace("-", "_")
        if name not in _BUNDLED:
            raise InputError(f"problem.data: scikit-learn bundles no {name!r}. {suggestion(name, _BUNDLED)}")
        from sklearn import datasets

        return object_table(part, getattr(datasets, f"load_{name}")())
    if not isinstance(part, Path):
        return object_table(source, part).with_marks(options.decimal)
    file = open_file(part)
    match file.binary_format():
        case "numpy":
            return numpy_table(file).with_marks(options.decimal)
        case "parquet":
            return object_table(str(file), read_parquet(file)).with_marks(options.decimal)
        case "workbook":
            return workbook_sheet(file, options, "Name one with problem.sheet.", keeps_hidden)
    text = file.text()
    if is_case(file, text):
        raise InputError(
            f'{file} is a power grid, not a table of samples. Name it alone as problem.data, with cost = "dispatch" '
            'or "power-flow".'
        )
    if MATRIX_MARKET.match(text):
        raise InputError(f"{file} is a Matrix Market file, which qdpd reads only as a graph. Save it as CSV or .npy.")
    if _ARFF.search(text, 0, 65536):
        raise InputError(
            f"{file} is an ARFF file, which qdpd does not read. Save it as CSV: in Weka, or by putting a row of the "
            "attributes' names in place of everything down to @data."
        )
    check_size(str(file), text.count("\n"), 2)
    may_be_libsvm = options.separator in (None, " ") and _is_libsvm(text)
    if may_be_libsvm or file.suffix in (".libsvm", ".svm", ".svmlight"):
        return _libsvm_table(str(file), text, options).with_marks(options.decimal)
    return text_sheet(str(file), text, options.separator)


def _is_libsvm(text: str) -> bool:
    sample = [row for _, row in islice(_libsvm_rows(text), 1000) if len(row.split(None, 1)) > 1][:20]
    return 2 * sum(bool(_LIBSVM_ROW.fullmatch(row)) and not _TIMESTAMP.search(row) for row in sample) > len(sample)


def _libsvm_table(source: str, text: str, options: TableOptions) -> Table:
    """Returns a table with a column for each index up to the highest, named as in the file, and then the label."""
    parsed = _parse_libsvm(text.encode(), options)
    matrix, labels = _parse_tidied(source, text, options) if isinstance(parsed, str) else parsed
    if not matrix.nnz:
        raise InputError(f"{source} has no index:value pairs. Name another table.")
    first = options.index_base if isinstance(options.index_base, int) else min(int(matrix.indices.min()), 1)
    matrix, start = matrix[:, first:], 1 if options.index_base == "mixed" else first
    header = [*map(str, range(start, start + matrix.shape[1])), "label"]
    check_size(source, len(labels), matrix.shape[1], matrix.nnz)
    lines, target = np.fromiter((line for line, _ in _libsvm_rows(text)), np.int64), matrix.shape[1]
    return Table(source, header, {target: Column.of(labels)}, lines, matrix, target, indexed=True)


def _libsvm_rows(text: str) -> Iterator[tuple[int, str]]:
    """Returns the number and the text of each line that holds more than a comment."""
    lines = enumerate(re.finditer("^[^#\n]*", text, re.MULTILINE), 1)
    return ((number, row) for number, line in lines if (row := line[0].strip()))


def _parse_tidied(source: str, text: str, options: TableOptions) -> tuple[Any, Any]:
    """Parses LIBSVM text that scikit-learn rejects: text labels, decimal commas, and unsorted indices."""
    lines, labels, rows = [], [], []
    for line, row in _libsvm_rows(text):
        label, *pairs = row.split()
        _check_label(f"{source}, row {line}", label, options)
        pairs = sorted((pair for pair in pairs if pair[:4] != "qid:"), key=lambda pair: pair.split(":")[0].zfill(20))
        lines.append(line)
        labels.append(label)
        rows.append(f"0 {' '.join(pairs)}\n".replace(options.decimal or ".", ".").encode())
    if not isinstance(parsed := _parse_libsvm(b"".join(rows), options), str):
        return parsed[0], labels
    low, high = 0, len(rows)
    while high - low > 1:  # scikit-learn does not say in which row it failed.
        middle = (low + high) // 2
        low, high = (
            (low, middle) if isinstance(_parse_libsvm(b"".join(rows[low:middle]), options), str) else (middle, high)
        )
    comma = ' Set problem.decimal = "," if that is its decimal mark.' if b"," in rows[low] else ""
    raise InputError(f"{source}, row {lines[low]}: {_parse_libsvm(rows[low], options)}{comma}")


def _check_label(place: str, label: str, options: TableOptions) -> None:
    if ":" in label:
        raise InputError(f"{place}: the row starts with {label[:40]!r}. Put its label first.")
    if "," in label and not (options.decimal == "," and parse_number(label, ",") is not None):
        raise InputError(
            f"{place}: {label[:40]!r} lists several labels, and a row can have only one. Keep one for each "
            'row; or, if the comma is a decimal mark, set problem.decimal = ",".'
        )


def _parse_libsvm(content: bytes, options: TableOptions) -> tuple[Any, Any] | str:
    """Returns the matrix, whose first column is index 0, and the labels. On failure it returns a message."""
    from scipy.sparse import csr_array
    from sklearn.datasets import load_svmlight_file

    past_limit = f"an index is past the limit of {MAX_DIMENSION:,} features. Renumber them."
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except OverflowError:
        return past_limit
    except ValueError as error:
        return f"{str(error)[:120].rstrip('.')}. After the label, write index:value pairs, each index once."
    if options.index_base == 1 and not matrix.indices.all():
        return "there is an index 0. Set problem.index_base = 0, or leave it out."
    return past_limit if matrix.shape[1] > MAX_DIMENSION + 1 else (csr_array(matrix), labels)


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
    if is_pair(data):
        return _pair_table(source, data[0], data[1])
    if hasattr(data, "tocsr"):
        from scipy.sparse import csr_array

        if data.dtype.kind not in "biuf" or data.ndim != 2:
            raise InputError(f"{source} is a sparse {data.dtype} array of shape {data.shape}. Give a real matrix.")
        check_size(source, data.shape[0], data.shape[1], data.nnz)
        matrix = csr_array(data, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        return Table(source, [""] * data.shape[1], {}, np.arange(data.shape[0]) + 1, matrix)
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
    if is_plain_array(data):
        columns = np.atleast_2d(data.T)
        return Table.of(source, [""] * len(columns), columns)
    return _frame_table(source, data)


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
    for name, column in zip(header, columns, strict=True):
        if dimensions(column) != 1 or len(column) != len(columns[0]):
            raise InputError(f"{source}: give {name!r} one value per row, so that all columns are equally long.")
        check_size(source, len(column), len(columns))
    return Table.of(source, header, columns)


def _pair_table(source: str, features: Any, target: Any) -> Table:
    left, right = object_table(source, features), object_table(source, target)
    if len(right.header) != 1 or len(left.lines) != len(right.lines):
        raise InputError(
            f"{source}: X has {len(left.lines)} rows, but y has {len(right.lines)} rows and "
            f"{len(right.header)} column(s). Give y one value for each row of X."
        )
    columns = left.columns | {len(left.header): right.column(0)}
    return replace(left, header=[*left.header, "target"], columns=columns, target=len(left.header))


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


def _frame_table(source: str, data: Any) -> Table:
    import pandas as pd

    frame = pd.DataFrame(list(data) if isinstance(data, tuple) else native(data))
    labels: list[Any] = list(frame.columns)
    header = [""] * len(labels) if labels == list(range(len(labels))) else [str(x).strip() for x in labels]
    table = Table.of(source, header, (column for _, column in frame.items()))
    if all(isinstance(name, str) for name in frame.index):
        table = replace(table, row_names=tuple(frame.index))
    if names := [str(name) for name in frame.index.names if name is not None]:
        notice = f"the row index, {listing(names)}, is not among the columns. To use it, call reset_index() first."
        table = table.with_notice(notice)
    return table.without_index()
