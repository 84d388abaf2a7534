"""The sampling clock, which says when each round is due. It never reads the time itself."""

from dataclasses import dataclass

EARLY = 1e-7
"""The tolerance, in rounds, for a time that is slightly early because the caller's sum of periods was rounded."""


@dataclass(frozen=True)
class Clock:
    origin: float
    """When the epoch's first round starts, on this host's monotonic clock."""
    first_round: int
    period: float | None
    """If None, rounds run as fast as the links allow."""
    elapsed: float
    """Seconds of the run before this epoch."""

    def due(self, round_number: float) -> float:
        """Returns when a round starts. It is computed from the origin, so that rounding errors do not add up."""
        return self.origin + (round_number - self.first_round) * (self.period or 0.0)

    def has_come(self, round_number: float, now: float) -> bool:
        return not self.period or now >= self.due(round_number) - EARLY * self.period

    def rounds_at(self, now: float) -> float:
        assert self.period
        return self.first_round + (now - self.origin) / self.period

    def is_late(self, round_number: int, finished: float) -> bool:
        return self.period is not None and finished > self.due(round_number + 1)

    def run_time(self, now: float) -> float:
        return now - self.origin + self.elapsed


FLAT_OUT = Clock(0.0, 0, None, 0.0)
