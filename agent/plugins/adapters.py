"""The public interfaces of a user's cost, quantizer and algorithm, and the adapters for the last two.

An adapter gives a user's object the interface of the built-in ones, and checks all that it returns. user_cost.py has
the adapter for a cost.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol, TypeAlias, cast

import numpy as np
from msgspec import Meta
from msgspec.structs import asdict

from ...protocol.arrays import Floats, Integers, Vector
from ...protocol.coding.frames import Channels
from ...protocol.errors import UserCodeError
from ...protocol.plan import Neighbourhood, Part
from ...protocol.quantizers.base import Message, QuantizerSetup, Range
from ...protocol.serialization import Fraction, Keys, Parameters, Positive, checked
from ..algorithms import qdpd
from ..algorithms.base import Inbox, Iterate, LocalCost, Method, Needs, Values, disagreement
from ..costs.local import OnArrays
from .loading import Plugins, call, checked_array, construct, plain_state, require_methods, whole_number


class Cost(Protocol):
    """One agent's convex f_i, with a Lipschitz gradient.

    Optional attributes: `smoothness` (m_i) and `convexity` (a lower bound on the curvature), which are
    otherwise estimated near the start; `hessian(x)`; and the closed forms `flow(x, drive, span)`, which solves
    dx/dt = −∇f(x) − drive over `span`, and `proximal(point, penalty)`, which minimizes
    f(x) + (penalty/2)·‖x − point‖². A cost that changes with time has `set_time(seconds)`, which gets k·T in round
    k, for the period T. Times may come in any order. `value(x)` gives the objective. `sample_gradient(x, rng)` is a
    stochastic gradient, which the methods then take in place of the exact one.
    """

    @property
    def dimension(self) -> int: ...

    def gradient(self, x: Floats, /) -> Floats: ...


class Quantizer(Protocol):
    """Turns a vector into codes and back, over explicit state that a checkpoint can hold.

    The sender and each neighbour keep a state per vector, and change it only in `decode`. So that they agree
    on any two machines, `decode` should use only +, −, × and ÷.

    Optional attributes: `levels` (default: the scenario's), `side_floats` (the length of `Message.side`,
    default 0), `may_be_silent` (`encode` may return None, at one flag bit per vector; default False),
    `sends_indices` (messages may have `indices`; by default, a few trial vectors are encoded to find out), and
    `has_lost(state, values)`, which is called after a clipped frame, and ends the run as saturated if it returns True.
    """

    def init(self, zeros: Any, /) -> Any:
        """Returns the state before round 0, for a vector shaped like `zeros`."""

    def encode(self, state: Any, values: Any, rng: np.random.Generator, /) -> Message | None:
        """Chooses the codes. This must not change `state`."""

    def decode(self, state: Any, message: Message | None, /) -> tuple[Any, Any]:
        """Returns the decoded values and the next state."""


@dataclass(frozen=True)
class Tuning:
    """The tuning parameters, from the scenario or chosen automatically. A user's algorithm may use any of them."""

    period: float
    span: float
    """α·T, the gain times the period: the time over which QDPD integrates in one round."""
    dual_start: str
    step_size: float = 1.0
    """The step size η, as for NIDS."""
    penalty: float = 1.0
    """The penalty c, as for ADMM."""
    relaxation: float = 1.0
    """The factor γ that scales the consensus term."""
    smoothing: float = 1.0
    lookahead: float = 0.0


@dataclass(frozen=True)
class AlgorithmSetup:
    """What a user's algorithm is given for one agent: its cost, its neighbours and the tuning parameters."""

    agent: int
    cost: OnArrays
    weights: Mapping[int, float]
    """The edge weight w_ij for each neighbour j, in ascending order of j."""
    mixing: Mapping[int, float]
    """The Metropolis weights W_ij = 1/(1 + max(d_i, d_j)), where d is an agent's number of neighbours."""
    turns: Mapping[int, int]
    """The group, 0 or 1, of this agent and each neighbour, for taking turns. Few links join agents of one group."""
    tuning: Tuning
    receivers: Sequence[int] = ()
    """The agents that this one sends to. On a directed graph they differ from those in `weights`, which send to it."""

    def disagreement(self, inbox: Mapping[int, Mapping[str, Any]], name: str, weights: Mapping[int, float]) -> Any:
        """Σ_j weights[j]·(q_i − q_j): this agent's row of a Laplacian, applied to decoded values."""
        return disagreement(self.agent, inbox, name, weights)


class Algorithm(Protocol):
    """One agent's part in a method. The state is a dict of numbers and arrays, with the iterate under "x".

    Optional attributes: `exchanges`, the names of the vectors in each frame of a round (default: one frame
    with all of them); `first_exchanges`, if round 0 differs; `sends_differences`, which keeps the
    quantizer's range centred on zero and not on the previous decoded value; and `withholds`, the names that this
    agent never sends, which costs every agent a flag bit for each vector.
    """

    def init(self, x: Any, /) -> Any:
        """Returns the state before round 0."""

    def send(self, state: Any, /) -> dict[str, Any]:
        """Returns the vectors to broadcast, by name. This must not change `state`."""

    def receive(self, state: Any, inbox: Mapping[int, Mapping[str, Any]], /) -> Any:
        """Returns the next state. `inbox` has each sender's latest decoded vectors, the agent's own too.

        `inbox.ages[sender]` is how many steps ago they came: 0 if they are fresh, and infinite until the first come.
        `inbox.senders` lists the neighbours that have not left, been cut off, or fallen silent.
        """


class UserParams(Parameters, frozen=True):
    """The keys that a user's algorithm receives through `Tuning`."""

    gain: Positive
    step_size: Positive
    penalty: Positive
    relaxation: Positive
    smoothing: Fraction
    lookahead: Annotated[float, Meta(ge=0, le=1e9)]
    dual_start: Literal["zero", "paper"] = "zero"


class UserMethod(Method[UserParams, Iterate]):
    parameters, pace_key, accepts_floats = UserParams, "step_size", False
    needs = Needs(
        turns=True,
        hessians_for=("network.weight", "algorithm.penalty"),
        fixed_graph=False,
        symmetric_graph=False,
        are_known=False,
    )

    def __init__(
        self, part: Part, tuning: Keys, near: Neighbourhood, cost: OnArrays, period: float, plugins: Plugins
    ) -> None:
        params = checked(tuning, UserParams)
        super().__init__(params, near, cast(LocalCost, cost), period)
        keys = asdict(params)
        span = qdpd.span_of(keys.pop("gain"), period)
        given = Tuning(period, span, **keys)
        setup = AlgorithmSetup(near.agent, cost, near.weights, near.mixing, near.turns, given, near.outgoing)
        self._inner = construct(part, plugins.find(part), setup)
        require_methods(self._inner, "algorithm", "init", "send", "receive")
        self.withheld = frozenset(getattr(self._inner, "withholds", ()))
        self._sizes: dict[str, int] = {}

    @classmethod
    def channels(cls, params: UserParams, n: int) -> None:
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
        are_differences = bool(getattr(inner, "sends_differences", False))
        return Channels(sizes, first, later, are_differences, may_be_withheld=hasattr(inner, "withholds"))

    def _next_state(self, name: str, size: int, *args: Any) -> Iterate:
        what, method = f"the algorithm's {name}()", getattr(self._inner, name)
        state = call(what, method, *args)
        if not isinstance(state, dict) or "x" not in state:
            raise UserCodeError(f"{what} must return a dict with the key 'x'")
        return cast(Iterate, {**state, "x": checked_array(state["x"], (size,), what, method, args)})

    def init(self, x: Vector) -> Iterate:
        return plain_state(self._next_state("init", np.size(x), np.copy(x)), "the algorithm's init()")

    def send(self, state: Iterate) -> Values:
        what, method = "the algorithm's send()", self._inner.send
        values = call(what, method, state)
        if not isinstance(values, dict) or not values or not all(isinstance(name, str) for name in values):
            raise UserCodeError(f"{what} must return a dict from names to vectors, such as {{'x': x}}")
        self._sizes = self._sizes or {name: int(np.size(vector)) for name, vector in values.items()}
        return {
            name: checked_array(values.get(name), (size,), f"{what}, for {name!r},", method, (state,))
            for name, size in self._sizes.items()
        }

    def step(self, state: Iterate, inbox: Inbox) -> Iterate:
        own_copy = Inbox({sender: {name: np.copy(v) for name, v in sent.items()} for sender, sent in inbox.items()})
        own_copy.ages, own_copy.senders = dict(inbox.ages), list(inbox.senders)
        return self._next_state("receive", np.size(state["x"]), {**state, "x": np.copy(state["x"])}, own_copy)


_TRIAL_MESSAGES = 3

State: TypeAlias = tuple[int, Any]
"""The vector's length, and the user's own state."""


class UserRange(Range[Parameters, State]):
    is_repeatable = is_predictable = False

    def __init__(self, setup: QuantizerSetup, part: Part, plugins: Plugins) -> None:
        super().__init__(setup, Parameters())
        quantizer = construct(part, plugins.find(part), setup)
        require_methods(quantizer, "quantizer", "init", "encode", "decode")
        self._inner = quantizer
        self.levels = whole_number(getattr(quantizer, "levels", setup.levels), "the quantizer's levels", 2, 2**52)
        self.side_floats = whole_number(getattr(quantizer, "side_floats", 0), "the quantizer's side_floats", 0, 2**24)
        self.may_be_silent = bool(getattr(quantizer, "may_be_silent", False))

    def init(self, zeros: Vector) -> State:
        what = "the quantizer's init()"
        return np.size(zeros), plain_state(call(what, self._inner.init, zeros), what)

    def copied(self, state: State) -> State:
        return deepcopy(state)  # A user's `decode` may change its state in place.

    def has_lost(self, state: State, values: Vector) -> bool:
        method = getattr(self._inner, "has_lost", None)
        return bool(method and np.any(call("the quantizer's has_lost()", method, state[1], np.copy(values))))

    def encode(self, state: State, values: Vector, rng: np.random.Generator) -> Message | None:
        what, method, args = "the quantizer's encode()", self._inner.encode, (state[1], np.copy(values), rng)
        message = call(what, method, *args)
        if message is None and self.may_be_silent:
            return None
        if not isinstance(message, Message):
            raise UserCodeError(f"{what} must return a qdpd.Message, or None if it sets may_be_silent = True")
        indices = self._indices(message.indices, state[0])
        codes = checked_array(message.codes, (state[0] if indices is None else len(indices),), what, method, args)
        if codes.min(initial=0) < 0 or codes.max(initial=0) >= self.levels or (codes % 1).any():
            raise UserCodeError(f"{what} gave a code that is not a whole number from 0 to {self.levels - 1}")
        what_side = f"{what}, for `side_floats` {self.side_floats},"
        side = checked_array(message.side, (self.side_floats,), what_side, method, args)
        # The sender must decode what its neighbours will read, which is a float32.
        side = checked_array(side.astype(np.float32), side.shape, f"{what}, as a float32,", method, args)
        clipped = whole_number(message.clipped, f"`clipped` from {what}", 0, state[0])
        return Message(codes.astype(np.int64), tuple(side.tolist()), clipped, indices)

    @staticmethod
    def _indices(given: Any, n: int) -> Integers | None:
        if given is None:
            return None
        with suppress(TypeError, ValueError):
            indices = np.array(given)
            is_whole = indices.ndim == 1 and (indices.dtype.kind in "iu" or not indices.size)
            if is_whole and ((indices >= 0) & (indices < n)).all() and len(np.unique(indices)) == len(indices):
                return indices.astype(np.int64)
        raise UserCodeError(f"the quantizer's encode() must give `indices` that are distinct, and from 0 to {n - 1}")

    def shows_indices(self, n: int) -> bool:
        """Tells the layout whether messages have indices: by `sends_indices`, or else by encoding trial vectors."""
        if hasattr(self._inner, "sends_indices"):
            return bool(self._inner.sends_indices)
        rng = np.random.default_rng(0)
        with suppress(UserCodeError), np.errstate(all="ignore"):  # An agent will hit the same error, and report it.
            state = self.init(np.zeros(n))
            for _ in range(_TRIAL_MESSAGES):
                message = self.encode(state, self.setup.scale * rng.standard_normal(n), rng)
                if message and message.indices is not None:
                    return True
                state = self.decode(state, message)[1]
        return False

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        what, method = "the quantizer's decode()", self._inner.decode
        # `clipped` is not sent, so not even the sender's decoder may see it.
        indices = None if message is None or message.indices is None else np.copy(message.indices)
        args = (state[1], message and Message(np.copy(message.codes), message.side, 0, indices))
        result = call(what, method, *args)
        if not isinstance(result, tuple) or len(result) != 2:
            raise UserCodeError(f"{what} must return (values, state)")
        return checked_array(result[0], (state[0],), what, method, args), (state[0], result[1])
