"""One generator's controller, as a program of its own. It knows its own cost and load, and talks to the others by UDP.

python controller.py PLAN AGENT C2 C1 PMIN PMAX START PORT_1 … PORT_6

`six_controllers.py` starts six of these. Each prints the second, its load, its output and its price.
"""

import select
import socket
import sys
import time

import qdpd

SECONDS = 9
LOADS = [(0, 283.4), (3, 320.0), (6, 250.0)]
"""From which second on the six loads add up to how much."""


def measured_load(agent: int, seconds: float) -> float:
    """Stands in for a meter."""
    total = [total for since, total in LOADS if seconds >= since][-1]
    return total * agent / 21


def main() -> None:
    plan, agent = qdpd.Plan.load(sys.argv[1]), int(sys.argv[2])
    cost = dict(zip(("c2", "c1", "pmin", "pmax"), map(float, sys.argv[3:7]), strict=True))
    start, addresses = float(sys.argv[7]), [("127.0.0.1", int(port)) for port in sys.argv[8:]]
    node = qdpd.Node(plan, agent, cost)
    radio = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    radio.bind(addresses[agent - 1])
    reported = 0
    while reported < SECONDS:
        seconds = time.time() - start
        if seconds >= reported + 0.9:
            reported += 1
            print(reported, measured_load(agent, reported - 0.1), node.output, node.x[0], flush=True)
        node.update(load=measured_load(agent, max(seconds, 0.0)))
        for receivers, data in node.send(time.monotonic()):
            for receiver in receivers:
                radio.sendto(data, addresses[receiver - 1])
        if select.select([radio], [], [], max(0.0, (node.next_time or 0.0) - time.monotonic()))[0]:
            node.receive(radio.recv(65536), time.monotonic())


if __name__ == "__main__":
    main()
