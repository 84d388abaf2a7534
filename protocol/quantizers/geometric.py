"""The paper's range, l(k) = step·e^(−decay·k); and `fixed`, its contrast, in which l is constant."""

from typing import TypeAlias

import numpy as np

from ..arrays import Vector
from ..parameters import Parameters
from .base import Message, QuantizerSetup
from .uniform import RESOLUTION, Uniform

State: TypeAlias = tuple[Vector, Vector]


class Geometric(Uniform[Parameters, State]):
    zooms_out, shrinks, accepts_rows = False, True, True

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        self.shrink = setup.shrink if self.shrinks else 1.0

    def init(self, zeros: Vector) -> State:
        return zeros, self.setup.step

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        assert message is not None
        centre, step = state
        decoded = centre + (message[0] - self.half) * step
        step = step * self.shrink
        if not isinstance(decoded, float):
            step = self.floored(
                step, decoded if decoded.shape[-1] == 1 else np.abs(decoded).max(axis=-1, keepdims=True)
            )
        elif step < self.least_step or step < 4 * RESOLUTION * abs(decoded):  # Seldom, and the call is slow.
            step = self.floored(step, decoded)
        return decoded, (decoded if self.recentres else centre, step)

    def has_lost(self, state: State, values: Vector) -> bool:
        """Whether `values` lie beyond all the distance that the shrinking range can still travel."""
        centre, step = state
        if self.shrink >= 1 or not self.recentres:
            return False
        return bool(np.max(np.abs(values - centre)) > self.half * step / (1 - self.shrink))


class Fixed(Geometric):
    shrinks = False
