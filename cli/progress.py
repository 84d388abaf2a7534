"""The progress bars of a run and of a sweep: drawn on a terminal, and absent in a pipe."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..coordinator.options import Observer
from ..protocol.display import number
from .terminal import warn


@contextmanager
def run_progress() -> Iterator[Observer]:
    if not (sys.stderr.isatty() and sys.__stdout__ and sys.__stdout__.isatty()):
        yield Observer(warn)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = (BarColumn(20), TextColumn("{task.description}", markup=False))
    bar = Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True, auto_refresh=False)
    task = bar.add_task("", visible=False)
    drawn: list[float] = []

    def draw(round_number: int, limit: int, residual: float, code_bits: float) -> None:
        now = time.monotonic()
        if drawn and now - drawn[0] < 0.1:
            return
        gained = code_bits - drawn[1] if drawn else 0  # A rollback takes bits back.
        rate = f", {number(gained / (now - drawn[0]))} code bit/s an agent" if gained > 0 else ""
        drawn[:] = now, code_bits
        text = f"round {round_number:,}, residual {residual:.1e}{rate}"
        with suppress(OSError):
            bar.update(task, completed=round_number, total=limit, description=text, visible=True, refresh=True)

    bar.start()
    bar.console.show_cursor()  # Or a run that is killed or suspended would leave the shell without one.
    try:
        yield Observer(warn, draw)
    finally:
        with suppress(OSError):
            bar.stop()


@contextmanager
def sweep_progress() -> Iterator[Callable[[int, int], None]]:
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(20), TextColumn("{task.description}"), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True, refresh_per_second=2) as bar:
        task = bar.add_task("checking each run's inputs", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description=f"{done} of {total} runs")
