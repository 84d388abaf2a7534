"""Rows that count a graph's nodes and edges. Above the edges, "4 3" may be such a row, or an edge."""

import re
from collections.abc import Callable

from ...protocol.errors import InputError
from ..tables.cells import SAMPLE_ROWS, Row, Sheet, canonical, usual
from ..text import counted
from .graph import Graph
from .options import GraphOptions

_NOUN = r"(?:(?:number of |num_?|n_?)?(?:nodes|vertices|agents|edges|links|arcs)|[nmve](?=\s*[=:]))"
_IN_WORDS = re.compile(rf"(?:(?:\d{{1,9}} ?{_NOUN}|{_NOUN}[\s=:]*\d{{1,9}})(?:[\s,;.]|and)*){{1,2}}", re.IGNORECASE)


def read_below_counts(
    sheet: Sheet, rows: list[Row], options: GraphOptions, read: Callable[[list[Row]], Graph]
) -> Graph:
    """`read` makes a graph of rows among which there is no count."""
    if options.header is not None or len(rows) < 2:
        return read(rows)
    # The numbers of nodes and of edges may each have a row.
    count = next((index for index, row in enumerate(rows[:2]) if not can_only_count(row)), min(2, len(rows) - 1))
    if count:
        return _checked(sheet, rows[:count], rows[count:], read)
    numbers, below = _whole_numbers(rows[0]), rows[1:]
    if not 2 <= len(numbers) <= 3:
        return read(rows)
    width = usual(row.extent for row in below[:SAMPLE_ROWS])
    if len(numbers) != width:
        # Otherwise it is an edge with a weight too few or too many, or the numbers that head a matrix's columns.
        is_count = (width > 3 and numbers[0] == len(below)) or (width > 1 and _states_edges(numbers, below))
        return _checked(sheet, rows[:1], below, read) if is_count else read(rows)
    if not _states_edges(numbers, below):
        return read(rows)
    return _count_or_edge(sheet, rows, options.agents, read)


def _count_or_edge(sheet: Sheet, rows: list[Row], agents: int | None, read: Callable[[list[Row]], Graph]) -> Graph:
    """For a top row that has the shape of an edge, and the numbers of a count."""
    numbers, place = _whole_numbers(rows[0]), f"{sheet.source}, row {rows[0].line}"
    without, whole = _attempt(read, rows[1:]), _attempt(read, rows)
    if whole is None:
        graph = _checked(sheet, rows[:1], rows[1:], read) if without else read(rows)
        if numbers[0] == numbers[1] or not graph.names[0].isdecimal():
            return graph
        return graph.with_notice(f"{place}: taken as the numbers of nodes and edges, since it is no valid edge.")
    if without is None:
        return whole
    if whole == without:
        return without
    serial = [tuple(map(str, range(first, first + without.size))) for first in (0, 1)]
    if without.size in numbers[:2] and without.names in serial:
        return _settle(sheet, rows[0], without, whole, agents)
    # In a short list, or with one more node than those below, the numbers often match by chance.
    if len(rows) < 4 or numbers[0] == without.size + 1:
        return whole
    return whole.with_notice(
        f"{place}: taken as an edge, though it could count the nodes and edges. "
        "Set network.header = false if it is an edge, or true if not."
    )


def _whole_numbers(row: Row) -> list[int]:
    cells = row.cells[: row.extent]
    return list(map(int, cells)) if all(cell.isdecimal() and len(cell) < 10 for cell in cells) else []


def can_only_count(row: Row) -> bool:
    return len(_whole_numbers(row)) == 1 or bool(_IN_WORDS.fullmatch(" ".join(filter(None, row.cells))))


def _edge_counts(rows: list[Row]) -> set[int]:
    """With and without the edges that are listed twice."""
    return {len(rows), len({frozenset(row.cells[:2]) for row in rows})}


def _states_edges(numbers: list[int], below: list[Row]) -> bool:
    """Whether the numbers could be "n m", "m n" or "n n m" for these rows."""
    spelling = {name: canonical(name) for name in {cell for row in below for cell in row.cells[:2]}}
    nodes = len(set(spelling.values()))
    pairs = [(numbers[0], numbers[1])] if numbers[0] >= nodes else []
    pairs += [(numbers[1], numbers[0])] if numbers[1:] == [nodes] and len(below) > 2 else []
    pairs += [(numbers[0], numbers[-1])] if numbers[0] == numbers[1] >= nodes else []
    if nodes < 2 or not pairs:
        return False
    return any(edges in _edge_counts(below) for _, edges in pairs)


def _attempt(read: Callable[[list[Row]], Graph], rows: list[Row]) -> Graph | None:
    try:
        return read(rows)
    except InputError:
        return None


def _checked(sheet: Sheet, top: list[Row], below: list[Row], read: Callable[[list[Row]], Graph]) -> Graph:
    """The graph, if it has the size that is stated. A count of more nodes would hide some that have no edge."""
    graph, said = read(below), " ".join(cell for row in top for cell in row.cells if cell)
    numbers = [int(number) for number in re.findall(r"\d+", said)]
    edges = len(graph.undirected().arcs) // 2
    edge_counts = {edges, *_edge_counts(below)}
    if len(numbers) == 1 and numbers[0] != graph.size and numbers[0] in edge_counts:
        return graph.with_notice(f"{sheet.source}, row {top[0].line}: {said[:40]!r} is taken as the number of edges.")
    if graph.size not in numbers[:2] or not all(each in {graph.size, 2 * edges, *edge_counts} for each in numbers[:2]):
        raise InputError(
            f"{sheet.source}, row {top[0].line}: {said[:40]!r} seems to count the nodes or edges, but the rows below "
            f"have {counted(graph.size, 'node')} and {counted(edges, 'edge')}. Add the edges that are lacking, or "
            "start the row with # to skip it."
        )
    return graph


def _settle(sheet: Sheet, row: Row, without: Graph, whole: Graph, agents: int | None) -> Graph:
    fix = "Set network.header = true if it counts them, or false if it is an edge."
    if without.size != whole.size:
        if agents is not None:
            return whole if agents == whole.size else without
        fix = f"Set network.agents = {without.size} if it counts them, or {whole.size} if it is an edge."
    raise InputError(
        f"{sheet.source}, row {row.line}: {' '.join(row.cells).strip()!r} could be an edge, or the numbers of nodes "
        f"and edges. {fix}"
    )
