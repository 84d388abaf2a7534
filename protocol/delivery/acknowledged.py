"""Asynchronous delivery, in which no lost frame is retransmitted. docs/formats.md has the packet's layout.

A quantizer's range depends on earlier frames, so one lost frame would normally desynchronize the decoder permanently.
Here each frame is coded against its *base*, the last frame that the receiver acknowledged. A packet names its frame,
its base, and the last frame that its sender decoded. The receiver decodes only the newest frame that has arrived.
"""

from typing import Any

from msgspec.structs import asdict

from ..coding.stream import SavedStream, StreamCoder
from ..errors import PeerError
from ..serialization import Count, SavedState, checked
from .base import Delivery, Packet, Received, Retransmission, SavedLink
from .packets import ACKNOWLEDGEMENT_BYTES, PIECE_HEADER_BYTES, Envelope, Piece, Reassembly, split

_MODULUS = 256
MOST_UNACKNOWLEDGED = 127
"""With this many frames unacknowledged, the sender repeats its newest frame and writes no further one."""
_LOCK_STEP_TRIP = 2
"""The round trip on a link with no delay: an acknowledgement arrives two steps after its frame was sent."""
_SMOOTHING = 0.1


class NumberedFrame(SavedState, frozen=True):
    number: Count
    base: int
    data: bytes


class SavedAcknowledgedLink(SavedLink, frozen=True):
    written: dict[int, tuple[SavedStream, Count]]
    """For each frame from the base on: the encoder's state after it, and the step at which it was last sent."""
    decoded: dict[int, SavedStream]
    """The decoder's state after each frame that the other end may still use as a base."""
    last: NumberedFrame
    pending: tuple[NumberedFrame, float] | None
    pieces: dict[int, bytes]
    """The newest frame's pieces so far, keyed by their headers."""
    progress: tuple[Count, Count, Count, int | float | None, Count | None, Count]
    """`Acknowledged`'s `_base`, `acknowledged`, `newest`, `_round_trip`, `_first_step` and `_confirmed_at`."""


class Acknowledged(Delivery):
    def __init__(
        self, encoder: StreamCoder, decoders: dict[int, StreamCoder], envelope: Envelope, piece_bytes: int | None
    ) -> None:
        """With `piece_bytes`, frames are split into pieces. A frame that lacks a piece is lost."""
        super().__init__(encoder, decoders)
        ((self._neighbour, self._decoder),) = decoders.items()
        self._envelope, self._piece_bytes = envelope, piece_bytes
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.acknowledged = self.newest = self._base = 0
        self._sent_at = {0: 0}
        """The step at which each frame from the base on was last sent."""
        self._last = NumberedFrame(0, 0, b"")
        self._pending: tuple[NumberedFrame, float] | None = None
        """The newest whole frame that is not yet decoded, and when it arrived."""
        self._partial = Reassembly()
        self._round_trip: float | None = None
        """A moving average of the steps from a frame to its acknowledgement."""
        self._first_step: int | None = None
        self._confirmed_at = 0
        """The step at which the base last advanced, which showed that the link works in both directions."""

    def prepare(self, step: int) -> bool:
        number = self.encoder.number
        if self._first_step is None:
            self._first_step = self._confirmed_at = step
        if has_room := number - self._base < MOST_UNACKNOWLEDGED:
            number += 1
            self.encoder.seek(number, self._base)
        self._sent_at[number] = step
        return has_room

    def send(self, frame: bytes, now: float) -> list[Packet]:
        self._last = NumberedFrame(self.encoder.number, self._base, frame)
        return self._packets(self._last)

    def retransmissions(self, now: float) -> list[Packet]:
        return list(map(Retransmission, self._packets(self._last)))

    def _packets(self, frame: NumberedFrame) -> list[Packet]:
        head = bytes([frame.number % _MODULUS, self._decoder.number % _MODULUS, frame.number - frame.base])
        parts = [frame.data]
        if size := self._piece_bytes:
            parts = [piece.header.to_bytes(PIECE_HEADER_BYTES) + piece.data for piece in split(frame.data, size)]
        return [(self.neighbours, self._envelope.wrap(frame.number, False, head + part)) for part in parts]

    def whole_number(self, body: bytes) -> int:
        return self.newest + (body[0] - self.newest + _MODULUS // 2) % _MODULUS - _MODULUS // 2

    def receive(self, data: bytes, sender: int | None, now: float) -> int | None:
        opened = self._envelope.open(data, sender, self.whole_number)
        if opened is None or opened.sender != self._neighbour or len(opened.body) <= ACKNOWLEDGEMENT_BYTES:
            self.on_drop(sender, len(data), False)
            return None
        sender, number, _, body = opened
        self.arrived[sender] += 1
        if number < self.newest:
            self.on_drop(sender, len(data), True)
            return None
        if (acknowledged := self.acknowledged + (body[1] - self.acknowledged) % _MODULUS) <= self.encoder.number:
            self.acknowledged = acknowledged
        if number > self.newest:
            self.newest, self._partial = number, Reassembly()
        if number <= (self._pending[0].number if self._pending else self._decoder.number):
            self.on_drop(sender, len(data), True)
        elif frame := self._completed_frame(body[ACKNOWLEDGEMENT_BYTES:]):
            self._pending = NumberedFrame(number, number - body[2], frame), now
            return sender
        return None

    def _completed_frame(self, part: bytes) -> bytes | None:
        if not self._piece_bytes:
            return part
        return self._partial.add(Piece.of(int.from_bytes(part[:PIECE_HEADER_BYTES]), part[PIECE_HEADER_BYTES:]))

    def take(self, sender: int, step: int) -> Received | None:
        if self.acknowledged > self._base:
            self._move_base(step)
        if self._pending is None:
            return None
        (frame, arrived), self._pending = self._pending, None
        decoder, taken = self._decoder, self._decoder.number
        try:
            decoder.seek(frame.number, frame.base)
            decoder.read(frame.data)
        except PeerError:
            decoder.seek(taken + 1, taken)
            self.on_drop(sender, len(frame.data), False)
            return None
        return frame.data, arrived

    def _move_base(self, step: int) -> None:
        trip, average = step - self._sent_at[self.acknowledged], self._round_trip
        self._round_trip = trip if average is None else average + _SMOOTHING * (trip - average)
        for number in range(self._base, self.acknowledged):
            del self._sent_at[number]
        self._base, self._confirmed_at = self.acknowledged, step

    def delay(self, step: int) -> float:
        """Returns half the round trip beyond lock-step's. Before any is measured, the link's age is used instead."""
        trip = self._round_trip
        if trip is None:
            trip = step - self._first_step if self._decoder.number and self._first_step is not None else 0
        return max(0.0, (min(trip, MOST_UNACKNOWLEDGED) - _LOCK_STEP_TRIP) / 2)

    def silence(self, step: int) -> int:
        return 0 if self._first_step is None else step - self._confirmed_at

    def save(self) -> SavedAcknowledgedLink:
        written, decoded = self.encoder.bases, self._decoder.bases
        numbers = self._base, self.acknowledged, self.newest
        assert written and decoded
        return SavedAcknowledgedLink(
            **asdict(super().save()),
            written={number: (written[number], step) for number, step in self._sent_at.items()},
            decoded=decoded,
            last=self._last,
            pending=self._pending,
            pieces={piece.header: piece.data for piece in self._partial.pieces.values()},
            progress=(*numbers, self._round_trip, self._first_step, self._confirmed_at),
        )

    def restore(self, saved: Any) -> None:
        super().restore(saved)
        link = checked(saved, SavedAcknowledgedLink)
        self.encoder.bases = {number: state for number, (state, _) in link.written.items()}
        self._sent_at = {number: step for number, (_, step) in link.written.items()}
        self._decoder.bases, self._last, self._pending = link.decoded, link.last, link.pending
        for header, data in link.pieces.items():
            self._partial.add(Piece.of(header, data))
        self._base, self.acknowledged, self.newest = link.progress[:3]
        self._round_trip, self._first_step, self._confirmed_at = link.progress[3:]
