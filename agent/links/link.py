"""A link is one agent's end of a medium: it carries that agent's packets to its neighbours, and theirs back.

`Medium.open` makes a link. The agent then calls `connect`, and `serve` until no neighbour is `unreached`. From there
on it calls `send` and `poll`, and `serve` periodically. A link needs only an address and a secret that all agents
share, so it works without a coordinator. Ordering and retransmission are left to the node.

All times are by `time.monotonic`. A link raises no error when a neighbour is gone. It must authenticate its peers with
keys from `setup.key`, unless its medium may reorder packets, in which case the node authenticates each packet itself.

Injected loss and delay act at the receiver, so every packet really crosses the medium and counts.
"""

import heapq
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple, Self, TypeAlias

from ...protocol.arrays import uniform
from ...protocol.coding.frames import Layout, Schedule, Streams
from ...protocol.control.logs import Connection
from ...protocol.control.messages import Address
from ...protocol.control.tokens import derive_key
from ...protocol.delivery.base import Packet
from ...protocol.delivery.packets import ACKNOWLEDGEMENT_BYTES
from ...protocol.errors import InputError
from ...protocol.plan import Faults, LinkSpec

Arrival: TypeAlias = tuple[bytes, float, int | None]
"""A packet, the time at which it arrived, and its sender. A medium that keeps order must know the sender."""

_PORT_RELEASE_SECONDS = 2.0


class Framing(NamedTuple):
    """The properties of a run that determine its packet sizes."""

    agents: int
    most_bytes: int
    """The length of the longest frame."""
    is_fixed: bool
    """Whether all frames have that length."""
    encrypted: bool
    """If true, a link over IP must encrypt, or raise InputError as it is opened."""
    streams: Streams = "broadcast"

    @property
    def is_addressed(self) -> bool:
        """Whether each packet is for a single neighbour."""
        return self.streams != "broadcast"

    @property
    def acknowledgement_bytes(self) -> int:
        """The bytes of acknowledgement in each packet. Only asynchronous runs have any."""
        return ACKNOWLEDGEMENT_BYTES if self.streams == "acknowledged" else 0

    @classmethod
    def of(cls, layout: Layout, agents: int, encrypted: bool) -> Self:
        schedule = Schedule(layout)
        shortest = min(codec.most_bytes if codec.has_fixed_length else 1 for codec in schedule.first + schedule.later)
        return cls(agents, schedule.most_bytes, shortest == schedule.most_bytes, encrypted, layout.streams)


@dataclass(frozen=True)
class LinkSetup:
    """The arguments for opening a link, apart from its address."""

    secret: bytes = field(repr=False)
    """The secret from which keys are derived. Only this run's agents know it."""
    epoch: int
    agent: int
    framing: Framing
    spec: LinkSpec = field(default_factory=LinkSpec)
    wait: float = 0.1
    """The longest time for which one call may block, in seconds."""
    receivers: Sequence[int] | None = None
    """On a directed graph, the agents that this one sends to. `connect` then gets only the agents it receives from."""

    def key(self, purpose: str) -> bytes:
        return derive_key(self.secret, purpose)


class IpAddress(NamedTuple):
    """Where a link over IP may listen."""

    host: str = "127.0.0.1"
    ports: range | None = None
    """The ports to choose from. With None, the system chooses."""

    def bind(self, agent: int, bind_port: Callable[[int], object], failure: type[Exception] = OSError) -> None:
        """Calls `bind_port` with one port after another until it does not raise `failure`. Port 0 means any port.

        It retries for a while, because the last epoch's sockets may still be closing in the background.
        """
        if not (ports := self.ports):
            bind_port(0)
            return
        deadline = time.monotonic() + _PORT_RELEASE_SECONDS
        while time.monotonic() < deadline:
            for index in range(len(ports)):
                try:
                    bind_port(ports[(agent - 1 + index) % len(ports)])
                except failure:
                    continue
                return
            time.sleep(0.02)
        raise InputError(
            f"No port from {ports[0]} to {ports[-1]} is free on {socket.gethostname()}. "
            "Widen --ports: each agent needs one."
        )


class Link(ABC):
    """One agent's connection to its neighbours, for one epoch."""

    def __init__(self, setup: LinkSetup) -> None:
        self.setup = setup
        self.port = 0
        """The IP port at which neighbours find this link, or 0 if it has none."""
        self.unreached: set[int] = set()
        """The neighbours that would miss a packet sent now. `connect` adds them, and `serve` removes them.

        A link that may lose packets can leave this empty.
        """
        self.strangers = 0
        """The number of packets or connections refused since the agent last reset this counter."""
        self.mtu_shortfall = 0
        """By how many bytes the smallest MTU to a neighbour is below the usual one. `connect` may set this."""
        self.warning: str | None = None
        """While packet loss is high, a message for the user that names the likely cause."""
        self.is_timed = False
        """The agent sets this if `poll` must keep to its deadline, and give each packet's true arrival time."""

    @abstractmethod
    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
        """Connects to the neighbours' addresses. The link may reconnect to one that is silent for `timeout` seconds."""

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        """Returns when the agent may send packets that are ready at time `wanted`, or None if `wanted` is None."""
        return wanted

    @abstractmethod
    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        """Sends without waiting for any neighbour. Returns each packet's bytes on the medium, for one receiver."""

    @abstractmethod
    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        """Waits for packets until the deadline. It may return early with none.

        `awaited` lists the neighbours that the node is waiting for. A reliable link may leave the others' packets for
        later. Unless `is_timed` is set, it may also wait for up to `setup.wait` past the deadline.
        """

    @abstractmethod
    def close(self) -> None: ...

    def serve(self, seconds: float = 0.0) -> None:  # noqa: B027
        """Does any housekeeping, such as answering a handshake. It may wait for up to `seconds` for such work."""

    def connections(self) -> list[Connection]:
        """Returns a reliable link's cumulative traffic counts, if it has any. The first call comes before round 0.

        A connection that has closed must be listed three more times, since a halt may discard the last two reports.
        """
        return []


class FaultyLink:
    """Injects loss and delay on one directed link. Losses come in bursts (Gilbert model), and order is kept."""

    def __init__(self, faults: Faults, name: str) -> None:
        self._faults, self._name, self._draws = faults, f"{faults.seed} {name}", 0
        # Independent losses have a mean burst length of 1/(1 − loss), so a shorter `burst` gives independent losses.
        recovery = min(1 / faults.burst, 1 - faults.loss)
        self._loss_after = {False: faults.loss * recovery / (1 - faults.loss), True: 1 - recovery}
        self._has_lost, self._last = self._draw() < faults.loss, 0.0

    def _draw(self) -> float:
        self._draws += 1
        return uniform(self._name, self._draws)

    def arrival(self, now: float) -> float | None:
        """Returns the delayed arrival time of a packet that is due `now`, or None if the packet is lost."""
        faults = self._faults
        self._has_lost = bool(faults.loss) and self._draw() < self._loss_after[self._has_lost]
        if self._has_lost:
            return None
        self._last = max(self._last, now + faults.delay + (faults.jitter and faults.jitter * self._draw()))
        return self._last

    def save(self) -> tuple[int, bool, float]:
        return self._draws, self._has_lost, self._last

    def restore(self, saved: tuple[int, bool, float]) -> None:
        self._draws, self._has_lost, self._last = saved


class DelayLine:
    """Holds each packet that an agent has received until the packet's injected delay has passed."""

    def __init__(self, faults: Faults, name: str) -> None:
        self._faults, self._name = faults, name
        self._links: dict[int | None, FaultyLink] = {}
        self._held: list[tuple[float, int, bytes, int | None]] = []
        self._order = count()

    @property
    def next_time(self) -> float:
        return self._held[0][0] if self._held else float("inf")

    def put(self, arrivals: list[Arrival]) -> None:
        for data, came, sender in arrivals:
            if sender not in self._links:
                self._links[sender] = FaultyLink(self._faults, f"{self._name} {sender}")
            if (due := self._links[sender].arrival(came)) is not None:
                heapq.heappush(self._held, (due, next(self._order), data, sender))

    def take(self, now: float) -> list[Arrival]:
        taken: list[Arrival] = []
        while self._held and self._held[0][0] <= now:
            due, _, data, sender = heapq.heappop(self._held)
            taken.append((data, due, sender))
        return taken
