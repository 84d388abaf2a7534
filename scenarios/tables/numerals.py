"""Numbers as they are written in cells, with either decimal mark."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...protocol.arrays import Floats
from ..text import natural_key

_OTHER = {".": ",", ",": "."}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?") for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]+)?")
    for mark, other in _OTHER.items()
}
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\-{mark}\n]") for mark in _OTHER}
_MISSING = re.compile(r"|n/?a|<na>|nat|null|\?|-+|[+-]?(nan|inf|infinity)", re.IGNORECASE)
_QUOTED = re.compile(r"""[bu=]?\\?['"`´‘’‚“”„«»‹›](.+?)\\?['"`´‘’“”«»‹›]|\[([^,]+)\]""")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|NAME\?|[A-Z/0]+!)")


class Exact(str):
    """A cell that was stored as a number, so that no decimal mark applies to it."""


class Unsaved(Exact):
    """A formula with no saved value. It passes for a number, so that its row and column stay in the table."""


def cell_text(value: object) -> str:
    """A spreadsheet's or Python's value as a cell."""
    if isinstance(value, Exact):
        return value
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return Exact(int(value))
    if isinstance(value, numbers.Real):
        return Exact(repr(float(value)))
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()


def parse_number(cell: str, mark: str) -> float | None:
    """The finite value of a cell whose decimal mark is `mark`, or None."""
    mark = "." if isinstance(cell, Exact) else mark
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    if not _PLAIN[mark].fullmatch(cell):
        grouped = _GROUPED[mark].fullmatch(cell)
        if not grouped:
            return None
        cell = cell.replace(grouped[1], "")
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def parse_plain(cells: Sequence[str], mark: str) -> Floats | None:
    """A whole column at once, if every cell is a finite number with no grouping."""
    joined = "\n".join(cells)
    if _NOT_PLAIN[mark].search(joined):
        return None
    try:
        values = np.array(joined.replace(",", ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def is_ambiguous(cell: str) -> bool:
    """Whether the decimal mark decides the value, as in 1,234."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    by_grouping = None  # weaker evidence: 192.168.100.200 is no number
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in _OTHER if parse_number(cell, mark) is not None]
            if len(marks) == 1 and marks[0] in cell:
                return marks[0]
            if len(marks) == 1:
                by_grouping = marks[0]
    return by_grouping


def shows_grouping(cells: Iterable[str], mark: str) -> bool:
    """Whether some cell, like 1,234.5, proves that the other mark groups thousands."""
    other = _OTHER[mark]
    return any(
        other in cell and parse_number(cell, mark) is not None and parse_number(cell, other) is None for cell in cells
    )


def canonical(cell: str, mark: str = ".") -> str:
    """One spelling for each label: "+1", "1.0" and "1" are all "1"."""
    if cell.isascii() and cell.isdigit():  # long identifiers do not survive a float
        return cell.lstrip("0") or "0"
    value = parse_number(cell, mark)
    if value is None:
        return cell
    return str(int(value)) if value.is_integer() else repr(value)


def unquoted(cell: str) -> str:
    """What is inside the marks that Weka, Python and word processors put around a value: '1', b'1', [1]."""
    while len(cell) < 200 and (quoted := _QUOTED.fullmatch(cell)):
        cell = (quoted[1] or quoted[2]).strip()
    return cell


def are_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and not is_number(cell) and all(is_number(word) or is_missing(word) for word in words)


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Distinct canonical labels: by value if all are numbers, else in natural order."""
    ordered = sorted(set(labels), key=natural_key)
    if all(_PLAIN["."].fullmatch(label) for label in ordered):
        ordered.sort(key=float)
    return ordered
