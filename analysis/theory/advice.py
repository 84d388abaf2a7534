"""The warnings of `check`, which say what will go wrong, and its notes, which say what it estimated or left out.

Advice changes how a problem is solved, and never which problem, unless that has no optimum.
"""

from collections.abc import Iterator
from math import log

import numpy as np
from msgspec.structs import fields

from ...coordinator.stop.advice import SLOW_ROUNDS, noise_notices, quicker_method, sampling_notices
from ...protocol.coding.frames import Schedule
from ...scenarios.planning import plan_notices
from .report import CheckReport, WireFormula
from .study import Study, why_no_rate

_FAST_RATE, _SLOW_RATE = 0.02, 0.005
_HOPELESS_ROUNDS = 100_000
"""A run that needs more rounds than this is advised to change its method, and not to wait."""


def warnings(study: Study, report: CheckReport) -> list[str]:
    return [
        *_problem_warnings(study),
        *_stability_warnings(study, report),
        *_range_warnings(study, report),
        *_time_warnings(study, report),
        *(_telemetry(study, report.wire_formula) if study.scenario.link.shared else ()),
        *plan_notices(study.scenario, study.plan),
        *sampling_notices(study.scenario, study.plan),
    ]


def _problem_warnings(study: Study) -> Iterator[str]:
    if study.header and study.optimum is None:
        advice = study.inputs.problem.advice_if_growing()
        yield "No optimum was found, so no rate is predicted. " + (
            advice or "The cost may have no minimum. If you know one, set problem.optimum."
        )
    yield from noise_notices(study.survey.noise)
    if study.prediction and study.prediction.model.is_degenerate:
        looser = " Set stop.tolerance = 0.001." if study.scenario.stop.tolerance < 1e-3 else ""
        yield (
            f"The cost has no curvature at its optimum, so convergence is slower than linear.{looser} "
            f"{quicker_method(study.plan) or ''}"
        ).rstrip()


def _stability_warnings(study: Study, report: CheckReport) -> Iterator[str]:
    gain, levels, longest = study.loop_gain, study.scenario.quantizer.levels, report.longest_stable_period
    tunable = [field.name for field in fields(study.method.parameters) if field.required]
    automatic = " and ".join(f'algorithm.{key} = "auto"' for key in tunable if study.given[key] != "auto")
    if study.rounding_diverges:
        remedy = f"Set {automatic}." if automatic else "Raise quantizer.levels."
        yield f"With {levels} levels, rounding errors make {report.algorithm} unstable, and it will diverge. {remedy}"
    elif report.stable is False and not study.span:
        remedy = f"Set {automatic}." if automatic else f"Lower algorithm.{study.method.pace_key}."
        yield f"{report.algorithm} is unstable with these parameters, and will not converge. {remedy}"
    elif gain and longest and not report.stable:
        most = (study.span or 0.0) * longest / report.period**2
        yield (
            f"The sampled loop {'is' if report.stable is False else 'may be'} unstable: α·T·σ_N is {gain:.3g}. "
            f'Set algorithm.gain = "auto". Even without rounding, the gain must be below {most:.4g}, or the period '
            f"below {longest:.4g}."
        )
    elif gain and gain > study.range.noisy_loop_gains.get(levels, np.inf):
        yield (
            f"With {levels} levels, rounding noise may make the loop unstable at α·T·σ_N = {gain:.3g}. "
            'Set algorithm.gain = "auto", or raise quantizer.levels.'
        )


def _range_warnings(study: Study, report: CheckReport) -> Iterator[str]:
    setup, kind, decay = study.plan.quantizer_setup, study.range, float(study.scenario.quantizer.decay)
    if kind.is_fixed() or (kind.shrinks and setup.shrink == 1):
        yield 'A fixed range reaches only a neighbourhood of the optimum. Set quantizer.range = "adaptive".'
    elif study.shrinks_too_fast and study.rate:
        # The range starts with room to spare, which may last to the end of the run.
        needed = min(study.scenario.stop.rounds, -log(max(study.scenario.stop.tolerance, 1e-16)) / study.rate)
        certain = (decay - study.rate) * needed > log(setup.levels / study.rate)
        yield (
            f"The run {'will' if certain else 'may'} saturate: the range shrinks by {decay:.4g} per round, and the "
            f"error falls by only {study.rate:.4g}. Set quantizer.decay to {report.largest_safe_decay} or less."
        )
    elif kind.shrinks and study.header and not setup.differences:
        travel = (setup.levels - 1) / 2 * setup.step / (1 - setup.shrink)
        ends = [study.survey.starts] if study.optimum is None else [study.survey.starts, study.optimum]
        if (far := max(float(np.abs(end).max()) for end in ends)) > travel:
            yield (
                f"The run will saturate: the range can travel only {travel:.3g} from 0, and x must be followed to "
                f'{far:.3g}. Set quantizer.step = "auto".'
            )


def _time_warnings(study: Study, report: CheckReport) -> Iterator[str]:
    stop, needed, budget = study.scenario.stop, report.predicted_rounds, report.budget
    fit = budget.rounds if budget else stop.rounds
    budgets = {"link.rate": study.scenario.link.rate, "algorithm.code_rate": study.scenario.algorithm.code_rate}
    quicker = next((f"raise {key}" for key, rate in budgets.items() if rate), "shorten the period")
    if not fit:
        yield f"Not one round of {report.period:.4g} s fits in stop.seconds. Raise it, or {quicker}."
    elif study.approach_rounds > max(SLOW_ROUNDS, (needed or 0) / 2) and (method := quicker_method(study.plan)):
        yield (
            f"The run will creep, for {study.approach_rounds:,.0f} rounds or far more: the optimum is far away, and "
            f"the gradient does not grow with the distance. {method}"
        )
    elif needed and needed > fit:
        limit, remedy = "stop.rounds", "Raise it."
        if fit < stop.rounds:
            limit, remedy = "stop.seconds", f"Raise it to {needed * report.period:.4g}, or {quicker}."
        if needed > _HOPELESS_ROUNDS and (method := quicker_method(study.plan)):
            remedy = method
        yield f"Too few rounds: converging takes about {needed:,}, and {limit} allows {fit:,}. {remedy}"
    elif study.distance and not needed and stop.tolerance and study.effective_rate:
        remedy = "Set stop.tolerance = 1e-12." if stop.tolerance < 1e-12 else quicker_method(study.plan) or "Raise it."
        yield f"A tolerance of {stop.tolerance:g} is out of reach, for float64 or at so slow a rate. {remedy}"


def _telemetry(study: Study, wire: WireFormula) -> Iterator[str]:
    if wire.telemetry_fits is False and study.scenario.link.telemetry == "live":
        yield (
            f"Live telemetry would not fit: it needs about {wire.telemetry_rate:,.0f} bit/s, and the codes leave "
            f"{(study.scenario.link.rate or 0) - wire.encrypted_rate:,.0f}. If the coordinator is reached over the "
            'same link, set link.telemetry = "after".'
        )


def notes(study: Study, report: CheckReport) -> Iterator[str]:
    yield from study.inputs.notices
    yield from _model_notes(study)
    if not study.scenario.link.shared:  # The coordinator is seldom reached over a point-to-point link.
        yield from _telemetry(study, report.wire_formula)
    if study.scenario.link.faults:
        yield "Times and rates are those of a perfect link. `qdpd run --engine memory` simulates the injected faults."
    is_slow = (report.predicted_rounds or 0) > SLOW_ROUNDS or (study.rate or 1.0) < _SLOW_RATE
    if is_slow and (method := quicker_method(study.plan)):
        yield f"This run is slow. {method}"


def _model_notes(study: Study) -> Iterator[str]:
    plan, prediction = study.plan, study.prediction
    if study.header is None:
        yield (
            "problem.data is not set, so the rows are taken to stay with the agents of `qdpd coordinator`. "
            "m_f, κ, the rates, the rounds and the automatic parameters need them: set problem.data to a sample."
        )
        if not study.inputs.problem.cost_kind.columns:
            yield f"Bits are for x of dimension {plan.dimension}. Set problem.dimension to the features plus 1."
        if study.spectrum is None:
            yield "At network.weight = 1, σ_2 is {:.4g} and σ_N is {:.4g}.".format(*study.survey.spectrum)
    elif study.inputs.parts["problem"].is_users:
        yield "m_f is estimated near the start, unless your cost gives its `smoothness`."
    if reason := why_no_rate(plan):
        yield reason
    if study.optimum is not None and prediction is None and plan.is_smooth and not plan.layout.is_per_link:
        yield "The cost's gradient fails beside its optimum, so no rate is predicted."
    if plan.layout.is_per_link:
        yield "Each link has its own frames. Code bits are given for one frame on one link."
    if not all(codec.has_fixed_length for codec in Schedule(plan.layout).later):
        yield "Frames vary in length. Bits are given for the longest, and a run sends fewer."
    if prediction is None or study.rate is None:
        return
    if not study.range.is_predictable:
        yield "No effective rate is predicted for your own quantizer."
    elif study.range.zooms_out and not study.range.is_exact and study.rate > _FAST_RATE:
        yield "At so fast a rate a coarse range lags behind, and the run may take more rounds."
    if len(prediction.model.sides) == 2:
        yield "The optimum lies on a kink. The rate is the slower side's, and a run from the other side is faster."
    if any(side.flat for side in prediction.model.sides):
        yield "The cost is flat in some direction at the optimum. The rate is that of nearing the set of optima."
    if prediction.is_estimate:
        yield "The problem is large, so the rate is a modal estimate from its flattest and steepest directions."
