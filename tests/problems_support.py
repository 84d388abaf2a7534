"""Runs a problem in this process, with warnings of the outcome left to the test."""

import tempfile
import warnings
from pathlib import Path

import qdpd

ADMMS = ["admm", "alternating-admm", "self-tuning-admm", "edge-admm"]


def solve(method="self-tuning-admm", agents=4, *, network=None, algorithm=None, engine="memory", more=None, **problem):
    tables = {"network": network or {"topology": "ring", "agents": agents}, "problem": problem, **(more or {})}
    with warnings.catch_warnings(action="ignore"):
        out = tempfile.mkdtemp(dir=Path.cwd())
        return qdpd.run(**tables, algorithm={"name": method, **(algorithm or {})}, engine=engine, out=out)


def solved(*arguments, **keys):
    run = solve(*arguments, **keys)
    assert (run.status, run.summary["doubt"]) == ("converged", None), run.message
    return run


def for_rounds(rounds, **stop):
    return {"stop": {"rounds": rounds, "tolerance": 0, **stop}}


def standardized(features):
    return (features - features.mean(axis=0)) / features.std(axis=0)
