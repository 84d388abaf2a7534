"""Reads a table with one row of parameters for each agent, such as a list of generators."""

import re
from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...protocol.arrays import Flags
from ...protocol.control.rows import Rows
from ...protocol.errors import InputError
from ..files import Notice, discard, listing, some_rows
from .cells import canonical, is_number, name_key, unquoted
from .sources import find_parts, load_tables
from .table import Table, TableOptions, are_unnamed, stays_sparse

_IN_NAMES = ("inservice", "online", "on", "active", "enabled", "available", "committed", "running", "operating")
_OUT_NAMES = ("outofservice", "offline", "off", "inactive", "disabled", "unavailable", "outage", "retired")
_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(("0", "false", "f", "no", "n"), False)
_STATES = dict.fromkeys((*_IN_NAMES, "in"), True) | dict.fromkeys((*_OUT_NAMES, "out", "notinservice"), False)
_NAME_COLUMNS = ("name", "id", "agent", "node", "generator", "unit", "i", "rownames")
_SPELLINGS = {
    "status": ("status", "genstatus", "generatorstatus", "unitstatus", "stat", "onoff", *_IN_NAMES, *_OUT_NAMES),
    "load": ("load", "demand", "pd", "localload", "localdemand"),
    "c0": ("c0", "constant", "const", "constantcost", "constantterm", "fixedcost", "noload", "noloadcost"),
}
_POINT_SPELLING = re.compile(r"(?:(p|x|mw)|cost|f|y)([0-9]{1,4})")
_POINT = re.compile(r"(?:p|cost)[0-9]+")

Curve: TypeAlias = Sequence[Sequence[float]]
"""The (output, cost) points of a piecewise-linear cost."""


def read_parameters(
    data: object,
    base: Path,
    options: TableOptions,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    notice: Notice = discard,
    absent: Notice | None = None,
    is_strict: bool = True,
) -> tuple[Rows, tuple[str, ...]]:
    """Returns the `columns` in the order asked, and the rows' names if the table has any.

    Among the `optional` columns, "status" turns a row that is out of service into zeros, except for its "load", and
    "points" stands for the columns p1, cost1, p2, cost2, … of a piecewise-linear cost. The other optional columns are
    returned only if they hold something other than zeros. `absent` is as in `load_tables`. If it `is_strict`, it
    refuses any other column of numbers or switches, since that might have changed the answer.
    """
    if options.categorical:
        raise InputError("problem.categorical is for tables of samples, and this cost takes parameters. Remove it.")
    extras = [name for name in optional if name not in ("status", "load", "points")]
    values = {name: list[float]() for name in (*columns, *extras, "load")}
    curves, names, has_load = list[Curve](), list[str](), set()
    fix = "Correct it. Each row is an agent, so problem.missing skips none." if options.missing else "Correct it."
    for table, own in load_tables(find_parts(data, base)[0], options, notice, absent):
        if table.matrix is not None and stays_sparse(*table.matrix.shape, table.matrix.nnz):
            raise InputError(f"{table.source} is a large sparse table. This cost takes one row per agent.")
        ignored = table.find_all(own.ignore, "problem.ignore")
        available = {at: _bare_name(name) for at, name in enumerate(table.names) if at not in ignored}
        found = _find_columns(table, columns, optional, available)
        others = {at: name for at, name in available.items() if at not in found.values()}
        unknown = [at for at, name in others.items() if _holds_parameters(table, at) and name not in _NAME_COLUMNS]
        if unknown and is_strict:
            known = ", ".join(name for name in (*columns, *optional) if name != "points")
            raise InputError(
                f"{table.source}: the cost reads {known}, and a name or id, but not "
                f"{listing([table.names[at] for at in unknown])}. Correct the header, or leave the rest out with "
                f"problem.ignore = {table.key(sorted([*ignored, *unknown]))}."
            )
        serving = _in_service(table, found["status"], ignored) if "status" in found else np.ones(len(table.lines), bool)
        if idle := table.lines[~serving].tolist():
            notice(f"{table.source}: out of service, in {some_rows(idle)}. Such an agent makes nothing, but relays.")
        curves += _read_curves(table, [at for name, at in found.items() if _POINT.fullmatch(name)], serving, fix)
        for name, column in values.items():
            column += _read_column(table, found.get(name), serving | (name == "load"), fix)
        names += _row_names(table, others)
        has_load.add("load" in found)
    if len(has_load) > 1:
        raise InputError("Only some of the tables of problem.data have a column `load`. Give it to all, or to none.")
    kept = [*columns, *(extras if any(any(values[name]) for name in extras) else ())]
    kept += ["load"] if any(has_load) else []
    rows = parameter_rows({name: values[name] for name in kept}, curves)
    return rows, tuple(names) if len(names) == len(curves) else ()


def parameter_rows(columns: Mapping[str, Sequence[float]], curves: Sequence[Curve]) -> Rows:
    """Returns a row for each agent: these columns, then p1, cost1, p2, … A short curve repeats its last point."""
    columns = dict(columns)
    for index in range(max(map(len, curves))):
        points = [curve[min(index, len(curve) - 1)] if curve else (0.0, 0.0) for curve in curves]
        columns[f"p{index + 1}"], columns[f"cost{index + 1}"] = zip(*points, strict=True)
    return Rows(np.column_stack(list(columns.values())), tuple(columns), np.empty(0))


def _find_columns(
    table: Table, columns: Sequence[str], optional: Sequence[str], available: dict[int, str]
) -> dict[str, int]:
    """Returns the position of each column that the table has. `available` gives the bare name at each position."""
    if are_unnamed(table.names):
        numeric = [at for at in available if len(available) == len(columns) or not table.is_text(at)]
        if len(numeric) != len(columns):
            raise InputError(
                f"{table.source} has no header and {len(numeric)} columns of numbers. "
                f"Give it exactly the columns {', '.join(columns)}, or a header that names them."
            )
        return dict(zip(columns, numeric, strict=True))
    found, spare = {}, [*optional]
    if "points" in optional:  # A generator may lack c2; and c1 too, if its cost is given by points.
        found = _find_points(available)
        spare += ["c2", "c1"] if found else ["c2"]
    for name in *columns, *(name for name in optional if name != "points"):
        called = [at for at, own in available.items() if own in _SPELLINGS.get(name, [_bare_name(name)])]
        if len(called) > 1 and name in columns:
            called = table.matches(name) or called
        if len(called) > 1:
            raise InputError(
                f"{table.source}: the columns {listing([table.names[at] for at in called])} could each be "
                f"{name}. Keep one, and name the others in problem.ignore."
            )
        if called:
            found[name] = called[0]
        elif name in columns and table.matches(name):
            raise InputError(f"{table.source}: the cost needs the column {name!r}. Take it out of problem.ignore.")
        elif name not in spare:
            raise InputError(
                f"{table.source} needs one column {name!r}, but its columns are {listing(table.names)}. "
                f"Give it the header {', '.join(columns)}."
            )
    return found


def _find_points(available: dict[int, str]) -> dict[str, int]:
    """Returns the columns of each point's output and cost, as p1, cost1 and so on."""
    matches = ((_POINT_SPELLING.fullmatch(name), position) for position, name in available.items())
    found = sorted((int(match[2]), not match[1], position) for match, position in matches if match)
    numbers = sorted({number for number, *_ in found})
    if [entry[:2] for entry in found] != [(number, is_cost) for number in numbers for is_cost in (False, True)]:
        return {}  # These columns are not points, and will be refused as unknown.
    return {f"{'cost' if is_cost else 'p'}{numbers.index(number) + 1}": at for number, is_cost, at in found}


def _read_column(table: Table, position: int | None, rows: Flags, fix: str) -> list[float]:
    """Returns a column's numbers in these rows. The other rows get 0, and so do all if there is no such column."""
    values = np.zeros(len(rows))
    if position is not None and rows.any():
        values[rows] = table.only_rows(rows).numbers([position], fix).ravel()
    return values.tolist()


def _read_curves(table: Table, positions: list[int], serving: Flags, fix: str) -> list[Curve]:
    """Returns each row's points, from the columns p1, cost1, p2, … at these positions. A row may have none."""
    filled = [serving & ~table.gaps(position) for position in positions]
    columns = [_read_column(table, position, rows, fix) for position, rows in zip(positions, filled, strict=True)]
    curves = list[Curve]()
    for row in range(len(serving)):
        given, own = [bool(rows[row]) for rows in filled], [column[row] for column in columns]
        count = sum(given)
        if count and (count % 2 or count < 4 or not all(given[:count]) or own[0] == own[count - 2]):
            raise InputError(
                f"{table.place(row, positions[np.argmin(given)])}: the cost's points are incomplete. Give at least "
                "two, each with its output and its cost, and leave empty only the last cells."
            )
        curves.append([own[start : start + 2] for start in range(0, count, 2)])
    return curves


def _holds_parameters(table: Table, position: int) -> bool:
    """Tells whether a column is mostly numbers, or all yes/no or status words, or has a word such as "offline"."""
    words = list(compress(_words(table, position), ~table.gaps(position)))
    are_amounts = 2 * sum(is_number(word.strip("$€£¥% ")) for word in words) >= len(words)
    return bool(words) and (are_amounts or set(words) <= {*_ANSWERS, *_STATES} or bool({*words} & {*_OUT_NAMES}))


def _row_names(table: Table, others: dict[int, str]) -> Sequence[str]:
    called = [position for name in _NAME_COLUMNS for position in others if others[position] == name]
    for position in called + [position for position in others if table.is_text(position)]:
        cells = table.column(position).texts()
        if all(cells) and (position in called or len(set(cells)) == len(cells)):
            return [canonical(cell) for cell in cells]
    return table.row_names


def _in_service(table: Table, position: int, ignored: list[int]) -> Flags:
    inverted = _bare_name(table.names[position]) in _OUT_NAMES
    # "on" under "outage" could mean either.
    meanings = {word: not value for word, value in _ANSWERS.items()} if inverted else _ANSWERS | _STATES
    for row, word in enumerate(words := _words(table, position)):
        if word not in meanings:
            raise InputError(
                f"{table.place(row, position)}: {table.column(position).text(row)[:40]!r} does not say whether "
                f"the generator is in service. Write {int(not inverted)} if it is and {int(inverted)} if not, or "
                f"leave the column out with problem.ignore = {table.key([*ignored, position])}."
            )
    return np.array([meanings[word] for word in words])


def _words(table: Table, position: int) -> list[str]:
    cells = (canonical(unquoted(cell), table.marks.decimal) for cell in table.column(position).texts())
    return [_bare_name(cell) if cell[:1].isalpha() else cell for cell in cells]


def _bare_name(name: str) -> str:
    """Normalizes a name, so that "P_max" becomes "pmax" and "In-service?" becomes "inservice"."""
    return name_key(name).replace(" ", "").replace("-", "").rstrip("?")
