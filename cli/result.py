"""Runs a scenario for `run`, `coordinator` or `resume`, and prints how it ended."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any, NoReturn

import typer

from ..agent.links import MEDIA
from ..analysis.run_tables import answer_tables, score_rows
from ..coordinator.options import RunOptions
from ..coordinator.runner import Result
from ..protocol.display import number, size
from ..protocol.quoting import command_line, quoted
from ..scenarios.text import counted, listing
from ..store.folder import json_text
from .progress import run_progress
from .terminal import as_argument, say, show_table, table, vector, warn

_MOST_ROWS = 15


def run_and_print(run: Callable[[RunOptions], Result], options: RunOptions, as_json: bool) -> NoReturn:
    # Whatever a user's code prints must not mix with our output.
    with run_progress() as observer, redirect_stdout(sys.stderr):
        result = run(replace(options, observer=observer))
    # The run is on the disk. A further Ctrl-C would only add a second verdict to the one that follows.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    summary, folder = result.summary, quoted(as_argument(result.folder))
    if result.exit_code:
        warn(summary["message"])
    elif as_json and summary.get("doubt"):
        warn(summary["doubt"])
    if as_json:
        print(json_text({**summary, "folder": str(result.folder)}))
        raise typer.Exit(result.exit_code)
    if not result.exit_code:
        say(summary["message"])
    describe(summary, [("run folder", str(result.folder))])
    if summary["status"] == "failed" and result.plugins.files:
        say("Next: if your code is at fault, mend it and start a new run, since a run is tied to its code's hash.")
        say(f"      Otherwise: {_resume_command(result, options)}")
    elif summary["status"] in ("failed", "interrupted"):
        say(f"Next: {_resume_command(result, options)}")
    else:
        say(f"Next: qdpd inspect {folder}\n      qdpd report {folder}")
    raise typer.Exit(result.exit_code)


def _resume_command(result: Result, how: RunOptions) -> str:
    """A run folder holds neither the options nor a user's code, so they are given again."""
    values = {
        "--engine": how.engine != "processes" and how.engine,
        "--ports": how.ports and f"{how.ports[0]}:{how.ports[-1]}",
        "--dask": how.dask,
        "--listen": how.listen,
        "--advertise": how.advertise,
        "--token-file": how.token_file,
    }
    pairs = [*values.items(), *(("--plugin", path) for path in result.plugins.files.values())]
    words = [str(word) for pair in pairs if pair[1] for word in pair]
    flags = ["--realtime"] * how.realtime + ["--plain-links"] * how.plain_links
    return command_line(["qdpd", "resume", as_argument(result.folder), *words, *flags])


def describe(summary: dict[str, Any], more: list[tuple[str, str]]) -> None:
    rows = [("status", summary["status"])]
    if summary["x"] is not None:
        rows.append(("x", vector(summary["x"])))
        if summary["error"] is not None:
            rows.append(("error", f"{summary['error']:.2g} (relative {summary['relative_error']:.2g})"))
        rows.append(("disagreement", f"{_rough(summary['disagreement'])} (residual {_rough(summary['residual'])})"))
    rows += score_rows(summary)
    if absent := summary.get("absent"):
        rows.append(("agents gone", f"{listing(list(map(str, absent)))}, left out of the answer"))
    if summary["rounds"]:
        rows += [*_cost_rows(summary), *_time_rows(summary), ("digest", summary["digest"][:16])]
    table(rows + more, left=(0, 1))
    for answer in answer_tables(summary):
        if not answer.is_detail:
            show_table(answer, _MOST_ROWS)


def _cost_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    traffic, rounds, agents = summary["traffic"], summary["rounds"], len(summary["names"])
    wire, each = traffic["wire_bytes_total"], "not measured"
    if wire is not None and MEDIA[summary.get("medium") or "zeromq"].properties.is_bus:
        each = f"{number(wire / (rounds * agents))} bytes an agent, each with a start and a stop bit"
    elif wire is not None and summary["links"]:
        each = f"{number(8 * wire / (rounds * summary['links']))} bits a link"
    who = "an agent, over all its links" if summary.get("per_link") else "an agent"
    yield "each round", f"{number(traffic['code_bits'])} code bits {who}; on the wire, {each}"
    whole = "not measured" if wire is None else size(wire)
    yield "in all", f"{number(traffic['code_bits_total'] / agents)} code bits an agent; on the wire, {whole}"
    if (tuning := traffic.get("tuning_bits")) is not None:
        more = f", and {number(traffic['standardizing_bits'])} to standardize" if traffic["standardizing_bits"] else ""
        yield "set-up", f"{number(tuning)} bits an agent to tune{more}"
    if (work := summary["work"])["gradients"] is not None:
        yield "work", f"{number(work['gradients'])} gradients and {number(work['hessians'])} Hessians an agent"


def _time_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    traffic, seconds, agents = summary["traffic"], summary["seconds"], len(summary["names"])
    where = "in one process" if summary["engine"] == "memory" else "as processes"
    yield "time", f"{seconds['rounds']:.2f} s for {summary['rounds']:,} rounds, {agents:,} agents {where}"
    if lost := traffic.get("packets_lost"):
        yield "packets", f"{traffic['packets_sent']:,} sent, {lost:,} lost ({lost / traffic['packets_sent']:.1%})"
    period, late = f"{summary['period']:.4g} s", counted(summary["late_rounds"], "late round")
    if (simulated := seconds.get("simulated")) is not None:
        yield "simulated", f"it would take {number(simulated)} s in real time, at a period of {period}, with {late}"
    elif summary["realtime"]:
        yield "real time", f"period {period}, {late}"


def _rough(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.2g}"
