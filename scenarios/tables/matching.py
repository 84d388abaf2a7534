"""Makes several tables agree on their features and classes: the agents' tables, and that of `problem.test`.

It works from names alone, since the agents' files may be on different machines.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ...protocol.control.rows import Features, Rows
from ...protocol.errors import InputError
from ..files.text import listing
from .cells import canonical, sort_labels, unquoted
from .table import are_unnamed, name_key

JOIN = "="
"""Stands between a column's name and a category in the name of a one-hot feature, as in colour=red."""
_SIGNS = {"-": "-1", "−": "-1", "+": "1"}


def sort_classes(labels: Iterable[str]) -> list[str]:
    """Returns the distinct labels as they are spelt, in the order of what stands inside any quotation marks."""
    inside = {label: canonical(unquoted(label)) for label in labels}
    if _SIGNS.keys() >= set(inside.values()):
        inside = {label: _SIGNS[sign] for label, sign in inside.items()}
    rank = {label: place for place, label in enumerate(sort_labels(inside.values()))}
    return sorted(inside, key=lambda label: (rank[inside[label]], label))


def merge_labels(labels: Sequence[Sequence[str]], most: int = 2) -> tuple[str, ...]:
    """Returns the classes over all agents, in sorted order. Of two, the last is +1."""
    classes = sort_classes(canonical(label) for own in labels for label in own)
    if not 2 <= len(classes) <= most or len({canonical(unquoted(label)) for label in classes}) != len(classes):
        more = ' For more classes, set problem.cost = "softmax".' if len(classes) > most == 2 else ""
        wanted = f"2 to {most:,}" if most > 2 else "two"
        raise InputError(
            f"Classification needs {wanted} classes, but the agents' data hold {len(classes)}: "
            f"{listing(classes)}. Check problem.target, and spell each class alike everywhere.{more}"
        )
    return tuple(classes)


def align_columns(
    columns: Sequence[Sequence[str]], indexed: Sequence[bool], encoded: bool = False, owners: Sequence[str] = ()
) -> tuple[tuple[str, ...], list[list[int]]]:
    """Returns the common feature names, and for each agent the position in them of each of its columns.

    If `encoded`, some names are a column's categories, of which each agent may have seen different ones. `owners` are
    what messages call the tables, if they are not the agents'.
    """
    if encoded:
        return _align_categories(columns, indexed, owners)
    if all(indexed):
        return _align_indices([[int(name) for name in names] for names in columns])
    owners = owners or [f"Agent {number}" for number in range(1, len(columns) + 1)]
    named = [not sparse and not are_unnamed(names) for names, sparse in zip(columns, indexed, strict=True)]
    model = named.index(True) if any(named) else list(indexed).index(False)
    common = tuple(columns[model])
    positions = []
    for names, is_named, owner in zip(columns, named, owners, strict=True):
        if is_named and tuple(names) != common:
            positions.append(_match_names(names, common, owner, owners[model].lower()))
        elif len(names) == len(common):
            positions.append(list(range(len(names))))
        else:
            raise InputError(
                f"{owner} has {len(names)} feature columns, but {owners[model].lower()} has "
                f"{len(common)}: {listing(common)}. Give every table the same columns."
            )
    return common, positions


def matched(test: Rows, features: Features, encoded: bool) -> tuple[Rows, list[int]]:
    """Drops the test rows' indices and categories that no agent has. Also returns each column's feature index."""
    if unknown := [label for label in test.labels if label not in features.labels]:
        raise InputError(
            f"problem.test has the class {unknown[0]!r}, and problem.data only {listing(features.labels)}. "
            "Spell each class alike in both."
        )
    indexed = [test.indexed and all(map(str.isdecimal, features.names)), test.indexed]
    owners = ["problem.data", "problem.test"]
    fitted, tested = align_columns([features.names, test.columns], indexed, encoded, owners)[1]
    feature = {common: place for place, common in enumerate(fitted)}
    kept = [at for at, common in enumerate(tested) if common in feature]
    matrix = test.as_sparse()[:, kept] if test.sparse else test.features[:, kept]
    columns = tuple(test.columns[at] for at in kept)
    return replace(test, columns=columns).with_matrix(matrix), [feature[tested[at]] for at in kept]


def _align_categories(
    columns: Sequence[Sequence[str]], indexed: Sequence[bool], owners: Sequence[str]
) -> tuple[tuple[str, ...], list[list[int]]]:
    parted = [[name.partition(JOIN) for name in names] for names in columns]
    own_stems = [list(dict.fromkeys(stem for stem, _, _ in names)) for names in parted]
    stems, places = align_columns(own_stems, indexed, owners=owners)
    keys = []
    categories: list[set[str]] = [set() for _ in stems]
    for names, own, own_places in zip(parted, own_stems, places, strict=True):
        place = dict(zip(own, own_places, strict=True))
        keys.append([(place[stem], join + category) for stem, join, category in names])
        for stem, join, category in names:
            categories[place[stem]].add(join + category)
    common = []
    for index, endings in enumerate(categories):
        if "" in endings and len(endings) > 1:
            raise InputError(
                f"The column {stems[index]!r} is categorical for only some agents, whose columns differ in order. "
                "Give problem.categorical names, not numbers."
            )
        ordered = [""] if "" in endings else [JOIN + category for category in sort_labels(end[1:] for end in endings)]
        common += [(index, ending) for ending in ordered]
    position = {key: place for place, key in enumerate(common)}
    return tuple(stems[index] + ending for index, ending in common), [[position[key] for key in own] for own in keys]


def _align_indices(indices: list[list[int]]) -> tuple[tuple[str, ...], list[list[int]]]:
    last_from_zero = max((max(own) for own in indices if 0 in own), default=None)
    last_from_one = max((max(own) for own in indices if own and 0 not in own), default=None)
    # 0…n−1 beside 1…n is the same n features in two bases. Otherwise, a file without index 0 has zeros there.
    if last_from_zero is not None and last_from_one == last_from_zero + 1:
        indices = [[index + 1 for index in own] if 0 in own else own for own in indices]
    common = sorted(set().union(*indices))
    position = {index: place for place, index in enumerate(common)}
    return tuple(map(str, common)), [[position[index] for index in own] for own in indices]


def _match_names(names: Sequence[str], common: Sequence[str], owner: str, model: str) -> list[int]:
    keys, common_keys = list(map(name_key, names)), list(map(name_key, common))
    if len(set(keys)) < len(keys) or len(set(common_keys)) < len(common_keys):  # Some differ only as "x" and "X" do.
        keys, common_keys = list(names), list(common)
    position, present = {key: place for place, key in enumerate(common_keys)}, set(keys)
    extra = [name for name, key in zip(names, keys, strict=True) if key not in position]
    lacking = [name for name, key in zip(common, common_keys, strict=True) if key not in present]
    if extra or lacking:
        faults = [f"lacks the column {listing(lacking)}"] if lacking else []
        faults += [f"has the extra column {listing(extra)}"] if extra else []
        raise InputError(
            f"{owner} {' and '.join(faults)}, compared with {model}. Give every table the same "
            "columns; problem.target names the target, and problem.ignore leaves columns out."
        )
    return [position[key] for key in keys]
