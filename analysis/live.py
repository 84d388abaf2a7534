"""Follows a run folder while it is being written. Each look reads only the records that are new."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from ..protocol.errors import PeerError
from ..protocol.serialization import checked
from ..store.bodies import Epoch, Header, Samples
from ..store.folder import TRACE_LOG, WIRE_LOG
from ..store.logs import MAGIC, Kind, Rollback, heads, read_record
from ..store.packets import PacketCounts
from ..store.streams import slow_links
from ..store.window import Window
from ..store.wire_log import WireLog
from .bandwidth import Interval, Intervals

_RECENT_SECONDS, _MOST_RECENT, _MOST_RESIDUALS = 3.0, 200, 2000
_EVENTS: dict[int, type[Epoch | PacketCounts | Window]] = {
    Kind.EPOCH: Epoch,
    Kind.PACKETS: PacketCounts,
    Kind.WINDOW: Window,
}


class LinkState(Struct, frozen=True, kw_only=True, rename={"sender": "from", "receiver": "to"}):
    """What one link carried in the last few seconds. A figure that was not measured is None."""

    sender: int
    receiver: int
    frame_bits_per_second: float
    wire_bits_per_second: float | None
    wait_seconds: float | None
    """How long the receiver waited for the mean frame."""
    loss: float
    is_slow: bool
    """Whether this link holds the others up."""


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


class _Tail:
    """Reads the records that have been appended to a log since the last call."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset = path, len(MAGIC)

    def new_records(self) -> Iterator[tuple[int, Any]]:
        size = self._path.stat().st_size if self._path.is_file() else 0
        if size > self._offset:
            with self._path.open("rb") as file:
                for head in heads(file, size, self._offset):
                    try:
                        body = read_record(file, head)
                    except PeerError:  # It is still being written.
                        return
                    self._offset = head.end
                    yield head.kind, body


class LiveRun:
    def __init__(self, folder: Path) -> None:
        self._folder, self._wire, self._trace = folder, _Tail(folder / WIRE_LOG), _Tail(folder / TRACE_LOG)
        self.header: Header | None = None
        self._recent: deque[Interval] = deque(maxlen=_MOST_RECENT)
        self._late: dict[int, int] = {}
        """The number of late rounds in each window that had any, keyed by the window's first round."""
        self._residuals: list[tuple[int, float]] = []
        self._round, self._epochs, self._seconds = 0, 0, 0.0

    def look(self) -> None:
        """Reads what is new in the logs. Raises PeerError if they are damaged."""
        if self.header is None:
            self.header = WireLog(self._folder / WIRE_LOG).header
            if self.header is None:
                return
            self._intervals = Intervals(self.header)
        for kind, body in self._wire.new_records():
            if kind == Kind.ROLLBACK:
                self._round = checked(body, Rollback).round
                self._late = {start: count for start, count in self._late.items() if start < self._round}
                self._recent.clear()
            elif kind in _EVENTS and (interval := self._intervals.take(checked(body, _EVENTS[kind]))):
                self._add(interval)
            self._epochs += kind == Kind.EPOCH
        for kind, body in self._trace.new_records():
            if kind == Kind.SAMPLES:
                self._add_residuals(checked(body, Samples))

    def _add(self, interval: Interval) -> None:
        self._round, self._seconds = interval.end, interval.ended
        if interval.late_rounds:
            self._late[interval.start] = interval.late_rounds
        self._recent.append(interval)
        while len(self._recent) > 1 and self._recent[1].began < interval.ended - _RECENT_SECONDS:
            self._recent.popleft()

    def _add_residuals(self, samples: Samples) -> None:
        """Rounds that come again after a rollback take the place of the old ones."""
        kept = [(k, value) for k, value in self._residuals if k < min(samples.rounds, default=0)]
        kept += zip(samples.rounds, samples.residual.tolist(), strict=False)
        if len(kept) > _MOST_RESIDUALS:
            places = np.searchsorted([k for k, _ in kept], np.linspace(0, kept[-1][0], _MOST_RESIDUALS // 2))
            kept = [kept[place] for place in np.unique(places).tolist()]
        self._residuals = kept

    def residuals(self, count: int) -> list[float]:
        """Returns the residual at `count` evenly spaced rounds, from the first to the last."""
        if not self._residuals:
            return []
        rounds, values = np.array(self._residuals).T
        return [float(values[place]) for place in np.searchsorted(rounds, np.linspace(0, rounds[-1], count))]

    def state(self) -> LiveState:
        return LiveState(
            round=self._round,
            seconds=self._seconds,
            epochs=self._epochs,
            residual=self._residuals[-1][1] if self._residuals else None,
            late_rounds=sum(self._late.values()),
            links=self._links(),
            status="running",
        )

    def _links(self) -> list[LinkState]:
        if not (self.header and (recent := self._recent)):
            return []
        seconds, frames = sum(window.seconds for window in recent), sum(window.frames for window in recent)

        def total(field: str) -> Any:
            columns = [getattr(window, field) for window in recent]
            return None if any(column is None for column in columns) else np.sum(columns, axis=0)

        bits, wire, sent, lost, waits = map(total, ("frame_bits", "wire_bits", "sent", "lost", "waits"))
        slow = [] if waits is None or not self.header.plan.network.waits else slow_links(waits, frames, seconds)
        return [
            LinkState(
                sender=sender,
                receiver=receiver,
                frame_bits_per_second=float(bits[place] / seconds),
                wire_bits_per_second=None if wire is None else float(wire[place] / seconds),
                wait_seconds=None if waits is None else float(waits[place] / frames),
                loss=float(min(1.0, lost[place] / max(1, sent[place]))),
                is_slow=place in slow,
            )
            for place, (sender, receiver) in enumerate((self.header.arcs + 1).tolist())
        ]
