"""Rounds of `dispatch` in 10 s of real time, on each kind of line that tests/line_model.py has.

python benchmarks/lines.py [--runs N] [LINE ...]
"""

import argparse
import json
import os
import re
import select
import statistics
import subprocess
import sys
import tempfile
import time
import tty
from contextlib import ExitStack, suppress

from timing import HERE, QDPD

sys.path.append(str(HERE.parent / "tests"))
from line_model import LINES, Line  # type: ignore[import-not-found]

AGENTS = 6


def rounds_on(line: Line) -> int:
    """Runs a coordinator and its agents, and meanwhile carries the bytes between their pseudo-terminals."""
    with ExitStack() as stack:
        folder, ends = stack.enter_context(tempfile.TemporaryDirectory()), []
        for number in range(1, AGENTS + 1):
            ours, theirs = os.openpty()
            stack.callback(os.close, ours)
            stack.callback(os.close, theirs)
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            os.symlink(os.ttyname(theirs), f"{folder}/port{number}")
            ends.append(ours)
        keys = ["--set", "link.medium=serial", "--set", "stop.seconds=10", "--realtime", "--json"]
        command, pipe = [*QDPD, "coordinator", "dispatch", *keys, "--listen", "127.0.0.1:0"], subprocess.PIPE
        run = stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=pipe, stderr=pipe, text=True))
        assert run.stdout and run.stderr
        token = next(found[0] for text in run.stderr if (found := re.search(r"qdpd_\w{20,}", text)))
        command = [*QDPD, "agent", token, "--id", "1", "--count", str(AGENTS), "--device", "port{id}"]
        stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        while run.poll() is None:
            for end in select.select(ends, [], [], min(max(0.0, line.next_time - time.monotonic()), 0.1))[0]:
                line.write(ends.index(end) + 1, os.read(end, 4096), time.monotonic())
            for port, data in line.arrivals(time.monotonic()):
                with suppress(BlockingIOError):  # That agent has ended.
                    os.write(ends[port - 1], data)
        return int(json.load(run.stdout)["rounds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("names", nargs="*", metavar="LINE", help=", ".join(LINES))
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(LINES):
        parser.error(f"unknown line {unknown.pop()!r}")
    for name in asked.names or LINES:
        rounds = [rounds_on(Line(LINES[name], AGENTS, seed=seed)) for seed in range(asked.runs)]
        spread = f"{min(rounds)} to {max(rounds)}, at a load of {os.getloadavg()[0]:.1f}"
        print(f"{name:<12} {statistics.median(rounds):>5g}   {spread}", flush=True)


if __name__ == "__main__":
    main()
