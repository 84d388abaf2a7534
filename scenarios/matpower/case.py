"""A MATPOWER case as typed records: its buses, its generators with their costs, its branches and its DC lines.

Powers are in MW, impedances per unit and angles in degrees, as in the file. Reactive power is left out.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from math import fsum, inf, isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.control.rows import SparseMatrix
from ...protocol.errors import InputError
from ..files import File, listing, locate, open_file
from .matlab import Variable, read_fields

if TYPE_CHECKING:
    import networkx as nx

_FIELD = re.compile(r"^[ \t]*\w+\.(bus|gen|gencost|branch|baseMVA)[ \t]*=", re.MULTILINE)
_LEAST_COLUMNS = {"bus": 3, "gen": 10, "branch": 11, "gencost": 4, "dcline": 3}
_DESCRIPTIVE_FIELDS = re.compile(r"version|baseMVA|areas|gentype|genfuel|\w+_name")
_USER_COST_FIELDS = ("N", "Cw", "H", "fparm")
REFERENCE_BUS, _ISOLATED_BUS = 3, 4
_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2


def _column(number: int, *, default: float = 0.0, may_be: float = 0.0) -> Any:
    """Declares a field that is read from column `number` of the record's matrix. See `_Row.number` for the options."""
    return field(metadata={"column": number, "default": default, "may_be": may_be})


@dataclass(frozen=True, kw_only=True)
class Bus:
    number: int = _column(1)
    kind: int = _column(2)
    load: float = _column(3)
    shunt: float = _column(5)
    """The power that the bus's shunt conductance draws at nominal voltage."""
    area: int = _column(7, default=1.0)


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
    """A generator. Its limits may be infinite. If it is out of service, its cost and both limits are 0."""

    name: str
    bus: int
    in_service: bool
    pmin: float = 0.0
    pmax: float = 0.0
    cost: Cost = Cost()


@dataclass(frozen=True, kw_only=True)
class Branch:
    """A line or a transformer. In the DC model it carries (θ_from − θ_to − shift) / reactance, per unit."""

    number: int
    """Its row of mpc.branch, from 1."""
    from_bus: int = _column(1)
    to_bus: int = _column(2)
    reactance: float
    """The series reactance times the tap ratio."""
    shift: float = _column(10)
    rating: float
    """RATE_A, or infinity if the branch has none."""
    angle_min: float
    angle_max: float
    """The limits of θ_from − θ_to, which are infinite if the branch has none."""


@dataclass(frozen=True, kw_only=True)
class DcLine:
    """A DC line takes a power P from one bus, and delivers P − fixed_loss − loss_rate·P to the other."""

    from_bus: int = _column(1)
    to_bus: int = _column(2)
    scheduled: float = _column(4)
    pmin: float = _column(10, default=-inf, may_be=-inf)
    pmax: float = _column(11, default=inf, may_be=inf)
    fixed_loss: float = _column(16)
    loss_rate: float = _column(17)


@dataclass(frozen=True, kw_only=True)
class Case:
    """A parsed case, without isolated buses and without the branches and DC lines that are out of service."""

    source: str
    matrices: dict[str, Floats] = field(repr=False, compare=False)
    """The raw matrices from which the records were made, keyed by field name, such as "bus"."""
    base_mva: float
    buses: tuple[Bus, ...]
    generators: tuple[Generator, ...]
    branches: tuple[Branch, ...]
    dc_lines: tuple[DcLine, ...]
    notices: tuple[str, ...]
    """Sentences on the parts of the file that were not used."""

    def grid(self) -> "nx.Graph[int]":
        """Returns the graph of the buses, joined by branches and DC lines."""
        import networkx as nx

        grid: nx.Graph[int] = nx.empty_graph([bus.number for bus in self.buses])
        grid.add_edges_from((line.from_bus, line.to_bus) for lines in (self.branches, self.dc_lines) for line in lines)
        return grid

    def incidence(self, lines: Sequence[Branch | DcLine]) -> SparseMatrix:
        """Returns a row for each line, with 1 at the bus that it leaves and -1 at the bus that it enters."""
        from scipy.sparse import csr_array

        position = {bus.number: index for index, bus in enumerate(self.buses)}
        ends = np.array([position[bus] for line in lines for bus in (line.from_bus, line.to_bus)], np.int64)
        places = np.repeat(np.arange(len(lines)), 2), ends
        return csr_array((np.tile([1.0, -1.0], len(lines)), places), shape=(len(lines), len(position)))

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
    text = "" if file.binary_format() else file.text()
    return read_case(str(file), text) if is_case(file, text) else None


@dataclass(frozen=True)
class _Row:
    """A row of one of the case's matrices. Columns count from 1, as in MATPOWER's manual."""

    place: str
    values: list[float]

    def fault(self, text: str) -> InputError:
        return InputError(f"{self.place}: {text}")

    def number(self, column: int, *, default: float = 0.0, may_be: float = 0.0, is_whole: bool = False) -> Any:
        """Returns a column's value, which must be finite or equal `may_be`. A missing column gives `default`."""
        value = self.values[column - 1] if column <= len(self.values) else default
        if not (isfinite(value) or value == may_be) or (is_whole and not value.is_integer()):
            raise self.fault(f"column {column} is {value}. Give a {'whole' if is_whole else 'finite'} number.")
        return int(value) if is_whole else value

    def record(self, kind: type, **others: Any) -> Any:
        columns = (own for own in fields(kind) if own.metadata)
        return kind(**{own.name: self.number(**own.metadata, is_whole=own.type is int) for own in columns}, **others)

    def is_live(self, status: int, ends: Sequence[int], buses: dict[int, Bus]) -> bool:
        """Tells whether column `status` marks the row as in service, and no bus in the columns `ends` is isolated."""
        numbers = [self.number(column, is_whole=True) for column in ends]
        if unknown := set(numbers) - buses.keys():
            raise self.fault(f"there is no bus {min(unknown)}. Correct it, or add it to mpc.bus.")
        return self.number(status) > 0 and all(buses[number].kind != _ISOLATED_BUS for number in numbers)


def read_case(source: str, text: str) -> Case:
    found, notices = read_fields(source, text)
    rows: dict[str, list[_Row]] = {name: [] for name in _LEAST_COLUMNS}
    for name, least in _LEAST_COLUMNS.items():
        matrix = found.get(name, Variable(0, np.empty(0), []))
        for values, line in zip(matrix.numbers().tolist(), matrix.row_lines, strict=True):
            rows[name].append(row := _Row(f"{source}, line {line}, in mpc.{name}", values))
            if len(values) < least:
                raise row.fault(f"it has {len(values)} values, and needs {least} or more. Correct it.")
        if name in ("bus", "gen", "gencost") and not rows[name]:
            fix = "The case is for power flow only: add the costs." if name == "gencost" else "Give a MATPOWER case."
            raise InputError(f"{source} has no mpc.{name}. {fix}")
    for name in filter(found.__contains__, _USER_COST_FIELDS):
        if isinstance(value := found[name].value, InputError) or value.size:
            raise InputError(f"{source}, line {found[name].line}: qdpd takes no user-defined cost. Remove mpc.{name}.")
    if unused := [name for name in found if name not in _LEAST_COLUMNS and not _DESCRIPTIVE_FIELDS.fullmatch(name)]:
        notices.append(f"{source}: qdpd makes no use of these fields of the case: {listing(unused)}.")
    base = found["baseMVA"].numbers() if "baseMVA" in found else np.array(100.0)
    if base.size != 1 or not 0 < base.item() < inf:
        raise InputError(f"{source}, line {found['baseMVA'].line}: mpc.baseMVA is not a positive number. Correct it.")
    buses: dict[int, Bus] = {}
    for row in rows["bus"]:
        if (bus := row.record(Bus)).number in buses:
            raise row.fault(f"bus {bus.number} is listed twice. Keep one.")
        buses[bus.number] = bus
    return Case(
        source=source,
        matrices={name: found[name].numbers() for name in _LEAST_COLUMNS if name in found},
        base_mva=base.item(),
        buses=tuple(bus for bus in buses.values() if bus.kind != _ISOLATED_BUS),
        generators=tuple(_generators(rows["gen"], rows["gencost"], buses)),
        branches=tuple(_branch(at, row) for at, row in enumerate(rows["branch"], 1) if row.is_live(11, (1, 2), buses)),
        dc_lines=tuple(row.record(DcLine) for row in rows["dcline"] if row.is_live(3, (1, 2), buses)),
        notices=tuple(notices),
    )


def _branch(number: int, row: _Row) -> Any:
    """Builds a Branch. MATPOWER writes 0 for no rating and for no tap, and 0 or ±360 for no angle limit."""
    rating, least, most = row.number(6, may_be=inf), row.number(12, may_be=-inf), row.number(13, may_be=inf)
    return row.record(
        Branch,
        number=number,
        reactance=row.number(4) * (row.number(9) or 1.0),
        rating=rating if rating > 0 else inf,
        angle_min=least if least > -360 and (least or most) else -inf,
        angle_max=most if most < 360 and (least or most) else inf,
    )


def _generators(rows: list[_Row], costs: list[_Row], buses: dict[int, Bus]) -> Iterator[Generator]:
    if len(costs) not in (len(rows), 2 * len(rows)):  # A second half is for reactive power.
        raise costs[0].fault(f"it has {len(costs)} rows for {len(rows)} generators. Give each one.")
    for number, (row, cost) in enumerate(zip(rows, costs, strict=False), 1):
        bus = row.number(1, is_whole=True)
        name = f"G{number} bus {bus}"
        if row.is_live(8, [1], buses):
            pmin, pmax = row.number(10, may_be=-inf), row.number(9, may_be=inf)
            yield Generator(name=name, bus=bus, in_service=True, pmin=pmin, pmax=pmax, cost=_cost(name, cost))
        else:
            yield Generator(name=name, bus=bus, in_service=False)


def _cost(name: str, row: _Row) -> Cost:
    model, count = row.number(1), row.number(4, is_whole=True)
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


class Regions(NamedTuple):
    """A partition of the grid, in which each bus belongs to the generator that is the fewest branches away."""

    loads: list[float]
    """The load assigned to each generator. Generators on the same bus share their region's load equally."""
    edges: list[tuple[int, int]]
    """Generators are neighbours if their regions touch. Generators on the same bus form a chain."""


def regions(case: Case) -> Regions:
    import networkx as nx

    grid, load_at = case.grid(), {bus.number: bus.load for bus in case.buses}
    supplied = [unit.bus for unit in case.generators if unit.in_service]
    if not supplied:
        raise InputError(f"{case.source} has no generator in service. Set column 8 of mpc.gen to 1.")
    live = {bus for bus, load in load_at.items() if load} | set(supplied)
    islands = sorted((island for island in nx.connected_components(grid) if island & live), key=len)
    if len(islands) > 1:
        raise InputError(
            f"{case.source}: the branches in service leave {len(islands)} islands, and one price cannot hold for all. "
            f"The smallest has the buses {listing([str(bus) for bus in sorted(islands[0])])}. Put a branch in "
            "service, or give those buses the type 4."
        )
    units_at: defaultdict[int, list[int]] = defaultdict(list)
    for index, unit in enumerate(case.generators):  # An isolated generator is idle, but still needs a neighbour.
        units_at[unit.bus if unit.bus in islands[0] else supplied[0]].append(index)
    cells = nx.voronoi_cells(grid.subgraph(islands[0]).copy(), set(units_at))
    centre = {bus: own for own, cell in cells.items() for bus in cell}
    loads = [0.0] * len(case.generators)
    for own, units in units_at.items():
        for index in units:
            loads[index] = fsum(load_at[bus] for bus in cells[own]) / len(units)
    touching = {(centre[one], centre[other]) for one, other in grid.edges if one in centre}
    edges = [(units_at[one][0], units_at[other][0]) for one, other in sorted(touching) if one != other]
    return Regions(loads, [*edges, *(pair for units in units_at.values() for pair in pairwise(units))])
