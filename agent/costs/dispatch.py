"""Economic dispatch, by its dual. x is the price, at which a generator with cost c2·P² + c1·P + c0 makes

P(x) = clip((x − c1)/(2·c2), pmin, pmax),   and   ∇f_i(x) = P(x) − demand/N.
"""

from math import inf, isclose, nextafter

from ...protocol.errors import InputError
from .base import Share
from .piecewise import ThreePieces

COLUMNS = ("c2", "c1", "pmin", "pmax")
OPTIONAL = ("c0", "status")
"""A row comes with c0 last, or without it. That of a generator out of service comes as zeros."""


class Generator(ThreePieces):
    def __init__(self, share: Share) -> None:
        c2, c1, pmin, pmax, *rest = share.features[0].tolist()
        self.c2, self.c1, self.c0, self.pmin, self.pmax = c2, c1, sum(rest), pmin, pmax
        if c2 < 0 or pmin > pmax or (c2 == 0 and pmin < pmax):
            raise InputError(f"c2={c2:g}, pmin={pmin:g}, pmax={pmax:g}: keep c2 > 0 and pmin ≤ pmax.")
        assert share.demand is not None
        surplus = pmin - share.demand / share.agents
        low, high, slope = c1 + 2 * c2 * pmin, c1 + 2 * c2 * pmax, 1 / (2 * c2) if c2 else 0.0
        if not isclose(slope * (high - low), pmax - pmin, rel_tol=1e-10):
            # Beside c1, a tiny c2 is mostly rounded away. The ramp must still end at pmax.
            high = max(high, nextafter(low or 1e-100, inf))
            slope = (pmax - pmin) / (high - low)
        super().__init__(low, high, surplus, (0.0, slope, 0.0))

    def outputs(self, x: float) -> dict[str, float]:
        power = min(max(self.pmin + self.slopes[1] * (x - self.low), self.pmin), self.pmax)
        return {"power": power, "cost": self.c2 * power**2 + self.c1 * power + self.c0}
