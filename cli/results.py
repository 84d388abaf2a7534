"""The commands about results: `inspect`, `watch`, `report`, `sweep` and `reproduce`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..protocol.display import quoted
from ..protocol.errors import FAILED, INTERRUPTED, InputError
from . import options
from .terminal import as_argument, say, show_table, sweep_progress, warn


def inspect(
    run: options.RunPath,
    as_json: options.AsJson = False,
    verify: Annotated[bool, Option("--verify", help="Decode the whole log afresh, and check it.")] = False,
    accuracy: Annotated[
        float | None, Option("--accuracy", metavar="E", help="Say what reaching this relative error cost.")
    ] = None,
    pcap: Annotated[Path | None, Option("--pcap", metavar="FILE", help="Compare with a packet capture.")] = None,
    bandwidth: Annotated[
        bool, Option("--bandwidth", help="Print each link's rate, wait and loss over time, as CSV.")
    ] = False,
    frames: Annotated[bool, Option("--frames", help="List the frames instead of the ledger.")] = False,
    agent: Annotated[int | None, Option("--agent", metavar="I", help="Only this agent's frames.")] = None,
    link: Annotated[str | None, Option("--link", metavar="FROM:TO", help="Only this link's frames.")] = None,
    rounds: Annotated[
        str | None, Option("--rounds", metavar="A:B", help="Only rounds from A up to, but not including, B.")
    ] = None,
    style: Annotated[str, Option("--format", metavar="table|csv|json|jsonl", help="Of the frames.")] = "table",
    plugin_files: options.PluginFiles = None,
) -> None:
    """Show what crossed the wire: the ledger, or each frame."""
    from ..agent.plugins.loading import Plugins
    from ..analysis.saved import SavedRun
    from .inspect import list_frames, show_run, write_bandwidth

    saved, plugins = SavedRun(run), Plugins.from_files(plugin_files or ())
    lists_frames, checks = frames or link or rounds or agent is not None, verify or pcap or accuracy is not None
    if bandwidth:
        if lists_frames or checks or as_json or style in ("json", "jsonl"):
            raise InputError("--bandwidth prints one CSV table. Run it without the other options.")
        write_bandwidth(saved)
    elif not lists_frames and style == "table":
        raise typer.Exit(show_run(saved, plugins, as_json, verify, accuracy, pcap))
    elif checks:
        raise InputError("--verify, --accuracy and --pcap go with the ledger. Run them without --frames.")
    else:
        list_frames(saved, plugins, agent, link, rounds, "json" if as_json else style)


def watch(
    run: options.RunPath,
    every: Annotated[float, Option("--every", metavar="SECONDS", min=0.05, max=3600, help="Between looks.")] = 1.0,
    as_json: Annotated[bool, Option("--json", help="Print one line of JSON for each new window.")] = False,
) -> None:
    """Follow a live run: its residual, late rounds, and each link's rate, wait and loss."""
    from .watch import follow

    follow(run, every, as_json)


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
    bandwidth: Annotated[
        str | None, Option("--bandwidth", metavar="A,B,C", help="Measure the rate of convergence at these code bit/s.")
    ] = None,
    constants: options.Constants = None,
    spread: Annotated[str | None, Option("--spread", metavar="range|deviation", help="How to sum up repeats.")] = None,
    scale: Annotated[str | None, Option("--scale", metavar="auto|linear|log", help="Of the horizontal axes.")] = None,
    bits: Annotated[
        str | None, Option("--bits", metavar="A,B", help="Count these of code, resent, setup and standardizing.")
    ] = None,
    labels: Annotated[
        list[str] | None, Option("--label", metavar="NAME=TEXT", help="Label a run, a case, an axis or a column.")
    ] = None,
    columns: Annotated[
        str | None, Option("--columns", metavar="A,B", help="The table's columns, such as rounds,bits,wire.")
    ] = None,
    caption: Annotated[str | None, Option("--caption", metavar="TEXT", help="The LaTeX table's caption.")] = None,
    settings: options.Settings = None,
    out: options.Out = None,
    engine: options.Engine = "memory",
    dask: options.Dask = None,
    jobs: Annotated[int | None, Option("--jobs", metavar="N", help="Runs at once; by default one per core.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare settings, or a scenario's cases, on all cores."""
    from ..analysis.sweep.runner import run_sweep
    from ..analysis.sweep.settings import parse_labels, parse_vary, settings_of
    from ..analysis.sweep.tables import comparison_table
    from ..store.folder import json_text

    source = options.source_of(scenario, settings)
    given: dict[str, object] = {"vary": parse_vary(vary or ()), "repeats": repeats, "accuracy": accuracy, "jobs": jobs}
    given |= {"tune": tune or None, "trials": trials, "plot": plots, "spread": spread, "scale": scale, "bits": bits}
    given |= {"labels": parse_labels(labels or ()), "columns": columns, "caption": caption, "bandwidth": bandwidth}
    asked = settings_of(source, given | {"constants": options.constants_of(constants)})
    with sweep_progress() as progress:
        result = run_sweep(source, asked, out=out, engine=engine, dask=dask, notice=warn, progress=progress)
    facts = result.as_dict()
    if as_json:
        say(json_text(facts))
    else:
        show_table(comparison_table(result.rows, result.accuracy, asked), len(result.rows))
    for warning in result.warnings:
        warn(f"Warning: {warning}")
    if result.interrupted:
        warn(f"Interrupted. The sweep is saved in {result.folder}, and the same command goes on with it.")
    elif not as_json:
        say(f"Tables and figures: {result.folder}\nNext: qdpd report {quoted(as_argument(result.folder))}")
    raise typer.Exit({"failed": FAILED, "interrupted": INTERRUPTED}.get(facts["status"], 0))


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Run folders, or a sweep's folder.")],
    out: Annotated[
        Path | None,
        Option("--out", metavar="DIR", help="Default: the run's own folder; for several, a new one under runs/."),
    ] = None,
    plugin_files: options.PluginFiles = None,
) -> None:
    """Write one self-contained HTML page, and figures as PDF and PNG."""
    from ..agent.plugins.loading import Plugins
    from ..analysis.report.page import FIGURES, write_report

    page, warning = write_report(runs, out, Plugins.from_files(plugin_files or ()))
    if warning:
        warn("Warning: " + "\n  ".join(line.replace("\n", " ") for line in warning))
    say(f"Report:  {page}\nFigures: {page.with_name(FIGURES)}")


def reproduce(
    out: options.Out = None, engine: options.Engine = "processes", constants: options.Constants = None
) -> None:
    """Redraw the paper's figures, and test each of its claims."""
    from ..analysis.paper import reproduce as reproduce_paper

    folder, claims = reproduce_paper(out, engine, options.constants_of(constants), warn)
    for row in claims:
        say(f"{'holds' if row.holds else 'FAILS'}  {row.where}: {row.claim}\n         {row.measured}")
    say(f"\n{sum(row.holds for row in claims)} of {len(claims)} claims hold. Figures, tables and runs are in {folder}")
