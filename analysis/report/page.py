"""`qdpd report`: one page that needs no network, and its figures as PDF and PNG."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...agent.plugins.loading import OBJECT, Plugins, missing_plugin
from ...protocol.display import Name, Table
from ...store.folder import MANIFEST
from ..events import event_rows
from ..figures.bandwidth import bandwidth_figure, waits_figure
from ..figures.codes import codes_figure, codes_panels
from ..figures.convergence import error_figure, states_figure
from ..figures.excerpt import Excerpt
from ..figures.names import shortened
from ..figures.saving import figure_files, rendered, write_together
from ..figures.scores import score_figures
from ..figures.traffic import graph_figure, ledger_figure
from ..history import read_history, spread
from ..ledger import count_ledger
from ..ledger_tables import layers_table, other_counts, parts_table
from ..numerals import compact, compact_name
from ..objective import SCORED_ROUNDS, scores_over
from ..run_tables import events_table
from ..saved import SavedRun
from ..sweep.figures import Comparison, table_lines
from ..sweep.folder import SWEEP, SweepFolder
from ..sweep.plots import DEFAULT_PLOTS
from ..sweep.rows import DEFAULT_ACCURACY, Outcome, measure
from ..sweep.tables import explanation, summary_table
from . import answer
from .destination import FIGURES, PAGE, destination
from .images import embedded
from .problems import differences
from .slider import slider_data

MOST_DETAILED = 8
_SLIDER_BYTES = 2_000_000
_MOST_REMARKS = 20
_LONGEST_NAME = 120
_UNLIKE = "These runs solve different problems, so their errors, rounds and bits do not rank them."


class Report(NamedTuple):
    page: Path
    warning: list[str]
    """Its lines; none if the runs can be compared."""


def write_report(paths: Sequence[Path], out: Path | None, plugins: Plugins) -> Report:
    paths = list({path.resolve(): path for path in paths}.values())
    outcomes, runs, accuracy = _gather(paths)
    wanted = {part.sha256: part for run in runs.values() if (part := run.folder.parts["quantizer"]).sha256}
    if plugins.files and (code := next((each for each in wanted if each != OBJECT), None)):
        known = {part.sha256 for run in runs.values() for part in run.folder.parts.values()}
        if not known >= set(plugins.files):
            raise missing_plugin(wanted[code].name.rpartition(":")[0], code, True)
    with destination(paths, out) as folder:
        unlike = differences({compact_name(name): run for name, run in runs.items()})
        warning = [_UNLIKE, *unlike] if unlike else []
        title = ", ".join(path.resolve().name for path in paths)
        page: dict[str, Any] = {"title": title, "comparison": None, "warning": warning, "runs": []}
        files: dict[Path, bytes] = {}
        if outcomes is not None:
            page["comparison"], files = _compare(outcomes, runs, accuracy, folder / FIGURES)
        lines = table_lines(outcomes or ())
        detailed = list(runs.items())[:MOST_DETAILED]
        for number, (name, run) in enumerate(detailed, 1):
            prefix = "" if outcomes is None else f"{number}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:40].strip('-')}-"
            with run.reading():
                described, figures = _describe(run, plugins, folder / FIGURES, prefix, _SLIDER_BYTES // len(detailed))
            page["runs"].append(described | {"name": compact_name(name), "line": lines.get(name)})
            files |= figures
        write_together(files | {folder / PAGE: _render(page).encode(errors="replace")})
    return Report(folder / PAGE, warning)


def _gather(paths: Sequence[Path]) -> tuple[list[Outcome] | None, dict[str, SavedRun], float]:
    """What to compare (None for a lone run), the runs to describe, and the accuracy to compare at."""
    sweeps = {path: SweepFolder.open(path) for path in paths if (path / SWEEP).is_file()}
    plain = {path: SavedRun(path) for path in paths if path not in sweeps}
    short = {path: path.resolve().name for path in paths}
    names = short if len(set(short.values())) == len(paths) else {path: str(path) for path in paths}
    if len(paths) == 1 and plain:
        return None, {names[paths[0]]: plain[paths[0]]}, DEFAULT_ACCURACY
    accuracy = max((sweep.accuracy for sweep in sweeps.values()), default=DEFAULT_ACCURACY)
    outcomes, runs = [], {}
    for path in paths:
        if path in plain:
            runs[names[path]] = plain[path]
            outcomes.append(measure(plain[path], accuracy, name=names[path]))
            continue
        for outcome in sweeps[path].outcomes():
            name = outcome.row.name if len(paths) == 1 else f"{names[path]}: {outcome.row.name}"
            folder = Path(outcome.row.folder)
            run = SavedRun(folder) if (folder / MANIFEST).is_file() else None
            if run and outcome.curve and sweeps[path].accuracy != accuracy:
                identity = {key: outcome.row[key] for key in ("repeat", "settings", "label", "tuned")}
                outcome = measure(run, accuracy, name=name, **identity)
            outcomes.append(outcome.renamed(name=name))
            if run and name not in runs:
                runs[name] = run
                if outcome.row.status == "failed":  # Only the sweep knows that a run's process died.
                    run.summary |= {"status": "failed", "message": outcome.row.message}
    return outcomes, runs, accuracy


def _compare(
    outcomes: list[Outcome], runs: dict[str, SavedRun], accuracy: float, folder: Path
) -> tuple[dict[str, Any], dict[Path, bytes]]:
    """The comparison's part of the page, and its figures' files."""
    rows, comparison = [outcome.row for outcome in outcomes], Comparison(outcomes, accuracy)
    header, *lines = summary_table(rows)
    numbered = [[f"#{number} {compact_name(name)}", *rest] for number, (name, *rest) in enumerate(lines, 1)]
    failures = dict.fromkeys(f"{row.name} failed: {row.message}" for row in rows if row.status == "failed")
    doubts = [f"{name}: {doubt}" for name, run in runs.items() if (doubt := run.summary.get("doubt"))]
    part = {
        "table": Table("", answer.text_columns(header, 3), numbered, notes=[explanation(rows, accuracy)]),
        "images": {each.against: embedded(rendered(comparison.panel(each), "png")) for each in DEFAULT_PLOTS},
        "costs": (costs := comparison.costs()) and embedded(rendered(costs, "png")),
        "failures": list(map(compact, failures))[:_MOST_REMARKS],
        "doubts": list(map(compact, doubts))[:_MOST_REMARKS],
        "left_out": len(runs) > MOST_DETAILED,
    }
    return part, figure_files(comparison.figures(), folder)


def _describe(
    run: SavedRun, plugins: Plugins, folder: Path, prefix: str, budget: int
) -> tuple[dict[str, Any], dict[Path, bytes]]:
    """A run's part of the page, and its figures' files."""
    summary = run.summary
    part = {
        "status": summary["status"],
        "message": compact(summary["message"]),
        "doubt": compact(summary.get("doubt") or ""),
        "has_rounds": bool(summary["rounds"]),
    }
    if not summary["rounds"]:
        return part, {}
    excerpt, counts, links = Excerpt(run, plugins), count_ledger(run), len(run.header.arcs)
    history, wire = read_history(run, excerpt.by_round), answer.wire_of(run)[0]
    copies = run.header.plan.agents if counts.is_one_broadcast else links
    shown = {
        "states": states_figure(run, history),
        "error": error_figure(run, history),
        "ledger": ledger_figure(counts, 8 * wire / (copies * summary["rounds"]) if links else None),
        "graph": graph_figure(run, counts.links),
    }
    shown |= score_figures(run, scores_over(run, plugins, set(spread(history.rounds.tolist(), SCORED_ROUNDS))))
    if links:
        shown["bandwidth"] = bandwidth_figure(run)
    if waits := waits_figure(counts.links):
        shown["waits"] = waits
    saved = shown | {"codes": codes_figure(run, excerpt)}
    files = figure_files({prefix + key: figure for key, figure in saved.items()}, folder)
    quantizer = run.header.plan.quantizer
    part |= {
        "description": answer.description(run),
        "headlines": answer.headlines(run),
        "has_optimum": summary["optimum"] is not None,
        "answer": [events_table(event_rows(run)), *answer.answer_tables(run)],
        "ledger": [layers_table(counts), parts_table(counts)],
        "other_counts": other_counts(counts, summary["traffic"]),
        "settings": answer.settings_table(run),
        "images": {key: embedded(files[folder / f"{prefix}{key}.png"]) for key in shown},
        "codes": [embedded(rendered(panel, "png")) for panel in codes_panels(run, excerpt)],
        "slider": slider_data(run, history, excerpt, budget),
        "agents": run.header.plan.agents,
        "undecoded": not excerpt.is_decoded,
        "plugin": quantizer.sha256 != OBJECT and quantizer.name.rpartition(":")[0],
    }
    return part, files


def _page_rows(table: Table, most: int) -> list[list[str]]:
    """Formats the first rows of a table. A user's name is shortened, and gets the number that the figures use."""
    rows = table.formatted_rows(most)
    names = [(row, cells[0]) for row, cells in zip(rows, table.rows, strict=False) if isinstance(cells[0], Name)]
    for (row, name), text in zip(names, shortened([name.text for _, name in names], _LONGEST_NAME), strict=True):
        row[0] = text if text.partition(" ")[0] == str(name.number) else f"#{name.number} {text}"
    return rows


def _page_headings(table: Table) -> list[str]:
    return shortened([column.heading for column in table.columns], _LONGEST_NAME)


def _render(page: dict[str, Any]) -> str:
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals |= {"page_rows": _page_rows, "page_headings": _page_headings}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates.get_template("report.html").render(page)
