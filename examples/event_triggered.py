"""An event-triggered quantizer: the paper's shrinking range, silent while the state stays near the last value."""

import numpy as np
from numpy.typing import NDArray

import qdpd

Vector = NDArray[np.float64]
State = tuple[Vector, float]


class EventTriggered:
    """Speaks only when some coordinate is more than `threshold` steps from what the neighbours hold."""

    may_be_silent = True

    def __init__(self, setup: qdpd.QuantizerSetup, threshold: float = 0.5) -> None:
        self.setup, self.threshold, self.half = setup, threshold, (setup.levels - 1) / 2

    def init(self, zeros: Vector) -> State:
        return zeros, self.setup.step

    def encode(self, state: State, values: Vector, rng: np.random.Generator) -> qdpd.Message | None:
        centre, step = state
        steps = (values - centre) / step
        if np.abs(steps).max() <= self.threshold:
            return None
        return qdpd.Message(np.clip(np.floor(steps + self.half + 0.5), 0, 2 * self.half))

    def decode(self, state: State, message: qdpd.Message | None) -> tuple[Vector, State]:
        centre, step = state
        decoded = centre if message is None else centre + (message.codes - self.half) * step
        # For a method that sends differences the range stays centred on zero, and silence means no change.
        return decoded, (
            centre if self.setup.differences else decoded,
            max(step * self.setup.shrink, 1e-15 * self.setup.scale),
        )
