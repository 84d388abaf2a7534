"""Refuses, before any process starts, what this machine cannot hold."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from ...protocol.errors import InputError
from ...protocol.plan import Plan
from .launchers import launcher_kind

_LINK_BYTES = 1e5
_THREADS_PER_AGENT = 5
_MOST_CONNECTIONS = 25_000
"""About the number of ports that a system gives to outgoing connections."""
_SPARE_FILES = 100
_FILES_PER_NEIGHBOUR = 6 if sys.platform == "linux" else 9
"""Without Linux's eventfd, each ZeroMQ socket signals over a pair of descriptors."""
_REMEDY = "Use --engine memory, or spread the agents over more hosts with `qdpd coordinator`."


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
