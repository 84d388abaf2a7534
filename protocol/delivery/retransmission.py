"""Delivery in lock-step over a medium that loses packets. An agent that has waited too long requests the frame again.

No agent sends frame k + 1 before it has every neighbour's frame k. So once an agent has sent s frames, counted from 0,
a neighbour's frame s − 1 is due, its frame s is early, and older ones are duplicates. Receiving a neighbour's frame k
also acknowledges the agent's own frames before k, and no neighbour can lack more than the agent's last two frames.
Hence no ACK packets are needed, and a lossless medium carries each frame once.

A retransmit request is the requester's own latest frame with a flag set, so it also repairs a loss in the other
direction. If frames are split into pieces, a request lists the missing pieces instead.
"""

import random
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import count

from ..coding.frames import COUNT_BITS, COUNT_MODULUS, count_of
from ..coding.stream import StreamCoder
from .base import Delivery, Packet, Received, Retransmission, RetransmitTiming
from .packets import PIECE_HEADER_BYTES, Envelope, Opened, Piece, Reassembly, split

_INDEX_BITS = 8 * PIECE_HEADER_BYTES - COUNT_BITS - 1
_AGENT_BYTES, _MOST_REQUESTED = 3, 256

_QUICK_REQUESTS, _BACKOFF, _MOST_BACKOFF = 8, 1.25, 64
"""After `_QUICK_REQUESTS` requests for a frame, each wait grows by `_BACKOFF`, up to `_MOST_BACKOFF` timeouts."""
_LONGER, _SHORTER = 1.3, 0.9
"""The timeout is multiplied by `_LONGER` after a needless retransmission, and by `_SHORTER` with each frame sent."""


class Retransmitting(Delivery):
    def __init__(
        self, encoder: StreamCoder, decoders: dict[int, StreamCoder], envelope: Envelope, timing: RetransmitTiming
    ) -> None:
        super().__init__(encoder, decoders)
        self._envelope, self._timing, self._jitter = envelope, timing, random.Random(encoder.stream.sender)
        self._missing: list[int] = []
        """The neighbours whose frame is due, and has not arrived."""
        self._early: dict[int, Received] = {}
        """Frames that arrived one exchange early, keyed by sender. They are queued when this agent next sends."""
        self._recent: dict[int, list[bytes]] = {}
        """The bodies of this agent's last two frames, keyed by number."""
        self._owed: dict[tuple[int, int], set[int]] = {}
        """The neighbours whose requests are not yet answered, keyed by the frame's number and the piece's index."""
        self._sent_at, self._durations = 0.0, deque([0.0], maxlen=2)
        """When the last frame was sent, and how long the last two exchanges took."""
        self._timeout, self._requests, self._overdue_at, self._owed_since = timing.timeout, 0, 0.0, 0.0

    def _bodies(self, number: int, frame: bytes) -> list[bytes]:
        """Returns the body of each packet that carries the frame."""
        return [frame]

    def _request_bodies(self, number: int) -> list[Packet]:
        """Returns the receivers and the body of each request for the missing frames."""
        return [(tuple(self._missing), self._recent[number][0])]

    def _requested_pieces(self, request: Opened) -> Iterable[int]:
        return [0]

    def _completed_frame(self, opened: Opened) -> bytes | None:
        """Returns the frame if this packet completes it."""
        return opened.body

    def send(self, frame: bytes, now: float) -> list[Packet]:
        number = self.encoder.number - 1
        self._recent[number] = self._bodies(number, frame)
        self._recent.pop(number - 2, None)
        for sender in self.neighbours:
            if sender in self._early:
                self.queues[sender].append(self._early.pop(sender))
            else:
                self._missing.append(sender)
        self._sent_at, self._requests = now, 0
        self._timeout = max(self._timing.timeout, _SHORTER * self._timeout)
        self._start_timer(now)
        fresh = [(self.neighbours, self._envelope.wrap(number, False, body)) for body in self._recent[number]]
        return [*self._answers(), *fresh]

    def _start_timer(self, now: float) -> None:
        """Sets when the frame is overdue. Jitter keeps two agents whose packets collided from colliding again."""
        quick = _QUICK_REQUESTS / (1 - self._timing.loss) ** 2
        backoff = min(_BACKOFF ** min(max(0, self._requests - quick), 100), _MOST_BACKOFF)
        self._overdue_at = now + self._timeout * backoff * self._jitter.uniform(1.0, 1.25)

    def _packet(self, receivers: Sequence[int], number: int, is_request: bool, body: bytes) -> Retransmission:
        heard_by = self.neighbours if self._timing.is_broadcast else receivers
        return Retransmission((heard_by, self._envelope.wrap(number, is_request, body)))

    def _answers(self) -> list[Packet]:
        owed, self._owed = sorted(self._owed.items()), {}
        return [
            self._packet(sorted(requesters), number, False, self._recent[number][piece])
            for (number, piece), requesters in owed
            if number in self._recent
        ]

    @property
    def next_time(self) -> float | None:
        return self._owed_since if self._owed else self._overdue_at if self._missing else None

    def retransmissions(self, now: float) -> list[Packet]:
        packets, number = self._answers(), self.encoder.number - 1
        if self._missing and now >= self._overdue_at:
            packets += [self._packet(receivers, number, True, body) for receivers, body in self._request_bodies(number)]
            self._requests += 1
            self._start_timer(now)
        return packets

    def whole_number(self, body: bytes) -> int:
        sent = self.encoder.number
        return sent - (sent - count_of(body)) % COUNT_MODULUS

    def receive(self, data: bytes, sender: int | None, now: float) -> int | None:
        opened = self._envelope.open(data, sender, self.whole_number)
        if opened is None or len(opened.body) > self._most_bytes + _MOST_REQUESTED:
            self.on_drop(sender, len(data), False)
            return None
        (sender, number, is_request, _), sent = opened, self.encoder.number
        if sender not in self.queues:  # On a shared medium, every agent's packets are heard.
            return None
        self.arrived[sender] += 1
        if is_request and number in self._recent:
            self._owed_since = self._owed_since if self._owed else now
            for piece in self._requested_pieces(opened):
                self._owed.setdefault((number, piece), set()).add(sender)
        is_due = number == sent - 1 and sender in self._missing
        if not (is_due or (number == sent and sender not in self._early)):
            self.on_drop(sender, len(data), True)
            self._lengthen_timeout(opened, now)
        elif frame := self._completed_frame(opened):
            if is_due:
                self._missing.remove(sender)
                if not self._missing:
                    self._durations.append(now - self._sent_at)
                self.queues[sender].append((frame, now))
                return sender
            self._early[sender] = frame, now
        return None

    def refuse(self, sender: int, frame: bytes) -> None:
        super().refuse(sender, frame)
        self._missing.append(sender)

    def _lengthen_timeout(self, duplicate: Opened, now: float) -> None:
        """Lengthens the timeout after a needless retransmission: the link is slow, and more requests would congest it.

        A duplicate proves nothing on a broadcast medium, where it may answer another agent's request, or on a medium
        that itself duplicates packets.
        """
        if not (duplicate.is_request or self._timing.is_broadcast or self._timing.may_duplicate):
            enough = 2 * max(*self._durations, now - self._sent_at if self._missing else 0.0)
            self._timeout = max(self._timeout, min(_LONGER * self._timeout, enough))


def _piece_body(number: int, piece: Piece) -> bytes:
    head = (number % COUNT_MODULUS << 1 | piece.is_last) << _INDEX_BITS | piece.place
    return head.to_bytes(PIECE_HEADER_BYTES) + piece.data


def _read_piece(body: bytes) -> Piece:
    head = int.from_bytes(body[:PIECE_HEADER_BYTES])
    return Piece(head % (1 << _INDEX_BITS), bool(head >> _INDEX_BITS & 1), body[PIECE_HEADER_BYTES:])


class RetransmittingPieces(Retransmitting):
    """Splits each frame into pieces, and retransmits only the lost pieces.

    A request is encoded as a piece whose index is that of the first missing piece. Its data is the number of the agent
    that should answer, followed by a bitmap of the missing pieces from that index on.
    """

    def __init__(
        self,
        encoder: StreamCoder,
        decoders: dict[int, StreamCoder],
        envelope: Envelope,
        timing: RetransmitTiming,
        size: int,
    ) -> None:
        super().__init__(encoder, decoders, envelope, timing)
        self._piece_bytes = size
        self._partial: dict[tuple[int, int], Reassembly] = {}
        """The frames that have arrived in part, keyed by sender and number."""

    def _bodies(self, number: int, frame: bytes) -> list[bytes]:
        return [_piece_body(number, piece) for piece in split(frame, self._piece_bytes)]

    def _request_bodies(self, number: int) -> list[Packet]:
        requests: list[Packet] = []
        for neighbour in self._missing:
            held = self._partial.get((neighbour, number)) or Reassembly()
            first = next(index for index in count() if index not in held.pieces)
            span = min((held.total or 1 << _INDEX_BITS) - first, _MOST_REQUESTED)
            missing = sum(1 << offset for offset in range(span) if first + offset not in held.pieces)
            data = neighbour.to_bytes(_AGENT_BYTES) + missing.to_bytes((missing.bit_length() + 7) // 8, "little")
            requests.append(((neighbour,), _piece_body(number, Piece(first, False, data))))
        return requests

    def _requested_pieces(self, request: Opened) -> Iterable[int]:
        first, _, data = _read_piece(request.body)
        if int.from_bytes(data[:_AGENT_BYTES]) != self.encoder.stream.sender:
            return []
        missing, end = int.from_bytes(data[_AGENT_BYTES:], "little"), len(self._recent[request.number])
        return [index for index in range(first, min(end, first + _MOST_REQUESTED)) if missing >> index - first & 1]

    def _completed_frame(self, opened: Opened) -> bytes | None:
        piece, key = _read_piece(opened.body), (opened.sender, opened.number)
        if opened.is_request or piece.place >= self._most_bytes:
            return None
        held = self._partial.get(key) or self._partial.setdefault(key, Reassembly())
        if piece.place not in held.pieces and opened.number < self.encoder.number:
            self._requests = 0  # The link works, so there is no reason to back off.
        if (frame := held.add(piece)) is not None:
            del self._partial[key]
        return frame
