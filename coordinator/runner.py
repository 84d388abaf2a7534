"""Starts or resumes a run, and closes it properly however it ends."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

from ..agent.plugins import Plugins
from ..protocol.errors import InputError, RunError, UserCodeError
from ..scenarios.central import find_optimum
from ..scenarios.inputs import Inputs, load_inputs
from ..scenarios.loading import Source, open_source
from ..scenarios.schema import Scenario, Stop
from ..scenarios.storing import scenario_text, store_inputs
from .capacity import check_states
from .engines import RunOptions, open_fleet
from .fleet import Fleet, Halt
from .folder import CHECKPOINT, SCENARIO, SUMMARY, WIRE_LOG, DamagedSummary, RunFolder, json_text
from .interrupts import Interrupts
from .logs import Header, WireLog
from .outcomes import BAD_INPUT, FAILED, INTERRUPTED, doubt, exit_code, explain
from .recorder import Recorder
from .session import Session
from .summary import Ending, bare_summary, summarize
from .unchanged import check_unchanged


@dataclass(frozen=True)
class Result:
    folder: Path
    summary: dict[str, Any]
    exit_code: int
    plugins: Plugins


def start(source: Source, options: RunOptions) -> Result:
    began = time.monotonic()
    inputs = load_inputs(source, remote=bool(options.listen))
    for text in inputs.notices:
        options.observer.notice(text)
    with Interrupts() as interrupts:
        folder = RunFolder.create(options.out, source.name, inputs.parts)
        try:
            try:
                recorder = Recorder(folder)
                stored = store_inputs(inputs, folder.path)
                folder.write(SCENARIO, scenario_text(inputs.scenario, stored))
            except OSError as error:
                raise InputError(f"Cannot write to {folder.path}: {error.strerror}. Choose another --out.") from None
            return _conduct(inputs, folder, recorder, options, interrupts, began, stored)
        except (InputError, KeyboardInterrupt):
            if not (folder.path / CHECKPOINT).exists():
                folder.discard()
            raise


def resume(path: Path, settings: Mapping[str, Any], plugins: Plugins, options: RunOptions) -> Result:
    began, folder = time.monotonic(), RunFolder.open(path)
    if fixed := [key for key in settings if not key.startswith("stop.") or key == "stop.check_every"]:
        raise InputError(
            f"{fixed[0]} cannot change within a run. Only stop.rounds, tolerance, seconds and timeout can."
        )
    folder.check_known()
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
        summary, done = None, recorder.checkpoint.round
        with suppress(DamagedSummary):
            summary = folder.stored_summary()
        finished = summary and summary.get("status") not in ("failed", "interrupted") and recorder.is_intact
        if summary and finished and stop == before.scenario().stop and _has_ended(summary, stop, recorder):
            options.observer.notice(f"{path} has ended already. To go on, raise a limit with --set stop.KEY=VALUE.")
            return Result(path, summary, exit_code(summary["status"], stop.tolerance), plugins)
        if stop.rounds < done:
            raise InputError(f"stop.rounds is {stop.rounds:,}, and {path} has run {done:,} already. Give more.")
        if recorder.header and any(recorder.header.private) and not options.listen:
            raise InputError("This run's rows stay with its agents. Resume it with --listen HOST:PORT.")
        options.observer.notice(f"Going on from round {done:,}.")
        with Interrupts() as interrupts:
            return _conduct(inputs, folder, recorder, options, interrupts, began, {})


def _has_ended(summary: dict[str, Any], stop: Stop, recorder: Recorder) -> bool:
    """False if a limit or the tolerance was changed in scenario.toml itself."""
    done, seconds = recorder.checkpoint.round, recorder.checkpoint.seconds
    if summary["status"] == "time-limit":
        timed = seconds if summary["realtime"] else (done + 1) * summary["period"]
        if stop.seconds is None or stop.seconds > timed:
            return False
    has_room = summary["status"] == "round-limit" and stop.rounds != done
    return not has_room and recorder.checkpoint.stop_history().tolerance == stop.tolerance


def _cannot_write(folder: RunFolder, error: OSError) -> str:
    return f"Cannot write to {folder.path}: {error.strerror}. Make room, and go on with `qdpd resume`."


def _conduct(
    inputs: Inputs,
    folder: RunFolder,
    recorder: Recorder,
    options: RunOptions,
    interrupts: Interrupts,
    began: float,
    stored: dict[str, dict[str, Any]],
) -> Result:
    def on_plan(scenario: Scenario, header: Header) -> None:
        if options.is_local:
            check_states(header.plan, len(header.arcs))
        recorder.take_over()
        folder.write(SCENARIO, scenario_text(scenario, stored))

    # One BLAS thread here as in the agents, or sums would round differently between the engines. The recorder
    # keeps the folder locked until the summary is in it.
    with closing(recorder), threadpool_limits(1):
        fleet = open_fleet(inputs, options)
        session = Session(inputs, fleet, recorder, options.realtime, options.observer, interrupts, on_plan)
        ending = _run(session, fleet, recorder, folder, interrupts)
        ending.startup = (session.started or time.monotonic()) - began
        summary = _summary(ending, session, recorder, inputs, interrupts)
        try:
            if recorder.has_written:
                folder.write(SUMMARY, json_text(summary))
        except OSError as error:
            summary |= {"status": "failed", "message": _cannot_write(folder, error)}
    return Result(folder.path, summary, exit_code(summary["status"], inputs.scenario.stop.tolerance), inputs.plugins)


def _run(session: Session, fleet: Fleet, recorder: Recorder, folder: RunFolder, interrupts: Interrupts) -> Ending:
    code, message = FAILED, "The coordinator hit a fault."
    try:
        try:
            try:
                status = session.run()
            finally:
                interrupts.shield()
        except (Halt, KeyboardInterrupt):
            status = "interrupted"
        except UserCodeError as error:
            status, message = "failed", f"At set-up, before any agent ran it: {error}"
        except RunError as error:
            status, message = "failed", str(error)
        except OSError as error:
            status, message = "failed", _cannot_write(folder, error)
        except InputError as error:
            code, message = BAD_INPUT, str(error)
            raise
        if status == "interrupted":
            code, message = INTERRUPTED, "Interrupted. `qdpd resume` goes on from the last checkpoint."
        elif status != "failed":
            code, message = 0, ""
        with suppress(OSError):  # On a full disk the summary cannot be written either, and says so.
            recorder.note_control(*fleet.control_counts())
            recorder.end_trace()
    finally:
        fleet.close(code, message and f"The coordinator ended the run. {message}")
    return Ending(status, message, session.whereabouts(), seconds=session.seconds, outputs=session.outputs)


def _summary(
    ending: Ending, session: Session, recorder: Recorder, inputs: Inputs, interrupts: Interrupts
) -> dict[str, Any]:
    header, last = recorder.header, recorder.last
    if header is None:
        return bare_summary(ending)
    plan = header.plan
    if last is not None:
        ending.x, ending.residual = last.x, float(np.linalg.norm(last.gradient_sum))
        if not ending.message:
            history = session.stop.history
            ending.message = explain(ending.status, session.scenario, header, history, last.round, session.optimality)
        # The central solve needs all rows; and a cost that has just failed or hung is best left alone.
        stopped = ending.status in ("failed", "interrupted") and inputs.parts["problem"].sha256
        if inputs.scenario.problem.optimum is not None or not (any(header.private) or stopped):
            near = np.zeros(plan.dimension) if ending.status == "diverged" else last.x.mean(axis=0)
            with suppress(KeyboardInterrupt), interrupts.unshielded():
                ending.optimum = find_optimum(inputs, near, plan.quantizer_setup.scale, header.smoothness)
                noise = session.optimality.noise if session.optimality else 0.0
                ending.doubt = doubt(ending.status, session.scenario, last.x, ending.optimum, noise)
    ending.message = ending.message or "Ran no rounds."
    ending.demand = inputs.scenario.problem.demand
    return summarize(ending, header, recorder.tally, recorder.totals)
