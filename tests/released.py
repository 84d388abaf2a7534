"""What release 0.1 (commit 98807b4) did, for tests/test_released.py to hold every later one to.

Run with that release installed, this file wrote fixtures/release-0.1/pins.json and folders.zip. They are never
made again. parameters.json beside them has the automatic parameters that the release chose for each run, which later
releases may choose differently. This file uses only the public API and the command, so the same code observes both
sides.
"""

import hashlib
import json
import os
import platform
import shutil
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import typer
from support import ROOT, qdpd_json

import qdpd

FIXTURES = ROOT / "tests/fixtures/release-0.1"
PARAMETERS = json.loads((FIXTURES / "parameters.json").read_text())
METHODS = ["qdpd", "gradient-tracking", "nids", "lead", "choco", "admm", "alternating-admm"]
RANGES = ["adaptive", "pooled", "geometric", "fixed", "norm", "none"]
PACKINGS = ["radix", "fixed", "prefix"]
ROUNDS, FOLDER_ROUNDS = 30, 12

_ROWS = np.arange(1.0, 25.0)
FEATURES = np.column_stack([_ROWS * 7 % 11, _ROWS * 5 % 13 / 4])
TARGET = FEATURES @ [0.5, -2.0] + _ROWS % 3


def _samples(cost, **more):
    target = _ROWS % 5 < 2 if cost == "logistic" else TARGET
    problem = {"cost": cost, "data": (FEATURES, target), "start": "random", **more}
    return {"network": {"topology": "star", "agents": 4}, "problem": problem}


def _own(file, name):
    return f"{FIXTURES / file}.py:{name}"


def cases():
    """By name, the keywords of `qdpd.run`."""
    found = {}
    for method, kind in product(METHODS, RANGES):
        chosen = {"algorithm": {"name": method}}
        for packing in PACKINGS:
            quantizer = {"range": kind, "levels": 5, "packing": packing}
            found[f"dispatch {method} {kind} {packing}"] = {"scenario": "dispatch", "quantizer": quantizer, **chosen}
        if kind != "none":  # Its codes hold the last bit of each sum, which differs between processors.
            found[f"least-squares {method} {kind}"] = (
                _samples("least-squares") | {"quantizer": {"range": kind}} | chosen
            )
    for method in ("admm", "alternating-admm"):
        # They soon send differences so small that those last bits reach the float32 beside the codes.
        found[f"least-squares {method} norm"]["stop"] = {"rounds": 8}
    for method, levels in product(METHODS, (2, 3)):
        chosen = {"algorithm": {"name": method}, "quantizer": {"levels": levels}}
        found[f"logistic {method} {levels}"] = _samples("logistic", l2=0.1) | chosen
        found[f"huber {method} {levels}"] = _samples("huber", delta=2.0, standardize=levels == 2) | chosen
    found |= {name: {"scenario": name} for name in ("paper", "paper-as-printed", "theorem-1")}
    found["link.rate"] = {"scenario": "dispatch", "link": {"rate": 9600, "shared": True}}
    found["code_rate"] = {"scenario": "paper", "algorithm": {"code_rate": 70}}
    ring = {"network": {"topology": "ring", "agents": 5}}
    closed = {"cost": _own("every_member", "ClosedForms"), "params": {"height": 2.5}}
    for method in ("qdpd", "admm"):
        chosen = ring | {"algorithm": {"name": method}}
        found[f"plug-in cost {method}"] = chosen | {"problem": {"cost": _own("own_cost", "Distance")}}
        found[f"plug-in closed forms {method}"] = chosen | {"problem": closed}
    found["plug-in on rows"] = _samples(_own("every_member", "on_rows"))
    for file, name in (
        ("own_quantizer", "ScaledSign"),
        ("event_triggered", "EventTriggered"),
        ("every_member", "Dithered"),
    ):
        found[f"plug-in {name}"] = {"scenario": "dispatch", "quantizer": {"range": _own(file, name), "levels": 9}}
    for file, name in (("own_algorithm", "Extra"), ("every_member", "InTurns"), ("every_member", "Differences")):
        algorithm = {"name": _own(file, name), "code_rate": 50}
        found[f"plug-in {name}"] = ring | {"problem": {"cost": _own("own_cost", "Distance")}, "algorithm": algorithm}
    return {name: _with_released_parameters(name, keywords) for name, keywords in found.items()}


def _with_released_parameters(name, keywords):
    """No parameter depends on the packing, and the scenarios that are not listed leave nothing automatic."""
    without_packing = name.rpartition(" ")[0] if name.startswith("dispatch") else name
    for setting, value in PARAMETERS.get(without_packing, {}).items():
        table, key = setting.split(".")
        keywords = keywords | {table: {key: value} | keywords.get(table, {})}
    return keywords


def folder_cases():
    """Between them, every kind of state that a checkpoint can hold."""
    names = [f"least-squares {method} {kind}" for method, kind in zip(METHODS, [*RANGES[:5], *RANGES], strict=False)]
    scalars = ["dispatch qdpd none fixed", "dispatch admm pooled prefix", "paper", "link.rate", "logistic qdpd 3"]
    return [*names, *scalars, "plug-in closed forms qdpd", "plug-in Dithered", "plug-in InTurns"]


def run_case(keywords, rounds=ROUNDS, engine="memory", out=None):
    stop = {"rounds": rounds, "tolerance": 0, "check_every": 5} | keywords.get("stop", {})
    with warnings.catch_warnings(action="ignore"):
        return qdpd.run(**keywords | {"stop": stop}, engine=engine, out=out or tempfile.mkdtemp(dir="."))


def fingerprint(run):
    """The digest, which no packing changes; and a hash of the very bytes."""
    frames = hashlib.sha256(" ".join(frame.hex for frame in run.frames()).encode())
    return f"{run.digest[:16]} {frames.hexdigest()[:16]}"


def flags():
    from qdpd.cli.main import app

    commands = typer.main.get_command(app).commands
    return sorted(f"{name} {flag}" for name, each in commands.items() for one in each.params for flag in one.opts)


def _paths(value, path):
    if isinstance(value, dict):
        return {path}.union(*(_paths(item, f"{path}.{key}") for key, item in value.items()))
    return {path}.union(*(_paths(item, path) for item in value)) if isinstance(value, list) else {path}


def json_keys():
    memory = ("--engine", "memory", "--set", "stop.rounds=20", "--set", "stop.tolerance=0")
    outputs = {
        "run": [qdpd_json("run", "dispatch", "--out", "keys"), qdpd_json("run", "diabetes", *memory)],
        "refused": qdpd_json("run", "absent", code=2),
        "inspect": qdpd_json("inspect", "keys", "--verify", "--accuracy", "1e-3"),
        "frames": qdpd_json("inspect", "keys", "--rounds", "0:1"),
        "resume": qdpd_json("resume", "keys"),
        "check": [qdpd_json("check", "theorem-1", "--set", "stop.seconds=1"), qdpd_json("check", "dispatch")],
        "sweep": qdpd_json("sweep", "dispatch", "--vary", "quantizer.levels=3,4"),
    }
    return sorted(set().union(*(_paths(value, name) for name, value in outputs.items())))


def scenario_keys():
    from qdpd.scenarios.loading import TABLES

    return sorted(f"{name}.{key}" for name, table in TABLES.items() for key in table.__struct_fields__)


def _write_fixtures():
    platform.node = lambda: "fixture"
    every = cases()
    pins = {name: fingerprint(run_case(keywords)) for name, keywords in every.items()}
    found = {"runs": pins, "flags": flags(), "json_keys": json_keys(), "scenario_keys": scenario_keys()}
    (FIXTURES / "pins.json").write_text(json.dumps(found, indent=0) + "\n")
    for name in folder_cases():
        folder = run_case(every[name], FOLDER_ROUNDS, out=Path("folders", name)).folder
        scenario = folder / "scenario.toml"
        scenario.write_text(scenario.read_text().replace(f"{FIXTURES}/", ""))
    shutil.make_archive(FIXTURES / "folders", "zip", "folders")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    _write_fixtures()
