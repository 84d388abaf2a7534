"""What the gradient methods share: a step size η, which may fall."""

from ...protocol.arrays import Vector
from ...protocol.parameters import NonNegative, Parameters, Positive
from .base import LocalCost


class StepParams(Parameters, frozen=True):
    step_size: Positive
    relaxation: Positive
    step_decay: NonNegative | None = None


def gradient(cost: LocalCost, params: StepParams, x: Vector) -> Vector:
    """The k-th is divided by 1 + k·step_decay, which makes η fall and leaves each method's equations as they are."""
    if not params.step_decay:
        return cost.gradient(x)
    slowing = 1 + cost.gradients * params.step_decay
    return cost.gradient(x) / slowing
