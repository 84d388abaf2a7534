"""The memory engine in simulated time, for made-up faults and for media other than ZeroMQ.

The same nodes send the same packets as in a `--realtime` run, and a queue of events stands in for the clock.
Computing takes no time. Each agent goes on to its next window as soon as it has ended one, as a process does.
"""

import heapq
import time
from collections import deque
from collections.abc import Iterable
from itertools import count

import numpy as np
from msgspec.structs import replace

from ...agent.clock import Clock
from ...agent.links import MEDIA
from ...agent.links.faults import FaultyLink
from ...agent.links.link import Framing, LinkSetup
from ...agent.runtime.responder import Responder
from ...agent.runtime.rewind import Rewinder
from ...agent.telemetry.journal import Journal
from ...agent.telemetry.meter import Meter
from ...protocol.control import Report, Saved
from ...protocol.delivery import Carrier
from ...protocol.errors import RunError
from ...scenarios.budget import Budget
from ...scenarios.inputs import Inputs
from ...store.bodies import Checkpoint, Epoch, Header
from .memory import MemoryEngine, blame


class SimulatedAgent:
    def __init__(self, responder: Responder, carrier: Carrier) -> None:
        responder.make_node(carrier)
        self.responder, self.node, self.rewinder = responder, responder.node, Rewinder(responder)
        self.meter = Meter(self.node, responder.prepared.neighbourhood.outgoing, carrier.timing is not None)
        self.grants: deque[tuple[int, bool]] = deque()
        self.reports: deque[Report] = deque()
        self.journal: Journal | None = None
        """Of the window that it is in, which is the first of `grants`."""
        self.wakes_at: float | None = None

    def report(self, journal: Journal, checkpoint: bool, time_shift: float = 0.0) -> Report:
        report = journal.report(self.responder.node, time_shift, checkpoint)
        return replace(report, packets=self.meter.log())


class SimulatedEngine(MemoryEngine):
    is_simulated = True

    def __init__(self, inputs: Inputs, realtime: bool) -> None:
        """With `realtime`, it also waits until each simulated moment has come."""
        super().__init__(inputs.graph.size, inputs.plugins)
        self._scenario, self._realtime, self._now = inputs.scenario, realtime, 0.0
        self._events: list[tuple[float, int, int, int, bytes]] = []
        """(time, order, agent, sender, packet). With sender 0, the agent only wakes."""
        self._order, self._lag = count(), 0.0

    def now(self) -> float:
        return self._now

    def link(self, header: Header, epoch: Epoch) -> Epoch:
        link, plan, medium = self._scenario.link, header.plan, MEDIA[self._scenario.link.medium]
        spec, framing = (
            Budget(self._scenario, header.graph, plan.layout).link_spec,
            Framing.of(plan.layout, plan.agents, True),
        )

        def join(agent: int, responder: Responder) -> SimulatedAgent:
            setup = LinkSetup(b"", 0, agent, framing, spec)
            return SimulatedAgent(responder, medium.carrier(setup))

        self._agents = dict(enumerate(self._each(self._responders, join), 1))
        self._channels = medium.simulate(link, framing)
        arcs = (header.arcs + 1).tolist()
        # Without waiting the faults decide the codes, so they must go on from a checkpoint as if there had been none.
        since = epoch.round if plan.network.waits else 0
        self._faults = {(i, j): FaultyLink(spec.faults, f"{since} {j} {i}") for i, j in arcs}
        # Packets take the time of encrypted ones, as budgets do, but are counted like those of a run on one machine.
        plain = framing._replace(encrypted=False)
        overhead, self._added_bytes = medium.packet_overhead(spec, plain), sum(medium.overhead(plain))
        return replace(epoch, is_bus=medium.is_bus, is_simulated=True, overhead=overhead)

    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        first_round, elapsed = checkpoint.round, checkpoint.seconds
        self._clock, self._now, self._began = Clock(elapsed, first_round, period, elapsed), elapsed, time.monotonic()
        for agent in self._agents.values():
            agent.node.clock = self._clock
        return self._clock

    def grant(self, until: int, checkpoint: bool) -> None:
        for number, agent in self._agents.items():
            agent.grants.append((until, checkpoint))
            self._wake(number, self._now)

    def _wake(self, number: int, when: float) -> None:
        agent = self._agents[number]
        if agent.wakes_at is None or when < agent.wakes_at:
            agent.wakes_at = when
            heapq.heappush(self._events, (when, self._waking_order(), number, 0, b""))

    def _waking_order(self) -> int:
        return next(self._order)

    def collect(self, start: int, end: int) -> list[Report]:
        with np.errstate(all="ignore"):
            for agent in self._agents.values():
                while not agent.reports:
                    self._next_event()
        return [agent.reports.popleft() for agent in self._agents.values()]

    def _next_event(self) -> None:
        self.idle(self._events[0][0] - self._now)
        when, _, number, sender, data = heapq.heappop(self._events)
        try:
            self._handle(self._agents[number], when, sender, data)
        except RunError as error:
            raise blame(number, error) from error

    def _handle(self, agent: SimulatedAgent, when: float, sender: int, data: bytes) -> None:
        node, now = agent.node, max(when, self._now)
        self._now, before = now, node.round
        if sender:
            node.receive(data, now, sender)
        elif not self._wakes(agent, when):
            return
        if agent.journal and node.round > before and self._clock.is_late(before, now):
            agent.journal.ended_late(before)
        if agent.journal and node.round >= node.limit:
            agent.reports.append(agent.report(agent.journal, agent.grants.popleft()[1]))
            agent.journal = None
        if agent.grants and not agent.journal:
            agent.journal = agent.rewinder.open_window(agent.grants[0][0])
        self._schedule((node.agent,) if sender else self._channels.affected_by(node.agent))

    def _schedule(self, agents: Iterable[int]) -> None:
        for each in map(self._agents.__getitem__, agents):
            if (turn := self._channels.next_turn(each.node.agent, each.node.next_time, self._now)) is not None:
                self._wake(each.node.agent, max(turn, self._now))

    def _wakes(self, agent: SimulatedAgent, when: float) -> bool:
        if when != agent.wakes_at:  # An earlier waking has taken this one's place.
            return False
        agent.wakes_at, node = None, agent.node
        if (turn := self._channels.next_turn(node.agent, node.next_time, self._now)) is not None and turn <= self._now:
            self._send(agent)
        return True

    def _send(self, agent: SimulatedAgent) -> None:
        sender, packets = agent.node.agent, agent.node.send(self._now)
        agent.meter.sent(packets, [len(data) + self._added_bytes for _, data in packets])
        for carried, receiver, data in self._channels.carry(sender, packets, self._now):
            if (arrival := self._faults[sender, receiver].arrival(carried)) is not None:
                heapq.heappush(self._events, (arrival + self._lag, next(self._order), receiver, sender, data))

    def halt(self) -> int:
        return min(agent.node.round for agent in self._agents.values())

    def cut(self, start: int, end: int) -> list[Report]:
        def rewind(number: int, _: Responder) -> Report | None:
            journal = self._agents[number].rewinder.rewind(end, start)
            return self._agents[number].report(journal, False) if journal and end > start else None

        return [report for report in self._each(self._agents, rewind) if report]

    def save(self) -> list[Saved]:
        """What is still on its way is not lost."""
        saved = zip(super().save(), self._agents.values(), strict=True)
        for when, _, number, sender, data in sorted(self._events):
            if sender:
                self._agents[number].node.deliver(data, when, sender)
        return [replace(each, packets=agent.meter.log()) for each, agent in saved]

    def idle(self, seconds: float) -> None:
        self._now += max(0.0, seconds)
        if self._realtime:
            super().idle(self._began + self._now - self._clock.origin - time.monotonic())
        self.on_wait()
