"""A table of any origin, whose columns become numbers or labels on request, and the options for reading one."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress
from typing import ClassVar, TypeAlias

import numpy as np

from ...protocol.arrays import Flags, Floats, Integers
from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError, suggestion
from ..limits import MAX_DIMENSION, MAX_TABLE_CELLS
from ..text import counted
from .cells import (
    Unsaved,
    are_several_numbers,
    canonical,
    cell_text,
    evident_mark,
    is_ambiguous,
    is_gap,
    is_missing,
    is_number,
    parse_number,
    unquoted,
)

Column: TypeAlias = Floats | list[str]

# A shell and `--set` make a tab or a lone space hard to type.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MOST_SPARSE_ROWS = 50_000_000


@dataclass(frozen=True)
class TableOptions:
    """Each field is the scenario key `problem.<name>`. None leaves the choice to the reader."""

    target: str | int | None = None
    """A column's name, or its number from 1; as are the items of `ignore` and `categorical`."""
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
class SparseColumns:
    """The columns of a sparse matrix, and then some others. A column is filled in only when it is asked for."""

    matrix: SparseMatrix
    others: tuple[Column, ...] = ()

    def __len__(self) -> int:
        return self.matrix.shape[1] + len(self.others)

    def __getitem__(self, position: int) -> Column:
        if position >= self.matrix.shape[1]:
            return self.others[position - self.matrix.shape[1]]
        return self.matrix[:, [position]].toarray().ravel()


@dataclass(frozen=True)
class Table:
    """Named columns of equal length. Each holds numbers already, or cells of text that are converted on request."""

    source: str
    header: Sequence[str]
    """The columns' names, with an empty string for a column that has none."""
    columns: Sequence[Column] | SparseColumns
    lines: Sequence[int] | Integers
    """Each row's number, for messages."""
    target: int | None = None
    """The target column, if the format tells which it is."""
    row_names: tuple[str, ...] = ()
    indexed: bool = False
    """Whether the names are a LIBSVM file's indices."""
    decimal: str | None = None
    semicolons: bool = False
    """Whether semicolons separate the cells. Such files often come from places where 1.234 is an integer."""
    decimal_fix: str = 'Set problem.decimal to "." or ",".'
    text_fix: str = "Correct it, leave the column out with problem.ignore, or encode it with problem.categorical."
    other_cells: Sequence[str] = ()
    """Cells that are no longer in `columns` as text, but still show the decimal mark."""
    notices: tuple[str, ...] = ()
    na_is_gap: Collection[int] = ()
    """The columns of text in which NA is a gap. In any other it is a label, as the region is beside EU and APAC."""

    def __post_init__(self) -> None:
        if not len(self.lines) or not len(self.columns):
            raise InputError(f"{self.source} has no rows of data. Add some, or name another table.")

    @cached_property
    def names(self) -> list[str]:
        return [name or f"column {position + 1}" for position, name in enumerate(self.header)]

    def column_name(self, position: int) -> str:
        return f"column {self.header[position]!r}" if self.header[position] else self.names[position]

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.lines[row]}, {self.column_name(column)}"

    def key(self, positions: Sequence[int]) -> str:
        """The value, in TOML, by which a scenario names these columns."""
        names = [self.header[at] if len(self.matches(self.header[at])) == 1 else at + 1 for at in positions]
        return json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)

    def with_notice(self, text: str) -> "Table":
        return replace(self, notices=(*self.notices, f"{self.source}: {text}"))

    def only_rows(self, kept: Flags) -> "Table":
        columns = [self.columns[position] for position in range(len(self.columns))]
        dropped = (compress(column, ~kept) for column in columns if isinstance(column, list))
        return replace(
            self,
            columns=[list(compress(column, kept)) if isinstance(column, list) else column[kept] for column in columns],
            lines=np.asarray(self.lines)[kept],
            row_names=tuple(compress(self.row_names, kept)),
            other_cells=[*self.other_cells, *chain(*dropped)],
        )

    def without_index(self) -> "Table":
        """Drops the row labels that pandas and R write as a first column with no name."""
        name, first = self.header[0], self.columns[0]
        is_unnamed = name in ("", "#") or name.startswith("Unnamed: 0")
        if not (is_unnamed and any(self.header[1:]) and could_be_index(first)):
            return self
        rest = replace(
            self,
            header=self.header[1:],
            columns=[self.columns[position] for position in range(1, len(self.columns))],
            row_names=tuple(first) if self.is_text(0) else self.row_names,
        )
        told = "took 1 column, the first, for the row index, since it has no name. If it holds data, give it one."
        return rest.with_notice(told).without_index()

    def matches(self, name: str) -> list[int]:
        """The columns with exactly this name, or else those that differ from it only in case, spaces or quotes."""
        exact = [position for position, own in enumerate(self.names) if own == name]
        key = name_key(name.strip("'"))
        return exact or [position for position, own in enumerate(self.names) if name_key(own.strip("'")) == key]

    def advice_on(self, unknown: str) -> str:
        names = [name.strip() for name in unknown.strip("[]").split(",")]
        if names != [unknown] and all(map(self.matches, names)):
            return f"A list of columns is written {json.dumps(names, ensure_ascii=False)}."
        return suggestion(unknown, self.names)

    def find(self, name: str | int, option: str) -> int:
        """The position of the column that `option` gives by name, or by number from 1."""
        found = self.matches(name) if isinstance(name, str) else []
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.source} has several columns {name!r}. Give {option} a column's number.")
        if isinstance(name, str) and not (name.strip().isdecimal() and len(name) < 10):
            raise InputError(f"{option}: {self.source} has no column {name!r}. {self.advice_on(name)}")
        if not 1 <= int(name) <= len(self.columns):
            raise InputError(f"{option} is {name}, but {self.source} has columns 1 to {len(self.columns)}.")
        return int(name) - 1

    def find_all(self, names: Sequence[str | int], option: str) -> list[int]:
        """The positions of several columns. In a LIBSVM file, a number is an index as the file writes it."""
        return sorted({self.find(str(name) if self.indexed else name, option) for name in names})

    def check_saved(self, positions: Sequence[int]) -> None:
        """Refuses formulas that have no saved value."""
        for position in positions:
            column = self.columns[position]
            if isinstance(column, list) and Unsaved in (kinds := list(map(type, column))):
                raise unsaved_formula(self.place(kinds.index(Unsaved), position))

    def cells(self, position: int) -> list[str]:
        column = self.columns[position]
        return column if isinstance(column, list) else list(map(cell_text, column.tolist()))

    def is_text(self, position: int) -> bool:
        column = self.columns[position]
        return isinstance(column, list) and not any(map(is_number, dict.fromkeys(column)))

    def numbers(self, positions: Sequence[int]) -> Floats:
        """These columns as a C-contiguous matrix of finite numbers."""
        matrix = np.empty((len(self.lines), len(positions)))
        for place, position in enumerate(positions):
            column = self.columns[position]
            if isinstance(column, list):
                matrix[:, place] = [self._number(row, position, cell) for row, cell in enumerate(column)]
            elif np.isfinite(column).all():
                matrix[:, place] = column
            else:
                raise self.bad_cell(int(np.isfinite(column).argmin()), position)
        return matrix

    def labels(self, position: int) -> list[str]:
        """A column as canonical labels."""
        if (gaps := self.gaps(position, as_labels=True)).any():
            raise self.bad_cell(int(gaps.argmax()), position)
        column = self.columns[position]
        cells = column if isinstance(column, list) else column.tolist()
        spelling = {cell: canonical(cell_text(cell), self.mark) for cell in dict.fromkeys(cells)}
        # '1' beside 1 is one label.
        inside = {label: canonical(unquoted(label), self.mark) for label in set(spelling.values())}
        counts = Counter(inside.values())
        spelling = {cell: inside[label] if counts[inside[label]] > 1 else label for cell, label in spelling.items()}
        return [spelling[cell] for cell in cells]

    def gaps(self, position: int, as_labels: bool = False) -> Flags:
        """For each row, whether the column has no value there."""
        column = self.columns[position]
        if not isinstance(column, list):
            return ~np.isfinite(column)
        distinct = set(column)
        gaps = set(filter(is_missing if as_labels else is_gap, distinct))
        if as_labels:
            gaps.discard("-")  # A minus sign is a fair name for a class.
            if gaps and position not in self.na_is_gap and not all(is_number(unquoted(x)) for x in distinct - gaps):
                gaps = {cell for cell in gaps if cell.casefold() != "na"}
        return np.fromiter(map(gaps.__contains__, column), bool, len(column))

    def bad_cell(self, row: int, position: int, text_fix: str | None = None) -> InputError:
        """The refusal of a cell that should have been a number."""
        cell, fix = cell_text(self.columns[position][row]), text_fix or self.text_fix
        has_keys = "problem." in self.text_fix
        if is_missing(cell):
            fault = f"{_gap_fault(cell)}. Fill it in, or delete the row."
        elif is_number(cell):
            fault = f"{cell!r} does not fit the table's decimal mark, {self.mark!r}. Use one mark throughout."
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

    @property
    def mark(self) -> str:
        """The decimal mark."""
        return self._evident_mark or "."

    @cached_property
    def _evident_mark(self) -> str | None:
        return self.decimal or evident_mark(self._text_cells())

    @cached_property
    def _doubtful_marks(self) -> str:
        """The marks that nothing in the table explains, in a cell like 1,234."""
        if self._evident_mark is None:
            return ".," if self.semicolons else ","
        other = "," if self.mark == "." else "."
        # A cell like 1,234.5 proves that the other mark groups thousands.
        proofs = (cell for cell in self._text_cells() if other in cell and parse_number(cell, other) is None)
        return "" if self.decimal or any(map(is_number, proofs)) else other

    def _text_cells(self) -> Iterator[str]:
        columns = self.columns.others if isinstance(self.columns, SparseColumns) else self.columns
        return chain(self.other_cells, *(column for column in columns if isinstance(column, list)))

    def _number(self, row: int, position: int, cell: str) -> float:
        value = parse_number(cell, self.mark)
        if value is None:
            raise self.bad_cell(row, position)
        if any(mark in cell for mark in self._doubtful_marks) and is_ambiguous(cell):
            whole, fraction = cell.replace(",", "").replace(".", ""), cell.replace(",", ".")
            raise InputError(
                f"{self.place(row, position)}: {cell!r} could be {whole} or the decimal {fraction}. {self.decimal_fix}"
            )
        return value


class Gaps:
    """The cells with no value in some of a table's columns, of which `labels` hold classes or categories."""

    def __init__(self, table: Table, positions: Sequence[int], labels: Collection[int] = ()) -> None:
        self._table = table
        masks = ((position, table.gaps(position, position in labels)) for position in positions)
        self._masks = {position: mask for position, mask in masks if mask.any()}
        self.rows: Flags = np.any([np.zeros(len(table.lines), bool), *self._masks.values()], axis=0)

    def __bool__(self) -> bool:
        return bool(self._masks)

    def __str__(self) -> str:
        counts = [f"{mask.sum():,} in {self._table.column_name(position)}" for position, mask in self._masks.items()]
        shown = ", ".join(counts[:12]) + (f", and more in {len(counts) - 12:,} others" if len(counts) > 12 else "")
        return f"{self.rows.sum():,} of {counted(len(self.rows), 'row')} ({shown})"

    @property
    def worst_column(self) -> int:
        return max(self._masks, key=lambda position: int(self._masks[position].sum()))

    def refusal(self, fix: str) -> InputError:
        row = int(self.rows.argmax())
        position = next(position for position, mask in self._masks.items() if mask[row])
        fault = _gap_fault(cell_text(self._table.columns[position][row]))
        return InputError(f"{self._table.place(row, position)}: {fault}. There are gaps in {self}. {fix}")


def name_key(name: str) -> str:
    """A key that is equal for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def are_unnamed(names: Sequence[str]) -> bool:
    """Whether these are the names that columns get without a header."""
    return all(re.fullmatch(r"column \d+", name) for name in names)


def could_be_index(column: Column) -> bool:
    """Row labels are text or whole numbers. Fractions are data."""
    if not isinstance(column, list):
        return bool((column == np.round(column)).all())
    return not any(("." in cell or "," in cell) and is_number(cell) for cell in column)


def stays_sparse(rows: int, columns: int, non_zeros: int) -> bool:
    """Small tables are quicker dense, and so are those with few zeros."""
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
    if cell == "nan":  # This is how an array holds a gap.
        return "the cell has no value"
    return f"{cell!r} is not a usable value" if cell else "the cell is empty"
