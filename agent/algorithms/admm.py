"""Decentralized ADMM (Shi, Ling, Yuan, Wu and Yin, 2014) on decoded values, relaxed by γ. d_i is the degree.

    x ← argmin f(x) + v·x + c·d_i·‖x − u‖²
    q = Q(x)
    u ← u + γ·(q_i − (𝓛q)_i/(2d_i) − u)
    v ← v + γ·c·(𝓛q)_i

γ = 1 is the published method. u uses the agent's own decoded q_i: its exact x_i there triples the bits.
"""

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from ...protocol.parameters import Parameters, Positive
from ...protocol.plan import Neighbourhood
from .base import Inbox, Iterate, LocalCost, Method, Needs, Values, disagreement


class Params(Parameters, frozen=True):
    penalty: Positive
    relaxation: Positive


class State(Iterate):
    u: Vector
    v: Vector


class ADMM(Method[Params, State]):
    parameters, pace_key, rate_model, accepts_rows = Params, "relaxation", "jacobian", True
    needs = Needs(range="pooled", hessians_for=("algorithm.penalty", "quantizer.pace"))

    def __init__(self, params: Params, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self.degree = near.degree

    @classmethod
    def channels(cls, params: Params, n: int) -> Channels:
        return Channels.of(n, "x")

    def _solve(self, x: Vector, u: Vector, v: Vector) -> State:
        rho = 2 * self.params.penalty * self.degree
        return {"x": self.cost.proximal(u - v / rho, rho, x), "u": u, "v": v}

    def init(self, x: Vector) -> State:
        return self._solve(x, x, x - x)

    def send(self, state: State) -> Values:
        return {"x": state["x"]}

    def step(self, state: State, inbox: Inbox) -> State:
        gamma, lq = self.params.relaxation, disagreement(self.agent, inbox, "x", self.near.weights)
        u = state["u"] + gamma * (inbox[self.agent]["x"] - lq / (2 * self.degree) - state["u"])
        return self._solve(state["x"], u, state["v"] + gamma * self.params.penalty * lq)
