"""The gradient methods: gradient tracking, NIDS, LEAD, CHOCO-SGD and push-pull.

Each takes one gradient g = ∇f(x) per round. In the equations, η is `step_size`, γ is `relaxation`, W is the matrix of
Metropolis weights, and Q(v) is the vector v as its receivers decode it.
"""

from math import inf
from typing import Literal, TypeVar

from ...protocol.arrays import Vector
from ...protocol.plan import Neighbourhood
from ...protocol.serialization import Fraction, NonNegative, Parameters, Positive
from .base import AnyMethod, Inbox, Iterate, LocalCost, Method, Needs, S, Values, disagreement


class StepParams(Parameters, frozen=True):
    step_size: Positive
    relaxation: Positive
    step_decay: NonNegative | None = None


P = TypeVar("P", bound=StepParams)


class GradientMethod(Method[P, S]):
    """The base class of the methods that use only the cost's gradient."""

    pace_key = "step_size"
    needs = Needs(gradients_only=True)

    def gradient(self, x: Vector) -> Vector:
        """Returns ∇f(x). With `step_decay`, the k-th gradient is divided by 1 + k·step_decay.

        That makes the step size fall, and leaves each method's equations as they are.
        """
        if not self.params.step_decay:
            return self.cost.gradient(x)
        divisor = 1 + self.cost.gradients * self.params.step_decay
        return self.cost.gradient(x) / divisor


class TrackingState(Iterate):
    tracker: Vector
    """η·s, for the tracker s. It has the units of x, so one initial quantizer step suits both vectors."""
    descent: Vector
    """η·g, the last gradient step."""


class GradientTracking(GradientMethod[StepParams, TrackingState]):
    """DIGing (Nedić, Olshevsky and Shi, 2017; Qu and Li, 2018). The tracker s starts at g and tracks the mean of g.

        x ← x + γ·(W − I)·Q(x) − η·s
        s ← s + γ·(W − I)·Q(s) + g_new − g_old

    γ = 1 is the published method.
    """

    sends = ("x", "tracker")
    parameters, rate_model, accepts_rows = StepParams, "jacobian", True

    def init(self, x: Vector) -> TrackingState:
        descent = self.params.step_size * self.gradient(x)
        return {"x": x, "tracker": descent, "descent": descent}

    def send(self, state: TrackingState) -> Values:
        return {"x": state["x"], "tracker": state["tracker"]}

    def step(self, state: TrackingState, inbox: Inbox) -> TrackingState:
        mixing, gamma = self.near.mixing, self.params.relaxation
        x = state["x"] - gamma * disagreement(self.agent, inbox, "x", mixing) - state["tracker"]
        descent = self.params.step_size * self.gradient(x)
        mixed = state["tracker"] - gamma * disagreement(self.agent, inbox, "tracker", mixing)
        return {"x": x, "tracker": mixed + (descent - state["descent"]), "descent": descent}


class NIDSState(Iterate):
    descended: Vector
    """x − η·g."""
    eta_d: Vector
    """η·D, for the dual variable D."""


class NIDS(GradientMethod[StepParams, NIDSState]):
    """NIDS (Li, Shi and Yan, 2019), in primal-dual form. The dual variable D starts at 0.

        y = Q(x − η·g − η·D)
        D ← D + γ·(I − W)·y/(2η)
        x ← x − η·g − η·D

    γ = 1 is the published method. A coarse quantizer needs a smaller γ.
    """

    sends = ("y",)
    parameters, rate_model, accepts_rows = StepParams, "jacobian", True

    def _state_at(self, x: Vector, eta_d: Vector) -> NIDSState:
        return {"x": x, "descended": x - self.params.step_size * self.gradient(x), "eta_d": eta_d}

    def init(self, x: Vector) -> NIDSState:
        return self._state_at(x, x - x)

    def send(self, state: NIDSState) -> Values:
        return {"y": state["descended"] - state["eta_d"]}

    def step(self, state: NIDSState, inbox: Inbox) -> NIDSState:
        pull = disagreement(self.agent, inbox, "y", self.near.mixing)
        eta_d = state["eta_d"] + self.params.relaxation / 2 * pull
        return self._state_at(state["descended"] - eta_d, eta_d)


class LEADParams(StepParams, frozen=True, kw_only=True):
    smoothing: Fraction
    stretch: Positive | Literal["auto"] = "auto"


class LEADState(NIDSState):
    h: dict[int, Vector]
    """The estimate H of this agent and of each neighbour."""


class LEAD(GradientMethod[LEADParams, LEADState]):
    """LEAD (Liu, Li, Wang, Tang and Yan, 2021) is NIDS that quantizes the difference from a slow estimate H.

        y = H + s·Q(x − η·g − η·D − H)
        H ← H + a·(y − H)/s

    D and x are updated as in NIDS. a is `smoothing`, and s is `stretch`, which is 1 unless messages are sparse. Each
    agent rebuilds every neighbour's H from its codes, because a running sum W·H would drift by rounding.
    """

    sends, sends_differences = ("y-h",), True
    parameters, rate_model = LEADParams, "jacobian"
    needs = Needs(range="norm", gradients_only=True)

    def __init__(self, params: LEADParams, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self._stretch = 1.0 if params.stretch == "auto" else params.stretch
        self._nids = NIDS(params, near, cost, period)

    @classmethod
    def unquantized(cls) -> type[AnyMethod]:
        return NIDS

    def init(self, x: Vector) -> LEADState:
        return {**self._nids.init(x), "h": dict.fromkeys([self.agent, *self.near.mixing], x - x)}

    def send(self, state: LEADState) -> Values:
        return {"y-h": self._nids.send(state)["y"] - state["h"][self.agent]}

    def step(self, state: LEADState, inbox: Inbox) -> LEADState:
        estimates, a = state["h"].items(), self.params.smoothing
        y = Inbox({j: {"y": h + self._stretch * inbox[j]["y-h"]} for j, h in estimates})
        return {**self._nids.step(state, y), "h": {j: h + a * inbox[j]["y-h"] for j, h in estimates}}


class CHOCOParams(StepParams, frozen=True, kw_only=True):
    smoothing: Fraction


class CHOCOState(Iterate):
    copies: dict[int, Values]
    """The public copy x̂ of this agent and of each neighbour."""


class CHOCO(GradientMethod[CHOCOParams, CHOCOState]):
    """CHOCO-SGD (Koloskova, Stich and Jaggi, 2019), with its steps in the order of its authors' convex code.

        x ← x − η·g + γ·(W − I)·x̂
        x̂ ← x̂ + a·Q(x − x̂)

    a is `smoothing`. With a < 1 an unbiased quantizer becomes a contraction, which the method needs. With a constant
    η, it reaches only a neighbourhood of the optimum.
    """

    sends, sends_differences = ("change",), True
    parameters, reaches_optimum = CHOCOParams, False
    needs = Needs(range="norm", gradients_only=True)

    def init(self, x: Vector) -> CHOCOState:
        return {"x": x, "copies": {j: {"x": x - x} for j in (self.agent, *self.near.mixing)}}

    def send(self, state: CHOCOState) -> Values:
        return {"change": state["x"] - state["copies"][self.agent]["x"]}

    def step(self, state: CHOCOState, inbox: Inbox) -> CHOCOState:
        x, params = state["x"], self.params
        copies = {j: {"x": old["x"] + params.smoothing * inbox[j]["change"]} for j, old in state["copies"].items()}
        pull = disagreement(self.agent, copies, "x", self.near.mixing)
        return {"x": x - params.step_size * self.gradient(x) - params.relaxation * pull, "copies": copies}


class PushPullState(Iterate):
    gradient: Vector
    pushed: dict[int, Vector]


class PushPull(GradientMethod[StepParams, PushPullState]):
    """Push-pull gradient tracking (Pu, Shi, Xu and Nedić), for directed graphs. x is pulled in, and y is pushed out.

        x ← x + Σ over fresh j of γ·(Q(x_j) − x)/(d_in + 1) − y
        y = η·g + Σ_j Q(σ from j) − Σ_j σ_j
        for each link that is up:   σ_j ← σ_j + γ·y/(d_out + 1);   send x and σ_j to j

    d_in and d_out are the agent's degrees, and σ_j is the running sum of all that was pushed to j. Sums are sent, not
    increments, so neither a lost frame nor rounding can make the y_i drift from the gradients that they track.
    """

    sends = ("x", "sum")
    parameters = StepParams
    needs = Needs(gradients_only=True, per_link=True, lock_step=False, fixed_graph=False, symmetric_graph=False)

    def init(self, x: Vector) -> PushPullState:
        gradient, receivers = self.gradient(x), self.near.outgoing
        share = self.params.relaxation * self.params.step_size * gradient / (len(receivers) + 1)
        return {"x": x, "gradient": gradient, "pushed": dict.fromkeys(receivers, share)}

    def send(self, state: PushPullState) -> Values:
        x, pushed = state["x"], state["pushed"]
        return self.send_to(state, min(pushed)) if pushed else {"x": x, "sum": x - x}

    def send_to(self, state: PushPullState, receiver: int) -> Values:
        return {"x": state["x"], "sum": state["pushed"][receiver]}

    def step(self, state: PushPullState, inbox: Inbox) -> PushPullState:
        x, pushed, eta, gamma = state["x"], state["pushed"], self.params.step_size, self.params.relaxation
        gained = sum((inbox[j]["sum"] for j in inbox.senders if inbox.ages[j] < inf), x - x)
        gained = gained - sum((pushed[j] for j in inbox.receivers), x - x)
        pull = sum((inbox[j]["x"] - x for j in inbox.senders if not inbox.ages[j]), x - x)
        # Step sizes along y may differ between agents, and an agent with delayed links needs a shorter one.
        x = x + gamma * pull / (len(inbox.senders) + 1) - (eta * state["gradient"] + gained) / (1 + inbox.delay)
        gradient = self.gradient(x)
        share = gamma * (eta * gradient + gained) / (len(inbox.receivers) + 1)
        return {"x": x, "gradient": gradient, "pushed": pushed | {j: pushed[j] + share for j in inbox.reached}}
