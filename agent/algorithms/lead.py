"""LEAD (Liu, Li, Wang, Tang and Yan, 2021): NIDS that quantizes the difference from a slow estimate H.

    y = H + s·Q(x − ηg − ηD − H)
    H ← H + a·(y − H)/s
    D and x as in NIDS

s is 1, but for sparse messages. Each agent keeps its neighbours' H, rebuilt from their codes. A running sum W·H would
drift by rounding.
"""

from typing import Literal

from ...protocol.arrays import Vector
from ...protocol.frames import Channels
from ...protocol.parameters import Fraction, Positive
from ...protocol.plan import Neighbourhood
from . import nids
from .base import AnyMethod, Inbox, LocalCost, Method, Needs, Values
from .descent import StepParams


class Params(StepParams, frozen=True, kw_only=True):
    smoothing: Fraction
    stretch: Positive | Literal["auto"] = "auto"


class State(nids.State):
    h: dict[int, Vector]


class LEAD(Method[Params, State]):
    parameters, pace_key, rate_model = Params, "step_size", "jacobian"
    needs = Needs(range="norm", gradients_only=True)

    def __init__(self, params: Params, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self._stretch = 1.0 if params.stretch == "auto" else params.stretch
        self._nids = nids.NIDS(params, near, cost, period)

    @classmethod
    def channels(cls, params: Params, n: int) -> Channels:
        return Channels.of(n, "y-h", are_differences=True)

    @classmethod
    def unquantized(cls) -> type[AnyMethod]:
        return nids.NIDS

    def init(self, x: Vector) -> State:
        return {**self._nids.init(x), "h": dict.fromkeys([self.agent, *self.near.mixing], x - x)}

    def send(self, state: State) -> Values:
        return {"y-h": self._nids.send(state)["y"] - state["h"][self.agent]}

    def step(self, state: State, inbox: Inbox) -> State:
        estimates, a = state["h"].items(), self.params.smoothing
        y = Inbox({j: {"y": h + self._stretch * inbox[j]["y-h"]} for j, h in estimates})
        return {**self._nids.step(state, y), "h": {j: h + a * inbox[j]["y-h"] for j, h in estimates}}
