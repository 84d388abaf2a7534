"""A comparison as a table: for people, and as CSV and LaTeX. Users' names stay text in each."""

import csv
import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import fields
from statistics import median
from typing import Any

from ..readable import NOTHING, number
from .rows import Row

_COSTS = {
    "rounds_to_accuracy": "rounds",
    "seconds_to_accuracy": "seconds",
    "code_bits_to_accuracy": "code bits an agent",
    "wire_bytes_to_accuracy": "wire bytes",
    "formula_wire_bytes_to_accuracy": "wire bytes (formula)",
}
_ALWAYS = ("rounds_to_accuracy", "code_bits_to_accuracy")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ or a rule, these would be read as options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    NOTHING: "--",
    "…": r"\ldots{}",
}


def by_name(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.name].append(row)
    return groups


def _middle(values: list[Any], show: Callable[[float], str]) -> str:
    if not (known := [value for value in values if value is not None]):
        return NOTHING
    least, most = show(min(known)), show(max(known))
    return show(median(known)) + (f" ({least}{NOTHING}{most})" if least != most else "")


def _shown(value: float) -> str:
    return number(round(value) if value >= 100 or float(value).is_integer() else float(f"{value:.3g}"))


def summary_table(rows: Sequence[Row]) -> list[list[str]]:
    """A header, and a line for each name. Repeats give the median and the extremes of those that reached it."""
    costs = [key for key in _COSTS if key in _ALWAYS or any(row[key] is not None for row in rows)]
    table = [["run", "status", "reached", *(_COSTS[key] for key in costs), "last error"]]
    for name, group in by_name(rows).items():
        statuses, reached = Counter(row.status for row in group), sum(row.reached for row in group)
        status = ", ".join(f"{count} {word}" if len(statuses) > 1 else word for word, count in statuses.items())
        verdict = f"{reached} of {len(group)}" if len(group) > 1 else ("no", "yes")[reached]
        errors = [row.relative_error for row in group if row.relative_error is not None]
        if not (errors or reached) and any(row.status == "converged" for row in group):
            verdict = "no optimum known"
        spent = (_middle([row[key] for row in group], _shown) for key in costs)
        table.append([name, status, verdict, *spent, number(median(errors), 2) if errors else NOTHING])
    return table


def explanation(rows: Sequence[Row], accuracy: float) -> str:
    text = f"Counted until the relative error stays below {accuracy:g}. Wire bytes are for all links."
    if len(by_name(rows)) < len(rows):
        text += " Repeats give the median and the extremes."
    if any(row.formula_wire_bytes_to_accuracy is not None for row in rows):
        text += " The formula adds the medium's framing, headers and any ACKs to each real frame."
    return text


def _csv_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    value = json.dumps(value) if isinstance(value, list | dict) else value
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def csv_text(rows: Sequence[Row]) -> str:
    """A line for each run, with a column for each varied key."""
    varied = list(dict.fromkeys(key for row in rows for key in row.settings))
    name, repeat, _, *rest = (field.name for field in fields(Row))
    lines = [[name, repeat, *varied, *rest]]
    lines += [[row.name, row.repeat, *map(row.settings.get, varied), *(row[key] for key in rest)] for row in rows]  # type: ignore[list-item]
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, line) for line in lines)
    return text.getvalue()


def latex_text(rows: Sequence[Row], accuracy: float) -> str:
    """A bare tabular, which needs no package."""
    header, *lines = (
        " & ".join(re.sub(r"[\x00-\x1f\x7f]", " ", cell).translate(str.maketrans(_LATEX)) for cell in line) + r" \\"
        for line in summary_table(rows)
    )
    opening = rf"\begin{{tabular}}{{lll{'r' * (header.count('&') - 2)}}}"
    parts = [f"% {explanation(rows, accuracy)}", opening, r"\hline", header, r"\hline", *lines, r"\hline"]
    return "\n".join([*parts, r"\end{tabular}", ""])
