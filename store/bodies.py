"""The bodies of a run folder's records. docs/formats.md explains each; a window's is in window.py."""

from typing import TypeAlias

import numpy as np
from msgspec import Struct, field

from ..protocol.arrays import Floats, Integers
from ..protocol.control import Process
from ..protocol.frames import HEADER_FIELDS
from ..protocol.logs import Overhead
from ..protocol.plan import Plan, TermSpec
from ..protocol.rows import Features
from ..protocol.serialization import Count
from ..scenarios.graphs import Graph
from ..scenarios.problems.answer import Residual
from .logs import FORMAT_VERSION

Endpoint: TypeAlias = tuple[Count, Count, str, Count]
"""A link's sender and receiver, and the host and port at which the sender listens."""


def by_receiver(arcs: Integers) -> Integers:
    """The arcs' places in the order in which a window lists its links: by receiver, and then by sender."""
    return np.lexsort(arcs.T)


class Header(Struct, frozen=True, eq=False):
    """The wire log's first record: all that set-up decided."""

    plan: Plan
    names: list[str]
    arcs: Integers
    weights: Floats
    """With `network.weight` applied."""
    features: Features | None
    positions: list[list[Count]]
    smoothness: float
    """Σ m_i."""
    private: list[str | None]
    """The fingerprint of each agent's rows, if they stay with it."""
    problem_hash: str
    format: Count = FORMAT_VERSION
    frame_header: list[tuple[str, Count]] = field(default_factory=lambda: list(HEADER_FIELDS))
    requires: list[str] = field(default_factory=list)
    """Additions to this format that change what the log means. A reader must refuse one that it does not know."""
    tuning_bits: float | None = None
    standardizing_bits: float | None = None
    """What the mean agent sent at set-up. None if the run did not count them."""
    term: TermSpec | None = None

    def __post_init__(self) -> None:
        agents, arcs = self.plan.agents, self.arcs
        if not len(self.names) == len(self.positions) == len(self.private) == agents:
            raise ValueError("the header's lists are not one for each agent")
        if arcs.shape != (len(self.weights), 2) or not ((arcs >= 0) & (arcs < agents)).all():
            raise ValueError("the header's arcs are not between its agents")

    @property
    def counts_work(self) -> bool:
        """Whether the run counted its set-up messages, and its gradients from round 0 on."""
        return self.tuning_bits is not None

    @property
    def graph(self) -> Graph:
        return Graph(tuple(self.names), self.arcs, self.weights)


class Epoch(Struct, frozen=True):
    epoch: Count
    round: Count
    engine: str
    realtime: bool
    encrypted: bool
    agents: list[Process]
    links: list[Endpoint]
    transport: str = "tcp"
    """That of the medium; empty for the memory engine."""
    medium: str = "zeromq"
    is_bus: bool = False
    is_simulated: bool = False
    """Its times are those of a simulated clock."""
    overhead: Overhead | None = None
    """Of each packet that the counts of packets weigh. None if the links cannot lose any, and there are no counts."""
    counts_wire: bool = False
    """Those counts are of all that the medium carried. Otherwise that is in the windows' `connections`, if anywhere."""
    handshakes: list[tuple[Count, Count]] = []
    """For each of `links`: its payload and its wire bytes before round 0."""
    is_addressed: bool = False
    """Each packet is for one neighbour alone."""
    restarted: list[Count] = []
    """The agents whose links number their frames afresh."""

    @property
    def shares_packets(self) -> bool:
        """All of an agent's links are one broadcast, which the medium carries once."""
        return self.is_bus and not self.is_addressed

    @property
    def has_timed_links(self) -> bool:
        """False for the plain memory engine, whose times tell only of the order in which it computes."""
        return bool(self.links) or self.is_simulated


class ControlCounts(Struct, frozen=True):
    bytes: Count | None = None
    refused: Count = 0


class Snapshot(Struct, frozen=True):
    """All agents at the start of one round."""

    round: Count
    x: Floats
    gradient_sum: Floats
    sent: Floats
    step: Residual | None = None

    @property
    def answer(self) -> Floats | None:
        return None if self.step is None else self.step.answers[0]

    @property
    def residual(self) -> float:
        return float(np.linalg.norm(self.gradient_sum if self.step is None else self.step.mappings[0]))


class Samples(Struct, frozen=True):
    """Arrays are indexed by traced round first."""

    rounds: list[Count]
    x: Floats
    repeats_x: bool
    """The first vector sent is x itself, and is left out of `sent`."""
    sent: Floats
    residual: Floats
    code_bits: Floats
    gradients: Floats | None = None
    answers: Floats | None = None

    @classmethod
    def of(
        cls, rounds: list[int], x: Floats, gradient_sums: Floats, sent: Floats, spent: Floats, steps: Residual | None
    ) -> "Samples":
        """`spent` has two rows: all agents' code bits so far, and their gradients."""
        repeats_x = np.array_equal(sent[:, :, : x.shape[2]], x)
        rest = sent[:, :, x.shape[2] :] if repeats_x else sent
        residual = np.linalg.norm(steps.mappings if steps else gradient_sums, axis=1)
        return cls(rounds, x, repeats_x, rest, residual, spent[0], spent[1], steps.answers if steps else None)


class Checkpoint(Struct, frozen=True, forbid_unknown_fields=True):
    """Every part of it is needed to go on, so one with a field that is not known here is refused."""

    round: Count = 0
    wire_size: Count = 0
    trace_size: Count = 0
    states: list[bytes] | None = None
    stop: bytes | None = None
    """The stop rule's history."""
    last: Snapshot | None = None
    seconds: float = 0.0
    outputs: list[dict[str, float]] | None = None
    """Each agent's, at the run's end."""
    restarted: list[Count] = []
    """Without waiting: the agents that had died, and whose states are therefore older."""
    in_flight: bytes | None = None
    """Without waiting, in simulated time: the links' states, and the packets on them."""
