"""NIDS (Li, Shi and Yan, 2019), in primal-dual form. With g = ∇f(x) and D = 0 at first:

    y = Q(x − ηg − ηD)
    D ← D + γ·(I − W)·y/(2η)
    x ← x − ηg − ηD

γ = 1 is the published method; a coarse quantizer needs less.
"""

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from .base import Inbox, Iterate, Method, Needs, Values, disagreement
from .descent import StepParams, gradient


class State(Iterate):
    descended: Vector
    """x − ηg."""
    eta_d: Vector


class NIDS(Method[StepParams, State]):
    parameters, pace_key, rate_model, accepts_rows = StepParams, "step_size", "jacobian", True
    needs = Needs(gradients_only=True)

    @classmethod
    def channels(cls, params: StepParams, n: int) -> Channels:
        return Channels.of(n, "y")

    def _at(self, x: Vector, eta_d: Vector) -> State:
        return {"x": x, "descended": x - self.params.step_size * gradient(self.cost, self.params, x), "eta_d": eta_d}

    def init(self, x: Vector) -> State:
        return self._at(x, x - x)

    def send(self, state: State) -> Values:
        return {"y": state["descended"] - state["eta_d"]}

    def step(self, state: State, inbox: Inbox) -> State:
        pull = disagreement(self.agent, inbox, "y", self.near.mixing)
        eta_d = state["eta_d"] + self.params.relaxation / 2 * pull
        return self._at(state["descended"] - eta_d, eta_d)
