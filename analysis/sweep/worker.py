"""Runs a sweep's tasks in worker processes, here or on a Dask cluster. A crashed worker loses only its own run.

`run_here` starts the workers as `python -m qdpd.analysis.sweep.worker`. Each takes tasks from its parent as
agent/runtime/pipes.py describes, and answers with `Ready` or `Broken`. When the pipe closes, however the parent ended,
the worker saves its run and exits.

On a cluster, each Dask worker calls `run_here`. Inputs and run folders are sent as bytes; users' code is never sent.
"""

import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NoReturn

import cloudpickle
from msgspec import structs

from ...agent.plugins.loading import Plugins
from ...agent.runtime.pipes import Broken, Exited, Parent, Ready, with_context
from ...coordinator import runner
from ...coordinator.hosts.dask_cluster import connect
from ...coordinator.hosts.launchers import Child, Supervisor
from ...coordinator.interrupts import GRACE_SECONDS, interrupt_later
from ...coordinator.options import RunOptions
from ...protocol.errors import InputError, QdpdError, RunError
from ...scenarios.inputs import Inputs, load_inputs, scenario_text
from ...scenarios.loading import Source, open_source
from ...store.folder import CHECKPOINT, SCENARIO
from ...store.identity import Fingerprint
from ..saved import SavedRun
from .results import ROW, Entry, Outcome, measure, write_failure, write_outcome
from .tuning import after_set_up, free_keys, tuned_values, values_of

_UNDO = "Undo that and sweep again to go on."
_POLL_SECONDS, _NO_WORKER_SECONDS = 0.2, 60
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


def _pack(folder: Path) -> dict[str, bytes]:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _unpack(files: dict[str, bytes], folder: Path) -> None:
    """Writes the files. row.json comes last, since it marks the run as done."""
    for name in sorted(files, key=lambda name: name == ROW):
        if not (path := folder / name).resolve().is_relative_to(folder.resolve()):
            raise RunError(f"A Dask worker sent a file named {name!r}, which is no part of a run.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(files[name])


def _lacking(files: dict[str, str]) -> list[str]:
    """Runs on a worker. `files` maps hashes to paths. Returns the paths whose file is missing or differs."""
    return [path for code, path in files.items() if not Path(path).is_file() or Plugins().add_file(Path(path)) != code]


@contextmanager
def open_cluster(address: str, sources: Iterable[Source]) -> Iterator[Any]:
    """Yields a Dask client, once every worker is known to have qdpd and these scenarios' code."""
    files: dict[str, str] = {}
    for source in sources:
        plugins = load_inputs(source).plugins
        if plugins.objects:
            names = " and ".join(plugins.objects)
            raise InputError(f"Code never travels to other machines. Put {names} in a file, as file.py:name.")
        files |= {code: str(path) for code, path in plugins.files.items()}
    with connect(address) as client:
        try:
            lacking = client.run(_lacking, files)
        except Exception as error:
            raise InputError(f"The Dask workers at {address} need this release of qdpd ({error}).") from None
        for worker, paths in lacking.items():
            if paths:
                raise InputError(f"The Dask worker {worker} has no identical copy of {paths[0]}. Copy it to that path.")
        yield client


def _run_on_worker(task: Task, files: dict[str, bytes]) -> dict[str, bytes]:
    """Runs the task in a child process, which is stopped if the task is cancelled. Returns the run folder's files."""
    from distributed import get_worker

    host: Any = get_worker()
    key = host.get_current_task()

    def is_wanted() -> bool:
        return (known := host.state.tasks.get(key)) is not None and known.state != "cancelled"

    with tempfile.TemporaryDirectory() as scratch:
        _unpack(files, Path(scratch))
        source = replace(open_source(Path(scratch, SCENARIO)), name=task.source.name)
        try:
            run_here([replace(task, source=source, folder=Path(scratch, "run"))], lambda: None, 1, is_wanted)
        except RunError as error:
            return {"problem": str(error).encode()}
        return _pack(Path(scratch, "run"))


def _submit(client: Any, task: Task) -> Any:
    """Submits a task and its input files in a closure, since Dask replaces any argument that equals a task's key."""
    inputs = task.unchanged_inputs()
    with tempfile.TemporaryDirectory() as scratch:
        text = scenario_text(inputs.scenario, inputs.store(Path(scratch)))
        files = _pack(Path(scratch)) | {SCENARIO: text.encode()}
    entry = structs.replace(task.entry, hashes=Fingerprint("", "", "", task.entry.hashes.code))
    bare = replace(task, source=Source(task.source.name), entry=entry)

    def qdpd_sweep_run() -> dict[str, bytes]:
        return _run_on_worker(bare, files)

    return client.submit(qdpd_sweep_run, pure=False)


def _collect(future: Any, task: Task) -> None:
    from distributed import KilledWorker

    try:
        files = future.result()
    except KilledWorker:
        write_failure(task.folder, "Each Dask worker that took the run died.")
        return
    except Exception as error:
        raise RunError(f"The Dask cluster broke off ({error!r}). Sweep again to go on.") from None
    if "problem" in files:
        raise RunError(f"On a Dask worker: {files['problem'].decode()}")
    shutil.rmtree(task.folder, ignore_errors=True)
    _unpack(files, task.folder)


def run_on_cluster(client: Any, tasks: Sequence[Task], finished: Callable[[], None], jobs: int | None) -> None:
    """Runs the tasks, submitting at most two per worker thread at a time, since each holds a copy of the data."""
    waiting, running, last_seen = list(reversed(tasks)), dict[Any, Task](), time.monotonic()
    while waiting or running:
        threads = 0
        with suppress(Exception):  # The scheduler may come back before the timeout.
            threads = sum(client.nthreads().values())
        if threads:
            last_seen = time.monotonic()
        elif time.monotonic() > last_seen + _NO_WORKER_SECONDS:
            raise RunError(f"The Dask cluster has had no worker for {_NO_WORKER_SECONDS} s. Sweep again to go on.")
        while waiting and len(running) < min(2 * threads, jobs or len(tasks)):
            task = waiting.pop()
            running[_submit(client, task)] = task
        time.sleep(0.1)
        for future in [future for future in running if future.done()]:
            _collect(future, running.pop(future))
            finished()


if __name__ == "__main__":
    serve()
