"""Splits the wire log's windows into the frames of each stream, and works out how long each link made agents wait.

A window stores broadcasts compactly: rounds and sequence numbers follow from the layout, and each receiver logs only a
count and a checksum, since it must have received what was sent. If each link is a separate stream, the window lists
every frame at both ends. Readers get the same `FrameTable` in both cases.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.coding.stream import Stream, streams_from
from ...protocol.errors import PeerError
from ..log.bodies import Header, by_receiver
from ..log.window import ByLink, Window, boundaries

T = TypeVar("T")


class LoggedFrame(NamedTuple):
    round: int
    number: int
    base: int
    data: bytes
    time: float
    """The frame's send time, or its arrival time in a table from `taken_frames`."""
    clipped: int


@dataclass(frozen=True, kw_only=True)
class FrameTable:
    """The frames of one window, as columns. Frames are ordered by stream, and then by sequence number."""

    first_frames: Integers
    """The index of each stream's first frame, followed by the total number of frames."""
    first_bytes: Integers
    """Where each frame starts in `data`, and then where the last one ends."""
    data: bytes
    rounds: Integers
    numbers: Integers
    bases: Integers
    times: Floats
    clipped: Integers

    @property
    def streams(self) -> Integers:
        """The index of each frame's stream."""
        return np.repeat(np.arange(len(self.first_frames) - 1), np.diff(self.first_frames))

    def of(self, stream: int) -> Iterator[LoggedFrame]:
        """Iterates over the frames of the stream with this index."""
        first, stop, data = self.first_frames[stream], self.first_frames[stream + 1], self.data
        frames = (data[begin:end] for begin, end in pairwise(self.first_bytes[first : stop + 1].tolist()))
        columns = self.rounds, self.numbers, self.bases, self.times, self.clipped
        rounds, numbers, bases, times, clipped = (column[first:stop].tolist() for column in columns)
        return map(LoggedFrame, rounds, numbers, bases, frames, times, clipped)

    def by_round(self, streams: Iterable[int]) -> Iterator[tuple[int, LoggedFrame]]:
        """Yields (stream index, frame) for the frames of these streams, ordered by round and then by stream."""
        frames = {stream: self.of(stream) for stream in streams}
        owners = self.streams[np.argsort(self.rounds, kind="stable")]
        return ((stream, next(frames[stream])) for stream in owners[np.isin(owners, list(frames))].tolist())


def taken_frames(window: Window) -> FrameTable | None:
    """Returns the frames decoded on each link of `window.delivered`. For broadcasts, which log none, returns None."""
    if not (listed := window.by_link):
        return None
    links, (rounds, numbers, bases, sizes) = window.delivered, listed.taken.astype(np.int64).T
    return FrameTable(
        first_frames=boundaries(links.frames),
        first_bytes=boundaries(sizes),
        data=listed.taken_data,
        rounds=window.start + rounds,
        numbers=numbers,
        bases=bases,
        times=window.arrival_times,
        clipped=np.zeros(len(rounds), np.int64),
    )


def _travel_times(window: Window, listed: ByLink) -> Floats:
    """Returns each link's mean latency in seconds, over the frames both sent and received within this window."""
    links, count = window.delivered, len(listed.incoming)
    # A frame is matched at both ends by its link's index in `delivered` and its sequence number.
    sent_on = np.repeat(np.lexsort((links.receivers, links.senders)), window.frames_by_stream)
    taken_on = np.repeat(np.arange(count), links.frames)
    keys = sent_on << 32 | listed.sent[:, 1], taken_on << 32 | listed.taken[:, 1]
    _, sent, taken = np.intersect1d(*keys, return_indices=True)
    trips = np.maximum(window.arrival_times[taken] - window.send_times[sent], 0.0).round(6)
    return np.bincount(sent_on[sent], trips, count) / np.maximum(np.bincount(sent_on[sent], minlength=count), 1)


class RunStreams:
    """The streams of one run, ordered by sender and then by receiver, as the log has them."""

    def __init__(self, header: Header) -> None:
        self.plan, arcs = header.plan, header.arcs + 1
        receivers = arcs[:, 1].tolist()
        firsts = np.searchsorted(arcs[:, 0], np.arange(1, self.plan.agents + 2)).tolist()
        self.all: list[Stream] = [
            stream
            for sender, (first, stop) in enumerate(pairwise(firsts), 1)
            for stream in streams_from(self.plan, sender, receivers[first:stop])
        ]
        self.senders = np.array([stream.sender for stream in self.all])
        self.of_arc = np.repeat(np.arange(len(self.all)), [len(stream.receivers) for stream in self.all])
        """The index of the stream on each of the header's arcs."""
        order = by_receiver(header.arcs)
        self.links, self.of_link = arcs[order], self.of_arc[order]
        """Each link's (sender, receiver) and the index of its stream, in the order of a window's `delivered`."""

    @cached_property
    def first_of_agent(self) -> list[int]:
        """The index of each agent's first stream, with the agents counted from 0."""
        first: list[int] = np.searchsorted(self.senders, np.arange(1, self.plan.agents + 1)).tolist()
        return first

    def by_agent(self, items: Sequence[T]) -> list[Sequence[T]]:
        """Splits a list with one item per stream into one list per sending agent."""
        return [items[first:stop] for first, stop in pairwise([*self.first_of_agent, len(self.all)])]

    def check(self, window: Window) -> None:
        """Raises PeerError unless the window has these streams, and a broadcast has a frame for every exchange."""
        layout, where, links = self.plan.layout, f"rounds {window.start} to {window.end - 1}", window.delivered
        if bool(window.by_link) != layout.is_per_link:
            raise PeerError(f"{where}: the frames are not of the plan's kind")
        expected = layout.frames_before(window.end) - layout.frames_before(window.start)
        if not window.by_link and (is_wrong := window.sent.frames != expected).any():
            raise PeerError(f"agent {int(is_wrong.argmax()) + 1}, {where}: there are not {expected} frames")
        if not np.array_equal(np.column_stack([links.senders, links.receivers]), self.links):
            raise PeerError(f"{where}: the links are not the graph's")

    def sent(self, window: Window) -> FrameTable:
        """Returns the frames that were sent on each stream. Raises PeerError if the window is not of this run."""
        self.check(window)
        if window.by_link:
            rounds, numbers, bases = window.by_link.sent.astype(np.int64).T
            rounds = window.start + rounds
        else:
            layout, rounds = self.plan.layout, np.arange(window.start, window.end)
            rounds = np.repeat(rounds, np.where(rounds, len(layout.later_rounds), len(layout.first_round)))
            bases = np.tile(layout.frames_before(window.start) + np.arange(len(rounds)), len(self.all))
            rounds, numbers = np.tile(rounds, len(self.all)), bases + 1
        return FrameTable(
            first_frames=boundaries(window.frames_by_stream),
            first_bytes=window.byte_boundaries,
            data=window.sent.data,
            rounds=rounds,
            numbers=numbers,
            bases=bases,
            times=window.send_times,
            clipped=window.sent.clipped.astype(np.int64) if window.sent.clipped.size else np.zeros_like(rounds),
        )

    def received_bytes(self, window: Window, until: int) -> int:
        """Returns the bytes of the frames that all receivers took in this window before round `until`."""
        if taken := taken_frames(window):
            return int(np.diff(taken.first_bytes)[taken.rounds < until].sum())
        sent = self.sent(window)
        by_stream = np.bincount(sent.streams, np.diff(sent.first_bytes) * (sent.rounds < until), len(self.all))
        return int(by_stream[self.of_link].sum())

    def start_time(self, window: Window, round_number: int) -> float:
        """Returns when the last agent began this round. In an asynchronous run, that is the round's scheduled time."""
        on_time = float(window.sent.origins.max()) + (round_number - window.start) * self.plan.period
        sent = self.sent(window)
        in_round = np.flatnonzero(sent.rounds == round_number)
        _, firsts = np.unique(sent.streams[in_round], return_index=True)
        return float(sent.times[in_round[firsts]].max()) if firsts.size and self.plan.network.waits else on_time


def link_waits(window: Window) -> Floats | None:
    """Returns each link's seconds of waiting, summed over the window's frames; or None if no times were logged.

    A frame's wait runs from when both ends had sent their frames until it arrived. So an agent that sends late, because
    it was itself kept waiting, adds nothing to its links' waits, and only the slow link stands out.
    """
    if window.by_link:
        return _travel_times(window, window.by_link) * window.exchanges
    sent, links, frames = window.sent, window.delivered, window.exchanges
    if not links.offsets.size or (sent.frames != frames).any() or (links.frames != frames).any():
        return None
    departures, arrivals = window.send_times.reshape(-1, frames), window.arrival_times.reshape(-1, frames)
    both_sent = np.maximum(departures[links.senders - 1], departures[links.receivers - 1])
    return np.asarray(np.maximum(arrivals - both_sent, 0.0).sum(axis=1))


def slow_links(waits: Floats, frames: int, seconds: float) -> list[int]:
    """Returns the links whose waits far exceed the median and are much of `seconds`, as indices, slowest first."""
    least = max(3 * float(np.median(waits)), 0.3 * seconds, 0.005 * frames) if len(waits) else 0.0
    return [place for place in np.argsort(-waits).tolist() if waits[place] > least]
