"""Formats a comparison as a table for the terminal, as CSV and as LaTeX. Users' names are escaped in each."""

import csv
import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, median, stdev
from typing import Any

from ...protocol.display import NOTHING, Column, Table, number
from ...protocol.errors import InputError
from .rows import Row

MATHS = re.compile(r"(\$[^$]+\$)")
"""The part of a label that is mathematics."""
_COSTS = {
    "rounds_to_accuracy": "rounds",
    "seconds_to_accuracy": "seconds",
    "code_bits_to_accuracy": "code bits per agent",
    "resent_bits_to_accuracy": "resent bits",
    "tuning_bits": "tuning bits",
    "total_bits_to_accuracy": "total bits",
    "gradients_to_accuracy": "gradients",
    "wire_bytes_to_accuracy": "wire bytes",
    "formula_wire_bytes_to_accuracy": "wire bytes (formula)",
}
_SPREADS = {"range": "the median and the extremes", "deviation": "the mean ± the standard deviation"}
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
    "±": r"$\pm$",
    "…": r"\ldots{}",
}


def by_name(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.name].append(row)
    return groups


def _middle(values: list[Any], show: Callable[[float], str], spread: str) -> str:
    if not (known := [value for value in values if value is not None]):
        return NOTHING
    if spread == "deviation" and len(known) > 1:
        return f"{show(fmean(known))} ± {show(stdev(known))}"
    least, most = show(min(known)), show(max(known))
    return show(median(known)) + (f" ({least}{NOTHING}{most})" if least != most else "")


def check_spread(spread: str) -> None:
    if spread not in _SPREADS:
        raise InputError(f"--spread is {spread!r}. Choose from: {', '.join(_SPREADS)}.")


def _tuned(group: Sequence[Row]) -> str:
    """Shows the medians of the tuned values, since each repeat has its own parameter search."""
    keys = dict.fromkeys(key for row in group for key in row.tuned)
    middles = {key.partition(".")[2]: median(row.tuned[key] for row in group if key in row.tuned) for key in keys}
    return ", ".join(f"{key}={value:.3g}" for key, value in middles.items()) or NOTHING


def _shown(value: float) -> str:
    return number(round(value) if value >= 100 or float(value).is_integer() else float(f"{value:.3g}"))


def _status(group: Sequence[Row]) -> str:
    statuses = Counter(row.status for row in group)
    return ", ".join(f"{count} {word}" if len(statuses) > 1 else word for word, count in statuses.items())


def _reached(group: Sequence[Row]) -> str:
    count, has_errors = sum(row.reached for row in group), any(row.relative_error is not None for row in group)
    if not (has_errors or count) and any(row.status == "converged" for row in group):
        return "no optimum known"
    if len(group) > 1:
        return f"{count} of {len(group)}"
    return "yes" if count else "no"


def _last_error(group: Sequence[Row]) -> str:
    errors = [row.relative_error for row in group if row.relative_error is not None]
    return number(median(errors), 2) if errors else NOTHING


def summary_table(rows: Sequence[Row], spread: str = "range") -> list[list[str]]:
    """Returns a header, and a line for each name. Repeats are summed up over those that reached the accuracy."""

    def column(key: str, show: Callable[[float], str] = _shown) -> Callable[[Sequence[Row]], str]:
        return lambda group: _middle([row[key] for row in group], show, spread)

    shown = {key for key in _COSTS if key in _ALWAYS or any(row[key] is not None for row in rows)}
    if not any(row.keeps_time for row in rows):
        shown.discard("seconds_to_accuracy")
    if not any(row.resent_bits_to_accuracy for row in rows):
        shown.discard("resent_bits_to_accuracy")
    costs = {heading: column(key) for key, heading in _COSTS.items() if key in shown}
    columns = {"status": _status, "reached": _reached, **costs, "last error": _last_error}
    if any(row.objective_gap is not None and not row.reached for row in rows):
        columns["last gap"] = column("objective_gap", partial(number, digits=2))
    if metrics := dict.fromkeys(row.test_metric for row in rows if row.test_metric):
        columns[f"test {' or '.join(metrics)}"] = column("test", partial(number, digits=4))
    if any(row.tuned for row in rows):
        columns["tuned to"] = _tuned
    lines = [[name, *(cell(group) for cell in columns.values())] for name, group in by_name(rows).items()]
    return [["run", *columns], *lines]


def comparison_table(rows: Sequence[Row], accuracy: float, spread: str = "range") -> Table:
    """Builds the table that the command prints, `Sweep.table` returns and the report page shows."""
    header, *lines = summary_table(rows, spread)
    columns = [Column(heading, is_text=index < 3) for index, heading in enumerate(header)]
    return Table("", columns, lines, notes=[explanation(rows, accuracy, spread)])


def explanation(rows: Sequence[Row], accuracy: float, spread: str = "range") -> str:
    text = f"Counted until the relative error stays below {accuracy:g}. Wire bytes are for all links."
    text += " Total bits are per agent, and are what the figures plot."
    if standardizing := [row.standardizing_bits for row in rows if row.standardizing_bits]:
        text += f" Each agent also sends {_middle(standardizing, _shown, 'range')} bits to standardize."
    if any(row.tuned for row in rows):
        text += " What the search itself spent is in no figure."
    if len(by_name(rows)) < len(rows):
        text += f" Repeats give {_SPREADS[spread]}."
    if any(row.formula_wire_bytes_to_accuracy is not None for row in rows):
        text += " The formula adds the medium's framing, headers and any ACKs to each real frame."
    return text


def _csv_cell(value: Any) -> Any:
    """Escapes text that starts like a formula, which a spreadsheet would evaluate."""
    value = json.dumps(value) if isinstance(value, list | dict) else value
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def csv_text(rows: Sequence[Row]) -> str:
    """Returns a line per run, with a column per varied key."""
    varied = list(dict.fromkeys(key for row in rows for key in row.settings))
    name, repeat, _, *rest = Row.__struct_fields__
    lines: list[list[Any]] = [[name, repeat, *varied, *rest]]
    lines += [[row.name, row.repeat, *map(row.settings.get, varied), *map(row.get, rest)] for row in rows]
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, line) for line in lines)
    return text.getvalue()


def _as_latex(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text).translate(str.maketrans(_LATEX))


def latex_text(rows: Sequence[Row], accuracy: float, spread: str = "range") -> str:
    """Returns a tabular that needs no package. Only the mathematics in a case's label is left unescaped."""
    cells = [list(map(_as_latex, line)) for line in summary_table(rows, spread)]
    for line, (first, *_) in zip(cells[1:], by_name(rows).values(), strict=True):
        pieces = enumerate(MATHS.split(first.label))
        line[0] = "".join(part if index % 2 else _as_latex(part) for index, part in pieces) or line[0]
    header, *lines = (" & ".join(line) + r" \\" for line in cells)
    opening = rf"\begin{{tabular}}{{lll{'r' * (header.count('&') - 2)}}}"
    parts = [f"% {explanation(rows, accuracy, spread)}", opening, r"\hline", header, r"\hline", *lines, r"\hline"]
    return "\n".join([*parts, r"\end{tabular}", ""])
