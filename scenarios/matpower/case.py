"""What dispatch needs of a case: the loads, the generators and their costs, and the branches in service."""

import re
from dataclasses import dataclass
from math import isfinite
from typing import NamedTuple

from ...protocol.errors import InputError
from ..unpacking import File
from .syntax import Row, read_assignments

_START = re.compile(r"^[ \t]*\w+\.(bus|gen|gencost|branch|baseMVA)[ \t]*=", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_COLUMNS = {"bus": 3, "gen": 10, "branch": 11, "gencost": 4, "dcline": 3}
"""How many each matrix must have."""
_ISOLATED, _PIECEWISE, _POLYNOMIAL = 4, 1, 2


class Unit(NamedTuple):
    line: int
    name: str
    bus: float
    in_service: bool
    limits: tuple[float, float] = 0.0, 0.0
    polynomial: tuple[float, ...] = 0.0, 0.0, 0.0
    """c2, c1 and c0."""
    points: tuple[float, ...] = ()


@dataclass(frozen=True)
class Case:
    source: str
    loads: dict[float, float]
    """By bus. Those marked as isolated are left out."""
    units: list[Unit]
    branches: list[tuple[float, float]]


def is_case(file: File, text: str) -> bool:
    return bool(_START.search(text, 0, 200_000)) or (file.suffix == ".m" and "=" in text)


class _Matrix:
    def __init__(self, source: str, name: str, rows: list[Row]) -> None:
        self._source, self._name, self.rows = source, name, rows
        for row in rows:
            width = len(row.cells) if name == "gencost" else len(rows[0].cells)
            if not _COLUMNS[name] <= len(row.cells) == width:
                needed = f"the first row has {width}" if len(row.cells) != width else f"needs {_COLUMNS[name]} or more"
                raise self.fault(row, f"it has {len(row.cells)} values, and {needed}. Correct it.")

    def fault(self, row: Row, text: str) -> InputError:
        return InputError(f"{self._source}, line {row.line}, in mpc.{self._name}: {text}")

    def number(self, row: Row, column: int) -> float:
        """Columns count from 1, as in MATPOWER's manual."""
        cell = row.cells[column - 1]
        if not (_NUMBER.fullmatch(cell) and isfinite(value := float(cell.lower().replace("d", "e")))):
            raise self.fault(row, f"column {column} is {cell[:40]!r}. Give a finite number.")
        return value


def read_case(source: str, text: str) -> Case:
    found = read_assignments(source, text, tuple(_COLUMNS))
    for name in ("bus", "gen", "gencost"):
        if not found.get(name):
            why = "The case is for power flow only: add the costs." if name == "gencost" else "Give a MATPOWER case."
            raise InputError(f"{source} has no mpc.{name}. {why}")
    for name in ("N", "Cw", "H", "fparm"):
        if name in found and found[name][0].cells != ["[", "]"]:
            raise InputError(
                f"{source}, line {found[name][0].line}: mpc.{name} adds a user-defined cost, which dispatch cannot "
                "take. Remove it."
            )
    bus, gen, branch, gencost, dcline = (_Matrix(source, name, found.get(name, [])) for name in _COLUMNS)
    loads, known = {}, set()
    for row in bus.rows:
        if (number := bus.number(row, 1)) in known:
            raise bus.fault(row, f"bus {number:.15g} is listed twice. Keep one.")
        known.add(number)
        if bus.number(row, 2) != _ISOLATED:
            loads[number] = bus.number(row, 3)

    def bus_in(matrix: _Matrix, row: Row, column: int) -> float:
        if (number := matrix.number(row, column)) not in known:
            raise matrix.fault(row, f"there is no bus {number:.15g}. Correct it, or add it to mpc.bus.")
        return number

    branches = []
    for matrix, status in ((branch, 11), (dcline, 3)):
        for row in matrix.rows:
            ends = bus_in(matrix, row, 1), bus_in(matrix, row, 2)
            branches += [ends] * (matrix.number(row, status) > 0 and all(end in loads for end in ends))
    if len(gencost.rows) not in (len(gen.rows), 2 * len(gen.rows)):  # A second half is for reactive power.
        raise gencost.fault(
            gencost.rows[0], f"it has {len(gencost.rows)} rows for {len(gen.rows)} generators. Give each one."
        )
    units = []
    for place, (row, costs) in enumerate(zip(gen.rows, gencost.rows, strict=False), 1):
        at = bus_in(gen, row, 1)
        unit = Unit(row.line, f"G{place} bus {at:.15g}", at, gen.number(row, 8) > 0 and at in loads)
        if unit.in_service:
            unit = _with_cost(unit._replace(limits=(gen.number(row, 10), gen.number(row, 9))), gencost, costs)
        units.append(unit)
    return Case(source, loads, units, branches)


def _with_cost(unit: Unit, gencost: _Matrix, row: Row) -> Unit:
    model, count = gencost.number(row, 1), gencost.number(row, 4)
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise gencost.fault(row, f"the cost model {model:g} is not known. Use 1 (piecewise linear) or 2 (polynomial).")
    needed, least = (2 * count, 2) if model == _PIECEWISE else (count, 0)
    if not (count.is_integer() and count >= least and needed <= len(row.cells) - 4):
        raise gencost.fault(row, f"column 4 is {count:g}, and {len(row.cells) - 4} values follow it. Correct it.")
    values = tuple(gencost.number(row, 5 + place) for place in range(int(needed)))
    if model == _PIECEWISE:
        # A unit with a fixed output may give the same point throughout.
        return (
            unit._replace(points=values) if values[0] != values[-2] else unit._replace(polynomial=(0.0, 0.0, values[1]))
        )
    if degree := next((len(values) - 1 - place for place, value in enumerate(values[:-3]) if value), 0):
        kind = {3: "cubic", 4: "quartic"}.get(degree, f"a polynomial of degree {degree}")
        raise gencost.fault(row, f"the cost of {unit.name} is {kind}. Make it linear, quadratic or piecewise linear.")
    return unit._replace(polynomial=(0.0, 0.0, 0.0, *values)[-3:])
