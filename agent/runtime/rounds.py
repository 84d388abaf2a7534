"""Drives one epoch's node over its link."""

from collections.abc import Callable
from time import monotonic

from ...protocol.control import Cut, Grant, Report
from ..clock import Clock
from ..links.base import Link
from ..telemetry.journal import Journal
from .responder import Responder
from .rewind import Rewinder


class Rounds:
    def __init__(self, responder: Responder, link: Link, clock: Clock, chores: Callable[[int | None], float]) -> None:
        """`chores` is told whom the agent is waiting for, if anyone. It returns when it should be called next."""
        self._responder, self._link, self._chores = responder, link, chores
        self._rewinder, self._time_shift = Rewinder(responder), clock.run_time(0.0)
        self._next_chores = 0.0
        responder.node.clock = clock

    def run_window(self, grant: Grant) -> Report:
        journal, node, link = self._rewinder.open_window(grant.until), self._responder.node, self._link
        send, receive, awaited, wait = node.send, node.receive, node.awaited, link.setup.wait
        is_plain = link.properties.is_reliable and not node.clock.period
        while node.round < grant.until:
            now, round_number = monotonic(), node.round
            if now > self._next_chores and node.is_between_rounds:
                self._rewinder.mark(now)
                self._next_chores, now = self._chores(None), monotonic()
            for packet in send(now):
                link.send(packet)
            if awaited and is_plain:  # Most rounds, with the least work.
                deadline = now + wait
            elif node.round == round_number:
                deadline = min(now + wait, node.next_time or now + wait)
            else:
                deadline = now
            arrivals = link.poll(deadline, awaited)
            for data, arrived, sender in arrivals:
                receive(data, arrived, sender)
            if awaited and (not arrivals or now > self._next_chores + wait):
                self._chores(awaited[0])
            if not is_plain and node.round > round_number and node.clock.is_late(round_number, monotonic()):
                journal.ended_late(round_number)
        return self._report(journal, grant.checkpoint)

    def answer_neighbours(self) -> None:
        """Between windows. On a link that loses packets, a neighbour may still lack this agent's last frames."""
        node = self._responder.node
        if not self._link.properties.is_reliable and node.is_between_rounds and node.round >= node.limit:
            for data, arrived, sender in self._link.poll(0.0, ()):
                node.receive(data, arrived, sender)
            for packet in node.send(monotonic()):
                self._link.send(packet)

    def cut(self, request: Cut) -> Report | None:
        journal = self._rewinder.rewind(request.round, request.start)
        return self._report(journal, again=True) if journal and request.round > request.start else None

    def _report(self, journal: Journal, checkpoint: bool = False, again: bool = False) -> Report:
        link, responder = self._link, self._responder
        strangers, link.strangers = link.strangers, 0
        counts = link.connections(again)
        return journal.report(responder.node, responder.cost, self._time_shift, checkpoint, counts, strangers)
