"""Reads a pcap or pcapng file's TCP segments or UDP datagrams. Lengths come from headers, at any snap length."""

import gzip
import socket
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import dpkt
from dpkt import pcapng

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
    """dpkt's own reader takes the first interface's link type for all, so its blocks are walked here."""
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
    # A network card that cuts segments itself may leave the length at 0.
    length = ip.len - headers if ip.len else len(tcp.data)
    return Segment(
        (socket.inet_ntoa(ip.src), tcp.sport),
        (socket.inet_ntoa(ip.dst), tcp.dport),
        tcp.seq,
        tcp.flags,
        max(0, length),
        tcp.data,
        _LINK_HEADER_BYTES[_ETHERNET] + headers,
        tcp.opts,
        struct.pack("!HHIIH", ip.id, ip.len, tcp.seq, tcp.ack, tcp.flags) + tcp.opts,
    )
