"""Turns Ctrl-C and SIGTERM into a request to stop, so that a run can end between rounds and lose nothing."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

GRACE_SECONDS = 3.0
"""How long agents get to stop cleanly. After twice that, or a second Ctrl-C, the run ends without them."""
ECHO_SECONDS = 0.3
"""A second signal within this time is ignored, since `timeout`, `sudo` and `uv run` forward a duplicate."""


def stop_signals() -> list[signal.Signals]:
    """Returns the signals that stop a run: SIGINT even in a background job, and SIGHUP unless under `nohup`."""
    signals = [signal.SIGINT, signal.SIGTERM]
    if sys.platform == "win32":
        signals.append(signal.SIGBREAK)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signals.append(signal.SIGHUP)
    return signals


def interrupt_later(seconds: float) -> threading.Timer:
    """Sends SIGINT after a delay. It targets the main thread, so that a blocking system call there is interrupted."""
    if sys.platform != "win32":
        timer = threading.Timer(seconds, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])
    else:
        timer = threading.Timer(seconds, signal.raise_signal, [signal.SIGINT])
    timer.daemon = True
    timer.start()
    return timer


class Interrupts:
    """A context in which the first stop signal only records its time in `since`; a second raises KeyboardInterrupt."""

    def __init__(self) -> None:
        self.since: float | None = None
        self._before: dict[signal.Signals, Any] = {}
        self._second_interrupt: threading.Timer | None = None
        self._may_raise = True

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._handle) for number in stop_signals()}
        return self

    def _handle(self, *_: object) -> None:
        if self.since is None:
            self.since = time.monotonic()
            self._second_interrupt = interrupt_later(2 * GRACE_SECONDS)
        elif self._may_raise and time.monotonic() > self.since + ECHO_SECONDS:
            self._may_raise = False
            raise KeyboardInterrupt

    def shield(self) -> None:
        """Keeps further signals from interrupting the run's shutdown."""
        self._may_raise = False

    @contextmanager
    def unshielded(self) -> Iterator[None]:
        """Lets a second signal interrupt the enclosed code, such as a slow and optional part of the shutdown."""
        self._may_raise = True
        try:
            yield
        finally:
            self.shield()

    def __exit__(self, *_: object) -> None:
        self.shield()
        if self._second_interrupt:
            self._second_interrupt.cancel()
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
