"""The packets that carry frames over a medium that may lose them. docs/formats.md has their layouts.

A packet is a *body* inside an *envelope*. The body is a frame, or a piece of a long frame, and starts with the low bits
of the frame's sequence number. The envelope adds a flag that marks a retransmit request and, if the medium does not
provide them, the sender's number and a checksum.

On a medium that keeps order, an agent that has sent s frames can only receive frames s − 3 to s, so a 2-bit sequence
number is enough. On other media a stale frame 0 could be mistaken for frame 4, so the checksum covers the full number.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

WHOLE_FRAME_BYTES = 64
"""If a run's frames can be longer than this, all of them are split into pieces."""
PIECE_HEADER_BYTES = 3
"""The size of a piece's header: its index, a last-piece flag and, in lock-step, the frame's 2-bit sequence number."""
ACKNOWLEDGEMENT_BYTES = 3
"""The size of an acknowledged stream's header: sequence number, acknowledgement, and distance back to the base."""

Numbering: TypeAlias = Callable[[bytes], int]
"""Recovers a frame's full sequence number from the low bits that start a body, assuming that the body is not stale."""


class Opened(NamedTuple):
    sender: int
    number: int
    is_request: bool
    """Whether this is a retransmit request for the receiver's frame with the same `number`."""
    body: bytes


class Flagged:
    """An envelope of one flag byte. The medium must keep order, drop corrupt packets and name their senders."""

    HEAD_BYTES = 1

    def wrap(self, number: int, is_request: bool, body: bytes) -> bytes:
        return bytes([is_request]) + body

    def open(self, data: bytes, sender: int | None, numbering: Numbering) -> Opened | None:
        """Returns None if the packet is malformed."""
        if len(data) < 2 or data[0] > 1 or sender is None:
            return None
        return Opened(sender, numbering(data[1:]), bool(data[0]), data[1:])


class Checked:
    """An envelope for any medium: the sender's number and the request flag before the body, and a CRC-32 after it.

    The CRC also covers a key and the frame's full sequence number, neither of which is sent. It detects accidental
    corruption, but not forgery.
    """

    CHECK_BYTES = 4

    def __init__(self, agent: int, agents: int, key: bytes) -> None:
        """`key` distinguishes these streams from those of any other run, epoch or pair of agents."""
        self._agent, self._seed, self._head = agent, zlib.crc32(key), self.head_bytes(agents)

    @staticmethod
    def head_bytes(agents: int) -> int:
        return agents.bit_length() // 8 + 1

    @classmethod
    def claimed_sender(cls, data: bytes, agents: int) -> int:
        """Returns the sender's number from a packet's header, without verifying the CRC."""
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
    """The piece's index within the frame, from 0."""
    is_last: bool
    data: bytes


def split(frame: bytes, size: int) -> list[Piece]:
    starts = range(0, len(frame), size)
    return [Piece(start // size, start + size >= len(frame), frame[start : start + size]) for start in starts]


class Reassembly:
    """Collects the pieces of one frame, which may arrive in any order and more than once."""

    def __init__(self) -> None:
        self.pieces: dict[int, Piece] = {}
        self.total: int | None = None
        """How many pieces the frame has, or None until the last piece has arrived."""

    def add(self, piece: Piece) -> bytes | None:
        """Returns the frame if this piece completes it."""
        self.pieces[piece.place] = piece
        if piece.is_last:
            self.total = piece.place + 1
        if self.total is None or len(self.pieces) < self.total:
            return None
        return b"".join(piece.data for piece in sorted(self.pieces.values()))
