"""Reads a table with one row of parameters for each agent, such as a list of generators."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.control.rows import Rows
from ...protocol.errors import InputError
from ..text import Notice, discard, listing
from .cells import canonical, is_gap, is_number, unquoted
from .layout import some_rows
from .sources import find_parts, load_tables
from .table import Gaps, SparseColumns, Table, TableOptions, are_unnamed, name_key

_IN_NAMES = ("inservice", "online", "on", "active", "enabled", "available", "committed", "running", "operating")
_OUT_NAMES = ("outofservice", "offline", "off", "inactive", "disabled", "unavailable", "outage", "retired")
_SERVICE_NAMES = ("status", "genstatus", "generatorstatus", "unitstatus", "stat", "onoff", *_IN_NAMES, *_OUT_NAMES)
_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(("0", "false", "f", "no", "n"), False)
_STATES = dict.fromkeys((*_IN_NAMES, "in"), True) | dict.fromkeys((*_OUT_NAMES, "out", "notinservice"), False)
_POINT_NAME = re.compile(r"(?:(p|x|mw)|cost|f|y)([0-9]{1,4})")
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
    """The `columns` in the order asked, and the rows' names if the table has any.

    Among the `optional` columns, "status" turns a row that is out of service into zeros, except for its "load", and
    "points" stands for the columns p1, cost1, p2, cost2, … of a piecewise-linear cost. The other optional columns are
    returned only if they hold something other than zeros. With `others_allowed`, unknown columns are passed over.
    """
    if options.categorical:
        raise InputError("problem.categorical is for tables of samples, and this cost takes parameters. Remove it.")
    amounts = [*columns, *(name for name in optional if name not in (_STATUS, _LOAD, _POINTS))]
    blocks, loads, curves = [], list[float](), []
    names: list[str] = []
    for table, own in load_tables(find_parts(data, base)[0], options, notice, private):
        if isinstance(table.columns, SparseColumns):
            raise InputError(f"{table.source} is a large sparse table. This cost takes one row per agent.")
        table = replace(table, text_fix="Correct it.")
        ignored = table.find_all(own.ignore, "problem.ignore")
        available = [position for position in range(len(table.columns)) if position not in ignored]
        points = _find_points(table, available) if _POINTS in optional and not others_allowed else []
        needed = _needed(table, columns, bool(points)) if _POINTS in optional else columns
        found = dict(zip(needed, _find_columns(table, needed, available), strict=True))
        found |= _find_optional(table, [name for name in optional if name != _POINTS], available)
        others = [position for position in available if position not in (*found.values(), *points)]
        table.check_saved(list(found.values()) if others_allowed else available)
        if not others_allowed:
            _refuse_unknown(table, others, ignored, [*columns, *(name for name in optional if name != _POINTS)])
        serving = np.ones(len(table.lines), dtype=bool)
        if _STATUS in found:
            ignore = f"problem.ignore = {table.key([*ignored, found[_STATUS]])}"
            serving[:] = _in_service(table, found[_STATUS], ignore)
        block = np.zeros((len(serving), len(amounts)))
        if serving.any():
            places = [place for place, name in enumerate(amounts) if name in found]
            positions = [found[amounts[place]] for place in places]
            block[np.flatnonzero(serving)[:, None], places] = _numbers(table.only_rows(serving), positions, options)
        if not serving.all():
            idle = some_rows(table.only_rows(~serving).lines)
            notice(f"{table.source}: out of service, in {idle}. Such an agent makes nothing, but relays.")
        blocks.append(block)
        loads += _numbers(table, [found[_LOAD]], options).tolist() if _LOAD in found else []
        curves += _read_points(table, points, serving)
        names += _row_names(table, others)
    values = np.concatenate(blocks)
    width = len(amounts) if values[:, len(columns) :].any() else len(columns)
    if 0 < len(loads) < len(values):
        raise InputError("Only some of the tables of problem.data have a column `load`. Give it to all, or to none.")
    point_names, point_values = _padded(curves)
    whole = np.hstack([values[:, :width], np.reshape(loads, (len(values), -1)), point_values])
    parameters = Rows(whole, (*amounts[:width], *([_LOAD] if loads else []), *point_names), np.empty(0))
    return parameters, tuple(names) if len(names) == len(values) else ()


def _needed(table: Table, columns: Sequence[str], has_points: bool) -> list[str]:
    """A table with a header may leave out c2; and c1 too, if its costs are given by points."""
    spare, named = ("c2", "c1") if has_points else ("c2",), set(map(_bare_name, table.names))
    return [name for name in columns if name in named or name not in spare or not any(table.header)]


def _numbers(table: Table, positions: list[int], options: TableOptions) -> Floats:
    if gaps := Gaps(table, positions):
        why = " Each row is an agent, so problem.missing skips none." if options.missing else ""
        raise gaps.refusal(f"Fill them in.{why}")
    return table.numbers(positions)


def _find_columns(table: Table, columns: Sequence[str], available: list[int]) -> list[int]:
    if are_unnamed(table.names):
        if len(available) != len(columns):
            available = [position for position in available if not table.is_text(position)]
        if len(available) != len(columns):
            raise InputError(
                f"{table.source} has no header and {len(available)} columns of numbers. "
                f"Give it exactly the columns {', '.join(columns)}, or a header that names them."
            )
        return available
    positions = []
    for name in columns:
        found = [position for position in available if _bare_name(table.names[position]) == _bare_name(name)]
        if len(found) > 1:
            found = table.matches(name)
        if not found and table.matches(name):
            raise InputError(f"{table.source}: the cost needs the column {name!r}. Take it out of problem.ignore.")
        if len(found) != 1:
            raise InputError(
                f"{table.source} needs one column {name!r}, but its columns are {listing(table.names)}. "
                f"Give it the header {', '.join(columns)}."
            )
        positions.append(found[0])
    return positions


def _find_optional(table: Table, optional: Sequence[str], available: list[int]) -> dict[str, int]:
    found = {}
    for name in optional:
        called = [at for at in available if _bare_name(table.names[at]) in _SPELLINGS.get(name, (name,))]
        if len(called) > 1:
            raise InputError(
                f"{table.source}: the columns {listing([table.names[at] for at in called])} could each be "
                f"{name}. Keep one, and name the others in problem.ignore."
            )
        if called:
            found[name] = called[0]
    return found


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


def _in_service(table: Table, position: int, ignore: str) -> list[bool]:
    """For each row, whether its generator is in service. `ignore` is the setting that would leave the column out."""
    inverted = _bare_name(table.names[position]) in _OUT_NAMES
    # "on" under "outage" could mean either.
    meanings = {word: not value for word, value in _ANSWERS.items()} if inverted else _ANSWERS | _STATES
    words = _words(table, position)
    for row, word in enumerate(words):
        if word not in meanings:
            raise InputError(
                f"{table.place(row, position)}: {table.cells(position)[row][:40]!r} does not say whether "
                f"the generator is in service. Write {int(not inverted)} if it is and {int(inverted)} if not, or "
                f"leave the column out with {ignore}."
            )
    return [meanings[word] for word in words]


def _holds_switches(table: Table, position: int) -> bool:
    """Whether a column is all yes and no, or on and off; or calls some generator offline."""
    words = {word for word in _words(table, position) if not is_gap(word)}
    return bool(words) and (words <= {*_ANSWERS, *_STATES} or not words.isdisjoint(_OUT_NAMES))


def _words(table: Table, position: int) -> list[str]:
    cells = (canonical(unquoted(cell), table.mark) for cell in table.cells(position))
    return [_bare_name(cell.replace("-", "")) if cell[:1].isalpha() else cell for cell in cells]


def _find_points(table: Table, available: list[int]) -> list[int]:
    """The columns of each point's output and then of its cost, in the order of the points' numbers."""
    matches = ((_POINT_NAME.fullmatch(_bare_name(table.names[position])), position) for position in available)
    found = sorted((int(match[2]), not match[1], position) for match, position in matches if match)
    numbers = sorted({number for number, *_ in found})
    if [entry[:2] for entry in found] != [(number, is_cost) for number in numbers for is_cost in (False, True)]:
        return []  # They are something else, and are refused as any unknown column is.
    return [position for *_, position in found]


def _read_points(table: Table, positions: list[int], serving: Flags) -> list[list[float]]:
    """Each row's points. A row with fewer points than the others, or none, leaves their cells empty."""
    cells = np.full((len(serving), len(positions)), np.nan)
    for place, position in enumerate(positions):
        filled = serving & ~table.gaps(position)
        if filled.any():
            cells[filled, place] = table.only_rows(filled).numbers([position]).ravel()
    curves = []
    for row, own in enumerate(cells):
        given = ~np.isnan(own)
        count = int(given.sum())
        if count and (count % 2 or count < 4 or not given[:count].all() or own[0] == own[count - 2]):
            raise InputError(
                f"{table.place(row, positions[int(given.argmin())])}: the cost's points are incomplete. Give at least "
                "two, each with its output and its cost, and leave empty only the last cells."
            )
        curves.append(own[:count].tolist())
    return curves


def _padded(curves: list[list[float]]) -> tuple[list[str], Floats]:
    """The columns' names, and a matrix in which each row's last point is repeated. A row with none has zeros."""
    points = max(map(len, curves)) // 2
    names = [f"{name}{number}" for number in range(1, points + 1) for name in ("p", "cost")]
    rows = [curve + (curve[-2:] or [0.0, 0.0]) * (points - len(curve) // 2) for curve in curves]
    return names, np.array(rows).reshape(len(curves), len(names))


def _bare_name(name: str) -> str:
    """Lets "P_max" stand for "pmax", and "In-service?" for "inservice"."""
    return name_key(name).replace(" ", "").replace("-", "").rstrip("?")
