"""What `problem.data` names, and how each kind is read."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ...protocol.errors import InputError, suggestion
from ..matpower.case import is_case
from ..text import Notice, locate, natural_key
from ..unpacking import File, open_file
from .archive import archive_table
from .cells import check_size
from .layout import sheet_table, text_table
from .libsvm import libsvm_table, looks_like_libsvm
from .memory import dimensions, is_pair, memory_table
from .options import TableOptions
from .table import Table
from .workbook import check_saved, read_workbook

_BUNDLED = ("breast_cancer", "diabetes", "wine", "iris", "digits")
_FOREIGN = {".xls", ".xlsb", ".ods", ".numbers", ".parquet", ".feather", ".mat", ".pkl", ".h5", ".json"}
MATRIX_MARKET = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)


def find_parts(data: object, base: Path) -> tuple[list[object], bool]:
    """The tables that `data` names, with files as paths, and whether there is one for each agent."""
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
    """Each table, with the options that apply to it: `ignore` may name a column that only some tables have.

    A `private` table is read apart from the other agents', so no name can be shown to be wrong.
    """
    tables = [load_table(part, options, agent if len(parts) > 1 else None) for agent, part in enumerate(parts, 1)]

    def lacks(table: Table, name: str | int) -> bool:
        is_name = table.indexed or (isinstance(name, str) and not name.strip().isdecimal())
        return is_name and not table.matches(str(name))

    for table in tables:
        for text in table.notices:
            notice(text)
    for name in options.ignore:
        if all(lacks(table, name) for table in tables):
            absent = f"problem.ignore: {tables[0].source} has no column {name!r}."
            if not private:
                raise InputError(f"{absent} {tables[0].advice_on(str(name))}")
            notice(f"{absent} Check the spelling, unless only other agents have it.")
    return [
        (replace(table, notices=()), replace(options, ignore=tuple(n for n in options.ignore if not lacks(table, n))))
        for table in tables
    ]


def load_table(part: object, options: TableOptions, agent: int | None = None) -> Table:
    if isinstance(part, Path):
        table = _file_table(open_file(part), options)
    elif isinstance(part, str):
        table = _bundled_table(part)
    else:
        table = memory_table("problem.data" if agent is None else f"problem.data of agent {agent}", part)
    return replace(table, decimal=options.decimal)


def binary_format(file: File) -> str | None:
    """Either "numpy" or "workbook", or None for text."""
    suffix, start = file.suffix, file.head()[:256]
    is_zip = start.startswith(b"PK\x03\x04")
    if suffix in (".npy", ".npz") or start.startswith(b"\x93NUMPY") or (is_zip and b".npy" in start):
        return "numpy"
    if suffix in _FOREIGN and (b"\x00" in start or suffix == ".json") and not start.startswith(b"\xff\xfe"):
        raise InputError(f"{file}: qdpd does not read {suffix} files. Save it as CSV or .xlsx.")
    return "workbook" if is_zip or suffix in (".xlsx", ".xlsm") else None


def _is_table(item: object) -> bool:
    if isinstance(item, Mapping):  # a dict of single values is a row
        return any(dimensions(value) for value in item.values())
    return isinstance(item, str | os.PathLike) or dimensions(item) >= 2


def _file_table(file: File, options: TableOptions) -> Table:
    match binary_format(file):
        case "numpy":
            return archive_table(file)
        case "workbook":
            return _workbook_table(file, options)
    text = file.text()
    if is_case(file, text):
        raise InputError(
            f'{file} is a power grid, not a table of samples. Name it alone as problem.data, with cost = "dispatch".'
        )
    if MATRIX_MARKET.match(text):
        raise InputError(f"{file} is a Matrix Market file, which qdpd reads only as a graph. Save it as CSV or .npy.")
    check_size(str(file), text.count("\n"), 2)
    lines = text.split("\n")
    if file.suffix in (".libsvm", ".svm", ".svmlight") or (
        options.separator in (None, " ") and looks_like_libsvm(lines)
    ):
        return libsvm_table(str(file), lines, options)
    return text_table(str(file), lines, options)


def _workbook_table(file: File, options: TableOptions) -> Table:
    sheet = read_workbook(file, options.sheet)
    try:
        return sheet_table(sheet, options)
    except InputError:
        check_saved(sheet)  # the likelier cause
        raise


def _bundled_table(source: str) -> Table:
    name = source.removeprefix("sklearn:").strip().casefold().replace("-", "_")
    if name not in _BUNDLED:
        raise InputError(f"problem.data: scikit-learn bundles no {name!r}. {suggestion(name, _BUNDLED)}")
    from sklearn import datasets

    return memory_table(source, getattr(datasets, f"load_{name}")())
