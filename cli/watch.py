"""`qdpd watch`: the state of a live run, redrawn as its logs grow."""

import io
import json
import shutil
import sys
import time
from contextlib import redirect_stdout
from math import isfinite, log10
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..protocol.display import Column, Table
from ..protocol.errors import InputError, PeerError
from . import options
from .terminal import reader_has_gone, say, show_table

if TYPE_CHECKING:
    from ..analysis.live import LinkState, LiveRun, LiveState

_BLOCKS, _CHART_ROWS, _CHART_COLUMNS, _OTHER_ROWS = " ▁▂▃▄▅▆▇█", 4, 60, 12
_START_SECONDS = 5.0
"""How long to wait for the folder of a run that was started at the same moment."""


def watch(
    run: options.RunPath,
    every: Annotated[float, Option("--every", metavar="SECONDS", min=0.05, max=3600, help="Between looks.")] = 1.0,
    as_json: Annotated[bool, Option("--json", help="Print one line of JSON for each new window.")] = False,
) -> None:
    """Follow a live run: its residual, late rounds, and each link's rate, wait and loss."""
    import msgspec

    from ..analysis.live import LiveRun
    from ..analysis.saved import SavedRun
    from ..store.folder import WIRE_LOG, json_text
    from ..store.logs import is_being_written

    _wait_for_start(run)
    saved, live, shown = SavedRun(run), LiveRun(run), None
    is_terminal = sys.stdout.isatty() and not as_json
    clear = "\x1b[H\x1b[J" if is_terminal else ""
    while not reader_has_gone(sys.stdout):
        is_running = is_being_written(run / WIRE_LOG)
        try:
            live.look()
        except PeerError as error:
            raise InputError(f"{run} is damaged: {error}. `qdpd inspect --verify` says where.") from None
        state = live.state()
        if not is_running:
            summary = SavedRun(run).summary
            state = msgspec.structs.replace(state, status=summary.status, message=summary.message, round=summary.rounds)
        if state != shown and as_json:
            print(json.dumps(json.loads(json_text(msgspec.to_builtins(state)))), flush=True)
        elif state != shown:
            print(clear + _screen(saved.folder.name, live, state, is_terminal), flush=True)
        if not is_running:
            return
        shown = state
        time.sleep(every)


def _wait_for_start(run: Path) -> None:
    """Waits for the scenario file, which a run writes only once it holds the lock on its log."""
    from ..store.folder import SCENARIO

    deadline = time.monotonic() + _START_SECONDS
    while not (run / SCENARIO).exists() and time.monotonic() < deadline:
        time.sleep(0.05)


def _chart(residuals: list[float]) -> None:
    logs = [log10(max(value, 1e-300)) for value in residuals if isfinite(value)]
    if not logs:
        return
    low, high = min(logs), max(logs)
    levels = [1 + round((value - low) / (high - low or 1) * (8 * _CHART_ROWS - 1)) for value in logs]
    for row in reversed(range(_CHART_ROWS)):
        tick = {_CHART_ROWS - 1: f"{10**high:.0e}", 0: f"{10**low:.0e}"}.get(row, "")
        say(f"  {tick:>6} |" + "".join(_BLOCKS[min(max(level - 8 * row, 0), 8)] for level in levels))
    say(f"  {'':>6}  residual, from round 0 until now")


def _links_table(links: list["LinkState"], most: int) -> Table:
    """Lists every link or, if there are more than `most`, those with the longest waits."""
    title = ""
    if len(links) > most:
        title = f"The {most} of {len(links):,} links with the longest waits:"
        links = sorted(links, key=lambda link: (-(link.wait_seconds or 0), -link.loss))[:most]
    columns = [Column("link", is_text=True), Column("frame bit/s"), Column("wire bit/s"), Column("wait, ms", 3)]
    rows = [
        (
            f"{link.sender}:{link.receiver}",
            link.frame_bits_per_second,
            link.wire_bits_per_second,
            link.wait_seconds and 1000 * link.wait_seconds,
            f"{link.loss:.1%}",
            "holds the others up" if link.is_slow else "",
        )
        for link in links
    ]
    return Table(title, [*columns, Column("loss"), Column("", is_text=True)], rows)


def _screen(name: str, live: "LiveRun", state: "LiveState", is_terminal: bool) -> str:
    columns, lines = shutil.get_terminal_size()
    most = max(4, lines - _OTHER_ROWS) if is_terminal else 24
    with redirect_stdout(io.StringIO()) as screen:
        residual = "" if state.residual is None else f", residual {state.residual:.2g}"
        say(
            f"{name}: {state.status}, round {state.round:,} at {state.seconds:.1f} s{residual}, "
            f"{state.late_rounds:,} late rounds"
        )
        if not state.round and state.status == "running":
            say("  No window of rounds has been reported yet.")
        _chart(live.residuals(max(10, min(_CHART_COLUMNS, columns - 12))))
        if state.links:
            show_table(_links_table(state.links, most), most)
        if state.message is not None:
            say(state.message)
    return screen.getvalue()
