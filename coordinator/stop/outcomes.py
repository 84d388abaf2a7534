"""Determines a finished run's answer, final status, message and exit code.

This happens after the last round, so it may use the central solve's optimum, which no stop rule sees.
"""

from contextlib import suppress
from math import inf

import numpy as np
from msgspec.structs import replace

from ...protocol.arrays import Floats
from ...protocol.errors import NOT_CONVERGED, UserCodeError
from ...scenarios.problems.answer import FinalState, Optimum, Scores, errors
from ...scenarios.problems.base import Problem
from ...scenarios.problems.optimality import FLOAT32_NOISE
from ...store.log.bodies import Snapshot
from ...store.summary import Summary
from ..session import Session
from .advice import (
    MORE,
    SLOW_ROUNDS,
    Evidence,
    divergence_advice,
    joined,
    quicker_method,
    stability_advice,
    standardizing_advice,
)


def conclude(summary: Summary, session: Session, last: Snapshot) -> Summary:
    """Adds the answer and the verdict on it. The summary's message is kept if the run failed or was interrupted."""
    problem, plan, status = session.problem, session.header.plan, summary.status
    final = FinalState(plan, last.round, last.x, last.answer, session.outputs, session.solutions)
    run = Evidence(session.inputs, session.header, session.history, final, session.optimality, problem.stated_optimum)
    section, optima, scores = problem.answer(final), list[Optimum](), Scores()
    run.shortfall = section and problem.shortfall(section)
    has_broken_off = status in ("failed", "interrupted")
    # A user's cost that may have just failed or hung is not called again.
    may_be_broken = problem.has_user_code and has_broken_off
    is_private = any(solution.variables is None for solution in final.solutions)
    is_pointless = run.history.not_convex or status == "infeasible"
    can_solve = problem.is_at_hand and not (may_be_broken or is_private or is_pointless)
    with suppress(KeyboardInterrupt), session.interrupts.unshielded():
        if can_solve:
            _solve_centrally(run, problem, status)
        if can_solve or run.optimum is not None:
            optima = problem.optima(last.round, run.optimum)
    with np.errstate(all="ignore"):
        if last.round and not may_be_broken:
            with suppress(KeyboardInterrupt, UserCodeError), session.interrupts.unshielded():
                scores = problem.scores(final.answer, last.round, run.optimum, final.outputs_of_present)
                if scores.objective is None and any(run.header.private):
                    scores = scores._replace(objective=problem.objective_from_tangents(final, last.gradient_sum))
        message, doubt, code = summary.message, _doubt(status, run), summary.exit_code
        if run.is_far(run.distance):
            status, code, doubt = "inaccurate", NOT_CONVERGED, _distrust(run)
        if status == "time-limit":
            origins = [*problem.starts(plan.dimension), *(np.array(earlier.optimum) for earlier in optima)]
            message, code = _out_of_time(run, origins)
        elif not has_broken_off:
            message = _MESSAGES[status](run)
    if section:
        headline = problem.headline(section) if status == "converged" else None
        message = joined(headline, message, problem.remark(section))
    summary = replace(summary, status=status, message=joined(message, doubt), doubt=doubt, exit_code=code)
    summary = replace(summary, optima=optima if plan.timeline else None, **scores._asdict())
    return summary.with_answer(final, last.residual, section, run.optimum)


def _solve_centrally(run: Evidence, problem: Problem, status: str) -> None:
    """Solves the problem centrally. With a stated optimum, it does so only if a converged run disagrees with that."""
    final, has_converged = run.final, status == "converged"
    if run.optimum is not None and not (has_converged and run.error_from(run.optimum) > run.tolerance):
        return
    solved = problem.optimum(np.zeros(final.plan.dimension) if status == "diverged" else final.answer, final.round)
    if run.optimum is None:
        run.optimum, run.solve_failed = solved, solved is None
    if has_converged and solved is not None:
        run.distance = problem.distance(final, solved)


def _how_far(run: Evidence) -> str:
    """Returns a clause with the relative error, as far as that is known."""
    if (reference := run.reference) is None:
        return ""
    known = "a" if run.optimum is not None else "an estimated"
    return f", at {known} relative error of {run.error_from(reference):.2g}"


def _converged(run: Evidence) -> str:
    plan = run.plan
    is_slow = run.rounds - plan.timeline.last_round > SLOW_ROUNDS and run.inputs.scenario.network.weight == "auto"
    quicker = quicker_method(plan) if is_slow and not plan.timeline.varies else None
    return f"Converged in {run.rounds:,} rounds. {quicker or ''}".rstrip()


def _inaccurate(run: Evidence) -> str:
    return f"Inaccurate after {run.rounds:,} rounds: the states have settled, but not at the optimum."


def _distrust(run: Evidence) -> str:
    return joined(
        f"Do not trust this answer: the central solve finds the optimum {run.distance:.2g} (relative) away, "
        "along a direction too flat for the agents to measure.",
        standardizing_advice(run.inputs),
    )


def _out_of_time(run: Evidence, origins: list[Floats]) -> tuple[str, int]:
    """Returns the message and the exit code. The time limit counts as success, unless the run achieved nothing.

    `origins` are where the agents started from: their first states, and each earlier optimum of a changing problem.
    """
    plan, seconds = run.plan, run.inputs.scenario.stop.seconds
    sentences = [f"Ran {run.rounds:,} rounds in the {seconds:g} s allowed{_how_far(run)}.", run.shortfall]
    if later := [stage.round for stage in plan.timeline.stages if stage.round > run.rounds]:
        sentences.append(f"The event at round {later[0]:,} had not come.")
    fault = run.inputs.problem.infeasibility(*run.probed.gradient_range) if run.probed else None
    if not run.rounds:
        fault = f"No round finished, and one takes {plan.period:.3g} s or more. Raise stop.seconds."
    elif not fault and (reference := run.reference) is not None and run.is_far(run.error_from(reference)):
        at_first = max((float(errors(np.atleast_2d(origin), reference)[1]) for origin in origins), default=inf)
        if not run.error_from(reference) <= at_first:
            remedy = stability_advice(run.header) or "Raise stop.seconds."
            fault = f"The error has grown, from {at_first:.2g} at the start. {remedy}"
    if run.reference is None and not fault:
        sentences.append("How far that is from the optimum is not known.")
    return joined(*sentences, fault), NOT_CONVERGED if fault else 0


def _saturated(run: Evidence) -> str:
    assert run.history.culprit
    (when, agent), plan = run.history.culprit, run.plan
    return (
        f"Saturated: at round {when} agent {agent}'s state lay further away than its shrinking range could ever "
        f'travel. Set quantizer.range = "{"tracking" if plan.timeline else "adaptive"}", or lower quantizer.decay '
        f"(`qdpd check` gives the largest safe value). {stability_advice(run.header) or ''}"
    ).rstrip()


def _diverged(run: Evidence) -> str:
    assert run.history.culprit
    when, agent = run.history.culprit
    remedy = divergence_advice(run.inputs.scenario, run.plan) or ""
    if run.plan.couplings and run.solve_failed:
        remedy = run.inputs.problem.advice_if_growing() or remedy
    return f"Diverged: by round {when} agent {agent}'s state had grown far past the problem's scale. {remedy}".rstrip()


def _out_of_rounds(run: Evidence) -> str:
    if run.tolerance == 0:
        return f"Ran the {run.rounds:,} rounds asked for."
    if run.rounds <= (last_event := run.plan.timeline.last_round):
        return f"Not converged: the run ended at round {run.rounds:,}, and its last event is at {last_event:,}. {MORE}"
    if run.probed is None:
        return f"Not converged after {run.rounds:,} rounds. {run.shortfall} {MORE}"
    return f"Not converged after {run.rounds:,} rounds{_how_far(run)}. {run.diagnosis()}"


def _infeasible(run: Evidence) -> str:
    return f"Infeasible: the agents' own constraints do not allow all couplings to be met. {run.shortfall}"


_MESSAGES = {
    "inaccurate": _inaccurate,
    "infeasible": _infeasible,
    "converged": _converged,
    "saturated": _saturated,
    "diverged": _diverged,
    "round-limit": _out_of_rounds,
}


def _doubt(status: str, run: Evidence) -> str | None:
    if run.history.not_convex:
        return (
            f"Agent {run.history.not_convex}'s cost is not convex, so this may be only a local optimum, and another "
            "problem.start may lead to a better one."
        )
    if status == "converged" and (precision := run.history.precision):
        return f"The agents' solver got no nearer than {precision:.0e}, so the answer is as exact as that, and no more."
    if run.solve_failed:
        return "The central solve found no optimum, so the error is not known. The cost may have no minimum."
    if status == "converged" and run.noise > run.tolerance:
        digits = "float32's digits allow" if run.noise <= FLOAT32_NOISE else "its noise allows"
        return f"A gradient is good to only {run.noise:.0e}, so the answer is as exact as {digits}, and no more."
    error = None if run.optimum is None else run.error_from(run.optimum)
    if status == "converged" and run.inputs.problem.keys.optimum is not None and run.is_far(error):
        return (
            f"The answer lies {error:.2g} (relative) from problem.optimum, far beyond stop.tolerance. "
            "Check that value; the cost may also have several optima."
        )
    return None
