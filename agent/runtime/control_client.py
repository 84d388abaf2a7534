"""An agent's connection to the coordinator, and the watchdog that ends the process when that is gone."""

import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import zmq

from ...protocol import control, control_codec
from ...protocol.control import Control, FromCoordinator, Ping
from ...protocol.control_timing import IDLE_SECONDS
from ...protocol.errors import PeerError
from ...protocol.tokens import Token
from ..links.sockets import (
    DEAD_PEER_SECONDS,
    MOST_SLACK_SECONDS,
    Context,
    Monitor,
    Socket,
    encrypt_client,
    is_readable,
    open_socket,
)
from .launch import ORPHANED

_GIVE_UP_SECONDS = 11.0
"""After the coordinator was last heard. With the time to notice, an orphan is gone within 15 s."""
_LEAST_REDIAL_SECONDS = 2.0


def dial(context: Context, token: Token, host: str, events: int) -> tuple[Socket, Monitor]:
    """A DEALER to the coordinator, and a monitor of these events on it."""
    dealer = open_socket(context, zmq.DEALER, control.MAX_MESSAGE_BYTES, token.timing.slack)
    dealer.tcp_keepalive_idle = int(min(IDLE_SECONDS + token.timing.slack, MOST_SLACK_SECONDS))
    dealer.sndhwm = dealer.rcvhwm = 0
    if token.server_key:
        # Not on loopback, where no peer can vanish, and this would fire on a coordinator that is only stopped.
        dealer.tcp_maxrt = int(1000 * min(DEAD_PEER_SECONDS + 2 * token.timing.slack, 1e6))
        encrypt_client(dealer, token.secret, token.server_key)
    monitor = Monitor(context, dealer, events)
    dealer.connect(f"tcp://{host}:{token.port}")
    return dealer, monitor


def _parent() -> int:
    """It changes when the fork helper dies. On Windows it never would."""
    return 0 if sys.platform == "win32" else os.getppid()


class ControlClient:
    def __init__(self, context: Context, token: Token, host: str, leave: Callable[[int, str], NoReturn]) -> None:
        events = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._socket, monitor = dial(context, token, host, events)
        self._give_up_seconds, self._descriptor = _GIVE_UP_SECONDS + token.timing.slack, -1
        self.connections = 0
        """Rises when a broken connection is made anew, and the agent must say hello again."""
        self.last_sent = self._last_heard = time.monotonic()
        gone = (
            f"The coordinator at {host}:{token.port} is gone. "
            "Start it again with `qdpd resume RUN --listen HOST:PORT`, and then the agents."
        )
        threading.Thread(target=self._watch, args=(monitor, lambda: leave(ORPHANED, gone)), daemon=True).start()

    def _watch(self, monitor: Monitor, give_up: Callable[[], NoReturn]) -> None:
        """Runs in a thread, so that it works even while the agent hangs in a user's code."""
        parent = _parent()
        deadline: float | None = time.monotonic() + self._give_up_seconds
        while _parent() == parent and (deadline is None or time.monotonic() < deadline):
            for event, value in monitor.events(1000 if deadline is None else 100):
                if event == zmq.EVENT_CONNECTED:
                    self._descriptor = value
                elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    self.connections, deadline = self.connections + 1, None
                elif deadline is None:
                    deadline = max(self._last_heard + self._give_up_seconds, time.monotonic() + _LEAST_REDIAL_SECONDS)
        give_up()

    def keep_alive(self, is_on: bool) -> None:
        """Switches TCP's probes. libzmq sets its own option only as a connection opens."""
        with suppress(OSError, ValueError), socket.fromfd(self._descriptor, socket.AF_INET, socket.SOCK_STREAM) as same:
            same.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, is_on)

    def send(self, message: Control, epoch: int) -> None:
        self._socket.send(control_codec.encode(message, epoch))
        self.last_sent = time.monotonic()

    def receive(self, wait_ms: int) -> FromCoordinator | None:
        if not is_readable(self._socket, wait_ms):
            return None
        self._last_heard = time.monotonic()
        try:
            return control_codec.from_coordinator(self._socket.recv())
        except PeerError:
            return Ping()
