"""Tables of samples: features and a target, whole or dealt to the agents.

`classes` is the most that the target may have, and 0 if it is a number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...agent.held_out import held_out, split_own
from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError, suggestion
from ...protocol.rows import Rows, SparseMatrix
from ..text import Notice, counted, discard, listing
from .align import align_columns
from .categories import encode_features, note_lookalikes
from .cells import check_size
from .classes import merge_labels, sort_classes
from .dealing import deal
from .gaps import Gaps
from .nodes import node_order
from .numerals import is_number, sort_labels
from .options import TableOptions
from .roles import Roles, check_text, find_roles, target_fix
from .sources import find_parts, load_tables
from .sparse import check_sparse_size, feature_matrix, narrowed, sparse_columns, stays_sparse
from .table import Table

_DIRICHLET = "dirichlet"
SPLITS = ("order", "random", "sorted", _DIRICHLET, "files")
_FEW_CLASSES = 20


@dataclass(frozen=True)
class Dataset:
    """All that a run uses of a table, before its rows are dealt to the agents. A run folder stores exactly this."""

    rows: Rows
    source: str = "problem.data"
    """What messages call it."""
    owners: tuple[str, ...] = ()
    """For each row, the name of the agent that it belongs to, if a column says so."""
    owner_column: str = ""
    sizes: tuple[int, ...] = ()
    """If each agent has a table of its own: the number of rows of each, in the order in which they are stacked."""


def read_samples(
    data: object, base: Path, options: TableOptions, *, classes: int, notice: Notice = discard, private: bool = False
) -> Rows:
    """One whole table. Several files are stacked."""
    parts, per_agent = find_parts(data, base)
    if not per_agent:
        return _to_rows(*load_tables(parts, options, notice, private)[0], classes, notice)[0]
    return stacked(_read_shares(parts, options, classes, notice))


def read_dataset(
    data: object, base: Path, options: TableOptions, classes: int, split: str, notice: Notice = discard
) -> Dataset:
    parts, per_agent = find_parts(data, base)
    if per_agent or split == "files":
        shares = _read_shares(parts, options, classes, notice)
        return Dataset(stacked(shares), sizes=tuple(len(share.target) for share in shares))
    whole, options = load_tables(parts, options, notice)[0]
    group = _group_column(whole, split) if splits_by_column(whole, split) else None
    rows, table, group = _to_rows(whole, options, classes, notice, group)
    source = table.source
    if skipped := len(whole.lines) - len(table.lines):
        source += f", less the {counted(skipped, 'row')} that problem.missing skipped,"
    if group is None:
        return Dataset(rows, source)
    return Dataset(rows, source, tuple(table.labels(group)), table.names[group])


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
    """Each agent's rows, all with the same columns and labels; and the `share` of the rows that is held out."""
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
        shares, tests = map(
            list, zip(*(split_own(own, share, seed, i) for i, own in enumerate(shares, 1)), strict=True)
        )
        return shares, _not_empty(stacked(tests), share)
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
        dealt = [kept[own] for own in deal(rows.target[kept], bool(rows.labels), split, agents, seed, concentration)]
    return list(rows.each_of(dealt)), _not_empty(rows.only(np.flatnonzero(held)), share) if share else None


def _not_empty(test: Rows, share: float) -> Rows:
    if not len(test.target):
        raise InputError(f"problem.test = {share:g} holds out no row of so small a table. Raise it, or remove it.")
    return test


def stacked(shares: Sequence[Rows]) -> Rows:
    whole = replace(shares[0], target=np.concatenate([share.target for share in shares]))
    if not any(share.sparse for share in shares):
        return whole.with_matrix(np.concatenate([share.features for share in shares]))
    from scipy.sparse import vstack

    return whole.with_matrix(vstack([share.as_sparse() for share in shares], format="csr"))


def splits_by_column(table: Table, split: str) -> bool:
    """A column called "dirichlet" wins over that split, which is newer than scenarios that may name the column."""
    return split not in SPLITS or (split == _DIRICHLET and split in table.header)


def _group_column(table: Table, split: str) -> int:
    if not split.startswith("column:") and not table.matches(split):
        raise InputError(
            f"problem.split is {split!r}, which is neither a way to split nor a column of {table.source}. "
            + suggestion(split, [*SPLITS, *table.names])
        )
    return table.find(split.removeprefix("column:"), "problem.split")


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


def _to_rows(
    table: Table, options: TableOptions, classes: int, notice: Notice, group: int | None = None
) -> tuple[Rows, Table, int | None]:
    """Also returns the table of the rows that were kept, and the place of the `group` column in that."""
    roles = find_roles(table, options, group)
    if sparse_columns(table):
        return _sparse_rows(table, roles, options, classes, notice, group)
    return *_dense_rows(table, roles, options, classes, notice, group), group


def _sparse_rows(
    table: Table, roles: Roles, options: TableOptions, classes: int, notice: Notice, group: int | None
) -> tuple[Rows, Table, int | None]:
    if roles.categorical:
        raise InputError(f"{table.source} is sparse, and its features are numbers. Remove problem.categorical.")
    named = [roles.target, *([] if group is None else [group])]
    narrow, group = narrowed(table, roles.features, named), None if group is None else 1
    own_roles = Roles(0, list(range(len(named), len(narrow.columns))), [], [])
    rows, kept = _dense_rows(narrow, own_roles, options, classes, notice, group)
    matrix = feature_matrix(table, roles.features, np.isin(table.lines, kept.lines))
    return replace(rows, columns=tuple(table.names[each] for each in roles.features)).with_matrix(matrix), kept, group


def _dense_rows(
    table: Table, roles: Roles, options: TableOptions, classes: int, notice: Notice, group: int | None
) -> tuple[Rows, Table]:
    labels = {*roles.categorical, *([roles.target] if classes else []), *([] if group is None else [group])}
    used = sorted({*roles.features, roles.target, *labels})
    table.check_saved(used)
    check_text(table, roles, classes)
    if options.missing == "drop" and (gaps := Gaps(table, used, labels)) and not gaps.fill_every_row:
        table = gaps.dropped()
    try:
        rows = _convert(table, roles, classes)
        if group is not None:
            table.labels(group)
    except InputError:
        # Looked for only now, since a table with none should not pay for the search.
        if gaps := Gaps(table, used, labels):
            raise gaps.refusal(_gap_fix(table, roles, gaps)) from None
        raise
    for text in note_lookalikes(table, roles.categorical).notices:
        notice(text)
    return rows, table


def _gap_fix(table: Table, roles: Roles, gaps: Gaps) -> str:
    fixes = ["Fill them in"]
    if not gaps.fill_every_row:
        fixes.append('skip those rows with problem.missing = "drop"')
    if gaps.worst_column in roles.features and len(roles.features) > 1:
        fixes.append(f"leave a column out with problem.ignore = {table.key([*roles.ignored, gaps.worst_column])}")
    elif gaps.worst_column == roles.target and gaps.fill_every_row:
        fixes.append("name another column with problem.target")
    return ", or ".join(fixes) + "."


def _convert(table: Table, roles: Roles, most: int) -> Rows:
    matrix, names = encode_features(table, roles.features, roles.categorical)
    if not most:
        fix = "Correct it, or name another column with problem.target."
        return Rows(matrix, names, replace(table, text_fix=fix).numbers([roles.target]).ravel(), (), table.indexed)
    labels = table.labels(roles.target)
    classes = sort_classes(labels)
    are_amounts = len(classes) > max(_FEW_CLASSES, len(labels) / 3) and all(map(is_number, classes))
    if len(classes) > most == 2:
        may_be_classes = not are_amounts and len(classes) < len(labels)
        third, softmax = list(dict.fromkeys(labels))[2], ' For all of them, set problem.cost = "softmax".'
        raise InputError(
            f"{table.place(labels.index(third), roles.target)}: {third[:40]!r} is a third class. This cost "
            f"needs two, but the column has {len(classes)}: {listing(classes)}.{softmax * may_be_classes} "
            f"{target_fix(table, roles)}"
        )
    if len(classes) > most or are_amounts:
        raise InputError(
            f"{table.source}: {table.column_name(roles.target)} has {len(classes):,} different values in "
            f"{len(labels):,} rows, too many for classes. Name another column with problem.target, or set "
            'problem.cost = "least-squares".'
        )
    numbers = {label: float(place) for place, label in enumerate(classes)}
    return Rows(matrix, names, np.array([numbers[label] for label in labels]), tuple(classes), table.indexed)


def _read_shares(parts: list[object], options: TableOptions, most: int, notice: Notice) -> list[Rows]:
    shares = [_to_rows(table, own, most, notice)[0] for table, own in load_tables(parts, options, notice)]
    indexed = [share.indexed for share in shares]
    names, positions = align_columns([share.columns for share in shares], indexed, bool(options.categorical))
    size, non_zeros = (sum(len(share.target) for share in shares), len(names)), sum(each.non_zeros for each in shares)
    is_sparse = any(share.sparse for share in shares) or (all(indexed) and stays_sparse(*size, non_zeros))
    if is_sparse:
        check_sparse_size("problem.data", *size, non_zeros)
    else:
        check_size("problem.data", *size)
    classes = tuple(sort_classes(label for share in shares for label in share.labels))
    if len(classes) > most:
        classes = merge_labels([classes], most)
    aligned = []
    for share, places in zip(shares, positions, strict=True):
        target = share.target
        if most:
            target = np.array([float(classes.index(label)) for label in share.labels])[target.astype(int)]
        rows = Rows(share.features, names, target, classes, all(indexed))
        aligned.append(rows.with_matrix(_widened(share, places, len(names), is_sparse)))
    return aligned


def _widened(share: Rows, places: list[int], width: int, is_sparse: bool) -> "Floats | SparseMatrix":
    if is_sparse:
        own = share.as_sparse()
        return type(own)((own.data, np.array(places)[own.indices], own.indptr), (own.shape[0], width)).sorted_indices()
    features = np.zeros((len(share.target), width))
    features[:, places] = share.features
    return features
