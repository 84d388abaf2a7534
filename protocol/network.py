"""What every agent is told about the network: how it changes over a run, how agents keep time, and its medium."""

from bisect import bisect_right
from typing import Literal

from msgspec import Struct

from .chance import uniform
from .parameters import Keys
from .serialization import Count


class Stage(Struct, frozen=True):
    """The problem as it stands from one round on, after all events so far. Agents are numbered from 1."""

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
