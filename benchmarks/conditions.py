"""Runs `self-tuning-admm` on seeded least-squares problems with conditions up to 1e6, and prints the worst.

    python benchmarks/conditions.py [PROBLEMS]

The rival, `alternating-admm` at 3 levels, runs until it has sent at least twice the bits.
Its own set-up is not held against it.
The 200 problems take about 25 minutes.
"""

import sys
import tempfile
import warnings
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import qdpd

ACCURACY, MOST_ROUNDS = 1e-8, 6000
TOPOLOGIES = ("ring", "star", "grid", "random", "path", "complete")


class Result(NamedTuple):
    seed: int
    about: str
    condition: float
    status: str
    rounds: int | None
    bits: float
    """Code bits and tuning bits, to the accuracy."""
    rivals_bits: float


def problem(seed: int) -> tuple[dict[str, Any], str, float]:
    """Most are rotated, so that no scaling of the columns helps. Some agents have fewer rows than columns."""
    rng = np.random.default_rng(seed)
    n, agents, topology = int(rng.integers(2, 21)), int(rng.integers(4, 13)), TOPOLOGIES[seed % len(TOPOLOGIES)]
    rows, condition = agents * int(max(3 * n / agents + 1, n * rng.choice([0.5, 2, 5]))), 10 ** rng.uniform(1, 6)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.7 else np.eye(n)
    features = np.linalg.qr(rng.normal(size=(rows, n)))[0] * np.geomspace(1, condition**-0.5, n) @ axes * rows**0.5
    target = features @ rng.normal(0, 10, n) + rng.normal(0, rng.choice([0.01, 1]), rows)
    tables = {
        "network": {"topology": topology, "agents": agents, "seed": seed},
        "problem": {"cost": "least-squares", "data": (features, target), "standardize": False, "intercept": False},
    }
    return tables, f"n = {n}, {topology} of {agents}", condition


def spent(tables: dict[str, Any], method: str, rounds: int, **more: Any) -> tuple[str, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        stop = {"tolerance": ACCURACY / 10, "rounds": rounds}
        run = qdpd.run(**tables, **more, algorithm={"name": method}, stop=stop, engine="memory", out=folder)
        return run.status, run.cost_of(ACCURACY)


def measure(seed: int) -> Result:
    tables, about, condition = problem(seed)
    status, cost = spent(tables, "self-tuning-admm", MOST_ROUNDS)
    if not cost["reached"]:
        return Result(seed, about, condition, status, None, np.inf, np.nan)
    bits, least_each_round = (
        cost["code_bits_per_agent"] + cost["tuning_bits"],
        tables["problem"]["data"][0].shape[1] + 2,
    )
    rival = spent(tables, "alternating-admm", int(2 * bits / least_each_round) + 1, quantizer={"levels": 3})[1]
    return Result(seed, about, condition, status, cost["round"], bits, rival["code_bits_per_agent"] or np.inf)


def main() -> None:
    results = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        results.append(measure(seed))
        print(results[-1], file=sys.stderr, flush=True)
    print("| Condition | Problems | Reached | Rounds: median | Worst | Under half the rival's code bits |")
    for low, high in ((1e1, 1e2), (1e2, 1e3), (1e3, 1e4), (1e4, 1e5), (1e5, 1e6)):
        band = [each for each in results if low <= each.condition < high]
        if not (rounds := [each.rounds for each in band if each.rounds]):
            print(f"| to {high:.0e} | {len(band)} | 0 |")
            continue
        halved = sum(each.bits <= each.rivals_bits / 2 for each in band)
        print(f"| to {high:.0e} | {len(band)} | {len(rounds)} | {median(rounds):,.0f} | {max(rounds):,} | {halved} |")
    print("The worst:", max(results, key=lambda each: each.rounds or np.inf))


if __name__ == "__main__":
    main()
