"""Cuts links and kills agents of one run, and checks that it ends as an undisturbed one does.

    python benchmarks/soak.py [--cuts 1000] [--kills 100] [--seed 1]

It needs Linux, `unshare`, `ip` and `ss`, and root or user namespaces. All happens in a network namespace of its own.
The seed fixes the order of the faults and their victims. The rounds that they hit depend on timing.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from qdpd.store.log.wire_log import WireLog

QDPD = [sys.executable, "-P", "-m", "qdpd"]
# The range shrinks so slowly that the codes never settle, and a wrong state would show however late it came.
SCENARIO = ["paper", "--set", "stop.tolerance=0", "--set", "quantizer.decay=0.00001"]
AGENTS, FIRST_PORT = 12, 7001
SPARED = 1
"""This agent is never killed, so that its memory shows a leak."""
MOST_GROWTH = 1.1


def wait_until(condition: Callable[[], Any], run: subprocess.Popen[str]) -> Any:
    deadline = time.monotonic() + 120
    while not (value := condition()):
        if run.poll() is not None or time.monotonic() > deadline:
            raise SystemExit("The run ended or stalled. Its notices are above.")
        time.sleep(0.02)
    return value


def ss(*words: str) -> list[list[str]]:
    command = ["ss", "--no-header", "--tcp", "--numeric", *words]
    return [line.split() for line in subprocess.check_output(command, text=True).splitlines()]


def links() -> list[tuple[str, str]]:
    """Each link's two ends, the reader's first."""
    rows = ss("state", "established", f"dport >= :{FIRST_PORT} and dport < :{FIRST_PORT + AGENTS}")
    return sorted(((row[-2], row[-1]) for row in rows), key=lambda ends: ends[1])


def cut(chance: random.Random, most: int) -> int:
    """Resets some links, each from either end. Returns how many the kernel closed."""
    places = [(chance.random(), chance.choice((1, -1))) for _ in range(min(most, chance.randint(1, 9)))]
    standing = links()
    ends = {standing[int(place * len(standing))]: side for place, side in places if standing}
    wanted = " or ".join("( src {} and dst {} )".format(*pair[::side]) for pair, side in ends.items())
    return len(ss("--kill", "state", "established", wanted)) if ends else 0


class LiveLog:
    """The wire log of a run that is going. Its epoch records name the agents' processes."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "wire.log"

    def pids(self) -> list[int]:
        records = WireLog(self._path).epochs()
        return [agent.pid for agent in records[-1].agents] if records else []

    def await_growth(self, run: subprocess.Popen[str]) -> None:
        size = self._path.stat().st_size
        wait_until(lambda: self._path.stat().st_size > size, run)


def harm(run: subprocess.Popen[str], folder: Path, cuts: int, kills: int, seed: int) -> dict[str, Any]:
    chance, log = random.Random(seed), LiveLog(folder)
    pids = wait_until(log.pids, run)
    coordinator, spared = psutil.Process(run.pid), psutil.Process(pids[SPARED - 1])
    watched = {"coordinator": coordinator, "fork helper": psutil.Process(spared.ppid()), "spared agent": spared}
    seen, done = set(coordinator.children(recursive=True)), {"cuts": 0, "kills": 0}
    samples: dict[str, list[tuple[int, int]]] = {name: [] for name in watched}
    while done["cuts"] < cuts or done["kills"] < kills:
        if done["kills"] < kills and done["kills"] * cuts <= done["cuts"] * kills:
            others = [pid for agent, pid in enumerate(pids, 1) if agent != SPARED]
            victims = chance.sample(others, min(kills - done["kills"], chance.choice((1, 1, 1, 2, 3))))
            for pid in victims:
                os.kill(pid, signal.SIGKILL)
            done["kills"] += len(victims)
            pids = wait_until(lambda gone=victims: not set(gone) & set(now := log.pids()) and now, run)
            seen |= set(coordinator.children(recursive=True))
        else:
            done["cuts"] += cut(chance, cuts - done["cuts"])
        if chance.random() < 0.7:  # Otherwise the next fault lands while this one heals.
            wait_until(lambda: len(links()) == 2 * AGENTS, run)
            log.await_growth(run)
        time.sleep(chance.uniform(0, 0.1))
        for name, process in watched.items():
            samples[name].append((process.memory_info().rss, process.num_fds()))
    for _ in range(5):  # Windows that were under way prove nothing about the last fault.
        log.await_growth(run)
    return {**done, "samples": samples, "seen": seen}


def qdpd(*words: object) -> dict[str, Any]:
    done = subprocess.run([*QDPD, *map(str, words), "--json"], stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout)


def soak(folder: Path, cuts: int, kills: int, seed: int) -> bool:
    began, ports = time.monotonic(), f"{FIRST_PORT}:{FIRST_PORT + AGENTS - 1}"
    command = [
        *QDPD,
        "run",
        *SCENARIO,
        "--set",
        "stop.rounds=100000000",
        "--ports",
        ports,
        "--out",
        str(folder / "run"),
    ]
    with subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE, text=True) as run:
        try:
            found = harm(run, folder / "run", cuts, kills, seed)
        finally:
            run.send_signal(signal.SIGINT)
        summary = json.loads(run.communicate()[0])
    seconds, left = time.monotonic() - began, [process for process in found["seen"] if process.is_running()]
    limit = f"stop.rounds={summary['rounds']}"
    plain = qdpd("run", *SCENARIO, "--set", limit, "--engine", "memory", "--out", folder / "plain")
    report, traffic = qdpd("inspect", folder / "run", "--verify"), summary["traffic"]
    parts = [part for link in report["ledger"]["links"] for part in link["parts"].values()]

    print(f"{found['cuts']:,} cuts and {found['kills']} kills in {seconds:.0f} s, with seed {seed}")
    print(f"{summary['rounds']:,} rounds in {summary['epochs']} epochs, digest {summary['digest'][:16]}")
    print(f"{traffic['resent_bytes_total']:,} bytes resent, {traffic['discarded_bytes_total']:,} discarded")
    checks = {
        "the run lasted until it was interrupted": summary["status"] == "interrupted",
        "the digest and the states are an undisturbed run's": all(
            summary[key] == plain[key] for key in ("rounds", "digest", "x_agents")
        ),
        "--verify passes": report["verify"]["ok"],
        "no part of the ledger is negative": min(parts) >= 0,
        "no process is left": not left,
    }
    for name, samples in found["samples"].items():
        if (quarter := len(samples) // 4) < 10:
            print(f"{name}: too few faults to judge its memory")
            continue
        early, late = (
            [median(column) for column in zip(*part, strict=True)]
            for part in (samples[quarter : 2 * quarter], samples[-quarter:])
        )
        print(f"{name}: {early[0] / 1e6:.1f} to {late[0] / 1e6:.1f} MB, {early[1]:.0f} to {late[1]:.0f} open files")
        checks[f"the {name} stays flat"] = all(b <= MOST_GROWTH * a for a, b in zip(early, late, strict=True))
    for claim, holds in checks.items():
        print("ok    " if holds else "FAILED", claim)
    return all(checks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("--cuts", 1000), ("--kills", 100), ("--seed", 1)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    # The namespace is entered afresh by this very process, so no option can aim `ss --kill` at the machine's own.
    if os.environ.get("QDPD_SOAK_PID") != str(os.getpid()):
        unshare = ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid())]
        with suppress(FileNotFoundError):
            os.execvpe(
                "unshare", [*unshare, sys.executable, *sys.argv], os.environ | {"QDPD_SOAK_PID": str(os.getpid())}
            )
        raise SystemExit("The soak needs Linux, and `unshare` from util-linux.")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if soak(Path(folder), options.cuts, options.kills, options.seed) else 1)


if __name__ == "__main__":
    main()
