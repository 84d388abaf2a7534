"""The report's words and tables about one run: the headline figures, the answer, and the ledger."""

from collections.abc import Sequence
from typing import Any

from ...protocol.display import NOTHING, Column, Table, number, size
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...scenarios.loading import as_tables
from ...scenarios.pacing import medium_of
from .. import run_tables
from ..events import EVENT_COLUMNS, SETTLED_ERROR, event_cells, event_rows
from ..ledger import handshake_notes, label, pace_heading, shown_layers, shown_parts, slow_link_notes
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


def event_tables(run: SavedRun) -> list[Table]:
    if not (events := event_rows(run)):
        return []
    lead = (
        f"After an event, the run has settled once its relative error stays below {SETTLED_ERROR:g} until the next. "
        "Errors are against the problem as it then stands."
    )
    rows = [(f"{place}. {_cut(each['event'])}", *event_cells(each)) for place, each in enumerate(events, 1)]
    return [Table("Events", text_columns(("event", *EVENT_COLUMNS)), rows, lead=lead, complete_in="scenario.toml")]


def ledger_tables(ledger: dict[str, Any]) -> list[Table]:
    layers = [
        [label(ledger, layer), *(number(rates[key]) for key in ("bits_per_round", "bits_per_second"))]
        if rates
        else [label(ledger, layer), NOTHING if layer in ("formula", "entropy") else "not measured", NOTHING]
        for layer, rates in shown_layers(ledger).items()
    ]
    tables = [
        Table(
            "One agent's message on one link",
            text_columns(("", "bits a round", pace_heading(ledger))),
            layers,
            notes=[*handshake_notes(ledger), *slow_link_notes(ledger)],
        )
    ]
    parts = shown_parts(ledger)
    if total := sum(parts.values()):
        rows = [[part, number(round(count)), f"{count / total:.1%}"] for part, count in parts.items()]
        apart = {"The control plane carried": ledger["control_bytes"], "Rollbacks discarded": ledger["discarded_bytes"]}
        note = " ".join(f"{what} {size(count)} more." for what, count in apart.items() if count)
        if lost := sum(link["packets_lost"] for link in ledger["links"]):
            note += f" Of {sum(link['packets_sent'] for link in ledger['links']):,} packets, {lost:,} were lost."
        tables.append(Table("All links, all rounds", text_columns(("", "bytes", "share")), rows, notes=[note]))
    return tables


def settings_table(run: SavedRun) -> Table:
    keys = [(f"{name}.{key}", value) for name, table in as_tables(run.scenario).items() for key, value in table.items()]
    rows = [[key, _cut(compact(str(value)))] for key, value in keys]
    return Table("", text_columns(("key", "value"), 2), rows, notes=[f"Digest of all codes: {run.summary['digest']}"])


def _cut(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…"
