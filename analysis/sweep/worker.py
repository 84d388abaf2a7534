"""Performs a sweep's runs in worker processes, so that a crashed worker loses only its own run.

`run_here` starts the workers as `python -m qdpd.analysis.sweep.worker`. Each takes tasks from its parent as
agent/runtime/pipes.py describes, and answers with `Ready` or `Broken`. When the pipe closes, however the parent ended,
the worker saves its run and exits.
"""

import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import NoReturn

import cloudpickle

from ...agent.runtime.pipes import Broken, Exited, Parent, Ready, with_context
from ...coordinator import runner
from ...coordinator.hosts.launchers import Child, Supervisor
from ...coordinator.interrupts import GRACE_SECONDS, interrupt_later
from ...coordinator.options import RunOptions
from ...protocol.errors import InputError, QdpdError, RunError
from ...scenarios.inputs import Inputs, load_inputs
from ...scenarios.loading import Source
from ...store.folder import CHECKPOINT
from ...store.identity import Fingerprint
from ..saved import SavedRun
from .folder import Entry, write_failure, write_outcome
from .rows import Outcome, measure
from .tuning import after_set_up, free_keys, tuned_values, values_of

_UNDO = "Undo that and sweep again to go on."
_POLL_SECONDS = 0.2
_STOP_SECONDS = 2 * GRACE_SECONDS + 1


class InputsChanged(RunError):
    """An input was edited during the sweep. The sweep ends, so that its table never mixes old and new inputs."""


@dataclass(frozen=True)
class Task:
    source: Source
    entry: Entry
    folder: Path
    engine: str
    accuracy: float

    def unchanged_inputs(self) -> Inputs:
        try:
            inputs = load_inputs(self.source)
        except InputError as error:
            raise InputsChanged(f"An input changed while the sweep ran. {error} {_UNDO}") from None
        if changed := Fingerprint.of(inputs).changes(self.entry.hashes):
            raise InputsChanged(f"The {' and '.join(changed)} changed while the sweep ran. {_UNDO}")
        return inputs


def _perform(task: Task) -> Outcome:
    inputs, trials = task.unchanged_inputs(), task.entry.trials
    options = RunOptions(task.folder, task.engine)
    if (task.folder / CHECKPOINT).exists():
        result = runner.resume(task.folder, {}, inputs.plugins, options)
    else:
        shutil.rmtree(task.folder, ignore_errors=True)
        if trials and inputs.problem.part.is_users:
            inputs = after_set_up(inputs)
        tuned = tuned_values(inputs, task.accuracy, trials, task.folder / "trial")
        result = runner.start(task.source.with_values(tuned), options)
    if result.summary.status == "interrupted":
        raise KeyboardInterrupt
    run = SavedRun(task.folder)
    run.summary = result.summary
    found = values_of(run.scenario, free_keys(inputs)) if trials and run.optimum is not None else {}
    plugins = None if result.summary.status == "failed" else inputs.plugins
    return measure(run, task.accuracy, plugins, name="", tuned=found)


def _answer(payload: bytes) -> Ready | Broken:
    """Performs a task and writes its row. `Broken` says why the whole sweep must stop."""
    try:
        task: Task = pickle.loads(payload)
    except Exception as error:
        return Broken(f"Your objects could not be rebuilt in another process ({error!r}). Put them in a file.")
    try:
        write_outcome(task.folder, _perform(task))
    except InputsChanged as error:
        return Broken(str(error))
    except (QdpdError, MemoryError) as error:
        write_failure(task.folder, str(error) or "Out of memory.")
    return Ready()


def _listen(parent: Parent, tasks: SimpleQueue[bytes]) -> NoReturn:
    """Queues the parent's tasks. When the pipe closes, interrupts the run, gives it time to save, and exits."""
    try:
        while True:
            tasks.put(parent.receive())
    finally:
        interrupt_later(0)
        time.sleep(_STOP_SECONDS)
        os._exit(1)


def serve() -> NoReturn:
    parent = Parent()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    tasks: SimpleQueue[bytes] = SimpleQueue()
    try:
        threading.Thread(target=_listen, args=(parent, tasks), daemon=True).start()
        while True:
            try:
                answer = _answer(tasks.get())
            except OSError as error:
                place = error.filename or "the sweep"
                answer = Broken(f"Cannot write to {place}: {error.strerror}. Make room, and sweep again.")
            sys.stdout.flush()
            parent.tell(answer)
    except (KeyboardInterrupt, BrokenPipeError):
        os._exit(130)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)


def _message(task: Task) -> bytes:
    return with_context(cloudpickle.dumps(task), has_objects=True)


def run_here(
    tasks: Sequence[Task], finished: Callable[[], None], jobs: int | None, is_wanted: Callable[[], bool] = lambda: True
) -> None:
    """Runs the tasks on this machine. Writes row.json in each task's folder, and calls `finished` after each task.

    After an error, a Ctrl-C, or once `is_wanted` returns false, the runs in progress are stopped and saved.
    """
    supervisor, waiting, busy = Supervisor(), deque(tasks), dict[Child, Task]()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        while (waiting or busy) and is_wanted():
            while waiting and len(busy) < (jobs or cores):
                task = waiting.popleft()
                busy[supervisor.start(["qdpd.analysis.sweep.worker"], _message(task))] = task
            for worker, event in supervisor.events(_POLL_SECONDS):
                if isinstance(event, Broken):
                    raise RunError(event.text)
                if worker not in busy:
                    continue
                task = busy.pop(worker)
                if isinstance(event, Exited):
                    write_failure(task.folder, f"The run's process {event.describe()}.")
                elif waiting:
                    busy[worker] = waiting.popleft()
                    worker.send(_message(busy[worker]))
                finished()
    finally:
        supervisor.close(_STOP_SECONDS)


if __name__ == "__main__":
    serve()
