"""A quantizer of your own: each coordinate's sign, and one float for their mean size."""

import numpy as np
from numpy.typing import NDArray

import qdpd

Vector = NDArray[np.float64]


class ScaledSign:
    """Its state is the centre of its range. qdpd calls this with the set-up and `quantizer.params`."""

    levels = 2
    side_floats = 1

    def __init__(self, setup: qdpd.QuantizerSetup, damping: float = 1.0) -> None:
        self.damping = damping
        # CHOCO and LEAD send differences, which shrink towards 0. Other methods' values stay near the last one.
        self.recentres = not setup.differences

    def init(self, zeros: Vector) -> Vector:
        return zeros

    def encode(self, state: Vector, values: Vector, rng: np.random.Generator) -> qdpd.Message:
        change = values - state
        size = np.abs(change).mean()
        if size and not self.recentres:
            # LEAD diverges if what it is sent falls short. With this size, it is right along the change's direction.
            size = (change**2).mean() / size
        return qdpd.Message(change > 0, side=(self.damping * size,))

    def decode(self, state: Vector, message: qdpd.Message) -> tuple[Vector, Vector]:
        decoded = state + (2 * message.codes - 1) * message.side[0]
        return decoded, decoded if self.recentres else state
