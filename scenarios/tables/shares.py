"""Each agent's share of the rows: splits ("deals") a data set among the agents, and holds some rows out for testing.

Where the agents or `problem.test` have tables of their own, these are made to agree on their features and classes. That
works from names alone, since the files may be on different machines.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...agent.problem import held_out, split_own
from ...protocol.arrays import Floats, Integers
from ...protocol.control.messages import Columns
from ...protocol.control.rows import Features, Rows
from ...protocol.errors import InputError
from ..files import counted, listing
from .cells import canonical, name_key, sort_labels, unquoted
from .table import are_unnamed, check_size, stays_sparse

_MOST_VALUES, _BANDS = 20, 10
"""For the Dirichlet split, a target with over `_MOST_VALUES` values is binned into `_BANDS` quantile classes."""
JOIN = "="
"""Stands between a column's name and a category in the name of a one-hot feature, as in colour=red."""
_SIGNS = {"-": "-1", "−": "-1", "+": "1"}


@dataclass(frozen=True)
class Dataset:
    """All that a run uses of a table, before its rows are dealt to the agents. A run folder stores exactly this."""

    rows: Rows
    source: str = "problem.data"
    """The data set's name in messages."""
    owners: tuple[str, ...] = ()
    """For each row, the name of the agent that it belongs to, if a column says so."""
    owner_column: str = ""
    sizes: tuple[int, ...] = ()
    """If each agent has its own table, the row count of each table, in stacking order."""


def deal_and_hold_out(
    dataset: Dataset,
    *,
    split: str,
    agents: int,
    seed: int,
    nodes: Sequence[str] = (),
    concentration: float = 1.0,
    share: float = 0.0,
) -> tuple[list[Rows], Rows | None]:
    """Returns each agent's rows, all with the same columns and labels, and the `share` that is held out."""
    rows = dataset.rows
    if dataset.sizes or split == "files":
        sizes = dataset.sizes or (len(rows.target),)
        if split not in ("order", "files"):
            raise InputError(
                f"problem.split is {split!r}, but problem.data already gives each agent its own table. "
                "Remove problem.split, or give one table."
            )
        if len(sizes) != agents:
            raise InputError(
                f"problem.data names {len(sizes)} table(s), one for each agent, but the network has "
                f"{agents} agents. Change problem.data or network.agents."
            )
        shares = list(rows.each_of(np.split(np.arange(len(rows.target)), np.cumsum(sizes)[:-1])))
        if not share:
            return shares, None
        pairs = [split_own(own, share, seed, agent) for agent, own in enumerate(shares, 1)]
        return [fitted for fitted, _ in pairs], _not_empty(stacked([test for _, test in pairs]), share)
    held = np.zeros(len(rows.target), bool)
    if share:
        held = held_out(rows, share, seed, groups=[dataset.owners] if dataset.owners else [])
    kept = np.flatnonzero(~held)
    if dataset.owners:
        dealt = [own[~held[own]] for own in _deal_by_owner(dataset, agents, nodes)]
    elif len(kept) < agents:
        besides = " besides those held out" if share else ""
        raise InputError(
            f"{dataset.source} has {counted(len(kept), 'row')}{besides}, too few for "
            f"{agents} agents. Lower network.agents, or give a smaller graph or more rows."
        )
    else:
        dealt = [kept[own] for own in _deal(rows.target[kept], bool(rows.labels), split, agents, seed, concentration)]
    return list(rows.each_of(dealt)), _not_empty(rows.only(np.flatnonzero(held)), share) if share else None


def node_order(labels: Sequence[str], nodes: Sequence[str], where: str) -> list[int]:
    """Returns each node's index in `labels`: matched by name, or by position if the names are unrelated."""
    place = {name_key(label): index for index, label in enumerate(labels)}
    keys = [name_key(node) for node in nodes]
    if sorted(keys) == sorted(place) and len(place) == len(labels):
        return [place[key] for key in keys]
    # Numbers overlap by chance, as 0 … 4 and 1 … 5 do.
    if any(key in place and not key.isdecimal() for key in keys):
        known = set(keys)
        only_table = [label for label in labels if name_key(label) not in known]
        only_graph = [node for node, key in zip(nodes, keys, strict=True) if key not in place]
        raise InputError(
            f"{where} and the graph's nodes match only in part. Only in the table: {listing(only_table) or 'none'}. "
            f"Only in the graph: {listing(only_graph) or 'none'}. Give each node's name the same way in both."
        )
    return list(range(len(labels)))


def _not_empty(test: Rows, share: float) -> Rows:
    if not len(test.target):
        raise InputError(f"problem.test = {share:g} holds out no row of so small a table. Raise it, or remove it.")
    return test


def _deal_by_owner(dataset: Dataset, agents: int, nodes: Sequence[str]) -> list[Integers]:
    members: dict[str, list[int]] = {}
    for row, label in enumerate(dataset.owners):
        members.setdefault(label, []).append(row)
    groups = sort_labels(members)
    order = node_order(groups, nodes, f"{dataset.source.rstrip(',')}: the column {dataset.owner_column!r}")
    if len(groups) != agents:
        raise InputError(
            f"{dataset.source.rstrip(',')}: column {dataset.owner_column!r} has {len(groups)} distinct values "
            f"({listing(groups)}), but the network has {agents} agents. "
            f"Set network.agents = {len(groups)}, or change problem.split."
        )
    return [np.array(members[groups[index]]) for index in order]


def _deal(
    target: Floats, are_classes: bool, split: str, agents: int, seed: int, concentration: float
) -> list[Integers]:
    if split in ("order", "sorted"):
        return np.array_split(
            np.argsort(target, kind="stable") if split == "sorted" else np.arange(len(target)), agents
        )
    rng = np.random.default_rng(seed)
    if split == "random":
        return np.array_split(rng.permutation(len(target)), agents)
    if not are_classes and len(np.unique(target)) > _MOST_VALUES:
        target = np.searchsorted(np.quantile(target, np.arange(1, _BANDS) / _BANDS), target).astype(np.float64)
    return _skewed(target, agents, concentration, rng)


def _skewed(labels: Floats, agents: int, concentration: float, rng: np.random.Generator) -> list[Integers]:
    """Splits each class among the agents in Dirichlet proportions. An agent that is left empty gets one row."""
    owners = np.zeros(len(labels), np.int64)
    for label in np.unique(labels):
        rows, shares = rng.permutation(np.flatnonzero(labels == label)), rng.dirichlet(np.full(agents, concentration))
        owners[rows] = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(len(rows)) + 0.5) / len(rows))
    counts = np.bincount(owners, minlength=agents)
    dealt = [own.tolist() for own in np.split(np.argsort(owners, kind="stable"), np.cumsum(counts)[:-1])]
    for agent in np.flatnonzero(counts == 0).tolist():
        largest = int(counts.argmax())
        dealt[agent].append(dealt[largest].pop())
        counts[largest] -= 1
    return [np.array(own) for own in dealt]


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
    keys, common_keys = ([name_key(name.strip("'")) for name in side] for side in (names, common))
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
