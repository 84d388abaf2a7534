"""Makes several tables agree on their features and classes: the agents' tables, and that of `problem.test`.

It works from names alone, since the agents' files may be on different machines.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...protocol.control.messages import Columns
from ...protocol.control.rows import Features, Rows
from ...protocol.errors import InputError
from ..files.text import listing
from .cells import canonical, name_key, sort_labels, unquoted
from .table import are_unnamed, check_size, stays_sparse

JOIN = "="
"""Stands between a column's name and a category in the name of a one-hot feature, as in colour=red."""
_SIGNS = {"-": "-1", "−": "-1", "+": "1"}


def sort_classes(labels: Iterable[str]) -> list[str]:
    """Returns the distinct labels, unchanged, sorted by their text without any quotation marks."""
    inside = {label: canonical(unquoted(label)) for label in labels}
    if _SIGNS.keys() >= set(inside.values()):
        inside = {label: _SIGNS[sign] for label, sign in inside.items()}
    rank = {label: place for place, label in enumerate(sort_labels(inside.values()))}
    return sorted(inside, key=lambda label: (rank[inside[label]], label))


def merge_labels(labels: Sequence[Sequence[str]], most: int = 2) -> tuple[str, ...]:
    """Returns the sorted classes of all agents. With two classes, the second is the positive one."""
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
    """Returns the common feature names and, for each agent, the index of each of its columns in those names.

    If `encoded`, some names are one-hot categories, which may differ between agents. `owners` names the tables in error
    messages, by default "Agent 1" and so on.
    """
    if encoded:
        return _align_categories(columns, indexed, owners)
    if all(indexed):
        return _align_indices(columns)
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


def check_index_base(tables: Sequence[Rows | Columns]) -> None:
    """Raises InputError if only some LIBSVM files use index 0. That is ambiguous, since the format omits zeros."""
    if len({"0" in table.columns for table in tables if table.indexed}) > 1:
        raise InputError(
            "Only some of the LIBSVM files use the index 0. If all number their features from 0, set "
            'problem.index_base = 0. If the others number them from 1, set problem.index_base = "mixed".'
        )


def stacked(shares: Sequence[Rows]) -> Rows:
    whole = replace(shares[0], target=np.concatenate([share.target for share in shares]))
    if not any(share.sparse for share in shares):
        return whole.with_matrix(np.concatenate([share.features for share in shares]))
    from scipy.sparse import vstack

    return whole.with_matrix(vstack([share.as_sparse() for share in shares], format="csr"))


def aligned(shares: list[Rows], most_classes: int, encoded: bool) -> Iterator[Rows]:
    """Yields each agent's rows, converted to the common features and classes of all agents."""
    indexed = [share.indexed for share in shares]
    names, positions = align_columns([share.columns for share in shares], indexed, encoded)
    size, non_zeros = (sum(len(share.target) for share in shares), len(names)), sum(share.non_zeros for share in shares)
    is_sparse = any(share.sparse for share in shares) or (all(indexed) and stays_sparse(*size, non_zeros))
    check_size("problem.data", *size, non_zeros if is_sparse else None)
    classes = tuple(sort_classes(label for share in shares for label in share.labels))
    if len(classes) > most_classes:
        classes = merge_labels([classes], most_classes)
    for share, places in zip(shares, positions, strict=True):
        target = share.target
        if most_classes:
            target = np.array([float(classes.index(label)) for label in share.labels])[target.astype(int)]
        rows = Rows(np.zeros((len(target), 0 if is_sparse else len(names))), names, target, classes, all(indexed))
        if is_sparse:
            own = share.as_sparse()
            moved = type(own)((own.data, np.array(places)[own.indices], own.indptr), (len(target), len(names)))
            rows = rows.with_matrix(moved.sorted_indices())
        else:
            rows.features[:, places] = share.features
        yield rows


def matched(test: Rows, features: Features, encoded: bool) -> tuple[Rows, list[int]]:
    """Drops the test columns that the training data lacks. Returns the rows, and each kept column's feature index."""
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
    own_stems = [list(dict.fromkeys(name.partition(JOIN)[0] for name in names)) for names in columns]
    stems, places = align_columns(own_stems, indexed, owners=owners)
    renamed, categories = [], [set[str]() for _ in stems]
    for names, own, own_places in zip(columns, own_stems, places, strict=True):
        place, parted = dict(zip(own, own_places, strict=True)), [name.partition(JOIN) for name in names]
        renamed.append([stems[place[stem]] + join + category for stem, join, category in parted])
        for stem, _, category in parted:
            categories[place[stem]].add(category)
    common = []
    for stem, found in zip(stems, categories, strict=True):
        if "" in found and len(found) > 1:
            raise InputError(
                f"The column {stem!r} is categorical for only some agents, whose columns differ in order. "
                "Give problem.categorical names, not numbers."
            )
        common += [stem + JOIN + category if category else stem for category in sort_labels(found)]
    return _positions(common, renamed)


def _positions(common: Sequence[str], columns: Sequence[Sequence[str]]) -> tuple[tuple[str, ...], list[list[int]]]:
    position = {name: place for place, name in enumerate(common)}
    return tuple(common), [[position[name] for name in names] for names in columns]


def _align_indices(columns: Sequence[Sequence[str]]) -> tuple[tuple[str, ...], list[list[int]]]:
    """Aligns LIBSVM indices. 0 … n − 1 is matched with 1 … n, which `check_index_base` allows only in saved runs."""
    last = {"0" in names: int(names[-1]) for names in sorted(filter(None, columns), key=lambda names: int(names[-1]))}
    if len(last) == 2 and last[False] == last[True] + 1:
        columns = [[str(int(name) + 1) for name in names] if "0" in names else names for names in columns]
    return _positions(sorted(set[str]().union(*columns), key=int), columns)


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
