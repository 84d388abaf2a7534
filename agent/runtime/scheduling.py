"""Hints to Linux for agents that run flat out, and outnumber the cores. Elsewhere nothing is done.

Most of a small round is spent switching between processes. Batch scheduling lets an agent finish its round
before one that it woke takes over. Keeping neighbours on one core saves waking another.
"""

import os
import sys
from contextlib import suppress

_AGENTS_A_CORE = 4
"""With fewer, one core could get far more agents than another, which costs more than pinning them saves."""


def run_flat_out(place: float | None, agents: int) -> None:
    """`place` is from 0 to 1 along the agents, all of which are on this machine. None stays on any core."""
    if sys.platform != "linux":
        return
    with suppress(OSError):  # A container may forbid it.
        cores = sorted(os.sched_getaffinity(os.getppid()))
        for thread in map(int, os.listdir("/proc/self/task")):
            if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
            if place is not None and agents >= _AGENTS_A_CORE * len(cores):
                os.sched_setaffinity(thread, {cores[int(place * len(cores))]})
