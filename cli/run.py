"""The commands that run agents: `run`, `coordinator`, `resume` and `agent`; and how the result of a run is printed."""

import os
import signal
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from ..coordinator.options import Lan, RunOptions, parse_ports
from ..protocol.display import Fact, Facts, command_line, quoted
from ..protocol.errors import InputError
from . import options
from .terminal import as_argument, output, run_progress, say, show_facts, show_table, warn

if TYPE_CHECKING:
    from ..coordinator.runner import Result
    from ..store.summary import Summary

_MOST_ROWS, _MOST_COORDINATES = 15, 6


def run(
    scenario: options.ScenarioName,
    settings: options.Settings = None,
    out: options.Out = None,
    engine: options.Engine = "processes",
    realtime: options.Realtime = False,
    ports: options.Ports = None,
    dask: options.Dask = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a scenario, with a process for each agent."""
    from ..coordinator.runner import start

    how = RunOptions(out, engine, realtime, parse_ports(ports), dask)
    _run_and_print(partial(start, options.source_of(scenario, settings)), how, as_json)


def coordinator(
    scenario: options.ScenarioName,
    listen: Annotated[str, options.LISTEN],
    advertise: options.Advertise = None,
    token_file: options.TokenFile = None,
    plain_links: options.PlainLinks = False,
    join_timeout: options.JoinTimeout = 600,
    settings: options.Settings = None,
    out: options.Out = None,
    engine: options.Engine = "processes",
    realtime: options.Realtime = False,
    ports: options.Ports = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a scenario with agents that join from other machines."""
    from ..coordinator.runner import start

    lan = Lan(listen, advertise, token_file, plain_links, join_timeout)
    how = RunOptions(out, engine, realtime, parse_ports(ports), lan=lan)
    _run_and_print(partial(start, options.source_of(scenario, settings)), how, as_json)


def resume(
    run: options.RunPath,
    settings: options.Settings = None,
    plugin_files: options.PluginFiles = None,
    engine: Annotated[str | None, options.ENGINE] = None,
    realtime: options.Realtime = False,
    ports: options.Ports = None,
    dask: options.Dask = None,
    listen: Annotated[str | None, options.LISTEN] = None,
    advertise: options.Advertise = None,
    token_file: options.TokenFile = None,
    plain_links: options.PlainLinks = False,
    join_timeout: options.JoinTimeout = 600,
    as_json: options.AsJson = False,
) -> None:
    """Continue a run from its last checkpoint. --set may change stop.rounds and the like."""
    from ..agent.plugins.loading import Plugins
    from ..coordinator import runner
    from ..scenarios.loading import parse_settings

    engine = engine or ("processes" if listen or dask else runner.usual_engine(run))
    lan = Lan(listen, advertise, token_file, plain_links, join_timeout)
    how = RunOptions(None, engine, realtime, parse_ports(ports), dask, lan)
    changes, plugins = parse_settings(settings or ()), Plugins.from_files(plugin_files or ())
    _run_and_print(partial(runner.resume, run, changes, plugins), how, as_json)


def agent(
    token: Annotated[str | None, Argument(metavar="[TOKEN]", help="As the coordinator printed it.")] = None,
    token_file: options.TokenFile = None,
    count: Annotated[int, Option("--count", metavar="K", min=1, max=100_000, help="Agents to start here.")] = 1,
    first: Annotated[
        int | None, Option("--id", metavar="I", min=1, help="The first one's number. Default: any that is free.")
    ] = None,
    data: Annotated[
        str | None, Option("--data", metavar="FILE", help="Rows that stay here. {id} stands for the number.")
    ] = None,
    allow_disclosure: Annotated[
        bool, Option("--allow-disclosure", help="Join even if what is sent gives rows of --data away.")
    ] = False,
    key_file: Annotated[
        Path | None,
        Option("--key-file", metavar="FILE", help="The secret that fingerprints --data. Default: one for this user."),
    ] = None,
    device: Annotated[
        str | None,
        Option("--device", metavar="PORT", help="Its port on a serial bus, or a pyserial URL. May hold {id}."),
    ] = None,
    plugin_files: options.PluginFiles = None,
    ports: options.Ports = None,
    advertise: options.Advertise = None,
    timeout: Annotated[
        float | None,
        Option("--timeout", metavar="SECONDS", min=0.1, help="To wait for the coordinator: 20, or 120 with a file."),
    ] = None,
) -> None:
    """Start agents on this machine, and join a coordinator."""
    from ..coordinator.hosts.joining import JoinOptions, agent_numbers, join

    source = token or token_file
    if not source or (token and token_file):
        raise InputError("Give either the TOKEN that `qdpd coordinator` printed, or --token-file.")
    if token and os.path.isfile(token):
        raise InputError(f"{token} is a file, not a token. Write --token-file {token}.")
    how = JoinOptions(
        agent_numbers(first, count),
        key_file=key_file or Path(typer.get_app_dir("qdpd"), "rows.key"),
        data=data,
        allows_disclosure=allow_disclosure,
        plugins=plugin_files or (),
        ports=parse_ports(ports),
        advertise=advertise,
        timeout=timeout,
        device=device,
        progress_to=output(),
    )
    raise typer.Exit(join(source, how, warn))


def _run_and_print(start: Callable[[RunOptions], "Result"], how: RunOptions, as_json: bool) -> NoReturn:
    """Calls `start` with a progress bar, prints the result and the next step, and exits with the run's exit code."""
    with run_progress() as progress:
        result = start(replace(how, notice=warn, progress=progress))
    # The run is on the disk. Another Ctrl-C would only print "Interrupted" after its real result.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    summary, folder = result.summary, quoted(as_argument(result.folder))
    if result.exit_code:
        warn(summary.message)
    elif as_json and summary.doubt:
        warn(summary.doubt)
    if as_json:
        show_json(summary, result.folder)
        raise typer.Exit(result.exit_code)
    if not result.exit_code:
        say(summary.message)
    show_result(summary, Fact("run folder", str(result.folder)))
    if summary.status == "failed" and result.plugins.files:
        say("Next: if your code is at fault, fix it and start a new run, since a run is tied to its code's hash.")
        say(f"      Otherwise: {_resume_command(result, how)}")
    elif summary.status in ("failed", "interrupted"):
        say(f"Next: {_resume_command(result, how)}")
    else:
        say(f"Next: qdpd inspect {folder}\n      qdpd report {folder}")
    raise typer.Exit(result.exit_code)


def _resume_command(result: "Result", how: RunOptions) -> str:
    """Returns the command that resumes a run. It repeats the options and plug-ins, which the folder does not hold."""
    values = {
        "--engine": how.engine != "processes" and how.engine,
        "--ports": how.ports and f"{how.ports[0]}:{how.ports[-1]}",
        "--dask": how.dask,
        "--listen": how.lan.listen,
        "--advertise": how.lan.advertise,
        "--token-file": how.lan.token_file,
    }
    pairs = [*values.items(), *(("--plugin", path) for path in result.plugins.files.values())]
    words = [str(word) for pair in pairs if pair[1] for word in pair]
    flags = [flag for flag, is_set in (("--realtime", how.realtime), ("--plain-links", how.lan.plain_links)) if is_set]
    return command_line(["qdpd", "resume", as_argument(result.folder), *words, *flags])


def show_json(summary: "Summary", folder: Path, **sections: object) -> None:
    from ..store.folder import json_text

    say(json_text({**summary.as_json(), "folder": str(folder), **sections}))


def show_result(summary: "Summary", *more: Fact) -> None:
    """Prints a run's facts, followed by `more`, and then the first rows of its answer."""
    from ..analysis.tables import answer_tables, run_facts

    facts = [Fact("status", summary.status)]
    if summary.x is not None and summary.kind.shows_x:
        facts.append(Fact("x", vector_text(summary.x)))
    facts += run_facts(summary)
    if summary.rounds and summary.digest:
        facts.append(Fact("digest", summary.digest[:16]))
    show_facts(Facts("", [*facts, *more]))
    for table in answer_tables(summary):
        if not table.is_detail:
            show_table(table, _MOST_ROWS)


def vector_text(values: list[float]) -> str:
    shown = [f"{value:.8g}" for value in values[:_MOST_COORDINATES]]
    if len(values) > _MOST_COORDINATES:
        shown.append(f"… {len(values):,} in all")
    return shown[0] if len(values) == 1 else f"[{', '.join(shown)}]"
