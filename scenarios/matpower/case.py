"""A MATPOWER case as typed records: its buses, its generators with their costs, its branches and its DC lines.

Powers are in MW, impedances per unit and angles in degrees, as in the file. Reactive power is left out.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, isfinite
from pathlib import Path

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ..files.text import counted, listing, locate
from ..files.unpacking import File, open_file
from .matlab import Variable, read_fields

_FIELD = re.compile(r"^[ \t]*\w+\.(bus|gen|gencost|branch|baseMVA)[ \t]*=", re.MULTILINE)
_LEAST_COLUMNS = {"bus": 3, "gen": 10, "branch": 11, "gencost": 4, "dcline": 3}
_DESCRIPTIVE_FIELDS = re.compile(r"version|baseMVA|areas|gentype|genfuel|\w+_name")
_USER_COST_FIELDS = ("N", "Cw", "H", "fparm")
_REFERENCE_BUS, _ISOLATED_BUS = 3, 4
_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2


@dataclass(frozen=True, kw_only=True)
class Bus:
    number: int
    is_reference: bool
    load: float
    shunt: float
    """The power that its shunt conductance takes at nominal voltage."""
    area: int


@dataclass(frozen=True, kw_only=True)
class Cost:
    """The cost of an output P is c2·P² + c1·P + c0, plus the line through the (output, cost) points, if any."""

    c2: float = 0.0
    c1: float = 0.0
    c0: float = 0.0
    points: tuple[tuple[float, float], ...] = ()

    @property
    def segments(self) -> list[tuple[float, float, float]]:
        """The output and the cost at which each linear piece starts, and its slope."""
        return [(p, cost, (next_cost - cost) / (q - p)) for (p, cost), (q, next_cost) in pairwise(self.points) if q > p]


@dataclass(frozen=True, kw_only=True)
class Generator:
    """A generator that is out of service has no cost, and both its limits are 0. Others' may be infinite."""

    name: str
    bus: int
    in_service: bool
    pmin: float = 0.0
    pmax: float = 0.0
    cost: Cost = Cost()


@dataclass(frozen=True, kw_only=True)
class Branch:
    """A line or a transformer. In the DC model it carries (θ_from − θ_to − shift) / (reactance · tap), per unit."""

    number: int
    """Its row of mpc.branch, from 1."""
    from_bus: int
    to_bus: int
    reactance: float
    tap: float
    shift: float
    rating: float
    """RATE_A, or infinity if the branch has none."""
    angle_min: float
    angle_max: float
    """The limits of θ_from − θ_to, which are infinite if the branch has none."""


@dataclass(frozen=True, kw_only=True)
class DcLine:
    """A DC line takes a power P from one bus, and delivers P − fixed_loss − loss_rate·P to the other."""

    from_bus: int
    to_bus: int
    scheduled: float
    pmin: float
    pmax: float
    fixed_loss: float
    loss_rate: float


@dataclass(frozen=True, kw_only=True)
class Case:
    """Isolated buses are left out, and so are the branches and DC lines that are not in service."""

    source: str
    matrices: dict[str, Floats] = field(repr=False, compare=False)
    """The numbers from which the records were made, by the names of their fields."""
    base_mva: float
    buses: tuple[Bus, ...]
    generators: tuple[Generator, ...]
    branches: tuple[Branch, ...]
    dc_lines: tuple[DcLine, ...]
    notices: tuple[str, ...]
    """Sentences on the parts of the file that were not used."""

    def as_text(self) -> str:
        """Returns a case file with the same numbers, and with none of the original's comments, names or code."""
        lines = ["function mpc = data", "mpc.version = '2';", f"mpc.baseMVA = {self.base_mva!r};"]
        for name, matrix in self.matrices.items():
            lines += [f"mpc.{name} = [", *("\t".join(map(repr, row)) + ";" for row in matrix.tolist()), "];"]
        return "\n".join(lines) + "\n"


def is_case(file: File, text: str) -> bool:
    return bool(_FIELD.search(text, 0, 200_000)) or (file.suffix == ".m" and "=" in text)


def open_case(data: object, base: Path) -> Case | None:
    """Reads the case that `problem.data` names. Returns None if it names anything else."""
    if not isinstance(data, str | os.PathLike) or not os.path.isfile(path := locate(os.fspath(data), base)):
        return None
    file = open_file(path)
    if file.suffix == ".mat":
        raise InputError(
            f"{file}: qdpd does not read MATLAB's .mat files. Save a case as a .m file, with MATPOWER's "
            "savecase('plain.m', loadcase(FILE)); or save a table as CSV."
        )
    try:
        text = file.text()
    except InputError:  # It may be a workbook or an array, and the table reader will find out.
        return None
    return read_case(str(file), text) if is_case(file, text) else None


@dataclass(frozen=True)
class _Row:
    """A row of one of the case's matrices. Columns count from 1, as in MATPOWER's manual."""

    place: str
    values: list[float]

    def fault(self, text: str) -> InputError:
        return InputError(f"{self.place}: {text}")

    def number(self, column: int, *, default: float = 0.0, may_be: tuple[float, ...] = ()) -> float:
        """Returns a finite number or one of the infinities in `may_be`, or the default if the matrix is narrower."""
        value = self.values[column - 1] if column <= len(self.values) else default
        if not isfinite(value) and value not in may_be:
            raise self.fault(f"column {column} is {value}. Give a finite number.")
        return value

    def integer(self, column: int, *, default: float = 0.0) -> int:
        if not (value := self.number(column, default=default)).is_integer():
            raise self.fault(f"column {column} is {value}. Give a whole number.")
        return int(value)

    def bus(self, column: int, known: dict[int, bool]) -> int:
        if (number := self.integer(column)) not in known:
            raise self.fault(f"there is no bus {number}. Correct it, or add it to mpc.bus.")
        return number


def read_case(source: str, text: str) -> Case:
    fields, idle_lines = read_fields(source, text)
    rows = {name: list(_rows(source, name, fields[name])) if name in fields else [] for name in _LEAST_COLUMNS}
    for name in ("bus", "gen", "gencost"):
        if not rows[name]:
            fix = "The case is for power flow only: add the costs." if name == "gencost" else "Give a MATPOWER case."
            raise InputError(f"{source} has no mpc.{name}. {fix}")
    for name in _USER_COST_FIELDS:
        if name in fields and (isinstance(value := fields[name].value, InputError) or value.size):
            raise InputError(
                f"{source}, line {fields[name].line}: mpc.{name} adds a user-defined cost, which qdpd cannot "
                "take. Remove it."
            )
    is_live: dict[int, bool] = {}  # A bus is live unless its type says that it is isolated.
    for row in rows["bus"]:
        if (number := row.integer(1)) in is_live:
            raise row.fault(f"bus {number} is listed twice. Keep one.")
        is_live[number] = row.number(2) != _ISOLATED_BUS

    def in_service(row: _Row, status_column: int) -> bool:
        ends = row.bus(1, is_live), row.bus(2, is_live)
        return row.number(status_column) > 0 and all(is_live[end] for end in ends)

    return Case(
        source=source,
        matrices={name: fields[name].numbers() for name in _LEAST_COLUMNS if name in fields},
        base_mva=_base_mva(source, fields.get("baseMVA")),
        buses=tuple(_bus(row) for row in rows["bus"] if is_live[row.integer(1)]),
        generators=tuple(_generators(rows["gen"], rows["gencost"], is_live)),
        branches=tuple(_branch(number, row) for number, row in enumerate(rows["branch"], 1) if in_service(row, 11)),
        dc_lines=tuple(_dc_line(row) for row in rows["dcline"] if in_service(row, 3)),
        notices=tuple(_notices(source, fields, idle_lines)),
    )


def _rows(source: str, name: str, matrix: Variable) -> Iterator[_Row]:
    for values, line in zip(matrix.numbers().tolist(), matrix.row_lines, strict=True):
        row = _Row(f"{source}, line {line}, in mpc.{name}", values)
        if len(values) < _LEAST_COLUMNS[name]:
            raise row.fault(f"it has {len(values)} values, and needs {_LEAST_COLUMNS[name]} or more. Correct it.")
        yield row


def _notices(source: str, fields: dict[str, Variable], idle_lines: list[int]) -> Iterator[str]:
    if idle_lines:
        yield (
            f"{source}: skipped {counted(len(idle_lines), 'line')} of code, starting at line {idle_lines[0]}. Such "
            "code is never reached, or sets something other than the case that the file returns."
        )
    unused = [name for name in fields if name not in _LEAST_COLUMNS and not _DESCRIPTIVE_FIELDS.fullmatch(name)]
    if unused:
        yield f"{source}: qdpd makes no use of these fields of the case: {listing(unused)}."


def _base_mva(source: str, variable: Variable | None) -> float:
    if variable is None:
        return 100.0
    if (value := variable.numbers()).size != 1 or not 0 < value.item() < inf:
        raise InputError(f"{source}, line {variable.line}: mpc.baseMVA is not a positive number. Correct it.")
    return value.item()


def _bus(row: _Row) -> Bus:
    return Bus(
        number=row.integer(1),
        is_reference=row.number(2) == _REFERENCE_BUS,
        load=row.number(3),
        shunt=row.number(5),
        area=row.integer(7, default=1.0),
    )


def _branch(number: int, row: _Row) -> Branch:
    """MATPOWER writes 0 for no rating and for no tap, and 0 or ±360 for no angle limit."""
    least, most = row.number(12, may_be=(-inf,)), row.number(13, may_be=(inf,))
    return Branch(
        number=number,
        from_bus=row.integer(1),
        to_bus=row.integer(2),
        reactance=row.number(4),
        tap=row.number(9) or 1.0,
        shift=row.number(10),
        rating=rating if (rating := row.number(6, may_be=(inf,))) > 0 else inf,
        angle_min=least if least > -360 and (least or most) else -inf,
        angle_max=most if most < 360 and (least or most) else inf,
    )


def _dc_line(row: _Row) -> DcLine:
    return DcLine(
        from_bus=row.integer(1),
        to_bus=row.integer(2),
        scheduled=row.number(4),
        pmin=row.number(10, default=-inf, may_be=(-inf,)),
        pmax=row.number(11, default=inf, may_be=(inf,)),
        fixed_loss=row.number(16),
        loss_rate=row.number(17),
    )


def _generators(rows: list[_Row], costs: list[_Row], is_live: dict[int, bool]) -> Iterator[Generator]:
    if len(costs) not in (len(rows), 2 * len(rows)):  # A second half is for reactive power.
        raise costs[0].fault(f"it has {len(costs)} rows for {len(rows)} generators. Give each one.")
    for number, (row, cost) in enumerate(zip(rows, costs, strict=False), 1):
        bus = row.bus(1, is_live)
        name = f"G{number} bus {bus}"
        if row.number(8) > 0 and is_live[bus]:
            pmin, pmax = row.number(10, may_be=(-inf,)), row.number(9, may_be=(inf,))
            yield Generator(name=name, bus=bus, in_service=True, pmin=pmin, pmax=pmax, cost=_cost(name, cost))
        else:
            yield Generator(name=name, bus=bus, in_service=False)


def _cost(name: str, row: _Row) -> Cost:
    model, count = row.number(1), row.integer(4)
    if model not in (_PIECEWISE_LINEAR, _POLYNOMIAL):
        raise row.fault(f"the cost model {model:g} is not known. Use 1 (piecewise linear) or 2 (polynomial).")
    needed, least = (2 * count, 2) if model == _PIECEWISE_LINEAR else (count, 0)
    if count < least or needed > len(row.values) - 4:
        raise row.fault(f"column 4 is {count}, and {len(row.values) - 4} values follow it. Correct it.")
    values = [row.number(5 + place) for place in range(needed)]
    if model == _PIECEWISE_LINEAR:
        if values[0] == values[-2]:  # A unit with a fixed output may give the same point throughout.
            return Cost(c0=values[1])
        return Cost(points=tuple(zip(values[::2], values[1::2], strict=True)))
    if degree := next((len(values) - 1 - place for place, value in enumerate(values[:-3]) if value), 0):
        kind = {3: "cubic", 4: "quartic"}.get(degree, f"a polynomial of degree {degree}")
        raise row.fault(f"the cost of {name} is {kind}. Make it linear, quadratic or piecewise linear.")
    c2, c1, c0 = [0.0, 0.0, 0.0, *values][-3:]
    return Cost(c2=c2, c1=c1, c0=c0)
