"""The program that runs agents: `python -m qdpd.agent.runtime.child METHOD NUMBERS`, with a JSON list of numbers.

It first reads a `Launch` from its parent, as pipes.py describes. With the method `spawn` it then becomes the one agent.
With `fork` it becomes the fork helper, which forks those agents, and later any that it is asked for. The helper is a
clean, single-threaded process with NumPy loaded, so a fork is safe, quick, and shares most of its memory.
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

import zmq

from ...protocol.control.messages import encode, prepare_decoders
from ..links import sockets
from .pipes import Broken, Exited, Launch, Parent
from .process import AgentProcess


def _run_agent(parent: Parent, launch: Launch, number: int | None) -> NoReturn:
    # Threads waiting for the GIL wake at this interval. Keep it long: on a crowded core the wait may last seconds.
    sys.setswitchinterval(0.1)
    try:
        AgentProcess(parent, launch, number).run()
    except BaseException:
        parent.tell(Broken(f"Agent {number} hit a fault in qdpd itself. Please report it:\n{traceback.format_exc()}"))
    os._exit(1)


def _end_with(parent: Parent) -> NoReturn:
    with suppress(OSError):
        parent.requests.read()
    os._exit(1)


def _warm_up(launch: Launch) -> None:
    """Has msgspec, OpenSSL and pyzmq fill their caches once before the forks, and not again in every agent."""
    if launch.is_sparse:
        import scipy.sparse  # noqa: F401  # The agents then share its memory.
    prepare_decoders()
    encode(launch.hello(None))
    with zmq.Context() as context, sockets.open_socket(context, zmq.SUB, 0) as subscriber:
        sockets.authenticate(subscriber, launch.token.secret, None)


def _serve_forks(parent: Parent, launch: Launch, numbers: list[int | None]) -> None:
    """Forks an agent for each of `numbers`, and for each number read from the pipe. Kills all when the pipe closes."""
    wakeup, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    _warm_up(launch)
    gc.freeze()  # A collection in a child would touch, and so copy, every shared page.
    children: dict[int, int | None] = {}
    requests = os.fdopen(parent.requests.fileno(), "rb", buffering=0, closefd=False)  # `select` ignores buffers.
    try:
        while True:
            while numbers:
                if not (pid := os.fork()):
                    signal.set_wakeup_fd(-1)
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    _run_agent(parent, launch, numbers[0])
                children[pid] = numbers.pop(0)
            if wakeup.fileno() in select.select([requests.fileno(), wakeup.fileno()], [], [])[0]:
                wakeup.recv(4096)
                while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                    parent.tell(Exited(children.pop(ended[0]), ended[0], os.waitstatus_to_exitcode(ended[1])))
            elif line := requests.readline():
                numbers.append(json.loads(line))
            else:
                return
    except OSError as error:
        parent.tell(Broken(f"Cannot start an agent: {error.strerror}. Use --engine memory."))
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def main(method: str, numbers: list[int | None]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = Parent()
    try:
        launch: Launch = pickle.loads(parent.receive())
    except Exception as error:
        parent.tell(Broken(f"Your objects could not be rebuilt in an agent process ({error!r}). Use engine='memory'."))
        return
    if method == "fork":
        _serve_forks(parent, launch, numbers)
    else:
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
        _run_agent(parent, launch, numbers[0])


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
