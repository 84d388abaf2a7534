"""Reads the graph in a `Table`, which is an adjacency matrix or an edge list."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import permutations

import numpy as np

from ...protocol.arrays import Integers
from ...protocol.errors import InputError
from ..files.text import listing
from ..schema import Network
from ..tables.cells import canonical, cell_text, is_missing, is_number, look_alikes, name_key, sort_labels
from ..tables.table import Table
from .checks import attribute_weights, checked_graph, find_weight
from .graph import Graph, check_limits, numbered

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
_MATRIX_FORM = "An adjacency matrix must be square, with the same names for its rows and its columns."


def table_graph(table: Table, options: Network) -> Graph:
    return (_read_matrix(table, options) or read_edges(table, options)).with_notice(*table.notices)


def named_ends(header: Sequence[str]) -> list[int]:
    """Returns the columns whose names say that they hold an edge's start and its end, if there are such."""
    words = [re.sub(r"[\W_]", "", name.casefold()) for name in header[:50]]
    pairs = permutations(range(len(words)), 2)
    return next(([start, end] for start, end in pairs if _ENDS.fullmatch(f"{words[start]},{words[end]}")), [])


def is_surely_header(row: Sequence[str]) -> bool:
    """Tells whether the row has names that no node would have. Names such as bus0 and bus1 could be nodes'."""
    names = set(map(name_key, row))
    return names >= {"source", "target"} or names >= {"from", "to"}


def possible_ends(header: Sequence[str], weight_from: str | None) -> list[int]:
    """Returns the columns that may hold an edge's ends. Position counts only where no name could say otherwise."""
    if all(not name or is_number(name) for name in header):
        return [0, 1] if any(header[:1]) or not any(header) else [1, 2]  # pandas puts its index before 0 and 1.
    not_ends = ("", "unnamed: 0", name_key(weight_from or ""))
    others = [at for at, name in enumerate(header) if name_key(name) not in not_ends and not _WEIGHT.fullmatch(name)]
    is_series = len(others) > 2 and len({header[at].rstrip("0123456789") for at in others}) == 1  # A matrix's nodes.
    return others if is_series else named_ends(header) or others


def first_row(table: Table) -> list[str]:
    return [canonical(cell_text(cell)) for cell in table.frame.iloc[0]]


def below_first_row(table: Table) -> Table:
    return table.only_rows(np.arange(len(table.frame)) > 0)


def _read_matrix(table: Table, options: Network) -> Graph | None:
    """Returns None if the table is no adjacency matrix. Names may head its rows, its columns or both."""
    size, width, has_header = len(table.frame), len(table.header), any(table.header)
    names, columns = table.header if has_header else numbered(width), list(range(width))
    if abs(size - width) > 1 or is_surely_header(table.header):
        return None
    if size == width + 1 > 3 and not has_header and len(set(names := first_row(table))) == width:
        table = below_first_row(table)
        if width == 3 and options.header is None and _holds_weights(table, columns):
            raise InputError(
                f"{table.source} could be an adjacency matrix below its nodes' numbers, or four edges. Set "
                "network.header = true for the matrix, or false for the edges."
            )
        if width == 3:
            return None
    elif width == size + 1 > (2 if has_header else 3):
        names, columns = table.cells(0), columns[1:]
        if has_header:
            position = {name_key(canonical(table.header[at])): at for at in columns}
            columns = [position.pop(name_key(canonical(name)), 0) for name in names]
    elif size != width or not all(names):
        return None
    is_named_twice = has_header and len(columns) < width
    if not (all(columns) if is_named_twice else _holds_weights(table, columns)):
        return None
    matrix = table.numbers(columns, "Write a weight, or 0 for no edge.")
    pairs = np.argwhere(matrix)
    lines = table.frame.index.to_numpy()[pairs[:, 0]]
    return checked_graph(table.source, names, pairs, matrix[matrix != 0], options, are_arcs=True, lines=lines)


def _holds_weights(table: Table, columns: list[int]) -> bool:
    """Tells whether a square of cells is a matrix. With up to three columns, it could also be a list of edges."""
    size, corner = len(columns), table.frame.iloc[:20, columns[:3]].to_numpy()
    share = np.mean([is_number(cell_text(cell)) for cell in corner.flat])
    if size > 3 or share < 1:
        return size > 3 and bool(share > 0.75)
    values = table.numbers(columns)
    is_symmetric, is_mixing = (values == values.T).all(), (values[:, :2] % 1).any() and abs(values).max() <= 1
    if is_mixing or (not values.diagonal().any() and (size == 3 or is_symmetric)):
        return True
    if size == 3 and is_symmetric and (values[:, 0] == values[:, 1]).any():  # As edges, it would have a self-loop.
        raise InputError(
            f"{table.source} could be an adjacency matrix or three edges. Set a matrix's diagonal to 0, or head the "
            "edges with source, target and weight."
        )
    return False


def read_edges(table: Table, options: Network) -> Graph:
    source, ends = table.source, possible_ends(table.header, options.weight_from)
    header = ["" if is_number(name) else name for name in table.header]
    if len(ends) != 2:
        raise InputError(
            f"{source} has the columns {listing(header)}. Which are an edge's two ends? Call them source and target. "
            + _MATRIX_FORM
        )
    if not any(header) and len(header) - ends[0] not in (2, 3):
        raise InputError(
            f"{source}, row {table.frame.index[0]}: an edge is two names and perhaps a weight. Correct the rows, or "
            f"add a header with source, target and weight. {_MATRIX_FORM}"
        )
    names, pairs = _number_nodes(table, ends)
    top = first_row(table)
    others = {name: top[at] for at, name in enumerate(header) if name and at not in ends}
    third = max(ends) + 1
    has_third = header[third:] == [""] and third <= 3 and not table.gaps(third).all()
    if has_third and any(str(cell)[:1] == "{" for cell in table.column(third).head(200)):  # As networkx writes them.
        edges = [dict(_ATTRIBUTE.findall(cell)) if cell[:1] in "{" else {"weight": cell} for cell in table.cells(third)]
        weights, notices = attribute_weights(source, edges, options.weight_from)
    else:
        wanted = options.weight_from or next(filter(_WEIGHT.fullmatch, others), None)
        name, notices = find_weight(source, others, wanted)
        column = header.index(name) if name else third
        weights = table.numbers([column], "Write a weight.").ravel() if name or has_third else np.ones(len(pairs))
    kind = others.get("Type", "").casefold()  # Gephi's lists say whether they hold arcs.
    are_arcs = kind == "directed" or (options.directed and kind != "undirected")
    lines = table.frame.index.to_numpy()
    return checked_graph(source, names, pairs, weights, options, are_arcs=are_arcs, lines=lines).with_notice(*notices)


def _number_nodes(table: Table, ends: list[int]) -> tuple[list[str], Integers]:
    """Returns the nodes' names in order, and each row's two nodes."""
    name_of, columns = {}, [table.column(position).factorize(use_na_sentinel=False) for position in ends]
    for position, (codes, distinct) in zip(ends, columns, strict=True):
        for code, cell in enumerate(distinct):
            name_of[cell] = name = cell if isinstance(cell, str) else canonical(cell_text(cell))
            if is_missing(name) and name != "NA":  # NA abbreviates several places.
                raise table.bad_cell(int((codes == code).argmax()), position, "Write a node's name, or delete the row.")
    numbers = {cell: canonical(name) for cell, name in name_of.items()}
    check_limits(table.source, len(set(numbers.values())), 0)
    if all(name.removeprefix("-").isdecimal() for name in numbers.values()):
        name_of, names = numbers, sorted(set(numbers.values()), key=Decimal)
    elif pair := look_alikes(names := sort_labels(name_of.values())):
        both = f"{pair[0]!r} and {pair[1]!r}"
        raise InputError(f"{table.source}: {both} could be one node or two. Spell them alike, or rename one.")
    place = {name: index for index, name in enumerate(names)}
    nodes = [np.array([place[name_of[cell]] for cell in distinct])[codes] for codes, distinct in columns]
    return names, np.column_stack(nodes)
