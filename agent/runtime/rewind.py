"""Takes an agent back to a recent round, so that all can stop at the last one that all have finished."""

from collections import deque
from typing import NamedTuple

from ..node import AsynchronousNode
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
    """Keeps saved states and journals of the last windows, to rebuild the node at any of their rounds."""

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
        since = journal.time_of((later[-1] if later else first).round)
        if since is not None and now - since >= max(_MARK_SECONDS, node.plan.agents / 50):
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
        self._responder.node.limit = round_number
        window.journal.replay(self._responder.node, round_number)
        return window.journal

    @property
    def reached(self) -> int:
        """The number of rounds that the agent had finished when it was halted."""
        return self._responder.node.round


class Skipper(Rewinder):
    """Agents that do not wait cannot go back, and need not. All skip ahead to the round that the first has reached."""

    def __init__(self, responder: Responder) -> None:
        super().__init__(responder)
        assert isinstance(responder.node, AsynchronousNode)
        self._node = responder.node
        self._journals: dict[int, Journal] = {}
        """The journals of the window of the node's last tick and of later windows, keyed by their first rounds."""

    def open_window(self, end: int) -> Journal:
        last = max((start for start in self._journals if start < self._node.worked_until), default=0)
        journal = self._responder.open_window(end)
        self._journals = {start: each for start, each in self._journals.items() if start >= last}
        self._journals[journal.start] = journal
        return journal

    def mark(self, now: float) -> None:
        """There is no state to go back to."""

    def rewind(self, round_number: int, window_start: int) -> Journal | None:
        node = self._node
        if window_start not in self._journals:
            node.limit = window_start
            node.skip_to(window_start)
            self.open_window(round_number)
        node.limit, node.listener = round_number, None  # Rounds that a halt cuts off are not late.
        node.skip_to(round_number)
        return self._journals[window_start]

    @property
    def reached(self) -> int:
        return self._node.worked_until
