"""Reads graphs in self-describing formats: GML, GraphML, Matrix Market, and networkx and SciPy objects.

It starts with the steps that all graph readers share: finding the edge weights, and validating the graph.
"""

import io
import json
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError, suggestion
from ..files import counted, listing, refusing
from ..schema import Network
from ..tables.cells import cell_text, is_number, name_key
from .graph import Graph, check_limits, component_labels, from_arcs, from_edges, numbered

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_IDENTIFIERS = ("id", "key", "label", "name", "suid", "unnamed: 0", "shared name")
GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_GML_EXPONENT = re.compile(r'("[^"]*"|#.*)|(?<=\s)([+-]?\d+)([eE][+-]?\d+)\b')
_KEY_TAG = re.compile(r"""<(?:\w+:)?key(?=\s)(?:[^<>"']|"[^"<]*"|'[^'<]*')*>""")
_GRAPH_TAG = re.compile(r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|(<(?:\w+:)?graph[\s/>])", re.DOTALL)
_MATRIX_KIND = re.compile(
    r"matrix (coordinate|array(?! pattern)) (real|double|integer|pattern) (general|symmetric|hermitian)"
)
_REAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def find_weight(source: str, examples: Mapping[str, object], weight_from: str | None) -> tuple[str | None, list[str]]:
    """Returns the weight column or attribute, and any notices. `examples` maps each candidate to a sample value."""
    for name in examples:
        if name_key(name) == name_key(weight_from or "weight"):
            return name, []
    if weight_from is not None:
        hint = suggestion(weight_from, list(examples)) if examples else "Remove the key."
        raise InputError(f"network.weight_from: the edges of {source} have no {weight_from!r}. {hint}")
    numeric = [name for name, value in examples.items() if is_number(str(value)) and name_key(name) not in _IDENTIFIERS]
    if not numeric:
        return None, []
    numeric.sort(key=lambda name: not re.search("weight|value|strength|capacity", name, re.IGNORECASE))
    return None, [
        f"{source}: every edge has weight 1. To take the weights from {listing(numeric).replace(', ', ' or ')}, "
        f"set network.weight_from = {json.dumps(numeric[0], ensure_ascii=False)}."
    ]


def attribute_weights(source: str, edges: list[dict[Any, Any]], weight_from: str | None) -> tuple[Floats, list[str]]:
    """Finds each edge's weight among its attributes, or takes 1. Returns the weights, and any notice."""
    examples = {str(name): value for attributes in edges for name, value in attributes.items()}
    chosen, notices = find_weight(source, examples, weight_from)
    spellings = {name for name in examples if chosen and name_key(name) == name_key(chosen)}
    weights, lacking = np.ones(len(edges)), len(edges)
    for index, attributes in enumerate(edges):
        for cell in [cell_text(value) for name, value in attributes.items() if str(name) in spellings][:1]:
            try:
                weights[index], lacking = float(cell), lacking - 1
            except ValueError:
                raise InputError(f"{source}: edge {index + 1} has weight {cell!r}. Write a number like 1.5.") from None
    if weight_from is not None and lacking:
        notices.append(f"{source}: {lacking:,} of {len(edges):,} edges have no {weight_from!r}, and get weight 1.")
    return weights, notices


def checked_graph(
    source: str,
    names: Sequence[str],
    pairs: Integers,
    weights: Floats,
    options: Network,
    *,
    are_arcs: bool,
    lines: Integers | None = None,
    arc_fix: str = "Add it, or give an undirected graph.",
) -> Graph:
    """Validates and builds a user's graph. `lines` gives each pair's row in the file, for error messages.

    If the pairs `are_arcs`, each needs a reverse of the same weight, unless the user set `network.directed`.
    """

    def refuse(faulty: Any, fault: str, fix: str) -> None:
        for edge in np.flatnonzero(faulty & ~is_loop):
            place = source if lines is None else f"{source}, row {lines[edge]}"
            what = f"the edge from {names[starts[edge]]!r} to {names[ends[edge]]!r} {fault.format(weights[edge])}"
            raise InputError(f"{place}: {what}. {fix}")

    if not names:
        raise InputError(f"{source} has no nodes. Add some, or name another topology.")
    size, one_way, (starts, ends) = len(names), options.directed and are_arcs, pairs.T
    # A self-loop adds as much to a node's degree as to the adjacency matrix, so the Laplacian is the same without it.
    is_loop = starts == ends
    keys = starts * size + ends if one_way else np.minimum(starts, ends) * size + np.maximum(starts, ends)
    ordered = np.sort(keys[~is_loop])
    links = len(ordered) - int(np.count_nonzero(ordered[1:] == ordered[:-1]))
    check_limits(source, size, links // 2 if one_way else links)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{source} has {count} nodes called {name!r}. Rename them.")
        if _NOT_IN_XML.search(name):
            raise InputError(f"{source}: the name {name!r} holds a control character. Remove it.")
    is_laplacian = is_loop.any() and (weights[~is_loop] < 0).all()
    fix = "If this is a Laplacian, give its negative." if is_laplacian else "Make it positive, or remove it."
    refuse(~(np.isfinite(weights) & (weights > 0)), "has weight {:g}", fix)
    if (weights != weights[:1]).any():
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        fault = "has weight {}, but an earlier one joins the same two agents with another"
        refuse(weights != weights[first[group]], fault, "Give each link one weight.")
    if are_arcs and not one_way:
        fix = f"{arc_fix} To keep it one-way, set network.directed = true."
        refuse(~np.isin(ends * size + starts, starts * size + ends), "has no reverse, so the graph is directed", fix)
    graph = (from_arcs if one_way else from_edges)(names, pairs[~is_loop], weights[~is_loop])
    parts: dict[int, list[str]] = {}
    for name, label in zip(names, component_labels(size, graph.arcs, are_arcs=True).tolist(), strict=True):
        parts.setdefault(label, []).append(name)
    if len(parts) > 1:
        shown = "; ".join(f"[{listing(part, 5)}]" for part in sorted(parts.values(), key=len)[:5])
        how = "strongly connected: not every agent can reach every other" if graph.is_directed else "connected"
        raise InputError(
            f"{source} is not {how}. It has {len(parts)} parts: {shown}{'; …' if len(parts) > 5 else ''}. "
            "Add edges that join them. If a part is really the header row, set network.header = true."
        )
    if looped := [names[node] for node in np.unique(starts[is_loop])]:
        loops = f"{counted(len(looped), 'self-loop')}, at {listing(looped, 5)}"
        return graph.with_notice(f"{source}: ignored {loops}. Self-loops do not change the Laplacian.")
    return graph


def read_gml(source: str, text: str, options: Network) -> Graph:
    import networkx

    # Parse as a multigraph, so that duplicate edges reach `checked_graph` and networkx does not reject them.
    text = re.sub(r"^\s*multigraph\s+0\b", "", text, flags=re.MULTILINE)
    text = GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
    # networkx would read 1e-3 as the number 1, then a key "e".
    text = _GML_EXPONENT.sub(lambda found: found[1] or f"{found[2]}.0{found[3]}", text)
    with refusing(f"{source} is not valid GML", "Correct it, or export it again."):
        graph = networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    return from_networkx(source, graph, options, _labels(graph))


def read_graphml(source: str, text: str, options: Network) -> Graph:
    import networkx

    if "<!ENTITY" in text:
        raise InputError(f"{source} declares XML entities, which can expand without limit. Remove them.")
    graphs = [tag.start() for tag in _GRAPH_TAG.finditer(text) if tag[1]]
    if len(graphs) > 1:  # networkx would read the first, and drop the others without a word.
        line = text.count("\n", 0, graphs[1]) + 1
        raise InputError(
            f"{source} holds {len(graphs):,} graphs, nested or side by side, and the second starts in line {line}. "
            "Put all nodes and edges into one <graph>: in an editor such as yEd, ungroup the nodes."
        )
    with refusing(f"{source} is not valid GraphML", "Export it again."), warnings.catch_warnings(action="ignore"):
        graph = networkx.parse_graphml(_KEY_TAG.sub(_spelled_out, text.lstrip()), force_multigraph=True)
    return from_networkx(source, graph, options, _labels(graph))


def from_networkx(source: str, graph: Any, options: Network, names: list[str] | None = None) -> Graph:
    check_limits(source, len(graph), graph.number_of_edges() / (2 if graph.is_directed() else 1))
    names = names or [str(node) for node in graph]
    position = {node: place for place, node in enumerate(graph)}
    edges, defaults = list(graph.edges(data=True)), graph.graph.get("edge_default", {})
    weights, notices = attribute_weights(source, [defaults | own for *_, own in edges], options.weight_from)
    pairs = np.array([(position[start], position[end]) for start, end, _ in edges], np.int64).reshape(-1, 2)
    return checked_graph(source, names, pairs, weights, options, are_arcs=graph.is_directed()).with_notice(*notices)


def from_matrix(source: str, matrix: Any, options: Network) -> Graph:
    """Reads a square array, dense or sparse, in which 0 means no edge."""
    from scipy.sparse import coo_array

    size = matrix.shape[0]
    if matrix.shape != (size, size) or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{source} is a {matrix.dtype} matrix of shape {matrix.shape}. Give a square one of real numbers."
        )
    check_limits(source, size, (matrix.nnz if hasattr(matrix, "nnz") else np.count_nonzero(matrix)) / 2)
    entries = coo_array(matrix.astype(np.float64))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    pairs = np.column_stack(entries.coords).astype(np.int64)
    return checked_graph(source, numbered(size), pairs, entries.data, options, are_arcs=True)


def read_matrix_market(source: str, text: str, options: Network) -> Graph:
    """Validates the entries' syntax before SciPy parses them. SciPy would read 1,5 as 1, and ignore an extra number."""
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    banner = " ".join(text.lstrip().partition("\n")[0].casefold().partition("matrixmarket")[2].split())
    if not (kind := _MATRIX_KIND.fullmatch(banner)):
        raise InputError(
            f"{source} is a Matrix Market {banner[:80]!r}, which is no undirected graph. "
            "Save a real, integer or pattern matrix that is general or symmetric."
        )
    body, nodes = re.sub(r"[%#].*|\+", "", text) + "\n", r"[0-9]+[ \t]+[0-9]+"
    entry = _REAL if kind[1] == "array" else nodes if kind[2] == "pattern" else rf"{nodes}[ \t]+{_REAL}"
    if not (sizes := re.match(rf"\s*{nodes}.*\n", body)):
        raise InputError(f"{source} does not state its size. Put the numbers of rows, columns and entries on top.")
    if bad := re.compile(rf"^(?![ \t]*(?:{entry}[ \t]*)?$).+", re.MULTILINE).search(body, sizes.end()):
        line = body.count("\n", 0, bad.start()) + 1
        raise InputError(
            f"{source}, row {line}: {bad[0][:60]!r} is no entry of a {banner!r}. Correct it, or the first row: real "
            "has a weight with a decimal point, and pattern has none."
        )
    content = f"%%MatrixMarket {banner.replace('integer', 'real')}{body}".encode()
    with refusing(f"{source} is no valid Matrix Market file", "Number the nodes from 1, and state the true size."):
        size, columns, entries, *_ = mminfo(io.BytesIO(content))
        check_limits(source, size, 0)
        if size != columns:
            raise InputError(f"{source} is a {size:,} × {columns:,} matrix. Give a square adjacency matrix.")
        if entries > len(body):  # SciPy would first set memory aside for them all.
            raise InputError(f"{source} is too short for {entries:,} entries. Correct its size, or copy it again.")
        with threadpool_limits(1):
            matrix = coo_array(mmread(io.BytesIO(content)))
    matrix.eliminate_zeros()
    fix = "Add it; or, if the file holds one triangle, write symmetric for general in its first row."
    pairs = np.column_stack(matrix.coords).astype(np.int64)
    return checked_graph(source, numbered(size), pairs, matrix.data, options, are_arcs=True, arc_fix=fix)


def store_graph(graph: Graph, folder: Path) -> str:
    """Writes the graph as GraphML, and returns the file's name. It avoids networkx, which is slow to import."""
    from xml.sax.saxutils import quoteattr

    names = [quoteattr(name) for name in graph.names]
    path = folder / "network.graphml"
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
            '<key id="w" for="edge" attr.name="weight" attr.type="double"/>\n'
            f'<graph edgedefault="{"directed" if graph.is_directed else "undirected"}">\n'
        )
        file.writelines(f"<node id={name}/>\n" for name in names)
        file.writelines(
            f'<edge source={names[start]} target={names[end]}><data key="w">{weight!r}</data></edge>\n'
            for (start, end), weight in zip(graph.arcs.tolist(), graph.weights.tolist(), strict=True)
            if start < end or graph.is_directed
        )
        file.write("</graph>\n</graphml>\n")
    return path.name


def _spelled_out(key: re.Match[str]) -> str:
    """Adds the attributes `attr.name` and `for` to a GraphML key. They are optional, but networkx needs them."""
    tag = re.sub(r"""\sfor\s*=\s*["']all["']""", "", key[0])
    added = "" if re.search(r"\sfor\s*=", tag) else ' for="edge"'
    if not re.search(r"\s(attr\.name|yfiles\.type)\s*=", tag) and (
        name := re.search(r"""\sid\s*=\s*("[^"]*"|'[^']*')""", tag)
    ):
        added += f" attr.name={name[1]}"
    return tag.replace("key", f"key{added}", 1)


def _labels(graph: Any) -> list[str]:
    """Returns each node's label. Its id is appended if the label is not unique, as happens in maps of real networks."""
    labels = {}
    for node, attributes in graph.nodes(data=True):
        named = {str(key).casefold(): value for key, value in attributes.items()}
        labels[node] = cell_text(named.get("label", named.get("name"))) or str(node)
    counts = Counter(labels.values())
    return [label if counts[label] == 1 else f"{label} ({node})" for node, label in labels.items()]
