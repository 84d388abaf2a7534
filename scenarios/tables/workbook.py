"""Excel workbooks."""

import warnings
import zipfile

from ...protocol.errors import InputError, suggestion
from ..limits import MAX_FILE_BYTES
from ..text import listing
from ..unpacking import File
from .cells import SAMPLE_ROWS, Row, Sheet, check_size, is_comment, uncomment
from .formulas import unsaved_formulas
from .numerals import Unsaved, cell_text, is_number
from .table import name_key, unsaved_formula

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


def read_workbook(file: File, wanted: str | None, fix: str = "Name one with problem.sheet.") -> Sheet:
    """The sheet called `wanted`, or else the only one that holds a table."""
    sheets = _read_sheets(file, wanted)
    tables = [name for name, rows in sheets.items() if _holds_numbers(rows)]
    names = tables or [name for name, rows in sheets.items() if rows] or list(sheets)[:1]
    if len(names) != 1:
        raise InputError(f"{file} has data on the sheets {listing(names)}. {fix}")
    sheet = Sheet(f"{file}, sheet {names[0]!r}", [])
    for row in sheets[names[0]]:
        if is_comment(row.cells[0]):
            sheet.comments.append(Row(row.line, [uncomment(row.cells[0]), *row.cells[1:]]))
        else:
            sheet.rows.append(row)
    return sheet


def check_saved(sheet: Sheet) -> None:
    """Refuses a sheet that has a formula with no saved value anywhere."""
    for row in sheet.rows:
        for column, cell in enumerate(row.cells, 1):
            if isinstance(cell, Unsaved):
                raise unsaved_formula(f"{sheet.source}, row {row.line}, column {column}")


def _holds_numbers(rows: list[Row]) -> bool:
    return sum(sum(map(is_number, row.cells)) for row in rows[:SAMPLE_ROWS] if row.filled > 1) > 1


def _read_sheets(file: File, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl

    if file.head().startswith(_COMPOUND_FILE):
        raise InputError(f"{file} has a password, or is an old .xls file. Save it as .xlsx with no password.")
    try:
        # openpyxl warns about styles, which do not matter here.
        with file.open() as content, zipfile.ZipFile(content) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{file} unpacks to over {MAX_FILE_BYTES:,} bytes. Use a smaller table.")
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if wanted is not None:
                chosen = [sheet for sheet in book.worksheets if name_key(sheet.title) == name_key(wanted)]
                if not chosen:
                    hint = suggestion(wanted, book.sheetnames)
                    raise InputError(f"problem.sheet: {file} has no sheet {wanted!r}. {hint}")
            sheets: dict[str, list[Row]] = {}
            for sheet in chosen:
                sheet.reset_dimensions()  # some writers state them wrongly
                rows = sheets[sheet.title] = []
                unsaved = unsaved_formulas(archive, vars(sheet)["_worksheet_path"])
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    cells = [cell_text(value) for value in values]
                    for column in unsaved.get(line, ()):
                        cells[column - 1] = Unsaved("0.0")
                    if any(cells):
                        rows.append(Row(line, cells))
                        check_size(str(file), len(rows), len(cells))
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one exception for a damaged file
        raise InputError(f"{file} is not a readable workbook ({error}). Save it as .xlsx or CSV.") from None
