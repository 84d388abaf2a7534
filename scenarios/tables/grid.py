"""A MATPOWER case as a table of generators."""

import numpy as np

from ..matpower.case import Case
from ..matpower.regions import regions
from .table import Column, Table


def generator_table(case: Case) -> Table:
    units, most = case.units, max(len(unit.points) for unit in case.units)
    rows = [
        [*unit.polynomial, *unit.limits, unit.in_service, load, *unit.points, *[np.nan] * (most - len(unit.points))]
        for unit, load in zip(units, regions(case).loads, strict=True)
    ]
    points = [f"{name}{number}" for number in range(1, most // 2 + 1) for name in ("p", "cost")]
    header = ["name", "c2", "c1", "c0", "pmin", "pmax", "status", "load", *points]
    columns: list[Column] = [[unit.name for unit in units], *np.array(rows, np.float64).T]
    table = Table(case.source, header, columns, [unit.line for unit in units], is_grid=True)
    return table.with_notice("line limits and losses are left out, so one price holds for the whole grid.")
