"""What a window adds where each link has its own stream: which frames were sent on it, and which were taken."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ..protocol.arrays import Floats
from ..protocol.logs import LinkNumbers
from ..protocol.serialization import Count

Table: TypeAlias = NDArray[np.uint32]


class LinkFrame(NamedTuple):
    round: int
    number: int
    base: int
    data: bytes
    time: float
    clipped: int = 0


def _by_link(frames: Sequence[LinkFrame], counts: Table) -> list[list[LinkFrame]]:
    each = iter(frames)
    return [list(islice(each, count)) for count in counts.tolist()]


class ByLink(Struct, frozen=True):
    """The tables are those of `LinkNumbers`, for all agents in order."""

    outgoing: Table
    """A row for each of the header's arcs."""
    incoming: Table
    """A row for each link, in the order of `Delivered`."""
    sent: Table
    taken: Table
    taken_data: bytes
    absent: list[Count] = []
    """The agents that gave no report, having died."""

    @classmethod
    def of(cls, logs: Sequence[LinkNumbers], absent: Sequence[int]) -> Self:
        return cls(
            np.array([row for log in logs for row in log.outgoing], np.uint32).reshape(-1, 4),
            np.array([row for log in logs for row in log.incoming], np.uint32).reshape(-1, 2),
            np.frombuffer(b"".join(log.sent for log in logs), "<u4").reshape(-1, 3),
            np.frombuffer(b"".join(log.taken for log in logs), "<u4").reshape(-1, 4),
            b"".join(log.taken_data for log in logs),
            list(absent),
        )

    def check(self, sent: int, taken: Table, rounds: int) -> None:
        shapes = self.outgoing.shape, self.incoming.shape, self.sent.shape, self.taken.shape
        if (
            shapes != ((len(taken), 4), (len(taken), 2), (sent, 3), (taken.sum(), 4))
            or self.outgoing[:, 0].sum() != sent
            or self.taken[:, 3].sum() != len(self.taken_data)
            or max(self.sent[:, 0].max(initial=0), self.taken[:, 0].max(initial=0)) >= rounds
        ):
            raise ValueError("a window's numbers of frames do not add up")

    def sent_frames(self, start: int, frames: Sequence[bytes], times: Floats, clips: Table) -> list[list[LinkFrame]]:
        rows = zip(self.sent.tolist(), frames, times.tolist(), clips.tolist(), strict=True)
        listed = [LinkFrame(start + k, n, base, data, time, clipped) for (k, n, base), data, time, clipped in rows]
        return _by_link(listed, self.outgoing[:, 0])

    def taken_frames(self, start: int, counts: Table, times: Floats) -> list[list[LinkFrame]]:
        rows = zip(self.taken.tolist(), np.cumsum(self.taken[:, 3]).tolist(), times.tolist(), strict=True)
        data = self.taken_data
        listed = [LinkFrame(start + k, n, base, data[end - size : end], time) for (k, n, base, size), end, time in rows]
        return _by_link(listed, counts)
