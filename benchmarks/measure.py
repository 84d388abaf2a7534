"""Prints every figure of speed and memory, each as the median of paired runs. docs/figures.md has the results.

python benchmarks/measure.py [--pairs N] [--floor SCRIPT] [--against COMMIT] [NAME ...]
"""

import argparse
import importlib.util
import os
import resource
import shutil
import statistics
import sys
import tempfile
import timeit
from collections import defaultdict
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from sklearn.datasets import dump_svmlight_file
from timing import (
    HERE,
    QDPD,
    Finished,
    bare_ring,
    execute,
    peak_megabytes_of_all,
    ring_keys,
    round_cpu_seconds,
    run,
    run_at,
    run_command,
    watch_ring,
    wide_scenario,
)

from qdpd import load
from qdpd.protocol.coding.packing import PACKINGS

Figures: TypeAlias = dict[str, float]


def speed() -> Figures:
    paper = run("paper")
    rounds = paper.summary["rounds"]
    bare = float(bare_ring(12, rounds).output) / rounds
    figures = {"paper, rounds a second": 1 / paper.round_seconds, "against the bare ring": bare / paper.round_seconds}
    if shutil.which("mpirun") and importlib.util.find_spec("disropt"):
        mpirun = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "-np", 12]
        seconds = float(execute(*mpirun, sys.executable, HERE / "disropt_ring.py", 1000).output.split()[-1])
        figures["against DISROPT"] = seconds / 1000 / paper.round_seconds
    else:
        print("DISROPT is left out: it needs Open MPI and `pip install disropt mpi4py`.", file=sys.stderr)
    return figures


def bundled() -> Figures:
    paper = run("paper").seconds
    return {f"{name}, time against paper": run(name).seconds / paper for name in ("cancer", "diabetes", "dispatch")}


def processes() -> Figures:
    small, large = (run("paper", **ring_keys(agents, 1000)) for agents in (24, 240))
    bare_small, bare_large = (bare_ring(agents, 1000) for agents in (24, 240))
    outside_rounds = large.seconds - large.summary["seconds"]["rounds"]
    return {
        "time per round, 240 against 24": large.round_seconds / small.round_seconds,
        "the same for the bare ring": float(bare_large.output) / float(bare_small.output),
        "start-up and exit of 240, seconds": outside_rounds,
        "against 240 that only open sockets": outside_rounds / (bare_large.seconds - float(bare_large.output)),
    }


def ring(floor: str | None = None, commit: str | None = None) -> Figures:
    """Compares 12 and 120 processes with a bare ring, and the start of 240 with an earlier commit's."""

    def against_floor(agents: int, ours: Finished) -> float:
        rounds = ours.summary["rounds"]
        if floor:
            return 1 / ours.round_seconds / float(execute(sys.executable, floor, agents, rounds).output.split()[0])
        return float(bare_ring(agents, rounds).output) / rounds / ours.round_seconds

    figures = {
        "12 processes, speed against the bare ring": against_floor(12, run("paper")),
        "120 processes, speed against the bare ring": against_floor(120, run("paper", **ring_keys(120, 1000))),
    }
    if commit:
        earlier, present = (run_at(version, "paper", **ring_keys(240, 1)).seconds for version in (commit, "HEAD"))
        figures["start-up and exit of 240, seconds"] = present
        figures[f"against {commit}"] = present / earlier
    return figures


def thousand() -> Figures:
    fewer, many = (run("paper", **ring_keys(agents, 50)).summary["seconds"]["startup"] for agents in (240, 1000))
    bare_fewer, bare_many = ((done := bare_ring(agents, 50)).seconds - float(done.output) for agents in (240, 1000))
    return {
        "start-up of 1,000 processes, seconds": many,
        "against 240": many / fewer,
        "the same for the bare ring, with its exit": bare_many / bare_fewer,
    }


def agents() -> Figures:
    (few, _), (many, cpu) = watch_ring(12), watch_ring(240)
    return {"MB an agent, of 12": few, "MB an agent, of 240": many, "coordinator, µs an agent and round": 1e6 * cpu}


def control() -> Figures:
    def weight(rounds: int, every: int) -> float:
        summary = run("paper", **ring_keys(24, rounds), stop__check_every=every).summary
        return float(summary["traffic"]["control_bytes_total"]) / 24

    short, long, fewer_windows = weight(100, 50), weight(1100, 50), weight(1100, 550)
    return {
        "control bytes an agent and round, every round traced": (long - short) / 1000,
        "of which each window's fixed part, bytes": (long - fewer_windows) / 20,
    }


def dimension() -> Figures:
    narrow, wide = (run(wide_scenario(n), stop__rounds=100, stop__tolerance=0) for n in (10_000, 100_000))
    return {"time per round, n = 100,000 against 10,000": wide.round_seconds / narrow.round_seconds}


def sparse_keys(per_row: int) -> dict[str, object]:
    """Writes a table of 20,000 rows and 50,000 columns to the current folder."""
    rng, rows, columns = np.random.default_rng(0), 20_000, 50_000
    places = np.repeat(np.arange(rows, dtype=np.int32), per_row), rng.integers(0, columns, rows * per_row, np.int32)
    features = csr_array((rng.random(rows * per_row), places), (rows, columns))
    dump_svmlight_file(features, np.sign(features @ rng.normal(size=columns)), "sparse.svm", zero_based=False)
    return {"problem__data": "sparse.svm", "problem__l2": 1, "stop__rounds": 100, "stop__tolerance": 0}


def sparse_ring() -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        peak = peak_megabytes_of_all(run_command("cancer", folder, **sparse_keys(40)))
    return {"that table on 12 processes and their coordinator, peak MB": peak}


def sparse() -> Figures:
    base, fuller = (run("cancer", "memory", network__agents=4, **sparse_keys(per_row)) for per_row in (40, 160))
    return {
        "20,000 by 50,000 with 40 a row, peak MB": base.peak_megabytes,
        "four times the non-zeros, peak memory": fuller.peak_megabytes / base.peak_megabytes,
        "four times the non-zeros, time per round": fuller.round_seconds / base.round_seconds,
    }


def packing() -> Figures:
    def best(work: Callable[[], object]) -> float:
        return min(timeit.repeat(work, number=3, repeat=5))

    figures, rng = {}, np.random.default_rng(0)
    for name, levels in (("radix", 3), ("radix", 68), ("fixed", 4), ("fixed", 68)):
        coder, codes = PACKINGS[name](levels), rng.integers(0, levels, 200_000)
        bits = coder.pack(codes)
        floor = best(partial(np.packbits, rng.integers(0, 2, len(bits), np.uint8)))
        both = best(partial(coder.pack, codes)), best(partial(coder.unpack, bits, len(codes)))
        figures[f"{name} {levels}, packing against packbits"] = both[0] / floor
        figures[f"{name} {levels}, unpacking against packbits"] = both[1] / floor
        figures[f"{name} {levels}, million codes a second, there and back"] = 3 * len(codes) / sum(both) / 1e6
    return figures


def in_memory() -> Figures:
    large, huge = (run("paper", "memory", **ring_keys(n, 300), network__topology="small-world") for n in (10**4, 10**5))
    return {
        "time per round, 100,000 agents against 10,000": huge.round_seconds / large.round_seconds,
        "100,000 agents, peak MB": huge.peak_megabytes,
    }


def arrays() -> Figures:
    figures = {}
    for agents, rounds in ((12, 10_000), (1200, 3000)):
        problem = {"data": ring_keys(agents, rounds)["problem__data"], "start": "random"}
        ours = round_cpu_seconds(rounds, "paper", network={"agents": agents}, problem=problem)
        script = float(execute(sys.executable, HERE / "numpy_ring.py", agents, rounds).output) / rounds
        figures[f"time per round against a NumPy script, {agents:,} agents"] = ours / script
    return figures


def methods() -> Figures:
    case = HERE.parent / "tests/fixtures/pglib/pglib_opf_case118_ieee.m.gz"
    problems = {
        "case118": {"network": {"topology": case}, "problem": {"cost": "dispatch", "data": case}},
        "diabetes, 120 agents": {"scenario": "diabetes", "network": {"agents": 120}},
    }
    figures = {}
    for label, tables in problems.items():
        admm = round_cpu_seconds(500, **tables, algorithm={"name": "admm"})
        figures[f"{label}: admm, µs a round"] = 1e6 * admm
        for name in ("self-tuning-admm", "edge-admm"):
            figures[f"{label}: {name} against admm"] = round_cpu_seconds(500, **tables, algorithm={"name": name}) / admm
    return figures


def check() -> Figures:
    rng, ring = np.random.default_rng(0), np.arange(50_000)
    graphs = {
        50_000: np.vstack([np.column_stack([ring, np.roll(ring, 1)]), rng.integers(0, 50_000, (450_000, 2))]),
        1001: np.column_stack(np.triu_indices(1001, 1)),
    }
    figures = {}
    for agents, edges in graphs.items():
        np.savetxt("edges.txt", 1 + edges[edges[:, 0] != edges[:, 1]], "%d")
        problem = f"cost = 'dead-zone'\ndata = '{ring_keys(agents, 1)['problem__data']}'\nstart = 'random'"
        Path("large.toml").write_text(f"[network]\ntopology = 'edges.txt'\n[problem]\n{problem}\n")
        seconds = execute(*QDPD, "check", "large.toml").cpu_seconds
        figures[f"500,000 edges among {agents:,} agents, processor seconds"] = seconds
    return figures


def long_run() -> Figures:
    peaks, errors = [], []
    for rounds in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            done = execute(*run_command("dispatch", folder, stop__rounds=rounds, stop__tolerance=0))
            peaks.append([done, execute(*QDPD, "inspect", folder), execute(*QDPD, "report", folder)])
            errors.append(done.summary["relative_error"])
            page = Path(folder, "report.html").stat().st_size / 1e6
    figures = {
        f"{command}, peak memory, a million rounds against 100,000": long.peak_megabytes / short.peak_megabytes
        for command, short, long in zip(("run", "inspect", "report"), *peaks, strict=True)
    }
    figures["its report, peak MB"] = peaks[-1][-1].peak_megabytes
    return figures | {"its report, MB": page, "its relative error at the end": errors[-1]}


def reports() -> Figures:
    figures = {}
    for name, scenario, keys in (
        ("10,000 agents", "paper", ring_keys(10_000, 6)),
        ("n = 100,000", wide_scenario(100_000), {"stop__rounds": 20, "stop__tolerance": 0}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            execute(*run_command(scenario, folder, "memory", **keys))
            figures[f"report of {name}, peak MB"] = execute(*QDPD, "report", folder).peak_megabytes
            figures[f"report of {name}, page in MB"] = Path(folder, "report.html").stat().st_size / 1e6
    return figures


def realtime() -> Figures:
    figures = {}
    for period in (0.005, 0.002):
        with tempfile.TemporaryDirectory() as folder:
            keys = {"algorithm__period": period, "stop__seconds": 10}
            summary = execute(*run_command("paper", folder, **keys), "--realtime").summary
            delays = [frame.time - frame.round * period for frame in load(folder).frames()]
        figures[f"period {period}, rounds in 10 s"] = summary["rounds"]
        figures[f"period {period}, late rounds"] = summary["late_rounds"]
        figures[f"period {period}, median ms from a round's start to its frame"] = 1000 * statistics.median(delays)
    return figures


def bus() -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        summary = execute(
            *run_command("dispatch", folder, link__medium="serial", stop__seconds=10), "--realtime"
        ).summary
    planned = 10 // summary["period"]
    bare = int(execute(sys.executable, HERE / "bare_bus.py", 6, 9600, 10).output)
    return {
        "rounds in 10 s of real time at 9,600 baud": summary["rounds"],
        "against the budget's": summary["rounds"] / planned,
        "against a bare bus": summary["rounds"] / bare,
        "relative error at the end": summary["relative_error"],
    }


MEASURES = {
    each.__name__: each
    for each in (
        speed,
        bundled,
        processes,
        ring,
        thousand,
        agents,
        control,
        dimension,
        sparse,
        sparse_ring,
        packing,
        in_memory,
        arrays,
        methods,
        check,
        long_run,
        reports,
        realtime,
        bus,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument(
        "--floor", type=os.path.abspath, help="for ring: a script that takes AGENTS ROUNDS and prints rounds per second"
    )
    parser.add_argument("--against", metavar="COMMIT", help="for ring: compare the start-up of HEAD with this")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MEASURES))
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(MEASURES):
        parser.error(f"unknown measure {unknown.pop()!r}")
    measures = MEASURES | {"ring": partial(ring, asked.floor, asked.against)}
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))  # The usual soft limit.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in asked.names or MEASURES:
            values = defaultdict(list)
            for _ in range(asked.pairs):
                for label, value in measures[name]().items():
                    values[label].append(value)
            for label, each in values.items():
                print(
                    f"{name:<10} {label:<66} {statistics.median(each):>9.4g}   {min(each):.3g} to {max(each):.3g}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
