"""The `processes` engine: agents behind sockets, on this machine or on others."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import cast

from msgspec.structs import replace

from ...agent.clock import Clock
from ...agent.links import MEDIA
from ...protocol import control
from ...protocol.control import (
    Address,
    Bind,
    Bound,
    Connect,
    Control,
    Cut,
    Dismiss,
    Go,
    Grant,
    Halt,
    Halted,
    Linked,
    Report,
)
from ...protocol.errors import RunError
from ...scenarios.graphs import Graph
from ...scenarios.inputs import Inputs
from ...store.bodies import ControlCounts, Endpoint
from ..control.addresses import LOOPBACK, own_addresses, publisher_host
from ..control.admission import Admission
from ..control.liveness import Liveness
from ..control.roster import Peer, spans
from ..control.server import WAIT_MS, ControlServer
from ..hosts.local import Launcher
from ..options import RunOptions
from .base import AgentInfo, Answer

_LINK_SECONDS, _START_SECONDS, _LOOK_SECONDS = 15.0, 20.0, WAIT_MS / 1000
_OWN_STALL_SECONDS = 2.0
"""A longer gap between two looks means that this process was stopped, which is no agent's fault."""
_HANDSHAKE_BITS = 40_000
"""More than a link's TCP and CURVE handshakes weigh, with the retransmissions that a full channel brings."""
_SETTLING_SHARE = 0.25
"""A slow channel still carries the handshakes' last ACKs for a while, and round 0 must not queue behind them."""


class ProcessEngine:
    name = "processes"

    def __init__(self, inputs: Inputs, server: ControlServer, launcher: Launcher | None, options: RunOptions) -> None:
        """With no `launcher`, the agents are started by hand, and join."""
        self.transport = MEDIA[inputs.scenario.link.medium].properties.transport
        self.encrypts_links = server.exposed and not options.plain_links
        self.on_wait: Callable[[], None] = lambda: None
        self._scenario, self._server, self._launcher, self._options = inputs.scenario, server, launcher, options
        self._admission = Admission(server, inputs, launcher, options.observer)
        self._roster = self._admission.roster
        self._everyone = range(1, inputs.graph.size + 1)
        self._settling, self._were_all_here = 0.0, False

    def _wait(self) -> None:
        self.on_wait()
        self._admission.serve()

    def assemble(self, epoch: int, private: list[str | None] | None) -> list[AgentInfo]:
        admission, roster = self._admission, self._roster
        admission.epoch, admission.liveness, roster.private = epoch, None, private
        waited, shown, looked = 0.0, "", time.monotonic() - _LOOK_SECONDS
        while len(roster.by_agent) < roster.size:
            if (now := time.monotonic()) >= looked + _LOOK_SECONDS:
                waited, looked = waited + min(now - looked, _OWN_STALL_SECONDS), now
                if self._launcher:
                    self._launcher.ensure(roster.missing())
                elif shown != (shown := roster.describe()):
                    self._options.observer.notice(shown)
                self._check_patience(waited)
            self._wait()
        if shown:
            self._options.observer.notice(roster.describe())
        timeout = self._scenario.stop.timeout
        self._were_all_here = True
        admission.liveness = Liveness(roster.size, timeout, time.monotonic(), self._options.observer.notice)
        self._server.note_connections()
        for peer in roster.by_agent.values():
            peer.answers.clear()
        return [self._info(roster.by_agent[agent]) for agent in self._everyone]

    def _info(self, peer: Peer) -> AgentInfo:
        hello = peer.hello
        # Machines that were cloned from one image share a name, so the address goes with it.
        process = replace(hello.process, host=peer.place) if self._server.exposed else hello.process
        return AgentInfo(process, hello.instance, hello.private, hello.reached == LOOPBACK)

    def _check_patience(self, waited: float) -> None:
        roster, timeout = self._roster, self._scenario.stop.timeout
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

    def _broadcast(self, message: Control) -> None:
        data = control.encode(message, self._admission.epoch)
        for agent in self._everyone:
            self._admission.send(self._roster.by_agent[agent], data)

    def _answers(self, agents: Iterable[int], kind: type[Answer]) -> list[Answer]:
        queues = [self._roster.by_agent[agent].answers[kind] for agent in agents]
        for queue in queues:
            while not queue:
                self._wait()
        return [cast(Answer, queue.popleft()) for queue in queues]

    def ask(self, requests: Mapping[int, Control], answer: type[Answer]) -> list[Answer]:
        for agent, request in requests.items():
            self._admission.send(self._roster.by_agent[agent], control.encode(request, self._admission.epoch))
        return self._answers(requests, answer)

    def link(self, graph: Graph) -> list[Endpoint]:
        link, given = self._scenario.link, self._options.ports or range(0)
        slack = _HANDSHAKE_BITS * (len(graph.arcs) if link.shared else 1) / link.rate if link.rate else 0.0
        self._broadcast(Bind(link.medium, self._server.exposed, self.encrypts_links, slack, (given.start, given.stop)))
        where = self._addresses(graph, [answer.port for answer in self._answers(self._everyone, Bound)])
        timeout = min(_LINK_SECONDS, max(2.0, self._scenario.stop.timeout)) + graph.size / 20 + slack
        requests = {
            agent: Connect(
                {j + 1: where[j + 1, agent] for j in near}, {j + 1: where[agent, j + 1] for j in near}, timeout
            )
            for agent, near in enumerate(graph.neighbours(), 1)
        }
        began = time.monotonic()
        self.ask(requests, Linked)
        self._settling = _SETTLING_SHARE * (time.monotonic() - began)
        return [(*arc, *address) for arc, address in where.items()]

    def _addresses(self, graph: Graph, ports: list[int]) -> dict[tuple[int, int], Address]:
        """By (sender, receiver): where the receiver finds the sender."""
        peers, ours = self._roster.by_agent, set(own_addresses()) if self._server.exposed else set()
        where = {}
        for sender, receiver in (graph.arcs + 1).tolist():
            publisher, reached = peers[sender], peers[receiver].hello.reached
            host = publisher_host(publisher.hello.advertise, publisher.address, ours, reached)
            where[sender, receiver] = host, ports[sender - 1]
        return where

    def start(self, first_round: int, period: float | None, elapsed: float) -> Clock:
        # In real time, round 0 is set far enough ahead for every agent to hear of it first.
        delay = 0.05 + len(self._everyone) / 1000 + self._settling if period else 0.0
        clock = Clock(time.monotonic() + delay, first_round, period, elapsed)
        origin = clock.origin if self._launcher and self._launcher.shares_clock else None
        self._broadcast(Go(period, delay, origin, elapsed))
        assert self._admission.liveness
        self._admission.liveness.period = period or 0.0
        return clock

    def grant(self, until: int, checkpoint: bool) -> None:
        self._broadcast(Grant(until, checkpoint))

    def collect(self) -> list[Report]:
        self.on_wait()
        return self._answers(self._everyone, Report)

    def halt(self) -> int:
        self._broadcast(Halt())
        return min(answer.round for answer in self._answers(self._everyone, Halted))

    def cut(self, start: int, end: int) -> list[Report]:
        for peer in self._roster.by_agent.values():
            peer.answers[Report].clear()
        self._broadcast(Cut(start, end))
        return self._answers(self._everyone, Report) if end > start else []

    def idle(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while until - time.monotonic() > WAIT_MS / 1000:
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
            if self._launcher:
                self._launcher.close()
