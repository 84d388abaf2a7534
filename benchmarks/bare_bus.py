"""The floor for a bus: processes that take turns to say three bytes on qdpd's pseudo-terminals, and do nothing else.

python benchmarks/bare_bus.py AGENTS BAUD SECONDS    prints the rounds that were done
"""

import multiprocessing
import os
import sys
import time
from itertools import count

from qdpd.agent.runtime.pseudo_terminals import pseudo_terminal_bus

MESSAGE = b"abc"


def hear(port: int, messages: int) -> None:
    left = messages * len(MESSAGE)
    while left:
        left -= len(os.read(port, left))


def take_turn(port: int, me: int, agents: int) -> None:
    hear(port, me)
    os.write(port, MESSAGE)
    hear(port, agents - 1 - me)


def follow(port: int, me: int, agents: int) -> None:
    while True:
        take_turn(port, me, agents)


def main(agents: int, baud: float, seconds: float) -> None:
    with pseudo_terminal_bus(agents, baud) as devices:
        ports = [os.open(device, os.O_RDWR | os.O_NOCTTY) for device in devices]
        fork = multiprocessing.get_context("fork")
        others = [fork.Process(target=follow, args=(ports[me], me, agents), daemon=True) for me in range(1, agents)]
        for other in others:
            other.start()
        deadline = time.perf_counter() + seconds
        for done in count():
            take_turn(ports[0], 0, agents)
            if time.perf_counter() > deadline:
                print(done)
                break
        for other in others:
            other.kill()


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]))
