"""Finds the graph in rows of cells: skips titles, checks counts, and tells an adjacency matrix from an edge list.

The start of a text file settles its layout. If an edge list goes on beyond that, pandas reads the rest in blocks.
"""

import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np

from ...protocol.errors import InputError
from ..tables.cells import (
    COMMENT_MARK,
    SAMPLE_ROWS,
    Row,
    Sheet,
    canonical,
    is_number,
    parse_number,
    split_line,
    split_lines,
    usual,
    without_empty_columns,
)
from ..tables.layout import some_rows
from ..tables.table import name_key
from ..text import counted, listing
from .checks import GraphOptions, checked_graph
from .edge_list import Block, EdgeList, count_edges, names_ends, read_edges, to_block, weight_table
from .graph import Graph, numbered

_HEAD_SIZE, _BLOCK_SIZE = 2**17, 2**20
"""In characters."""
_COMMENT = re.compile(rf"^{COMMENT_MARK}.*", re.MULTILINE)
_DIMACS = re.compile(r"^p +[a-z]+ +(\d+) +(\d+) *$", re.MULTILINE)
_TUPLE = r"\((?=[-\d'(])(?=[^()\n]*[,(])(?:[^()\n\"]|\([^()\n\"]*\))*\)"
_NOUN = r"(?:(?:number of |num_?|n_?)?(?:nodes|vertices|agents|edges|links|arcs)|[nmve](?=\s*[=:]))"
_IN_WORDS = re.compile(rf"(?:(?:\d{{1,9}} ?{_NOUN}|{_NOUN}[\s=:]*\d{{1,9}})(?:[\s,;.]|and)*){{1,2}}", re.IGNORECASE)


def read_text(source: str, text: str, options: GraphOptions) -> Graph:
    if _DIMACS.search(text, 0, 65536):
        text = re.sub(r"^(?:c\b.*|[ea] )", "", _DIMACS.sub(r"\1 nodes \2 edges", text), flags=re.MULTILINE)
    end = _block_end(text, 0, _HEAD_SIZE)
    sheet = split_lines(source, _plain(text[:end]).split("\n"))
    width = max((row.extent for row in sheet.rows), default=0)
    has_margin = not any(row.cells[0] for row in sheet.rows)
    if end < len(text) and (has_margin or text.count("\n") < 2 * width + SAMPLE_ROWS):  # It may be a large matrix.
        sheet, end = split_lines(source, _plain(text).split("\n")), len(text)
    return read_sheet(sheet, options, from_file=True, more=partial(_blocks, sheet, text, end))


def _block_end(text: str, start: int, size: int) -> int:
    """Return where a line starts, about `size` characters on. It is outside a quoted cell, if one is soon closed."""
    end = text.find("\n", start + size) + 1 or len(text)
    if text.count('"', start, end) % 2 and (closing := text.find('"', end, end + 2**16)) >= 0:
        end = text.find("\n", closing) + 1 or len(text)
    return end


def _plain(text: str) -> str:
    """Rewrite the notations in which programs print edges as plain rows of cells."""
    if "#" in text:
        text = re.sub(r'^([^"\n#]*[^\s"#])[ \t]+#[ \t][^"\n]*$', r"\1", text, flags=re.MULTILINE)
    if "(" in text:  # A tuple is a whole edge if it fills its line, and otherwise one node, as in networkx's grids.
        text = re.sub(rf"^(?={_TUPLE}[, \t]*$)\((.*)\)[, \t]*$", r"\1", text, flags=re.MULTILINE)
        text = re.sub(rf'"[^"\n]*"|\{{.*|(?<![^\s,;|])({_TUPLE})(?![^\s,;|])', _quoted, text)
    if "{" in text:  # networkx's attributes become one cell.
        text = re.sub(r"(\{(?:['\"].*)?\})[ \t]*$", _quoted, text, flags=re.MULTILINE)
    return text.replace(" -- ", " ")


def _quoted(match: re.Match[str]) -> str:
    return '"' + match[1].replace('"', "'") + '"' if match[1] else match[0]


def _blocks(sheet: Sheet, text: str, start: int, width: int) -> Iterator[Block]:
    """Yield the rows of the text from `start` on, and add the comments among them to the sheet's."""
    line = text.count("\n", 0, start) + 1
    while start < len(text):
        end = _block_end(text, start, _BLOCK_SIZE)
        part = unicodedata.normalize("NFC", _plain(text[start:end])).removesuffix("\n") + "\n"
        if any(mark in part for mark in "#%/") and _COMMENT.search(part):
            marked = ((number, row) for number, row in enumerate(part.split("\n"), line) if _COMMENT.match(row))
            sheet.comments.extend(Row(number, split_line(row, sheet.delimiter)) for number, row in marked)
            part = _COMMENT.sub("", part)
        block = _parse_block(part, sheet.delimiter, line, width)
        if block is None:  # The slower reader names the faulty row, or copes with what pandas cannot.
            rows = split_lines(sheet.source, [""] * (line - 1) + part.split("\n"), sheet.delimiter).rows
            block = to_block(sheet.source, rows, width)
        yield block
        start, line = end, line + part.count("\n")


def _parse_block(text: str, delimiter: str, line: int, width: int) -> Block | None:
    """Return None unless each line is empty, or is one row that starts with a cell and has at most `width`."""
    import pandas as pd

    separator = r"\s+" if delimiter == " " else delimiter
    header = delimiter.join(map(str, range(width + 1))) + "\n"
    try:
        cells = pd.read_csv(
            io.BytesIO((header + text).encode()),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).to_numpy()[1:]
    except ValueError:
        return None
    is_row = cells[:, 0].astype(bool)
    if len(cells) != text.count("\n") or any(cells[:, width]) or any(cells[~is_row].flat):
        return None
    return Block(line + np.flatnonzero(is_row), cells[is_row, :width])


def read_sheet(
    sheet: Sheet, options: GraphOptions, *, from_file: bool, more: Callable[[int], Iterable[Block]] = lambda width: ()
) -> Graph:
    """Only a file may have titles and counts. `more` gives the rows of a long file that are not in the sheet."""
    if not sheet.rows:
        quotes = " A row that starts with # or % is a comment: put such a name in quotes." if sheet.comments else ""
        raise InputError(f"{sheet.source} has no edges. Add some, or name another topology.{quotes}")
    titles = _count_titles(sheet) if from_file else 0
    rows = without_empty_columns(sheet.rows[titles:])
    counts = rows[: _count_counts(rows)] if from_file and options.header is not False else []
    rows = rows[len(counts) :]
    may_count = from_file and options.header is None and not counts
    if options.header and (counts or (len(rows) > 1 and all(map(is_number, rows[0].cells[: rows[0].extent])))):
        # What the user calls a header holds numbers, and so names no column.
        options, rows = replace(options, header=None), rows if counts else rows[1:]
    graph, listed = _read_matrix(sheet, rows, options.directed), 0
    if graph is None:
        edges = read_edges(sheet, rows, options, more)
        listed = len(edges.ends)
        is_doubtful = may_count and _could_count(rows[0], edges)
        graph = _count_or_edge(rows[0], edges) if is_doubtful else edges.graph(from_file=from_file)
    if counts:
        graph = _check_counts(sheet.source, counts, graph, listed)
    for kind, skipped in (("titles", sheet.rows[:titles]), ("comments", sheet.comments)):
        if skipped:
            graph = graph.with_notice(f"{sheet.source}: skipped {some_rows([row.line for row in skipped])} as {kind}.")
    return graph.with_notice(*sheet.notices)


def _count_titles(sheet: Sheet) -> int:
    """Count the leading rows that are narrower or wider than the table, and mention none of its nodes."""
    rows = sheet.rows
    width = usual(row.extent for row in rows[:SAMPLE_ROWS])
    for index, row in enumerate(rows[:-1]):
        first = next(filter(None, row.cells))
        is_narrow = (row.filled == 1 and row.extent < width) or row.filled < width - 1
        is_phrase = sheet.delimiter == " " and row.extent > width
        if is_number(first) or _can_only_count(row) or names_ends(row.cells[:3]) or not (is_narrow or is_phrase):
            return index
        if any(first in other.cells[:2] for other in rows[index + 1 :]):
            return index
    return len(rows) - 1


# Rows that count the nodes and edges


def _whole_numbers(row: Row) -> list[int]:
    cells = row.cells[: row.extent]
    return list(map(int, cells)) if all(cell.isdecimal() and len(cell) < 10 for cell in cells) else []


def _can_only_count(row: Row) -> bool:
    return len(_whole_numbers(row)) == 1 or bool(_IN_WORDS.fullmatch(" ".join(filter(None, row.cells))))


def _count_counts(rows: list[Row]) -> int:
    """Return how many of the top rows can only be counts. The numbers of nodes and of edges may each have a row."""
    numbers = _whole_numbers(rows[0])
    if len(rows) > 1 and len(numbers) in (2, 3):
        is_above_matrix = numbers[0] == len(rows) - 1 and rows[-1].extent > 3
        return int(is_above_matrix or names_ends(rows[1].cells))
    return len(list(takewhile(_can_only_count, rows[:-1][:2])))


def _could_count(top: Row, edges: EdgeList) -> bool:
    """Whether the list's first row could be "n m", "m n" or "n n m" for the n nodes and m edges below it."""
    numbers, below = _whole_numbers(top), edges.without_first()
    if len(numbers) not in (2, 3) or (nodes := below.node_count()) < 2:
        return False
    stated = {numbers[1]} if numbers[0] >= nodes else set()
    if numbers[1:] == [nodes] and len(below.ends) > 2:
        stated.add(numbers[0])
    if numbers[0] == numbers[1] >= nodes:
        stated.add(numbers[-1])
    return bool(stated and stated & {len(below.ends), count_edges(below.ends)})


def _count_or_edge(top: Row, edges: EdgeList) -> Graph:
    """Read a list whose first row has the numbers of a count. Ask if the list makes sense both ways."""
    source, agents, numbers = edges.sheet.source, edges.options.agents, _whole_numbers(top)
    place, whole, without = f"{source}, row {top.line}", None, None
    if len(numbers) != edges.sheet.rows[-1].extent:
        return _check_counts(source, [top], edges.without_first().graph(), len(edges.ends) - 1)
    with suppress(InputError):
        whole = edges.graph()
    with suppress(InputError):
        without = edges.without_first().graph()
    if without is None or whole == without:
        return without or whole or edges.graph()  # The last call raises the list's fault again.
    if whole is None:
        graph = _check_counts(source, [top], without, len(edges.ends) - 1)
        if numbers[0] == numbers[1] or not graph.names[0].isdecimal():
            return graph
        return graph.with_notice(f"{place}: taken as the numbers of nodes and edges, since it is no valid edge.")
    fix = "Set network.header = true if it counts them, or false if it is an edge."
    serial = [tuple(map(str, range(first, first + without.size))) for first in (0, 1)]
    if without.size not in numbers[:2] or without.names not in serial:
        if len(edges.ends) < 4 or numbers[0] == without.size + 1:  # Here the numbers often match by chance.
            return whole
        return whole.with_notice(f"{place}: taken as an edge, though it could count the nodes and edges. {fix}")
    if without.size != whole.size:
        if agents is not None:
            return whole if agents == whole.size else without
        fix = f"Set network.agents = {without.size} if it counts them, or {whole.size} if it is an edge."
    raise InputError(f"{place}: {' '.join(top.cells)!r} could be an edge, or the numbers of nodes and edges. {fix}")


def _check_counts(source: str, counts: list[Row], graph: Graph, listed: int) -> Graph:
    """Refuse a graph of another size than its file states, since nodes without edges would go unseen."""
    said = " ".join(cell for row in counts for cell in row.cells if cell)
    place, numbers = f"{source}, row {counts[0].line}: {said[:40]!r}", list(map(int, re.findall(r"\d+", said)))
    edges = len(graph.undirected().arcs) // 2
    if numbers != [graph.size] and numbers in ([edges], [listed]):
        return graph.with_notice(f"{place} is taken as the number of edges.")
    if graph.size not in numbers[:2] or not set(numbers[:2]) <= {graph.size, edges, 2 * edges, listed}:
        raise InputError(
            f"{place} seems to count the nodes or edges, but the rows below have {counted(graph.size, 'node')} and "
            f"{counted(edges, 'edge')}. Add the edges that are lacking, or start the row with # and a space to skip it."
        )
    return graph


# Adjacency matrices


def _read_matrix(sheet: Sheet, rows: list[Row], one_way: bool) -> Graph | None:
    """Return None if the rows do not have the shape of an adjacency matrix."""

    def read(body: list[Row], header: Sequence[str], names: Sequence[str], order: Sequence[int]) -> Graph:
        columns = [[row.cells[at] if at < len(row.cells) else "" for row in body] for at in range(width)]
        matrix = weight_table(sheet, header, columns, [row.line for row in body]).numbers(order)
        pairs = np.argwhere(matrix)
        lines = [body[start].line for start in pairs[:, 0]]
        weights = matrix[matrix != 0]
        return checked_graph(sheet.source, names, pairs, weights, directed=True, one_way=one_way, lines=lines)

    width, top = max(row.extent for row in rows), rows[0].cells[: rows[0].extent]
    if abs(len(rows) - width) > 1 or names_ends(top):
        return None
    if len(rows) == width > 1 and (names := _shared_names(top, rows[1:])):
        keys = [_key(name) for name in top[-len(names) :]]
        return read(rows[1:], ["", *top[-len(names) :]], names, [keys.index(_key(name)) + 1 for name in names])
    if len(rows) == width > 3 and not any(map(is_number, top)) and all(map(_is_named_row, rows[1:])):
        raise InputError(
            f"{sheet.source}: the columns are {listing(top[1 - width :])}, but the rows are "
            f"{listing([row.cells[0] for row in rows[1:]])}. Give both the same names."
        )
    if len(rows) == width and _is_matrix(sheet.source, [row.cells for row in rows], has_names=False):
        return read(rows, [""] * width, numbered(width), range(width))
    is_header = len(set(top)) == width and all(top) and (width > 3 or not any(map(is_number, top)))
    if len(rows) == width + 1 and is_header and _is_matrix(sheet.source, [row.cells for row in rows[1:]]):
        return read(rows[1:], top, top, range(width))
    if len(rows) == width - 1 > 2 and _is_matrix(sheet.source, [row.cells[1:] for row in rows]):
        return read(rows, [""] * width, [row.cells[0] for row in rows], range(1, width))
    return None


def _is_matrix(source: str, cells: list[list[str]], has_names: bool = True) -> bool:
    """Whether a square of cells holds weights. With up to three columns, it could also be a list of edges."""
    size = len(cells)
    if size > 3:
        return sum(is_number(cell) for row in cells[:20] for cell in row[:2]) > min(size, 20)
    if not all(len(row) >= size and all(map(is_number, row[:size])) for row in cells):
        return False
    values = np.array([[parse_number(cell.replace(",", "."), ".") or 0 for cell in row[:size]] for row in cells])
    is_symmetric = bool((values == values.T).all())
    if not values.diagonal().any() and (size == 3 or is_symmetric):
        return True
    if (values[:, :2] % 1).any() and (is_symmetric or np.abs(values).max() <= 1):
        return True  # It is a mixing matrix. As edges, its nodes would have fractions for names.
    if size == 3 and not values[:, 2].all() and (is_symmetric or np.isin(values, (0, 1)).all()):
        return True  # As edges, it would have a weight of 0.
    if size == 1 or not is_symmetric or not (values[:, 0] == values[:, 1]).any():
        return False
    # As edges, this symmetric square would have a self-loop.
    if has_names or len(np.unique(values[:, :2])) < size:
        return True
    if size == 3:
        raise InputError(
            f"{source} could be an adjacency matrix or three edges. Put a row above them: the nodes' names, "
            "or source, target and weight."
        )
    return False


def _key(name: str) -> str:
    return name_key(canonical(name))


def _is_named_row(row: Row) -> bool:
    return not is_number(row.cells[0]) and all(map(is_number, row.cells[1 : row.extent]))


def _shared_names(top: list[str], rows: list[Row]) -> list[str] | None:
    """Return the names down the first column, if the top row has the same ones, after a corner cell or none."""
    names = [row.cells[0] for row in rows]
    keys = set(map(_key, names))
    if len(top) < len(names) or len(keys) < len(names) or keys != set(map(_key, top[-len(names) :])):
        return None
    # With a number in the corner, the top row may as well be an edge or a row of weights.
    if len(top) > len(names) and (is_number(top[0]) or (top[0] and len(names) == 1)):
        return None
    if len(names) < 3 and not all(is_number(cell) for row in rows for cell in row.cells[1 : row.extent]):
        return None
    return names
