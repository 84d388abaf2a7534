"""A sweep from start to end: plan it, run what is not done yet, and write its tables and figures."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import count
from operator import attrgetter
from pathlib import Path
from typing import Any

from ...coordinator.options import RunOptions
from ...scenarios.loading import Source
from ...store.folder import json_text
from .plan import plan_jobs
from .results import Request, SweepFolder, grouped
from .settings import DEFAULT_PLOTS, Plot, Settings, Style
from .tables import csv_text, latex_text
from .worker import Task, open_cluster, run_here, run_on_cluster


class SweepResult:
    """A sweep's folder, as it stands now."""

    def __init__(
        self, folder: SweepFolder, style: Style, notices: Sequence[str] = (), interrupted: bool = False
    ) -> None:
        self.folder, self.request, self.accuracy = folder.path, folder.request, folder.request.accuracy
        self.style, self._notices, self.interrupted = style, notices, interrupted
        self.outcomes = folder.outcomes()
        self.rows = [outcome.row for outcome in self.outcomes]

    @property
    def warnings(self) -> list[str]:
        groups, found = grouped(self.rows), list(self._notices)
        for entry, row in zip(self.request.runs, self.rows, strict=True):
            if entry.trials and row.rounds and not row.tuned:
                found.append(f"{row.name} was not tuned: it leaves no parameter at auto, or its optimum is not known.")
        repeated = {name: rows for name, rows in groups.items() if len(rows) > 1 and all(row.rounds for row in rows)}
        course = attrgetter("digest", "seconds_to_accuracy", "formula_wire_bytes_to_accuracy")
        same = [name for name, rows in repeated.items() if len(set(map(course, rows))) == 1]
        # Repeats at link.loss = 0 are expected to be identical, so they get no warning.
        same = [name for name in same if groups[name][0].settings.get("link.loss") != 0]
        if same:
            which = "each setting" if len(same) == len(groups) else ", ".join(map(repr, same))
            found.append(
                f"The repeats of {which} are all the same run, since nothing there is random. Seeds matter with "
                'problem.start = "random", problem.split = "random", a random topology, the "norm" range or link.loss.'
            )
        found += [f"{row.name} failed: {row.message}" for row in self.rows if row.status == "failed"]
        return list(dict.fromkeys(found))

    def as_dict(self) -> dict[str, Any]:
        failed = all(row.status == "failed" for row in self.rows)
        return {
            "status": "interrupted" if self.interrupted else "failed" if failed else "finished",
            "folder": str(self.folder),
            "accuracy": self.accuracy,
            "rows": list(map(dict, self.rows)),
            "warnings": self.warnings,
        }

    def write(self, plots: Sequence[Plot]) -> None:
        from ..figures.saving import figure_files, write_together
        from .figures import Comparison

        latex = latex_text(self.rows, self.accuracy, self.style, self.request.name)
        tables = {"csv": csv_text(self.rows), "json": json_text(self.as_dict()), "tex": latex}
        files = {self.folder / f"table.{kind}": text.encode(errors="replace") for kind, text in tables.items()}
        figures = Comparison(self.outcomes, self.accuracy, self.style).figures(plots)
        write_together(files | figure_files(figures, self.folder))


def run_sweep(
    source: Source,
    settings: Settings,
    *,
    out: Path | None,
    engine: str,
    notice: Callable[[str], None],
    progress: Callable[[int, int], None] = lambda ended, total: None,
    dask: str | None = None,
    writes: bool = True,
) -> SweepResult:
    """Runs a sweep, or resumes it. `progress` is called with the number of runs ended and the total."""
    RunOptions(engine=engine)  # Refuses an unknown engine before any folder is made.
    accuracy, plots = settings.accuracy, [*DEFAULT_PLOTS, *map(Plot.parse, settings.plot)]
    runs, warnings = plan_jobs(source, settings)
    with ExitStack() as stack:
        perform: Callable[[Sequence[Task], Callable[[], None], int | None], None] = run_here
        if dask:
            by_code = {run.entry.hashes.code: run.source for run in runs}
            perform = partial(run_on_cluster, stack.enter_context(open_cluster(dask, by_code.values())))
        request = Request(source.name, accuracy, engine, [run.entry for run in runs])
        new_hashes = {run.earlier_hash: run.entry.hashes.scenario for run in runs}
        folder = SweepFolder.claim(out, request, new_hashes, notice)
        stack.enter_context(folder.locked())
        tasks = [Task(runs[i].source, runs[i].entry, folder.run_path(i), engine, accuracy) for i in folder.pending()]
        if (folder.path / "runs").exists():
            notice(f"Going on in {folder.path}, where {len(runs) - len(tasks)} of {len(runs)} runs have ended.")
        ended = count(len(runs) - len(tasks))
        try:
            progress(next(ended), len(runs))
            perform(tasks, lambda: progress(next(ended), len(runs)), settings.jobs)
            result = SweepResult(folder, settings, warnings)
            if writes:
                result.write(plots)
        except KeyboardInterrupt:
            result = SweepResult(folder, settings, warnings, interrupted=True)
    return result
