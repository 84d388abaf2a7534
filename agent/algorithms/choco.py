"""CHOCO-SGD (Koloskova, Stich and Jaggi, 2019), in the order of its authors' convex code:

    x ← x − ηg + γ·(W − I)·x̂
    x̂ ← x̂ + a·Q(x − x̂)

a < 1 makes an unbiased quantizer a contraction, as the method needs. With a constant η it reaches only a
neighbourhood of the optimum.
"""

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from ...protocol.parameters import Fraction
from .base import Inbox, Iterate, Method, Needs, Values, disagreement
from .descent import StepParams, gradient


class Params(StepParams, frozen=True, kw_only=True):
    smoothing: Fraction


class State(Iterate):
    copies: dict[int, Values]
    """x̂, of this agent and of each neighbour."""


class CHOCO(Method[Params, State]):
    parameters, pace_key, reaches_optimum = Params, "step_size", False
    needs = Needs(range="norm", gradients_only=True)

    @classmethod
    def channels(cls, params: Params, n: int) -> Channels:
        return Channels.of(n, "change", are_differences=True)

    def init(self, x: Vector) -> State:
        return {"x": x, "copies": {j: {"x": x - x} for j in (self.agent, *self.near.mixing)}}

    def send(self, state: State) -> Values:
        return {"change": state["x"] - state["copies"][self.agent]["x"]}

    def step(self, state: State, inbox: Inbox) -> State:
        x, params = state["x"], self.params
        copies = {j: {"x": old["x"] + params.smoothing * inbox[j]["change"]} for j, old in state["copies"].items()}
        pull = disagreement(self.agent, copies, "x", self.near.mixing)
        return {"x": x - params.step_size * gradient(self.cost, params, x) - params.relaxation * pull, "copies": copies}
