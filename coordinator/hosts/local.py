"""Starts agent processes on this machine, through the fork helper, and sees that none is left behind."""

import json
import linecache
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from ...agent.runtime.launch import Launch
from ...protocol.errors import InputError, RunError
from .bus import PseudoBus

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
"""Otherwise glibc hands each large temporary vector back to the kernel, and faults it in again."""
_CRASH = 70
_MOST_FAILED_STARTS = 8


class Exit(NamedTuple):
    agent: int | None
    pid: int
    """0 if the fork helper died, and took the agent with it."""
    code: int
    text: str | None
    """What it said as it left; None if it died."""

    @property
    def by_itself(self) -> bool:
        """False for the signals with which people and schedulers end a process."""
        return self.code not in (-9, -signal.SIGTERM)

    def describe(self) -> str:
        if self.code >= 0:
            return f"exited with code {self.code}"
        return f"was killed by {signal.Signals(-self.code).name if -self.code in set(signal.Signals) else -self.code}"


class Launcher(Protocol):
    def ensure(self, agents: Iterable[int]) -> None:
        """Starts those of these agents that are not running."""

    def exits(self) -> list[Exit]: ...

    def close(self) -> None: ...


def notebook_cells() -> dict[str, Any]:
    """Their source, for another process: cells are in no file, and messages quote the user's line."""
    return {name: entry for name, entry in list(linecache.cache.items()) if entry[1:2] == (None,)}


def _pickled(launch: Launch) -> bytes:
    if not launch.plugins.objects:
        return pickle.dumps(launch)
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(launch))
    except Exception as error:
        names = " or ".join(launch.plugins.objects)
        raise InputError(f"{names} cannot be sent to another process ({error}). Use engine='memory'.") from None


class ForkLauncher:
    def __init__(self, launch: Launch) -> None:
        if not hasattr(os, "fork"):
            raise InputError("This system cannot fork agent processes. Use --engine memory.")
        self._payload = pickle.dumps((sys.path, notebook_cells() if launch.plugins.objects else {}, _pickled(launch)))
        self._helper: subprocess.Popen[bytes] | None = None
        self._running: list[int | None] = []
        self._queued: list[int | None] = []
        self._exit_texts: dict[int, str] = {}
        self._failed_starts = 0
        self.rounds: dict[int, int] = {}
        """How far each agent is, if the launch asks for its progress."""

    def _spawn(self) -> None:
        self._pair, theirs = socket.socketpair()
        self._ready, self._unread = False, b""
        with theirs:
            # -P keeps a user's numpy.py or qdpd/ from shadowing ours. A session of its own keeps the terminal's
            # signals away, and stdout is kept for the command's own output.
            self._helper = subprocess.Popen(
                [sys.executable, "-P", "-m", "qdpd.agent.runtime.forkserver", str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env={**_KEEP_FREED_MEMORY, **os.environ, **ONE_THREAD},
                stdin=subprocess.DEVNULL,
                stdout=2,
                start_new_session=True,
            )
        with suppress(OSError):  # If it has died, `exits` will say so.
            self._pair.sendall(self._payload)

    def ensure(self, agents: Iterable[int]) -> None:
        running = set(self._running)
        self.start([agent for agent in agents if agent not in running])

    def start(self, agents: Iterable[int | None]) -> None:
        """None asks the coordinator for a number."""
        for agent in agents:
            self._running.append(agent)
            self._queued.append(agent)
        if self._queued and self._helper is None:
            self._spawn()
        if self._queued and self._ready:
            with suppress(OSError):
                self._pair.sendall(json.dumps(self._queued).encode() + b"\n")
            self._queued = []

    @property
    def running(self) -> int:
        return len(self._running)

    def exits(self, wait: float = 0.0) -> list[Exit]:
        if self._helper is None:
            return []
        helper_ended, exits = self._helper.poll() is not None, []
        for event in self._events(wait):
            if event["event"] == "ready":
                self._ready, self._failed_starts = True, 0
                self.start([])
            elif event["event"] == "broken" or (event["event"] == "left" and event["code"] == _CRASH):
                raise RunError(event["text"])
            elif event["event"] == "progress":
                self.rounds[event["agent"]] = event["round"]
            elif event["event"] == "left":
                self._exit_texts[event["pid"]] = event["text"]
            else:
                self._running.remove(event["agent"])
                exits.append(
                    Exit(event["agent"], event["pid"], event["code"], self._exit_texts.pop(event["pid"], None))
                )
        if helper_ended:
            ended = Exit(None, 0, self._helper.returncode, None)
            self._failed_starts += not self._ready
            if not self._ready and (ended.code >= 0 or self._failed_starts >= _MOST_FAILED_STARTS):
                raise RunError(f"The process that starts the agents {ended.describe()}. Try --engine memory.")
            exits += [ended._replace(agent=agent) for agent in self._running]
            self._end_helper()
        return exits

    def _events(self, wait: float) -> list[dict[str, Any]]:
        readable = select.poll()
        readable.register(self._pair, select.POLLIN)
        with suppress(ConnectionError):
            while readable.poll(1000 * wait) and (received := self._pair.recv(65536)):
                self._unread, wait = self._unread + received, 0
        *lines, self._unread = self._unread.split(b"\n")
        return [json.loads(line) for line in lines]

    def close(self) -> None:
        self._end_helper()

    def _end_helper(self) -> None:
        if self._helper is None:
            return
        with suppress(OSError):
            self._pair.shutdown(socket.SHUT_RDWR)
        self._pair.close()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._helper.wait(5 if self._ready else 0)
        finally:
            with suppress(ProcessLookupError, PermissionError):  # The group is the helper's own.
                os.killpg(self._helper.pid, signal.SIGKILL)
            self._helper.wait()
            self._helper, self._running, self._queued = None, [], []


class BusLauncher(ForkLauncher):
    """Starts a bus of pseudo-terminals too, and gives each agent a port on it."""

    def __init__(self, launch: Launch, agents: int, baud: float) -> None:
        self._bus = PseudoBus(agents, baud)
        try:
            super().__init__(replace(launch, devices=dict(enumerate(self._bus.devices, 1))))
        except BaseException:
            self._bus.close()
            raise

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._bus.close()
