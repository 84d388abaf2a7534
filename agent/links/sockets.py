"""ZeroMQ socket options, authentication and monitoring, shared by the links and the control plane."""

import hmac
import os
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import count
from typing import TypeAlias

import zmq
from zmq.utils import z85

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
