"""The bodies of a run folder's records, except `Window`. Their field names are part of the file format."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from ...protocol.arrays import Floats, Integers
from ...protocol.coding.frames import HEADER_FIELDS
from ...protocol.control.logs import Overhead, PacketLog
from ...protocol.control.messages import Process
from ...protocol.control.rows import Features
from ...protocol.errors import PeerError
from ...protocol.plan import Plan, TermSpec
from ...protocol.serialization import Count
from ...scenarios.graphs.graph import Graph
from ...scenarios.problems.answer import Residual
from .records import FORMAT_VERSION

Endpoint: TypeAlias = tuple[Count, Count, str, Count]
"""A link's sender and receiver, and the host and port at which the sender listens."""
LISTENER = "listener"
"""The `engine` of a folder that `qdpd listen` made."""
ADDITIONS: dict[str, Callable[[Plan], bool]] = {
    "per-link": lambda plan: plan.layout.is_per_link,
    "timeline": lambda plan: bool(plan.timeline),
}
"""The optional format features that this release can read, each with a test of whether a plan needs it."""


def by_receiver(arcs: Integers) -> Integers:
    """Returns the arcs' indices in the order in which a window lists its links: by receiver, then by sender."""
    return np.lexsort(arcs.T)


class Header(Struct, frozen=True, eq=False):
    """The wire log's first record: all that set-up decided."""

    plan: Plan
    names: list[str]
    arcs: Integers
    weights: Floats
    """The weight of each arc, already multiplied by `network.weight`. `arcs` has rows (sender, receiver), from 0."""
    features: Features | None
    positions: list[list[Count]]
    smoothness: float
    """Σ m_i, the sum of the Lipschitz constants of the agents' gradients."""
    private: list[str | None]
    """For each agent: the fingerprint of its private rows, None if it has none, or `LISTENER` in a recording."""
    problem_hash: str
    """A hash of the cost, its keys and each agent's rows."""
    format: Count = FORMAT_VERSION
    frame_header: list[tuple[str, Count]] = field(default_factory=lambda: list(HEADER_FIELDS))
    requires: list[str] = field(default_factory=list)
    """The optional format features that a reader must support. They are keys of `ADDITIONS`."""
    tuning_bits: float | None = None
    standardizing_bits: float | None = None
    """This and `tuning_bits` are the set-up traffic per agent. Both are None if the run did not count that traffic."""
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
    def is_overheard(self) -> bool:
        """Whether the log is a listener's recording of a bus."""
        return LISTENER in self.private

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
    """The medium's transport. It is empty for the memory engine."""
    medium: str = "zeromq"
    is_bus: bool = False
    is_simulated: bool = False
    """Whether the epoch's times are those of a simulated clock."""
    overhead: Overhead | None = None
    """The bytes that a packet adds to its frame or piece. It is None if the medium cannot lose packets."""
    counts_wire: bool = False
    """Whether the packet counts cover all bytes on the medium. If not, the windows' `connections` may do so."""
    handshakes: list[tuple[Count, Count]] = []
    """For each of `links`: (payload bytes, wire bytes) sent before round 0."""
    is_addressed: bool = False
    """Whether each packet is for one neighbour alone."""
    restarted: list[Count] = []
    """The agents whose links restart their sequence numbers in this epoch."""

    @property
    def shares_packets(self) -> bool:
        """Whether all of an agent's links are one broadcast, which the medium carries once."""
        return self.is_bus and not self.is_addressed

    @property
    def has_timed_links(self) -> bool:
        """Whether frame times are meaningful. The plain memory engine's times only show the order of computation."""
        return bool(self.links) or self.is_simulated


PacketKind: TypeAlias = Literal["frame", "repeat", "request", "hello", "told", "checksum", "piece", "unread", "noise"]


class LinePacket(Struct, frozen=True, array_like=True):
    """A packet that `qdpd listen` captured, or a run of bytes that formed no valid packet."""

    time: float
    agent: Count
    """The sender's number, or 0 for noise."""
    kind: PacketKind
    data: bytes
    epoch: Count | None = None
    """The epoch that the sender last announced."""
    number: Count = 0
    """The sequence number of the packet's frame, from 1 in each epoch, or 0 if it carries none."""
    frame: bytes = b""
    """The frame's bytes, unless an earlier packet already carried that frame."""


class ControlCounts(Struct, frozen=True):
    """The control plane's bytes so far, and how many messages it has refused."""

    bytes: Count | None = None
    refused: Count = 0


class Snapshot(Struct, frozen=True):
    """The state of all agents at the start of one round."""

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
    """The states in some traced rounds. The first index of each array is the round's position in `rounds`."""

    rounds: list[Count]
    x: Floats
    """The agents' estimates, indexed by round, agent and coordinate."""
    repeats_x: bool
    """Whether the first vector sent is x itself, and so is left out of `sent`."""
    sent: Floats
    """The vectors before quantization. If a method sends different values on each link, these are the first link's."""
    residual: Floats
    code_bits: Floats
    gradients: Floats | None = None
    answers: Floats | None = None
    """The run's answer in each round. It is stored only if there is a regularizer."""

    @classmethod
    def of(
        cls, rounds: list[int], x: Floats, gradient_sums: Floats, sent: Floats, spent: Floats, steps: Residual | None
    ) -> "Samples":
        """`spent` has two rows, of all agents' cumulative code bits and gradient evaluations in each round."""
        repeats_x = np.array_equal(sent[:, :, : x.shape[2]], x)
        rest = sent[:, :, x.shape[2] :] if repeats_x else sent
        residual = np.linalg.norm(steps.mappings if steps else gradient_sums, axis=1)
        answers = steps.answers if steps else None
        return cls(rounds, x, repeats_x, rest, residual, code_bits=spent[0], gradients=spent[1], answers=answers)


class Checkpoint(Struct, frozen=True, forbid_unknown_fields=True):
    """A run's state between two windows. Resuming needs every field, so an unknown field is an error."""

    round: Count = 0
    wire_size: Count = 0
    trace_size: Count = 0
    states: list[bytes] | None = None
    stop: bytes | None = None
    """The stop rule's history."""
    last: Snapshot | None = None
    seconds: float = 0.0
    outputs: list[dict[str, float]] | None = None
    """Each agent's outputs. They are stored only at the run's end."""
    restarted: list[Count] = []
    """In an asynchronous run, the agents that had died, and whose saved states are therefore older."""
    in_flight: bytes | None = None
    """In a simulated asynchronous run, the links' states and the packets in flight."""


class PacketTotals(NamedTuple):
    """Packet counts by link. Each field has an entry for each of the header's arcs."""

    first: Integers
    """Packets sent for the first time."""
    first_bytes: Integers
    repeats: Integers
    repeat_bytes: Integers
    arrived: Integers

    @property
    def sent(self) -> Integers:
        return self.first + self.repeats

    @property
    def sent_bytes(self) -> Integers:
        return self.first_bytes + self.repeat_bytes

    @property
    def lost(self) -> Integers:
        """Packets sent minus packets arrived, but at least 0, since a receiver reports later than its sender."""
        lost: Integers = np.maximum(self.sent - self.arrived, 0)
        return lost


class PacketCounts(Struct, frozen=True):
    """Packet totals since the epoch began, on links that may lose packets. A rollback does not void these records."""

    epoch: Count
    round: Count
    counts: NDArray[np.int64]
    """A row for each arc, whose columns are the fields of `PacketTotals`."""

    def __post_init__(self) -> None:
        if self.counts.shape[1:] != (len(PacketTotals._fields),) or (self.counts < 0).any():
            raise ValueError("the counts of packets do not add up")

    @classmethod
    def of(cls, epoch: int, round_number: int, arcs: Integers, logs: Sequence[PacketLog]) -> Self:
        sent, arrived = [row for log in logs for row in log.sent], [count for log in logs for count in log.arrived]
        if not len(sent) == len(arrived) == len(arcs):
            raise PeerError("the counts of packets are not one for each link")
        counts = np.zeros((len(arcs), len(PacketTotals._fields)), np.int64)
        counts[:, :-1], counts[by_receiver(arcs), -1] = np.reshape(sent, (-1, 4)), arrived
        return cls(epoch, round_number, counts)

    @property
    def totals(self) -> PacketTotals:
        return PacketTotals(*self.counts.T)


def on_medium(arcs: Integers, by_arc: Integers, shares_packets: bool) -> int:
    """Sums `by_arc` over all links. With `shares_packets`, as on a bus, only one link per sender counts."""
    return int(by_arc[np.unique(arcs[:, 0], return_index=True)[1]].sum() if shares_packets else by_arc.sum())
