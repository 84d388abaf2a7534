"""Splits a delimited text into rows of cells, for tables and graphs alike.

The first rows are split here, so that the caller can tell titles, header and data apart. pandas reads the data.
"""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...protocol.errors import InputError
from ..files.text import counted, some_rows
from .cells import EXCEL_ERROR, are_several_numbers, evident_mark, is_number
from .table import Frame, Table, TableOptions, check_size, tidy

STAND_IN = "\x01"
"""Separates a worksheet's cells, and replaces a delimiter of several characters, since the parsers take only one."""
_FIRST_ROWS = 200
_END = "\x00"
_COMMENT = re.compile(rf'[^\S\n]*(?:(?!{EXCEL_ERROR})#|%|//|"# )')


class Row(NamedTuple):
    line: int
    """The row's number, as an editor or a spreadsheet shows it."""
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds something."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    source: str
    content: bytes
    """The whole text, in UTF-8."""
    delimiter: str
    """One character. A space stands for any run of spaces and tabs."""
    notices: tuple[str, ...] = ()

    @cached_property
    def rows(self) -> list[Row]:
        """The first rows that are neither empty nor marked."""
        return list(islice(self.rows_from(1), _FIRST_ROWS))

    @cached_property
    def marked(self) -> list[Row]:
        """All rows that start with a comment mark, which they keep."""
        lines = enumerate(_lines(self.content) if any(mark in self.content for mark in b"#%/") else (), 1)
        return [Row(number, _split_line(line, self.delimiter)) for number, line in lines if _COMMENT.match(line)]

    def rows_from(self, first: int) -> Iterator[Row]:
        """Yields all rows that are neither empty nor marked, from this line on."""
        lines = ("" if _COMMENT.match(line) else line for line in _lines(self.content))
        try:
            yield from (row for row in _split(lines, self.delimiter) if row.line >= first)
        except csv.Error as error:
            raise InputError(f"{self.source}, {error}. Close or remove the quotation mark.") from None

    def uncommented(self, row: Row) -> Row:
        first = row.cells[0].lstrip("#%/ ")
        return Row(row.line, [first, *row.cells[1:]] if first or self.delimiter != " " else row.cells[1:] or [""])

    def table(
        self,
        names: Sequence[str],
        body: list[Row],
        options: TableOptions,
        *,
        titles: Sequence[Row],
        comments: Sequence[Row],
        as_text: Collection[int],
    ) -> Table:
        """Reads the data, of which `body` is the first rows. The columns in `as_text` are kept as they are written."""
        check_size(self.source, self.content.count(b"\n"), width := len(names))
        sample = [cell for row in body for cell in row.cells]
        frame = self._parse(width, body, options.decimal or evident_mark(sample), comments, as_text)
        filled = frame.notna() & frame.ne("")
        counts = filled.to_numpy().sum(axis=1, dtype=np.int32)
        # pandas pads a short row, so the rows that may be too short or too long are looked at as they are written.
        is_short = ~filled[width - 1] & (counts > 0 if self.delimiter == " " else counts == 1)
        if doubtful := set(frame.index[is_short | filled.iloc[:, width:].any(axis=1)]):
            lines = ((number, line) for number, line in enumerate(_lines(self.content), 1) if number in doubtful)
            self._check_rows((Row(number, _split_line(line, self.delimiter)) for number, line in lines), width)
        table = Table(self.source, names, frame.iloc[:, :width].loc[counts > 0], notices=self.notices)
        for rows, kind in (titles, "above the table, as titles"), (comments, "as comments"):
            if rows:
                table = table.with_notice(f"skipped {some_rows([row.line for row in rows])} {kind}.")
        return table.with_marks(options.decimal, sample, self.delimiter == ";")

    def _parse(
        self, width: int, body: list[Row], mark: str | None, comments: Sequence[Row], as_text: Collection[int]
    ) -> Frame:
        """Parses all lines from the first row of data on, even empty ones, with a spare column to catch long rows."""
        import pandas as pd

        content, first = self.content, body[0].line
        if skipped := {row.line for row in comments if row.line > first}:
            content = b"".join(b"\n" if at in skipped else line for at, line in enumerate(io.BytesIO(content), 1))
        stream = io.BytesIO(content)
        for _ in range(first - 1):
            stream.readline()
        try:
            with warnings.catch_warnings(action="ignore"):  # It warns of a column that mixes numbers and text.
                frame = pd.read_csv(
                    stream,
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    names=range(max(width, *(len(row.cells) for row in body)) + 1),
                    # Until the mark is known, a number that has one stays text, for `Table` to judge.
                    decimal=mark or ("." if self.delimiter == "," else "\x02"),
                    dtype=dict.fromkeys(as_text, object),
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except ValueError as error:
            self._check_rows(self.rows_from(first), width)
            raise InputError(f"{self.source}: {str(error).strip()}. Give every row the same cells.") from None
        if first + len(frame) > content.count(b"\n") + (not content.endswith(b"\n")):
            return tidy(frame, range(first, first + len(frame)))
        # Some quoted cells hold line breaks.
        heights = 1 + frame.select_dtypes(exclude="number").map(lambda cell: str(cell).count("\n")).sum(axis=1)
        return tidy(frame, (first + heights.cumsum() - heights).to_numpy(np.int64))

    def _check_rows(self, rows: Iterable[Row], width: int) -> None:
        """Refuses a row that is too long. A short one has gaps at its end, unless spaces hide where they are."""
        by_spaces = self.delimiter == " "
        for row in rows:
            if row.extent > width or (len(row.cells) < width and (by_spaces or row.filled == 1)):
                quotes = " Put text that holds spaces in double quotes." if by_spaces and row.extent > width else ""
                raise InputError(
                    f"{self.source}, row {row.line}, column {min(row.extent, width) + 1}: the row has "
                    f"{counted(row.extent, 'cell')}, and the table has {width} columns. Correct the row, or start it "
                    f"with # if it is a note.{quotes}"
                )


def text_sheet(source: str, text: str, delimiter: str | None = None, notices: Sequence[str] = ()) -> Sheet:
    """Without a `delimiter`, it takes the one that Excel's line sep= declares, or else the one that the rows show."""
    if declared := re.match(r'"?sep=(.)"?[;, \t]*$', text, re.IGNORECASE | re.MULTILINE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter and len(delimiter.encode()) > 1:
        parts = text.split('"')  # Every second part lies inside quotes.
        parts[::2] = [part.replace(delimiter, STAND_IN) for part in parts[::2]]
        text, delimiter = '"'.join(parts), STAND_IN
    content = unicodedata.normalize("NFC", text).encode()
    if not delimiter:
        plain = (line[:2000] for line in _lines(content) if line.strip() and not _COMMENT.match(line))
        delimiter, doubt = _find_delimiter(list(islice(plain, _FIRST_ROWS)))
        notices = [*notices, f"{source}: {doubt}."] if doubt else notices
    return Sheet(source, content, delimiter, tuple(notices))


def usual(counts: Iterable[int]) -> int:
    """Returns the most common count. Of equally common ones it is the last, since titles come first."""
    return Counter(reversed(list(counts))).most_common(1)[0][0]


def _lines(content: bytes) -> Iterator[str]:
    return (line.decode().removesuffix("\n") for line in io.BytesIO(content))


def _split_line(line: str, delimiter: str) -> list[str]:
    """Returns the cells of one line. If it leaves a quotation mark open, its quotation marks are dropped."""
    for text in line, line.replace('"', ""):
        with suppress(csv.Error):
            return next((row.cells for row in _split([text], delimiter)), [""])
    return [line]


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # An unclosed quotation mark swallows the rest of the file, and this last line with it.
    reader = csv.reader((line + "\n" for line in chain(lines, [_END])), delimiter=delimiter, skipinitialspace=True)
    line = 1
    with suppress(csv.Error):
        for raw in reader:
            if raw == [_END]:
                return
            if raw and _END in raw[-1]:
                break
            if any(cells := list(map(str.strip, raw))):
                yield Row(line, cells)
            line = reader.line_num + 1
    raise csv.Error(f"row {line}: a cell does not end")


def _find_delimiter(sample: Sequence[str]) -> tuple[str, str]:
    """Returns the delimiter that leaves the most digits in cells that are numbers, and any doubt about that choice."""
    outside_quotes = re.sub(r'(?<!\S)"[^"]*"(?!\S)', "", "\n".join(sample))
    marks = [mark for mark in "\t;|," if mark in outside_quotes]
    splits = {mark: [_split_line(line, mark) for line in sample] for mark in (*marks, " ")}
    # Titles come first, so the lower half shows the table.
    lower = {mark: rows[(len(rows) - 1) // 2 :] for mark, rows in splits.items()}

    def digits(mark: str) -> int:
        return sum(map(str.isdigit, "".join(cell for row in lower[mark] for cell in row if is_number(cell))))

    def even_rows(mark: str) -> int:
        return max(Counter(map(len, splits[mark])).values())

    dividing = [mark for mark in marks if 2 * sum(len(row) > 1 for row in lower[mark]) >= len(lower[mark])]
    best = max(dividing, key=lambda mark: (digits(mark), even_rows(mark)), default=" ")
    crowded = [cell for row in lower[best] for cell in row if are_several_numbers(cell)]
    if best not in "\t," or not crowded or even_rows(" ") < even_rows(best):
        return best, ""
    if best == ",":  # The commas are decimal marks, as in "1,5 2,5".
        return " ", ""
    if all(map(is_number, crowded)):
        return best, 'a space is taken to group thousands. If it separates cells, set problem.delimiter = "space"'
    return " ", 'both spaces and tabs separate cells. If only tabs do, set problem.delimiter = "tab"'
