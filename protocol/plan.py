"""The plan, which holds all that set-up decides. Every agent gets the same one, and the wire log starts with it.

This module also has the records that describe a run's events and timing, and an agent's medium, problem and neighbours.
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from msgspec import Struct, field

from .arrays import Floats, uniform
from .coding.frames import Layout
from .couplings import Coupling
from .quantizers.base import QuantizerSetup
from .serialization import Count, Keys


class Stage(Struct, frozen=True):
    """The state of the problem from `round` until the next event. Agents are numbered from 1."""

    round: Count = 0
    keys: Keys = {}
    """The cost's keys that have changed, such as `demand`."""
    absent: list[Count] = []
    cut: list[tuple[Count, Count]] = []
    """The directed links that are down, each as (sender, receiver)."""
    label: str = ""
    """A description of the events in `round`."""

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
    """Whether a user's cost changes with time."""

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
    """Each agent's ticks per period. It is empty if every agent ticks once per period."""
    patience: float = 0.0
    """The timeout of asynchronous agents: after this many rounds with no acknowledgement, a link counts as down."""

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
    """The seconds to add to handshake timeouts, to allow for a low `rate`."""
    max_packet: Count | None = None
    duty: float | None = None
    """The duty cycle: the share of time in which a node may send. Only a `qdpd.Node` obeys this and `max_packet`."""


DIVERGED_AT = 1e14
"""A state has diverged at this multiple of the problem's scale S_0. Its agent then stops moving, to avoid overflow."""
_DENSE_TRACE_VALUES = 2**19
_DENSE_TRACE_ROUNDS = 4096


@dataclass(frozen=True)
class Part:
    """Identifies a cost, quantizer or algorithm: a built-in one by its name, or a user's code by its hash."""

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
    """The data table's name in messages to the user."""
    start: float | list[float | list[float]] | str
    dimension: Count
    """The length of x, for a user's cost that does not state it."""
    most_dimension: Count
    table: dict[str, Any]
    """The settings for reading the agent's private rows."""
    term: TermSpec | None = None
    batch: Count | None = None
    held_out: float = 0.0
    """The share of the agent's private rows that it holds out as a test set."""


class Neighbourhood(Struct, frozen=True):
    """All that one agent knows of the graph. Agents are numbered from 1, and neighbours are in ascending order."""

    agent: Count
    weights: dict[Count, float]
    """The weight w_ij of each neighbour j."""
    mixing: dict[Count, float]
    """The Metropolis weights W_ij = 1/(1 + max(d_i, d_j)), where d_i is agent i's number of neighbours."""
    turns: dict[Count, Count]
    """The group, 0 or 1, of this agent and each neighbour. It is empty unless the method's agents take turns."""
    receivers: list[Count] | None = None
    """On a directed graph, the agents that this one sends to. The other fields then list those it receives from."""
    is_price: list[bool] = []
    """In a coupled problem, whether each of the agent's coordinates is a price or an agreed value."""
    shared: dict[Count, list[Count]] = {}
    """For each neighbour, the indices of this agent's coordinates that their link carries. Empty if all carry all x."""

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
    """The layout of every stream not in `link_layouts`. It also sets the sizes of the trace and the media's buffers."""
    seed: Count
    timeline: Timeline = field(default_factory=Timeline)
    network: Network = field(default_factory=Network)
    sample_seed: Count | None = None
    """The seed for minibatch sampling, or None unless gradients are stochastic."""
    is_smooth: bool = True
    """False if there is a regularizer, a non-smooth cost or a stochastic gradient. The theory covers none of these."""
    link_layouts: dict[Count, dict[Count, Layout]] = {}
    """The layouts of the links that carry shorter vectors than `layout` says, keyed by sender and then by receiver."""
    couplings: list[Coupling] = []
    """The shared expressions of a coupled problem. It is empty if the agents simply agree on x."""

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
        """S_0, the size of the problem in the units of x."""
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
        """Returns the traced rounds from `start` up to `end`. After each event, the spacing starts again from 1."""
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
    """Returns the layout with the most coordinates on any link. A bandwidth budget must allow for its frames."""
    layouts = [layout for by_receiver in link_layouts.values() for layout in by_receiver.values()]
    return max(layouts, key=lambda layout: sum(layout.sizes.values()), default=whole)


def traced_rounds(dense: int, start: int, end: int) -> list[int]:
    """Returns the traced rounds from `start` up to `end`, by a rule that is part of the run folder's format.

    Each of the first `dense` rounds is traced. After those, the spacing doubles whenever the round number doubles.
    """
    rounds: list[int] = []
    while start < end:
        stride = 1 << (start // dense).bit_length()
        stop = min(end, dense * stride)
        rounds += range(start + -start % stride, stop, stride)
        start = stop
    return rounds
