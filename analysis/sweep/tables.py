"""Formats a comparison as a table for the terminal, as CSV and as LaTeX. Users' names are escaped in each."""

import csv
import io
import json
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from statistics import fmean, median, stdev
from typing import Any, NamedTuple

from ...protocol.display import NOTHING, Column, Table, number
from .results import Row, grouped
from .settings import BITS, DEFAULT_STYLE, MATHS, Style

_SPREADS = {"range": "the median and the extremes", "deviation": "the mean ± the standard deviation"}
_TEXT_COLUMNS = ("status", "reached")
_EXPONENT = re.compile(r"\b(\d(?:\.\d+)?)e([+-]\d+)")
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
_NAME_LETTERS, _TABLE_LETTERS = 30, 50
"""How many letters fit on one line of a run's name, and across a journal's column."""


def _middle(values: list[Any], show: Callable[[float], str], spread: str) -> str:
    if not (known := [value for value in values if value is not None]):
        return NOTHING
    if spread == "deviation" and len(known) > 1:
        return f"{show(fmean(known))} ± {show(stdev(known))}"
    least, most = show(min(known)), show(max(known))
    return show(median(known)) + (f" ({least}{NOTHING}{most})" if least != most else "")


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


class _Column(NamedTuple):
    key: str
    """The column's name in `--columns` and `--label`."""
    heading: str
    cell: Callable[[Sequence[Row]], str]
    """Formats the repeats of one setting."""
    is_shown: bool
    """Whether the column is shown by default."""


def _columns(rows: Sequence[Row], style: Style) -> list[_Column]:
    """Returns the columns that the user chose, or else the default columns that apply to these runs."""

    def numbers(
        key: str, heading: str, value: Callable[[Row], Any], is_shown: bool = True, show: Callable[..., str] = _shown
    ) -> _Column:
        is_known = key in ("rounds", "code") or any(value(row) is not None for row in rows)
        is_shown = is_shown and is_known
        return _Column(key, heading, lambda group: _middle(list(map(value, group)), show, style.spread), is_shown)

    def cost(name: str) -> Callable[[Row], Any]:
        return itemgetter(f"{name}_to_accuracy")

    wires = [numbers("wire", "wire bytes", cost("wire_bytes"))]
    wires.append(numbers("wire", "wire bytes (formula)", cost("formula_wire_bytes")))
    metrics = " or ".join(dict.fromkeys(row.test_metric for row in rows if row.test_metric))
    stopped_short = any(row.objective_gap is not None and not row.reached for row in rows)
    columns = [
        _Column("status", "status", _status, True),
        _Column("reached", "reached", _reached, True),
        numbers("rounds", "rounds", cost("rounds")),
        numbers("time", "seconds", cost("seconds"), any(row.keeps_time for row in rows)),
        numbers("code", "code bits per agent", cost("code_bits")),
        numbers("resent", "resent bits", cost("resent_bits"), any(map(cost("resent_bits"), rows))),
        numbers("setup", "set-up bits", itemgetter("tuning_bits")),
        numbers("standardizing", "standardizing bits", itemgetter("standardizing_bits"), "standardizing" in style.bits),
        numbers("bits", style.bits_name, style.bits_to_accuracy, len(style.bits) > 1),
        numbers("gradients", "gradients", cost("gradients")),
        *([wire for wire in wires if wire.is_shown] or wires[:1]),
        numbers("rate", "rate per second", itemgetter("fitted_rate"), any(row.bandwidth for row in rows)),
        _Column("error", "last error", _last_error, True),
        numbers("gap", "last gap", itemgetter("objective_gap"), stopped_short, partial(number, digits=2)),
        numbers("test", f"test {metrics or 'score'}", itemgetter("test"), show=number),
        _Column("tuned", "tuned to", _tuned, any(row.tuned for row in rows)),
    ]
    chosen = [column for key in style.columns for column in columns if column.key == key]
    return chosen or [column for column in columns if column.is_shown]


def comparison_table(rows: Sequence[Row], accuracy: float, style: Style = DEFAULT_STYLE) -> Table:
    """Builds the table that the command prints, `Sweep.table` returns and the report page shows."""
    columns = _columns(rows, style)
    headings = [Column(column.heading, is_text=column.key in _TEXT_COLUMNS) for column in columns]
    lines = [[name, *(column.cell(group) for column in columns)] for name, group in grouped(rows).items()]
    return Table("", [Column("run", is_text=True), *headings], lines, notes=[_notes(rows, accuracy, columns, style)])


def _notes(rows: Sequence[Row], accuracy: float, columns: Sequence[_Column], style: Style) -> str:
    """Returns the notes that explain these columns."""
    keys, headings = {column.key for column in columns}, {column.heading for column in columns}
    counted = " + ".join(name for kind, name in BITS.items() if kind in style.bits)
    standardizing = _middle([row.standardizing_bits or None for row in rows], _shown, "range")
    notes = {
        f"Counted until the relative error stays below {accuracy:g}.": True,
        "Bits are per agent.": keys & {"bits", *BITS},
        f"Total bits are {counted} bits.": "total bits" in headings,
        f"Each agent also sends {standardizing} bits to standardize the data.": (
            standardizing != NOTHING and "standardizing" not in keys | set(style.bits)
        ),
        "Wire bytes are for all links.": "wire" in keys,
        "The formula adds the medium's framing, headers and any ACKs to each real frame.": (
            "wire bytes (formula)" in headings
        ),
        "What the parameter search spent is not counted.": any(row.tuned for row in rows),
        f"Repeats give {_SPREADS[style.spread]}.": len(grouped(rows)) < len(rows),
    }
    return " ".join(note for note, applies in notes.items() if applies)


def _csv_cell(value: Any) -> Any:
    """Escapes text that starts like a formula, which a spreadsheet would evaluate."""
    value = json.dumps(value) if isinstance(value, list | dict) else value
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def csv_text(rows: Sequence[Row]) -> str:
    """Returns a line per run, with a column per varied key."""
    varied = list(dict.fromkeys(key for row in rows for key in row.settings))
    name, repeat, _, *rest = Row.__dataclass_fields__
    lines: list[list[Any]] = [[name, repeat, *varied, *rest]]
    lines += [[row.name, row.repeat, *map(row.settings.get, varied), *map(row.get, rest)] for row in rows]
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, line) for line in lines)
    return text.getvalue()


def _as_latex(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text).translate(str.maketrans(_LATEX))


def _name_as_latex(name: str) -> str:
    """Escapes a run's name, and breaks a long one into lines."""
    if len(name) <= _NAME_LETTERS:
        return _as_latex(name)
    lines = r" \\ \quad ".join(map(_as_latex, textwrap.wrap(name, _NAME_LETTERS)))
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{lines}\end{{tabular}}"


def _label_as_latex(label: str) -> str:
    """Escapes a label for LaTeX, except for its mathematics, which `check_label` has validated."""
    return "".join(part if index % 2 else _as_latex(part) for index, part in enumerate(MATHS.split(label)))


def _numbers_as_latex(text: str) -> str:
    """Escapes the text, and sets numbers such as 1.5e-06 with a power of ten."""

    def power(match: re.Match[str]) -> str:
        factor = "" if match[1] == "1" else rf"{match[1]}\times"
        return f"${factor}10^{{{int(match[2])}}}$"

    return _EXPONENT.sub(power, _as_latex(text))


def latex_text(rows: Sequence[Row], accuracy: float, style: Style, name: str) -> str:
    """Returns a floating table for the package booktabs, with the label tab:`name`."""
    columns = _columns(rows, style)
    if not style.columns:  # A page is narrower than a terminal.
        kept = {"rounds", "time", "bits" if len(style.bits) > 1 else style.bits[0], "wire", "test"}
        kept = {"rounds", "rate"} if any(row.bandwidth for row in rows) else kept
        kept |= set() if all(row.reached for row in rows) else {"reached"}
        columns = [column for column in columns if column.key in kept]
    lines = [["run", *(_label_as_latex(style.labels.get(column.key, column.heading)) for column in columns)]]
    for run, group in grouped(rows).items():
        label = _label_as_latex(style.label_of(group[0])) or _name_as_latex(run)
        lines.append([label, *(_numbers_as_latex(column.cell(group)) for column in columns)])
    header, *body = (" & ".join(line) + r" \\" for line in lines)
    caption = _label_as_latex(style.caption) or _numbers_as_latex(_notes(rows, accuracy, columns, style))
    alignment = "".join("l" if column.key in _TEXT_COLUMNS else "r" for column in columns)
    tabular = [
        rf"\begin{{tabular}}{{@{{}}l{alignment}@{{}}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
    ]
    if sum(max(map(len, cells)) + 2 for cells in zip(*lines, strict=True)) > _TABLE_LETTERS:
        tabular = [
            r"\providecommand{\resizebox}[3]{#3}% With \usepackage{graphicx}, a table that is too wide shrinks to fit.",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            *tabular[:-1],
            r"\end{tabular}}",
        ]
    parts = [
        r"% This table needs \usepackage{booktabs}.",
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{caption}}}",
        rf"\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', name)}}}",
        r"\smallskip",
        *tabular,
        r"\end{table}",
    ]
    return "\n".join(parts) + "\n"
