"""Gets each neighbour's frames to a node once and in order, whatever the link does to packets.

Theory of operation. Agents move in lock-step: none sends frame k + 1 before it has every neighbour's frame k. So
once an agent has sent s frames, a neighbour's frame s − 1 is due, its frame s is early, and older ones are repeats.
And no neighbour can lack more than the agent's last two frames.

    InOrder     for a link that neither loses nor reorders. A packet is a bare frame, known by its 2-bit count.
    Repeating   for any other link. A count alone would take a stale frame 0 for frame 4, so each packet has a check
                that covers the whole number. Whoever waits too long repeats its last two frames, and so asks the
                others for theirs. A frame acknowledges the neighbours' earlier ones, so there are no ACK packets.
"""

import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .frames import COUNT_BITS, COUNT_MODULUS

Packet: TypeAlias = tuple[Sequence[int], bytes]
"""The agents that it is for, and its bytes."""

_EARLY, _DUE = 0, 1
"""How far a frame's number lies behind the number of frames sent."""
_COUNT_SHIFT = 8 - COUNT_BITS
_CHECK_BYTES = 4


class Delivery(ABC):
    def __init__(self, neighbours: Sequence[int], most_bytes: int) -> None:
        self._neighbours, self._most_bytes = tuple(neighbours), most_bytes
        self.sent = 0
        """How many frames this agent has sent since round 0."""
        self.awaited: list[int] = []
        """The neighbours whose frame is due. The node strikes each off once it has read that frame."""
        self.early: dict[int, tuple[bytes, float]] = {}
        """Frames that fall due with this agent's next one, and when each came."""
        self.on_drop: Callable[[int | None, int, bool], None] = lambda sender, size, is_repeat: None

    @staticmethod
    def overhead(agents: int) -> int:
        """Bytes that a packet has besides its frame."""
        return 0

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


class Repeating(Delivery):
    """A packet is the sender's number with a bit that asks for repeats, then the frame, then a CRC-32.

    The CRC starts from `key` and the frame's whole number, neither of which is sent. It guards against accidents,
    not against forgery.
    """

    def __init__(
        self, neighbours: Sequence[int], most_bytes: int, agent: int, agents: int, key: bytes, patience: float
    ) -> None:
        """`key` tells this run and epoch from any other. A frame is overdue after `patience` seconds."""
        super().__init__(neighbours, most_bytes)
        self._agent, self._seed, self._patience = agent, zlib.crc32(key), patience
        self._head_bytes = self.overhead(agents) - _CHECK_BYTES
        self._recent: deque[tuple[int, bytes]] = deque(maxlen=2)
        self._overdue = 0.0
        self._asked: float | None = None

    @staticmethod
    def overhead(agents: int) -> int:
        return agents.bit_length() // 8 + 1 + _CHECK_BYTES

    def _check(self, number: int, body: bytes) -> bytes:
        return zlib.crc32(number.to_bytes(8, signed=True) + body, self._seed).to_bytes(_CHECK_BYTES)

    def _packet(self, number: int, frame: bytes, asks: bool) -> Packet:
        body = (self._agent << 1 | asks).to_bytes(self._head_bytes) + frame
        return self._neighbours, body + self._check(number, body)

    def send(self, frame: bytes, now: float) -> list[Packet]:
        self._recent.append((self.sent, frame))
        self.sent += 1
        self.awaited += self._neighbours
        self._overdue, self._asked = now + self._patience, None
        return [self._packet(*self._recent[-1], asks=False)]

    def receive(self, data: bytes, sender: int | None, now: float) -> tuple[int, bytes] | None:
        body, frame = data[:-_CHECK_BYTES], data[self._head_bytes : -_CHECK_BYTES]
        claimed, asks = divmod(int.from_bytes(body[: self._head_bytes]), 2)
        if claimed not in self._neighbours:  # On a shared medium, everyone's packets are heard.
            return None
        behind = (self.sent - (frame[0] >> _COUNT_SHIFT)) % COUNT_MODULUS if frame else None
        if behind is None or data[-_CHECK_BYTES:] != self._check(self.sent - behind, body):
            self.on_drop(claimed, len(data), False)
            return None
        if asks and self._asked is None:
            self._asked = now
        if behind == _DUE and claimed in self.awaited:
            return claimed, frame
        if behind == _EARLY and claimed not in self.early:
            self.early[claimed] = frame, now
        else:
            self.on_drop(claimed, len(data), True)
        return None

    @property
    def next_time(self) -> float | None:
        return self._overdue if self.awaited else self._asked

    def repeats(self, now: float) -> list[Packet]:
        if (due := self.next_time) is None or now < due:
            return []
        self._overdue, self._asked = now + self._patience, None
        # An answer asks for nothing, or two agents that have both finished would answer each other for ever.
        return [self._packet(number, frame, asks=bool(self.awaited)) for number, frame in self._recent]
