"""Economic dispatch, by its dual. x is the price, at which a generator with cost c2·P² + c1·P + c0 makes

P(x) = clip((x − c1)/(2·c2), pmin, pmax),   and   ∇f_i(x) = P(x) − demand/N.
"""

from collections.abc import Sequence
from math import inf, isclose, nextafter
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.parameters import Finite, Keys, Parameters
from ...protocol.serialization import checked
from .base import Outputs, Share
from .pieces import ThreePieces
from .piecewise import Piecewise


class Params(Parameters, frozen=True):
    demand: Annotated[Finite, Meta(description="the total that the generators must make")]


class Generator(Piecewise[Params]):
    """A row comes with c0 last, or without it. That of a generator out of service comes as zeros."""

    parameters, measured = Params, ("demand", "load")
    columns, optional_columns = ("c2", "c1", "pmin", "pmax"), ("c0", "status")

    def __init__(self, share: Share, params: Params) -> None:
        super().__init__(share, params)
        c2, c1, pmin, pmax, *rest = share.features[0].tolist()
        self.c2, self.c1, self.c0, self.pmin, self.pmax = c2, c1, sum(rest), pmin, pmax
        if c2 < 0 or pmin > pmax or (c2 == 0 and pmin < pmax):
            raise InputError(f"c2={c2:g}, pmin={pmin:g}, pmax={pmax:g}: keep c2 > 0 and pmin ≤ pmax.")
        low, high, slope = c1 + 2 * c2 * pmin, c1 + 2 * c2 * pmax, 1 / (2 * c2) if c2 else 0.0
        if not isclose(slope * (high - low), pmax - pmin, rel_tol=1e-10):
            # Beside c1, a tiny c2 is mostly rounded away. The ramp must still end at pmax.
            high = max(high, nextafter(low or 1e-100, inf))
            slope = (pmax - pmin) / (high - low)
        self.on_floats = ThreePieces(low, high, pmin - params.demand / share.agents, (0.0, slope, 0.0))

    @classmethod
    def check_table(cls, table: Floats, params: Params) -> None:
        least, most = table[:, 2:4].sum(axis=0).tolist()
        if least <= most and not least <= params.demand <= most:
            which = "generators" if table.any(axis=1).all() else "generators in service"
            raise InputError(f"problem.demand is {params.demand:g}, but the {which} make {least:g} to {most:g}.")

    def change(self, keys: Keys, agents: int) -> None:
        """Only the sum of the agents' loads counts, so each may take its own, or an equal share of the demand."""
        share = checked(keys.get("demand", self.params.demand), float) / agents
        self.on_floats.shift_to(self.pmin - checked(keys.get("load", share), float))

    def outputs(self, x: Floats) -> Outputs:
        ramp = self.on_floats
        power = min(max(self.pmin + ramp.slopes[1] * (x.item() - ramp.low), self.pmin), self.pmax)
        return {"power": power, "cost": self.c2 * power**2 + self.c1 * power + self.c0}

    @classmethod
    def summarize(cls, outputs: Sequence[Outputs], x: Floats, params: Params) -> dict[str, Any]:
        power, cost = (np.array([output[key] for output in outputs], float) for key in ("power", "cost"))
        totals = {"total_power": float(power.sum()), "total_cost": float(cost.sum()), "demand": params.demand}
        return {"dispatch": {"price": float(x.mean(axis=0)[0]), "power": power.tolist(), **totals}}

    @classmethod
    def advice_if_flat(cls, params: Params) -> str:
        return (
            f"The price has not found its level. Check that the generators can make the demand of {params.demand:g}. "
            'If they can, try algorithm.name = "self-tuning-admm".'
        )
