"""Reads a worksheet of an Excel workbook as its user sees it: without hidden rows, and with formulas' saved values."""

import re
import warnings
import zipfile
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...protocol.errors import InputError, suggestion
from ..files.text import counted, listing
from ..files.unpacking import File, check_unpacked_size, refusing
from .cells import SAMPLE_ROWS, Row, Sheet, cell_text, is_comment, is_number
from .layout import Layout, some_rows
from .table import UNSAVED, Frame, Table, TableOptions, check_size, name_key, tidy, unsaved_formula

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


@dataclass
class _Unseen:
    """What a worksheet's XML says and pandas does not show. Rows and columns count from 1."""

    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[int] = field(default_factory=list)
    unsaved: list[tuple[int, int]] = field(default_factory=list)
    """The row and the column of each formula that no spreadsheet program has worked out."""


class Worksheet(NamedTuple):
    sheet: Sheet
    """The cells as text. A formula with no saved value passes for 0, so that its row and column stay in the table."""
    frame: Frame
    """The cells as they are stored, by row number."""
    unsaved: list[tuple[int, int]]

    def check_saved(self) -> None:
        """Refuses a sheet that has a formula with no saved value anywhere."""
        if self.unsaved:
            row, column = min(self.unsaved)
            raise unsaved_formula(f"{self.sheet.source}, row {row}, column {column}")


def workbook_table(file: File, options: TableOptions) -> Table:
    worksheet = read_workbook(file, options.sheet, with_hidden_rows=options.is_raw_copy)
    try:
        layout = Layout(worksheet.sheet, options)
        layout.check_rows(layout.body)
        lines = [row.line for row in layout.body]
        return layout.table(tidy(worksheet.frame.loc[lines], lines), worksheet.sheet.comments, ())
    except InputError:
        worksheet.check_saved()  # A formula with no value is the likelier cause.
        raise


def read_workbook(
    file: File, wanted: str | None, fix: str = "Name one with problem.sheet.", *, with_hidden_rows: bool = False
) -> Worksheet:
    """Returns the sheet called `wanted`, or else the only visible one that holds a table."""
    import pandas as pd

    if file.head().startswith(_COMPOUND_FILE):
        raise InputError(f"{file} has a password, or is an old .xls file. Save it as .xlsx with no password.")
    with (
        refusing(f"{file} is not a readable workbook", "Save it as .xlsx or CSV."),
        warnings.catch_warnings(action="ignore"),  # openpyxl warns about styles, which do not matter here.
        file.open() as content,
    ):
        archive = zipfile.ZipFile(content)
        check_unpacked_size(file, sum(member.file_size for member in archive.infolist()))
        excel: Any = pd.ExcelFile(content, engine="openpyxl")
        titles = [sheet.title for sheet in excel.book.worksheets if sheet.sheet_state == "visible"]
        if wanted is not None:
            titles = [title for title in excel.sheet_names if name_key(title) == name_key(wanted)]
            if not titles:
                hint = suggestion(wanted, excel.sheet_names)
                raise InputError(f"problem.sheet: {file} has no sheet {wanted!r}. {hint}")
        worksheets = {title: _read_sheet(file, excel, archive, title, with_hidden_rows) for title in titles}
    sheets = {title: worksheet.sheet for title, worksheet in worksheets.items()}
    tables = [title for title, sheet in sheets.items() if _holds_numbers(sheet)]
    tables = tables or [title for title, sheet in sheets.items() if sheet.rows] or titles[:1]
    if len(tables) != 1:
        raise InputError(f"{file} has data on the sheets {listing(tables)}. {fix}")
    sheet = sheets[tables[0]]
    others = [
        title for title in excel.sheet_names if title not in tables and (title not in sheets or sheets[title].rows)
    ]
    if others and wanted is None:
        notice = f"{file}: skipped {counted(len(others), 'sheet')}, hidden or without numbers: {listing(others)}."
        sheet = replace(sheet, notices=(notice, *sheet.notices))
    return worksheets[tables[0]]._replace(sheet=sheet)


def _holds_numbers(sheet: Sheet) -> bool:
    rows = sheet.rows[:SAMPLE_ROWS] + sheet.comments[:SAMPLE_ROWS]
    return sum(sum(map(is_number, row.cells)) for row in rows if row.filled > 1) > 1


def _read_sheet(file: File, excel: Any, archive: zipfile.ZipFile, title: str, with_hidden_rows: bool) -> Worksheet:
    from openpyxl.utils import get_column_letter

    source = f"{file}, sheet {title!r}"
    unseen = _scan(source, archive, vars(excel.book[title])["_worksheet_path"])
    frame = excel.parse(title, header=None, dtype=object, na_filter=False).fillna("#N/A")  # Errors are read as NaN.
    # pandas leaves out the last rows and columns if they look empty.
    height, width = map(max, zip(frame.shape, (0, 0), *unseen.unsaved, strict=True))
    frame = frame.reindex(index=range(height), columns=range(width), fill_value="").astype(object)
    frame.index += 1
    for line, column in unseen.unsaved:
        frame.at[line, column - 1] = UNSAVED
    rows, comments, hidden = list[Row](), list[Row](), list[int]()
    for line, *values in frame.itertuples(name=None):
        cells = ["0.0" if value is UNSAVED else cell_text(value) for value in values]
        if any(cells) and line in unseen.hidden_rows and not with_hidden_rows:
            hidden.append(line)
        elif any(cells):
            (comments if is_comment(cells[0]) else rows).append(Row(line, cells))
    notices = []
    if hidden:
        notices.append(f"{source}: skipped {some_rows(hidden)}, hidden or filtered out. To use a row, unhide it.")
    if columns := [
        at for at in unseen.hidden_columns if any(any(row.cells[at - 1 : at]) for row in rows[:SAMPLE_ROWS])
    ]:
        letters = listing([get_column_letter(at) for at in columns])
        notices.append(f"{source}: {counted(len(columns), 'hidden column')} ({letters}) will be read like any other.")
    unsaved = [cell for cell in unseen.unsaved if cell[0] not in unseen.hidden_rows]
    return Worksheet(Sheet(source, rows, comments, notices=tuple(notices)), frame, unsaved)


def _scan(source: str, archive: zipfile.ZipFile, sheet_path: str) -> _Unseen:
    from defusedxml.ElementTree import iterparse
    from openpyxl.utils.cell import column_index_from_string, coordinate_to_tuple

    xml, unseen = archive.read(sheet_path), _Unseen()
    # pandas fills the rectangle up to the farthest cells, however few there are.
    if far_columns := set(re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>', xml)):
        last_row = int(re.findall(rb'<c r="[A-Z]+(\d+)"[^>/]*>', xml)[-1])
        check_size(source, last_row, max(column_index_from_string(letters.decode()) for letters in far_columns))
    if not re.search(rb"""<(?:\w+:)?f[\s>/]| hidden=["'][1t]""", xml):
        return unseen
    zeros, has_results, row, column = [], False, 0, 0
    with archive.open(sheet_path) as stream:
        for event, element in iterparse(stream, ("start", "end")):
            tag, is_hidden = element.tag.rpartition("}")[2], element.get("hidden") in ("1", "true")
            if (tag, event) == ("col", "end") and is_hidden:
                unseen.hidden_columns += range(int(element.attrib["min"]), min(int(element.attrib["max"]), 2**14) + 1)
            elif (tag, event) == ("row", "start"):
                row, column = int(element.get("r", row + 1)), 0
                unseen.hidden_rows.update([row] if is_hidden else [])
            elif (tag, event) == ("row", "end"):
                element.clear()
            elif (tag, event) == ("c", "end"):
                column = coordinate_to_tuple(element.attrib["r"])[1] if "r" in element.attrib else column + 1
                if element.find("{*}f") is None:
                    continue
                value = element.findtext("{*}v")
                if value == "0":
                    zeros.append((row, column))
                # A formula's saved value may be the empty string.
                elif value or element.find("{*}is") is not None or (value == "" and element.get("t") == "str"):
                    has_results = True
                else:
                    unseen.unsaved.append((row, column))
    # XlsxWriter, which pandas uses, saves 0 for every formula and asks the next program to work them out.
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    if not has_results and any(re.search(rb"""fullCalcOnLoad\s*=\s*["'][1t]""", book) for book in books):
        unseen.unsaved += zeros
    return unseen
