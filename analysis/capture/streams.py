"""Follows one link's TCP connection through a capture: its bytes, its weight and, if plain, its frames."""

import heapq
from collections.abc import Callable, Sequence
from math import ceil
from zlib import crc32

from dpkt import tcp

from ...protocol.coding.frames import COUNT_MODULUS, count_of
from .packets import Segment

_SEQUENCE_SPACE = 2**32
_REMEMBERED_PACKETS = 256
_MOST_WAITING_SEGMENTS = 10_000
_GREETING_BYTES, _LONG, _COMMAND = 64, 2, 4
"""The greeting's length and two flag bits of ZMTP 3, which is ZeroMQ's wire protocol."""


class FrameCheck:
    """Compares one link's frames of one epoch with the log. It skips duplicates as the receiver did."""

    def __init__(self, logged: Sequence[int], first: int) -> None:
        """`logged` has the CRC-32 of each of the sender's frames."""
        self._logged, self._due = logged, first
        self.equal = 0
        self.first_difference: int | None = None

    def take(self, frame: bytes) -> None:
        due = self._due
        if due >= len(self._logged):  # Sent in a window that the run never recorded.
            return
        if frame and count_of(frame) == due % COUNT_MODULUS:
            self._due += 1
            right = crc32(frame) == self._logged[due]
            self.equal += right
        else:
            right = crc32(frame) in self._logged[max(0, due - COUNT_MODULUS + 1) : due]
        if not right and self.first_difference is None:
            self.first_difference = due


class Messages:
    """Cuts a plain ZMTP stream into its messages."""

    def __init__(self, take: Callable[[bytes], None]) -> None:
        self._take, self._unread, self._start = take, bytearray(), _GREETING_BYTES

    def feed(self, data: bytes) -> None:
        unread = self._unread
        unread += data
        while len(unread) > self._start:
            flags = unread[self._start]
            body = self._start + (9 if flags & _LONG else 2)
            end = body + int.from_bytes(unread[self._start + 1 : body])
            if len(unread) < end:
                return
            if not flags & _COMMAND:
                self._take(bytes(unread[body:end]))
            del unread[:end]
            self._start = 0


class Direction:
    """Puts one direction's payload in order. Each byte counts once, however often it was sent."""

    def __init__(self, messages: Messages | None = None) -> None:
        self.messages = messages
        """It becomes None as soon as a byte is missing from the capture."""
        self.origin: int | None = None
        self.payload_bytes = self.reached = 0
        self._waiting: list[tuple[int, int, bytes]] = []
        self._recent: dict[bytes, None] = {}

    def has_seen(self, segment: Segment) -> bool:
        if segment.fingerprint in self._recent:
            return True
        self._recent[segment.fingerprint] = None
        if len(self._recent) > _REMEMBERED_PACKETS:
            del self._recent[next(iter(self._recent))]
        return False

    def offset(self, segment: Segment) -> int:
        opens = bool(segment.flags & tcp.TH_SYN)
        if self.origin is None:
            self.origin, self.messages = segment.sequence + opens, self.messages if opens else None
        ahead = segment.sequence + opens - self.origin - self.reached
        return self.reached + (ahead + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE - _SEQUENCE_SPACE // 2

    def add(self, offset: int, segment: Segment) -> None:
        if segment.length:
            heapq.heappush(self._waiting, (offset, segment.length, segment.payload))
            self.drain(_MOST_WAITING_SEGMENTS)

    def drain(self, keep: int = 0) -> None:
        """Takes what is next in order, and steps over a gap once more than `keep` segments wait behind it."""
        while self._waiting and (self._waiting[0][0] <= self.reached or len(self._waiting) > keep):
            offset, length, payload = heapq.heappop(self._waiting)
            if (fresh := offset + length - max(offset, self.reached)) <= 0:
                continue
            if offset > self.reached or len(payload) < length:
                self.messages = None
            if self.messages:
                self.messages.feed(payload[length - fresh :])
            self.payload_bytes, self.reached = self.payload_bytes + fresh, offset + length


class Connection:
    def __init__(self, counted: int, cut_short: bool, frames: FrameCheck | None) -> None:
        """The ledger `counted` this much payload. If it was `cut_short`, more may have followed its last count."""
        self.down, self.up = Direction(Messages(frames.take) if frames else None), Direction()
        self._limit = counted if cut_short else None
        self.wire_bytes = self.resent_wire_bytes = self.later_wire_bytes = self.repeated_packets = 0
        self._ended = False
        self._segment_bytes = 2**16

    def add(self, segment: Segment, downstream: bool) -> None:
        direction = self.down if downstream else self.up
        if direction.has_seen(segment):
            self.repeated_packets += 1
            return
        if segment.flags & tcp.TH_SYN:
            self._note_segment_size(segment.options)
        offset, before = direction.offset(segment), direction.reached
        # The kernel hands a capture several segments as one packet, where the network card cuts or joins them.
        pieces = max(1, ceil(segment.length / max(1, self._segment_bytes - len(segment.options))))
        weight = segment.length + pieces * segment.header_bytes
        beyond = downstream and self._limit is not None and segment.length > 0 and offset >= self._limit
        self._ended = self._ended or beyond or bool(segment.flags & (tcp.TH_FIN | tcp.TH_RST))
        direction.add(offset, segment)
        if self._ended:
            self.later_wire_bytes += weight
            return
        self.wire_bytes += weight
        if segment.length and offset < before:
            self.resent_wire_bytes += weight

    def _note_segment_size(self, options: bytes) -> None:
        for option in tcp.parse_opts(options):
            if option and option[0] == tcp.TCP_OPT_MSS and len(option[1]) == 2:
                self._segment_bytes = min(self._segment_bytes, int.from_bytes(option[1]))

    def payload_bytes(self) -> int:
        self.down.drain()
        if self._limit is None:
            return self.down.payload_bytes
        return self.down.payload_bytes - max(0, self.down.reached - self._limit)
