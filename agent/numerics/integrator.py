"""Solves dx/dt = −∇f(x) − drive over one period, for costs with no closed form.

The method is Dormand–Prince 5(4), written here because SciPy's takes longer to set up than a whole round takes.
If it needs too many steps, the flow counts as stiff, and SciPy's LSODA takes over.
"""

import warnings
from typing import TypeAlias

import numpy as np

from ...protocol.arrays import Floats, norm
from ...protocol.errors import NotFinite, RunError
from .curvature import Map

TOLERANCE = 1e-7
"""The error allowed per step. It is relative to the distance moved, so the error shrinks as the run converges."""
_STIFF_DIMENSION = 500
"""The largest n for LSODA, which forms the Jacobian. Above it, many explicit steps are cheaper."""
_STIFF_ROUNDS = 50
_MOST_STEPS = 200_000
_MOST_OVERSHOOTS = 30

STAGES = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

Memory: TypeAlias = tuple[float, int]
"""The integrator's state between rounds: the next step size, and the rounds of LSODA left before explicit steps."""
FRESH: Memory = (0.0, 0)


def growth(excess: float) -> float:
    """Returns the factor for the next step's length, after a step whose error was `excess` times the allowed one."""
    factor: float = 0.85 * (excess + 1e-10) ** -0.2
    return min(5.0, max(0.1, factor))


def step_budget(n: int) -> int:
    """Returns how many explicit steps one period may take before the flow counts as stiff."""
    return 80 + n // 3 if n <= _STIFF_DIMENSION else _MOST_STEPS


class Integrator:
    def __init__(self, gradient: Map, scale: float, resolution: float, noise: float = 0.0) -> None:
        """Errors below the gradient's relative `resolution`, or below its absolute `noise`, are tolerated."""
        self._gradient, self._scale, self._rounding, self._noise = gradient, scale, 4 * resolution, noise

    def flow(self, x: Floats, drive: Floats, span: float, memory: Memory) -> tuple[Floats, Memory]:
        step, stiff_rounds = memory
        if stiff_rounds:
            return self._stiff(x, drive, span), (step, stiff_rounds - 1)
        x, left, step = self._explicit(x, drive, span, step or span)
        if not left:
            return x, (step, 0)
        if len(x) > _STIFF_DIMENSION:
            raise _stuck()
        return self._stiff(x, drive, left), (step, _STIFF_ROUNDS)

    def _explicit(self, x: Floats, drive: Floats, left: float, step: float) -> tuple[Floats, float, float]:
        """Integrates for the time `left`, within `step_budget`. Returns x, the time remaining and the next step."""
        slopes = np.empty((7, len(x)))
        slopes[0] = self._gradient(x) + drive
        size, push, moved, overshoots = self._scale + norm(x), norm(drive), 0.0, 0
        for _ in range(step_budget(len(x))):
            h = left if left < 1.1 * step else step
            try:
                for stage, weights in enumerate(STAGES, 1):
                    change = h * weights.dot(slopes[:stage])
                    np.add(self._gradient(x - change), drive, out=slopes[stage])
            except NotFinite:
                # A trial step that is too long may leave the cost's domain although the flow does not.
                overshoots, step = overshoots + 1, h / 4
                if overshoots > _MOST_OVERSHOOTS:
                    raise
                continue
            distance = norm(change)
            allowed = TOLERANCE * (moved + distance) + self._rounding * (size + h * push) + h * self._noise
            excess = h * norm(ERROR.dot(slopes)) / allowed
            proposal = h * growth(excess)
            if not excess <= 1:
                step = proposal
                continue
            x, moved, slopes[0] = x - change, moved + distance, slopes[6]
            if h == left:
                return x, 0.0, max(step, proposal) if h < step else proposal
            left, step = left - h, proposal
        return x, left, step

    def _stiff(self, x: Floats, drive: Floats, span: float) -> Floats:
        from scipy.integrate import odeint

        size = self._scale + norm(x)
        with warnings.catch_warnings(action="ignore"):
            path, outcome = odeint(
                lambda change, _: -self._gradient(x + change) - drive,
                np.zeros_like(x),
                [0.0, span],
                rtol=TOLERANCE / 10,
                atol=16 * self._rounding * size + span * self._noise,
                mxstep=_MOST_STEPS,
                full_output=True,
            )
        if outcome["message"] != "Integration successful.":
            raise _stuck()
        end: Floats = x + path[-1]
        return end


def _stuck() -> RunError:
    return RunError(
        "the flow could not be integrated over one period. The gradient must be continuous, and the same "
        "each time for the same x. If it is, lower algorithm.gain."
    )
