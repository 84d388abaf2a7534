"""Plain text for people. Names from users' files are printed as text, and can never steer the terminal."""

import re
import sys
from collections.abc import Iterable, Sequence

from ..protocol.display import Facts, Table

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    return _CONTROL.sub(" ", str(text))


def as_argument(path: object) -> str:
    """For a printed command, in which a leading dash would make an option of it."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def say(text: str = "") -> None:
    print(printable(text))


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def vector(values: Sequence[float], most: int = 6) -> str:
    shown = ", ".join(f"{value:.8g}" for value in values[:most])
    return shown if len(values) == 1 else f"[{shown}{f', … {len(values):,} in all' * (len(values) > most)}]"


def table(rows: Iterable[Sequence[object]], left: Iterable[int] = (0,), indent: int = 2) -> None:
    """Columns are right-aligned, but for those in `left`."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths, left = [max(map(len, column)) for column in zip(*cells, strict=True)], set(left)
    for row in cells:
        padded = (cell.ljust(widths[i]) if i in left else cell.rjust(widths[i]) for i, cell in enumerate(row))
        print(" " * indent + "  ".join(padded).rstrip())


def show_facts(facts: Facts) -> None:
    if facts.title:
        say(facts.title)
    table([(fact.label, f"{fact.value} ({fact.remark})" if fact.remark else fact.value) for fact in facts.rows], (0, 1))
    for note in facts.notes:
        say(f"  {note}")


def show_table(content: Table, most_rows: int = 200) -> None:
    """Prints the first `most_rows` rows, without the detail columns."""
    shown = [index for index, column in enumerate(content.columns) if not column.is_detail]
    explanations = [content.columns[index].explanation for index in shown]
    for line in (content.title, content.lead, *explanations, content.warning and f"Warning: {content.warning}"):
        if line:
            say(line)
    rows = [[column.heading for column in content.columns], *content.formatted_rows(most_rows)]
    left = [place for place, index in enumerate(shown) if content.columns[index].is_text]
    table([[row[index] for index in shown] for row in rows], left)
    for note in (content.omitted_rows_note(most_rows), *content.notes):
        if note:
            say(f"  {note}")
