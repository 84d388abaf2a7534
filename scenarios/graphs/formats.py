"""Graphs in formats that say what they hold: GML, GraphML, Matrix Market, METIS, and networkx's and SciPy's objects."""

import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...protocol.errors import InputError
from ..limits import MAX_AGENTS
from ..tables.cells import cell_text, is_ambiguous, parse_number
from .checks import GraphOptions, checked_graph, pick_weights
from .graph import Graph, check_limits, numbered

GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_GML_EXPONENT = re.compile(r'("[^"]*"|#.*)|(?<=\s)([+-]?\d+)([eE][+-]?\d+)\b')
_KEY_TAG = re.compile(r"""<(?:\w+:)?key(?=\s)(?:[^<>"']|"[^"<]*"|'[^'<]*')*>""")
_GRAPH_TAG = re.compile(r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|(<(?:\w+:)?graph[\s/>])", re.DOTALL)
_MATRIX_KIND = re.compile(
    r"matrix (coordinate|array(?! pattern)) (real|double|integer|pattern) (general|symmetric|hermitian)"
)
_REAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_METIS_HEADER = re.compile(r"(?:%.*\n|\s)*+([0-9]{1,9})[ \t]+([0-9]{1,9})(?:[ \t]+([01]{1,3})(?:[ \t]+([0-9]))?)? *\n")


def read_gml(source: str, text: str, options: GraphOptions) -> Graph:
    import networkx

    # As a multigraph, repeated edges reach our own check.
    text = re.sub(r"^\s*multigraph\s+0\b", "", text, flags=re.MULTILINE)
    text = GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
    # networkx would read 1e-3 as the number 1, then a key "e".
    text = _GML_EXPONENT.sub(lambda found: found[1] or f"{found[2]}.0{found[3]}", text)
    try:
        graph = networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    except Exception as error:  # networkx raises several kinds of error.
        raise InputError(f"{source} is not valid GML: {error}. Correct it, or export it again.") from None
    return from_networkx(source, graph, options, _labels(graph))


def read_graphml(source: str, text: str, options: GraphOptions) -> Graph:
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
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = networkx.parse_graphml(_KEY_TAG.sub(_spelled_out, text.lstrip()), force_multigraph=True)
    except Exception as error:  # networkx raises several kinds of error.
        raise InputError(f"{source} is not valid GraphML: {error}. Correct it, or export it again.") from None
    return from_networkx(source, graph, options, _labels(graph))


def from_networkx(source: str, graph: Any, options: GraphOptions, names: list[str] | None = None) -> Graph:
    check_limits(source, len(graph), graph.number_of_edges() / (2 if graph.is_directed() else 1))
    names = names or [str(node) for node in graph]
    position = {node: place for place, node in enumerate(graph)}
    edges, defaults = list(graph.edges(data=True)), graph.graph.get("edge_default", {})
    attributes = [defaults | own if defaults else own for *_, own in edges]
    cells, notices = pick_weights(source, attributes, options.weight_from)
    pairs, weights = [], []
    for (start, end, _), cell in zip(edges, cells, strict=True):
        weight = 1.0 if start == end else parse_number(cell, ".")
        if weight is None or ("," in cell and is_ambiguous(cell) and start != end):
            raise InputError(
                f"{source}: the edge from {names[position[start]]!r} to {names[position[end]]!r} has weight "
                f"{cell!r}. Make it a positive number."
            )
        pairs.append((position[start], position[end]))
        weights.append(weight)
    found = checked_graph(source, names, pairs, weights, directed=graph.is_directed(), one_way=options.directed)
    return found.with_notice(*notices)


def from_matrix(source: str, matrix: Any, one_way: bool) -> Graph:
    """Read a square array, dense or sparse, in which 0 means no edge."""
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
    return checked_graph(source, numbered(size), pairs, entries.data, directed=True, one_way=one_way)


def read_matrix_market(source: str, text: str, one_way: bool) -> Graph:
    """Check the file's shape, and let SciPy read it. By itself, SciPy would take 1,5 for 1 and skip a third number."""
    from scipy.io import mmread
    from scipy.sparse import coo_array

    banner = " ".join(text.lstrip().partition("\n")[0].casefold().partition("matrixmarket")[2].split())
    if not (kind := _MATRIX_KIND.fullmatch(banner)):
        raise InputError(
            f"{source} is a Matrix Market {banner[:80]!r}, which is no undirected graph. "
            "Save a real, integer or pattern matrix that is general or symmetric."
        )
    is_sparse, has_values, is_symmetric = kind[1] == "coordinate", kind[2] != "pattern", kind[3] != "general"
    body = re.sub(r"[%#].*", "", text) + "\n"
    sizes = re.match(rf"\s*(?:[0-9]{{1,18}}\b[ \t]*){{{3 if is_sparse else 2}}}\n", body)
    if not sizes:
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise InputError(f"{source} does not state its size. Put the numbers of {wanted} above the entries.")
    size, columns, *stated = map(int, sizes[0].split())
    if size != columns:
        raise InputError(f"{source} is a {size:,} × {columns:,} matrix. Give a square adjacency matrix.")
    entries = stated[0] if is_sparse else size * (size + 1) // 2 if is_symmetric else size**2
    check_limits(source, size, 0)
    entry = r"[0-9]+[ \t]+[0-9]+" if is_sparse else _REAL
    if is_sparse and has_values:
        entry += rf"[ \t]+{_REAL}"
    if bad := re.compile(rf"^(?![ \t]*(?:{entry}[ \t]*)?$).+", re.MULTILINE).search(body, sizes.end()):
        line = body.count("\n", 0, bad.start()) + 1
        raise InputError(
            f"{source}, row {line}: {bad[0][:60]!r} is no entry of a {banner!r}. Correct it, or the first row: real "
            "has a weight with a decimal point, and pattern has none."
        )
    if (found := sum(1 for _ in re.finditer(r"\S.*", body)) - 1) != entries:
        raise InputError(
            f"{source}: the matrix should have {entries:,} entries, but {found:,} follow. Correct its size, or copy "
            "the file again if it was cut short."
        )
    plain = f"{kind[1]} {'real' if has_values else 'pattern'} {'symmetric' if is_symmetric else 'general'}"
    try:
        with threadpool_limits(1):
            matrix = coo_array(mmread(io.BytesIO(f"%%MatrixMarket matrix {plain}{body.replace('+', '')}".encode())))
    except (ValueError, OverflowError) as error:  # After the checks above, only a node's number can be wrong.
        place = str(error).partition(":")[0].replace("Line", "row")
        raise InputError(f"{source}, {place}: nodes are numbered from 1 to {size:,}. Correct the row.") from None
    matrix.eliminate_zeros()
    fix = "Add it; or, if the file holds one triangle, write symmetric for general in its first row."
    pairs = np.column_stack(matrix.coords).astype(np.int64)
    return checked_graph(source, numbered(size), pairs, matrix.data, directed=True, one_way=one_way, arc_fix=fix)


def read_metis(source: str, text: str) -> Graph | None:
    """Read METIS's format, in which line i below the counts lists the neighbours of node i.

    Return None if the text does not fit it exactly, with each edge in the lines of both its ends.
    """
    if not (header := _METIS_HEADER.match(text)) or not 1 < (size := int(header[1])) <= MAX_AGENTS:
        return None
    body = re.sub(r"\n%.*", "", text[header.end() - 1 :]).strip()
    if body.count("\n") + 1 != size or not re.fullmatch(r"(?:[0-9]{1,18}+(?:\s++|\Z))*+", body):
        return None
    check_limits(source, size, int(header[2]))
    has_sizes, has_loads, has_weights = map(int, (header[3] or "").zfill(3))
    skipped, step = has_sizes + has_loads * int(header[4] or 1), 1 + has_weights
    lines = [np.array(line.split()[skipped:], np.int64) for line in body.split("\n")]
    values = np.concatenate(lines)
    if len(values) != 2 * step * int(header[2]) or any(len(line) % step for line in lines):
        return None
    starts, ends = np.repeat(np.arange(size), [len(line) // step for line in lines]), values[::step] - 1
    if (starts == ends).any() or ends.min(initial=0) < 0 or ends.max(initial=0) >= size:
        return None
    if not np.array_equal(np.sort(starts * size + ends), np.sort(ends * size + starts)):
        return None
    weights = values[1::2].astype(np.float64) if has_weights else np.ones(len(ends))
    graph = checked_graph(
        source, numbered(size), np.column_stack([starts, ends]), weights, directed=True, one_way=False
    )
    return graph.with_notice(f"{source}: ignored the sizes and weights of its {size:,} nodes.") if skipped else graph


def store_graph(graph: Graph, folder: Path) -> str:
    """Write the graph as GraphML, and return the file's name. A small run need not import networkx."""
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
    """Give a GraphML key what the standard leaves optional and networkx needs: a name, and `for` to see a default."""
    tag = re.sub(r"""\sfor\s*=\s*["']all["']""", "", key[0])
    added = "" if re.search(r"\sfor\s*=", tag) else ' for="edge"'
    if not re.search(r"\s(attr\.name|yfiles\.type)\s*=", tag) and (
        name := re.search(r"""\sid\s*=\s*("[^"]*"|'[^']*')""", tag)
    ):
        added += f" attr.name={name[1]}"
    return tag.replace("key", f"key{added}", 1)


def _attribute(attributes: dict[Any, Any], name: str, default: object) -> object:
    return next((value for key, value in attributes.items() if str(key).casefold() == name), default)


def _labels(graph: Any) -> list[str]:
    """Each node's label, with its id added where maps of real networks repeat a label."""
    labels = {
        node: cell_text(_attribute(attributes, "label", _attribute(attributes, "name", ""))) or str(node)
        for node, attributes in graph.nodes(data=True)
    }
    counts = Counter(labels.values())
    return [label if counts[label] == 1 else f"{label} ({node})" for node, label in labels.items()]
