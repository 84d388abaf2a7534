"""The plan, which holds all that set-up decides. Every agent gets the same one, and the wire log starts with it.

Its parts come first: how the network changes over a run, how agents keep time, and what one agent is told of its
medium, its problem and its neighbours.
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from msgspec import Struct, field

from .arrays import Floats
from .coding.chance import uniform
from .coding.frames import Layout
from .couplings import Coupling
from .quantizers.base import QuantizerSetup
from .serialization import Count, Keys


class Stage(Struct, frozen=True):
    """The state of the problem from one round on, after all events so far. Agents are numbered from 1."""

    round: Count = 0
    keys: Keys = {}
    """The cost's keys that have changed, such as `demand`."""
    absent: list[Count] = []
    cut: list[tuple[Count, Count]] = []
    """The arcs that are cut, each as (sender, receiver)."""
    label: str = ""
    """What happened in that round, in words."""

    def has_arc(self, sender: int, receiver: int) -> bool:
        return not (sender in self.absent or receiver in self.absent or (sender, receiver) in self.cut)

    def present(self, agents: int) -> list[int]:
        """Returns the indices, from 0, of the agents that take part."""
        absent = set(self.absent)
        return [index for index in range(agents) if index + 1 not in absent]


_UNCHANGED = Stage()


class Timeline(Struct, frozen=True):
    stages: list[Stage] = []
    """The stages, in the order of their rounds."""
    varies: bool = False
    """A user's cost changes with time."""

    def __bool__(self) -> bool:
        return bool(self.stages or self.varies)

    def at(self, round_number: int) -> Stage:
        place = bisect_right(self.stages, round_number, key=lambda stage: stage.round)
        return self.stages[place - 1] if place else _UNCHANGED

    @property
    def last_round(self) -> int:
        return self.stages[-1].round if self.stages else 0

    @property
    def changes_graph(self) -> bool:
        return any(stage.absent or stage.cut for stage in self.stages)


class Network(Struct, frozen=True):
    waits: bool = True
    is_directed: bool = False
    availability: float = 1.0
    seed: Count = 0
    speeds: list[float] = []
    """Each agent's ticks per period. It is empty if all have one."""
    patience: float = 0.0
    """The timeout of agents that do not wait: after so many rounds with no acknowledgement, a link counts as cut."""

    def speed(self, agent: int) -> float:
        return self.speeds[agent - 1] if self.speeds else 1.0

    def is_up(self, sender: int, receiver: int, round_number: int) -> bool:
        """Tells whether a link that is only sometimes available is up. Both ends draw the same random number."""
        if self.availability >= 1:
            return True
        ends = (sender, receiver) if self.is_directed else sorted((sender, receiver))
        return uniform(f"{self.seed} {ends[0]} {ends[1]}", round_number) < self.availability


class Faults(Struct, frozen=True):
    """The faults that are injected on each directed link."""

    loss: float = 0.0
    burst: float = 1.0
    delay: float = 0.0
    jitter: float = 0.0
    seed: Count = 0

    def __bool__(self) -> bool:
        return bool(self.loss or self.delay or self.jitter)


class LinkSpec(Struct, frozen=True):
    """What agents are told of the scenario's `[link]`."""

    medium: str = "zeromq"
    rate: float | None = None
    shared: bool | Literal["agent"] = False
    overhead_bytes: float | None = None
    guard: float = 0.0
    faults: Faults = Faults()
    round_seconds: float = 0.0
    """How long one round's packets occupy the channel, by formula; 0 if the rate is not known."""
    slack: float = 0.0
    """How many seconds longer handshakes may take, because the rate is low."""
    max_packet: Count | None = None
    duty: float | None = None
    """The share of the time for which a node may send. Only a `qdpd.Node` heeds this and `max_packet`."""


DIVERGED_AT = 1e14
"""A state this many times S_0 has diverged. Its agent stops moving, so nothing overflows."""
_DENSE_TRACE_VALUES = 2**19
_DENSE_TRACE_ROUNDS = 4096


@dataclass(frozen=True)
class Part:
    """A cost, quantizer or algorithm: a built-in name, or a user's code known by its hash."""

    name: str
    params: dict[str, Any]
    """The keyword arguments for a user's code."""
    sha256: str | None = None
    """The hash of the user's file. It is "object" for a Python object, and None for a built-in part."""

    @property
    def is_users(self) -> bool:
        return self.sha256 is not None


class TermSpec(Struct, frozen=True):
    """The regularizer that all agents share. Bounds are one number or one per weight, and None is no bound."""

    l1: float
    lower: list[float | None]
    upper: list[float | None]
    intercept: bool
    own: Part | None = None


class ProblemSpec(Struct, frozen=True):
    """What one agent is told of the scenario's `[problem]`."""

    cost: Part
    keys: Keys
    """The values of the keys that the cost declares."""
    standardize: bool
    intercept: bool
    seed: Count
    source: str
    """What to call the table in a message."""
    start: float | list[float | list[float]] | str
    dimension: Count
    """The length of x, for a user's cost that does not state it."""
    most_dimension: Count
    table: dict[str, Any]
    """How to read rows that stay with the agent."""
    term: TermSpec | None = None
    batch: Count | None = None
    held_out: float = 0.0
    """The share of its private rows that the agent keeps for the test."""


class Neighbourhood(Struct, frozen=True):
    """All that one agent knows of the graph. Agents are numbered from 1, and neighbours are in ascending order."""

    agent: Count
    weights: dict[Count, float]
    """The weight w_ij of each neighbour j."""
    mixing: dict[Count, float]
    """The Metropolis weights W_ij = 1/(1 + max(d_i, d_j))."""
    turns: dict[Count, Count]
    """The group, 0 or 1, of this agent and each neighbour. It is empty unless the method's agents take turns."""
    receivers: list[Count] | None = None
    """On a directed graph, the agents that it sends to. The other fields then list the agents that it hears."""
    is_price: list[bool] = []
    """In a coupled problem, whether each of the agent's coordinates is a price or an agreed value."""
    shared: dict[Count, list[Count]] = {}
    """The places, among the agent's coordinates, of those on each link. It is empty if all links carry all of x."""

    @property
    def degree(self) -> float:
        """The sum of the weights; 1 for an agent that is alone."""
        return sum(self.weights.values()) or 1.0

    @property
    def outgoing(self) -> list[int]:
        return list(self.weights) if self.receivers is None else self.receivers


class Plan(Struct, frozen=True, eq=False):
    agents: Count
    dimension: Count
    period: float
    algorithm: Part
    tuning: Keys
    """The keys that the method declares, with every "auto" resolved."""
    quantizer: Part
    quantizer_keys: Keys
    """The values of the keys that the range declares."""
    quantizer_setup: QuantizerSetup
    layout: Layout
    """The layout of every stream that has none in `link_layouts`. The trace and the media's buffers follow this one."""
    seed: Count
    timeline: Timeline = field(default_factory=Timeline)
    network: Network = field(default_factory=Network)
    sample_seed: Count | None = None
    """Set if the methods take sampled gradients."""
    is_smooth: bool = True
    """False with a regularizer, a kink or sampled gradients, none of which the theory covers."""
    link_layouts: dict[Count, dict[Count, Layout]] = {}
    """The layouts of the links that carry shorter vectors than `layout` says, keyed by sender and then by receiver."""
    couplings: list[Coupling] = []
    """The names of a coupled problem. It is empty if the agents simply agree on x."""

    def __post_init__(self) -> None:
        for sender, layouts in self.link_layouts.items():
            for receiver, layout in layouts.items():
                if not (self.layout.is_per_link and layout.fits_within(self.layout)):
                    raise ValueError(f"the layout of link {sender}:{receiver} does not fit the plan's")

    def layout_of(self, sender: int, receiver: int) -> Layout:
        return self.link_layouts.get(sender, {}).get(receiver, self.layout)

    @property
    def widest_layout(self) -> Layout:
        return widest_layout(self.layout, self.link_layouts if self.couplings else {})

    @property
    def is_sampled(self) -> bool:
        return self.sample_seed is not None

    @property
    def scale(self) -> float:
        """S_0, the problem's scale."""
        return self.quantizer_setup.scale

    def present(self, x: Floats, round_number: int) -> Floats:
        """Returns the rows of x that belong to the agents that take part in this round."""
        stage = self.timeline.at(round_number)
        return x[stage.present(self.agents)] if stage.absent else x

    @property
    def sent_values(self) -> int:
        return sum(self.layout.sizes.values())

    @property
    def dense_rounds(self) -> int:
        """How many rounds at the start are traced without gaps."""
        affordable = max(2, _DENSE_TRACE_VALUES // (self.agents * self.dimension))
        return min(_DENSE_TRACE_ROUNDS, 1 << (affordable.bit_length() - 1))

    def traced_rounds(self, start: int, end: int) -> list[int]:
        """Returns the rounds from `start` up to `end` that are traced. After each event the trace is dense again."""
        stages, dense = self.timeline.stages, self.dense_rounds
        if not stages:
            return traced_rounds(dense, start, end)
        origins = [self.timeline.at(start).round, *(stage.round for stage in stages if start < stage.round < end)]
        return [
            origin + later
            for origin, until in zip(origins, [*origins[1:], end], strict=True)
            for later in traced_rounds(dense, max(start, origin) - origin, until - origin)
        ]


def widest_layout(whole: Layout, link_layouts: Mapping[int, Mapping[int, Layout]]) -> Layout:
    """Returns the layout of the longest frames on any link, which is what a budget must allow for."""
    layouts = [layout for by_receiver in link_layouts.values() for layout in by_receiver.values()]
    return max(layouts, key=lambda layout: sum(layout.sizes.values()), default=whole)


def traced_rounds(dense: int, start: int, end: int) -> list[int]:
    """Returns the first `dense` rounds, and then half as many each time the run doubles. The format fixes this rule."""
    rounds: list[int] = []
    while start < end:
        stride = 1 << (start // dense).bit_length()
        stop = min(end, dense * stride)
        rounds += range(start + -start % stride, stop, stride)
        start = stop
    return rounds
