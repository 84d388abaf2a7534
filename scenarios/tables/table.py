"""A table of any origin as a data frame, whose columns become numbers or labels on request; and its options.

pandas is imported only where a frame is made, so that a process which reads no table never loads it.
"""

import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError, suggestion
from ..files.text import counted
from ..schema import MAX_DIMENSION, MAX_TABLE_CELLS
from .cells import Marks, are_several_numbers, canonical, cell_text, find_marks, is_gap, is_missing, is_number, unquoted

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pd.DataFrame"
Column: TypeAlias = "pd.Series[Any]"

UNSAVED = "=\x01"
"""The cell of a formula that has no saved value. No workbook can hold this text."""
# A shell and `--set` make a tab or a lone space hard to type.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MOST_SPARSE_ROWS = 50_000_000


@dataclass(frozen=True)
class TableOptions:
    """Each field is the scenario key `problem.<name>`. None leaves the choice to the reader."""

    target: str | int | None = None
    """A column's name, or its number from 1. The items of `ignore` and `categorical` take the same form."""
    ignore: tuple[str | int, ...] = ()
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    index_base: int | None = None
    delimiter: str | None = None
    missing: str | None = None
    categorical: tuple[str | int, ...] = ()
    is_raw_copy: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.separator is not None and not re.fullmatch(r'(?:[^\w"\r\n\x00.+\\-]|_)+', self.separator):
            raise InputError(
                f"problem.delimiter is {self.delimiter!r}, which cannot separate cells. "
                'Set it to marks such as "," or "::", or to "tab" or "space".'
            )

    @property
    def separator(self) -> str | None:
        """The characters that `delimiter` stands for."""
        if self.delimiter is None:
            return None
        # Spaces around a cell never count, so ", " is ",".
        return _DELIMITER_NAMES.get(self.delimiter.casefold(), self.delimiter.strip(" ") or self.delimiter[:1])


class RawCopyOptions(TableOptions):
    """For the unchanged copy of a user's file that older run folders keep, which must give the rows that were run.

    Those runs skipped every row with a comment mark, read hidden rows, fitted a column `rownames`, kept single quotes
    in names, took NA for a gap in text too, and took a first row 0, 1, 2, … for names.
    """

    is_raw_copy = True


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    """The columns' names, with an empty string for a column that has none."""
    frame: Frame
    """Its rows are indexed by line number, and its columns by position. `tidy` makes text columns categorical."""
    matrix: "SparseMatrix | None" = None
    """The first columns of a sparse table, which are not in `frame`."""
    target: int | None = None
    """The target column, if the format tells which it is."""
    row_names: tuple[str, ...] = ()
    indexed: bool = False
    """Whether the names are a LIBSVM file's indices."""
    marks: Marks = field(default_factory=Marks)
    decimal_fix: str = 'Set problem.decimal to "." or ",".'
    text_fix: str = "Correct it, leave the column out with problem.ignore, or encode it with problem.categorical."
    notices: tuple[str, ...] = ()
    na_is_gap: Collection[int] = ()
    """The columns of text in which NA is a gap. Elsewhere it is a label, such as a region beside EU and APAC."""

    def __post_init__(self) -> None:
        if not len(self.frame) or not self.header:
            raise InputError(f"{self.source} has no rows of data. Add some, or name another table.")

    @cached_property
    def names(self) -> list[str]:
        return [name or f"column {position + 1}" for position, name in enumerate(self.header)]

    @cached_property
    def with_text(self) -> set[int]:
        """The columns in which some cell is not stored as a number."""
        return set(np.asarray(self.frame.columns)[self.frame.dtypes == "category"].tolist())

    def column(self, position: int) -> Column:
        if self.matrix is None or position >= self.matrix.shape[1]:
            return self.frame[position]
        return self.frame.assign(filled=self.matrix[:, [position]].toarray().ravel())["filled"]

    def column_name(self, position: int) -> str:
        return f"column {self.header[position]!r}" if self.header[position] else self.names[position]

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.frame.index[row]}, {self.column_name(column)}"

    def key(self, positions: Sequence[int]) -> str:
        """Returns the value, in TOML, by which a scenario names these columns."""
        names = [self.header[at] if len(self.matches(self.header[at])) == 1 else at + 1 for at in positions]
        return json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)

    def with_notice(self, text: str) -> Self:
        return replace(self, notices=(*self.notices, f"{self.source}: {text}"))

    def with_marks(self, decimal: str | None, sample: Sequence[str] = (), semicolons: bool = False) -> Self:
        """Settles the decimal mark from the table's text, and from a `sample` of cells as they were written."""
        texts = [cell for at in sorted(self.with_text) for cell in self.frame[at].unique() if isinstance(cell, str)]
        return replace(self, marks=find_marks([*sample, *texts], decimal, semicolons))

    def only_rows(self, kept: Flags) -> Self:
        matrix = None if self.matrix is None else self.matrix[np.flatnonzero(kept)]
        return replace(self, frame=self.frame[kept], matrix=matrix, row_names=())

    def without_index(self) -> Self:
        """Drops the row labels that pandas and R write as a first column with no name."""
        is_unnamed = self.header[0] in ("", "#") or self.header[0].startswith("Unnamed: 0")
        if not (is_unnamed and any(self.header[1:]) and could_be_index(self.frame[0])):
            return self
        rest = replace(
            self,
            header=self.header[1:],
            frame=self.frame.drop(columns=0).set_axis(range(len(self.header) - 1), axis=1),
            row_names=tuple(self.cells(0)) if self.is_text(0) else self.row_names,
        )
        notice = "took 1 column, the first, for the row index, since it has no name. If it holds data, give it one."
        return rest.with_notice(notice).without_index()

    def lacks(self, name: str | int) -> bool:
        """Tells whether this is a name, or a LIBSVM index, that the table does not have."""
        is_name = self.indexed or (isinstance(name, str) and not name.strip().isdecimal())
        return is_name and not self.matches(str(name))

    def matches(self, name: str) -> list[int]:
        """Returns the columns with exactly this name, or else those that differ only in case, spaces or quotes."""
        exact = [position for position, own in enumerate(self.names) if own == name]
        key = name_key(name.strip("'"))
        return exact or [position for position, own in enumerate(self.names) if name_key(own.strip("'")) == key]

    def advice_on(self, unknown: str) -> str:
        names = [name.strip() for name in unknown.strip("[]").split(",")]
        if names != [unknown] and all(map(self.matches, names)):
            return f"A list of columns is written {json.dumps(names, ensure_ascii=False)}."
        return suggestion(unknown, self.names)

    def find(self, name: str | int, option: str) -> int:
        """Returns the position of the column that `option` gives by name, or by number from 1."""
        found = self.matches(name) if isinstance(name, str) else []
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.source} has several columns {name!r}. Give {option} a column's number.")
        if isinstance(name, str) and not (name.strip().isdecimal() and len(name) < 10):
            raise InputError(f"{option}: {self.source} has no column {name!r}. {self.advice_on(name)}")
        if not 1 <= int(name) <= len(self.header):
            raise InputError(f"{option} is {name}, but {self.source} has columns 1 to {len(self.header)}.")
        return int(name) - 1

    def find_all(self, names: Sequence[str | int], option: str) -> list[int]:
        """Returns the positions of several columns. In a LIBSVM file, a number is an index as the file writes it."""
        return sorted({self.find(str(name) if self.indexed else name, option) for name in names})

    def check_saved(self, positions: Collection[int]) -> None:
        """Refuses formulas that have no saved value."""
        for position in sorted(self.with_text.intersection(positions)):
            if (unsaved := (self.frame[position] == UNSAVED).to_numpy()).any():
                raise unsaved_formula(self.place(int(unsaved.argmax()), position))

    def cells(self, position: int) -> list[str]:
        return list(map(cell_text, self.column(position).tolist()))

    def is_text(self, position: int) -> bool:
        return position in self.with_text and not any(map(is_number, map(cell_text, self.frame[position].unique())))

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Returns these columns as a C-contiguous matrix of finite numbers."""
        matrix = np.empty((len(self.frame), len(positions)))
        for place, position in enumerate(positions):
            column = self.column(position)
            if position in self.with_text:
                values = np.array([self.marks.value(cell) for cell in column.cat.categories])[column.cat.codes]
            else:
                values = column.to_numpy()
            if not (is_finite := np.isfinite(values)).all():
                raise self.bad_cell(int(is_finite.argmin()), position)
            matrix[:, place] = values
        return matrix

    def labels(self, position: int) -> Column:
        """Returns a column with one spelling for each label. '1' beside 1 is one label."""
        column, mark = self.column(position), self.marks.decimal
        spelling = {
            cell: canonical(cell_text(cell), mark if isinstance(cell, str) else ".") for cell in column.unique()
        }
        inside = {label: canonical(unquoted(label), mark) for label in set(spelling.values())}
        counts = Counter(inside.values())
        return column.map({cell: inside[own] if counts[inside[own]] > 1 else own for cell, own in spelling.items()})

    def gaps(self, position: int, as_labels: bool = False) -> Flags:
        """Tells for each row whether the column has no value there."""
        column = self.column(position)
        if position not in self.with_text:
            return np.asarray(~np.isfinite(column))
        texts = {cell for cell in column.unique() if isinstance(cell, str)}
        gaps = set(filter(is_missing if as_labels else is_gap, texts))
        if as_labels:
            gaps.discard("-")  # A minus sign can name a class.
            if gaps and position not in self.na_is_gap and not all(is_number(unquoted(x)) for x in texts - gaps):
                gaps = {cell for cell in gaps if cell.casefold() != "na"}
        return column.isin(gaps).to_numpy()

    def bad_cell(self, row: int, position: int, text_fix: str | None = None) -> InputError:
        """Returns the refusal of a cell that should have been a number."""
        cell, fix = cell_text(self.column(position).iloc[row]), text_fix or self.text_fix
        has_keys = "problem." in self.text_fix
        if is_missing(cell):
            fault = f"{_gap_fault(cell)}. Fill it in, or delete the row."
        elif self.marks.doubts(cell):
            whole, fraction = cell.replace(",", "").replace(".", ""), cell.replace(",", ".")
            fault = f"{cell!r} could be {whole} or the decimal {fraction}. {self.decimal_fix}"
        elif is_number(cell):
            fault = f"{cell!r} does not fit the table's decimal mark, {self.marks.decimal!r}. Use one mark throughout."
            fault += f" {self.decimal_fix}"
        elif is_number(unquoted(cell)):
            fault = f"{cell[:60]!r} is not a number, for the marks around it. Remove them."
        elif position == 0 and is_number(cell.lstrip("#%/ ")):
            fault = f"{cell[:60]!r} is not a number. A row with the table's shape is no comment: delete it or its mark."
        elif are_several_numbers(cell) and has_keys:
            fault = (
                f"{cell[:60]!r} is several numbers. If spaces separate the cells, use no other mark but tabs and set "
                f'problem.delimiter = "space". If not: {fix}'
            )
        else:
            fault = f"{cell[:60]!r} is not a number. {fix}"
            if row == 0 and not any(self.header) and has_keys and not text_fix:
                fault += " If this row names the columns, set problem.header = true."
        return InputError(f"{self.place(row, position)}: {fault}")


class Gaps:
    """The cells with no value in some of a table's columns, of which `labels` hold classes or categories."""

    def __init__(self, table: Table, positions: Collection[int], labels: Collection[int] = ()) -> None:
        import pandas as pd

        # A table may have millions of columns, so only those that can have gaps are looked at one by one.
        is_finite: Any = np.isfinite(table.frame.select_dtypes("number")).all()
        suspects = table.with_text.union(is_finite.index[~is_finite])
        if table.matrix is not None:
            suspects.update(table.matrix.indices[~np.isfinite(table.matrix.data)].tolist())
        suspects.intersection_update(positions)
        if len(suspects) * len(table.frame) > MAX_TABLE_CELLS:
            raise InputError(f"{table.source}: {len(suspects):,} columns hold NaN or infinity. Fill them in.")
        self._table = table
        self._cells = pd.DataFrame({at: table.gaps(at, at in labels) for at in sorted(suspects)}, table.frame.index)
        self.rows: Flags = self._cells.any(axis=1).to_numpy()
        self.counts: dict[Any, int] = {at: count for at, count in self._cells.sum().items() if count}
        """The number of gaps in each column that has some."""

    def __str__(self) -> str:
        counts = [f"{count:,} in {self._table.column_name(position)}" for position, count in self.counts.items()]
        shown = ", ".join(counts[:12]) + (f", and more in {len(counts) - 12:,} others" if len(counts) > 12 else "")
        return f"{self.rows.sum():,} of {counted(len(self.rows), 'row')} ({shown})"

    def refusal(self, fix: str) -> InputError:
        row = int(self.rows.argmax())
        position = next(position for position in self.counts if self._cells[position].iloc[row])
        fault = _gap_fault(cell_text(self._table.column(position).iloc[row]))
        return InputError(f"{self._table.place(row, position)}: {fault}. There are gaps in {self}. {fix}")


def tidy(frame: Frame, lines: Any = None) -> Frame:
    """Returns the frame as a `Table` keeps it. Its rows are numbered from 1, unless `lines` are given."""
    import pandas as pd

    frame = frame.set_axis(range(frame.shape[1]), axis=1)
    frame.index = pd.Index(range(1, len(frame) + 1) if lines is None else lines)
    if all(dtype in (np.float64, np.int64) for dtype in frame.dtypes):
        return frame
    return pd.DataFrame({position: _tidy_column(column) for position, column in frame.items()}, frame.index, copy=False)


def _tidy_column(column: Column) -> Any:
    """Returns the column as numbers, or else as categories, so that each distinct cell is parsed only once."""
    import pandas as pd

    if column.dtype.kind in "biuf":
        return column if column.dtype == np.int64 else column.astype(np.float64)
    codes, distinct = column.factorize()
    cells: Any = pd.Index([*map(_tidy_cell, distinct.tolist()), ""], dtype="object")  # A gap has the code -1.
    merged, categories = cells.factorize()
    tidied = pd.Categorical.from_codes(merged[codes], categories).remove_unused_categories()
    return tidied if str in map(type, tidied.categories) else np.asarray(tidied, np.float64)


def _tidy_cell(value: Any) -> str | float:
    """Returns a finite float or stripped text. An integer too long for a float may be a label, and becomes text."""
    if isinstance(value, float):
        return value if math.isfinite(value) else cell_text(value)
    is_numeric = isinstance(value, int | np.integer | np.floating | np.bool_)
    return float(value) if is_numeric and -(2**53) < value < 2**53 else cell_text(value)


def name_key(name: str) -> str:
    """Returns a key that is equal for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def are_unnamed(names: Sequence[str]) -> bool:
    """Tells whether these are the names that columns get without a header."""
    return all(re.fullmatch(r"column \d+", name) for name in names)


def could_be_index(column: Column) -> bool:
    """Tells whether the column holds only text or whole numbers, as row labels do."""
    if column.dtype != "category":
        return bool((column == column.round()).all())
    return not any(
        re.search("[.,]", cell) and is_number(cell) if isinstance(cell, str) else cell % 1 for cell in column
    )


def stays_sparse(rows: int, columns: int, non_zeros: int) -> bool:
    """Tells whether to keep a table sparse. Small tables, and those with few zeros, are quicker dense."""
    return rows * columns > 1_000_000 and non_zeros < 0.1 * rows * columns


def check_size(source: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_TABLE_CELLS:
        raise InputError(
            f"{source} holds {rows:,} rows of {columns:,} columns, and the limit is "
            f"{MAX_TABLE_CELLS:,} cells. Use fewer rows or columns."
        )


def check_sparse_size(source: str, rows: int, columns: int, non_zeros: int) -> None:
    features = columns - 2  # A LIBSVM file may also have the index 0, and has a target.
    limits = ("non-zeros", non_zeros, MAX_TABLE_CELLS), ("columns", features, MAX_DIMENSION)
    for what, count, most in (*limits, ("rows", rows, _MOST_SPARSE_ROWS)):
        if count > most:
            raise InputError(f"{source} holds over {most:,} {what}, which is the limit. Use fewer.")


def unsaved_formula(place: str) -> InputError:
    return InputError(
        f"{place}: the formula has no saved value, as when a script wrote the file. Open it in Excel or LibreOffice, "
        "recalculate and save it; or write values in place of the formulas."
    )


def _gap_fault(cell: str) -> str:
    return "the cell is empty or NaN" if cell in ("", "nan") else f"{cell!r} is not a usable value"
