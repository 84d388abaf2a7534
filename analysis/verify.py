"""Decodes a whole log afresh, and holds it against the receivers' counts, the state trace and the digest."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from ..agent.plugins import Plugins
from ..coordinator.folder import DamagedSummary
from ..coordinator.logs import LogReader
from ..coordinator.tally import Tally
from ..protocol.decoder import Decoder
from ..protocol.errors import PeerError, QdpdError
from ..protocol.frames import COUNT_MODULUS, FrameCodec, Schedule, count_of
from ..protocol.records import Head, Kind, read_body
from ..protocol.serial import loads
from ..protocol.window import LinkCount, WindowLog
from .decoding import Decoding
from .saved import SavedRun
from .trace import Sample, samples
from .verify_summary import check_against_logs

_MOST_SEARCHED_BYTES = 8192


def verify(run: SavedRun, plugins: Plugins) -> dict[str, Any]:
    """Stops at the first fault, since every later decoded value builds on it."""
    try:
        stored = run.folder.stored_summary()
        for log in (run.wire, run.trace_log):
            _check_records(run, log, finished=stored is not None)
        if run.wire.header is None:
            if stored and stored["rounds"]:
                raise PeerError(f"{run.wire.path.name} is missing or empty")
            return {"ok": True, "frames": 0, "traced_rounds": 0, "problem": None}
        checker = _Checker(run, plugins, finished=stored is not None)
        tally, epoch = Tally(run.header.plan), 0
        for kind, body in run.wire.events():
            if kind == Kind.EPOCH:
                epoch = body["epoch"]
            elif kind == Kind.WINDOW:
                checker.check(body)
                tally.add(epoch, body)
        if stored:
            check_against_logs(run, stored, tally, checker.final_sample())
    except (PeerError, DamagedSummary, KeyError, IndexError, TypeError) as error:
        return {
            "ok": False,
            "problem": str(error).rstrip(".") if isinstance(error, QdpdError) else f"a record is malformed ({error!r})",
        }
    frames = sum(sent.frames for sent in tally.sent)
    return {"ok": True, "frames": frames, "traced_rounds": checker.traced, "problem": None}


def _check_records(run: SavedRun, log: LogReader, finished: bool) -> None:
    """A crash may leave a torn last record; a run that ended in order has none."""
    try:
        intact = log.intact_size() if log.size else 0
    except PeerError as error:
        raise PeerError(f"{log.path.name}: {error}") from None
    if intact == log.size:
        return
    head = next((head for head in log.heads() if head.offset >= intact), None)
    if finished or (head and not log.is_torn(head)):
        what = "fails its checksum" if head else "is cut short"
        where = _locate(run, head) if head and log is run.wire else ""
        raise PeerError(f"{log.path.name}: the record at byte {head.offset if head else intact} {what}{where}")


def _locate(run: SavedRun, damaged: Head) -> str:
    """Says whose frames a damaged record holds; and which bit, if its neighbours' records give that away."""
    with suppress(PeerError, KeyError, TypeError), run.wire.path.open("rb") as file:
        log = WindowLog.from_dict(loads(read_body(file, damaged)[0]))
        for head in run.wire.heads():
            if head.kind == Kind.WINDOW and head != damaged and run.wire.survives(head):
                other = WindowLog.from_dict(loads(read_body(file, head)[0]))
                for link in other.links if other.start == log.start else ():
                    if link.sender == log.agent and (problem := _mismatch(run, log, other.agent, link)):
                        return f": {problem}"
                if other.start > log.start:
                    break
        return f": it holds agent {log.agent}'s rounds {log.start} to {log.end - 1}"
    return ""


def _mismatch(run: SavedRun, log: WindowLog, receiver: int, link: LinkCount) -> str | None:
    """How a sender's frames differ from what one receiver counted."""
    count, where = len(log.offsets) // 4, f"agent {log.agent}, rounds {log.start} to {log.end - 1}"
    if (link.frames, link.bytes) != (count, len(log.data)):
        return (
            f"{where}: the log has {count} frames in {len(log.data)} bytes, "
            f"and agent {receiver} received {link.frames} in {link.bytes}"
        )
    if zlib.crc32(log.data) == link.frames_crc:
        return None
    data = bytearray(log.data if len(log.data) <= _MOST_SEARCHED_BYTES else b"")
    for position in range(8 * len(data)):
        data[position // 8] ^= 0x80 >> position % 8
        if zlib.crc32(data) == link.frames_crc:
            slots = Schedule(run.header.plan.layout).slots(log.start, log.end)
            for (k, _, _), frame in zip(slots, log.frames(), strict=False):
                if position < 8 * len(frame):
                    return f"agent {log.agent}, round {k}: bit {position} is not what agent {receiver} received"
                position -= 8 * len(frame)
        data[position // 8] ^= 0x80 >> position % 8
    return f"{where}: the frames are not those that agent {receiver} received"


class _Checker:
    def __init__(self, run: SavedRun, plugins: Plugins, finished: bool) -> None:
        self._run, self._plan, self._finished = run, run.header.plan, finished
        self._decoding = Decoding(self._plan, plugins)
        self._decoders = [self._decoding.decoder() for _ in range(self._plan.agents)]
        self._senders = [[j + 1 for j in near] for near in run.header.graph.neighbours()]
        self._samples: Iterator[Sample] = samples(run.trace_log, self._plan, 2**63)
        # The choice of codes can be repeated only where it is not random, and not a user's own.
        self._encodes_again = not (self._plan.quantizer.sha256 or getattr(self._decoding.quantizer, "is_random", False))
        self._unused_rng = np.random.default_rng(0)
        self.traced = 0

    def check(self, window: list[WindowLog]) -> None:
        start, end = window[0].start, window[0].end
        for log in window:
            if [link.sender for link in log.links] != self._senders[log.agent - 1]:
                raise PeerError(f"agent {log.agent}, rounds {start} to {end - 1}: its links are not the graph's")
            for link in log.links:
                if problem := _mismatch(self._run, window[link.sender - 1], log.agent, link):
                    raise PeerError(problem)
        expected = self._plan.traced_rounds(start, end)
        traced = {sample.round: sample for sample in islice(self._samples, len(expected))}
        if list(traced) != expected and (self._finished or traced):
            raise PeerError(f"the trace lacks the states of rounds {start} to {end - 1}")
        self.traced += len(traced)
        slots = self._decoding.schedule.slots(start, end)
        checksums = [
            self._decode(log, decoder, slots, traced) for log, decoder in zip(window, self._decoders, strict=True)
        ]
        for log in window:
            for sender, crc in [(log.agent, log.decoded_crc), *((link.sender, link.decoded_crc) for link in log.links)]:
                if crc != checksums[sender - 1]:
                    raise PeerError(
                        f"agent {sender}, rounds {start} to {end - 1}: its frames decode to other values "
                        f"than agent {log.agent} held"
                    )

    def _decode(
        self, log: WindowLog, decoder: Decoder, slots: list[tuple[int, int, FrameCodec]], traced: dict[int, Sample]
    ) -> int:
        frames, first = log.frames(), self._plan.layout.frames_before(log.start)
        if len(frames) != len(slots):
            raise PeerError(f"agent {log.agent}, rounds {log.start} to {log.end - 1}: a frame is missing")
        for index, ((k, _, codec), frame) in enumerate(zip(slots, frames, strict=True)):
            try:
                messages = codec.unpack(frame).messages
                if count_of(frame) != (first + index) % COUNT_MODULUS:
                    raise PeerError("the frame is out of turn")
                for name, message in zip(codec.channels, messages, strict=True) if k in traced else ():
                    if message and self._encodes_again:
                        value = traced[k].sent[name][log.agent - 1]
                        value = value.item() if self._decoding.scalar else value
                        again = self._decoding.quantizer.encode(decoder.states[name], value, self._unused_rng)
                        if not again or not np.array_equal(again.codes, message.codes):
                            raise PeerError(f"the codes of {name} are not those of the traced state")
            except PeerError as error:
                raise PeerError(f"agent {log.agent}, round {k}: {error}") from None
            decoder.apply(codec.channels, messages)
        return decoder.checksum()

    def final_sample(self) -> Sample | None:
        return next(self._samples, None)
