"""Reads the IP packets of a pcap or pcapng file, and reassembles a link's TCP connection from them.

Lengths come from the packets' headers, so any snap length will do. `bus_pcap` writes a pcap of a bus's packets.
"""

import gzip
import heapq
import os
import socket
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from math import ceil
from pathlib import Path
from typing import IO, Any, TypeAlias
from zlib import crc32

import dpkt
from dpkt import pcapng, tcp

from ...protocol.coding.frames import COUNT_MODULUS, count_of
from ...protocol.errors import InputError

End: TypeAlias = tuple[str, int]

_ETHERNET, _VLAN_TAGS = 1, (b"\x81\x00", b"\x88\xa8")
_LINK_HEADER_BYTES = {
    _ETHERNET: 14,
    **dict.fromkeys((0, 108), 4),  # BSD and macOS loopback
    **dict.fromkeys((12, 14, 101, 228), 0),  # Bare IP, as in tunnels
    113: 16,  # tcpdump -i any
    276: 20,  # tcpdump -i any, from libpcap 1.10 on
}
_PCAPNG_MAGIC, _GZIP_MAGIC = b"\n\r\r\n", b"\x1f\x8b"
PCAP_MAGICS = bytes.fromhex("d4c3b2a1"), bytes.fromhex("a1b2c3d4"), _PCAPNG_MAGIC
"""The first bytes of a pcap file, in either byte order, and of a pcapng file."""
_MOST_BLOCK_BYTES, _SNAP_BYTES = 2**27, 2**18
ETHERNET_BYTES = _LINK_HEADER_BYTES[_ETHERNET]
"""Every packet's size is counted with an Ethernet header, whatever the capture's link type."""
_SEQUENCE_SPACE = 2**32
_REMEMBERED_PACKETS, _MOST_WAITING_SEGMENTS = 512, 10_000
_GREETING_BYTES, _LONG, _COMMAND = 64, 2, 4
"""The greeting's length and two flag bits of ZMTP 3, which is ZeroMQ's wire protocol."""


@contextmanager
def bus_pcap(path: Path | None) -> Iterator[Callable[[float, bytes], None]]:
    """Creates a pcap of link type USER0. Yields a function `add(seconds, packet)`, with time counted from creation."""
    try:
        file = open(path or os.devnull, "xb" if path else "wb", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot write --pcap {path}: {error.strerror}. Choose another name.") from None
    with file:
        writer, began = dpkt.pcap.Writer(file, _SNAP_BYTES, dpkt.pcap.DLT_USER0), time.time()
        try:
            yield lambda seconds, packet: writer.writepkt(packet[:_SNAP_BYTES], began + seconds)
        except InputError:
            if path:
                path.unlink()
            raise


def read_packets(path: Path, protocol: Any) -> Iterator[tuple[End, End, Any]]:
    """Yields (source, destination, dpkt IPv4 packet) for each packet of `protocol`, a dpkt class such as `tcp.TCP`."""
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
                    if (ip := _ipv4(link_type, packet)) is not None and isinstance(inner := ip.data, protocol):
                        yield (socket.inet_ntoa(ip.src), inner.sport), (socket.inet_ntoa(ip.dst), inner.dport), ip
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


class FrameCheck:
    """Compares the frames that one link carried in one epoch with the wire log. A retransmitted frame counts once."""

    def __init__(self, logged: Sequence[int], first: int) -> None:
        """`logged` has the CRC-32 of each of the sender's frames. `first` is the index of the epoch's first frame."""
        self._logged, self._newest, self._is_equal = logged, first, bytearray(len(logged))
        self.first_difference: int | None = None

    @property
    def equal(self) -> int:
        return self._is_equal.count(True)

    def take(self, frame: bytes) -> None:
        # A frame carries its index modulo 4. In lock-step, the full index is the one nearest to the newest.
        index = self._newest - 1 + ((count_of(frame) if frame else 0) - self._newest + 1) % COUNT_MODULUS
        self._newest = max(self._newest, index)
        if index >= len(self._logged):  # It was sent in a window that the run never recorded.
            return
        if crc32(frame) == self._logged[index]:
            self._is_equal[index] = True
        elif self.first_difference is None:
            self.first_difference = index


class Connection:
    """Counts one TCP connection's wire bytes, and reassembles the sender's payload so that each byte counts once."""

    def __init__(self, limit: float, frames: FrameCheck | None) -> None:
        """`limit` is the payload size at the ledger's last count. Later packets are counted in `later_wire_bytes`."""
        self._limit, self.frames = limit, frames
        self.is_whole = frames is not None
        """Whether the capture has every byte so far, so that the frames can be read."""
        self.wire_bytes = self.resent_wire_bytes = self.later_wire_bytes = self.repeated_packets = 0
        self.origins: dict[bool, int] = {}
        """The sequence number of the first byte from the sender (True) and from the receiver (False)."""
        self._reached = {True: 0, False: 0}
        self._payload_bytes, self._segment_bytes, self._has_ended = 0, 2**16, False
        self._recent: dict[tuple[object, ...], None] = {}
        self._waiting: list[tuple[int, int, bytes]] = []
        self._unread, self._greeting_left = bytearray(), _GREETING_BYTES

    def add(self, ip: Any, from_sender: bool) -> None:
        segment, headers = ip.data, 4 * (ip.hl + ip.data.off)
        # These fields are the same on every interface that a packet crosses, and differ in a retransmission.
        if self._has_seen((from_sender, ip.id, ip.len, segment.seq, segment.ack, segment.flags, segment.opts)):
            self.repeated_packets += 1
            return
        if segment.flags & tcp.TH_SYN:
            self._note_segment_size(segment.opts)
        # With offload, the length may be left at 0, and one captured packet stands for several on the wire.
        length = max(0, ip.len - headers) if ip.len else len(segment.data)
        pieces = max(1, ceil(length / max(1, self._segment_bytes - len(segment.opts))))
        weight, offset = length + pieces * (ETHERNET_BYTES + headers), self._offset(segment, from_sender)
        if segment.flags & (tcp.TH_FIN | tcp.TH_RST) or (from_sender and length and offset >= self._limit):
            self._has_ended = True
        if self._has_ended:
            self.later_wire_bytes += weight
        else:
            self.wire_bytes += weight
            self.resent_wire_bytes += weight if length and offset < self._reached[from_sender] else 0
        if length and from_sender:
            heapq.heappush(self._waiting, (offset, length, segment.data))
            self._take_in_order(_MOST_WAITING_SEGMENTS)
        elif length:
            self._reached[False] = max(self._reached[False], offset + length)

    def payload_bytes(self) -> int:
        """Returns the size of the sender's payload, up to the limit. Call it after all packets have been added."""
        self._take_in_order(0)
        return int(self._payload_bytes - max(0, self._reached[True] - self._limit))

    def _has_seen(self, fingerprint: tuple[object, ...]) -> bool:
        if fingerprint in self._recent:
            return True
        self._recent[fingerprint] = None
        if len(self._recent) > _REMEMBERED_PACKETS:
            del self._recent[next(iter(self._recent))]
        return False

    def _note_segment_size(self, options: bytes) -> None:
        for option in tcp.parse_opts(options):
            if option and option[0] == tcp.TCP_OPT_MSS and len(option[1]) == 2:
                self._segment_bytes = min(self._segment_bytes, int.from_bytes(option[1]))

    def _offset(self, segment: Any, from_sender: bool) -> int:
        """Returns a segment's byte offset in its direction's stream, allowing for sequence number wraparound."""
        opens, reached = bool(segment.flags & tcp.TH_SYN), self._reached[from_sender]
        if from_sender and from_sender not in self.origins and not opens:
            self.is_whole = False
        ahead: int = segment.seq + opens - self.origins.setdefault(from_sender, segment.seq + opens) - reached
        return reached + (ahead + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE - _SEQUENCE_SPACE // 2

    def _take_in_order(self, most_waiting: int) -> None:
        """Consumes the sender's segments in order. Skips a gap once more than `most_waiting` are queued behind it."""
        while self._waiting and (self._waiting[0][0] <= self._reached[True] or len(self._waiting) > most_waiting):
            offset, length, payload = heapq.heappop(self._waiting)
            if (fresh := offset + length - max(offset, self._reached[True])) <= 0:
                continue
            self.is_whole &= offset <= self._reached[True] and len(payload) >= length
            self._payload_bytes, self._reached[True] = self._payload_bytes + fresh, offset + length
            if self.frames and self.is_whole:
                self._unread += payload[length - fresh :]
                self._read_messages(self.frames)

    def _read_messages(self, frames: FrameCheck) -> None:
        unread = self._unread
        while len(unread) > (start := self._greeting_left):
            body = start + (9 if unread[start] & _LONG else 2)
            if len(unread) < (end := body + int.from_bytes(unread[start + 1 : body])):
                return
            if not unread[start] & _COMMAND:
                frames.take(bytes(unread[body:end]))
            del unread[:end]
            self._greeting_left = 0
