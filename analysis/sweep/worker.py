"""The process in which a sweep's runs take place: `python -m qdpd.analysis.sweep.worker`.

It takes tasks from its parent as agent/runtime/pipes.py describes, and answers each with `Ready` or `Broken`. When the
pipe closes, however the parent ended, it saves the run and exits.
"""

import os
import pickle
import shutil
import signal
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import NoReturn

from ...agent.runtime.pipes import Broken, Parent, Ready
from ...coordinator import runner
from ...coordinator.interrupts import GRACE_SECONDS
from ...coordinator.options import RunOptions
from ...coordinator.runner import resume
from ...protocol.errors import InputError, QdpdError
from ...scenarios.inputs import load_inputs
from ...scenarios.loading import Source
from ...store.folder import CHECKPOINT
from ...store.problem_hash import Fingerprint
from ..saved import SavedRun
from .folder import write_outcome
from .rows import Outcome, Row, measure
from .tuning import free_keys, tuned_values, values_of

_TRIALS = "trial"
STOP_SECONDS = 2 * GRACE_SECONDS + 1


@dataclass(frozen=True)
class Task:
    source: Source
    folder: Path
    engine: str
    accuracy: float
    hashes: Fingerprint
    trials: int = 0
    """For `--tune`."""


class InputsChanged(Exception):
    """Rows from before and after an edit must not end up in one table."""


def _perform(task: Task) -> Outcome:
    try:
        inputs = load_inputs(task.source)
    except InputError as error:
        raise InputsChanged(f"An input changed while the sweep ran. {error}") from None
    if changed := Fingerprint.of(inputs).changes(task.hashes):
        raise InputsChanged(f"The {' and '.join(changed)} changed while the sweep ran.")
    options = RunOptions(task.folder, task.engine)
    if (task.folder / CHECKPOINT).exists():
        result = resume(task.folder, {}, inputs.plugins, options)
    else:
        shutil.rmtree(task.folder, ignore_errors=True)
        tuned = tuned_values(inputs, task.accuracy, task.trials, task.folder / _TRIALS) if task.trials else {}
        result = runner.start(task.source.with_values(tuned), options)
    if result.summary.status == "interrupted":
        raise KeyboardInterrupt
    run = SavedRun(task.folder)
    run.summary = result.summary
    is_sound = run.summary.optimum is not None
    found = values_of(run.scenario, free_keys(inputs)) if task.trials and is_sound else {}
    plugins = None if result.summary.status == "failed" else inputs.plugins
    return measure(run, task.accuracy, plugins, name="", tuned=found)


def _answer(payload: bytes) -> str | None:
    """None once the row is written; or why the whole sweep must stop."""
    try:
        task: Task = pickle.loads(payload)
    except Exception as error:
        return f"Your objects could not be rebuilt in another process ({error!r}). Put them in a file."
    try:
        outcome = _perform(task)
    except InputsChanged as error:
        return f"{error} Undo that and sweep again to go on."
    except (QdpdError, MemoryError) as error:
        outcome = Outcome(Row("", message=str(error) or "Out of memory."))
    write_outcome(task.folder, outcome)
    return None


def _listen(parent: Parent, tasks: SimpleQueue[bytes]) -> NoReturn:
    try:
        while True:
            tasks.put(parent.receive())
    finally:
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)
        time.sleep(STOP_SECONDS)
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
                answer = (
                    f"Cannot write to {error.filename or 'the sweep'}: {error.strerror}. Make room, and sweep again."
                )
            sys.stdout.flush()
            parent.tell(Broken(answer) if answer else Ready())
    except (KeyboardInterrupt, BrokenPipeError):
        os._exit(130)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)


if __name__ == "__main__":
    serve()
