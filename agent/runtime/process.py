"""An agent process's main loop: it does what the coordinator asks, in the order of `control.ORDER`."""

import time
from collections import deque
from collections.abc import Callable
from typing import NoReturn

import msgspec
import numpy as np
import zmq

from ...protocol.control import (
    ORDER,
    AgentPhase,
    Bind,
    Bound,
    Connect,
    Control,
    Cut,
    Dismiss,
    Failure,
    Go,
    Grant,
    Halt,
    Halted,
    Linked,
    Pulse,
    Refuse,
)
from ...protocol.errors import InputError, QdpdError, RunError
from ...protocol.frames import Schedule
from ..clock import Clock
from ..links import MEDIA
from ..links.base import Link, LinkSetup
from ..links.zeromq.sockets import agent_context
from .control_client import ControlClient
from .launch import Launch
from .responder import Responder
from .rounds import Rounds
from .scheduling import run_flat_out

PULSE_SECONDS = 1.0
_WAIT_SECONDS = 0.1
"""How long a wait for a neighbour lasts before the agent does its chores."""


class _Superseded(Exception):
    """A halt or a new epoch has ended the work in hand."""


class AgentProcess:
    _link: Link
    """From the phase BOUND on."""
    _rounds: Rounds
    """In the phase RUNNING."""

    def __init__(self, launch: Launch, number: int | None, leave: Callable[[int, str], NoReturn]) -> None:
        self._launch, self._leave = launch, leave
        self._client = ControlClient(agent_context(launch.token), launch.token, launch.host, leave)
        self._responder = Responder(launch.plugins, launch.private_rows.get(number or 0))
        self._hello, self._hellos = launch.hello(number), 0
        self._phase, self._epoch, self._is_superseded = AgentPhase.NEW, 0, False
        self._queue: deque[Control] = deque()
        self._chore_seconds = _WAIT_SECONDS

    def run(self) -> NoReturn:
        np.seterr(all="ignore")  # Whatever matters is caught, and named, where it lands.
        while True:
            # Until rounds run there are no repeats to serve, and a thousand idle processes should stay asleep.
            idle = self._link.setup.wait if self._phase == AgentPhase.RUNNING else PULSE_SECONDS
            self._listen(0.0 if self._queue else idle)
            if not self._queue:
                self._stay_alive(None)
                if self._phase == AgentPhase.RUNNING:
                    self._rounds.answer_neighbours()
                continue
            request, self._is_superseded = self._queue.popleft(), False
            try:
                reply = self._handle(request)
            except _Superseded:
                continue
            except (QdpdError, MemoryError, zmq.ZMQError, OSError) as error:
                self._queue.clear()
                reply = Failure(str(error) or "it ran out of memory", isinstance(error, InputError))
            if reply:
                self._client.send(reply, request.epoch)

    def _handle(self, request: Control) -> Control | None:
        needed, following = ORDER[type(request)]
        if self._phase < needed:
            raise RunError(f"it was sent {type(request).__name__} before it was {needed.name.lower()}")
        if self._phase >= AgentPhase.BOUND > needed:  # A new epoch, whose links are fresh.
            self._link.close()
        self._phase = needed
        reply = self._answer(request)
        self._phase = following
        return reply

    def _answer(self, request: Control) -> Control | None:
        match request:
            case Bind():
                return self._bind(request)
            case Connect():
                return self._connect(request)
            case Go():
                self._go(request)
                return None
            case Grant():
                return self._rounds.run_window(request)
            case Halt():
                return Halted(self._responder.node.round)
            case Cut():
                return self._rounds.cut(request)
        return self._responder.answer(request)

    def _listen(self, seconds: float) -> None:
        if self._hellos < max(1, self._client.connections):
            self._hellos = max(1, self._client.connections)
            self._client.send(msgspec.structs.replace(self._hello, agent=self._responder.agent or self._hello.agent), 0)
        wait_ms = int(1000 * seconds)
        while message := self._client.receive(wait_ms):
            wait_ms = 0
            if isinstance(message, Dismiss | Refuse):
                self._leave(message.code if isinstance(message, Dismiss) else 2, message.text)
            if type(message) not in ORDER or message.epoch < self._epoch:
                continue
            if message.epoch > self._epoch:
                self._epoch, self._is_superseded = message.epoch, True
                self._queue.clear()
            elif isinstance(message, Halt):  # A Go that is still in the queue must stay.
                self._queue, self._is_superseded = deque(each for each in self._queue if type(each) is not Grant), True
            self._queue.append(message)

    def _stay_alive(self, waiting_for: int | None) -> None:
        is_linked = self._phase >= AgentPhase.BOUND
        if is_linked:
            self._link.serve()
        if time.monotonic() - self._client.last_sent > PULSE_SECONDS:
            self._client.send(Pulse(self._responder.node.round if is_linked else 0, waiting_for), self._epoch)

    def _chores(self, waiting_for: int | None) -> float:
        self._listen(0.0)
        if self._is_superseded:
            raise _Superseded
        self._stay_alive(waiting_for)
        return time.monotonic() + self._chore_seconds

    def _bind(self, request: Bind) -> Bound:
        plan, near = self._responder.prepared.plan, self._responder.prepared.neighbourhood
        medium = MEDIA[request.medium]
        setup = LinkSetup(
            self._launch.token,
            self._epoch,
            near.agent,
            plan.agents,
            Schedule(plan.layout).most_bytes + medium.overhead(plan.agents),
            "0.0.0.0" if request.exposed else "127.0.0.1",
            self._launch.ports or range(*request.ports) or None,
            request.encrypted,
            request.slack,
            # With many processes on a few cores a round takes long, and its waits are no sign of trouble.
            wait=min(max(_WAIT_SECONDS, plan.agents / 2000), 0.5),
        )
        self._link = medium(setup)
        self._responder.make_node(self._link.delivery(list(near.weights)))
        return Bound(self._link.bind())

    def _connect(self, request: Connect) -> Linked:
        link = self._link
        link.connect(request.addresses, request.timeout)
        # Counted in waits, so that time in which this process was stopped is not held against a neighbour.
        waited = 0.0
        while link.unreached:
            began = time.monotonic()
            link.serve(link.setup.wait)
            self._chores(None)
            waited += min(time.monotonic() - began, PULSE_SECONDS)
            if link.unreached and waited > request.timeout:
                neighbour = min(link.unreached)
                host, port = request.own_addresses[neighbour]
                raise RunError(
                    f"its neighbour, agent {neighbour}, did not reach it at {host}:{port} within "
                    f"{request.timeout:.0f} s. Open that port (--ports fixes the range), or give the right "
                    "address with --advertise."
                )
        return Linked()

    def _go(self, request: Go) -> None:
        node, plugins = self._responder.node, self._launch.plugins
        origin, agents = request.origin or time.monotonic() + request.delay, node.plan.agents
        clock = Clock(origin, node.round, request.period, request.elapsed)
        self._rounds, self._chore_seconds = Rounds(self._responder, self._link, clock, self._chores), _WAIT_SECONDS
        self._link.start()
        if request.period is None:
            # In a crowd each agent gets few rounds a second, and chores would outweigh them.
            self._chore_seconds = min(max(_WAIT_SECONDS, agents / 250), PULSE_SECONDS)
            # A user's code may be uneven, or use threads of its own.
            is_even = request.origin and not (plugins.files or plugins.objects)
            run_flat_out((node.agent - 0.5) / agents if is_even else None, agents)
