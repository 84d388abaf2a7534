"""ZeroMQ socket options, authentication, monitoring and traffic counts, shared by the links and the control plane.

The counts are the kernel's, of the bytes and segments on each TCP connection. Only Linux has them. libzmq hides its
descriptors, and a connection's counters vanish when it closes. So `KernelCounts` scans the process's descriptors, and
keeps a duplicate of each relevant one until the final counters are read.
"""

import hmac
import os
import socket
import stat
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import count
from typing import NamedTuple, TypeAlias

import zmq
from zmq.utils import z85

from ...protocol.control.logs import Connection
from ...protocol.control.messages import Address
from ...protocol.control.tokens import derive_key

Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"
Socket: TypeAlias = "zmq.Socket[bytes]"

_EVENT = struct.Struct("=HI")
_SERIALS = count()
_READABLE = int(zmq.POLLIN)
DEAD_PEER_SECONDS, _HANDSHAKE_SECONDS = 10, 30
MOST_SLACK_SECONDS = 30_000
"""Linux accepts no keepalive time much above this."""


def open_socket(context: Context, kind: int, most_bytes: int, slack: float = 0.0) -> Socket:
    """Opens a socket with keepalives. They allow for a slow channel that holds a packet for `slack` seconds."""
    socket = context.socket(kind)
    socket.linger = 0
    # CURVE's handshake needs some hundreds of bytes, whatever the messages.
    socket.maxmsgsize = max(most_bytes + 64, 1024)
    # TCP's own probes find a peer that has vanished. ZeroMQ's heartbeats would add traffic to a measured
    # link, and abort the process when a reader stalls (libzmq issue tracker, 3937).
    extra, probes = int(min(slack, MOST_SLACK_SECONDS)), DEAD_PEER_SECONDS // 2
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, DEAD_PEER_SECONDS - probes + extra
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 1 + extra // probes, probes
    socket.handshake_ivl = 1000 * (_HANDSHAKE_SECONDS + 2 * extra)
    return socket


def is_readable(socket: Socket, wait_ms: int = 0) -> bool:
    """Polls one socket. The socket's own `poll` builds a Poller each time, which costs several times as much."""
    return bool(zmq.zmq_poll([(socket, _READABLE)], wait_ms))


def key_pair(secret: bytes, purpose: str) -> tuple[bytes, bytes]:
    """Returns a public and a private CURVE key, which are the same for everyone who knows the run's secret."""
    private: bytes = z85.encode(derive_key(secret, f"key {purpose}"))
    return zmq.curve_public(private), private


def _password(secret: bytes) -> bytes:
    return derive_key(secret, "plain link")[:8].hex().encode()


def authenticate(socket: Socket, secret: bytes, server_key: bytes | None) -> None:
    """Sets a client's credentials: CURVE keys or, without `server_key`, a password and no encryption."""
    if server_key:
        socket.curve_publickey, socket.curve_secretkey = key_pair(secret, "member")
        socket.curve_serverkey = server_key
    else:
        socket.plain_username, socket.plain_password = b"q", _password(secret)


def require_authentication(socket: Socket, private_key: bytes | None) -> None:
    if private_key:
        socket.curve_server, socket.curve_secretkey = True, private_key
    else:
        socket.plain_server = True
    # Without these two, libzmq lets everyone in when no authenticator answers.
    socket.zap_domain = b"qdpd"
    socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)


def start_authenticator(context: Context, secret: bytes) -> None:
    """Starts a thread that admits only peers that know the secret. pyzmq's own authenticator would load asyncio."""
    credentials = {b"PLAIN": _password(secret), b"CURVE": z85.decode(key_pair(secret, "member")[0])}
    socket = context.socket(zmq.REP)
    socket.linger = 0
    socket.bind("inproc://zeromq.zap.01")

    def serve() -> None:
        with socket, suppress(zmq.ContextTerminated):
            while True:
                version, request, _, _, _, mechanism, *shown = socket.recv_multipart()
                is_known = mechanism in credentials and hmac.compare_digest(shown[-1], credentials[mechanism])
                socket.send_multipart([version, request, b"200" if is_known else b"400", b"", b"", b""])

    threading.Thread(target=serve, daemon=True).start()


@cache
def agent_context(secret: bytes) -> Context:
    """Returns the one context of an agent's process, which its links and its control connection share."""
    context = zmq.Context()
    # libzmq allocates a table of MAX_SOCKETS at once. Each socket needs a descriptor, so the file limit is enough.
    most_files = 2**16 if sys.platform == "win32" else os.sysconf("SC_OPEN_MAX")
    context.set(zmq.MAX_SOCKETS, min(most_files, context.get(zmq.SOCKET_LIMIT)))
    start_authenticator(context, secret)
    return context


class Monitor:
    """Receives libzmq's events about one socket's connections."""

    def __init__(self, context: Context, watched: Socket, events: int) -> None:
        self._watched, address = watched, f"inproc://monitor-{next(_SERIALS)}"
        watched.monitor(address, events)
        self.reader = context.socket(zmq.PAIR)
        self.reader.rcvhwm = self.reader.linger = 0  # A full queue would block libzmq's own thread.
        self.reader.connect(address)

    def events(self, wait_ms: int = 0) -> Iterator[tuple[int, int]]:
        """Yields (event, value) for each new event. The value is usually the connection's descriptor."""
        while is_readable(self.reader, wait_ms):
            wait_ms = 0
            yield _EVENT.unpack(self.reader.recv_multipart()[0])

    def close(self) -> None:
        self._watched.disable_monitor()
        self.reader.close()


_DESCRIPTORS = "/proc/self/fd"
# From struct tcp_info: state, options, bytes_received, segs_out, segs_in, bytes_sent.
_TCP_INFO = struct.Struct("=B4xB122xQII56xQ")
_HEADER_BYTES = 14 + 20 + 20
_TIMESTAMPS, _TIMESTAMP_BYTES = 1, 12
_SYN_OPTION_BYTES = 2 * 8
"""The two segments that open a connection carry longer headers."""
_CLOSE_WAIT = 8

_HAS_KERNEL_COUNTS = sys.platform == "linux" and os.path.isdir(_DESCRIPTORS)


class _Followed(NamedTuple):
    duplicate: socket.socket
    sender: int
    serial: int
    local: Address


class KernelCounts:
    def __init__(self, identify: Callable[[Address, Address], int | None]) -> None:
        """`identify(local, peer)` gives the agent at the other end, or None if the connection is not ours."""
        self._identify = identify
        self._held: dict[int, _Followed] = {}
        self.ended: list[Connection] = []
        """The last totals of the connections that have closed."""
        self._serial = 0

    def look(self) -> None:
        """Starts following new connections, and releases those that libzmq has closed."""
        if not _HAS_KERNEL_COUNTS:
            return
        duplicates = {held.duplicate.fileno() for held in self._held.values()}
        still_open = set()
        for descriptor in set(map(int, os.listdir(_DESCRIPTORS))) - duplicates:
            with suppress(OSError):  # Another thread may close the descriptor at any moment.
                status = os.fstat(descriptor)
                if stat.S_ISSOCK(status.st_mode):
                    if status.st_ino not in self._held:
                        self._hold(descriptor)
                    still_open.add(status.st_ino)
        for inode in self._held.keys() - still_open:
            held = self._held.pop(inode)
            self.ended += _count(held)
            held.duplicate.close()

    def _hold(self, descriptor: int) -> None:
        duplicate = socket.socket(fileno=os.dup(descriptor))
        sender, inode = None, os.fstat(duplicate.fileno()).st_ino
        try:
            if (duplicate.family, duplicate.type) == (socket.AF_INET, socket.SOCK_STREAM):
                sender = self._identify(duplicate.getsockname(), duplicate.getpeername())
        finally:
            if sender is None or inode in self._held:
                duplicate.close()
            else:
                self._serial += 1
                self._held[inode] = _Followed(duplicate, sender, self._serial, duplicate.getsockname())

    def read(self) -> list[Connection]:
        """Returns the totals of the connections in `ended`, and of those that are open."""
        return self.ended + [count for held in self._held.values() for count in _count(held)]

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].duplicate.close()


def _count(held: _Followed) -> list[Connection]:
    info = held.duplicate.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    if len(info) < _TCP_INFO.size:  # Linux before 4.19.
        return []
    state, options, bytes_in, segments_out, segments_in, bytes_out = _TCP_INFO.unpack(info)
    bytes_in -= state == _CLOSE_WAIT  # The peer's FIN is counted as a byte.
    if bytes_in <= 0:  # Some sandboxes answer with zeros.
        return []
    header = _HEADER_BYTES + _TIMESTAMP_BYTES * (options & _TIMESTAMPS)
    counts = {"bytes_in": bytes_in, "bytes_out": bytes_out, "packets_in": segments_in, "packets_out": segments_out}
    header_bytes = header * (segments_in + segments_out) + _SYN_OPTION_BYTES
    return [Connection(held.sender, held.serial, *held.local, **counts, header_bytes=header_bytes)]
