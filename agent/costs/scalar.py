"""The scalar costs: the paper's dead zone, and a generator. Both delegate to the plain-float classes of pieces.py."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import count, pairwise, takewhile
from math import inf, isclose, nextafter

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.serialization import Finite, Keys, Parameters, checked
from .base import NamedCost, Outputs, P, Scalar, Share
from .pieces import SupplyCurve, ThreePieces


class Piecewise(NamedCost[P]):
    dimension = 1
    convexity = 0.0
    has_hessian = True
    on_floats: Scalar

    def gradient(self, x: Floats) -> Floats:
        return np.array([self.on_floats.gradient(x.item())])

    def hessian(self, x: Floats) -> Floats:
        return np.array([[self.on_floats.hessian(x.item())]])

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        return np.array([self.on_floats.flow(x.item(), drive.item(), span)[0]])

    def proximal(self, point: Floats, penalty: float) -> Floats:
        return np.array([self.on_floats.proximal(point.item(), penalty)])


class DeadZone(Piecewise[Parameters]):
    """The paper's cost: a(x − b)² for x ≥ b, c(x + d)² for x ≤ −d, and 0 between."""

    columns = ("a", "b", "c", "d")
    on_floats: ThreePieces

    def __init__(self, share: Share, params: Parameters) -> None:
        super().__init__(share, params)
        a, b, c, d = share.row.values()
        if a < 0 or c < 0 or b < -d:
            raise InputError(f"a={a:g}, b={b:g}, c={c:g}, d={d:g} is not convex. Keep a ≥ 0, c ≥ 0 and −d ≤ b.")
        self.on_floats = ThreePieces(low=-d, high=b, at_low=0.0, slopes=(2 * c, 0.0, 2 * a))
        self.smoothness = max(self.on_floats.slopes)

    def value(self, x: Floats) -> float:
        return self.on_floats.integral(self.on_floats.low, x.item())


NO_DEMAND = "problem.demand is missing. Give the total that the generators must make, or the table a column `load`."
_LEAST_BEND, _MOST_BEND = 1e-6, 1e-3
"""Bounds on the relative fall in slope that counts as rounding. Without the upper, round numbers would look inexact."""


class GeneratorParams(Parameters, frozen=True):
    demand: Finite | None = None


def _last_digit(values: Iterable[float]) -> float:
    """Returns the value of the last decimal place that any of these numbers is written with."""
    return min(10.0 ** int(Decimal(repr(float(value))).as_tuple().exponent) for value in values)


def convex_lines(points: Sequence[tuple[float, float]]) -> list[tuple[float, float, float]]:
    """Returns the output, the cost and the slope at the start of each straight piece. The last point may be repeated.

    A fall in slope that rounding of the points can explain is ignored. A larger one raises InputError.
    """
    lines: list[tuple[float, float, float]] = []
    for (p, cost), (q, then) in pairwise(points):
        if (p, cost) == (q, then):
            continue
        if q <= p:
            raise InputError(f"the cost's points go from the output {p:g} to {q:g}. List them by rising output.")
        slope, before = (then - cost) / (q - p), lines[-1][2] if lines else -inf
        if slope < before - _LEAST_BEND * abs(before):
            output_step, cost_step = map(_last_digit, zip(*points, strict=True))
            rounding = (cost_step + abs(before) * output_step) * (1 / (q - p) + 1 / (p - lines[-1][0]))
            if before - slope > min(rounding, _MOST_BEND * abs(before)):
                raise InputError(
                    f"the piecewise-linear cost is not convex: at the output {p:g} its slope falls from {before:.7g} "
                    f"to {slope:.7g}. Remove that point."
                )
        lines.append((p, cost, max(slope, before)))
    return lines or [(0.0, 0.0, 0.0)]


class Generator(Piecewise[GeneratorParams]):
    """A generator in the dual of economic dispatch. x is the price, at which a generator with the cost C(P) makes

        P(x) = argmax x·P − C(P) within its limits,   and   ∇f_i(x) = P(x) − load_i.

    C is c2·P² + c1·P + c0, plus a piecewise-linear cost if the row has points. The loads sum to the demand. The row of
    a generator that is out of service is all zeros, except for its load.
    """

    parameters, measured, objective_sign = GeneratorParams, ("demand", "load"), -1.0
    columns, optional_columns = ("c2", "c1", "pmin", "pmax"), ("c0", "status", "load", "points")

    def __init__(self, share: Share, params: GeneratorParams) -> None:
        super().__init__(share, params)
        row = share.row
        numbers = takewhile(lambda number: f"p{number}" in row, count(1))
        self.lines = convex_lines([(row[f"p{number}"], row[f"cost{number}"]) for number in numbers])
        self.c0, self._own_load = row.get("c0", 0.0), row.get("load")
        self.load = self._load_under({}, share.agents)
        self.reshape(*(row[name] for name in self.columns))

    def reshape(self, c2: float, c1: float, pmin: float, pmax: float) -> None:
        """Sets the coefficients and limits, and rebuilds `on_floats`. Invalid values raise, and change nothing."""
        if c2 < 0 or pmin > pmax:
            raise InputError(f"c2={c2:g}, pmin={pmin:g}, pmax={pmax:g}: keep c2 ≥ 0 and pmin ≤ pmax.")
        self.c2, self.c1, self.pmin, self.pmax = c2, c1, pmin, pmax
        self.has_kinks = pmin < pmax and (c2 == 0 or len(self.lines) > 1)
        if self.has_kinks:
            self.on_floats = SupplyCurve(self._corners(), self.load)
        else:
            c1 += self.lines[0][2]
            low, high, slope = c1 + 2 * c2 * pmin, c1 + 2 * c2 * pmax, 1 / (2 * c2) if c2 else 0.0
            if not isclose(slope * (high - low), pmax - pmin, rel_tol=1e-10):
                # A tiny c2 is mostly lost to rounding when added to c1. The ramp must still end at pmax.
                high = max(high, nextafter(low or 1e-100, inf))
                slope = (pmax - pmin) / (high - low)
            self.on_floats = ThreePieces(low, high, pmin - self.load, (0.0, slope, 0.0))
        self.smoothness = max(self.on_floats.slopes)
        self.ramp = pmax - pmin, self.on_floats.low, self.on_floats.high

    @property
    def gradient_range(self) -> tuple[float, float]:
        rounding = 1e-14 * (abs(self.pmin) + abs(self.pmax))
        return self.pmin - self.load - rounding, self.pmax - self.load + rounding

    def _corners(self) -> list[tuple[float, float]]:
        """Returns (marginal cost, output) at both ends of each piece. The outer pieces extend to pmin and pmax."""
        ends = [-inf, *(output for output, *_ in self.lines[1:]), inf]
        return [
            (self.c1 + slope + 2 * self.c2 * output, output)
            for (start, end), (*_, slope) in zip(pairwise(ends), self.lines, strict=True)
            if start < self.pmax and end > self.pmin
            for output in (max(start, self.pmin), min(end, self.pmax))
        ]

    def _load_under(self, keys: Keys, agents: int) -> float:
        """Returns the agent's own load, or an equal share of the demand. Only the sum of all loads matters."""
        demand = keys.get("demand", self.params.demand)
        load = keys.get("load", self._own_load if demand is None else checked(demand, float) / agents)
        if load is None:
            raise InputError(NO_DEMAND)
        return checked(load, float)

    def change(self, keys: Keys, agents: int) -> None:
        self.load = self._load_under(keys, agents)
        self.on_floats.shift_to(self.pmin - self.load)

    def _power(self, price: float) -> float:
        curve = self.on_floats
        if isinstance(curve, SupplyCurve):
            return curve.output(price)
        return min(max(self.pmin + curve.slopes[1] * (price - curve.low), self.pmin), self.pmax)

    def _cost(self, power: float) -> float:
        along = max(cost + slope * (power - output) for output, cost, slope in self.lines)
        return self.c2 * power**2 + self.c1 * power + self.c0 + along

    def value(self, x: Floats) -> float:
        power = self._power(price := x.item())
        return float(price * (power - self.load) - self._cost(power))

    def outputs(self, x: Floats) -> Outputs:
        power = self._power(x.item())
        return {"power": power, "cost": self._cost(power), "load": self.load}
