"""The helper from which agents fork: `python -m qdpd.agent.runtime.forkserver DESCRIPTOR`.

It is a clean, single-threaded process with NumPy loaded, so a fork is safe, quick and shares most memory. It
talks only to the command that started it, over an inherited socket pair: first a pickle of the `Launch`, then
one line of JSON for each request and event. When that pair closes, it ends its agents and exits.
"""

import gc
import json
import linecache
import os
import pickle
import select
import signal
import socket
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

from .launch import Launch
from .process import AgentProcess


def _tell(parent: socket.socket, **event: object) -> None:
    with suppress(OSError):
        parent.sendall(json.dumps(event).encode() + b"\n")


def _become_agent(parent: socket.socket, launch: Launch, number: int | None) -> NoReturn:
    def leave(code: int, text: str) -> NoReturn:
        _tell(parent, event="left", pid=os.getpid(), code=code, text=text)
        with suppress(Exception):
            sys.stdout.flush()
        os._exit(code)

    def show(agent: int, round_number: int) -> None:
        _tell(parent, event="progress", agent=agent, round=round_number)

    try:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        AgentProcess(launch, number, leave, show).run()
    except BaseException:
        leave(70, f"Agent {number} hit a fault in qdpd itself. Please report it:\n{traceback.format_exc()}")


def _read_launch(parent: socket.socket) -> Launch:
    with parent.makefile("rb") as stream:
        path, cells, pickled = pickle.load(stream)
    sys.path += [entry for entry in path if entry not in sys.path]
    linecache.cache.update(cells)
    launch: Launch = pickle.loads(pickled)
    return launch


def serve(parent: socket.socket) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        launch = _read_launch(parent)
    except Exception as error:
        text = f"Your objects could not be rebuilt in an agent process ({error!r}). Use engine='memory'."
        _tell(parent, event="broken", text=text)
        return
    wakeup, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    gc.freeze()  # A collection in a child would touch, and so copy, every shared page.
    _tell(parent, event="ready")

    children: dict[int, int | None] = {}
    pending = b""
    try:
        while True:
            readable = select.select([parent, wakeup], [], [])[0]
            if wakeup in readable:
                wakeup.recv(4096)
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                code = os.waitstatus_to_exitcode(ended[1])
                _tell(parent, event="exited", agent=children.pop(ended[0], None), pid=ended[0], code=code)
            if parent in readable:
                if not (received := parent.recv(65536)):
                    return
                *lines, pending = (pending + received).split(b"\n")
                for number in (number for line in lines for number in json.loads(line)):
                    children[os.fork() or _become_agent(parent, launch, number)] = number
    except OSError as error:
        _tell(parent, event="broken", text=f"Cannot start an agent: {error.strerror}. Use --engine memory.")
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
