"""An agent's process: its connection to the coordinator, and the main loop that does what the coordinator asks.

protocol/control/messages.py gives the order of the requests.
"""

import json
import os
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import NoReturn

import numpy as np
import zmq
from msgspec.structs import replace

from ...protocol.arrays import Floats, return_freed_memory
from ...protocol.control import messages as control
from ...protocol.control.messages import IDLE_SECONDS, Control, ControlTiming, FromCoordinator, Grant, Ping, Report
from ...protocol.control.tokens import Token
from ...protocol.errors import BAD_INPUT, FAILED, InputError, PeerError, QdpdError, RunError
from ..links import MEDIA, sockets
from ..links.link import Framing, IpAddress, Link, LinkSetup
from ..links.sockets import Context, Monitor, Socket
from .pipes import Exited, Launch, Parent, Progress
from .responder import Responder
from .rounds import Rounds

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


_WAIT_SECONDS = 0.1
"""How long the agent waits for a neighbour before it does its housekeeping: control messages and heartbeats."""
_LONGEST_WAIT_SECONDS, _LOSSY_IDLE_SECONDS, _PROGRESS_SECONDS = 1.0, 0.005, 0.5
_AGENTS_PER_CORE = 4
"""Agents are pinned to cores only from this many per core. With fewer, uneven load costs more than pinning saves."""


class _Superseded(Exception):
    """Raised to abandon the current request, because a halt or a new epoch has arrived."""


class AgentProcess:
    """Takes the coordinator's requests from a queue, and keeps its connections alive while it works on them."""

    def __init__(self, parent: Parent, launch: Launch, number: int | None) -> None:
        self._parent, self._launch, self._hello, self._hellos = parent, launch, launch.hello(number), 0
        gone = (
            f"The coordinator at {launch.host}:{launch.token.port} is gone. "
            "Start it again with `qdpd resume RUN --listen HOST:PORT`, and then the agents."
        )
        self._client = ControlClient(launch.token, launch.host, lambda: self._exit(FAILED, gone))
        self._responder = Responder(launch.plugins, launch.private_rows.get(number or 0))
        self._responder.keep_variables = _print_variables if launch.keeps_variables else None
        self._pulses = Pulses(launch.token.timing)
        self._epoch, self._is_superseded, self._has_failed = 0, False, False
        self._link: Link | None = None
        self._warned: set[str] = set()
        self._rounds: Rounds | None = None
        self._queue: deque[Control] = deque()
        self._held: list[Report] | None = None
        """The reports that are held back until the last round. It is None if reports are sent at once."""
        self._housekeeping_seconds, self._next_progress = _WAIT_SECONDS, 0.0

    def run(self) -> NoReturn:
        np.seterr(all="ignore")  # Values that are not finite are checked for where they matter.
        while True:
            try:
                self._listen(0.0)
                self._is_superseded = False
                if not self._queue:
                    self._idle()
                else:
                    self._reply(self._queue.popleft())
                    return_freed_memory(self._responder.node.plan.dimension if self._rounds else 0)
            except _Superseded:
                continue
            except (QdpdError, MemoryError, zmq.ZMQError, OSError) as error:
                self._leave_epoch()
                self._has_failed = True
                self._send(control.Failure(str(error) or "it ran out of memory", isinstance(error, InputError)))

    def _reply(self, request: Control) -> None:
        """Answers a request. As a separate method, it frees the reply at once, since a report may be large."""
        if reply := self._answer(request):
            return_freed_memory(self._responder.node.plan.dimension if self._rounds else 0)
            self._send(reply)

    def _exit(self, code: int, text: str) -> NoReturn:
        with suppress(Exception):
            sys.stdout.flush()
        self._parent.tell(Exited(self._hello.agent, os.getpid(), code, text))
        os._exit(code)

    def _send(self, message: Control) -> None:
        if isinstance(message, Report) and self._held is not None:
            self._held.append(message)
        else:
            self._client.send(message, self._epoch)

    def _idle(self) -> None:
        if not self._rounds:  # No retransmission can be requested, so sleep long: there may be 1,000 processes.
            self._listen(control.crowd_seconds(self._pulses.agents))
        elif self._rounds.loses_packets:
            self._rounds.idle(_LOSSY_IDLE_SECONDS)
        else:
            self._listen(self._rounds.link.setup.wait)
        if self._held is not None and not self._queue:
            node = self._responder.node
            if time.monotonic() >= node.clock.due(node.round):  # Until then, others' last frames may be on their way.
                self._release_reports()
        self._stay_alive(None)

    def _release_reports(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            self._pulses.silence = 0.0
            self._client.keep_alive(True)
            for report in held:
                self._send(report)

    def _leave_epoch(self) -> None:
        self._queue.clear()
        self._release_reports()
        if self._link:
            self._link.close()
        self._link = self._rounds = self._pulses.period = None

    def _answer(self, request: Control) -> Control | None:
        link, rounds = self._link, self._rounds
        match request:
            case Grant() if rounds:
                return rounds.run_window(request)
            case control.Assign():
                self._pulses.agents = request.agents
            case control.Bind():
                self._link = self._open_link(request)
                return control.Bound(self._link.port)
            case control.Connect() if link:
                self._connect(link, request)
                return control.Done()
            case control.ReadClock() if link:
                return control.ClockReading(connections=link.connections(), time=time.monotonic())
            case control.Go() if link:
                self._go(link, request)
                return None
            case control.Halt() if rounds:
                self._release_reports()
                return control.Halted(rounds.halt())
            case control.Cut() if rounds:
                return rounds.cut(request)
            case control.Save() if rounds:
                return replace(self._responder.answer(request), packets=rounds.last_packets())
        return self._responder.answer(request)

    def _listen(self, seconds: float) -> None:
        if self._hellos < max(1, self._client.connections):
            self._hellos = max(1, self._client.connections)
            self._client.send(replace(self._hello, agent=self._responder.agent or self._hello.agent), 0)
        wait_ms = int(1000 * seconds)
        while message := self._client.receive(wait_ms):
            wait_ms = 0
            if isinstance(message, control.Dismiss | control.Refuse):
                self._exit(message.code if isinstance(message, control.Dismiss) else BAD_INPUT, message.text)
            if message.epoch > self._epoch:
                if self._held:  # The old epoch's reports are of no use.
                    self._held.clear()
                self._leave_epoch()
                self._epoch, self._is_superseded, self._has_failed = message.epoch, True, False
                self._pulses.silence = inf
            if message.epoch < self._epoch or self._has_failed or isinstance(message, control.Ping):
                continue
            self._pulses.silence = 0.0
            if isinstance(message, control.Halt):  # A Go that is still in the queue must stay.
                self._queue, self._is_superseded = deque(item for item in self._queue if type(item) is not Grant), True
            if not isinstance(message, control.Wake):
                self._queue.append(message)

    def _stay_alive(self, waiting_for: int | None) -> None:
        if self._link:
            self._link.serve()
            if self._link.warning and self._link.warning not in self._warned:
                self._warned.add(self._link.warning)
                self._send(control.LinkWarning(self._link.warning))
        now, round_number = time.monotonic(), self._responder.node.round if self._rounds else 0
        if self._pulses.is_due(now, self._client.last_sent, round_number):
            self._send(control.Pulse(round_number, waiting_for))
        if self._launch.shows_progress and self._rounds and now > self._next_progress:
            self._next_progress = now + _PROGRESS_SECONDS
            self._parent.tell(Progress(self._responder.node.agent, round_number))

    def _housekeeping(self, waiting_for: int | None) -> float:
        self._listen(0.0)
        if self._is_superseded:
            raise _Superseded
        self._stay_alive(waiting_for)
        return time.monotonic() + self._housekeeping_seconds

    def _open_link(self, request: control.Bind) -> Link:
        plan, near, launch = self._responder.prepared.plan, self._responder.prepared.neighbourhood, self._launch
        framing, medium = Framing.of(plan.layout, plan.agents, request.encrypted), MEDIA[request.link.medium]
        # With many processes on a few cores a round takes long, and its waits are no sign of trouble.
        wait = min(max(_WAIT_SECONDS, plan.agents / 2000), 0.5)
        setup = LinkSetup(launch.token.secret, self._epoch, near.agent, framing, request.link, wait, near.receivers)
        ip_address = IpAddress("0.0.0.0" if request.exposed else "127.0.0.1", launch.ports or range(*request.ports))
        return medium.open(launch.devices[self._hello.agent] if medium.needs_device else ip_address, setup)

    def _connect(self, link: Link, request: control.Connect) -> None:
        link.connect(request.addresses, request.timeout)
        self._responder.make_node(MEDIA[link.setup.spec.medium].carrier(link.setup, link.mtu_shortfall))
        # Each wait's contribution is capped, so that suspending this process cannot cause a neighbour's timeout.
        waited = 0.0
        while link.unreached:
            began = time.monotonic()
            link.serve(link.setup.wait)
            self._housekeeping(None)
            waited += min(time.monotonic() - began, _LONGEST_WAIT_SECONDS)
            if link.unreached and waited > request.timeout:
                neighbour = min(link.unreached)
                host, port = request.own_addresses[neighbour]
                raise RunError(
                    f"its neighbour, agent {neighbour}, did not reach it at {host}:{port} within "
                    f"{request.timeout:.0f} s. Open that port (--ports fixes the range), or give the right "
                    "address with --advertise."
                )

    def _go(self, link: Link, request: control.Go) -> None:
        node, plugins, hold = self._responder.node, self._launch.plugins, request.hold
        self._rounds = Rounds(self._responder, link, request, self._housekeeping)
        self._housekeeping_seconds, agents = _WAIT_SECONDS, node.plan.agents
        self._pulses.period, self._pulses.round_began = request.period, request.origin
        if hold and not self._queue:
            self._held, self._pulses.silence = [], hold.timeout
            self._client.keep_alive(False)
            ends = range(node.round - node.round % hold.every + hold.every, hold.until + hold.every, hold.every)
            self._queue += (Grant(min(end, hold.until), False) for end in ends if node.round < hold.until)
        if not link.is_timed:
            # With many agents, rounds are slow, and frequent housekeeping would cost more than the rounds do.
            self._housekeeping_seconds = min(max(_WAIT_SECONDS, agents / 250), _LONGEST_WAIT_SECONDS)
            # Agents with a user's code are not pinned, since it may load them unevenly or use threads of its own.
            is_even = request.is_local and not (plugins.files or plugins.objects)
            _tune_scheduler((node.agent - 0.5) / agents if is_even else None, agents)


def _tune_scheduler(place: float | None, agents: int) -> None:
    """Gives Linux hints for agents that run flat out and outnumber the cores.

    Most of a small round is spent switching between processes. Batch scheduling stops a woken agent from preempting
    the sender, and keeping neighbours on one core avoids waking another core. `place` is this agent's
    position among all, from 0 to 1, and chooses its core. With None it may run on any core.
    """
    if sys.platform != "linux":
        return
    with suppress(OSError):  # A container may forbid it.
        cores = sorted(os.sched_getaffinity(os.getppid()))
        for thread in map(int, os.listdir("/proc/self/task")):
            if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
            if place is not None and agents >= _AGENTS_PER_CORE * len(cores):
                os.sched_setaffinity(thread, {cores[int(place * len(cores))]})


def _print_variables(agent: int, variables: dict[str, Floats]) -> None:
    print(json.dumps({"agent": agent, "variables": variables}, default=np.ndarray.tolist), flush=True)
