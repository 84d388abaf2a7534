"""The codes' empirical entropy: what an ideal code for each stream's own frequencies would have sent."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from math import lgamma, log, log2

import numpy as np

from ..protocol.coding.frames import FrameCodec, Schedule

_MOST_LEVELS = 2**20
"""With more levels than this, few codes ever repeat, and their frequencies mean nothing."""
_MOST_PENDING_BYTES = 20_000


def _total_bits(counts: Iterable[int]) -> float:
    positive = [count for count in counts if count]
    total = sum(positive)
    return sum(count * log2(total / count) for count in positive)


class Entropy:
    """Counts the codes of one stream, and works out their entropy.

    Each vector's coordinates are pooled. Side floats count in full, and silence counts as a symbol. Indices count as if
    all sets of that size were equally likely.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._pending = Counter[tuple[FrameCodec, bytes, bytes]]()
        """How often each frame occurred, keyed by its codec, the packing's state before it, and its bytes."""
        self._codec, self._packing = schedule.first[0], b""
        self._codes: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._silent_frames, self._index_bits = 0, 0.0
        self._spoken: defaultdict[str, Counter[bool]] = defaultdict(Counter)

    def add(self, frames: Sequence[bytes]) -> None:
        """Takes the stream's frames of the next window."""
        schedule = self._schedule
        if schedule.layout.levels > _MOST_LEVELS and not schedule.layout.may_be_silent:
            return
        codec = self._codec
        for frame in frames:
            self._pending[codec, self._packing, frame] += 1
            if codec.remembers:
                self._packing = codec.read(self._packing, frame).state
            codec = codec.following
        self._codec = codec
        if len(self._pending) * schedule.most_bytes > _MOST_PENDING_BYTES:
            self._count_pending()

    def _count_pending(self) -> None:
        codes = defaultdict(list)
        for (codec, state, frame), times in self._pending.items():
            unpacked = codec.read(state, frame)
            self._silent_frames += 0 if any(unpacked.messages) else times
            for name, message in unpacked.by_channel:
                self._spoken[name][message is not None] += times
                if message and message.indices is not None:
                    n, k = self._schedule.layout.sizes[name], len(message.indices)
                    self._index_bits += times * (lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)) / log(2)
                if message and self._schedule.layout.levels <= _MOST_LEVELS:
                    codes[name, times].append(message.codes)
        for (name, times), vectors in codes.items():
            values, counts = np.unique(np.concatenate(vectors), return_counts=True)
            self._codes[name].update(dict(zip(values.tolist(), (times * counts).tolist(), strict=True)))
        self._pending.clear()

    def silent_frames(self) -> int:
        self._count_pending()
        return self._silent_frames

    def total_bits(self) -> float | None:
        layout = self._schedule.layout
        if layout.levels > _MOST_LEVELS:
            return None
        self._count_pending()
        side = sum(32 * layout.side_floats * spoken[True] for spoken in self._spoken.values())
        counts = [counter.values() for counter in (*self._codes.values(), *self._spoken.values())]
        return side + self._index_bits + sum(map(_total_bits, counts))
