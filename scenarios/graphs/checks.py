"""What all readers of a user's graph share: their options, the choice of weights, and what makes a graph usable."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError, suggestion
from ..tables.cells import cell_text, is_number
from ..tables.table import name_key
from ..text import counted, listing
from .graph import Graph, check_limits, component_labels, from_arcs, from_edges

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ONE_WAY = "To keep it one-way, set network.directed = true."
_IDENTIFIERS = ("", "id", "key", "label", "name", "suid", "unnamed: 0", "shared name")
_LIKELY_WEIGHTS = ("weight", "value", "strength", "capacity")


@dataclass(frozen=True)
class GraphOptions:
    """Each field is the scenario key `network.<name>`. None leaves the choice to the reader."""

    agents: int | None = None
    header: bool | None = None
    """Whether an edge list's first row holds names or counts, and not an edge."""
    weight_from: str | None = None
    directed: bool = False


def pick_weights(
    source: str, edges: Sequence[Mapping[Any, Any]], weight_from: str | None
) -> tuple[list[str], list[str]]:
    """Find each edge's weight among its attributes, or take 1. Return the weights as text, and any notices."""
    names = {name: name_key(str(name)) for attributes in edges for name in attributes}
    wanted = [name for name, key in names.items() if key == name_key(weight_from or "weight")]
    if weight_from is not None and not wanted:
        raise no_such_weight(source, weight_from, [str(name) for name in names])
    found = [next((attributes[name] for name in wanted if name in attributes), ...) for attributes in edges]
    cells = ["1" if value is ... else cell_text(value) for value in found]
    if not wanted:
        numeric = [name for name in names if _is_numeric(next(each[name] for each in edges if name in each))]
        return cells, unused_weights(source, [str(name) for name in numeric])
    if weight_from is not None and (lacking := sum(value is ... for value in found)):
        return cells, [f"{source}: {lacking:,} of {len(edges):,} edges have no {weight_from!r}, and get weight 1."]
    return cells, []


def unused_weights(source: str, numeric: Collection[str]) -> list[str]:
    """Return a notice if a graph without weights has other numbers, which its user may have meant as weights."""
    names = [name for name in numeric if name_key(name) not in _IDENTIFIERS]
    if not names:
        return []
    names.sort(key=lambda name: not any(word in name.casefold() for word in _LIKELY_WEIGHTS))
    return [
        f"{source}: every edge has weight 1. To take the weights from {listing(names).replace(', ', ' or ')}, "
        f"set network.weight_from = {json.dumps(names[0], ensure_ascii=False)}."
    ]


def no_such_weight(source: str, weight_from: str, names: Sequence[str]) -> InputError:
    hint = suggestion(weight_from, names) if names else "Remove the key."
    return InputError(f"network.weight_from: the edges of {source} have no {weight_from!r}. {hint}")


def _is_numeric(value: object) -> bool:
    return not isinstance(value, bool) and is_number(cell_text(value))


def checked_graph(
    source: str,
    names: Sequence[str],
    pairs: Sequence[tuple[int, int]] | Integers,
    values: Sequence[float] | Floats,
    *,
    directed: bool,
    one_way: bool,
    lines: Sequence[int] | Integers | None = None,
    arc_fix: str = "Add it, or give an undirected graph.",
) -> Graph:
    """Return a user's graph, or refuse it. `lines` gives each pair's row in the file.

    If `directed`, each pair is one arc, which needs a reverse of the same weight unless `one_way` is set too.
    """
    one_way = one_way and directed
    edges, weights = np.array(pairs, dtype=np.int64).reshape(-1, 2), np.array(values, dtype=np.float64)
    _check_names(source, names)
    # A self-loop adds as much to a node's degree as to the adjacency matrix, so the Laplacian is the same without it.
    is_loop = edges[:, 0] == edges[:, 1]
    looped, kept = [names[node] for node in np.unique(edges[is_loop, 0]).tolist()], np.flatnonzero(~is_loop)
    edges, weights = edges[kept], weights[kept]

    def describe(edge: int) -> str:
        place = source if lines is None else f"{source}, row {lines[kept[edge]]}"
        return f"{place}: the edge from {names[edges[edge, 0]]!r} to {names[edges[edge, 1]]!r}"

    for edge in np.flatnonzero(~(np.isfinite(weights) & (weights > 0))).tolist():
        fix = "Make it positive, or remove it."
        if looped and (weights < 0).all():
            fix = "If this is a Laplacian, give its negative."
        raise InputError(f"{describe(edge)} has weight {weights[edge]:g}. {fix}")
    if one_way:
        _check_repeats(edges[:, 0] * len(names) + edges[:, 1], weights, "Give each arc one weight.", describe)
    else:
        _check_symmetry(len(names), edges, weights, arc_fix if directed else None, describe)
    graph = (from_arcs if one_way else from_edges)(names, edges, weights)
    check_limits(source, graph.size, len(graph.arcs) // 2)
    _check_connected(source, graph)
    if looped:
        loops = f"{counted(len(looped), 'self-loop')}, at {listing(looped, 5)}"
        return graph.with_notice(f"{source}: ignored {loops}. Self-loops do not change the Laplacian.")
    return graph


def _check_names(source: str, names: Sequence[str]) -> None:
    if not names:
        raise InputError(f"{source} has no nodes. Add some, or name another topology.")
    check_limits(source, len(names), 0)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{source} has {count} nodes called {name!r}. Rename them.")
        if _NOT_IN_XML.search(name):
            raise InputError(f"{source}: the name {name!r} holds a control character. Remove it.")


def _check_repeats(keys: Integers, weights: Floats, fix: str, describe: Callable[[int], str]) -> None:
    if (weights == weights[:1]).all():
        return
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    earlier = weights[first[group]]
    for edge in np.flatnonzero(weights != earlier).tolist():
        raise InputError(
            f"{describe(edge)} has weight {weights[edge]}, but the same two agents are also joined with "
            f"weight {earlier[edge]}. {fix}"
        )


def _check_symmetry(
    size: int, edges: Integers, weights: Floats, arc_fix: str | None, describe: Callable[[int], str]
) -> None:
    """Refuse an edge with two weights. `arc_fix` is given if each pair is one arc, which must have a reverse."""
    keys = edges.min(axis=1) * size + edges.max(axis=1)
    _check_repeats(keys, weights, "Links are undirected: give each one weight.", describe)
    if arc_fix:
        senders, receivers = edges.T
        for edge in np.flatnonzero(~np.isin(receivers * size + senders, senders * size + receivers)).tolist():
            raise InputError(f"{describe(edge)} has no reverse, so the graph is directed. {arc_fix} {_ONE_WAY}")


def _check_connected(source: str, graph: Graph) -> None:
    parts: dict[int, list[str]] = {}
    for name, label in zip(graph.names, component_labels(graph.size, graph.arcs, True).tolist(), strict=True):
        parts.setdefault(label, []).append(name)
    if len(parts) > 1:
        shown = "; ".join(f"[{listing(part, 5)}]" for part in sorted(parts.values(), key=len)[:5])
        how = "strongly connected: not every agent can reach every other" if graph.is_directed else "connected"
        raise InputError(
            f"{source} is not {how}. It has {len(parts)} parts: {shown}{'; …' if len(parts) > 5 else ''}. "
            "Add edges that join them."
        )
