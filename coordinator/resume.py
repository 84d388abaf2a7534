"""Goes on with a run from its last checkpoint, unless its folder was edited or it has ended."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import tomli_w

from ..agent.plugins.loading import Plugins
from ..protocol.errors import InputError, PeerError
from ..scenarios.inputs import load_inputs
from ..scenarios.loading import open_source
from ..scenarios.schema import Stop
from ..store.folder import SCENARIO, WIRE_LOG, RunFolder, another_version
from ..store.recorder import Recorder
from ..store.summary import DamagedSummary, Summary, read_summary
from ..store.unchanged import MAY_CHANGE, WHAT_MAY_CHANGE, check_unchanged
from ..store.wire_log import WireLog
from .exit_codes import exit_code
from .interrupts import Interrupts
from .options import RunOptions
from .runner import Result, run_session
from .stop.rule import StopHistory


def resume(path: Path, settings: Mapping[str, Any], plugins: Plugins, options: RunOptions) -> Result:
    began, folder = time.monotonic(), RunFolder.open(path)
    if fixed := [key for key in settings if key not in MAY_CHANGE]:
        raise InputError(f"{fixed[0]} cannot change within a run. {WHAT_MAY_CHANGE}")
    before = open_source(path / SCENARIO)
    source = before.with_values(settings)
    inputs = load_inputs(source, remote=bool(options.listen), known_parts=folder.parts, plugins=plugins)
    stop = inputs.scenario.stop
    for part in folder.parts.values():
        if part.sha256:
            plugins.find(part)
    try:
        recorder = Recorder(folder)
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Resume a copy of it.") from None
    with closing(recorder):
        recorder.reopen(lambda: folder.write(SCENARIO, tomli_w.dumps(source.tables)))
        check_unchanged(inputs, WireLog(path / WIRE_LOG))
        try:
            history = StopHistory.of(recorder.checkpoint)
        except PeerError:
            raise another_version(path, "this one cannot read its checkpoint") from None
        summary, done = None, recorder.checkpoint.round
        with suppress(DamagedSummary):
            summary = read_summary(folder, WireLog(path / WIRE_LOG))
        finished = summary and summary.status not in ("failed", "interrupted", "running") and recorder.is_intact
        if summary and finished and stop == before.scenario().stop and _has_ended(summary, stop, recorder, history):
            options.observer.notice(f"{path} has ended already. To go on, raise a limit with --set stop.KEY=VALUE.")
            return Result(path, summary, summary.exit_code or exit_code(summary.status, stop.tolerance), plugins)
        if stop.rounds < done:
            raise InputError(f"stop.rounds is {stop.rounds:,}, and {path} has run {done:,} already. Give more.")
        if recorder.header and any(recorder.header.private) and not options.listen:
            raise InputError("This run's rows stay with its agents. Resume it with --listen HOST:PORT.")
        options.observer.notice(f"Going on from round {done:,}.")
        if any(epoch.engine != options.engine for epoch in recorder.totals.epochs):
            options.observer.notice("The engine changes, so the wire's bytes will be of the rounds run as processes.")
        with Interrupts() as interrupts:
            return run_session(inputs, folder, recorder, options, interrupts, began, {})


def usual_engine(path: Path) -> str:
    """A run in simulated time goes on so, since its seconds do not add to those of a clock."""
    with suppress(PeerError, OSError):
        if any(epoch.is_simulated for epoch in WireLog(path / WIRE_LOG).epochs()[-1:]):
            return "memory"
    return "processes"


def _has_ended(summary: Summary, stop: Stop, recorder: Recorder, history: StopHistory) -> bool:
    """False if a limit or the tolerance was changed in scenario.toml itself."""
    done, seconds = recorder.checkpoint.round, recorder.checkpoint.seconds
    if summary.status == "time-limit":
        timed = seconds if summary.keeps_time or not summary.period else (done + 1) * summary.period
        if stop.seconds is None or stop.seconds > timed:
            return False
    has_room = summary.status == "round-limit" and stop.rounds != done
    return not has_room and history.tolerance == stop.tolerance
