"""The base class of every range. A range is a rule that turns a vector into codes and back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Floats, Integers, Vector
from ..serialization import Parameters

FLOAT64_LEVELS = 2**64
"""The `levels` of unquantized values, whose codes are their bit patterns."""
MOST_SIDE = float(np.finfo(np.float32).max)
"""The largest side value that a frame can hold, since it is sent as a float32."""

P = TypeVar("P", bound=Parameters)
S = TypeVar("S")


class _Fields(NamedTuple):
    codes: int | NDArray[Any]
    """An integer in 0 … levels − 1 for each coordinate that is sent."""
    side: tuple[float, ...] = ()
    """Side information. Each number is sent, and counted, as a float32."""
    clipped: int = 0
    """How many coordinates lay outside the range. It is logged, and not sent."""


class Message(_Fields):
    """One quantized vector. It unpacks as (codes, side, clipped)."""

    indices: NDArray[Any] | None = None
    """If set, only these coordinates are sent, in this order, with one code each."""

    def __new__(
        cls,
        codes: int | NDArray[Any],
        side: tuple[float, ...] = (),
        clipped: int = 0,
        indices: NDArray[Any] | None = None,
    ) -> Self:
        message = tuple.__new__(cls, (codes, side, clipped))
        if indices is not None:
            message.indices = indices
        return message

    def _replace(self, **changes: Any) -> Self:
        values: dict[str, Any] = {**self._asdict(), "indices": self.indices, **changes}
        return type(self)(**values)


@dataclass(frozen=True)
class QuantizerSetup:
    """What the coordinator tells every quantizer. All agents get the same values."""

    levels: int
    step: float
    """The initial distance between levels."""
    shrink: float
    """The step's factor per round, e^(−decay). It is computed once, because `exp` may differ between machines."""
    scale: float
    """S_0, the size of the problem in the units of x."""
    pace: float = 0.0
    """The convergence rate per round expected of a fast algorithm, or 0 for any other."""
    differences: bool = False
    """Whether the algorithm sends differences, so that the range stays centred on zero."""
    seed: int = 0
    """The value of `algorithm.seed`, for random draws that the sender and its receivers must share."""


class Range(ABC, Generic[P, S]):
    """A quantizer. The sender and each receiver keep a state of type S per vector, which only `decode` advances.

    `decode` uses only +, −, × and ÷, so that all machines compute identical states. Checkpoints store the state, and
    restore its tuples as lists.
    """

    parameters: ClassVar[type[Parameters]] = Parameters
    """The class P, whose fields are the range's own keys in `[quantizer]`, besides those in `QuantizerSetup`."""

    side_floats = 0
    may_be_silent = False
    """Whether `encode` may return None to send nothing; `decode` then gets None. It costs a flag bit per vector."""
    accepts_floats = False
    """Whether the range accepts plain floats and ints in place of arrays of length 1."""
    accepts_rows = False
    """Whether `encode_rows` exists and `decode` accepts many senders' vectors, as the rows of an array. The state must
    then be None, or a tuple of arrays and numbers."""
    is_repeatable = True
    """Whether `encode` is deterministic, so that `--verify` can reproduce its codes."""

    # The automatic parameters and the advice depend on the following attributes.
    is_exact = False
    is_predictable = True
    """Whether the attributes below are known, so that `check` can predict the effect. False for a user's quantizer."""
    zooms_out = True
    """Whether the step can grow again. If it cannot, the automatic parameters are more cautious."""
    shrinks = False
    """Whether the step is multiplied by `shrink` each round, which then sets the run's convergence rate."""
    rounds_at_random = False
    """Whether rounding is stochastic, which removes the bias but adds much noise."""
    skips_at_random = False
    """Whether the range omits random coordinates, however far they have moved."""
    keeps_pace = False
    """Whether the range tracks a fast method closely enough to allow over-relaxation."""
    noisy_loop_gains: ClassVar[Mapping[int, float]] = {}
    """For each number of levels, the loop gain α·T·σ_N above which QDPD tends to amplify the quantization noise."""

    def __init__(self, setup: QuantizerSetup, params: P) -> None:
        self.setup, self.params, self.levels = setup, params, FLOAT64_LEVELS if self.is_exact else setup.levels
        self.top = setup.levels - 1
        """L, the highest code."""
        self.half = self.top / 2
        self.recentres = not setup.differences
        """Whether the levels are centred on the previous decoded value, and not on zero."""

    @classmethod
    def uses_pace(cls) -> bool:
        """Returns whether the range's codes depend on `QuantizerSetup.pace`."""
        return cls.keeps_pace and not cls.is_exact

    @classmethod
    def is_fixed(cls) -> bool:
        """Returns whether the step is constant, in which case a run reaches only a neighbourhood of the optimum."""
        return not (cls.zooms_out or cls.shrinks)

    @classmethod
    def codes_sent(cls, params: P, n: int) -> int | None:
        """Returns how many of n coordinates each message holds, if the range is a sparse one with a fixed count."""
        return None

    def shows_indices(self, n: int) -> bool:
        """Returns whether the range's messages may have `indices`."""
        return False

    def indices(self, state: S, message: Message) -> NDArray[Any] | None:
        """Returns the coordinates that a message holds, or None if it holds all."""
        return message.indices

    @abstractmethod
    def init(self, zeros: Vector) -> S:
        """Returns the state before round 0, for a vector shaped like `zeros`."""

    @abstractmethod
    def encode(self, state: S, values: Vector, rng: np.random.Generator) -> Message | None:
        """Chooses the codes. This must not change `state`."""

    def encode_rows(self, state: S, values: Floats) -> tuple[Integers, Flags]:
        """Returns the codes, and which coordinates were clipped. Only a range that `accepts_rows` has this."""
        raise NotImplementedError

    @abstractmethod
    def decode(self, state: S, message: Message | None) -> tuple[Vector, S]:
        """Returns the decoded values and the next state."""

    def copied(self, state: S) -> S:
        """Returns a state that is safe to pass to `decode`. A range whose `decode` mutates the state must copy it."""
        return state

    def has_lost(self, state: S, values: Vector) -> bool:
        """Returns whether the range can never reach `values` again. This is called after a frame was clipped."""
        return False

    def step(self, state: S) -> Vector | None:
        """Returns the distance between levels for each code, if the state alone gives it."""
        return None

    def extent(self, state: S, message: Message) -> tuple[Vector, Vector] | None:
        """Returns the centre of the levels for this message, and the distance from there to the outermost level."""
        return None


AnyRange: TypeAlias = Range[Any, Any]
