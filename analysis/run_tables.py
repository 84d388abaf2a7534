"""The tables that describe a run. Each is built once here, and shown both in the terminal and on the report page."""

from dataclasses import replace
from typing import Any

from ..protocol.display import Table, number
from ..protocol.serialization import checked
from ..scenarios.answer_tables import Dispatch, Model, Solution, dispatch_tables, model_tables, plain_tables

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
