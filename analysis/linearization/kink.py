"""Finds QDPD's rate for a scalar optimum that lies on a kink, near the edge of stability.

There the slowest mode oscillates across the kink every few rounds, and neither side's Hessian gives its rate. The
round map is still homogeneous, so the power method does.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ...protocol.arrays import Floats
from ...scenarios.auto.quadratic_model import flow_gains
from .hessians import Side
from .loop import Coupling, Loop

_MOST_AGENTS = 2000
_RATE_ITERATIONS = 6000
_SEARCH_ITERATIONS = 1000


class Kink:
    def __init__(self, coupling: Coupling, sides: Sequence[Side]) -> None:
        self._laplacian, self._sigma_n = coupling.matrix, coupling.sigma_n
        self._above, self._below = (np.maximum(side.hessians.ravel(), 1e-100) for side in sides)

    @staticmethod
    def fits(sides: Sequence[Side]) -> bool:
        scalar = all(side.directions.shape == (1, 1) for side in sides)
        return len(sides) == 2 and scalar and 1 < len(sides[0].hessians) <= _MOST_AGENTS

    def rate(self, span: float, loops: Sequence[Loop], slower_side: float) -> float:
        slow_modes = min(loop.slow_mode_rate(span) for loop in loops)
        if slow_modes <= slower_side or slower_side < -1 or span * self._sigma_n < 0.5:
            return slower_side
        return min(slow_modes, self._iterated_rate(span, _RATE_ITERATIONS))

    def longest_span(self, low: float, high: float) -> float:
        """Returns the α·T at which stability ends, which lies between the limits of the two sides."""
        try:
            return float(brentq(self._iterated_rate, low, high, (_SEARCH_ITERATIONS,), xtol=1e-300, rtol=3e-4))
        except ValueError:
            return low

    def _flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        here, there = np.where(x > 0, self._above, self._below), np.where(x > 0, self._below, self._above)
        end = x - flow_gains(here, span) * (here * x + drive)
        if (crosses := (end > 0) != (x > 0)).any():
            here, drive = here[crosses], drive[crosses]
            arrival = np.log1p(here * x[crosses] / drive) / here
            end[crosses] = np.nan_to_num(-drive * flow_gains(there[crosses], span - arrival))
        return end

    def _iterated_rate(self, span: float, iterations: int) -> float:
        x = np.asarray(self._laplacian @ np.random.default_rng(0).standard_normal(len(self._above)), np.float64)
        dual, sizes = np.zeros_like(x), []
        for _ in range(iterations):
            pull, push = np.asarray(self._laplacian @ x), np.asarray(self._laplacian @ dual)
            x, dual = self._flow(x, pull + push, span), dual + span * pull
            dual -= dual.mean()
            sizes.append(float(np.sqrt(x @ x + dual @ dual)))
            x, dual = x / sizes[-1], dual / sizes[-1]
        settled = np.cumsum(np.log(sizes))[iterations // 2 :]
        return -float(np.polyfit(np.arange(len(settled)), settled, 1)[0])
