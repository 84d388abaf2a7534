"""The base class of every method, and the types through which a method sees its neighbours and its cost."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, Protocol, Self, TypeAlias, TypedDict, TypeVar

from ...protocol.arrays import Floats, Vector
from ...protocol.coding.frames import Channels
from ...protocol.plan import Neighbourhood
from ...protocol.serialization import Parameters
from ..numerics.integrator import Memory

Values: TypeAlias = dict[str, Vector]
"""The vectors that an agent sends, keyed by channel name."""


class Inbox(dict[int, Mapping[str, Vector]]):
    """The latest decoded value of each channel, keyed by sender. It includes the agent's own decoded values."""

    ages: Mapping[int, float]
    """How many steps ago each sender's value arrived: 0 if it is fresh. Before a sender's first value, its age is
    infinite and the agent's own values stand in for it."""
    sent_to: Mapping[int, Mapping[str, Vector]]
    """What the agent last sent to each receiver, as decoded. It is missing when all agents are stepped as rows."""
    senders: list[int]
    """The neighbours that the agent hears, without those that have left, are cut off, or have long been silent."""
    receivers: list[int]
    """The neighbours that the agent sends to, with the same ones left out."""
    reached: list[int]
    """The receivers whose link is up for the next frame."""
    delay: float = 0.0
    """By how many steps the neighbours' values lag, beyond the one of lock-step, as measured on the slowest link."""

    @classmethod
    def in_lock_step(cls, values: Mapping[int, Mapping[str, Vector]], neighbours: list[int]) -> Self:
        inbox = cls(values)
        inbox.ages = dict.fromkeys(values, 0)
        inbox.senders = inbox.receivers = inbox.reached = neighbours
        return inbox


class Iterate(TypedDict):
    """The base class of a method's state. It holds all that changes, as numbers, vectors, lists and dicts."""

    x: Vector


P = TypeVar("P", bound=Parameters)
S = TypeVar("S", bound=Iterate)


class LocalCost(Protocol):
    """The agent's cost f, as a method sees it. Flows and proximal steps include the regularizer; gradients do not."""

    gradients: int
    """The number of gradients computed so far."""

    def gradient(self, x: Vector, /) -> Vector: ...

    def flow(self, x: Vector, drive: Vector, span: float, memory: Memory | None, /) -> tuple[Vector, Memory | None]:
        """Follows dx/dt = −∇f(x) − drive for `span`. Returns the new x, and the `memory` to pass next time."""

    def proximal(self, point: Vector, penalty: float, guess: Vector, /) -> Vector:
        """Returns argmin f(x) + (penalty/2)·‖x − point‖². The search starts at `guess`."""

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector, guess: Floats, /) -> Floats:
        """Returns the proximal step of f(x) + tilt·x, whose penalty may be a matrix. It does not take plain floats."""


@dataclass(frozen=True)
class Needs:
    """What a method requires of the problem and the network, and which quantizer it prefers."""

    range: str = "adaptive"
    """What `quantizer.range = "auto"` means for this method."""
    packings: Mapping[int, str] = field(default_factory=dict)
    """What `quantizer.packing = "auto"` means at each number of levels, where that is not `radix`."""
    turns: bool = False
    """The agents must be split into two groups."""
    hessians_for: tuple[str, ...] = ()
    """The keys whose automatic values need the agents' Hessians. Agents send them only if such a key is "auto"."""
    gradients_only: bool = False
    """It takes no flow or proximal step. So it tolerates sampled gradients, but no regularizer and no kink."""
    per_link: bool = False
    """It sends each neighbour something different, through `send_to`."""
    lock_step: bool = True
    """It converges to the optimum only if agents wait for every frame."""
    fixed_graph: bool = True
    """No agent or link may drop out."""
    symmetric_graph: bool = True
    """Every link must go both ways."""
    are_known: bool = True
    """False for a user's method. Its author must judge what it can do, so no combination is refused for it."""
    consensus: bool = True
    """Every agent must hold all of x, so it cannot solve a coupled problem."""


class Method(ABC, Generic[P, S]):
    """One agent's part in a method, with parameters P and state S."""

    parameters: ClassVar[type[Parameters]] = Parameters
    """The class P, whose fields are its keys in `[algorithm]`."""
    sends: ClassVar[tuple[str, ...]] = ("x",)
    """The names of the vectors in its one frame per round. A method with other frames overrides `channels`."""
    sends_differences: ClassVar[bool] = False
    """Its vectors tend to zero, so the range stays centred there."""
    needs: ClassVar[Needs] = Needs()
    pace_key: ClassVar[str | None] = None
    """The key to lower when a run oscillates or diverges."""
    reaches_optimum: ClassVar[bool] = True
    """False if it reaches only a neighbourhood of the optimum."""
    rate_model: ClassVar[Literal["paper", "jacobian"] | None] = None
    """How `check` predicts its rate. "jacobian" suits a method that is linear on quadratic costs, keeps vectors alone
    in its state, and conserves one sum over the agents."""
    accepts_floats: ClassVar[bool] = True
    """It uses only + − × ÷ on vectors, so where n = 1 they may be plain floats."""
    accepts_rows: ClassVar[bool] = False
    """One instance can step all agents, whose vectors and weights are then the rows of arrays. For that it must also
    treat all agents and neighbours alike. Its state may hold arrays, the flow's memory, integers that all agents share,
    and dicts of arrays that are keyed by neighbour."""

    withheld: frozenset[str] = frozenset()
    """The channels that this agent never sends."""

    def __init__(self, params: P, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        self.params, self.near, self.agent, self.cost = params, near, near.agent, cost

    @classmethod
    def build(cls, params: P, near: Neighbourhood, cost: LocalCost, period: float) -> "AnyMethod":
        """Makes the instance for one agent. A method with several variants chooses among them here."""
        return cls(params, near, cost, period)

    @classmethod
    def channels(cls, params: P, n: int) -> Channels | None:
        """Returns the channels for an x of length n. A user's method returns None, and the agents find them out."""
        return Channels.of(n, *cls.sends, are_differences=cls.sends_differences)

    @classmethod
    def levels(cls, n: int, has_term: bool) -> int | None:
        """Returns its own default for `quantizer.levels`, or None to keep the usual one."""
        return None

    @classmethod
    def unquantized(cls) -> type["AnyMethod"]:
        """Returns the method that this one equals when nothing is quantized."""
        return cls

    @abstractmethod
    def init(self, x: Vector) -> S:
        """Returns the state before round 0."""

    @abstractmethod
    def send(self, state: S) -> Values:
        """Returns the value of every channel. This must not change `state`."""

    def send_to(self, state: S, receiver: int) -> Values | None:
        """Returns the values for one neighbour, if they differ by neighbour. `send` then returns the first one's.

        On a link that has a layout of its own in the plan, the vectors have that layout's lengths.
        """
        return None

    @abstractmethod
    def step(self, state: S, inbox: Inbox) -> S:
        """Returns the next state, once every neighbour's frame of an exchange has arrived."""


AnyMethod: TypeAlias = Method[Any, Any]


def disagreement(
    agent: int, inbox: Mapping[int, Mapping[str, Vector]], name: str, weights: Mapping[int, float]
) -> Vector:
    """Returns Σ_j weights[j]·(q_i − q_j): this agent's row of a Laplacian, applied to decoded values.

    The agent's own q_i is the decoded value too, so the terms cancel in pairs and sums over all agents are conserved.
    """
    own = inbox[agent][name]
    total = own - own
    for neighbour, weight in weights.items():
        total += weight * (own - inbox[neighbour][name])
    return total
