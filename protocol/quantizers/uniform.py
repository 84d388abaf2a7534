"""The uniform quantizer, the ranges that are built on it, and the unquantized `none`.

The levels lie a step l apart, around the previous decoded value c. With L = levels − 1, a value s decodes to q:

    code = clip(floor((s − c)/l + L/2 + 0.5), 0, L)        q = c + (code − L/2)·l

`geometric` and `fixed` ignore the codes. `adaptive`, `tracking` and `pooled` adapt their step to past codes, so no
scale is sent. Their constants were found by experiment.
"""

import struct
from bisect import bisect_right
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from math import floor
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from ..arrays import Codes, Flags, Floats, Integers, Vector
from ..serialization import Parameters
from .base import Message, P, QuantizerSetup, Range

RESOLUTION = 2.0**-52
"""A step is at least RESOLUTION·max(4|c|, S_0), where S_0 is the problem's scale, or a converged range would vanish."""

_unclipped = lru_cache(1024)(Message)
S = TypeVar("S", bound=tuple[Vector, Vector, *tuple[Any, ...]])


class Uniform(Range[P, S]):
    """The base class of the uniform ranges, with their shared encoder. Each state starts with the centre and the step.

    Where n = 1 the vectors may be plain floats. A subclass that needs arrays sets `accepts_floats = False`.
    """

    accepts_floats = True

    def __init__(self, setup: QuantizerSetup, params: P) -> None:
        super().__init__(setup, params)
        self.least_step = RESOLUTION * setup.scale

    def encode(self, state: S, values: Vector, rng: np.random.Generator) -> Message:
        if type(values) is not float:
            codes, outside = self.encode_rows(state, np.asarray(values))
            return Message(codes, (), int(np.count_nonzero(outside)))
        code = floor((values - state[0]) / state[1] + self.half + 0.5)
        return _unclipped(code) if 0 <= code <= self.top else Message(self.top if code > 0 else 0, (), 1)

    def encode_rows(self, state: S, values: Floats) -> tuple[Integers, Flags]:
        nearest = np.floor((values - state[0]) / state[1] + self.half + 0.5)
        codes = np.minimum(np.maximum(nearest, 0.0), self.top)
        return codes.astype(np.int64), codes != nearest

    def floored(self, step: Vector, decoded: Vector) -> Vector:
        """Returns the step, raised if necessary to the smallest that float64 can resolve at `decoded`."""
        if type(step) is float and type(decoded) is float:
            return max(step, 4 * RESOLUTION * abs(decoded), self.least_step)
        return np.maximum(step, np.maximum(4 * RESOLUTION * np.abs(decoded), self.least_step))

    def step(self, state: S) -> Vector:
        return np.broadcast_to(state[1], np.shape(state[0]))

    def extent(self, state: S, message: Message) -> tuple[Vector, Vector]:
        return state[0], self.half * state[1]


GeometricState: TypeAlias = tuple[Vector, Vector]


class Geometric(Uniform[Parameters, GeometricState]):
    """The paper's range, whose step in round k is l(k) = step·e^(−decay·k)."""

    zooms_out, shrinks, accepts_rows = False, True, True

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        self.shrink = setup.shrink if self.shrinks else 1.0

    def init(self, zeros: Vector) -> GeometricState:
        return zeros, self.setup.step

    def decode(self, state: GeometricState, message: Message | None) -> tuple[Vector, GeometricState]:
        assert message is not None
        centre, step = state
        decoded = centre + (message[0] - self.half) * step
        step = step * self.shrink
        if not isinstance(decoded, float):
            largest = decoded if decoded.shape[-1] == 1 else np.abs(decoded).max(axis=-1, keepdims=True)
            step = self.floored(step, largest)
        elif step < self.least_step or step < 4 * RESOLUTION * abs(decoded):  # This test avoids a slow call.
            step = self.floored(step, decoded)
        return decoded, (decoded if self.recentres else centre, step)

    def has_lost(self, state: GeometricState, values: Vector) -> bool:
        """Returns whether `values` are further from the centre than the sum of all future steps can cover."""
        centre, step = state
        if self.shrink >= 1 or not self.recentres:
            return False
        return bool(np.max(np.abs(values - centre)) > self.half * step / (1 - self.shrink))


class FixedStep(Geometric):
    """A range with a constant step. It serves to show why the step must shrink."""

    shrinks = False


_FLOAT, _INTEGER = struct.Struct("d"), struct.Struct("q")


class Exact(Range[Parameters, None]):
    """`range = "none"`: each value crosses the wire as a float64, and its code is its bit pattern."""

    accepts_floats = accepts_rows = is_exact = keeps_pace = True

    def init(self, zeros: Vector) -> None:
        return None

    def encode(self, state: None, values: Vector, rng: np.random.Generator) -> Message:
        if type(values) is float:
            return Message(_INTEGER.unpack(_FLOAT.pack(values))[0])
        return Message(np.array(values, np.float64).view(np.int64))

    def encode_rows(self, state: None, values: Floats) -> tuple[Integers, Flags]:
        return values.copy().view(np.int64), np.zeros(values.shape, bool)

    def decode(self, state: None, message: Message | None) -> tuple[Vector, None]:
        assert message is not None
        if isinstance(message.codes, int):
            return _FLOAT.unpack(_INTEGER.pack(message.codes))[0], None
        return message.codes.view(np.float64), None


_INNER_FACTOR = 0.89
_OUTER_FACTORS: dict[int, tuple[float, tuple[float, ...]]] = {
    # Keyed by levels: the step's factor after a jump between the outermost codes, and after runs of 1 to 5 of one.
    2: (0.92, (1.0, 0.95, 1.1, 1.45, 1.6)),
    3: (0.92, (0.95, 1.1, 1.5, 1.5, 1.6)),
    4: (1.2, (1.1, 1.3, 1.4, 1.6, 1.6)),
}
_KINDS = 5  # The kinds of code are: lowest, low, in the inner half, high, and highest.

_Tables: TypeAlias = tuple[Callable[[Any], Any], Any, Any]
"""A function that gives a code's kind, and the tables of factors and of next rows, both indexed by row plus kind."""
AdaptiveState: TypeAlias = tuple[Vector, Vector, Codes]


class Adaptive(Uniform[Parameters, AdaptiveState]):
    """`range = "adaptive"`: each coordinate's step follows from its own past codes, as in Jayant's speech coders.

    A code in the inner half shrinks the step. A run of equal outermost codes grows it, and faster the longer the run
    lasts, so clipping is how this range zooms out. With 2 or 3 levels a short run is only rounding noise, and still
    shrinks the step. The state is the centre, the step, and a table row that encodes the current run's signed length.
    """

    accepts_rows = True
    noisy_loop_gains: ClassVar[Mapping[int, float]] = {2: 0.55, 3: 0.8}
    later_factors: ClassVar[tuple[float, ...]] = ()
    """The step's factors after runs of 6 or more equal outermost codes."""

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        flip, runs = _OUTER_FACTORS[min(setup.levels, 4)]
        runs += self.later_factors
        self._longest = longest = len(runs)
        edges = [1, -(-self.top // 4), 3 * self.top // 4 + 1, self.top]
        factors: list[float] = []
        following: list[int] = []
        for run in range(-longest, longest + 1):
            down, up = (min(max(sign * run, 0) + 1, longest) for sign in (-1, 1))
            factors += [flip if run > 0 else runs[down - 1], 1.0, _INNER_FACTOR, 1.0, flip if run < 0 else runs[up - 1]]
            following += map(self._row, (-down, 0, 0, 0, up))
        self._for_floats: _Tables = partial(bisect_right, edges), factors, following
        self._for_arrays: _Tables = (
            partial(np.array(edges).searchsorted, side="right"),
            np.array(factors),
            np.array(following),
        )

    def _row(self, run: int) -> int:
        return _KINDS * (run + self._longest)

    def init(self, zeros: Vector) -> AdaptiveState:
        return zeros, zeros + self.setup.step, self._row(0)

    def decode(self, state: AdaptiveState, message: Message | None) -> tuple[Vector, AdaptiveState]:
        assert message is not None
        (centre, step, memory), codes = state, message.codes
        kind_of, factors, following = self._for_floats if type(codes) is int else self._for_arrays
        decoded, entry = centre + (codes - self.half) * step, memory + kind_of(codes)
        step = self.floored(step * factors[entry], decoded)
        return decoded, (decoded if self.recentres else centre, step, following[entry])


class Tracking(Adaptive):
    """`range = "tracking"`: the adaptive range, made to grow quickly after a long time at rest.

    After convergence the steps are as small as rounding errors, and `adaptive` needs about 70 rounds to zoom out again.
    This range grows faster once a run of outermost codes is too long to be due to chance.
    """

    later_factors = (4.0,)


_VOTES = {  # Keyed by the least number of levels: `Pooled`'s base, then size, lag1 and lag2 in hundredths.
    2: (1.03, 0, 25, 11),
    3: (0.82, 28, 28, 4),
    4: (0.745, 47, 32, 6),
    8: (0.68, 130, 20, 0),
}
_FINEST = 1023
"""The largest integer that represents `Pooled`'s u = 1. Integer votes sum exactly in any order, on any machine."""

PooledState: TypeAlias = tuple[Vector, Vector, Codes, Codes]


class Pooled(Uniform[Parameters, PooledState]):
    """`range = "pooled"`: an adaptive range in which the coordinates of a vector vote on the step together.

    Let u be a coordinate's code scaled to [−1, 1], and u′ and u″ its previous two. Its vote for the step's factor is

        base + size·u² + lag1·u·u′ + lag2·u·u″

    Large codes and repeated signs mean that the decoded value lags, so the step grows. A coordinate's factor is half
    the vector's mean vote, which removes most jitter, and half its own vote, so that a single lagging coordinate can
    catch up. This suits fast methods, such as ADMM. The state is the centre, the step, u′ and u″.
    """

    keeps_pace = accepts_rows = True

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        base, self._size, self._lag1, self._lag2 = _VOTES[max(key for key in _VOTES if key <= setup.levels)]
        # A fast method converges only as fast as the step shrinks. The cap on `pace` lets the step still grow.
        self._base = base - 0.5 * min(setup.pace, 0.3)
        self._unit = min(self.top, _FINEST)
        self._weight = 1 / (200 * self._unit * self._unit)

    def init(self, zeros: Vector) -> PooledState:
        return zeros, zeros + self.setup.step, 0, 0

    def decode(self, state: PooledState, message: Message | None) -> tuple[Vector, PooledState]:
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
