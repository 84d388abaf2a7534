"""The coordinator's socket, the addresses at which it listens, and those at which agents find each other."""

import errno
import hmac
import ipaddress
import logging
import os
import socket
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import psutil
import zmq

from ...agent.links.sockets import KernelCounts, Monitor, open_socket, require_authentication, start_authenticator
from ...protocol.arrays import return_freed_memory
from ...protocol.control import messages as control
from ...protocol.control.messages import CheckToken, ControlTiming, FromAgent, Hello, Refuse, VersionMismatch
from ...protocol.control.tokens import Token
from ...protocol.errors import InputError, PeerError

LOOPBACK, EVERYWHERE = "127.0.0.1", "0.0.0.0"
_BROADCAST = "255.255.255.255"
_MOST_TOKEN_HOSTS = 6
WAIT_SECONDS = 0.05
"""The longest that `receive` blocks."""
_MORE_AT_ONCE = int(zmq.SNDMORE | zmq.NOBLOCK)
_LINGER_MS = 1500
"""How long closing the socket waits for unsent messages."""


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def resolve(host: str, option: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, ValueError, TypeError):
        raise InputError(f"{option}: {host!r} is not an IPv4 address or a name that resolves to one.") from None


def parse_listen(text: str) -> tuple[str, int]:
    host, colon, port = text.rpartition(":")
    if not colon or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--listen {text} is not HOST:PORT. Write it as --listen 0.0.0.0:5555.")
    address = EVERYWHERE if host in ("", "*") else resolve(host, "--listen")
    if is_loopback(address) and host not in (address, "localhost"):  # Debian maps its host name to loopback.
        logging.getLogger("qdpd").warning(
            f"--listen {host} is {address} here, which no other machine can reach. For a LAN, write 0.0.0.0:{port}."
        )
    return address, int(port)


def advertised(host: str, remote_peers: bool) -> str:
    address = resolve(host, "--advertise")
    unusable = address in (EVERYWHERE, _BROADCAST) or ipaddress.ip_address(address).is_multicast
    if unusable or (remote_peers and is_loopback(address)):
        raise InputError(f"--advertise {host} is no address that another machine can reach. Give this one's own.")
    return address


def own_addresses() -> list[str]:
    """Returns this machine's IPv4 addresses on interfaces that are up, without loopback."""
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    return [
        entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if name in up and entry.family == socket.AF_INET and not is_loopback(entry.address)
    ]


def token_hosts(listen: str, advertise: str | None) -> tuple[str, ...]:
    if advertise:
        address = advertised(advertise, not is_loopback(listen))
        if is_loopback(listen) and not is_loopback(address):
            raise InputError(f"--listen {listen} is loopback, so nothing would answer at {address}. Use 0.0.0.0.")
        return (address,)
    if listen != EVERYWHERE:
        return (listen,)
    return tuple(own_addresses()[:_MOST_TOKEN_HOSTS]) or (LOOPBACK,)


def publisher_host(advertise: str | None, seen_from: str, ours: set[str], subscriber_reached: str) -> str:
    """Returns the host at which a subscriber finds an agent. On our machine, that is where the subscriber found us."""
    if advertise:
        return advertise
    return subscriber_reached if is_loopback(seen_from) or seen_from in ours else seen_from


class Incoming(NamedTuple):
    identity: bytes
    message: FromAgent
    frame: zmq.Frame
    """The raw ZeroMQ frame, which carries the connection's address and file descriptor."""


class ControlServer:
    """A ROUTER socket that passes on only well-formed messages from peers that hold the token."""

    def __init__(self, host: str, port: int, advertise: str | None, timing: ControlTiming) -> None:
        self.exposed = not is_loopback(host)
        hosts = token_hosts(host, advertise)
        public, secret = zmq.curve_keypair() if self.exposed else (None, b"")
        unbound = Token(hosts, port, os.urandom(32), public, timing if self.exposed else ControlTiming())
        self._context = zmq.Context()
        router = self._router = open_socket(self._context, zmq.ROUTER, control.MAX_MESSAGE_BYTES, unbound.timing.slack)
        router.tcp_keepalive = 0  # The agents' own keepalives and heartbeats are enough.
        router.router_mandatory, router.backlog, router.rcvtimeo = 1, 4096, round(1000 * WAIT_SECONDS)
        router.sndhwm = 0
        if self.exposed:
            start_authenticator(self._context, unbound.secret)
            require_authentication(router, secret)
        self._monitor = Monitor(self._context, router, zmq.EVENT_DISCONNECTED)
        self.counts = KernelCounts(lambda local, _: 0 if local[1] == self.token.port else None)
        self.refused = 0
        """Counts dropped messages, and connections that closed without ever presenting the token."""
        self._trusted = Counter[int]()
        """Counts authenticated connections by descriptor, which may be reused before its closing is reported."""
        try:
            router.bind(f"tcp://{host}:{port or '*'}")
        except zmq.ZMQError as error:
            self.close()
            causes = {errno.EADDRINUSE: "that port is in use. Choose another", errno.EACCES: "choose a port above 1023"}
            cause = causes.get(error.errno or 0, "that is not an address of this machine. Give one that is, or 0.0.0.0")
            raise InputError(f"Cannot listen on {host}:{port}: {cause}.") from None
        port = int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        self.token = replace(unbound, port=port)

    def receive(self, admitted: Container[bytes]) -> Incoming | None:
        """Returns the next message, if any. A peer not yet `admitted` may send only a valid Hello or CheckToken."""
        try:
            identity = self._router.recv()
        except zmq.Again:
            return None
        body = part = self._router.recv(copy=False)
        while part.more:
            part = self._router.recv(copy=False)
        try:
            # Decoding can take many times a message's size, so unknown peers may send only short ones.
            if part is not body or (len(body) > control.MAX_GREETING_BYTES and identity not in admitted):
                raise PeerError("a control message has one part, and a stranger's is short")
            message = control.decode(body.buffer, FromAgent)
            if len(body) > control.LONG_MESSAGE_BYTES:
                return_freed_memory()
            if identity not in admitted:
                self._check_proof(identity, message)
                self._trusted[int(body.get(zmq.SRCFD))] += 1
        except PeerError as error:
            self.refused += 1
            if isinstance(error, VersionMismatch):
                self.refuse(identity, str(error))
            return None
        return Incoming(identity, message, body)

    def _check_proof(self, identity: bytes, message: FromAgent) -> None:
        if not isinstance(message, CheckToken | Hello):
            raise PeerError("a stranger did not greet")
        if not hmac.compare_digest(message.proof, self.token.derive("proof")):
            self.refuse(identity, "The token is of another run.", stale_token=True)
            raise PeerError("a stranger has the wrong token")

    def send(self, identity: bytes, data: bytes) -> bool:
        """Sends to one peer. Returns False if its connection is gone."""
        try:
            self._router.send(identity, _MORE_AT_ONCE)
        except zmq.ZMQError:
            return False
        self._router.send(data)
        return True

    def refuse(self, identity: bytes, text: str, stale_token: bool = False) -> None:
        self.send(identity, control.encode(Refuse(text, stale_token)))

    def hang_ups(self) -> list[int]:
        """Returns the descriptors closed since the last call: by the peer, or because of a bad key or message size."""
        closed = [descriptor for _, descriptor in self._monitor.events()]
        for descriptor in closed:
            self.refused += not self._trusted[descriptor]
            self._trusted[descriptor] = max(0, self._trusted[descriptor] - 1)
        return closed

    def close(self) -> None:
        self.counts.close()
        self._monitor.close()
        self._router.close(_LINGER_MS)
        self._context.term()
