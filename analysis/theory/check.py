"""Predicts what a scenario will do, without running it. Every figure comes from a model, and none is measured."""

import json
from collections.abc import Mapping
from math import ceil, exp, log
from typing import Any

import numpy as np
from msgspec import to_builtins
from msgspec.structs import asdict, replace
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from ...protocol.errors import InputError
from ...scenarios.auto.quadratic_model import safe_decay
from ...scenarios.loading import Source
from ...scenarios.schema import Algorithm
from ...store.folder import json_text
from .advice import notes, warnings
from .report import Budget, CheckReport, WireFormula
from .study import Study
from .theorems import Constants, FreeConstants, Theorem1, Theorem2, free_constants, theorem_1, theorem_2

_MOST_ROUNDS = 1e18


def as_json_object(report: CheckReport) -> dict[str, Any]:
    """Converts a report to plain Python values, with None for each number that is not finite."""
    return dict(json.loads(json_text(to_builtins(report, enc_hook=np.generic.item))))


def check_report(source: Source, constants: Mapping[str, Any]) -> CheckReport:
    free = free_constants(constants)
    with threadpool_limits(1), np.errstate(all="ignore"):
        study = Study(source)
        try:
            return _report(study, free)
        except (ArithmeticError, np.linalg.LinAlgError):
            raise InputError(
                "network.weight, algorithm.gain and the costs' curvature are too far apart in size for float64. "
                'Set the first two to "auto".'
            ) from None


def _report(study: Study, free: FreeConstants) -> CheckReport:
    sigma_2, sigma_n = study.spectrum or (None, None)
    longest, is_limit = _longest_period(study)
    rounds, wire = _rounds_to_converge(study), _wire(study)
    first, second = theorems_of(study, free)
    report = CheckReport(
        agents=study.plan.agents,
        dimension=study.plan.dimension,
        algorithm=study.plan.algorithm.name,
        sigma_2=sigma_2,
        sigma_N=sigma_n,
        m_f=float(study.survey.smoothness.sum()) if study.header and not study.survey.has_kinks else None,
        kappa=_kappa(study) if first is None else first.kappa * free.scale,
        stable=study.stable,
        period=study.plan.period,
        longest_stable_period=longest,
        longest_is_limit=is_limit,
        largest_safe_decay=study.rate and float(f"{safe_decay(study.rate):.3g}"),
        predicted_rate=study.rate,
        effective_rate=study.effective_rate,
        predicted_rounds=rounds,
        predicted_code_bits=rounds and rounds * wire.code_bits,
        tuning_bits=study.header.tuning_bits if study.header else None,
        standardizing_bits=study.header.standardizing_bits if study.header else None,
        parameters=_parameters(study),
        wire_formula=wire,
        budget=_budget(study, rounds),
        theorem_1=first,
        theorem_2=second,
    )
    return replace(report, warnings=warnings(study, report), notes=list(notes(study, report)))


def _longest_period(study: Study) -> tuple[float | None, bool]:
    """Returns QDPD's longest stable period at the scenario's gain, and whether it is the limit or a safe bound."""
    period = study.plan.period
    if not (study.loop_gain and study.span):
        return None, False
    if study.prediction is None:
        return period / study.loop_gain, False
    span, is_limit = study.prediction.longest_span()
    return period * span / study.span, is_limit


def _kappa(study: Study, factor: float = 1.0) -> float | None:
    """Returns a lower bound on the paper's κ, with `factor` times the weights. For quadratic costs it is κ itself."""
    if study.header is None or study.spectrum is None or not study.plan.is_smooth:
        return None
    sigma_2 = factor * study.spectrum[0]
    bounds = [study.plan.agents / study.header.smoothness, 1 / sigma_2 if sigma_2 else 0.0]
    return max(*bounds, study.prediction.kappa(factor) if study.prediction else 0.0)


def theorems_of(study: Study, free: FreeConstants) -> tuple[Theorem1, Theorem2] | tuple[None, None]:
    """Evaluates the paper's theorems, if the scenario runs the paper's algorithm on smooth costs."""
    plan, prediction = study.plan, study.prediction
    if not (study.span and plan.agents > 1 and study.header and study.spectrum and (kappa := _kappa(study))):
        return None, None
    problem = Constants(
        N=plan.agents,
        n=plan.dimension,
        sigma_2=study.spectrum[0],
        sigma_N=study.spectrum[1],
        m_f=study.header.smoothness,
        kappa=kappa,
        M=float(np.abs(study.survey.starts).max()),
        M1=float(np.abs(prediction.optimum).max()) if prediction else None,
        M2=float(np.abs(prediction.gradients).max()) if prediction else None,
    )
    first = theorem_1(problem, study.weight, free)
    if not first.holds:
        first = replace(first, weight_needed=_weight_needed(study, problem, free))
    return first, theorem_2(first, free.rho_0)


def _weight_needed(study: Study, problem: Constants, free: FreeConstants) -> float | None:
    """Returns the `network.weight` with which Theorem 1's conditions hold best, or None if they hold with none.

    They need 4κ²(m_f + 4σ_N) < scale. Light weights make κ large and heavy ones σ_N, so the best lies between.
    """

    def evaluated(factor: float) -> Theorem1:
        spectrum = {"sigma_2": factor * problem.sigma_2, "sigma_N": factor * problem.sigma_N}
        return theorem_1(replace(problem, **spectrum, kappa=_kappa(study, factor)), factor * study.weight, free)

    def excess(log_factor: float) -> float:
        theorem = evaluated(exp(log_factor))
        return theorem.kappa**2 * (theorem.m_f + 4 * theorem.sigma_N)

    # These limits on the factor follow from κ ≥ 1/σ_2 and from κ ≥ N/m_f.
    low = 16 * problem.sigma_N / (free.scale * problem.sigma_2**2)
    high = (free.scale * (problem.m_f / problem.N) ** 2 / 4 - problem.m_f) / (4 * problem.sigma_N)
    if low >= high:
        return None
    best = minimize_scalar(excess, bounds=(log(low), log(high)), options={"xatol": 0.01}).x
    rounded = float(f"{study.weight * exp(best):.3g}")
    return rounded if evaluated(rounded / study.weight).holds else None


def _parameters(study: Study) -> dict[str, object]:
    """Returns the values that the run would use. Those that depend on private rows are None."""
    scenario, plan = study.scenario if study.header else study.inputs.scenario, study.plan
    resolved, given = asdict(study.scenario.algorithm), asdict(study.inputs.scenario.algorithm)
    numbers = [
        key for key, value in resolved.items() if key not in Algorithm.__struct_fields__ and type(value) is float
    ]
    values = {
        "network.weight": scenario.network.weight,
        "algorithm.period": plan.period,
        **{f"algorithm.{key}": resolved[key] if study.header or given[key] != "auto" else None for key in numbers},
        **{f"algorithm.{key}": value for key, value in plan.tuning.items() if value == "exact"},
        "quantizer.range": plan.quantizer.name,
    }
    if not study.range.is_exact:
        quantizer = scenario.quantizer
        values |= {"quantizer.levels": quantizer.levels, "quantizer.packing": quantizer.packing}
        values["quantizer.step"] = quantizer.step
        if study.range.shrinks:
            values["quantizer.decay"] = quantizer.decay
        values |= {f"quantizer.{key}": value for key, value in plan.quantizer_keys.items()}
    return {key: None if value == "auto" else value for key, value in values.items()}


def _wire(study: Study) -> WireFormula:
    scenario, plan, graph = study.scenario, study.plan, study.inputs.graph
    link, medium = scenario.link, scenario.medium
    budget = study.inputs.budget(plan.widest_layout)
    code_bits = budget.code_bits
    plain, encrypted = (budget.channel_bits(secure) / plan.period for secure in (False, True))
    reporters = graph.size if link.shared is True else 1
    window = scenario.stop.check_every * plan.period
    telemetry = reporters * 8 * budget.telemetry_bytes(plan.dimension) / window
    # A run of one window reports only when it is over.
    is_short = scenario.stop.rounds_allowed(plan.period) <= scenario.stop.check_every
    return WireFormula(
        code_bits=code_bits,
        code_rate=code_bits * max(scenario.speeds) / plan.period,
        medium=link.medium,
        shared=medium.is_bus or link.shared,
        plain_rate=plain,
        encrypted_rate=encrypted,
        telemetry_rate=telemetry,
        telemetry_fits=None if medium.needs_device or not link.rate else is_short or encrypted + telemetry <= link.rate,
    )


def _rounds_to_converge(study: Study) -> int | None:
    """Predicts the run's length. The stop rule compares with round 0.9·k, and one more window follows its verdict."""
    distance, stop, optimum = study.distance, study.scenario.stop, study.optimum
    if distance is None or optimum is None or not stop.tolerance:
        return None
    allowed, rounds = stop.tolerance * max(study.survey.scale, float(np.linalg.norm(optimum))), 1.0
    if distance(_MOST_ROUNDS) > allowed:
        return None
    while distance(0.9 * rounds) > allowed:
        rounds *= 1.02
    return (max(2, ceil(rounds / stop.check_every)) + 1) * stop.check_every


def _budget(study: Study, needed: int | None) -> Budget | None:
    scenario, stop = study.scenario, study.scenario.stop
    if not (scenario.algorithm.code_rate or scenario.link.rate or stop.seconds):
        return None
    period, error = study.plan.period, None
    rounds = scenario.stop.rounds_allowed(period)
    if study.distance and study.optimum is not None:
        error = study.distance(min(rounds, needed or rounds)) / max(1.0, float(np.linalg.norm(study.optimum)))
    return Budget(period=period, rounds=rounds, relative_error=error)
