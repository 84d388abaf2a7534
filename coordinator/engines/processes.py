"""The `processes` engine: agents behind sockets, on this machine or on others.

In lock-step, the loss of an agent ends the epoch. In an asynchronous run, a dead agent is marked as absent, and the
others continue without it until a new process has taken its place.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import product
from math import ceil, inf
from pathlib import Path
from typing import cast

from msgspec.structs import replace

from ...agent.clock import Clock
from ...agent.links.link import Framing
from ...agent.numerics.curvature import DENSE_DIMENSION
from ...agent.runtime.pipes import Launch
from ...protocol.control import messages as control
from ...protocol.control.messages import Control, Report
from ...protocol.control.tokens import Token
from ...protocol.display import quoted
from ...protocol.errors import InputError, RunError
from ...protocol.files import write_atomically
from ...scenarios.budget import Budget
from ...scenarios.graphs.graph import Graph
from ...scenarios.inputs import Inputs
from ...scenarios.schema import Scenario
from ...store.log.bodies import Checkpoint, ControlCounts, Epoch, Header
from ..control.admission import Peer, Roster, spans
from ..control.liveness import OWN_STALL_SECONDS, Liveness
from ..control.server import LOOPBACK, WAIT_SECONDS, ControlServer, own_addresses, parse_listen, publisher_host
from ..hosts.dask_cluster import DaskCluster
from ..hosts.launchers import Launcher, LocalLauncher, allow_files, check_processes
from ..options import RunOptions
from .base import AgentInfo, AgentsBack, Answer, Engine

_MOST_TOKEN_BYTES = 1024
_LINK_SECONDS, _START_SECONDS = 15.0, 20.0
_START_BITS = 9000
"""The size of the messages that start an agent's rounds, with their headers and a margin of 50%."""
_CLOCK_BATCHES, _CLOCK_READINGS = 32, 2
_LEAST_REQUESTS = 20
"""A link that loses packets does not count as broken until this many retransmit requests have gone unanswered."""
_SETTLING_SHARE = 0.25
"""Round 0 is delayed by this share of the linking time, so that it does not queue behind the handshakes' last ACKs."""


class ProcessEngine(Engine):
    name = "processes"

    def __init__(self, inputs: Inputs, options: RunOptions) -> None:
        super().__init__()
        with ExitStack() as opened:
            server, launcher = _open(inputs, options, opened)
            self._opened = opened.pop_all()
        self._scenario, self._server, self._launcher, self._options = inputs.scenario, server, launcher, options
        self._notice = options.notice
        self._timing, self._holds_reports = server.token.timing, inputs.scenario.link.telemetry == "after"
        widest = max((len(share.columns) for share in inputs.problem.shares or ()), default=0)
        rows = max((sum(array.nbytes for array in share.arrays) for share in inputs.problem.shares or ()), default=0)
        self._largest_message = rows + 8.0 * min(widest, DENSE_DIMENSION) ** 2
        """The size in bytes of the longest control message: an agent's rows plus its Hessian, or later its report."""
        self._encrypts = server.exposed and not options.lan.plain_links
        self._roster = Roster(server, inputs, launcher, options.notice)
        self._everyone = range(1, inputs.graph.size + 1)
        self._peers: dict[int, Peer] = {}
        """The processes with which this epoch began. It is empty until all agents have joined for the first time."""
        self._runs_freely = self._is_halted = False
        """`_runs_freely` is set once asynchronous agents have begun their rounds."""

    def _wait(self, tolerates_losses: bool = False) -> None:
        """Serves the control socket. If agents are lost, it raises AgentLost or notes them as absent."""
        self.on_wait()
        self._roster.serve()
        if not (losses := self._roster.losses):
            return
        self._roster.losses = []
        gone = {*self.absent, *(loss.agent for loss in losses)}
        if not tolerates_losses or 0 in gone or len(gone) == len(self._peers):
            raise max(losses, key=lambda loss: loss.by_itself)  # A crash is reported in preference to a kill.
        for loss in losses:
            if self.absent.setdefault(loss.agent, loss) is loss:
                self._liveness.forget(loss.agent)
                self._notice(f"{loss}. The others go on without it.")

    def assemble(self, epoch: int, private: list[str | None] | None) -> list[AgentInfo]:
        roster = self._roster
        self.absent, self._runs_freely, self._is_halted = {}, False, False
        roster.epoch, roster.liveness, roster.losses, roster.private = epoch, None, [], private
        # Announcing the new epoch stops the agents' heartbeats, since a missing agent may take long to start.
        roster.send(roster.by_agent.values(), control.Ping())
        waited, shown, looked = 0.0, "", time.monotonic() - WAIT_SECONDS
        while len(roster.by_agent) < roster.size:
            if (now := time.monotonic()) >= looked + WAIT_SECONDS:
                waited, looked = waited + min(now - looked, OWN_STALL_SECONDS), now
                if self._launcher:
                    self._launcher.ensure(roster.missing())
                elif shown != (shown := roster.describe()):
                    self._notice(shown)
                self._check_join_timeout(waited)
            self._wait()
        if shown:
            self._notice(roster.describe())
        self._liveness = Liveness(roster.size, self._scenario.stop.timeout, time.monotonic(), self._notice)
        roster.liveness, self._liveness.allowance = self._liveness, self._allowance(None)
        self._server.counts.look()
        is_first, self._peers = not self._peers, dict(sorted(roster.by_agent.items()))
        if not is_first:
            roster.send(self._peers.values(), control.Wake())
        agents = []
        for peer in self._peers.values():
            peer.answers.clear()
            # Machines that were cloned from one image share a name, so the address goes with it.
            process = replace(peer.hello.process, host=peer.place) if self._server.exposed else peer.hello.process
            agents.append(AgentInfo(process, peer.hello.instance, peer.hello.private))
        return agents

    def _allowance(self, period: float | None) -> float:
        """Returns how many extra seconds an agent may be silent, given the link's rate and the heartbeat interval."""
        slow = self._timing.slack + self._timing.seconds(2 * 8 * self._largest_message)
        return 2.5 * (self._timing.pulse_seconds(self._roster.size, period) - 1) + slow

    def _check_join_timeout(self, waited: float) -> None:
        roster, timeout = self._roster, self._scenario.stop.timeout + 2 * self._timing.slack
        if self._launcher:
            allowed = max(timeout, _START_SECONDS + roster.size / 5)
            if waited > allowed:
                raise RunError(
                    f"Agents {spans(roster.missing())} did not start within {allowed:g} s. "
                    "If their machine is only busy, raise stop.timeout."
                )
        elif waited > (allowed := timeout if self._peers else self._options.lan.join_timeout):
            option = "stop.timeout" if self._peers else "--join-timeout"
            raise RunError(
                f"After {allowed:g} s, {roster.describe()} Start them with `qdpd agent`, or allow longer with {option}."
            )

    def _tell(self, agents: Iterable[int], message: Control) -> None:
        self._roster.send((self._peers[agent] for agent in agents if agent not in self.absent), message)

    def ask(self, requests: Mapping[int, Control], answer: type[Answer]) -> list[Answer]:
        for agent, request in requests.items():
            self._tell([agent], request)
        queues = [self._peers[agent].answers[answer] for agent in requests]
        for queue in queues:
            while not queue:
                self._wait()
        return [cast(Answer, queue.popleft()) for queue in queues]

    def _hear_present(self, kind: type[Answer]) -> list[Answer | None]:
        """Waits for an answer from each agent that is not absent, and meanwhile restarts the absent ones."""
        queues = [peer.answers[kind] for peer in self._peers.values()]
        for agent, queue in enumerate(queues, 1):
            while not (queue or agent in self.absent):
                self._wait(tolerates_losses=self._runs_freely)
                if self.absent and not self._is_halted:
                    if not (missing := self._roster.missing()):
                        raise AgentsBack
                    if self._launcher:
                        self._launcher.ensure(missing)
        return [cast(Answer, queue.popleft()) if queue else None for queue in queues]

    def link(self, scenario: Scenario, header: Header, epoch: Epoch) -> Epoch:
        self._scenario, plan, medium = scenario, header.plan, scenario.medium
        budget = Budget(scenario, header.graph, plan.widest_layout)
        self._plan, self._spec = plan, budget.link_spec
        self._largest_message = max(self._largest_message, budget.telemetry_bytes(plan.dimension))
        where = self._connect(header.graph)
        handshakes = {
            (connection.sender, receiver): (connection.bytes_in, connection.wire_bytes)
            for receiver, reading in enumerate(self._read_clocks(), 1)
            for connection in reading.connections
        }
        return replace(
            epoch,
            links=[(*arc, *address) for arc, address in where.items()],
            encrypted=self._encrypts,
            transport=medium.transport,
            is_bus=medium.is_bus,
            overhead=medium.packet_overhead(self._spec, Framing.of(plan.layout, plan.agents, self._encrypts)),
            counts_wire=not medium.is_reliable,
            handshakes=[handshakes.get(arc, (0, 0)) for arc in where] if handshakes else [],
        )

    def _read_clocks(self) -> list[control.ClockReading]:
        """Measures each agent's clock offset, to within half a round trip. On loopback there is only one clock."""
        exposed, everyone = self._server.exposed, self._everyone
        batch = ceil(len(everyone) / _CLOCK_BATCHES) if exposed else len(everyone)
        self._offsets, quickest = dict.fromkeys(everyone, 0.0), dict.fromkeys(everyone, inf)
        readings: dict[int, control.ClockReading] = {}
        for _, first in product(range(_CLOCK_READINGS if exposed else 1), range(0, len(everyone), batch)):
            agents, asked = everyone[first : first + batch], time.monotonic()
            answers = self.ask(dict.fromkeys(agents, control.ReadClock()), control.ClockReading)
            readings.update(zip(agents, answers, strict=True))
            trip = time.monotonic() - asked
            for agent in agents:
                if exposed and trip < quickest[agent]:
                    quickest[agent], self._offsets[agent] = trip, readings[agent].time - asked - trip / 2
        return list(readings.values())

    def _connect(self, graph: Graph) -> dict[tuple[int, int], control.Address]:
        """Returns the address at which each receiver finds each sender, keyed by (sender, receiver)."""
        given, ours = self._options.ports or range(0), set(own_addresses() if self._server.exposed else ())
        bind = control.Bind(self._spec, self._server.exposed, self._encrypts, (given.start, given.stop))
        bound, where = self.ask(dict.fromkeys(self._everyone, bind), control.Bound), {}
        for sender, receiver in (graph.arcs + 1).tolist():
            publisher, reached = self._peers[sender], self._peers[receiver].hello.reached
            host = publisher_host(publisher.hello.advertise, publisher.address, ours, reached)
            where[sender, receiver] = host, bound[sender - 1].port
        slack = self._spec.slack + self._timing.slack
        timeout = min(_LINK_SECONDS, max(2.0, self._scenario.stop.timeout)) + graph.size / 20 + slack
        requests = {
            agent: control.Connect(
                {j + 1: where[j + 1, agent] for j in near}, {j + 1: where[agent, j + 1] for j in receivers}, timeout
            )
            for agent, (near, receivers) in enumerate(zip(graph.neighbours(), graph.receivers(), strict=True), 1)
        }
        began = time.monotonic()
        self.ask(requests, control.Done)
        self._settling = _SETTLING_SHARE * (time.monotonic() - began)
        return where

    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        # In real time, round 0 is set far enough ahead for every agent to hear of it first.
        delay = 0.05 + len(self._everyone) / 1000 + self._settling + self._timing.seconds(_START_BITS)
        if self._holds_reports:  # Nothing but frames may cross the link once the rounds have begun.
            delay += max(0.0, self._roster.pings_until - time.monotonic())
        clock = Clock(time.monotonic() + (delay if period else 0.0), checkpoint.round, period, checkpoint.seconds)
        stop, liveness, frame_timeout = self._scenario.stop, self._liveness, self._scenario.medium.timeout(self._spec)
        liveness.period = max(period or 0.0, _LEAST_REQUESTS * frame_timeout)
        liveness.allowance = self._allowance(period) + self._spec.round_seconds
        hold = None
        if self._holds_reports:
            hold = control.Hold(limit, stop.check_every, stop.timeout / 2 + liveness.period)
            longest = max(self._plan.period, frame_timeout)
            liveness.silent_until = clock.origin + 2 * (limit - checkpoint.round) * longest + stop.timeout
        for agent, offset in self._offsets.items():
            self._tell([agent], control.Go(period, clock.origin + offset, clock.elapsed, self._options.is_local, hold))
        self._runs_freely = not self._plan.network.waits
        return clock

    def grant(self, until: int, checkpoint: bool) -> None:
        if not self._holds_reports:
            self._tell(self._everyone, control.Grant(until, checkpoint))

    def collect(self, start: int, end: int) -> Sequence[Report | None]:
        if self._is_halted and self._runs_freely:  # Agents that are behind skip ahead to the window's end.
            return self.cut(start, end)
        self.on_wait()
        return self._hear_present(Report)

    def halt(self) -> int:
        self._is_halted, self._liveness.silent_until = True, None
        self._tell(self._everyone, control.Halt())
        rounds = [answer.round for answer in self._hear_present(control.Halted) if answer]
        return max(rounds) if self._runs_freely else min(rounds)

    def cut(self, start: int, end: int) -> Sequence[Report | None]:
        for agent, peer in self._peers.items():
            queue = peer.answers[Report]
            # An asynchronous agent cannot rewind, so a queued report of exactly these rounds is used.
            if not (self._runs_freely and queue and cast(Report, queue[0]).log.end == end):
                queue.clear()
                self._tell([agent], control.Cut(start, end))
        return self._hear_present(Report) if end > start else []

    def save(self) -> Sequence[control.Saved | None]:
        self._is_halted = True
        self._tell(self._everyone, control.Save())
        return self._hear_present(control.Saved)

    def idle(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while until - time.monotonic() > WAIT_SECONDS:
            self._wait()
        time.sleep(max(0.0, until - time.monotonic()))

    def control_counts(self) -> ControlCounts:
        payload = sum(connection.bytes_in + connection.bytes_out for connection in self._server.counts.read())
        return ControlCounts(payload or None, self._server.refused)

    def close(self, code: int, text: str) -> None:
        dismissal = control.encode(control.Dismiss(code, text))
        with self._opened:
            for identity in self._roster.by_identity:
                self._server.send(identity, dismissal)


def _open(inputs: Inputs, options: RunOptions, opened: ExitStack) -> tuple[ControlServer, Launcher | None]:
    """Opens the control socket and the launcher. The launcher is None if users start the agents themselves."""
    agents, link, medium = inputs.graph.size, inputs.scenario.link, inputs.scenario.medium
    if medium.needs_device and options.dask:
        raise InputError("Dask's workers have no devices. Use `qdpd coordinator`, and `qdpd agent --device`.")
    if options.is_local:
        check_processes(agents, len(inputs.graph.arcs), options.ports)
    elif inputs.plugins.objects:
        names = " and ".join(inputs.plugins.objects)
        raise InputError(f"Code never travels to other machines. Put {names} in a file, as file.py:name.")
    allow_files(agents, int(inputs.graph.degrees.max()), connected=agents, started=agents if options.is_local else 0)

    cluster = opened.enter_context(closing(DaskCluster(options.dask))) if options.dask else None
    host, port = parse_listen(options.lan.listen) if options.lan.listen else (cluster.route if cluster else LOOPBACK, 0)
    # The control plane may cross the same slow links as the frames, unless those are not an IP network.
    rate = None if medium.needs_device else link.rate
    timing = control.ControlTiming(rate and rate / (agents if link.shared is True else 1))
    server = opened.enter_context(closing(ControlServer(host, port, options.lan.advertise, timing)))
    launcher: Launcher | None = cluster
    if cluster:
        cluster.prepare(server.token, agents, list(inputs.plugins.files.values()), options.ports)
    elif options.is_local:
        devices = dict[int | None, str](enumerate(opened.enter_context(medium.local_devices(agents, link.rate)), 1))
        is_sparse = any(rows.sparse for rows in inputs.problem.shares or ())
        launch = Launch(server.token, LOOPBACK, inputs.plugins, options.ports, devices=devices, is_sparse=is_sparse)
        launcher = opened.enter_context(closing(LocalLauncher(launch)))
    else:
        _announce(server, inputs, options)
    return server, launcher


def _is_replaceable(path: Path) -> bool:
    """Tells whether the path is free, empty or an old token, so that a file named by mistake is never overwritten."""
    if not path.is_file() or path.stat().st_size > _MOST_TOKEN_BYTES:
        return not path.exists()
    try:
        if text := path.read_text("utf-8-sig", "replace").strip():
            Token.parse(text)
    except InputError:
        return False
    return True


def _announce(server: ControlServer, inputs: Inputs, options: RunOptions) -> None:
    """Writes the token file, if there is one, and prints the command with which agents join."""
    brings_rows = inputs.problem.awaits_rows
    rest = "--id I --data FILE" if brings_rows else "--count K"
    if inputs.scenario.medium.needs_device:
        rest = f"{rest} --device PORT".removeprefix("--count K ")
    rest += "".join(f" --plugin {quoted(path.name)}" for path in inputs.plugins.files.values())
    token, notice = server.token, options.notice
    where = ", ".join(f"{host}:{token.port}" for host in token.hosts)
    where += "" if server.exposed else " (loopback: only this machine can join)"
    if options.lan.token_file is None:
        notice(f"Listening on {where}. On each machine run:\n\n  qdpd agent {token.text()} {rest}\n")
        return
    try:
        if not _is_replaceable(options.lan.token_file):
            raise InputError(f"--token-file {options.lan.token_file} exists and holds no token. Name a new file.")
        write_atomically(options.lan.token_file, f"{token.text()}\n".encode(), 0o600)
    except OSError as error:
        raise InputError(f"Cannot write --token-file {options.lan.token_file}: {error.strerror}.") from None
    file = quoted(str(options.lan.token_file))
    notice(f"Listening on {where}. On each machine run: qdpd agent --token-file {file} {rest}")
