"""A graph's text file, worksheet or Python rows as one matrix of text cells, before anything is known of its layout."""

import io
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError
from ..tables.cells import COMMENT_MARK, Row, evident_mark, is_ambiguous, parse_number, split_line, split_lines

HEAD_ROWS = 200
"""This many rows show a file's layout."""
_SHORT = 2**17
"""A text of up to this many characters is split in less time than it takes to import pandas."""
_COMMENT = re.compile(rf"^({COMMENT_MARK}.*)", re.MULTILINE)
_DIMACS = re.compile(r"^p +[a-z]+ +(\d+) +(\d+) *$", re.MULTILINE)
_TUPLE = r"\((?=[-\d'(])(?=[^()\n]*[,(])(?:[^()\n\"]|\([^()\n\"]*\))*\)"
_PYTHON_VALUE = re.compile(rf"""\"[^"\n]*"|(?<![^\s,;|])({_TUPLE}|\{{(?:['"].*)?\}})(?![^\s,;|])""")
"""Matches a quoted cell, or captures a node such as (0, 1) or attributes such as {'weight': 2}."""


@dataclass(frozen=True)
class Cells:
    """The rows that are not empty. Short rows are filled up with empty cells."""

    source: str
    lines: Integers
    """Each row's number, as an editor shows it."""
    values: NDArray[Any]
    delimiter: str = ","
    comments: list[Row] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def below(self, count: int) -> "Cells":
        return replace(self, lines=self.lines[count:], values=self.values[count:])

    def row(self, index: int) -> list[str]:
        """Returns a row's cells up to the last that holds something."""
        cells = [cell.strip() for cell in self.values[index]]
        return cells[: Row(0, cells).extent]

    def numbers(self, columns: Sequence[int]) -> Floats:
        block = self.values[:, columns]
        if self.delimiter != ";":  # Between semicolons, 1.234 may be a whole number.
            with suppress(ValueError):
                return block.astype(np.float64)
        mark, numbers = evident_mark(map(str.strip, block.flat)), np.empty(block.shape)
        for (row, column), written in np.ndenumerate(block):
            cell = written.strip()
            value = parse_number(cell, mark or ".")
            if value is None or (is_ambiguous(cell) and not (mark and mark in cell)):
                fault = f"{cell!r} has two readings" if value else f"{cell!r} is no number" if cell else "it is empty"
                raise InputError(
                    f"{self.source}, row {self.lines[row]}, column {columns[column] + 1}: {fault}. Write a weight "
                    "such as 1234 or 1.2340, with no thousands separator and not with exactly three decimals."
                )
            numbers[row, column] = value
        return numbers


def from_rows(source: str, rows: Sequence[Row]) -> Cells:
    values = np.full((len(rows), max((len(row.cells) for row in rows), default=0)), "", object)
    for index, row in enumerate(rows):
        values[index, : len(row.cells)] = row.cells
    return Cells(source, np.array([row.line for row in rows], np.int64), values)


def from_text(source: str, text: str) -> Cells:
    if _DIMACS.search(text, 0, 65536):
        text = re.sub(r"^(?:c\b.*|[ea] )", "", _DIMACS.sub(r"\1 nodes \2 edges", text), flags=re.MULTILINE)
    text, marked = _without_comments(unicodedata.normalize("NFC", text))
    if "#" in text:  # A comment may also end a row.
        text = re.sub(r'[ \t]#[ \t][^"\n]*$', "", text, flags=re.MULTILINE)
    if "(" in text or "{" in text:  # networkx writes tuples and attributes without quotes.
        text = _PYTHON_VALUE.sub(lambda found: '"' + found[1].replace('"', "'") + '"' if found[1] else found[0], text)
    if len(text) <= _SHORT:
        head = split_lines(source, text.split("\n"))
        cells = from_rows(source, head.rows)
    else:
        start = text[: text.find("\n", _SHORT)].split("\n")
        head = split_lines(source, [line for line in start if line.count('"') % 2 == 0])
        cells = _read_long(source, text, head.delimiter, max((len(row.cells) for row in head.rows), default=3))
    comments = [Row(line, split_line(comment, head.delimiter)) for line, comment in marked]
    return replace(cells, delimiter=head.delimiter, comments=comments)


def _without_comments(text: str) -> tuple[str, list[tuple[int, str]]]:
    """Returns the text with its rows of comments emptied, and those rows with their numbers."""
    parts = _COMMENT.split(text) if any(mark in text for mark in "#%/") else [text]
    breaks = accumulate(part.count("\n") for part in parts[::2])
    return "".join(parts[::2]), [(count + 1, row) for count, row in zip(breaks, parts[1::2], strict=False)]


def _read_long(source: str, text: str, delimiter: str, width: int) -> Cells:
    import pandas as pd

    try:
        values = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width + 1),  # Without a spare column, pandas may cut a long row short in silence.
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).to_numpy()
    except pd.errors.ParserError as error:
        if quote := re.search(r"starting at row (\d+)", str(error)):
            raise InputError(f"{source}, row {int(quote[1]) + 1}: close or remove the quotation mark.") from None
        row = re.search(r"line (\d+)", str(error))
        raise not_an_edge(f"{source}, row {row[1]}" if row else source, "too many cells") from None
    rows = np.flatnonzero(values.astype(bool).any(axis=1))
    return Cells(source, rows + 1, values if len(rows) == len(values) else values[rows])


def not_an_edge(place: str, found: str) -> InputError:
    return InputError(
        f"{place}: an edge is two names and perhaps a weight, but this row has {found}. Correct it, or add a header "
        "with source, target and weight. An adjacency matrix must be square, with the same names for its rows and "
        "its columns. METIS files are not read."
    )
