"""The scores of a run as rows of a table."""

from typing import Any

from ..protocol.display import number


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
