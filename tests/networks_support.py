"""Independent answers for dispatch, and short ways to run it on an odd network."""

import tempfile
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.optimize import brentq
from support import ROOT

import qdpd

GENERATORS = np.loadtxt(ROOT / "scenarios/bundled/generators.csv", delimiter=",", skiprows=1)
UNBALANCED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 2), (0, 3), (4, 0)])
METHODS = ["qdpd", "edge-admm", "push-pull"]
HARSH = {"wait": False, "loss": 0.3, "jitter": 0.25}
"""At the default period, that is delays of 0 to 5 rounds."""


def outputs(prices, rows=slice(None)):
    c2, c1, pmin, pmax = GENERATORS[rows].T
    return np.clip((prices - c1) / (2 * c2), pmin, pmax)


def price(demand=283.4, without=()):
    rows = [row for row in range(6) if row + 1 not in without]
    return brentq(lambda x: outputs(x, rows).sum() - demand, 0, 100, xtol=1e-14)


def speeds(agents, seed):
    return np.random.default_rng(seed).uniform(1, 3, agents).tolist()


def run(method="qdpd", scenario="dispatch", engine="memory", algorithm=(), out=None, **tables):
    with warnings.catch_warnings(action="ignore"):
        out = out or Path(tempfile.mkdtemp(dir="."))
        return qdpd.run(scenario, algorithm={"name": method, **dict(algorithm)}, engine=engine, out=out, **tables)


def assert_right(done, answer=None):
    assert done.status == "converged", done.message
    assert np.abs(done.x - (price() if answer is None else answer)).max() < 1e-7 * np.linalg.norm(done.x)
    assert done.verify()["problem"] is None
