"""The network as weighted arcs, and the part of it that each agent is told of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError
from ...protocol.plan import Neighbourhood
from ..schema import MAX_AGENTS, MAX_EDGES

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Graph:
    names: tuple[str, ...]
    arcs: Integers
    """Sorted (sender, receiver) pairs, numbered from 0, with each edge in both directions unless it is one-way."""
    weights: Floats
    """The weight of each arc."""
    notices: tuple[str, ...] = ()
    """Sentences on what the reader of its file left out or had to judge."""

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
        """How many neighbours each agent hears."""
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
        """Returns the same links, with the mixing weights W_ij = 1/(1 + max(d_i, d_j))."""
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
    """Returns the names of agents that have no others."""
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
    """Returns the part of the graph that each agent is told of."""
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
