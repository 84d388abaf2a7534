"""The tables that describe a run. Each is built once here, and shown both in the terminal and on the report page."""

from dataclasses import replace
from typing import Any

from ..protocol.display import Column, Table, cut, number, size
from ..protocol.serialization import checked
from ..scenarios.answer_tables import Dispatch, Model, Solution, dispatch_tables, model_tables, plain_tables
from .events import SETTLED_ERROR

_LONGEST_EVENT = 120
_FAR_OFF = 1e-2
"""The relative error above which an answer is said to be far from the optimum."""


def answer_tables(
    summary: dict[str, Any], *, is_standardized: bool = False, has_regularizer: bool = False
) -> list[Table]:
    """Returns the answer's tables, with any warning on the first. The keywords only explain the detail columns."""
    if summary["x"] is None:
        return []
    solution = Solution(
        x=summary["x"],
        x_agents=summary["x_agents"],
        optimum=summary["optimum"],
        names=summary["names"],
        absent=summary.get("absent", ()),
        is_standardized=is_standardized,
        has_regularizer=has_regularizer,
    )
    if summary.get("dispatch"):
        first, *others = dispatch_tables(solution, checked(summary["dispatch"], Dispatch))
    elif summary.get("model"):
        first, *others = model_tables(solution, checked(summary["model"], Model))
    else:
        first, *others = plain_tables(solution)
    return [replace(first, warning=f"{_answer_warning(summary)} {first.warning}".strip()), *others]


def _answer_warning(summary: dict[str, Any]) -> str:
    """Says why the answer should not be used as it is. It is empty for a converged answer that nothing contradicts."""
    error, has_converged = summary["relative_error"], summary["status"] == "converged"
    if error is not None and not error < _FAR_OFF:
        cause = "" if has_converged else "The run has not converged. "
        return f"{cause}These values are far from the optimum: their relative error is {number(error, 2)}."
    if has_converged:
        return "These values are in doubt, for the reason given above." if summary.get("doubt") else ""
    if error is None:
        return "The run has not converged, and these values may be far from the optimum."
    return f"The stop rule has not confirmed convergence. These values have a relative error of {error:.2g}."


def score_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The objective and the held-out score, where they are known."""
    value, gap, rows = summary.get("objective"), summary.get("objective_gap"), []
    words = [number(value, 9)] * (value is not None) + [f"{number(gap, 2)} from the optimum's"] * (gap is not None)
    if value is None and words:
        words[0] = f"not known, but {words[0]}"
    elif words and summary.get("dispatch"):
        words[0] += " (the dual value)"
    if words:
        rows.append(("objective", ", ".join(words)))
    if summary.get("test") is not None:
        score, count = number(summary["test"], 6), number(summary["test_rows"])
        rows.append(("test", f"{summary['test_metric']} {score} on {count} held-out rows"))
    return rows


def events_table(events: list[dict[str, Any]]) -> Table:
    """Shows the result of `event_rows`. The events are numbered as in the figures."""
    lead = (
        f"After an event, the run has settled once its relative error stays below {SETTLED_ERROR:g} until the next.\n"
        "Errors are against the problem as it then stands."
    )
    columns = [Column("event", is_text=True), Column("round"), Column("greatest relative error", 2)]
    columns += [Column("rounds to settle"), Column("seconds to settle", 3)]
    rows = []
    for place, event in enumerate(events, 1):
        peak, rounds = event["peak_relative_error"], event["settling_rounds"]
        settling = "not settled" if rounds is None and peak is not None else rounds
        seconds = event["settling_seconds"]
        rows.append((f"{place}. {cut(event['event'], _LONGEST_EVENT)}", event["round"], peak, settling, seconds))
    return Table("Events", columns, rows, lead=lead, complete_in="the output of `qdpd inspect --json`")


def accuracy_sentence(cost: dict[str, Any], final_error: float | None) -> str:
    """Puts the result of `cost_of` into words."""
    target = f"A relative error of {cost['accuracy']:g}"
    if final_error is None:
        return f"{target} cannot be judged, since the optimum is not known. Set problem.optimum."
    if not cost["reached"]:
        return f"{target} was not reached: the run ended at {final_error:.2g}."
    first, known = cost["earliest_round"], cost["round"]
    when = f"at round {known:,}" if first == known else f"between rounds {first:,} and {known:,}. Up to the latter"
    wire = "not measured" if cost["wire_bytes_total"] is None else f"{size(cost['wire_bytes_total'])} in all"
    set_up = "" if cost["tuning_bits"] is None else f", after {number(cost['tuning_bits'])} to choose parameters"
    if cost["standardizing_bits"]:
        set_up += f" and {number(cost['standardizing_bits'])} to standardize"
    return (
        f"{target} was reached for good {when}: {number(cost['code_bits_per_agent'])} code bits "
        f"per agent{set_up}; on the wire, {wire}; {number(cost['seconds'])} s at the period T, "
        f"{cost['wall_seconds']:.2f} s by the clock."
    )
