"""`link.medium = "zeromq"`: each agent has an XPUB socket for its own frames, and a SUB for each neighbour's.

Each SUB subscribes to a secret tag that names the epoch and the link, and the XPUB sends only to connections that have
presented a tag. So a run starts with no lost frame and no sleep, and a stale or foreign subscriber reads nothing. A
repeated tag means that a subscriber has reconnected. It lacks at most the last two frames, so those are sent again.
Where each link has its own frames, their topic is the receiver's number.

Even an unencrypted link requires a password, so that strangers cannot send any message. In libzmq 4.3, a message that
is not a subscription makes the XPUB assign each tag queued behind it to the wrong connection.
"""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from math import ceil
from types import MethodType
from typing import Any

import zmq
import zmq.backend

from ...protocol.control.logs import Connection
from ...protocol.control.messages import Address
from ...protocol.delivery.base import Packet
from . import sockets
from .link import Arrival, Framing, IpAddress, Link, LinkSetup
from .medium import Medium
from .sockets import Context, KernelCounts, Monitor, Socket, is_readable, open_socket

_SUBSCRIBE = b"\x01"
_MOST_REQUESTS = 1000
"""At most this many subscriptions are served at a time, so that a flood cannot keep the agent from its rounds."""
_SLOW_SECONDS, _WAITS_IN_MEAN = 0.004, 8
"""The link polls all sockets together while its mean wait, over about _WAITS_IN_MEAN polls, exceeds _SLOW_SECONDS."""
_TURN_SECONDS = 0.0002
"""An upper bound on one agent's CPU time in a small round. With few cores, a normal wait is up to N times this."""
_HEADER_BYTES = 66
"""The headers of Ethernet, IPv4, and TCP with timestamps."""
_SEGMENT_BYTES = 1448
_CURVE_BYTES = 33
_REDIAL_SECONDS = 5.0
"""A link that is down for this long is dialled afresh, because TCP's own retries back off exponentially."""
_GIVEN_UP_SECONDS = 0.5


def _topic_bytes(framing: Framing) -> int:
    return (framing.agents.bit_length() + 7) // 8 if framing.is_addressed else 0


class ZeroMQ(Medium[IpAddress]):
    transport = "tcp"
    is_reliable = is_broadcast = True
    queued_rounds = 3  # Every retransmit request and its answer goes to all neighbours.

    def open(self, address: IpAddress, setup: LinkSetup) -> Link:
        return ZeroMQLink(address, setup)

    def wire_bytes(self, packet_bytes: float, framing: Framing) -> float:
        """Adds ZeroMQ's framing, and a header and an ACK for each segment. In a real run the kernel counts these."""
        body = packet_bytes + _topic_bytes(framing) + (_CURVE_BYTES if framing.encrypted else 0)
        payload = body + (2 if body <= 255 else 9)
        return payload + 2 * _HEADER_BYTES * ceil(payload / _SEGMENT_BYTES)


class Dialler:
    """Keeps one SUB connected to its neighbour. libzmq reconnects after most cuts, and this handles the rest."""

    def __init__(self, context: Context, subscriber: Socket, endpoint: str, timeout: float, slack: float) -> None:
        self._subscriber, self._endpoint, self._timeout = subscriber, endpoint, timeout
        self._redial_seconds = _REDIAL_SECONDS + slack
        events = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self.monitor = Monitor(context, subscriber, events)
        self._state: int = zmq.EVENT_CONNECT_RETRIED
        self._changed = self._dialled = time.monotonic()
        subscriber.connect(endpoint)

    def has_changed(self) -> bool:
        events = list(self.monitor.events())
        if events:
            self._state, self._changed = events[-1][0], time.monotonic()
        return bool(events)

    def redial(self, silent_since: float) -> bool:
        """Reconnects if needed. Returns whether libzmq had stopped retrying, as it does after a malformed message."""
        now = time.monotonic()
        silence = now - max(silent_since, self._dialled)
        given_up = self._state == zmq.EVENT_DISCONNECTED and now - self._changed > _GIVEN_UP_SECONDS
        if self._state == zmq.EVENT_CONNECTED:
            if min(silence, now - self._changed) < self._timeout:
                return False
            self._timeout *= 2  # The link or the neighbour may just be slow.
        elif not given_up and silence < self._redial_seconds:
            return False
        self._state, self._dialled = zmq.EVENT_CONNECT_RETRIED, now
        with suppress(zmq.ZMQError):
            self._subscriber.disconnect(self._endpoint)
        self._subscriber.connect(self._endpoint)
        return given_up


class ZeroMQLink(Link):
    def __init__(self, address: IpAddress, setup: LinkSetup) -> None:
        super().__init__(setup)
        self._context, is_encrypted = sockets.agent_context(setup.secret), setup.framing.encrypted
        self._server_key, private = sockets.key_pair(setup.secret, "publisher") if is_encrypted else (b"", b"")
        self.publisher = open_socket(self._context, zmq.XPUB, 0, setup.spec.slack)
        self._publish = MethodType(zmq.backend.Socket.send, self.publisher)
        """The backend's `send`, without pyzmq's wrapper, which only handles options that are not used here."""
        self.publisher.xpub_verbose = self.publisher.xpub_manual = 1
        sockets.require_authentication(self.publisher, private)
        self._hang_ups = Monitor(self._context, self.publisher, zmq.EVENT_DISCONNECTED)
        self._tagged = Counter[int]()
        """The descriptors of connections that have shown a tag."""
        self._topic_bytes = _topic_bytes(setup.framing)
        self._recent: defaultdict[bytes, deque[bytes]] = defaultdict(lambda: deque(maxlen=2))
        """The last two packets of each topic, which a subscriber that reconnects may lack."""
        self.subscribers: dict[int, Socket] = {}
        self._receive: dict[int, Callable[[], bytes]] = {}
        self._tags: dict[bytes, int] = {}
        self._diallers: dict[int, Dialler] = {}
        self._senders: dict[Address, int] = {}
        self._silent: tuple[int, float] | None = None
        """The neighbour whose frame is overdue, and since when."""
        self._mean_wait, self._slow_seconds = 0.0, max(_SLOW_SECONDS, _TURN_SECONDS * setup.framing.agents)
        self._listed = deque([0], maxlen=3)
        """How many connections had closed at each of the last three calls of `connections`."""
        self._counts = KernelCounts(lambda _, peer: self._senders.get(peer))
        address.bind(setup.agent, lambda port: self.publisher.bind(f"tcp://{address.host}:{port or '*'}"), zmq.ZMQError)
        self.port = int(self.publisher.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def _tag(self, publisher: int, subscriber: int) -> bytes:
        return self.setup.key(f"link {self.setup.epoch} {publisher} {subscriber}")[:12]

    def _topic(self, receiver: int) -> bytes:
        return receiver.to_bytes(self._topic_bytes) if self._topic_bytes else b""

    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
        setup = self.setup
        self.unreached = set(addresses if setup.receivers is None else setup.receivers)
        self._tags = {_SUBSCRIBE + self._tag(setup.agent, neighbour): neighbour for neighbour in self.unreached}
        for neighbour, (host, port) in addresses.items():
            subscriber = open_socket(self._context, zmq.SUB, setup.framing.most_bytes, setup.spec.slack)
            subscriber.rcvtimeo = int(1000 * setup.wait)
            sockets.authenticate(subscriber, setup.secret, self._server_key)
            subscriber.subscribe(b"")
            subscriber.subscribe(self._tag(neighbour, setup.agent))
            self.subscribers[neighbour], self._receive[neighbour] = subscriber, subscriber.recv
            self._senders[host, port] = neighbour
            endpoint = f"tcp://{host}:{port}"
            self._diallers[neighbour] = Dialler(self._context, subscriber, endpoint, timeout, setup.spec.slack)

    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        """The returned sizes leave out TCP's overhead, which the kernel counts."""
        sizes = []
        for receivers, data in packets:
            topic = self._topic(receivers[0]) if self._topic_bytes else b""
            self._publish(topic + data)
            self._recent[topic].append(data)
            sizes.append(len(data))
        return sizes

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        """Blocks on each awaited SUB in turn, which is quickest, or polls all together if the link is timed or slow.

        Blocking in turn delays the arrivals behind a slow SUB. With many processes, single long waits are common, so
        only a high mean wait counts as a slow link.
        """
        began, arrivals = time.monotonic(), []
        if self.is_timed or self._topic_bytes or self._silent or self._mean_wait > self._slow_seconds:
            arrivals = self._poll_together(deadline, awaited)
        else:
            try:
                for sender in awaited:
                    arrivals.append((self._receive[sender](), time.monotonic(), sender))
            except zmq.Again:
                arrivals += self._reconnect(sender)
        self._mean_wait += (time.monotonic() - began - self._mean_wait) / _WAITS_IN_MEAN
        return arrivals

    def _poll_together(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        """Polls the SUBs together. Plain lock-step polls only awaited ones, since others' frames would cause a spin."""
        heard, began = self.subscribers if self.setup.spec.faults or self._topic_bytes else awaited, time.monotonic()
        senders: dict[Any, int] = {self.subscribers[sender]: sender for sender in heard}
        left = max(0.0, deadline - began)
        # ZeroMQ waits in whole milliseconds, so any remaining fraction is slept.
        ready = zmq.zmq_poll([(socket, zmq.POLLIN) for socket in senders], int(1000 * left)) if senders else []
        if not ready and (not senders or left < 0.001):
            time.sleep(left)
        now = time.monotonic()
        arrivals: list[Arrival] = [(sub.recv()[self._topic_bytes :], now, senders[sub]) for sub, _ in ready]
        if self._silent and any(sender == self._silent[0] for *_, sender in arrivals):
            self._silent = None
            self._look_for_connections()
        elif awaited and not arrivals:
            self._silent = self._silent if self._silent and self._silent[0] in awaited else (awaited[0], began)
            arrivals += self._reconnect(self._silent[0]) if now > self._silent[1] + self.setup.wait / 2 else ()
        return arrivals

    def _reconnect(self, sender: int) -> list[Arrival]:
        now = time.monotonic()
        if not self._silent or self._silent[0] != sender:
            self._silent = sender, now
        self._look_for_connections()
        # libzmq silently drops an oversized or garbled message. An empty packet makes the node count it as refused.
        return [(b"", now, sender)] if self._diallers[sender].redial(self._silent[1]) else []

    def serve(self, seconds: float = 0.0) -> None:
        """Answers subscriptions, and counts strangers."""
        if not self._tags:  # Until `connect`, a quick neighbour's tag would be taken for a stranger's.
            return
        for subscriber in self.subscribers.values():
            is_readable(subscriber)  # A SUB that has reconnected resubscribes only when it is polled.
        self._look_for_connections()
        closed, wait_ms = [descriptor for _, descriptor in self._hang_ups.events()], int(1000 * seconds)
        for _ in range(_MOST_REQUESTS):
            if not is_readable(self.publisher, wait_ms):
                break
            message, wait_ms = self.publisher.recv(copy=False), 0
            if (request := message.bytes) in self._tags:
                self.publisher.subscribe(topic := self._topic(self._tags[request]))
                self.unreached.discard(self._tags[request])
                with suppress(zmq.ZMQError):
                    self._tagged[message.get(zmq.SRCFD)] += 1
                for frame in self._recent[topic]:
                    self.publisher.send(topic + frame)
            elif request != _SUBSCRIBE and not request.startswith(b"\0"):
                self.strangers += 1
        for descriptor in closed:
            if self._tagged[descriptor]:
                self._tagged[descriptor] -= 1
            else:
                self.strangers += 1

    def _look_for_connections(self) -> None:
        """Follows new TCP connections, so that their counts can be read before the kernel discards them."""
        if sum(dialler.has_changed() for dialler in self._diallers.values()):
            self._counts.look()

    def connections(self) -> list[Connection]:
        self._look_for_connections()
        counts = self._counts.read()[self._listed[0] :]
        self._listed.append(len(self._counts.ended))
        return counts

    def close(self) -> None:
        self._counts.close()
        for monitor in (self._hang_ups, *(dialler.monitor for dialler in self._diallers.values())):
            monitor.close()
        for socket in (self.publisher, *self.subscribers.values()):
            socket.close()
