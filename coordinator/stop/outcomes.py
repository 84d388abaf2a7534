"""Determines a finished run's answer, final status, message and exit code.

This happens after the last round, so it may use the central solve's optimum, which no stop rule sees.
"""

from contextlib import suppress
from math import inf

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import UserCodeError
from ...scenarios.problems.answer import FinalState, errors
from ...scenarios.problems.base import Problem
from ...scenarios.problems.optimality import FLOAT32_NOISE
from ...store.log.bodies import Snapshot
from ...store.summary import Ending
from ..exit_codes import NOT_CONVERGED
from ..session import Session
from .advice import (
    MORE,
    SLOW_ROUNDS,
    Diagnosis,
    divergence_advice,
    quicker_method,
    stability_advice,
    standardizing_advice,
)
from .rule import SLACK

_CONTRADICTION = 100
"""An answer this many tolerances from the optimum is rejected as inaccurate. The stop rule itself allows 10."""


class Evidence:
    """All that is known of a run at its end."""

    def __init__(self, session: Session, final: FinalState) -> None:
        self.inputs, self.header, self.history = session.inputs, session.header, session.history
        self.rounds, self.x, self.tolerance = final.round, final.present, session.inputs.scenario.stop.tolerance
        self.found = session.optimality
        self.noise = self.found.noise if self.found else 0.0
        self.optimum = session.problem.stated_optimum
        """The value of `problem.optimum`, or else the optimum that the central solve found."""
        self.distance: float | None = None
        """How far a converged run ended from the central solve's optimum, in the measure of `stop.tolerance`."""
        self.solve_failed = False
        self.shortfall: str | None = None
        """How far off the answer is, in the problem's own terms."""

    @property
    def reference(self) -> Floats | None:
        """The optimum, or else the agents' own estimate of it."""
        has_one_optimum = not (self.history.not_convex or self.solve_failed)
        if self.optimum is None and has_one_optimum and self.found and self.found.has_estimate:
            return self.found.estimate
        return self.optimum

    def is_far(self, distance: float | None) -> bool:
        promised = max(self.tolerance, (self.history.precision or 0) / SLACK)
        return distance is not None and not distance <= max(_CONTRADICTION * promised, 1e-11, 1e3 * self.noise)


def _relative_error(x: Floats, optimum: Floats) -> float:
    return float(errors(np.atleast_2d(x), optimum)[1])


def conclude(ending: Ending, session: Session, last: Snapshot) -> None:
    """Completes `ending`, which already has a status, and a message if the run failed or was interrupted."""
    problem, plan = session.problem, session.header.plan
    final = ending.final = FinalState(plan, last.round, last.x, last.answer, session.outputs, session.solutions)
    ending.residual, ending.section = last.residual, problem.answer(final)
    run = Evidence(session, final)
    run.shortfall = ending.section and problem.shortfall(ending.section)
    # A user's cost that may have just failed or hung is not called again.
    may_be_broken = problem.has_user_code and ending.status in ("failed", "interrupted")
    is_private = any(solution.variables is None for solution in final.solutions)
    is_pointless = run.history.not_convex or ending.status == "infeasible"
    can_solve = problem.is_at_hand and not (may_be_broken or is_private or is_pointless)
    with suppress(KeyboardInterrupt), session.interrupts.unshielded():
        if can_solve:
            _solve_centrally(run, problem, final, ending.status)
        if can_solve or run.optimum is not None:
            ending.optima = problem.optima(last.round, run.optimum)
    ending.optimum = run.optimum
    with np.errstate(all="ignore"):
        if last.round and not may_be_broken:
            with suppress(KeyboardInterrupt, UserCodeError), session.interrupts.unshielded():
                ending.scores = problem.scores(final.answer, last.round, run.optimum, final.outputs_of_present)
                if ending.scores.objective is None and any(run.header.private):
                    objective = problem.objective_from_tangents(final, last.gradient_sum)
                    ending.scores = ending.scores._replace(objective=objective)
        ending.doubt = _doubt(ending.status, run)
        if run.is_far(run.distance):
            _reject(ending, run)
        elif ending.status == "time-limit":
            origins = [*problem.starts(plan.dimension), *(np.array(earlier.optimum) for earlier in ending.optima)]
            ending.message, ending.exit_code = _out_of_time(run, origins)
        ending.message = ending.message or _MESSAGES[ending.status](run)
    if ending.section:
        headline = problem.headline(ending.section) if ending.status == "converged" else None
        ending.message = " ".join(filter(None, (headline, ending.message, problem.remark(ending.section))))


def _solve_centrally(run: Evidence, problem: Problem, final: FinalState, status: str) -> None:
    """Solves the problem centrally. With a stated optimum, it does so only if a converged run disagrees with that."""
    has_converged = status == "converged"
    if run.optimum is not None and not (has_converged and _relative_error(run.x, run.optimum) > run.tolerance):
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
    return f", at {known} relative error of {_relative_error(run.x, reference):.2g}"


def _converged(run: Evidence) -> str:
    plan = run.header.plan
    is_slow = run.rounds - plan.timeline.last_round > SLOW_ROUNDS and run.inputs.scenario.network.weight == "auto"
    quicker = quicker_method(plan) if is_slow and not plan.timeline.varies else None
    return f"Converged in {run.rounds:,} rounds. {quicker or ''}".rstrip()


def _reject(ending: Ending, run: Evidence) -> None:
    ending.status, ending.exit_code = "inaccurate", NOT_CONVERGED
    ending.message = f"Inaccurate after {run.rounds:,} rounds: the states have settled, but not at the optimum."
    ending.doubt = (
        f"Do not trust this answer: the central solve finds the optimum {run.distance:.2g} (relative) away, "
        f"along a direction too flat for the agents to measure. {standardizing_advice(run.inputs) or ''}"
    ).rstrip()


def _out_of_time(run: Evidence, origins: list[Floats]) -> tuple[str, int]:
    """Returns the message and the exit code. The time limit counts as success, unless the run achieved nothing.

    `origins` are where the agents started from: their first states, and each earlier optimum of a changing problem.
    """
    plan, seconds = run.header.plan, run.inputs.scenario.stop.seconds
    sentences = [f"Ran {run.rounds:,} rounds in the {seconds:g} s allowed{_how_far(run)}.", run.shortfall]
    if later := [stage.round for stage in plan.timeline.stages if stage.round > run.rounds]:
        sentences.append(f"The event at round {later[0]:,} had not come.")
    fault = run.inputs.problem.infeasibility(*run.found.gradient_range) if run.found else None
    if not run.rounds:
        fault = f"No round finished, and one takes {plan.period:.3g} s or more. Raise stop.seconds."
    elif not fault and (reference := run.reference) is not None and run.is_far(_relative_error(run.x, reference)):
        at_first = max((_relative_error(origin, reference) for origin in origins), default=inf)
        if not _relative_error(run.x, reference) <= at_first:
            remedy = stability_advice(run.header) or "Raise stop.seconds."
            fault = f"The error has grown, from {at_first:.2g} at the start. {remedy}"
    if run.reference is None and not fault:
        sentences.append("How far that is from the optimum is not known.")
    return " ".join(filter(None, (*sentences, fault))), NOT_CONVERGED if fault else 0


def _saturated(run: Evidence) -> str:
    assert run.history.culprit
    (when, agent), plan = run.history.culprit, run.header.plan
    return (
        f"Saturated: at round {when} agent {agent}'s state lay further away than its shrinking range could ever "
        f'travel. Set quantizer.range = "{"tracking" if plan.timeline else "adaptive"}", or lower quantizer.decay '
        f"(`qdpd check` gives the largest safe value). {stability_advice(run.header) or ''}"
    ).rstrip()


def _diverged(run: Evidence) -> str:
    assert run.history.culprit
    when, agent = run.history.culprit
    remedy = divergence_advice(run.inputs.scenario, run.header.plan) or ""
    return f"Diverged: by round {when} agent {agent}'s state had grown far past the problem's scale. {remedy}".rstrip()


def _out_of_rounds(run: Evidence) -> str:
    if run.tolerance == 0:
        return f"Ran the {run.rounds:,} rounds asked for."
    if run.rounds <= (last_event := run.header.plan.timeline.last_round):
        return f"Not converged: the run ended at round {run.rounds:,}, and its last event is at {last_event:,}. {MORE}"
    if run.found is None:
        return f"Not converged after {run.rounds:,} rounds. {run.shortfall} {MORE}"
    diagnosis = Diagnosis(run.inputs, run.header, run.history, run.rounds, run.found, run.optimum)
    return f"Not converged after {run.rounds:,} rounds{_how_far(run)}. {diagnosis.text()}"


def _infeasible(run: Evidence) -> str:
    return f"Infeasible: the agents' own constraints do not allow all couplings to be met. {run.shortfall}"


_MESSAGES = {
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
    error = None if run.optimum is None else _relative_error(run.x, run.optimum)
    if status == "converged" and run.inputs.problem.keys.optimum is not None and run.is_far(error):
        return (
            f"The answer lies {error:.2g} (relative) from problem.optimum, far beyond stop.tolerance. "
            "Check that value; the cost may also have several optima."
        )
    return None
