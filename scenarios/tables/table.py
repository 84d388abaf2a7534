"""`Table`, whose columns are converted to numbers or labels on request, and the options for reading one.

A table is made of NumPy arrays, so that reading an array of numbers does not wait for pandas to be imported.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...protocol.arrays import Flags, Floats, Integers
from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError, suggestion
from ..schema import MAX_DIMENSION, MAX_TABLE_CELLS
from . import cells
from .cells import Marks, canonical, cell_text, is_missing, is_number, name_key, unquoted

Cell: TypeAlias = str | float

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MOST_SPARSE_ROWS = 50_000_000


@dataclass(frozen=True)
class TableOptions:
    """Each field is the scenario key `problem.<name>`. None leaves the choice to the reader."""

    target: str | int | None = None
    ignore: tuple[str | int, ...] = ()
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    index_base: int | str | None = None
    delimiter: str | None = None
    missing: str | None = None
    categorical: tuple[str | int, ...] = ()

    @property
    def separator(self) -> str | None:
        """The characters that `delimiter` stands for. Spaces around a cell never count, so ", " is ","."""
        if self.delimiter is None:
            return None
        marks = _DELIMITER_NAMES.get(self.delimiter.casefold(), self.delimiter.strip(" ") or self.delimiter[:1])
        if not re.fullmatch(r'(?:[^\w"\r\n\x00.+\\-]|_)+', marks):
            raise InputError(
                f"problem.delimiter is {self.delimiter!r}, which cannot separate cells. "
                'Set it to marks such as "," or "::", or to "tab" or "space".'
            )
        return marks


@dataclass(frozen=True)
class Column:
    """A column of numbers, or a column that keeps each distinct cell once, so that each is parsed only once."""

    values: NDArray[Any]
    """Each row's number, or else the index of its cell in `distinct`."""
    distinct: Sequence[Any] = ()
    """The distinct cells, in the order of their first rows. It is empty for a column of numbers."""

    @staticmethod
    def of(values: Any) -> "Column":
        """Converts an array, a list or a pandas series. It keeps distinct cells only if there is some text."""
        if not is_plain_array(values := native(values)):
            import pandas as pd

            values = pd.Series(values)
        if values.dtype.kind in "biuf":
            return Column(np.asarray(values if values.dtype in (np.int64, np.float64) else values.astype(np.float64)))
        if isinstance(values, np.ndarray):
            distinct, codes = np.unique(values, return_inverse=True)
        else:
            try:
                codes, distinct = values.factorize()
            except TypeError:  # Some cells hold lists or dicts.
                codes, distinct = values.map(cell_text).factorize()
        column = _coded(codes, [*map(_tidy_cell, distinct.tolist()), ""])  # pandas gives a gap the code -1.
        return column if str in map(type, column.distinct) else Column(column.each(float))

    def coded(self) -> "Column":
        """Returns the same column stored as categories: a list of its distinct cells, and an index for each row."""
        if self.distinct:
            return self
        distinct, codes = np.unique(self.values, return_inverse=True)
        return _coded(codes, distinct.tolist())

    def each(self, function: Callable[[Any], Any]) -> NDArray[Any]:
        """Returns the function's value in each row. It is called once for each distinct cell."""
        coded = self.coded()
        return np.asarray(np.array(list(map(function, coded.distinct)))[coded.values])

    def only(self, rows: Flags) -> "Column":
        return _coded(self.values[rows], self.distinct) if self.distinct else Column(self.values[rows])

    def texts(self, rows: slice = slice(None)) -> list[str]:
        return [cell_text(self.distinct[value] if self.distinct else value) for value in self.values[rows].tolist()]

    def text(self, row: int) -> str:
        return self.texts(slice(row, row + 1))[0]

    @property
    def filled(self) -> Flags:
        return self.each(lambda cell: cell != "") if self.distinct else ~np.isnan(self.values)


def _coded(codes: NDArray[Any], cells: Sequence[Cell]) -> Column:
    """Returns the column that has `cells[code]` in each row. Equal texts become one, and unused cells are dropped."""
    known: dict[str, int] = {}
    merged = (known.setdefault(cell, code) if isinstance(cell, str) else code for code, cell in enumerate(cells))
    codes = np.fromiter(merged, np.min_scalar_type(len(cells)))[codes]
    first_rows = np.full(len(cells), len(codes))
    np.minimum.at(first_rows, codes, np.arange(len(codes)))
    order = np.argsort(first_rows)
    used = order[first_rows[order] < len(codes)]
    return Column(np.argsort(order).astype(codes.dtype)[codes], [cells[code] for code in used])


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    """The columns' names, with an empty string for a column that has none."""
    columns: dict[int, Column]
    """The columns, keyed by position."""
    lines: Integers
    """Each row's number, as an editor or a spreadsheet shows it."""
    matrix: "SparseMatrix | None" = None
    """The first columns of a sparse table, which are not in `columns`."""
    target: int | None = None
    """The target column, if the format tells which it is."""
    row_names: tuple[str, ...] = ()
    indexed: bool = False
    """Whether the names are a LIBSVM file's indices."""
    marks: Marks = field(default_factory=Marks)
    notices: tuple[str, ...] = ()
    na_is_gap: Collection[int] = ()
    """The text columns in which NA means a gap. In others it is a label, as in the regions NA, EU and APAC."""

    @staticmethod
    def of(source: str, header: Sequence[str], columns: Iterable[Any]) -> "Table":
        """Builds a table from equally long arrays, lists or pandas series. Its rows are numbered from 1."""
        converted = dict(enumerate(map(Column.of, columns)))
        return Table(source, header, converted, np.arange(len(converted[0].values) if converted else 0) + 1)

    def __post_init__(self) -> None:
        if not len(self.lines) or not self.header:
            raise InputError(f"{self.source} has no rows of data. Add some, or name another table.")

    @cached_property
    def names(self) -> list[str]:
        return [name or f"column {position + 1}" for position, name in enumerate(self.header)]

    @cached_property
    def with_text(self) -> set[int]:
        """The columns in which some cell is not stored as a number."""
        return {position for position, column in self.columns.items() if column.distinct}

    def with_notice(self, text: str) -> Self:
        return replace(self, notices=(*self.notices, f"{self.source}: {text}"))

    def with_marks(self, decimal: str | None, sample: Sequence[str] = (), semicolons: bool = False) -> Self:
        """Returns a copy with the decimal mark inferred from the text cells and from a `sample` of unparsed cells."""
        texts = [cell for column in self.columns.values() for cell in column.distinct if isinstance(cell, str)]
        return replace(self, marks=cells.find_marks([*sample, *texts], decimal, semicolons))

    def only_rows(self, kept: Flags) -> Self:
        if kept.all():
            return self
        matrix = None if self.matrix is None else self.matrix[np.flatnonzero(kept)]
        columns = {position: column.only(kept) for position, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[kept], matrix=matrix, row_names=())

    def only_columns(self, kept: Sequence[int]) -> Self:
        columns = {place: self.columns[position] for place, position in enumerate(kept)}
        return replace(self, header=[self.header[position] for position in kept], columns=columns)

    def without_index(self) -> Self:
        """Drops the row labels that pandas and R write as a first column with no name."""
        is_unnamed = self.header[0] in ("", "#") or self.header[0].startswith("Unnamed: 0")
        if not (is_unnamed and any(self.header[1:]) and self.could_be_index(0)):
            return self
        named = replace(self, row_names=tuple(self.column(0).texts())) if self.is_text(0) else self
        notice = "took 1 column, the first, for the row index, since it has no name. If it holds data, give it one."
        return named.only_columns(range(1, len(self.header))).with_notice(notice).without_index()

    def matches(self, name: str) -> list[int]:
        """Returns the columns with exactly this name, or else those that differ only in case, spaces or quotes."""
        exact = [position for position, own in enumerate(self.names) if own == name]
        key = name_key(name.strip("'"))
        return exact or [position for position, own in enumerate(self.names) if name_key(own.strip("'")) == key]

    def lacks(self, name: str | int) -> bool:
        """Tells whether `name` is a column name or LIBSVM index that the table lacks. It is False for a position."""
        return (self.indexed or not str(name).strip().removeprefix("-").isdecimal()) and not self.matches(str(name))

    def no_column(self, name: str | int, option: str) -> str:
        names = [part.strip() for part in str(name).strip("[]").split(",")]
        hint = suggestion(str(name), self.names)
        if names != [name] and all(map(self.matches, names)):
            hint = f"A list of columns is written {json.dumps(names, ensure_ascii=False)}."
        return f"{option}: {self.source} has no column {name!r}. {hint}"

    def find(self, name: str | int, option: str) -> int:
        """Returns the position of the column that `option` gives by name, by number from 1, or by LIBSVM index."""
        found = self.matches(str(name)) if self.indexed or isinstance(name, str) else []
        if len(found) > 1:
            raise InputError(f"{self.source} has several columns {name!r}. Give {option} a column's number.")
        if self.lacks(name):
            raise InputError(self.no_column(name, option))
        if not found and not 1 <= float(name) <= len(self.header):
            raise InputError(f"{option} is {name}, but {self.source} has columns 1 to {len(self.header)}.")
        return found[0] if found else int(name) - 1

    def find_all(self, names: Sequence[str | int], option: str) -> list[int]:
        return sorted({self.find(name, option) for name in names})

    def key(self, positions: Sequence[int]) -> str:
        """Returns the value, in TOML, by which a scenario names these columns."""
        names = [self.header[at] if len(self.matches(self.header[at])) == 1 else at + 1 for at in positions]
        return json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)

    def column_name(self, position: int) -> str:
        return f"column {self.header[position]!r}" if self.header[position] else self.names[position]

    def place(self, row: int, position: int) -> str:
        return f"{self.source}, row {self.lines[row]}, {self.column_name(position)}"

    def column(self, position: int) -> Column:
        if self.matrix is None or position in self.columns:
            return self.columns[position]
        return Column(self.matrix[:, [position]].toarray().ravel())

    def is_text(self, position: int) -> bool:
        return position in self.with_text and not any(map(is_number, map(cell_text, self.columns[position].distinct)))

    def could_be_index(self, position: int) -> bool:
        """Tells whether the column holds only text or whole numbers, as row labels do."""
        column = self.columns[position]
        if not column.distinct:
            return bool((column.values == column.values.round()).all())
        return not any(re.search("[.,]", x) and is_number(x) if isinstance(x, str) else x % 1 for x in column.distinct)

    def numbers(self, positions: Sequence[int], fix: str = "Correct it.") -> Floats:
        """Returns these columns as a C-contiguous matrix of finite numbers, or refuses a cell with this `fix`."""
        matrix = np.empty((len(self.lines), len(positions)))
        for place, position in enumerate(positions):
            column = self.column(position)
            values = column.each(self.marks.value) if column.distinct else column.values
            if not (is_finite := np.isfinite(values)).all():
                raise self.bad_cell(int(is_finite.argmin()), position, fix)
            matrix[:, place] = values
        return matrix

    def labels(self, position: int) -> Column:
        """Returns a column as labels in canonical spelling. If both '1' and 1 occur, they become one label."""
        column, mark = self.column(position).coded(), self.marks.decimal
        labels = [canonical(cell_text(cell), mark if isinstance(cell, str) else ".") for cell in column.distinct]
        inside = {label: canonical(unquoted(label), mark) for label in labels}
        counts = Counter(inside.values())
        return _coded(column.values, [inside[label] if counts[inside[label]] > 1 else label for label in labels])

    def gaps(self, position: int, as_labels: bool = False) -> Flags:
        """Tells for each row whether the column has no value there. It refuses a formula with no saved value."""
        column = self.column(position)
        if not column.distinct:
            return np.asarray(~np.isfinite(column.values))
        texts = {cell for cell in column.distinct if isinstance(cell, str)}
        if cells.UNSAVED in texts:
            raise self.bad_cell(int((column.values == column.distinct.index(cells.UNSAVED)).argmax()), position, "")
        gaps = set(filter(is_missing if as_labels else cells.is_gap, texts))
        if as_labels:
            gaps.discard("-")  # A minus sign can name a class.
            if gaps and position not in self.na_is_gap and not all(is_number(unquoted(x)) for x in texts - gaps):
                gaps = {cell for cell in gaps if cell.casefold() != "na"}
        return column.each(gaps.__contains__)

    def bad_cell(self, row: int, position: int, fix: str) -> InputError:
        """Returns the InputError for a cell with no usable value. `fix` is the advice for a gap or for plain text."""
        cell = self.column(position).text(row)[:60]
        mark_fix = 'Write it as 1234 or 1.2340, or for problem.data set problem.decimal to "." or ",".'
        if cell == cells.UNSAVED:
            fault = "the formula has no saved value, as when a script wrote the file"
            fix = "Recalculate and save it in Excel or LibreOffice, or write values in place of the formulas."
        elif cells.is_gap(cell):
            fault = "the cell is empty or NaN" if cell in ("", "nan") else f"{cell!r} is not a usable value"
        elif self.marks.doubts(cell):
            whole, fraction = re.sub("[.,]", "", cell), cell.replace(",", ".")
            fault, fix = f"{cell!r} could be {whole} or the decimal {fraction}", mark_fix
        elif is_number(cell):
            fault = f"{cell!r} does not fit the table's decimal mark, {self.marks.decimal!r}"
            fix = f"Use one mark throughout. {mark_fix}"
        elif is_number(unquoted(cell)):
            fault, fix = f"{cell!r} is not a number, because of the marks around it", "Remove them."
        elif position == 0 and is_number(cell.lstrip("#%/ ")):
            fault, fix = f"{cell!r} is not a number", "A row with the table's shape is data: delete it or its mark."
        elif cells.are_several_numbers(cell):
            fault = f"{cell!r} is several numbers"
            fix = f'If only spaces and tabs separate the cells of problem.data, set problem.delimiter = "space". {fix}'
        else:
            fault = f"{cell!r} is not a number"
        return InputError(f"{self.place(row, position)}: {fault}. {fix}")


def is_plain_array(values: Any) -> bool:
    """Tells whether `values` is a NumPy array of numbers or strings, with no mask and no fields."""
    return type(values) is np.ndarray and values.dtype.kind in "biufUS"


def native(values: Any) -> Any:
    """Converts an array to this machine's byte order, which pandas requires."""
    return values.astype(values.dtype.newbyteorder("="), copy=False) if isinstance(values, np.ndarray) else values


def _tidy_cell(value: Any) -> Cell:
    """Returns a finite float or stripped text. An integer too long for a float may be a label, and becomes text."""
    if isinstance(value, float):
        return value if math.isfinite(value) else cell_text(value)
    is_numeric = isinstance(value, int | np.integer | np.floating | np.bool_)
    return float(value) if is_numeric and -(2**53) < value < 2**53 else cell_text(value)


def are_unnamed(names: Sequence[str]) -> bool:
    """Tells whether these are the names that columns get without a header."""
    return all(re.fullmatch(r"column \d+", name) for name in names)


def stays_sparse(rows: int, columns: int, non_zeros: int) -> bool:
    """Tells whether to keep a table sparse. Small tables, and those with few zeros, are quicker dense."""
    return rows * columns > 1_000_000 and non_zeros < 0.1 * rows * columns


def check_size(source: str, rows: int, columns: int, non_zeros: int | None = None) -> None:
    """Raises InputError if a table exceeds the size limits. Give `non_zeros` for a sparse table."""
    limits = [("cells", rows * columns, MAX_TABLE_CELLS)]
    if non_zeros is not None:  # Besides its features, a LIBSVM file has a target and may have the index 0.
        limits = [("non-zeros", non_zeros, MAX_TABLE_CELLS), ("features", columns - 2, MAX_DIMENSION)]
        limits.append(("rows", rows, _MOST_SPARSE_ROWS))
    for what, count, most in limits:
        if count > most:
            raise InputError(f"{source} holds {count:,} {what}, and the limit is {most:,}. Use fewer rows or columns.")
