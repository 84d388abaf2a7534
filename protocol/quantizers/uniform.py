"""The uniform quantizer, and the ranges that ignore the codes: `geometric`, `fixed` and the unquantized `none`.

The levels lie a step l apart, around the previous decoded value c. With L = levels − 1, a value s decodes to q:

    code = clip(floor((s − c)/l + L/2 + 0.5), 0, L)        q = c + (code − L/2)·l
"""

import struct
from functools import lru_cache
from math import floor
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..arrays import Flags, Floats, Integers, Vector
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
        floored: Floats = np.maximum(step, np.maximum(4 * RESOLUTION * np.abs(decoded), self.least_step))
        return floored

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


class Fixed(Geometric):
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
