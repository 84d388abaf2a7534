"""Writes a run's logs and checkpoints, and rolls them back to the last checkpoint."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from msgspec.structs import replace

from ..protocol.arrays import Floats
from ..protocol.control.logs import PacketLog
from ..protocol.errors import InputError, PeerError
from ..protocol.files import write_atomically
from ..scenarios.problems.answer import Residual
from .folder import CHECKPOINT, SCENARIO, SUMMARY, TRACE_LOG, WIRE_LOG, RunFolder, stored_checkpoint
from .log.bodies import Checkpoint, ControlCounts, Epoch, Header, LinePacket, PacketCounts, Samples, Snapshot
from .log.records import MAGIC, Kind, LogReader, LogWriter, Rollback, pack_record
from .log.window import Window
from .log.wire_log import Totals, WireLog, replay
from .traffic.tally import Tally


def _spent(tally: Tally) -> tuple[int, int]:
    return tally.code_bits, tally.work[0]


class Recorder:
    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self._wire = LogWriter(folder.path / WIRE_LOG)
        self._wire.lock()
        self._trace = LogWriter(folder.path / TRACE_LOG)
        self.header: Header | None = None
        self.checkpoint, self.totals = Checkpoint(), Totals()
        self.tally: Tally
        """The running totals. This attribute is set once the header has been written or read."""
        self.last: Snapshot | None = None
        self._earlier_control = ControlCounts()
        self._reopened: tuple[int, int, str] | None = None
        """What `reopen` leaves for `take_over`: the intact sizes of the wire log and trace, and the scenario text."""
        self.is_intact = True
        """Whether the logs, as `reopen` found them, reach the checkpoint and have no half-written end."""

    @property
    def rounds(self) -> int:
        return self.tally.rounds if self.header else 0

    @property
    def has_written(self) -> bool:
        """Whether this process may have changed the folder. After `reopen`, it is False until `take_over`."""
        return self._reopened is None

    def take_over(self) -> None:
        """Applies the changes to the folder that `reopen` deferred."""
        if self._reopened is None:
            return
        wire_size, trace_size, scenario = self._reopened
        self.folder.write_manifest()  # Updates the format number, since an earlier release would skip new records.
        self.folder.write(SCENARIO, scenario)
        (self.folder.path / SUMMARY).unlink(missing_ok=True)
        self.folder.remove_drafts()
        self._wire.truncate(wire_size)
        self._trace.truncate(trace_size)
        self._store(self.checkpoint)
        self._void_the_rest()
        self._reopened = None

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Keeps the two logs and the tally consistent if a full disk or a second Ctrl-C interrupts a write."""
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
        self.tally, self._checkpoint_tally = Tally(header), Tally(header)
        self.checkpoint = replace(self.checkpoint, last=start)
        self._wire.append(Kind.HEADER, header)
        self.header, self.last = header, start

    def reopen(self, scenario: str) -> None:
        """Restores the state of the checkpoint on disk, or of round 0 if the logs do not reach the checkpoint.

        The folder is left as it is until the first epoch starts, so a resume that is refused changes nothing.
        """
        wire, trace = WireLog(self.folder.path / WIRE_LOG), LogReader(self.folder.path / TRACE_LOG)
        found, checkpoint = (wire.size, trace.size), stored_checkpoint(self.folder.path)
        try:
            intact, damaged = wire.intact_part()
            if damaged and intact < checkpoint.wire_size and not wire.is_torn(damaged):
                raise PeerError(f"the record at byte {intact} is damaged")
            wire.size, trace.size = intact, trace.intact_part()[0]
            if wire.header:
                self.tally, self.totals = replay(wire, checkpoint.round)
            if not wire.header or self.tally.rounds < checkpoint.round or trace.size < checkpoint.trace_size:
                checkpoint, self.is_intact = Checkpoint(), False
                if wire.header:
                    self.tally, self.totals = replay(wire, 0)
        except PeerError as error:
            raise InputError(f"{self.folder.path} cannot be resumed: {error}. Run its scenario.toml afresh.") from None
        self.is_intact &= found == (wire.size, trace.size) and checkpoint.round > 0
        self.checkpoint = replace(checkpoint, wire_size=min(checkpoint.wire_size, wire.size))
        self.header, self.last, self._earlier_control = wire.header, checkpoint.last, self.totals.control
        if self.header:
            self._checkpoint_tally = self.tally.copy()
        self._reopened = wire.size, trace.size, scenario

    def start_epoch(self, epoch: Epoch) -> None:
        self.take_over()
        self._wire.append(Kind.EPOCH, epoch)
        self.totals.epochs.append(epoch)

    def add(self, window: Window, x: Floats, gradient_sums: Floats, sent: Floats, steps: Residual | None) -> None:
        """Records a window. The arrays have an entry for each traced round, and one for the window's end."""
        tally, before = self.tally.copy(), _spent(self.tally)
        tally.add(self.totals.epochs[-1], window)
        with self._all_or_nothing():
            self._wire.append(Kind.WINDOW, window)
            if traced := tally.plan.traced_rounds(window.start, window.end):
                # Interpolation is exact enough for a figure, since a window's frames have similar lengths.
                ends = zip(before, _spent(tally), strict=True)
                spent = np.array([np.interp(traced, (window.start, window.end), pair) for pair in ends])
                self._trace.append(
                    Kind.SAMPLES,
                    Samples.of(traced, x[:-1], gradient_sums[:-1], sent[:-1], spent, steps and steps.part(slice(-1))),
                )
            step = steps and steps.part(slice(-1, None))
            self.tally, self.last = tally, Snapshot(window.end, x[-1].copy(), gradient_sums[-1], sent[-1].copy(), step)

    def note_packets(self, round_number: int, logs: Sequence[PacketLog]) -> None:
        assert self.header
        counts = PacketCounts.of(self.totals.epochs[-1].epoch, round_number, self.header.arcs, logs)
        self._wire.append(Kind.PACKETS, counts)
        self.totals.packets[counts.epoch] = counts

    def note_line(self, packets: Sequence[LinePacket], logs: Sequence[PacketLog]) -> None:
        """Records the packets that `qdpd listen` has captured since the last call, and the packet totals."""
        self._wire.append(Kind.LINE, packets)
        self.note_packets(self.rounds, logs)

    def note_control(self, counts: ControlCounts) -> None:
        """Records this process's control traffic, added to that from before a resume."""
        earlier = self._earlier_control
        known = [part.bytes for part in (earlier, counts) if part.bytes is not None]
        self.totals.control = ControlCounts(sum(known) if known else None, earlier.refused + counts.refused)
        if self.header and self.has_written:
            self._wire.append(Kind.CONTROL, self.totals.control)

    def save(self, checkpoint: Checkpoint) -> None:
        """Stores a checkpoint with the sizes of the logs, which are synced first so that it never points past them."""
        self._wire.sync()
        self._trace.sync()
        checkpoint = replace(
            checkpoint, round=self.tally.rounds, wire_size=self._wire.size, trace_size=self._trace.size, last=self.last
        )
        self._store(checkpoint)
        self.checkpoint, self._checkpoint_tally = checkpoint, self.tally.copy()

    def _store(self, checkpoint: Checkpoint) -> None:
        write_atomically(self.folder.path / CHECKPOINT, [MAGIC, *pack_record(Kind.CHECKPOINT, checkpoint)])

    def _void_the_rest(self) -> None:
        checkpoint = self.checkpoint
        for log, size in ((self._wire, checkpoint.wire_size), (self._trace, checkpoint.trace_size)):
            if log.size > size:
                log.append(Kind.ROLLBACK, Rollback(checkpoint.round, size))

    def roll_back(self) -> None:
        if self.header is None or not self.has_written:
            return
        before = self.tally.received_in_all.bytes
        with self._all_or_nothing():
            self._void_the_rest()
            self.tally, self.last = self._checkpoint_tally.copy(), self.checkpoint.last
        self.totals.discarded_bytes += before - self.tally.received_in_all.bytes

    def end_trace(self) -> None:
        """Appends the final state to the trace. That comes after the checkpoint, so a resumed run drops it."""
        if (last := self.last) and last.round and self.has_written:
            spent = np.array(_spent(self.tally), np.float64)[:, None]
            samples = Samples.of([last.round], last.x[None], last.gradient_sum[None], last.sent[None], spent, last.step)
            self._trace.append(Kind.SAMPLES, samples)

    def close(self) -> None:
        self._wire.close()
        self._trace.close()
