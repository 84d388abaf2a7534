"""A range whose step halves every so many frames."""

from ..arrays import Vector
from ..serialization import Parameters
from .base import Message
from .uniform import Uniform

State = tuple[Vector, float, int]


class Params(Parameters, frozen=True):
    every: int = 100


class Staircase(Uniform[Params, State]):
    parameters, zooms_out, shrinks = Params, False, True

    def init(self, zeros: Vector) -> State:
        return zeros, self.setup.step, 1

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        assert message is not None
        centre, step, count = state
        decoded = centre + (message.codes - self.half) * step
        return decoded, (decoded, step if count % self.params.every else step / 2, count + 1)
