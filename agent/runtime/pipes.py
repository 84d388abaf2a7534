"""The messages between a qdpd command and its child processes, over private pipes.

The parent sends pickles on the child's standard input. The child answers on its standard output with events, each as
one line of JSON. The child exits when its standard input closes, even if the parent was killed. The parent's side is
coordinator/hosts/launchers.py.
"""

import io
import json
import linecache
import os
import pickle
import platform
import signal
import socket
import sys
import sysconfig
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias

import msgspec
import numpy as np

from ...protocol.control.messages import Hello, Process
from ...protocol.control.rows import Rows
from ...protocol.control.tokens import Token
from ..plugins.loading import Plugins


@dataclass(frozen=True)
class Launch:
    """The settings that a parent command passes to the agents that it starts."""

    token: Token
    host: str
    """The coordinator's address: whichever of the token's hosts this machine can reach."""
    plugins: Plugins
    ports: range | None = None
    advertise: str | None = None
    private_rows: dict[int, Rows] = field(default_factory=dict)
    devices: dict[int | None, str] = field(default_factory=dict)
    """Each agent's port on a bus."""
    shows_progress: bool = False
    fingerprints: dict[int, list[str]] = field(default_factory=dict)
    keeps_variables: bool = False
    """Each agent prints the variables of a user's model at the end, and does not send them to the coordinator."""
    is_sparse: bool = False

    def hello(self, agent: int | None) -> Hello:
        proof, instance = self.token.derive("proof"), os.urandom(8)
        fingerprints = self.fingerprints.get(agent or 0, [])
        return Hello(proof, instance, agent, this_process(), self.host, self.advertise, fingerprints)


def this_process() -> Process:
    # On Windows, `platform` asks the management service, which is slow and may hang.
    system = sysconfig.get_platform() if sys.platform == "win32" else f"{platform.system()} {platform.machine()}"
    described = f"{system}, Python {platform.python_version()}, NumPy {np.__version__}"
    return Process(os.getpid(), socket.gethostname(), described)


class _Event(msgspec.Struct, frozen=True, tag=True):
    pass


class Ready(_Event, frozen=True):
    """The child has finished all requests so far, and is ready for more."""


class Broken(_Event, frozen=True):
    """The child has failed, and a replacement would fail in the same way."""

    text: str


class Progress(_Event, frozen=True):
    agent: int
    round: int


class Exited(_Event, frozen=True):
    """A process has ended. The supervisor reports this for its children, and the fork helper for its agents."""

    agent: int | None
    pid: int
    """The process id, or 0 if the agent ended because the fork helper died."""
    code: int
    text: str | None = None
    """The reason, if the agent exited deliberately and sent this event itself."""

    @property
    def by_itself(self) -> bool:
        """Whether the process ended by itself, and not by a SIGKILL or SIGTERM from a person or scheduler."""
        return self.code not in (-9, -signal.SIGTERM)

    def describe(self) -> str:
        if self.code >= 0:
            return f"exited with code {self.code}"
        return f"was killed by {signal.Signals(-self.code).name if -self.code in set(signal.Signals) else -self.code}"


Event: TypeAlias = Ready | Broken | Progress | Exited


def parse_event(line: bytes) -> Event | None:
    """Returns None for a line that the child's death cut short, or that Python printed as it started."""
    try:
        event: Event = msgspec.convert(json.loads(line), Event)
    except (ValueError, msgspec.ValidationError):
        return None
    return event


def with_context(pickled: bytes, has_objects: bool) -> bytes:
    """Bundles a pickle with the import path, and with the source of notebook cells for error messages to quote."""
    cells = {name: entry for name, entry in list(linecache.cache.items()) if has_objects and entry[1:2] == (None,)}
    return pickle.dumps((sys.path, cells, pickled))


class Parent:
    """The child's connection to its parent. It moves the pipes off stdin and stdout, which user code may use."""

    def __init__(self) -> None:
        self.requests, self._answers = os.fdopen(os.dup(0), "rb"), os.dup(1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(line_buffering=True)

    def receive(self) -> bytes:
        """Returns the next pickle, and prepares this process to load it. Raises EOFError if the pipe has closed."""
        path, cells, pickled = pickle.load(self.requests)
        sys.path += [entry for entry in path if entry not in sys.path]
        linecache.cache.update(cells)
        return bytes(pickled)

    def tell(self, event: Event) -> None:
        # Unlike msgspec's JSON, the standard library's tolerates the lone surrogates in a file's odd name.
        with suppress(OSError):
            os.write(self._answers, json.dumps(msgspec.to_builtins(event)).encode() + b"\n")
