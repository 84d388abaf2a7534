"""`--verify`: decodes a whole log afresh, and compares it with the receivers' counts, the trace and the summary."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from math import isclose, isfinite
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from ..agent.build import build_coding, method_kind
from ..agent.costs.base import Outputs
from ..agent.plugins.loading import Plugins
from ..coordinator.stop.rule import StopHistory
from ..protocol.arrays import Floats
from ..protocol.coding.frames import COUNT_MODULUS, count_of
from ..protocol.coding.stream import StreamCoder, is_link_up
from ..protocol.delivery.acknowledged import MOST_UNACKNOWLEDGED
from ..protocol.errors import PeerError, QdpdError
from ..scenarios.problems.answer import FinalState
from ..store import upgrade
from ..store.folder import stored_checkpoint
from ..store.log.bodies import Epoch
from ..store.log.records import Entry, LogReader
from ..store.log.window import Window
from ..store.log.wire_log import Totals, replay
from ..store.summary import DamagedSummary, Summary, counted_traffic, counted_work, read_summary
from ..store.traffic.crosscheck import Crosscheck, Mismatch
from ..store.traffic.streams import LoggedFrame, RunStreams, taken_frames
from ..store.traffic.tally import Tally
from .saved import Sample, SavedRun, samples

_UNUSED_RNG = np.random.default_rng(0)
_UNCHECKED_TRAFFIC = ("formula_bits", "control_bytes_total", "discarded_bytes_total", "refused_messages")


class Verification(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The verdict on a run folder. `frames` and `traced_rounds` count what was checked, and are set only if `ok`."""

    ok: bool
    frames: int | None = None
    traced_rounds: int | None = None
    problem: str | None


def verify(run: SavedRun, plugins: Plugins) -> Verification:
    """Checks a run folder. Only the first fault is reported, since all later decoded values depend on it."""
    try:
        stored = read_summary(run.folder, run.wire)
        for log in (run.wire, run.trace_log):
            _check_records(run, log, finished=stored is not None)
        if run.wire.header is None:
            if stored and stored.rounds:
                raise PeerError(f"{run.wire.path.name} is missing or empty")
            return Verification(ok=True, frames=0, traced_rounds=0, problem=None)
        checker = _StreamChecker(run, plugins, finished=stored is not None)
        tally, totals = replay(run.wire, visit=checker.check, on_epoch=checker.start_epoch)
        if stored:
            if stored.status not in ("failed", "interrupted"):  # A run that broke off may lack its last frames.
                checker.crosscheck.finish()
            _check_summary(run, stored, tally, totals, next(checker.samples, None))
    except (PeerError, DamagedSummary, KeyError, IndexError, TypeError) as error:
        problem = str(error).rstrip(".") if isinstance(error, QdpdError) else f"a record is malformed ({error!r})"
        return Verification(ok=False, problem=problem)
    frames = sum(sent.frames for sent in tally.sent)
    return Verification(ok=True, frames=int(frames), traced_rounds=checker.traced, problem=None)


def _check_records(run: SavedRun, log: LogReader, finished: bool) -> None:
    """Checks every record's checksum. A torn last record is allowed only if the run crashed."""
    try:
        intact, damaged = log.intact_part()
    except PeerError as error:
        raise PeerError(f"{log.path.name}: {error}") from None
    if damaged and (finished or not log.is_torn(damaged)):
        where = _locate(run, damaged) if log is run.wire else ""
        raise PeerError(f"{log.path.name}: the record at byte {damaged.offset} fails its checksum{where}")
    if finished and intact < log.size:
        raise PeerError(f"{log.path.name}: the record at byte {intact} is cut short")


def _locate(run: SavedRun, damaged: Entry) -> str:
    """Says which rounds a damaged record holds, or which frame and bit is wrong if the receivers' counts show it."""
    window = upgrade.unchecked_window(run.wire, damaged)
    if window is None:
        return ""
    try:
        Crosscheck(RunStreams(run.header)).add(window)
    except Mismatch as error:
        return f": {error}"
    except PeerError:
        pass  # The damage is not in the frames.
    return f": it holds rounds {window.start} to {window.end - 1}"


class _StreamChecker:
    """Replays every stream's sender, and also each link's receiver if the log lists the frames that it accepted."""

    def __init__(self, run: SavedRun, plugins: Plugins, finished: bool) -> None:
        self._plan, self._finished = run.header.plan, finished
        plugins.require(self._plan.quantizer)
        self._coding, self._streams = build_coding(self._plan, plugins), RunStreams(run.header)
        self.crosscheck = Crosscheck(self._streams)
        self._senders = [StreamCoder(stream, self._coding) for stream in self._streams.all]
        self._receivers = [StreamCoder(s, self._coding) for s in self._streams.all if s.layout.is_per_link]
        # The trace holds one value per channel. If a method sends different values per link, it is the first link's.
        differ = method_kind(self._plan.algorithm).needs.per_link
        traced = self._streams.first_of_agent if differ else range(len(self._senders))
        self._traced_streams = {index for index in traced if self._streams.all[index].layout is self._plan.layout}
        if run.wire.is_overheard:  # Its trace was decoded from the frames, and was never encoded.
            self._traced_streams.clear()
        self._links_change = self._plan.network.availability < 1 or self._plan.timeline.changes_graph
        self.samples = samples(run.trace_log, self._plan, 2**63)
        self.traced = 0

    def start_epoch(self, epoch: Epoch) -> None:
        self.crosscheck.restart(epoch.restarted)
        for coder in (*self._senders, *self._receivers):
            if not {coder.stream.sender, *coder.stream.receivers}.isdisjoint(epoch.restarted):
                coder.reset()

    def check(self, window: Window) -> None:
        self.crosscheck.add(window)
        traced, sent = self._traced_states(window), self._streams.sent(window)
        for index, coder in enumerate(self._senders):
            self._decode(coder, sent.of(index), traced if index in self._traced_streams else {}, self._links_change)
        checksums = [coder.checksum() for coder in self._senders]
        for coder, checksum, held in zip(self._senders, checksums, window.checksums_by_stream.tolist(), strict=True):
            _compare_decoded(window, coder, coder.stream.sender, checksum == held)
        taken, links = taken_frames(window), window.delivered
        columns = self._streams.of_link.tolist(), links.receivers.tolist(), links.decoded_crcs.tolist()
        for link, (index, receiver, held) in enumerate(zip(*columns, strict=True)):
            if taken:
                self._decode(self._receivers[index], taken.of(link), {}, checks_link=False)
            checksum = self._receivers[index].checksum() if taken else checksums[index]
            _compare_decoded(window, self._senders[index], receiver, checksum == held)

    def _traced_states(self, window: Window) -> dict[int, Sample]:
        expected = self._plan.traced_rounds(window.start, window.end)
        traced = {sample.round: sample for sample in islice(self.samples, len(expected))}
        if list(traced) != expected and (self._finished or traced):
            raise PeerError(f"the trace lacks the states of rounds {window.start} to {window.end - 1}")
        self.traced += len(traced)
        return traced

    def _decode(
        self, coder: StreamCoder, frames: Iterable[LoggedFrame], traced: Mapping[int, Sample], checks_link: bool
    ) -> None:
        (sender, receivers, _), network, last_round = coder.stream, self._plan.network, None
        is_fast = network.speed(sender) > 1
        for round_number, number, base, data, _, _ in frames:
            # The trace has a round's first tick, which writes no frame if too many are unacknowledged.
            # Even a slow agent may tick twice in the first round after a restart.
            has_ticked = round_number == last_round and not network.waits
            is_later_tick = has_ticked or (is_fast and coder.lag >= MOST_UNACKNOWLEDGED)
            try:
                if checks_link and not all(is_link_up(self._plan, sender, j, round_number) for j in receivers):
                    raise PeerError("a frame was sent while the link was down")
                if count_of(data) != (number - 1) % COUNT_MODULUS:
                    raise PeerError("the frame is out of turn")
                coder.seek(number, base)
                if round_number in traced and not is_later_tick:
                    self._check_codes(coder, data, traced[round_number])
                coder.read(data)
            except PeerError as error:
                raise PeerError(f"{coder.stream.name}, round {round_number}: {error}") from None
            last_round = round_number

    def _check_codes(self, coder: StreamCoder, frame: bytes, sample: Sample) -> None:
        """If the quantizer is deterministic, encodes the traced values again and compares with the frame's codes."""
        quantizer, codec = self._coding.quantizer, coder.codec
        if not (quantizer and quantizer.is_repeatable):
            return
        for name, message in codec.read(coder.packing, frame).spoken.items():
            value = sample.sent[name][coder.stream.sender - 1]
            again = quantizer.encode(coder.states[name], value.item() if self._coding.on_floats else value, _UNUSED_RNG)
            if not again or not np.array_equal(again.codes, message.codes):
                raise PeerError(f"the codes of {name} are not those of the traced state")


def _compare_decoded(window: Window, coder: StreamCoder, holder: int, is_equal: bool) -> None:
    if not is_equal and holder not in window.absent:
        where = f"{coder.stream.name}, rounds {window.start} to {window.end - 1}"
        raise PeerError(f"{where}: its frames decode to other values than agent {holder} held")


def _check_summary(run: SavedRun, stored: Summary, tally: Tally, totals: Totals, final: Sample | None) -> None:
    """Compares summary.json with the logs: its totals with the frames, and its answer with the trace."""
    if tally.rounds != stored.rounds:
        raise PeerError(f"the log ends at round {tally.rounds}, and the run had {stored.rounds}")
    if tally.digest != stored.digest:
        raise PeerError("the log's digest is not the summary's")
    for key, value in counted_traffic(run.header, tally, totals).items():
        if key not in _UNCHECKED_TRAFFIC and stored.traffic[key] != value:
            raise PeerError(f"the log gives traffic.{key} = {value}, and the summary {stored.traffic[key]}")
    if run.wire.is_overheard and (heard := sum(len(packet.data) for packet in run.wire.line())):
        _compare("traffic.wire_bytes_total", heard, stored.traffic.wire_bytes_total)
    _compare("work", asdict(counted_work(run.header, tally)), asdict(stored.work))
    checkpoint = stored_checkpoint(run.path)
    if stored.status == "converged" and checkpoint.round and StopHistory.of(checkpoint).verdict != "converged":
        raise PeerError("the summary's status is converged, and the checkpoint's stop rule had not been met")
    if final is None:
        if stored.rounds and stored.status != "failed":  # A full disk may have had no room for it.
            raise PeerError("the trace lacks the last states")
        return
    if final.x.tolist() != stored.x_agents:
        raise PeerError("the trace's last states are not the summary's x_agents")
    outputs = checkpoint.outputs if checkpoint.round == tally.rounds else None
    is_recomputed = not outputs
    outputs = outputs or _recomputed_outputs(run, final.x) or []
    state = FinalState(run.header.plan, final.round, final.x, final.stepped, outputs)
    # A run may have failed before it had any outputs, and then it has no section.
    section = None if is_recomputed and outputs and not stored.section else run.problem.answer(state)
    expected, plain = stored.with_answer(state, final.residual, section, run.optimum).as_json(), stored.as_json()
    if section and stored.section:  # Skips None fields, which need the inputs or postdate the folder.
        key = stored.kind.section_key
        expected[key] = {name: value for name, value in expected[key].items() if None not in (value, plain[key][name])}
    _compare("", expected, plain)


def _recomputed_outputs(run: SavedRun, x: Floats) -> list[Outputs] | None:
    """Recomputes the costs' outputs, for a checkpoint without them. Returns None if the folder lacks the run's data."""
    if not run.problem.cost_kind.columns or any(run.header.private):
        return None
    with suppress(QdpdError):
        inputs = run.stored_inputs()
        if inputs.problem.shares and upgrade.is_the_problem_of(run.header, inputs):
            costs = upgrade.problem_as_read(run.header, inputs.problem).costs_and_features[0]
            return [cost.outputs(own) for cost, own in zip(costs, x, strict=True)]
    return None


def _compare(path: str, expected: Any, stored: Any) -> None:
    if isinstance(expected, dict) and isinstance(stored, dict):
        for key, value in expected.items():
            _compare(f"{path}.{key}".lstrip("."), value, stored.get(key))
    elif isinstance(expected, list) and isinstance(stored, list) and len(expected) == len(stored):
        for index, pair in enumerate(zip(expected, stored, strict=True)):
            _compare(f"{path}[{index}]", *pair)
    elif expected != stored and not (isinstance(expected, float) and _is_close(expected, stored)):
        raise PeerError(f"the trace gives {path} = {expected!r:.60}, and the summary {stored!r:.60}")


def _is_close(expected: float, stored: float | None) -> bool:
    """Compares floats loosely, since sums may round differently on another machine. JSON stores non-finite as null."""
    return not isfinite(expected) if stored is None else isclose(expected, stored, rel_tol=1e-9)
