"""`range = "pooled"`: an adaptive range in which the coordinates of a vector vote on the step together.

With u in [−1, 1] a coordinate's code, and u′ and u″ its two codes before, the coordinate votes for the factor

    base + size·u² + lag1·u·u′ + lag2·u·u″

Large codes and repeated signs mean that the decoded value lags, so the step grows. Half of each coordinate's
factor is the vector's mean vote, which removes most jitter; half is its own, so that a lone straggler can catch
up. This suits methods that converge fast, such as ADMM. The constants were found by experiment.
"""

from typing import TypeAlias

from ..arrays import Codes, Vector
from ..parameters import Parameters
from .base import Message, QuantizerSetup
from .uniform import Uniform

_VOTES = {  # From this many levels: base, then size, lag1 and lag2 in hundredths.
    2: (1.03, 0, 25, 11),
    3: (0.82, 28, 28, 4),
    4: (0.745, 47, 32, 6),
    8: (0.68, 130, 20, 0),
}
_FINEST = 1023
"""u is kept as a whole number up to this, so that the sum of votes is exact in any order, on any machine."""

State: TypeAlias = tuple[Vector, Vector, Codes, Codes]
"""The state is c, l, u′ and u″."""


class Pooled(Uniform[Parameters, State]):
    keeps_pace = accepts_rows = True

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        base, self._size, self._lag1, self._lag2 = _VOTES[max(key for key in _VOTES if key <= setup.levels)]
        # A fast method is held back by how fast the step shrinks. The cap leaves room to grow.
        self._base = base - 0.5 * min(setup.pace, 0.3)
        self._unit = min(self.top, _FINEST)
        self._weight = 1 / (200 * self._unit * self._unit)

    def init(self, zeros: Vector) -> State:
        return zeros, zeros + self.setup.step, 0, 0

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        assert message is not None
        (centre, step, last, before), codes = state, message.codes
        decoded = centre + (codes - self.half) * step
        u = 2 * codes - self.top
        if self._unit < self.top:
            u = u * self._unit // self.top
        votes = u * (self._size * u + self._lag1 * last + self._lag2 * before)
        mean = votes if isinstance(votes, int) else votes.sum(axis=-1, keepdims=True) / votes.shape[-1]
        step = self.floored(step * (self._base + (votes + mean) * self._weight), decoded)
        return decoded, (decoded if self.recentres else centre, step, u, last)
