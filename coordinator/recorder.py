"""Writes a run's logs and checkpoints, and takes them back to the last checkpoint."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..protocol.errors import InputError, PeerError
from ..protocol.records import MAGIC, Kind, heads, pack_record, read_record
from ..protocol.serial import dumps, loads
from ..protocol.window import WindowLog
from .folder import CHECKPOINT, SUMMARY, TRACE_LOG, WIRE_LOG, RunFolder, another_version, write_atomically
from .logs import Header, LogReader, LogWriter, WireLog
from .stop import StopHistory
from .tally import Tally
from .window import Snapshot, Window


@dataclass
class Totals:
    """What a log says besides its surviving windows. No rollback changes these."""

    epochs: list[dict[str, Any]] = field(default_factory=list)
    discarded_bytes: int = 0
    control_bytes: int | None = None
    refused_messages: int = 0


def replay(
    log: WireLog, until: float = np.inf, visit: Callable[[list[WindowLog], Tally], None] | None = None
) -> tuple[Tally, Totals]:
    """Counts a log afresh. Windows past round `until` count as discarded; `visit` sees the others."""
    assert log.header
    tally, totals = Tally(log.header.plan), Totals()
    for kind, body in log.events():
        if kind == Kind.EPOCH:
            totals.epochs.append(body)
        elif kind == Kind.CONTROL:
            totals.control_bytes, totals.refused_messages = body["bytes"], body["refused"]
        elif kind == Kind.WINDOW and body[0].end <= until:
            tally.add(totals.epochs[-1]["epoch"], body)
            if visit:
                visit(body, tally)
        else:
            voided = body if kind == Kind.WINDOW else [body]
            totals.discarded_bytes += sum(link.bytes for each in voided for link in each.links)
    return tally, totals


@dataclass
class Checkpoint:
    round: int = 0
    wire_size: int = 0
    trace_size: int = 0
    states: list[bytes] | None = None
    stop: bytes | None = None
    last: dict[str, Any] | None = None
    seconds: float = 0.0

    def stop_history(self) -> StopHistory:
        stored = loads(self.stop) if self.stop else {}
        return StopHistory(**{key: value for key, value in stored.items() if key in StopHistory.__annotations__})


def stored_checkpoint(folder: Path) -> Checkpoint:
    """That of round 0, if there is none or it is torn."""
    try:
        data = (folder / CHECKPOINT).read_bytes()
        file = io.BytesIO(data)
        body = read_record(file, next(heads(file, len(data))))
    except (OSError, PeerError, StopIteration):
        return Checkpoint()
    try:
        return Checkpoint(**body)
    except TypeError:
        raise another_version(folder, "this one cannot read its checkpoint") from None


class Recorder:
    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._wire = LogWriter(folder.path / WIRE_LOG)
        self._wire.lock()
        self._trace = LogWriter(folder.path / TRACE_LOG)
        self.header: Header | None = None
        self.checkpoint, self.totals = Checkpoint(), Totals()
        self.tally: Tally
        """There once the header is."""
        self.last: Snapshot | None = None
        self._earlier_control = Totals()
        self._repair: Callable[[], None] | None = None
        self.is_intact = True
        """Whether the logs, as `reopen` found them, reach the checkpoint and have no torn end."""

    @property
    def has_written(self) -> bool:
        """False while a resumed run's folder is still as it was found."""
        return self._repair is None

    def take_over(self) -> None:
        if self._repair:
            self._repair()
            self._repair = None

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A full disk or a second Ctrl-C must leave the two logs and the tally in step."""
        sizes, before = (self._wire.size, self._trace.size), (self.tally, self.last)
        try:
            yield
        except BaseException:
            self.tally, self.last = before
            self._wire.truncate(sizes[0])
            self._trace.truncate(sizes[1])
            raise

    def begin(self, header: Header, start: Snapshot) -> None:
        self.take_over()
        self.tally, self._checkpoint_tally = Tally(header.plan), Tally(header.plan)
        self.checkpoint.last = vars(start)
        self._wire.append(Kind.HEADER, header.as_dict())
        self.header, self.last = header, start

    def reopen(self, on_take_over: Callable[[], None]) -> None:
        """Goes back to the checkpoint on disk; to round 0 if the logs no longer reach that far.

        The folder is left as it is until the first epoch starts, so a resume that is refused changes nothing.
        """
        wire, trace = WireLog(self._folder.path / WIRE_LOG), LogReader(self._folder.path / TRACE_LOG)
        found, checkpoint = (wire.size, trace.size), stored_checkpoint(self._folder.path)
        try:
            intact = wire.intact_size()
            damaged = next((head for head in wire.heads() if head.offset >= intact), None)
            if damaged and intact < checkpoint.wire_size and not wire.is_torn(damaged):
                raise PeerError(f"the record at byte {intact} is damaged")
            wire.size, trace.size = intact, trace.intact_size()
            if wire.header:
                self.tally, self.totals = replay(wire, checkpoint.round)
            if not wire.header or self.tally.rounds < checkpoint.round or trace.size < checkpoint.trace_size:
                checkpoint, self.is_intact = Checkpoint(), False
                if wire.header:
                    self.tally, self.totals = replay(wire, 0)
        except PeerError as error:
            raise InputError(f"{self._folder.path} cannot be resumed: {error}. Run its scenario.toml afresh.") from None
        self.is_intact &= found == (wire.size, trace.size) and checkpoint.round > 0
        checkpoint.wire_size = min(checkpoint.wire_size, wire.size)
        self.header, self.checkpoint = wire.header, checkpoint
        self.last = Snapshot(**checkpoint.last) if checkpoint.last else None
        if self.header:
            self._checkpoint_tally = self.tally.copy()
        self._earlier_control = Totals([], 0, self.totals.control_bytes, self.totals.refused_messages)

        def repair() -> None:
            on_take_over()
            (self._folder.path / SUMMARY).unlink(missing_ok=True)
            self._folder.remove_drafts()
            self._wire.truncate(wire.size)
            self._trace.truncate(trace.size)
            self._store(checkpoint)
            self._void_the_rest()

        self._repair = repair

    def start_epoch(self, record: dict[str, Any]) -> None:
        self.take_over()
        self._wire.append(Kind.EPOCH, record)
        self.totals.epochs.append(record)

    def add(self, window: Window) -> None:
        tally, before = self.tally.copy(), self.tally.code_bits
        tally.add(self.totals.epochs[-1]["epoch"], window.logs)
        with self._all_or_nothing():
            self._wire.append(Kind.WINDOW, *map(vars, window.logs))
            if window.traced:
                # Frames within a window are near enough one length for a figure's axis.
                bits = np.interp(window.traced, (window.start, window.end), (before, tally.code_bits))
                self._sample(window.traced, window.x[:-1], window.gradient_sums[:-1], window.sent[:-1], bits)
            self.tally, self.last = tally, window.last

    def _sample(self, rounds: list[int], x: Any, gradient_sums: Any, sent: Any, code_bits: Any) -> None:
        repeats_x = np.array_equal(sent[:, :, : x.shape[2]], x)
        body = {
            "rounds": rounds,
            "x": x,
            "repeats_x": repeats_x,
            "sent": sent[:, :, x.shape[2] :] if repeats_x else sent,
            "residual": np.linalg.norm(gradient_sums, axis=1),
            "code_bits": code_bits,
        }
        self._trace.append(Kind.SAMPLES, body)

    def note_control(self, control_bytes: int | None, refused: int) -> None:
        earlier, totals = self._earlier_control, self.totals
        known = [count for count in (earlier.control_bytes, control_bytes) if count is not None]
        totals.control_bytes = sum(known) if known else None
        totals.refused_messages = earlier.refused_messages + refused
        if self.header and self.has_written:
            self._wire.append(Kind.CONTROL, {"bytes": totals.control_bytes, "refused": totals.refused_messages})

    def save(self, states: list[bytes], history: StopHistory, seconds: float) -> None:
        """The checkpoint is complete only once all that it builds on is on the disk."""
        self._wire.sync()
        self._trace.sync()
        sizes, last = (self._wire.size, self._trace.size), vars(self.last) if self.last else None
        checkpoint = Checkpoint(self.tally.rounds, *sizes, states, dumps(vars(history)), last, seconds)
        self._store(checkpoint)
        self.checkpoint, self._checkpoint_tally = checkpoint, self.tally.copy()

    def _store(self, checkpoint: Checkpoint) -> None:
        write_atomically(self._folder.path / CHECKPOINT, MAGIC + pack_record(Kind.CHECKPOINT, vars(checkpoint)))

    def _void_the_rest(self) -> None:
        checkpoint = self.checkpoint
        for log, size in ((self._wire, checkpoint.wire_size), (self._trace, checkpoint.trace_size)):
            if log.size > size:
                log.append(Kind.ROLLBACK, {"round": checkpoint.round, "offset": size})

    def roll_back(self) -> None:
        if self.header is None or not self.has_written:
            return
        before, last = self.tally.traffic()["link_bytes_total"], self.checkpoint.last
        with self._all_or_nothing():
            self._void_the_rest()
            self.tally, self.last = self._checkpoint_tally.copy(), Snapshot(**last) if last else None
        self.totals.discarded_bytes += before - self.tally.traffic()["link_bytes_total"]

    def end_trace(self) -> None:
        """The last state follows the checkpoint, so that a resumed run drops it."""
        if (last := self.last) and last.round and self.has_written:
            bits = np.array([float(self.tally.code_bits)])
            self._sample([last.round], last.x[None], last.gradient_sum[None], last.sent[None], bits)

    def close(self) -> None:
        self._wire.close()
        self._trace.close()
