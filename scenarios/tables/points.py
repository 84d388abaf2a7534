"""The columns p1, cost1, p2, cost2, … of a generator's table: the points of a piecewise-linear cost."""

import re

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.errors import InputError
from .gaps import is_gap
from .numerals import cell_text
from .table import Table, bare_name

_NAME = re.compile(r"(?:(p|x|mw)|cost|f|y)([0-9]{1,4})")


def find_points(table: Table, available: list[int]) -> list[int]:
    """Each point's output and then its cost, in the order of their numbers."""
    matches = ((_NAME.fullmatch(bare_name(table.names[position])), position) for position in available)
    found = sorted((int(match[2]), not match[1], position) for match, position in matches if match)
    numbers = sorted({number for number, *_ in found})
    if [each[:2] for each in found] != [(number, is_cost) for number in numbers for is_cost in (False, True)]:
        return []  # They are something else, and are refused as any unknown column is.
    return [position for *_, position in found]


def read_points(table: Table, positions: list[int], serving: Flags) -> list[list[float]]:
    """For each row. One with fewer points than the others, or none, leaves their cells empty."""
    cells = np.full((len(serving), len(positions)), np.nan)
    for place, position in enumerate(positions):
        filled = serving & [not is_gap(cell_text(cell)) for cell in table.columns[position]]
        if filled.any():
            cells[filled, place] = table.only_rows(filled).numbers([position]).ravel()
    curves = []
    for row, own in enumerate(cells):
        given = ~np.isnan(own)
        count = int(given.sum())
        if count and (count % 2 or count < 4 or not given[:count].all() or own[0] == own[count - 2]):
            raise InputError(
                f"{table.place(row, positions[int(given.argmin())])}: the cost's points are incomplete. Give at least "
                "two, each with its output and its cost, and leave empty only the last cells."
            )
        curves.append(own[:count].tolist())
    return curves


def padded(curves: list[list[float]]) -> tuple[list[str], Floats]:
    """The columns' names, and a matrix in which each row's last point is repeated. A row with none has zeros."""
    points = max(map(len, curves)) // 2
    names = [f"{name}{number}" for number in range(1, points + 1) for name in ("p", "cost")]
    rows = [curve + (curve[-2:] or [0.0, 0.0]) * (points - len(curve) // 2) for curve in curves]
    return names, np.array(rows).reshape(len(curves), len(names))
