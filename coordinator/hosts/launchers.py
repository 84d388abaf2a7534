"""Starts agent processes on this machine, by forking or by spawning, once it is known that they will fit."""

import json
import os
import pickle
import signal
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import psutil

from ...agent.runtime.pipes import CRASH, Broken, Event, Exited, Launch, Left, Progress, Ready, with_context
from ...protocol.errors import InputError, RunError
from ...protocol.plan import Plan
from .supervisor import Child, Supervisor, describe_exit

_MOST_FAILED_STARTS = 8
_LEAVING_SECONDS, _HELPER_LEAVING_SECONDS = 1.0, 5.0
_LINK_BYTES = 1e5
_THREADS_PER_AGENT = 5
_MOST_CONNECTIONS = 25_000
"""About the number of ports that a system gives to outgoing connections."""
_SPARE_FILES = 100
_FILES_PER_NEIGHBOUR = 6 if sys.platform == "linux" else 9
"""Without Linux's eventfd, each ZeroMQ socket signals over a pair of descriptors."""
_REMEDY = "Use --engine memory, or spread the agents over more hosts with `qdpd coordinator`."


class Exit(NamedTuple):
    """How an agent's process ended."""

    agent: int | None
    pid: int
    """It is 0 if the fork helper died, and took the agent with it."""
    code: int
    text: str | None
    """What the agent said as it left, or None if it died."""

    @property
    def by_itself(self) -> bool:
        """False for the signals with which people and schedulers end a process."""
        return self.code not in (-9, -signal.SIGTERM)

    def describe(self) -> str:
        return describe_exit(self.code)


class Launcher(Protocol):
    """What the coordinator needs of whatever starts its agents: a `LocalLauncher`, or a Dask cluster."""

    def ensure(self, agents: Iterable[int]) -> None:
        """Starts those of these agents that are not running."""

    def exits(self) -> list[Exit]:
        """Returns the agents that have ended since the last call."""

    def close(self) -> None:
        """Leaves no process behind."""


def _pickled(launch: Launch) -> bytes:
    if not launch.plugins.objects:
        return pickle.dumps(launch)
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(launch))
    except Exception as error:
        names = " or ".join(launch.plugins.objects)
        raise InputError(f"{names} cannot be sent to another process ({error}). Use engine='memory'.") from None


class LocalLauncher(ABC):
    """Keeps track of the agents that run agent/runtime/child.py under one supervisor."""

    process_bytes: ClassVar[float]
    """The memory that each agent takes, besides its problem."""
    files_per_agent: ClassVar[int] = 0

    def __init__(self, launch: Launch) -> None:
        self._launch_message = with_context(_pickled(launch), bool(launch.plugins.objects))
        self._supervisor = Supervisor()
        self._exit_texts: dict[int, str] = {}
        self.running: list[int | None] = []
        self.rounds: dict[int, int] = {}
        """The round that each agent has reached, if the launch asks for progress."""

    def ensure(self, agents: Iterable[int]) -> None:
        running = set(self.running)
        self.start([agent for agent in agents if agent not in running])

    @abstractmethod
    def start(self, agents: Iterable[int | None]) -> None:
        """Starts these agents. One that is None asks the coordinator for a number."""

    @abstractmethod
    def exits(self, wait: float = 0.0) -> list[Exit]: ...

    @abstractmethod
    def close(self) -> None: ...

    def _start_child(self, *arguments: str) -> Child:
        try:
            return self._supervisor.start(["qdpd.agent.runtime.child", *arguments], self._launch_message)
        except OSError as error:
            raise RunError(f"Cannot start an agent: {error.strerror}. Use --engine memory.") from None

    def _exits_among(self, events: Iterable[Event]) -> list[Exit]:
        exits = []
        for event in events:
            match event:
                case Broken():
                    raise RunError(event.text)
                case Left() if event.code == CRASH:
                    raise RunError(event.text)
                case Progress():
                    self.rounds[event.agent] = event.round
                case Left():
                    self._exit_texts[event.pid] = event.text
                case Exited():
                    self.running.remove(event.agent)
                    exits.append(Exit(event.agent, event.pid, event.code, self._exit_texts.pop(event.pid, None)))
        return exits


class SpawnLauncher(LocalLauncher):
    """Starts each agent as a new Python, for systems on which forking is missing or unsafe."""

    process_bytes, files_per_agent = 35e6, 2

    def __init__(self, launch: Launch) -> None:
        super().__init__(launch)
        self._agents: dict[Child, int | None] = {}

    def start(self, agents: Iterable[int | None]) -> None:
        for agent in agents:
            self._agents[self._start_child("spawn", json.dumps(agent))] = agent
            self.running.append(agent)

    def exits(self, wait: float = 0.0) -> list[Exit]:
        return self._exits_among(
            Exited(self._agents.pop(child), event.pid, event.code) if isinstance(event, Exited) else event
            for child, event in self._supervisor.events(wait)
        )

    def close(self) -> None:
        try:
            self._supervisor.wait(_LEAVING_SECONDS)
        finally:
            self._supervisor.close()
            self.running = []


class ForkLauncher(LocalLauncher):
    """Starts agents through the fork helper, from which they start quickly and share most of their memory."""

    process_bytes = 7.5e6

    def __init__(self, launch: Launch) -> None:
        super().__init__(launch)
        self._helper: Child | None = None
        self._is_ready, self._failed_starts = False, 0

    def start(self, agents: Iterable[int | None]) -> None:
        self.running += (agents := list(agents))
        if agents and self._helper is None:
            self._helper = self._start_child("fork")
        elif agents and self._is_ready:
            self._request(agents)

    def _request(self, agents: list[int | None]) -> None:
        assert self._helper
        self._helper.send(json.dumps(agents).encode() + b"\n")

    def exits(self, wait: float = 0.0) -> list[Exit]:
        if (helper := self._helper) is None:
            return []
        if (code := helper.process.poll()) is not None:
            _kill_group(helper)  # Its agents hold its pipe open, so its last events can be read only after them.
            self._supervisor.wait(_LEAVING_SECONDS)
        events = [event for _, event in self._supervisor.events(wait if code is None else 0.0)]
        if Ready() in events:
            self._is_ready, self._failed_starts = True, 0
            self._request(self.running)
        pid = helper.process.pid
        exits = self._exits_among(event for event in events if not (isinstance(event, Exited) and event.pid == pid))
        if code is not None:
            self._failed_starts += not self._is_ready
            if not self._is_ready and (code >= 0 or self._failed_starts >= _MOST_FAILED_STARTS):
                raise RunError(f"The process that starts the agents {describe_exit(code)}. Try --engine memory.")
            exits += [Exit(agent, 0, code, None) for agent in self.running]
            self.close()
        return exits

    def close(self) -> None:
        if (helper := self._helper) is None:
            return
        try:
            self._supervisor.close(_HELPER_LEAVING_SECONDS if self._is_ready else 0.0)
        finally:
            _kill_group(helper)
            self._helper, self._is_ready, self.running = None, False, []


def _kill_group(helper: Child) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(helper.process.pid, signal.SIGKILL)


def launcher_kind() -> type[LocalLauncher]:
    """Chooses between forking and spawning. On macOS, some system libraries do not survive a fork."""
    methods: dict[str, type[LocalLauncher]] = {"fork": ForkLauncher, "spawn": SpawnLauncher}
    if not hasattr(os, "fork"):
        del methods["fork"]
    start = os.environ.get("QDPD_START") or ("fork" if "fork" in methods and sys.platform != "darwin" else "spawn")
    if start not in methods:
        raise InputError(f"The variable QDPD_START is {start!r}. Set it to {' or '.join(methods)}, or remove it.")
    return methods[start]


def _cgroup_limit(name: str) -> float:
    with suppress(OSError, ValueError):
        return int(Path("/sys/fs/cgroup", name).read_text())
    return float("inf")


def _memory() -> float:
    return min(psutil.virtual_memory().available, _cgroup_limit("memory.max"))


def allow_files(agents: int, degree: int, connected: int, started: int) -> None:
    """Raises the soft limit of open files, which agents inherit.

    `connected` is the number of agents that connect to this process, and `started` the number that it starts.
    """
    try:
        import resource
    except ImportError:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = (
        max(2 * connected + launcher_kind().files_per_agent * started, _FILES_PER_NEIGHBOUR * degree) + _SPARE_FILES
    )
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise InputError(f"{agents:,} agents need {needed:,} open files, and `ulimit -Hn` is {hard:,}. {_REMEDY}")
    if soft != resource.RLIM_INFINITY and needed > soft:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def check_processes(agents: int, links: int) -> None:
    needed = agents * launcher_kind().process_bytes + links * _LINK_BYTES
    if needed > _memory():
        free = f"this machine has {_memory() / 1e9:.1f} GB free"
        raise InputError(f"{agents:,} agent processes need about {needed / 1e9:.1f} GB, and {free}. {_REMEDY}")
    if agents + links > _MOST_CONNECTIONS:
        raise InputError(f"{agents + links:,} TCP connections are more than one machine has ports for. {_REMEDY}")
    if agents * _THREADS_PER_AGENT > _cgroup_limit("pids.max"):
        raise InputError(f"{agents:,} agent processes pass this container's limit on threads. {_REMEDY}")


def check_states(plan: Plan, links: int) -> None:
    """Refuses states that would not fit in memory. Each end of a link keeps a few copies of every vector sent."""
    needed = (plan.agents + links) * plan.sent_values * 8 * 6
    if needed > _memory():
        raise InputError(
            f"{plan.agents:,} agents of dimension {plan.dimension:,} need about {needed / 1e9:.1f} GB, and this "
            f"machine has {_memory() / 1e9:.1f} GB free. Use fewer, or more hosts with `qdpd coordinator`."
        )
