"""The memory engine's rival: QDPD on a ring of scalar quadratics as a plain script, which packs and logs nothing.

python benchmarks/numpy_ring.py AGENTS ROUNDS    prints the seconds that the rounds took
"""

import sys
import time

import numpy as np

SPAN, TOP, FIRST_STEP, DECAY = 0.05, 67, 0.8, 0.0017


def seconds_for(agents: int, rounds: int) -> float:
    rng = np.random.default_rng(1)
    slopes, minima = rng.uniform(0.2, 2, agents), rng.normal(size=agents)
    relaxed, states = np.exp(-SPAN * slopes), np.stack([rng.uniform(-9, 9, agents), np.zeros(agents)])
    decoded, began = np.zeros_like(states), time.process_time()
    for step in (FIRST_STEP * np.exp(-DECAY * np.arange(rounds))).tolist():
        decoded += step * (np.floor((states - decoded) / step + (TOP + 1) / 2).clip(0, TOP) - TOP / 2)
        apart = 2 * decoded - np.roll(decoded, -1, 1) - np.roll(decoded, 1, 1)
        target = minima - (apart[0] + apart[1]) / slopes
        states = np.array([target + relaxed * (states[0] - target), states[1] + SPAN * apart[0]])
    return time.process_time() - began


if __name__ == "__main__":
    print(seconds_for(int(sys.argv[1]), int(sys.argv[2])))
