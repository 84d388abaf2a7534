"""Starts a run, and closes it properly however it ends."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs, to_builtins
from threadpoolctl import threadpool_limits

from ..agent.costs.base import Outputs
from ..agent.plugins.loading import Plugins
from ..agent.problem import LocalProblem
from ..protocol.arrays import Floats
from ..protocol.errors import InputError, RunError, UserCodeError
from ..protocol.serialization import checked
from ..scenarios.central import find_optimum
from ..scenarios.inputs import Inputs, load_inputs
from ..scenarios.loading import Source, changed
from ..scenarios.matpower.case import Case
from ..scenarios.matpower.dispatch import describe_overloads, find_overloads
from ..scenarios.schema import Scenario
from ..scenarios.scores import Scorer, Scores
from ..scenarios.storing import scenario_text, store_inputs
from ..scenarios.tables import node_order
from ..store.answer import answer_of, errors, of_present
from ..store.bodies import Header, Snapshot
from ..store.folder import CHECKPOINT, SCENARIO, SUMMARY, RunFolder, json_text
from ..store.recorder import Recorder
from ..store.summary import Ending, Summary, bare_summary, summarize
from .engines.base import CutShort, Engine
from .engines.opening import open_engine
from .exit_codes import BAD_INPUT, FAILED, INTERRUPTED, exit_code
from .hosts.capacity import check_states
from .interrupts import Interrupts
from .optima import optima_over_time
from .options import RunOptions
from .session import Session
from .stop.outcomes import Evidence, outcome
from .term_steps import SharedTerm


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
                stored = store_inputs(inputs, folder.path)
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
    plan, given = header.plan, inputs.scenario.problem.optimum
    ending.x, ending.residual, ending.answer = last.x, last.residual, last.answer
    x = of_present(last.x, plan, last.round)
    if session.outputs:
        params = checked(inputs.cost_keys | plan.timeline.at(last.round).keys, inputs.cost_kind.parameters)
        ending.cost_keys = inputs.cost_kind.summarize(session.outputs, x, params)
    # The central solve needs all rows; and a cost that has just failed or hung is best left alone.
    has_own_code = inputs.parts["problem"].sha256 or "term" in inputs.parts
    may_be_broken = has_own_code and ending.status in ("failed", "interrupted")
    can_solve = not (any(header.private) or may_be_broken or session.history.not_convex)
    solved, solve_failed = None, False
    with suppress(KeyboardInterrupt), interrupts.unshielded():
        ending.optimum = None if given is None else np.zeros(plan.dimension) + given
        tolerance = inputs.scenario.stop.tolerance
        is_disputed = ending.optimum is not None and errors(x, ending.optimum)[1] > tolerance
        if can_solve and (given is None or (is_disputed and ending.status == "converged")):
            near = np.zeros(plan.dimension) if ending.status == "diverged" else answer_of(x, last.answer)
            unstated = replace(inputs, scenario=changed(inputs.scenario, problem={"optimum": None}))
            solved = find_optimum(unstated, near, plan.quantizer_setup.scale, header.smoothness, plan, last.round)
            if given is None:
                ending.optimum, solve_failed = solved, solved is None
        if can_solve or given is not None:
            ending.optima = optima_over_time(inputs, header, last.round, ending.optimum)
    if last.round and not may_be_broken:
        with suppress(KeyboardInterrupt, UserCodeError), interrupts.unshielded(), np.errstate(all="ignore"):
            ending.scores = _scores(inputs, header, last, ending.optimum, session.outputs)
    origins = []
    if ending.status == "time-limit":
        specs = enumerate(inputs.problem_specs(range(1, plan.agents + 1)), 1)
        origins = [LocalProblem(agent, plan.agents, spec, None).start(plan.dimension) for agent, spec in specs]
    evidence = Evidence(
        inputs=inputs,
        header=header,
        history=session.history,
        rounds=last.round,
        x=x,
        origins=origins + [np.array(earlier.optimum) for earlier in ending.optima],
        found=session.optimality,
        optimum=ending.optimum,
        solved=solved,
        solve_failed=solve_failed,
        shortfall=inputs.cost_kind.shortfall(ending.cost_keys) if ending.cost_keys else None,
    )
    ending.status, ending.message, ending.exit_code, ending.doubt = outcome(ending.status, evidence, ending.message)
    if inputs.case and ending.cost_keys:
        _add_overloads(ending, inputs.case, inputs.names)


def _add_overloads(ending: Ending, case: Case, names: tuple[str, ...]) -> None:
    """Names the lines that a dispatch overloads, in its summary and its message."""
    dispatch = ending.cost_keys["dispatch"]
    units = node_order([unit.name for unit in case.generators], names, case.source)
    power = [output for _, output in sorted(zip(units, dispatch["power"], strict=True))]
    overloads = find_overloads(case, power, dispatch["demand"])
    dispatch["overloads"] = to_builtins(overloads)
    if overloads:
        ending.message = f"{ending.message} {describe_overloads(overloads)}"


def _scores(inputs: Inputs, header: Header, last: Snapshot, optimum: Floats | None, outputs: list[Outputs]) -> Scores:
    plan, is_private = header.plan, any(header.private)
    answer = answer_of(of_present(last.x, plan, last.round), last.answer)
    present = [outputs[index] for index in plan.timeline.at(last.round).present(plan.agents)] if outputs else []
    scorer = Scorer(inputs, plan, header.features, not is_private)
    scores = scorer.at(answer, last.round, optimum, present)
    if not is_private:
        return scores
    term = SharedTerm(header, inputs.plugins).at(last.round)
    return scores._replace(objective=scorer.from_tangents(answer, present, last.gradient_sum, term))
