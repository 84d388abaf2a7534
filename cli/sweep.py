"""`qdpd sweep`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Annotated

import typer
from typer import Option

from ..protocol.quoting import quoted
from . import options
from .terminal import as_argument, say, table, warn


@contextmanager
def _watching() -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(20), TextColumn("{task.description}"), TimeElapsedColumn())
    console = Console(stderr=True, soft_wrap=True)
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
        task = bar.add_task("checking each run's inputs", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description=f"{done} of {total} runs")


def sweep(
    scenario: options.ScenarioName,
    vary: Annotated[
        list[str] | None, Option("--vary", metavar="KEY=A,B,C", help="Run each value. Several give every combination.")
    ] = None,
    repeats: Annotated[
        int | None, Option("--repeats", metavar="N", help="Run each setting with N seeds; by default 1.")
    ] = None,
    accuracy: Annotated[
        float | None, Option("--accuracy", metavar="E", help="Count the cost of this relative error; by default 1e-6.")
    ] = None,
    tune: Annotated[bool, Option("--tune", help="Search each run's free parameters, and show it at its best.")] = False,
    trials: Annotated[
        int | None, Option("--trials", metavar="N", help="For each run, with --tune; by default 30.")
    ] = None,
    plots: Annotated[
        list[str] | None,
        Option(
            "--plot",
            metavar="Y:X",
            help="Also draw error, objective, gap or test against rounds, bits, wire, time or gradients.",
        ),
    ] = None,
    spread: Annotated[str, Option("--spread", metavar="range|deviation", help="How tables sum up repeats.")] = "range",
    settings: options.Settings = None,
    out: options.Out = None,
    engine: options.Engine = "memory",
    dask: options.Dask = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare settings, or a scenario's cases, on all cores."""
    from ..analysis.sweep.plan import parse_vary
    from ..analysis.sweep.plots import parse_plot
    from ..analysis.sweep.runner import run_sweep
    from ..analysis.sweep.tables import explanation, summary_table
    from ..coordinator.stop.outcomes import FAILED, INTERRUPTED
    from ..scenarios.loading import open_source, parse_settings
    from ..store.folder import json_text

    source = open_source(scenario).with_values(parse_settings(settings or ()))
    # Whatever a user's code prints must not mix with our output.
    with _watching() as progress, redirect_stdout(sys.stderr):
        result = run_sweep(
            source,
            parse_vary(vary or ()),
            repeats=repeats,
            accuracy=accuracy,
            tune=tune,
            trials=trials,
            plots=list(map(parse_plot, plots or ())),
            spread=spread,
            out=out,
            engine=engine,
            dask=dask,
            notice=warn,
            progress=progress,
        )
    facts = result.as_dict()
    if as_json:
        print(json_text(facts))
    else:
        table(summary_table(result.rows, spread), left=(0, 1, 2))
        say(explanation(result.rows, result.accuracy, spread))
    for warning in result.warnings:
        warn(f"Warning: {warning}")
    if result.interrupted:
        warn(f"Interrupted. The sweep is saved in {result.folder}, and the same command goes on with it.")
    elif not as_json:
        say(f"Tables and figures: {result.folder}\nNext: qdpd report {quoted(as_argument(result.folder))}")
    raise typer.Exit({"failed": FAILED, "interrupted": INTERRUPTED}.get(facts["status"], 0))
