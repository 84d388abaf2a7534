"""Reads the TCP segments or UDP datagrams of a pcap or pcapng file, and follows one link's TCP connection through them.

Lengths come from the packets' headers, so any snap length will do.
"""

import gzip
import heapq
import socket
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias
from zlib import crc32

import dpkt
from dpkt import pcapng, tcp

from ...protocol.coding.frames import COUNT_MODULUS, count_of
from ...protocol.errors import InputError

End: TypeAlias = tuple[str, int]

INCOMPLETE = ". The capture may have begun late, ended early or dropped packets"
"""This ends the message about a capture that holds less than the ledger."""
_ETHERNET, _VLAN_TAGS = 1, (b"\x81\x00", b"\x88\xa8")
_LINK_HEADER_BYTES = {
    _ETHERNET: 14,
    **dict.fromkeys((0, 108), 4),  # BSD and macOS loopback
    **dict.fromkeys((12, 14, 101, 228), 0),  # Bare IP, as in tunnels
    113: 16,  # tcpdump -i any
    276: 20,  # tcpdump -i any, from libpcap 1.10 on
}
_PCAPNG_MAGIC, _GZIP_MAGIC = b"\n\r\r\n", b"\x1f\x8b"
_MOST_BLOCK_BYTES = 2**27


class Segment(NamedTuple):
    source: End
    destination: End
    sequence: int
    flags: int
    length: int
    """The payload's length as it was sent. `payload` is shorter if the snap length cut it."""
    payload: bytes
    header_bytes: int
    """It includes an Ethernet header, whatever the capture's link type."""
    options: bytes
    fingerprint: bytes
    """It is the same on every interface that a packet crosses, and differs in a retransmission."""


class Datagram(NamedTuple):
    destination: End
    length: int
    payload: bytes
    wire_bytes: int
    """It includes an Ethernet header, whatever the capture's link type."""


def segments(path: Path) -> Iterator[Segment]:
    return (_segment(ip) for ip in _ip_packets(path) if isinstance(ip.data, dpkt.tcp.TCP))


def datagrams(path: Path) -> Iterator[Datagram]:
    for ip in _ip_packets(path):
        if isinstance(udp := ip.data, dpkt.udp.UDP):
            wire_bytes = _LINK_HEADER_BYTES[_ETHERNET] + 4 * ip.hl + udp.ulen
            yield Datagram((socket.inet_ntoa(ip.dst), udp.dport), udp.ulen - 8, udp.data, wire_bytes)


def _ip_packets(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as raw:
            file: Any = gzip.open(raw) if raw.peek(2).startswith(_GZIP_MAGIC) else raw  # noqa: SIM115
            packets = _pcapng(file) if file.peek(4).startswith(_PCAPNG_MAGIC) else _pcap(file)
            # A capture that was killed ends in the middle of a packet. What came before still counts.
            with suppress(dpkt.NeedData, EOFError):
                for link_type, packet in packets:
                    if link_type not in _LINK_HEADER_BYTES:
                        raise InputError(
                            f"{path} has link type {link_type}. Capture on Ethernet, on loopback, or with -i any."
                        )
                    if (ip := _ipv4(link_type, packet)) is not None:
                        yield ip
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError, struct.error, zlib.error, gzip.BadGzipFile, dpkt.Error):
        raise InputError(f"{path} is not a pcap or pcapng file, or is damaged. Write one with tcpdump -w.") from None
    except OSError as error:
        raise InputError(f"Cannot read --pcap {path}: {error.strerror}. Check its path.") from None


def _pcap(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    try:
        reader = dpkt.pcap.Reader(file)
    except dpkt.NeedData:
        raise ValueError("no header") from None
    for _, packet in reader:
        yield reader.datalink(), packet


def _pcapng(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Reads a pcapng file block by block, since dpkt's reader assumes one link type for all interfaces."""
    link_types: list[int] = []
    little = True
    while len(head := file.read(12)) == 12:
        if head.startswith(_PCAPNG_MAGIC):
            little, link_types = int.from_bytes(head[8:], "little") == pcapng.BYTE_ORDER_MAGIC, []
        kind, size = struct.unpack_from("<II" if little else ">II", head)
        if not 12 <= size <= _MOST_BLOCK_BYTES:
            raise ValueError("block size")
        block = head + file.read(size - 12)
        if kind == pcapng.PCAPNG_BT_IDB:
            described = pcapng.InterfaceDescriptionBlockLE if little else pcapng.InterfaceDescriptionBlock
            link_types.append(described(block).linktype)
        elif kind == pcapng.PCAPNG_BT_EPB:
            packet = (pcapng.EnhancedPacketBlockLE if little else pcapng.EnhancedPacketBlock)(block)
            yield link_types[packet.iface_id], packet.pkt_data


def _ipv4(link_type: int, packet: bytes) -> Any:
    start = _LINK_HEADER_BYTES[link_type]
    while link_type == _ETHERNET and packet[start - 2 : start] in _VLAN_TAGS:
        start += 4
    try:
        ip = dpkt.ip.IP(packet[start:])
    except dpkt.UnpackError:
        return None
    return ip if ip.v == 4 else None


def _segment(ip: Any) -> Segment:
    tcp = ip.data
    headers = 4 * (ip.hl + tcp.off)
    # With segmentation offload, the length may be left at 0.
    length = ip.len - headers if ip.len else len(tcp.data)
    return Segment(
        source=(socket.inet_ntoa(ip.src), tcp.sport),
        destination=(socket.inet_ntoa(ip.dst), tcp.dport),
        sequence=tcp.seq,
        flags=tcp.flags,
        length=max(0, length),
        payload=tcp.data,
        header_bytes=_LINK_HEADER_BYTES[_ETHERNET] + headers,
        options=tcp.opts,
        fingerprint=struct.pack("!HHIIH", ip.id, ip.len, tcp.seq, tcp.ack, tcp.flags) + tcp.opts,
    )


_SEQUENCE_SPACE = 2**32
_REMEMBERED_PACKETS = 256
_MOST_WAITING_SEGMENTS = 10_000
_GREETING_BYTES, _LONG, _COMMAND = 64, 2, 4
"""The greeting's length and two flag bits of ZMTP 3, which is ZeroMQ's wire protocol."""


class FrameCheck:
    """Compares one link's frames of one epoch with the log. It skips duplicates as the receiver did."""

    def __init__(self, logged: Sequence[int], first: int) -> None:
        """`logged` has the CRC-32 of each of the sender's frames."""
        self._logged, self._due = logged, first
        self.equal = 0
        self.first_difference: int | None = None

    def take(self, frame: bytes) -> None:
        due = self._due
        if due >= len(self._logged):  # Sent in a window that the run never recorded.
            return
        if frame and count_of(frame) == due % COUNT_MODULUS:
            self._due += 1
            right = crc32(frame) == self._logged[due]
            self.equal += right
        else:
            right = crc32(frame) in self._logged[max(0, due - COUNT_MODULUS + 1) : due]
        if not right and self.first_difference is None:
            self.first_difference = due


class Messages:
    """Splits an unencrypted ZMTP stream into its messages."""

    def __init__(self, take: Callable[[bytes], None]) -> None:
        self._take, self._unread, self._start = take, bytearray(), _GREETING_BYTES

    def feed(self, data: bytes) -> None:
        unread = self._unread
        unread += data
        while len(unread) > self._start:
            flags = unread[self._start]
            body = self._start + (9 if flags & _LONG else 2)
            end = body + int.from_bytes(unread[self._start + 1 : body])
            if len(unread) < end:
                return
            if not flags & _COMMAND:
                self._take(bytes(unread[body:end]))
            del unread[:end]
            self._start = 0


class Direction:
    """Puts one direction's payload in order. Each byte counts once, however often it was sent."""

    def __init__(self, messages: Messages | None = None) -> None:
        self.messages = messages
        """It becomes None as soon as a byte is missing from the capture."""
        self.origin: int | None = None
        self.payload_bytes = self.reached = 0
        self._waiting: list[tuple[int, int, bytes]] = []
        self._recent: dict[bytes, None] = {}

    def has_seen(self, segment: Segment) -> bool:
        if segment.fingerprint in self._recent:
            return True
        self._recent[segment.fingerprint] = None
        if len(self._recent) > _REMEMBERED_PACKETS:
            del self._recent[next(iter(self._recent))]
        return False

    def offset(self, segment: Segment) -> int:
        opens = bool(segment.flags & tcp.TH_SYN)
        if self.origin is None:
            self.origin, self.messages = segment.sequence + opens, self.messages if opens else None
        ahead = segment.sequence + opens - self.origin - self.reached
        return self.reached + (ahead + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE - _SEQUENCE_SPACE // 2

    def add(self, offset: int, segment: Segment) -> None:
        if segment.length:
            heapq.heappush(self._waiting, (offset, segment.length, segment.payload))
            self.drain(_MOST_WAITING_SEGMENTS)

    def drain(self, keep: int = 0) -> None:
        """Takes what is next in order, and steps over a gap once more than `keep` segments wait behind it."""
        while self._waiting and (self._waiting[0][0] <= self.reached or len(self._waiting) > keep):
            offset, length, payload = heapq.heappop(self._waiting)
            if (fresh := offset + length - max(offset, self.reached)) <= 0:
                continue
            if offset > self.reached or len(payload) < length:
                self.messages = None
            if self.messages:
                self.messages.feed(payload[length - fresh :])
            self.payload_bytes, self.reached = self.payload_bytes + fresh, offset + length


class Connection:
    def __init__(self, counted: int, cut_short: bool, frames: FrameCheck | None) -> None:
        """The ledger `counted` this much payload. If it was `cut_short`, more may have followed its last count."""
        self.down, self.up = Direction(Messages(frames.take) if frames else None), Direction()
        self._limit = counted if cut_short else None
        self.wire_bytes = self.resent_wire_bytes = self.later_wire_bytes = self.repeated_packets = 0
        self._ended = False
        self._segment_bytes = 2**16

    def add(self, segment: Segment, downstream: bool) -> None:
        direction = self.down if downstream else self.up
        if direction.has_seen(segment):
            self.repeated_packets += 1
            return
        if segment.flags & tcp.TH_SYN:
            self._note_segment_size(segment.options)
        offset, before = direction.offset(segment), direction.reached
        # With segmentation or receive offload, one captured packet stands for several segments on the wire.
        pieces = max(1, ceil(segment.length / max(1, self._segment_bytes - len(segment.options))))
        weight = segment.length + pieces * segment.header_bytes
        beyond = downstream and self._limit is not None and segment.length > 0 and offset >= self._limit
        self._ended = self._ended or beyond or bool(segment.flags & (tcp.TH_FIN | tcp.TH_RST))
        direction.add(offset, segment)
        if self._ended:
            self.later_wire_bytes += weight
            return
        self.wire_bytes += weight
        if segment.length and offset < before:
            self.resent_wire_bytes += weight

    def _note_segment_size(self, options: bytes) -> None:
        for option in tcp.parse_opts(options):
            if option and option[0] == tcp.TCP_OPT_MSS and len(option[1]) == 2:
                self._segment_bytes = min(self._segment_bytes, int.from_bytes(option[1]))

    def payload_bytes(self) -> int:
        self.down.drain()
        if self._limit is None:
            return self.down.payload_bytes
        return self.down.payload_bytes - max(0, self.down.reached - self._limit)
