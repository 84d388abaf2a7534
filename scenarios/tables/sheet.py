"""Splits a delimited text or a worksheet into rows of cells, for tables and graphs alike.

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
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ...protocol.errors import InputError, suggestion
from ..files import File, counted, listing, open_archive, refusing, some_rows
from .cells import EXCEL_ERROR, UNSAVED, are_several_numbers, cell_text, evident_mark, is_ambiguous, is_number, name_key
from .table import Table, TableOptions, check_size

_STAND_IN = "\x01"
"""Separates a worksheet's cells, and replaces a delimiter of several characters, since the parsers take only one."""
_FIRST_ROWS = 200
_END = "\x00"
_COMMENT = re.compile(rf'[^\S\n]*(?:(?!{EXCEL_ERROR})#|%|//|"# )')
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    line: int
    """The row's number, as an editor or a spreadsheet shows it."""
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def extent(self) -> int:
        """The number of cells up to the last non-empty one."""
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
        """The first rows that are not empty and do not start with a comment mark."""
        return list(islice(self.rows_from(1), _FIRST_ROWS))

    @cached_property
    def marked(self) -> list[Row]:
        """All rows that start with a comment mark. The mark stays in the first cell."""
        lines = enumerate(_lines(self.content) if any(mark in self.content for mark in b"#%/") else (), 1)
        return [Row(number, _split_line(line, self.delimiter)) for number, line in lines if _COMMENT.match(line)]

    def marked_data(self) -> list[Row]:
        """Returns the rows that start with a comment mark but have the table's shape, such as one with the id #102."""
        rows, length = self.rows, usual(len(row.cells) for row in self.rows)
        has_numbers = len(rows) == 1 or any(is_number(cell) for row in rows for cell in row.cells)
        starts_with_numbers = all(is_number(row.cells[0]) for row in rows[len(rows) // 2 :])

        def is_data(row: Row) -> bool:
            first = row.cells[0].lstrip("#%/ ")
            is_remark = starts_with_numbers and " " in row.cells[0] and not is_number(first)
            has_shape = len(row.cells) == length and row.filled > 1 and (first != "" or self.delimiter != " ")
            return has_shape and not is_remark and (any(map(is_number, row.cells[1:])) or not has_numbers)

        return list(filter(is_data, self.marked))

    def rows_from(self, first: int) -> Iterator[Row]:
        """Yields the rows from line `first` on, except empty rows and those that start with a comment mark."""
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
        """Reads all the data, whose first rows are `body`. The columns in `as_text` are not parsed as numbers."""
        check_size(self.source, self.content.count(b"\n"), width := len(names))
        sample = [cell for row in body for cell in row.cells]
        table = self._parse(width, body, options.decimal or evident_mark(sample), comments, as_text)
        filled = np.array([column.filled for column in table.columns.values()])
        counts = filled.sum(axis=0, dtype=np.int32)
        # pandas pads short rows, so rows that may be too short or too long are checked in the original text.
        is_short = ~filled[width - 1] & (counts > 0 if self.delimiter == " " else counts == 1)
        if doubtful := set(table.lines[is_short | filled[width:].any(axis=0)].tolist()):
            lines = ((number, line) for number, line in enumerate(_lines(self.content), 1) if number in doubtful)
            self._check_rows((Row(number, _split_line(line, self.delimiter)) for number, line in lines), width)
        table = replace(table.only_columns(range(width)), header=names, notices=self.notices).only_rows(counts > 0)
        for rows, kind in (titles, "above the table, as titles"), (comments, "as comments"):
            if rows:
                table = table.with_notice(f"skipped {some_rows([row.line for row in rows])} {kind}.")
        return table.with_marks(options.decimal, sample, self.delimiter == ";")

    def _parse(
        self, width: int, body: list[Row], mark: str | None, comments: Sequence[Row], as_text: Collection[int]
    ) -> Table:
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
                    # If the decimal mark is unknown, decimals stay text, and `Table` parses them later.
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
        table = Table.of(self.source, [""] * frame.shape[1], (column for _, column in frame.items()))
        if first + len(frame) > content.count(b"\n") + (not content.endswith(b"\n")):
            return replace(table, lines=table.lines + first - 1)
        # Some quoted cells hold line breaks.
        heights = 1 + frame.select_dtypes(exclude="number").map(lambda cell: str(cell).count("\n")).sum(axis=1)
        return replace(table, lines=(first + heights.cumsum() - heights).to_numpy(np.int64))

    def _check_rows(self, rows: Iterable[Row], width: int) -> None:
        """Refuses rows that are too long, and short rows that have one value or whose gaps a space delimiter hides."""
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
    """Returns a text's Sheet. The delimiter defaults to the one in Excel's `sep=` line, or else is inferred."""
    if declared := re.match(r'"?sep=(.)"?[;, \t]*$', text, re.IGNORECASE | re.MULTILINE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter and len(delimiter.encode()) > 1:
        parts = text.split('"')  # Every second part lies inside quotes.
        parts[::2] = [part.replace(delimiter, _STAND_IN) for part in parts[::2]]
        text, delimiter = '"'.join(parts), _STAND_IN
    content = unicodedata.normalize("NFC", text).encode()
    if not delimiter:
        plain = (line[:2000] for line in _lines(content) if line.strip() and not _COMMENT.match(line))
        delimiter, doubt = _find_delimiter(list(islice(plain, _FIRST_ROWS)))
        notices = [*notices, f"{source}: {doubt}."] if doubt else notices
    return Sheet(source, content, delimiter, tuple(notices))


def usual(counts: Iterable[int]) -> int:
    """Returns the most common count. A tie goes to the one that occurs last, since titles come first."""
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
    # The sentinel line `_END` detects an unclosed quotation mark, which would swallow it into a cell.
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
    """Returns the delimiter that puts the most digits into numeric cells, and a notice if the choice is uncertain."""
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


def workbook_sheet(file: File, options: TableOptions, fix: str, keeps_hidden: bool = False) -> Sheet:
    """Returns the sheet that the options name, or else the only visible one that holds a table.

    `fix` is the advice if several hold one. Hidden rows are skipped, unless it `keeps_hidden` ones.
    """
    from openpyxl import load_workbook

    if file.head.startswith(_COMPOUND_FILE):
        raise InputError(f"{file} has a password, or is an old .xls file. Save it as .xlsx with no password.")
    with (
        refusing(f"{file} is not a readable workbook", "Save it as .xlsx or CSV."),
        warnings.catch_warnings(action="ignore"),  # openpyxl warns about styles, which do not matter here.
        file.open() as content,
    ):
        open_archive(file, content)
        book = load_workbook(content, read_only=True, keep_links=False)
        titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if options.sheet is not None:
            titles = [title for title in book.sheetnames if name_key(title) == name_key(options.sheet)]
            if not titles:
                hint = suggestion(options.sheet, book.sheetnames)
                raise InputError(f"problem.sheet: {file} has no sheet {options.sheet!r}. {hint}")
        sheets = {title: _read_worksheet(file, book[title], options.decimal, keeps_hidden) for title in titles}
    filled = [title for title in titles if sheets[title].rows]
    tables = [title for title in titles if _holds_numbers(sheets[title])] or filled or titles[:1]
    if len(tables) != 1:
        raise InputError(f"{file} has data on the sheets {listing(tables)}. {fix}")
    sheet = sheets[tables[0]]
    others = [title for title in book.sheetnames if title not in tables and (title in filled or title not in titles)]
    if others and options.sheet is None:
        notice = f"{file}: skipped {counted(len(others), 'sheet')}, hidden or without numbers: {listing(others)}."
        return replace(sheet, notices=(notice, *sheet.notices))
    return sheet


def _holds_numbers(sheet: Sheet) -> bool:
    return sum(sum(map(is_number, row.cells)) for row in sheet.rows + sheet.marked if row.filled > 1) > 1


def _read_worksheet(file: File, worksheet: Any, decimal: str | None, keeps_hidden: bool) -> Sheet:
    """Converts a worksheet to delimited text, one line per row, so that the text reader can parse it."""
    rows, hidden_rows, hidden_columns = _parse_worksheet(worksheet)
    source, notices, used = f"{file}, sheet {worksheet.title!r}", [], set[int]().union(*rows.values())
    if not keeps_hidden and (hidden := sorted(hidden_rows & rows.keys())):
        notices.append(f"{source}: skipped {some_rows(hidden)}, hidden or filtered out. To use a row, unhide it.")
        rows = {line: row for line, row in rows.items() if line not in hidden_rows}
    if columns := [letter for number, letter in hidden_columns.items() if number in used]:
        count = counted(len(columns), "hidden column")
        notices.append(f"{source}: {count} ({listing(columns)}) will be read like any other.")
    height, width = max(rows, default=0), max(used, default=0)
    check_size(source, height, width)
    texts = (cell.strip() for row in rows.values() for cell in row.values() if isinstance(cell, str))
    mark, text = decimal or evident_mark(texts) or ".", io.StringIO()
    csv.writer(text, delimiter=_STAND_IN, lineterminator="\n").writerows(
        [_written(rows[line].get(column), mark) for column in range(1, width + 1)] if line in rows else []
        for line in range(1, height + 1)
    )
    return text_sheet(source, text.getvalue(), _STAND_IN, notices)


def _written(value: object, mark: str) -> str:
    """Formats a worksheet value as text. A float such as 1.234 becomes 1.2340, so that it cannot be read as 1234."""
    if not isinstance(value, float):
        return " ".join(cell_text(value).splitlines())
    cell = repr(value).replace(".", mark)
    return f"{cell}0" if cell[-4:-3] == mark and is_ambiguous(cell) else cell


def _parse_worksheet(worksheet: Any) -> tuple[dict[int, dict[int, object]], set[int], dict[int, str]]:
    """Returns the values by row and column, the hidden rows, and the hidden columns' letters. All count from 1.

    It uses openpyxl's private parser: the public one gives either formulas or values, and does not stream hidden flags.
    """
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet._reader import WorkSheetParser

    formulas, rows, book = [], {}, worksheet.parent

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            if element.find("{*}f") is not None:
                formulas.append(cell)
                is_empty_text = element.get("t") == "str" and element.find("{*}v") is not None
                if cell["value"] is None and not is_empty_text:
                    cell["value"] = UNSAVED
            return cell

    with worksheet._get_source() as xml:
        parser = Parser(xml, worksheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats)
        for line, cells in parser.parse():
            if row := {cell["column"]: cell["value"] for cell in cells if cell["value"] not in (None, "")}:
                rows[line] = row
    # XlsxWriter, which pandas uses, saves 0 for every formula and asks the next program to work them out.
    settings = b"".join(book._archive.read(name) for name in book._archive.namelist() if name.endswith("workbook.xml"))
    if re.search(rb"fullCalcOnLoad=.[1t]", settings) and all(cell["value"] in (0, UNSAVED) for cell in formulas):
        for cell in formulas:
            rows[cell["row"]][cell["column"]] = UNSAVED
    hidden_rows = {int(line) for line, keys in parser.row_dimensions.items() if keys.get("hidden") in ("1", "true")}
    spans = [keys for keys in parser.column_dimensions.values() if keys.get("hidden") in ("1", "true")]
    columns = (at for keys in spans for at in range(int(keys["min"]), min(int(keys["max"]), 2**14) + 1))
    return rows, hidden_rows, {column: get_column_letter(column) for column in columns}
