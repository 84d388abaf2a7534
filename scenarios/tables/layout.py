"""Tell a sheet's titles, header and data apart."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...protocol.errors import InputError
from .bulk import parse_bulk
from .cells import SAMPLE_ROWS, Row, Sheet, check_size, split_lines, usual, without_empty_columns
from .numerals import canonical, cell_text, is_missing, is_number
from .options import TableOptions
from .table import Column, Table, could_be_index

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class _Layout:
    header: Row | None
    body: list[Row]


def text_table(source: str, lines: list[str], options: TableOptions) -> Table:
    """The table in a delimited text file."""
    head = _split_head(source, lines, options.separator)
    if head is None:
        return sheet_table(split_lines(source, lines, options.separator), options)
    check_size(source, len(lines), usual(len(row.cells) for row in head.rows))
    if table := _bulk_table(head, lines, options):
        return table
    return sheet_table(replace(split_lines(source, lines, head.delimiter), notices=head.notices), options)


def sheet_table(sheet: Sheet, options: TableOptions) -> Table:
    layout = _find_layout(sheet, options.header)
    body = layout.body
    width = usual(row.extent for row in body)
    if layout.header:
        width = max(width, layout.header.extent)
    elif len({len(row.cells) for row in body}) == 1:  # The last column may be mostly gaps.
        width = max(row.extent for row in body)
    for row in body:
        if len(row.cells) != width:
            _fit_row(sheet, row, width)
    columns: list[Column] = [list(cells) for cells in zip(*(row.cells for row in body), strict=True)]
    return _assemble(sheet, layout.header, columns, [row.line for row in body], options)


def _split_head(source: str, lines: list[str], delimiter: str | None) -> Sheet | None:
    """The first rows of a long file."""
    if len(lines) <= 2 * SAMPLE_ROWS:
        return None
    try:
        head = split_lines(source, lines[:SAMPLE_ROWS], delimiter)
    except InputError:  # cut inside a quoted cell
        return None
    return head if len(head.rows) > SAMPLE_ROWS // 4 else None


def _bulk_table(head: Sheet, lines: list[str], options: TableOptions) -> Table | None:
    layout = _find_layout(head, options.header)
    line_numbers = [number for number in range(layout.body[0].line, len(lines) + 1) if lines[number - 1]]
    body = [unicodedata.normalize("NFC", lines[number - 1]) for number in line_numbers]
    columns = parse_bulk(body, layout.body, head.delimiter, options.decimal)
    if columns is None or (layout.header and layout.header.extent > len(columns)):
        return None
    return _assemble(head, layout.header, columns, line_numbers, options)


def _fit_row(sheet: Sheet, row: Row, width: int) -> None:
    if row.extent > width or (len(row.cells) < width and (sheet.delimiter == " " or row.filled == 1)):
        raise InputError(
            f"{sheet.source}, row {row.line}, column {min(row.extent, width) + 1}: the row has {row.extent} "
            f"cells, and the table has {width} columns. Correct the row, or start it with # if it is a note."
            + " Put text that holds spaces in double quotes."
            * (sheet.delimiter == " " and row.extent > width)
        )
    row.cells[:] = (row.cells + [""] * width)[:width]


def _assemble(
    sheet: Sheet, header: Row | None, columns: list[Column], lines: Sequence[int], options: TableOptions
) -> Table:
    if cell_text(columns[0][-1]).casefold().rstrip(":") in _SUMMARIES:
        raise InputError(f"{sheet.source}, row {lines[-1]}: this row sums up the others. Delete it.")
    width = len(columns)
    names = [" ".join(cell.split()) for cell in header.cells] if header else [""] * width
    if header and header.extent < width:
        if header.extent == len(names) == width - 1 and _holds_row_names(columns[0], sheet.delimiter):
            names.insert(0, "")
        elif len(names) < width:
            raise InputError(
                f"{sheet.source}, row {header.line}: the header has {len(names)} names, but the rows have "
                f"{width} cells. Name every column. With decimal commas, separate cells by semicolons."
            )
    kept = [position for position in range(width) if names[position] or not _is_blank(columns[position])]
    names = [names[position] for position in kept]
    table = Table(
        sheet.source,
        names,
        [columns[position] for position in kept],
        lines,
        decimal=options.decimal,
        semicolons=sheet.delimiter == ";",
        notices=sheet.notices,
    )
    return table.without_index()


def _holds_row_names(column: Column, delimiter: str) -> bool:
    """Whether this is the first column that R leaves out of its header."""
    if not could_be_index(column) or len(set(column)) < len(column):
        return False
    cells = [cell_text(cell) for cell in column]
    # An unquoted decimal comma also makes every row one cell longer than the header.
    if delimiter == "," and any(map(is_number, cells)):
        return [canonical(cell) for cell in cells] == [str(row + 1) for row in range(len(cells))]
    return True


def _is_blank(column: Column) -> bool:
    return isinstance(column, list) and not any(column)


def _find_layout(sheet: Sheet, has_header: bool | None) -> _Layout:
    rows = without_empty_columns(sheet.rows)
    if not rows:
        raise InputError(f"{sheet.source} has no rows of data. Add some, or name another table.")
    sample = rows[:SAMPLE_ROWS]
    divided = [row for row in sample if row.filled > 1] or sample
    width, filled = usual(row.extent for row in divided), usual(row.filled for row in divided)
    full = [row for row in sample if row.extent == width][-20:]
    numeric = [column for column in range(width) if 2 * _count_numbers(full, column) >= len(full)]

    def is_wide(row: Row) -> bool:
        return row.filled >= max(filled - 1, min(filled, 2)) or (not row.cells[0] and row.extent == width)

    def is_header(row: Row) -> bool:
        if not is_wide(row) or any(_count_numbers([row], column) for column in numeric):
            return is_wide(row) and _counts_columns(row)
        # A row of data whose numbers are all lacking has no number either.
        if all(is_missing(row.cells[column]) for column in numeric if column < len(row.cells)) and numeric:
            return False
        return not any(_shares_label(row, other) for other in full if numeric and is_data(other))

    def is_data(row: Row) -> bool:
        return bool(numeric) and all(_count_numbers([row], column) for column in numeric)

    first_data = next((index for index, row in enumerate(sample) if is_data(row)), len(sample) - 1)
    candidates = [index for index in range(first_data + 1) if is_header(rows[index])]
    comments = [row for row in sheet.comments if row.line < rows[first_data].line][-1:]
    comment = next((row for row in comments if row.extent == width and is_header(row)), None)
    if has_header and not candidates and not (comment and first_data == 0):
        candidates = [index for index, row in enumerate(sample) if is_wide(row)][:1]
    if has_header is False or not candidates:
        body = rows[_count_titles(sheet, rows[:first_data], width) :]
        return _Layout(None if has_header is False else comment, body)

    start = candidates[-1] if numeric else candidates[0]
    if has_header is None and not numeric and _recurs_below(sheet, rows[start], sample[start + 1 :]):
        return _Layout(comment, rows[start:])
    # Of two header-like rows in succession the second is bad data, or units: it must not pass unseen.
    while start - 1 in candidates and _is_twin(rows[start - 1], rows[start]):
        start -= 1
    header, body = rows[start], rows[start + 1 :]
    for row in rows[:start]:
        if row.filled > 1 and is_number(row.cells[0]) and is_wide(row):
            return _Layout(None, rows)
    if not body:
        raise InputError(f"{sheet.source} has a header, but no rows of data. Add some.")
    if has_header is None and is_data(header) and _reads_as_data(header, body):
        raise InputError(
            f"{sheet.source}, row {header.line}: 0, 1, 2, … could be data, or the columns' names as "
            "pandas writes them. Set problem.header to true or false."
        )
    if all(not cell or cell.isdecimal() for cell in header.cells) and _counts_columns(header):
        header = Row(header.line, [f"column {int(cell) + 1}" if cell else "" for cell in header.cells])
    return _Layout(header, body)


def _count_numbers(rows: list[Row], column: int) -> int:
    return sum(column < len(row.cells) and is_number(row.cells[column]) for row in rows)


def _is_twin(upper: Row, lower: Row) -> bool:
    return upper.line + 1 == lower.line and upper.extent == lower.extent and upper.filled >= lower.filled


def _shares_label(row: Row, data: Row) -> bool:
    return any(
        cell and cell == other and not is_number(cell) for cell, other in zip(row.cells, data.cells, strict=False)
    )


def _recurs_below(sheet: Sheet, top: Row, rows: list[Row]) -> bool:
    """In a table with no numbers, whether the top row is data: its categories come again, and names would not."""
    again = sum(
        any(row.cells[column : column + 1] == [cell] for row in rows) for column, cell in enumerate(top.cells) if cell
    )
    if 0 < 2 * again <= top.filled:
        raise InputError(
            f"{sheet.source}, row {top.line}: this could be data, or the columns' names. "
            "Set problem.header to true or false."
        )
    return again > 0


def _count_titles(sheet: Sheet, rows: list[Row], width: int) -> int:
    """The leading rows that are one piece of text."""
    for index, row in enumerate(rows):
        is_phrase = sheet.delimiter == " " and row.extent != width and 2 * sum(map(is_number, row.cells)) < row.filled
        if not (row.filled == 1 or is_phrase) or is_number(row.cells[0]) or is_missing(row.cells[0]):
            return index
    return len(rows)


def _counts_columns(row: Row) -> bool:
    """Whether the row is pandas' default header 0, 1, 2, …, perhaps with a named column at either end."""
    digits = [cell for cell in row.cells if is_number(cell)]
    enough = len(digits) >= (2 if row.cells[0] == "" or len(digits) == len(row.cells) else 3)
    return (
        enough
        and not any(map(is_missing, row.cells[1 : row.extent]))
        and digits == [str(number) for number in range(len(digits))]
    )


def _reads_as_data(header: Row, body: list[Row]) -> bool:
    """Whether a row 0, 1, 2, … would pass for one of the rows below it."""
    if not header.cells[0]:
        return False
    if header.filled < 4:
        return True
    for column, name in enumerate(header.cells):
        cells = [row.cells[column] for row in body[:SAMPLE_ROWS] if column < len(row.cells)]
        if name.isdecimal() and len(cells) > 2 and all("." in cell or "," in cell for cell in cells):
            return False
    return True
