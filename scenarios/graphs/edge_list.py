"""Edge lists: finds the header, the columns of the two ends and of the weight, and numbers the nodes."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, count, permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError
from ..limits import MAX_AGENTS, MAX_EDGES
from ..tables.arrays import columns_table
from ..tables.cells import Row, Sheet, canonical, is_missing, is_number, sort_labels, usual
from ..tables.table import Table, name_key
from ..text import counted, listing
from .checks import GraphOptions, checked_graph, no_such_weight, pick_weights, unused_weights
from .graph import Graph, check_limits

_NODE = r"(?:node|agent|vertex|bus|site|city|host|router|station|end|endpoint|id|name)"
_START = re.compile(rf"{_NODE}?(?:source|src|from|start|origin|sender|tail){_NODE}*|fbus")
_END = re.compile(rf"{_NODE}?(?:target|dst|dest|destination|to|end|receiver|head|neighbou?r){_NODE}*|tbus")
_TWINS = re.compile(rf"({_NODE}+)(?:0 \1[1]|1 \1[2]|a \1b|u \1v|i \1j| \1)|u v|i j")
"""Matches two names that differ only as those of an edge's ends do, such as "bus0 bus1"."""
_WEIGHT = re.compile(r"(edge|link)?weights?|w")
_TEXT = np.dtypes.StringDType()
_ATTRIBUTE = re.compile(r"'([^']+)':\s*(?:np\.\w+\()?'?([^,)}']+)")


class Block(NamedTuple):
    """Some rows of a file, as their line numbers and a matrix of their cells."""

    lines: Integers
    cells: NDArray[Any]


def to_block(source: str, rows: Sequence[Row], width: int) -> Block:
    for row in rows:
        if not 2 <= row.extent <= width:
            raise _not_an_edge(source, row)
    cells = np.array([(row.cells + [""] * width)[:width] for row in rows], object).reshape(-1, width)
    return Block(np.array([row.line for row in rows], np.int64), cells)


def _not_an_edge(source: str, row: Row) -> InputError:
    return InputError(
        f"{source}, row {row.line}: an edge is two names and perhaps a weight, but this row has "
        f"{counted(row.extent, 'cell')}. Correct it, or add a header with source, target and weight. An adjacency "
        "matrix must be square, and a METIS file must fit its first row."
    )


def weight_table(sheet: Sheet, header: Sequence[str], columns: Sequence[list[str]], lines: Sequence[int]) -> Table:
    """Return a table whose messages suit a graph file."""
    fix = "Write weights with no thousands separator, and not with exactly three decimals."
    table = columns_table(sheet.source, header, columns, lines).with_marks(None, semicolons=sheet.delimiter == ";")
    return replace(table, decimal_fix=fix, text_fix="Correct it.")


@dataclass(frozen=True, kw_only=True)
class EdgeList:
    """The rows of an edge list as they are written. Nothing has checked yet that they make a usable graph."""

    sheet: Sheet
    options: GraphOptions
    header: list[str]
    """Has a name for each column, which may be empty."""
    end_columns: tuple[int, int]
    weight_column: int | None
    spellings: list[str]
    ends: Integers
    """Each row's two ends, as places in `spellings`."""
    weights: NDArray[Any]
    """Each row's weight, as text."""
    lines: Integers
    is_directed: bool
    notices: list[str]

    def without_first(self) -> "EdgeList":
        return replace(self, ends=self.ends[1:], weights=self.weights[1:], lines=self.lines[1:])

    def node_count(self) -> int:
        return len({canonical(self.spellings[place]) for place in self._used()})

    def graph(self, *, from_file: bool = True) -> Graph:
        names, position = self._number_nodes(from_file)
        weights, notices = self._read_weights()
        pairs, one_way = position[self.ends], self.options.directed
        graph = checked_graph(
            self.sheet.source, names, pairs, weights, directed=self.is_directed, one_way=one_way, lines=self.lines
        )
        return graph.with_notice(*self.notices, *notices)

    def _used(self) -> list[int]:
        return [int(place) for place in np.flatnonzero(np.bincount(self.ends.ravel()))]

    def _number_nodes(self, from_file: bool) -> tuple[list[str], Integers]:
        """Return the nodes' names in order, and the node of each spelling."""
        source, written = self.sheet.source, {place: str(self.spellings[place]) for place in self._used()}
        for place, name in written.items():
            if is_missing(name) and name != "NA":  # NA abbreviates several places.
                row, side = np.argwhere(self.ends == place)[0]
                cell = f"{source}, row {self.lines[row]}, column {self.end_columns[side] + 1}"
                raise InputError(f"{cell}: {name!r} is not a node's name. Fill it in, or delete the row.")
        numbers = {place: canonical(name) for place, name in written.items()}
        if all(name.removeprefix("-").isdecimal() for name in numbers.values()):
            written = numbers
            names = sorted(set(numbers.values()), key=Decimal)
        else:
            names = sort_labels(written.values())
            _check_spellings(source, names if from_file else [])
        node = {name: index for index, name in enumerate(names)}
        position = np.zeros(len(self.spellings), np.int64)
        position[list(written)] = [node[name] for name in written.values()]
        return names, position

    def _read_weights(self) -> tuple[Floats, list[str]]:
        source, column, cells, notices = self.sheet.source, self.weight_column, self.weights, list[str]()
        if np.strings.startswith(cells, "{").any():  # networkx writes each edge's attributes as {'weight': 2}.
            attributes = [
                dict(_ATTRIBUTE.findall(cell)) if cell[:1] in ("{", "") else {"weight": cell} for cell in cells.tolist()
            ]
            picked, notices = pick_weights(source, attributes, self.options.weight_from)
            cells = np.array(picked, _TEXT)
        elif self.options.weight_from is not None and not any(self.header):
            raise no_such_weight(source, self.options.weight_from, [])
        if column is None or not (self.header[column] or cells.any()):
            return np.ones(len(cells)), notices
        if self.sheet.delimiter != ";":  # Between semicolons, 1.234 may be a whole number.
            with suppress(ValueError):
                return cells.astype(np.float64), notices
        columns = [cells.tolist() if at == column else [""] * len(cells) for at in range(len(self.header))]
        return weight_table(self.sheet, self.header, columns, self.lines.tolist()).numbers([column]).ravel(), notices


def _check_spellings(source: str, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name_key(name).rstrip(".,;"), name)) != name:
            raise InputError(
                f"{source}: {other!r} and {name!r} could be one node or two. Spell them alike, or rename one."
            )


def read_edges(
    sheet: Sheet, rows: list[Row], options: GraphOptions, more: Callable[[int], Iterable[Block]]
) -> EdgeList:
    """Read `rows`, which settle the layout, and then the rest of a long file, which `more` gives for a width."""
    source = sheet.source
    header, rows = _split_header(sheet, rows, options.header)
    width = len(header) or 3
    header = header or [""] * width
    start, end, weight = _find_columns(source, header, options.weight_from)
    first = to_block(source, rows, width)
    places: defaultdict[str, int] = defaultdict(count().__next__)
    lines, ends, weights = [], [], []
    for block in chain([first], more(width)):
        names = block.cells[:, [start, end]].ravel().tolist()
        lines.append(block.lines)
        ends.append(np.fromiter(map(places.__getitem__, names), np.int32, len(names)).reshape(-1, 2))
        is_weighted = weight is not None and any(block.cells[:, weight])
        weights.append(block.cells[:, weight].astype(_TEXT) if is_weighted else np.zeros(len(block.lines), "U1"))
        if len(places) > 2 * MAX_AGENTS:  # The margin is for names with several spellings.
            raise InputError(f"{source} has more agents than the limit of {MAX_AGENTS:,}. Use fewer.")
    # A huge list is refused before the costly checks. Its first row may be a count, and two arcs count as one edge.
    if sum(map(len, ends)) > MAX_EDGES and not options.directed:
        total = count_edges(np.concatenate(ends))
        check_limits(source, 0, total if total > MAX_EDGES + 1 else 0)
    spellings = [name.strip() for name in places]
    if options.header is None and not names_ends(header) and {header[start], header[end]} & set(spellings) - {""}:
        raise InputError(
            f"{source}: {header[start]!r} and {header[end]!r} could be an edge, or the columns' names. "
            "Set network.header = true if they are names, or false if not."
        )
    _check_comments(sheet, set(spellings), len(rows[-1].cells), (start, end))
    top = dict(zip(header, first.cells[0].tolist(), strict=True))
    marks = {cell.casefold() for name, cell in top.items() if name_key(name) == "type"}  # Gephi marks arcs so.
    numeric = [name for name, cell in top.items() if name not in (header[start], header[end]) and is_number(cell)]
    return EdgeList(
        sheet=sheet,
        options=options,
        header=header,
        end_columns=(start, end),
        weight_column=weight,
        spellings=spellings,
        ends=np.concatenate(ends, dtype=np.int64),
        weights=np.concatenate([cells.astype(_TEXT) for cells in weights]),
        lines=np.concatenate(lines),
        is_directed="directed" in marks or (options.directed and "undirected" not in marks),
        notices=unused_weights(source, numeric) if weight is None else [],
    )


def count_edges(ends: NDArray[Any]) -> int:
    """Count the pairs of different nodes. A pair counts once, however often and in whichever order it is listed."""
    low, high = np.minimum(*ends.T), np.maximum(*ends.T)
    keys = low.astype(np.int64)
    keys <<= 32
    keys += high
    keys = keys[low != high]
    keys.sort()
    return int(np.count_nonzero(keys[1:] != keys[:-1])) + min(len(keys), 1)


def names_ends(cells: Sequence[str]) -> bool:
    """Whether a row says source and target, or from and to, which makes it the header of an edge list."""
    words = set(_words(cells))
    return {"source", "target"} <= words or {"from", "to"} <= words


def _words(cells: Sequence[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]


def _split_header(sheet: Sheet, rows: list[Row], has_header: bool | None) -> tuple[list[str], list[Row]]:
    """Return a name for each column, or no names; and the rows of edges."""
    header: list[str] = []
    if _is_header(rows) if has_header is None else has_header:
        header, rows = rows[0].cells[: rows[0].extent], rows[1:]
    elif above := [row for row in sheet.comments if row.line == rows[0].line - 1]:  # numpy.savetxt writes it so.
        names = [name for cell in above[0].cells if (name := cell.lstrip("#%/ "))]
        header = names if len(names) == rows[0].extent and _named_ends(names) else []
    if not rows:
        raise InputError(f"{sheet.source} has a header, but no edges. Add some.")
    if not header:
        return [], rows
    width = max(usual(row.extent for row in rows), len(header), 2)
    if len(header) == width - 1 > 1 and not (width == 3 and is_number(rows[0].cells[-1])):
        header = ["", *header]  # R leaves its column of row names out of the header.
    return (header + [""] * width)[:width], rows


def _is_header(rows: list[Row]) -> bool:
    """A header names no node that occurs below it, and differs in kind from the edges."""
    top, below = rows[0].cells[: rows[0].extent], rows[1:]
    if names_ends(top) or (below and top[:3] == ["", "0", "1"]):  # The latter are pandas' default names.
        return True
    if not below or any(map(is_number, top)):
        return False
    if not {cell for row in below for cell in row.cells[:2]}.isdisjoint(filter(None, top[:2])):
        return False
    numeric = any(all(at < len(row.cells) and is_number(row.cells[at]) for row in below) for at in range(len(top)))
    # Above "site3, site4", the row "site1, site2" is an edge.
    stem = top[0].rstrip("0123456789")
    is_series = stem != top[0] and any(row.cells[0].rstrip("0123456789") == stem for row in below)
    return numeric or (_named_ends(top) is not None and not is_series)


def _named_ends(header: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns whose names say that they hold an edge's start and its end."""
    words = _words(header)
    starts = [at for at, word in enumerate(words) if _START.fullmatch(word)]
    ends = [at for at, word in enumerate(words) if _END.fullmatch(word)]
    nodes = [at for at, word in enumerate(words) if re.fullmatch(rf"(?!(?:id|name)$){_NODE}+", word)]
    if ends and (starts or len(set(nodes) - set(ends)) == 1):  # The latter is for "node, neighbour".
        return (starts or [at for at in nodes if at not in ends])[0], ends[0]
    pairs = permutations([at for at, word in enumerate(words) if re.fullmatch(rf"{_NODE}*.?", word)][:20], 2)
    return next(((one, other) for one, other in pairs if _TWINS.fullmatch(f"{words[one]} {words[other]}")), None)


def _find_columns(source: str, header: list[str], weight_from: str | None) -> tuple[int, int, int | None]:
    """Return the columns of the two ends and of the weight. Position counts only where no name could say otherwise."""
    if not any(header):
        return 0, 1, 2
    words = _words(header)
    columns = [at for at in range(len(header)) if at or len(header) == 2 or words[0] not in ("", "unnamed0")]
    if weight_from is None:
        weights = [at for at in columns if _WEIGHT.fullmatch(words[at])]
    elif not (weights := [at for at in columns if header[at] and name_key(header[at]) == name_key(weight_from)]):
        raise no_such_weight(source, weight_from, list(filter(None, header)))
    unnamed = [at for at in columns[2:] if words[at] in ("", "2")]  # pandas calls a third column 2 by default.
    others = [at for at in columns if at not in weights + unnamed]
    ends = _named_ends(header) or others
    if len(ends) != 2 or set(ends) & set(weights):
        raise InputError(
            f"{source} has the columns {listing(header)}. Which are an edge's two ends? Call them source and target. "
            "An adjacency matrix must be square, with its rows' names in the first column."
        )
    if not weights and len(columns) == 3:
        weights = [at for at in unnamed if at not in ends]
    return ends[0], ends[1], weights[0] if weights else None


def _check_comments(sheet: Sheet, nodes: set[str], width: int, ends: tuple[int, int]) -> None:
    """Refuse a row such as "#102,7", which may be an edge of the node #102. With a node 102, it is commented out."""
    for row in sheet.comments:
        if len(row.cells) == width > max(ends) and (marked := re.fullmatch(r"[#%]([^\s#%].*)", row.cells[0])):
            is_disabled = 0 in ends and marked[1] in nodes and marked[0] not in nodes
            if not is_disabled and any(row.cells[at] in nodes for at in ends):
                raise InputError(
                    f"{sheet.source}, row {row.line} could be a comment or an edge. If it is an edge, put "
                    f"{marked[0]!r} in double quotes. If not, put a space after the {marked[0][0]}."
                )
