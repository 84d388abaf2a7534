"""The ADMMs with a fixed penalty: the decentralized one, one with a variable per edge, and one that alternates.

Each solves a small local problem in every round. In the equations, c is `penalty`, γ is `relaxation`, 𝓛 is the graph's
weighted Laplacian, and q is the vector that an agent sent, as its receivers decode it.
"""

from typing import Annotated

import numpy as np
from msgspec import Meta

from ...protocol.arrays import Vector
from ...protocol.coding.frames import Channels
from ...protocol.plan import Neighbourhood
from ...protocol.serialization import Parameters, Positive
from .base import Inbox, Iterate, LocalCost, Method, Needs, P, S, Values, disagreement

GROUP_CHANNELS = ("first", "second")
"""The channel on which each of the two groups of an alternating method sends."""


class PenaltyParams(Parameters, frozen=True):
    penalty: Positive
    relaxation: Positive


class ADMMState(Iterate):
    u: Vector
    """The point towards which the penalty pulls x."""
    v: Vector
    """The dual variable."""


class ADMM(Method[PenaltyParams, ADMMState]):
    """Decentralized ADMM (Shi, Ling, Yuan, Wu and Yin, 2014), on decoded values. d_i is the agent's degree.

        x ← argmin f(x) + v·x + c·d_i·‖x − u‖²
        u ← u + γ·(q_i − (𝓛q)_i/(2d_i) − u)
        v ← v + γ·c·(𝓛q)_i

    γ = 1 is the published method. The update of u uses the decoded q_i, since the exact x_i triples the bits needed.
    """

    parameters, pace_key, rate_model, accepts_rows = PenaltyParams, "relaxation", "jacobian", True
    needs = Needs(range="pooled", hessians_for=("algorithm.penalty", "quantizer.pace"))

    def __init__(self, params: PenaltyParams, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self.degree = near.degree

    def _solve(self, x: Vector, u: Vector, v: Vector) -> ADMMState:
        rho = 2 * self.params.penalty * self.degree
        return {"x": self.cost.proximal(u - v / rho, rho, x), "u": u, "v": v}

    def init(self, x: Vector) -> ADMMState:
        return self._solve(x, x, x - x)

    def send(self, state: ADMMState) -> Values:
        return {"x": state["x"]}

    def step(self, state: ADMMState, inbox: Inbox) -> ADMMState:
        gamma, lq = self.params.relaxation, disagreement(self.agent, inbox, "x", self.near.weights)
        u = state["u"] + gamma * (inbox[self.agent]["x"] - lq / (2 * self.degree) - state["u"])
        return self._solve(state["x"], u, state["v"] + gamma * self.params.penalty * lq)


class EdgeState(Iterate):
    z: dict[int, Vector]


class EdgeADMM(Method[PenaltyParams, EdgeState]):
    """Relaxed ADMM with a variable z_j for each edge (Bastianello, Carli, Schenato and Todescato), on decoded values.

        for each fresh j:   z_j ← z_j + γ·(q_j − z_j)
        x ← argmin f(x) + (c/2)·Σ_j w_ij·‖x − z_j‖²
        send 2x − z_j to j

    No sum over the agents has to be conserved, so any message may be lost and any edge may be cut. A cut edge keeps its
    z_j until it is restored.
    """

    sends = ("z",)
    parameters, pace_key, accepts_rows = PenaltyParams, "relaxation", True
    needs = Needs(
        range="pooled",
        hessians_for=("algorithm.penalty", "quantizer.pace"),
        per_link=True,
        lock_step=False,
        fixed_graph=False,
    )

    def _solve(self, x: Vector, z: dict[int, Vector], neighbours: list[int]) -> EdgeState:
        weights = self.near.weights
        degree = sum(weights[j] for j in neighbours) if neighbours else 1.0
        point = sum((weights[j] / degree * z[j] for j in neighbours), x - x) if neighbours else x
        return {"x": self.cost.proximal(point, self.params.penalty * degree, x), "z": z}

    def init(self, x: Vector) -> EdgeState:
        return self._solve(x, dict.fromkeys(self.near.weights, x), list(self.near.weights))

    def send(self, state: EdgeState) -> Values:
        return self.send_to(state, min(state["z"])) if state["z"] else {"z": state["x"]}

    def send_to(self, state: EdgeState, receiver: int) -> Values:
        return {"z": 2 * state["x"] - state["z"][receiver]}

    def step(self, state: EdgeState, inbox: Inbox) -> EdgeState:
        z, gamma = state["z"], self.params.relaxation
        if inbox.delay >= 1:  # With delayed values, a larger γ makes the method oscillate.
            gamma = min(gamma, 0.5)
        moved = {j: z[j] + gamma * (inbox[j]["z"] - z[j]) for j in inbox.senders if not inbox.ages[j]}
        return self._solve(state["x"], z | moved, inbox.senders)


class AlternatingMethod(Method[P, S]):
    """The base class of the methods in which two groups of agents take turns.

    A round has two exchanges. An agent sends x in its own group's exchange, and a frame with no codes in the other.
    """

    def __init__(self, params: P, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self.group = near.turns[near.agent]
        self.withheld = frozenset(name for turn, name in enumerate(GROUP_CHANNELS) if np.all(self.group != turn))
        self.multiplicity = {j: 1 + (near.turns[j] == self.group) for j in near.weights}
        """p_ij for each neighbour j: 2 if j is in the same group, and so moves at the same time, and otherwise 1."""

    @classmethod
    def channels(cls, params: P, n: int) -> Channels:
        exchanges = [[name] for name in GROUP_CHANNELS]
        return Channels(dict.fromkeys(GROUP_CHANNELS, n), exchanges, exchanges, may_be_withheld=True)

    def send(self, state: S) -> Values:
        return dict.fromkeys(GROUP_CHANNELS, state["x"])


class AlternatingParams(PenaltyParams, frozen=True):
    lookahead: Annotated[float, Meta(ge=0, le=1e9)]


class AlternatingState(Iterate):
    v: Vector
    """The dual variable."""
    turn: int
    """The group that sends next."""


class AlternatingADMM(AlternatingMethod[AlternatingParams, AlternatingState]):
    """ADMM in which two groups of agents take turns, so that each group uses the other's newest values (Gauss–Seidel).

        before its turn:   solve ∇f(x′ + a·(x′ − x)) + v + c·(𝓛q)_i + c·p_i·(x′ − q_i) = 0,  and x ← x′
        after each turn:   v ← v + γ·c·(𝓛q)_i

    p_i = Σ_j p_ij·w_ij, with p_ij from `multiplicity`, and a is `lookahead`. The look-ahead damps each direction by its
    own curvature, without a Hessian. The method is ours. It was found by experiment, and has no proof.
    """

    parameters, pace_key, rate_model = AlternatingParams, "relaxation", "jacobian"
    # At 3 levels half the codes are the middle one, so a prefix code takes fewer than log2(3) bits.
    needs = Needs(
        range="pooled",
        packings={3: "prefix"},
        turns=True,
        hessians_for=("algorithm.penalty", "algorithm.lookahead", "quantizer.pace"),
    )

    def __init__(self, params: AlternatingParams, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self.rho = params.penalty * (sum(weight * self.multiplicity[j] for j, weight in near.weights.items()) or 1.0)

    def _before_turn(self, turn: int, x: Vector, v: Vector, q: Vector, lq: Vector) -> AlternatingState:
        if turn == self.group:
            keep = self.params.lookahead / (1 + self.params.lookahead)
            point = (q - keep * x - (self.params.penalty * lq + v) / self.rho) / (1 - keep)
            x = keep * x + (1 - keep) * self.cost.proximal(point, self.rho * (1 - keep), x)
        return {"x": x, "v": v, "turn": turn}

    def init(self, x: Vector) -> AlternatingState:
        return self._before_turn(0, x, x - x, x, x - x)

    def step(self, state: AlternatingState, inbox: Inbox) -> AlternatingState:
        x = state["x"]
        # A sender that has not had a turn yet counts as being at 0.
        q = {j: sent.get(GROUP_CHANNELS[self.near.turns[j]], x - x) for j, sent in inbox.items()}
        lq = sum((weight * (q[self.agent] - q[j]) for j, weight in self.near.weights.items()), x - x)
        v = state["v"] + self.params.relaxation * self.params.penalty * lq
        return self._before_turn(1 - state["turn"], x, v, q[self.agent], lq)
