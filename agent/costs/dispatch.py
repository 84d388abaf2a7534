"""Economic dispatch, by its dual. x is the price, at which a generator with cost C(P) makes

    P(x) = argmax x·P − C(P) within its limits,   and   ∇f_i(x) = P(x) − load_i.

C is c2·P² + c1·P + c0, plus the line through its points if it has any. The loads sum to the demand.
"""

from itertools import count, pairwise, takewhile
from math import inf, isclose, nextafter

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.parameters import Finite, Keys, Parameters
from ...protocol.serialization import checked
from .base import Outputs, Share
from .pieces import ThreePieces
from .piecewise import Piecewise
from .supply import SupplyCurve

NO_DEMAND = "problem.demand is missing. Give the total that the generators must make, or the table a column `load`."
_ROUNDED_SLOPE = 1e-6
"""Points on one straight line, once written in a file, may seem to bend down by this share of its slope."""


class Params(Parameters, frozen=True):
    demand: Finite | None = None


def _lines(row: dict[str, float]) -> list[tuple[float, float, float]]:
    """The output, the cost and the slope at the start of each straight piece. The last point may be repeated."""
    numbers = takewhile(lambda number: f"p{number}" in row, count(1))
    lines: list[tuple[float, float, float]] = []
    for (p, cost), (q, then) in pairwise((row[f"p{number}"], row[f"cost{number}"]) for number in numbers):
        if (p, cost) == (q, then):
            continue
        if q <= p:
            raise InputError(f"the cost's points go from the output {p:g} to {q:g}. List them by rising output.")
        slope, before = (then - cost) / (q - p), lines[-1][2] if lines else -inf
        if slope < before - _ROUNDED_SLOPE * abs(before):
            raise InputError(
                f"the piecewise-linear cost is not convex: at the output {p:g} its slope falls from {before:.7g} to "
                f"{slope:.7g}. Remove that point."
            )
        lines.append((p, cost, max(slope, before)))
    return lines or [(0.0, 0.0, 0.0)]


class Generator(Piecewise[Params]):
    """The row of a generator out of service comes as zeros, but for its load."""

    parameters, measured, objective_sign = Params, ("demand", "load"), -1.0
    columns, optional_columns = ("c2", "c1", "pmin", "pmax"), ("c0", "status", "load", "points")

    def __init__(self, share: Share, params: Params) -> None:
        super().__init__(share, params)
        row = share.row
        c2, c1, pmin, pmax = self.c2, self.c1, self.pmin, self.pmax = [row[name] for name in self.columns]
        self.c0, self._own_load, self._lines = row.get("c0", 0.0), row.get("load"), _lines(row)
        if c2 < 0 or pmin > pmax:
            raise InputError(f"c2={c2:g}, pmin={pmin:g}, pmax={pmax:g}: keep c2 ≥ 0 and pmin ≤ pmax.")
        self._load = self._load_under({}, share.agents)
        self.has_kinks = pmin < pmax and (c2 == 0 or len(self._lines) > 1)
        if self.has_kinks:
            self.on_floats = SupplyCurve(self._corners(), self._load)
        else:
            c1 += self._lines[0][2]
            low, high, slope = c1 + 2 * c2 * pmin, c1 + 2 * c2 * pmax, 1 / (2 * c2) if c2 else 0.0
            if not isclose(slope * (high - low), pmax - pmin, rel_tol=1e-10):
                # Beside c1, a tiny c2 is mostly rounded away. The ramp must still end at pmax.
                high = max(high, nextafter(low or 1e-100, inf))
                slope = (pmax - pmin) / (high - low)
            self.on_floats = ThreePieces(low, high, pmin - self._load, (0.0, slope, 0.0))
        self.ramp = pmax - pmin, self.on_floats.low, self.on_floats.high

    @property
    def gradient_range(self) -> tuple[float, float]:
        rounding = 1e-14 * (abs(self.pmin) + abs(self.pmax))
        return self.pmin - self._load - rounding, self.pmax - self._load + rounding

    def _corners(self) -> list[tuple[float, float]]:
        """The marginal cost and the output at both ends of each piece. The outer pieces go on past their points."""
        ends = [-inf, *(output for output, *_ in self._lines[1:]), inf]
        return [
            (self.c1 + slope + 2 * self.c2 * output, output)
            for (start, end), (*_, slope) in zip(pairwise(ends), self._lines, strict=True)
            if start < self.pmax and end > self.pmin
            for output in (max(start, self.pmin), min(end, self.pmax))
        ]

    def _load_under(self, keys: Keys, agents: int) -> float:
        """Only the sum of the agents' loads counts, so each may take its own, or an equal share of the demand."""
        demand = keys.get("demand", self.params.demand)
        load = keys.get("load", self._own_load if demand is None else checked(demand, float) / agents)
        if load is None:
            raise InputError(NO_DEMAND)
        return checked(load, float)

    def change(self, keys: Keys, agents: int) -> None:
        self._load = self._load_under(keys, agents)
        self.on_floats.shift_to(self.pmin - self._load)

    def _power(self, price: float) -> float:
        curve = self.on_floats
        if isinstance(curve, SupplyCurve):
            return curve.output(price)
        return min(max(self.pmin + curve.slopes[1] * (price - curve.low), self.pmin), self.pmax)

    def _cost(self, power: float) -> float:
        along = max(cost + slope * (power - output) for output, cost, slope in self._lines)
        return self.c2 * power**2 + self.c1 * power + self.c0 + along

    def value(self, x: Floats) -> float:
        power = self._power(price := x.item())
        return float(price * (power - self._load) - self._cost(power))

    def outputs(self, x: Floats) -> Outputs:
        power = self._power(x.item())
        return {"power": power, "cost": self._cost(power), "load": self._load}
