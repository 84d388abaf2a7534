"""The records in which an agent reports its traffic during one window of rounds."""

from typing import NamedTuple

from msgspec import Struct

from ..serialization import Count


class LinkLog(Struct, frozen=True, array_like=True):
    """What the receiving end of a link counted."""

    sender: Count
    frames: Count = 0
    size: Count = 0
    frames_crc: Count = 0
    decoded_crc: Count = 0
    resent_bytes: Count = 0
    """The bytes of duplicates, which were dropped."""
    refused: Count = 0
    """How many packets were malformed."""
    offsets: bytes = b""
    """When each frame was delivered, as float32 seconds after the receiver's `time`."""


class Connection(Struct, frozen=True, array_like=True):
    """The medium's running totals for one connection, read at the receiving end."""

    sender: Count
    serial: Count
    """The connection's number at the receiver. A link that was cut comes back with a new one."""
    host: str
    port: Count
    """`host` and `port` are the address of the receiver's end."""
    bytes_in: Count
    bytes_out: Count
    packets_in: Count
    packets_out: Count
    header_bytes: Count
    """The total of all those packets' headers."""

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
    """Running totals over an epoch, with an entry for each neighbour. Only a link that may lose packets has them."""

    sent: list[tuple[Count, Count, Count, Count]]
    """Each row has four counts: new packets, their bytes on the medium, retransmissions, and their bytes."""
    arrived: list[Count]


class LinkNumbers(Struct, frozen=True, array_like=True):
    """What an agent adds to its log if each of its links is a stream of its own. The packed rows are of uint32."""

    outgoing: list[tuple[Count, Count, Count, Count]]
    """For each receiver: the frames sent, the decoded values' checksum, the last number sent and acknowledged."""
    incoming: list[tuple[Count, Count]]
    """For each sender: the number of the last frame decoded, and of the newest heard of."""
    sent: bytes = b""
    """It has a row for each frame: its round, counted from the window's first; its number; and its base."""
    taken: bytes = b""
    """It has such a row for each frame that was decoded, ordered by sender, with the frame's length added."""
    taken_data: bytes = b""


class AgentLog(Struct, frozen=True, array_like=True):
    """All that one agent sent and received in the rounds from `start` up to `end`."""

    start: Count
    end: Count
    time: float
    data: bytes = b""
    """The frames that it sent, end to end, ordered by stream."""
    sizes: bytes = b""
    """Each frame's length as uint32. It may be empty if all are equal."""
    offsets: bytes = b""
    """Each frame's time after `time`, as float32 seconds."""
    clipped: bytes = b""
    """How many coordinates of each frame were clipped, as uint32. It may be empty if none were."""
    late: list[Count] = []
    decoded_crc: Count = 0
    links: list[LinkLog] = []
    connections: list[Connection] = []
    strangers: Count = 0
    """How many packets and connections came from no neighbour."""
    numbers: LinkNumbers | None = None
