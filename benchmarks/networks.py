"""Prints the rounds to a relative error of 1e-8 without waiting, in simulated time. docs/networks.md has the table.

    python benchmarks/networks.py [SCENARIO:METHOD[:AGENTS] ...]

QDPD on `diabetes` takes about 25 minutes for each seed, or one minute with 4 agents.
"""

import sys
import tempfile
from statistics import median
from typing import Any

import numpy as np

import qdpd

SEEDS = 10
CASES = [f"{scenario}:{method}" for scenario in ("dispatch", "diabetes") for method in ("edge-admm", "qdpd")]


def rounds(scenario: str, method: str, agents: int, link: dict[str, Any], speeds: Any = 1.0) -> int | None:
    with tempfile.TemporaryDirectory() as folder:
        run = qdpd.run(
            scenario,
            network={"agents": agents, "speeds": speeds},
            algorithm={"name": method},
            link={"wait": False, **link},
            stop={"tolerance": 1e-9},
            engine="memory",
            out=folder,
        )
        reached: int | None = run.cost_of(1e-8)["round"] if run.status == "converged" else None
        return reached


def main() -> None:
    for case in sys.argv[1:] or CASES:
        scenario, method, *given = case.split(":")
        agents, reached = int(given[0]) if given else qdpd.plan(scenario).agents, []
        print(case, "perfect link:", rounds(scenario, method, agents, {}), flush=True)
        print(case, "30% loss:", rounds(scenario, method, agents, {"loss": 0.3}), flush=True)
        for seed in range(SEEDS):
            speeds = np.random.default_rng(seed).uniform(1, 3, agents)
            found = rounds(scenario, method, agents, {"loss": 0.3, "jitter": 0.25, "seed": seed}, speeds)
            print(case, f"with speeds and delays too, seed {seed}:", found, flush=True)
            reached += [found] if found else []
        print(case, f"{len(reached)} of {SEEDS} seeds; median", median(reached) if reached else None, flush=True)


if __name__ == "__main__":
    main()
