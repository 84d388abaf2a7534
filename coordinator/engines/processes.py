"""The `processes` engine: agents behind sockets, on this machine or on others.

In lock-step, the loss of an agent ends the epoch. Agents that do not wait for each other do not wait for a dead one
either: it is noted as absent, and the rounds go on without it until a new process has taken its place.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from itertools import product
from math import ceil, inf
from typing import cast

from msgspec.structs import replace

from ...agent.clock import Clock
from ...agent.links import MEDIA
from ...agent.links.link import Framing
from ...agent.numerics.curvature import DENSE_DIMENSION
from ...protocol import control
from ...protocol.control import (
    Address,
    Bind,
    Bound,
    ClockReading,
    Connect,
    Control,
    Cut,
    Dismiss,
    Go,
    Grant,
    Halt,
    Halted,
    Hold,
    Linked,
    ReadClock,
    Report,
    Rest,
    Save,
    Saved,
    Wake,
)
from ...protocol.errors import RunError
from ...scenarios.budget import Budget
from ...scenarios.graphs import Graph
from ...scenarios.inputs import Inputs
from ...store.bodies import Checkpoint, ControlCounts, Epoch, Header
from ..control.admission import Admission, Peer, spans
from ..control.liveness import OWN_STALL_SECONDS, Liveness
from ..control.server import WAIT_SECONDS, ControlServer, own_addresses, publisher_host
from ..hosts.launchers import Launcher
from ..options import RunOptions
from .base import AgentInfo, AgentLost, AgentsBack, Answer

_LINK_SECONDS, _START_SECONDS = 15.0, 20.0
_START_BITS = 9000
"""The weight of the messages that start an agent's rounds, with their headers and a margin of 50%."""
_CLOCK_BATCHES, _CLOCK_READINGS = 32, 2
_LEAST_REQUESTS = 20
"""A link that loses packets does not count as broken until this many retransmit requests have gone unanswered."""
_SETTLING_SHARE = 0.25
"""A slow channel still carries the handshakes' last ACKs for a while, and round 0 must not queue behind them."""


class ProcessEngine:
    """Implements `Engine` by sending control messages to agent processes."""

    name, is_simulated = "processes", False

    def __init__(
        self, inputs: Inputs, server: ControlServer, launcher: Launcher | None, options: RunOptions, devices: ExitStack
    ) -> None:
        """With no `launcher`, the agents are started by hand, and join."""
        self._devices = devices
        self._timing, self._holds_reports = server.token.timing, inputs.scenario.link.telemetry == "after"
        widest = max((len(share.columns) for share in inputs.problem.shares or ()), default=0)
        rows = max((sum(array.nbytes for array in share.arrays) for share in inputs.problem.shares or ()), default=0)
        self._largest_message = rows + 8.0 * min(widest, DENSE_DIMENSION) ** 2
        """The bytes of the longest control message: an agent's rows and its Hessian, or later its report."""
        self.encrypts_links = server.exposed and not options.plain_links
        self.on_wait: Callable[[], None] = lambda: None
        self.absent: dict[int, AgentLost] = {}
        self._scenario, self._server, self._launcher, self._options = inputs.scenario, server, launcher, options
        self._admission = Admission(server, inputs, launcher, options.observer)
        self._roster = self._admission.roster
        self._everyone = range(1, inputs.graph.size + 1)
        self._settling, self._were_all_here = 0.0, False
        self._peers: dict[int, Peer] = {}
        """The processes with which this epoch began."""
        self._runs_freely = self._is_halted = False
        """The first is set once rounds have begun in which agents do not wait for each other."""

    def _wait(self) -> None:
        self.on_wait()
        self._admission.serve()

    def assemble(self, epoch: int, private: list[str | None] | None) -> list[AgentInfo]:
        admission, roster = self._admission, self._roster
        self.absent, self._runs_freely, self._is_halted = {}, False, False
        admission.epoch, admission.liveness, roster.private = epoch, None, private
        rests = self._were_all_here and not self._launcher  # It may be long until someone starts the missing agent.
        if rests:
            admission.broadcast(Rest())
        waited, shown, looked = 0.0, "", time.monotonic() - WAIT_SECONDS
        while len(roster.by_agent) < roster.size:
            if (now := time.monotonic()) >= looked + WAIT_SECONDS:
                waited, looked = waited + min(now - looked, OWN_STALL_SECONDS), now
                if self._launcher:
                    self._launcher.ensure(roster.missing())
                elif shown != (shown := roster.describe()):
                    self._options.observer.notice(shown)
                self._check_join_timeout(waited)
            self._wait()
        if shown:
            self._options.observer.notice(roster.describe())
        timeout = self._scenario.stop.timeout
        self._were_all_here = True
        admission.liveness = Liveness(roster.size, timeout, time.monotonic(), self._options.observer.notice)
        self._allow(self._timing.pulse_seconds(roster.size))
        self._server.note_connections()
        self._peers = {agent: roster.by_agent[agent] for agent in self._everyone}
        for peer in self._peers.values():
            peer.answers.clear()
        if rests:
            admission.broadcast(Wake())
        return [self._info(peer) for peer in self._peers.values()]

    def _allow(self, pulse_seconds: float, more: float = 0.0) -> None:
        """Tells the liveness check how much longer than usual an agent may go unheard."""
        assert self._admission.liveness
        slow = self._timing.slack + self._timing.seconds(2 * 8 * self._largest_message)
        self._admission.liveness.allowance = 2.5 * (pulse_seconds - 1) + slow + more

    def _info(self, peer: Peer) -> AgentInfo:
        hello = peer.hello
        # Machines that were cloned from one image share a name, so the address goes with it.
        process = replace(hello.process, host=peer.place) if self._server.exposed else hello.process
        return AgentInfo(process, hello.instance, hello.private)

    def _check_join_timeout(self, waited: float) -> None:
        roster, timeout = self._roster, self._scenario.stop.timeout + 2 * self._timing.slack
        if self._launcher:
            allowed = max(timeout, _START_SECONDS + roster.size / 5)
            if waited > allowed:
                raise RunError(
                    f"Agents {spans(roster.missing())} did not start within {allowed:g} s. "
                    "If their machine is only busy, raise stop.timeout."
                )
        elif waited > (allowed := timeout if self._were_all_here else self._options.join_timeout):
            option = "stop.timeout" if self._were_all_here else "--join-timeout"
            raise RunError(
                f"After {allowed:g} s, {roster.describe()} Start them with `qdpd agent`, or allow longer with {option}."
            )

    def _send(self, agent: int, message: Control) -> None:
        self._admission.send(self._peers[agent], control.encode(message, self._admission.epoch))

    def ask(self, requests: Mapping[int, Control], answer: type[Answer]) -> list[Answer]:
        for agent, request in requests.items():
            self._send(agent, request)
        queues = [self._peers[agent].answers[answer] for agent in requests]
        for queue in queues:
            while not queue:
                self._wait()
        return [cast(Answer, queue.popleft()) for queue in queues]

    def _note_loss(self, loss: AgentLost, liveness: Liveness | None) -> None:
        """Marks the agents that have gone as absent, if the others can go on. Otherwise it raises the loss again."""
        gone = [agent for agent, peer in self._peers.items() if self._roster.by_agent.get(agent) is not peer]
        if not (self._runs_freely and liveness and loss.agent and 0 < len(gone) < len(self._peers)):
            raise loss
        self._admission.liveness = liveness  # The admission drops it at each loss.
        for agent in gone:
            if agent not in self.absent:
                liveness.forget(agent)
                self.absent[agent] = loss if agent == loss.agent else AgentLost(agent, "died", by_itself=False)
                self._options.observer.notice(f"{self.absent[agent]}. The others go on without it.")

    def _tell_present(self, message: Control, agents: Sequence[int]) -> None:
        """Sends a message to those of these agents that are not absent."""
        data, liveness = control.encode(message, self._admission.epoch), self._admission.liveness
        for agent in agents:
            try:
                if agent not in self.absent:
                    self._admission.send(self._peers[agent], data)
            except AgentLost as loss:
                self._note_loss(loss, liveness)

    def _hear_present(self, kind: type[Answer]) -> list[Answer | None]:
        """Waits for an answer from each agent that is not absent, and meanwhile restarts those that are."""
        queues, liveness = [peer.answers[kind] for peer in self._peers.values()], self._admission.liveness
        for agent, queue in enumerate(queues, 1):
            while not (queue or agent in self.absent):
                try:
                    self._wait()
                except AgentLost as loss:
                    self._note_loss(loss, liveness)
                if self.absent and not self._is_halted:
                    if not (missing := self._roster.missing()):
                        raise AgentsBack
                    if self._launcher:
                        self._launcher.ensure(missing)
        return [cast(Answer, queue.popleft()) if queue else None for queue in queues]

    def now(self) -> float:
        return time.monotonic()

    def link(self, header: Header, epoch: Epoch) -> Epoch:
        graph, plan, medium = header.graph, header.plan, MEDIA[self._scenario.link.medium]
        self._plan, self._spec = plan, Budget(self._scenario, graph, plan.layout).link_spec
        self._frame_timeout = medium.timeout(self._spec)
        report = Budget(self._scenario, graph, plan.layout).telemetry_bytes(plan.dimension)
        self._largest_message = max(self._largest_message, report)
        where = self._connect(graph)
        handshakes = {
            (connection.sender, receiver): (connection.bytes_in, connection.wire_bytes)
            for receiver, reading in enumerate(self._read_clocks(), 1)
            for connection in reading.connections
        }
        framing = Framing.of(plan.layout, plan.agents, self.encrypts_links)
        return replace(
            epoch,
            links=[(*arc, *address) for arc, address in where.items()],
            transport=medium.transport,
            is_bus=medium.is_bus,
            overhead=medium.packet_overhead(self._spec, framing),
            counts_wire=not medium.is_reliable,
            handshakes=[handshakes.get(arc, (0, 0)) for arc in where] if handshakes else [],
        )

    def _read_clocks(self) -> list[ClockReading]:
        """Finds how far each agent's clock is from ours, to half a round trip. On loopback there is only one clock."""
        exposed, everyone = self._server.exposed, self._everyone
        batch = ceil(len(everyone) / _CLOCK_BATCHES) if exposed else len(everyone)
        self._offsets, quickest = dict.fromkeys(everyone, 0.0), dict.fromkeys(everyone, inf)
        readings: dict[int, ClockReading] = {}
        for _, first in product(range(_CLOCK_READINGS if exposed else 1), range(0, len(everyone), batch)):
            agents, asked = everyone[first : first + batch], time.monotonic()
            readings |= dict(zip(agents, self.ask(dict.fromkeys(agents, ReadClock()), ClockReading), strict=True))
            trip = time.monotonic() - asked
            for agent in agents:
                if exposed and trip < quickest[agent]:
                    quickest[agent], self._offsets[agent] = trip, readings[agent].time - asked - trip / 2
        return list(readings.values())

    def _connect(self, graph: Graph) -> dict[tuple[int, int], Address]:
        given = self._options.ports or range(0)
        bind = Bind(self._spec, self._server.exposed, self.encrypts_links, (given.start, given.stop))
        ports = [answer.port for answer in self.ask(dict.fromkeys(self._everyone, bind), Bound)]
        where = self._addresses(graph, ports)
        slack = self._spec.slack + self._timing.slack
        timeout = min(_LINK_SECONDS, max(2.0, self._scenario.stop.timeout)) + graph.size / 20 + slack
        requests = {
            agent: Connect(
                {j + 1: where[j + 1, agent] for j in near}, {j + 1: where[agent, j + 1] for j in receivers}, timeout
            )
            for agent, (near, receivers) in enumerate(zip(graph.neighbours(), graph.receivers(), strict=True), 1)
        }
        began = time.monotonic()
        self.ask(requests, Linked)
        self._settling = _SETTLING_SHARE * (time.monotonic() - began)
        return where

    def _addresses(self, graph: Graph, ports: list[int]) -> dict[tuple[int, int], Address]:
        """Returns the address at which each receiver finds each sender, keyed by (sender, receiver)."""
        peers, ours = self._roster.by_agent, set(own_addresses()) if self._server.exposed else set()
        where = {}
        for sender, receiver in (graph.arcs + 1).tolist():
            publisher, reached = peers[sender], peers[receiver].hello.reached
            host = publisher_host(publisher.hello.advertise, publisher.address, ours, reached)
            where[sender, receiver] = host, ports[sender - 1]
        return where

    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        first_round, elapsed = checkpoint.round, checkpoint.seconds
        # In real time, round 0 is set far enough ahead for every agent to hear of it first.
        delay = (
            0.05 + len(self._everyone) / 1000 + self._settling + self._timing.seconds(_START_BITS) if period else 0.0
        )
        clock = Clock(time.monotonic() + delay, first_round, period, elapsed)
        stop, liveness = self._scenario.stop, self._admission.liveness
        assert liveness
        liveness.period = max(period or 0.0, _LEAST_REQUESTS * self._frame_timeout)
        self._allow(self._timing.pulse_seconds(len(self._everyone), period), self._spec.round_seconds)
        hold = Hold(limit, stop.check_every, stop.timeout / 2 + liveness.period) if self._holds_reports else None
        if hold:
            longest = max(self._plan.period, self._frame_timeout)
            liveness.silent_until = clock.origin + 2 * (limit - first_round) * longest + stop.timeout
        is_local = self._options.is_local
        for agent, offset in self._offsets.items():
            self._send(agent, Go(period, clock.origin + offset, elapsed, is_local, hold))
        self._runs_freely = not self._plan.network.waits
        return clock

    def grant(self, until: int, checkpoint: bool) -> None:
        if not self._holds_reports:
            self._tell_present(Grant(until, checkpoint), self._everyone)

    def collect(self, start: int, end: int) -> Sequence[Report | None]:
        if self._is_halted and self._runs_freely:  # Agents that are behind skip ahead to the window's end.
            return self.cut(start, end)
        self.on_wait()
        return self._hear_present(Report)

    def halt(self) -> int:
        self._is_halted = True
        if liveness := self._admission.liveness:
            liveness.silent_until = None
        self._tell_present(Halt(), self._everyone)
        rounds = [answer.round for answer in self._hear_present(Halted) if answer]
        return max(rounds) if self._runs_freely else min(rounds)

    def cut(self, start: int, end: int) -> Sequence[Report | None]:
        for agent, peer in self._peers.items():
            queue = peer.answers[Report]
            # An agent that does not wait has no state to take back, so a report of these very rounds will do.
            if not (self._runs_freely and queue and cast(Report, queue[0]).log.end == end):
                queue.clear()
                self._tell_present(Cut(start, end), [agent])
        return self._hear_present(Report) if end > start else []

    def save(self) -> Sequence[Saved | None]:
        self._is_halted = True
        self._tell_present(Save(), self._everyone)
        return self._hear_present(Saved)

    def in_flight(self) -> bytes | None:
        return None

    def idle(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while until - time.monotonic() > WAIT_SECONDS:
            self._wait()
        time.sleep(max(0.0, until - time.monotonic()))

    def control_counts(self) -> ControlCounts:
        return ControlCounts(self._server.payload_bytes(), self._admission.refused)

    def close(self, code: int, text: str) -> None:
        dismissal = control.encode(Dismiss(code, text))
        try:
            for identity in self._roster.by_identity:
                self._server.send(identity, dismissal)
            self._server.close()
        finally:
            with self._devices:
                if self._launcher:
                    self._launcher.close()
