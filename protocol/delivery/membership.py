"""How nodes with no coordinator agree on who takes part.

Nodes work in *epochs*. An epoch has a fixed graph, and its streams start from their first frames. A *hello* packet
announces a node's epoch and the neighbours that it hears. A node starts a higher epoch whenever its neighbours change,
and joins any higher epoch that it hears of, so each change spreads to all connected nodes. This one mechanism handles
start-up, lost links, lost nodes and restarts. A node that lacks an expected neighbour accepts only odd epochs, so an
even epoch means that no node is missing anywhere.
"""

from collections.abc import Iterable, Mapping, Sequence
from math import inf

from .packets import EPOCH_BYTES

_LEAST_REVIEWS = 5


class Membership:
    """One node's view of which neighbours take part. It reads no clock; callers pass in the time."""

    def __init__(self, agent: int, graph: Mapping[int, Sequence[int]], beat: float, timeout: float) -> None:
        """`beat` is the time between hellos, while any are needed. A neighbour silent for `timeout` is dropped."""
        self._agent, self._graph, self._beat, self._timeout = agent, graph, beat, timeout
        self.epoch = 0
        self.take_offline(frozenset())
        self.members: list[int] = []
        """The neighbours that take part in this epoch."""
        self._view: object = [], [], self.expected
        """The neighbours that were heard, that were members and that were expected when the epoch was last chosen."""
        self._announced: int | None = None
        self._owes_hello = False
        self._heard_at: dict[int, float] = {}
        self._mutual_at: dict[int, float] = {}
        """When each neighbour last showed that it hears this node. A newly heard neighbour is assumed to hear it."""
        self._epochs: dict[int, tuple[int, bool]] = {}
        """Each neighbour's highest epoch, and whether it hears this node in that epoch."""
        self._spoke_at = dict.fromkeys(graph[agent], -inf)
        self._greeted_at = self._reviewed_at = -inf

    def take_offline(self, agents: frozenset[int]) -> None:
        self.offline = agents
        self.expected = [] if self._agent in agents else [j for j in self._graph[self._agent] if j not in agents]
        """The neighbours that should take part."""

    @property
    def missing(self) -> list[int]:
        return [j for j in self.expected if j not in self.members]

    @property
    def is_whole(self) -> bool:
        return self.epoch % 2 == 0

    @property
    def is_split(self) -> bool:
        """Whether the offline agents cut the others into separate groups."""
        reached, frontier = set(self.offline), {self._agent}
        while frontier:
            reached |= frontier
            frontier = {j for i in frontier for j in self._graph[i]} - reached
        return len(reached) < len(self._graph)

    def has_joined(self, neighbour: int) -> bool:
        return neighbour in self.members and self._epochs.get(neighbour) == (self.epoch, True)

    @property
    def is_agreed(self) -> bool:
        """Whether every member has announced this epoch. No frame is sent before that."""
        return all(map(self.has_joined, self.members))

    def heard_frame(self, sender: int, now: float) -> None:
        self._heard_at[sender] = self._mutual_at[sender] = now

    def heard_hello(self, sender: int, body: bytes, wants_answer: bool, now: float) -> None:
        epoch, bitmap = int.from_bytes(body[:EPOCH_BYTES]), int.from_bytes(body[EPOCH_BYTES:], "little")
        hears = bool(bitmap >> self._graph[sender].index(self._agent) & 1)
        is_repeat = self._epochs.get(sender) == (epoch, hears)
        self._owes_hello |= wants_answer and (sender not in self._epochs or epoch < self.epoch or is_repeat)
        if epoch < self._epochs.get(sender, (0,))[0]:  # The hello is stale, or its sender has restarted.
            return
        if hears or sender not in self._heard_at:
            self._mutual_at[sender] = now
        self._heard_at[sender], self._epochs[sender] = now, (epoch, hears)

    def spoke(self, receivers: Iterable[int], now: float) -> None:
        self._spoke_at.update(dict.fromkeys(receivers, now))

    def review(self, now: float, is_stuck: bool) -> None:
        """Drops the neighbours that have timed out, and chooses the epoch. `is_stuck` forces a new epoch."""
        # Time during which this node was suspended does not count towards its neighbours' timeouts.
        if (pause := now - self._reviewed_at - self._timeout / _LEAST_REVIEWS) > 0:
            for times in self._heard_at, self._mutual_at:
                times.update({j: min(now, time + pause) for j, time in times.items()})
        self._reviewed_at = now
        for silent in [j for j, time in self._heard_at.items() if now >= time + self._timeout]:
            del self._heard_at[silent], self._epochs[silent]
        heard = [j for j in self.expected if j in self._heard_at]
        self.members = [j for j in heard if now < self._mutual_at[j] + self._timeout]
        self.epoch = max([self.epoch, *(self._epochs[j][0] for j in heard)])
        view = heard, self.members, self.expected
        if view != self._view or is_stuck:
            self._view, self.epoch = view, self.epoch + 2 - self.epoch % 2
        if self.missing and self.is_whole:
            self.epoch += 1

    @property
    def _is_seeking(self) -> bool:
        return bool(self.missing) or not self.is_agreed

    @property
    def has_news(self) -> bool:
        """Whether a hello must go out at once."""
        return self._owes_hello or self.epoch != self._announced

    @property
    def next_time(self) -> float:
        """When a review or a hello is next due."""
        heard = [j for j in self.expected if j in self._epochs]
        is_behind = any(self._epochs[j][0] > self.epoch for j in heard)
        if self.has_news or is_behind or (heard, self.members, self.expected) != self._view:
            return -inf
        if self._is_seeking:
            return self._greeted_at + self._beat
        return min((self._spoke_at[j] for j in self.members), default=inf) + self._beat

    def hello(self, now: float, bitmap_bytes: int) -> tuple[bool, bytes]:
        """Returns whether the hello asks for an answer, and its body."""
        wants_answer = self._is_seeking and (self.epoch != self._announced or not self._owes_hello)
        self._announced, self._owes_hello, self._greeted_at = self.epoch, False, now
        self.spoke(self._graph[self._agent], now)
        heard = self._heard_at.keys() & self.expected
        bitmap = sum(1 << place for place, j in enumerate(self._graph[self._agent]) if j in heard)
        return wants_answer, self.epoch.to_bytes(EPOCH_BYTES) + bitmap.to_bytes(bitmap_bytes, "little")
