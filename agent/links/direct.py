"""The serial and UDP links of a `qdpd.Node`, which has no coordinator and builds complete packets itself.

On a bus, only the framing differs from a coordinated run. Over UDP, no coordinator assigns epochs, so each process
draws a random one and derives its keys from it. Keys are thus new at every start, and no nonce is reused with a key.
A node that cannot authenticate a neighbour's datagram asks for that neighbour's epoch, in a *greeting*:

    sender (2 bytes) | a counter of 0 (4) | is an answer (1) | challenge (16) | epoch (16) | counter (4) | HMAC (16)

An answer is accepted only if it repeats the asker's single-use random challenge. The answer also gives its sender's
current counter, so replayed datagrams are rejected, even by a node that has restarted since.
"""

import hmac
import secrets
import struct
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf

from ...protocol.control.messages import Address
from ...protocol.delivery.wire import Wire
from .link import Arrival, Framing, IpAddress, LinkSetup
from .serial import BusFraming, Heard, SerialLink
from .udp import HEAD, UdpLink

_RANDOM_BYTES = _TAG_BYTES = 16
_GREETING = struct.Struct(f">?{_RANDOM_BYTES}s{_RANDOM_BYTES}sI")
_ASKING_SECONDS = 0.1
"""The least time between two requests for one neighbour's epoch."""


class NodeFraming(BusFraming):
    """Splits the bytes of a bus into `qdpd.Node` packets, and passes each on with its header and check."""

    def __init__(self, framing: Framing, wire: Wire) -> None:
        super().__init__(framing, b"")
        self._wire, self.added_bytes = wire, 1  # The link leaves one byte out of its count, for a flag.

    def wrap(self, sender: int, packet: bytes, goes_on: bool) -> bytes:
        return self._wire.continued(packet) if goes_on else packet

    def _end(self, start: int) -> int | None:
        length = self._wire.length(self.pending[start:])
        return length and start + length

    def _packet(self, start: int, end: int) -> Heard | None:
        heard = self._wire.open(packet := self.pending[start:end])
        return Heard(heard.sender, packet, heard.goes_on) if heard else None


class NodeSerialLink(SerialLink):
    def __init__(self, device: str, setup: LinkSetup, wire: Wire) -> None:
        # A node's packet names its own receiver, so the link treats each as a broadcast.
        super().__init__(device, replace(setup, framing=setup.framing._replace(streams="broadcast")))
        self._framing = NodeFraming(setup.framing, wire)
        self._port.advice = "start the node again"


class NodeUdpLink(UdpLink):
    def __init__(self, address: IpAddress, setup: LinkSetup) -> None:
        super().__init__(address, replace(setup, epoch=secrets.randbits(8 * _RANDOM_BYTES)))
        self._challenges = defaultdict[int, bytes](lambda: secrets.token_bytes(_RANDOM_BYTES))
        self._asked_at = defaultdict[int, float](lambda: -inf)

    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
        super().connect(addresses, timeout)
        for neighbour in addresses:
            self._ask(neighbour)

    def _tag(self, sender: int, receiver: int, body: bytes) -> bytes:
        return hmac.digest(self.setup.key(f"greeting {sender} {receiver}"), body, "sha256")[:_TAG_BYTES]

    def _greet(self, neighbour: int, is_answer: bool, challenge: bytes) -> None:
        agent = self.setup.agent
        body = _GREETING.pack(is_answer, challenge, self.setup.epoch.to_bytes(_RANDOM_BYTES), self._sent[neighbour])
        with suppress(OSError):  # A failed send is an ordinary packet loss.
            self._socket.sendto(
                HEAD.pack(agent, 0) + body + self._tag(agent, neighbour, body), self._addresses[neighbour]
            )

    def _ask(self, neighbour: int) -> None:
        if (now := time.monotonic()) > self._asked_at[neighbour] + _ASKING_SECONDS:
            self._asked_at[neighbour] = now
            self._greet(neighbour, False, self._challenges[neighbour])

    def _open(self, datagram: bytes) -> Arrival | None:
        sender, counter = HEAD.unpack_from(datagram.ljust(HEAD.size, b"\0"))
        if sender not in self._addresses or len(datagram) <= HEAD.size:
            return None
        if not counter:
            self._take_greeting(sender, datagram[HEAD.size : -_TAG_BYTES], datagram[-_TAG_BYTES:])
            return None
        if not (arrival := super()._open(datagram)):
            self._ask(sender)
        return arrival

    def _take_greeting(self, sender: int, body: bytes, tag: bytes) -> None:
        if len(body) != _GREETING.size or not hmac.compare_digest(tag, self._tag(sender, self.setup.agent, body)):
            self.warning = (
                f"Datagrams from agent {sender} fail authentication. Every plan has a key of its own, so give all "
                "nodes copies of one plan file, and the same --peers."
            )
            return
        is_answer, challenge, epoch, counter = _GREETING.unpack(body)
        if not is_answer:
            self._greet(sender, True, challenge)
        elif challenge == self._challenges[sender]:
            del self._challenges[sender]
            self._openers[sender] = self._cipher(int.from_bytes(epoch), sender, self.setup.agent)
            self._taken[sender] = counter
