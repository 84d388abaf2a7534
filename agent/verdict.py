"""Distributed termination detection: how nodes with no coordinator learn whether all of them have converged.

After each round a node grades itself with a `Level`. With N agents, each of its frames carries the *vote*

    min(level·N, 1 + the least vote of its neighbours)

The vote tends to the minimum over all nodes of level·N + d, where d < N is the distance in hops. So a vote of at least
level·N shows that every node had that level within the last N rounds. Voting needs no common clock, and the vote falls
as soon as one node's level does.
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
"""A gradient counts as saturated if it is unchanged at a distance of this many times the size of x."""
_SMOOTHING = 0.2


class Level(IntEnum):
    MOVING = 0
    DISPUTED = 1
    """The node is NEAR, but a neighbour was given a different demand or different offline agents."""
    NEAR = 2
    """The node's x is steady to about one part in a thousand, so its output is safe to act on."""
    SETTLED = 3
    AT_LIMIT = 4
    """The node's output is at a limit, and the price is moving further past that limit."""


def length(vector: Vector) -> float:
    return abs(vector) if isinstance(vector, float) else sqrt(np.vdot(vector, vector))


class Rest:
    """Counts the consecutive rounds in which some vectors have stayed within a tolerance of fixed anchor values."""

    def __init__(self) -> None:
        self.rounds = 0
        self._anchors: Sequence[Vector] = ()

    def see(self, vectors: Sequence[tuple[Vector, float]], gap: float, tolerance: float) -> None:
        """Records a round's (vector, least scale) pairs, x first. `gap` is the largest distance to a neighbour's x."""
        is_still = bool(self._anchors) and gap < tolerance * vectors[0][1]
        for (vector, size), anchor in zip(vectors, self._anchors, strict=False):
            is_still = is_still and length(vector - anchor) < tolerance * max(size, length(vector))
        if is_still:
            self.rounds += 1
        else:
            self.rounds, self._anchors = 0, [1.0 * vector for vector, _ in vectors]

    def has_lasted(self, share: float, rounds: int) -> bool:
        """Whether the rest has lasted for `share` of `rounds`. A slow run must rest longer, to rule out slow drift."""
        return self.rounds >= max(LEAST_REST, share * rounds)


class Limit:
    """Anti-windup: detects a scalar x that drifts where the gradient is constant, like a price at infeasible demand.

    Once all nodes detect this, a restoring term (the spring) is added to the gradient. Otherwise the price would grow
    without bound, and the outputs would stay at their limits long after the demand had become feasible again.
    """

    def __init__(self, gradient: Callable[[Floats], Floats], scale: float) -> None:
        self._gradient, self._scale = gradient, scale
        self._mean = self._slope = self._direction = self._wall = 0.0
        self._stiffness: float | None = None
        """The spring constant, or None while the spring is off."""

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
        """Returns the spring's term in the gradient. The spring is anchored at the x where the nodes first agreed."""
        if not is_agreed:
            self._wall, self._stiffness = x, None
            return 0.0
        if self._stiffness is None:
            span = float(np.nan_to_num(abs(self._slope - self._slope_beyond(x, -self._direction))))
            self._stiffness = min(span, _FAR * abs(self._slope)) / max(abs(self._wall), self._scale)
        return self._stiffness * self._direction * max(0.0, self._direction * (x - self._wall))
