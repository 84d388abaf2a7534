"""Runs a sweep's tasks on a Dask cluster. Inputs and run folders are sent as bytes; users' code is never sent."""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec import structs

from ...agent.plugins.loading import Plugins
from ...coordinator.hosts.dask_cluster import connect
from ...protocol.errors import InputError, RunError
from ...scenarios.inputs import load_inputs, scenario_text
from ...scenarios.loading import Source, open_source
from ...store.folder import SCENARIO
from ...store.identity import Fingerprint
from .folder import ROW, write_failure
from .plan import Job
from .worker import Task, run_here

_NO_WORKER_SECONDS = 60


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
def open_cluster(address: str, jobs: Sequence[Job]) -> Iterator[Any]:
    """Yields a Dask client, once every worker is known to have qdpd and the user's code."""
    files: dict[str, str] = {}
    for job in {job.entry.hashes.code: job for job in jobs}.values():
        plugins = load_inputs(job.source).plugins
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
    """Sends the task with its inputs, as a closure, since Dask would search plain arguments for its own keys."""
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
