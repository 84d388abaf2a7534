"""Topologies made from a name and a number of agents. Each is connected."""

import math
from collections.abc import Callable

import numpy as np

from ...protocol.arrays import Integers
from ...protocol.errors import InputError
from ..schema import Network
from .graph import Graph, check_limits, component_labels, from_arcs, from_edges, numbered

_SOURCE = "The network"


def generator_name(topology: object) -> str | None:
    """Returns the generator that `network.topology` names, ignoring case and the choice of separator, or None."""
    name = topology.strip().casefold().replace("_", "-").replace(" ", "-") if isinstance(topology, str) else None
    return name if name in GENERATORS else None


def generate(name: str, options: Network) -> Graph:
    if (agents := options.agents) is None:
        raise InputError(f"The topology {name!r} needs a number of agents. Set network.agents.")
    if options.directed and name != "ring":
        raise InputError(
            f'network.directed is set, and the topology {name!r} has no one-way form. Use "ring", a file or a '
            "networkx.DiGraph."
        )
    edges = _EDGES[name](agents, options) if agents > 2 else _path(agents, options)
    check_limits(_SOURCE, agents, len(edges))
    build = from_arcs if options.directed and agents > 2 else from_edges
    return build(numbered(agents), edges, np.ones(len(edges)))


def _path(agents: int, options: Network) -> Integers:
    return np.column_stack([np.arange(agents - 1), np.arange(1, agents)])


def _ring(agents: int, options: Network) -> Integers:
    return np.vstack([_path(agents, options), [[agents - 1, 0]]])


def _star(agents: int, options: Network) -> Integers:
    return np.column_stack([np.zeros(agents - 1, np.int64), np.arange(1, agents)])


def _grid(agents: int, options: Network) -> Integers:
    """Numbers the agents row by row. Where the rows cannot be equal, the lower ones are one shorter."""
    count = math.isqrt(agents) if options.rows is None else options.rows
    if not 1 <= count <= agents:
        raise InputError(f"network.rows is {count}. Set it to a number from 1 to {agents}.")
    rows = np.array_split(np.arange(agents), count)
    across = [np.column_stack([row[:-1], row[1:]]) for row in rows]
    down = [np.column_stack([rows[index][: len(row)], row]) for index, row in enumerate(rows[1:])]
    return np.vstack(across + down)


def _complete(agents: int, options: Network) -> Integers:
    check_limits(_SOURCE, agents, math.comb(agents, 2))
    return np.column_stack(np.triu_indices(agents, 1))


def _random(agents: int, options: Network) -> Integers:
    """Draws an Erdős–Rényi graph, by default at twice the probability at which it becomes connected."""
    probability = 2 * math.log(agents) / agents if options.probability is None else options.probability
    pairs = math.comb(agents, 2)
    check_limits(_SOURCE, agents, pairs * probability)
    generator = np.random.default_rng(options.seed)
    chosen = generator.choice(pairs, generator.binomial(pairs, probability), replace=False)
    # Pair (i, j) with j < i has the number i(i − 1)/2 + j.
    starts = np.arange(agents) * np.arange(-1, agents - 1) // 2
    larger = np.searchsorted(starts, chosen, side="right") - 1
    return _join_parts(agents, np.column_stack([larger, chosen - starts[larger]]), generator)


def _geometric(agents: int, options: Network) -> Integers:
    """Draws points in the unit square, and joins them within `radius` and along their minimum spanning tree."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial import Delaunay, KDTree

    radius = math.sqrt(2 * math.log(agents) / (math.pi * agents)) if options.radius is None else options.radius
    reach = min(radius, 1.0)
    check_limits(_SOURCE, agents, math.comb(agents, 2) * (math.pi * reach**2 - 8 / 3 * reach**3 + reach**4 / 2))
    points = np.random.default_rng(options.seed).random((agents, 2))
    near = KDTree(points).query_pairs(radius, output_type="ndarray")
    # The shortest spanning tree lies in the triangulation, and adds nothing to a connected graph.
    starts, ends = Delaunay(points).vertex_neighbor_vertices
    lengths = np.linalg.norm(points[np.repeat(np.arange(agents), np.diff(starts))] - points[ends], axis=1)
    tree = minimum_spanning_tree(csr_array((lengths, ends, starts), shape=(agents, agents)))
    return np.unique(np.sort(np.vstack([near, np.column_stack(tree.nonzero())]), axis=1), axis=0)


def _small_world(agents: int, options: Network) -> Integers:
    """Draws a Watts–Strogatz graph: a ring with `degree` neighbours per agent, whose edges are rewired at random."""
    import networkx

    degree = 4 if options.degree is None else options.degree
    if degree < 2 or degree % 2:
        raise InputError(f"network.degree is {degree}. Set it to an even number, 2 or more.")
    probability = 0.1 if options.probability is None else options.probability
    if degree >= agents - 1:
        return _complete(agents, options)
    check_limits(_SOURCE, agents, agents * degree // 2)
    graph = networkx.watts_strogatz_graph(agents, degree, probability, seed=options.seed)
    return _join_parts(agents, np.array(list(graph.edges), np.int64), np.random.default_rng(options.seed))


def _join_parts(agents: int, edges: Integers, generator: np.random.Generator) -> Integers:
    """Adds the fewest edges that connect the graph. Resampling until it is connected might never end."""
    shuffled = generator.permutation(agents)
    _, first = np.unique(component_labels(agents, edges)[shuffled], return_index=True)
    representatives = shuffled[np.sort(first)]
    partners = representatives[generator.integers(np.arange(1, len(representatives)))]
    return np.vstack([edges, np.column_stack([representatives[1:], partners])])


_EDGES: dict[str, Callable[[int, Network], Integers]] = {
    "ring": _ring,
    "path": _path,
    "star": _star,
    "grid": _grid,
    "complete": _complete,
    "random": _random,
    "geometric": _geometric,
    "small-world": _small_world,
}
GENERATORS = tuple(_EDGES)
