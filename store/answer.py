"""How far the agents' states are from each other, and from an optimum."""

import numpy as np

from ..protocol.arrays import Floats


def disagreement(x: Floats) -> Floats:
    """max_i ‖x_i − x̄‖, over the last two axes."""
    spread: Floats = np.linalg.norm(x - x.mean(axis=-2, keepdims=True), axis=-1).max(axis=-1)
    return spread


def errors(x: Floats, optimum: Floats) -> tuple[Floats, Floats]:
    """‖x − x*‖ over all agents stacked, and max_i ‖x_i − x*‖ / max(1, ‖x*‖); over the last two axes."""
    each = np.linalg.norm(x - optimum, axis=-1)
    return np.linalg.norm(each, axis=-1), each.max(axis=-1) / max(1.0, float(np.linalg.norm(optimum)))
