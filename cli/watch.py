"""`qdpd watch`: the state of a live run, redrawn as its logs grow."""

import json
import shutil
import time
from collections.abc import Iterator
from math import isfinite, isnan, log10
from pathlib import Path

import msgspec

from ..analysis.saved import SavedRun
from ..analysis.traffic.bandwidth import LinkState, LiveRun, LiveState
from ..protocol.display import Column, Table
from ..store.folder import SCENARIO, WIRE_LOG
from ..store.log.records import is_being_written
from .terminal import output, printable, reader_has_gone

_BLOCKS, _CHART_ROWS, _CHART_COLUMNS, _OTHER_ROWS = " ▁▂▃▄▅▆▇█", 4, 60, 12
_START_SECONDS = 5.0
"""How long to wait for the folder of a run that was started at the same moment."""


def follow(run: Path, every: float, as_json: bool) -> None:
    deadline = time.monotonic() + _START_SECONDS
    # A run writes its scenario file only once it holds the lock on its log.
    while not (run / SCENARIO).exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    saved, live, shown = SavedRun(run), LiveRun(run), None
    while not reader_has_gone():
        is_running = is_being_written(run / WIRE_LOG)
        with saved.reading():
            live.look()
        state = live.state()
        if not is_running:
            summary = SavedRun(run).summary
            state = msgspec.structs.replace(state, status=summary.status, message=summary.message, round=summary.rounds)
        if state != shown:
            line = json.dumps(json.loads(msgspec.json.encode(state)))  # What is not finite becomes null.
            print(line if as_json else _screen(saved.folder.name, live, state), file=output(), flush=True)
        if not is_running:
            return
        shown = state
        time.sleep(every)


def _chart(residuals: list[float]) -> Iterator[str]:
    if logs := [log10(max(value, 1e-300)) for value in residuals if isfinite(value)]:
        low, high = min(logs), max(logs)
        levels = [1 + round((value - low) / (high - low or 1) * (8 * _CHART_ROWS - 1)) for value in logs]
        for row in reversed(range(_CHART_ROWS)):
            tick = {_CHART_ROWS - 1: f"{10**high:.0e}", 0: f"{10**low:.0e}"}.get(row, "")
            yield f"  {tick:>6} |" + "".join(_BLOCKS[min(max(level - 8 * row, 0), 8)] for level in levels)
        yield f"  {'':>6}  residual, from round 0 until now"


def _links_table(links: list[LinkState], most: int, knows_loss: bool) -> Table:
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
            f"{link.loss:.1%}" if knows_loss else None,
            "holds the others up" if link.is_slow else "",
        )
        for link in links
    ]
    return Table(title, [*columns, Column("loss"), Column("", is_text=True)], rows)


def _screen(name: str, live: LiveRun, state: LiveState) -> str:
    width, height = shutil.get_terminal_size()
    clear, most = ("\x1b[H\x1b[J", max(4, height - _OTHER_ROWS)) if output().isatty() else ("", 24)
    residual = "" if state.residual is None or isnan(state.residual) else f", residual {state.residual:.2g}"
    is_overheard = bool(live.header and live.header.is_overheard)  # A listener sees no lateness and no losses.
    late = "" if is_overheard else f", {state.late_rounds:,} late rounds"
    progress = f"round {state.round:,} at {state.seconds:.1f} s{residual}{late}"
    lines = [f"{name}: {state.status}, {progress}"]
    if not state.round and state.status == "running":
        lines.append("  No window of rounds has been reported yet.")
    lines += _chart(live.residuals(max(10, min(_CHART_COLUMNS, width - 12)))[::-1])
    if state.links:
        lines.append(_links_table(state.links, most, not is_overheard).as_text(most))
    if state.message is not None:
        lines.append(state.message)
    return clear + printable("\n".join(lines)) + "\n"
