"""The report's words and tables about one run: the headline figures, the answer, and the ledger."""

from collections.abc import Sequence
from typing import Any

from ...protocol.display import Column, Table, cut, number, size
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...scenarios.loading import as_tables
from ...scenarios.pacing import medium_of
from .. import run_tables
from ..numerals import compact
from ..run_tables import score_rows
from ..saved import SavedRun
from ..wire_formula import formula_wire_bytes

_MOST_CHARACTERS = 120


def wire_of(run: SavedRun) -> tuple[int, bool]:
    """The run's wire bytes, and whether they were measured."""
    traffic = run.summary["traffic"]
    if traffic["wire_bytes_total"] is not None:
        return traffic["wire_bytes_total"], True
    return formula_wire_bytes(run, run.summary["rounds"], traffic["link_bytes_total"]), False


def _set_up(traffic: dict[str, Any]) -> str:
    if traffic["tuning_bits"] is None:
        return "; set-up is not counted"
    more = f" and {number(traffic['standardizing_bits'])} to standardize" if traffic["standardizing_bits"] else ""
    return f"; before round 0, {number(traffic['tuning_bits'])} bits an agent to tune{more}"


def headlines(run: SavedRun) -> list[tuple[str, str, str]]:
    """A figure, what it is, and the figure that belongs beside it."""
    summary, plan, links = run.summary, run.header.plan, len(run.header.arcs)
    rounds, traffic = summary["rounds"], summary["traffic"]
    wire, measured = wire_of(run)
    how = "on the wire" if measured else "on the wire, by formula"
    progress = (
        number(summary["relative_error"], 2),
        "relative error",
        f"disagreement {number(summary['disagreement'], 2)}",
    )
    if summary["relative_error"] is None:
        progress = (number(summary["disagreement"], 2), "disagreement", f"residual {number(summary['residual'], 2)}")
    each = f"{number(8 * wire / (rounds * links))} bits a link {how}" if links else "no links, so nothing is sent"
    if links and medium_of(run.scenario).is_bus:
        each = f"{number(wire / (rounds * plan.agents))} bytes an agent {how}"
    return [
        (f"{rounds:,}", "rounds", f"{number(summary['seconds']['rounds'], 3)} s of wall time"),
        progress,
        (number(traffic["code_bits"]), "code bits an agent each round", each),
        (
            number(traffic["code_bits_total"] / plan.agents),
            "code bits an agent in all",
            f"{size(wire)} {how}, all links{_set_up(traffic)}",
        ),
    ]


def description(run: SavedRun) -> str:
    plan, engine = run.header.plan, run.summary.get("engine")
    levels = f"{number(plan.layout.levels)} levels, {plan.quantizer.name} range"
    medium = medium_of(run.scenario)
    where = {"memory": "in one process", None: ""}.get(
        engine, "on a bus" if medium.is_bus else f"over {medium.transport.upper()}"
    )
    return " · ".join(
        [
            plan.algorithm.name,
            "float64" if plan.layout.levels == FLOAT64_LEVELS else levels,
            f"{plan.agents:,} agent{'s' * (plan.agents > 1)} {where}",
            f"{len(run.header.arcs):,} {'one-way ' * plan.network.is_directed}links",
            *["without waiting"] * (not plan.network.waits),
            f"n\u00a0=\u00a0{plan.dimension:,}",
        ]
    )


def answer_tables(run: SavedRun) -> list[Table]:
    tables = run_tables.answer_tables(
        run.summary, is_standardized=run.is_standardized, has_regularizer=bool(run.header.term)
    )
    rows = score_rows(run.summary)
    return [*tables, Table("The fit", text_columns(("figure", "value"), 2), rows)] if rows else tables


def text_columns(headings: Sequence[str], count: int = 1) -> list[Column]:
    """Returns columns of which the first `count` hold text."""
    return [Column(heading, is_text=index < count) for index, heading in enumerate(headings)]


def settings_table(run: SavedRun) -> Table:
    keys = [(f"{name}.{key}", value) for name, table in as_tables(run.scenario).items() for key, value in table.items()]
    rows = [[key, cut(compact(str(value)), _MOST_CHARACTERS)] for key, value in keys]
    return Table("", text_columns(("key", "value"), 2), rows, notes=[f"Digest of all codes: {run.summary['digest']}"])
