"""Reads a table with one row of parameters for each agent, such as a list of generators."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.control.rows import Rows
from ...protocol.errors import InputError
from ..files.text import Notice, discard, listing
from .cells import canonical, is_gap, is_number, unquoted
from .layout import some_rows
from .sources import find_parts, load_tables
from .table import Frame, Gaps, Table, TableOptions, are_unnamed, name_key, stays_sparse

_IN_NAMES = ("inservice", "online", "on", "active", "enabled", "available", "committed", "running", "operating")
_OUT_NAMES = ("outofservice", "offline", "off", "inactive", "disabled", "unavailable", "outage", "retired")
_SERVICE_NAMES = ("status", "genstatus", "generatorstatus", "unitstatus", "stat", "onoff", *_IN_NAMES, *_OUT_NAMES)
_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(("0", "false", "f", "no", "n"), False)
_STATES = dict.fromkeys((*_IN_NAMES, "in"), True) | dict.fromkeys((*_OUT_NAMES, "out", "notinservice"), False)
_POINT_SPELLING = re.compile(r"(?:(p|x|mw)|cost|f|y)([0-9]{1,4})")
_POINT_NAME = r"^(?:p|cost)[0-9]+$"
_NAME_COLUMNS = ("name", "id", "agent", "node", "generator", "unit", "i", "rownames")
_STATUS, _LOAD, _POINTS = "status", "load", "points"
_SPELLINGS = {
    _STATUS: _SERVICE_NAMES,
    _LOAD: ("load", "demand", "pd", "localload", "localdemand"),
    "c0": ("c0", "constant", "const", "constantcost", "constantterm", "fixedcost", "noload", "noloadcost"),
}


def read_parameters(
    data: object,
    base: Path,
    options: TableOptions,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    *,
    notice: Notice = discard,
    private: bool = False,
    others_allowed: bool = False,
) -> tuple[Rows, tuple[str, ...]]:
    """Returns the `columns` in the order asked, and the rows' names if the table has any.

    Among the `optional` columns, "status" turns a row that is out of service into zeros, except for its "load", and
    "points" stands for the columns p1, cost1, p2, cost2, … of a piecewise-linear cost. The other optional columns are
    returned only if they hold something other than zeros. With `others_allowed`, unknown columns are passed over.
    """
    import pandas as pd

    if options.categorical:
        raise InputError("problem.categorical is for tables of samples, and this cost takes parameters. Remove it.")
    frames, names = [], list[str]()
    for table, own in load_tables(find_parts(data, base)[0], options, notice, private):
        if table.matrix is not None and stays_sparse(*table.matrix.shape, table.matrix.nnz):
            raise InputError(f"{table.source} is a large sparse table. This cost takes one row per agent.")
        table = replace(table, text_fix="Correct it.")
        ignored = table.find_all(own.ignore, "problem.ignore")
        available = [position for position in range(len(table.header)) if position not in ignored]
        found = _find_columns(table, columns, optional, available)
        others = [position for position in available if position not in found.values()]
        if not others_allowed:
            table.check_saved(available)
            _refuse_unknown(table, others, ignored, [*columns, *(name for name in optional if name != _POINTS)])
        frames.append(_read_values(table, found, own, notice))
        names += _row_names(table, others)
    if len({_LOAD in frame for frame in frames}) > 1:
        raise InputError("Only some of the tables of problem.data have a column `load`. Give it to all, or to none.")
    whole = pd.concat(frames, ignore_index=True)
    points = whole.filter(regex=_POINT_NAME).dropna(axis=1, how="all")
    for kind in "^p", "^cost":  # A row with fewer points than the others repeats its last.
        whole.update(points.filter(regex=kind).ffill(axis=1))
    extras = [name for name in optional if name not in (_STATUS, _LOAD, _POINTS)]
    has_extras = whole.filter(extras).any(axis=None)
    kept = (*columns, *(extras if has_extras else ()), *whole.filter([_LOAD]).columns, *points.columns)
    values = np.ascontiguousarray(whole.reindex(columns=kept).fillna(0), np.float64)
    return Rows(values, kept, np.empty(0)), tuple(names) if len(names) == len(values) else ()


def _find_columns(
    table: Table, columns: Sequence[str], optional: Sequence[str], available: list[int]
) -> dict[str, int]:
    """Returns the position of each column that the table has. Its points are called p1, cost1, and so on."""
    if are_unnamed(table.names):
        if len(available) != len(columns):
            available = [position for position in available if not table.is_text(position)]
        if len(available) != len(columns):
            raise InputError(
                f"{table.source} has no header and {len(available)} columns of numbers. "
                f"Give it exactly the columns {', '.join(columns)}, or a header that names them."
            )
        return dict(zip(columns, available, strict=True))
    found, spare = {}, [*optional]
    if _POINTS in optional:  # A generator may lack c2; and c1 too, if its cost is given by points.
        found = _find_points(table, available)
        spare += ["c2", "c1"] if found else ["c2"]
    for name in *columns, *(name for name in optional if name != _POINTS):
        called = [at for at in available if _bare_name(table.names[at]) in _SPELLINGS.get(name, [_bare_name(name)])]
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


def _read_values(table: Table, found: dict[str, int], options: TableOptions, notice: Notice) -> Frame:
    """Returns the numbers of the `found` columns. A row that is out of service has none but its load."""
    import pandas as pd

    def numbers(rows: Table, names: list[str]) -> Frame:
        positions = [found[name] for name in names]
        if (gaps := Gaps(rows, positions)).counts:
            why = " Each row is an agent, so problem.missing skips none." if options.missing else ""
            raise gaps.refusal(f"Fill them in.{why}")
        return pd.DataFrame(rows.numbers(positions), rows.frame.index, names)

    serving = _in_service(table, found[_STATUS], options) if _STATUS in found else np.ones(len(table.frame), bool)
    if idle := table.frame.index[~serving].tolist():
        notice(f"{table.source}: out of service, in {some_rows(idle)}. Such an agent makes nothing, but relays.")
    points = [name for name in found if re.search(_POINT_NAME, name)]
    parts = [numbers(table, [_LOAD] if _LOAD in found else [])]
    if serving.any():
        parts += [numbers(table.only_rows(serving), [name for name in found if name not in (_STATUS, _LOAD, *points)])]
    for name in points:
        if (filled := serving & ~table.gaps(found[name])).any():
            parts += [numbers(table.only_rows(filled), [name])]
    values = pd.concat(parts, axis=1)
    _check_points(table, values.reindex(columns=points).to_numpy(np.float64), [found[name] for name in points])
    return values


def _refuse_unknown(table: Table, others: list[int], ignored: list[int], known: Sequence[str]) -> None:
    """Refuses columns of numbers or switches that the cost does not read, since they might have changed the answer."""
    unknown = [
        position
        for position in others
        if _bare_name(table.names[position]) not in _NAME_COLUMNS
        and (_holds_amounts(table, position) or _holds_switches(table, position))
    ]
    if unknown:
        noun, them = ("column", "it") if len(unknown) == 1 else ("columns", "them")
        raise InputError(
            f"{table.source}: the cost does not know the {noun} "
            f"{listing([table.names[position] for position in unknown])}. It reads {', '.join(known)}, and a name or "
            f"id. Rename {them}, or leave {them} out with problem.ignore = {table.key(sorted([*ignored, *unknown]))}."
        )


def _holds_amounts(table: Table, position: int) -> bool:
    cells = [cell for cell in table.cells(position) if not is_gap(cell)]
    return 2 * sum(is_number(unquoted(cell).strip("$€£¥% ")) for cell in cells) >= max(len(cells), 1)


def _row_names(table: Table, others: list[int]) -> Sequence[str]:
    called = [position for name in _NAME_COLUMNS for position in others if _bare_name(table.names[position]) == name]
    for position in called + [position for position in others if table.is_text(position)]:
        cells = table.cells(position)
        if all(cells) and (position in called or len(set(cells)) == len(cells)):
            return [canonical(cell) for cell in cells]
    return table.row_names


def _in_service(table: Table, position: int, options: TableOptions) -> Flags:
    inverted = _bare_name(table.names[position]) in _OUT_NAMES
    # "on" under "outage" could mean either.
    meanings = {word: not value for word, value in _ANSWERS.items()} if inverted else _ANSWERS | _STATES
    words = _words(table, position)
    for row, word in enumerate(words):
        if word not in meanings:
            ignore = table.key([*table.find_all(options.ignore, "problem.ignore"), position])
            raise InputError(
                f"{table.place(row, position)}: {table.cells(position)[row][:40]!r} does not say whether "
                f"the generator is in service. Write {int(not inverted)} if it is and {int(inverted)} if not, or "
                f"leave the column out with problem.ignore = {ignore}."
            )
    return np.array([meanings[word] for word in words])


def _holds_switches(table: Table, position: int) -> bool:
    """Tells whether a column is all yes and no, or on and off; or calls some generator offline."""
    words = {word for word in _words(table, position) if not is_gap(word)}
    return bool(words) and (words <= {*_ANSWERS, *_STATES} or not words.isdisjoint(_OUT_NAMES))


def _words(table: Table, position: int) -> list[str]:
    cells = (canonical(unquoted(cell), table.marks.decimal) for cell in table.cells(position))
    return [_bare_name(cell.replace("-", "")) if cell[:1].isalpha() else cell for cell in cells]


def _find_points(table: Table, available: list[int]) -> dict[str, int]:
    """Returns the columns of each point's output and then of its cost, in the order of the points' numbers."""
    matches = ((_POINT_SPELLING.fullmatch(_bare_name(table.names[position])), position) for position in available)
    found = sorted((int(match[2]), not match[1], position) for match, position in matches if match)
    numbers = sorted({number for number, *_ in found})
    if [entry[:2] for entry in found] != [(number, is_cost) for number in numbers for is_cost in (False, True)]:
        return {}  # They are something else, and are refused as any unknown column is.
    return {f"{'cost' if is_cost else 'p'}{numbers.index(number) + 1}": at for number, is_cost, at in found}


def _check_points(table: Table, cells: Floats, positions: list[int]) -> None:
    """A row with fewer points than the others, or none, leaves their cells empty."""
    for row, own in enumerate(cells):
        given = ~np.isnan(own)
        count = int(given.sum())
        if count and (count % 2 or count < 4 or not given[:count].all() or own[0] == own[count - 2]):
            raise InputError(
                f"{table.place(row, positions[int(given.argmin())])}: the cost's points are incomplete. Give at least "
                "two, each with its output and its cost, and leave empty only the last cells."
            )


def _bare_name(name: str) -> str:
    """Lets "P_max" stand for "pmax", and "In-service?" for "inservice"."""
    return name_key(name).replace(" ", "").replace("-", "").rstrip("?")
