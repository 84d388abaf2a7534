"""A run folder of each released format opens, whole. The fixtures are never made again."""

import hashlib
import json
import shutil

import pytest
from reference import DISPATCH_PRICE
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd
from qdpd.store.log.records import FORMAT_VERSION


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_released_run_folder_opens_verifies_reports_and_resumes(version):
    shutil.copytree(ROOT / f"tests/fixtures/format-{version}", "run")
    run = qdpd.load("run")
    assert run.verify() == {"ok": True, "frames": 6 * 40, "traced_rounds": 40, "problem": None}
    assert sum(len(frame.bits) for frame in run.frames()) == run.traffic.code_bits_total
    assert sum(run.ledger()["parts"].values()) == run.traffic.wire_bytes_total
    assert run.trace.x[-1].tolist() == run.x_agents.tolist()
    command("report", "run")
    assert qdpd.run("run/scenario.toml", engine="memory").digest == run.digest
    resumed = qdpd_json("resume", "run", "--engine", "memory", *settings(stop__rounds=5000, stop__tolerance=1e-8))
    assert resumed["x"] == pytest.approx([DISPATCH_PRICE], rel=1e-6)
    assert set(run.summary) <= set(resumed)
    assert set(run.summary["traffic"]) <= set(resumed["traffic"])


@pytest.mark.slow
def test_a_folder_with_a_stream_for_each_link_opens_verifies_and_resumes():
    shutil.copytree(ROOT / "tests/fixtures/format-2-per-link", "run")
    run = qdpd.load("run")
    assert run.verify()["ok"] and sum(len(frame.bits) for frame in run.frames()) == run.traffic.code_bits_total
    resumed = qdpd_json("resume", "run", *settings(stop__rounds=90))
    assert resumed["digest"] == qdpd.run("run/scenario.toml", engine="memory").digest and resumed["absent"] == [6]


LATER = [
    ("edge-admm", "auto", "auto", "dfb7c56bca3d"),
    ("push-pull", "auto", "auto", "ac39e8e7c3b9"),
    ("self-tuning-admm", "auto", "auto", "e2dfa06188df"),
    ("qdpd", "tracking", "arithmetic", "25ce88288f7f"),
    ("admm", "top-k", "auto", "c2688dcedb2d"),
    ("lead", "rand-k", "auto", "f8e4b2039a85"),
]


def bytes_sent(method, name, packing):
    """Few rounds, so that the last bits of this machine's arithmetic decide no code."""
    problem = {"cost": lambda i: lambda x: [1.1, 0.31, 0.073] * x - [i, -0.7 * i * i, 1.3], "dimension": 3}
    tables = {
        "problem": problem,
        "quantizer": {"range": name, "packing": packing},
        "stop": {"rounds": 25, "tolerance": 0},
    }
    run = qdpd.run(network={"topology": "path", "agents": 3}, algorithm={"name": method}, **tables, engine="memory")
    codes = [(frame.codes, getattr(frame, "indices", None)) if frame.side else frame.hex for frame in run.frames()]
    return hashlib.sha256(json.dumps(codes).encode()).hexdigest()[:12]


@pytest.mark.parametrize(("method", "name", "packing", "pinned"), LATER)
def test_the_methods_and_ranges_that_came_with_format_2_keep_their_codes(method, name, packing, pinned):
    assert bytes_sent(method, name, packing) == pinned


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": FORMAT_VERSION + 1}))
    with pytest.raises(qdpd.InputError, match="Upgrade qdpd"):
        qdpd.load(tmp_path)
