"""One agent's end of its links with one neighbour, in a run where each link has its own stream of frames.

A link's frames are numbered from 1. Each is coded against its *base*: the state that an earlier frame left, or with
base 0 the first state. `Sequential` always takes the frame before, so none may go missing. For links that neither
wait nor repeat, see acknowledged.py.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .arrays import Vector
from .delivery import Delivery, Packet
from .errors import PeerError
from .frames import COUNT_MODULUS, count_of
from .stream import Coding, Stream


class Numbered(NamedTuple):
    number: int
    base: int
    frame: bytes


class Written(NamedTuple):
    numbered: Numbered
    clipped: int


Taken: TypeAlias = tuple[Numbered, float]
"""A frame that was decoded, and when it had come."""


class Edge(ABC):
    def __init__(self, neighbour: int, coding: Coding) -> None:
        self.neighbour, self._coding, self._codec = neighbour, coding, coding.schedule.later[0]
        self.on_drop: Callable[[int | None, int, bool], None] = lambda sender, size, is_repeat: None
        self.arrived = 0
        """Intact packets."""
        self.reset()

    def reset(self) -> None:
        """Back to before the first frame. The other end must do the same."""
        self.outgoing, self.incoming = Stream(self._coding), Stream(self._coding)
        self.sent = self.taken = self.acknowledged = self.newest = 0
        """The last frame written; decoded; known to be decoded by the other end; and heard of."""

    def _write(
        self, base: int, state: Stream, values: Mapping[str, Vector], withheld: Container[str], rng: np.random.Generator
    ) -> Written:
        self.outgoing = state.fork()
        frame, clipped = self.outgoing.write(self._codec, self.sent % COUNT_MODULUS, values, withheld, rng)
        self.sent += 1
        return Written(Numbered(self.sent, base, frame), clipped)

    def _read(self, numbered: Numbered, state: Stream) -> bool:
        stream = state.fork()
        try:
            stream.read(self._codec, numbered.frame)
        except PeerError:
            self.on_drop(self.neighbour, len(numbered.frame), False)
            return False
        self.incoming, self.taken = stream, numbered.number
        return True

    @abstractmethod
    def send(
        self, values: Mapping[str, Vector], withheld: Container[str], rng: np.random.Generator, now: float, waking: int
    ) -> tuple[list[Packet], Written | None]:
        """The packets, and the new frame if they hold one. `waking` counts the agent's own steps."""

    @abstractmethod
    def receive(self, data: bytes, now: float) -> None:
        """Keeps what `take` will need."""

    @abstractmethod
    def take(self, waking: int) -> Taken | None:
        """Decodes the next frame that has come, if there is one."""

    @property
    def next_time(self) -> float | None:
        """When `repeats` will next have something to send."""
        return None

    def repeats(self, now: float) -> list[Packet]:
        return []

    def delay(self, waking: int) -> float:
        """By how many of the agent's own steps the neighbour's values lag, beyond the one of lock-step."""
        return 0.0

    def silence(self, waking: int) -> int:
        """For how many steps the link has not been known to work both ways."""
        return 0

    def save(self) -> list[Any]:
        return [self.outgoing.save(), self.incoming.save(), self.sent, self.taken]

    def restore(self, saved: list[Any]) -> None:
        outgoing, incoming, self.sent, self.taken, *_ = saved
        self.outgoing, self.incoming = self._restored(outgoing), self._restored(incoming)

    def _restored(self, saved: list[Any]) -> Stream:
        stream = Stream(self._coding)
        stream.restore(saved)
        return stream


EdgeMaker: TypeAlias = Callable[[int, Coding], Edge]


class Sequential(Edge):
    """For a link that loses nothing. Frames queue, since on a one-way link the sender may be rounds ahead."""

    def reset(self) -> None:
        super().reset()
        self._queue: deque[tuple[bytes, float]] = deque()

    def send(
        self, values: Mapping[str, Vector], withheld: Container[str], rng: np.random.Generator, now: float, waking: int
    ) -> tuple[list[Packet], Written | None]:
        written = self._write(self.sent, self.outgoing, values, withheld, rng)
        return self._packets(written.numbered.frame, now), written

    def _packets(self, frame: bytes, now: float) -> list[Packet]:
        return [((self.neighbour,), frame)]

    def receive(self, data: bytes, now: float) -> None:
        if data and count_of(data) == (self.taken + len(self._queue)) % COUNT_MODULUS:
            self._queue.append((data, now))
        else:
            self.on_drop(self.neighbour, len(data), bool(data))

    def take(self, waking: int) -> Taken | None:
        if not self._queue:
            return None
        frame, arrived = self._queue.popleft()
        numbered = Numbered(self.taken + 1, self.taken, frame)
        return (numbered, arrived) if self._read(numbered, self.incoming) else None


class Buffered(Sequential):
    """Without waiting, frames that are not yet decoded belong to the state. In lock-step they are sent again."""

    def save(self) -> list[Any]:
        return [*super().save(), list(self._queue)]

    def restore(self, saved: list[Any]) -> None:
        super().restore(saved)
        self._queue = deque((frame, arrived) for frame, arrived in saved[-1])


class Repeated(Sequential):
    """For two agents that wait for each other over a link that loses packets. They have a delivery of their own."""

    def __init__(self, neighbour: int, coding: Coding, delivery: Delivery) -> None:
        super().__init__(neighbour, coding)
        self._delivery = delivery
        delivery.on_drop = lambda sender, size, is_repeat: self.on_drop(sender, size, is_repeat)

    def _packets(self, frame: bytes, now: float) -> list[Packet]:
        packets = self._delivery.send(frame, now)
        if early := self._delivery.early.pop(self.neighbour, None):
            self._deliver(*early)
        return packets

    def _deliver(self, frame: bytes, arrived: float) -> None:
        self._delivery.awaited.clear()
        self._queue.append((frame, arrived))

    def receive(self, data: bytes, now: float) -> None:
        if due := self._delivery.receive(data, self.neighbour, now):
            self._deliver(due[1], now)
        self.arrived = self._delivery.arrived[self.neighbour]

    @property
    def next_time(self) -> float | None:
        return self._delivery.next_time

    def repeats(self, now: float) -> list[Packet]:
        return self._delivery.repeats(now)

    def restore(self, saved: list[Any]) -> None:
        super().restore(saved)
        self._delivery.sent = self.sent
