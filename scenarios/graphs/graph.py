"""The graph as weighted arcs, each agent's neighbourhood, and the Laplacian's eigenvalues."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError
from ...protocol.plan import Neighbourhood
from ..schema import MAX_AGENTS, MAX_EDGES

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE_SIZE = 400
_MOST_STEPS = 1500
_TOLERANCE = 1e-7
"""The Lanczos tolerance on the relative residual. The eigenvalue's error is about its square."""


@dataclass(frozen=True, eq=False)
class Graph:
    names: tuple[str, ...]
    arcs: Integers
    """Sorted (sender, receiver) pairs, numbered from 0, with each edge in both directions unless it is one-way."""
    weights: Floats
    notices: tuple[str, ...] = ()
    """Messages about what the graph's reader skipped or had to guess."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self.names == other.names
            and np.array_equal(self.arcs, other.arcs)
            and np.array_equal(self.weights, other.weights)
        )

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def degrees(self) -> Integers:
        """Each agent's in-degree."""
        return np.bincount(self.arcs[:, 1], minlength=self.size)

    @property
    def out_degrees(self) -> Integers:
        return np.bincount(self.arcs[:, 0], minlength=self.size)

    @cached_property
    def is_directed(self) -> bool:
        """Whether some arc lacks a reverse of the same weight."""
        order = np.argsort(self.arcs[:, 1] * self.size + self.arcs[:, 0])
        return not (np.array_equal(self.arcs[order, ::-1], self.arcs) and (self.weights[order] == self.weights).all())

    def undirected(self) -> "Graph":
        return from_edges(self.names, self.arcs, self.weights) if self.is_directed else self

    def receivers(self) -> list[list[int]]:
        """Returns the receivers of each sender, in ascending order."""
        return [part.tolist() for part in np.split(self.arcs[:, 1], np.cumsum(self.out_degrees)[:-1])]

    def with_notice(self, *texts: str) -> "Graph":
        return replace(self, notices=(*self.notices, *texts))

    def neighbours(self, first: int = 0) -> list[dict[int, float]]:
        """Returns each receiver's senders with their weights. The senders ascend, and are numbered from `first`."""
        order = np.argsort(self.arcs[:, 1] * self.size + self.arcs[:, 0])
        arcs = zip((self.arcs[order, 0] + first).tolist(), self.weights[order].tolist(), strict=True)
        return [dict(islice(arcs, degree)) for degree in self.degrees.tolist()]

    def tiers(self) -> list[list[int]]:
        """Groups the agents by their distance from the first agent."""
        neighbours, seen, tiers = self.neighbours(), {0}, [[0]]
        while further := sorted({other for agent in tiers[-1] for other in neighbours[agent]} - seen):
            seen.update(further)
            tiers.append(further)
        return tiers

    def metropolis(self) -> "Graph":
        """Returns the same links with Metropolis weights, W_ij = 1/(1 + max(d_i, d_j)), where d is the degree."""
        return Graph(self.names, self.arcs, 1 / (1 + self.degrees[self.arcs].max(axis=1)))

    def laplacian(self) -> "csr_array[np.float64]":
        from scipy.sparse import csr_array

        senders, receivers = self.arcs.T
        places = (np.concatenate([receivers, receivers]), np.concatenate([senders, receivers]))
        return csr_array((np.concatenate([-self.weights, self.weights]), places), shape=(self.size, self.size))


def check_limits(source: str, agents: int, edges: float) -> None:
    if agents > MAX_AGENTS:
        raise InputError(f"{source} has {agents:,} agents, and the limit is {MAX_AGENTS:,}. Use fewer.")
    if edges > MAX_EDGES:
        raise InputError(
            f"{source} has about {edges:,.0f} edges, and the limit is {MAX_EDGES:,}. "
            "Use fewer agents or a sparser topology."
        )


def numbered(size: int) -> tuple[str, ...]:
    """Returns the default agent names: "1", "2" and so on."""
    return tuple(str(agent + 1) for agent in range(size))


def from_edges(names: Sequence[str], edges: Integers, weights: Floats) -> Graph:
    """Returns the undirected graph of these edges, of which some may be repeated or reversed."""
    return from_arcs(names, np.concatenate([edges, edges[:, ::-1]]), np.concatenate([weights, weights]))


def from_arcs(names: Sequence[str], arcs: Integers, weights: Floats) -> Graph:
    """Returns the graph of these one-way links, of which some may be repeated."""
    _, kept = np.unique(arcs[:, 0] * len(names) + arcs[:, 1], return_index=True)
    return Graph(tuple(names), arcs[kept], weights[kept])


def component_labels(size: int, edges: Integers, are_arcs: bool = False) -> Integers:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    adjacency = csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))
    return connected_components(adjacency, are_arcs, "strong")[1].astype(np.int64)


def two_groups(graph: Graph) -> list[int]:
    """Splits the agents into groups 0 and 1, which take turns. Few links lie inside a group, and none if bipartite."""
    graph = graph.undirected()
    neighbours = graph.neighbours()
    groups = {agent: distance % 2 for distance, tier in enumerate(graph.tiers()) for agent in tier}
    moved = True
    while moved:  # Each move adds links between the groups, so this ends.
        moved = False
        for agent, near in enumerate(neighbours):
            if 2 * sum(groups[other] == groups[agent] for other in near) > len(near):
                groups[agent], moved = 1 - groups[agent], True
    return [groups[agent] for agent in range(graph.size)]


def neighbourhoods(graph: Graph, with_turns: bool) -> list[Neighbourhood]:
    turns, mixing = two_groups(graph) if with_turns else [], graph.metropolis().neighbours(first=1)
    receivers = graph.receivers() if graph.is_directed else None
    return [
        Neighbourhood(
            index + 1,
            near,
            mixing[index],
            {j: turns[j - 1] for j in (index + 1, *near)} if turns else {},
            [j + 1 for j in receivers[index]] if receivers else None,
        )
        for index, near in enumerate(graph.neighbours(first=1))
    ]


def extreme_eigenvalues(size: int, arcs: Integers, weights: Floats) -> tuple[float, float]:
    """Returns σ_2 and σ_N of a connected graph's weighted Laplacian. The result is reproducible bit for bit."""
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
    """Returns σ_2 and σ_N by Lanczos iteration. Path-like graphs need shift-invert, but are cheap to factorize."""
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
