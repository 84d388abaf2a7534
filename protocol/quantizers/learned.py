"""`range = "learned"`: as `pooled`, but the axes along which it quantizes are learnt from the codes too.

On an ill-conditioned problem a vector moves far along some directions and hardly at all along others, and rounding
each coordinate alike stirs up the stiff ones. Here the rows b_k of a matrix B are the steps:

    q = q′ + β·(q′ − q″) + Σ_k (code_k − L/2)·b_k

Where two codes agree in sign, now or lately, their rows lean towards each other. docs/formats.md has each operation in
order. For large n, B stays diagonal. The constants were found by experiment.
"""

from math import fsum, sqrt
from typing import TypeAlias

import numpy as np

from ..arrays import Flags, Floats, Integers, Vector, solve_each
from ..serialization import Parameters
from .base import Message, QuantizerSetup, Range
from .uniform import RESOLUTION

MOST_DENSE_DIMENSION = 128
"""Above this, n×n matrices take too long to learn, and to solve with in each round."""
_VOTES = {  # From this many levels: base, size, lag1 and lag2, as for `pooled`.
    2: (1.02, 0.0, 0.35, 0.12),
    3: (0.82, 0.28, 0.28, 0.04),
    4: (0.745, 0.47, 0.32, 0.06),
    8: (0.68, 1.3, 0.2, 0.0),
}
_POOLING, _WIDE_POOLING = 0.75, 0.5
"""The mean vote's share of each factor. It is less for large n, where resting coordinates would outvote the others."""
_MOMENTUM = 0.2
_LEAN_NOW, _LEAN_LATELY = 0.0215, 0.025
"""How far rows lean together when their codes agree now, or agreed lately. Each is divided by √n."""

State: TypeAlias = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
"""The state is q′, q′ − q″, B or its diagonal, the last two codes as u in [−1, 1], and the codes' running mean."""


def _combined(weights: Floats, steps: Floats) -> Floats:
    """Adds the weighted rows in order, since a BLAS product may round differently on another machine."""
    total: Floats = weights * steps if steps.ndim == weights.ndim else np.add.reduce(weights[..., None] * steps, -2)
    return total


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
