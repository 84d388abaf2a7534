"""The paper's cost: a(x − b)² for x ≥ b, c(x + d)² for x ≤ −d, and 0 between."""

from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.parameters import Parameters
from .base import Share
from .pieces import ThreePieces
from .piecewise import Piecewise


class DeadZone(Piecewise[Parameters]):
    columns = ("a", "b", "c", "d")
    on_floats: ThreePieces

    def __init__(self, share: Share, params: Parameters) -> None:
        super().__init__(share, params)
        a, b, c, d = share.row.values()
        if a < 0 or c < 0 or b < -d:
            raise InputError(f"a={a:g}, b={b:g}, c={c:g}, d={d:g} is not convex. Keep a ≥ 0, c ≥ 0 and −d ≤ b.")
        self.on_floats = ThreePieces(low=-d, high=b, at_low=0.0, slopes=(2 * c, 0.0, 2 * a))

    def value(self, x: Floats) -> float:
        return self.on_floats.integral(self.on_floats.low, x.item())
