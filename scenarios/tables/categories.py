"""One-hot encoding. Each category of a column becomes a feature called "column=category"."""

from collections.abc import Collection, Sequence

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ..limits import MAX_TABLE_CELLS
from .numerals import sort_labels
from .table import Table, name_key

JOIN = "="


def encode_features(
    table: Table, features: Sequence[int], categorical: Collection[int]
) -> tuple[Floats, tuple[str, ...]]:
    """The matrix of features, and their names."""
    if not categorical:
        return table.numbers(features), tuple(table.names[position] for position in features)
    labels = {position: table.labels(position) for position in categorical}
    categories = {position: sort_labels(labels[position]) for position in categorical}
    width = len(features) - len(categorical) + sum(map(len, categories.values()))
    if width * len(table.lines) > MAX_TABLE_CELLS:
        widest = max(categories, key=lambda position: len(categories[position]))
        raise InputError(
            f"{table.source}: {table.column_name(widest)} has {len(categories[widest]):,} categories, which take the "
            f"table past the limit of {MAX_TABLE_CELLS:,} cells. Move it from problem.categorical to problem.ignore."
        )
    matrix = np.zeros((len(table.lines), width))
    names: list[str] = []
    for position in features:
        if position in categorical:
            place = {category: index for index, category in enumerate(categories[position], len(names))}
            matrix[np.arange(len(matrix)), [place[label] for label in labels[position]]] = 1.0
            names += [f"{table.names[position]}{JOIN}{category}" for category in place]
        else:
            matrix[:, len(names)] = table.numbers([position]).ravel()
            names.append(table.names[position])
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{table.source}: the column {twice!r} has the name of another's category. Rename it.")
    return matrix, tuple(names)


def note_lookalikes(table: Table, categorical: Collection[int]) -> Table:
    """Letter case or a full stop may tell two categories apart, or be a slip."""
    for position in categorical:
        seen: dict[str, str] = {}
        for label in dict.fromkeys(table.labels(position)):
            if (other := seen.setdefault(name_key(label).rstrip(".,;"), label)) != label:
                table = table.with_notice(
                    f"{other[:40]!r} and {label[:40]!r} in {table.column_name(position)} are two categories. "
                    "If they are one, spell them alike."
                )
                break
    return table
