"""Turns a worksheet of an Excel workbook into a `Sheet`: without hidden rows, and with formulas' saved values."""

import csv
import io
import re
import warnings
from dataclasses import replace
from typing import Any

from ...protocol.errors import InputError, suggestion
from ..files.text import counted, listing, some_rows
from ..files.unpacking import File, open_archive, refusing
from .cells import UNSAVED, cell_text, evident_mark, is_ambiguous, is_number, name_key
from .sheet import STAND_IN, Sheet, text_sheet
from .table import TableOptions, check_size

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


def workbook_sheet(file: File, options: TableOptions, fix: str = "Name one with problem.sheet.") -> Sheet:
    """Returns the sheet that the options name, or else the only visible one that holds a table."""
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
        sheets = {title: _read_sheet(f"{file}, sheet {title!r}", book[title], options) for title in titles}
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


def _read_sheet(source: str, worksheet: Any, options: TableOptions) -> Sheet:
    """Writes the cells out as delimited text, with a line for each row, so that one reader serves both."""
    rows, hidden_rows, hidden_columns = _parse(worksheet)
    notices, used = [], set[int]().union(*rows.values())
    if hidden := [] if options.is_raw_copy else sorted(hidden_rows & rows.keys()):
        notices.append(f"{source}: skipped {some_rows(hidden)}, hidden or filtered out. To use a row, unhide it.")
        rows = {line: row for line, row in rows.items() if line not in hidden_rows}
    if columns := [letter for number, letter in hidden_columns.items() if number in used]:
        count = counted(len(columns), "hidden column")
        notices.append(f"{source}: {count} ({listing(columns)}) will be read like any other.")
    height, width = max(rows, default=0), max(used, default=0)
    check_size(source, height, width)
    texts = (cell.strip() for row in rows.values() for cell in row.values() if isinstance(cell, str))
    mark, text = options.decimal or evident_mark(texts) or ".", io.StringIO()
    csv.writer(text, delimiter=STAND_IN, lineterminator="\n").writerows(
        [_written(rows[line].get(column), mark) for column in range(1, width + 1)] if line in rows else []
        for line in range(1, height + 1)
    )
    return text_sheet(source, text.getvalue(), STAND_IN, notices)


def _written(value: object, mark: str) -> str:
    """A stored number must not be doubted as the text 1.234 is, so such a one gets a final 0."""
    if not isinstance(value, float):
        return " ".join(cell_text(value).splitlines())
    cell = repr(value).replace(".", mark)
    return f"{cell}0" if cell[-4:-3] == mark and is_ambiguous(cell) else cell


def _parse(worksheet: Any) -> tuple[dict[int, dict[int, object]], set[int], dict[int, str]]:
    """Returns the values by row and column, the hidden rows, and the hidden columns' letters. All count from 1.

    It uses openpyxl's inner parser, since the public one shows a formula or its value, and streams no hidden rows.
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
