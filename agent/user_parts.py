"""A user's cost, quantizer and algorithm, each behind checks that the built-in ones need not pay for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..protocol.arrays import Floats, State, Vector
from ..protocol.errors import UserCodeError
from ..protocol.quantizers.base import Message
from .guards import call, checked
from .noise import Noise


def _require(part: Any, what: str, *methods: str) -> None:
    for name in methods:
        if not callable(getattr(part, name, None)):
            raise UserCodeError(f"the {what} ({type(part).__name__}) has no method {name}()")


def _count(value: Any, what: str, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer | np.bool_) or not least <= int(value) <= most:
        raise UserCodeError(f"{what} must be a whole number from {least} to {most}, not {value!r:.60}")
    return int(value)


def _plain(state: State, what: str) -> State:
    """A named tuple would work until a checkpoint gave it back as a list."""
    if hasattr(state, "_fields"):
        raise UserCodeError(f"{what} gave a {type(state).__name__}, which a checkpoint cannot hold. Use a dict")
    if isinstance(state, dict | list | tuple):
        for item in state.values() if isinstance(state, dict) else state:
            _plain(item, what)
    return state


class UserCost:
    def __init__(self, cost: Any, dimension: int) -> None:
        """`cost` is an object with `gradient`, or the gradient itself. Its own `dimension` comes first."""
        if hasattr(cost, "gradient") or not callable(cost):
            _require(cost, "cost", "gradient")
        self.dimension = size = _count(getattr(cost, "dimension", dimension), "the cost's dimension", 1, 2**53)
        self.resolution, self.noise = 2.0**-52, Noise()
        self.gradient = self._guarded("gradient", getattr(cost, "gradient", cost), (size,))
        for name, shape in (("hessian", (size, size)), ("flow", (size,)), ("proximal", (size,))):
            if callable(method := getattr(cost, name, None)):
                setattr(self, name, self._guarded(name, method, shape))
        for name in ("smoothness", "convexity"):
            if (value := getattr(cost, name, None)) is not None:
                if not isinstance(value, int | float | np.number) or not 0 <= float(value) < np.inf:
                    raise UserCodeError(f"the cost's {name} must be a number from 0, not {value!r}")
                setattr(self, name, float(value))

    def _guarded(self, name: str, method: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Floats]:
        what = f"the cost's {name}(), for `dimension` {self.dimension},"

        def guarded(x: Floats, *rest: Any) -> Floats:
            value = call(f"the cost's {name}()", method, x.copy(), *rest)
            if str(getattr(value, "dtype", "")).endswith("float32"):
                self.resolution = 2.0**-23
            return checked(value, shape, what, method, (x.copy(), *rest))

        return guarded


class UserQuantizer:
    def __init__(self, quantizer: Any, levels: int) -> None:
        _require(quantizer, "quantizer", "init", "encode", "decode")
        self._inner = quantizer
        self.levels = _count(getattr(quantizer, "levels", levels), "the quantizer's levels", 2, 2**52)
        self.side_floats = _count(getattr(quantizer, "side_floats", 0), "the quantizer's side_floats", 0, 2**24)
        self.may_be_silent = bool(getattr(quantizer, "may_be_silent", False))

    def init(self, zeros: Vector) -> State:
        what = "the quantizer's init()"
        return len(zeros), _plain(call(what, self._inner.init, zeros), what)

    def has_lost(self, state: State, values: Vector) -> bool:
        method = getattr(self._inner, "has_lost", None)
        return bool(method and np.any(call("the quantizer's has_lost()", method, state[1], values.copy())))

    def encode(self, state: State, values: Vector, rng: np.random.Generator) -> Message | None:
        what, method, args = "the quantizer's encode()", self._inner.encode, (state[1], values.copy(), rng)
        message = call(what, method, *args)
        if message is None and self.may_be_silent:
            return None
        if not isinstance(message, Message):
            raise UserCodeError(f"{what} must return a qdpd.Message, or None if it sets may_be_silent = True")
        codes = checked(message.codes, (state[0],), what, method, args)
        if codes.min() < 0 or codes.max() >= self.levels or (codes % 1).any():
            raise UserCodeError(f"{what} gave a code that is not a whole number from 0 to {self.levels - 1}")
        side = checked(
            message.side, (self.side_floats,), f"{what}, for `side_floats` {self.side_floats},", method, args
        )
        # The sender must decode what its neighbours will read, which is a float32.
        side = checked(side.astype(np.float32), side.shape, f"{what}, as a float32,", method, args)
        clipped = _count(message.clipped, f"`clipped` from {what}", 0, state[0])
        return Message(codes.astype(np.int64), tuple(side.tolist()), clipped)

    def decode(self, state: State, message: Message | None) -> tuple[Vector, State]:
        what, method = "the quantizer's decode()", self._inner.decode
        # `clipped` is not sent, so not even the sender's decoder may see it.
        args = (state[1], message and Message(message.codes.copy(), message.side))
        result = call(what, method, *args)
        if not isinstance(result, tuple) or len(result) != 2:
            raise UserCodeError(f"{what} must return (values, state)")
        return checked(result[0], (state[0],), what, method, args), (state[0], result[1])


class UserAlgorithm:
    def __init__(self, algorithm: Any, dimension: int) -> None:
        _require(algorithm, "algorithm", "init", "send", "receive")
        self._inner, self._dimension = algorithm, dimension
        self._sizes: dict[str, int] = {}
        for name in ("exchanges", "first_exchanges", "sends_differences", "withholds"):
            if hasattr(algorithm, name):
                setattr(self, name, getattr(algorithm, name))

    def _state(self, name: str, *args: Any) -> State:
        what, method = f"the algorithm's {name}()", getattr(self._inner, name)
        state = call(what, method, *args)
        if not isinstance(state, dict) or "x" not in state:
            raise UserCodeError(f"{what} must return a dict with the key 'x'")
        return {**state, "x": checked(state["x"], (self._dimension,), what, method, args)}

    def init(self, x: Vector) -> State:
        return _plain(self._state("init", x.copy()), "the algorithm's init()")

    def send(self, state: State) -> dict[str, Vector]:
        what, method = "the algorithm's send()", self._inner.send
        values = call(what, method, state)
        if not isinstance(values, dict) or not values or not all(isinstance(name, str) for name in values):
            raise UserCodeError(f"{what} must return a dict from names to vectors, such as {{'x': x}}")
        self._sizes = self._sizes or {name: int(np.size(vector)) for name, vector in values.items()}
        return {
            name: checked(values.get(name), (size,), f"{what}, for {name!r},", method, (state,))
            for name, size in self._sizes.items()
        }

    def receive(self, state: State, inbox: Mapping[int, Mapping[str, Vector]]) -> State:
        own_copy = {sender: {name: v.copy() for name, v in sent.items()} for sender, sent in inbox.items()}
        return self._state("receive", {**state, "x": state["x"].copy()}, own_copy)
