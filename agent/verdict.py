"""How nodes with no coordinator find out how all of them are doing.

After each round a node grades itself with a `Level`. With N agents, each of its frames carries the *vote*

    min(level·N, 1 + the least vote of its neighbours)

That tends to the least of level·N + distance over all nodes, and no distance reaches N. So a vote of at least level·N
shows that every node had that level within the last N rounds. It needs no common clock, and falls as soon as one node's
level does.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import IntEnum
from math import copysign, sqrt

import numpy as np

from ..protocol.arrays import Floats, Vector
from ..protocol.errors import UserCodeError

LEAST_REST = 10
_FAR = 1000.0
"""A gradient that stays the same for this many times the size of x has reached its limit."""
_SMOOTHING = 0.2


class Level(IntEnum):
    MOVING = 0
    DISPUTED = 1
    """It is near, and a neighbour was told another demand, or other offline agents."""
    NEAR = 2
    """It has come to rest within about a thousandth, so that its output is safe to act on."""
    SETTLED = 3
    AT_LIMIT = 4
    """Its output is at a limit, and the price pushes it further."""


def length(vector: Vector) -> float:
    return abs(vector) if isinstance(vector, float) else sqrt(np.vdot(vector, vector))


class Rest:
    """Counts for how many rounds some vectors have stayed near where they were."""

    def __init__(self) -> None:
        self.rounds = 0
        self._anchors: Sequence[Vector] = ()

    def see(self, vectors: Sequence[tuple[Vector, float]], gap: float, tolerance: float) -> None:
        """Each vector comes with its least size, and the first is x. `gap` is the farthest neighbour's distance."""
        is_still = bool(self._anchors) and gap < tolerance * vectors[0][1]
        for (vector, size), anchor in zip(vectors, self._anchors, strict=False):
            is_still = is_still and length(vector - anchor) < tolerance * max(size, length(vector))
        if is_still:
            self.rounds += 1
        else:
            self.rounds, self._anchors = 0, [1.0 * vector for vector, _ in vectors]

    def has_lasted(self, share: float, rounds: int) -> bool:
        """The slower a run, the longer it must rest, or a slow drift would pass for rest."""
        return self.rounds >= max(LEAST_REST, share * rounds)


class Limit:
    """Notices that a scalar x drifts where the gradient no longer changes, as a price does at an impossible demand.

    Once that is so at every node, a spring holds x back. Otherwise the price would wind up, and the outputs would stay
    at their limits long after the demand had become possible again.
    """

    def __init__(self, gradient: Callable[[Floats], Floats], scale: float) -> None:
        self._gradient, self._scale = gradient, scale
        self._mean = self._slope = self._direction = self._wall = 0.0
        self._stiffness: float | None = None
        """It is None while there is no spring."""

    def _slope_beyond(self, x: float, direction: float) -> float:
        with suppress(UserCodeError), np.errstate(all="ignore"):  # A user's cost may not be defined so far out.
            return float(self._gradient(np.array([x + direction * _FAR * max(abs(x), self._scale)]))[0])
        return np.nan

    def is_reached(self, x: float, slope: float, is_at_rest: bool) -> bool:
        if self._stiffness is None:
            self._direction = copysign(1.0, x - self._mean)
        may_be = self._stiffness is not None or (slope == self._slope and not is_at_rest)
        self._mean, self._slope = self._mean + _SMOOTHING * (x - self._mean), slope
        return may_be and slope == self._slope_beyond(x, self._direction)

    def pull(self, x: float, is_agreed: bool) -> float:
        """Returns what the spring adds to the gradient. It starts where x is when the nodes first agree."""
        if not is_agreed:
            self._wall, self._stiffness = x, None
            return 0.0
        if self._stiffness is None:
            span = float(np.nan_to_num(abs(self._slope - self._slope_beyond(x, -self._direction))))
            self._stiffness = min(span, _FAR * abs(self._slope)) / max(abs(self._wall), self._scale)
        return self._stiffness * self._direction * max(0.0, self._direction * (x - self._wall))
