"""Runs the real commands for the benchmarks, and measures them from outside."""

import compileall
import io
import json
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

HERE = Path(__file__).resolve().parent
QDPD = [sys.executable, "-P", "-m", "qdpd"]


@dataclass(frozen=True)
class Finished:
    output: str
    seconds: float
    peak_megabytes: float
    cpu_seconds: float

    @property
    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = json.loads(self.output)
        return summary

    @property
    def round_seconds(self) -> float:
        return float(self.summary["seconds"]["rounds"] / self.summary["rounds"])


# A process inherits its parent's peak memory, so a small process starts each command, and reports its usage.
LAUNCHER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{usage.ru_maxrss} {usage.ru_utime + usage.ru_stime}", end="")
sys.exit(status != 0)
"""


def execute(*command: object) -> Finished:
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-S", "-c", LAUNCHER, *map(str, command)], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"This failed: {command}\n{done.stdout[:2000]}")
    output, _, usage = done.stdout.rpartition("\n")
    peak, cpu_seconds = map(float, usage.split())
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Finished(output, time.perf_counter() - began, megabytes, cpu_seconds)


def run_command(scenario: object, out: object, engine: str = "processes", **keys: object) -> list[object]:
    """Keys are written with two underscores, as in stop__rounds."""
    changes = [word for key, value in keys.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]
    return [*QDPD, "run", scenario, "--json", "--out", out, "--engine", engine, *changes]


def run(scenario: object, engine: str = "processes", **keys: object) -> Finished:
    with tempfile.TemporaryDirectory() as scratch:
        return execute(*run_command(scenario, scratch, engine, **keys))


def round_cpu_seconds(rounds: int, scenario: str | None = None, **tables: Any) -> float:
    """Runs the memory engine here. Returns the processor time per round, with the logs but without the set-up."""
    import qdpd
    from qdpd.coordinator.windows import Windows

    spent, run_windows = [], Windows.run

    def timed(windows: Windows) -> None:
        began = time.process_time()
        run_windows(windows)
        spent.append(time.process_time() - began)

    with tempfile.TemporaryDirectory() as out, patch.object(Windows, "run", timed):
        warnings.simplefilter("ignore")
        done = qdpd.run(scenario, **tables, stop={"rounds": rounds, "tolerance": 0}, engine="memory", out=out)
    return sum(spent) / done.rounds


def peak_megabytes_of_all(command: list[object]) -> float:
    """Returns the peak memory of a command and its children, with shared pages split among their users (PSS)."""
    peak = 0.0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in family) / 1e6)
            time.sleep(0.5)
    if process.returncode:
        sys.exit(f"This failed: {command}")
    return peak


def run_at(commit: str, scenario: object, **keys: object) -> Finished:
    """Runs the package as it is in a commit. It is unpacked into the current folder and compiled, as pip would."""
    root = Path(f"at-{commit}").resolve()
    if not root.exists():
        archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", commit])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(root, filter="data")
        for package in [path.parent for path in root.glob("*/__init__.py") if path.parent.name != "qdpd"]:
            package.rename(root / "qdpd" / package.name)
        compileall.compile_dir(root / "qdpd", quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        return execute("env", f"PYTHONPATH={root}", *run_command(scenario, scratch, **keys))


def ring_keys(agents: int, rounds: int) -> dict[str, object]:
    """Makes `paper` a ring of any size, with its table repeated. The file goes in the current folder."""
    table = np.loadtxt(HERE.parent / "scenarios/bundled/table1.csv", delimiter=",", skiprows=1)
    np.save(name := f"ring-{agents}.npy", np.resize(table, (agents, 4)))
    sizes = {"network__agents": agents, "stop__rounds": rounds, "stop__tolerance": 0}
    return {**sizes, "problem__data": name, "problem__start": "random"}


def wide_scenario(dimension: int) -> Path:
    """A ring of 4 on the cost in wide_cost.py. The file goes in the current folder."""
    path = Path(f"wide-{dimension}.toml")
    problem = f"cost = '{HERE}/wide_cost.py:Wide'\nparams.dimension = {dimension}"
    path.write_text(f"[network]\ntopology = 'ring'\nagents = 4\n[problem]\n{problem}\n")
    return path


def bare_ring(agents: int, rounds: int) -> Finished:
    return execute(sys.executable, HERE / "bare_ring.py", agents, rounds)


def watch_ring(agents: int) -> tuple[float, float]:
    """While a ring runs: the mean PSS of an agent in MB, and the coordinator's CPU seconds for an agent's round."""
    from qdpd import load

    with tempfile.TemporaryDirectory() as scratch:
        command = list(map(str, run_command("paper", scratch, **ring_keys(agents, 10**9))))
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            coordinator, marks = psutil.Process(process.pid), []
            for least_rounds in (100, 100 + 120_000 // agents):
                while not Path(scratch, "checkpoint.bin").exists() or (seen := load(scratch)).rounds < least_rounds:
                    if process.poll() is not None:
                        sys.exit(f"This failed: {command}")
                    time.sleep(1)
                marks.append((sum(coordinator.cpu_times()[:2]), load(scratch).rounds))
            memory = np.mean([psutil.Process(pid).memory_full_info().pss for pid in seen.summary["pids"]])
            process.terminate()
    (cpu_before, before), (cpu_after, after) = marks
    return float(memory) / 1e6, (cpu_after - cpu_before) / (agents * (after - before))
