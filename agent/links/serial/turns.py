"""When an agent may speak on a bus. Time is an argument.

Theory of operation. Agents speak in the order of their numbers, each as soon as it has heard the one before. One
with nothing to say stays silent, and so does one that missed its cue. The next in line then waits one slot, the one
after that two, and so on, until someone speaks and all count from there. So a lost turn needs no token to be made
anew, and an idle bus carries nothing. If two do speak at once, both packets fail their checks, and are asked for.
"""

TURNAROUND_SECONDS = 0.0007
"""What a budget allows an agent between hearing its cue and speaking. Measured on pseudo-terminals."""
_LATENCY_SECONDS = 0.02
"""A USB adapter holds bytes back for up to 16 ms."""


class Turns:
    def __init__(self, agent: int, agents: int, guard: float, byte_seconds: float) -> None:
        self._agent, self._agents, self._guard = agent, agents, guard
        self.slot = 2 * (_LATENCY_SECONDS + guard + 2 * byte_seconds)
        """Twice the time in which all can tell that someone has begun to speak."""
        self._speaker, self._has_ended = agents, True
        self.quiet_since = 0.0
        self._wanted: float | None = None
        self._ready = 0.0

    def heard(self, now: float, speaker: int, has_ended: bool) -> None:
        """A whole packet, or the agent's own turn, ended at this time."""
        self.quiet_since, self._speaker, self._has_ended = now, speaker, has_ended

    def heard_part(self, now: float) -> None:
        """Bytes that are not yet a packet, and may never be."""
        self.quiet_since, self._has_ended = max(self.quiet_since, now), False

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        if wanted != self._wanted:  # Slots count from when it first had this to say.
            self._wanted, self._ready = wanted, max(now, wanted or now)
        if wanted is None:
            return None
        slots = (self._agent - self._speaker - 1) % self._agents + (0 if self._has_ended else 0.5)
        return max(self._ready, self.quiet_since + self._guard) + slots * self.slot

    def save(self) -> list[float | None]:
        """For a simulated bus, on which every turn is heard to its end."""
        return [self._speaker, self.quiet_since, self._ready, self._wanted]

    def restore(self, saved: list[float | None]) -> None:
        speaker, quiet_since, ready, self._wanted = saved
        self._speaker, self.quiet_since, self._ready = int(speaker or 0), quiet_since or 0.0, ready or 0.0
