"""A sweep counts all the bits that were sent, keeps no ignored column, and continues one of the first format."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, qdpd_json

import qdpd

pytestmark = pytest.mark.slow


def test_the_table_and_the_figure_count_retransmissions():
    sweep = qdpd.sweep("dispatch", vary={"link.loss": [0, 0.1]}, accuracy=1e-4, jobs=1)
    clean, lossy = sweep.rows
    assert clean.code_bits_to_accuracy == lossy.code_bits_to_accuracy and clean.resent_bits_to_accuracy == 0
    # A packet that is lost one time in ten is sent 1/0.9 times on average. Requests and needless repeats add to that.
    share, traffic = lossy.resent_bits_to_accuracy / lossy.code_bits_to_accuracy, qdpd.load(lossy.folder).traffic
    frames = lossy.rounds * qdpd.load(lossy.folder).summary["links"]
    assert share > 1 / 9 and share == pytest.approx(traffic.packets_sent / frames - 1, rel=0.2)
    lines = sweep.plot("bits").axes[0].lines
    for row, line in zip(sweep.rows, lines, strict=False):
        total = row.code_bits_to_accuracy + row.resent_bits_to_accuracy + row.tuning_bits
        assert row.total_bits_to_accuracy == total and f"{round(total):,}" in sweep.table()
        assert line.get_xdata()[np.flatnonzero(line.get_ydata() >= 1e-4)[-1] + 1] == pytest.approx(total, rel=0.02)
    inspected = qdpd_json("inspect", lossy.folder, "--accuracy", "1e-4")
    assert str(lossy.total_bits_to_accuracy) in json.dumps(inspected)


def test_a_sweep_of_format_1_opens_verifies_and_goes_on():
    with zipfile.ZipFile(ROOT / "tests/fixtures/sweep-1.zip") as archive:
        archive.extractall()
    before = qdpd.load("sweep").rows
    assert [row.status == "interrupted" for row in before] == [False, False, True, True]
    assert all(qdpd.load(row.folder).verify()["ok"] for row in before[:3])
    with pytest.raises(qdpd.InputError, match="whose scenario changed"):
        qdpd.sweep("lossy.toml", quantizer={"levels": 64}, out="sweep")
    clean, lossy, worse, _ = qdpd.sweep("lossy.toml", out="sweep").rows
    assert lossy.total_bits_to_accuracy == before[1].total_bits_to_accuracy and worse.digest == clean.digest
    assert 0 == clean.resent_bits_to_accuracy < lossy.resent_bits_to_accuracy < worse.resent_bits_to_accuracy


def test_an_ignored_column_of_a_varied_table_reaches_no_file():
    tables = [np.column_stack([np.full(12, 987654.0), np.arange(12.0), np.arange(12.0) ** power]) for power in (1, 2)]
    problem, ring = {"cost": "least-squares", "ignore": [1]}, {"topology": "ring", "agents": 3}
    sweep = qdpd.sweep(network=ring, problem=problem, stop={"rounds": 5}, vary={"problem.data": tables}, out="out")
    assert [row.name for row in sweep.rows] == ["data=ndarray #1", "data=ndarray #2"]
    stored = b"".join(path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
    assert b"987654.0" not in stored and np.float64(987654).tobytes() not in stored


@pytest.mark.parametrize("jobs", [0, 1.5])
def test_jobs_must_be_a_count(jobs):
    with pytest.raises(qdpd.InputError, match="--jobs is"):
        qdpd.sweep("dispatch", jobs=jobs)
