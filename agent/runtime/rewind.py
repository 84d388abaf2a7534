"""Takes an agent back to a recent round, so that all can stop at the last one that all have finished."""

from collections import deque
from typing import NamedTuple

from ..telemetry.journal import Journal
from .responder import Responder

_MARK_SECONDS = 0.1
_MOST_MARKS, _MOST_MARK_BYTES = 32, 2**25


class _Mark(NamedTuple):
    round: int
    saved: bytes


class _Window(NamedTuple):
    journal: Journal
    first: _Mark
    later: deque[_Mark]


class Rewinder:
    def __init__(self, responder: Responder, is_held: bool = False) -> None:
        """`is_held` if all windows are granted at once, and not two at a time."""
        self._responder, self._is_held = responder, is_held
        self._windows: deque[_Window] = deque()

    def open_window(self, end: int) -> Journal:
        node, journal = self._responder.node, self._responder.open_window(end)
        first = _Mark(node.round, node.save())
        most = max(1, min(_MOST_MARKS, _MOST_MARK_BYTES // len(first.saved)))
        self._windows.append(_Window(journal, first, deque(maxlen=most)))
        # No agent is more rounds behind than it is hops away, nor more windows than have been granted at once.
        while len(self._windows) > 2 and (
            not self._is_held or self._windows[1].first.round < node.round - node.plan.agents
        ):
            self._windows.popleft()
        return journal

    def mark(self, now: float) -> None:
        """Saves the state between two rounds, now and then, so that slow rounds need not be played again."""
        node, (journal, first, later) = self._responder.node, self._windows[-1]
        since = journal.frames_until((later[-1] if later else first).round)
        if since < len(journal.times) and now - journal.times[since] >= max(_MARK_SECONDS, node.plan.agents / 50):
            later.append(_Mark(node.round, node.save()))

    def rewind(self, round_number: int, window_start: int) -> Journal | None:
        """Replaces the node by one at this round, fed the frames that the old one took. Returns that window's journal.

        None means that it never began that window, and so is there already.
        """
        window = next((past for past in self._windows if past.journal.start == window_start), None)
        if window is None:
            return None
        mark = max(mark for mark in (window.first, *window.later) if mark.round <= round_number)
        self._responder.make_node(state=mark.saved)
        node, journal = self._responder.node, window.journal
        node.limit = round_number
        for index in range(journal.frames_until(mark.round), journal.frames_until(round_number)):
            node.send(0.0)
            for sender, frames in journal.received_frames.items():
                node.receive(frames[index], 0.0, sender)
        return journal
