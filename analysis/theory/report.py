"""What `qdpd check` finds, as typed records, and the tables that show them. docs/theory.md explains each field."""

from collections.abc import Iterator, Sequence

from msgspec import Struct

from ...protocol.display import Fact, Facts, command_line, number
from .theorems import Condition, Theorem1, Theorem2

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
    yield Facts("Rate needed (a formula, not a measurement)", list(_wire(report.wire_formula)))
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


def _wire(wire: WireFormula) -> Iterator[Fact]:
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
        title = "Theorems 1 and 2, as printed, do not apply: a square root in ρ or l(0) is not real"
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
        Fact("its proof's T", f"{number(proof.T)} s, for which {proof.inequality} {_verdict(proof)}"),
    ]
    yield Facts("Theorem 2, as printed, in bit/s for one coordinate (formulas)", bandwidths)
