"""One agent in a Python of its own: `python -m qdpd.agent.runtime.spawned NUMBER`. It ends when its input closes."""

import json
import os
import signal
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import BinaryIO, NoReturn

from .child import Parent, run_agent


def _end_with(pipe: BinaryIO) -> NoReturn:
    with suppress(OSError):
        pipe.read()
    os._exit(1)


def main(number: int | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A user's code may print or read, and must not touch the pipes.
    pipe, parent = os.fdopen(os.dup(0), "rb"), Parent(partial(os.write, os.dup(1)))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    parent.tell(event="started", pid=os.getpid())
    if launch := parent.read_launch(pipe):
        threading.Thread(target=_end_with, args=(pipe,), daemon=True).start()
        run_agent(parent, launch, number)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
