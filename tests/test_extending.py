"""Each kind of part can be built in by one new file and one line in a table, as docs/architecture.md says.

The parts in tests/extensions are added to a copy of the package, and then used through its command.
"""

import json
import os
import shutil
import sys
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np
import pytest
from reference import DISPATCH_PRICE
from scipy.optimize import minimize_scalar
from support import ROOT, qdpd, qdpd_json, settings

from qdpd.agent.algorithms import ALGORITHMS
from qdpd.agent.costs import COSTS
from qdpd.agent.plugins.adapters import UserMethod
from qdpd.protocol.quantizers import RANGES

ADDITIONS = {  # The file that it becomes, its table's file, and its entry there.
    "extra": ("agent/algorithms/extra.py", "agent/algorithms/__init__.py", '"extra": Extra'),
    "log_cosh": ("agent/costs/log_cosh.py", "agent/costs/__init__.py", '"log-cosh": LogCosh'),
    "staircase": ("protocol/quantizers/staircase.py", "protocol/quantizers/__init__.py", '"staircase": Staircase'),
    "datagrams": ("agent/links/datagrams.py", "agent/links/__init__.py", '"datagrams": Datagrams()'),
    "can": ("agent/links/can.py", "agent/links/__init__.py", '"can": Can()'),
    "trilateration": (
        "scenarios/problems/trilateration.py",
        "scenarios/problems/__init__.py",
        '"trilateration": Trilateration',
    ),
}


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Options with which `qdpd` runs from the extended copy."""
    package = shutil.copytree(ROOT / "qdpd", tmp_path_factory.mktemp("site") / "qdpd")
    for folder in ("agent", "analysis", "cli", "coordinator", "protocol", "scenarios", "store"):
        shutil.copytree(ROOT / folder, package / folder)
    for name, (file, table, entry) in ADDITIONS.items():
        shutil.copy(ROOT / f"tests/extensions/{name}.py", package / file)
        text = (package / table).read_text("utf-8").replace("\n}", f"\n    {entry},\n}}")
        (package / table).write_text(f"from .{name} import {entry.split()[-1].rstrip('()')}\n{text}", "utf-8")
    for file, name in (("scenarios/auto/rules.py", "extra_rule"), ("protocol/coding/packing.py", "changes")):
        with (package / file).open("a", encoding="utf-8") as grown:
            grown.write((ROOT / f"tests/extensions/{name}.txt").read_text("utf-8"))
    return {"env": os.environ | {"PYTHONPATH": os.pathsep.join([str(package.parent), *filter(None, sys.path)])}}


@pytest.mark.slow
def test_a_new_method_is_tuned_checked_run_and_resumed(extended):
    method = settings(algorithm__name="extra")
    predicted = qdpd_json("check", "dispatch", *method, **extended)
    assert predicted["stable"] and predicted["parameters"]["algorithm.stride"] > 0
    qdpd("run", "dispatch", *method, *settings(stop__rounds=60), "--out", "run", code=3, **extended)
    summary = qdpd_json("resume", "run", *settings(stop__rounds=20_000), "--engine", "memory", **extended)
    assert (summary["status"], summary["x"]) == ("converged", pytest.approx([DISPATCH_PRICE], rel=1e-7))
    assert (
        "algorithm.stride"
        in qdpd("run", "dispatch", *method, "--set", "algorithm.stride=-1", code=2, **extended).stderr
    )


@pytest.mark.slow
def test_a_new_cost_gets_its_own_key(extended):
    target = np.array([0.0, 1.0, 1.5, 9.0, 30.0, 2.0])
    Path("rows.csv").write_text("one,y\n" + "".join(f"1,{y}\n" for y in target))
    problem = 'cost = "log-cosh"\ndata = "rows.csv"\nwidth = 4\nstandardize = false\nintercept = false'
    Path("s.toml").write_text(f'[network]\ntopology = "ring"\nagents = 3\n[problem]\n{problem}\n')
    best = minimize_scalar(lambda w: np.log(np.cosh((w - target) / 4)).sum(), bracket=(0, 9), tol=1e-12).x
    assert qdpd_json("run", "s.toml", "--engine", "memory", **extended)["x"] == pytest.approx([best], rel=1e-6)


@pytest.mark.slow
def test_a_new_kind_of_problem_reads_its_own_file_and_gives_its_own_answer(extended):
    target, places = np.array([3.0, -2.0]), [(0, 0), (10, 0), (0, 10), (10, 12), (-4, 5)]
    rows = [f"{east},{north},{np.hypot(*(target - (east, north))) / 340}" for east, north in places]
    Path("beacons.csv").write_text("\n".join(["east,north,seconds", *rows]))
    problem = 'cost = "trilateration"\ndata = "beacons.csv"\nwave_speed = 340'
    Path("s.toml").write_text(f'[network]\ntopology = "ring"\n[problem]\n{problem}\n[stop]\nrounds = 50\n')
    assert "The target" in qdpd("run", "s.toml", "--out", "run", code=3, **extended).stdout
    Path("beacons.csv").unlink()
    summary = qdpd_json("resume", "run", *settings(stop__rounds=50_000), "--engine", "memory", **extended)
    assert summary["position"] == pytest.approx({"east": 3.0, "north": -2.0}, rel=1e-6)
    assert qdpd_json("inspect", "run", "--verify", **extended)["verify"]["ok"]
    qdpd("report", "run", "--out", "page", **extended)
    assert "The target" in Path("page/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_new_range_and_a_packing_that_remembers_survive_a_resume_and_verify(extended):
    chosen = settings(quantizer__range="staircase", quantizer__every=40, quantizer__levels=16, stop__tolerance=0)
    plain = qdpd_json("run", "dispatch", *chosen, *settings(stop__rounds=130), "--engine", "memory", **extended)
    qdpd(
        "run", "dispatch", *chosen, *settings(stop__rounds=70, quantizer__packing="changes"), "--out", "run", **extended
    )
    resumed = qdpd_json("resume", "run", *settings(stop__rounds=130), **extended)
    assert resumed["digest"] == plain["digest"]
    found = qdpd_json("inspect", "run", "--verify", "--accuracy", "0.1", **extended)
    frames = qdpd_json("inspect", "run", "--frames", "--agent", "2", **extended)
    assert found["verify"]["ok"] and found["accuracy"]["reached"]
    assert [frame["step"][0] / frames[0]["step"][0] for frame in frames] == [0.5 ** (k // 40) for k in range(130)]
    same = [frame["bits"] == "1" for frame in frames[1:]]
    assert any(same) and same == [a["codes"] == b["codes"] for a, b in pairwise(frames)]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qdpd", "alternating-admm"])
def test_a_new_link_that_loses_packets_gives_the_same_digest(extended, method):
    run = ("run", "dispatch", *settings(algorithm__name=method, stop__rounds=70, stop__tolerance=0))
    summary = qdpd_json(*run, *settings(link__medium="datagrams"), "--out", "run", **extended)
    assert summary["digest"] == qdpd_json(*run, "--engine", "memory")["digest"]
    assert summary["traffic"]["resent_bytes_total"] > 0
    assert qdpd_json("inspect", "run", "--verify", **extended)["verify"]["ok"]


CAN_RUNS = {
    "broadcast": ("dispatch",),
    "per link": ("dispatch", *settings(algorithm__name="edge-admm")),
    "in pieces": ("diabetes", *settings(network__agents=4, quantizer__range="none")),
}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["processes", "memory"])
@pytest.mark.parametrize("name", CAN_RUNS)
def test_a_new_shared_medium_gives_the_same_digest_and_a_ledger_that_adds_up(extended, name, engine):
    run = ("run", *CAN_RUNS[name], *settings(stop__rounds=20, stop__tolerance=0))
    on_can = settings(link__medium="can", link__loss=0.1)
    summary = qdpd_json(*run, *on_can, "--engine", engine, "--out", "run", **extended)
    on_perfect_link = qdpd_json(*run, *settings(algorithm__period=summary["period"]), "--engine", "memory")
    assert summary["digest"] == on_perfect_link["digest"]
    found = qdpd_json("inspect", "run", "--verify", **extended)
    parts = {part: size for part, size in found["ledger"]["parts"].items() if size}
    assert found["verify"]["ok"] and parts["resent"] == summary["traffic"]["resent_bytes_total"]
    assert found["ledger"]["start_and_stop_bits"] is None  # Those are a serial line's.
    if engine == "processes":
        assert sum(parts.values()) == pytest.approx(summary["traffic"]["wire_bytes_total"])
    if name == "broadcast":  # A frame of one byte in 11 of CAN's, once for all neighbours.
        assert sum(parts.values()) - parts["resent"] == 12 * 6 * 20


@pytest.mark.slow
def test_a_new_shared_medium_is_budgeted_refused_and_joined_by_what_it_declares(extended, commands):
    can = ("dispatch", *settings(link__medium="can"))
    predicted = qdpd_json("check", *can, **extended)
    assert predicted["parameters"]["algorithm.period"] == pytest.approx(1.05 * 6 * 12 * 8 / 125_000)
    assert "link.guard" in qdpd("check", *can, *settings(link__guard=0.1), code=2, **extended).stderr
    too_many = ("diabetes", *settings(link__medium="can", network__agents=200))
    assert "most 127 agents" in qdpd("check", *too_many, code=2, **extended).stderr

    Path("bus").mkdir()
    coordinator = commands.qdpd(
        "coordinator", *can, "--listen", "127.0.0.1:0", "--token-file", "token", "--json", **extended
    )
    join = ("agent", "--token-file", "token", "--id", "1", "--count", "6")
    assert "--device" in qdpd(*join, code=2, **extended).stderr
    qdpd(*join, "--device", "bus/{id}", **extended)
    assert json.loads(coordinator.ends_with(0).out)["x"] == pytest.approx([DISPATCH_PRICE], rel=1e-6)


def test_parts_that_share_a_key_declare_it_alike():
    for kinds in (COSTS.values(), RANGES.values(), [*ALGORITHMS.values(), UserMethod]):
        declared = defaultdict(list)
        for key in (key for kind in kinds for key in msgspec.structs.fields(kind.parameters)):
            declared[key.name].append((key.type, key.default))
        assert all(each == found[0] for found in declared.values() for each in found), declared
