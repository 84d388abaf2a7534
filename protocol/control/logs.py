"""The records in which an agent reports its traffic during one window of rounds."""

from typing import NamedTuple

from msgspec import Struct

from ..serialization import Count


class LinkLog(Struct, frozen=True, array_like=True):
    """What the receiver counted on one incoming link during the window."""

    sender: Count
    frames: Count = 0
    size: Count = 0
    frames_crc: Count = 0
    decoded_crc: Count = 0
    resent_bytes: Count = 0
    """The total size of the duplicates that were dropped."""
    refused: Count = 0
    """How many packets were malformed."""
    offsets: bytes = b""
    """Each frame's delivery time, as float32 seconds after the receiver's `AgentLog.time`."""


class Connection(Struct, frozen=True, array_like=True):
    """The medium's running totals for one connection, read at the receiving end."""

    sender: Count
    serial: Count
    """The receiver's number for this connection. A link that reconnects gets a new number."""
    host: str
    port: Count
    """`host` and `port` are the address of the receiver's end."""
    bytes_in: Count
    bytes_out: Count
    packets_in: Count
    packets_out: Count
    header_bytes: Count
    """The total size of the headers of the packets in both directions."""

    @property
    def wire_bytes(self) -> int:
        return self.bytes_in + self.bytes_out + self.header_bytes


class Overhead(NamedTuple):
    """The bytes that each packet has besides its frame."""

    header: int = 0
    check: int = 0
    network: int = 0
    """The headers of Ethernet, IP and the like."""


class PacketLog(Struct, frozen=True, array_like=True):
    """Packet totals since the epoch began, with an entry per neighbour. Only links that may lose packets keep them."""

    sent: list[tuple[Count, Count, Count, Count]]
    """Each row has four counts: new packets, their bytes on the medium, retransmissions, and their bytes."""
    arrived: list[Count]


class LinkNumbers(Struct, frozen=True, array_like=True):
    """The sequence numbers that an agent logs if each link is a separate stream. The packed rows are uint32."""

    outgoing: list[tuple[Count, Count, Count, Count]]
    """For each receiver: (frames sent, checksum of the decoded values, last number sent, last number acknowledged)."""
    incoming: list[tuple[Count, Count]]
    """For each sender: (number of the last frame decoded, highest frame number seen)."""
    sent: bytes = b""
    """A row per frame sent: (round within the window, sequence number, base)."""
    taken: bytes = b""
    """A row per frame decoded, ordered by sender: (round within the window, sequence number, base, length)."""
    taken_data: bytes = b""


class AgentLog(Struct, frozen=True, array_like=True):
    """All that one agent sent and received in the rounds from `start` up to `end`."""

    start: Count
    end: Count
    time: float
    data: bytes = b""
    """The frames that the agent sent, concatenated in stream order."""
    sizes: bytes = b""
    """Each frame's length as uint32. It may be empty if all are equal."""
    offsets: bytes = b""
    """Each frame's send time, as float32 seconds after `time`."""
    clipped: bytes = b""
    """How many coordinates of each frame were clipped, as uint32. It may be empty if none were."""
    late: list[Count] = []
    decoded_crc: Count = 0
    links: list[LinkLog] = []
    connections: list[Connection] = []
    strangers: Count = 0
    """How many packets and connections came from a peer that is not a neighbour."""
    numbers: LinkNumbers | None = None
