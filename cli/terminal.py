"""Prints the commands' text, tables and progress bars. A closed output stream does not change the exit code.

Control characters are removed from users' text, so that it cannot send escape sequences to the terminal.
"""

import errno
import io
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TYPE_CHECKING, Any, TextIO

from ..protocol.display import Facts, Table, aligned, number

if TYPE_CHECKING:
    from rich.progress import Progress

_NOBODY_READS = (errno.EPIPE, errno.EBADF, errno.EIO, errno.EINVAL, errno.ECONNRESET)
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    return _CONTROL.sub(" ", str(text))


def as_argument(path: object) -> str:
    """Formats a path for a suggested command. A leading dash gets "./", so that it is not read as an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


@contextmanager
def diverted_prints() -> Iterator[None]:
    """Sends `print` to standard error, since whatever a user's code prints must not mix with our output."""
    with redirect_stdout(sys.stderr):
        yield


def output() -> TextIO:
    """Returns the real standard output, even within `diverted_prints`."""
    assert sys.__stdout__
    return sys.__stdout__


def say(text: str = "", flush: bool = False) -> None:
    print(printable(text), file=output(), flush=flush)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show_facts(facts: Facts) -> None:
    if facts.title:
        say(facts.title)
    for line in (*aligned([(fact.label, fact.text) for fact in facts.rows], left=(0, 1)), *facts.notes):
        say(f"  {line}")


def show_table(content: Table, most_rows: int = 200) -> None:
    say(content.as_text(most_rows))


def _progress_bar(is_timed: bool) -> "Progress":
    """Makes a bar on standard error. One that `is_timed` shows the elapsed time, and redraws itself."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = [BarColumn(20), TextColumn("{task.description}", markup=False)]
    if is_timed:
        columns.append(TimeElapsedColumn())
    console = Console(stderr=True, soft_wrap=True)
    return Progress(*columns, console=console, transient=True, auto_refresh=is_timed, refresh_per_second=2)


@contextmanager
def run_progress() -> Iterator[Callable[[int, int, float, float], None]]:
    """Shows a run's progress bar on a terminal. Yields the function for `RunOptions.progress`."""
    if not (sys.stderr.isatty() and output().isatty()):
        yield lambda *_: None
        return
    bar = _progress_bar(is_timed=False)
    task = bar.add_task("", visible=False)
    drawn: list[float] = []  # The time and the code bits at the last redraw.

    def draw(round_number: int, limit: int, residual: float, code_bits: float) -> None:
        now = time.monotonic()
        if drawn and now - drawn[0] < 0.1:
            return
        gained = code_bits - drawn[1] if drawn else 0  # This is negative after a rollback.
        rate = f", {number(gained / (now - drawn[0]))} code bit/s per agent" if gained > 0 else ""
        drawn[:] = now, code_bits
        text = f"round {round_number:,}, residual {residual:.1e}{rate}"
        with suppress(OSError):
            bar.update(task, completed=round_number, total=limit, description=text, visible=True, refresh=True)

    bar.start()
    bar.console.show_cursor()  # Otherwise a killed or suspended run would leave the shell without a cursor.
    try:
        yield draw
    finally:
        with suppress(OSError):
            bar.stop()


@contextmanager
def sweep_progress() -> Iterator[Callable[[int, int], None]]:
    """Shows a sweep's progress bar on a terminal. Yields a function `update(done, total)`, which counts runs."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    with _progress_bar(is_timed=True) as bar:
        task = bar.add_task("checking each run's inputs", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description=f"{done} of {total} runs")


class _Output(io.FileIO):
    """Standard output or error, which discards what is written once nobody reads it."""

    is_gone = False

    def write(self, data: Any) -> int:
        if not self.is_gone:
            try:
                return super().write(data)
            except OSError as error:
                self.is_gone = True
                # Truncated standard output, as on a full disk, is a failure. A lost reader or stderr is not.
                if self.fileno() == 1 and error.errno not in _NOBODY_READS:
                    raise OSError(error.errno, error.strerror, "standard output") from None
        return len(data)


def _encoding(stream: TextIO | None) -> str | None:
    """Chooses UTF-8 on Windows, whose code page for pipes and files has no σ or λ."""
    if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
        return "utf-8"
    return stream.encoding if stream else None


def protect_streams() -> None:
    """Replaces standard output and error by streams that tolerate being closed, or losing their reader."""
    # Reopens any closed descriptor 0 to 2. Otherwise the next file opened, such as a log, would receive our messages.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        before = getattr(sys, name)
        if before is not None and not isinstance(getattr(before.buffer, "raw", before.buffer), io.FileIO):
            before.reconfigure(errors="replace")  # A Windows console, which has its own way to write.
            continue
        by_line = before is None or before.line_buffering or before.write_through or descriptor == 2
        buffer = io.BufferedWriter(_Output(descriptor, "w", closefd=False))
        stream = io.TextIOWrapper(buffer, _encoding(before), "replace", line_buffering=by_line)
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)


def reader_has_gone() -> bool:
    """Tells whether the pipe has been closed, as by `| head`, so that a long listing can stop."""
    buffer = output().buffer
    return isinstance(buffer, io.BufferedWriter) and isinstance(buffer.raw, _Output) and buffer.raw.is_gone
