"""Drives one epoch's node over its link. After a halt, it takes the node to the round at which all agents stop."""

from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from msgspec.structs import replace

from ...protocol.arrays import return_freed_memory
from ...protocol.control.logs import PacketLog
from ...protocol.control.messages import Cut, Go, Grant, Report
from ..clock import Clock
from ..links import MEDIA
from ..links.link import Arrival, DelayLine, Link
from ..node import AsynchronousNode
from .journal import Journal, Meter
from .responder import Responder

_SNAPSHOT_SECONDS = 0.1
_MOST_SNAPSHOTS, _MOST_SNAPSHOT_BYTES = 32, 2**24
_SNAPSHOT_ROUNDS = 10
"""The snapshots that are kept span at least this many rounds, since a halt goes back to the slowest agent's round."""
_Housekeeping = Callable[[int | None], float]


class _Snapshot(NamedTuple):
    round: int
    saved: bytes


class _Window(NamedTuple):
    journal: Journal
    first: _Snapshot


class Rewinder:
    """Keeps recent snapshots and journals, so that after a halt the node can be rebuilt at an earlier round."""

    def __init__(self, responder: Responder, is_held: bool = False) -> None:
        """`is_held` means that all windows are granted at once, and not two at a time."""
        self._responder, self._is_held = responder, is_held
        self._windows: deque[_Window] = deque()
        self._recent: deque[_Snapshot] = deque()
        """The latest snapshots taken in the middle of a window."""

    def open_window(self, end: int) -> Journal:
        node, journal = self._responder.node, self._responder.open_window(end)
        # The first window starts from the epoch's own state, which the responder already has.
        self._windows.append(_Window(journal, _Snapshot(node.round, node.save() if self._windows else b"")))
        self._forget_old()
        return journal

    def _forget_old(self) -> None:
        """Another agent lags by at most the windows granted at once, and by one round per hop if links stay up."""
        node, windows = self._responder.node, self._windows
        kept = 2 if node.plan.layout.is_per_link else 1
        while len(windows) > kept and (
            windows[1].first.round < node.round - node.plan.agents or (len(windows) > 2 and not self._is_held)
        ):
            windows.popleft()
        return_freed_memory(node.plan.dimension)

    def take_snapshot(self, now: float) -> None:
        """Takes a snapshot if enough time has passed since the last, so that a rewind need not replay slow rounds."""
        node, (journal, first), recent = self._responder.node, self._windows[-1], self._recent
        last = max(first.round, recent[-1].round) if recent else first.round
        since = journal.time_of(last)
        if since is None or now - since < max(_SNAPSHOT_SECONDS, node.plan.agents / 50):
            return
        most = max(1, min(_MOST_SNAPSHOTS, _MOST_SNAPSHOT_BYTES // (len(recent[-1].saved) if recent else 1)))
        if (node.round - last) * most >= _SNAPSHOT_ROUNDS:
            while len(recent) >= most:
                recent.popleft()
            recent.append(_Snapshot(node.round, node.save()))
            self._forget_old()

    def rewind(self, round_number: int, window_start: int) -> Journal | None:
        """Rebuilds the node at this round, by replaying the frames that it received since a snapshot.

        Returns the window's journal, or None if the node never began that window and so needs no rewinding.
        """
        window = next((past for past in self._windows if past.journal.start == window_start), None)
        if window is None:
            return None
        latest = max(snapshot for snapshot in (window.first, *self._recent) if snapshot.round <= round_number)
        self._responder.make_node(state=latest.saved)
        self._responder.node.limit = round_number
        window.journal.replay(self._responder.node, round_number)
        return window.journal

    @property
    def reached(self) -> int:
        """The number of rounds that the agent had finished when it was halted."""
        return self._responder.node.round


class Skipper(Rewinder):
    """The `Rewinder` of an asynchronous node. After a halt, all agents skip ahead to the furthest agent's round."""

    def __init__(self, responder: Responder) -> None:
        super().__init__(responder)
        assert isinstance(responder.node, AsynchronousNode)
        self._node = responder.node
        self._journals: dict[int, Journal] = {}
        """The journals, keyed by first round, from the window of the node's last tick onwards."""

    def open_window(self, end: int) -> Journal:
        last = max((start for start in self._journals if start < self._node.worked_until), default=0)
        journal = self._responder.open_window(end)
        self._journals = {start: kept for start, kept in self._journals.items() if start >= last}
        self._journals[journal.start] = journal
        return journal

    def take_snapshot(self, now: float) -> None:
        """Does nothing, since an asynchronous node is never rewound."""

    def rewind(self, round_number: int, window_start: int) -> Journal | None:
        node = self._node
        if window_start not in self._journals:
            node.limit = window_start
            node.skip_to(window_start)
            self.open_window(round_number)
        node.limit, node.listener = round_number, None  # Rounds that a halt skips do not count as late.
        node.skip_to(round_number)
        return self._journals[window_start]

    @property
    def reached(self) -> int:
        return self._node.worked_until


class Rounds:
    """Runs the windows that the coordinator grants: it moves packets between the node and the link, and reports."""

    def __init__(self, responder: Responder, link: Link, go: Go, housekeeping: _Housekeeping) -> None:
        """`housekeeping` takes the neighbour that is awaited, if any, and returns when it should next be called."""
        self._responder, self.link, self._housekeeping = responder, link, housekeeping
        node, faults = responder.node, link.setup.spec.faults
        self._original_node = node
        """The node that keeps counting packets, even after a rewind has replaced the responder's node."""
        self._waits = node.plan.network.waits
        self.loses_packets = MEDIA[link.setup.spec.medium].loses_packets(link.setup.spec, link.setup.framing)
        node.clock = clock = Clock(go.origin, node.round, go.period, go.elapsed)
        self._rewinder = Rewinder(responder, bool(go.hold)) if self._waits else Skipper(responder)
        self._time_shift = clock.run_time(0.0)
        self._meter = Meter(node, responder.prepared.neighbourhood.outgoing, self.loses_packets)
        self._delayed = DelayLine(faults, f"{link.setup.epoch} {node.round} {node.agent}") if faults else None
        self._housekeeping_at = 0.0
        self._is_halted = False
        link.is_timed = bool(self.loses_packets or faults or clock.period)

    def run_window(self, grant: Grant) -> Report:
        journal = self._rewinder.open_window(grant.until)
        if self.link.is_timed:
            self._run_timed(grant.until, journal)
        else:
            self._run_flat_out(grant.until)
        return self._report(journal, grant.checkpoint)

    def _between_rounds(self, now: float) -> float:
        self._rewinder.take_snapshot(now)
        self._housekeeping_at = self._housekeeping(None)
        return monotonic()

    def _run_flat_out(self, until: int) -> None:
        """Runs rounds on a reliable link with no clock to follow, which takes the least work per round."""
        node, link = self._responder.node, self.link
        send, receive, awaited, wait = node.send, node.receive, node.awaited, link.setup.wait
        while node.round < until:
            if (now := monotonic()) > self._housekeeping_at and node.is_between_rounds:
                now = self._between_rounds(now)
            link.send(send(now))
            if awaited:
                arrivals = link.poll(now + wait, awaited)
                for data, arrived, sender in arrivals:
                    receive(data, arrived, sender)
                if awaited and (not arrivals or now > self._housekeeping_at + wait):
                    self._housekeeping(awaited[0])

    def _run_timed(self, until: int, journal: Journal) -> None:
        node, wait = self._responder.node, self.link.setup.wait
        while (round_number := node.round) < until:
            if (now := monotonic()) > self._housekeeping_at and node.is_between_rounds:
                now = self._between_rounds(now)
            elif now > self._housekeeping_at + wait:
                self._housekeeping_at = self._housekeeping(node.awaited[0] if node.awaited else None) - wait
                now = monotonic()
            self._send_or_receive(now, now + wait)
            if self._waits and node.round > round_number and node.clock.is_late(round_number, monotonic()):
                journal.ended_late(round_number)

    def _send_or_receive(self, now: float, deadline: float) -> None:
        node, link = self._responder.node, self.link
        turn = link.next_turn(node.next_time, now)
        is_due, arrivals = turn is not None and turn <= now, []
        # Receive first: a waiting packet may make a retransmit request needless, or hold newer values.
        if node.awaited or not is_due or not self._waits:
            arrivals = self._poll(deadline if turn is None else min(turn, deadline))
        for data, arrived, sender in arrivals:
            node.receive(data, arrived, sender)
        if is_due and not arrivals:
            packets = node.send(now)
            self._meter.sent(packets, link.send(packets))

    def _poll(self, deadline: float) -> list[Arrival]:
        link, delayed, awaited = self.link, self._delayed, self._original_node.awaited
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
        for data, arrived, sender in self._poll(now + seconds):  # After a halt, packets are only counted.
            self._original_node.deliver(data, arrived, sender)

    def last_packets(self) -> PacketLog | None:
        """Returns the packet counts at the run's end. Packets that are only delayed do not count as lost."""
        if self.loses_packets:
            self._is_halted = True
            self.idle(0.0)
            for data, arrived, sender in self._delayed.take(float("inf")) if self._delayed else ():
                self._original_node.deliver(data, arrived, sender)
        return self._meter.log()

    def halt(self) -> int:
        self._is_halted = True
        return self._rewinder.reached

    def cut(self, request: Cut) -> Report | None:
        journal = self._rewinder.rewind(request.round, request.start)
        return self._report(journal) if journal and request.round > request.start else None

    def _report(self, journal: Journal, checkpoint: bool = False) -> Report:
        link, responder = self.link, self._responder
        strangers, link.strangers = link.strangers, 0
        report = journal.report(responder.node, self._time_shift, checkpoint, link.connections(), strangers)
        return replace(report, packets=self._meter.log())
