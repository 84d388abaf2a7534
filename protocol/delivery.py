"""Gets each neighbour's frames to a node once and in order, whatever the link does to packets.

Theory of operation. Agents move in lock-step: none sends frame k + 1 before it has every neighbour's frame k. So
once an agent has sent s frames, a neighbour's frame s − 1 is due, its frame s is early, and older ones are repeats.
And no neighbour can lack more than the agent's last two frames.

`InOrder` is for a link that neither loses nor reorders: a packet is a bare frame, known by its 2-bit count. For any
other link, see repeats.py.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .frames import COUNT_BITS, COUNT_MODULUS

Packet: TypeAlias = tuple[Sequence[int], bytes]
"""The agents that it is for, and its bytes."""

_EARLY, _DUE = 0, 1
"""How far a frame's number lies behind the number of frames sent."""
_COUNT_SHIFT = 8 - COUNT_BITS


class Delivery(ABC):
    def __init__(self, neighbours: Sequence[int], most_bytes: int) -> None:
        self._neighbours, self._most_bytes = tuple(neighbours), most_bytes
        self.sent = 0
        """How many frames this agent has sent since round 0."""
        self.awaited: list[int] = []
        """The neighbours whose frame is due. The node strikes each off once it has read that frame."""
        self.early: dict[int, tuple[bytes, float]] = {}
        """Frames that fall due with this agent's next one, and when each came."""
        self.arrived = Counter[int]()
        """Intact packets by neighbour, if they may be lost."""
        self.on_drop: Callable[[int | None, int, bool], None] = lambda sender, size, is_repeat: None

    @abstractmethod
    def send(self, frame: bytes, now: float) -> list[Packet]: ...

    @abstractmethod
    def receive(self, data: bytes, sender: int | None, now: float) -> tuple[int, bytes] | None:
        """The sender and its frame, if that is due. `sender` is None unless the link knows it."""

    @property
    def next_time(self) -> float | None:
        """When `repeats` will next have something to send."""
        return None

    def repeats(self, now: float) -> list[Packet]:
        return []


class InOrder(Delivery):
    def send(self, frame: bytes, now: float) -> list[Packet]:
        self.sent += 1
        self.awaited += self._neighbours
        return [(self._neighbours, frame)]

    def receive(self, data: bytes, sender: int | None, now: float) -> tuple[int, bytes] | None:
        behind = (self.sent - (data[0] >> _COUNT_SHIFT)) % COUNT_MODULUS if data else None
        if behind == _DUE and sender in self.awaited:
            return sender, data
        if behind is None or len(data) > self._most_bytes or sender is None or sender not in self._neighbours:
            self.on_drop(sender, len(data), False)
        elif behind != _EARLY or sender in self.early:
            self.on_drop(sender, len(data), True)
        elif sender in self.awaited:  # On this link it cannot have overtaken the frame that is due.
            self.on_drop(sender, len(data), False)
        else:
            self.early[sender] = data, now
        return None
