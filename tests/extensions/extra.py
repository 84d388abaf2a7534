"""EXTRA (Shi, Ling, Wu and Yin, 2015), with its correction kept as a running sum:

x ← x − η·∇f(x) − ½·(I − W)·q − d          d ← d + ½·(I − W)·q, before x
"""

from ...protocol.arrays import Vector
from ...protocol.coding.frames import Channels
from ...protocol.serialization import Parameters, Positive
from .base import Inbox, Iterate, Method, Values, disagreement


class Params(Parameters, frozen=True):
    stride: Positive


class State(Iterate):
    d: Vector


class Extra(Method[Params, State]):
    parameters, pace_key, rate_model = Params, "stride", "jacobian"

    @classmethod
    def channels(cls, params: Params, n: int) -> Channels:
        return Channels.of(n, "x")

    def init(self, x: Vector) -> State:
        return {"x": x, "d": x - x}

    def send(self, state: State) -> Values:
        return {"x": state["x"]}

    def step(self, state: State, inbox: Inbox) -> State:
        x, pull = state["x"], 0.5 * disagreement(self.agent, inbox, "x", self.near.mixing)
        d = state["d"] + pull
        return {"x": x - self.params.stride * self.cost.gradient(x) - pull - d, "d": d}
