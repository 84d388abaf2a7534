"""`qdpd report`: one page that needs no network, and its figures as PDF and PNG."""

import base64
import dataclasses
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template
from msgspec import Struct, to_builtins
from msgspec.structs import replace
from PIL import Image

from ...agent.plugins.loading import OBJECT, Plugins, missing_plugin
from ...protocol.display import Column, Fact, Facts, Name, Table, cut, number
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...scenarios.loading import as_tables
from ...scenarios.text import counted
from ...store.folder import MANIFEST, SCENARIO
from ...store.summary import Summary
from ..accuracy import formula_wire_bytes
from ..figures.codes import codes_figure, codes_panels
from ..figures.convergence import error_figure, score_figures, states_figure
from ..figures.excerpt import Excerpt
from ..figures.saving import figure_files, rendered, write_together
from ..figures.text import compact, compact_name, shortened
from ..figures.traffic import bandwidth_figure, graph_figure, ledger_figure, waits_figure
from ..history import SCORED_ROUNDS, read_history, scores_over, settling_after_events, spread
from ..ledger import count_ledger
from ..ledger_tables import layers_table, other_counts, parts_table
from ..run_tables import answer_tables, events_table, run_facts
from ..saved import SavedRun
from ..sweep.figures import Comparison, table_lines
from ..sweep.folder import SWEEP, SweepFolder
from ..sweep.rows import DEFAULT_ACCURACY, DEFAULT_PLOTS, Outcome, measure
from ..sweep.tables import comparison_table
from .destination import FIGURES, PAGE, destination
from .problems import differences
from .slider import Slider, slider_data

MOST_DETAILED = 8
_SLIDER_BYTES = 2_000_000
_MOST_REMARKS = 20
_LONGEST_NAME = 120
_WHITE = 255
"""The place of white in an embedded image's palette."""
_UNLIKE = "These runs solve different problems, so their errors, rounds and bits do not rank them."


class Report(NamedTuple):
    page: Path
    warning: list[str]
    """The lines of a warning that the runs solve different problems. It is empty if they can be compared."""


class _Comparison(Struct, frozen=True, kw_only=True):
    """The section that compares several runs. Images are data URLs."""

    table: Table
    images: dict[str, str]
    costs: str | None
    failures: list[str]
    doubts: list[str]
    left_out: bool
    """Whether there are more runs than the page describes one by one."""


class _Rounds(Struct, frozen=True, kw_only=True):
    """The sections about a run that has done at least one round."""

    description: str
    facts: list[Fact]
    answer: list[Table]
    ledger: list[Table]
    other_counts: Facts
    settings: Table
    images: dict[str, str]
    codes: list[str]
    slider: Slider
    undecoded: bool
    """Whether the quantizer is a user's, and its code was not given."""
    plugin: str | None
    """The file of that quantizer, if it came from one."""


class _Article(Struct, frozen=True):
    """One run on the page."""

    name: str
    line: int | None
    """Its line in the comparison's table."""
    summary: Summary
    rounds: _Rounds | None


def write_report(paths: Sequence[Path], out: Path | None, plugins: Plugins) -> Report:
    """Writes the page and the figures for these run folders and sweeps. No file is replaced until all are whole."""
    paths = list({path.resolve(): path for path in paths}.values())
    outcomes, runs, accuracy = _gather(paths)
    wanted = {part.sha256: part for run in runs.values() if (part := run.folder.parts["quantizer"]).sha256}
    if plugins.files and (code := next((sha256 for sha256 in wanted if sha256 != OBJECT), None)):
        known = {part.sha256 for run in runs.values() for part in run.folder.parts.values()}
        if not known >= set(plugins.files):
            raise missing_plugin(wanted[code].name.rpartition(":")[0], code, True)
    with destination(paths, out) as folder:
        unlike = differences({compact_name(name): run for name, run in runs.items()})
        warning = [_UNLIKE, *unlike] if unlike else []
        title = ", ".join(path.resolve().name for path in paths)
        comparison, files = (None, {}) if outcomes is None else _compare(outcomes, runs, accuracy, folder / FIGURES)
        lines, articles = table_lines(outcomes or ()), []
        detailed = list(runs.items())[:MOST_DETAILED]
        for place, (name, run) in enumerate(detailed, 1):
            prefix = "" if outcomes is None else f"{place}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:40].strip('-')}-"
            with run.reading():
                rounds, figures = _describe(run, plugins, folder / FIGURES, prefix, _SLIDER_BYTES // len(detailed))
            articles.append(_Article(compact_name(name), lines.get(name), run.summary, rounds))
            files |= figures
        page = _template().render(title=title, warning=warning, comparison=comparison, runs=articles)
        write_together(files | {folder / PAGE: page.encode(errors="replace")})
    return Report(folder / PAGE, warning)


def _gather(paths: Sequence[Path]) -> tuple[list[Outcome] | None, dict[str, SavedRun], float]:
    """Returns the outcomes to compare (None for a single run), the runs by name, and the accuracy to compare at."""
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
                    run.summary = replace(run.summary, status="failed", message=outcome.row.message)
    return outcomes, runs, accuracy


def _compare(
    outcomes: list[Outcome], runs: dict[str, SavedRun], accuracy: float, folder: Path
) -> tuple[_Comparison, dict[Path, bytes]]:
    """Returns the comparison's part of the page, and its figures' files."""
    rows, comparison = [outcome.row for outcome in outcomes], Comparison(outcomes, accuracy)
    table = comparison_table(rows, accuracy)
    numbered = [[f"#{place} {compact_name(str(name))}", *rest] for place, (name, *rest) in enumerate(table.rows, 1)]
    failures = dict.fromkeys(f"{row.name} failed: {row.message}" for row in rows if row.status == "failed")
    doubts = [f"{name}: {doubt}" for name, run in runs.items() if (doubt := run.summary.doubt)]
    part = _Comparison(
        table=dataclasses.replace(table, rows=numbered),
        images={plot.against: _embedded(rendered(comparison.panel(plot), "png")) for plot in DEFAULT_PLOTS},
        costs=_embedded(rendered(costs, "png")) if (costs := comparison.costs()) else None,
        failures=list(map(compact, failures))[:_MOST_REMARKS],
        doubts=list(map(compact, doubts))[:_MOST_REMARKS],
        left_out=len(runs) > MOST_DETAILED,
    )
    return part, figure_files(comparison.figures(), folder)


def _describe(
    run: SavedRun, plugins: Plugins, folder: Path, prefix: str, budget: int
) -> tuple[_Rounds | None, dict[Path, bytes]]:
    """Returns a run's part of the page, and its figures' files."""
    summary = run.summary
    if not summary.rounds:
        return None, {}
    excerpt, counts, links = Excerpt(run, plugins), count_ledger(run), len(run.header.arcs)
    history, traffic = read_history(run, excerpt.by_round), summary.traffic
    wire = traffic.wire_bytes_total or formula_wire_bytes(run, summary.rounds, traffic.link_bytes_total)
    copies = run.header.plan.agents if counts.is_one_broadcast else links
    shown = {
        "states": states_figure(run, history),
        "error": error_figure(run, history),
        "ledger": ledger_figure(counts, 8 * wire / (copies * summary.rounds) if links else None),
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
    answer = answer_tables(summary, is_standardized=run.is_standardized, has_regularizer=bool(run.header.term))
    part = _Rounds(
        description=_description(run),
        facts=run_facts(summary, wire),
        answer=[events_table(settling_after_events(run)), *answer],
        ledger=[layers_table(counts), parts_table(counts)],
        other_counts=other_counts(counts, summary.traffic),
        settings=_settings_table(run),
        images={key: _embedded(files[folder / f"{prefix}{key}.png"]) for key in shown},
        codes=[_embedded(rendered(panel, "png")) for panel in codes_panels(run, excerpt)],
        slider=slider_data(run, history, excerpt, budget),
        undecoded=not excerpt.is_decoded,
        plugin=None if quantizer.sha256 == OBJECT else quantizer.name.rpartition(":")[0],
    )
    return part, files


def _description(run: SavedRun) -> str:
    """Returns the line under a run's title: its method, quantizer and network."""
    plan, medium, engine = run.header.plan, run.scenario.medium, run.summary.engine
    levels = f"{number(plan.layout.levels)} levels, {plan.quantizer.name} range"
    parts = [
        plan.algorithm.name,
        "float64" if plan.layout.levels == FLOAT64_LEVELS else levels,
        f"{counted(plan.agents, 'agent')} {'in one process' if engine == 'memory' else medium.place}",
        counted(len(run.header.arcs), "one-way link" if plan.network.is_directed else "link"),
    ]
    if not plan.network.waits:
        parts.append("without waiting")
    return " · ".join([*parts, f"n\u00a0=\u00a0{plan.dimension:,}"])


def _settings_table(run: SavedRun) -> Table:
    rows = [
        (f"{name}.{key}", cut(compact(str(value)), _LONGEST_NAME))
        for name, table in as_tables(run.scenario).items()
        for key, value in table.items()
    ]
    columns = [Column("key", is_text=True), Column("value", is_text=True)]
    return Table("", columns, rows, notes=[f"Digest of all codes: {run.summary.digest}"], complete_in=SCENARIO)


def _embedded(png: bytes) -> str:
    """Returns an image as a data URL. It is reduced to a palette, which makes it a quarter of the size."""
    with Image.open(io.BytesIO(png)) as image:
        whole = image.convert("RGB")
    small = whole.quantize(_WHITE, Image.Quantize.FASTOCTREE)
    # The background gets an entry of its own: shared with near-whites, it would show as a tint.
    small.putpalette(bytes(small.getpalette() or ()).ljust(3 * _WHITE, b"\0")[: 3 * _WHITE] + b"\xff\xff\xff")
    small.paste(_WHITE, mask=whole.convert("L").point(lambda level: 255 if level == 255 else 0))
    packed = io.BytesIO()
    small.save(packed, "png")
    return f"data:image/png;base64,{base64.b64encode(packed.getvalue()).decode()}"


def _page_rows(table: Table, most: int) -> list[list[str]]:
    """Formats the first rows of a table. A user's name is shortened, and gets the number that the figures use."""
    rows = table.formatted_rows(most)
    names = [(row, cells[0]) for row, cells in zip(rows, table.rows, strict=False) if isinstance(cells[0], Name)]
    for (row, name), text in zip(names, shortened([name.text for _, name in names], _LONGEST_NAME), strict=True):
        row[0] = text if text.partition(" ")[0] == str(name.number) else f"#{name.number} {text}"
    return rows


def _page_headings(table: Table) -> list[str]:
    return shortened([column.heading for column in table.columns], _LONGEST_NAME)


def _template() -> Template:
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals |= {"page_rows": _page_rows, "page_headings": _page_headings}
    templates.filters["compact"] = compact
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "default": to_builtins}
    return templates.get_template("report.html")
