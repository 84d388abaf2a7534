"""`qdpd check`: predicts what a scenario will do, without running it. docs/theory.md explains each field of its report.

Every number comes from a model, and none is measured. Warnings say what will go wrong. Notes say what was estimated or
left out. Advice suggests changing only how the problem is solved, not the problem itself, unless it has no optimum.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from math import ceil, log
from typing import Any

import numpy as np
from msgspec import Struct, to_builtins
from msgspec.structs import asdict, fields, replace
from threadpoolctl import threadpool_limits

from ...coordinator.stop.advice import SLOW_ROUNDS, noise_notices, quicker_method, sampling_notices
from ...protocol.coding.frames import Schedule
from ...protocol.display import Fact, Facts, command_line, number
from ...protocol.errors import InputError
from ...scenarios.auto.quadratic_model import safe_decay
from ...scenarios.loading import Source
from ...scenarios.planning import plan_notices
from ...scenarios.schema import Algorithm
from ...store.folder import json_text
from .study import Study, why_no_rate
from .theorems import (
    Condition,
    FreeConstants,
    Theorem1,
    Theorem2,
    free_constants,
    kappa_bound,
    theorems_of,
)

_MOST_ROUNDS = 1e18
_FAST_RATE, _SLOW_RATE = 0.02, 0.005
_HOPELESS_ROUNDS = 100_000
"""Above this many predicted rounds, the advice is to change the method rather than to raise the limit."""
_PLACES = {True: "on the shared channel", "agent": "on the busiest agent's radio", False: "on each link, each way"}


class WireFormula(Struct, frozen=True, kw_only=True):
    """The traffic that a run needs. Rates are in bit/s, on the channel that `link.rate` describes."""

    code_bits: int
    code_rate: float
    medium: str
    shared: bool | str
    plain_rate: float
    encrypted_rate: float
    telemetry_rate: float
    telemetry_fits: bool | None


class Budget(Struct, frozen=True, kw_only=True):
    """What a limit on time or on the bit rate allows."""

    period: float
    rounds: int
    relative_error: float | None


class CheckReport(Struct, frozen=True, kw_only=True):
    """The field names are the keys of `qdpd check --json`. A value that cannot be known is None."""

    agents: int
    dimension: int
    algorithm: str
    sigma_2: float | None
    sigma_N: float | None
    m_f: float | None
    kappa: float | None
    stable: bool | None
    period: float
    longest_stable_period: float | None
    longest_is_limit: bool
    largest_safe_decay: float | None
    predicted_rate: float | None
    effective_rate: float | None
    predicted_rounds: int | None
    predicted_code_bits: int | None
    tuning_bits: float | None
    standardizing_bits: float | None
    parameters: dict[str, object]
    wire_formula: WireFormula
    budget: Budget | None
    theorem_1: Theorem1 | None
    theorem_2: Theorem2 | None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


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
        kappa=kappa_bound(study) if first is None else first.kappa * free.scale,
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
    return replace(report, warnings=_warnings(study, report), notes=list(_notes(study, report)))


def _longest_period(study: Study) -> tuple[float | None, bool]:
    """Returns QDPD's longest stable period at the scenario's gain, and whether it is the limit or a safe bound."""
    period = study.plan.period
    if not (study.loop_gain and study.span):
        return None, False
    if study.prediction is None:
        return period / study.loop_gain, False
    span, is_limit = study.prediction.longest_span()
    return period * span / study.span, is_limit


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
    """Predicts the round count. The stop rule compares round k with round 0.9·k, and then one more window runs."""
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


def _warnings(study: Study, report: CheckReport) -> list[str]:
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
        # The range starts wider than needed, and that margin may last until the run ends.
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


def _notes(study: Study, report: CheckReport) -> Iterator[str]:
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


def report_tables(report: CheckReport, run_command: Sequence[str]) -> Iterator[Facts]:
    """Yields the report's tables. `run_command` holds the words of the command that runs the scenario."""
    constants = [
        Fact("agents", f"{report.agents:,}, with x of dimension {report.dimension:,}"),
        Fact("σ_2, σ_N", f"{_shown(report.sigma_2)}, {_shown(report.sigma_N)}"),
        Fact("m_f", _shown(report.m_f)),
        Fact("κ", _shown(report.kappa, "at least {}")),
    ]
    yield Facts("Network and costs", constants)
    yield Facts("Parameters", [Fact(key, _shown(value)) for key, value in report.parameters.items()])
    yield Facts("Prediction", list(_prediction(report)))
    yield Facts("Rate needed (a formula, not a measurement)", list(_wire_facts(report.wire_formula)))
    if budget := report.budget:
        error = "unknown" if budget.relative_error is None else f"roughly {budget.relative_error:.1g}"
        time = [Fact("period", f"{number(budget.period)} s"), Fact("rounds that fit", f"{budget.rounds:,}")]
        yield Facts("Budget", [*time, Fact("relative error at the end", error)])
    if report.theorem_1 and report.theorem_2:
        yield from _theorems(report.theorem_1, report.theorem_2, run_command)


def _shown(value: object, template: str = "{}") -> str:
    if value is None:
        return "unknown"
    return template.format(number(value) if isinstance(value, int | float) else value)


def _named(values: dict[str, float | None]) -> str:
    return ", ".join(f"{name} = {_shown(value)}" for name, value in values.items())


def _prediction(report: CheckReport) -> Iterator[Fact]:
    yield Fact("stable", {True: "yes", False: "no", None: "unknown"}[report.stable])
    if longest := report.longest_stable_period:
        bound = "" if report.longest_is_limit else "at least "
        yield Fact("longest stable period", f"{bound}{number(longest)} s at this gain")
    if (rate := report.predicted_rate) is None:
        yield Fact("predicted rate", "none" if report.stable is False else "unknown")
        return
    yield Fact("predicted rate", f"{number(rate)} per round ({number(rate / report.period)} per second), unquantized")
    yield Fact("effective rate", _shown(report.effective_rate, "{} per round"))
    yield Fact("largest safe decay", f"{number(report.largest_safe_decay)}, for a geometric range")
    if rounds := report.predicted_rounds:
        yield Fact("rounds", f"about {rounds:,}", f"{number(rounds * report.period)} s in real time")
        yield Fact("code bits", f"about {report.predicted_code_bits:,} per agent")
        choosing, standardizing = number(report.tuning_bits), number(report.standardizing_bits)
        yield Fact("set-up", f"{choosing} bits per agent to choose parameters, {standardizing} to standardize")


def _wire_facts(wire: WireFormula) -> Iterator[Fact]:
    yield Fact("codes", f"{number(wire.code_rate)} bit/s", f"{wire.code_bits:,} bits per round")
    rates = {"wire, plain": wire.plain_rate, "wire, encrypted": wire.encrypted_rate}
    for label, rate in ({"wire": wire.plain_rate} if wire.plain_rate == wire.encrypted_rate else rates).items():
        yield Fact(label, f"{number(rate)} bit/s {_PLACES[wire.shared]}")
    if wire.telemetry_fits is not None:
        yield Fact("live telemetry", f"about {number(wire.telemetry_rate)} bit/s more")


def _verdict(condition: Condition) -> str:
    return f"{'holds' if condition.holds else 'fails'}: {number(condition.left)} against {number(condition.right)}"


def _remedy(theorem: Theorem1) -> list[str]:
    if theorem.weight_needed:
        return [f"They apply with other weights: add --set network.weight={theorem.weight_needed:g}"]
    return [
        "No scaling of the weights alone makes them apply, since the costs are too flat for this graph.",
        f"Scaling the weights and the costs together does: add --constant scale={theorem.scale_needed:g}",
    ]


def _theorems(first: Theorem1, second: Theorem2, run_command: Sequence[str]) -> Iterator[Facts]:
    rows = [Fact(condition.inequality, _verdict(condition)) for condition in first.conditions]
    chosen: dict[str, float | None] = {"c1": first.c1, "c2": first.c2, "β": first.beta, "scale": first.scale}
    rows.append(Fact("with", _named(chosen | {"η": first.eta})))
    if (proof := second.proof_period) is None:
        title = (
            "Theorems 1 and 2, as printed, do not apply: the paper's formulas for their constants have no real value"
        )
        yield Facts(title, rows, _remedy(first))
        return
    rows.append(Fact("gives", _named({"ρ": first.rho, "T": first.T, "l(0)": first.l0, "L": first.L})))
    rows.append(Fact("promised rate", f"{number(second.ln_gamma)} per second"))
    options = [word for key, value in (first.settings or {}).items() for word in ("--set", f"{key}={value}")]
    how_to_run = ["To run its values:", command_line([*run_command, *options])] if options else []
    yield Facts("Theorem 1, as printed, applies if κ is no more than its bound", rows, how_to_run)
    printed = _shown(second.lower_bound_as_printed)
    bandwidths = [
        Fact("log2(L)/T", _shown(second.bandwidth)),
        Fact("C_0·ln γ + C_1", f"{number(second.upper_bound)}, with {_named({'C_0': second.C0, 'C_1': second.C1})}"),
        Fact("with", _named({"ρ_0": second.rho_0})),
        Fact("least needed", f"log2(γ) = {number(second.lower_bound)}; printed as γ·log2(e) = {printed}"),
        Fact("period T in its proof", f"{number(proof.T)} s, for which {proof.inequality} {_verdict(proof)}"),
    ]
    yield Facts("Theorem 2, as printed, in bit/s for one coordinate (formulas)", bandwidths)
