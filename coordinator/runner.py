"""The coordinator's entry points: start a run, resume one, or make a plan for nodes that have no coordinator."""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w
from msgspec import structs
from threadpoolctl import threadpool_limits

from ..agent.build import method_kind
from ..agent.plan_file import Contents, Plan
from ..agent.plugins.loading import Plugins
from ..protocol.couplings import Coupling
from ..protocol.errors import InputError, PeerError, RunError, UserCodeError
from ..scenarios.graphs.graph import neighbourhoods
from ..scenarios.inputs import Inputs, load_inputs, scenario_text
from ..scenarios.loading import Source, open_source
from ..scenarios.schema import Stop
from ..store.folder import CHECKPOINT, SCENARIO, SUMMARY, WIRE_LOG, RunFolder, another_version, csv_text, json_text
from ..store.identity.unchanged import MAY_CHANGE, WHAT_MAY_CHANGE, check_unchanged
from ..store.log.wire_log import WireLog
from ..store.recorder import Recorder
from ..store.summary import DamagedSummary, Seconds, Summary, read_summary
from .engines.base import CutShort
from .engines.memory import MemoryEngine
from .exit_codes import BAD_INPUT, FAILED, INTERRUPTED, exit_code
from .interrupts import Interrupts
from .options import RunOptions
from .session import Session
from .setup import set_up
from .stop.outcomes import conclude
from .stop.rule import StopHistory


@dataclass(frozen=True)
class Result:
    folder: Path
    summary: Summary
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
                stored = inputs.store(folder.path)
                folder.write(SCENARIO, scenario_text(inputs.scenario, stored))
            except OSError as error:
                raise InputError(f"Cannot write to {folder.path}: {error.strerror}. Choose another --out.") from None
            return _run_session(inputs, recorder, options, interrupts, began, stored)
        except (InputError, KeyboardInterrupt):
            if not (folder.path / CHECKPOINT).exists():
                folder.discard()
            raise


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
        code, agents = exit_code(status, inputs.scenario.stop.tolerance), [agent.process for agent in session.agents]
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
            summary = structs.replace(summary, status="failed", message=_cannot_write(folder, error), exit_code=FAILED)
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
    if fixed := [key for key in settings if key not in MAY_CHANGE]:
        raise InputError(f"{fixed[0]} cannot change within a run. {WHAT_MAY_CHANGE}")
    before = open_source(path / SCENARIO)
    source = before.with_values(settings)
    couplings: list[Coupling] = []
    with suppress(PeerError, OSError):  # The recorder reports a damaged log.
        couplings = header.plan.couplings if (header := (wire := WireLog(path / WIRE_LOG)).header) else []
        if wire.is_overheard:
            raise InputError(f"{path} is a recording by `qdpd listen`, and holds no state to go on from.")
    remote = bool(options.listen)
    inputs = load_inputs(source, remote=remote, known_parts=folder.parts, plugins=plugins, couplings=couplings)
    stop = inputs.scenario.stop
    plugins.require(*folder.parts.values())
    try:
        recorder = Recorder(folder)
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Resume a copy of it.") from None
    with closing(recorder):
        recorder.reopen(tomli_w.dumps(source.tables))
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


_UNSAFE_FOR_GENERATORS = {
    **dict.fromkeys(("nids", "lead"), "overshoots a change of demand"),
    **dict.fromkeys(("gradient-tracking", "alternating-admm"), "is slow to come back from an impossible demand"),
    "choco": "cannot hold the outputs while a node is silent",
}


def make_standalone_plan(source: Source, notice: Callable[[str], None]) -> Plan:
    """Runs the set-up in this process, and returns the resulting plan for nodes that have no coordinator."""
    inputs = load_inputs(source, remote=True)
    agents, link = inputs.graph.size, inputs.scenario.link
    if inputs.problem.awaits_rows:
        raise InputError(
            "problem.data is missing, and the parameters follow from it. A table that is only like the real one "
            "will do: each node can then be given its own cost."
        )
    if inputs.graph.is_directed:
        raise InputError(
            "A node's transport may lose packets, and a one-way link cannot say so. Give a graph with links both ways."
        )
    if inputs.problem.cost_kind.measured and (fault := _UNSAFE_FOR_GENERATORS.get(inputs.parts["algorithm"].name)):
        raise InputError(
            f"{inputs.parts['algorithm'].name} is not safe for generators that run by themselves: it {fault}. Set "
            'algorithm.name = "qdpd" or "admm".'
        )
    with threadpool_limits(1):
        engine = MemoryEngine(agents, inputs.plugins)
        inputs, _, header, _ = set_up(engine, replace(inputs, is_standalone=True), [None] * agents)
    if (following := source.with_defaults(_keys_to_follow_changes(inputs, header.plan.dimension))) != source:
        return make_standalone_plan(following, notice)
    for text in inputs.notices:
        notice(text)
    contents = Contents(
        plan=header.plan,
        # With link.rate, a round's packets fill the period. Without it, a retransmission should fit in the period.
        patience=header.plan.period * (2.0 if link.rate else 0.5) + 2 * (link.delay + link.jitter),
        names=header.names,
        neighbourhoods=neighbourhoods(header.graph, method_kind(header.plan.algorithm).needs.turns),
        problems=inputs.problem.specs(),
        features=header.features,
        positions=header.positions,
        rows=inputs.problem.shares,
        link=inputs.budget(header.plan.widest_layout).link_spec,
        tolerance=inputs.scenario.stop.tolerance,
        secret=None if inputs.scenario.medium.is_bus else secrets.token_bytes(32),
    )
    return Plan(contents, inputs.plugins)


def _keys_to_follow_changes(inputs: Inputs, dimension: int) -> Iterator[tuple[str, str]]:
    """Yields (key, default) pairs for tracking a cost that may change while its node runs."""
    problem, method = inputs.problem, method_kind(inputs.parts["algorithm"])
    if not (problem.part.is_users or problem.cost_kind.measured):
        return
    if method.needs.range in ("adaptive", "pooled") or dimension == 1 or problem.couplings:
        yield "quantizer.range", "tracking"
    if inputs.parts["algorithm"].name == "qdpd" and not problem.couplings:
        yield "algorithm.own_state", "exact"
