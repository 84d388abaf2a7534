"""Runs a sweep's tasks on this machine's cores, each in a worker process whose death costs only that run."""

import os
from collections import deque
from collections.abc import Callable, Sequence

import cloudpickle

from ...agent.runtime.pipes import Broken, Exited, with_context
from ...coordinator.hosts.supervisor import Child, Supervisor, describe_exit
from ...protocol.errors import RunError
from .folder import write_outcome
from .rows import Outcome, Row
from .worker import STOP_SECONDS, Task

_POLL_SECONDS = 0.2


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _message(task: Task) -> bytes:
    return with_context(cloudpickle.dumps(task), has_objects=True)


def run_here(
    tasks: Sequence[Task], finished: Callable[[], None], jobs: int | None, is_wanted: Callable[[], bool] = lambda: True
) -> None:
    """Leaves a row in each task's folder, and calls `finished` after each.

    After an error, a Ctrl-C, or once `is_wanted` returns false, the runs in progress are stopped and saved.
    """
    supervisor, waiting, busy = Supervisor(), deque(tasks), dict[Child, Task]()
    try:
        while (waiting or busy) and is_wanted():
            while waiting and len(busy) < (jobs or _cores()):
                task = waiting.popleft()
                busy[supervisor.start(["qdpd.analysis.sweep.worker"], _message(task))] = task
            for worker, event in supervisor.events(_POLL_SECONDS):
                if isinstance(event, Broken):
                    raise RunError(event.text)
                if worker not in busy:
                    continue
                task = busy.pop(worker)
                if isinstance(event, Exited):
                    died = Row("", message=f"The run's process {describe_exit(event.code)}.")
                    write_outcome(task.folder, Outcome(died))
                elif waiting:
                    busy[worker] = waiting.popleft()
                    worker.send(_message(busy[worker]))
                finished()
    finally:
        supervisor.close(STOP_SECONDS)
