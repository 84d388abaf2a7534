"""Finds the tables that `problem.data` names, and hands each to the reader of its format."""

import glob
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

from ...protocol.errors import InputError, suggestion
from ..files.text import Notice, locate, natural_key
from ..files.unpacking import File, open_file
from ..matpower.case import is_case
from .arrays import dimensions, is_pair, numpy_table, object_table, parquet_table
from .layout import text_table
from .libsvm import libsvm_table, looks_like_libsvm
from .table import Table, TableOptions, check_size
from .workbook import workbook_table

MATRIX_MARKET = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
_ARFF = re.compile(r"^@relation\s.*^@attribute\s", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_BUNDLED = ("breast_cancer", "diabetes", "wine", "iris", "digits")
_UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".feather", ".pkl", ".h5", ".json", ".rds", ".rdata", ".dta")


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
    parts: Sequence[object], options: TableOptions, notice: Notice, private: bool = False
) -> list[tuple[Table, TableOptions]]:
    """Returns each table, with the options that apply to it: `ignore` may name a column that only some tables have.

    A `private` table is read without the other agents' tables, so a name that it lacks gets only a notice.
    """
    tables = [load_table(part, options, agent if len(parts) > 1 else None) for agent, part in enumerate(parts, 1)]
    for table in tables:
        for text in table.notices:
            notice(text)
    for name in options.ignore:
        if all(table.lacks(name) for table in tables):
            absent = f"problem.ignore: {tables[0].source} has no column {name!r}."
            if not private:
                raise InputError(f"{absent} {tables[0].advice_on(str(name))}")
            notice(f"{absent} Check the spelling, unless only other agents have it.")
    return [(table, replace(options, ignore=tuple(filterfalse(table.lacks, options.ignore)))) for table in tables]


def load_table(part: object, options: TableOptions, agent: int | None = None) -> Table:
    if isinstance(part, Path):
        table = _file_table(open_file(part), options)
    elif isinstance(part, str):
        table = _bundled_table(part)
    else:
        source = "problem.data" if agent is None else f"problem.data of agent {agent}"
        table = object_table(source, part).with_marks(options.decimal)
    return replace(table, na_is_gap=range(len(table.header))) if options.is_raw_copy else table


def binary_format(file: File) -> str | None:
    """Returns "numpy", "parquet" or "workbook", or None for text. A known format that has no reader is refused."""
    suffix, start = file.suffix, file.head()[:256]
    is_zip, is_binary = start.startswith(b"PK\x03\x04"), b"\x00" in start and not start.startswith(b"\xff\xfe")
    if suffix in (".npy", ".npz") or start.startswith(b"\x93NUMPY") or (is_zip and b".npy" in start):
        return "numpy"
    if suffix == ".parquet" or (start.startswith(b"PAR1") and is_binary):
        return "parquet"
    if is_binary and (suffix == ".mat" or start.startswith(b"MATLAB")):
        raise InputError(
            f"{file} is a MATLAB .mat file, which qdpd does not read. Save a matrix as CSV, with writematrix or with "
            "scipy.io.loadmat and numpy.savetxt; or a MATPOWER case as a .m file, with savecase."
        )
    if suffix == ".json" or (is_binary and suffix in _UNREAD_SUFFIXES):
        raise InputError(f"{file}: qdpd does not read {suffix} files. Save it as CSV or .xlsx.")
    return "workbook" if is_zip or suffix in (".xlsx", ".xlsm") else None


def _is_table(item: object) -> bool:
    if isinstance(item, Mapping):  # A dict of single values is a row.
        return any(dimensions(value) for value in item.values())
    return isinstance(item, str | os.PathLike) or dimensions(item) >= 2


def _file_table(file: File, options: TableOptions) -> Table:
    match binary_format(file):
        case "numpy":
            return numpy_table(file).with_marks(options.decimal)
        case "parquet":
            return parquet_table(file).with_marks(options.decimal)
        case "workbook":
            return workbook_table(file, options)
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
    if file.suffix in (".libsvm", ".svm", ".svmlight") or (
        options.separator in (None, " ") and looks_like_libsvm(text)
    ):
        return libsvm_table(str(file), text, options).with_marks(options.decimal)
    content = unicodedata.normalize("NFC", text).encode()
    del text  # A long file must not be held twice while it is parsed.
    return text_table(str(file), content, options)


def _bundled_table(source: str) -> Table:
    name = source.removeprefix("sklearn:").strip().casefold().replace("-", "_")
    if name not in _BUNDLED:
        raise InputError(f"problem.data: scikit-learn bundles no {name!r}. {suggestion(name, _BUNDLED)}")
    from sklearn import datasets

    return object_table(source, getattr(datasets, f"load_{name}")())
