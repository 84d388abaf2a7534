"""Finds the table in a sheet: tells its titles, comments, header and data apart."""

import re

from ...protocol.errors import InputError
from ..files import some_rows
from .cells import UNSAVED, canonical, is_missing, is_number
from .sheet import Row, Sheet, usual
from .table import Table, TableOptions

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def sheet_table(sheet: Sheet, options: TableOptions) -> Table:
    if not sheet.rows:
        raise InputError(f"{sheet.source} has no rows of data. Add some, or name another table.")
    shaped = sheet.marked_data()
    rows = sorted(sheet.rows + shaped[: len(sheet.rows) + 20])
    header = _find_header(sheet, rows, options)
    start = header.line + 1 if header else _first_below_titles(rows, sheet.delimiter)
    if not (body := [row for row in rows if row.line >= start]):
        raise InputError(f"{sheet.source} has a header, but no rows of data. Add some.")
    width = usual(row.extent for row in body)
    if not header and len({len(row.cells) for row in body}) == 1:  # The last column may be mostly gaps.
        width = max(row.extent for row in body)
    names = [" ".join(cell.split()) for cell in header.cells[: max(width, header.extent)]] if header else []
    names = [re.sub("^' ?([^']*?) ?'$", r"\1", name) for name in names]
    width, header_line = max(width, len(names)), header.line if header else 0
    data = {row.line for row in shaped if row.line >= start}
    table = sheet.table(
        [""] * (width - len(names)) + names,
        body,
        options,
        titles=[row for row in sheet.rows if row.line < (header_line or start)],
        comments=[row for row in sheet.marked if row.line not in data and row.line != header_line],
        as_text=[at for at in range(width) if _are_labels([row.cell(at) for row in body])],
    )
    if header and len(names) < width and not (len(names) == width - 1 and _starts_with_row_names(table, sheet)):
        raise InputError(
            f"{sheet.source}, row {header.line}: the header has {len(names)} names, but the rows have {width} cells. "
            "Name every column. With decimal commas, separate cells by semicolons."
        )
    if data:
        table = table.with_notice(
            f"read {some_rows(sorted(data))} as data, since a row with the table's shape is no comment, whatever it "
            "starts with. To leave such a row out, delete it."
        )
    table = table.only_columns([at for at, name in enumerate(table.header) if name or table.columns[at].filled.any()])
    if table.columns[0].text(len(table.lines) - 1).casefold().rstrip(":") in _SUMMARIES:
        raise InputError(f"{sheet.source}, row {table.lines[-1]}: this row sums up the others. Delete it.")
    return table.without_index()


def _find_header(sheet: Sheet, rows: list[Row], options: TableOptions) -> Row | None:
    """Returns the header row, or None. `rows` are the sheet's first rows, including those from `marked_data`."""
    if options.header is False:
        return None
    divided = [row for row in rows if row.filled > 1] or rows
    width, filled = usual(row.extent for row in divided), usual(row.filled for row in divided)
    full = [row for row in rows if row.extent == width][-20:]
    numeric = [at for at in range(width) if 2 * sum(is_number(row.cells[at]) for row in full) >= len(full)]
    data = [row for row in rows if numeric and all(is_number(row.cell(at)) for at in numeric)]

    def is_wide(row: Row) -> bool:
        return (not row.cells[0] and row.extent == width) or row.filled >= max(filled - 1, min(filled, 2))

    def is_data(row: Row) -> bool:
        """Tells whether the row could be data. In a table with no numbers, any full-width row could."""
        return row in data or (is_wide(row) and row.filled > 1 and (is_number(row.cells[0]) or not numeric))

    def could_name(row: Row) -> bool:
        """Tells whether the row could be the header. A row whose text recurs in the data is probably a sample."""
        amounts = [row.cell(at) for at in numeric]
        is_sample = any(map(is_number, amounts)) or all(map(is_missing, amounts)) or _recurring(row, data) > 0
        return is_wide(row) and UNSAVED not in row.cells and not (numeric and is_sample)

    def ask(row: Row, doubt: str) -> InputError:
        return InputError(f"{sheet.source}, row {row.line}: {doubt}. Set problem.header to true or false.")

    # The header cannot stand below the first row that could be data.
    last = next(filter(is_data, sheet.rows), sheet.rows[-1]).line
    top = [row for row in sheet.rows if row.line <= last]
    above = [sheet.uncommented(row) for row in sheet.marked if row.line < last and row not in data][-1:]
    comment = next((row for row in above if row.extent == width and could_name(row)), None)
    candidates = list(filter(could_name, top))
    if not candidates:
        if counter := next(filter(_counts_columns, top), None):
            if counter.cells[0] and options.header is None:
                raise ask(counter, "0, 1, 2, … could be data, or the columns' names as pandas writes them")
            is_plain = "".join(counter.cells).isdecimal()
            return Row(counter.line, [x and f"column {int(x) + 1}" for x in counter.cells]) if is_plain else counter
        comment = comment if comment and not any(is_wide(row) and row.line < comment.line for row in top) else None
        return comment or (next(filter(is_wide, top), None) if options.header else None)
    if numeric:
        # If two rows look like a header, take the first. The second holds units or bad data, and must be reported.
        while len(candidates) > 1 and _is_twin(*candidates[-2:]):
            candidates.pop()
        return candidates[-1]
    # In a table with no numbers, a data row's categories recur in later rows, and a header's names do not.
    first = candidates[0]
    if options.header or not (again := _recurring(first, [row for row in rows if row.line > first.line])):
        return first
    if 2 * again <= first.filled:
        raise ask(first, "this could be data, or the columns' names")
    return comment if comment and not _recurring(comment, sheet.rows) else None


def _first_below_titles(rows: list[Row], delimiter: str) -> int:
    """Returns the line number of the first row that is not a title, meaning a single cell or phrase of text."""
    width = usual(row.extent for row in rows)
    for row in rows:
        first = next(filter(None, row.cells))
        is_phrase = delimiter == " " and 2 * sum(map(is_number, row.cells)) < row.filled and row.extent != width
        if not (row.filled == 1 or is_phrase) or is_number(first) or is_missing(first):
            break
    return row.line


def _starts_with_row_names(table: Table, sheet: Sheet) -> bool:
    """Tells whether the first column holds R's row names, for which R writes no header cell."""
    cells = list(map(canonical, table.columns[0].texts()))
    if sheet.delimiter == "," and any(map(is_number, cells)):  # An unquoted decimal comma adds a cell too.
        return cells == [str(row + 1) for row in range(len(cells))]
    return table.could_be_index(0) and len(set(cells)) == len(cells)


def _are_labels(cells: list[str]) -> bool:
    """Tells whether a column's first cells include no number, or an identifier that is too long for a float."""
    return not any(map(is_number, cells)) or any(len(cell) > 15 and cell.isdecimal() for cell in cells)


def _is_twin(upper: Row, lower: Row) -> bool:
    return upper.line + 1 == lower.line and upper.extent == lower.extent and upper.filled >= lower.filled


def _recurring(row: Row, others: list[Row]) -> int:
    """Counts a row's texts that occur again in the same column of the other rows."""
    texts = [(at, cell) for at, cell in enumerate(row.cells) if cell and not is_number(cell)]
    return sum(any(other.cell(at) == cell for other in others) for at, cell in texts)


def _counts_columns(row: Row) -> bool:
    """Tells whether the row is pandas' default header 0, 1, 2, …, perhaps with a named column at either end."""
    digits = [cell for cell in row.cells if is_number(cell)]
    least = 2 if row.cells[0] == "" or len(digits) == len(row.cells) else 3
    is_whole = not any(map(is_missing, row.cells[1 : row.extent]))
    return len(digits) >= least and is_whole and digits == [str(number) for number in range(len(digits))]
