"""The helper from which agents fork: `python -m qdpd.agent.runtime.forkserver DESCRIPTOR`.

It is a clean, single-threaded process with NumPy loaded, so a fork is safe, quick and shares most memory. It
talks only to the command that started it, over an inherited socket pair: as in child.py, and
with one line of JSON for each request. When that pair closes, it ends its agents and exits.
"""

import gc
import json
import os
import select
import signal
import socket
import sys
from typing import NoReturn

from ...protocol.control import prepare_decoders
from .child import Parent, run_agent
from .events import Broken, Exited, Ready
from .launch import Launch


def _become_agent(parent: Parent, launch: Launch, number: int | None) -> NoReturn:
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    run_agent(parent, launch, number)


def serve(pair: socket.socket) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = Parent(pair.sendall)
    with pair.makefile("rb") as stream:
        if not (launch := parent.read_launch(stream)):
            return
    wakeup, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    prepare_decoders()
    gc.freeze()  # A collection in a child would touch, and so copy, every shared page.
    parent.tell(Ready())

    children: dict[int, int | None] = {}
    pending = b""
    try:
        while True:
            readable = select.select([pair, wakeup], [], [])[0]
            if wakeup in readable:
                wakeup.recv(4096)
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                code = os.waitstatus_to_exitcode(ended[1])
                parent.tell(Exited(children.pop(ended[0], None), ended[0], code))
            if pair in readable:
                if not (received := pair.recv(65536)):
                    return
                *lines, pending = (pending + received).split(b"\n")
                for number in (number for line in lines for number in json.loads(line)):
                    children[os.fork() or _become_agent(parent, launch, number)] = number
    except OSError as error:
        parent.tell(Broken(f"Cannot start an agent: {error.strerror}. Use --engine memory."))
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
