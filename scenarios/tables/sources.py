"""Finds the tables that `problem.data` names, and hands each to the reader of its format."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

from ...protocol.errors import InputError, suggestion
from ..files.text import Notice, locate, natural_key
from ..files.unpacking import open_file
from ..matpower.case import is_case
from .arrays import dimensions, is_pair, numpy_table, object_table, read_parquet
from .layout import sheet_table
from .libsvm import libsvm_table, looks_like_libsvm
from .sheet import text_sheet
from .table import Table, TableOptions, check_size
from .workbook import workbook_sheet

MATRIX_MARKET = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
_ARFF = re.compile(r"^@relation\s.*^@attribute\s", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_BUNDLED = ("breast_cancer", "diabetes", "wine", "iris", "digits")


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

    A name that no table has is refused, unless there is `absent` to be told of it, as when other agents may have it.
    """
    tables = []
    for agent, part in enumerate(parts, 1):
        table = _load(part, options, f"problem.data of agent {agent}" if len(parts) > 1 else "problem.data")
        tables.append(replace(table, na_is_gap=range(len(table.header))) if options.is_raw_copy else table)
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
    return isinstance(item, str | os.PathLike) or dimensions(item) >= 2


def _load(part: object, options: TableOptions, source: str) -> Table:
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
            return sheet_table(workbook_sheet(file, options), options)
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
    may_be_libsvm = options.separator in (None, " ") and looks_like_libsvm(text)
    if may_be_libsvm or file.suffix in (".libsvm", ".svm", ".svmlight"):
        return libsvm_table(str(file), text, options).with_marks(options.decimal)
    sheet = text_sheet(str(file), text, options.separator)
    del text  # A long file must not be held twice while it is parsed.
    return sheet_table(sheet, options)
