"""A sweep from start to end: plan it, run what is not done yet, and write its tables and figures."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import count
from operator import attrgetter
from pathlib import Path
from typing import Any

from ...coordinator.options import RunOptions
from ...scenarios.loading import Source
from ...store.folder import json_text
from .folder import Request, SweepFolder
from .plan import plan_jobs
from .rows import Outcome, Row
from .settings import DEFAULT_PLOTS, Plot, Settings, Style
from .tables import by_name, csv_text, latex_text
from .worker import Task, run_here


@dataclass(frozen=True)
class SweepResult:
    folder: Path
    name: str
    accuracy: float
    outcomes: list[Outcome]
    style: Style
    planning_warnings: Sequence[str] = ()
    interrupted: bool = False

    @property
    def rows(self) -> list[Row]:
        return [outcome.row for outcome in self.outcomes]

    @property
    def warnings(self) -> list[str]:
        groups, found = by_name(self.rows), []
        repeated = {name: rows for name, rows in groups.items() if len(rows) > 1 and all(row.rounds for row in rows)}
        course = attrgetter("digest", "seconds_to_accuracy", "formula_wire_bytes_to_accuracy")
        same = [name for name, rows in repeated.items() if len(set(map(course, rows))) == 1]
        # Where loss is varied from 0, it is no surprise that the runs with none are alike.
        same = [name for name in same if groups[name][0].settings.get("link.loss") != 0]
        if same:
            which = "each setting" if len(same) == len(groups) else ", ".join(map(repr, same))
            found.append(
                f"The repeats of {which} are all the same run, since nothing there is random. Seeds matter with "
                'problem.start = "random", problem.split = "random", a random topology, the "norm" range or link.loss.'
            )
        failures = dict.fromkeys(f"{row.name} failed: {row.message}" for row in self.rows if row.status == "failed")
        return [*self.planning_warnings, *found, *failures]

    def as_dict(self) -> dict[str, Any]:
        failed = all(row.status == "failed" for row in self.rows)
        return {
            "status": "interrupted" if self.interrupted else "failed" if failed else "finished",
            "folder": str(self.folder),
            "accuracy": self.accuracy,
            "rows": list(map(dict, self.rows)),
            "warnings": self.warnings,
        }


def run_sweep(
    source: Source,
    settings: Settings,
    *,
    out: Path | None,
    engine: str,
    notice: Callable[[str], None],
    progress: Callable[[int, int], None] = lambda ended, total: None,
    dask: str | None = None,
    writes_results: bool = True,
) -> SweepResult:
    """`progress` is told how many runs have ended, and how many there are."""
    RunOptions(engine=engine)  # Refuses an unknown engine before any folder is made.
    accuracy, plots = settings.accuracy, [*DEFAULT_PLOTS, *map(Plot.parse, settings.plot)]
    runs, warnings = plan_jobs(source, settings)
    with ExitStack() as stack:
        perform: Callable[[Sequence[Task], Callable[[], None], int | None], None] = run_here
        if dask:
            from .cluster import open_cluster, run_on_cluster

            perform = partial(run_on_cluster, stack.enter_context(open_cluster(dask, runs)))
        request = Request(source.name, accuracy, engine, [run.entry for run in runs])
        new_hashes = {run.earlier_hash: run.entry.hashes.scenario for run in runs}
        folder = SweepFolder.claim(out, request, new_hashes, notice)
        stack.enter_context(folder.locked())
        tasks = [
            Task(runs[i].source, folder.run_path(i), engine, accuracy, runs[i].entry.hashes, runs[i].entry.trials)
            for i in folder.pending()
        ]
        if (folder.path / "runs").exists():
            notice(f"Going on in {folder.path}, where {len(runs) - len(tasks)} of {len(runs)} runs have ended.")
        done, result_of = count(len(runs) - len(tasks)), partial(SweepResult, folder.path, source.name, accuracy)

        def finished() -> None:
            progress(next(done), len(runs))

        try:
            finished()
            if tasks:
                perform(tasks, finished, settings.jobs)
            outcomes = folder.outcomes()
            result = result_of(outcomes, settings, warnings + _untuned(request, outcomes))
            if writes_results:
                _write_results(result, plots)
        except KeyboardInterrupt:
            result = result_of(folder.outcomes(), settings, warnings, interrupted=True)
    return result


def _untuned(request: Request, outcomes: list[Outcome]) -> list[str]:
    pairs = zip(request.runs, outcomes, strict=True)
    names = dict.fromkeys(entry.name for entry, run in pairs if entry.trials and run.row.rounds and not run.row.tuned)
    return [f"{name} was not tuned: it leaves no parameter at auto, or its optimum is not known." for name in names]


def _write_results(result: SweepResult, plots: Sequence[Plot]) -> None:
    from ..figures.saving import figure_files, write_together
    from .figures import Comparison

    tables = {
        "csv": csv_text(result.rows),
        "json": json_text(result.as_dict()),
        "tex": latex_text(result.rows, result.accuracy, result.style, result.name),
    }
    files = {result.folder / f"table.{kind}": text.encode(errors="replace") for kind, text in tables.items()}
    figures = Comparison(result.outcomes, result.accuracy, result.style).figures(plots)
    write_together(files | figure_files(figures, result.folder))
