"""Reads a graph that is written as a table: an adjacency matrix or an edge list.

`table_graph` reads a `Table`. `sheet_graph` first finds that table in a file, below any titles, counts and header.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice, permutations, takewhile

import numpy as np
from msgspec.structs import replace

from ...protocol.arrays import Integers
from ...protocol.errors import InputError
from ..files import counted, listing
from ..schema import MAX_AGENTS, Network
from ..tables.cells import canonical, cell_text, is_missing, is_number, look_alikes, name_key, sort_labels
from ..tables.sheet import Row, Sheet, text_sheet, usual
from ..tables.table import Table, TableOptions
from .formats import attribute_weights, checked_graph, find_weight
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
_DIMACS = re.compile(r"^p +[a-z]+ +(\d+) +(\d+) *$", re.MULTILINE)
_TUPLE = r"\((?=[-\d'(])(?=[^()\n]*[,(])(?:[^()\n\"]|\([^()\n\"]*\))*\)"
_PYTHON_VALUE = re.compile(rf"""\"[^"\n]*"|(?<![^\s,;|])({_TUPLE}|\{{(?:['"].*)?\}})(?![^\s,;|])""")
"""Matches a quoted cell, or captures a node such as (0, 1) or attributes such as {'weight': 2}."""
_NOUN = r"(?:nodes|vertices|agents|edges|links|arcs)"
_COUNT = re.compile(rf"\d{{1,9}}|(?:\d{{1,9}} {_NOUN}\W*|{_NOUN}\W*\d{{1,9}}\W*){{1,2}}", re.IGNORECASE)
"""Matches a row that can only be a count of nodes or edges."""
_COUNT_OR_EDGE = re.compile(r"[1-9]\d{0,8}( \d{1,9}){1,2}")


def table_graph(table: Table, options: Network) -> Graph:
    return (_read_matrix(table, options) or read_edges(table, options)).with_notice(*table.notices)


def _named_ends(header: Sequence[str]) -> list[int]:
    """Returns the two columns whose names mark them as an edge's start and end, or an empty list."""
    words = [re.sub(r"[\W_]", "", name.casefold()) for name in header[:50]]
    pairs = permutations(range(len(words)), 2)
    return next(([start, end] for start, end in pairs if _ENDS.fullmatch(f"{words[start]},{words[end]}")), [])


def _is_surely_header(row: Sequence[str]) -> bool:
    """Tells whether the row has "source" and "target", or "from" and "to". Names such as bus0 could be nodes."""
    names = set(map(name_key, row))
    return names >= {"source", "target"} or names >= {"from", "to"}


def _possible_ends(header: Sequence[str], weight_from: str | None) -> list[int]:
    """Returns the columns that may hold an edge's ends: by name, or by position if the header has no names."""
    if all(not name or is_number(name) for name in header):
        return [0, 1] if any(header[:1]) or not any(header) else [1, 2]  # pandas puts its index before 0 and 1.
    not_ends = ("", "unnamed: 0", name_key(weight_from or ""))
    others = [at for at, name in enumerate(header) if name_key(name) not in not_ends and not _WEIGHT.fullmatch(name)]
    is_series = len(others) > 2 and len({header[at].rstrip("0123456789") for at in others}) == 1  # A matrix's nodes.
    return others if is_series else _named_ends(header) or others


def _first_row(table: Table) -> list[str]:
    return [canonical(column.text(0)) for column in table.columns.values()]


def _below_first_row(table: Table) -> Table:
    return table.only_rows(np.arange(len(table.lines)) > 0)


def _read_matrix(table: Table, options: Network) -> Graph | None:
    """Reads an adjacency matrix, with or without row and column names. Returns None if the table is not one."""
    size, width, has_header = len(table.lines), len(table.header), any(table.header)
    names, columns = table.header if has_header else numbered(width), list(range(width))
    if abs(size - width) > 1 or _is_surely_header(table.header):
        return None
    if size == width + 1 > 3 and not has_header and len(set(names := _first_row(table))) == width:
        table = _below_first_row(table)
        if width == 3 and options.header is None and _holds_weights(table, columns):
            raise InputError(
                f"{table.source} could be an adjacency matrix below its nodes' numbers, or four edges. Set "
                "network.header = true for the matrix, or false for the edges."
            )
        if width == 3:
            return None
    elif width == size + 1 > (2 if has_header else 3):
        names, columns = table.column(0).texts(), columns[1:]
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
    lines = table.lines[pairs[:, 0]]
    return checked_graph(table.source, names, pairs, matrix[matrix != 0], options, are_arcs=True, lines=lines)


def _holds_weights(table: Table, columns: list[int]) -> bool:
    """Tells whether a square of cells is a matrix. With up to three columns, it could also be a list of edges."""
    size, corner = len(columns), [cell for at in columns[:3] for cell in table.column(at).texts(slice(20))]
    share = np.mean(list(map(is_number, corner)))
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
    source, ends = table.source, _possible_ends(table.header, options.weight_from)
    header = ["" if is_number(name) else name for name in table.header]
    if len(ends) != 2:
        raise InputError(
            f"{source} has the columns {listing(header)}. Which are an edge's two ends? Call them source and target. "
            + _MATRIX_FORM
        )
    if not any(header) and len(header) - ends[0] not in (2, 3):
        raise InputError(
            f"{source}, row {table.lines[0]}: an edge is two names and perhaps a weight. Correct the rows, or "
            f"add a header with source, target and weight. {_MATRIX_FORM}"
        )
    names, pairs = _number_nodes(table, ends)
    top = _first_row(table)
    others = {name: top[at] for at, name in enumerate(header) if name and at not in ends}
    third = max(ends) + 1
    has_third = header[third:] == [""] and third <= 3 and not table.gaps(third).all()
    if has_third and any(cell[:1] == "{" for cell in table.column(third).texts(slice(200))):
        cells = table.column(third).texts()  # These are dicts of attributes, as networkx writes them.
        edges = [dict(_ATTRIBUTE.findall(cell)) if cell[:1] in "{" else {"weight": cell} for cell in cells]
        weights, notices = attribute_weights(source, edges, options.weight_from)
    else:
        wanted = options.weight_from or next(filter(_WEIGHT.fullmatch, others), None)
        name, notices = find_weight(source, others, wanted)
        column = header.index(name) if name else third
        weights = table.numbers([column], "Write a weight.").ravel() if name or has_third else np.ones(len(pairs))
    kind = others.get("Type", "").casefold()  # Gephi's lists say whether they hold arcs.
    are_arcs = kind == "directed" or (options.directed and kind != "undirected")
    graph = checked_graph(source, names, pairs, weights, options, are_arcs=are_arcs, lines=table.lines)
    return graph.with_notice(*notices)


def _number_nodes(table: Table, ends: list[int]) -> tuple[list[str], Integers]:
    """Returns the nodes' names in order, and each row's two nodes."""
    name_of, columns = {}, [table.column(position).coded() for position in ends]
    for position, column in zip(ends, columns, strict=True):
        for code, cell in enumerate(column.distinct):
            name_of[cell] = name = cell if isinstance(cell, str) else canonical(cell_text(cell))
            if is_missing(name) and name != "NA":  # NA abbreviates several places.
                row = int((column.values == code).argmax())
                raise table.bad_cell(row, position, "Write a node's name, or delete the row.")
    numbers = {cell: canonical(name) for cell, name in name_of.items()}
    check_limits(table.source, len(set(numbers.values())), 0)
    if all(name.removeprefix("-").isdecimal() for name in numbers.values()):
        name_of, names = numbers, sorted(set(numbers.values()), key=Decimal)
    elif pair := look_alikes(names := sort_labels(name_of.values())):
        both = f"{pair[0]!r} and {pair[1]!r}"
        raise InputError(f"{table.source}: {both} could be one node or two. Spell them alike, or rename one.")
    place = {name: index for index, name in enumerate(names)}
    return names, np.column_stack([column.each(lambda cell: place[name_of[cell]]) for column in columns])


def graph_sheet(source: str, text: str) -> Sheet:
    """Splits a text into cells, after rewriting DIMACS lines and networkx's tuples and dicts as plain cells."""
    if _DIMACS.search(text, 0, 65536):
        text = re.sub(r"^(?:c\b.*|[ea] )", "", _DIMACS.sub(r"\1 nodes \2 edges", text), flags=re.MULTILINE)
    if "#" in text:  # A comment may also end a row.
        text = re.sub(r'[ \t]#[ \t][^"\n]*$', "", text, flags=re.MULTILINE)
    if "(" in text or "{" in text:
        text = _PYTHON_VALUE.sub(lambda found: '"' + found[1].replace('"', "'") + '"' if found[1] else found[0], text)
    return text_sheet(source, text)


def sheet_graph(sheet: Sheet, options: Network) -> Graph:
    if not sheet.rows:
        quotes = " A row that starts with # or % is a comment: put such a name in quotes." if sheet.marked else ""
        raise InputError(f"{sheet.source} has no edges. Add some, or name another topology.{quotes}")
    titles = sheet.rows[: _count_titles(sheet)]
    rows = sheet.rows[len(titles) :]
    top, counts = _text(rows[0]), list[Row]()
    may_count = len(rows) > 1 and _COUNT_OR_EDGE.fullmatch(top) and not _names_a_matrix(rows)
    if may_count and options.header is None and sheet.delimiter.isspace():
        _refuse_metis(sheet, rows[0])
    if options.header is not False:
        counts = list(takewhile(lambda row: _COUNT.fullmatch(_text(row)), rows[:-1]))
        is_odd = rows[0].filled != usual(row.filled for row in rows)
        if may_count and (is_odd or _is_surely_header(rows[1].cells)):
            counts = rows[:1]
    table = _read_table(sheet, titles, rows[len(counts) :], replace(options, header=None) if counts else options)
    if counts:
        graph = _checked_count(table, rows[0].line, " ".join(map(_text, counts)), table_graph(table, options))
    elif may_count and options.header is None and not any(table.header):
        graph = _count_or_edge(table, top, options)
    else:
        graph = table_graph(table, options)
    _check_comments(sheet, table, set(graph.names), _possible_ends(table.header, options.weight_from))
    return graph


def _text(row: Row) -> str:
    return " ".join(filter(None, row.cells))


def _count_titles(sheet: Sheet) -> int:
    """Counts the leading rows that are narrower or wider than the table, and mention none of its nodes."""
    width, filled = usual(row.extent for row in sheet.rows), usual(row.filled for row in sheet.rows)
    for index, row in enumerate(sheet.rows[:-1]):
        first = next(filter(None, row.cells))
        is_narrow = row.filled < max(filled - 1, min(width, 2))
        is_phrase = sheet.delimiter == " " and row.extent > width
        is_node = any(first in below.cells[:2] for below in sheet.rows[index + 1 :])
        is_data = is_node or is_number(first) or _COUNT.fullmatch(_text(row)) or _is_surely_header(row.cells)
        if is_data or not (is_narrow or is_phrase):
            return index
    return len(sheet.rows) - 1


def _read_table(sheet: Sheet, titles: list[Row], rows: list[Row], options: Network) -> Table:
    """Reads the table that starts with `rows`, and drops the empty columns to its left."""
    margin = min(row.cells.index(next(filter(None, row.cells))) for row in rows)
    top, *below = shifted = [Row(row.line, row.cells[margin : row.extent]) for row in rows]
    names_matrix = _names_a_matrix(shifted)
    is_stated = _is_surely_header(top.cells) or top.cells[:3] == ["", "0", "1"]
    is_guessed = options.header is None and not (is_stated or names_matrix) and _looks_like_header(top.cells, below)
    has_header = names_matrix or is_guessed or (is_stated if options.header is None else options.header)
    if has_header and not below:
        raise InputError(f"{sheet.source} has a header, but no edges. Add some.")
    body, header = (below, top.cells) if has_header else (shifted, [])
    for row in sheet.marked:  # numpy.savetxt writes its header as a comment.
        names = sheet.uncommented(row).cells
        if not has_header and row.line == top.line - 1 and len(names) == top.extent and _named_ends(names):
            header = names
    longest = max(row.extent for row in body)  # Only some edges may have a weight or attributes.
    width = max(usual(row.extent for row in body), len(header), 0 if header else min(longest, 3))
    if len(header) == width - 1 > 1 and (names_matrix or width > 3 or not is_number(body[0].cells[-1])):
        header = ["", *header]  # R leaves its column of row names out of the header.
    header = header + [""] * (width - len(header))
    table = sheet.table(
        [""] * margin + header,
        rows[-len(body) :],
        TableOptions(),
        titles=titles,
        comments=sheet.marked,
        as_text=[margin + at for at in (0, *_possible_ends(header, options.weight_from)[:2])],
    ).only_columns(range(margin, margin + width))
    nodes = (cell for column in islice(table.columns.values(), 2) for cell in column.distinct)
    if is_guessed and (set(top.cells[:2]) - {""}).intersection(nodes):
        return _read_table(sheet, titles, rows, replace(options, header=False))  # The guessed header was an edge.
    return table


def _names_a_matrix(rows: list[Row]) -> bool:
    """Tells whether the first row, apart from any corner cell, lists the same names as the first column."""
    top, side = rows[0].cells[: rows[0].extent], {row.cells[0] for row in rows[1:]}
    if len(top) == rows[-1].extent:
        top = [] if is_number(top[0]) else top[1:]
    elif len(top) == 2 and is_number(top[0]):  # These are likelier the counts above two weighted edges.
        return False
    return side <= set(top) and len(side) == len(rows) - 1 >= max(min(len(top), 100), 2)


def _looks_like_header(top: list[str], below: list[Row]) -> bool:
    """Tells whether a row of text stands above numbers, or names an edge's ends."""
    if not below or any(map(is_number, top)):
        return False
    has_numbers = any(all(is_number(row.cell(at)) for row in below) for at in range(len(top)))
    # Above "site3, site4", the row "site1, site2" is an edge.
    is_series = top[0][-1:].isdigit() and below[0].cells[0].startswith(top[0].rstrip("0123456789"))
    return has_numbers or (bool(_named_ends(top)) and not is_series)


def _count_or_edge(table: Table, top: str, options: Network) -> Graph:
    """Reads an edge list whose first row may count its n nodes and m edges, as "n m", "m n" or "n n m".

    Raises InputError if that row could equally be an edge.
    """
    numbers, rest, without = list(map(int, top.split())), _below_first_row(table), None
    listed, line = len(rest.lines), table.lines[0]
    if {listed, listed / 2} & set(numbers) and len(set(numbers[:-1])) == 1:  # An edge may be listed both ways.
        with suppress(InputError):
            without = table_graph(rest, options)
    if not without:
        return table_graph(table, options)
    size, edges = without.size, (listed, len(without.arcs) / 2)
    # n > size would imply isolated nodes. If n = size + 1, the row is more likely the edge of a leaf.
    nodes_first = numbers[-1] in edges and (numbers[0] == size or numbers[0] > size + 1)
    if not (nodes_first or (numbers[0] in edges and numbers[1:] == [size] and listed > 2)):
        return table_graph(table, options)
    try:
        whole = table_graph(table, options)
    except InputError:
        return _checked_count(rest, line, top, without)
    if whole == without:
        return without
    if without.names not in (numbered(size), ("0", *numbered(size - 1))):  # Counted nodes start at 0 or 1.
        return whole
    fix = "Set network.header = true if it counts them, or false if it is an edge."
    if whole.size != size and size in numbers:
        if options.agents:
            return whole if options.agents == whole.size else without
        fix = f"Set network.agents = {size} if it counts them, or {whole.size} if it is an edge."
    raise InputError(f"{table.source}, row {line}: {top!r} could be an edge, or the numbers of nodes and edges. {fix}")


def _checked_count(table: Table, line: int, count: str, graph: Graph) -> Graph:
    """Checks the graph against the node or edge count in its file, so that isolated nodes are noticed."""
    place, numbers = f"{table.source}, row {line}: {count!r}", list(map(int, re.findall(r"\d+", count)))
    edges, listed = len(graph.undirected().arcs) // 2, len(table.lines)
    if numbers != [graph.size] and numbers in ([edges], [listed]):
        return graph.with_notice(f"{place} is taken as the number of edges.")
    if graph.size not in numbers[:2] or not set(numbers[:2]) <= {graph.size, edges, 2 * edges, listed}:
        raise InputError(
            f"{place} seems to count the nodes or edges, but the rows below have {counted(graph.size, 'node')} and "
            f"{counted(edges, 'edge')}. Correct the rows, or start this one with # and a space to skip it."
        )
    return graph


def _refuse_metis(sheet: Sheet, top: Row) -> None:
    """Raises InputError for a METIS file: row i lists node i's neighbours, with weights as a third count specifies."""
    size, edges, form = [*map(int, _text(top).split()), 0][:3]
    first, step = form // 100 + form // 10 % 10, 1 + form % 10
    rows = list(islice(sheet.rows_from(top.line + 1), min(size, MAX_AGENTS) + 1))
    arcs = {(str(node), other) for node, row in enumerate(rows, 1) for other in row.cells[first::step]}
    if (len(rows), len(arcs)) == (size, 2 * edges) and all(a != b and (b, a) in arcs for a, b in arcs):
        raise InputError(
            f"{sheet.source} fits the METIS format, which qdpd does not read. Save it as an edge list. If it is one, "
            "set network.header = true, or false if its first row is an edge."
        )


def _check_comments(sheet: Sheet, table: Table, nodes: set[str], ends: list[int]) -> None:
    """Refuses a row such as "#102,7", which may be a comment or an edge. It is a comment if a node 102 exists."""
    for row in sheet.marked:
        if row.extent == len(table.header) and (marked := re.fullmatch(r"[#%]([^\s#%].*)", row.cells[0])):
            is_disabled = 0 in ends and marked[1] in nodes and marked[0] not in nodes
            if not is_disabled and any(row.cell(at) in nodes for at in ends):
                raise InputError(
                    f"{sheet.source}, row {row.line} could be a comment or an edge. If it is an edge, put "
                    f"{marked[0]!r} in double quotes. If not, put a space after the {marked[0][0]}."
                )
