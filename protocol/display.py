"""Results as people read them: tables of plain values, the formats of numbers, and commands quoted for a shell.

A result is built once, as a `Table` or as `Facts`. The terminal (`cli/terminal.py`) and the report page
(`analysis/report/templates/`) each render those two types, without knowing what they contain.
"""

import re
import shlex
import sys
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import TypeAlias

NOTHING = "–"
"""The placeholder for a value that is unknown or not finite."""


def number(value: float | None, digits: int = 4) -> str:
    """Rounds to significant digits, but writes out whole numbers of moderate size in full, such as 12,345."""
    if value is None or not isfinite(value):
        return NOTHING
    in_full = 10 ** (digits - 1) <= abs(value) < (1e9 if digits > 3 else 1e6)
    return f"{value:,.0f}" if in_full else f"{value:,.{digits}g}"


def size(count: float | None) -> str:
    """Formats a number of bytes in B, kB, MB or GB."""
    if count is None:
        return NOTHING
    unit = sum(count >= limit for limit in (1e3, 1e6, 1e9))
    return f"{number(count / 1000**unit)} {('B', 'kB', 'MB', 'GB')[unit]}"


def cut(text: str, most: int) -> str:
    """Shortens a text to `most` characters, the last of which is then an ellipsis."""
    return text if len(text) <= most else text[: most - 1] + "…"


def aligned(rows: Iterable[Sequence[object]], left: Container[int] = (0,)) -> list[str]:
    """Returns the rows as lines of aligned columns. Columns are right-aligned unless their indices are in `left`."""
    cells = [[str(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    padded = ([(str.ljust if i in left else str.rjust)(cell, widths[i]) for i, cell in enumerate(row)] for row in cells)
    return ["  ".join(row).rstrip() for row in padded]


@dataclass(frozen=True)
class Name:
    """A user's name for an agent or feature. The report page also shows `number`, which figures use for a long name."""

    number: int
    text: str


Cell: TypeAlias = str | Name | int | float | None
"""Text is shown as it is, an integer in full, and a float with its column's significant digits."""


@dataclass(frozen=True)
class Column:
    heading: str
    digits: int = 4
    """How many significant digits the column's floats show."""
    is_text: bool = False
    """Whether the column is left-aligned, as text is. Numbers are right-aligned."""
    is_detail: bool = False
    """Whether only the report page shows this column. The terminal is narrower, and omits it."""
    explanation: str = ""
    """A sentence about this column, which is shown after the table's `lead` whenever the column is shown."""

    def format(self, cell: Cell) -> str:
        if isinstance(cell, Name):
            return cell.text
        if isinstance(cell, str):
            return cell
        return f"{cell:,}" if isinstance(cell, int) else number(cell, self.digits)


@dataclass(frozen=True)
class Table:
    """Rows of values under column headings. It holds every row, and a renderer shows as many as it has room for."""

    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]
    warning: str = ""
    """Why the values should not be trusted. It is shown directly above them."""
    lead: str = ""
    """What a reader must know before reading the rows."""
    notes: Sequence[str] = ()
    complete_in: str = "summary.json"
    """Where to find the rows that a renderer leaves out."""
    is_detail: bool = False
    """Whether only the report page shows this table, and the terminal omits it."""

    def formatted_rows(self, most: int) -> list[list[str]]:
        """Returns the first `most` rows as text."""
        return [
            [column.format(cell) for column, cell in zip(self.columns, row, strict=True)] for row in self.rows[:most]
        ]

    def as_text(self, most: int) -> str:
        """Renders the first `most` rows as plain text, without the detail columns."""
        shown = [index for index, column in enumerate(self.columns) if not column.is_detail]
        explanations = [self.columns[index].explanation for index in shown]
        above = [self.title, self.lead, *explanations, self.warning and f"Warning: {self.warning}"]
        rows = [[column.heading for column in self.columns], *self.formatted_rows(most)]
        left = [place for place, index in enumerate(shown) if self.columns[index].is_text]
        body = aligned(([row[index] for index in shown] for row in rows), left)
        below = filter(None, (self.omitted_rows_note(most), *self.notes))
        return "\n".join([*filter(None, above), *(f"  {line}" for line in (*body, *below))])

    def omitted_rows_note(self, most: int) -> str:
        """Returns the sentence to show under the first `most` rows, or nothing if there are no more."""
        omitted = len(self.rows) - most
        return f"… and {omitted:,} more, in {self.complete_in}." if omitted > 0 else ""


@dataclass(frozen=True)
class Fact:
    label: str
    value: str
    remark: str = ""
    """A second figure or an explanation, which is shown after the value or in smaller type."""
    unit: str = ""
    is_headline: bool = False
    """Whether the report page shows this fact as a card, with the value in large type."""

    @property
    def text(self) -> str:
        """The value, its unit and the remark as one line."""
        value = f"{self.value} {self.unit}".rstrip()
        return f"{value} ({self.remark})" if self.remark else value


@dataclass(frozen=True)
class Facts:
    """Labelled values, one to a row, with no column headings."""

    title: str
    rows: Sequence[Fact]
    notes: Sequence[str] = ()


def for_powershell(word: str) -> str:
    """Quotes a word for PowerShell, which treats curly quotes as quotes too. A plain path stays unquoted, for cmd."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"


def quoted(word: str) -> str:
    return for_powershell(word) if sys.platform == "win32" else shlex.quote(word)


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))
