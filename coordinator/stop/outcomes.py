"""Gives a run that has ended its final status, its message and its exit code.

This happens after the last round, so it may use the central solve's optimum, which no stop rule sees.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ...protocol.arrays import Floats
from ...scenarios.inputs import Inputs
from ...scenarios.problems.answer import errors
from ...scenarios.problems.optimality import FLOAT32_NOISE, Optimality
from ...store.log.bodies import Header
from ..exit_codes import NOT_CONVERGED, exit_code
from .advice import (
    MORE,
    SLOW_ROUNDS,
    Diagnosis,
    divergence_advice,
    quicker_method,
    stability_advice,
    standardizing_advice,
)
from .rule import SLACK, StopHistory

_CONTRADICTION = 100
"""An answer this many tolerances from the optimum is wrong. The stop rule itself allows 10."""


class Outcome(NamedTuple):
    status: str
    message: str
    exit_code: int
    doubt: str | None
    """A reason to distrust the answer, or why it could not be checked."""


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """All that is known of a run at its end."""

    inputs: Inputs
    header: Header
    history: StopHistory
    rounds: int
    x: Floats
    """The states of the agents that are present."""
    origins: list[Floats]
    """Where the agents started from: their first states, and each earlier optimum of a problem that changes."""
    found: Optimality | None
    """What the agents measured in the last round, if they were probed."""
    optimum: Floats | None
    """The central solve's optimum, or `problem.optimum`."""
    distance: float | None
    """How far a converged run ended from the central solve's optimum, in the measure of `stop.tolerance`."""
    solve_failed: bool
    shortfall: str | None
    """How far off the answer is, in the problem's own terms."""

    @property
    def tolerance(self) -> float:
        return self.inputs.scenario.stop.tolerance

    @property
    def noise(self) -> float:
        return self.found.noise if self.found else 0.0

    @cached_property
    def error(self) -> float | None:
        return None if self.optimum is None else _relative_error(self.x, self.optimum)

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


def outcome(status: str, run: Evidence, message: str = "") -> Outcome:
    """`status` is the stop rule's. A run that failed or was interrupted comes with its own `message`."""
    code = exit_code(status, run.tolerance)
    with np.errstate(all="ignore"):
        if status == "converged" and run.is_far(run.distance):
            return _inaccurate(run)
        if status == "time-limit":
            message, code = _out_of_time(run)
        message = message or _MESSAGES[status](run)
    return Outcome(status, message, code, _doubt(status, run))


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


def _inaccurate(run: Evidence) -> Outcome:
    message = f"Inaccurate after {run.rounds:,} rounds: the states have settled, but not at the optimum."
    doubt = (
        f"Do not trust this answer: the central solve finds the optimum {run.distance:.2g} "
        "(relative) away, along a direction too flat for the agents to measure."
    )
    return Outcome("inaccurate", message, NOT_CONVERGED, f"{doubt} {standardizing_advice(run.inputs) or ''}".rstrip())


def _out_of_time(run: Evidence) -> tuple[str, int]:
    """Returns the message and the exit code. The time limit counts as success, unless the run achieved nothing."""
    plan, seconds = run.header.plan, run.inputs.scenario.stop.seconds
    sentences = [f"Ran {run.rounds:,} rounds in the {seconds:g} s allowed{_how_far(run)}.", run.shortfall]
    if later := [stage.round for stage in plan.timeline.stages if stage.round > run.rounds]:
        sentences.append(f"The event at round {later[0]:,} had not come.")
    fault = run.inputs.problem.infeasibility(*run.found.gradient_range) if run.found else None
    if not run.rounds:
        fault = f"No round finished, and one takes {plan.period:.3g} s or more. Raise stop.seconds."
    elif not fault and (reference := run.reference) is not None and run.is_far(_relative_error(run.x, reference)):
        at_first = max((_relative_error(origin, reference) for origin in run.origins), default=inf)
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
    if status == "converged" and run.inputs.problem.keys.optimum is not None and run.is_far(run.error):
        return (
            f"The answer lies {run.error:.2g} (relative) from problem.optimum, far beyond stop.tolerance. "
            "Check that value; the cost may also have several optima."
        )
    return None
