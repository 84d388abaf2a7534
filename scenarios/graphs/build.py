"""Turns `network.topology` into a graph."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import InputError, suggestion
from ..files.text import locate
from ..files.unpacking import File, open_file
from ..matpower.case import is_case, read_case
from ..matpower.dispatch import regions
from ..schema import Network
from ..tables.arrays import object_table, read_arrays, read_parquet
from ..tables.cells import cell_text
from ..tables.sheet import workbook_sheet
from ..tables.sources import MATRIX_MARKET
from ..tables.table import Table, TableOptions, tidy
from .formats import GML_START, from_matrix, from_networkx, read_gml, read_graphml, read_matrix_market
from .generators import GENERATORS, generate, generator_name
from .graph import Graph, check_limits, from_edges
from .tabular import graph_sheet, read_edges, sheet_graph, table_graph

_KEY = "network.topology"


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
    import pandas as pd

    if isinstance(topology, pd.DataFrame | np.ndarray):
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
    frame = tidy(pd.DataFrame([list(map(_cell, item)) for item in items], dtype=object))
    are_edges = all(isinstance(item, tuple) and len(item) in (2, 3) for item in items)
    return (read_edges if are_edges else table_graph)(Table(source, [""] * frame.shape[1], frame), options)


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
