"""Simulated time for agents that do not wait. Here timing decides the codes, so it must repeat to the last bit.

Hence every time is reckoned from round 0, ties are broken by the agents' numbers, a window ends at one instant for
all, and a checkpoint holds the packets that are on their way.
"""

import time
from itertools import count
from math import ceil
from typing import cast

import numpy as np
from msgspec import Struct

from ...agent.clock import EARLY, Clock
from ...agent.node import AsynchronousNode
from ...protocol.control import Report
from ...protocol.errors import InputError, PeerError
from ...protocol.serialization import decode, encode
from ...store.bodies import Checkpoint
from .simulation import SimulatedAgent, SimulatedEngine

_LAG = 1e-6
"""In periods, added to every trip. A delay of whole periods would otherwise tie with a waking, but for rounding."""


class _InFlight(Struct):
    packets: list[tuple[float, int, int, bytes]]
    """When each comes, its receiver and its sender."""
    faults: list[tuple[int, bool, float]]
    channels: list[list[float | None]]


class AsynchronousSimulation(SimulatedEngine):
    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        assert period
        self._now, self._lag, self._round = checkpoint.round * period, _LAG * period, checkpoint.round
        self._clock = Clock(0.0, 0, period, checkpoint.seconds - self._now)
        self._began = time.monotonic() - self._now
        for agent in self._agents.values():
            agent.node.clock = self._clock
        if checkpoint.in_flight:
            self._restore(checkpoint.in_flight)
        return self._clock

    def in_flight(self) -> bytes:
        packets = [(when, receiver, sender, data) for when, _, receiver, sender, data in sorted(self._events) if sender]
        return encode(_InFlight(packets, [link.save() for link in self._faults.values()], self._channels.save()))

    def _restore(self, data: bytes) -> None:
        try:
            saved = decode(data, _InFlight)
            for link, state in zip(self._faults.values(), saved.faults, strict=True):
                link.restore(state)
            self._channels.restore(saved.channels)
        except (PeerError, ValueError):
            raise InputError(
                "The checkpoint's links are not this run's. Run the folder's scenario.toml afresh."
            ) from None
        self._events = [
            (when, order, receiver, sender, packet)
            for order, (when, receiver, sender, packet) in enumerate(saved.packets)
        ]
        self._order = count(len(self._events))

    def grant(self, until: int, checkpoint: bool) -> None:
        self._grants.append((until, checkpoint))

    def _waking_order(self) -> int:
        """At one instant, wakings come before arrivals, and go by the agents' numbers."""
        return -1

    def _handle(self, agent: SimulatedAgent, when: float, sender: int, data: bytes) -> None:
        self._now = when
        if sender:
            agent.node.receive(data, when, sender)
        elif self._wakes(agent, when):
            self._schedule(self._channels.affected_by(agent.node.agent))

    def collect(self, start: int, end: int) -> list[Report]:
        for agent in self._agents.values():
            agent.journal = agent.journal or agent.responder.open_window(end)
        self._schedule(self._agents)
        self._run_until(end)
        return self._reports_until(end, self._grants.popleft()[1])

    def _run_until(self, end: int) -> None:
        with np.errstate(all="ignore"):
            while self._events and self._events[0][0] < self._clock.due(end - EARLY):
                self._next_event()
        self.idle(self._clock.due(end - EARLY) - self._now)

    def _reports_until(self, end: int, checkpoint: bool) -> list[Report]:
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
        """Finishes the round in hand."""
        self._grants.clear()
        if not self._agents[1].journal:
            return self._round
        end = min(self._agents[1].node.limit, max(self._round + 1, ceil(self._clock.rounds_at(self._now) + 2 * EARLY)))
        self._run_until(end)
        self._grants.append((end, False))
        return end

    def cut(self, start: int, end: int) -> list[Report]:
        return self._reports_until(end, False) if end > start else []
