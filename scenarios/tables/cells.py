"""Parses a cell: as a number with a decimal point or comma, as a missing value (a "gap"), or as a label."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..files import natural_key

UNSAVED = "#UNSAVED!"
"""Stands for a workbook's formula that has no saved value. It has the form of Excel's own errors, such as #REF!."""
EXCEL_ERROR = r"#(?:N/A|NV|NAME\?|[A-Z/0]+!)"

_OTHER = {".": ",", ",": "."}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?") for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]+)?")
    for mark, other in _OTHER.items()
}
_MISSING = re.compile(rf"(?i:|n/?a|<na>|nat|null|\?|-+|[+-]?(nan|inf|infinity))|{EXCEL_ERROR}")
_QUOTED = re.compile(r"""[bu=]?\\?['"`´‘’‚“”„«»‹›](.+?)\\?['"`´‘’“”«»‹›]|\[([^,]+)\]""")


class Marks(NamedTuple):
    """A table's decimal mark, and the marks whose meaning is uncertain."""

    decimal: str = "."
    doubtful: str = ","
    """The marks that make a cell like 1,234 ambiguous, since no other cell shows what they mean."""

    def doubts(self, cell: str) -> bool:
        return any(mark in cell for mark in self.doubtful) and is_ambiguous(cell)

    def value(self, cell: str | float) -> float:
        """Returns the cell's number, or NaN if the cell is not a number or is ambiguous."""
        if not isinstance(cell, str):
            return cell
        value = parse_number(cell, self.decimal)
        return math.nan if value is None or self.doubts(cell) else value


def cell_text(value: object) -> str:
    """Converts a spreadsheet or Python value to cell text."""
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
    """Tells whether a cell of a numeric column is missing. Unlike `is_missing`, it accepts words such as "none"."""
    return is_missing(cell) or cell.casefold() in ("none", "missing", "unknown", ".")


def is_ambiguous(cell: str) -> bool:
    """Tells whether the cell's value depends on the choice of decimal mark, as that of 1,234 does."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def are_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(is_number(word) or is_missing(word) for word in words)


def evident_mark(cells: Iterable[str]) -> str | None:
    """Returns the decimal mark of the first cell that can be read in only one way."""
    by_grouping = None  # A thousands separator is weaker evidence: 192.168.100.200 is not a number.
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in _OTHER if parse_number(cell, mark) is not None]
            if len(marks) == 1 and marks[0] in cell:
                return marks[0]
            if len(marks) == 1:
                by_grouping = marks[0]
    return by_grouping


def find_marks(cells: Sequence[str], decimal: str | None, semicolons: bool = False) -> Marks:
    """Infers the marks from the cells, unless `decimal` is set. With `semicolons` as delimiter, 1.234 may mean 1234."""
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


def name_key(name: str) -> str:
    """Returns a key that is equal for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def look_alikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Returns two of these distinct labels that differ only in letter case, spacing or a final punctuation mark."""
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(name_key(label).rstrip(".,;"), label)) != label:
            return other, label
    return None
