"""Distinguishes a slow agent from a hung one, and both from a slow or broken link. Callers pass in the time."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import RunError
from ...store.log.window import Window
from ...store.traffic.streams import link_waits, slow_links

OWN_STALL_SECONDS = 2.0
"""A longer gap between two checks means that the coordinator itself was suspended, so no agent is blamed."""
_BLAMES = 4
"""An agent is reported as slow once this many heartbeats from its neighbours say that they are waiting for it."""
_SLOW_FRAME_SECONDS = 0.01
_SLOW_FRAMES, _SLOW_SECONDS = 20, 1.0
_MOST_NAMED_LINKS = 4


def _once_per_subject(notice: Callable[[str], None]) -> Callable[[object, str], None]:
    """Returns a function of a subject and a text, which shows only the first text about each subject."""
    subjects: set[object] = set()

    def show(subject: object, text: str) -> None:
        if subject not in subjects:
            subjects.add(subject)
            notice(text)

    return show


class Liveness:
    """Follows the agents' pulses (heartbeats), and fails the run if an agent or a link is silent for too long."""

    def __init__(self, agents: int, timeout: float, now: float, notice: Callable[[str], None]) -> None:
        self._timeout, self._report = timeout, _once_per_subject(notice)
        # With hundreds of processes on a few cores, any of them may be silent for a while.
        self._least_quiet = 2.5 + agents / 50
        self._most_blames = _BLAMES + agents // 25
        self._heard = dict.fromkeys(range(1, agents + 1), now)
        self._pulses: dict[int, tuple[int, int | None]] = {}
        self._blames = Counter[int]()
        self._progressed = self._checked = now
        self.period = 0.0
        """How many seconds a round may take before it counts as overdue."""
        self.allowance = 0.0
        """Extra seconds for which an agent may be silent, because its heartbeats are rare or its link is slow."""
        self.silent_until: float | None = None
        """While agents hold back their reports and heartbeats, the time at which to ask for heartbeats again."""

    @property
    def _quiet(self) -> float:
        return self._least_quiet + self.allowance

    def _restart(self, now: float) -> None:
        self._heard, self._progressed = dict.fromkeys(self._heard, now), now

    def ends_silence(self, now: float) -> bool:
        """Tells whether to ask for heartbeats again, because an agent is stuck or the held reports are overdue."""
        if self.silent_until is None or now < self.silent_until:
            return False
        self.silent_until = None
        self._restart(now)
        return True

    def forget(self, agent: int) -> None:
        """Stops watching an agent that has died while the others go on."""
        self._heard.pop(agent, None)
        self._pulses.pop(agent, None)

    def heard(self, agent: int, now: float) -> None:
        if self.silent_until is not None:  # The rounds are over.
            self.silent_until = None
            self._restart(now)
        self._heard[agent] = self._progressed = now
        self._blames.pop(agent, None)

    def pulsed(self, agent: int, round_number: int, waiting_for: int | None, now: float) -> None:
        self._heard[agent] = now
        if waiting_for and self.silent_until is not None:
            self.silent_until = now
        if round_number != self._pulses.get(agent, (None,))[0]:
            self._progressed = now
        self._pulses[agent] = round_number, waiting_for
        # If the awaited neighbour is in a later round, it has already sent the frame, so it is not to blame.
        theirs = self._pulses.get(waiting_for or 0)
        is_overdue = now >= self._progressed + self.period
        if waiting_for and is_overdue and theirs and theirs[1] is None and theirs[0] <= round_number:
            self._blames[waiting_for] += 1
            if self._blames[waiting_for] >= self._most_blames:
                self._report(waiting_for, f"Agent {waiting_for} is slow, and its neighbours wait for it.")

    def warned(self, agent: int, text: str) -> None:
        """Shows each distinct link warning once, although every agent on a bus may send it."""
        self._report(text, f"Agent {agent}: {text}")

    def check(self, now: float) -> None:
        gap, self._checked = now - self._checked, now
        if gap > OWN_STALL_SECONDS or self.silent_until is not None:  # We were suspended, or expect silence.
            self._restart(now)
        agent = min(self._heard, key=self._heard.__getitem__)
        silence = now - self._heard[agent]
        if silence > max(self._timeout, 1.5) + self.allowance:
            raise RunError(
                f"Agent {agent} has not answered for {silence:.0f} s: it is stopped, hung, or cut off. "
                "If it is only slow, raise stop.timeout."
            )
        if silence > self._quiet:
            waiting = f"Waiting for it, for up to stop.timeout = {self._timeout:g} s."
            self._report(agent, f"Agent {agent} is slow or stopped. {waiting}")
        waits = [(k, i, j) for i, (k, j) in self._pulses.items() if j is not None]
        if waits and silence < self._quiet and now - self._progressed > self._timeout + self.period + self._quiet:
            # The agent that is furthest behind is waiting for a frame that has already been sent.
            round_number, receiver, sender = min(waits)
            # A round may have several exchanges, so the sender may itself be waiting for an earlier frame.
            behind = {i: j for k, i, j in waits if k == round_number and i != receiver}
            while sender in behind:
                receiver, sender = sender, behind.pop(sender)
            raise RunError(
                f"The link from agent {sender} to agent {receiver} has carried nothing for {self._timeout:g} s, "
                f"at round {round_number}. Mend the network and use `qdpd resume`, or raise stop.timeout."
            )


class Laggards:
    """Reports a link or an agent that delays the others, but never for long enough to time out."""

    def __init__(self, notice: Callable[[str], None], takes_turns: bool) -> None:
        """With `takes_turns`, as on a bus, one agent always sends last, so only links are judged."""
        self._report, self._takes_turns = _once_per_subject(notice), takes_turns
        self._agent, self._frames, self._seconds = 0, 0, 0.0
        self._waits: Floats | float = 0.0
        self._link_frames, self._link_seconds = 0, 0.0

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
                self._report(
                    (sender, receiver),
                    f"The link from agent {sender} to agent {receiver} is slow: each frame takes {wait:.2g} s, "
                    f"and on the median link {usual:.2g} s.",
                )

    def _judge_agents(self, window: Window, waits: Floats) -> None:
        times = np.array([window.times(agent) for agent in range(1, len(window.sent.frames) + 1)])
        agent, frames = int(times.mean(axis=1).argmax()) + 1, times.shape[1]
        lag = float(np.median(times[agent - 1] - np.delete(times, agent - 1, axis=0).max(axis=0)))
        if waits[window.delivered.receivers == agent].max(initial=0.0) > lag * frames / 2:
            lag = 0.0  # The agent is last only because a link keeps it waiting.
        if agent != self._agent or lag < _SLOW_FRAME_SECONDS:
            self._agent, self._frames, self._seconds = agent, 0, 0.0
        if lag >= _SLOW_FRAME_SECONDS:
            self._frames, self._seconds = self._frames + frames, self._seconds + lag * frames
        if self._frames >= _SLOW_FRAMES and self._seconds >= _SLOW_SECONDS:
            self._report(agent, f"Agent {agent} is slow: the others wait {lag:.2g} s for each of its frames.")
