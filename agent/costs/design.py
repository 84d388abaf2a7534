"""An agent's design matrix X of standardized features, dense or sparse, with the products that costs need."""

from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.control.rows import Features, Rows, SparseMatrix

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

SMALL_CELLS = 4_000_000
"""A table with at most this many cells is faster as a dense array, however sparse it is."""
_MOST_DENSITY = 0.1
_FAR_MEAN = 3.0


class DenseDesign:
    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def times(self, x: Floats) -> Floats:
        """Returns X·x, for a vector or a matrix x."""
        product: Floats = self.matrix.dot(x)
        return product

    def back(self, v: Floats) -> Floats:
        """Returns v·X, for a vector or a matrix v."""
        product: Floats = v.dot(self.matrix)
        return product

    def gram(self, weights: Floats) -> Floats:
        """Returns Xᵀ·diag(weights)·X."""
        return self.matrix.T * weights @ self.matrix

    def gram_diagonal(self, weights: Floats) -> Floats:
        diagonal: Floats = np.einsum("r,rc,rc->c", weights, self.matrix, self.matrix)
        return diagonal

    def squared_rows(self) -> Floats:
        lengths: Floats = np.einsum("rc,rc->r", self.matrix, self.matrix)
        return lengths

    def rows(self, chosen: Integers) -> Self:
        return type(self)(self.matrix[chosen])

    def for_a_user(self) -> Floats:
        return self.matrix


class SparseDesign:
    """X is a sparse matrix minus the same `offset` in every row, so that centring leaves it sparse."""

    def __init__(self, matrix: SparseMatrix, offset: Floats) -> None:
        self._matrix, self._transposed, self._offset, self.shape = matrix, matrix.T, offset, matrix.shape

    def times(self, x: Floats) -> Floats:
        product: Floats = self._matrix @ x - self._offset @ x
        return product

    def back(self, v: Floats) -> Floats:
        product: Floats = (self._transposed @ v.T).T - np.multiply.outer(v.sum(axis=-1), self._offset)
        return product

    def gram(self, weights: Floats) -> Floats:
        cross = np.outer(self._transposed @ weights - weights.sum() / 2 * self._offset, self._offset)
        product: Any = self._transposed @ (self._matrix * weights[:, None])
        gram: Floats = product.toarray() - cross - cross.T
        return gram

    def gram_diagonal(self, weights: Floats) -> Floats:
        cross = self._offset * (2 * (self._transposed @ weights) - weights.sum() * self._offset)
        diagonal: Floats = self._transposed.power(2) @ weights - cross
        return diagonal

    def squared_rows(self) -> Floats:
        offset = self._offset
        lengths: Floats = self._matrix.power(2).sum(axis=1) - 2 * (self._matrix @ offset) + offset @ offset
        return lengths

    def rows(self, chosen: Integers) -> Self:
        return type(self)(self._matrix[chosen], self._offset)

    def for_a_user(self) -> "LinearOperator[np.float64]":
        from scipy.sparse.linalg import LinearOperator

        def transposed(v: Floats) -> Floats:
            return self.back(v.T).T

        products: dict[str, Any] = {"rmatvec": transposed, "matmat": self.times, "rmatmat": transposed}
        return LinearOperator(self.shape, self.times, dtype=np.float64, **products)


Design: TypeAlias = DenseDesign | SparseDesign


def standardized(rows: Rows, features: Features, positions: list[int], intercept: bool, may_be_sparse: bool) -> Design:
    """Builds X. The size of all agents' data decides if X may be sparse, however the rows reach the agents."""
    count, width = len(rows.target), len(features.mean)
    is_large = features.rows * width > SMALL_CELLS
    if may_be_sparse and is_large and (rows.sparse or rows.indexed) and rows.non_zeros < _MOST_DENSITY * count * width:
        return _sparse(rows.as_sparse(), features, positions, intercept)
    table = np.zeros((count, width + intercept))
    table[:, positions] = rows.as_dense()
    table[:, :width] -= features.mean
    table[:, :width] *= features.factor
    table[:, width:] = 1.0
    return DenseDesign(table)


def _sparse(own: SparseMatrix, features: Features, positions: list[int], intercept: bool) -> SparseDesign:
    from scipy.sparse import csr_array

    columns, offset = np.array(positions, np.int32)[own.indices], features.mean * features.factor
    shape = own.shape[0], len(offset) + intercept
    matrix = csr_array((own.data, columns, own.indptr.copy()), shape)
    # Centre columns with a large mean explicitly: they have few zeros, and scaling them first would lose digits.
    is_far = np.abs(offset) > _FAR_MEAN
    if is_far.any():
        means = np.pad(np.where(is_far, features.mean, 0.0), (0, int(intercept)))
        matrix = csr_array(matrix - csr_array(np.ones((shape[0], 1))) @ csr_array(means[None]))
    matrix.data = matrix.data * features.factor[matrix.indices]
    matrix.sort_indices()
    return SparseDesign(matrix, np.pad(np.where(is_far, 0.0, offset), (0, int(intercept)), constant_values=-1.0))
