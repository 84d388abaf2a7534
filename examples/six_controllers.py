"""Six controllers, each a program of its own, follow a changing demand. There is no coordinator.

python six_controllers.py
"""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import qdpd

GENERATORS = [  # c2, c1, pmin, pmax
    (0.00375, 2, 50, 200),
    (0.0175, 1.75, 20, 80),
    (0.0625, 1, 15, 50),
    (0.00834, 3.25, 10, 35),
    (0.025, 3, 10, 30),
    (0.025, 3, 12, 40),
]


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def main() -> None:
    plan = qdpd.plan("dispatch", link={"wait": False}, algorithm={"period": 0.01}, quantizer={"range": "tracking"})
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        plan.save(path := Path(folder, "plan.json"), private=True)
        common, controllers = [time.time() + 2, *free_ports(plan.agents)], []
        for agent, generator in enumerate(GENERATORS, 1):
            command = [sys.executable, Path(__file__).with_name("controller.py"), path, agent, *generator, *common]
            controllers.append(stack.enter_context(subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE)))
            stack.callback(controllers[-1].terminate)
        print("second   demand   output   prices")
        for lines in zip(*(each.stdout or () for each in controllers), strict=True):
            seconds, loads, outputs, prices = zip(*(map(float, line.split()) for line in lines), strict=True)
            spread = f"{min(prices):.4f} to {max(prices):.4f}"
            print(f"{seconds[0]:6.0f} {sum(loads):8.2f} {sum(outputs):8.2f}   {spread}", flush=True)


if __name__ == "__main__":
    main()
