"""Relaxed ADMM with a variable z_j for each edge (Bastianello, Carli, Schenato and Todescato), on decoded values.

    for each fresh j:   z_j ← z_j + γ·(q_j − z_j)
    x ← argmin f(x) + (ρ/2)·Σ_j w_ij·‖x − z_j‖²
    send j:             2x − z_j

No sum over the agents has to be kept, so any message may be lost, and any edge may go. A cut edge keeps its z_j for
when it is mended.
"""

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from ...protocol.parameters import Parameters, Positive
from .base import Inbox, Iterate, Method, Needs, Values


class Params(Parameters, frozen=True):
    penalty: Positive
    relaxation: Positive


class State(Iterate):
    z: dict[int, Vector]


class EdgeADMM(Method[Params, State]):
    parameters, pace_key = Params, "relaxation"
    needs = Needs(
        range="pooled",
        hessians_for=("algorithm.penalty", "quantizer.pace"),
        per_link=True,
        lock_step=False,
        fixed_graph=False,
    )

    @classmethod
    def channels(cls, params: Params, n: int) -> Channels:
        return Channels.of(n, "z")

    def _solve(self, x: Vector, z: dict[int, Vector], neighbours: list[int]) -> State:
        weights = self.near.weights
        degree = sum(weights[j] for j in neighbours)
        point = sum((weights[j] / degree * z[j] for j in neighbours), x - x) if neighbours else x
        return {"x": self.cost.proximal(point, self.params.penalty * (degree or 1.0), x), "z": z}

    def init(self, x: Vector) -> State:
        return self._solve(x, dict.fromkeys(self.near.weights, x), list(self.near.weights))

    def send(self, state: State) -> Values:
        return self.send_to(state, min(state["z"])) if state["z"] else {"z": state["x"]}

    def send_to(self, state: State, receiver: int) -> Values:
        return {"z": 2 * state["x"] - state["z"][receiver]}

    def step(self, state: State, inbox: Inbox) -> State:
        z, gamma = state["z"], self.params.relaxation
        gamma = gamma if inbox.delay < 1 else min(gamma, 0.5)  # Late values make a higher one swing.
        moved = {j: z[j] + gamma * (inbox[j]["z"] - z[j]) for j in inbox.senders if not inbox.ages[j]}
        return self._solve(state["x"], z | moved, inbox.senders)
