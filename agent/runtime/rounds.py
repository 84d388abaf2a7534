"""Drives one epoch's node over its link."""

from collections.abc import Callable
from time import monotonic

from msgspec.structs import replace

from ...protocol.control import Cut, Go, Grant, Report
from ...protocol.logs import PacketLog
from ..clock import Clock
from ..links import MEDIA
from ..links.faults import DelayLine
from ..links.link import Arrival, Link
from ..telemetry.journal import Journal
from ..telemetry.meter import Meter
from .responder import Responder
from .rewind import Rewinder, Skipper


class Rounds:
    """Runs the windows that the coordinator grants: it moves packets between the node and the link, and reports."""

    def __init__(self, responder: Responder, link: Link, go: Go, chores: Callable[[int | None], float]) -> None:
        """`chores` is told whom the agent is waiting for, if anyone. It returns when it should be called next."""
        self._responder, self._link, self._chores = responder, link, chores
        node, faults = responder.node, link.setup.spec.faults
        self._linked = node
        """A halt replaces the responder's node, and this one goes on counting packets."""
        self._waits = node.plan.network.waits
        self.loses_packets = MEDIA[link.setup.spec.medium].loses_packets(link.setup.spec, link.setup.framing)
        node.clock = clock = Clock(go.origin, node.round, go.period, go.elapsed)
        self._rewinder = Rewinder(responder, bool(go.hold)) if self._waits else Skipper(responder)
        self._time_shift = clock.run_time(0.0)
        self._meter = Meter(node, responder.prepared.neighbourhood.outgoing, self.loses_packets)
        self._delayed = DelayLine(faults, f"{link.setup.epoch} {node.round} {node.agent}") if faults else None
        self._next_chores = 0.0
        self._is_halted = False
        link.is_timed = bool(self.loses_packets or faults or clock.period)

    def run_window(self, grant: Grant) -> Report:
        journal = self._rewinder.open_window(grant.until)
        if self._link.is_timed:
            self._run_timed(grant.until, journal)
        else:
            self._run_flat_out(grant.until)
        return self._report(journal, grant.checkpoint)

    def _between_rounds(self, now: float) -> float:
        self._rewinder.mark(now)
        self._next_chores = self._chores(None)
        return monotonic()

    def _run_flat_out(self, until: int) -> None:
        """Runs rounds on a reliable link with no clock to follow, which takes the least work per round."""
        node, link = self._responder.node, self._link
        send, receive, awaited, wait = node.send, node.receive, node.awaited, link.setup.wait
        while node.round < until:
            if (now := monotonic()) > self._next_chores and node.is_between_rounds:
                now = self._between_rounds(now)
            link.send(send(now))
            if awaited:
                arrivals = link.poll(now + wait, awaited)
                for data, arrived, sender in arrivals:
                    receive(data, arrived, sender)
                if awaited and (not arrivals or now > self._next_chores + wait):
                    self._chores(awaited[0])

    def _run_timed(self, until: int, journal: Journal) -> None:
        node, wait = self._responder.node, self._link.setup.wait
        while (round_number := node.round) < until:
            if (now := monotonic()) > self._next_chores and node.is_between_rounds:
                now = self._between_rounds(now)
            elif now > self._next_chores + wait:
                self._next_chores, now = self._chores(node.awaited[0] if node.awaited else None) - wait, monotonic()
            self._send_or_receive(now, now + wait)
            if self._waits and node.round > round_number and node.clock.is_late(round_number, monotonic()):
                journal.ended_late(round_number)

    def _send_or_receive(self, now: float, deadline: float) -> None:
        node, link = self._responder.node, self._link
        turn = link.next_turn(node.next_time, now)
        is_due, arrivals = turn is not None and turn <= now, []
        # What came while the agent was busy may make a retransmit request needless, or be newer than what it has.
        if node.awaited or not is_due or not self._waits:
            arrivals = self._poll(deadline if turn is None else min(turn, deadline))
        for data, arrived, sender in arrivals:
            node.receive(data, arrived, sender)
        if is_due and not arrivals:
            packets = node.send(now)
            self._meter.sent(packets, link.send(packets))

    def _poll(self, deadline: float) -> list[Arrival]:
        link, delayed, awaited = self._link, self._delayed, self._linked.awaited
        if delayed is None:
            return link.poll(deadline, awaited)
        delayed.put(link.poll(min(deadline, delayed.next_time), awaited))
        return delayed.take(monotonic())

    def idle(self, seconds: float) -> None:
        """Answers retransmit requests between windows, since a neighbour may still lack this agent's last frames."""
        now = monotonic()
        if not self._is_halted:
            self._send_or_receive(now, now + seconds)
            return
        for data, arrived, sender in self._poll(now + seconds):  # They are only counted.
            self._linked.deliver(data, arrived, sender)

    def last_packets(self) -> PacketLog | None:
        """Returns the packet counts at the run's end. Packets that are only delayed do not count as lost."""
        if self.loses_packets:
            self._is_halted = True
            self.idle(0.0)
            for data, arrived, sender in self._delayed.take(float("inf")) if self._delayed else ():
                self._linked.deliver(data, arrived, sender)
        return self._meter.log()

    def halt(self) -> int:
        self._is_halted = True
        return self._rewinder.reached

    def cut(self, request: Cut) -> Report | None:
        journal = self._rewinder.rewind(request.round, request.start)
        return self._report(journal, again=True) if journal and request.round > request.start else None

    def _report(self, journal: Journal, checkpoint: bool = False, again: bool = False) -> Report:
        link, responder = self._link, self._responder
        strangers, link.strangers = link.strangers, 0
        counts = link.connections(again)
        report = journal.report(responder.node, self._time_shift, checkpoint, counts, strangers)
        return replace(report, packets=self._meter.log())
