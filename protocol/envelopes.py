"""Two ways to wrap a frame, or a piece of one, for a link that may lose it. docs/links.md has their layouts.

What is wrapped starts with the frame's 2-bit count. An agent that has sent s frames can be sent only the frames
s − 3 to s by a link that keeps order, so there the count is enough. On any other link a stale frame 0 could pass for
frame 4, so a check covers the whole number.
"""

import zlib
from typing import NamedTuple, Protocol

from .frames import COUNT_MODULUS, count_of


class Opened(NamedTuple):
    sender: int
    number: int
    """Of the frame, counted from round 0."""
    asks: bool
    """The sender is waiting for the receiver's frame of that number."""
    body: bytes


class Envelope(Protocol):
    def wrap(self, number: int, asks: bool, body: bytes) -> bytes: ...

    def open(self, data: bytes, sender: int | None, sent: int) -> Opened | None:
        """None if it is damaged, stale or of another run. `sent` is how many frames the receiver has sent."""


def _number(body: bytes, sent: int) -> int:
    return sent - (sent - count_of(body)) % COUNT_MODULUS


class Flagged:
    """For a link that keeps order, refuses damaged packets and names senders: one byte, 0 or 1, and the body."""

    @staticmethod
    def overhead(agents: int) -> int:
        return 1

    def wrap(self, number: int, asks: bool, body: bytes) -> bytes:
        return bytes([asks]) + body

    def open(self, data: bytes, sender: int | None, sent: int) -> Opened | None:
        if len(data) < 2 or data[0] > 1 or sender is None:
            return None
        return Opened(sender, _number(data[1:], sent), bool(data[0]), data[1:])


class Checked:
    """For any link: the sender's number and the flag, the body, and a CRC-32.

    The CRC starts from `key` and the frame's whole number, neither of which is sent. It guards against accidents,
    not against forgery.
    """

    CHECK_BYTES = 4

    def __init__(self, agent: int, agents: int, key: bytes) -> None:
        """`key` tells this run and epoch from any other."""
        self._agent, self._seed, self._head = agent, zlib.crc32(key), self.overhead(agents) - self.CHECK_BYTES

    @classmethod
    def overhead(cls, agents: int) -> int:
        return agents.bit_length() // 8 + 1 + cls.CHECK_BYTES

    def _check(self, number: int, checked: bytes) -> bytes:
        return zlib.crc32(number.to_bytes(8, signed=True) + checked, self._seed).to_bytes(self.CHECK_BYTES)

    def wrap(self, number: int, asks: bool, body: bytes) -> bytes:
        checked = (self._agent << 1 | asks).to_bytes(self._head) + body
        return checked + self._check(number, checked)

    def open(self, data: bytes, sender: int | None, sent: int) -> Opened | None:
        checked, body = data[: -self.CHECK_BYTES], data[self._head : -self.CHECK_BYTES]
        if not body or data[-self.CHECK_BYTES :] != self._check(number := _number(body, sent), checked):
            return None
        claimed, asks = divmod(int.from_bytes(data[: self._head]), 2)
        return Opened(claimed, number, bool(asks), body)
