"""Starts Python child processes on this machine, checks that its resources suffice for them, and leaves none behind.

The fork helper, spawned agents and a sweep's workers all run under a `Supervisor`, on this machine and on Dask's
workers alike. agent/runtime/pipes.py has the children's side. multiprocessing would import the user's script again,
and its pools break as a whole when one process dies.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeAlias

import psutil

from ...agent.runtime.pipes import Broken, Event, Exited, Launch, Progress, parse_event, with_context
from ...protocol.errors import InputError, RunError
from ...protocol.plan import Plan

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
