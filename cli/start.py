"""The command's entry point. It installs the Ctrl-C handler before anything slow is imported."""

import gc
import signal
import sys
import time
from types import FrameType

from ..coordinator.interrupts import GRACE_SECONDS, interrupt_later, stop_signals
from ..protocol.errors import INTERRUPTED


def _is_importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


class _Handler:
    """Raises KeyboardInterrupt once, but not during an import, which could swallow the exception or change it."""

    def __init__(self) -> None:
        self._first: float | None = None
        self._raised = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        now = time.monotonic()
        self._first = self._first or now
        overdue = now > self._first + GRACE_SECONDS
        if self._raised and not overdue:
            return
        if _is_importing(frame) and not overdue:
            interrupt_later(0.02)
            return
        self._first, self._raised = now, True
        raise KeyboardInterrupt


def main() -> None:
    gc.set_threshold(50_000)  # Imports make many objects and no garbage.
    handler = _Handler()
    try:
        for number in stop_signals():
            signal.signal(number, handler)
        try:
            from .terminal import protect_streams

            protect_streams()
            from .main import main as run_command

            run_command()
        finally:  # The work is done, and a signal now would only print a traceback.
            for number in stop_signals():
                signal.signal(number, signal.SIG_IGN)
            gc.freeze()  # This saves a full garbage collection at exit.
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        if "--json" in sys.argv:
            print('{"status": "interrupted", "message": "Interrupted."}')
        sys.exit(INTERRUPTED)
