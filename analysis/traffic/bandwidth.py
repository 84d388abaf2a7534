"""Traffic over time: what each link carried in each window of rounds, and how long its receiver waited.

`intervals` reads a saved run, and `LiveRun` follows a run that is still being written.
"""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import PeerError
from ...protocol.serialization import checked
from ...store.folder import TRACE_LOG, WIRE_LOG
from ...store.log.bodies import Epoch, Header, PacketCounts, Samples, by_receiver
from ...store.log.records import MAGIC, Kind, LogReader, Rollback
from ...store.log.window import Window
from ...store.log.wire_log import EVENTS, Event, WireLog
from ...store.traffic.streams import RunStreams, link_waits, slow_links
from ..saved import SavedRun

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
    packet_bits: Integers
    """The bits of all packets sent, including retransmissions. Equal to `frame_bits` if no packet can be lost."""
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


class Intervals:
    """Turns a wire log's events, given in order, into intervals, by differencing the log's running totals."""

    def __init__(self, header: Header) -> None:
        self._streams = RunStreams(header)
        self._arcs, self._period = header.arcs, header.plan.period
        self._in_arc_order = np.argsort(by_receiver(header.arcs))
        self._epoch: Epoch | None = None
        self._counted: PacketCounts | None = None
        self._connections: dict[tuple[int, int, int], int] = {}
        self._before: dict[str, Integers] = {}
        self._origin: float | None = None
        self._ended = 0.0

    def take(self, event: Event) -> Interval | None:
        match event:
            case Epoch():
                self._epoch, self._counted, self._connections, self._origin = event, None, {}, None
                self._before = {"wire": np.array([wire for _, wire in event.handshakes] or 0)}
            case PacketCounts():
                self._counted = event
            case Window():
                return self._interval(event)
        return None

    def _gain(self, name: str, total: Integers) -> Integers:
        """Returns by how much a running total has grown since the last window."""
        before = self._before.get(name, 0)
        self._before[name] = np.maximum(total, before)
        return self._before[name] - before

    def _kernel_bytes(self, window: Window) -> Integers | None:
        for receiver, connection in window.connections.rows():
            self._connections[connection.sender, receiver, connection.serial] = connection.wire_bytes
        totals = Counter[tuple[int, int]]()
        for (sender, receiver, _), count in self._connections.items():
            totals[sender - 1, receiver - 1] += count
        return self._gain("wire", np.array([totals[i, j] for i, j in self._arcs.tolist()])) if totals else None

    def _interval(self, window: Window) -> Interval:
        epoch, links, order = self._epoch, window.delivered, self._in_arc_order
        self._streams.check(window)
        if epoch is None:
            raise PeerError("a window comes before any epoch")
        if self._origin is None:
            self._origin = self._ended = float(window.sent.origins.min())
        began, last = self._ended, window.arrival_times if links.offsets.size else window.send_times
        period = self._period if epoch.realtime or epoch.is_simulated else 0.0
        self._ended = max(float(last.max(initial=0.0)), self._origin + (window.end - epoch.round) * period, began)
        sent, lost = links.frames[order].astype(np.int64), np.zeros(len(order), np.int64)
        frames = packets = window.bytes_by_stream[self._streams.of_arc]
        if self._counted:
            sent, lost = self._gain("sent", self._counted.totals.sent), self._gain("lost", self._counted.totals.lost)
            packets = self._gain("packets", self._counted.totals.sent_bytes)
        wire = packets if epoch.counts_wire and self._counted else self._kernel_bytes(window)
        waits = link_waits(window) if epoch.has_timed_links else None
        return Interval(
            start=window.start,
            end=window.end,
            began=began,
            ended=self._ended,
            frames=window.exchanges,
            frame_bits=8 * frames,
            packet_bits=8 * packets,
            wire_bits=None if wire is None else 8 * wire,
            sent=sent,
            lost=lost,
            waits=None if waits is None else waits[order],
            late_rounds=len(set(window.late[:, 1].tolist())),
            shares_packets=epoch.shares_packets,
        )


def intervals(run: SavedRun) -> Iterator[Interval]:
    series = Intervals(run.header)
    with run.reading():
        yield from filter(None, (series.take(event) for event in run.wire.events()))


def _by_link(windows: Sequence[Interval]) -> Iterator[tuple[Any, ...]]:
    """Yields each link's frame bit/s, wire bit/s, packets sent and lost, and mean wait, over these windows."""
    seconds, frames = sum(window.seconds for window in windows), sum(window.frames for window in windows)
    columns = []
    for name, divisor in {"frame_bits": seconds, "wire_bits": seconds, "sent": 1, "lost": 1, "waits": frames}.items():
        parts = [getattr(window, name) for window in windows]
        is_known = all(part is not None for part in parts)
        columns.append((np.sum(parts, axis=0) / divisor).tolist() if is_known else repeat(None))
    return zip(*columns, strict=False)


def bandwidth_rows(run: SavedRun) -> Iterator[tuple[object, ...]]:
    """Yields a row for each window and link, in the order of `COLUMNS`."""
    arcs = (run.header.arcs + 1).tolist()
    for window in intervals(run):
        when = window.start, window.end, round(window.began, 6), round(window.ended, 6)
        for arc, (frame, wire, sent, lost, wait) in zip(arcs, _by_link([window]), strict=True):
            rates = round(frame, 3), wire and round(wire, 3)
            yield *when, *arc, *rates, int(sent), int(lost), wait and round(wait, 6), window.late_rounds


_RECENT_SECONDS, _MOST_RECENT = 3.0, 200


class LinkState(Struct, frozen=True, rename={"sender": "from", "receiver": "to"}):
    """What one link carried in the last few seconds. A figure that was not measured is None."""

    sender: int
    receiver: int
    frame_bits_per_second: float
    wire_bits_per_second: float | None
    wait_seconds: float | None
    """The receiver's mean wait per frame."""
    loss: float
    is_slow: bool
    """Whether this link is a bottleneck that delays the other links."""


class LiveState(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One line of `qdpd watch --json`."""

    round: int
    seconds: float
    epochs: int
    residual: float | None
    late_rounds: int
    links: list[LinkState]
    status: str
    message: str | None = None
    """How the run ended, once it has."""


class LiveRun:
    """Follows a run folder while it is being written. Each call of `look` reads only the new records."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._read_up_to = folder, dict.fromkeys((WIRE_LOG, TRACE_LOG), len(MAGIC))
        self.header: Header | None = None
        self._recent: deque[Interval] = deque(maxlen=_MOST_RECENT)
        self._late: dict[int, int] = {}
        """The number of late rounds in each window that had any, keyed by the window's first round."""
        self._residuals: dict[int, float] = {}
        """The residual in each traced round. A round that comes again after a rollback replaces the old one."""
        self._round, self._epochs, self._seconds = 0, 0, 0.0

    def look(self) -> None:
        """Reads what is new in the logs. Raises PeerError if they are damaged."""
        if self.header is None:
            self.header = WireLog(self._folder / WIRE_LOG).header
            if self.header is None:
                return
            self._intervals = Intervals(self.header)
        for kind, body in self._new_records(WIRE_LOG):
            if kind == Kind.ROLLBACK:
                self._round = checked(body, Rollback).round
                self._late = {start: count for start, count in self._late.items() if start < self._round}
                self._recent.clear()
            elif kind in EVENTS and (interval := self._intervals.take(checked(body, EVENTS[kind]))):
                self._add(interval)
            self._epochs += kind == Kind.EPOCH
        for kind, body in self._new_records(TRACE_LOG):
            if kind == Kind.SAMPLES:
                samples = checked(body, Samples)
                self._residuals.update(zip(samples.rounds, samples.residual.tolist(), strict=False))

    def _new_records(self, log: str) -> Iterator[tuple[int, Any]]:
        for entry, body in LogReader(self._folder / log).records(offset=self._read_up_to[log]):
            self._read_up_to[log] = entry.end
            yield entry.kind, body

    def _add(self, interval: Interval) -> None:
        self._round, self._seconds = interval.end, interval.ended
        if interval.late_rounds:
            self._late[interval.start] = interval.late_rounds
        self._recent.append(interval)
        while len(self._recent) > 1 and self._recent[1].began < interval.ended - _RECENT_SECONDS:
            self._recent.popleft()

    def residuals(self, count: int) -> list[float]:
        """Returns the residual at `count` evenly spaced rounds, from the last back to the first."""
        rounds = sorted(k for k in self._residuals if k <= self._round)
        places = np.searchsorted(rounds, np.linspace(rounds[-1], 0, count)) if rounds else ()
        return [self._residuals[rounds[place]] for place in places]

    def state(self) -> LiveState:
        return LiveState(
            round=self._round,
            seconds=self._seconds,
            epochs=self._epochs,
            residual=next(iter(self.residuals(1)), None),
            late_rounds=sum(self._late.values()),
            links=self._links(),
            status="running",
        )

    def _links(self) -> list[LinkState]:
        if not (self.header and (recent := self._recent)):
            return []
        slow, rows = [], zip((self.header.arcs + 1).tolist(), _by_link(recent), strict=True)
        waits = [window.waits for window in recent if window.waits is not None]
        if len(waits) == len(recent) and self.header.plan.network.waits:
            frames, seconds = sum(window.frames for window in recent), sum(window.seconds for window in recent)
            slow = slow_links(np.sum(waits, axis=0), frames, seconds)
        return [
            LinkState(sender, receiver, frame, wire, wait, min(1.0, lost / max(1, sent)), place in slow)
            for place, ((sender, receiver), (frame, wire, sent, lost, wait)) in enumerate(rows)
        ]
