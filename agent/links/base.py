"""What a link is: it carries one agent's packets to its neighbours and theirs back, for one epoch.

An agent calls `bind`, then `connect`, then `serve` until no neighbour is `unreached`, then `start`. From there on it
calls `send` and `poll`, and `serve` now and then. A link never looks inside a packet. Order, repeats and loss are
the business of protocol/delivery.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from ...protocol.control import Address
from ...protocol.delivery import Delivery, InOrder, Packet, Repeating
from ...protocol.logs import Connection
from ...protocol.tokens import Token

Arrival: TypeAlias = tuple[bytes, float, int | None]
"""A packet; when it came, by `time.monotonic`; and its sender, which a reliable link must know."""


@dataclass(frozen=True)
class LinkProperties:
    is_reliable: bool
    """Every packet arrives whole and in order, though some may come twice."""
    transport: str
    """What a packet capture would show, such as "tcp"."""
    patience: float = 0.05
    """If it is not reliable: after how many seconds a frame is taken for lost."""


@dataclass(frozen=True)
class LinkSetup:
    token: Token
    """Its `derive` gives secrets that only this run's agents know."""
    epoch: int
    agent: int
    agents: int
    most_bytes: int
    """Of a packet."""
    host: str = "127.0.0.1"
    """The address to listen on."""
    ports: range | None = None
    """The ports that it may listen on; any, if there are none."""
    encrypted: bool = False
    """Whether the packets must be."""
    slack: float = 0.0
    """How many seconds longer everything may take, because `link.rate` is low."""
    wait: float = 0.1
    """The longest that one wait may last."""


class Link(ABC):
    properties: ClassVar[LinkProperties]

    def __init__(self, setup: LinkSetup) -> None:
        self.setup = setup
        self.unreached: set[int] = set()
        """The neighbours that would miss a packet sent now. A link that may lose packets can leave it empty."""
        self.strangers = 0
        """Packets or connections from no neighbour, since the agent last reset this."""

    @staticmethod
    @abstractmethod
    def wire_bytes(packet_bytes: float, encrypted: bool) -> float:
        """What one packet weighs on the way to one neighbour, by formula. `check` and `link.rate` use it."""

    @classmethod
    def overhead(cls, agents: int) -> int:
        """Bytes that the delivery adds to each frame."""
        return (InOrder if cls.properties.is_reliable else Repeating).overhead(agents)

    def delivery(self, neighbours: Sequence[int]) -> Delivery:
        setup = self.setup
        most_frame_bytes = setup.most_bytes - self.overhead(setup.agents)
        if self.properties.is_reliable:
            return InOrder(neighbours, most_frame_bytes)
        key = setup.token.derive(f"packets {setup.epoch}")
        return Repeating(neighbours, most_frame_bytes, setup.agent, setup.agents, key, self.properties.patience)

    @abstractmethod
    def bind(self) -> int:
        """Starts to listen. Returns the port, which the coordinator tells the neighbours."""

    @abstractmethod
    def connect(self, addresses: Mapping[int, Address], patience: float) -> None:
        """Takes each neighbour's address. One that is silent for `patience` seconds may be tried afresh."""

    @abstractmethod
    def send(self, packet: Packet) -> None:
        """Must not block."""

    @abstractmethod
    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        """Waits for packets until the deadline, or up to `setup.wait` past it. It may return early with none.

        `awaited` are the neighbours that the node is waiting for. A link may leave the others' packets for later.
        """

    @abstractmethod
    def close(self) -> None: ...

    def serve(self, seconds: float = 0.0) -> None:  # noqa: B027
        """Does any housekeeping, and waits up to `seconds` for some."""

    def start(self) -> None:  # noqa: B027
        """Every agent is linked, and the first round follows."""

    def connections(self, again: bool = False) -> list[Connection]:
        """Its running totals for the ledger, if it counts any.

        With `again`, also those that ended before the last two calls, whose reports a halt may have thrown away.
        """
        return []
