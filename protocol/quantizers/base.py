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
"""The greatest side float that a frame can hold."""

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
    """One vector, encoded. It unpacks as (codes, side, clipped)."""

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
    """The first distance between levels."""
    shrink: float
    """e^(−decay), worked out once because `exp` may differ between machines."""
    scale: float
    """S_0, the size of the problem in the units of x."""
    pace: float = 0.0
    """The rate per round that the algorithm is expected to reach, or 0 if it is not a fast one."""
    differences: bool = False
    """The algorithm sends differences, so the range stays centred on zero."""
    seed: int = 0
    """The value of `algorithm.seed`, for random draws that the sender and its receivers must share."""


class Range(ABC, Generic[P, S]):
    """The sender and each neighbour keep a state S for each vector, and change it only in `decode`.

    So that they agree on any two machines, `decode` uses only +, −, × and ÷. A checkpoint holds the state, and gives
    tuples back as lists.
    """

    parameters: ClassVar[type[Parameters]] = Parameters
    """The class P, whose fields are its keys in `[quantizer]`, besides those in `QuantizerSetup`."""

    side_floats = 0
    may_be_silent = False
    """`encode` may return None, at one flag bit for each vector. `decode` then gets None."""
    accepts_floats = False
    """Where n = 1, it takes plain floats and ints as well as arrays."""
    accepts_rows = False
    """It has `encode_rows`, and `decode` takes many senders' vectors as the rows of an array. Its state is None, or a
    tuple of arrays and numbers."""
    is_repeatable = True
    """`encode` always chooses the same codes, so `--verify` can choose them again."""

    # The automatic parameters and the advice depend on the following attributes.
    is_exact = False
    is_predictable = True
    """The attributes below are known, so `check` can predict its effect. For a user's quantizer they are not."""
    zooms_out = True
    """Its step can grow again. A range that cannot gets more cautious parameters."""
    shrinks = False
    """Its step falls by `shrink` each round, and so sets the run's pace."""
    rounds_at_random = False
    """Its rounding is random, which removes the bias but adds much noise."""
    skips_at_random = False
    """It leaves coordinates out, however far they have moved."""
    keeps_pace = False
    """It follows a fast method closely enough for over-relaxation."""
    noisy_loop_gains: ClassVar[Mapping[int, float]] = {}
    """For each number of levels, the α·T·σ_N above which QDPD tends to amplify its rounding noise."""

    def __init__(self, setup: QuantizerSetup, params: P) -> None:
        self.setup, self.params, self.levels = setup, params, FLOAT64_LEVELS if self.is_exact else setup.levels
        self.top = setup.levels - 1
        """L, the highest code."""
        self.half = self.top / 2
        self.recentres = not setup.differences
        """The levels are centred on the previous decoded value, and not on zero."""

    @classmethod
    def uses_pace(cls) -> bool:
        """Returns whether its codes depend on the set-up's `pace`."""
        return cls.keeps_pace and not cls.is_exact

    @classmethod
    def is_fixed(cls) -> bool:
        """Returns whether its step never changes, so that a run reaches only a neighbourhood of the optimum."""
        return not (cls.zooms_out or cls.shrinks)

    @classmethod
    def codes_sent(cls, params: P, n: int) -> int | None:
        """Returns how many of n coordinates each message holds, if the range is a sparse one with a fixed count."""
        return None

    def shows_indices(self, n: int) -> bool:
        """Returns whether its messages may have `indices`."""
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
        """Returns a state that can be decoded from without changing this one."""
        return state

    def has_lost(self, state: S, values: Vector) -> bool:
        """Returns whether the range can never reach `values` again. It is asked after a clipped frame."""
        return False

    def step(self, state: S) -> Vector | None:
        """Returns the distance between levels for each code, if the state alone gives it."""
        return None

    def extent(self, state: S, message: Message) -> tuple[Vector, Vector] | None:
        """Returns the centre of the levels for this message, and how far they reach either way."""
        return None


AnyRange: TypeAlias = Range[Any, Any]
