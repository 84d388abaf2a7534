"""`link.medium = "udp"`: one socket for each agent, and a datagram for each neighbour. There is no handshake.

    sender (2 bytes) | counter (4) | packet | tag

Each directed link has its own key in each epoch, derived from the run's secret. The counter is the nonce, and a
receiver accepts only increasing counters. So a replay is refused, and a datagram that was overtaken counts as lost.
Encryption uses ChaCha20-Poly1305, whose tag has 16 bytes. Without encryption, the tag is 4 bytes of keyed BLAKE2s.
"""

import hashlib
import hmac
import select
import socket
import struct
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ...protocol.control.logs import Overhead
from ...protocol.control.messages import Address
from ...protocol.delivery.base import Packet
from ...protocol.errors import RunError
from .link import Arrival, Framing, IpAddress, Link, LinkSetup
from .medium import Medium

HEAD = struct.Struct(">HI")
PLAIN_TAG_BYTES, _ENCRYPTED_TAG_BYTES = 4, 16
_ETHERNET_BYTES, _IP_AND_UDP_BYTES = 14, 28
_USUAL_MTU = 1500
_IP_MTU = 14
"""Linux's socket option for a route's MTU. Python has no name for it."""
_BUFFER_BYTES, _MOST_AT_A_TIME = 2**22, 1000
_USUAL_BUFFER_BYTES = 212_992
"""Linux's usual limit, `net.core.rmem_max`. Another machine is assumed to have no more."""
_BOOKKEEPING_BYTES = 850
"""The approximate space that a datagram takes in a Linux receive buffer, beyond its length."""
_FILL_SECONDS = 0.05
"""Paced neighbours take this long to fill an agent's receive buffer, so the agent may be busy for about half of it."""


class Udp(Medium[IpAddress]):
    transport = "udp"
    keeps_order = True
    piece_bytes = 1446

    def open(self, address: IpAddress, setup: LinkSetup) -> Link:
        return UdpLink(address, setup)

    def overhead(self, framing: Framing) -> Overhead:
        tag = _ENCRYPTED_TAG_BYTES if framing.encrypted else PLAIN_TAG_BYTES
        return Overhead(HEAD.size, tag, _ETHERNET_BYTES + _IP_AND_UDP_BYTES)

    def piece_size(self, framing: Framing) -> int:
        return self.piece_bytes - framing.acknowledgement_bytes


class Plain:
    """Authenticates datagrams without encrypting them."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def seal(self, head: bytes, packet: bytes) -> bytes:
        return packet + hashlib.blake2s(head + packet, key=self._key, digest_size=PLAIN_TAG_BYTES).digest()

    def open(self, head: bytes, sealed: bytes) -> bytes | None:
        packet = sealed[:-PLAIN_TAG_BYTES]
        return packet if hmac.compare_digest(self.seal(head, packet), sealed) else None


class Encrypted:
    def __init__(self, key: bytes) -> None:
        # cryptography is imported here, so that agents on other media start without it.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

        self._cipher, self._invalid = ChaCha20Poly1305(key), InvalidTag

    def seal(self, head: bytes, packet: bytes) -> bytes:
        return self._cipher.encrypt(head.rjust(12, b"\0"), packet, None)

    def open(self, head: bytes, sealed: bytes) -> bytes | None:
        try:
            return self._cipher.decrypt(head.rjust(12, b"\0"), sealed, None)
        except self._invalid:
            return None


def _route_mtu(address: Address) -> int:
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect(address)  # This sends nothing.
            return min(_USUAL_MTU, probe.getsockopt(socket.IPPROTO_IP, _IP_MTU))
    return _USUAL_MTU


class UdpLink(Link):
    def __init__(self, address: IpAddress, setup: LinkSetup) -> None:
        super().__init__(setup)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with suppress(OSError):  # The system may allow less.
                self._socket.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
        self._addresses: Mapping[int, Address] = {}
        self._arrivals: list[Arrival] = []
        address.bind(setup.agent, lambda port: self._socket.bind((address.host, port)))
        self.port = self._socket.getsockname()[1]

    def _cipher(self, epoch: int, sender: int, receiver: int) -> Plain | Encrypted:
        key = self.setup.key(f"udp {epoch} {sender} {receiver}")
        return Encrypted(key) if self.setup.framing.encrypted else Plain(key)

    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
        self._addresses, agent = addresses, self.setup.agent
        self._sealers = {neighbour: self._cipher(self.setup.epoch, agent, neighbour) for neighbour in addresses}
        self._openers = {neighbour: self._cipher(self.setup.epoch, neighbour, agent) for neighbour in addresses}
        self._sent, self._taken = dict.fromkeys(addresses, 0), dict.fromkeys(addresses, 0)
        self.mtu_shortfall = _USUAL_MTU - min(map(_route_mtu, addresses.values()), default=_USUAL_MTU)
        buffer = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        if not all(host.startswith("127.") for host, _ in addresses.values()):
            buffer = min(buffer, _USUAL_BUFFER_BYTES)
        # A neighbour is assumed to have as many neighbours as this agent, which share its buffer.
        self._byte_seconds = _FILL_SECONDS * len(addresses) / buffer
        self._drained_at = dict.fromkeys(addresses, 0.0)

    def _pace(self, receiver: int, size: int) -> None:
        """Waits until a leaky bucket says that the receiver has room for a datagram, and receives meanwhile."""
        drained_at = max(self._drained_at[receiver], time.monotonic())
        self._drained_at[receiver] = drained_at + (size + _BOOKKEEPING_BYTES) * self._byte_seconds
        while time.monotonic() < drained_at - _FILL_SECONDS / 4:
            self._receive(drained_at - _FILL_SECONDS / 5)

    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        sizes = []
        for receivers, packet in packets:
            datagram = b""
            for receiver in receivers:
                self._sent[receiver] += 1
                if self._sent[receiver] >> 32:
                    raise RunError("its keys have served for 2^32 datagrams. `qdpd resume` goes on with new ones.")
                head = HEAD.pack(self.setup.agent, self._sent[receiver])
                datagram = head + self._sealers[receiver].seal(head, packet)
                if len(packets) > 1:
                    self._pace(receiver, len(datagram))
                with suppress(OSError):  # A full queue, a firewall or a missing route is a loss like any other.
                    self._socket.sendto(datagram, self._addresses[receiver])
            sizes.append(len(datagram) + _ETHERNET_BYTES + _IP_AND_UDP_BYTES)
        return sizes

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        self._receive(0.0 if self._arrivals else deadline)
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def _receive(self, deadline: float) -> None:
        if select.select([self._socket], [], [], max(0.0, deadline - time.monotonic()))[0]:
            with suppress(BlockingIOError, ConnectionError):
                for _ in range(_MOST_AT_A_TIME):
                    if arrival := self._open(self._socket.recv(65536)):
                        self._arrivals.append(arrival)
                    else:
                        self.strangers += 1

    def _open(self, datagram: bytes) -> Arrival | None:
        if len(datagram) <= HEAD.size:
            return None
        sender, counter = HEAD.unpack_from(datagram)
        if sender not in self._addresses or counter <= self._taken[sender]:
            return None
        if (packet := self._openers[sender].open(datagram[: HEAD.size], datagram[HEAD.size :])) is None:
            return None
        self._taken[sender] = counter
        return packet, time.monotonic(), sender

    def close(self) -> None:
        self._socket.close()
