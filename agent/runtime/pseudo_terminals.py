"""A bus of pseudo-terminals, paced at a baud rate: `python -m qdpd.agent.runtime.pseudo_terminals PORTS BAUD`.

It prints the ports' names, and serves until its standard input closes. Each byte takes ten bits' time, and reaches
every port but its sender's. Bytes that are sent at once are ANDed, as on a line that any sender can pull low. It is a
process of its own, so that the coordinator's work cannot hold up the line.
"""

import os
import select
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...protocol.errors import InputError

_DELIVERY_SECONDS = 0.004
"""A long packet is delivered in parts of this duration, so that the other agents can tell that the line is busy."""


@contextmanager
def pseudo_terminal_bus(ports: int, baud: float) -> Iterator[list[str]]:
    """Runs the bus in a child process, and gives the names of its ports."""
    if not hasattr(os, "openpty"):
        raise InputError(
            "This system has no pseudo-terminals for a bus. Use --engine memory, which simulates one; or real "
            "ports, with `qdpd coordinator` and `qdpd agent --device`."
        )
    command, pipe = [sys.executable, "-P", "-m", __name__, str(ports), str(baud)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, start_new_session=True) as process:
        try:
            assert process.stdout
            if len(devices := process.stdout.readline().split()) != ports:
                raise InputError(f"This system cannot make {ports} pseudo-terminals for a bus. Use --engine memory.")
            yield devices
        finally:
            process.kill()


def _carry(queued: dict[int, bytearray], count: int, ends: list[int]) -> None:
    """Transmits the next `count` bytes on the line."""
    heard = defaultdict[int, bytearray](bytearray)
    while count and queued:
        length = min(count, *map(len, queued.values()))
        line = -1
        for waiting in queued.values():
            line &= int.from_bytes(waiting[:length])
            del waiting[:length]
        for end in ends:
            heard[end] += b"" if end in queued else line.to_bytes(length)
        for end in [end for end, waiting in queued.items() if not waiting]:
            del queued[end]
        count -= length
    for end, data in heard.items():
        with suppress(BlockingIOError):  # Nobody reads that port, and its buffer is full.
            os.write(end, data)


def serve(ports: int, baud: float) -> None:
    import tty

    ends, names = [], []
    for _ in range(ports):
        ours, theirs = os.openpty()  # Keep `theirs` open, or `ours` would fail whenever an agent closes it.
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        ends.append(ours)
        names.append(os.ttyname(theirs))
    print(*names, flush=True)
    queued: dict[int, bytearray] = {}
    byte_seconds, began = 10 / baud, 0.0
    at_once = max(1, int(_DELIVERY_SECONDS / byte_seconds))
    while True:
        wait = began + byte_seconds * min(at_once, *map(len, queued.values())) - time.monotonic() if queued else 60.0
        readable, now = select.select([0, *ends], [], [], max(0.0, wait))[0], time.monotonic()
        if 0 in readable:
            return
        done = int((now - began) / byte_seconds) if queued else 0
        _carry(queued, done, ends)
        began = began + done * byte_seconds if queued else now
        for end in readable:
            queued.setdefault(end, bytearray()).extend(os.read(end, 65536))


if __name__ == "__main__":
    with suppress(OSError, ImportError):  # The parent reports the failure, since it gets no names.
        serve(int(sys.argv[1]), float(sys.argv[2]))
