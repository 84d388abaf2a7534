"""Runs a sweep's tasks on this machine's cores, each in a process whose death costs only that run.

multiprocessing would import the user's script again, and a pool of its kind breaks as a whole when one process dies.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from queue import SimpleQueue
from threading import Lock

import cloudpickle

from ...agent.runtime.pipes import with_context
from ...coordinator.hosts.launching import ONE_THREAD, OWN_GROUP, Exit
from ...protocol.errors import RunError
from .folder import write_outcome
from .rows import Outcome, Row
from .worker import STOP_SECONDS, Task


class Worker:
    """One thread performs tasks, and another may stop it at any time."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped, self._lock = False, Lock()

    def perform(self, task: Task) -> None:
        """Leaves the row in the task's folder, unless it was stopped first."""
        message = with_context(cloudpickle.dumps(task), has_objects=True)
        with self._lock:
            if self._stopped:
                return
            # In a group of its own it gets no Ctrl-C from the terminal, which would meet it while it imports.
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", "qdpd.analysis.sweep.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD,
                **OWN_GROUP,
            )
        assert process.stdin and process.stdout
        with suppress(OSError, ValueError):
            process.stdin.write(message)
            process.stdin.flush()
        if answer := process.stdout.readline():
            if problem := json.loads(answer):
                raise RunError(problem)
        elif not self._stopped:
            how = Exit(None, process.pid, process.wait(), None).describe()
            self._release()
            write_outcome(task.folder, Outcome(Row("", message=f"The run's process {how}.")))

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._process and self._process.stdin:
                with suppress(OSError):
                    self._process.stdin.close()

    def wait(self) -> None:
        if process := self._process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_SECONDS)

    def kill(self) -> None:
        if process := self._process:
            process.kill()
            process.wait()

    def _release(self) -> None:
        with self._lock, suppress(OSError):
            process, self._process = self._process, None
            if process:
                process.__exit__(None, None, None)

    def __del__(self) -> None:
        self._release()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(tasks: Sequence[Task], finished: Callable[[], None], jobs: int | None) -> None:
    workers = [Worker() for _ in range(min(jobs or _cores(), len(tasks)))]
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def perform(task: Task) -> None:
        worker = idle.get()
        try:
            worker.perform(task)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed([threads.submit(perform, task) for task in tasks]):
            future.result()
            finished()
    finally:
        try:
            for worker in workers:
                worker.stop()
            for worker in workers:
                worker.wait()
        finally:  # At once, after a second Ctrl-C.
            for worker in workers:
                worker.kill()
            threads.shutdown(cancel_futures=True)
