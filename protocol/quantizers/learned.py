"""`range = "learned"`: like `pooled`, but the quantizer's axes are also learnt from the codes.

On an ill-conditioned problem, rounding all coordinates alike excites the stiff directions. Here the steps are the rows
b_k of a matrix B. With q′ and q″ the last two decoded values, β a momentum and L the highest code, the next value is

    q = q′ + β·(q′ − q″) + Σ_k (code_k − L/2)·b_k

When the codes of two rows agree in sign, now or recently, those rows rotate towards each other. For large n, B stays
diagonal. docs/formats.md lists each operation in order. The constants were found by experiment.
"""

from math import fsum, sqrt
from typing import TypeAlias

import numpy as np

from ..arrays import Flags, Floats, Integers, Vector, solve_each
from ..serialization import Parameters
from .base import Message, QuantizerSetup, Range
from .uniform import RESOLUTION

MOST_DENSE_DIMENSION = 128
"""The largest n for which B is a full matrix. A larger one takes too long to learn, and to solve with in each round."""
_VOTES = {  # Keyed by the least number of levels: base, size, lag1 and lag2, as in `Pooled`.
    2: (1.02, 0.0, 0.35, 0.12),
    3: (0.82, 0.28, 0.28, 0.04),
    4: (0.745, 0.47, 0.32, 0.06),
    8: (0.68, 1.3, 0.2, 0.0),
}
_POOLING, _WIDE_POOLING = 0.75, 0.5
"""The mean vote's weight in each step factor. It is lower for large n, or idle coordinates would outvote the rest."""
_MOMENTUM = 0.2
_LEAN_NOW, _LEAN_LATELY = 0.0215, 0.025
"""How far two rows of B rotate together when their codes agree now, or agreed recently. Both are divided by √n."""

State: TypeAlias = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
"""The state is q′, q′ − q″, B or its diagonal, the last two codes as u in [−1, 1], and the codes' running mean."""


def _combined(weights: Floats, steps: Floats) -> Floats:
    """Returns Σ_k weights_k·b_k, summed in order because a BLAS product may round differently on another machine."""
    return weights * steps if steps.ndim == weights.ndim else np.add.reduce(weights[..., None] * steps, -2)


def _in_steps(offset: Floats, steps: Floats) -> Floats:
    """Returns the weights with which the steps add up to `offset`."""
    if steps.ndim == offset.ndim:
        return offset / steps
    try:
        return solve_each(steps.mT, offset)
    except np.linalg.LinAlgError:
        if offset.ndim > 1:  # Only the senders whose B is singular get a least-squares solution.
            return np.array(list(map(_in_steps, offset, steps)))
        return np.asarray(np.linalg.lstsq(steps.T, offset)[0], np.float64)


def _exact_sums(votes: Floats) -> Vector:
    """Sums along the last axis with one rounding, so that the order cannot matter."""
    if votes.ndim == 1:
        return fsum(votes.tolist())
    if votes.shape[-1] == 1:
        return votes
    return np.reshape(list(map(fsum, votes.reshape(-1, votes.shape[-1]).tolist())), (*votes.shape[:-1], 1))


class Learned(Range[Parameters, State]):
    accepts_rows = True
    is_repeatable = False  # The encoder solves with B, whose last bits differ between machines. Decoding is exact.

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        self._votes = _VOTES[max(key for key in _VOTES if key <= setup.levels)]

    def init(self, zeros: Vector) -> State:
        zeros = np.asarray(zeros)
        n = zeros.shape[-1]
        steps = zeros[..., None] + np.eye(n) if 1 < n <= MOST_DENSE_DIMENSION else zeros + 1
        return zeros, zeros, self.setup.step * steps, zeros, zeros, zeros

    def encode_rows(self, state: State, values: Floats) -> tuple[Integers, Flags]:
        centre, move, steps = state[:3]
        nearest = np.floor(_in_steps(values - centre - _MOMENTUM * move, steps) + self.half + 0.5)
        codes = np.fmin(np.fmax(nearest, 0.0), self.top)  # These two also turn NaN into a valid code.
        return codes.astype(np.int64), codes != nearest

    def encode(self, state: State, values: Vector, rng: np.random.Generator) -> Message:
        codes, outside = self.encode_rows(state, np.asarray(values))
        return Message(codes, (), int(np.count_nonzero(outside)))

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        assert message is not None
        (centre, move, steps, last, before, lately), (base, size, lag1, lag2) = state, self._votes
        u = (np.asarray(message.codes) - self.half) / self.half
        taken, n = _combined(u, steps), u.shape[-1]
        move = _MOMENTUM * move + self.half * taken
        decoded, votes = centre + move, u * (size * u + lag1 * last + lag2 * before)
        pooling = _WIDE_POOLING if n > MOST_DENSE_DIMENSION else _POOLING
        factors = base + (1 - pooling) * votes + pooling * _exact_sums(votes) / n
        largest = np.maximum.reduce(np.abs(decoded), -1, keepdims=u.ndim > 1, initial=self.setup.scale / 4)
        least = 4 * RESOLUTION * largest
        if steps.ndim == u.ndim:
            steps = np.maximum(factors * steps, least)
        else:
            lean, lag = (_LEAN_NOW * u + _LEAN_LATELY * lately) / sqrt(n), _LEAN_LATELY * u / sqrt(n)
            earlier = _combined(lately, steps)
            steps = (1 - u * lean - lag * lately)[..., None] * steps
            steps += lean[..., None] * taken[..., None, :]
            steps += lag[..., None] * earlier[..., None, :]
            steps *= np.maximum(factors, least / np.maximum.reduce(np.abs(steps), -1))[..., None]
        centre, move = (decoded, move) if self.recentres else (centre, 0 * move)
        return decoded, (centre, move, steps, u, last, (lately + u) / 2)

    def extent(self, state: State, message: Message) -> tuple[Vector, Vector]:
        centre, move, steps, *_ = state
        return centre + _MOMENTUM * move, self.half * _combined(np.ones(len(centre)), np.abs(steps))
