"""Traffic over time: what each link carried in each window of rounds, and how long it kept its receiver waiting."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..protocol.arrays import Floats, Integers
from ..protocol.errors import PeerError
from ..store.bodies import Epoch, Header, by_receiver
from ..store.packets import PacketCounts, on_medium
from ..store.streams import RunStreams, link_waits
from ..store.window import Window
from ..store.wire_log import Event
from .saved import SavedRun

COLUMNS = (
    "start_round", "end_round", "start_seconds", "end_seconds", "from", "to",
    "frame_bits_per_second", "wire_bits_per_second", "packets_sent", "packets_lost", "wait_seconds", "late_rounds",
)  # fmt: skip


class Interval(NamedTuple):
    """The traffic of one window of rounds. Each array has an entry for each of the header's arcs."""

    start: int
    end: int
    began: float
    ended: float
    frames: int
    frame_bits: Integers
    wire_bits: Integers | None
    """The bits on the wire, without a bus's start and stop bits. None if they were not measured."""
    sent: Integers
    lost: Integers
    waits: Floats | None
    """The seconds that the receiver waited, summed over the frames."""
    late_rounds: int
    shares_packets: bool

    @property
    def seconds(self) -> float:
        return max(self.ended - self.began, 1e-9)

    def in_all(self, arcs: Integers, bits: Integers) -> float:
        """Returns the bit rate of the whole medium, on which a shared packet counts once."""
        return on_medium(arcs, bits, self.shares_packets) / self.seconds


class Intervals:
    """Turns a wire log's events, taken in order, into intervals. The log has running totals, which it subtracts."""

    def __init__(self, header: Header) -> None:
        self._streams = RunStreams(header)
        self._arcs, self._period = header.arcs, header.plan.period
        self._in_arc_order = np.argsort(by_receiver(header.arcs))
        self._epoch: Epoch | None = None

    def _start(self, epoch: Epoch) -> None:
        self._epoch, zeros = epoch, np.zeros(len(self._arcs), np.int64)
        self._counted: PacketCounts | None = None
        self._connections: dict[tuple[int, int, int], int] = {}
        self._before = {"sent": zeros, "lost": zeros, "wire": zeros + ([wire for _, wire in epoch.handshakes] or 0)}
        self._origin: float | None = None
        self._ended = 0.0

    def take(self, event: Event) -> Interval | None:
        match event:
            case Epoch():
                self._start(event)
            case PacketCounts():
                self._counted = event
            case Window():
                return self._interval(event)
        return None

    def _gain(self, name: str, total: Integers) -> Integers:
        gain, self._before[name] = np.maximum(total - self._before[name], 0), np.maximum(total, self._before[name])
        return gain

    def _wire_bytes(self, epoch: Epoch, window: Window) -> Integers | None:
        if epoch.counts_wire and self._counted:
            return self._gain("wire", self._counted.totals.sent_bytes)
        for receiver, connection in window.connections.rows():
            self._connections[connection.sender, receiver, connection.serial] = connection.wire_bytes
        if not self._connections:
            return None
        totals = Counter[tuple[int, int]]()
        for (sender, receiver, _), count in self._connections.items():
            totals[sender - 1, receiver - 1] += count
        return self._gain("wire", np.array([totals[i, j] for i, j in self._arcs.tolist()]))

    def _interval(self, window: Window) -> Interval:
        epoch, links, order = self._epoch, window.delivered, self._in_arc_order
        self._streams.check(window)
        if epoch is None:
            raise PeerError("a window comes before any epoch")
        if self._origin is None:
            self._origin = self._ended = float(window.sent.origins.min())
        began = self._ended
        last = np.repeat(window.sent.origins, window.sent.frames) + window.sent.offsets
        if links.offsets.size:
            last = np.repeat(window.sent.origins[links.receivers - 1], links.frames) + links.offsets
        due = self._origin + (window.end - epoch.round) * self._period * (epoch.realtime or epoch.is_simulated)
        self._ended = max(float(last.max(initial=0.0)), due, began)
        sent, lost = links.frames[order].astype(np.int64), np.zeros(len(order), np.int64)
        if self._counted:
            sent, lost = self._gain("sent", self._counted.totals.sent), self._gain("lost", self._counted.totals.lost)
        wire, waits = self._wire_bytes(epoch, window), link_waits(window) if epoch.has_timed_links else None
        return Interval(
            window.start,
            window.end,
            began,
            self._ended,
            window.exchanges,
            8 * window.bytes_by_stream[self._streams.of_arc],
            None if wire is None else 8 * wire,
            sent,
            lost,
            None if waits is None else waits[order],
            len(set(window.late[:, 1].tolist())),
            epoch.shares_packets,
        )


def intervals(run: SavedRun) -> Iterator[Interval]:
    series = Intervals(run.header)
    with run.reading():
        yield from filter(None, (series.take(event) for event in run.wire.events()))


def bandwidth_rows(run: SavedRun) -> Iterator[tuple[object, ...]]:
    """Yields a row for each window and link, in the order of `COLUMNS`."""
    arcs = (run.header.arcs + 1).tolist()
    for window in intervals(run):
        for place, arc in enumerate(arcs):
            yield (
                window.start,
                window.end,
                round(window.began, 6),
                round(window.ended, 6),
                *arc,
                round(float(window.frame_bits[place]) / window.seconds, 3),
                None if window.wire_bits is None else round(float(window.wire_bits[place]) / window.seconds, 3),
                int(window.sent[place]),
                int(window.lost[place]),
                None if window.waits is None else round(float(window.waits[place]) / window.frames, 6),
                window.late_rounds,
            )
