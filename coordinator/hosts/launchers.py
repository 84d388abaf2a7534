"""Starts agent processes on this machine, by fork or spawn, and checks that its resources suffice for them."""

import json
import os
import pickle
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import psutil

from ...agent.runtime.pipes import Broken, Exited, Launch, Progress, with_context
from ...protocol.errors import InputError, RunError
from ...protocol.plan import Plan
from .supervisor import Child, Supervisor

_LEAVING_SECONDS = 5.0
_PROCESS_BYTES = {"fork": 7.5e6, "spawn": 35e6}
"""The memory that each agent takes, besides its problem."""
_LINK_BYTES = 1e5
_THREADS_PER_AGENT = 5
_MOST_CONNECTIONS = 25_000
"""The approximate number of ephemeral ports that a system has for outgoing connections."""
_SPARE_FILES = 100
_FILES_PER_NEIGHBOUR = 6 if sys.platform == "linux" else 9
"""File descriptors per neighbour. Without Linux's eventfd, each ZeroMQ socket needs a pair for signalling."""
_REMEDY = "Use --engine memory, or spread the agents over more hosts with `qdpd coordinator`."


class Launcher(Protocol):
    """What the coordinator needs of whatever starts its agents: a `LocalLauncher`, or a Dask cluster."""

    def ensure(self, agents: Iterable[int]) -> None:
        """Starts those of these agents that are not running."""

    def exits(self) -> list[Exited]:
        """Returns the agents that have ended since the last call."""


def _pickled(launch: Launch) -> bytes:
    if not launch.plugins.objects:
        return pickle.dumps(launch)
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(launch))
    except Exception as error:
        names = " or ".join(launch.plugins.objects)
        raise InputError(f"{names} cannot be sent to another process ({error}). Use engine='memory'.") from None


def _start_method() -> str:
    """Chooses between forking and spawning. On macOS, some system libraries do not survive a fork."""
    methods = ["fork", "spawn"] if hasattr(os, "fork") else ["spawn"]
    method = os.environ.get("QDPD_START") or ("spawn" if sys.platform == "darwin" else methods[0])
    if method not in methods:
        raise InputError(f"The variable QDPD_START is {method!r}. Set it to {' or '.join(methods)}, or remove it.")
    return method


class LocalLauncher:
    """Runs agents through agent/runtime/child.py: all forked from one helper process, or each in a new Python."""

    def __init__(self, launch: Launch) -> None:
        self._launch_message = with_context(_pickled(launch), bool(launch.plugins.objects))
        self._supervisor, self._method = Supervisor(), _start_method()
        self._agents: dict[Child, list[int | None]] = {}
        self._left: set[int] = set()
        """The ids of the processes that have reported their own exit, which the fork helper will report again."""
        self.rounds: dict[int, int] = {}
        """The round that each agent has reached, if the launch asks for progress."""

    @property
    def running(self) -> set[int | None]:
        return {agent for agents in self._agents.values() for agent in agents}

    def ensure(self, agents: Iterable[int]) -> None:
        self.start(sorted(set(agents) - self.running))

    def start(self, agents: Iterable[int | None]) -> None:
        """Starts these agents. An entry of None starts an agent that asks the coordinator for a number."""
        if self._method == "spawn":
            for agent in agents:
                self._start_child([agent])
        elif self._agents:
            [(helper, forked)] = self._agents.items()
            for agent in agents:
                helper.send(json.dumps(agent).encode() + b"\n")
                forked.append(agent)
        elif agents := list(agents):
            self._start_child(agents)

    def _start_child(self, agents: list[int | None]) -> None:
        arguments = ["qdpd.agent.runtime.child", self._method, json.dumps(agents)]
        try:
            self._agents[self._supervisor.start(arguments, self._launch_message)] = agents
        except OSError as error:
            raise RunError(f"Cannot start an agent: {error.strerror}. Use --engine memory.") from None

    def exits(self, wait: float = 0.0) -> list[Exited]:
        for child in self._agents:
            if self._method == "fork" and child.process.poll() is not None:
                child.kill()  # A dead helper's agents keep its pipe open, which would delay its exit event.
        exits = []
        for child, event in self._supervisor.events(wait):
            match event:
                case Broken():
                    raise RunError(event.text)
                case Progress():
                    self.rounds[event.agent] = event.round
                case Exited(pid=child.process.pid, text=None):
                    if self._method == "fork" and event.by_itself:
                        raise RunError(f"The process that starts the agents {event.describe()}. Try --engine memory.")
                    pid = 0 if self._method == "fork" else event.pid
                    exits += [Exited(agent, pid, event.code) for agent in self._agents.pop(child)]
                case Exited(text=None) if event.pid in self._left:
                    self._left.remove(event.pid)
                case Exited():
                    if event.text is not None:
                        self._left.add(event.pid)
                    self._agents[child].remove(event.agent)
                    exits.append(event)
        return exits

    def close(self) -> None:
        self._supervisor.close(_LEAVING_SECONDS)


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
    pipes = 2 * started if _start_method() == "spawn" else 0
    needed = max(2 * connected + pipes, _FILES_PER_NEIGHBOUR * degree) + _SPARE_FILES
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise InputError(f"{agents:,} agents need {needed:,} open files, and `ulimit -Hn` is {hard:,}. {_REMEDY}")
    if soft != resource.RLIM_INFINITY and needed > soft:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def check_processes(agents: int, links: int, ports: range | None) -> None:
    if ports and len(ports) < agents:
        raise InputError(f"--ports holds {len(ports)} ports, and {agents} agents need one each.")
    needed = agents * _PROCESS_BYTES[_start_method()] + links * _LINK_BYTES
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
