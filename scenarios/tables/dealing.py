"""Splits the rows of a data set among the agents ("deals" them), and holds some out for testing."""

from collections.abc import Sequence

import numpy as np

from ...agent.problem import held_out, split_own
from ...protocol.arrays import Floats, Integers
from ...protocol.control.rows import Rows
from ...protocol.errors import InputError
from ..files.text import counted, listing
from .cells import name_key, sort_labels
from .matching import stacked
from .samples import Dataset

_MOST_VALUES, _BANDS = 20, 10
"""For the Dirichlet split, a target with over `_MOST_VALUES` values is binned into `_BANDS` quantile classes."""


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
