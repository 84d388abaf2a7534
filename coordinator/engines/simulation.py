"""The memory engine in simulated time, for injected faults, asynchronous agents, and media other than ZeroMQ.

The same nodes send the same packets as in a `--realtime` run, and a queue of events stands in for the clock. An event
is the arrival of a packet, or a tick at which an agent may send. Computing takes no time.

In lock-step, each agent starts its next window as soon as it ends one, as a process does. In an asynchronous run the
timing decides the codes, so it must be exactly reproducible. Times are then counted from round 0, ties are broken by
agent number, a window ends at the same instant for all agents, and a checkpoint holds the packets in flight.
"""

import heapq
import time
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import count
from math import ceil
from typing import cast

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ...agent.clock import EARLY, Clock
from ...agent.links.link import FaultyLink, Framing, LinkSetup
from ...agent.links.medium import SimulatedMedium
from ...agent.node import AsynchronousNode
from ...agent.runtime.journal import Journal, Meter
from ...agent.runtime.responder import Responder
from ...agent.runtime.rounds import Rewinder
from ...protocol.control.messages import Report, Saved
from ...protocol.delivery.base import Carrier, Packet
from ...protocol.errors import InputError, PeerError, RunError
from ...protocol.plan import Plan
from ...protocol.serialization import decode, encode
from ...scenarios.budget import Budget
from ...scenarios.inputs import Inputs
from ...scenarios.schema import Scenario
from ...store.log.bodies import Checkpoint, Epoch, Header
from .memory import MemoryEngine, agent_error

_LAG = 1e-6
"""In an asynchronous run, each packet is delayed by this share of a period, so that it cannot tie with a tick."""


class _InFlight(Struct):
    packets: list[tuple[float, int, int, bytes]]
    """Each packet's arrival time, receiver, sender and bytes."""
    faults: list[tuple[int, bool, float]]
    channels: list[list[float | None]]


class SimulatedNetwork:
    """The queue of events, with the channels and injected faults that decide when each packet arrives."""

    def __init__(self, channels: SimulatedMedium, faults: dict[tuple[int, int], FaultyLink], plan: Plan) -> None:
        self.channels, self._faults, self._waits = channels, faults, plan.network.waits
        self._lag, self._order = 0.0 if self._waits else _LAG * plan.period, count()
        self.events: list[tuple[float, int, int, int, bytes]] = []
        """A heap of (time, order, agent, sender, packet). A tick has sender 0."""

    def add_tick(self, when: float, agent: int) -> None:
        """Queues a tick. In an asynchronous run, simultaneous ticks run in agent order, before any arrivals."""
        heapq.heappush(self.events, (when, next(self._order) if self._waits else -1, agent, 0, b""))

    def send(self, sender: int, packets: Sequence[Packet], now: float) -> None:
        for carried, receiver, data in self.channels.carry(sender, packets, now):
            if (arrival := self._faults[sender, receiver].arrival(carried)) is not None:
                heapq.heappush(self.events, (arrival + self._lag, next(self._order), receiver, sender, data))

    def packets_in_flight(self) -> list[tuple[float, int, int, bytes]]:
        return [(when, receiver, sender, data) for when, _, receiver, sender, data in sorted(self.events) if sender]

    def save(self) -> bytes:
        faults = [link.save() for link in self._faults.values()]
        return encode(_InFlight(self.packets_in_flight(), faults, self.channels.save()))

    def restore(self, data: bytes) -> None:
        try:
            saved = decode(data, _InFlight)
            for link, state in zip(self._faults.values(), saved.faults, strict=True):
                link.restore(state)
            self.channels.restore(saved.channels)
        except (PeerError, ValueError):
            raise InputError(
                "The checkpoint's links are not this run's. Run the folder's scenario.toml afresh."
            ) from None
        self.events = [
            (when, order, receiver, sender, packet)
            for order, (when, receiver, sender, packet) in enumerate(saved.packets)
        ]
        self._order = count(len(self.events))


class SimulatedAgent:
    """One simulated node, with its packet counts, its granted windows, and the reports of its finished ones."""

    def __init__(self, responder: Responder, carrier: Carrier) -> None:
        responder.make_node(carrier)
        self.responder, self.node, self.rewinder = responder, responder.node, Rewinder(responder)
        self.meter = Meter(self.node, responder.prepared.neighbourhood.outgoing, carrier.timing is not None)
        self.grants: deque[tuple[int, bool]] = deque()
        self.reports: deque[Report] = deque()
        self.journal: Journal | None = None
        """The journal of the window that the agent is in, which is the first of `grants`."""
        self.next_tick: float | None = None

    def report(self, journal: Journal, checkpoint: bool, time_shift: float = 0.0) -> Report:
        report = journal.report(self.responder.node, time_shift, checkpoint)
        return replace(report, packets=self.meter.log())


class SimulatedEngine(MemoryEngine):
    """Sets agents up as the memory engine does, and runs their rounds by taking events from the network."""

    is_simulated = True

    def __init__(self, inputs: Inputs, realtime: bool) -> None:
        """With `realtime`, the engine also sleeps so that simulated time keeps pace with the wall clock."""
        super().__init__(inputs.graph.size, inputs.plugins)
        self._realtime, self._now = realtime, 0.0

    def now(self) -> float:
        return self._now

    def link(self, scenario: Scenario, header: Header, epoch: Epoch) -> Epoch:
        plan, medium = header.plan, scenario.medium
        spec = Budget(scenario, header.graph, plan.widest_layout).link_spec
        framing = Framing.of(plan.layout, plan.agents, encrypted=True)
        carrier = medium.carrier(LinkSetup(b"", 0, 0, framing, spec))
        agents = self._each(self._responders, lambda _, responder: SimulatedAgent(responder, carrier))
        self._agents = dict(enumerate(agents, 1))
        self._waits = plan.network.waits
        arcs = (header.arcs + 1).tolist()
        # In an asynchronous run the faults decide the codes, so a resumed run must continue the same random sequence.
        since = epoch.round if self._waits else 0
        faults = {(i, j): FaultyLink(spec.faults, f"{since} {j} {i}") for i, j in arcs}
        self._network = SimulatedNetwork(medium.simulate(spec, framing), faults, plan)
        # Packets are timed as encrypted ones, as in `Budget`, but counted as plain ones, as in a run on one machine.
        plain = framing._replace(encrypted=False)
        overhead, self._added_bytes = medium.packet_overhead(spec, plain), sum(medium.overhead(plain))
        return replace(epoch, is_bus=medium.is_bus, is_simulated=True, overhead=overhead)

    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        assert period
        self._round = checkpoint.round
        """In an asynchronous run, the round at which the last window ended."""
        if self._waits:
            self._now = checkpoint.seconds
            self._clock = Clock(self._now, checkpoint.round, period, self._now)
        else:
            self._now = checkpoint.round * period
            self._clock = Clock(0.0, 0, period, checkpoint.seconds - self._now)
        self._real_origin = time.monotonic() - self._now
        for agent in self._agents.values():
            agent.node.clock = self._clock
        if checkpoint.in_flight:
            self._network.restore(checkpoint.in_flight)
        return self._clock

    def grant(self, until: int, checkpoint: bool) -> None:
        if not self._waits:
            self._grants.append((until, checkpoint))
            return
        for agent in self._agents.values():
            agent.grants.append((until, checkpoint))
            self._set_tick(agent, self._now)

    def collect(self, start: int, end: int) -> list[Report]:
        if self._waits:
            with np.errstate(all="ignore"):
                for agent in self._agents.values():
                    while not agent.reports:
                        self._next_event()
            return [agent.reports.popleft() for agent in self._agents.values()]
        for agent in self._agents.values():
            agent.journal = agent.journal or agent.responder.open_window(end)
        self._schedule(self._agents)
        self._run_until(end)
        return self._end_window_for_all(end, self._grants.popleft()[1])

    def _next_event(self) -> None:
        network = self._network
        self.idle(network.events[0][0] - self._now)
        when, _, number, sender, data = heapq.heappop(network.events)
        self._now = max(when, self._now) if self._waits else when
        agent = self._agents[number]
        round_before = agent.node.round
        try:
            if sender:
                agent.node.receive(data, self._now, sender)
            elif when == agent.next_tick:  # Otherwise this tick was superseded by an earlier one.
                self._tick(agent)
            else:
                return
            if self._waits:
                self._follow_grants(agent, round_before)
        except RunError as error:
            raise agent_error(number, error) from error
        if not sender:
            self._schedule(network.channels.affected_by(number))
        elif self._waits:
            self._schedule((number,))

    def _tick(self, agent: SimulatedAgent) -> None:
        """Sends the agent's packets, if its turn has come."""
        agent.next_tick, node = None, agent.node
        turn = self._network.channels.next_turn(node.agent, node.next_time, self._now)
        if turn is not None and turn <= self._now:
            packets = node.send(self._now)
            agent.meter.sent(packets, [len(data) + self._added_bytes for _, data in packets])
            self._network.send(node.agent, packets, self._now)

    def _schedule(self, agents: Iterable[int]) -> None:
        """Sets a tick at the next turn of each of these agents."""
        for number in agents:
            agent = self._agents[number]
            if (turn := self._network.channels.next_turn(number, agent.node.next_time, self._now)) is not None:
                self._set_tick(agent, max(turn, self._now))

    def _set_tick(self, agent: SimulatedAgent, when: float) -> None:
        if agent.next_tick is None or when < agent.next_tick:
            agent.next_tick = when
            self._network.add_tick(when, agent.node.agent)

    def _follow_grants(self, agent: SimulatedAgent, round_before: int) -> None:
        """In lock-step, reports the agent's window if it has just ended, and opens the next granted window."""
        node = agent.node
        if agent.journal and node.round > round_before and self._clock.is_late(round_before, self._now):
            agent.journal.ended_late(round_before)
        if agent.journal and node.round >= node.limit:
            agent.reports.append(agent.report(agent.journal, agent.grants.popleft()[1]))
            agent.journal = None
        if agent.grants and not agent.journal:
            agent.journal = agent.rewinder.open_window(agent.grants[0][0])

    def _run_until(self, end: int) -> None:
        """Runs asynchronous agents until just before round `end` is due."""
        events, deadline = self._network.events, self._clock.due(end - EARLY)
        with np.errstate(all="ignore"):
            while events and events[0][0] < deadline:
                self._next_event()
        self.idle(deadline - self._now)

    def _end_window_for_all(self, end: int, checkpoint: bool) -> list[Report]:
        def report(number: int, _: object) -> Report:
            agent = self._agents[number]
            agent.node.limit = end
            cast(AsynchronousNode, agent.node).skip_to(end)
            journal, agent.journal = agent.journal, None
            assert journal
            return agent.report(journal, checkpoint, self._clock.elapsed)

        self._round = end
        return self._each(self._agents, report)

    def halt(self) -> int:
        if self._waits:
            return min(agent.node.round for agent in self._agents.values())
        self._grants.clear()
        if not self._agents[1].journal:
            return self._round
        # The round in progress is finished first.
        end = min(self._agents[1].node.limit, max(self._round + 1, ceil(self._clock.rounds_at(self._now) + 2 * EARLY)))
        self._run_until(end)
        self._grants.append((end, False))
        return end

    def cut(self, start: int, end: int) -> list[Report]:
        if not self._waits:
            return self._end_window_for_all(end, False) if end > start else []

        def rewind(number: int, _: Responder) -> Report | None:
            journal = self._agents[number].rewinder.rewind(end, start)
            return self._agents[number].report(journal, False) if journal and end > start else None

        return [report for report in self._each(self._agents, rewind) if report]

    def save(self) -> list[Saved]:
        saved = zip(super().save(), self._agents.values(), strict=True)
        for when, receiver, sender, data in self._network.packets_in_flight():  # These must not count as lost.
            self._agents[receiver].node.deliver(data, when, sender)
        return [replace(answer, packets=agent.meter.log()) for answer, agent in saved]

    def in_flight(self) -> bytes | None:
        return None if self._waits else self._network.save()

    def idle(self, seconds: float) -> None:
        self._now += max(0.0, seconds)
        if self._realtime:
            super().idle(self._real_origin + self._now - time.monotonic())
        self.on_wait()
