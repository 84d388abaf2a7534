"""Adjacency matrices, with or without the agents' names."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ..tables.cells import Row, Sheet, canonical, is_number, parse_number
from ..tables.table import Table, name_key
from ..text import listing
from .graph import Graph, check_limits, checked_graph, numbered


def weight_table(sheet: Sheet, header: Sequence[str], rows: Sequence[Row]) -> Table:
    """Rows of equal length as a table, whose messages suit a graph file."""
    return Table(
        sheet.source,
        header,
        [list(cells) for cells in zip(*(row.cells for row in rows), strict=True)],
        [row.line for row in rows],
        semicolons=sheet.delimiter == ";",
        decimal_fix="Write weights with no thousands separator, and not with exactly three decimals.",
        text_fix="Correct it.",
    )


def read_adjacency(sheet: Sheet, rows: list[Row], one_way: bool) -> Graph | None:
    """The graph, or None if the rows do not have the shape of an adjacency matrix."""
    width, read = max(row.extent for row in rows), partial(_read_matrix, sheet, one_way)
    top = rows[0].cells[: rows[0].extent]
    if len(rows) == width > 1 and (names := _shared_names(top, rows[1:])):
        keys = [_key(name) for name in top[-len(names) :]]
        order = [keys.index(_key(name)) + 1 for name in names]
        return read(rows[1:], ["", *top[-len(names) :]], names, order)
    if len(rows) == width > 3 and not any(map(is_number, top)) and all(map(_is_named_row, rows[1:])):
        raise InputError(
            f"{sheet.source}: the columns are {listing(top[1 - width :])}, but the rows are "
            f"{listing([row.cells[0] for row in rows[1:]])}. Give both the same names."
        )
    if len(rows) == width and (_is_matrix([row.cells for row in rows]) or _is_looped_matrix(sheet, rows)):
        return read(rows, [""] * width, numbered(width), range(width))
    is_header = len(set(top)) == width and all(top) and (width > 3 or not any(map(is_number, top)))
    if len(rows) == width + 1 and is_header and _is_matrix([row.cells for row in rows[1:]], named=True):
        return read(rows[1:], top, top, range(width))
    if len(rows) == width - 1 > 2 and _is_matrix([row.cells[1:] for row in rows], named=True):
        return read(rows, [""] * width, [row.cells[0] for row in rows], range(1, width))
    return None


def from_matrix(source: str, matrix: Any, one_way: bool) -> Graph:
    """A square array, dense or sparse, in which 0 means no edge."""
    from scipy.sparse import coo_array

    size = matrix.shape[0]
    if matrix.shape != (size, size) or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{source} is a {matrix.dtype} matrix of shape {matrix.shape}. Give a square one of real numbers."
        )
    check_limits(source, size, (matrix.nnz if hasattr(matrix, "nnz") else np.count_nonzero(matrix)) / 2)
    entries = coo_array(matrix.astype(np.float64))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    pairs = np.column_stack(entries.coords).astype(np.int64)
    return checked_graph(source, numbered(size), pairs, entries.data, directed=True, one_way=one_way)


def _key(name: str) -> str:
    return name_key(canonical(name))


def _is_named_row(row: Row) -> bool:
    return not is_number(row.cells[0]) and all(map(is_number, row.cells[1 : row.extent]))


def _shared_names(top: list[str], rows: list[Row]) -> list[str] | None:
    """The names down the first column, if the top row has the same ones, after a corner cell or none."""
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


def _small_square(cells: list[list[str]]) -> Floats | None:
    size = len(cells)
    if not all(len(row) >= size and all(map(is_number, row[:size])) for row in cells):
        return None
    return np.array([[parse_number(cell.replace(",", "."), ".") or 0 for cell in row[:size]] for row in cells])


def _is_matrix(cells: list[list[str]], named: bool = False) -> bool:
    """Up to three columns, a square of numbers could also be a list of edges, unless its nodes are `named`."""
    size = len(cells)
    if size > 3:
        return 2 * sum(is_number(cell) for row in cells[:20] for cell in row[:2]) > 2 * min(size, 20)
    if (values := _small_square(cells)) is None:
        return False
    is_hollow, is_symmetric = not values.diagonal().any(), bool((values == values.T).all())
    is_binary = bool(np.isin(values, (0, 1)).all())
    # A mixing matrix. As edges, its nodes would have fractions for names.
    if (values[:, :2] % 1).any() and (is_symmetric or np.abs(values).max() <= 1):
        return True
    if named and is_symmetric and size > 1 and (values[:, 0] == values[:, 1]).any():
        return True
    if size == 3:  # as edges, the first two kinds would have a weight of 0
        return is_hollow or (is_symmetric and not values[:, 2].all()) or is_binary
    return is_hollow and (is_symmetric or is_binary)


def _is_looped_matrix(sheet: Sheet, rows: list[Row]) -> bool:
    """For a symmetric square of whole numbers that, as a list of edges, would have a self-loop."""
    values = _small_square([row.cells for row in rows]) if len(rows) in (2, 3) else None
    if values is None or (values != values.T).any() or not (values[:, 0] == values[:, 1]).any():
        return False
    if len(np.unique(values[:, :2])) < len(rows):
        return True
    if len(rows) == 3:
        raise InputError(
            f"{sheet.source} could be an adjacency matrix or three edges. Put a row above them: the nodes' names, "
            "or source, target and weight."
        )
    return False


def _read_matrix(
    sheet: Sheet, one_way: bool, rows: list[Row], header: Sequence[str], names: Sequence[str], order: Sequence[int]
) -> Graph:
    padded = [Row(row.line, (row.cells + [""] * len(header))[: len(header)]) for row in rows]
    matrix = weight_table(sheet, header, padded).numbers(order)
    pairs = np.argwhere(matrix)
    lines = [rows[start].line for start in pairs[:, 0]]
    return checked_graph(sheet.source, names, pairs, matrix[matrix != 0], directed=True, one_way=one_way, lines=lines)
