"""One agent's share of a table, and the standardization that all agents share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ..arrays import Floats, Integers
from ..serialization import Count

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SparseMatrix: TypeAlias = "csr_array[np.float64]"


@dataclass(frozen=True)
class Compressed:
    """The non-zeros of a matrix, row by row, as in SciPy's CSR format."""

    values: Floats
    columns: Integers
    row_starts: Integers


@dataclass(frozen=True)
class Rows:
    features: Floats
    """One row per sample, and one column per name in `columns`. If `sparse` holds the data, this has no columns."""
    columns: tuple[str, ...]
    target: Floats
    """Each row's target value, or its index into `labels` if there are any. It is empty for a table of parameters."""
    labels: tuple[str, ...] = ()
    """The classes that occur, in sorted order. Empty unless the cost classifies."""
    indexed: bool = False
    """Whether the column names are a LIBSVM file's indices. Another agent's file may omit some, or count from 0."""
    sparse: Compressed | None = None

    def with_matrix(self, matrix: "Floats | SparseMatrix") -> Self:
        if isinstance(matrix, np.ndarray):
            return replace(self, features=matrix, sparse=None)
        compressed = Compressed(matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64))
        return replace(self, features=np.zeros((matrix.shape[0], 0)), sparse=compressed)

    def as_sparse(self) -> SparseMatrix:
        from scipy.sparse import csr_array

        if (own := self.sparse) is None:
            return csr_array(self.features)
        shape = len(self.features), len(self.columns)
        matrix = csr_array((own.values, own.columns, own.row_starts), shape, dtype=np.float64)
        matrix.check_format()  # SciPy's products trust the indices.
        return matrix

    def as_dense(self) -> Floats:
        return self.as_sparse().toarray() if self.sparse else self.features

    @property
    def non_zeros(self) -> int:
        return int(np.count_nonzero(self.sparse.values if self.sparse else self.features))

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return [self.features, self.target, *(vars(self.sparse).values() if self.sparse else ())]

    def each_of(self, choices: Iterable[Integers]) -> Iterator[Self]:
        matrix = self.as_sparse() if self.sparse else self.features
        for chosen in choices:
            target = self.target[chosen] if len(self.target) else self.target
            yield replace(self, target=target).with_matrix(matrix[chosen])

    def only(self, chosen: Integers) -> Self:
        return next(self.each_of([chosen]))


class Features(Struct, frozen=True):
    """The columns that all agents share, and their standardization. A cost sees (value − mean)·factor."""

    names: list[str]
    mean: Floats
    factor: Floats
    labels: list[str]
    rows: Count

    @property
    def outputs(self) -> int:
        """How many linear models are stacked in x: one per class if there are over two classes, and otherwise one."""
        return len(self.labels) if len(self.labels) > 2 else 1
