"""Which of the edges' attributes, or columns, is the weight."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ...protocol.errors import InputError, suggestion
from ..tables.cells import Exact, cell_text, is_number
from ..tables.table import name_key
from ..text import listing

_IDENTIFIERS = ("", "id", "key", "label", "name", "suid", "unnamed: 0", "shared name")
_LIKELY = ("weight", "value", "strength", "capacity")


def pick_weights(
    source: str, edges: Sequence[Mapping[Any, Any]], weight_from: str | None
) -> tuple[list[str], list[str]]:
    """Each edge's weight as a cell, 1 where it has none; and notices."""
    names = {name: name_key(str(name)) for attributes in edges for name in attributes}
    wanted = [name for name, key in names.items() if key == name_key(weight_from or "weight")]
    if weight_from is not None and not wanted:
        raise no_such_weight(source, weight_from, [str(name) for name in names])
    found = [next((attributes[name] for name in wanted if name in attributes), ...) for attributes in edges]
    cells = [Exact(1) if value is ... else cell_text(value) for value in found]
    if not wanted:
        numeric = [name for name in names if _is_numeric(next(each[name] for each in edges if name in each))]
        return cells, unused_weights(source, [str(name) for name in numeric])
    if weight_from is not None and (lacking := sum(value is ... for value in found)):
        return cells, [f"{source}: {lacking:,} of {len(edges):,} edges have no {weight_from!r}, and get weight 1."]
    return cells, []


def unused_weights(source: str, numeric: Collection[str]) -> list[str]:
    """A notice, if a graph with no weights has numbers that might be meant as such."""
    names = [name for name in numeric if name_key(name) not in _IDENTIFIERS]
    if not names:
        return []
    names.sort(key=lambda name: not any(word in name.casefold() for word in _LIKELY))
    return [
        f"{source}: every edge has weight 1. To take the weights from {listing(names).replace(', ', ' or ')}, "
        f"set network.weight_from = {json.dumps(names[0], ensure_ascii=False)}."
    ]


def no_such_weight(source: str, weight_from: str, names: Sequence[str]) -> InputError:
    hint = suggestion(weight_from, names) if names else "Remove the key."
    return InputError(f"network.weight_from: the edges of {source} have no {weight_from!r}. {hint}")


def _is_numeric(value: object) -> bool:
    return not isinstance(value, bool) and is_number(cell_text(value))
