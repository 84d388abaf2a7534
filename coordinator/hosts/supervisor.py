"""Starts Python child processes, receives their events, and leaves none behind.

The fork helper, spawned agents and a sweep's workers all run under a `Supervisor`, on this machine and on Dask's
workers alike. agent/runtime/pipes.py has the children's side. multiprocessing would import the user's script again,
and its pools break as a whole when one process dies.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

from ...agent.runtime.pipes import Event, Exited, parse_event

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
"""These stop glibc from returning each large temporary vector to the kernel, only to page it in again."""
_OWN_GROUP: dict[str, Any] = {"start_new_session": True}
"""A child in a process group of its own does not get the terminal's Ctrl-C, so its parent can stop it cleanly."""
if sys.platform == "win32":
    _OWN_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}

ChildEvent: TypeAlias = tuple["Child", Event]


class Child:
    """One child process. A thread reads its events, because Windows cannot wait for several pipes at once."""

    def __init__(self, arguments: list[str], first_message: bytes, events: "SimpleQueue[ChildEvent]") -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", *arguments],  # -P keeps a user's numpy.py or qdpd/ from shadowing ours.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**_KEEP_FREED_MEMORY, **os.environ, **_ONE_THREAD},
            **_OWN_GROUP,
        )
        self.thread = threading.Thread(target=self._follow, args=(first_message, events), daemon=True)
        self.thread.start()

    def send(self, message: bytes) -> None:
        """Writes to the child's stdin. Errors are ignored, since a dead child is reported by its `Exited` event."""
        assert self.process.stdin
        with suppress(OSError, ValueError):
            self.process.stdin.write(message)
            self.process.stdin.flush()

    def hang_up(self) -> None:
        """Closes the child's input, which asks it to end."""
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.close()

    def kill(self) -> None:
        """Kills the child's whole group, with any agents that it has forked and any processes that they started."""
        if sys.platform == "win32":
            self.process.kill()
        elif self.thread.is_alive():  # Otherwise the group has ended, and its id may have been reused.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def _follow(self, first_message: bytes, events: "SimpleQueue[ChildEvent]") -> None:
        assert self.process.stdout
        self.send(first_message)
        with self.process.stdout as lines:
            for event in filter(None, map(parse_event, lines)):
                events.put((self, event))
        code = self.process.wait()
        self.kill()
        events.put((self, Exited(None, self.process.pid, code)))
        self.hang_up()


class Supervisor:
    """A set of children, whose events arrive in one queue. Each child's last event is its own `Exited`."""

    def __init__(self) -> None:
        self._children: list[Child] = []
        self._events: SimpleQueue[ChildEvent] = SimpleQueue()

    def start(self, arguments: list[str], first_message: bytes) -> Child:
        """Runs `python -m` with these arguments. It does not wait for the child to read the message."""
        self._children = [child for child in self._children if child.thread.is_alive()]
        self._children.append(Child(arguments, first_message, self._events))
        return self._children[-1]

    def events(self, wait: float = 0.0) -> list[ChildEvent]:
        """Returns the events since the last call. If there are none, it waits up to `wait` seconds for one."""
        events: list[ChildEvent] = []
        with suppress(Empty):
            while True:
                events.append(self._events.get(timeout=0 if events else wait))
        return events

    def close(self, grace: float) -> None:
        """Asks all children to end, and kills those left after `grace` seconds, or at once after a Ctrl-C."""
        deadline = time.monotonic() + grace
        try:
            for child in self._children:
                child.hang_up()
            for child in self._children:
                child.thread.join(max(0.0, deadline - time.monotonic()))
        finally:
            for child in self._children:
                child.kill()
            for child in self._children:
                child.process.wait()
