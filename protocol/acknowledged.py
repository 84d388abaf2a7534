"""A link on which nobody waits, and no lost frame is sent again. docs/formats.md has the packet's layout.

Theory of operation. A range remembers, so one lost frame would put a decoder out of step for good. Here each frame
is coded against the last state that the other end has acknowledged. Every packet says which frame it holds, which
that frame builds on, and which of the other end's was decoded last. The receiver decodes only the newest that has come.
"""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from .arrays import Vector
from .delivery import Packet
from .edges import Edge, Numbered, Taken, Written
from .envelopes import Envelope
from .repeats import PIECE_HEADER_BYTES, Repeat
from .stream import Coding, Stream

HEADER_BYTES = 3
"""The frame's number and the acknowledgement, each modulo 256; and how far back the base is."""
_MODULUS, MOST_UNACKNOWLEDGED = 256, 127
_LOCK_STEP_TRIP, _SMOOTHING = 2, 0.1
"""With no delay, an acknowledgement comes two steps after its frame."""


class Acknowledged(Edge):
    def __init__(self, neighbour: int, coding: Coding, envelope: Envelope, piece_bytes: int | None = None) -> None:
        """With `piece_bytes`, frames go in pieces. One that lacks a piece is lost."""
        super().__init__(neighbour, coding)
        self._envelope, self._piece_bytes = envelope, piece_bytes

    def reset(self) -> None:
        super().reset()
        self._written: dict[int, tuple[Stream, int]] = {0: (self.outgoing, 0)}
        """From the base on: the state after each frame, and the step at which it was last sent."""
        self._decoded = {0: self.incoming}
        """The states that the other end may still build on."""
        self._last, self._base = Numbered(0, 0, b""), 0
        self._pending: Taken | None = None
        self._pieces: dict[int, bytes] = {}
        """Of the newest frame, by index. The last piece's is odd, and the others' even."""
        self._trip: float | None = None
        self._first_waking: int | None = None
        self._confirmed_at = 0

    def send(
        self, values: Mapping[str, Vector], withheld: Container[str], rng: np.random.Generator, now: float, waking: int
    ) -> tuple[list[Packet], Written | None]:
        written = None
        if self._first_waking is None:
            self._first_waking = self._confirmed_at = waking
        if self.sent - self._base < MOST_UNACKNOWLEDGED:
            written = self._write(self._base, self._written[self._base][0], values, withheld, rng)
            self._last = written.numbered
        self._written[self.sent] = self.outgoing, waking
        number, base, frame = self._last
        head = bytes([number % _MODULUS, self.taken % _MODULUS, number - base])
        packets = [((self.neighbour,), self._envelope.wrap(number, False, head + part)) for part in self._split(frame)]
        return [packet if written else Repeat(packet) for packet in packets], written

    def _split(self, frame: bytes) -> list[bytes]:
        if not (size := self._piece_bytes):
            return [frame]
        return [
            (2 * index + (start + size >= len(frame))).to_bytes(PIECE_HEADER_BYTES) + frame[start : start + size]
            for index, start in enumerate(range(0, len(frame), size))
        ]

    def _number(self, body: bytes) -> int:
        return self.newest + (body[0] - self.newest + _MODULUS // 2) % _MODULUS - _MODULUS // 2

    def receive(self, data: bytes, now: float) -> None:
        opened = self._envelope.open(data, self.neighbour, self._number)
        if opened is None or opened.sender != self.neighbour or len(opened.body) <= HEADER_BYTES:
            self.on_drop(self.neighbour, len(data), False)
            return
        self.arrived += 1
        _, number, _, body = opened
        if number < self.newest:
            self.on_drop(self.neighbour, len(data), True)
            return
        if (acknowledged := self.acknowledged + (body[1] - self.acknowledged) % _MODULUS) <= self.sent:
            self.acknowledged = acknowledged
        if number > self.newest:
            self.newest, self._pieces = number, {}
        if number <= (self._pending[0].number if self._pending else self.taken):
            self.on_drop(self.neighbour, len(data), True)
        elif frame := self._joined(body[HEADER_BYTES:]):
            self._pending = Numbered(number, number - body[2], frame), now

    def _joined(self, part: bytes) -> bytes | None:
        if not self._piece_bytes:
            return part
        self._pieces[int.from_bytes(part[:PIECE_HEADER_BYTES])] = part[PIECE_HEADER_BYTES:]
        if max(self._pieces) != 2 * len(self._pieces) - 1:
            return None
        return b"".join(piece for _, piece in sorted(self._pieces.items()))

    def take(self, waking: int) -> Taken | None:
        if self.acknowledged > self._base:
            self._advance(waking)
        pending, self._pending = self._pending, None
        if pending is None:
            return None
        number, base, frame = numbered = pending[0]
        if base not in self._decoded:
            self.on_drop(self.neighbour, len(frame), False)
            return None
        if not self._read(numbered, self._decoded[base]):
            return None
        self._decoded = {each: state for each, state in self._decoded.items() if each >= base} | {number: self.incoming}
        return pending

    def _advance(self, waking: int) -> None:
        trip = waking - self._written[self.acknowledged][1]
        self._trip = trip if self._trip is None else self._trip + _SMOOTHING * (trip - self._trip)
        for number in range(self._base, self.acknowledged):
            del self._written[number]
        self._base, self._confirmed_at = self.acknowledged, waking

    def delay(self, waking: int) -> float:
        """Half the round trip. Until that is known, the time so far stands in for it."""
        trip = self._trip
        if trip is None:
            trip = waking - self._first_waking if self.taken and self._first_waking is not None else 0
        return max(0.0, (min(trip, MOST_UNACKNOWLEDGED) - _LOCK_STEP_TRIP) / 2)

    def silence(self, waking: int) -> int:
        return 0 if self._first_waking is None else waking - self._confirmed_at

    def save(self) -> list[Any]:
        written = {number: [state.save(), waking] for number, (state, waking) in self._written.items()}
        decoded = {number: state.save() for number, state in self._decoded.items()}
        counts = self._base, self.acknowledged, self.newest, self._trip, self._first_waking, self._confirmed_at
        return [*super().save(), written, decoded, self._last, self._pending, self._pieces, counts]

    def restore(self, saved: list[Any]) -> None:
        super().restore(saved)
        written, decoded, last, pending, self._pieces, counts = saved[-6:]
        self._written = {number: (self._restored(state), waking) for number, (state, waking) in written.items()}
        self._decoded = {number: self._restored(state) for number, state in decoded.items()}
        self._last, self._pending = Numbered(*last), pending and (Numbered(*pending[0]), pending[1])
        self._base, self.acknowledged, self.newest, self._trip, self._first_waking, self._confirmed_at = counts
