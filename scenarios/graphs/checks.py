"""Steps that all graph readers share: finding the edge weights, and validating the graph."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError, suggestion
from ..files.text import counted, listing
from ..schema import Network
from ..tables.cells import cell_text, is_number, name_key
from .graph import Graph, check_limits, component_labels, from_arcs, from_edges

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_IDENTIFIERS = ("id", "key", "label", "name", "suid", "unnamed: 0", "shared name")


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
            "Add edges that join them."
        )
    if looped := [names[node] for node in np.unique(starts[is_loop])]:
        loops = f"{counted(len(looped), 'self-loop')}, at {listing(looped, 5)}"
        return graph.with_notice(f"{source}: ignored {loops}. Self-loops do not change the Laplacian.")
    return graph
