"""An agent's connection to the coordinator, its watchdog, and the timing of its pulses (heartbeats)."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import NoReturn

import zmq

from ...protocol.control import messages as control
from ...protocol.control.messages import IDLE_SECONDS, Control, ControlTiming, FromCoordinator, Ping
from ...protocol.control.tokens import Token
from ...protocol.errors import PeerError
from ..links import sockets
from ..links.sockets import Context, Monitor, Socket

_GIVE_UP_SECONDS = 11.0
"""An agent exits this long after it last heard a coordinator that has gone, so an orphan ends within 15 s."""
_LEAST_REDIAL_SECONDS = 2.0


def dial(context: Context, token: Token, host: str, events: int) -> tuple[Socket, Monitor]:
    """Connects a DEALER socket to the coordinator. Returns it with a monitor of these events."""
    dealer = sockets.open_socket(context, zmq.DEALER, control.MAX_MESSAGE_BYTES, token.timing.slack)
    dealer.tcp_keepalive_idle = int(min(IDLE_SECONDS + token.timing.slack, sockets.MOST_SLACK_SECONDS))
    dealer.sndhwm = dealer.rcvhwm = 0
    if token.server_key:
        # No TCP timeout on loopback: no peer can vanish there, and it would fire on a suspended coordinator.
        dealer.tcp_maxrt = int(1000 * min(sockets.DEAD_PEER_SECONDS + 2 * token.timing.slack, 1e6))
        sockets.authenticate(dealer, token.secret, token.server_key)
    monitor = Monitor(context, dealer, events)
    dealer.connect(f"tcp://{host}:{token.port}")
    return dealer, monitor


class ControlClient:
    """Sends and receives an agent's control messages. A thread calls `give_up` if the coordinator has gone."""

    def __init__(self, token: Token, host: str, give_up: Callable[[], NoReturn]) -> None:
        events = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._socket, monitor = dial(sockets.agent_context(token.secret), token, host, events)
        self._give_up_seconds, self._descriptor = _GIVE_UP_SECONDS + token.timing.slack, -1
        self.connections = 0
        """The number of connections made so far. After each reconnection, the agent must send `Hello` again."""
        self.last_sent = self._last_heard = time.monotonic()
        threading.Thread(target=self._watch, args=(monitor, give_up), daemon=True).start()

    def _watch(self, monitor: Monitor, give_up: Callable[[], NoReturn]) -> None:
        """Calls `give_up` if the coordinator stays disconnected. As a thread, it works even if a user's code hangs."""
        deadline: float | None = time.monotonic() + self._give_up_seconds
        while deadline is None or time.monotonic() < deadline:
            for event, value in monitor.events(1000 if deadline is None else 100):
                if event == zmq.EVENT_CONNECTED:
                    self._descriptor = value
                elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    self.connections, deadline = self.connections + 1, None
                elif deadline is None:
                    deadline = max(self._last_heard + self._give_up_seconds, time.monotonic() + _LEAST_REDIAL_SECONDS)
        give_up()

    def keep_alive(self, is_on: bool) -> None:
        """Turns TCP keepalive on or off for the open connection. libzmq's own option affects only new ones."""
        with suppress(OSError, ValueError), socket.fromfd(self._descriptor, socket.AF_INET, socket.SOCK_STREAM) as same:
            same.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, is_on)

    def send(self, message: Control, epoch: int) -> None:
        data = control.encode(message, epoch)
        self._socket.send(data, 0, copy=len(data) < control.LONG_MESSAGE_BYTES)  # Not copying costs pyzmq threads.
        self.last_sent = time.monotonic()

    def receive(self, wait_ms: int) -> FromCoordinator | None:
        if not sockets.is_readable(self._socket, wait_ms):
            return None
        self._last_heard = time.monotonic()
        try:
            return control.decode(self._socket.recv(), FromCoordinator)
        except PeerError:
            return Ping()


class Pulses:
    """Decides when an agent tells the coordinator that it is alive. It reads no clock: the time is an argument."""

    def __init__(self, timing: ControlTiming) -> None:
        self._timing, self._round = timing, -1
        self.agents, self.round_began = 1, 0.0
        self.period: float | None = None
        self.silence = inf
        """Pulses are suppressed until a round has taken this many seconds. The value is infinite while agents join.

        It is 0 once the coordinator has asked for anything, unless the agent holds its reports.
        """

    def is_due(self, now: float, last_sent: float, round_number: int) -> bool:
        if round_number != self._round:
            self._round, self.round_began = round_number, max(now, self.round_began)
        is_silent = self.silence and now < self.round_began + self.silence
        return not is_silent and now > last_sent + self._timing.pulse_seconds(self.agents, self.period)
