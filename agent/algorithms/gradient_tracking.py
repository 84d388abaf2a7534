"""Gradient tracking (DIGing: Nedić, Olshevsky and Shi, 2017; Qu and Li, 2018). s starts at g = ∇f(x), and

    x ← x + (W − I)·Q(x) − η·s
    s ← s + (W − I)·Q(s) + g_new − g_old

The state holds η·s, which has the units of x, so that one first step suits both vectors.
"""

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from .base import Inbox, Iterate, Method, Needs, Values, disagreement
from .descent import StepParams, gradient


class State(Iterate):
    tracker: Vector
    descent: Vector


class GradientTracking(Method[StepParams, State]):
    parameters, pace_key, rate_model, accepts_rows = StepParams, "step_size", "jacobian", True
    needs = Needs(gradients_only=True)

    @classmethod
    def channels(cls, params: StepParams, n: int) -> Channels:
        return Channels.of(n, "x", "tracker")

    def init(self, x: Vector) -> State:
        descent = self.params.step_size * gradient(self.cost, self.params, x)
        return {"x": x, "tracker": descent, "descent": descent}

    def send(self, state: State) -> Values:
        return {"x": state["x"], "tracker": state["tracker"]}

    def step(self, state: State, inbox: Inbox) -> State:
        mixing, gamma = self.near.mixing, self.params.relaxation
        x = state["x"] - gamma * disagreement(self.agent, inbox, "x", mixing) - state["tracker"]
        descent = self.params.step_size * gradient(self.cost, self.params, x)
        mixed = state["tracker"] - gamma * disagreement(self.agent, inbox, "tracker", mixing)
        return {"x": x, "tracker": mixed + (descent - state["descent"]), "descent": descent}
