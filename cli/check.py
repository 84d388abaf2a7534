"""`qdpd check`."""

import json
import sys
from contextlib import redirect_stdout
from typing import Any

from ..protocol.display import number
from ..protocol.quoting import command_line
from . import options
from .terminal import as_argument, say, table


def check(scenario: options.ScenarioName, settings: options.Settings = None, as_json: options.AsJson = False) -> None:
    """Predict a scenario's stability, rate and bits, with no run."""
    from ..analysis.theory.check import check as check_source

    source = options.source_of(scenario, settings)
    with redirect_stdout(sys.stderr):  # Whatever a user's code prints must not mix with our output.
        report = check_source(source)
    if as_json:
        print(json.dumps(report, indent=1))
        return
    _section("Network and costs", _constants(report))
    _section("Parameters", [(key, _plain(value)) for key, value in report["parameters"].items()])
    _section("Prediction", _prediction(report))
    _section("Rate needed (a formula, not a measurement)", _wire(report["wire_formula"]))
    if budget := report["budget"]:
        _section("Budget", _budget(budget))
    if report["theorem_1"]:
        _theorems(report["theorem_1"], report["theorem_2"], [as_argument(scenario), *_as_options(settings or [])])
    for label, key in (("Note", "notes"), ("Warning", "warnings")):
        for line in report[key]:
            say(f"{label}: {line}")
    if not report["warnings"]:
        say("No warnings.")


def _section(title: str, rows: list[tuple[str, str]]) -> None:
    say(title)
    table(rows, left=(0, 1))
    say()


def _plain(value: Any) -> str:
    return "unknown" if value is None else value if isinstance(value, str) else number(value)


def _shown(template: str, value: float | None) -> str:
    return "unknown" if value is None else template.format(number(value))


def _as_options(settings: list[str]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def _constants(report: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        ("agents", f"{report['agents']:,}, with x of dimension {report['dimension']:,}"),
        ("σ_2, σ_N", f"{_plain(report['sigma_2'])}, {_plain(report['sigma_N'])}"),
        ("m_f", _plain(report["m_f"])),
        ("κ", _shown("at least {}", report["kappa"])),
    ]


def _prediction(report: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [("stable", {True: "yes", False: "no", None: "unknown"}[report["stable"]])]
    if longest := report["longest_stable_period"]:
        bound = "" if report["longest_is_limit"] else "at least "
        rows.append(("longest stable period", f"{bound}{number(longest)} s at this gain"))
    if (rate := report["predicted_rate"]) is None:
        return [*rows, ("predicted rate", "none" if report["stable"] is False else "unknown")]
    rows += [
        ("predicted rate", f"{number(rate)} a round ({number(rate / report['period'])} a second), unquantized"),
        ("effective rate", _shown("{} a round", report["effective_rate"])),
        ("largest safe decay", f"{number(report['largest_safe_decay'])}, for a geometric range"),
    ]
    if rounds := report["predicted_rounds"]:
        rows.append(("rounds", f"about {rounds:,} ({number(rounds * report['period'])} s in real time)"))
        rows.append(("code bits", f"about {report['predicted_code_bits']:,} an agent"))
        rows.append(
            (
                "set-up",
                f"{number(report['tuning_bits'])} bits to tune, {number(report['standardizing_bits'])} to standardize",
            )
        )
    return rows


def _wire(wire: dict[str, Any]) -> list[tuple[str, str]]:
    places = {True: "on the shared channel", "agent": "on the busiest agent's radio", False: "on each link, each way"}
    where = places[wire["shared"]]
    rows = [("codes", f"{number(wire['code_rate'])} bit/s ({wire['code_bits']:,} bits a round)")]
    if wire["plain_rate"] == wire["encrypted_rate"]:
        rows.append(("wire", f"{number(wire['plain_rate'])} bit/s {where}"))
    else:
        rows += [(f"wire, {kind}", f"{number(wire[f'{kind}_rate'])} bit/s {where}") for kind in ("plain", "encrypted")]
    if wire["telemetry_fits"] is not None:
        rows.append(("live telemetry", f"about {number(wire['telemetry_rate'])} bit/s more"))
    return rows


def _budget(budget: dict[str, Any]) -> list[tuple[str, str]]:
    error = budget["relative_error"]
    return [
        ("period", f"{number(budget['period'])} s"),
        ("rounds that fit", f"{budget['rounds']:,}"),
        ("relative error at the end", "unknown" if error is None else f"roughly {error:.1g}"),
    ]


def _sides(condition: dict[str, Any]) -> tuple[str, str]:
    verdict = "holds" if condition["holds"] else "fails"
    return condition["inequality"], f"{verdict}: {number(condition['left'])} against {number(condition['right'])}"


def _theorems(first: dict[str, Any], second: dict[str, Any], arguments: list[str]) -> None:
    rows = [_sides(condition) for condition in first["conditions"]]
    rows.append(("with", ", ".join(f"{name} = {number(first[key])}" for name, key in (("β", "beta"), ("η", "eta")))))
    if not first["holds"]:
        _section("Theorems 1 and 2, as printed, do not apply: a square root in ρ or l(0) is not real", rows)
        return
    values = (("ρ", "rho"), ("T", "T"), ("l(0)", "l0"), ("L", "L"))
    rows.append(("gives", ", ".join(f"{name} = {_plain(first[key])}" for name, key in values)))
    rows.append(("promised rate", f"{number(second['ln_gamma'])} a second"))
    _section("Theorem 1, as printed, applies if κ is no more than its bound", rows)
    if first["settings"]:
        settings = _as_options([f"{key}={value}" for key, value in first["settings"].items()])
        say(f"To run its values:\n  {command_line(['qdpd', 'run', *arguments, *settings])}\n")
    printed, constants = _plain(second["lower_bound_as_printed"]), f"{number(second['C0'])}, {number(second['C1'])}"
    _section(
        "Theorem 2, as printed, in bit/s for one coordinate (formulas)",
        [
            ("log2(L)/T", _plain(second["bandwidth"])),
            ("C_0·ln γ + C_1", f"{number(second['upper_bound'])}, with C_0, C_1 = {constants}"),
            ("least needed", f"log2(γ) = {number(second['lower_bound'])}; printed as γ·log2(e) = {printed}"),
            (
                "its proof's T",
                "{} s, for which {} {}".format(number(second["proof_period"]["T"]), *_sides(second["proof_period"])),
            ),
        ],
    )
