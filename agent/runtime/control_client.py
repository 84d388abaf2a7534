"""An agent's connection to the coordinator, its watchdog, and the timing of its pulses (heartbeats)."""

import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import zmq

from ...protocol import control
from ...protocol.control import IDLE_SECONDS, Control, ControlTiming, FromCoordinator, Ping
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
from .pipes import ORPHANED

_GIVE_UP_SECONDS = 11.0
"""An agent exits this long after it last heard a coordinator that has gone, so an orphan ends within 15 s."""
_LEAST_REDIAL_SECONDS = 2.0


def dial(context: Context, token: Token, host: str, events: int) -> tuple[Socket, Monitor]:
    """Connects a DEALER socket to the coordinator. Returns it with a monitor of these events."""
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
    """Returns the parent's process ID, which changes when the fork helper dies. On Windows it never changes."""
    return 0 if sys.platform == "win32" else os.getppid()


class ControlClient:
    """Sends and receives an agent's control messages. A thread calls `leave` if the coordinator has gone."""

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
        self._socket.send(control.encode(message, epoch))
        self.last_sent = time.monotonic()

    def receive(self, wait_ms: int) -> FromCoordinator | None:
        if not is_readable(self._socket, wait_ms):
            return None
        self._last_heard = time.monotonic()
        try:
            return control.from_coordinator(self._socket.recv())
        except PeerError:
            return Ping()


class Pulses:
    """Decides when an agent tells the coordinator that it is alive. It reads no clock: the time is an argument.

    No pulse is sent while the agent waits for others to join, nor while it holds its reports and its rounds go on.
    """

    def __init__(self, timing: ControlTiming) -> None:
        self._timing, self._is_resting = timing, True
        self.agents = 1
        """The number of agents in the run, once that is known."""
        self._period: float | None = None
        self._silence_timeout: float | None = None
        self._round, self._since = -1, 0.0

    def rest(self) -> None:
        self._is_resting, self._silence_timeout, self._period = True, None, None

    def wake(self) -> None:
        self._is_resting = False

    def start_rounds(self, period: float | None, silence_timeout: float | None, origin: float) -> None:
        """With `silence_timeout`, the agent stays silent until a round has taken that long."""
        self._period, self._silence_timeout = period, silence_timeout
        self._round, self._since = -1, origin

    def end_silence(self) -> None:
        self._silence_timeout = None

    def is_due(self, now: float, last_sent: float, round_number: int) -> bool:
        if round_number != self._round:
            self._round, self._since = round_number, max(now, self._since)
        is_silent = self._silence_timeout is not None and now < self._since + self._silence_timeout
        is_time = now > last_sent + self._timing.pulse_seconds(self.agents, self._period)
        return is_time and not (self._is_resting or is_silent)
