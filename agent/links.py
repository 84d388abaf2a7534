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
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import MethodType

import zmq
import zmq.backend

from ..protocol.errors import InputError
from ..protocol.tokens import Token
from ..protocol.window import ConnectionCount
from .kernel_counts import KernelCounts
from .monitor import Monitor
from .sockets import (
    Context,
    Socket,
    encrypt_client,
    encrypt_server,
    key_pair,
    open_socket,
    require_password,
    send_password,
)

WAIT_MS = 100
"""How long a read blocks before the agent does its chores."""
_SUBSCRIBE = b"\x01"
_PORT_RELEASE_SECONDS = 2.0
_REDIAL_SECONDS = 5.0
"""TCP waits ever longer between its tries to connect, so a link that is down is dialled afresh."""
_GIVEN_UP_SECONDS = 0.5
_MOST_REQUESTS = 1000
"""Served at a time, so that a stranger's flood cannot keep the agent from its rounds."""


class _Line:
    """The connection behind one SUB. libzmq mends most cuts by itself; this sees to the rest."""

    def __init__(self, context: Context, subscriber: Socket, endpoint: str, patience: float, slack: float) -> None:
        self._subscriber, self._endpoint, self._patience = subscriber, endpoint, patience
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

    def mend(self, silent_since: float) -> bool:
        """Returns whether libzmq had hung up for good, as it does after an oversized or garbled message."""
        now = time.monotonic()
        silence = now - max(silent_since, self._dialled)
        given_up = self._state == zmq.EVENT_DISCONNECTED and now - self._changed > _GIVEN_UP_SECONDS
        if self._state == zmq.EVENT_CONNECTED:
            if min(silence, now - self._changed) < self._patience:
                return False
            self._patience *= 2  # The link or the neighbour may just be slow.
        elif not given_up and silence < self._redial_seconds:
            return False
        self._state, self._dialled = zmq.EVENT_CONNECT_RETRIED, now
        with suppress(zmq.ZMQError):
            self._subscriber.disconnect(self._endpoint)
        self._subscriber.connect(self._endpoint)
        return given_up


class Links:
    def __init__(
        self, context: Context, token: Token, epoch: int, agent: int, encrypted: bool, slack: float = 0.0
    ) -> None:
        """`slack` is how many seconds longer everything may take on a slow link."""
        self._slack, self.wait_ms = slack, WAIT_MS
        self._context, self._token, self._epoch, self._agent = context, token, epoch, agent
        self._server_key: bytes | None
        self._server_key, secret = key_pair(token, "publisher") if encrypted else (None, b"")
        self.publisher = open_socket(context, zmq.XPUB, 0, slack)
        self.publish = MethodType(zmq.backend.Socket.send, self.publisher)
        """Skips pyzmq's wrapper, which only handles options that are not used here."""
        self.publisher.xpub_verbose = self.publisher.xpub_manual = 1
        if encrypted:
            encrypt_server(self.publisher, secret)
        else:
            require_password(self.publisher)
        self._hang_ups = Monitor(context, self.publisher, zmq.EVENT_DISCONNECTED)
        self._tagged = Counter[int]()
        """The descriptors of connections that have shown a tag."""
        self.recent: deque[bytes] = deque(maxlen=2)
        self.subscribers: dict[int, Socket] = {}
        self.unheard: set[int] = set()
        """Neighbours that have not yet subscribed."""
        self.strangers = 0
        self._tags: dict[bytes, int] = {}
        self._lines: dict[int, _Line] = {}
        self._senders: dict[tuple[str, int], int] = {}
        self._latest: deque[list[ConnectionCount]] = deque(maxlen=2)
        self.counts = KernelCounts(lambda _, peer: self._senders.get(peer))

    def bind(self, host: str, ports: range | None) -> int:
        if ports is None:
            self.publisher.bind(f"tcp://{host}:*")
            return int(self.publisher.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        # The last epoch's sockets close in the background, so their ports may take a moment to come free.
        deadline = time.monotonic() + _PORT_RELEASE_SECONDS
        while time.monotonic() < deadline:
            for index in range(len(ports)):
                port = ports[(self._agent - 1 + index) % len(ports)]
                with suppress(zmq.ZMQError):
                    self.publisher.bind(f"tcp://{host}:{port}")
                    return port
            time.sleep(0.02)
        raise InputError(
            f"No port from {ports[0]} to {ports[-1]} is free on {socket.gethostname()}. "
            "Widen --ports: each agent needs one."
        )

    def _tag(self, publisher: int, subscriber: int) -> bytes:
        return self._token.derive(f"link {self._epoch} {publisher} {subscriber}")[:12]

    def connect(self, addresses: Mapping[int, Iterable[object]], most_bytes: int, patience: float) -> None:
        """A link that stands but stays silent for `patience` seconds is dialled afresh."""
        self._tags = {_SUBSCRIBE + self._tag(self._agent, neighbour): neighbour for neighbour in addresses}
        self.unheard = set(addresses)
        for neighbour, (host, port) in addresses.items():
            subscriber = self.subscribers[neighbour] = open_socket(self._context, zmq.SUB, most_bytes, self._slack)
            subscriber.rcvtimeo = self.wait_ms
            if self._server_key:
                encrypt_client(subscriber, self._token, self._server_key)
            else:
                send_password(subscriber, self._token)
            subscriber.subscribe(b"")
            subscriber.subscribe(self._tag(neighbour, self._agent))
            self._senders[str(host), int(str(port))] = neighbour
            self._lines[neighbour] = _Line(self._context, subscriber, f"tcp://{host}:{port}", patience, self._slack)

    def serve(self, wait_ms: int = 0) -> None:
        """Answers subscriptions, and counts what strangers send."""
        if not self._tags:  # Until `connect`, a quick neighbour's tag would be taken for a stranger's.
            return
        for subscriber in self.subscribers.values():
            subscriber.get(zmq.EVENTS)  # A SUB that has reconnected subscribes again only when touched.
        self.watch()
        closed = [descriptor for _, descriptor in self._hang_ups.events()]
        for _ in range(_MOST_REQUESTS):
            if not self.publisher.poll(wait_ms):
                break
            message, wait_ms = self.publisher.recv(copy=False), 0
            if (request := message.bytes) in self._tags:
                self.publisher.subscribe(b"")
                self.unheard.discard(self._tags[request])
                with suppress(zmq.ZMQError):
                    self._tagged[message.get(zmq.SRCFD)] += 1
                for frame in self.recent:
                    self.publisher.send(frame)
            elif request != _SUBSCRIBE and not request.startswith(b"\0"):
                self.strangers += 1
        for descriptor in closed:  # libzmq drops an oversized message with its connection, and shows only that.
            if self._tagged[descriptor]:
                self._tagged[descriptor] -= 1
            else:
                self.strangers += 1

    def watch(self) -> None:
        """Picks up new connections while the kernel still has their counts."""
        if sum(line.has_changed() for line in self._lines.values()):
            self.counts.look()

    def mend(self, neighbour: int, silent_since: float) -> bool:
        """Dials again if need be. Returns whether the neighbour's end had sent something that libzmq refused."""
        return self._lines[neighbour].mend(silent_since)

    def kernel_counts(self, again: bool = False) -> list[ConnectionCount]:
        """With `again`, also those of the last two calls, whose reports a halt may have thrown away."""
        earlier = [count for counts in self._latest for count in counts] if again else []
        self._latest.append(self.counts.read())
        return list({count.serial: count for count in earlier + self._latest[-1]}.values())

    def close(self) -> None:
        self.counts.close()
        for monitor in (self._hang_ups, *(line.monitor for line in self._lines.values())):
            monitor.close()
        for each in (self.publisher, *self.subscribers.values()):
            each.close()
