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
    """The decoded values last sent to each receiver. Not set when all agents are stepped together as arrays."""
    senders: list[int]
    """The neighbours that the agent receives from, except those that have left, are cut off, or have timed out."""
    receivers: list[int]
    """The neighbours that the agent sends to, with the same exceptions as `senders`."""
    reached: list[int]
    """The receivers whose link is up for the next frame."""
    delay: float = 0.0
    """The measured delay of the slowest incoming link, in steps beyond the one step of a synchronous round."""

    @classmethod
    def in_lock_step(cls, values: Mapping[int, Mapping[str, Vector]], neighbours: list[int]) -> Self:
        inbox = cls(values)
        inbox.ages = dict.fromkeys(values, 0)
        inbox.senders = inbox.receivers = inbox.reached = neighbours
        return inbox


class Iterate(TypedDict):
    """The base class of a method's state, which must hold all that changes, as numbers, vectors, lists and dicts."""

    x: Vector


P = TypeVar("P", bound=Parameters)
S = TypeVar("S", bound=Iterate)


class LocalCost(Protocol):
    """The agent's cost f, as a method sees it. Flows and proximal steps include the regularizer; gradients do not."""

    gradients: int

    def gradient(self, x: Vector, /) -> Vector: ...

    def flow(self, x: Vector, drive: Vector, span: float, memory: Memory | None, /) -> tuple[Vector, Memory | None]:
        """Follows dx/dt = −∇f(x) − drive for `span`. Returns the new x, and the `memory` to pass next time."""

    def proximal(self, point: Vector, penalty: float, guess: Vector, /) -> Vector:
        """Returns argmin f(x) + (penalty/2)·‖x − point‖². The search starts at `guess`."""

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector, guess: Floats, /) -> Floats:
        """Returns the proximal step of f(x) + tilt·x. The penalty may be a matrix. Vectors must be arrays."""


@dataclass(frozen=True)
class Needs:
    """What a method requires of the problem and the network, and which quantizer it prefers."""

    range: str = "adaptive"
    """What `quantizer.range = "auto"` means for this method."""
    packings: Mapping[int, str] = field(default_factory=dict)
    """What `quantizer.packing = "auto"` means at each number of levels, where that is not `radix`."""
    turns: bool = False
    """Whether the agents must be split into two groups that take turns."""
    hessians_for: tuple[str, ...] = ()
    """The keys whose automatic values need the agents' Hessians. Agents send them only if such a key is "auto"."""
    gradients_only: bool = False
    """Whether the method uses only gradients. These may be stochastic, but regularizers and kinks are refused."""
    per_link: bool = False
    """Whether the method sends different values to each neighbour, through `send_to`."""
    lock_step: bool = True
    """Whether the method needs synchronous rounds to converge to the optimum."""
    fixed_graph: bool = True
    """Whether the method needs all agents and links to stay up."""
    symmetric_graph: bool = True
    """Whether the method needs an undirected graph."""
    are_known: bool = True
    """Whether these needs are known. They are not for a user's method, so no scenario is refused on their account."""
    consensus: bool = True
    """Whether every agent must hold all of x. If so, the method cannot solve a coupled problem."""


class Method(ABC, Generic[P, S]):
    """One agent's part in a method, with parameters P and state S."""

    parameters: ClassVar[type[Parameters]] = Parameters
    """The class P, whose fields are the method's scenario keys in `[algorithm]`."""
    sends: ClassVar[tuple[str, ...]] = ("x",)
    """The names of the vectors sent, in one frame per round. A method with other frames overrides `channels`."""
    sends_differences: ClassVar[bool] = False
    """Whether the vectors sent tend to zero. If so, the quantizer's range stays centred on zero."""
    needs: ClassVar[Needs] = Needs()
    pace_key: ClassVar[str | None] = None
    """The key to lower when a run oscillates or diverges."""
    reaches_optimum: ClassVar[bool] = True
    """False if the method converges only to a neighbourhood of the optimum."""
    rate_model: ClassVar[Literal["paper", "jacobian"] | None] = None
    """How `qdpd check` predicts the convergence rate. "jacobian" suits a method that is linear on quadratic costs, has
    only vectors in its state, and conserves one sum over the agents."""
    accepts_floats: ClassVar[bool] = True
    """Whether the method applies only + − × ÷ to vectors, so that they may be plain floats when n = 1."""
    accepts_rows: ClassVar[bool] = False
    """Whether one instance can step all agents at once, with their vectors and weights as the rows of arrays.
    Such a method treats all agents and neighbours alike. Its state may hold arrays, the flow's memory, integers that
    all agents share, and dicts of arrays that are keyed by neighbour."""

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
        """Returns the channels for an x of length n, or None for a user's method, which is probed at set-up."""
        return Channels.of(n, *cls.sends, are_differences=cls.sends_differences)

    @classmethod
    def levels(cls, n: int, has_term: bool) -> int | None:
        """Returns the method's default for `quantizer.levels`, or None to keep the general default."""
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
        """Returns the values for one neighbour, or None if all neighbours get the same.

        If they differ, `send` returns the first neighbour's. A link with its own layout takes that layout's lengths.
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
