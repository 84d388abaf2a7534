"""The report's words and tables about one run: the headline figures, the answer, and the ledger."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec
import numpy as np

from ...protocol.display import NOTHING, number, size
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...scenarios.loading import as_tables
from ...scenarios.pacing import medium_of
from ..events import EVENT_COLUMNS, SETTLED_ERROR, event_cells, event_rows
from ..figures.names import shortened
from ..ledger import handshake_notes, label, pace_heading, shown_layers, shown_parts, slow_link_notes
from ..numerals import compact
from ..readable import score_rows
from ..saved import SavedRun
from ..wire_formula import formula_wire_bytes

_MOST_ROWS, _MOST_CLASSES, _MOST_CHARACTERS = 100, 12, 120


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: list[list[str]]
    note: str = ""
    text_columns: int = 1
    lead: str = ""
    """What must be read before the rows."""


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], total: int, lead: str = "") -> Table:
    more = f"The first {_MOST_ROWS} of {total:,}: summary.json has all." * (total > _MOST_ROWS)
    return Table(title, header, list(map(list, islice(rows, _MOST_ROWS))), more, lead=lead)


def _numbered(names: Sequence[str]) -> list[str]:
    """Figures go by the number where a name does not fit; so does a reader whose fonts lack its letters."""
    short = enumerate(shortened(names[:_MOST_ROWS], _MOST_CHARACTERS), 1)
    return [name if name == str(place) else f"#{place} {name}" for place, name in short]


def _with_absences(run: SavedRun) -> list[str]:
    absent = run.summary.get("absent", ())
    return [name + " (has left)" * (agent in absent) for agent, name in enumerate(run.header.names, 1)]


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
    summary = run.summary
    if summary["x"] is None:
        return []
    tables = [_dispatch_table(run)] if summary.get("dispatch") else []
    rows = [list(row) for row in score_rows(summary)]
    scores = [Table("The fit", ("figure", "value"), rows, text_columns=2)] if rows else []
    return [*tables, *_solution_tables(run), _agents_table(run), *scores]


def event_tables(run: SavedRun) -> list[Table]:
    if not (events := event_rows(run)):
        return []
    lead = (
        f"After an event, the run has settled once its relative error stays below {SETTLED_ERROR:g} until the next. "
        "Errors are against the problem as it then stands."
    )
    rows = ((f"{place}. {_cut(each['event'])}", *event_cells(each)) for place, each in enumerate(events, 1))
    return [_table("Events", ("event", *EVENT_COLUMNS), rows, len(events), lead)]


def _dispatch_table(run: SavedRun) -> Table:
    summary, dispatch, names = run.summary, run.summary["dispatch"], _with_absences(run)
    demand = dispatch.get("demand", msgspec.structs.asdict(run.scenario.problem)["demand"])
    made = dispatch["total_power"]
    lead = f"The generators make {number(made, 7)} in all"
    if demand is not None:
        lead += f", for a demand of {number(demand, 7)}"
        if made is not None and number(made, 7) != number(demand, 7):
            lead += f" ({number(abs(made - demand), 3)} too {'much' if made > demand else 'little'})"
    lead += (
        f", at a total cost of {number(dispatch['total_cost'], 8)}. Each generator acts on its own price, "
        f"which is its x. The mean price is {number(dispatch['price'], 8)}."
    )
    rows = (
        (name, number(own[0], 8), number(power, 7))
        for name, own, power in zip(_numbered(names), summary["x_agents"], dispatch["power"], strict=False)
    )
    return _table("Dispatch", ("generator", "its price", "output"), rows, len(names), lead)


def _solution_tables(run: SavedRun) -> list[Table]:
    """A model and x share one table, so that the numbers in a row belong to the same column of the data."""
    x, model = run.summary["x"], run.summary.get("model")
    best = run.summary["optimum"] or [None] * len(x)
    entries = [(number(a, 9), number(b, 9)) for a, b in islice(zip(x, best, strict=True), _MOST_ROWS)]
    plain = _table(
        "The answer" if run.header.term else "The agents' mean",
        ("entry", "x", "optimum"),
        ((str(i), *e) for i, e in enumerate(entries, 1)),
        len(x),
    )
    if not model:
        return [plain]
    labels, columns = shortened(model["labels"], _MOST_CHARACTERS), len(model["features"])
    if len(labels) > 2:
        lead = "The class with the highest score is predicted. Apply the weights to the data as it is."
        lead += f" These are the first {_MOST_CLASSES} of {len(labels):,} classes." * (len(labels) > _MOST_CLASSES)
        names = ["(intercept)", *_numbered(model["features"])]
        by_class = [[b, *w] for b, w in zip(model["intercept"][:_MOST_CLASSES], model["weights"], strict=False)]
        cells = ((name, *(number(w, 6) for w in own)) for name, *own in zip(names, *by_class, strict=False))
        return [_table("The model", ("column", *labels[:_MOST_CLASSES]), cells, columns + 1, lead), plain]
    lead = f"A positive score predicts {labels[-1]}, a negative one {labels[0]}. " if labels else ""
    terms = [(name, number(w, 8)) for name, w in zip(_numbered(model["features"]), model["weights"], strict=False)]
    terms.insert(0, ("(intercept)", number(model["intercept"], 8)))
    if not 0 <= len(x) - columns <= 1:  # A user's cost may lay out x in its own way.
        return [_table("The model, in the data's own units", ("column", "weight"), terms, columns + 1, lead), plain]
    entries.insert(0, (number(x[-1], 9), number(best[-1], 9)) if len(x) > columns else (NOTHING, NOTHING))
    lead += "Apply the weights to the data as it is. "
    header = ["column", "weight, in the data's own units", "x", "optimum"]
    if run.is_standardized:
        header[2:] = ["x, standardized", "optimum, standardized"]
        lead += "The agents work on centred and scaled columns, so x is the same model in other units. "
    lead += "x is one proximal step from the agents' mean" if run.header.term else "x is the agents' mean"
    lead += ", and its last entry is the intercept." if len(x) > columns else "."
    rows = ((*term, *entry) for term, entry in zip(terms, entries, strict=False))
    return [_table("The model", header, rows, columns + 1, lead)]


def _agents_table(run: SavedRun) -> Table:
    names, answer = _with_absences(run), np.array(run.summary["x"], float)
    header = (
        "agent",
        ("x" if len(answer) == 1 else "x[1]") + ", standardized" * run.is_standardized,
        "from the answer",
    )
    with np.errstate(all="ignore"):
        rows = (
            (name, number(own[0], 9), number(float(np.linalg.norm(np.array(own, float) - answer)), 2))
            for name, own in zip(_numbered(names), run.summary["x_agents"], strict=False)
        )
        return _table("Each agent", header, rows, len(names))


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
            ("", "bits a round", pace_heading(ledger)),
            layers,
            " ".join([*handshake_notes(ledger), *slow_link_notes(ledger)]),
        )
    ]
    parts = shown_parts(ledger)
    if total := sum(parts.values()):
        rows = [[part, number(round(count)), f"{count / total:.1%}"] for part, count in parts.items()]
        apart = {"The control plane carried": ledger["control_bytes"], "Rollbacks discarded": ledger["discarded_bytes"]}
        note = " ".join(f"{what} {size(count)} more." for what, count in apart.items() if count)
        if lost := sum(link["packets_lost"] for link in ledger["links"]):
            note += f" Of {sum(link['packets_sent'] for link in ledger['links']):,} packets, {lost:,} were lost."
        tables.append(Table("All links, all rounds", ("", "bytes", "share"), rows, note))
    return tables


def settings_table(run: SavedRun) -> Table:
    keys = [(f"{name}.{key}", value) for name, table in as_tables(run.scenario).items() for key, value in table.items()]
    rows = [[key, _cut(compact(str(value)))] for key, value in keys[:_MOST_ROWS]]
    return Table("", ("key", "value"), rows, f"Digest of all codes: {run.summary['digest']}", text_columns=2)


def _cut(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…"
