"""A table of any origin, whose columns become numbers or labels on request."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress
from typing import TypeAlias

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.errors import InputError, suggestion
from . import numerals

Column: TypeAlias = Floats | list[str]


def name_key(name: str) -> str:
    """Equal for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def bare_name(name: str) -> str:
    """Lets "P_max" stand for "pmax", and "In-service?" for "inservice"."""
    return name_key(name).replace(" ", "").replace("-", "").rstrip("?")


def default_name(position: int) -> str:
    return f"column {position + 1}"


def are_unnamed(names: Sequence[str]) -> bool:
    """Whether each is a `default_name`."""
    return all(re.fullmatch(r"column \d+", name) for name in names)


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    """An empty string for a column with no name."""
    columns: Sequence[Column]
    lines: Sequence[int]
    """Each row's number, for messages."""
    target: int | None = None
    """The target column, where the format tells."""
    row_names: tuple[str, ...] = ()
    indexed: bool = False
    """The names are a LIBSVM file's indices."""
    decimal: str | None = None
    semicolons: bool = False
    """Such files often come from places where 1.234 is an integer."""
    decimal_fix: str = 'Set problem.decimal to "." or ",".'
    text_fix: str = "Correct it, leave the column out with problem.ignore, or encode it with problem.categorical."
    skipped_cells: Sequence[str] = ()
    """Those of rows that were left out, which still show the decimal mark."""
    notices: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.lines or not self.columns:
            raise InputError(f"{self.source} has no rows of data. Add some, or name another table.")

    @cached_property
    def names(self) -> list[str]:
        return [name or default_name(position) for position, name in enumerate(self.header)]

    def column_name(self, position: int) -> str:
        return f"column {self.header[position]!r}" if self.header[position] else default_name(position)

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.lines[row]}, {self.column_name(column)}"

    def key(self, positions: Sequence[int]) -> str:
        """The value, in TOML, by which a scenario names these columns."""
        names = [
            self.header[each] if self.header[each] and len(self.matches(self.header[each])) == 1 else each + 1
            for each in positions
        ]
        return json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)

    def with_notice(self, text: str) -> "Table":
        return replace(self, notices=(*self.notices, f"{self.source}: {text}"))

    def only_rows(self, kept: Flags) -> "Table":
        texts = [column for column in self.columns if isinstance(column, list)]
        return replace(
            self,
            columns=[list(compress(each, kept)) if isinstance(each, list) else each[kept] for each in self.columns],
            lines=list(compress(self.lines, kept)),
            row_names=tuple(compress(self.row_names, kept)),
            skipped_cells=[*self.skipped_cells, *(cell for column in texts for cell in compress(column, ~kept))],
        )

    def matches(self, name: str) -> list[int]:
        exact = [position for position, own in enumerate(self.names) if own == name]
        key = name_key(name)
        return exact or [position for position, own in enumerate(self.names) if name_key(own) == key]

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
        """In a LIBSVM file a number is an index, since another file may start at another."""
        return sorted({self.find(str(name) if self.indexed else name, option) for name in names})

    def check_saved(self, positions: Sequence[int]) -> None:
        """Refuses formulas that have no saved value."""
        for position in positions:
            column = self.columns[position]
            if isinstance(column, list) and numerals.Unsaved in (kinds := list(map(type, column))):
                raise unsaved_formula(self.place(kinds.index(numerals.Unsaved), position))

    def check_distinct(self, positions: Sequence[int]) -> None:
        for name, count in Counter(self.names[position] for position in positions).items():
            if count > 1:
                raise InputError(f"{self.source} has {count} columns called {name!r}. Rename them.")

    def numbers(self, positions: Sequence[int]) -> Floats:
        """These columns as a C-contiguous matrix of finite numbers."""
        matrix = np.empty((len(positions), len(self.lines)))
        for place, position in enumerate(positions):
            matrix[place] = self._column_numbers(position)
        return np.ascontiguousarray(matrix.T)

    def labels(self, position: int) -> list[str]:
        """A column as canonical labels."""
        column = self.columns[position]
        cells = column if isinstance(column, list) else list(map(repr, column.tolist()))
        mark = self.mark if isinstance(column, list) else "."
        spelling = {cell: numerals.canonical(cell, mark) for cell in dict.fromkeys(cells)}
        for cell in spelling:
            if numerals.is_missing(cell) and cell != "-":  # a minus sign is a fair name for a class
                raise self.bad_cell(cells.index(cell), position, cell)
        # '1' beside 1 is one label.
        inside = {label: numerals.canonical(numerals.unquoted(label), mark) for label in set(spelling.values())}
        counts = Counter(inside.values())
        spelling = {cell: inside[label] if counts[inside[label]] > 1 else label for cell, label in spelling.items()}
        return [spelling[cell] for cell in cells]

    def is_text(self, position: int) -> bool:
        column = self.columns[position]
        return isinstance(column, list) and not any(map(numerals.is_number, column))

    def without_index(self) -> "Table":
        """Drop the row labels that pandas and R write as a first column with no name."""
        table = self
        while len(table.columns) > 1 and any(table.header) and table._starts_with_index():
            first = table.columns[0]
            table = replace(
                table,
                header=table.header[1:],
                columns=table.columns[1:],
                row_names=tuple(first) if table.is_text(0) else table.row_names,
                target=None if table.target is None else table.target - 1,
            )
        return table

    def _starts_with_index(self) -> bool:
        name = self.header[0]
        return (name in ("", "#") or name.startswith("Unnamed: 0")) and could_be_index(self.columns[0])

    def _text_cells(self) -> Iterator[str]:
        return chain(*(column for column in self.columns if isinstance(column, list)), self.skipped_cells)

    @cached_property
    def _evident_mark(self) -> str | None:
        return self.decimal or numerals.evident_mark(self._text_cells())

    @property
    def mark(self) -> str:
        return self._evident_mark or "."

    @cached_property
    def _doubtful_marks(self) -> str:
        """The marks that nothing in the table explains, in a cell like 1,234."""
        if self._evident_mark is None:
            return ".," if self.semicolons else ","
        if self.decimal or numerals.shows_grouping(self._text_cells(), self.mark):
            return ""
        return "," if self.mark == "." else "."

    def _column_numbers(self, position: int) -> Floats:
        column = self.columns[position]
        if not isinstance(column, list):
            finite = np.isfinite(column)
            if not finite.all():
                row = int(finite.argmin())
                raise self.bad_cell(row, position, str(column[row]))
            return column
        if self._evident_mark or not self.semicolons:
            values = numerals.parse_plain(column, self.mark)
            if values is not None:
                return values
        return np.array([self._cell_number(row, position, cell) for row, cell in enumerate(column)])

    def _cell_number(self, row: int, position: int, cell: str) -> float:
        value = numerals.parse_number(cell, self.mark)
        if value is None:
            raise self.bad_cell(row, position, cell)
        if any(mark in cell for mark in self._doubtful_marks) and numerals.is_ambiguous(cell):
            whole, fraction = cell.replace(",", "").replace(".", ""), cell.replace(",", ".")
            raise InputError(
                f"{self.place(row, position)}: {cell!r} could be {whole} or the decimal {fraction}. " + self.decimal_fix
            )
        return value

    def bad_cell(self, row: int, position: int, cell: str, text_fix: str | None = None) -> InputError:
        if numerals.is_missing(cell):
            fault = f"{cell!r} is not a usable value" if cell else "the cell is empty"
            fault += ". Fill it in, or delete the row."
        elif numerals.is_number(cell):
            fault = (
                f"{cell!r} does not fit the table's decimal mark, {self.mark!r}. "
                f"Use one mark throughout. {self.decimal_fix}"
            )
        elif numerals.is_number(numerals.unquoted(cell)):
            fault = f"{cell[:60]!r} is not a number, for the marks around it. Remove them."
        elif numerals.are_several_numbers(cell) and "problem." in self.text_fix:
            fault = (
                f"{cell[:60]!r} is several numbers. If spaces separate the cells, use no other mark but tabs and set "
                f'problem.delimiter = "space". If not: {text_fix or self.text_fix}'
            )
        else:
            fault = f"{cell[:60]!r} is not a number. {text_fix or self.text_fix}"
            if row == 0 and not any(self.header) and "problem." in self.text_fix and not text_fix:
                fault += " If this row names the columns, set problem.header = true."
        return InputError(f"{self.place(row, position)}: {fault}")


def unsaved_formula(place: str) -> InputError:
    return InputError(
        f"{place}: the formula has no saved value, as when a script wrote the file. Open it in Excel or LibreOffice, "
        "recalculate and save it; or write values in place of the formulas."
    )


def could_be_index(column: Column) -> bool:
    """Row labels are text or whole numbers. Fractions are data."""
    if not isinstance(column, list):
        return bool((column == np.round(column)).all())
    return not any(("." in cell or "," in cell) and numerals.is_number(cell) for cell in column)
