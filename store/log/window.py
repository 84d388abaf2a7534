"""One window of rounds as the wire log stores it: what every agent sent, and what each link delivered and when.

The records here hold columns, and check that those fit together. store/traffic/streams.py splits a window into frames.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, TypeAlias

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple
from numpy.typing import NDArray

from ...protocol.arrays import Floats, Integers
from ...protocol.control.logs import AgentLog, Connection
from ...protocol.errors import PeerError
from ...protocol.serialization import Count

Column: TypeAlias = NDArray[np.uint32]
WideColumn: TypeAlias = NDArray[np.uint64]
Offsets: TypeAlias = NDArray[np.float32]
_MOST_ROUNDS = 100_000


def boundaries(lengths: NDArray[np.integer]) -> Integers:
    """Returns the offset at which each piece starts, followed by the total length."""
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
    """For each agent, the CRC-32 of its last decoded vectors as little-endian float64, in the order of `layout.sizes`.

    A vector that was never sent is left out. If each link has its own frames, this is 0, and `ByLink` has the CRCs.
    """
    strangers: Column
    """How many packets and connections each agent got from peers that are not its neighbours."""
    data: bytes
    """All frames, end to end."""
    sizes: Column
    """The length of each frame, or one length for all."""
    offsets: Offsets
    """Each frame's send time, in seconds after its sender's entry in `origins`."""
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
    """The total bytes of the frames that each link delivered."""
    frames_crcs: Column
    decoded_crcs: Column
    """The CRC-32 of the receiver's last decoded vectors. `frames_crcs` has that of the delivered frames."""
    resent_bytes: WideColumn
    refused: Column
    """The number of malformed packets. `resent_bytes` has the bytes of the duplicates."""
    offsets: Offsets
    """Each frame's arrival time after its receiver's entry in `Sent.origins`. It is empty if times were not logged."""

    def __post_init__(self) -> None:
        columns = self.receivers, self.frames, self.sizes, self.frames_crcs, self.decoded_crcs, self.resent_bytes
        _require(all(array.shape == (len(self.senders),) for array in (self.senders, self.refused, *columns)), "links")
        _require(self.offsets.shape in ((0,), (self.frames.sum(),)), "deliveries")


class Connections(Struct, frozen=True):
    """The medium's running totals for each connection."""

    receivers: Column
    hosts: list[str]
    counts: WideColumn
    """Each row has the numeric fields of a `Connection`, in order."""

    def __post_init__(self) -> None:
        count = len(self.hosts)
        _require(self.receivers.shape == (count,) and self.counts.shape == (count, 8), "connections")

    def rows(self) -> list[tuple[int, Connection]]:
        listed = zip(self.receivers.tolist(), self.hosts, self.counts.tolist(), strict=True)
        return [(receiver, Connection(row[0], row[1], host, *row[2:])) for receiver, host, row in listed]


class ByLink(Struct, frozen=True):
    """The extra tables of a window in which each link is a separate stream. They join all agents' `LinkNumbers`."""

    outgoing: Column
    """For each of the header's arcs: [frames in this window, decoded CRC, last number sent, last acknowledged]."""
    incoming: Column
    """For each link of `Delivered`: [last number decoded, highest number seen]."""
    sent: Column
    """For each frame of `Sent`: [round, number, base]. Rounds count from the window's start."""
    taken: Column
    taken_data: bytes
    """The decoded frames, concatenated by link. `taken` has a row for each: [round, number, base, length]."""
    absent: list[Count] = []
    """The agents that had died, and so gave no report. Their counts and CRCs are 0."""

    def fits(self, sent: int, taken: Column, rounds: int) -> bool:
        """Tells whether the tables match the number of frames sent, the number decoded per link, and the rounds."""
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
    """A row (agent, round) for each round that an agent finished late."""
    by_link: ByLink | None = None
    work: tuple[Count, Count] | None = None
    """How many gradients and Hessians all agents have evaluated since round 0."""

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
            late = _table([(agent, k) for agent, log in enumerate(logs, 1) for k in log.late], 2, np.uint64)
            parts = _sent(logs), _delivered(logs), _connections(logs), late, _by_link(logs, absent)
            return cls(logs[0].start, logs[0].end, *parts)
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

    def stream_frames(self) -> Iterator[list[bytes]]:
        """Yields the frames of each stream in turn."""
        data = self.sent.data
        for first, stop in pairwise(boundaries(self.frames_by_stream).tolist()):
            yield [data[begin:end] for begin, end in pairwise(self.byte_boundaries[first : stop + 1].tolist())]

    def times(self, agent: int) -> Floats:
        """Returns the send time of each of the agent's frames, over all its streams."""
        offsets = self.sent.offsets[self._first_frames[agent - 1] : self._first_frames[agent]]
        times: Floats = self.sent.origins[agent - 1] + offsets.astype(np.float64)
        return times

    @property
    def send_times(self) -> Floats:
        """When each frame of `sent` was sent, in seconds of the run."""
        return np.repeat(self.sent.origins, self.sent.frames) + self.sent.offsets

    @property
    def arrival_times(self) -> Floats:
        """When each frame of `delivered` arrived. This is valid only if arrival times were logged."""
        links = self.delivered
        return np.repeat(self.sent.origins[links.receivers - 1], links.frames) + links.offsets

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
        return self.by_link.absent if self.by_link else []

    @property
    def exchanges(self) -> int:
        return self.end - self.start if self.by_link else int(self.sent.frames[0])


def _column(values: Sequence[object]) -> Column:
    return np.array(values, np.uint32)


def _table(rows: Sequence[Sequence[int]], width: int, kind: type[np.integer] = np.uint32) -> NDArray[Any]:
    return np.array(rows, kind).reshape(-1, width)


def _joined(packed: Iterable[bytes], dtype: str = "<u4") -> NDArray[Any]:
    return np.frombuffer(b"".join(packed), dtype)


def _sent(logs: Sequence[AgentLog]) -> Sent:
    counts = [len(log.offsets) // 4 for log in logs]
    sizes = _joined(
        log.sizes or n * (len(log.data) // n).to_bytes(4, "little") for log, n in zip(logs, counts, strict=True) if n
    )
    clipped = _joined(log.clipped or bytes(len(log.offsets)) for log in logs)
    return Sent(
        frames=_column(counts),
        origins=np.array([log.time for log in logs]),
        decoded_crcs=_column([log.decoded_crc for log in logs]),
        strangers=_column([log.strangers for log in logs]),
        data=b"".join(log.data for log in logs),
        sizes=sizes[:1] if (sizes == sizes[:1]).all() else sizes,
        offsets=_joined((log.offsets for log in logs), "<f4"),
        clipped=clipped if clipped.any() else clipped[:0],
    )


def _delivered(logs: Sequence[AgentLog]) -> Delivered:
    links = [link for log in logs for link in log.links]
    return Delivered(
        senders=_column([link.sender for link in links]),
        receivers=_column([agent for agent, log in enumerate(logs, 1) for _ in log.links]),
        frames=_column([link.frames for link in links]),
        sizes=np.array([link.size for link in links], np.uint64),
        frames_crcs=_column([link.frames_crc for link in links]),
        decoded_crcs=_column([link.decoded_crc for link in links]),
        resent_bytes=np.array([link.resent_bytes for link in links], np.uint64),
        refused=_column([link.refused for link in links]),
        offsets=_joined((link.offsets for link in links), "<f4"),
    )


def _connections(logs: Sequence[AgentLog]) -> Connections:
    rows = [astuple(connection) for log in logs for connection in log.connections]
    receivers = _column([agent for agent, log in enumerate(logs, 1) for _ in log.connections])
    return Connections(receivers, [row[2] for row in rows], _table([row[:2] + row[3:] for row in rows], 8, np.uint64))


def _by_link(logs: Sequence[AgentLog], absent: Sequence[int]) -> ByLink | None:
    if not (numbers := [log.numbers for log in logs if log.numbers]):
        return None
    return ByLink(
        outgoing=_table([row for own in numbers for row in own.outgoing], 4),
        incoming=_table([row for own in numbers for row in own.incoming], 2),
        sent=_joined(own.sent for own in numbers).reshape(-1, 3),
        taken=_joined(own.taken for own in numbers).reshape(-1, 4),
        taken_data=b"".join(own.taken_data for own in numbers),
        absent=list(absent),
    )
