"""Turns `network.topology` into a graph."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import InputError, suggestion
from ..files.text import locate
from ..files.unpacking import File, open_file
from ..matpower.case import is_case, read_case
from ..matpower.dispatch import regions
from ..tables.arrays import parquet_table, read_arrays
from ..tables.cells import Row, cell_text
from ..tables.sources import MATRIX_MARKET, binary_format
from ..tables.workbook import read_workbook
from .cells import Cells, from_rows, from_text
from .checks import GraphOptions
from .edge_list import read_edges
from .formats import GML_START, from_matrix, from_networkx, read_gml, read_graphml, read_matrix_market
from .generators import GENERATORS, generate, generator_name
from .graph import Graph, check_limits, from_edges
from .layout import read_cells, read_file_cells

_KEY = "network.topology"


def build_graph(topology: object, base: Path, **keys: Any) -> Graph:
    """Generates a topology by its name, or reads the graph in a file or an object. The keys are `GraphOptions`."""
    options = GraphOptions(**keys)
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


def _read_file(file: File, options: GraphOptions) -> Graph:
    source, suffix = str(file), file.suffix
    match binary_format(file):
        case "workbook":
            worksheet = read_workbook(file, None, "Keep only the graph's sheet.")
            worksheet.check_saved()
            sheet = worksheet.sheet
            cells = replace(from_rows(sheet.source, sheet.rows), comments=sheet.comments)
            return read_file_cells(cells, options).with_notice(*sheet.notices)
        case "numpy":
            arrays = list(read_arrays(file).values())
            if len(arrays) != 1:
                raise InputError(f"{file} holds {len(arrays)} arrays. Save one dense array with numpy.save.")
            return _from_object(source, arrays[0], options)
        case "parquet":
            table = parquet_table(file)
            check_limits(source, 0, len(table.frame) / 2)
            rows = zip(*map(table.cells, range(len(table.header))), strict=True)
            return read_cells(_to_cells(source, [table.header, *rows]), options)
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
    return read_file_cells(from_text(source, text), options)


def _from_object(source: str, topology: Any, options: GraphOptions) -> Graph:
    if isinstance(topology, Graph):
        return topology
    if hasattr(topology, "is_directed") and hasattr(topology, "edges"):
        return from_networkx(source, topology, options)
    if hasattr(topology, "tocoo"):
        return from_matrix(source, topology, options)
    if hasattr(topology, "iloc") and hasattr(topology, "columns"):
        return read_cells(_to_cells(source, _frame_rows(topology)), options)
    if isinstance(topology, np.ndarray):
        if topology.ndim == 2 and topology.shape[1] > 3:
            return from_matrix(source, topology, options)
        check_limits(source, 0, topology.size / 6)
        topology = topology.tolist()
    if not isinstance(topology, Iterable) or isinstance(topology, Mapping | bytes):
        raise InputError(
            f"{source} is of type {type(topology).__name__}. Give a topology's name, a file, "
            "a networkx graph, a list of edges or an adjacency matrix."
        )
    items = list(topology)
    check_limits(source, 0, len(items) / 2)
    are_edges = items and all(isinstance(item, tuple) and len(item) in (2, 3) for item in items)
    return (read_edges if are_edges else read_cells)(_to_cells(source, items), options)


def _frame_rows(frame: Any) -> list[list[Any]]:
    labels, rows = list(frame.columns), frame.astype(object).to_numpy().tolist()
    counted = labels == list(range(len(labels)))
    if len(labels) == len(rows) and set(labels) == set(frame.index) and (not counted or len(rows) > 3):
        return [["", *labels], *([name, *row] for name, row in zip(frame.index, rows, strict=True))]
    return rows if counted else [labels, *rows]


def _to_cells(source: str, items: list[Any]) -> Cells:
    rows = []
    for line, item in enumerate(items, 1):
        is_row = np.iterable(item) and not isinstance(item, str | bytes | Mapping)
        rows.append(Row(line, [_cell(value) for value in item] if is_row else []))
        if not rows[-1].filled:
            raise InputError(f"{source}, row {line}: {item!r:.60} is not an edge. Write it as a pair of nodes.")
    return from_rows(source, rows)


def _cell(value: object) -> str:
    """An edge's attributes, as in (start, end, {"weight": 2}), become the cell that networkx writes for them."""
    if isinstance(value, Mapping):
        return str({str(name): cell_text(given) for name, given in value.items()})
    return cell_text(value)
