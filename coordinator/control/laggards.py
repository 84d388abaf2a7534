"""Names a link or an agent that holds the others up, though never for long enough to count as silent."""

from collections.abc import Callable

import numpy as np

from ...protocol.arrays import Floats
from ...store.streams import link_waits, slow_links
from ...store.window import Window

_SLOW_FRAME_SECONDS = 0.01
_SLOW_FRAMES, _SLOW_SECONDS = 20, 1.0
_MOST_NAMED_LINKS = 4


class Laggards:
    def __init__(self, notice: Callable[[str], None], takes_turns: bool) -> None:
        """Where agents take turns, the last to send is not slow."""
        self._notice, self._takes_turns, self._named = notice, takes_turns, set[object]()
        self._agent, self._frames, self._seconds = 0, 0, 0.0
        self._waits: Floats | float = 0.0
        self._link_frames, self._link_seconds = 0, 0.0

    def _name(self, culprit: object, text: str) -> None:
        if culprit not in self._named:
            self._named.add(culprit)
            self._notice(text)

    def judge(self, window: Window) -> None:
        first = window.times(1)
        if first[-1] - first[0] < _SLOW_FRAME_SECONDS * (len(first) - 1) or (waits := link_waits(window)) is None:
            self._agent = 0
            return
        self._judge_links(window, waits)
        if not self._takes_turns:
            self._judge_agents(window, waits)

    def _judge_links(self, window: Window, waits: Floats) -> None:
        first, links = window.times(1), window.delivered
        self._waits, self._link_frames = waits + self._waits, self._link_frames + len(first)
        self._link_seconds += float(first[-1] - first[0])
        for place in slow_links(self._waits, self._link_frames, self._link_seconds)[:_MOST_NAMED_LINKS]:
            if self._waits[place] >= _SLOW_SECONDS and self._link_frames >= _SLOW_FRAMES:
                sender, receiver = int(links.senders[place]), int(links.receivers[place])
                wait, usual = self._waits[place] / self._link_frames, np.median(self._waits) / self._link_frames
                self._name(
                    (sender, receiver),
                    f"The link from agent {sender} to agent {receiver} is slow: each frame takes {wait:.2g} s, "
                    f"and on the median link {usual:.2g} s.",
                )

    def _judge_agents(self, window: Window, waits: Floats) -> None:
        times = np.array([window.times(agent) for agent in range(1, len(window.sent.frames) + 1)])
        agent, frames = int(times.mean(axis=1).argmax()) + 1, times.shape[1]
        lag = float(np.median(times[agent - 1] - np.delete(times, agent - 1, axis=0).max(axis=0)))
        if waits[window.delivered.receivers == agent].max(initial=0.0) > lag * frames / 2:
            lag = 0.0  # It is last because a link keeps it waiting.
        if agent != self._agent or lag < _SLOW_FRAME_SECONDS:
            self._agent, self._frames, self._seconds = agent, 0, 0.0
        if lag >= _SLOW_FRAME_SECONDS:
            self._frames, self._seconds = self._frames + frames, self._seconds + lag * frames
        if self._frames >= _SLOW_FRAMES and self._seconds >= _SLOW_SECONDS:
            self._name(agent, f"Agent {agent} is slow: the others wait {lag:.2g} s for each of its frames.")
