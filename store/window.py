"""One window of rounds as the wire log stores it: what every agent sent, and what each link delivered and when.

The records here hold columns, and check that those fit together. store/streams.py splits a window into frames.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ..protocol.arrays import Floats, Integers
from ..protocol.errors import PeerError
from ..protocol.logs import AgentLog, Connection, LinkNumbers
from ..protocol.serialization import Count

Column: TypeAlias = NDArray[np.uint32]
WideColumn: TypeAlias = NDArray[np.uint64]
Offsets: TypeAlias = NDArray[np.float32]
_MOST_ROUNDS = 100_000


def boundaries(lengths: NDArray[np.integer]) -> Integers:
    """Returns where each of some consecutive runs of these lengths starts, and then where the last one ends."""
    found = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=found[1:])
    return found


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"a window's {what} do not add up")


class Sent(Struct, frozen=True):
    """What the agents sent. Some columns have an entry per agent, and the others one per frame, ordered by stream."""

    frames: Column
    """How many frames each agent sent."""
    origins: Floats
    """When each agent sent its first frame, in seconds of the run by its own clock."""
    decoded_crcs: Column
    strangers: Column
    data: bytes
    """All frames, end to end."""
    sizes: Column
    """The length of each frame, or one length for all."""
    offsets: Offsets
    """When each frame was sent, after its agent's origin."""
    clipped: Column
    """How many coordinates of each frame were clipped. It may be empty if none were."""

    def __post_init__(self) -> None:
        agents, total = (len(self.frames),), (int(self.frames.sum()),)
        by_agent = self.frames, self.origins, self.decoded_crcs, self.strangers
        _require(all(column.shape == agents for column in by_agent), "agents")
        _require(self.offsets.shape == total and self.clipped.shape in (total, (0,)), "frames")
        _require(self.sizes.shape in (total, (1,)), "frames")
        _require(self.sizes.all() and np.broadcast_to(self.sizes, total).sum() == len(self.data), "frames' lengths")


class Delivered(Struct, frozen=True):
    """What each link's receiver counted. Links are ordered by receiver and then by sender, and agents count from 1."""

    senders: Column
    receivers: Column
    frames: Column
    sizes: WideColumn
    """The bytes of those frames."""
    frames_crcs: Column
    decoded_crcs: Column
    resent_bytes: WideColumn
    refused: Column
    offsets: Offsets
    """When each of those frames arrived, after the receiver's origin. It is empty if the times were not logged."""

    def __post_init__(self) -> None:
        columns = self.receivers, self.frames, self.sizes, self.frames_crcs, self.decoded_crcs, self.resent_bytes
        _require(all(one.shape == (len(self.senders),) for one in (self.senders, self.refused, *columns)), "links")
        _require(self.offsets.shape in ((0,), (self.frames.sum(),)), "deliveries")


class Connections(Struct, frozen=True):
    """The medium's running totals for each connection."""

    receivers: Column
    hosts: list[str]
    counts: WideColumn
    """Each row has the numeric fields of a `Connection`, in order."""

    def __post_init__(self) -> None:
        _require(
            self.receivers.shape == (len(self.hosts),) and self.counts.shape == (len(self.hosts), 8), "connections"
        )

    def rows(self) -> list[tuple[int, Connection]]:
        listed = zip(self.receivers.tolist(), self.hosts, self.counts.tolist(), strict=True)
        return [(receiver, Connection(row[0], row[1], host, *row[2:])) for receiver, host, row in listed]


class ByLink(Struct, frozen=True):
    """What a window adds if each link is a stream of its own. The tables are those of `LinkNumbers`, for all agents."""

    outgoing: Column
    """It has a row for each of the header's arcs."""
    incoming: Column
    """It has a row for each link, in the order of `Delivered`."""
    sent: Column
    taken: Column
    taken_data: bytes
    absent: list[Count] = []
    """The agents that had died, and so gave no report."""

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

    def fits(self, sent: int, taken: Column, rounds: int) -> bool:
        """Tells whether the tables agree with the number of frames sent, those taken on each link, and the rounds."""
        shapes = self.outgoing.shape, self.incoming.shape, self.sent.shape, self.taken.shape
        return bool(
            shapes == ((len(taken), 4), (len(taken), 2), (sent, 3), (taken.sum(), 4))
            and self.outgoing[:, 0].sum() == sent
            and self.taken[:, 3].sum() == len(self.taken_data)
            and max(self.sent[:, 0].max(initial=0), self.taken[:, 0].max(initial=0)) < rounds
        )


class Window(Struct, frozen=True, dict=True):
    start: Count
    end: Count
    sent: Sent
    delivered: Delivered
    connections: Connections
    late: WideColumn
    """It has a row (agent, round) for each round that an agent ended late."""
    by_link: ByLink | None = None
    work: tuple[Count, Count] | None = None
    """How many gradients and Hessians all agents have taken since round 0."""

    def __post_init__(self) -> None:
        agents, links = len(self.sent.frames), self.delivered
        most = _MOST_ROUNDS if self.by_link else self.sent.frames.max(initial=0)
        _require(0 < self.end - self.start <= most and self.late.shape[1:] == (2,), "rounds")
        if self.by_link:
            _require(self.by_link.fits(len(self.sent.offsets), links.frames, self.end - self.start), "frames' numbers")
        numbers = links.senders, links.receivers, self.connections.receivers, self.late[:, 0]
        _require(all(((column >= 1) & (column <= agents)).all() for column in numbers), "agents' numbers")

    @classmethod
    def of(cls, logs: Sequence[AgentLog], absent: Sequence[int] = ()) -> Self:
        """Joins the logs of all agents, in order. Raises PeerError if they do not fit together."""
        try:
            parts = _sent(logs), _delivered(logs), _connections(logs), _late(logs)
            numbers = [log.numbers for log in logs if log.numbers]
            return cls(logs[0].start, logs[0].end, *parts, ByLink.of(numbers, absent) if numbers else None)
        except (ValueError, OverflowError) as error:
            raise PeerError(str(error)) from None

    @cached_property
    def _first_frames(self) -> list[int]:
        first: list[int] = boundaries(self.sent.frames).tolist()
        return first

    @cached_property
    def byte_boundaries(self) -> Integers:
        """Where each frame starts in `sent.data`, and then where the last one ends."""
        return boundaries(np.broadcast_to(self.sent.sizes, self.sent.offsets.shape))

    def frames(self, agent: int) -> list[bytes]:
        """Returns the frames that an agent sent, on all its streams."""
        first, stop, data = self._first_frames[agent - 1], self._first_frames[agent], self.sent.data
        return [data[begin:end] for begin, end in pairwise(self.byte_boundaries[first : stop + 1].tolist())]

    def stream_frames(self) -> Iterator[list[bytes]]:
        """Yields the frames of each stream in turn."""
        data = self.sent.data
        for first, stop in pairwise(boundaries(self.frames_by_stream).tolist()):
            yield [data[begin:end] for begin, end in pairwise(self.byte_boundaries[first : stop + 1].tolist())]

    def times(self, agent: int) -> Floats:
        """Returns when the agent sent each of those frames."""
        offsets = self.sent.offsets[self._first_frames[agent - 1] : self._first_frames[agent]]
        times: Floats = self.sent.origins[agent - 1] + offsets.astype(np.float64)
        return times

    @property
    def clipped_by_agent(self) -> Integers:
        """How many coordinates each agent clipped."""
        if not self.sent.clipped.size:
            return np.zeros(len(self.sent.frames), np.int64)
        return np.diff(boundaries(self.sent.clipped)[self._first_frames])

    @property
    def frames_by_stream(self) -> Column:
        """How many frames were sent on each stream. Streams are ordered by sender and then by receiver."""
        return self.by_link.outgoing[:, 0] if self.by_link else self.sent.frames

    @property
    def bytes_by_stream(self) -> Integers:
        if self.sent.sizes.size == 1:
            return self.frames_by_stream.astype(np.int64) * int(self.sent.sizes[0])
        return np.diff(self.byte_boundaries[boundaries(self.frames_by_stream)])

    @property
    def checksums_by_stream(self) -> Column:
        """The checksum of the decoded values that each stream's sender held at the window's end."""
        return self.by_link.outgoing[:, 1] if self.by_link else self.sent.decoded_crcs

    @property
    def absent(self) -> list[int]:
        """The agents that had died, and so gave no report."""
        return self.by_link.absent if self.by_link else []

    @property
    def exchanges(self) -> int:
        return self.end - self.start if self.by_link else int(self.sent.frames[0])


def _column(values: Sequence[object]) -> Column:
    return np.array(values, np.uint32)


def _sent(logs: Sequence[AgentLog]) -> Sent:
    counts = [len(log.offsets) // 4 for log in logs]
    _require(all(counts) or logs[0].numbers, "frames")
    even = [len(log.data) // count if count else 1 for log, count in zip(logs, counts, strict=True)]
    sizes, clipped = _column(even[:1]), _column([])
    if len(set(even)) > 1 or any(log.sizes for log in logs):
        by_agent = zip(logs, counts, even, strict=True)
        sizes = np.concatenate(
            [np.frombuffer(log.sizes, "<u4") if log.sizes else _column([size] * n) for log, n, size in by_agent]
        )
    if any(log.clipped for log in logs):
        clipped = np.frombuffer(b"".join(log.clipped or bytes(len(log.offsets)) for log in logs), "<u4")
    return Sent(
        _column(counts),
        np.array([log.time for log in logs]),
        _column([log.decoded_crc for log in logs]),
        _column([log.strangers for log in logs]),
        b"".join(log.data for log in logs),
        sizes,
        np.frombuffer(b"".join(log.offsets for log in logs), "<f4"),
        clipped,
    )


def _delivered(logs: Sequence[AgentLog]) -> Delivered:
    links = [link for log in logs for link in log.links]
    return Delivered(
        _column([link.sender for link in links]),
        _column([agent for agent, log in enumerate(logs, 1) for _ in log.links]),
        _column([link.frames for link in links]),
        np.array([link.size for link in links], np.uint64),
        _column([link.frames_crc for link in links]),
        _column([link.decoded_crc for link in links]),
        np.array([link.resent_bytes for link in links], np.uint64),
        _column([link.refused for link in links]),
        np.frombuffer(b"".join(link.offsets for link in links), "<f4"),
    )


def _connections(logs: Sequence[AgentLog]) -> Connections:
    every = [connection for log in logs for connection in log.connections]
    counts = [
        (c.sender, c.serial, c.port, c.bytes_in, c.bytes_out, c.packets_in, c.packets_out, c.header_bytes)
        for c in every
    ]
    receivers = _column([agent for agent, log in enumerate(logs, 1) for _ in log.connections])
    return Connections(receivers, [c.host for c in every], np.array(counts, np.uint64).reshape(-1, 8))


def _late(logs: Sequence[AgentLog]) -> WideColumn:
    return np.array([(agent, k) for agent, log in enumerate(logs, 1) for k in log.late], np.uint64).reshape(-1, 2)
