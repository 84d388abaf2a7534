"""Finds the table in a text file or a worksheet: tells its titles, comments, header and data apart.

The first rows settle the layout. If a text file goes on beyond them, pandas reads its data.
"""

import io
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...protocol.arrays import Integers
from ...protocol.errors import InputError
from ..text import counted
from .cells import (
    COMMENT_MARK,
    SAMPLE_ROWS,
    STAND_IN,
    Row,
    Sheet,
    canonical,
    cell_text,
    evident_mark,
    is_missing,
    is_number,
    split_line,
    split_lines,
    usual,
)
from .table import Column, Table, TableOptions, check_size, could_be_index

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
# Matches the first lines, up to twice SAMPLE_ROWS that are no comments, and on to the end of any quoted cell.
_HEAD = re.compile(
    rf'(?:(?:{COMMENT_MARK}.*\n|[\s,;]*\n){{0,{SAMPLE_ROWS}}}+(?:[^"\n]++|(?<!\w)"[^"]*+"|")*+\n){{{2 * SAMPLE_ROWS}}}'
)


def text_table(source: str, text: str, options: TableOptions) -> Table:
    """The table in a delimited text file."""
    head = _HEAD.match(text)
    sheet = split_lines(source, (head[0] if head else text).split("\n"), options.separator)
    if not head or not sheet.rows:
        return _Layout(sheet, options).table()
    return _Layout(sheet, options).long_table(text)


def sheet_table(sheet: Sheet, options: TableOptions) -> Table:
    return _Layout(sheet, options).table()


class _Layout:
    """What the rows of a sheet are: `titles`, a `header` or none, the `body` of data, and `comments` among them."""

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        if not sheet.rows:
            raise InputError(f"{sheet.source} has no rows of data. Add some, or name another table.")
        self.sheet, self.options = sheet, options
        sample = sheet.rows[:SAMPLE_ROWS]
        self.length = usual(len(row.cells) for row in sample)
        self.has_numbers = len(sample) == 1 or any(is_number(cell) for row in sample for cell in row.cells)
        self.starts_with_numbers = all(is_number(row.cells[0]) for row in sample[len(sample) // 2 :])
        self.marked: list[int] = []
        self.comments: list[int] = []
        # The header is first sought among the rows with no comment mark, since no row above it is data.
        self.header, start = self._find_header(sample)
        rows = sorted([*sheet.rows, *filter(self._is_marked_data, sheet.comments)])
        if self.marked:
            self.header, start = self._find_header(rows[:SAMPLE_ROWS])
        self.titles = [row.line for row in rows[:start] if not self.header or row.line != self.header.line]
        self.body = rows[start:]
        if not self.body:
            raise InputError(f"{sheet.source} has a header, but no rows of data. Add some.")
        self.width = usual(row.extent for row in self.body)
        if self.header:
            self.width = max(self.width, self.header.extent)
        elif len({len(row.cells) for row in self.body}) == 1:  # The last column may be mostly gaps.
            self.width = max(row.extent for row in self.body)

    def table(self) -> Table:
        """The table of a sheet that holds all its rows."""
        for row in self.body:
            if len(row.cells) != self.width:
                self._check_row(row)
                row.cells[:] = (row.cells + [""] * self.width)[: self.width]
        columns: list[Column] = [list(cells) for cells in zip(*(row.cells for row in self.body), strict=True)]
        return self._assemble(columns, [row.line for row in self.body])

    def long_table(self, text: str) -> Table:
        """The table in `text`, of which the sheet holds only the first rows."""
        text = self._without_comments(unicodedata.normalize("NFC", text))
        line_count = text.count("\n") + (not text.endswith("\n"))
        check_size(self.sheet.source, line_count, self.width)
        columns, lines = self._parse(text, line_count)
        filled = [
            np.array(column, object) != "" if isinstance(column, list) else ~np.isnan(column) for column in columns
        ]
        counts = np.sum(filled, axis=0, dtype=np.int32)
        # pandas pads a short row, so the rows that may be too short or too long are looked at as they are written.
        may_be_short = ~filled[self.width - 1] & (counts > 0 if self.sheet.delimiter == " " else counts == 1)
        if len(doubtful := lines[may_be_short | np.any(filled[self.width :], axis=0)]):
            written = text.split("\n")
            for line in doubtful.tolist():
                self._check_row(Row(line, split_line(written[line - 1], self.sheet.delimiter)))
        table = Table(self.sheet.source, [], columns[: self.width], lines)
        table = table if counts.all() else table.only_rows(np.asarray(counts > 0))
        return self._assemble([table.columns[position] for position in range(self.width)], table.lines)

    def _is_marked_data(self, row: Row) -> bool:
        """Whether a row that starts with a comment mark has the table's shape, as one with the id #102 does."""
        first = row.cells[0].lstrip("#%/ ")
        is_data = (
            len(row.cells) == self.length
            and (self.header is None or row.line > self.header.line)
            and row.filled > 1
            and (any(map(is_number, row.cells[1:])) or not self.has_numbers)
            and (first != "" or self.sheet.delimiter != " ")
            and not (self.starts_with_numbers and " " in row.cells[0] and not is_number(first))
            and not self.options.is_raw_copy
        )
        (self.marked if is_data else self.comments).append(row.line)
        return is_data

    def _find_header(self, rows: list[Row]) -> tuple[Row | None, int]:
        """The header, and the place in `rows` at which the data starts."""
        divided = [row for row in rows if row.filled > 1] or rows
        width, filled = usual(row.extent for row in divided), usual(row.filled for row in divided)
        full = [row for row in rows if row.extent == width][-20:]
        numeric = [at for at in range(width) if 2 * sum(is_number(row.cells[at]) for row in full) >= len(full)]

        def amounts(row: Row) -> list[str]:
            return [row.cells[at] if at < len(row.cells) else "" for at in numeric]

        def is_wide(row: Row) -> bool:
            return row.filled >= max(filled - 1, min(filled, 2)) or (not row.cells[0] and row.extent == width)

        def could_be_header(row: Row) -> bool:
            # A first row of data may lack all its numbers, but it is likely to share a class with a later row.
            is_damaged_data = all(map(is_missing, amounts(row))) or _recurring(row, data) > 0
            return is_wide(row) and not (numeric and (is_damaged_data or any(map(is_number, amounts(row)))))

        data = [row for row in rows if numeric and all(map(is_number, amounts(row)))]
        first_data = rows.index(data[0]) if data else len(rows) - 1
        above = [self._uncommented(row) for row in self.sheet.comments if row.line < rows[first_data].line]
        comment = next((row for row in above[-1:] if row.extent == width and could_be_header(row)), None)
        top = self._count_titles(rows[:first_data], width)
        candidates = [at for at in range(first_data + 1) if could_be_header(rows[at])]
        if self.options.header is False:
            return None, top
        if not candidates and (counters := [at for at in range(top, first_data + 1) if _counts_columns(rows[at])]):
            top = counters[0]
            if rows[top].cells[0] and self.options.header is None and not self.options.is_raw_copy:
                raise self._ask(rows[top], "0, 1, 2, … could be data, or the columns' names as pandas writes them")
            is_numbered = "".join(rows[top].cells).isdecimal()
            names = [f"column {int(cell) + 1}" if cell and is_numbered else cell for cell in rows[top].cells]
            return Row(rows[top].line, names), top + 1
        if self.options.header and not candidates and not (comment and first_data == 0):
            candidates = [at for at, row in enumerate(rows) if is_wide(row)][:1]
        if not candidates:
            return comment, top
        start = candidates[-1] if numeric else candidates[0]
        # In a table with no numbers, the categories of a row of data come again, and the names in a header do not.
        if not numeric and self.options.header is None and (again := _recurring(rows[start], rows[start + 1 :])):
            if 2 * again <= rows[start].filled:
                raise self._ask(rows[start], "this could be data, or the columns' names")
            return comment, start
        # Of two rows that both look like a header, the second holds units or bad data, and must not pass unseen.
        while start - 1 in candidates and _is_twin(rows[start - 1], rows[start]):
            start -= 1
        if any(is_wide(row) and row.filled > 1 and is_number(row.cells[0]) for row in rows[:start]):
            return None, 0
        is_marked = rows[start].line in self.marked
        return self._uncommented(rows[start]) if is_marked else rows[start], start + 1

    def _count_titles(self, rows: list[Row], width: int) -> int:
        """The number of leading rows that are one piece of text."""
        for index, row in enumerate(rows):
            is_words = self.sheet.delimiter == " " and 2 * sum(map(is_number, row.cells)) < row.filled
            is_title = row.filled == 1 or (is_words and row.extent != width)
            if not is_title or is_number(first := next(filter(None, row.cells))) or is_missing(first):
                return index
        return len(rows)

    def _uncommented(self, row: Row) -> Row:
        first = row.cells[0].lstrip("#%/ ")
        return Row(row.line, [first, *row.cells[1:]] if first or self.sheet.delimiter != " " else row.cells[1:] or [""])

    def _ask(self, row: Row, doubt: str) -> InputError:
        return InputError(f"{self.sheet.source}, row {row.line}: {doubt}. Set problem.header to true or false.")

    def _check_row(self, row: Row) -> None:
        """Refuses a row that is too long. A short one has gaps at its end, unless spaces hide where they are."""
        by_spaces, is_long = self.sheet.delimiter == " ", row.extent > self.width
        if is_long or (len(row.cells) < self.width and (by_spaces or row.filled == 1)):
            quotes = " Put text that holds spaces in double quotes." if by_spaces and is_long else ""
            raise InputError(
                f"{self.sheet.source}, row {row.line}, column {min(row.extent, self.width) + 1}: the row has "
                f"{counted(row.extent, 'cell')}, and the table has {self.width} columns. Correct the row, or start it "
                f"with # if it is a note.{quotes}"
            )

    def _without_comments(self, text: str) -> str:
        """Empties the lines that are comments, and counts those of the whole text in place of the sheet's."""
        if not any(mark in text for mark in "#%/"):
            return text
        self.marked, self.comments, lines = [], [], text.split("\n")
        is_marked = re.compile(COMMENT_MARK).match
        for index, line in enumerate(lines):
            if is_marked(line) and not self._is_marked_data(Row(index + 1, split_line(line, self.sheet.delimiter))):
                lines[index] = ""
        return "\n".join(lines)

    def _parse(self, text: str, line_count: int) -> tuple[list[Column], Integers]:
        """The columns of the data and some spare ones, with a row for each empty line too; and each row's line."""
        import pandas as pd

        delimiter, first, sample = self.sheet.delimiter, self.body[0].line, self.body[:SAMPLE_ROWS]
        if len(delimiter.encode()) > 1:
            content, separator = text.replace(delimiter, STAND_IN), STAND_IN
        else:
            content, separator = text, r"\s+" if delimiter == " " else delimiter
        mark = self.options.decimal or evident_mark(cell for row in sample for cell in row.cells)
        positions = range(max(self.width, *(len(row.cells) for row in self.body)) + 1)
        numeric = [at for at in positions if any(is_number(cell) for row in sample for cell in row.cells[at : at + 1])]
        texts = [at for at in range(self.width) if at not in numeric]
        gaps: dict[Any, list[str]] = {at: [""] for at in positions if at not in texts}
        try:
            with warnings.catch_warnings(action="ignore"):  # It warns of a column that mixes numbers and text.
                frame: Any = pd.read_csv(
                    _TextStream(content, first),
                    sep=separator,
                    names=list(positions),
                    # Until the mark is known, a number that has one stays text, for `Table` to judge.
                    decimal=mark or ("." if delimiter == "," else "\x02"),
                    dtype=dict.fromkeys(texts, object),
                    keep_default_na=False,
                    na_values=gaps,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except pd.errors.ParserError as error:
            # pandas counts records and not lines, so the faulty row is found by splitting them.
            for row in split_lines(self.sheet.source, text.split("\n"), delimiter).rows:
                if row.line >= first:
                    self._check_row(row)
            raise InputError(f"{self.sheet.source}: {str(error).strip()}. Give every row the same cells.") from None
        columns = [_column(frame.pop(at).to_numpy(), delimiter) for at in positions]
        lines = np.arange(first, first + len(columns[0]))
        if lines[-1] < line_count:  # Some quoted cells hold line breaks.
            for column in (column for column in columns if isinstance(column, list)):
                lines[1:] += np.cumsum([cell.count("\n") for cell in column[:-1]], dtype=np.int64)
        return columns, lines

    def _assemble(self, columns: list[Column], lines: Sequence[int] | Integers) -> Table:
        source, header = self.sheet.source, self.header
        names = [self._name(cell) for cell in header.cells] if header else [""] * self.width
        if header and header.extent == len(names) == self.width - 1 and self._holds_row_names(columns[0]):
            names.insert(0, "")
        if header and len(names) < self.width:
            raise InputError(
                f"{source}, row {header.line}: the header has {len(names)} names, but the rows have "
                f"{self.width} cells. Name every column. With decimal commas, separate cells by semicolons."
            )
        kept = [at for at, column in enumerate(columns) if names[at] or not isinstance(column, list) or any(column)]
        if cell_text(columns[kept[0]][-1]).casefold().rstrip(":") in _SUMMARIES:
            raise InputError(f"{source}, row {lines[-1]}: this row sums up the others. Delete it.")
        table = Table(
            source,
            [names[at] for at in kept],
            [columns[at] for at in kept],
            lines,
            semicolons=self.sheet.delimiter == ";",
            other_cells=[cell for row in self.body[:SAMPLE_ROWS] for cell in row.cells],
            notices=self.sheet.notices,
        )
        if self.titles:
            table = table.with_notice(f"skipped {some_rows(self.titles)} above the table, as titles.")
        if comments := [line for line in self.comments if not header or line != header.line]:
            table = table.with_notice(f"skipped {some_rows(comments)} as comments.")
        if marked := [line for line in self.marked if line >= lines[0]]:
            table = table.with_notice(
                f"read {some_rows(marked)} as data, since a row with the table's shape is no comment, whatever it "
                "starts with. To leave such a row out, delete it."
            )
        return table.without_index()

    def _name(self, cell: str) -> str:
        name = " ".join(cell.split())
        return name[1:-1].strip() if re.fullmatch("'[^']*'", name) and not self.options.is_raw_copy else name

    def _holds_row_names(self, column: Column) -> bool:
        """Whether this is the first column that R leaves out of its header."""
        cells = [canonical(cell_text(cell)) for cell in column]
        # An unquoted decimal comma also makes every row one cell longer than the header.
        if self.sheet.delimiter == "," and any(map(is_number, cells)):
            return cells == [str(row + 1) for row in range(len(cells))]
        return could_be_index(column) and len(set(cells)) == len(cells)


class _TextStream(io.StringIO):
    """Reads a string from the given line on. `io.StringIO` itself would copy it, at four bytes for each character."""

    def __init__(self, text: str, line: int) -> None:
        super().__init__()
        self._text, self._position = text, 0
        for _ in range(line - 1):
            self._position = text.index("\n", self._position) + 1

    def read(self, size: int | None = -1) -> str:
        start = self._position
        self._position = len(self._text) if size is None or size < 0 else start + size
        return self._text[start : self._position]


def some_rows(lines: Sequence[int] | Integers) -> str:
    """A count of rows with the first few line numbers, for a notice: "2 rows (3, 6)"."""
    return f"{counted(len(lines), 'row')} ({', '.join(map(str, lines[:5]))}{', …' if len(lines) > 5 else ''})"


def _column(values: Any, delimiter: str) -> Column:
    """One of pandas' columns. Whole numbers that a float cannot hold stay text, since they may be labels."""
    if values.dtype.kind == "f" or (values.dtype.kind == "i" and np.abs(values).max() < 2**53):
        return np.asarray(values, np.float64)
    cells = ["" if value != value else cell_text(value) for value in values.tolist()]
    if len(delimiter.encode()) > 1:
        return [cell.replace(STAND_IN, delimiter) if STAND_IN in cell else cell for cell in cells]
    return cells


def _is_twin(upper: Row, lower: Row) -> bool:
    return upper.line + 1 == lower.line and upper.extent == lower.extent and upper.filled >= lower.filled


def _recurring(row: Row, others: list[Row]) -> int:
    """How many of a row's texts come again in the same column of the other rows."""
    texts = [(at, cell) for at, cell in enumerate(row.cells) if cell and not is_number(cell)]
    return sum(any(other.cells[at : at + 1] == [cell] for other in others) for at, cell in texts)


def _counts_columns(row: Row) -> bool:
    """Whether the row is pandas' default header 0, 1, 2, …, perhaps with a named column at either end."""
    digits = [cell for cell in row.cells if is_number(cell)]
    least = 2 if row.cells[0] == "" or len(digits) == len(row.cells) else 3
    is_whole = not any(map(is_missing, row.cells[1 : row.extent]))
    return len(digits) >= least and is_whole and digits == [str(number) for number in range(len(digits))]
