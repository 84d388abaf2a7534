"""Push-pull gradient tracking (Pu, Shi, Xu and Nedić), for directed graphs. x is pulled in, and y is pushed out.

    x ← x + Σ over fresh j of γ·(qx_j − x)/(d_in + 1) − y
    y = η·∇f(x) + Σ_j qσ_j − Σ_j σ_j
    for each arc that is up:   σ_j ← σ_j + γ·y/(d_out + 1);   send j:  x and σ_j

σ_j is the running sum of all that was pushed to j, and qσ_j that of all that came from j. Since sums are sent, and not
their parts, neither a lost frame nor rounding can make the y_i drift from the gradients that they track.
"""

from math import inf

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from .base import Inbox, Iterate, Method, Needs, Values
from .descent import StepParams, gradient


class State(Iterate):
    gradient: Vector
    pushed: dict[int, Vector]


class PushPull(Method[StepParams, State]):
    parameters, pace_key = StepParams, "step_size"
    needs = Needs(gradients_only=True, per_link=True, lock_step=False, fixed_graph=False, symmetric_graph=False)

    @classmethod
    def channels(cls, params: StepParams, n: int) -> Channels:
        return Channels.of(n, "x", "sum")

    def init(self, x: Vector) -> State:
        slope, receivers = gradient(self.cost, self.params, x), self.near.outgoing
        share = self.params.relaxation * self.params.step_size * slope / (len(receivers) + 1)
        return {"x": x, "gradient": slope, "pushed": dict.fromkeys(receivers, share)}

    def send(self, state: State) -> Values:
        x, pushed = state["x"], state["pushed"]
        return self.send_to(state, min(pushed)) if pushed else {"x": x, "sum": x - x}

    def send_to(self, state: State, receiver: int) -> Values:
        return {"x": state["x"], "sum": state["pushed"][receiver]}

    def step(self, state: State, inbox: Inbox) -> State:
        x, pushed, eta, gamma = state["x"], state["pushed"], self.params.step_size, self.params.relaxation
        gained = sum((inbox[j]["sum"] for j in inbox.senders if inbox.ages[j] < inf), x - x)
        gained = gained - sum((pushed[j] for j in inbox.receivers), x - x)
        pull = sum((inbox[j]["x"] - x for j in inbox.senders if not inbox.ages[j]), x - x)
        # Each agent may take its own share of y, and with a delay it must take less.
        x = x + gamma * pull / (len(inbox.senders) + 1) - (eta * state["gradient"] + gained) / (1 + inbox.delay)
        slope = gradient(self.cost, self.params, x)
        share = gamma * (eta * slope + gained) / (len(inbox.receivers) + 1)
        return {"x": x, "gradient": slope, "pushed": pushed | {j: pushed[j] + share for j in inbox.reached}}
