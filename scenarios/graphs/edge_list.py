"""Reads cells as an edge list: which row is the header, which columns are the ends, and how the nodes are ordered."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import permutations

import numpy as np

from ...protocol.arrays import Integers
from ...protocol.errors import InputError
from ..files.text import counted, listing
from ..tables.cells import canonical, is_missing, is_number, sort_labels, usual
from ..tables.table import name_key
from .cells import HEAD_ROWS, Cells, not_an_edge
from .checks import GraphOptions, attribute_weights, checked_graph, find_weight
from .graph import Graph, check_limits

_NODE = r"(?:node|agent|vertex|bus|site|city|host|router|station|end|endpoint|id|name)"
_ENDS = re.compile(
    rf"""{_NODE}?(?:source|src|from|start|origin|sender){_NODE}*
       , {_NODE}?(?:target|dst|dest|destination|to|end|receiver){_NODE}*
       | ({_NODE}+)(?:0,\1[1] | 1,\1[2] | a,\1b)
       | fbus,tbus | u,v | i,j | (?:node|agent|vertex),neighbou?r""",
    re.VERBOSE,
)
"""Matches the names of an edge's start and end, joined by a comma."""
_WEIGHT = re.compile(r"(?:edge|link)?[ _.]?weights?|w", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"'([^']+)':\s*(?:np\.\w+\()?'?([^,)}']+)")


def read_edges(cells: Cells, options: GraphOptions) -> Graph:
    source = cells.source
    header, cells = _split_header(cells, options.header)
    filled = cells.values.astype(bool)
    for row in np.flatnonzero(filled[:, len(header) :].any(axis=1) | ~filled[:, 1:].any(axis=1)).tolist():
        raise not_an_edge(f"{source}, row {cells.lines[row]}", counted(len(cells.row(row)), "cell"))
    weight_from = options.weight_from or next(filter(_WEIGHT.fullmatch, header), None)
    ends = _find_ends(source, header, weight_from)
    names, pairs = _number_nodes(cells, ends)
    _check_comments(cells, set(names), ends)
    first = dict(enumerate(cells.row(0)))
    others = {name: first.get(at, "") for at, name in enumerate(header) if name and at not in ends}
    has_third = len(header) == 3 and not header[2] and 2 not in ends and filled[:, 2:].any()
    if has_third and any(cell[:1] == "{" for cell in cells.values[:HEAD_ROWS, 2]):  # networkx writes {'weight': 2}.
        edges = [dict(_ATTRIBUTE.findall(cell)) if cell[:1] in "{" else {"weight": cell} for cell in cells.values[:, 2]]
        weights, notices = attribute_weights(source, edges, options.weight_from)
    else:
        name, notices = find_weight(source, others, weight_from)
        column = header.index(name) if name else 2
        weights = cells.numbers([column]).ravel() if name or has_third else np.ones(len(cells))
    kind = others.get("Type", "").casefold()  # Gephi's lists say whether they hold arcs.
    are_arcs = kind == "directed" or (options.directed and kind != "undirected")
    graph = checked_graph(source, names, pairs, weights, options, are_arcs=are_arcs, lines=cells.lines)
    return graph.with_notice(*notices)


def named_ends(header: Sequence[str]) -> list[int]:
    """Returns the columns whose names say that they hold an edge's start and its end, if there are such."""
    words = [re.sub(r"[\W_]", "", name.casefold()) for name in header[:50]]
    pairs = permutations(range(len(words)), 2)
    return next(([start, end] for start, end in pairs if _ENDS.fullmatch(f"{words[start]},{words[end]}")), [])


def is_surely_header(row: Sequence[str]) -> bool:
    """Tells whether the row has names that no node would have. Names such as bus0 and bus1 could be nodes'."""
    names = set(map(name_key, row))
    return names >= {"source", "target"} or names >= {"from", "to"}


def _split_header(cells: Cells, has_header: bool | None) -> tuple[list[str], Cells]:
    """Returns a name for each column, which may be empty, and the rows of edges."""
    header = cells.row(0)
    if _is_header(header, cells.below(1)) if has_header is None else has_header:
        cells = cells.below(1)
    else:  # numpy.savetxt writes its header as a comment.
        above = [cell.lstrip("#%/ ") for row in cells.comments if row.line == cells.lines[0] - 1 for cell in row.cells]
        names = list(filter(None, above))
        header = names if len(names) == len(header) and named_ends(names) else []
    if not cells:
        raise InputError(f"{cells.source} has a header, but no edges. Add some.")
    if header[:3] == ["", "0", "1"]:  # These are pandas' default names, after its index.
        return ["", "source", "target", "weight"][: len(header)], cells
    if all(map(is_number, header)):
        return ["", "", ""], cells
    width = max(usual(len(cells.row(row)) for row in range(len(cells))[:HEAD_ROWS]), len(header), 2)
    if len(header) == width - 1 > 1 and not (width == 3 and is_number(cells.row(0)[-1])):
        header = ["", *header]  # R leaves its column of row names out of the header.
    return (header + [""] * width)[:width], cells


def _is_header(top: list[str], below: Cells) -> bool:
    """A header names no node that occurs below it, and differs in kind from the edges."""
    if is_surely_header(top) or (below and top[:3] == ["", "0", "1"]):
        return True
    if not below or any(map(is_number, top)):
        return False
    if any(node.strip() in top[:2] for node in set(below.values[:, :2].flat) if node):
        return False
    has_numbers = any(all(map(is_number, map(str.strip, column))) for column in below.values[:HEAD_ROWS, : len(top)].T)
    # Above "site3, site4", the row "site1, site2" is an edge.
    is_series = top[0][-1:].isdigit() and below.values[0, 0].startswith(top[0].rstrip("0123456789"))
    return has_numbers or (bool(named_ends(top)) and not is_series)


def _find_ends(source: str, header: list[str], weight_from: str | None) -> list[int]:
    """Returns the columns of the two ends. Position counts only where no name could say otherwise."""
    if not any(header) or (len(header) == 2 and weight_from not in header):
        return named_ends(header) or [0, 1]
    not_ends = ("", "unnamed: 0", name_key(weight_from or ""))
    ends = named_ends(header) or [at for at, name in enumerate(header) if name_key(name) not in not_ends]
    if len(ends) != 2:
        raise InputError(
            f"{source} has the columns {listing(header)}. Which are an edge's two ends? Call them source and target. "
            "An adjacency matrix must be square, with the same names for its rows and its columns."
        )
    return ends


def _number_nodes(cells: Cells, ends: list[int]) -> tuple[list[str], Integers]:
    """Returns the nodes' names in order, and each row's two nodes."""
    columns = [cells.values[:, at] for at in ends]
    name_of = {cell: cell.strip() for cell in dict.fromkeys(columns[0]) | dict.fromkeys(columns[1])}
    for cell, name in name_of.items():
        if is_missing(name) and name != "NA":  # NA abbreviates several places.
            row, side = np.argwhere(cells.values[:, ends] == cell)[0]
            place = f"{cells.source}, row {cells.lines[row]}, column {ends[side] + 1}"
            raise InputError(f"{place}: {name!r} is not a node's name. Fill it in, or delete the row.")
    numbers = {cell: canonical(name) for cell, name in name_of.items()}
    check_limits(cells.source, len(set(numbers.values())), 0)
    if all(name.removeprefix("-").isdecimal() for name in numbers.values()):
        name_of, names = numbers, sorted(set(numbers.values()), key=Decimal)
    else:
        names, seen = sort_labels(name_of.values()), dict[str, str]()
        for name in names:
            if (other := seen.setdefault(name_key(name).rstrip(".,;"), name)) != name:
                raise InputError(
                    f"{cells.source}: {other!r} and {name!r} could be one node or two. Spell them alike, or rename one."
                )
    position = {name: index for index, name in enumerate(names)}
    node_of = {cell: position[name] for cell, name in name_of.items()}
    return names, np.column_stack([np.fromiter(map(node_of.get, column), np.int64, len(cells)) for column in columns])


def _check_comments(cells: Cells, nodes: set[str], ends: list[int]) -> None:
    """Refuses a row such as "#102,7", which may be an edge of the node #102. With a node 102, it is commented out."""
    width = len(cells.row(-1))
    for row in cells.comments:
        if row.extent == width and (marked := re.fullmatch(r"[#%]([^\s#%].*)", row.cells[0])):
            is_disabled = 0 in ends and marked[1] in nodes and marked[0] not in nodes
            if not is_disabled and any(row.cells[at] in nodes for at in ends):
                raise InputError(
                    f"{cells.source}, row {row.line} could be a comment or an edge. If it is an edge, put "
                    f"{marked[0]!r} in double quotes. If not, put a space after the {marked[0][0]}."
                )
