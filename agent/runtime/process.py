"""An agent process's main loop: it does what the coordinator asks, in the order that protocol/control.py describes."""

import os
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from typing import NoReturn

import numpy as np
import zmq
from msgspec.structs import replace

from ...protocol.control import (
    Assign,
    Bind,
    Bound,
    ClockReading,
    Connect,
    Control,
    Cut,
    Describe,
    Dismiss,
    Failure,
    Go,
    Grant,
    Halt,
    Halted,
    Linked,
    Multiply,
    Prepare,
    Pulse,
    ReadClock,
    Refuse,
    Report,
    Rest,
    Save,
    Saved,
    Standardize,
    TakeProbe,
    Wake,
    crowd_seconds,
)
from ...protocol.errors import InputError, QdpdError, RunError
from ..links import MEDIA
from ..links.link import Framing, IpAddress, Link, LinkSetup
from ..links.sockets import agent_context
from .control_client import ControlClient, Pulses
from .pipes import REFUSED, Launch
from .responder import Responder
from .rounds import Rounds

_WAIT_SECONDS = 0.1
"""How long a wait for a neighbour lasts before the agent does its chores."""
_LONGEST_WAIT_SECONDS, _LOSSY_IDLE_SECONDS, _PROGRESS_SECONDS = 1.0, 0.005, 0.5
_AGENTS_PER_CORE = 4
"""With fewer, one core could get far more agents than another, which costs more than pinning them saves."""


class AgentPhase(IntEnum):
    """How far an agent has come through the coordinator's requests."""

    NEW = 0
    ASSIGNED = 1
    SURVEYED = 2
    PREPARED = 3
    BOUND = 4
    LINKED = 5
    RUNNING = 6


ORDER: dict[type[Control], tuple[AgentPhase, AgentPhase]] = {
    Assign: (AgentPhase.NEW, AgentPhase.ASSIGNED),
    Standardize: (AgentPhase.ASSIGNED, AgentPhase.SURVEYED),
    Describe: (AgentPhase.SURVEYED, AgentPhase.SURVEYED),
    Prepare: (AgentPhase.SURVEYED, AgentPhase.PREPARED),
    Bind: (AgentPhase.PREPARED, AgentPhase.BOUND),
    Connect: (AgentPhase.BOUND, AgentPhase.LINKED),
    ReadClock: (AgentPhase.LINKED, AgentPhase.LINKED),
    Go: (AgentPhase.LINKED, AgentPhase.RUNNING),
    **dict.fromkeys((Grant, TakeProbe, Multiply, Halt, Cut, Save), (AgentPhase.RUNNING, AgentPhase.RUNNING)),
}
"""For each request: the phase that an agent must have reached, and the one that it is in afterwards."""


class _Superseded(Exception):
    """A halt or a new epoch has ended the work in hand."""


class AgentProcess:
    """Takes the coordinator's requests from a queue, and keeps its connections alive while it works on them."""

    _link: Link
    """It exists from the phase BOUND on."""
    _rounds: Rounds
    """It exists in the phase RUNNING."""

    def __init__(
        self,
        launch: Launch,
        number: int | None,
        leave: Callable[[int, str], NoReturn],
        show: Callable[[int, int], None],
    ) -> None:
        """`show` is told the agent's number and round, if the launch asks for that."""
        self._launch, self._leave, self._show = launch, leave, show
        self._client = ControlClient(agent_context(launch.token.secret), launch.token, launch.host, leave)
        self._responder = Responder(launch.plugins, launch.private_rows.get(number or 0))
        self._hello, self._hellos = launch.hello(number), 0
        self._pulses = Pulses(launch.token.timing)
        self._phase, self._epoch, self._is_superseded = AgentPhase.NEW, 0, False
        self._queue: deque[Control] = deque()
        self._held: list[Report] | None = None
        """The reports so far, while they are kept until the rounds are over."""
        self._chore_seconds, self._next_shown = _WAIT_SECONDS, 0.0

    def run(self) -> NoReturn:
        np.seterr(all="ignore")  # Whatever matters is caught, and named, where it lands.
        while True:
            try:
                self._listen(0.0)
                if self._queue:
                    self._handle(self._queue.popleft())
                else:
                    self._idle()
            except _Superseded:
                continue
            except (QdpdError, MemoryError, zmq.ZMQError, OSError) as error:
                self._queue.clear()
                self._release_reports()
                self._leave_epoch()
                self._client.send(
                    Failure(str(error) or "it ran out of memory", isinstance(error, InputError)), self._epoch
                )

    def _idle(self) -> None:
        if self._phase != AgentPhase.RUNNING:  # No frame can be requested, and a thousand processes should sleep.
            self._listen(crowd_seconds(self._pulses.agents))
        elif self._rounds.loses_packets:
            self._rounds.idle(_LOSSY_IDLE_SECONDS)
        else:
            self._listen(self._link.setup.wait)
        if self._held is not None and not self._queue:
            node = self._responder.node
            if time.monotonic() >= node.clock.due(node.round):  # Until then, others' last frames may be on their way.
                self._release_reports()
        self._stay_alive(None)

    def _release_reports(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            self._pulses.end_silence()
            self._client.keep_alive(True)
            for report in held:
                self._client.send(report, self._epoch)

    def _leave_epoch(self) -> None:
        if self._phase >= AgentPhase.BOUND:
            self._link.close()
        self._phase = min(self._phase, AgentPhase.SURVEYED)

    def _handle(self, request: Control) -> None:
        self._is_superseded = False
        if isinstance(request, Rest):
            self._leave_epoch()
            return
        needed, following = ORDER[type(request)]
        self._pulses.wake()
        if self._phase < needed:
            raise RunError(f"it was sent {type(request).__name__} before it was {needed.name.lower()}")
        if self._phase >= AgentPhase.BOUND > needed:  # A new epoch, whose links are fresh.
            self._leave_epoch()
        self._phase = needed
        reply = self._answer(request)
        self._phase = following
        if isinstance(reply, Report) and self._held is not None:
            self._held.append(reply)
        elif reply:
            self._client.send(reply, request.epoch)

    def _answer(self, request: Control) -> Control | None:
        match request:
            case Assign():
                self._pulses.agents = request.agents
            case Bind():
                return self._bind(request)
            case Connect():
                return self._connect(request)
            case ReadClock():
                connections = self._link.connections()
                return ClockReading(time.monotonic(), connections)
            case Go():
                self._go(request)
                return None
            case Grant():
                return self._rounds.run_window(request)
            case Halt():
                self._release_reports()
                return Halted(self._rounds.halt())
            case Cut():
                return self._rounds.cut(request)
            case Save():
                saved = self._responder.answer(request)
                assert isinstance(saved, Saved)
                return replace(saved, packets=self._rounds.last_packets())
        return self._responder.answer(request)

    def _listen(self, seconds: float) -> None:
        if self._hellos < max(1, self._client.connections):
            self._hellos = max(1, self._client.connections)
            self._client.send(replace(self._hello, agent=self._responder.agent or self._hello.agent), 0)
        wait_ms = int(1000 * seconds)
        while message := self._client.receive(wait_ms):
            wait_ms = 0
            if isinstance(message, Dismiss | Refuse):
                self._leave(message.code if isinstance(message, Dismiss) else REFUSED, message.text)
            if message.epoch >= self._epoch:
                self._take(message)

    def _take(self, message: Control) -> None:
        if message.epoch > self._epoch:
            self._epoch, self._is_superseded = message.epoch, True
            self._queue.clear()
            if self._held:  # The old epoch's reports are of no use.
                self._held.clear()
            self._release_reports()
            self._pulses.rest()
        if isinstance(message, Wake):
            self._pulses.wake()
            self._pulses.end_silence()
        if isinstance(message, Halt):  # A Go that is still in the queue must stay.
            self._queue, self._is_superseded = deque(item for item in self._queue if type(item) is not Grant), True
        if isinstance(message, Rest) or type(message) in ORDER:
            self._queue.append(message)

    def _stay_alive(self, waiting_for: int | None) -> None:
        if self._phase >= AgentPhase.BOUND:
            self._link.serve()
        now, round_number = time.monotonic(), self._responder.node.round if self._phase >= AgentPhase.LINKED else 0
        if self._pulses.is_due(now, self._client.last_sent, round_number):
            self._client.send(Pulse(round_number, waiting_for), self._epoch)
        if self._launch.shows_progress and self._phase == AgentPhase.RUNNING and now > self._next_shown:
            self._next_shown = now + _PROGRESS_SECONDS
            self._show(self._responder.node.agent, round_number)

    def _chores(self, waiting_for: int | None) -> float:
        self._listen(0.0)
        if self._is_superseded:
            raise _Superseded
        self._stay_alive(waiting_for)
        return time.monotonic() + self._chore_seconds

    def _bind(self, request: Bind) -> Bound:
        plan, launch = self._responder.prepared.plan, self._launch
        setup = LinkSetup(
            launch.token.secret,
            self._epoch,
            self._responder.prepared.neighbourhood.agent,
            Framing.of(plan.layout, plan.agents, request.encrypted),
            request.link,
            # With many processes on a few cores a round takes long, and its waits are no sign of trouble.
            wait=min(max(_WAIT_SECONDS, plan.agents / 2000), 0.5),
            receivers=self._responder.prepared.neighbourhood.receivers,
        )
        medium = MEDIA[request.link.medium]
        ip_address = IpAddress("0.0.0.0" if request.exposed else "127.0.0.1", launch.ports or range(*request.ports))
        self._link = medium.open(launch.devices[self._hello.agent] if medium.needs_device else ip_address, setup)
        return Bound(self._link.port)

    def _connect(self, request: Connect) -> Linked:
        link = self._link
        link.connect(request.addresses, request.timeout)
        self._responder.make_node(MEDIA[link.setup.spec.medium].carrier(link.setup, link.mtu_shortfall))
        # Counted in waits, so that time in which this process was stopped is not held against a neighbour.
        waited = 0.0
        while link.unreached:
            began = time.monotonic()
            link.serve(link.setup.wait)
            self._chores(None)
            waited += min(time.monotonic() - began, _LONGEST_WAIT_SECONDS)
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
        node, plugins, hold = self._responder.node, self._launch.plugins, request.hold
        self._rounds = Rounds(self._responder, self._link, request, self._chores)
        self._chore_seconds, agents = _WAIT_SECONDS, node.plan.agents
        self._pulses.start_rounds(request.period, hold.timeout if hold else None, request.origin)
        if hold and not self._queue:
            self._held = []
            self._client.keep_alive(False)
            ends = range(node.round - node.round % hold.every + hold.every, hold.until + hold.every, hold.every)
            self._queue += (
                Grant(min(end, hold.until), False, epoch=self._epoch) for end in ends if node.round < hold.until
            )
        if not self._link.is_timed:
            # In a crowd each agent gets few rounds a second, and chores would outweigh them.
            self._chore_seconds = min(max(_WAIT_SECONDS, agents / 250), _LONGEST_WAIT_SECONDS)
            # A user's code may be uneven, or use threads of its own.
            is_even = request.is_local and not (plugins.files or plugins.objects)
            _tune_scheduler((node.agent - 0.5) / agents if is_even else None, agents)


def _tune_scheduler(place: float | None, agents: int) -> None:
    """Gives Linux hints for agents that run flat out and outnumber the cores.

    Most of a small round is spent switching between processes. Batch scheduling lets an agent finish its round before
    one that it woke takes over, and keeping neighbours on one core saves waking another. `place` is this agent's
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
