"""Starts a run, and closes it properly however it ends."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from threadpoolctl import threadpool_limits

from ..agent.plugins.loading import Plugins
from ..protocol.errors import InputError, RunError, UserCodeError
from ..scenarios.inputs import Inputs, load_inputs, scenario_text
from ..scenarios.loading import Source
from ..scenarios.problems.answer import FinalState, errors
from ..scenarios.schema import Scenario
from ..store.bodies import Header, Snapshot
from ..store.folder import CHECKPOINT, SCENARIO, SUMMARY, RunFolder, json_text
from ..store.recorder import Recorder
from ..store.summary import Ending, Summary, bare_summary, summarize
from .engines.base import CutShort, Engine
from .engines.opening import open_engine
from .exit_codes import BAD_INPUT, FAILED, INTERRUPTED, exit_code
from .hosts.capacity import check_states
from .interrupts import Interrupts
from .options import RunOptions
from .session import Session
from .stop.outcomes import Evidence, outcome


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
            return run_session(inputs, folder, recorder, options, interrupts, began, stored)
        except (InputError, KeyboardInterrupt):
            if not (folder.path / CHECKPOINT).exists():
                folder.discard()
            raise


def _cannot_write(folder: RunFolder, error: OSError) -> str:
    return f"Cannot write to {folder.path}: {error.strerror}. Make room, and go on with `qdpd resume`."


def run_session(
    inputs: Inputs,
    folder: RunFolder,
    recorder: Recorder,
    options: RunOptions,
    interrupts: Interrupts,
    began: float,
    stored: dict[str, dict[str, Any]],
) -> Result:
    """`began` is when the command started. `stored` has the scenario's keys that now name copies in the folder."""

    def on_plan(scenario: Scenario, header: Header) -> None:
        if options.is_local:
            check_states(header.plan, len(header.arcs))
        recorder.take_over()
        folder.write(SCENARIO, scenario_text(scenario, stored))

    # One BLAS thread here as in the agents, or sums would round differently between the engines. The recorder
    # keeps the folder locked until the summary is in it.
    with closing(recorder), threadpool_limits(1):
        engine = open_engine(inputs, options)
        session = Session(inputs, engine, recorder, options, interrupts, on_plan)
        ending = _run(session, engine, recorder, folder, interrupts)
        ending.startup = (session.started or time.monotonic()) - began
        if engine.is_simulated:
            ending.simulated, ending.seconds = ending.seconds, time.monotonic() - began - ending.startup
        ending.exit_code = exit_code(ending.status, inputs.scenario.stop.tolerance)
        summary = _summary(ending, session, recorder, inputs, interrupts)
        try:
            if recorder.has_written:
                folder.write(SUMMARY, json_text(summary.as_json()))
        except OSError as error:
            summary = structs.replace(summary, status="failed", message=_cannot_write(folder, error), exit_code=FAILED)
    return Result(folder.path, summary, summary.exit_code or 0, inputs.plugins)


def _run(session: Session, engine: Engine, recorder: Recorder, folder: RunFolder, interrupts: Interrupts) -> Ending:
    code, message = FAILED, "The coordinator hit a fault."
    try:
        try:
            try:
                status = session.run()
            finally:
                interrupts.shield()
        except (CutShort, KeyboardInterrupt):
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
            recorder.note_control(engine.control_counts())
            recorder.end_trace()
    finally:
        ending = f"The coordinator ended the run. {message}" if message else f"The run is over, as {status}."
        engine.close(code, ending)
    return Ending(status, message, [agent.process for agent in session.agents], seconds=session.seconds)


def _summary(ending: Ending, session: Session, recorder: Recorder, inputs: Inputs, interrupts: Interrupts) -> Summary:
    header, last = recorder.header, recorder.last
    if header is None:
        return bare_summary(ending)
    if last is not None:
        _conclude(ending, session, header, last, inputs, interrupts)
    ending.message = ending.message or "Ran no rounds."
    return summarize(ending, header, recorder.tally, recorder.totals)


def _conclude(
    ending: Ending, session: Session, header: Header, last: Snapshot, inputs: Inputs, interrupts: Interrupts
) -> None:
    """Fills in the answer, how far it is from the optimum, and the verdict."""
    problem, plan = session.problem, header.plan
    final = ending.final = FinalState(plan, last.round, last.x, last.answer, session.outputs)
    ending.residual, ending.section = last.residual, problem.answer(final)
    # A user's cost that has just failed or hung is best left alone.
    may_be_broken = problem.has_user_code and ending.status in ("failed", "interrupted")
    can_solve = problem.is_at_hand and not (may_be_broken or session.history.not_convex)
    stated = ending.optimum = problem.stated_optimum
    is_disputed = stated is not None and errors(final.present, stated)[1] > inputs.scenario.stop.tolerance
    solved, solve_failed = None, False
    with suppress(KeyboardInterrupt), interrupts.unshielded():
        if can_solve and (stated is None or (is_disputed and ending.status == "converged")):
            near = np.zeros(plan.dimension) if ending.status == "diverged" else final.answer
            solved = problem.optimum(near, last.round)
            if stated is None:
                ending.optimum, solve_failed = solved, solved is None
        if can_solve or stated is not None:
            ending.optima = problem.optima(last.round, ending.optimum)
    if last.round and not may_be_broken:
        with suppress(KeyboardInterrupt, UserCodeError), interrupts.unshielded(), np.errstate(all="ignore"):
            ending.scores = problem.scores(final.answer, last.round, ending.optimum, final.outputs_of_present)
            if any(header.private):
                objective = problem.objective_from_tangents(final, last.gradient_sum)
                ending.scores = ending.scores._replace(objective=objective)
    starts = list(problem.starts(plan.dimension)) if ending.status == "time-limit" else []
    evidence = Evidence(
        inputs=inputs,
        header=header,
        history=session.history,
        rounds=last.round,
        x=final.present,
        origins=starts + [np.array(earlier.optimum) for earlier in ending.optima],
        found=session.optimality,
        optimum=ending.optimum,
        solved=solved,
        solve_failed=solve_failed,
        shortfall=ending.section and problem.shortfall(ending.section),
    )
    ending.status, ending.message, ending.exit_code, ending.doubt = outcome(ending.status, evidence, ending.message)
    if ending.section and (remark := problem.remark(ending.section)):
        ending.message = f"{ending.message} {remark}"
