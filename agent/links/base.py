"""What a link is: it carries one agent's packets to its neighbours and theirs back, for one epoch.

An agent calls `bind`, then `connect`, then `serve` until no neighbour is `unreached`. From there on it calls `send`
and `poll`, and `serve` now and then. Order, repeats and loss are the business of protocol/delivery.py.

All times are by `time.monotonic`. A link raises nothing when a neighbour is gone: the coordinator sees to that. It
must keep strangers out, with secrets from `setup.token`, unless it leaves the checking to the delivery.
"""

import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self, TypeAlias

from ...protocol.control import Address
from ...protocol.delivery import Packet
from ...protocol.errors import InputError
from ...protocol.frames import Layout, Schedule, Streams
from ...protocol.link_spec import LinkSpec
from ...protocol.logs import Connection, Overhead
from ...protocol.tokens import Token

Arrival: TypeAlias = tuple[bytes, float, int | None]
"""A packet; when it came, by `time.monotonic`; and its sender, which a link that keeps order must know."""

_PORT_RELEASE_SECONDS = 2.0


@dataclass(frozen=True)
class LinkProperties:
    is_reliable: bool
    """Every packet arrives whole and in order, though some may come twice."""
    transport: str
    """What a packet capture would show, such as "tcp"."""
    keeps_order: bool = False
    """It may lose packets, but never reorders or damages them. A reliable link does so anyway."""
    is_broadcast: bool = False
    """Every neighbour gets every packet, whoever it is for, unless packets are addressed."""
    is_bus: bool = False
    """All agents share one line, on which a packet is sent once. Each needs a device, and they take turns."""
    patience: float = 0.01
    """After how many seconds a frame is overdue, besides the time that a round is known to take."""
    piece_bytes: int = 1200
    """The most of a long frame that one packet takes."""
    bits_per_byte: int = 8


class Framing(NamedTuple):
    """What the sizes of a run's packets depend on."""

    agents: int
    most_bytes: int
    """Of a frame."""
    is_fixed: bool
    """All frames have that length."""
    encrypted: bool
    """Whether the packets must be."""
    streams: Streams = "broadcast"

    @property
    def is_addressed(self) -> bool:
        """Each packet is for one neighbour alone."""
        return self.streams != "broadcast"

    @classmethod
    def of(cls, layout: Layout, agents: int, encrypted: bool) -> Self:
        schedule = Schedule(layout)
        shortest = min(codec.most_bytes if codec.has_fixed_length else 1 for codec in schedule.first + schedule.later)
        return cls(agents, schedule.most_bytes, shortest == schedule.most_bytes, encrypted, layout.streams)


@dataclass(frozen=True)
class LinkSetup:
    token: Token
    """Its `derive` gives secrets that only this run's agents know."""
    epoch: int
    agent: int
    framing: Framing
    spec: LinkSpec = field(default_factory=LinkSpec)
    host: str = "127.0.0.1"
    """The address to listen on."""
    ports: range | None = None
    """The ports that it may listen on; any, if there are none."""
    device: str | None = None
    """For a bus."""
    wait: float = 0.1
    """The longest that one wait may last."""
    receivers: Sequence[int] | None = None
    """Set on a directed graph, where `connect` is given only the agents that this one hears."""


class Link(ABC):
    properties: ClassVar[LinkProperties]

    def __init__(self, setup: LinkSetup) -> None:
        self.setup = setup
        self.unreached: set[int] = set()
        """The neighbours that would miss a packet sent now: `connect` adds them, and `serve` strikes them off.

        A link that may lose packets can leave it empty.
        """
        self.strangers = 0
        """Packets or connections that it refused, since the agent last reset this."""
        self.piece_bytes = self.properties.piece_bytes
        """`connect` may lower it."""
        self.is_timed = False
        """Set by the agent if `poll` must keep to its deadline, and give each packet's true time."""

    @classmethod
    def overhead(cls, framing: Framing) -> Overhead:
        """What it adds to each packet."""
        return Overhead()

    @classmethod
    def wire_bytes(cls, packet_bytes: float, framing: Framing) -> float:
        """What one packet weighs on its way to one neighbour, by formula. `check` and `link.rate` use it."""
        return packet_bytes + sum(cls.overhead(framing))

    @abstractmethod
    def bind(self) -> int:
        """Starts to listen. Returns the port, which the coordinator tells the neighbours."""

    def bind_in_range(self, ports: range, try_port: Callable[[int], bool]) -> int:
        """For `bind`. The last epoch's sockets may close in the background, and take a moment to free their ports."""
        deadline = time.monotonic() + _PORT_RELEASE_SECONDS
        while time.monotonic() < deadline:
            for index in range(len(ports)):
                if try_port(port := ports[(self.setup.agent - 1 + index) % len(ports)]):
                    return port
            time.sleep(0.02)
        raise InputError(
            f"No port from {ports[0]} to {ports[-1]} is free on {socket.gethostname()}. "
            "Widen --ports: each agent needs one."
        )

    @abstractmethod
    def connect(self, addresses: Mapping[int, Address], patience: float) -> None:
        """Takes each neighbour's address. One that is silent for `patience` seconds may be tried afresh."""

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        """When the agent may send what it has from the time `wanted` on. None if it has nothing."""
        return wanted

    @abstractmethod
    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        """Must not wait for a neighbour. Returns each packet's bytes on the medium, for one of its receivers."""

    @abstractmethod
    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        """Waits for packets until the deadline. It may return early with none.

        `awaited` are the neighbours that the node is waiting for. A reliable link may leave the others' packets for
        later; and unless it `is_timed`, it may wait up to `setup.wait` past the deadline.
        """

    @abstractmethod
    def close(self) -> None: ...

    def serve(self, seconds: float = 0.0) -> None:  # noqa: B027
        """Does any housekeeping, and waits up to `seconds` for some."""

    def connections(self, again: bool = False) -> list[Connection]:
        """For a reliable link: its running totals for the ledger, if it counts any. First asked before round 0.

        A connection that has closed is given once more, with its last totals. A halt may throw away the last two
        reports, so with `again` those of the last two calls are given too.
        """
        return []
