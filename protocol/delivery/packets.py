"""The packets that carry frames over a medium that may lose them. docs/formats.md has their layouts.

A packet is a *body* inside an *envelope*. The body is a frame, or a piece of a long frame, and starts with the low bits
of the frame's sequence number. The envelope adds a flag that marks a retransmit request and, if the medium does not
provide them, the sender's number and a checksum.

On a medium that keeps order, an agent that has sent s frames can only receive frames s − 3 to s, so a 2-bit sequence
number is enough. On other media a stale frame 0 could be mistaken for frame 4, so the checksum covers the full number.

A bus, or a user's own transport, has the packet of `Wire`, which docs/protocol.md specifies:

    length (only on a bus, and only if frames vary in length) | head | body | check

The head says what kind of body follows. Only a `qdpd.Node` sends one; agents that have a coordinator omit it.
"""

import binascii
import zlib
from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Self, TypeAlias

from ..coding.frames import Layout, Schedule
from ..errors import InputError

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


class FlagEnvelope:
    """An envelope of one flag byte. The medium must keep order, drop corrupt packets and name their senders."""

    HEAD_BYTES = 1

    def wrap(self, number: int, is_request: bool, body: bytes) -> bytes:
        return bytes([is_request]) + body

    def open(self, data: bytes, sender: int | None, numbering: Numbering) -> Opened | None:
        """Returns None if the packet is malformed."""
        if len(data) < 2 or data[0] > 1 or sender is None:
            return None
        return Opened(sender, numbering(data[1:]), bool(data[0]), data[1:])


class CrcEnvelope:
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


Envelope: TypeAlias = FlagEnvelope | CrcEnvelope


class Piece(NamedTuple):
    place: int
    """The piece's index within the frame, from 0."""
    is_last: bool
    data: bytes

    @property
    def header(self) -> int:
        """The index and the flag as one number. Only lock-step delivery has another header, in retransmission.py."""
        return 2 * self.place + self.is_last

    @classmethod
    def of(cls, header: int, data: bytes) -> Self:
        return cls(header // 2, bool(header % 2), data)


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


EPOCH_BYTES = DIGEST_BYTES = CHECKSUM_BYTES = 4
TOP_LEVEL = 4
"""The highest level of a node's stop vote. With N agents, a vote is a number from 0 to TOP_LEVEL·N."""
_SHORT_CHECK_AGENTS = _SHORT_BYTES = 16
_MOST_PIECES = 128


def bus_check_bytes(agents: int, frame_bytes: int) -> int:
    return 2 if agents <= _SHORT_CHECK_AGENTS and frame_bytes <= _SHORT_BYTES else 4


class Origin(NamedTuple):
    """The fields that are encoded in a packet's checksum."""

    sender: int
    is_request: bool
    goes_on: bool
    """Whether the sender has more packets to send in this turn on the bus."""


class Check:
    """A packet's checksum: a CRC, XORed with a word that encodes the `Origin`, which thus takes no extra byte.

    Mode S sends its address in the same way. The check is weaker: with N agents, 4N in 65,536 random packets pass a
    CRC-16.
    """

    def __init__(self, agents: int, size: int, key: bytes) -> None:
        self.size, self.seed, self._modulus = size, int.from_bytes(key[:size]), 256**size
        self._crc: Callable[[bytes, int], int] = binascii.crc_hqx if size == 2 else zlib.crc32
        origins = map(Origin._make, product(range(1, agents + 1), (False, True), (False, True)))
        index_bytes = 2 if 4 * agents <= 2**16 else 4
        # Hashing with trailing zeros spreads the words apart, so one corrupt byte cannot turn one origin into another.
        self._words = {
            origin: self._crc(index.to_bytes(index_bytes) + bytes(128), 0) % self._modulus
            for index, origin in enumerate(origins)
        }
        self.origins = {word: origin for origin, word in self._words.items()}

    def seal(self, data: bytes, origin: Origin, unsent: bytes = b"") -> bytes:
        """Appends the checksum. It also covers `unsent`, bytes that the receiver must already know."""
        check: int = self._crc(unsent + data, self.seed) % self._modulus ^ self._words[origin]
        return data + check.to_bytes(self.size)

    def origin(self, packet: bytes, unsent: bytes = b"") -> Origin | None:
        """Returns the origin that the packet's checksum matches, or None if it matches none."""
        crc = self._crc(unsent + packet[: -self.size], self.seed) % self._modulus
        return self.origins.get(crc ^ int.from_bytes(packet[-self.size :]))


class NodePacket(NamedTuple):
    sender: int
    is_request: bool
    goes_on: bool
    head: int
    body: bytes


class Wire:
    """Writes and reads the packets of one plan's nodes. It keeps no state."""

    def __init__(self, layout: Layout, agents: int, degree: int, limit: int | None, is_bus: bool, key: bytes) -> None:
        """`degree` is the most neighbours that an agent has, and `limit` is `link.max_packet`."""
        schedule, self.is_bus = Schedule(layout), is_bus
        self.hello, self.told, self.checksum, self.piece = (TOP_LEVEL * agents + kind for kind in (1, 2, 3, 4))
        """The head values of the packets that hold no frame. Any lower head is a stop vote, and a frame follows it."""
        self.bitmap_bytes = (degree + 7) // 8
        self.is_addressed = is_bus and layout.is_per_link
        """Whether a byte before the frame names its receiver."""
        self.head_bytes = (self.piece.bit_length() + 7) // 8
        self._before_frame = self.is_addressed + (ACKNOWLEDGEMENT_BYTES if layout.streams == "acknowledged" else 0)
        self.body_bytes = {
            self.hello: EPOCH_BYTES + self.bitmap_bytes,
            self.told: DIGEST_BYTES,
            self.checksum: CHECKSUM_BYTES,
        }
        self.frame_body_bytes = self._before_frame + schedule.most_bytes
        self._limit = min(limit or 2**62, WHOLE_FRAME_BYTES if is_bus else 2**62)
        own_size = 3 if self._limit <= _SHORT_BYTES else 4
        self.check = Check(agents, bus_check_bytes(agents, schedule.most_bytes) if is_bus else own_size, key)
        longest = self.head_bytes + max(self.frame_body_bytes, *self.body_bytes.values()) + self.check.size
        codecs = schedule.first + schedule.later
        is_fixed = all(codec.has_fixed_length and codec.most_bytes == schedule.most_bytes for codec in codecs)
        self.length_bytes = int(is_bus and (longest > self._limit or not is_fixed))
        self._around = self.length_bytes + self.head_bytes + self.check.size
        self._piece_bytes = self._limit - self._around - 1
        if longest > self._limit and longest + self.length_bytes > _MOST_PIECES * self._piece_bytes:
            least = self._around + 1 + -(-(longest + self.length_bytes) // _MOST_PIECES)
            fix = f"Raise link.max_packet to {least}" if least <= WHOLE_FRAME_BYTES or not is_bus else "Use UDP"
            raise InputError(
                f"This plan's messages do not fit in {_MOST_PIECES} packets of {self._limit} bytes. {fix}."
            )

    def _seal(self, origin: Origin, head: int, body: bytes, unsent: bytes = b"") -> bytes:
        content = head.to_bytes(self.head_bytes) + body
        length = bytes([len(content) % 256]) if self.length_bytes else b""
        return self.check.seal(length + content, origin, unsent)

    def packets(self, sender: int, is_request: bool, head: int, body: bytes, unsent: bytes = b"") -> list[bytes]:
        """Returns the packet, or its pieces if it is too long."""
        whole = self._seal(Origin(sender, is_request, False), head, body, unsent)
        if len(whole) <= self._limit:
            return [whole]
        return [
            self._seal(Origin(sender, False, False), self.piece, bytes([piece.header]) + piece.data)
            for piece in split(whole, self._piece_bytes)
        ]

    def sizes(self, frame_bytes: int) -> list[int]:
        """Returns the lengths of the packets that carry a frame of this length."""
        return list(map(len, self.packets(1, False, 0, bytes(self._before_frame + frame_bytes))))

    def parts(self, packet: bytes) -> tuple[int, bytes]:
        """Returns the head and the body, both still unchecked."""
        content = packet[self.length_bytes : -self.check.size]
        return int.from_bytes(content[: self.head_bytes]), content[self.head_bytes :]

    def open(self, packet: bytes, unsent: bytes = b"") -> NodePacket | None:
        """Returns None if the packet is corrupt or belongs to another plan. On a bus, `unsent` is always empty."""
        head, body = self.parts(packet)
        is_whole = body and head <= self.piece and len(body) == self.body_bytes.get(head, len(body))
        origin = self.check.origin(packet, unsent) if is_whole else None
        return NodePacket(*origin, head, body) if origin else None

    def length(self, data: bytes) -> int | None:
        """Returns the length of the packet at the start of `data`, read from a bus, or None if the start is invalid."""
        if self.length_bytes:
            length = 1 + data[0] + self.check.size
            return length if self._around < length <= self._limit else None
        head = int.from_bytes(data[: self.head_bytes].ljust(self.head_bytes, b"\0"))
        return self._around + self.body_bytes.get(head, self.frame_body_bytes) if head < self.piece else None

    def continued(self, packet: bytes) -> bytes:
        """Returns the bus packet resealed with `goes_on` set, to say that more packets follow in this turn."""
        origin = self.check.origin(packet)
        assert origin
        return self.check.seal(packet[: -self.check.size], origin._replace(goes_on=True))


class Joiner:
    """Reassembles each sender's long packets. A joined packet has its own checksum, which detects mixed-up pieces.

    Pieces are kept until others replace them, so a retransmission fills the gaps that the first attempt left.
    """

    def __init__(self) -> None:
        self._pieces: dict[int, dict[int, Piece]] = {}

    def add(self, heard: NodePacket) -> bytes:
        """Adds a piece. Returns the joined packet, not yet verified, or b"" while a piece is missing."""
        added, pieces = Piece.of(heard.body[0], heard.body[1:]), self._pieces.setdefault(heard.sender, {})
        pieces[added.place] = added
        last = min((place for place, piece in pieces.items() if piece.is_last and place >= added.place), default=None)
        if last is None or any(index not in pieces for index in range(last)):
            return b""
        return b"".join(pieces[index].data for index in range(last + 1))
