"""The program that runs agents: `python -m qdpd.agent.runtime.child fork`, or `... spawn NUMBER`.

It first reads a `Launch` from its parent, as pipes.py describes. With `spawn` it then becomes that one agent. With
`fork` it becomes the fork helper, which forks an agent for each number that it is sent. The helper is a clean,
single-threaded process with NumPy loaded, so a fork is safe, quick, and shares most of its memory.
"""

import gc
import json
import os
import pickle
import select
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from typing import NoReturn

from ...protocol.control import prepare_decoders
from .pipes import CRASH, Broken, Exited, Launch, Left, Parent, Progress, Ready
from .process import AgentProcess

_SWITCH_SECONDS = 0.1


def _run_agent(parent: Parent, launch: Launch, number: int | None) -> NoReturn:
    def leave(code: int, text: str) -> NoReturn:
        parent.tell(Left(os.getpid(), code, text))
        with suppress(Exception):
            sys.stdout.flush()
        os._exit(code)

    def show(agent: int, round_number: int) -> None:
        parent.tell(Progress(agent, round_number))

    # A thread that waits for the GIL wakes this often. With many agents per core, the holder may not run for seconds.
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        AgentProcess(launch, number, leave, show).run()
    except BaseException:
        leave(CRASH, f"Agent {number} hit a fault in qdpd itself. Please report it:\n{traceback.format_exc()}")


def _end_with(parent: Parent) -> NoReturn:
    with suppress(OSError):
        parent.requests.read()
    os._exit(1)


def _fork_agent(parent: Parent, launch: Launch, number: int | None) -> int:
    if pid := os.fork():
        return pid
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _run_agent(parent, launch, number)


def _serve_forks(parent: Parent, launch: Launch) -> None:
    """Takes lines that each hold a JSON list of agents' numbers. When the pipe closes, it ends all its agents."""
    wakeup, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    prepare_decoders()
    gc.freeze()  # A collection in a child would touch, and so copy, every shared page.
    parent.tell(Ready())

    children: dict[int, int | None] = {}
    requests, pending = parent.requests.fileno(), b""
    try:
        while True:
            readable = select.select([requests, wakeup.fileno()], [], [])[0]
            if wakeup.fileno() in readable:
                wakeup.recv(4096)
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                code = os.waitstatus_to_exitcode(ended[1])
                parent.tell(Exited(children.pop(ended[0], None), ended[0], code))
            if requests in readable:
                if not (received := os.read(requests, 65536)):
                    return
                *lines, pending = (pending + received).split(b"\n")
                for number in (number for line in lines for number in json.loads(line)):
                    children[_fork_agent(parent, launch, number)] = number
    except OSError as error:
        parent.tell(Broken(f"Cannot start an agent: {error.strerror}. Use --engine memory."))
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def main(method: str, number: str = "null") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = Parent()
    try:
        launch: Launch = pickle.loads(parent.receive())
    except Exception as error:
        parent.tell(Broken(f"Your objects could not be rebuilt in an agent process ({error!r}). Use engine='memory'."))
        return
    if method == "fork":
        _serve_forks(parent, launch)
    else:
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
        _run_agent(parent, launch, json.loads(number))


if __name__ == "__main__":
    main(*sys.argv[1:])
