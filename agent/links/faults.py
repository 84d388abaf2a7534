"""Fault injection: loss and delay. It acts at the receiver, so every packet really crosses the medium and counts."""

import heapq
from itertools import count

from ...protocol.coding.chance import uniform
from ...protocol.plan import Faults
from .link import Arrival


class FaultyLink:
    """Injects loss and delay on one directed link. Losses come in bursts (Gilbert model), and order is kept."""

    def __init__(self, faults: Faults, name: str) -> None:
        self._faults, self._name, self._draws = faults, f"{faults.seed} {name}", 0
        # Independent losses have a mean burst length of 1/(1 − loss), so a shorter `burst` gives independent losses.
        recovery = min(1 / faults.burst, 1 - faults.loss)
        self._loss_after = {False: faults.loss * recovery / (1 - faults.loss), True: 1 - recovery}
        self._has_lost, self._last = self._draw() < faults.loss, 0.0

    def _draw(self) -> float:
        self._draws += 1
        return uniform(self._name, self._draws)

    def arrival(self, now: float) -> float | None:
        """Returns the delayed arrival time of a packet that is due `now`, or None if the packet is lost."""
        faults = self._faults
        self._has_lost = bool(faults.loss) and self._draw() < self._loss_after[self._has_lost]
        if self._has_lost:
            return None
        self._last = max(self._last, now + faults.delay + (faults.jitter and faults.jitter * self._draw()))
        return self._last

    def save(self) -> tuple[int, bool, float]:
        return self._draws, self._has_lost, self._last

    def restore(self, saved: tuple[int, bool, float]) -> None:
        self._draws, self._has_lost, self._last = saved


class DelayLine:
    """Holds each packet that an agent has received until the packet's injected delay has passed."""

    def __init__(self, faults: Faults, name: str) -> None:
        self._faults, self._name = faults, name
        self._links: dict[int | None, FaultyLink] = {}
        self._held: list[tuple[float, int, bytes, int | None]] = []
        self._order = count()

    @property
    def next_time(self) -> float:
        return self._held[0][0] if self._held else float("inf")

    def put(self, arrivals: list[Arrival]) -> None:
        for data, came, sender in arrivals:
            if sender not in self._links:
                self._links[sender] = FaultyLink(self._faults, f"{self._name} {sender}")
            if (due := self._links[sender].arrival(came)) is not None:
                heapq.heappush(self._held, (due, next(self._order), data, sender))

    def take(self, now: float) -> list[Arrival]:
        taken: list[Arrival] = []
        while self._held and self._held[0][0] <= now:
            due, _, data, sender = heapq.heappop(self._held)
            taken.append((data, due, sender))
        return taken
