"""The Laplacian's second-smallest and largest eigenvalues."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from ...protocol.arrays import Floats, Integers
from .graph import Graph, numbered

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE_SIZE = 400
_MOST_STEPS = 1500
_TOLERANCE = 1e-7
"""The tolerance on the relative residual. The eigenvalue's own error is about its square."""


def extreme_eigenvalues(size: int, arcs: Integers, weights: Floats) -> tuple[float, float]:
    """Returns σ_2 and σ_N of a connected graph's weighted Laplacian. Every call gives the same bits."""
    if size == 1:
        return 0.0, 0.0
    if size > _DENSE_SIZE:
        return _sparse_extremes(size, arcs, weights)
    laplacian = np.diag(np.bincount(arcs[:, 1], weights, size))
    laplacian[arcs[:, 1], arcs[:, 0]] = -weights
    with threadpool_limits(1):
        values = np.linalg.eigvalsh(laplacian)
    return float(values[1]), float(values[-1])


def _sparse_extremes(size: int, arcs: Integers, weights: Floats) -> tuple[float, float]:
    """Plain Lanczos converges on well-connected graphs. Path-like ones need shift-invert, but factorize cheaply."""
    from scipy.sparse import csr_array, eye_array

    laplacian = Graph(numbered(size), arcs, weights).laplacian()
    negated, converged = _largest_eigenvalue(lambda vector: -np.asarray(laplacian @ vector), size)
    second = -negated
    if not converged:
        solve = _factorize(laplacian[1:, 1:])  # Grounding one node removes the eigenvalue 0.
        second = 1 / _largest_eigenvalue(lambda vector: np.append(0.0, solve(vector[1:])), size)[0]
    largest, converged = _largest_eigenvalue(lambda vector: np.asarray(laplacian @ vector), size)
    if not converged:
        bound = float(laplacian.diagonal()[arcs].sum(axis=1).max()) * (1 + 1e-10)  # The Anderson–Morley bound.
        solve = _factorize(csr_array(bound * eye_array(size) - laplacian))
        largest = bound - 1 / _largest_eigenvalue(solve, size)[0]
    return second, largest


def _factorize(matrix: "csr_array[np.float64]") -> Callable[[Floats], Floats]:
    from scipy.sparse.linalg import splu

    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda vector: np.asarray(factors.solve(vector), np.float64)


def _largest_eigenvalue(apply: Callable[[Floats], Floats], size: int) -> tuple[float, bool]:
    """Runs Lanczos iteration on vectors that sum to zero. Returns the eigenvalue, and whether it converged.

    ARPACK takes two to four times as long, and on a star restarts from a random vector that older SciPy cannot seed.
    """
    from scipy.linalg import eigh_tridiagonal

    vector = np.random.default_rng(0).standard_normal(size)
    vector -= vector.mean()
    vector /= np.sqrt((vector * vector).sum())
    previous = np.zeros(size)
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    value = norm = 0.0
    for step in range(_MOST_STEPS):
        image = apply(vector) - norm * previous
        # Plain sums, since a BLAS dot product depends on the number of threads.
        diagonal.append(float((image * vector).sum()))
        image -= diagonal[-1] * vector
        image -= image.mean()
        norm = float(np.sqrt((image * image).sum()))
        if step < 20 or step % 20 == 19 or norm <= _TOLERANCE * abs(value):
            values, vectors = eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(step, step))
            value = float(values[0])
            if norm * abs(vectors[-1, 0]) <= _TOLERANCE * abs(value):
                return value, True
        off_diagonal.append(norm)
        previous, vector = vector, image / norm
    return value, False
