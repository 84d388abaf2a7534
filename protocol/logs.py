"""One agent's account of one window of rounds, as it reports it."""

from typing import NamedTuple

from msgspec import Struct

from .serialization import Count


class LinkLog(Struct, frozen=True, array_like=True):
    """What the receiving end of a link counted."""

    sender: Count
    frames: Count
    size: Count
    frames_crc: Count
    decoded_crc: Count
    resent_bytes: Count
    """Of frames that came again, and were dropped."""
    refused: Count
    """Malformed frames."""
    offsets: bytes
    """When each frame was delivered, as float32 seconds after the receiver's `time`."""


class Connection(Struct, frozen=True, array_like=True):
    """The medium's running totals for one connection, read at the receiving end."""

    sender: Count
    serial: Count
    """Counts the receiver's connections, since a link that is cut comes back as a new one."""
    host: str
    port: Count
    """With `host`, the receiver's own end."""
    bytes_in: Count
    bytes_out: Count
    packets_in: Count
    packets_out: Count
    header_bytes: Count
    """Of all those packets."""

    @property
    def wire_bytes(self) -> int:
        return self.bytes_in + self.bytes_out + self.header_bytes


class Overhead(NamedTuple):
    """Bytes that each packet has besides its frame."""

    header: int = 0
    check: int = 0
    network: int = 0
    """Ethernet's, IP's and the like."""


class PacketLog(Struct, frozen=True, array_like=True):
    """Running totals over an epoch, with an entry for each neighbour. Only a link that may lose packets has them."""

    sent: list[tuple[Count, Count, Count, Count]]
    """Packets sent for the first time, and their bytes on the medium; repeats, and theirs."""
    arrived: list[Count]


class LinkNumbers(Struct, frozen=True, array_like=True):
    """Where each link has its own stream, the agent's frames are in the order of their receivers. Rows are uint32."""

    outgoing: list[tuple[Count, Count, Count, Count]]
    """For each receiver: its frames; the checksum of the decoded values; the last sent; the last acknowledged."""
    incoming: list[tuple[Count, Count]]
    """For each sender: the last frame taken, and the newest heard of."""
    sent: bytes
    """A row for each frame: its round after the window's first, its number, and its base."""
    taken: bytes
    """The same for each frame that was taken, by sender, and its length."""
    taken_data: bytes


class AgentLog(Struct, frozen=True, array_like=True):
    start: Count
    end: Count
    data: bytes
    """The frames as sent, end to end."""
    sizes: bytes
    """Each frame's length as uint32; empty if all are equal."""
    time: float
    offsets: bytes
    """Each frame's time after `time`, as float32 seconds."""
    clipped: bytes
    """Clipped coordinates in each frame, as uint32; empty if there were none."""
    late: list[Count]
    decoded_crc: Count
    links: list[LinkLog]
    connections: list[Connection]
    strangers: Count
    """Messages and connections that came from no neighbour."""
    numbers: LinkNumbers | None = None
