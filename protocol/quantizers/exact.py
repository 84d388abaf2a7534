"""`range = "none"`: each value crosses the wire as a float64, and its code is its bit pattern."""

import struct

import numpy as np

from ..arrays import Flags, Floats, Integers, Vector
from ..parameters import Parameters
from .base import FLOAT64_LEVELS, Message, QuantizerSetup, Range

_FLOAT, _INTEGER = struct.Struct("d"), struct.Struct("q")


class Exact(Range[Parameters, None]):
    accepts_floats = accepts_rows = is_exact = keeps_pace = True

    def __init__(self, setup: QuantizerSetup, params: Parameters) -> None:
        super().__init__(setup, params)
        self.levels = FLOAT64_LEVELS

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
