"""`Table`, a data frame whose columns are converted to numbers or labels on request, and the options for reading one.

pandas is imported only where a frame is made, so that a process which reads no table never loads it.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError, suggestion
from ..schema import MAX_DIMENSION, MAX_TABLE_CELLS
from . import cells
from .cells import Marks, canonical, cell_text, is_missing, is_number, name_key, unquoted

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pd.DataFrame"
Column: TypeAlias = "pd.Series[Any]"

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
    is_raw_copy: ClassVar[bool] = False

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


class RawCopyOptions(TableOptions):
    """Options for the verbatim copy of a user's file in an older run folder, which must parse as it did in that run.

    Those runs skipped every row with a comment mark, read hidden rows, fitted a column `rownames`, kept single quotes
    in names, read NA as a gap in text too, read a first row 0, 1, 2, … as a header, and ignored unknown parameters.
    """

    is_raw_copy = True


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    """The columns' names, with an empty string for a column that has none."""
    frame: Frame
    """The cells, with rows indexed by line number and columns by position. Text columns are categorical."""
    matrix: "SparseMatrix | None" = None
    """The first columns of a sparse table, which are not in `frame`."""
    target: int | None = None
    """The target column, if the format tells which it is."""
    row_names: tuple[str, ...] = ()
    indexed: bool = False
    """Whether the names are a LIBSVM file's indices."""
    marks: Marks = field(default_factory=Marks)
    notices: tuple[str, ...] = ()
    na_is_gap: Collection[int] = ()
    """The text columns in which NA means a gap. In others it is a label, as in the regions NA, EU and APAC."""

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

    def with_notice(self, text: str) -> Self:
        return replace(self, notices=(*self.notices, f"{self.source}: {text}"))

    def with_marks(self, decimal: str | None, sample: Sequence[str] = (), semicolons: bool = False) -> Self:
        """Returns a copy with the decimal mark inferred from the text cells and from a `sample` of unparsed cells."""
        texts = [cell for at in sorted(self.with_text) for cell in self.frame[at].unique() if isinstance(cell, str)]
        return replace(self, marks=cells.find_marks([*sample, *texts], decimal, semicolons))

    def only_rows(self, kept: Flags) -> Self:
        matrix = None if self.matrix is None else self.matrix[np.flatnonzero(kept)]
        return replace(self, frame=self.frame[kept], matrix=matrix, row_names=())

    def only_columns(self, kept: Sequence[int]) -> Self:
        frame = self.frame[list(kept)].set_axis(range(len(kept)), axis=1)
        return replace(self, header=[self.header[position] for position in kept], frame=frame)

    def without_index(self) -> Self:
        """Drops the row labels that pandas and R write as a first column with no name."""
        is_unnamed = self.header[0] in ("", "#") or self.header[0].startswith("Unnamed: 0")
        if not (is_unnamed and any(self.header[1:]) and self.could_be_index(0)):
            return self
        named = replace(self, row_names=tuple(self.cells(0))) if self.is_text(0) else self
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
        return f"{self.source}, row {self.frame.index[row]}, {self.column_name(position)}"

    def column(self, position: int) -> Column:
        if self.matrix is None or position >= self.matrix.shape[1]:
            return self.frame[position]
        return self.frame.assign(filled=self.matrix[:, [position]].toarray().ravel())["filled"]

    def cells(self, position: int) -> list[str]:
        return list(map(cell_text, self.column(position).tolist()))

    def is_text(self, position: int) -> bool:
        return position in self.with_text and not any(map(is_number, map(cell_text, self.frame[position].unique())))

    def could_be_index(self, position: int) -> bool:
        """Tells whether the column holds only text or whole numbers, as row labels do."""
        column = self.frame[position]
        if position not in self.with_text:
            return bool((column == column.round()).all())
        return not any(re.search("[.,]", x) and is_number(x) if isinstance(x, str) else x % 1 for x in column.unique())

    def numbers(self, positions: Sequence[int], fix: str = "Correct it.") -> Floats:
        """Returns these columns as a C-contiguous matrix of finite numbers, or refuses a cell with this `fix`."""
        matrix = np.empty((len(self.frame), len(positions)))
        for place, position in enumerate(positions):
            column = self.column(position)
            if position in self.with_text:
                values = np.array([self.marks.value(cell) for cell in column.cat.categories])[column.cat.codes]
            else:
                values = column.to_numpy()
            if not (is_finite := np.isfinite(values)).all():
                raise self.bad_cell(int(is_finite.argmin()), position, fix)
            matrix[:, place] = values
        return matrix

    def labels(self, position: int) -> Column:
        """Returns a column as labels in canonical spelling. If both '1' and 1 occur, they become one label."""
        column, mark = self.column(position), self.marks.decimal
        spelling = {x: canonical(cell_text(x), mark if isinstance(x, str) else ".") for x in column.unique()}
        inside = {label: canonical(unquoted(label), mark) for label in set(spelling.values())}
        counts = Counter(inside.values())
        return column.map({cell: inside[own] if counts[inside[own]] > 1 else own for cell, own in spelling.items()})

    def gaps(self, position: int, as_labels: bool = False) -> Flags:
        """Tells for each row whether the column has no value there. It refuses a formula with no saved value."""
        column = self.column(position)
        if position not in self.with_text:
            return np.asarray(~np.isfinite(column))
        texts = {cell for cell in column.unique() if isinstance(cell, str)}
        if cells.UNSAVED in texts:
            raise self.bad_cell(int((column == cells.UNSAVED).argmax()), position, "")
        gaps = set(filter(is_missing if as_labels else cells.is_gap, texts))
        if as_labels:
            gaps.discard("-")  # A minus sign can name a class.
            if gaps and position not in self.na_is_gap and not all(is_number(unquoted(x)) for x in texts - gaps):
                gaps = {cell for cell in gaps if cell.casefold() != "na"}
        return column.isin(gaps).to_numpy()

    def bad_cell(self, row: int, position: int, fix: str) -> InputError:
        """Returns the InputError for a cell with no usable value. `fix` is the advice for a gap or for plain text."""
        cell = cell_text(self.column(position).iloc[row])[:60]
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


def tidy(frame: Frame, lines: Any = None) -> Frame:
    """Converts a frame to the form of `Table.frame`. Its rows are numbered from 1, unless `lines` are given."""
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
    try:
        codes, distinct = column.factorize()
    except TypeError:  # Some cells hold lists or dicts.
        codes, distinct = column.map(cell_text).factorize()
    tidied: Any = pd.Index([*map(_tidy_cell, distinct.tolist()), ""], dtype="object")  # A gap has the code -1.
    merged, categories = tidied.factorize()
    tidied = pd.Categorical.from_codes(merged[codes], categories).remove_unused_categories()
    return tidied if str in map(type, tidied.categories) else np.asarray(tidied, np.float64)


def _tidy_cell(value: Any) -> str | float:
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
