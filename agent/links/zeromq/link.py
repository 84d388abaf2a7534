"""One agent's data plane for one epoch: an XPUB for its own frames, and a SUB for each neighbour's.

Each SUB subscribes to a secret tag that names the epoch and the link, and the XPUB feeds only connections
that have shown one. So a run starts with no lost frame and no sleep, and a stale or foreign subscriber reads
nothing. A tag seen again means that the link was cut and is back. Its reader lacks at most the last two
frames, so those are sent again.

Even a plain link asks for the token's password first. A stranger must not get as far as sending a message: in
libzmq 4.3, one that is no subscription makes the XPUB feed the wrong connection for each tag queued behind it.
"""

import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from math import ceil
from types import MethodType

import zmq
import zmq.backend

from ....protocol.control import Address
from ....protocol.delivery import Packet
from ....protocol.errors import InputError
from ....protocol.logs import Connection
from ..base import Arrival, Link, LinkProperties, LinkSetup
from .dialler import Dialler
from .kernel_counts import KernelCounts
from .monitor import Monitor
from .sockets import (
    Socket,
    agent_context,
    encrypt_client,
    encrypt_server,
    key_pair,
    open_socket,
    require_password,
    send_password,
)

_SUBSCRIBE = b"\x01"
_PORT_RELEASE_SECONDS = 2.0
_MOST_REQUESTS = 1000
"""Served at a time, so that a flood of them cannot keep the agent from its rounds."""
_HEADER_BYTES = 66
"""Ethernet, IPv4, and TCP with timestamps."""
_SEGMENT_BYTES = 1448
_CURVE_BYTES = 33


class ZeroMQLink(Link):
    properties = LinkProperties(is_reliable=True, transport="tcp")

    @staticmethod
    def wire_bytes(packet_bytes: float, encrypted: bool) -> float:
        """With ZeroMQ's framing, and a header and an ACK for each segment."""
        body = packet_bytes + _CURVE_BYTES * encrypted
        payload = body + (2 if body <= 255 else 9)
        return payload + 2 * _HEADER_BYTES * ceil(payload / _SEGMENT_BYTES)

    def __init__(self, setup: LinkSetup) -> None:
        super().__init__(setup)
        self._context = agent_context(setup.token)
        self._server_key: bytes | None
        self._server_key, secret = key_pair(setup.token, "publisher") if setup.encrypted else (None, b"")
        self.publisher = open_socket(self._context, zmq.XPUB, 0, setup.slack)
        self._publish = MethodType(zmq.backend.Socket.send, self.publisher)
        """Skips pyzmq's wrapper, which only handles options that are not used here."""
        self.publisher.xpub_verbose = self.publisher.xpub_manual = 1
        if setup.encrypted:
            encrypt_server(self.publisher, secret)
        else:
            require_password(self.publisher)
        self._hang_ups = Monitor(self._context, self.publisher, zmq.EVENT_DISCONNECTED)
        self._tagged = Counter[int]()
        """The descriptors of connections that have shown a tag."""
        self._recent: deque[bytes] = deque(maxlen=2)
        self.subscribers: dict[int, Socket] = {}
        self._receive: dict[int, Callable[[], bytes]] = {}
        self._tags: dict[bytes, int] = {}
        self._diallers: dict[int, Dialler] = {}
        self._senders: dict[Address, int] = {}
        self._silent: tuple[int, float] | None = None
        """The neighbour whose frame is overdue, and since when."""
        self._latest: deque[list[Connection]] = deque(maxlen=2)
        self._counts = KernelCounts(lambda _, peer: self._senders.get(peer))

    def bind(self) -> int:
        host, ports = self.setup.host, self.setup.ports
        if not ports:
            self.publisher.bind(f"tcp://{host}:*")
            return int(self.publisher.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        # The last epoch's sockets close in the background, so their ports may take a moment to come free.
        deadline = time.monotonic() + _PORT_RELEASE_SECONDS
        while time.monotonic() < deadline:
            for index in range(len(ports)):
                port = ports[(self.setup.agent - 1 + index) % len(ports)]
                with suppress(zmq.ZMQError):
                    self.publisher.bind(f"tcp://{host}:{port}")
                    return port
            time.sleep(0.02)
        raise InputError(
            f"No port from {ports[0]} to {ports[-1]} is free on {socket.gethostname()}. "
            "Widen --ports: each agent needs one."
        )

    def _tag(self, publisher: int, subscriber: int) -> bytes:
        return self.setup.token.derive(f"link {self.setup.epoch} {publisher} {subscriber}")[:12]

    def connect(self, addresses: Mapping[int, Address], patience: float) -> None:
        setup = self.setup
        self._tags = {_SUBSCRIBE + self._tag(setup.agent, neighbour): neighbour for neighbour in addresses}
        self.unreached = set(addresses)
        for neighbour, (host, port) in addresses.items():
            subscriber = open_socket(self._context, zmq.SUB, setup.most_bytes, setup.slack)
            subscriber.rcvtimeo = int(1000 * setup.wait)
            if self._server_key:
                encrypt_client(subscriber, setup.token, self._server_key)
            else:
                send_password(subscriber, setup.token)
            subscriber.subscribe(b"")
            subscriber.subscribe(self._tag(neighbour, setup.agent))
            self.subscribers[neighbour], self._receive[neighbour] = subscriber, subscriber.recv
            self._senders[host, port] = neighbour
            self._diallers[neighbour] = Dialler(
                self._context, subscriber, f"tcp://{host}:{port}", patience, setup.slack
            )

    def send(self, packet: Packet) -> None:
        self._publish(packet[1])
        self._recent.append(packet[1])

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        """Blocks on each awaited SUB in turn. A Poller would spin on the frames of neighbours that are ahead."""
        if not awaited:
            time.sleep(max(0.0, deadline - time.monotonic()))
        arrivals: list[Arrival] = []
        for sender in awaited:
            try:
                arrivals.append((self._receive[sender](), time.monotonic(), sender))
            except zmq.Again:
                return arrivals + self._mend(sender)
        if self._silent:
            self._silent = None
            self._look_for_connections()
        return arrivals

    def _mend(self, sender: int) -> list[Arrival]:
        now = time.monotonic()
        if not self._silent or self._silent[0] != sender:
            self._silent = sender, now
        self._look_for_connections()
        # libzmq drops an oversized or garbled message unseen. An empty packet stands for it, and is refused.
        return [(b"", now, sender)] if self._diallers[sender].mend(self._silent[1]) else []

    def serve(self, seconds: float = 0.0) -> None:
        """Answers subscriptions, and counts strangers."""
        if not self._tags:  # Until `connect`, a quick neighbour's tag would be taken for a stranger's.
            return
        for subscriber in self.subscribers.values():
            subscriber.get(zmq.EVENTS)  # A SUB that has reconnected subscribes again only when touched.
        self._look_for_connections()
        closed, wait_ms = [descriptor for _, descriptor in self._hang_ups.events()], int(1000 * seconds)
        for _ in range(_MOST_REQUESTS):
            if not self.publisher.poll(wait_ms):
                break
            message, wait_ms = self.publisher.recv(copy=False), 0
            if (request := message.bytes) in self._tags:
                self.publisher.subscribe(b"")
                self.unreached.discard(self._tags[request])
                with suppress(zmq.ZMQError):
                    self._tagged[message.get(zmq.SRCFD)] += 1
                for frame in self._recent:
                    self.publisher.send(frame)
            elif request != _SUBSCRIBE and not request.startswith(b"\0"):
                self.strangers += 1
        for descriptor in closed:
            if self._tagged[descriptor]:
                self._tagged[descriptor] -= 1
            else:
                self.strangers += 1

    def start(self) -> None:
        self._counts.look()

    def _look_for_connections(self) -> None:
        """Picks up new ones while the kernel still has their counts."""
        if sum(dialler.has_changed() for dialler in self._diallers.values()):
            self._counts.look()

    def connections(self, again: bool = False) -> list[Connection]:
        earlier = [count for counts in self._latest for count in counts] if again else []
        self._latest.append(self._counts.read())
        return list({count.serial: count for count in earlier + self._latest[-1]}.values())

    def close(self) -> None:
        self._counts.close()
        for monitor in (self._hang_ups, *(dialler.monitor for dialler in self._diallers.values())):
            monitor.close()
        for each in (self.publisher, *self.subscribers.values()):
            each.close()
