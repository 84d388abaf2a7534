"""Tables of samples: features and a target, whole or dealt to the agents."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError, suggestion
from ...protocol.rows import Rows
from ..text import Notice, counted, listing, unheard
from .align import align_columns
from .categories import encode_features, note_lookalikes
from .cells import check_size
from .classes import merge_labels, sort_classes
from .gaps import Gaps
from .nodes import node_order
from .numerals import sort_labels
from .options import TableOptions
from .roles import Roles, check_text, find_roles, target_fix
from .sources import find_parts, load_tables
from .table import Table

_SPLITS = ("order", "random", "sorted", "files")


def read_samples(
    data: object, base: Path, options: TableOptions, *, classify: bool, notice: Notice = unheard, private: bool = False
) -> Rows:
    """One whole table. Several files are stacked."""
    parts, per_agent = find_parts(data, base)
    if not per_agent:
        return _to_rows(*load_tables(parts, options, notice, private)[0], classify, notice)[0]
    shares = _read_shares(parts, options, classify, notice)
    features = np.concatenate([share.features for share in shares])
    return replace(shares[0], features=features, target=np.concatenate([share.target for share in shares]))


def deal_samples(
    data: object,
    base: Path,
    options: TableOptions,
    *,
    classify: bool,
    split: str,
    agents: int,
    seed: int,
    nodes: Sequence[str] = (),
    notice: Notice = unheard,
) -> list[Rows]:
    """Each agent's rows, all with the same columns and labels."""
    parts, per_agent = find_parts(data, base)
    if per_agent or split == "files":
        if split not in ("order", "files"):
            raise InputError(
                f"problem.split is {split!r}, but problem.data already gives each agent its own table. "
                "Remove problem.split, or give one table."
            )
        if len(parts) != agents:
            raise InputError(
                f"problem.data names {len(parts)} table(s), one for each agent, but the network has "
                f"{agents} agents. Change problem.data or network.agents."
            )
        return _read_shares(parts, options, classify, notice)
    whole, options = load_tables(parts, options, notice)[0]
    group = None if split in _SPLITS else _group_column(whole, split)
    rows, table = _to_rows(whole, options, classify, notice, group)
    if skipped := len(whole.lines) - len(table.lines):
        table = replace(
            table, source=f"{table.source}, less the {counted(skipped, 'row')} that problem.missing skipped,"
        )
    if group is not None:
        hands = _deal_by_group(table, group, agents, nodes)
    elif len(rows.target) < agents:
        raise InputError(
            f"{table.source} has {counted(len(rows.target), 'row')}, too few for {agents} agents. "
            "Lower network.agents, or give a smaller graph or more rows."
        )
    else:
        hands = np.array_split(_row_order(rows.target, split, seed), agents)
    return [replace(rows, features=rows.features[hand], target=rows.target[hand]) for hand in hands]


def _row_order(target: Floats, split: str, seed: int) -> Integers:
    if split == "random":
        if seed < 0:
            raise InputError(f"problem.seed is {seed}. Set it to 0 or more.")
        return np.random.default_rng(seed).permutation(len(target))
    return np.argsort(target, kind="stable") if split == "sorted" else np.arange(len(target))


def _group_column(table: Table, split: str) -> int:
    if not split.startswith("column:") and not table.matches(split):
        raise InputError(
            f"problem.split is {split!r}, which is neither a way to split nor a column of {table.source}. "
            + suggestion(split, [*_SPLITS, *table.names])
        )
    return table.find(split.removeprefix("column:"), "problem.split")


def _deal_by_group(table: Table, group: int, agents: int, nodes: Sequence[str]) -> list[Integers]:
    members: dict[str, list[int]] = {}
    for row, label in enumerate(table.labels(group)):
        members.setdefault(label, []).append(row)
    groups = sort_labels(members)
    order = node_order(groups, nodes, f"{table.source.rstrip(',')}: the column {table.names[group]!r}")
    if len(groups) != agents:
        raise InputError(
            f"{table.source.rstrip(',')}: column {table.names[group]!r} has {len(groups)} distinct values "
            f"({listing(groups)}), but the network has {agents} agents. "
            f"Set network.agents = {len(groups)}, or change problem.split."
        )
    return [np.array(members[groups[index]]) for index in order]


def _to_rows(
    table: Table, options: TableOptions, classify: bool, notice: Notice, group: int | None = None
) -> tuple[Rows, Table]:
    """Also returns the table of the rows that were kept."""
    roles = find_roles(table, options, group)
    labels = {*roles.categorical, *([roles.target] if classify else []), *([] if group is None else [group])}
    used = sorted({*roles.features, roles.target, *labels})
    table.check_saved(used)
    check_text(table, roles, classify)
    if options.missing == "drop" and (gaps := Gaps(table, used, labels)) and not gaps.fill_every_row:
        table = gaps.dropped()
    try:
        rows = _convert(table, roles, classify)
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


def _convert(table: Table, roles: Roles, classify: bool) -> Rows:
    matrix, names = encode_features(table, roles.features, roles.categorical)
    if not classify:
        fix = "Correct it, or name another column with problem.target."
        return Rows(matrix, names, replace(table, text_fix=fix).numbers([roles.target]).ravel(), (), table.indexed)
    labels = table.labels(roles.target)
    classes = sort_classes(labels)
    if len(classes) > 2:
        third = list(dict.fromkeys(labels))[2]
        raise InputError(
            f"{table.place(labels.index(third), roles.target)}: {third[:40]!r} is a third class. Classification "
            f"needs two, but the column has {len(classes)}: {listing(classes)}. {target_fix(table, roles)}"
        )
    values = np.array([label != classes[0] for label in labels], dtype=np.float64)
    return Rows(matrix, names, values, tuple(classes), table.indexed)


def _read_shares(parts: list[object], options: TableOptions, classify: bool, notice: Notice) -> list[Rows]:
    shares = [_to_rows(table, own, classify, notice)[0] for table, own in load_tables(parts, options, notice)]
    indexed = [share.indexed for share in shares]
    names, positions = align_columns([share.columns for share in shares], indexed, bool(options.categorical))
    check_size("problem.data", sum(len(share.target) for share in shares), len(names))
    classes = tuple(sort_classes(label for share in shares for label in share.labels))
    if len(classes) > 2:
        classes = merge_labels([classes])
    aligned = []
    for share, places in zip(shares, positions, strict=True):
        features = np.zeros((len(share.target), len(names)))
        features[:, places] = share.features
        target = share.target
        if classify:
            target = np.array([float(classes.index(label)) for label in share.labels])[target.astype(int)]
        aligned.append(Rows(features, names, target, classes, all(indexed)))
    return aligned
