"""GML, GraphML and networkx graphs."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from ...protocol.errors import InputError
from ..tables.cells import cell_text, is_ambiguous, parse_number
from .graph import Graph, check_limits, checked_graph
from .options import GraphOptions
from .weights import pick_weights

GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_GML_EXPONENT = re.compile(r'("[^"]*"|#.*)|(?<=\s)([+-]?\d+)([eE][+-]?\d+)\b')
_KEY_TAG = re.compile(r"""<(?:\w+:)?key(?=\s)(?:[^<>"']|"[^"<]*"|'[^'<]*')*>""")


def read_gml(source: str, text: str, options: GraphOptions) -> Graph:
    import networkx

    # As a multigraph, repeated edges reach our own check.
    text = re.sub(r"^\s*multigraph\s+0\b", "", text, flags=re.MULTILINE)
    text = GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
    # networkx would read 1e-3 as the number 1, then a key "e".
    text = _GML_EXPONENT.sub(lambda found: found[1] or f"{found[2]}.0{found[3]}", text)
    try:
        graph = networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    except Exception as error:  # networkx lets several kinds through
        raise InputError(f"{source} is not valid GML: {error}. Correct it, or export it again.") from None
    return from_networkx(source, graph, options, _labels(graph))


def read_graphml(source: str, text: str, options: GraphOptions) -> Graph:
    import networkx

    if "<!ENTITY" in text:
        raise InputError(f"{source} declares XML entities, which can expand without limit. Remove them.")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = networkx.parse_graphml(_KEY_TAG.sub(_spelled_out, text.lstrip()), force_multigraph=True)
    except Exception as error:  # networkx lets several kinds through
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
    """A GraphML key with what the standard leaves optional, and networkx needs: a name, and `for` to see a default."""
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
