"""Turns `network.topology` into a graph: picks the reader of a file or an object, or generates a connected shape."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.arrays import Integers
from ...protocol.errors import InputError, suggestion
from ..files import File, locate, open_file
from ..matpower.case import is_case, read_case, regions
from ..schema import Network
from ..tables.cells import cell_text
from ..tables.sheet import workbook_sheet
from ..tables.sources import MATRIX_MARKET, object_table, read_arrays, read_parquet
from ..tables.table import Table, TableOptions
from .formats import GML_START, from_matrix, from_networkx, read_gml, read_graphml, read_matrix_market
from .graph import Graph, check_limits, component_labels, from_arcs, from_edges, numbered
from .tabular import graph_sheet, read_edges, sheet_graph, table_graph

_KEY = "network.topology"
_SOURCE = "The network"


def build_graph(topology: object, base: Path, **keys: Any) -> Graph:
    """Generates the named topology, or reads the graph from a file or an object. `keys` are those of `[network]`."""
    options = Network(**keys)
    if name := generator_name(topology):
        return generate(name, options)
    if isinstance(topology, str):
        is_path = set(topology) & set("./\\") or (topology.strip() and os.path.exists(locate(topology, base)))
        if not is_path:
            raise InputError(
                f"{_KEY} is {topology!r}, which is neither a topology nor a file. " + suggestion(topology, GENERATORS)
            )
    if isinstance(topology, str | os.PathLike):
        path = locate(os.fspath(topology), base)
        source, graph = str(path), _read_file(open_file(path), options)
    else:
        source, graph = _KEY, _from_object(_KEY, topology, options)
    if options.agents not in (None, graph.size):
        raise InputError(
            f"network.agents is {options.agents}, but {source} has {graph.size} nodes. "
            f"Remove network.agents, or set it to {graph.size}."
        )
    return graph


def _read_file(file: File, options: Network) -> Graph:
    source, suffix = str(file), file.suffix
    match file.binary_format():
        case "workbook":
            return sheet_graph(workbook_sheet(file, TableOptions(), "Keep only the graph's sheet."), options)
        case "numpy":
            arrays = list(read_arrays(file).values())
            if len(arrays) != 1:
                raise InputError(f"{file} holds {len(arrays)} arrays. Save one dense array with numpy.save.")
            return _from_object(source, arrays[0], options)
        case "parquet":
            return _from_object(source, read_parquet(file), options)
    text = file.text()
    if is_case(file, text):
        case = read_case(source, text)
        check_limits(source, len(case.generators), 0)
        edges = np.array(regions(case).edges, np.int64).reshape(-1, 2)
        return from_edges([unit.name for unit in case.generators], edges, np.ones(len(edges)))
    if suffix == ".graphml" or "<graphml" in text[:4096]:
        return read_graphml(source, text, options)
    if suffix == ".gml" or GML_START.search(text, 0, 4096):
        return read_gml(source, text, options)
    if suffix in (".dot", ".gv", ".gexf", ".net", ".adjlist"):
        raise InputError(f"{file}: qdpd does not read {suffix} files. Save it as GraphML or an edge list.")
    check_limits(source, 0, text.count("\n") / 2)  # Each edge may be listed in both directions.
    if MATRIX_MARKET.match(text):
        return read_matrix_market(source, text, options)
    sheet = graph_sheet(source, text)
    del text  # A long file must not be held twice while it is parsed.
    return sheet_graph(sheet, options)


def _from_object(source: str, topology: Any, options: Network) -> Graph:
    if isinstance(topology, Graph):
        return topology
    if hasattr(topology, "is_directed") and hasattr(topology, "edges"):
        return from_networkx(source, topology, options)
    if hasattr(topology, "tocoo") or (isinstance(topology, np.ndarray) and topology.shape[1:] > (3,)):
        return from_matrix(source, topology, options)
    if isinstance(topology, np.ndarray) or (hasattr(topology, "iloc") and topology.ndim == 2):
        check_limits(source, 0, len(topology) / 2 if topology.ndim else 0)
        return table_graph(object_table(source, _rows_named(topology)), options)
    if not isinstance(topology, Iterable) or isinstance(topology, Mapping | bytes):
        raise InputError(
            f"{source} is of type {type(topology).__name__}. Give a topology's name, a file, "
            "a networkx graph, a list of edges or an adjacency matrix."
        )
    items = list(topology)
    check_limits(source, 0, len(items) / 2)
    for line, item in enumerate(items, 1):
        if not np.iterable(item) or isinstance(item, str | bytes | Mapping):
            raise InputError(f"{source}, row {line}: {item!r:.60} is not an edge. Write it as a pair of nodes.")
    rows = [list(map(_cell, item)) for item in items]
    columns = [[row[at] if at < len(row) else "" for row in rows] for at in range(max(map(len, rows), default=0))]
    are_edges = all(isinstance(item, tuple) and len(item) in (2, 3) for item in items)
    return (read_edges if are_edges else table_graph)(Table.of(source, [""] * len(columns), columns), options)


def _rows_named(table: Any) -> Any:
    """If a data frame's index equals its column names, as in an adjacency matrix, makes the index its first column."""
    names = list(getattr(table, "columns", ()))
    if not names or len(names) != len(table) or set(names) != set(table.index) or names in ([0, 1], [0, 1, 2]):
        return table
    return {"node names": list(map(cell_text, table.index))} | {name: table[name] for name in names}


def _cell(value: object) -> str:
    """Returns a value as cell text. A dict of edge attributes is written as networkx writes it in an edge list."""
    if isinstance(value, Mapping):
        return str({str(name): cell_text(given) for name, given in value.items()})
    return cell_text(value)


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
