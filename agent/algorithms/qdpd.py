"""Algorithm 1 of Chen, Liang, Li and Cheng. In round k: sample [x_i; λ_i], encode, publish, decode, and then
integrate from kT to (k+1)T with the decoded values q held:

    dx_i/dt = α·(−∇f_i(x_i) − Σ_j w_ij (qx_i − qx_j) − Σ_j w_ij (qλ_i − qλ_j))
    dλ_i/dt = α·Σ_j w_ij (qx_i − qx_j)
"""

from math import inf
from typing import Literal, TypedDict

import numpy as np

from ...protocol.arrays import Vector
from ...protocol.coding.frames import Channels
from ...protocol.plan import Neighbourhood
from ...protocol.serialization import Parameters, Positive
from ..numerics.integrator import Memory
from .base import Inbox, LocalCost, Method, Needs, Values, disagreement

State = TypedDict("State", {"x": Vector, "lambda": Vector, "integrator": Memory | None})


class QDPDParams(Parameters, frozen=True):
    gain: Positive
    dual_start: Literal["zero", "paper"] = "zero"
    own_state: Literal["decoded", "exact", "auto"] = "auto"


def span_of(gain: float, period: float) -> float:
    """Returns α·T, a round's integration time. It is rounded, so that equal products give the same codes."""
    return float(f"{gain * period:.12g}")


class QDPD(Method[QDPDParams, State]):
    parameters, pace_key, rate_model, accepts_rows = QDPDParams, "gain", "paper", True
    needs = Needs(hessians_for=("network.weight",), lock_step=False, fixed_graph=False, consensus=False)

    def __init__(self, params: QDPDParams, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self.alpha_t = span_of(params.gain, period)

    @classmethod
    def build(cls, params: QDPDParams, near: Neighbourhood, cost: LocalCost, period: float) -> "QDPD":
        if near.shared:
            return CoupledQDPD(params, near, cost, period)
        return (ExactQDPD if params.own_state == "exact" else cls)(params, near, cost, period)

    @classmethod
    def channels(cls, params: QDPDParams, n: int) -> Channels:
        first = [["x"], ["lambda"]] if params.dual_start == "paper" else [["x", "lambda"]]
        return Channels({"x": n, "lambda": n}, first, [["x", "lambda"]])

    def init(self, x: Vector) -> State:
        return {"x": x, "lambda": x - x, "integrator": None}

    def send(self, state: State) -> Values:
        return {"x": state["x"], "lambda": state["lambda"]}

    def laplacian(self, inbox: Inbox, name: str) -> Vector:
        return disagreement(self.agent, inbox, name, self.near.weights)

    def step(self, state: State, inbox: Inbox) -> State:
        lx = self.laplacian(inbox, "x")
        if "lambda" not in inbox[self.agent]:  # The paper's start: λ_i(0) follows from the first x codes.
            return {**state, "lambda": lx}
        drive = lx + self.laplacian(inbox, "lambda")
        x, memory = self.cost.flow(state["x"], drive, self.alpha_t, state["integrator"])
        return {"x": x, "lambda": state["lambda"] + self.alpha_t * lx, "integrator": memory}


class CoupledQDPD(QDPD):
    """The variant for a coupled problem, in which each link carries only some of the agent's coordinates."""

    def send_to(self, state: State, receiver: int) -> Values:
        return {name: np.asarray(value)[self.near.shared[receiver]] for name, value in self.send(state).items()}

    def laplacian(self, inbox: Inbox, name: str) -> Vector:
        total = np.zeros(len(self.near.is_price))
        for j, places in self.near.shared.items():
            total[places] += self.near.weights[j] * (inbox.sent_to[j][name] - inbox[j][name])
        return total


class ExactQDPD(QDPD):
    """Our variant for events and for asynchronous runs. The agent uses its exact x and λ for qx_i and qλ_i.

    Only fresh values update λ, and a delay shortens the span. The sum of all λ_i then drifts, which does no harm,
    because only their differences act on x.
    """

    def step(self, state: State, inbox: Inbox) -> State:
        if "lambda" not in inbox[self.agent]:
            return super().step(state, inbox)
        x, dual, span = state["x"], state["lambda"], self.alpha_t / (1 + inbox.delay)
        drive = fresh = x - x
        for j in inbox.senders:
            if inbox.ages[j] < inf:
                weight, apart = self.near.weights[j], x - inbox[j]["x"]
                drive = drive + weight * (apart + dual - inbox[j]["lambda"])
                fresh = fresh if inbox.ages[j] else fresh + weight * apart
        x, memory = self.cost.flow(x, drive, span, state["integrator"])
        return {"x": x, "lambda": dual + span * fresh, "integrator": memory}
