"""Lists of edges: two names, and perhaps a weight."""

import re
from collections.abc import Sequence

from ...protocol.errors import InputError
from ..tables.cells import Row, Sheet, canonical, is_missing, is_number, sort_labels, usual
from ..tables.table import name_key
from ..text import listing
from .adjacency import weight_table
from .graph import Graph, checked_graph
from .options import GraphOptions
from .weights import no_such_weight, unused_weights

_NODE = r"(node|agent|vertex|bus|site|city|host|router|station|end|endpoint|id|name)"
_START = re.compile(rf"{_NODE}?(source|src|from|start|origin|sender|tail){_NODE}*|{_NODE}+[1aiu]?|fbus|[ui]")
_END = re.compile(
    rf"{_NODE}?(target|dst|dest|destination|to|end|receiver|head|neighbou?r){_NODE}*|{_NODE}+[2bjv]?|tbus|[vj]"
)
_WEIGHT = re.compile(r"(edge|link)?weights?|w")


def has_edge_header(rows: list[Row]) -> bool:
    """Whether the top row says source and target, or from and to, and so rules out a matrix."""
    words = set(_words(rows[0].cells))
    return {"source", "target"} <= words or {"from", "to"} <= words


def read_edges(sheet: Sheet, rows: list[Row], options: GraphOptions, *, from_file: bool) -> Graph:
    header: list[str] = []
    if _is_header(rows) if options.header is None else options.header:
        header, rows = rows[0].cells[: rows[0].extent], rows[1:]
    if not rows:
        raise InputError(f"{sheet.source} has a header, but no edges. Add some.")
    width = max(usual(row.extent for row in rows), len(header), 2)
    if len(header) == width - 1 > 1 and not any(is_number(row.cells[-1]) for row in rows[:1] if width == 3):
        header = ["", *header]  # R names no column of row numbers
    if not header and width < 4:
        width = 3 if any(row.extent > 2 for row in rows) else 2
    for row in rows:
        if row.extent > width or row.extent < 2 or (width > 3 and not header):
            raise InputError(
                f"{sheet.source}, row {row.line}: an edge is two names and perhaps a weight, but this row "
                f"has {row.extent} cell(s). Correct it, or add a header with source, target and weight. "
                "An adjacency matrix must be square."
            )
    header = (header + [""] * width)[:width]
    rows = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]
    start, end, weight = _find_columns(header, rows, _weight_columns(sheet, header, options.weight_from))
    if weight in (start, end) or (sum(map(bool, header)) > 3 and _named_ends(header) is None):
        raise InputError(
            f"{sheet.source} has the columns {listing(header)}. Call an edge's two ends source and target. "
            "An adjacency matrix must be square, with its rows' names in the first column."
        )
    table = weight_table(sheet, header, rows)
    ends = [[row.cells[column] for row in rows] for column in (start, end)]
    for column, cells in zip((start, end), ends, strict=True):
        for name in dict.fromkeys(cells):
            if is_missing(name) and name != "NA":  # which abbreviates several places
                place = table.place(cells.index(name), column)
                raise InputError(f"{place}: {name!r} is not a node's name. Fill it in, or delete the row.")
    names, position = _number_nodes(sheet.source, {*ends[0], *ends[1]}, from_file)
    pairs = [(position[first], position[second]) for first, second in zip(*ends, strict=True)]
    weights = [1.0] * len(rows) if weight is None else table.numbers([weight]).ravel().tolist()
    # Gephi marks arcs in a column of its own.
    marks = {rows[0].cells[column].casefold() for column in table.matches("type")}
    directed = "directed" in marks or (options.directed and "undirected" not in marks)
    graph = checked_graph(
        sheet.source, names, pairs, weights, directed=directed, one_way=options.directed, lines=table.lines
    )
    others = [column for column in range(width) if column not in (start, end) and is_number(rows[0].cells[column])]
    unused = [header[column] for column in others] if weight is None else []
    return graph.with_notice(*unused_weights(sheet.source, unused))


def _words(cells: Sequence[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]


def _named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    words = _words(cells)
    starts = [column for column, word in enumerate(words) if _START.fullmatch(word)]
    ends = [column for column, word in enumerate(words) if _END.fullmatch(word)]
    pairs = [(start, end) for start in starts for end in ends if start != end]
    # A bare "id" or "name" beside "source" and "target" belongs to the edge.
    return min(pairs, key=lambda pair: sum(words[column] in ("id", "name") for column in pair), default=None)


def _is_header(rows: list[Row]) -> bool:
    """A header names no node that occurs below it, and differs in kind from the edges."""
    top, below = rows[0].cells[: rows[0].extent], rows[1:]
    if not below:
        return has_edge_header(rows)
    if top[:3] == ["", "0", "1"]:  # pandas' default names
        return True
    if any(map(is_number, top)):
        return False
    if not {cell for row in below for cell in row.cells[:2]}.isdisjoint(filter(None, top[:2])):
        return False
    numeric = any(
        all(column < len(row.cells) and is_number(row.cells[column]) for row in below) for column in range(len(top))
    )
    # Above "site3, site4", the row "site1, site2" is an edge.
    stem = top[0].rstrip("0123456789")
    is_series = stem != top[0] and any(row.cells[0].rstrip("0123456789") == stem for row in below)
    return numeric or (_named_ends(top) is not None and not is_series)


def _weight_columns(sheet: Sheet, header: list[str], weight_from: str | None) -> list[int]:
    if weight_from is None:
        return [column for column, word in enumerate(_words(header)) if _WEIGHT.fullmatch(word)]
    called = [column for column, name in enumerate(header) if name and name_key(name) == name_key(weight_from)]
    if not called:
        raise no_such_weight(sheet.source, weight_from, list(filter(None, header)))
    return called


def _find_columns(header: list[str], rows: list[Row], called: list[int]) -> tuple[int, int, int | None]:
    """The columns of the two ends, and of the weight, whose name those in `called` have."""
    words = _words(header)
    columns = list(range(len(header)))
    if any(header) and len(header) > 2 and words[0] in ("", "unnamed0"):
        del columns[0]
    others = [column for column in columns if column not in called]
    start, end = _named_ends(header) or (others if len(others) > 1 else columns)[:2]
    if called:
        return start, end, called[0]
    rest = [column for column in columns if column not in (start, end)]
    if len(rest) != 1 or rest[0] < end or words[rest[0]] in ("id", "label", "name", "key"):
        return start, end, None
    is_weight = not header[rest[0]] or any(is_number(row.cells[rest[0]]) for row in rows)
    return start, end, rest[0] if is_weight else None


def _number_nodes(source: str, written: set[str], from_file: bool) -> tuple[list[str], dict[str, int]]:
    """The nodes' names in order, and the position of each name as written."""
    spelling = {name: canonical(name) for name in written}
    if not all(name.removeprefix("-").isdecimal() for name in spelling.values()):
        spelling = {name: str(name) for name in written}
    names = sort_labels(spelling.values())
    seen: dict[str, str] = {}
    for name in names if from_file else ():
        other = seen.setdefault(name_key(name).rstrip(".,;"), name)
        if other != name:
            raise InputError(
                f"{source}: {other!r} and {name!r} could be one node or two. Spell them alike, or rename one."
            )
    position = {name: place for place, name in enumerate(names)}
    return names, {name: position[spelling[name]] for name in written}
