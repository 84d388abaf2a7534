"""Turns `network.topology` into a graph."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import InputError, suggestion
from ..matpower.case import is_case, read_case
from ..matpower.dispatch import regions
from ..tables.arrays import parquet_table, read_arrays
from ..tables.cells import Row, Sheet, cell_text
from ..tables.sources import MATRIX_MARKET, binary_format
from ..tables.workbook import read_workbook
from ..text import locate
from ..unpacking import File, open_file
from .checks import GraphOptions
from .edge_list import read_edges
from .formats import GML_START, from_matrix, from_networkx, read_gml, read_graphml, read_matrix_market, read_metis
from .generators import GENERATORS, Shape, generate, generator_name
from .graph import Graph, check_limits, from_edges
from .layout import read_sheet, read_text

_KEY = "network.topology"


def build_graph(
    topology: object,
    base: Path,
    *,
    agents: int | None,
    seed: int = 0,
    rows: int | None = None,
    probability: float | None = None,
    radius: float | None = None,
    degree: int | None = None,
    header: bool | None = None,
    weight_from: str | None = None,
    directed: bool = False,
) -> Graph:
    """Generate a topology by its name, or read the graph in a file or a Python object."""
    if name := generator_name(topology):
        if agents is None:
            raise InputError(f"The topology {name!r} needs a number of agents. Set network.agents.")
        graph = generate(name, Shape(agents, seed, rows, probability, radius, degree))
        return _one_way(name, graph) if directed else graph
    if isinstance(topology, str):
        is_path = set(topology) & set("./\\") or (topology.strip() and os.path.exists(locate(topology, base)))
        if not is_path:
            raise InputError(
                f"{_KEY} is {topology!r}, which is neither a topology nor a file. " + suggestion(topology, GENERATORS)
            )
    options = GraphOptions(agents, header, weight_from, directed)
    if isinstance(topology, str | os.PathLike):
        path = locate(os.fspath(topology), base)
        source, graph = str(path), _read_file(open_file(path), options)
    else:
        source, graph = _KEY, _from_object(_KEY, topology, options)
    if agents is not None and agents != graph.size:
        raise InputError(
            f"network.agents is {agents}, but {source} has {graph.size} nodes. "
            f"Remove network.agents, or set it to {graph.size}."
        )
    return graph


def _one_way(name: str, graph: Graph) -> Graph:
    if name != "ring":
        raise InputError(
            f'network.directed is set, and the topology {name!r} has no one-way form. Use "ring", a file or a '
            "networkx.DiGraph."
        )
    kept = (graph.arcs[:, 0] + 1) % graph.size == graph.arcs[:, 1]
    return Graph(graph.names, graph.arcs[kept], graph.weights[kept])


def _read_file(file: File, options: GraphOptions) -> Graph:
    source, suffix = str(file), file.suffix
    match binary_format(file):
        case "workbook":
            worksheet = read_workbook(file, None, "Keep only the graph's sheet.")
            worksheet.check_saved()
            return read_sheet(worksheet.sheet, options, from_file=True)
        case "numpy":
            arrays = list(read_arrays(file).values())
            if len(arrays) != 1:
                raise InputError(f"{file} holds {len(arrays)} arrays. Save one dense array with numpy.save.")
            return _from_object(source, arrays[0], options)
        case "parquet":
            table = parquet_table(file)
            check_limits(source, 0, len(table.frame) / 2)
            rows = zip(*map(table.cells, range(len(table.header))), strict=True)
            return read_sheet(_to_sheet(source, [table.header, *rows]), options, from_file=True)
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
        return read_matrix_market(source, text, options.directed)
    if options.header is None and (graph := read_metis(source, text)):
        if suffix in (".graph", ".metis"):
            return graph
        raise InputError(
            f"{file} fits the METIS format, in which each row lists one node's neighbours. If it is that, end its name "
            "in .graph. If it is an edge list, set network.header = true, or false if its first row is an edge."
        )
    return read_text(source, text, options)


def _from_object(source: str, topology: Any, options: GraphOptions) -> Graph:
    if isinstance(topology, Graph):
        return topology
    if hasattr(topology, "is_directed") and hasattr(topology, "edges"):
        return from_networkx(source, topology, options)
    if hasattr(topology, "tocoo"):
        return from_matrix(source, topology, options.directed)
    if hasattr(topology, "iloc") and hasattr(topology, "columns"):
        return read_sheet(_to_sheet(source, _frame_rows(topology)), options, from_file=False)
    if isinstance(topology, np.ndarray):
        if topology.ndim == 2 and topology.shape[1] > 3:
            return from_matrix(source, topology, options.directed)
        check_limits(source, 0, topology.size / 6)
        topology = topology.tolist()
    if not isinstance(topology, Iterable) or isinstance(topology, Mapping | bytes):
        raise InputError(
            f"{source} is of type {type(topology).__name__}. Give a topology's name, a file, "
            "a networkx graph, a list of edges or an adjacency matrix."
        )
    items = list(topology)
    check_limits(source, 0, len(items) / 2)
    sheet = _to_sheet(source, items)
    if items and all(isinstance(item, tuple) and len(item) in (2, 3) for item in items):
        return read_edges(sheet, sheet.rows, options, lambda width: ()).graph(from_file=False)
    return read_sheet(sheet, options, from_file=False)


def _frame_rows(frame: Any) -> list[list[Any]]:
    labels, rows = list(frame.columns), frame.astype(object).to_numpy().tolist()
    counted = labels == list(range(len(labels)))
    if len(labels) == len(rows) and set(labels) == set(frame.index) and (not counted or len(rows) > 3):
        return [["", *labels], *([name, *row] for name, row in zip(frame.index, rows, strict=True))]
    return rows if counted else [labels, *rows]


def _to_sheet(source: str, items: list[Any]) -> Sheet:
    rows = []
    for line, item in enumerate(items, 1):
        if np.iterable(item) and not isinstance(item, str | bytes | Mapping):
            cells = [_cell(value) for value in item]
            if any(cells):
                rows.append(Row(line, cells))
                continue
        raise InputError(f"{source}, row {line}: {item!r:.60} is not an edge. Write it as a pair of nodes.")
    return Sheet(source, rows)


def _cell(value: object) -> str:
    """An edge's attributes, as in (start, end, {"weight": 2}), become the cell that networkx writes for them."""
    if isinstance(value, Mapping):
        return str({str(name): cell_text(given) for name, given in value.items()})
    return cell_text(value)
