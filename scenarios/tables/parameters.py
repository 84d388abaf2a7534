"""Reads a table with one row of parameters for each agent, such as a list of generators."""

import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from ...protocol.arrays import Flags
from ...protocol.control.rows import Rows
from ...protocol.errors import InputError
from ..files import Notice, discard, listing, some_rows
from .cells import canonical, is_number, name_key, unquoted
from .sources import find_parts, load_tables
from .table import Frame, Table, TableOptions, are_unnamed, stays_sparse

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
_POINT = re.compile(r"^(?:p|cost)[0-9]+$")


def read_parameters(
    data: object,
    base: Path,
    options: TableOptions,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    notice: Notice = discard,
    absent: Notice | None = None,
) -> tuple[Rows, tuple[str, ...]]:
    """Returns the `columns` in the order asked, and the rows' names if the table has any.

    Among the `optional` columns, "status" turns a row that is out of service into zeros, except for its "load", and
    "points" stands for the columns p1, cost1, p2, cost2, … of a piecewise-linear cost. The other optional columns are
    returned only if they hold something other than zeros. `absent` is as in `load_tables`.
    """
    import pandas as pd

    if options.categorical:
        raise InputError("problem.categorical is for tables of samples, and this cost takes parameters. Remove it.")
    frames, names = [], list[str]()
    for table, own in load_tables(find_parts(data, base)[0], options, notice, absent):
        if table.matrix is not None and stays_sparse(*table.matrix.shape, table.matrix.nnz):
            raise InputError(f"{table.source} is a large sparse table. This cost takes one row per agent.")
        ignored = table.find_all(own.ignore, "problem.ignore")
        available = {at: _bare_name(name) for at, name in enumerate(table.names) if at not in ignored}
        found = _find_columns(table, columns, optional, available)
        others = {at: name for at, name in available.items() if at not in found.values()}
        # A column of numbers or switches that the cost does not read might have changed the answer.
        unknown = [at for at, name in others.items() if _holds_parameters(table, at) and name not in _NAME_COLUMNS]
        if unknown and (optional or not options.is_raw_copy):
            known = ", ".join(name for name in (*columns, *optional) if name != "points")
            raise InputError(
                f"{table.source}: the cost reads {known}, and a name or id, but not "
                f"{listing([table.names[at] for at in unknown])}. Correct the header, or leave the rest out with "
                f"problem.ignore = {table.key(sorted([*ignored, *unknown]))}."
            )
        serving = _in_service(table, found.pop("status"), ignored) if "status" in found else None
        if serving is not None and (idle := table.frame.index[~serving].tolist()):
            notice(f"{table.source}: out of service, in {some_rows(idle)}. Such an agent makes nothing, but relays.")
        frames.append(_read_values(table, found, np.ones(len(table.frame), bool) if serving is None else serving, own))
        names += _row_names(table, others)
    if len({"load" in frame for frame in frames}) > 1:
        raise InputError("Only some of the tables of problem.data have a column `load`. Give it to all, or to none.")
    whole = pd.concat(frames, ignore_index=True)
    points = whole.filter(regex=_POINT.pattern).dropna(axis=1, how="all")
    for kind in "^p", "^cost":  # A row with fewer points than the others repeats its last.
        whole.update(points.filter(regex=kind).ffill(axis=1))
    extras = [name for name in optional if name not in ("status", "load", "points")]
    has_extras = whole.filter(extras).any(axis=None)
    kept = (*columns, *(extras if has_extras else ()), *whole.filter(["load"]).columns, *points.columns)
    values = np.ascontiguousarray(whole.reindex(columns=kept).fillna(0), np.float64)
    return Rows(values, kept, np.empty(0)), tuple(names) if len(names) == len(values) else ()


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


def _read_values(table: Table, found: dict[str, int], serving: Flags, options: TableOptions) -> Frame:
    """Returns the values of the `found` columns. For a row that is out of service, only the load is read."""
    fix = "Correct it. Each row is an agent, so problem.missing skips none." if options.missing else "Correct it."
    values, points = table.frame[[]].reindex(columns=list(found)), list(filter(_POINT.fullmatch, found))
    for name, position in found.items():
        rows = serving & ~table.gaps(position) if name in points else serving | (name == "load")
        if rows.any():
            values.loc[rows, name] = table.only_rows(rows).numbers([position], fix).ravel()
    for row, own in enumerate(values[points].to_numpy(np.float64)):
        count = int((given := ~np.isnan(own)).sum())
        if count and (count % 2 or count < 4 or not given[:count].all() or own[0] == own[count - 2]):
            raise InputError(
                f"{table.place(row, found[points[given.argmin()]])}: the cost's points are incomplete. Give at least "
                "two, each with its output and its cost, and leave empty only the last cells."
            )
    return values


def _holds_parameters(table: Table, position: int) -> bool:
    """Tells whether a column is mostly numbers, or all yes/no or status words, or has a word such as "offline"."""
    words = list(compress(_words(table, position), ~table.gaps(position)))
    are_amounts = 2 * sum(is_number(word.strip("$€£¥% ")) for word in words) >= len(words)
    return bool(words) and (are_amounts or set(words) <= {*_ANSWERS, *_STATES} or bool({*words} & {*_OUT_NAMES}))


def _row_names(table: Table, others: dict[int, str]) -> Sequence[str]:
    called = [position for name in _NAME_COLUMNS for position in others if others[position] == name]
    for position in called + [position for position in others if table.is_text(position)]:
        cells = table.cells(position)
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
                f"{table.place(row, position)}: {table.cells(position)[row][:40]!r} does not say whether "
                f"the generator is in service. Write {int(not inverted)} if it is and {int(inverted)} if not, or "
                f"leave the column out with problem.ignore = {table.key([*ignored, position])}."
            )
    return np.array([meanings[word] for word in words])


def _words(table: Table, position: int) -> list[str]:
    cells = (canonical(unquoted(cell), table.marks.decimal) for cell in table.cells(position))
    return [_bare_name(cell) if cell[:1].isalpha() else cell for cell in cells]


def _bare_name(name: str) -> str:
    """Normalizes a name, so that "P_max" becomes "pmax" and "In-service?" becomes "inservice"."""
    return name_key(name).replace(" ", "").replace("-", "").rstrip("?")
