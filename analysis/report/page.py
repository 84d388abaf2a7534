"""`qdpd report`: writes one self-contained HTML page, and its figures as PDF and PNG."""

import base64
import dataclasses
import errno
import io
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template
from msgspec.structs import replace
from PIL import Image

from ...agent.plugins.loading import OBJECT, Plugins, missing_plugin
from ...protocol.display import Column, Name, Table, cut, number
from ...protocol.errors import InputError
from ...scenarios.files import counted
from ...scenarios.loading import as_tables
from ...scenarios.problems.power_flow import PowerFlowAnswer
from ...store.folder import MANIFEST, SCENARIO, claim_folder
from ...store.summary import Summary
from ..figures.codes import Excerpt, codes_figures
from ..figures.convergence import progress_figures
from ..figures.networks import draw_grid, traffic_figures
from ..figures.saving import check_replaceable, figure_files, rendered, unwritten, write_together
from ..figures.style import PANEL_WIDTH, compact, compact_name, panel, shortened
from ..saved import SavedRun
from ..sweep.figures import Comparison, table_lines
from ..sweep.results import DEFAULT_ACCURACY, SWEEP, Outcome, SweepFolder, measure
from ..sweep.settings import DEFAULT_PLOTS
from ..sweep.tables import comparison_table
from ..tables import Account, answer_tables, events_table, run_facts
from ..trace import SCORED_ROUNDS, History, scores_over, spread
from ..traffic.accuracy import settling_after_events
from ..traffic.ledger import count_ledger
from .problems import describe, differences

PAGE, FIGURES = "report.html", "report-figures"
MOST_DETAILED = 8
_SLIDER_BYTES = 2_000_000
_MOST_REMARKS = 20
_LONGEST_NAME = 120
_WHITE = 255
"""The index of white in an embedded image's palette."""
_UNLIKE = "These runs solve different problems, so their errors, rounds and bits do not rank them."


class Report(NamedTuple):
    page: Path
    warning: list[str]
    """The lines of a warning that the runs solve different problems. Empty if the runs are comparable."""


class _Comparison:
    """The section that compares several runs. Images are data URLs, and `files` are the figures to save."""

    def __init__(self, outcomes: list[Outcome], runs: dict[str, SavedRun], accuracy: float, folder: Path) -> None:
        rows, drawn = [outcome.row for outcome in outcomes], Comparison(outcomes, accuracy)
        table = comparison_table(rows, accuracy)
        lines = [[f"#{place} {compact_name(str(name))}", *rest] for place, (name, *rest) in enumerate(table.rows, 1)]
        self.table, self.accuracy, self.runs = dataclasses.replace(table, rows=lines), accuracy, len(rows)
        self.descriptions = [describe(run) for run in runs.values() if run.summary.rounds]
        self.varied = list(dict.fromkeys(key for row in rows for key in row.settings))
        panels = {plot.against: drawn.figure(plot, inches=PANEL_WIDTH) for plot in DEFAULT_PLOTS}
        for place, name in enumerate(("time", "bits", "wire")):  # Separate panels can be stacked on a narrow page.
            if costs := drawn.costs(slice(place, place + 1), PANEL_WIDTH):
                panels[f"cost in {name}"] = costs
        if any(row.bandwidth for row in rows):
            panels["bandwidth"] = drawn.bandwidth()
        self.images = {name: _embedded(rendered(figure, "png")) for name, figure in panels.items()}
        failures = dict.fromkeys(f"{row.name} failed: {row.message}" for row in rows if row.status == "failed")
        doubts = [f"{name}: {run.summary.doubt}" for name, run in runs.items() if run.summary.doubt]
        self.failures, self.doubts = (list(map(compact, texts))[:_MOST_REMARKS] for texts in (failures, doubts))
        self.left_out = len(runs) > MOST_DETAILED
        self.files = figure_files(drawn.figures(), folder)


class _Rounds:
    """The sections about a run that has done at least one round. Images and `files` are as in `_Comparison`."""

    def __init__(self, run: SavedRun, plugins: Plugins, folder: Path, prefix: str, slider_bytes: int) -> None:
        summary, quantizer = run.summary, run.header.plan.quantizer
        excerpt, account = Excerpt(run, plugins, slider_bytes), Account(run, count_ledger(run))
        history = History(run, excerpt.by_round)
        scores = scores_over(run, plugins, set(spread(history.curves.rounds.tolist(), SCORED_ROUNDS)))
        shown = progress_figures(run, history, scores) | codes_figures(excerpt) | traffic_figures(account)
        if isinstance(summary.section, PowerFlowAnswer):
            shown["grid"] = panel(draw_grid, summary.section, height=4.6)
        self.files = figure_files({prefix + key: figure for key, figure in shown.items()}, folder)
        self.images = {key: _embedded(self.files[folder / f"{prefix}{key}.png"]) for key in shown}
        self.description, self.settings, self.plan = describe(run), _settings_table(run), run.header.plan
        self.account, self.facts = account, run_facts(summary, account.wire_bytes)
        if bus := account.bus_fact():
            self.facts.append(bus)
        answer = answer_tables(summary, is_standardized=run.is_standardized, has_regularizer=bool(run.header.term))
        self.answer = [events_table(settling_after_events(run)), *answer]
        self.slider, self.undecoded = excerpt.slider(history), excerpt.quantizer is None
        self.plugin = None if quantizer.sha256 == OBJECT else quantizer.name.rpartition(":")[0]


class _Article(NamedTuple):
    """One run on the page."""

    name: str
    line: int | None
    """The run's row number in the comparison table."""
    summary: Summary
    rounds: _Rounds | None


def write_report(paths: Sequence[Path], out: Path | None, plugins: Plugins) -> Report:
    """Writes the page and the figures for these run folders and sweeps. Either all files are written, or none."""
    paths = list({path.resolve(): path for path in paths}.values())
    outcomes, runs, accuracy = _gather(paths)
    known = {part.sha256 for run in runs.values() for part in run.folder.parts.values()}
    for quantizer in (run.folder.parts["quantizer"] for run in runs.values()):
        if quantizer.sha256 and quantizer.sha256 != OBJECT and not known >= set(plugins.files):
            raise missing_plugin(quantizer.name.rpartition(":")[0], quantizer.sha256, True)
    with _destination(paths, out) as folder:
        unlike = differences({compact_name(name): run for name, run in runs.items()})
        warning = [_UNLIKE, *unlike] if unlike else []
        title = ", ".join(path.resolve().name for path in paths)
        comparison = None if outcomes is None else _Comparison(outcomes, runs, accuracy, folder / FIGURES)
        files, lines, articles = comparison.files if comparison else {}, table_lines(outcomes or ()), []
        detailed = list(runs.items())[:MOST_DETAILED]
        for place, (name, run) in enumerate(detailed, 1):
            prefix = f"{place}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:40].strip('-')}-" if comparison else ""
            rounds = None
            if run.summary.rounds:
                with run.reading():
                    rounds = _Rounds(run, plugins, folder / FIGURES, prefix, _SLIDER_BYTES // len(detailed))
                files |= rounds.files
            articles.append(_Article(compact_name(name), lines.get(name), run.summary, rounds))
        page = _template().render(title=title, warning=warning, comparison=comparison, runs=articles)
        write_together(files | {folder / PAGE: page.encode(errors="replace")})
    return Report(folder / PAGE, warning)


@contextmanager
def _destination(paths: Sequence[Path], out: Path | None) -> Iterator[Path]:
    """Yields the report's folder, checked to be writable. If the report fails, folders created here are removed."""
    is_new = out is None and len(paths) > 1
    folder = Path("runs") if is_new else out or paths[0]
    with ExitStack() as undo:
        try:
            if is_new:
                folder = claim_folder(None, "report", PAGE)
                undo.callback(shutil.rmtree, folder, ignore_errors=True)
            for path in (*reversed(folder.parents), folder, folder / FIGURES):
                if not os.path.lexists(path):
                    undo.callback(_remove_if_empty, path)
            check_replaceable([folder / PAGE], folder)
            (folder / FIGURES).mkdir(parents=True, exist_ok=True)
            if not all(os.access(path, os.W_OK) for path in (folder, folder / FIGURES)):
                raise PermissionError(errno.EACCES, "it is read-only")
        except (OSError, InputError) as error:
            cause = error if isinstance(error, OSError) else error.__context__
            if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise unwritten(folder, cause) from None
            if isinstance(error, InputError):
                raise
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None
        yield folder
        undo.pop_all()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _gather(paths: Sequence[Path]) -> tuple[list[Outcome] | None, dict[str, SavedRun], float]:
    """Returns the outcomes to compare (None for a single run), the runs by name, and the accuracy to compare at."""
    sweeps = {path: SweepFolder.open(path) for path in paths if (path / SWEEP).is_file()}
    plain = {path: SavedRun(path) for path in paths if path not in sweeps}
    short = {path: path.resolve().name for path in paths}
    names = short if len(set(short.values())) == len(paths) else {path: str(path) for path in paths}
    if len(paths) == 1 and plain:
        return None, {names[paths[0]]: plain[paths[0]]}, DEFAULT_ACCURACY
    accuracy = max((sweep.request.accuracy for sweep in sweeps.values()), default=DEFAULT_ACCURACY)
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
            if run and outcome.curve and sweeps[path].request.accuracy != accuracy:
                identity = {key: outcome.row[key] for key in ("repeat", "settings", "label", "tuned")}
                outcome = measure(run, accuracy, name=name, **identity)
            outcomes.append(outcome.renamed(name=name))
            if run and name not in runs:
                runs[name] = run
                if outcome.row.status == "failed":  # Only the sweep knows that a run's process died.
                    run.summary = replace(run.summary, status="failed", message=outcome.row.message)
    return outcomes, runs, accuracy


def _settings_table(run: SavedRun) -> Table:
    rows = [
        (f"{name}.{key}", cut(compact(str(value)), _LONGEST_NAME))
        for name, table in as_tables(run.scenario).items()
        for key, value in table.items()
    ]
    columns = [Column("key", is_text=True), Column("value", is_text=True)]
    return Table("", columns, rows, complete_in=SCENARIO)


def _embedded(png: bytes) -> str:
    """Returns an image as a data URL. It is reduced to a palette, which makes it a quarter of the size."""
    with Image.open(io.BytesIO(png)) as image:
        whole = image.convert("RGB")
    small = whole.quantize(_WHITE, Image.Quantize.FASTOCTREE)
    # Pure white gets its own palette entry. If it shared one with near-whites, the background would be tinted.
    small.putpalette(bytes(small.getpalette() or ()).ljust(3 * _WHITE, b"\0")[: 3 * _WHITE] + b"\xff\xff\xff")
    small.paste(_WHITE, mask=whole.convert("L").point(lambda level: 255 if level == 255 else 0))
    packed = io.BytesIO()
    small.save(packed, "png")
    return f"data:image/png;base64,{base64.b64encode(packed.getvalue()).decode()}"


def _page_rows(table: Table, most: int) -> list[list[str]]:
    """Formats a table's first `most` rows. User-given names are shortened, and numbered as in the figures."""
    rows = table.formatted_rows(most)
    names = [(row, cells[0]) for row, cells in zip(rows, table.rows, strict=False) if isinstance(cells[0], Name)]
    for (row, name), text in zip(names, shortened([name.text for _, name in names], _LONGEST_NAME), strict=True):
        row[0] = text if text.partition(" ")[0] == str(name.number) else f"#{name.number} {text}"
    return rows


def _template() -> Template:
    loader = FileSystemLoader(Path(__file__).parent / "templates")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    templates.globals |= {"page_rows": _page_rows, "shortened": partial(shortened, most=_LONGEST_NAME)}
    templates.filters |= {"compact": compact, "number": number, "counted": counted}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates.get_template("report.html")
