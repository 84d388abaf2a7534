"""The memory engine on a perfect link: the same agents and the same bytes as over sockets, in this one process.

Where the run's parts allow it, all agents are stepped at once by arrays.py. Otherwise single nodes pass their frames
to each other, in an order that suits the processor's cache.
"""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar, cast

import numpy as np

from ...agent.clock import Clock
from ...agent.node import Node
from ...agent.plugins.loading import Plugins
from ...agent.runtime.journal import Journal
from ...agent.runtime.pipes import this_process
from ...agent.runtime.responder import Responder
from ...protocol.control.messages import Control, Report, Save, Saved, TakeProbe
from ...protocol.delivery.base import Packet
from ...protocol.errors import RunError
from ...scenarios.schema import Scenario
from ...store.log.bodies import Checkpoint, Epoch, Header
from .arrays import ArrayRounds
from .base import AgentInfo, Answer, Engine, Reports

T = TypeVar("T")

_SWEEP_SECONDS = 1.0
"""The target duration of one sweep over the nodes. Ctrl-C is noticed only between sweeps."""
_MOST_SWEEP_ROUNDS = 10
_ONE_TIER_AGENTS = 64


def agent_error(agent: int, error: RunError) -> RunError:
    return RunError(f"Agent {agent}: {error}")


class MemoryEngine(Engine):
    """Calls each agent's `Responder` directly."""

    name = "memory"

    def __init__(self, agents: int, plugins: Plugins, allows_arrays: bool = False) -> None:
        super().__init__()
        self._allows_arrays = allows_arrays
        self._arrays: ArrayRounds | None = None
        self._responders = {agent: Responder(plugins) for agent in range(1, agents + 1)}
        self._journals: list[Journal] = []
        self._grants: deque[tuple[int, bool]] = deque()
        self._stride, self._thresholds = 1, gc.get_threshold()

    def assemble(self, epoch: int, private: list[str | None] | None) -> list[AgentInfo]:
        return [AgentInfo(this_process(), b"", None)] * len(self._responders)

    def _each(self, agents: Iterable[int], do: Callable[[int, Responder], T]) -> list[T]:
        answers = []
        with np.errstate(all="ignore"):
            for agent in agents:
                try:
                    answers.append(do(agent, self._responders[agent]))
                except RunError as error:
                    raise agent_error(agent, error) from error
        return answers

    def ask(self, requests: Mapping[int, Control], answer: type[Answer]) -> list[Answer]:
        self.on_wait()
        return self._each(requests, lambda agent, responder: cast(Answer, self._answer(agent, requests[agent])))

    def _answer(self, agent: int, request: Control) -> Control:
        if self._arrays and isinstance(request, TakeProbe):
            return self._responders[agent].probe_at(self._arrays.x(agent), request.negligible)
        return self._responders[agent].answer(request)

    def link(self, scenario: Scenario, header: Header, epoch: Epoch) -> Epoch:
        self._header, self._arrays = header, None
        if self._allows_arrays:
            self._arrays = ArrayRounds.if_possible(header, list(self._responders.values()))
        if not self._arrays:
            self._make_nodes({})
        return epoch

    def _make_nodes(self, states: Mapping[int, bytes]) -> None:
        graph = self._header.graph
        self._each(self._responders, lambda agent, responder: responder.make_node(state=states.get(agent)))
        tiers = graph.tiers() if graph.size > _ONE_TIER_AGENTS else [list(range(graph.size))]
        self._tiers = [[self._responders[index + 1].node for index in tier] for tier in tiers]

    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        # At its usual threshold, the garbage collector would scan every agent's live objects again and again.
        gc.set_threshold(self._thresholds[0] and max(self._thresholds[0], 200 * len(self._responders)))
        self._clock = Clock(time.monotonic(), checkpoint.round, period, checkpoint.seconds)
        return self._clock

    def grant(self, until: int, checkpoint: bool) -> None:
        self._grants.append((until, checkpoint))

    def collect(self, start: int, end: int) -> Reports:
        until, checkpoint = self._grants.popleft()
        if arrays := self._arrays:
            if arrays.run_window(until, self._clock, self.on_wait):
                return arrays.journal.gathered(checkpoint)
            self._arrays = None
            self._make_nodes(dict(enumerate(arrays.nodes.save(), 1)) if start else {})
        self._run_nodes(until)
        return self._reports(checkpoint)

    def _run_nodes(self, until: int) -> None:
        node, clock = self._responders[1].node, self._clock
        self._journals = [responder.open_window(until) for responder in self._responders.values()]
        with np.errstate(all="ignore"):
            while (start := node.round) < until:
                self.idle(clock.due(start) - time.monotonic())
                began, end = time.monotonic(), min(until, start + self._stride)
                self._sweep(node.plan.layout.frames_before(end) - node.plan.layout.frames_before(start))
                now = time.monotonic()
                if clock.period is None:
                    affordable = int(_SWEEP_SECONDS * (end - start) / max(now - began, 1e-6))
                    self._stride = max(1, min(affordable, 4 * self._stride, _MOST_SWEEP_ROUNDS))
                elif clock.is_late(start, now):
                    for journal in self._journals:
                        journal.ended_late(start)

    def _sweep(self, exchanges: int) -> None:
        """Advances every node by this many exchanges.

        In each step a node receives its neighbours' last packets, and sends its next. The nodes are grouped in
        tiers such that neighbours are at most one tier apart, so the steps can pass over the tiers as a wavefront.
        Only a few tiers are active at a time, and they stay in the processor's cache. The order changes no result.
        """
        tiers, node = self._tiers, self._tiers[0][0]
        sent: list[dict[int, list[Packet]]] = [{} for _ in range(exchanges)]
        try:
            for wave in range(len(tiers) + exchanges):
                for step in range(max(0, wave + 1 - len(tiers)), min(wave, exchanges) + 1):
                    now, arrived = self._clock.run_time(time.monotonic()), sent[step - 1]
                    for node in tiers[wave - step]:
                        _receive_all(node, arrived, now)
                        if step < exchanges:
                            sent[step][node.agent] = node.send(now)
        except RunError as error:
            raise agent_error(node.agent, error) from error

    def _reports(self, checkpoint: bool) -> list[Report]:
        def report(agent: int, responder: Responder) -> Report:
            return self._journals[agent - 1].report(responder.node, 0.0, checkpoint)

        return self._each(self._responders, report)

    def halt(self) -> int:
        self._grants.clear()
        return self._arrays.nodes.position.round if self._arrays else self._responders[1].node.round

    def cut(self, start: int, end: int) -> Reports:
        if end <= start:
            return []
        return self._arrays.journal.gathered(checkpoint=False) if self._arrays else self._reports(checkpoint=False)

    def save(self) -> list[Saved]:
        if not (arrays := self._arrays):
            return self.ask(dict.fromkeys(self._responders, Save()), Saved)
        states = arrays.nodes.save()

        def saved(agent: int, responder: Responder) -> Saved:
            x = arrays.x(agent)
            return Saved(states[agent - 1], responder.cost.outputs(x) | responder.scores_at(x))

        return self._each(self._responders, saved)

    def idle(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        self.on_wait()
        while (left := until - time.monotonic()) > 0:
            time.sleep(min(left, 0.05))
            self.on_wait()

    def close(self, code: int, text: str) -> None:
        self._responders, self._journals, self._tiers, self._arrays = {}, [], [], None
        gc.set_threshold(*self._thresholds)


def _receive_all(node: Node, packets: Mapping[int, list[Packet]], now: float) -> None:
    for sender in node.awaited[:]:
        for receivers, data in (sent := packets[sender]):
            if len(sent) == 1 or node.agent in receivers:
                node.receive(data, now, sender)
    if node.awaited:
        raise RunError(f"agent {node.awaited[0]} sent a frame that cannot be read")
