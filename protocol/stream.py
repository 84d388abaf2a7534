"""Follows one sender's frames. The sender, each neighbour and `--verify` run this same code."""

import zlib
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from .arrays import Vector
from .frames import FrameCodec, Messages, Schedule, Unpacked
from .quantizers.base import AnyRange


class Coding(NamedTuple):
    """What all streams of a run have in common."""

    schedule: Schedule
    quantizer: AnyRange | None
    """None reads the codes and leaves them undecoded, as when a user's quantizer is not at hand."""


class Stream:
    def __init__(self, coding: Coding) -> None:
        schedule, quantizer = coding
        self._quantizer = quantizer
        self.packing = b""
        """What the packing remembers."""
        self.states: dict[str, Any] = {}
        """The range's own state, for each channel."""
        if quantizer:
            sizes = schedule.layout.sizes.items()
            self.states = {name: quantizer.init(0.0 if schedule.on_floats else np.zeros(size)) for name, size in sizes}
        self.values: dict[str, Vector] = {}
        """The latest decoded value of each channel that has been sent."""

    def write(
        self,
        codec: FrameCodec,
        count: int,
        values: Mapping[str, Vector],
        withheld: Container[str],
        rng: np.random.Generator,
    ) -> tuple[bytes, int]:
        """The next frame, and how many coordinates lay outside the range."""
        assert self._quantizer
        encode, states, encoded, clipped = self._quantizer.encode, self.states, [], 0
        for name in codec.channels:
            message = None if name in withheld else encode(states[name], values[name], rng)
            encoded.append(message)
            if message:
                clipped += message[2]
        messages = tuple(encoded)
        frame, self.packing = codec.write(self.packing, count, messages)
        self._decode(codec, messages)
        return frame, clipped

    def read(self, codec: FrameCodec, frame: bytes) -> Unpacked:
        """Takes the next frame. A malformed one raises PeerError, and changes nothing."""
        unpacked = codec.read(self.packing, frame)
        self.packing = unpacked[2]
        self._decode(codec, unpacked[0])
        return unpacked

    def _decode(self, codec: FrameCodec, messages: Messages) -> None:
        if quantizer := self._quantizer:
            states, values = self.states, self.values
            for name, message in zip(codec.channels, messages):  # noqa: B905 (a keyword would slow every round)
                if message or quantizer.may_be_silent:
                    values[name], states[name] = quantizer.decode(states[name], message)

    def checksum(self) -> int:
        """CRC-32 of the decoded values, by which two machines show that they agree to the bit."""
        crc = 0
        for name in self.states:
            if name in self.values:
                crc = zlib.crc32(np.asarray(self.values[name], "<f8").tobytes(), crc)
        return crc

    def save(self) -> list[Any]:
        return [self.states, self.values, self.packing]

    def restore(self, saved: list[Any]) -> None:
        states, values, *packing = saved  # Format 1 has no packing's state.
        self.states.update(states)
        self.values.clear()
        self.values.update(values)
        self.packing = b"".join(packing)
