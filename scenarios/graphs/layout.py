"""Finds the graph in a file's cells: skips titles, checks counts, and tells an adjacency matrix from an edge list."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...protocol.errors import InputError
from ..files.text import counted
from ..tables.cells import canonical, is_number, usual
from ..tables.layout import some_rows
from ..tables.table import name_key
from .cells import HEAD_ROWS, Cells
from .checks import GraphOptions, checked_graph
from .edge_list import is_surely_header, read_edges
from .graph import Graph, numbered

_NOUN = r"(?:nodes|vertices|agents|edges|links|arcs)"
_COUNT = re.compile(rf"\d{{1,9}}|(?:\d{{1,9}} {_NOUN}\W*|{_NOUN}\W*\d{{1,9}}\W*){{1,2}}", re.IGNORECASE)
"""Matches a row that can only count the nodes or edges."""


def read_file_cells(cells: Cells, options: GraphOptions) -> Graph:
    """Reads the cells of a text file or a worksheet, which may start with titles and counts."""
    titles = cells.lines[: _count_titles(cells)].tolist()
    cells = cells.below(len(titles))
    if cells:
        margin = cells.values.astype(bool).any(axis=0).argmax()
        cells = replace(cells, values=cells.values[:, margin:])
    graph = _read_counted(cells, options) if len(cells) > 1 and options.header is not False else None
    graph = graph or read_cells(cells, options)
    for kind, lines in ("titles", titles), ("comments", [row.line for row in cells.comments]):
        if lines:
            graph = graph.with_notice(f"{cells.source}: skipped {some_rows(lines)} as {kind}.")
    return graph


def read_cells(cells: Cells, options: GraphOptions) -> Graph:
    if not cells:
        quotes = " A row that starts with # or % is a comment: put such a name in quotes." if cells.comments else ""
        raise InputError(f"{cells.source} has no edges. Add some, or name another topology.{quotes}")
    return _read_matrix(cells, options) or read_edges(cells, options)


def _count_titles(cells: Cells) -> int:
    """Counts the leading rows that are narrower or wider than the table, and mention none of its nodes."""
    rows = [cells.row(index) for index in range(len(cells))[:HEAD_ROWS]]
    for index, row in enumerate(rows[:-1]):
        words, width = list(filter(None, row)), usual(map(len, rows))
        is_narrow = (len(words) == 1 and len(row) < width) or len(words) < width - 1
        is_phrase = cells.delimiter == " " and len(row) > width
        is_node = any(word in words[:1] for below in rows[index + 1 :] for word in below[:2])
        is_data = is_node or any(map(is_number, words[:1])) or _COUNT.fullmatch(" ".join(words))
        if is_data or is_surely_header(words) or not (is_narrow or is_phrase):
            return index
    return max(len(rows) - 1, 0)


def _read_counted(cells: Cells, options: GraphOptions) -> Graph | None:
    """Reads the rows below a count of the nodes and edges. Returns None if the first row is no such count."""
    top, below = " ".join(cells.row(0)), cells.below(1)
    if _COUNT.fullmatch(top):
        if len(below) > 1 and _COUNT.fullmatch(second := " ".join(below.row(0))):  # The edges may have their own row.
            top, below = f"{top} {second}", below.below(1)
    elif re.fullmatch(r"[1-9]\d{0,8}( \d{1,9}){1,2}", top):
        numbers = list(map(int, top.split()))
        if options.header is None and cells.delimiter.isspace():
            _refuse_metis(numbers, below)
        fits = {len(below), len(below) / 2} & set(numbers)  # Each edge may be listed in both directions.
        if not is_surely_header(below.row(0)) and not (fits and len(numbers) != len(below.row(-1))):
            if options.header:
                named = _read_matrix(cells, options) if len(numbers) == len(below) else None
                return named or read_cells(below, replace(options, header=None))
            return _count_or_edge(numbers, cells, options) if fits else None
        if len(numbers) == len(below) and (matrix := _try_to_read(cells, options)):  # The numbers name its columns.
            return matrix
    else:
        return None
    return _check_count(top, cells, read_cells(below, replace(options, header=None)), len(below))


def _count_or_edge(numbers: list[int], cells: Cells, options: GraphOptions) -> Graph | None:
    """Reads a list whose first row may be "n m", "m n" or "n n m", for n nodes and m edges. It refuses to guess."""
    top, listed = " ".join(cells.row(0)), len(cells) - 1
    if len(set(numbers[:-1])) > 1 or not (without := _try_to_read(cells.below(1), options)):
        return None
    size, edges = without.size, (listed, len(without.arcs) / 2)
    # A larger n would count nodes that have no edge. If it is larger by one, the row is likelier a leaf's edge.
    nodes_first = numbers[-1] in edges and (numbers[0] == size or numbers[0] > size + 1)
    edges_first = numbers[0] in edges and numbers[1:] == [size] and listed > 2
    if not (nodes_first or edges_first):
        return None
    if not (whole := _try_to_read(cells, options)):
        return _check_count(top, cells, without, listed)
    if whole == without:
        return without
    if without.names not in (numbered(size), ("0", *numbered(size - 1))):  # Counted nodes start at 0 or 1.
        return whole
    fix = "Set network.header = true if it counts them, or false if it is an edge."
    if whole.size != size and size in numbers:
        if options.agents:
            return whole if options.agents == whole.size else without
        fix = f"Set network.agents = {size} if it counts them, or {whole.size} if it is an edge."
    raise InputError(
        f"{cells.source}, row {cells.lines[0]}: {top!r} could be an edge, or the numbers of nodes and edges. {fix}"
    )


def _try_to_read(cells: Cells, options: GraphOptions) -> Graph | None:
    with suppress(InputError):
        return read_cells(cells, options)
    return None


def _refuse_metis(top: list[int], below: Cells) -> None:
    """In METIS's format, row i lists the neighbours of node i. A third count says which weights stand among them."""
    size, edges, form = [*top, 0][:3]
    first, step = form // 100 + form // 10 % 10, 1 + form % 10
    nodes = numbered(size) if size == len(below) else ()
    arcs = {(node, other) for row, node in enumerate(nodes) for other in below.row(row)[first::step]}
    if len(arcs) == 2 * edges > 0 and all(start != end and (end, start) in arcs for start, end in arcs):
        raise InputError(
            f"{below.source} fits the METIS format, which qdpd does not read. Save it as an edge list. If it is one, "
            "set network.header = true, or false if its first row is an edge."
        )


def _check_count(count: str, cells: Cells, graph: Graph, listed: int) -> Graph:
    """Refuses a graph of another size than its file states, since nodes without edges would go unseen."""
    place, numbers = f"{cells.source}, row {cells.lines[0]}: {count!r}", list(map(int, re.findall(r"\d+", count)))
    edges = len(graph.undirected().arcs) // 2
    if numbers != [graph.size] and numbers in ([edges], [listed]):
        return graph.with_notice(f"{place} is taken as the number of edges.")
    if graph.size not in numbers[:2] or not set(numbers[:2]) <= {graph.size, edges, 2 * edges, listed}:
        raise InputError(
            f"{place} seems to count the nodes or edges, but the rows below have {counted(graph.size, 'node')} and "
            f"{counted(edges, 'edge')}. Add the edges that are lacking, or start the row with # and a space to skip it."
        )
    return graph


def _read_matrix(cells: Cells, options: GraphOptions) -> Graph | None:
    """Returns None if the cells do not have the shape of an adjacency matrix. Names may head its rows and columns."""
    top, width = cells.row(0), max(len(cells.row(index)) for index in range(len(cells))[:HEAD_ROWS])
    if abs(len(cells) - width) > 1 or is_surely_header(top):
        return None
    side = [cell.strip() for cell in cells.values[:, 0]]
    is_header = len(set(top) - {""}) == width and (width > 3 or not any(map(is_number, top)))
    if len(cells) - 1 == len(set(top)) == width == 3 and not is_header and _holds_weights(cells.below(1), [0, 1, 2]):
        if options.header is None:
            raise InputError(
                f"{cells.source} could be an adjacency matrix below its nodes' numbers, or four edges. Set "
                "network.header = true for the matrix, or false for the edges."
            )
        is_header = options.header
    columns = _columns_by_name(top, cells.below(1)) if len(cells) == width > 1 else []
    if is_named := bool(columns):
        names, cells = side[1:], cells.below(1)
    elif len(cells) == width:
        names, columns = list(numbered(width)), list(range(width))
    elif len(cells) > width and is_header:
        names, columns, cells = top, list(range(width)), cells.below(1)
    elif 2 < len(cells) < width:
        names, columns = side, list(range(1, width))
    else:
        return None
    if not (is_named or _holds_weights(cells, columns)):
        return None
    matrix = cells.numbers(columns)
    pairs = np.argwhere(matrix)
    lines = cells.lines[pairs[:, 0]]
    return checked_graph(cells.source, names, pairs, matrix[matrix != 0], options, are_arcs=True, lines=lines)


def _columns_by_name(top: list[str], below: Cells) -> list[int]:
    """Returns the column of each row's name, if the top row has the same names, after a corner cell or none."""
    rows = [name_key(canonical(cell.strip())) for cell in below.values[:, 0]]
    columns = {name_key(canonical(cell)): at for at, cell in enumerate(top[-len(rows) :], 1)}
    # With a number in the corner, the top row may as well be an edge or a row of weights.
    has_odd_corner = len(top) > len(rows) and (is_number(top[0]) or (top[0] and len(rows) == 1))
    if has_odd_corner or sorted(rows) != sorted(columns) or not any(map(is_number, below.row(0)[1:2])):
        return []
    return [columns[name] for name in rows]


def _holds_weights(cells: Cells, columns: list[int]) -> bool:
    """Tells whether a square of cells is a matrix. With up to three columns, it could also be a list of edges."""
    size, corner = len(columns), cells.values[:20, columns[:3]]
    are_numbers = [is_number(cell.strip()) for cell in corner.flat]
    if size > 3 or not all(are_numbers):
        return size > 3 and sum(are_numbers) > 0.75 * corner.size
    values = cells.numbers(columns)
    is_symmetric, is_mixing = (values == values.T).all(), (values[:, :2] % 1).any() and abs(values).max() <= 1
    if is_mixing or (not values.diagonal().any() and (size == 3 or is_symmetric)):
        return True
    if size == 3 and is_symmetric and (values[:, 0] == values[:, 1]).any():  # As edges, it would have a self-loop.
        raise InputError(
            f"{cells.source} could be an adjacency matrix or three edges. Set a matrix's diagonal to 0, or head the "
            "edges with source, target and weight."
        )
    return False
