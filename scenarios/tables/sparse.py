"""Tables that are mostly zeros, and too large to fill in. Time and memory follow their non-zeros."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...protocol.arrays import Flags
from ...protocol.errors import InputError
from ...protocol.rows import SparseMatrix
from ..limits import MAX_DIMENSION, MAX_TABLE_CELLS
from .table import Column, Table

_SMALL_CELLS, _MOST_DENSITY = 1_000_000, 0.1
_MOST_ROWS = 50_000_000


def stays_sparse(rows: int, columns: int, non_zeros: int) -> bool:
    return rows * columns > _SMALL_CELLS and non_zeros < _MOST_DENSITY * rows * columns


def check_sparse_size(source: str, rows: int, columns: int, non_zeros: int) -> None:
    sizes = (
        ("non-zeros", non_zeros, MAX_TABLE_CELLS),
        ("columns", columns - 2, MAX_DIMENSION),
        ("rows", rows, _MOST_ROWS),
    )
    for what, count, most in sizes:
        if count > most:
            raise InputError(f"{source} holds over {most:,} {what}, which is the limit. Use fewer.")


@dataclass(frozen=True)
class SparseColumns:
    """The columns of a matrix, and then some others. One is filled in only when it is asked for."""

    matrix: SparseMatrix
    others: tuple[Column, ...] = ()

    def __len__(self) -> int:
        return self.matrix.shape[1] + len(self.others)

    def __getitem__(self, position: int) -> Column:
        if position >= self.matrix.shape[1]:
            return self.others[position - self.matrix.shape[1]]
        return self.matrix[:, [position]].toarray().ravel()


def compressed(source: str, data: Any) -> SparseMatrix:
    """Any of SciPy's formats, as a CSR matrix of our own."""
    from scipy.sparse import csr_array

    check_sparse_size(source, data.shape[0], data.shape[1], data.nnz)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{source} holds values of type {data.dtype}. Give real numbers.")
    matrix: SparseMatrix = csr_array(data, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def sparse_table(source: str, matrix: SparseMatrix) -> Table:
    return Table(source, [""] * matrix.shape[1], SparseColumns(matrix), range(1, matrix.shape[0] + 1))  # type: ignore[arg-type]


def sparse_columns(table: Table) -> SparseColumns | None:
    columns: object = table.columns
    return columns if isinstance(columns, SparseColumns) else None


def narrowed(table: Table, features: list[int], kept: list[int]) -> Table:
    """An ordinary table of the `kept` columns, and of those of the `features` that have gaps.

    So gaps are found, counted and skipped as in any table. A row's line tells whether it is still there.
    """
    found = sparse_columns(table)
    assert found
    gaps = np.intersect1d(found.matrix.indices[~np.isfinite(found.matrix.data)], features).tolist()
    if len(gaps) * len(table.lines) > MAX_TABLE_CELLS:
        raise InputError(f"{table.source}: {len(gaps):,} columns hold NaN or infinity. Fill them in.")
    positions = [*kept, *gaps]
    return replace(table, header=[table.names[each] for each in positions], columns=[found[each] for each in positions])


def feature_matrix(table: Table, features: list[int], rows: Flags) -> SparseMatrix:
    found = sparse_columns(table)
    assert found
    if features[-1] >= found.matrix.shape[1]:
        raise InputError(f"{table.source} is sparse, and its y cannot be a feature. Remove problem.target.")
    matrix = found.matrix if rows.all() else found.matrix[np.flatnonzero(rows)]
    return matrix if len(features) == matrix.shape[1] else matrix[:, features]
