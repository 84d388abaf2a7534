"""The packets that carry frames over a medium that may lose them. docs/formats.md has their layouts.

A packet is a *body* inside an *envelope*. The body is a frame, or a piece of a long one, and starts with the low bits
of the frame's number. The envelope adds a flag that marks a retransmit request, and whatever the medium does not
provide itself: the sender's number, and a check.

An agent that has sent s frames can only receive the frames s − 3 to s from a medium that keeps order, so there the
2-bit count is enough. On any other medium a stale frame 0 could pass for frame 4, so the check covers the whole number.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

WHOLE_FRAME_BYTES = 64
"""If a run's frames can be longer than this, all of them are split into pieces."""
PIECE_HEADER_BYTES = 3
"""A piece's header holds its index and whether it is the last. In lock-step it also holds the frame's count."""
ACKNOWLEDGEMENT_BYTES = 3
"""In an acknowledged stream these start the body: the frame's number, the acknowledgement, and the base's distance."""

Numbering: TypeAlias = Callable[[bytes], int]
"""Works out a frame's whole number from the low bits that start a body, assuming that the body is not stale."""


class Opened(NamedTuple):
    """The contents of an intact packet."""

    sender: int
    number: int
    is_request: bool
    """The sender is waiting for the receiver's frame of the same number."""
    body: bytes


class Flagged:
    """Adds only the flag, as one byte. The medium must keep order, refuse damaged packets and name their senders."""

    HEAD_BYTES = 1

    def wrap(self, number: int, is_request: bool, body: bytes) -> bytes:
        return bytes([is_request]) + body

    def open(self, data: bytes, sender: int | None, numbering: Numbering) -> Opened | None:
        """Returns None if the packet is malformed."""
        if len(data) < 2 or data[0] > 1 or sender is None:
            return None
        return Opened(sender, numbering(data[1:]), bool(data[0]), data[1:])


class Checked:
    """Suits any medium. It puts the sender's number and the flag before the body, and a CRC-32 after it.

    The CRC also covers a key and the frame's whole number, neither of which is sent. It guards against accidents, and
    not against forgery.
    """

    CHECK_BYTES = 4

    def __init__(self, agent: int, agents: int, key: bytes) -> None:
        """`key` tells these streams from those of any other run, epoch or pair of agents."""
        self._agent, self._seed, self._head = agent, zlib.crc32(key), self.head_bytes(agents)

    @staticmethod
    def head_bytes(agents: int) -> int:
        return agents.bit_length() // 8 + 1

    @classmethod
    def claimed_sender(cls, data: bytes, agents: int) -> int:
        """Returns whom a packet names as its sender, without checking it."""
        return int.from_bytes(data[: cls.head_bytes(agents)]) // 2

    def _check(self, number: int, checked: bytes) -> bytes:
        return zlib.crc32(number.to_bytes(8, signed=True) + checked, self._seed).to_bytes(self.CHECK_BYTES)

    def wrap(self, number: int, is_request: bool, body: bytes) -> bytes:
        checked = (self._agent << 1 | is_request).to_bytes(self._head) + body
        return checked + self._check(number, checked)

    def open(self, data: bytes, sender: int | None, numbering: Numbering) -> Opened | None:
        """Returns None if the packet is damaged, stale or from another run."""
        checked, check = data[: -self.CHECK_BYTES], data[-self.CHECK_BYTES :]
        if not (body := checked[self._head :]) or self._check(number := numbering(body), checked) != check:
            return None
        claimed, is_request = divmod(int.from_bytes(checked[: self._head]), 2)
        return Opened(claimed, number, bool(is_request), body)


Envelope: TypeAlias = Flagged | Checked


class Piece(NamedTuple):
    place: int
    """Its index within the frame, from 0."""
    is_last: bool
    data: bytes


def split(frame: bytes, size: int) -> list[Piece]:
    """Cuts a frame into pieces of at most `size` bytes."""
    starts = range(0, len(frame), size)
    return [Piece(start // size, start + size >= len(frame), frame[start : start + size]) for start in starts]


class Reassembly:
    """Collects the pieces of one frame, which may arrive in any order and more than once."""

    def __init__(self) -> None:
        self.pieces: dict[int, Piece] = {}
        self.total: int | None = None
        """How many pieces the frame has. It is known once the last has arrived."""

    def add(self, piece: Piece) -> bytes | None:
        """Returns the frame if this piece completes it."""
        self.pieces[piece.place] = piece
        if piece.is_last:
            self.total = piece.place + 1
        if self.total is None or len(self.pieces) < self.total:
            return None
        return b"".join(piece.data for piece in sorted(self.pieces.values()))
