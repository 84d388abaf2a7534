"""Splits text into rows of cells, and says what a cell holds: a number with either decimal mark, a gap or a label."""

import csv
import math
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...protocol.errors import InputError
from ..files.text import natural_key

SAMPLE_ROWS = 200
"""How many rows are looked at to find a file's delimiter and header."""
STAND_IN = "\x01"
"""Replaces a delimiter of several characters, since the parsers take only one."""
COMMENT_MARK = r'[^\S\n]*(?:#(?!N/A|NV|NAME\?|[A-Z/0]+!)|%|//|"# )'

_END = "\x00"
_OTHER = {".": ",", ",": "."}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?") for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]+)?")
    for mark, other in _OTHER.items()
}
_MISSING = re.compile(r"(?i:|n/?a|<na>|nat|null|\?|-+|[+-]?(nan|inf|infinity))|#(N/A|NV|NAME\?|[A-Z/0]+!)")
_QUOTED = re.compile(r"""[bu=]?\\?['"`´‘’‚“”„«»‹›](.+?)\\?['"`´‘’“”«»‹›]|\[([^,]+)\]""")
_COMMENT = re.compile(COMMENT_MARK)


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
        extent = len(self.cells)
        while extent and not self.cells[extent - 1]:
            extent -= 1
        return extent


@dataclass(frozen=True)
class Sheet:
    """The rows of a text file or a worksheet that are not empty."""

    source: str
    rows: list[Row]
    comments: list[Row] = field(default_factory=list)
    """The rows that start with a comment mark, which they keep. They are not among `rows`."""
    delimiter: str = ","
    notices: tuple[str, ...] = ()


class Marks(NamedTuple):
    """How a table writes its numbers."""

    decimal: str = "."
    doubtful: str = ","
    """The marks that make a cell like 1,234 ambiguous, since no other cell shows what they mean."""

    def doubts(self, cell: str) -> bool:
        return any(mark in cell for mark in self.doubtful) and is_ambiguous(cell)

    def value(self, cell: str | float) -> float:
        """Returns the cell's number, or NaN if it has none for certain."""
        if not isinstance(cell, str):
            return cell
        value = parse_number(cell, self.decimal)
        return math.nan if value is None or self.doubts(cell) else value


def split_lines(source: str, lines: Iterable[str], delimiter: str | None = None, most: int | None = None) -> Sheet:
    """Splits lines into cells, until it has `most` rows. A delimiter of " " stands for any run of spaces and tabs."""
    rest = (unicodedata.normalize("NFC", line) for line in lines)
    head, comments, doubt = list(islice(rest, 10 * SAMPLE_ROWS)), [], ""
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[;,\s]*', head[0], re.IGNORECASE)):
        head[0], delimiter = "", delimiter or declared[1]
    if not delimiter:
        delimiter, doubt = _find_delimiter([line for line in head if line.strip() and not is_comment(line)])

    def without_comments() -> Iterator[str]:
        for number, line in enumerate(chain(head, rest), 1):
            if is_comment(line):
                comments.append(Row(number, split_line(line, delimiter)))
                line = ""
            yield line

    try:
        rows = list(islice(_split(without_comments(), delimiter), most))
    except csv.Error as error:
        raise InputError(f"{source}, {error}. Close or remove the quotation mark.") from None
    return Sheet(source, rows, comments, delimiter, (f"{source}: {doubt}.",) if doubt else ())


def split_line(line: str, delimiter: str) -> list[str]:
    """Returns the cells of one line. If it leaves a quotation mark open, its quotation marks are dropped."""
    for text in line, line.replace('"', ""):
        with suppress(csv.Error):
            return next((row.cells for row in _split([text], delimiter)), [""])
    return [line]


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def usual(counts: Iterable[int]) -> int:
    """Returns the most common count. Of equally common ones it is the last, since titles come first."""
    return Counter(reversed(list(counts))).most_common(1)[0][0]


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if len(delimiter) > 1:
        for row in _split((line.replace(delimiter, STAND_IN) for line in lines), STAND_IN):
            yield Row(row.line, [cell.replace(STAND_IN, delimiter) for cell in row.cells])
        return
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


def _find_delimiter(lines: Sequence[str]) -> tuple[str, str]:
    """Returns the delimiter that leaves the most digits in cells that are numbers, and any doubt about that choice."""
    sample = [line[:2000] for line in lines[:SAMPLE_ROWS]]
    outside_quotes = re.sub(r'(?<!\S)"[^"]*"(?!\S)', "", "\n".join(sample))
    marks = [mark for mark in "\t;|," if mark in outside_quotes]
    splits = {mark: [split_line(line, mark) for line in sample] for mark in (*marks, " ")}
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


def cell_text(value: object) -> str:
    """Returns a spreadsheet's or Python's value as a cell."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, np.bool_ | numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return str(float(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()


def parse_number(cell: str, mark: str) -> float | None:
    """Returns the finite value of a cell whose decimal mark is `mark`, or None."""
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    if not _PLAIN[mark].fullmatch(cell):
        grouped = _GROUPED[mark].fullmatch(cell)
        if not grouped:
            return None
        cell = cell.replace(grouped[1], "")
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Tells whether the cell is empty, or holds a program's word for "no value"."""
    return bool(_MISSING.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Tells whether the cell is a gap in a column of numbers. It accepts more words, which could name a class."""
    return is_missing(cell) or cell.casefold() in ("none", "missing", "unknown", ".")


def is_ambiguous(cell: str) -> bool:
    """Tells whether the decimal mark decides the value, as in 1,234."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def are_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(is_number(word) or is_missing(word) for word in words)


def evident_mark(cells: Iterable[str]) -> str | None:
    """Returns the decimal mark of the first cell that can be read in only one way."""
    by_grouping = None  # This is weaker evidence, since 192.168.100.200 is no number.
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in _OTHER if parse_number(cell, mark) is not None]
            if len(marks) == 1 and marks[0] in cell:
                return marks[0]
            if len(marks) == 1:
                by_grouping = marks[0]
    return by_grouping


def find_marks(cells: Sequence[str], decimal: str | None, semicolons: bool = False) -> Marks:
    """Infers the marks from the cells, unless `decimal` is set. Between semicolons, 1.234 is often an integer."""
    if decimal:
        return Marks(decimal, "")
    if (mark := evident_mark(cells)) is None:
        return Marks(".", ".," if semicolons else ",")
    other = _OTHER[mark]
    # A cell like 1,234.5 proves that the other mark groups thousands.
    is_proven = any(other in cell and parse_number(cell, other) is None and is_number(cell) for cell in cells)
    return Marks(mark, "" if is_proven else other)


def canonical(cell: str, mark: str = ".") -> str:
    """Returns one spelling for each label: "+1", "1.0" and "1" are all "1"."""
    if cell.isascii() and cell.isdigit():  # A long identifier would not survive as a float.
        return cell.lstrip("0") or "0"
    value = parse_number(cell, mark)
    if value is None:
        return cell
    return str(int(value)) if value.is_integer() else repr(value)


def unquoted(cell: str) -> str:
    """Strips the marks that Weka, Python and word processors put around a value, as in '1', b'1' and [1]."""
    while len(cell) < 200 and (quoted := _QUOTED.fullmatch(cell)):
        cell = (quoted[1] or quoted[2]).strip()
    return cell


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Returns the distinct canonical labels: by value if all are numbers, else in natural order."""
    ordered = sorted(set(labels), key=natural_key)
    if all(_PLAIN["."].fullmatch(label) for label in ordered):
        ordered.sort(key=float)
    return ordered
