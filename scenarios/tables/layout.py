"""Finds the table in a text file or a worksheet: tells its titles, comments, header and data apart.

The first rows settle the layout, and pandas reads the data.
"""

import io
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ...protocol.errors import InputError
from ..files.text import counted
from .cells import (
    SAMPLE_ROWS,
    STAND_IN,
    Row,
    Sheet,
    canonical,
    cell_text,
    evident_mark,
    is_comment,
    is_missing,
    is_number,
    split_line,
    split_lines,
    usual,
)
from .table import Column, Frame, Table, TableOptions, check_size, could_be_index, tidy

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def text_table(source: str, content: bytes, options: TableOptions) -> Table:
    """Returns the table in a delimited text, which is encoded as UTF-8."""
    sheet = split_lines(source, _lines(content), options.separator, most=2 * SAMPLE_ROWS)
    layout, delimiter, marked = Layout(sheet, options), sheet.delimiter, []
    if any(mark in content for mark in b"#%/"):
        numbered = enumerate(_lines(content), 1)
        marked = [Row(number, split_line(line, delimiter)) for number, line in numbered if is_comment(line)]
    if comments := {row.line for row in marked if not layout.is_data(row)}:
        numbered_bytes = enumerate(io.BytesIO(content), 1)
        content = b"".join(b"\n" if number in comments else line for number, line in numbered_bytes)
    check_size(source, content.count(b"\n"), layout.width)
    try:
        frame = _parse(content, layout)
    except ValueError as error:
        layout.check_rows(split_lines(source, _lines(content), delimiter).rows)
        raise InputError(f"{source}: {str(error).strip()}. Give every row the same cells.") from None
    # pandas pads a short row, so the rows that may be too short or too long are looked at as they are written.
    filled = _filled(frame)
    counts = filled.to_numpy().sum(axis=1)
    is_short = ~filled[layout.width - 1] & (counts > 0 if delimiter == " " else counts == 1)
    if doubtful := set(frame.index[is_short | filled.iloc[:, layout.width :].any(axis=1)]):
        numbered = enumerate(_lines(content), 1)
        layout.check_rows([Row(number, split_line(line, delimiter)) for number, line in numbered if number in doubtful])
    return layout.table(frame, marked, layout.sample)


def _lines(content: bytes) -> Iterator[str]:
    return (line.decode().removesuffix("\n") for line in io.BytesIO(content))


def _parse(content: bytes, layout: "Layout") -> Frame:
    """Parses all lines from the first row of data on, even empty ones, with a spare column to catch long rows."""
    import pandas as pd

    delimiter, first = layout.sheet.delimiter, layout.body[0].line
    separator = STAND_IN if len(delimiter.encode()) > 1 else delimiter
    stream = io.BytesIO(content if separator == delimiter else content.replace(delimiter.encode(), STAND_IN.encode()))
    for _ in range(first - 1):
        stream.readline()
    positions = range(max(layout.width, *(len(row.cells) for row in layout.body)) + 1)
    samples = {at: [row.cells[at] for row in layout.body if at < len(row.cells)] for at in range(layout.width)}
    mark = layout.options.decimal or evident_mark(layout.sample)
    # pandas reads the integer -0 as 0, which would change the hash of the rows that an older run folder holds.
    has_minus_zero = layout.options.is_raw_copy and re.search(f"-0+(?![0-9{mark or '.'}])".encode(), content)
    with stream, warnings.catch_warnings(action="ignore"):  # It warns of a column that mixes numbers and text.
        frame = pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            names=list(positions),
            # Until the mark is known, a number that has one stays text, for `Table` to judge.
            decimal=mark or ("." if delimiter == "," else "\x02"),
            dtype={at: object for at, cells in samples.items() if has_minus_zero or _are_labels(cells)},
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    if separator != delimiter:
        frame = frame.replace(STAND_IN, delimiter, regex=True)
    if first + len(frame) > content.count(b"\n") + (not content.endswith(b"\n")):
        return tidy(frame, range(first, first + len(frame)))
    # Some quoted cells hold line breaks.
    heights = 1 + frame.select_dtypes(exclude="number").map(lambda cell: str(cell).count("\n")).sum(axis=1)
    return tidy(frame, (first + heights.cumsum() - heights).to_numpy(np.int64))


class _Shape:
    """What most of the rows look like: their `width`, the `numeric` columns, and the rows that are surely `data`."""

    def __init__(self, rows: list[Row]) -> None:
        divided = [row for row in rows if row.filled > 1] or rows
        self.width, self._filled = usual(row.extent for row in divided), usual(row.filled for row in divided)
        full = [row.cells for row in rows if row.extent == self.width][-20:]
        self.numeric = [at for at in range(self.width) if 2 * sum(is_number(own[at]) for own in full) >= len(full)]
        self.data = [row for row in rows if self.numeric and all(map(is_number, self._amounts(row)))]

    def is_wide(self, row: Row) -> bool:
        has_index = not row.cells[0] and row.extent == self.width
        return has_index or row.filled >= max(self._filled - 1, min(self._filled, 2))

    def could_name(self, row: Row) -> bool:
        """Tells whether the row could be the header. A data row with no numbers tends to share a later row's class."""
        amounts = self._amounts(row)
        is_data = any(map(is_number, amounts)) or all(map(is_missing, amounts)) or _recurring(row, self.data) > 0
        return self.is_wide(row) and not (self.numeric and is_data)

    def _amounts(self, row: Row) -> list[str]:
        return [row.cells[at] if at < len(row.cells) else "" for at in self.numeric]


class Layout:
    """What the first rows of a sheet are: `titles`, a `header` or none, and the `body` of data."""

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        if not sheet.rows:
            raise InputError(f"{sheet.source} has no rows of data. Add some, or name another table.")
        self.sheet, self.options = sheet, options
        top = sheet.rows[:SAMPLE_ROWS]
        self._cells_per_row = usual(len(row.cells) for row in top)
        self._has_numbers = len(top) == 1 or any(is_number(cell) for row in top for cell in row.cells)
        self._starts_with_numbers = all(is_number(row.cells[0]) for row in top[len(top) // 2 :])
        # The header is first sought among the rows with no comment mark, since no row above it is data.
        plain_header = self._find_header(top)[0]
        self._header_line = plain_header.line if plain_header else 0
        rows = sorted([*sheet.rows, *filter(self.is_data, sheet.comments)])
        self.header, start = self._find_header(rows[:SAMPLE_ROWS])
        self.titles = [row.line for row in rows[:start] if not self.header or row.line != self.header.line]
        self.body = rows[start:]
        if not self.body:
            raise InputError(f"{sheet.source} has a header, but no rows of data. Add some.")
        self.sample = [cell for row in self.body[:SAMPLE_ROWS] for cell in row.cells]
        self.width = usual(row.extent for row in self.body)
        if self.header:
            self.width = max(self.width, self.header.extent)
        elif len({len(row.cells) for row in self.body}) == 1:  # The last column may be mostly gaps.
            self.width = max(row.extent for row in self.body)

    def is_data(self, marked: Row) -> bool:
        """Tells whether a row that starts with a comment mark has the table's shape, as one with the id #102 does."""
        first = marked.cells[0].lstrip("#%/ ")
        return (
            len(marked.cells) == self._cells_per_row
            and marked.line > self._header_line
            and marked.filled > 1
            and (any(map(is_number, marked.cells[1:])) or not self._has_numbers)
            and (first != "" or self.sheet.delimiter != " ")
            and not (self._starts_with_numbers and " " in marked.cells[0] and not is_number(first))
            and not self.options.is_raw_copy
        )

    def check_rows(self, rows: list[Row]) -> None:
        """Refuses a row that is too long. A short one has gaps at its end, unless spaces hide where they are."""
        by_spaces = self.sheet.delimiter == " "
        for row in rows:
            is_long = row.extent > self.width
            is_short = len(row.cells) < self.width and (by_spaces or row.filled == 1)
            if row.line >= self.body[0].line and (is_long or is_short):
                quotes = " Put text that holds spaces in double quotes." if by_spaces and is_long else ""
                raise InputError(
                    f"{self.sheet.source}, row {row.line}, column {min(row.extent, self.width) + 1}: the row has "
                    f"{counted(row.extent, 'cell')}, and the table has {self.width} columns. Correct the row, or "
                    f"start it with # if it is a note.{quotes}"
                )

    def table(self, frame: Frame, marked: list[Row], sample: Sequence[str]) -> Table:
        """Names the columns of the data in `frame`, and tells what became of the titles and the `marked` rows."""
        source, filled = self.sheet.source, _filled(frame)
        frame = frame.loc[np.asarray(filled.to_numpy().any(axis=1))]
        names = self._names(frame[0])
        kept = [at for at in range(self.width) if names[at] or filled[at].any()]
        frame = frame[kept].set_axis(range(len(kept)), axis=1)
        table = Table(source, [names[at] for at in kept], frame, notices=self.sheet.notices)
        if cell_text(frame.iat[-1, 0]).casefold().rstrip(":") in _SUMMARIES:
            raise InputError(f"{source}, row {frame.index[-1]}: this row sums up the others. Delete it.")
        if self.titles:
            table = table.with_notice(f"skipped {some_rows(self.titles)} above the table, as titles.")
        marked = [row for row in marked if not self.header or row.line != self.header.line]
        if comments := [row.line for row in marked if not self.is_data(row)]:
            table = table.with_notice(f"skipped {some_rows(comments)} as comments.")
        if data := [row.line for row in marked if row.line in frame.index]:
            table = table.with_notice(
                f"read {some_rows(data)} as data, since a row with the table's shape is no comment, whatever it "
                "starts with. To leave such a row out, delete it."
            )
        return table.with_marks(self.options.decimal, sample, self.sheet.delimiter == ";").without_index()

    def _names(self, first_column: Column) -> list[str]:
        if not self.header:
            return [""] * self.width
        names = [" ".join(cell.split()) for cell in self.header.cells]
        if not self.options.is_raw_copy:
            names = [re.sub("^' ?([^']*?) ?'$", r"\1", name) for name in names]
        if self.header.extent == len(names) == self.width - 1 and self._holds_row_names(first_column):
            names.insert(0, "")
        if len(names) < self.width:
            raise InputError(
                f"{self.sheet.source}, row {self.header.line}: the header has {len(names)} names, but the rows have "
                f"{self.width} cells. Name every column. With decimal commas, separate cells by semicolons."
            )
        return names

    def _find_header(self, rows: list[Row]) -> tuple[Row | None, int]:
        """Returns the header, and the place in `rows` at which the data starts."""
        shape, wanted = _Shape(rows), self.options.header
        first_data = rows.index(shape.data[0]) if shape.data else len(rows) - 1
        top = self._count_titles(rows[:first_data], shape.width)
        if wanted is False:
            return None, top
        above = [self._uncommented(row) for row in self.sheet.comments if row.line < rows[first_data].line]
        comment = next((row for row in above[-1:] if row.extent == shape.width and shape.could_name(row)), None)
        candidates = [at for at in range(first_data + 1) if shape.could_name(rows[at])]
        if not candidates and (counters := [at for at in range(top, first_data + 1) if _counts_columns(rows[at])]):
            return self._numbered(rows[counters[0]]), counters[0] + 1
        if wanted and not candidates and not (comment and first_data == 0):
            candidates = [at for at, row in enumerate(rows) if shape.is_wide(row)][:1]
        if not candidates:
            return comment, top
        start = candidates[-1] if shape.numeric else candidates[0]
        # In a table with no numbers, the categories of a row of data come again, and the names in a header do not.
        if not shape.numeric and wanted is None and (again := _recurring(rows[start], rows[start + 1 :])):
            if 2 * again <= rows[start].filled:
                raise self._ask(rows[start], "this could be data, or the columns' names")
            return comment, start
        # Of two rows that both look like a header, the second holds units or bad data, and must not pass unseen.
        while start - 1 in candidates and _is_twin(rows[start - 1], rows[start]):
            start -= 1
        if any(shape.is_wide(row) and row.filled > 1 and is_number(row.cells[0]) for row in rows[:start]):
            return None, 0
        return self._uncommented(rows[start]) if rows[start] in self.sheet.comments else rows[start], start + 1

    def _numbered(self, row: Row) -> Row:
        """Returns the header that a row 0, 1, 2, … stands for."""
        if row.cells[0] and self.options.header is None and not self.options.is_raw_copy:
            raise self._ask(row, "0, 1, 2, … could be data, or the columns' names as pandas writes them")
        if not "".join(row.cells).isdecimal():
            return row
        return Row(row.line, [cell and f"column {int(cell) + 1}" for cell in row.cells])

    def _count_titles(self, rows: list[Row], width: int) -> int:
        """Returns the number of leading rows that are one piece of text."""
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

    def _holds_row_names(self, column: Column) -> bool:
        """Tells whether this is the first column that R leaves out of its header."""
        cells = [canonical(cell_text(cell)) for cell in column]
        # An unquoted decimal comma also makes every row one cell longer than the header.
        if self.sheet.delimiter == "," and any(map(is_number, cells)):
            return cells == [str(row + 1) for row in range(len(cells))]
        return could_be_index(column) and len(set(cells)) == len(cells)


def some_rows(lines: Sequence[int]) -> str:
    """Returns a count of rows with the first few line numbers, for a notice: "2 rows (3, 6)"."""
    return f"{counted(len(lines), 'row')} ({', '.join(map(str, lines[:5]))}{', …' if len(lines) > 5 else ''})"


def _filled(frame: Frame) -> Frame:
    return frame.notna() & frame.ne("")


def _are_labels(cells: list[str]) -> bool:
    """Tells whether a column starts with no number, or with identifiers that are too long for a float."""
    return not any(map(is_number, cells)) or any(len(cell) > 15 and cell.isdecimal() for cell in cells)


def _is_twin(upper: Row, lower: Row) -> bool:
    return upper.line + 1 == lower.line and upper.extent == lower.extent and upper.filled >= lower.filled


def _recurring(row: Row, others: list[Row]) -> int:
    """Counts a row's texts that occur again in the same column of the other rows."""
    texts = [(at, cell) for at, cell in enumerate(row.cells) if cell and not is_number(cell)]
    return sum(any(other.cells[at : at + 1] == [cell] for other in others) for at, cell in texts)


def _counts_columns(row: Row) -> bool:
    """Tells whether the row is pandas' default header 0, 1, 2, …, perhaps with a named column at either end."""
    digits = [cell for cell in row.cells if is_number(cell)]
    least = 2 if row.cells[0] == "" or len(digits) == len(row.cells) else 3
    is_whole = not any(map(is_missing, row.cells[1 : row.extent]))
    return len(digits) >= least and is_whole and digits == [str(number) for number in range(len(digits))]
