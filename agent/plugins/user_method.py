"""Adapts a user's algorithm to the interface of the built-in ones, and checks every value that it returns."""

from typing import Annotated, Any, Literal, cast

import numpy as np
from msgspec import Meta

from ...protocol import serialization
from ...protocol.arrays import Floats, Vector
from ...protocol.errors import UserCodeError
from ...protocol.frames import Channels
from ...protocol.parameters import Fraction, Keys, Parameters, Positive
from ...protocol.plan import Neighbourhood, Part
from ..algorithms import qdpd
from ..algorithms.base import Inbox, Iterate, LocalCost, Method, Needs, Values
from ..costs.local import OnArrays
from .guards import call, checked, plain_state, require_methods
from .loading import Plugins, construct
from .protocols import AlgorithmSetup, Tuning


class Params(Parameters, frozen=True):
    """The keys that a user's algorithm receives through `Tuning`."""

    gain: Positive
    step_size: Positive
    penalty: Positive
    relaxation: Positive
    smoothing: Fraction
    lookahead: Annotated[float, Meta(ge=0, le=1e9)]
    dual_start: Literal["zero", "paper"] = "zero"


class UserMethod(Method[Params, Iterate]):
    parameters, pace_key, accepts_floats = Params, "step_size", False
    needs = Needs(
        turns=True, hessians_for=("network.weight", "algorithm.penalty"), fixed_graph=False, symmetric_graph=False
    )

    def __init__(
        self, part: Part, tuning: Keys, near: Neighbourhood, cost: OnArrays, period: float, plugins: Plugins
    ) -> None:
        params = serialization.checked(tuning, Params)
        super().__init__(params, near, cast(LocalCost, cost), period)
        numbers = params.step_size, params.penalty, params.relaxation, params.smoothing, params.lookahead
        given = Tuning(period, qdpd.span_of(params.gain, period), params.dual_start, *numbers)
        setup = AlgorithmSetup(near.agent, cost, near.weights, near.mixing, near.turns, given, near.outgoing)
        self._inner = construct(part, plugins.find(part), setup)
        require_methods(self._inner, "algorithm", "init", "send", "receive")
        self.withheld = frozenset(getattr(self._inner, "withholds", ()))
        self._sizes: dict[str, int] = {}

    @classmethod
    def channels(cls, params: Params, n: int) -> None:
        return None

    def observed_channels(self, start: Floats) -> Channels:
        self.send(self.init(start))
        inner, sizes = self._inner, self._sizes
        later = [list(names) for names in getattr(inner, "exchanges", [sizes])]
        first = [list(names) for names in getattr(inner, "first_exchanges", later)]
        for exchanges in (first, later):
            if not all(exchanges) or sorted(name for names in exchanges for name in names) != sorted(sizes):
                raise UserCodeError(
                    f"the algorithm's exchanges must name each vector of send() once, such as {[list(sizes)]}"
                )
        return Channels(
            sizes, first, later, bool(getattr(inner, "sends_differences", False)), hasattr(inner, "withholds")
        )

    def _next_state(self, name: str, size: int, *args: Any) -> Iterate:
        what, method = f"the algorithm's {name}()", getattr(self._inner, name)
        state = call(what, method, *args)
        if not isinstance(state, dict) or "x" not in state:
            raise UserCodeError(f"{what} must return a dict with the key 'x'")
        return cast(Iterate, {**state, "x": checked(state["x"], (size,), what, method, args)})

    def init(self, x: Vector) -> Iterate:
        return plain_state(self._next_state("init", np.size(x), np.copy(x)), "the algorithm's init()")

    def send(self, state: Iterate) -> Values:
        what, method = "the algorithm's send()", self._inner.send
        values = call(what, method, state)
        if not isinstance(values, dict) or not values or not all(isinstance(name, str) for name in values):
            raise UserCodeError(f"{what} must return a dict from names to vectors, such as {{'x': x}}")
        self._sizes = self._sizes or {name: int(np.size(vector)) for name, vector in values.items()}
        return {
            name: checked(values.get(name), (size,), f"{what}, for {name!r},", method, (state,))
            for name, size in self._sizes.items()
        }

    def step(self, state: Iterate, inbox: Inbox) -> Iterate:
        own_copy = Inbox({sender: {name: np.copy(v) for name, v in sent.items()} for sender, sent in inbox.items()})
        own_copy.ages, own_copy.senders = dict(inbox.ages), list(inbox.senders)
        return self._next_state("receive", np.size(state["x"]), {**state, "x": np.copy(state["x"])}, own_copy)
