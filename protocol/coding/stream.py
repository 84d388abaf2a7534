"""Streams: the sequences of frames that agents send, and the state with which each is encoded and decoded.

A stream has one sender, one or more receivers, and a layout. A broadcast is one stream with many receivers. Each link
is a separate stream if links are one-way, go down or lose frames permanently, or if the method sends different values
to each neighbour. Only `streams_from` divides an agent's links into streams and assigns their layouts.

A stream's frames are numbered from 1. Each is coded against its *base*: the state that an earlier frame left behind,
or the initial state if the base is 0. The base is the previous frame, except in acknowledged streams.
"""

import struct
import zlib
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Vector
from ..errors import PeerError
from ..plan import Plan
from ..quantizers.base import AnyRange
from ..serialization import SavedState
from .frames import COUNT_MODULUS, Layout, Schedule, Unpacked

_FLOAT = struct.Struct("<d").pack


class Stream(NamedTuple):
    sender: int
    receivers: tuple[int, ...]
    layout: Layout

    @property
    def name(self) -> str:
        """The stream's name in messages to the user."""
        return f"link {self.sender}:{self.receivers[0]}" if self.layout.is_per_link else f"agent {self.sender}"


def streams_from(plan: Plan, sender: int, receivers: Iterable[int]) -> list[Stream]:
    """Returns the streams on which an agent sends to these neighbours."""
    if plan.layout.is_per_link:
        return [Stream(sender, (receiver,), plan.layout_of(sender, receiver)) for receiver in receivers]
    return [Stream(sender, tuple(receivers), plan.layout)]


def is_link_up(plan: Plan, sender: int, receiver: int, round_number: int) -> bool:
    """Tells whether a link carries frames in this round. Both ends compute this from the plan, so they agree."""
    has_arc = plan.timeline.at(round_number).has_arc(sender, receiver)
    return has_arc and plan.network.is_up(sender, receiver, round_number)


class Coding(NamedTuple):
    quantizer: AnyRange | None
    """If None, frames are parsed into codes but not decoded to values, as when a user's quantizer is unavailable."""
    on_floats: bool
    """Whether vectors are plain floats and not arrays."""
    schedules: dict[int, Schedule]
    """The schedules built so far, keyed by `id(layout)`. Streams that share a schedule share its frame caches."""

    def schedule(self, layout: Layout) -> Schedule:
        if id(layout) not in self.schedules:
            self.schedules[id(layout)] = Schedule(layout, self.on_floats)
        return self.schedules[id(layout)]


class SavedStream(SavedState, frozen=True):
    """A stream's state between two frames. The fields are those of `StreamCoder`."""

    states: dict[str, Any]
    values: dict[str, Any]
    packing: bytes = b""


class StreamCoder:
    """Encodes or decodes one stream. The sender, each receiver and `--verify` keep their own coder, in equal states."""

    def __init__(self, stream: Stream, coding: Coding) -> None:
        self.stream, self.schedule = stream, coding.schedule(stream.layout)
        self._quantizer, self._on_floats = coding.quantizer, coding.on_floats
        self.values: dict[str, Vector] = {}
        """The latest decoded value of each channel that has been sent. It is updated in place."""
        self.reset()

    def reset(self) -> None:
        """Resets the coder to its state before the first frame."""
        self.number, self.lag = 0, 1
        """`number` is the latest frame's sequence number, and `number - lag` is that of its base."""
        self.codec = self.schedule.first[0]
        """The codec of the next frame."""
        self.packing = b""
        """The packing's state, which adapts to earlier frames."""
        self.states: dict[str, Any] = {}
        """The range's state for each channel."""
        if self._quantizer:
            for name, size in self.stream.layout.sizes.items():
                self.states[name] = self._quantizer.init(0.0 if self._on_floats else np.zeros(size))
        self.values.clear()
        self.has_saturated = False
        """Whether a frame was clipped so badly that the range can never catch up with the values."""
        self.bases = {0: self.save()} if self.stream.layout.streams == "acknowledged" else None
        """In an acknowledged stream, the state after each frame that may still serve as a base, in ascending order."""

    def write(
        self, values: Mapping[str, Vector], withheld: Container[str], rng: np.random.Generator
    ) -> tuple[bytes, int]:
        """Encodes the next frame. Returns it, and how many coordinates lay outside the range."""
        codec, quantizer, states, messages, clipped = self.codec, self._quantizer, self.states, [], 0
        assert quantizer
        for name in codec.channels:
            message = None if name in withheld else quantizer.encode(states[name], values[name], rng)
            messages.append(message)
            if message is not None:
                clipped += message[2]
            elif not quantizer.may_be_silent:
                continue
            self.values[name], states[name] = quantizer.decode(states[name], message)
        frame, self.packing = codec.write(self.packing, self.number % COUNT_MODULUS, tuple(messages))
        if clipped and not self.has_saturated:
            self.has_saturated = any(quantizer.has_lost(states[name], values[name]) for name in codec.channels)
        self.codec, self.number = codec.following, self.number + 1
        if self.bases:
            self._keep_base(self.bases)
        return frame, clipped

    def read(self, frame: bytes) -> Unpacked:
        """Decodes the next frame. A malformed one raises PeerError, and changes nothing."""
        codec, quantizer, states = self.codec, self._quantizer, self.states
        unpacked = codec.read(self.packing, frame)
        if quantizer:
            for name, message in unpacked.by_channel:
                if message is not None or quantizer.may_be_silent:
                    self.values[name], states[name] = quantizer.decode(states[name], message)
        self.codec, self.number, self.packing = codec.following, self.number + 1, unpacked.state
        if self.bases:
            self._keep_base(self.bases)
        return unpacked

    def _keep_base(self, bases: dict[int, SavedStream]) -> None:
        bases[self.number] = self.save()
        while (oldest := next(iter(bases))) < self.number - self.lag:  # No later frame has an earlier base.
            del bases[oldest]

    def seek(self, number: int, base: int) -> None:
        """Prepares to write or read the frame with this number and base. Raises PeerError if that base is not held."""
        if number == 1 and self.number:
            self.reset()
        if self.bases is None and base == self.number == number - 1:
            return
        if not self.bases or base not in self.bases or base >= number:
            raise PeerError(f"frame {number} builds on frame {base}, which is missing")
        self.restore(self.bases[base], number - 1)
        self.lag = number - base
        if quantizer := self._quantizer:
            self.states = {name: quantizer.copied(state) for name, state in self.states.items()}

    def checksum(self) -> int:
        """Returns the CRC-32 of the decoded values, which shows whether two machines decoded identical bits."""
        crc = 0
        for name in self.states:
            if name in self.values:
                value = self.values[name]
                crc = zlib.crc32(_FLOAT(value) if type(value) is float else np.asarray(value, "<f8").tobytes(), crc)
        return crc

    def save(self) -> SavedStream:
        return SavedStream(self.states.copy(), self.values.copy(), self.packing)

    def restore(self, saved: SavedStream, number: int) -> None:
        """Continues from a state that was saved after the frame with this number."""
        self.states.update(saved.states)
        self.values.clear()
        self.values.update(saved.values)
        self.number, self.codec = number, self.schedule.codec_after(number)
        self.packing = saved.packing if self.codec.remembers else b""
