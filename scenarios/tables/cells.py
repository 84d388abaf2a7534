"""Split delimited text into rows of cells."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.errors import InputError
from ..limits import MAX_TABLE_CELLS
from .numerals import SPREADSHEET_ERROR, are_several_numbers, is_number

SAMPLE_ROWS = 200
_DELIMITERS = "\t;|,"
_SEP_LINE = re.compile(r'"?sep=(.)"?[;,\s]*', re.IGNORECASE)
_COMMENT = re.compile(r'\s*(#|%|//|"# )')
_QUOTED_WORDS = re.compile(r'(?<![^ \t])"[^"]*"(?![^ \t])')
_END = "\x00"
_STAND_IN = "\x01"


class Row(NamedTuple):
    line: int
    """As an editor or a spreadsheet numbers it."""
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds something."""
        extent = len(self.cells)
        while extent and not self.cells[extent - 1]:
            extent -= 1
        return extent


@dataclass(frozen=True)
class Sheet:
    source: str
    rows: list[Row]
    """Neither empty rows nor comments."""
    comments: list[Row] = field(default_factory=list)
    """Those near the top, without their marks. `numpy.savetxt` writes its header as one."""
    delimiter: str = ","
    notices: tuple[str, ...] = ()


def check_size(source: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_TABLE_CELLS:
        raise InputError(
            f"{source} holds {rows:,} rows of {columns:,} columns, and the limit is "
            f"{MAX_TABLE_CELLS:,} cells. Use fewer rows or columns."
        )


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not SPREADSHEET_ERROR.match(line.lstrip())


def uncomment(line: str) -> str:
    return line.strip().lstrip("#%/").lstrip(" ")


def usual(counts: Iterable[int]) -> int:
    """The most common count; of equals the last, since titles come first."""
    return Counter(reversed(list(counts))).most_common(1)[0][0]


def split_lines(source: str, lines: Sequence[str], delimiter: str | None = None) -> Sheet:
    """The cells of a text file. A delimiter of " " stands for any run of spaces and tabs."""
    content = ["" if is_comment(line) else unicodedata.normalize("NFC", line) for line in lines]
    if content and (declared := _SEP_LINE.fullmatch(content[0])):
        content[0], delimiter = "", delimiter or declared[1]
    doubt = ""
    if not delimiter:
        sample = _sample(content)
        delimiter = _find_delimiter(sample)
        if delimiter == "\t" and _spaces_separate_too(sample, _is_crowded):
            delimiter, doubt = (
                " ",
                'both spaces and tabs separate cells. If only tabs do, set problem.delimiter = "tab"',
            )
        elif delimiter == "\t" and _spaces_separate_too(sample, lambda cell: " " in cell and is_number(cell)):
            doubt = 'a space is taken to group thousands. If it separates cells, set problem.delimiter = "space"'
    try:
        rows = _split(content, delimiter)
    except csv.Error as error:
        raise InputError(f"{source}, {error}. Close or remove the quotation mark.") from None
    comments = [
        Row(number, row.cells)
        for number, line in enumerate(lines[:SAMPLE_ROWS], 1)
        if is_comment(line)
        for row in _split_sample([uncomment(line)], delimiter)
    ]
    return Sheet(source, rows, comments, delimiter, (f"{source}: {doubt}.",) if doubt else ())


def without_empty_columns(rows: list[Row]) -> list[Row]:
    """Drop the margin to the left of a table."""
    margin = 0
    while rows and not any(row.cells[margin] for row in rows):
        margin += 1
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _split(lines: Sequence[str], delimiter: str) -> list[Row]:
    if len(delimiter) > 1:  # The csv module takes one character.
        marked = _split([line.replace(delimiter, _STAND_IN) for line in lines], _STAND_IN)
        return [Row(row.line, [cell.replace(_STAND_IN, delimiter) for cell in row.cells]) for row in marked]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # An unclosed quotation mark swallows the rest of the file, and this last line with it.
    reader = csv.reader((line + "\n" for line in (*lines, _END)), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for raw in reader:
            if raw == [_END]:
                return rows
            if raw and _END in raw[-1]:
                break
            cells = list(map(str.strip, raw))
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise csv.Error(f"row {line}: a cell does not end")


def _split_sample(lines: Sequence[str], delimiter: str) -> list[Row]:
    try:
        return _split(lines, delimiter)
    except csv.Error:  # the sample may end inside a quoted cell
        return [Row(0, [cell.strip() for cell in line.split(delimiter)]) for line in lines]


def _sample(lines: Sequence[str]) -> list[str]:
    sample = [line for line in lines[: 10 * SAMPLE_ROWS] if line.strip()][:SAMPLE_ROWS]
    return sample[:10] if sum(map(len, sample)) > 200_000 else sample


def _find_delimiter(sample: Sequence[str]) -> str:
    # Split at a comma, 1 2 "a, b" would seem to have two cells.
    unquoted = "".join(_QUOTED_WORDS.sub("", line) for line in sample)
    splits = {delimiter: _split_sample(sample, delimiter) for delimiter in _DELIMITERS if delimiter in unquoted}
    fitting = [delimiter for delimiter, rows in splits.items() if _is_divided(rows)]
    if not fitting:
        return " "
    best = max(fitting, key=lambda delimiter: _clean_share(splits[delimiter]))
    if best == "," and _commas_are_decimal(_split_sample(sample, " "), splits[","]):
        return " "
    return best


def _spaces_separate_too(sample: Sequence[str], is_crowded: Callable[[str], bool]) -> bool:
    """Whether numbers stand side by side between the tabs, as in "1.5  2<tab>x", and all rows then split alike."""
    by_tab, by_space = _split_sample(sample, "\t"), _split_sample(sample, " ")
    if len(by_tab) != len(by_space):
        return False
    crowded = [index for index, row in enumerate(by_tab) if any(map(is_crowded, row.cells[:50]))]
    if not crowded or len({row.extent for row in by_space[crowded[0] :]}) > 1:
        return False
    # A header that has one name for such a cell makes it one column.
    above, first = crowded[0] - 1, crowded[0]
    return not (
        above >= 0 and by_tab[above].extent == by_tab[first].extent and by_space[above].extent != by_space[first].extent
    )


def _is_crowded(cell: str) -> bool:
    return are_several_numbers(cell) or ("  " in cell and sum(map(is_number, cell.split())) > 1)


def _is_divided(rows: list[Row]) -> bool:
    """Judged by the lower half, since titles come first."""
    lower = rows[(len(rows) - 1) // 2 :]
    return any(row.filled > 1 for row in lower) and 2 * sum(len(row.cells) > 1 for row in lower) >= len(lower)


def _clean_share(rows: list[Row]) -> float:
    """The share of cells in which no other delimiter is left."""
    cells = [cell for row in rows for cell in row.cells[:50]]
    return sum(set(cell).isdisjoint(_DELIMITERS) or is_number(cell) for cell in cells) / len(cells)


def _commas_are_decimal(by_space: list[Row], by_comma: list[Row]) -> bool:
    """Tells "1,5 2,5" from "1, 5, 2, 5"."""

    def agreeing(rows: list[Row]) -> int:
        return max(Counter(len(row.cells) for row in rows).values())

    return agreeing(by_space) >= agreeing(by_comma) and bool(
        usual(
            row.filled > 1 and all(is_number(cell) and cell[-1] != "," for cell in row.cells if "," in cell)
            for row in by_space
        )
    )
