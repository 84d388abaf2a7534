"""The coordinator's entry points, which start a run, or resume one that has not been edited."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from math import exp, isclose
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from ..agent.build import method_kind, range_kind
from ..agent.plugins.loading import Plugins
from ..protocol.couplings import Coupling
from ..protocol.errors import (
    BAD_INPUT,
    FAILED,
    INTERRUPTED,
    NOT_CONVERGED,
    InputError,
    PeerError,
    RunError,
    UserCodeError,
)
from ..protocol.quantizers.base import FLOAT64_LEVELS
from ..scenarios.inputs import PART_KEYS, Inputs, load_inputs, named_part, scenario_text
from ..scenarios.loading import Source, open_source
from ..scenarios.schema import Stop, keys_of
from ..store import upgrade
from ..store.folder import CHECKPOINT, SCENARIO, SUMMARY, WIRE_LOG, RunFolder, another_version, csv_text, json_text
from ..store.log.bodies import Epoch, Header
from ..store.log.window import Window
from ..store.log.wire_log import WireLog
from ..store.recorder import Recorder
from ..store.summary import DamagedSummary, Seconds, Summary, read_summary
from .engines.base import CutShort
from .interrupts import Interrupts
from .options import RunOptions
from .session import Session
from .stop.outcomes import conclude
from .stop.rule import StopHistory

_MAY_CHANGE = {
    *(f"stop.{key}" for key in ("rounds", "tolerance", "seconds", "timeout")),
    *(f"link.{key}" for key in ("loss", "burst", "delay", "jitter", "seed", "telemetry")),
}
_WHAT_MAY_CHANGE = "Only stop.rounds, tolerance, seconds and timeout can, and the injected faults and link.telemetry."


@dataclass(frozen=True)
class Result:
    folder: Path
    summary: Summary
    exit_code: int
    plugins: Plugins


def start(source: Source, options: RunOptions) -> Result:
    began = time.monotonic()
    inputs = load_inputs(source, remote=bool(options.lan.listen))
    for text in inputs.notices:
        options.notice(text)
    with Interrupts() as interrupts:
        folder = RunFolder.create(options.out, source.name, inputs.parts)
        try:
            try:
                recorder = Recorder(folder)
                stored = inputs.store(folder.path)
                folder.write(SCENARIO, scenario_text(inputs.scenario, stored))
            except OSError as error:
                raise InputError(f"Cannot write to {folder.path}: {error.strerror}. Choose another --out.") from None
            return _run_session(inputs, recorder, options, interrupts, began, stored)
        except (InputError, KeyboardInterrupt):
            if not (folder.path / CHECKPOINT).exists():
                folder.discard()
            raise


def _exit_code(status: str, tolerance: float) -> int:
    """Returns a status's exit code. The time limit counts as success, and so does the round limit at tolerance 0."""
    if status in ("converged", "time-limit") or (status == "round-limit" and tolerance == 0):
        return 0
    return {"failed": FAILED, "interrupted": INTERRUPTED}.get(status, NOT_CONVERGED)


def _cannot_write(folder: RunFolder, error: OSError) -> str:
    return f"Cannot write to {folder.path}: {error.strerror}. Make room, and go on with `qdpd resume`."


def _run_session(
    inputs: Inputs,
    recorder: Recorder,
    options: RunOptions,
    interrupts: Interrupts,
    began: float,
    stored: dict[str, Any],
) -> Result:
    """Runs a session, and writes its summary. `began` is when the command started; `stored` is from `Inputs.store`."""
    folder = recorder.folder
    # Use one BLAS thread, as the agents do, or sums would round differently between the engines. The recorder keeps the
    # folder locked until the summary is written.
    with closing(recorder), threadpool_limits(1):
        session = Session(inputs, recorder, options, interrupts, stored)
        status, message = _run_and_dismiss(session)
        startup = (session.started or time.monotonic()) - began
        seconds = Seconds(startup, session.seconds)
        if session.engine.is_simulated:
            seconds = Seconds(startup, time.monotonic() - began - startup, simulated=session.seconds)
        code, agents = _exit_code(status, inputs.scenario.stop.tolerance), [agent.process for agent in session.agents]
        summary = Summary.of(status, message or "Ran no rounds.", code, agents, seconds)
        if recorder.header:
            summary = summary.with_log(recorder.header, recorder.tally, recorder.totals)
        if recorder.last:
            summary = conclude(summary, session, recorder.last)
        try:
            if recorder.has_written:
                for name, rows in session.problem.files(summary.section).items() if summary.section else ():
                    folder.write(name, csv_text(rows))
                folder.write(SUMMARY, json_text(summary.as_json()))
        except OSError as error:
            summary = replace(summary, status="failed", message=_cannot_write(folder, error), exit_code=FAILED)
    return Result(folder.path, summary, summary.exit_code or 0, inputs.plugins)


def _run_and_dismiss(session: Session) -> tuple[str, str]:
    """Returns the status and, if the run broke off, why. However it ends, the agents are dismissed with the reason."""
    status, message, code, recorder = "failed", "The coordinator hit a fault.", FAILED, session.recorder
    try:
        try:
            with session.interrupts.unshielded():
                status, message, code = session.run(), "", 0
        except (CutShort, KeyboardInterrupt):
            status, code = "interrupted", INTERRUPTED
            message = "Interrupted. `qdpd resume` goes on from the last checkpoint."
        except UserCodeError as error:
            message = f"At set-up, before any agent ran it: {error}"
        except RunError as error:
            message = str(error)
        except OSError as error:
            message = _cannot_write(recorder.folder, error)
        except InputError as error:
            message, code = str(error), BAD_INPUT
            raise
        with suppress(OSError):  # On a full disk the summary cannot be written either, and says so.
            recorder.note_control(session.engine.control_counts())
            recorder.end_trace()
    finally:
        why = f"The coordinator ended the run. {message}" if message else f"The run is over, as {status}."
        session.engine.close(code, why)
    return status, message


def resume(path: Path, settings: Mapping[str, Any], plugins: Plugins, options: RunOptions) -> Result:
    """Resumes a run from its last checkpoint, unless its folder was edited or the run has already ended."""
    began, folder = time.monotonic(), RunFolder.open(path)
    if fixed := [key for key in settings if key not in _MAY_CHANGE]:
        raise InputError(f"{fixed[0]} cannot change within a run. {_WHAT_MAY_CHANGE}")
    before = open_source(path / SCENARIO)
    source = before.with_values(settings)
    couplings: list[Coupling] = []
    with suppress(PeerError, OSError):  # The recorder reports a damaged log.
        couplings = header.plan.couplings if (header := (wire := WireLog(path / WIRE_LOG)).header) else []
        if wire.is_overheard:
            raise InputError(f"{path} is a recording by `qdpd listen`, and holds no state to go on from.")
    remote = bool(options.lan.listen)
    inputs = load_inputs(
        source, remote=remote, known_parts=folder.parts, plugins=plugins, couplings=couplings, reader=upgrade.read_copy
    )
    stop = inputs.scenario.stop
    plugins.require(*folder.parts.values())
    try:
        recorder = Recorder(folder)
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Resume a copy of it.") from None
    with closing(recorder):
        recorder.reopen(tomli_w.dumps(source.tables))
        _check_unchanged(inputs, WireLog(path / WIRE_LOG))
        try:
            history = StopHistory.of(recorder.checkpoint)
        except PeerError:
            raise another_version(path, "this one cannot read its checkpoint") from None
        summary, done = None, recorder.checkpoint.round
        with suppress(DamagedSummary):
            summary = read_summary(folder, WireLog(path / WIRE_LOG))
        finished = summary and summary.status not in ("failed", "interrupted", "running") and recorder.is_intact
        if summary and finished and stop == before.scenario().stop and _has_ended(summary, stop, recorder, history):
            options.notice(f"{path} has ended already. To go on, raise a limit with --set stop.KEY=VALUE.")
            return Result(path, summary, summary.exit_code or _exit_code(summary.status, stop.tolerance), plugins)
        if stop.rounds < done:
            raise InputError(f"stop.rounds is {stop.rounds:,}, and {path} has run {done:,} already. Give more.")
        if recorder.header and any(recorder.header.private) and not options.lan.listen:
            raise InputError("This run's rows stay with its agents. Resume it with --listen HOST:PORT.")
        options.notice(f"Going on from round {done:,}.")
        if any(epoch.engine != options.engine for epoch in recorder.totals.epochs):
            options.notice("The engine changes, so the wire's bytes will be of the rounds run as processes.")
        with Interrupts() as interrupts:
            return _run_session(inputs, recorder, options, interrupts, began, {})


def usual_engine(path: Path) -> str:
    """Returns the engine to resume with. A simulated run stays simulated, since its times are not wall-clock times."""
    with suppress(PeerError, OSError):
        if any(epoch.is_simulated for epoch in WireLog(path / WIRE_LOG).epochs()[-1:]):
            return "memory"
    return "processes"


def _has_ended(summary: Summary, stop: Stop, recorder: Recorder, history: StopHistory) -> bool:
    """Tells whether a finished run stays finished, which it does unless a limit or the tolerance has been edited."""
    done, seconds = recorder.checkpoint.round, recorder.checkpoint.seconds
    if summary.status == "time-limit":
        timed = seconds if summary.keeps_time or not summary.period else (done + 1) * summary.period
        if stop.seconds is None or stop.seconds > timed:
            return False
    has_room = summary.status == "round-limit" and stop.rounds != done
    return not has_room and history.tolerance == stop.tolerance


def _check_unchanged(inputs: Inputs, wire: WireLog) -> None:
    """Compares the folder's scenario with its log, so that `resume` never silently ignores an edit."""
    edited = [*_edited_parts(inputs)]
    if wire.header and not edited:
        edited = [*_edited_windows(inputs, wire), *_edited_settings(inputs, wire.header)]
    if edited:
        raise InputError(
            f"{inputs.source.file}: {edited[0]} is not what this run began with, and cannot change within it. "
            f"Undo the edit, or start a new run from that file. {_WHAT_MAY_CHANGE}"
        )


def _edited_parts(inputs: Inputs) -> Iterator[str]:
    if inputs.scenario.problem.term is not None and "term" not in inputs.parts:
        yield "problem.term"
    for kind, part in inputs.parts.items():
        (table, key, params_key), (value, params) = PART_KEYS[kind], named_part(inputs.scenario, kind)
        # A user's file is identified by its hash, so its path may change.
        if str(value).rpartition(":")[2] not in (part.name.rpartition(":")[2], part.sha256):
            yield f"{table}.{key}"
        if repr(sorted(params.items())) != repr(sorted(part.params.items())):
            yield f"{table}.{params_key}"


def _edited_settings(inputs: Inputs, header: Header) -> Iterator[str]:
    scenario, graph, plan, weight = inputs.scenario, inputs.graph, header.plan, inputs.scenario.network.weight
    algorithm, quantizer, setup = scenario.algorithm, scenario.quantizer, plan.quantizer_setup

    def equal(given: object, used: object) -> bool:
        if isinstance(given, float) and isinstance(used, float):
            return isclose(given, used, rel_tol=1e-11)
        return given in ("auto", used)

    if graph.size != plan.agents:
        yield "network.agents"
    elif not np.array_equal(graph.arcs, header.arcs):
        yield "network.topology, or a key or file that shapes it,"
    elif weight != "auto" and not np.allclose(graph.weights * weight, header.weights, rtol=1e-11, atol=0):
        yield "network.weight, or a weight in the graph's file,"
    if inputs.timeline.stages != plan.timeline.stages:
        yield "[[event]]"
    # The timeout, `patience`, follows from the injected faults, which may change.
    if replace(inputs.network(plan.period), patience=plan.network.patience) != plan.network:
        yield "link.wait, or network.availability, speeds or seed,"
    paced = inputs.budget(plan.widest_layout).period
    pairs: dict[str, tuple[object, object]] = {
        "algorithm.period": (algorithm.period, plan.period),
        "algorithm.code_rate or [link]": (paced, plan.period),
        "algorithm.seed": (algorithm.seed, plan.seed),
        "quantizer.levels": (quantizer.levels, setup.levels),
        "quantizer.pace": (quantizer.pace, setup.pace),
        "quantizer.step": (quantizer.step, setup.step),
        "quantizer.decay": ("auto" if quantizer.decay == "auto" else exp(-quantizer.decay), setup.shrink),
    }
    if plan.layout.levels != FLOAT64_LEVELS:
        pairs["quantizer.packing"] = quantizer.packing, plan.layout.packing
    given = keys_of(algorithm, method_kind(plan.algorithm).parameters)
    pairs |= {f"algorithm.{key}": (given[key], used) for key, used in plan.tuning.items()}
    given = keys_of(quantizer, range_kind(plan.quantizer).parameters)
    pairs |= {f"quantizer.{key}": (given[key], used) for key, used in plan.quantizer_keys.items()}
    unbound = upgrade.unbound_keys(header)
    yield from (key for key, pair in pairs.items() if key not in unbound and not equal(*pair))
    if not upgrade.is_the_problem_of(header, inputs):
        yield "[problem], or its table in inputs/,"


def _edited_windows(inputs: Inputs, wire: WireLog) -> Iterator[str]:
    """Yields the keys whose edits show in the log's epochs and window lengths. An epoch's last window may be short."""
    every = inputs.scenario.stop.check_every
    if any(epoch.medium != inputs.scenario.link.medium for epoch in wire.epochs()):
        yield "link.medium"
    events = (event for event in wire.events() if isinstance(event, Window | Epoch))
    for window, following in pairwise([*islice(events, 8), None]):
        if isinstance(window, Window):
            is_too_short = isinstance(following, Window) and window.end % every
            if is_too_short or window.start // every != (window.end - 1) // every:
                yield "stop.check_every"
