"""Drives a `qdpd.Node` over a bus or UDP, for `qdpd node`. Such a node builds complete packets itself.

On a bus, only the framing differs from a coordinated run. Over UDP, no coordinator assigns epochs, so each process
draws a random one and derives its keys from it. Keys are thus new at every start, and no nonce is reused with a key.
A node that cannot authenticate a neighbour's datagram asks for that neighbour's epoch, in a *greeting*:

    sender (2 bytes) | a counter of 0 (4) | is an answer (1) | challenge (16) | epoch (16) | counter (4) | HMAC (16)

An answer is accepted only if it repeats the asker's single-use random challenge. The answer also gives its sender's
current counter, so replayed datagrams are rejected, even by a node that has restarted since.
"""

import hmac
import ipaddress
import secrets
import struct
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from time import monotonic

from ...protocol.control.messages import Address
from ...protocol.delivery.packets import Wire
from ...protocol.errors import InputError
from ..links import MEDIA
from ..links.link import Arrival, Framing, IpAddress, Link, LinkSetup
from ..links.serial import BusFraming, BusPacket, SerialLink
from ..links.udp import HEAD, UdpLink
from ..plan_file import Plan
from ..standalone import Node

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

    def is_hello(self, packet: bytes) -> bool:
        return self._wire.parts(packet)[0] == self._wire.hello

    def _end(self, start: int) -> int | None:
        length = self._wire.length(self.pending[start:])
        return length and start + length

    def _packet(self, start: int, end: int) -> BusPacket | None:
        heard = self._wire.open(packet := self.pending[start:end])
        return BusPacket(heard.sender, packet, heard.goes_on) if heard else None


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


_LONGEST_DATAGRAM = 65_000
_LONGEST_WAIT_SECONDS = 0.05
"""An update on standard input waits for at most this long."""
_FINISHING_TIMEOUTS = 0.8
"""A node that is ending waits this long for each round, and so leaves before those that have left count as silent."""


def require_bus(plan: Plan) -> None:
    if not MEDIA[plan.link.medium].is_bus:
        raise InputError(
            "The plan is not for a bus. Make it with `qdpd plan SCENARIO --set link.medium=serial`, and set link.rate "
            "too unless the line has 9,600 baud."
        )


def _setup(plan: Plan, agent: int, secret: bytes) -> LinkSetup:
    return LinkSetup(secret, 0, agent, Framing.of(plan._contents.plan.layout, plan.agents, encrypted=True), plan.link)


def open_bus(plan: Plan, agent: int, device: str) -> Link:
    require_bus(plan)
    link = NodeSerialLink(device, _setup(plan, agent, b""), plan.wire)
    link.connect(dict.fromkeys(plan._graph[agent], ("", 0)), inf)
    return link


def open_udp(plan: Plan, agent: int, peers: Mapping[int, Address]) -> Link:
    """`peers` has the addresses of the agent and its neighbours. If all are on loopback, it listens only there."""
    if not (secret := plan._contents.secret):
        raise InputError("The plan holds no key for UDP. Make it with `qdpd plan SCENARIO --set link.medium=udp`.")
    (host, port), setup = peers[agent], _setup(plan, agent, secret)
    if max(plan.wire.sizes(setup.framing.most_bytes)) > _LONGEST_DATAGRAM:
        raise InputError(
            f"The plan's messages do not fit in a datagram. Set link.max_packet to {_LONGEST_DATAGRAM} or less."
        )
    is_local = all(ipaddress.ip_address(other).is_loopback for other, _ in peers.values())
    try:
        link = NodeUdpLink(IpAddress(host if is_local else "0.0.0.0", range(port, port + 1)), setup)
    except InputError:
        raise InputError(
            f"Cannot listen on UDP port {port}. Check that agent {agent} is not running already, or give it another "
            "port in --peers."
        ) from None
    link.connect({other: peers[other] for other in plan._graph[agent]}, inf)
    return link


class Driver:
    """Moves packets between a node and its link. It passes on each of the link's warnings once."""

    def __init__(self, plan: Plan, node: Node, link: Link, warn: Callable[[str], None]) -> None:
        self._plan, self._node, self._link, self._warn = plan, node, link, warn
        self._warnings: set[str | None] = {None}
        link.is_timed = True

    def step(self) -> None:
        """Takes what has arrived, or else sends what is due. If there is neither, it waits briefly."""
        node, link, now = self._node, self._link, monotonic()
        turn = link.next_turn(node.next_time, now)
        assert turn is not None
        # What has arrived goes first, since it may make a retransmit request needless.
        arrivals = link.poll(min(turn, now + _LONGEST_WAIT_SECONDS), ())
        for data, arrived, _ in arrivals:
            node.receive(data, arrived)
        if turn <= now and not arrivals:
            link.send(node.send(now))
        if link.warning not in self._warnings:
            self._warnings.add(link.warning)
            self._warn(f"Warning: {link.warning}")

    def finish(self) -> None:
        """Goes on until the others have had the time to reach this node's verdict, which takes a round per hop."""
        node, allowed = self._node, _FINISHING_TIMEOUTS * self._plan.timeout
        last, progressed_at = node.round + self._plan.agents, monotonic()
        while (before := node.round) < last and monotonic() < progressed_at + allowed:
            self.step()
            if node.round > before:
                progressed_at = monotonic()
