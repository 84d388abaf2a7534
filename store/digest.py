"""The run's digest: a SHA-256 hash of all codes, ordered by round, then stream, then frame. docs/formats.md defines it.

It takes the codes and not the bytes, so that no packing changes it. Reading them also yields each stream's code bits.
"""

import copy
import hashlib
from math import inf
from typing import Self

import numpy as np

from ..protocol.frame_rows import FrameRows, read_rounds
from ..protocol.stream import Coding
from .streams import RunStreams
from .window import Window

_FRAMES_AT_ONCE = 2**16
"""This bounds the memory that a window of a very large graph takes as Python objects."""


class Digest:
    def __init__(self, streams: RunStreams) -> None:
        self._streams, self._hash, layout = streams, hashlib.sha256(), streams.plan.layout
        self._rows = [FrameRows.for_reading(layout, names) for names in (layout.first_round, layout.later_rounds)]
        coding = Coding(None, False, {})
        self._schedules = [coding.schedule(stream.layout) for stream in streams.all]
        self._packings = [b""] * len(streams.all)
        """The packing's state for each stream's next frame."""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._hash, twin._packings = self._hash.copy(), list(self._packings)
        return twin

    def hexdigest(self) -> str:
        return self._hash.hexdigest()

    def add(self, window: Window) -> list[int]:
        """Hashes the next window, and returns each stream's code bits in it. Raises PeerError if it is malformed."""
        self._streams.check(window)
        return self._add_rows(window) or self.add_until(window, inf)

    def add_until(self, window: Window, until: float) -> list[int]:
        """Does the same for the window's rounds before `until`, one frame at a time."""
        sent, packings, update = self._streams.sent(window), self._packings, self._hash.update
        order = np.argsort(sent.rounds, kind="stable")[: np.count_nonzero(sent.rounds < until)]
        before = self._streams.plan.layout.frames_before(window.start)
        codecs = [schedule.codec_after(before) for schedule in self._schedules]
        bits, data = [0] * len(codecs), sent.data
        frames = np.column_stack([sent.streams, sent.first_bytes[:-1], sent.first_bytes[1:]])[order]
        for first in range(0, len(frames), _FRAMES_AT_ONCE):
            for stream, begin, end in zip(*frames[first : first + _FRAMES_AT_ONCE].T.tolist(), strict=True):
                codec = codecs[stream]
                codes, code_bits, packings[stream] = codec.canonical(packings[stream], data[begin:end])
                update(codes)
                bits[stream] += code_bits
                codecs[stream] = codec.following
        return bits

    def _add_rows(self, window: Window) -> list[int] | None:
        """The quick way, on arrays. Returns None if it does not apply or a frame is malformed, and changes nothing."""
        (first, later), sent, agents = self._rows, window.sent, self._streams.plan.agents
        if not (first and later):
            return None
        opening = int(window.start == 0)
        parts = [(first, opening), (later, window.end - window.start - opening)]
        sizes = [codec.size for exchanges, rounds in parts for codec in exchanges * rounds]
        if not (sent.sizes.reshape(agents if sent.sizes.size > 1 else 1, -1) == sizes).all():
            return None
        data, hashed = np.frombuffer(sent.data, np.uint8).reshape(agents, -1), self._hash.copy()
        for (exchanges, rounds), own in zip(parts, np.hsplit(data, [sum(sizes[: opening * len(first)])]), strict=True):
            for codes in read_rounds(exchanges, own, rounds):
                if codes is None:
                    return None
                hashed.update(np.ascontiguousarray(codes, "<i8").data)
        self._hash = hashed
        return [sum(rounds * codec.code_bits for exchanges, rounds in parts for codec in exchanges)] * agents
