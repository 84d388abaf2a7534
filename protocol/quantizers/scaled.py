"""The ranges that send their scale with each message, as a float32: `top-k`, `rand-k` and `norm`."""

from typing import Annotated, TypeAlias

import numpy as np
from msgspec import Meta

from ..arrays import Floats, Integers, Vector, shuffled_keys
from ..serialization import Parameters
from .base import MOST_SIDE, Message, Range

State: TypeAlias = tuple[Floats, int]
"""The centre of the range, and how many messages have been sent."""


class SparseParams(Parameters, frozen=True):
    keep: Annotated[int, Meta(ge=1, le=2**53)] | None = None


class Sparse(Range[SparseParams, State]):
    """Sends only `keep` coordinates of the value minus the centre c, with a scale r. With L the highest code:

        q_k = c_k + (code − L/2)·r/(L/2) for a coordinate that is sent, and q_k = c_k for any other

    q is the decoded value. c is the previous q, so an omitted change is sent later. For an algorithm that sends
    differences, c is zero.
    """

    parameters, side_floats, is_repeatable = SparseParams, 1, False

    @classmethod
    def codes_sent(cls, params: SparseParams, n: int) -> int:
        """Returns `keep`, which defaults to a tenth of the coordinates, rounded up."""
        return min(params.keep or -(-n // 10), n)

    def init(self, zeros: Vector) -> State:
        return np.asarray(zeros), 0

    def _nearest(self, chosen: Floats) -> tuple[Integers, tuple[float]]:
        """Returns the nearest codes and their least-squares scale, so that a message never increases the error."""
        radius = float(np.abs(chosen).max()) or 1.0
        codes = np.clip(np.floor((chosen / radius + 1) * self.half + 0.5), 0, self.top)
        u = codes / self.half - 1
        fitted = float((u * chosen).sum()) / (float((u * u).sum()) or 1.0)
        return codes.astype(np.int64), (float(np.float32(min(fitted, MOST_SIDE))),)

    def _decoded(self, state: State, message: Message, indices: Integers) -> tuple[Vector, State]:
        centre, count = state
        decoded = centre.copy()
        decoded[indices] += (message.codes - self.half) * (message.side[0] / self.half)
        return decoded, (decoded if self.recentres else centre, count + 1)


class TopK(Sparse):
    """Sends the coordinates that have changed most, with their indices."""

    def shows_indices(self, n: int) -> bool:
        return True

    def encode(self, state: State, values: Vector, rng: np.random.Generator) -> Message:
        difference = values - state[0]
        count = self.codes_sent(self.params, len(difference))
        indices = np.sort(np.argsort(-np.abs(difference), kind="stable")[:count])
        return Message(*self._nearest(difference[indices]), indices=indices)

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        assert message is not None and message.indices is not None
        return self._decoded(state, message, message.indices)


class RandK(Sparse):
    """Sends random coordinates. Both ends draw them from the seed and the message count, so no indices are sent."""

    skips_at_random = True

    def indices(self, state: State, message: Message | None = None) -> Integers:
        n = len(state[0])
        count = self.codes_sent(self.params, n)
        return np.sort(np.argpartition(shuffled_keys(self.setup.seed, state[1], n), count - 1)[:count])

    def encode(self, state: State, values: Vector, rng: np.random.Generator) -> Message:
        return Message(*self._nearest((values - state[0])[self.indices(state)]))

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        assert message is not None
        return self._decoded(state, message, self.indices(state))


class Norm(Range[Parameters, Vector]):
    """`range = "norm"`: unbiased stochastic rounding of d, the value minus the centre c. r = ‖d‖∞ is sent as a float32.

        code = floor((d/r + 1)·L/2 + u),  u uniform on [0, 1)        q = c + (code − L/2)·r/(L/2)

    L is the highest code, and q the decoded value. The state is c: the previous q, or zero for an algorithm that sends
    differences. Source: QSGD (Alistarh et al., 2017), with the ∞-norm that LEAD uses.
    """

    side_floats = 1
    is_repeatable, rounds_at_random = False, True

    def init(self, zeros: Vector) -> Vector:
        return zeros

    def encode(self, state: Vector, values: Vector, rng: np.random.Generator) -> Message:
        difference = np.asarray(values - state)
        # Rounded up, so that no coordinate lies outside the radius that the receiver reads.
        radius = float(np.float32(min(float(np.abs(difference).max()) * (1 + 2**-23), MOST_SIDE)))
        position = (difference / (radius or 1.0) + 1) * self.half + rng.random(len(difference))
        return Message(np.clip(np.floor(position), 0, self.top).astype(np.int64), (radius,))

    def decode(self, state: Vector, message: Message | None) -> tuple[Vector, Vector]:
        assert message is not None
        decoded = state + (message.codes - self.half) * (message.side[0] / self.half)
        return decoded, decoded if self.recentres else state

    def extent(self, state: Vector, message: Message) -> tuple[Vector, Vector]:
        return state, message.side[0]
