"""What a scenario should do, worked out with no rounds. Every figure here is a formula's, not a measurement."""

import json
from math import ceil
from typing import Any

import numpy as np
from msgspec.structs import asdict
from threadpoolctl import threadpool_limits

from ...protocol.errors import InputError
from ...scenarios.links import rounds_allowed, telemetry_bytes
from ...scenarios.loading import Source
from ...scenarios.pacing import channel_bits, medium_of, round_cost, speeds_of
from ...scenarios.schema import Algorithm
from ...store.folder import json_text
from .advice import notes, warnings
from .study import Study, study
from .theorems import Constants, theorem_1, theorem_2

_MOST_ROUNDS = 1e18


def check(source: Source) -> dict[str, Any]:
    with threadpool_limits(1), np.errstate(all="ignore"):
        case = study(source)
        try:
            report = _report(case)
        except (ArithmeticError, np.linalg.LinAlgError):
            raise InputError(
                "network.weight, algorithm.gain and the costs' curvature are too far apart in size for float64. "
                'Set the first two to "auto".'
            ) from None
    plain: dict[str, Any] = json.loads(json_text(report))
    return plain


def _report(case: Study) -> dict[str, Any]:
    sigma_2, sigma_n = case.spectrum or (None, None)
    longest, is_limit = _longest_period(case)
    rounds, wire, kappa = _rounds_to_converge(case), _wire(case), _kappa(case)
    first = _theorem_1(case, kappa)
    report = {
        "agents": case.plan.agents,
        "dimension": case.plan.dimension,
        "algorithm": case.plan.algorithm.name,
        "sigma_2": sigma_2,
        "sigma_N": sigma_n,
        "m_f": float(case.survey.smoothness.sum()) if case.header and not case.survey.has_kinks else None,
        "kappa": kappa,
        "stable": _stable(case),
        "period": case.plan.period,
        "longest_stable_period": longest,
        "longest_is_limit": is_limit,
        "largest_safe_decay": case.rate and _safe_decay(case.rate),
        "predicted_rate": case.rate,
        "effective_rate": case.effective_rate,
        "predicted_rounds": rounds,
        "predicted_code_bits": rounds and rounds * wire["code_bits"],
        "tuning_bits": case.header and case.header.tuning_bits,
        "standardizing_bits": case.header and case.header.standardizing_bits,
        "parameters": _parameters(case),
        "wire_formula": wire,
        "budget": _budget(case, rounds),
        "theorem_1": first,
        "theorem_2": first and theorem_2(first),
    }
    return report | {"warnings": warnings(case, report), "notes": notes(case, report)}


def _safe_decay(rate: float) -> float:
    """Just under the rate. A fast run moves further in a round, and a slow start uses up its range sooner.

    The margin was found by experiment.
    """
    return float(f"{rate / max(1.02, 1 + 12 * rate):.3g}")


def _stable(case: Study) -> bool | None:
    if case.loop_gain is not None and case.loop_gain < 1:
        return True
    return case.prediction.stable if case.prediction else None


def _longest_period(case: Study) -> tuple[float | None, bool]:
    """At the scenario's gain."""
    period = case.plan.period
    if not (case.loop_gain and case.span):
        return None, False
    if case.prediction is None:
        return period / case.loop_gain, False
    span, is_limit = case.prediction.longest_span()
    return period * span / case.span, is_limit


def _kappa(case: Study) -> float | None:
    """A lower bound, which is κ itself for quadratic costs."""
    if case.header is None or case.spectrum is None or not case.plan.is_smooth:
        return None
    bounds = [case.plan.agents / case.header.smoothness, 1 / case.spectrum[0] if case.spectrum[0] else 0.0]
    return max(*bounds, case.prediction.kappa() if case.prediction else 0.0)


def _theorem_1(case: Study, kappa: float | None) -> dict[str, Any] | None:
    plan, optimum = case.plan, case.optimum
    if not case.span or plan.agents == 1 or kappa is None or case.header is None or case.spectrum is None:
        return None
    sizes: list[Any] = [float(np.abs(case.survey.starts).max()), None, None]
    if optimum is not None and case.prediction:
        sizes[1:] = float(np.abs(optimum).max()), float(np.abs(case.gradients).max())
    result = theorem_1(Constants(plan.agents, plan.dimension, *case.spectrum, case.header.smoothness, kappa, *sizes))
    if result["settings"]:
        result["settings"] = {"network.weight": case.scenario.network.weight} | result["settings"]
    return result


def _parameters(case: Study) -> dict[str, Any]:
    """What the run would use. With private rows, None for what depends on them."""
    scenario, plan = case.scenario if case.header else case.inputs.scenario, case.plan
    resolved, given = (asdict(each.algorithm) for each in (case.scenario, case.inputs.scenario))
    numbers = [
        key for key, value in resolved.items() if key not in Algorithm.__struct_fields__ and type(value) is float
    ]
    values = {
        "network.weight": scenario.network.weight,
        "algorithm.period": plan.period,
        **{f"algorithm.{key}": resolved[key] if case.header or given[key] != "auto" else None for key in numbers},
        **{f"algorithm.{key}": value for key, value in plan.tuning.items() if value == "exact"},
        "quantizer.range": plan.quantizer.name,
    }
    if not case.range.is_exact:
        quantizer = scenario.quantizer
        values |= {"quantizer.levels": quantizer.levels, "quantizer.packing": quantizer.packing}
        values |= {"quantizer.step": quantizer.step} | (
            {"quantizer.decay": quantizer.decay} if case.range.shrinks else {}
        )
        values |= {f"quantizer.{key}": value for key, value in plan.quantizer_keys.items()}
    return {key: None if value == "auto" else value for key, value in values.items()}


def _wire(case: Study) -> dict[str, Any]:
    """Rates are in bit/s on the channel that `link.rate` describes."""
    scenario, plan, graph = case.scenario, case.plan, case.inputs.graph
    link, is_bus, code_bits = (
        scenario.link,
        medium_of(scenario).is_bus,
        round_cost(scenario, plan.layout, False).code_bits,
    )
    plain, encrypted = (channel_bits(scenario, plan.layout, graph, each) / plan.period for each in (False, True))
    reporters = graph.size if link.shared is True else 1
    window = scenario.stop.check_every * plan.period
    telemetry = reporters * 8 * telemetry_bytes(scenario, plan, int(graph.degrees.max())) / window
    # A run of one window reports only when it is over.
    is_short = rounds_allowed(scenario, plan.period) <= scenario.stop.check_every
    return {
        "code_bits": code_bits,
        "code_rate": code_bits * max(speeds_of(scenario)) / plan.period,
        "medium": link.medium,
        "shared": is_bus or link.shared,
        "plain_rate": plain,
        "encrypted_rate": encrypted,
        "telemetry_rate": telemetry,
        "telemetry_fits": None if is_bus or not link.rate else is_short or encrypted + telemetry <= link.rate,
    }


def _rounds_to_converge(case: Study) -> int | None:
    """The stop rule compares with the states of a tenth of the run ago, and one more window follows its verdict."""
    distance, stop, optimum = case.distance, case.scenario.stop, case.optimum
    if distance is None or optimum is None or not stop.tolerance or case.outruns:
        return None
    allowed, rounds = stop.tolerance * max(case.survey.scale, float(np.linalg.norm(optimum))), 1.0
    if distance(_MOST_ROUNDS) > allowed:
        return None
    while distance(0.9 * rounds) > allowed:
        rounds *= 1.02
    return (max(2, ceil(rounds / stop.check_every)) + 1) * stop.check_every


def _budget(case: Study, needed: int | None) -> dict[str, Any] | None:
    scenario, stop = case.scenario, case.scenario.stop
    if not (scenario.algorithm.code_rate or scenario.link.rate or stop.seconds):
        return None
    period, error = case.plan.period, None
    rounds = rounds_allowed(scenario, period)
    if case.distance and case.optimum is not None and not case.outruns:
        error = case.distance(min(rounds, needed or rounds)) / max(1.0, float(np.linalg.norm(case.optimum)))
    return {"period": period, "rounds": rounds, "relative_error": error}
