"""A run folder of each released format opens, whole. The fixtures are never made again."""

import json
import shutil

import pytest
from reference import DISPATCH_PRICE
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd
from qdpd.store.records import FORMAT_VERSION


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


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": FORMAT_VERSION + 1}))
    with pytest.raises(qdpd.InputError, match="Upgrade qdpd"):
        qdpd.load(tmp_path)
