"""The paper's example, against values worked out apart from this code."""

import hashlib
import os
import struct

import numpy as np
import pytest
from reference import PAPER_START, TABLE_1, TIE_FREE_CODES, TIE_FREE_X, UNQUANTIZED_X
from support import is_running, qdpd_json, settings
from support import qdpd as command

import qdpd

TIE_FREE = {"algorithm": {"dual_start": "zero"}, "stop": {"rounds": 1000, "tolerance": 0}}


def codes_by_round(run):
    found = {}
    for frame in run.frames():
        found.setdefault(frame.round, []).append(frame.codes)
    return found


def test_twelve_processes_converge_to_zero():
    summary = qdpd_json("run", "paper", "--out", "run")
    assert summary["status"] == "converged"
    assert np.linalg.norm(summary["x_agents"]) == pytest.approx(summary["error"], rel=1e-6)
    assert summary["error"] < 1e-7
    assert summary["digest"].startswith("ba70cde202928431")
    assert len(set(summary["pids"]) - {os.getpid()}) == 12
    assert not any(map(is_running, summary["pids"]))
    assert summary["traffic"]["formula_bits"] == pytest.approx(12.13, abs=0.005)
    assert summary["traffic"]["code_bits_total"] == 12 * (14 + 13 * (summary["rounds"] - 1))
    assert summary["traffic"]["link_bytes_total"] == 24 * 2 * (summary["rounds"] + 1)
    run = qdpd.load("run")
    assert np.abs(run.trace.sent["lambda"].sum(axis=1)).max() < 1e-11
    assert run.verify()["ok"]


@pytest.mark.slow
@pytest.mark.parametrize(("packing", "engine"), [("radix", "processes"), ("fixed", "memory"), ("prefix", "processes")])
def test_codes_and_digest_are_the_reference_ones_in_every_packing(packing, engine):
    run = qdpd.run("paper", quantizer={"step": 0.83, "packing": packing}, engine=engine, **TIE_FREE)
    codes = codes_by_round(run)
    assert {k: codes[k] for k in TIE_FREE_CODES} == TIE_FREE_CODES
    assert run.x_agents[:, 0] == pytest.approx(TIE_FREE_X, abs=1e-12)
    assert (
        run.digest
        == hashlib.sha256(b"".join(struct.pack("<2q", *pair) for k in codes for pair in codes[k])).hexdigest()
    )
    assert run.digest.startswith("37f9984731e59f1a")
    assert run.traffic.code_bits == {"radix": 13, "fixed": 14}.get(packing, pytest.approx(3.2, abs=0.3))


@pytest.mark.slow
def test_the_integrator_gives_the_reference_codes_from_a_gradient_alone():
    def cost(agent):
        a, b, c, d = TABLE_1[agent - 1]
        return lambda x: 2 * a * np.maximum(x - b, 0) + 2 * c * np.minimum(x + d, 0)

    run = qdpd.run(
        network={"topology": "ring", "agents": 12, "weight": 1},
        problem={"cost": cost, "start": PAPER_START},
        algorithm={"gain": 1},
        quantizer={"range": "geometric", "levels": 68, "step": 0.83, "decay": 0.0017},
        stop={"rounds": 501, "tolerance": 0},
        engine="memory",
    )
    codes = codes_by_round(run)
    assert all(codes[k] == expected for k, expected in TIE_FREE_CODES.items() if k <= 500)


@pytest.mark.slow
def test_unquantized_states_are_the_reference_ones():
    run = qdpd.run("paper", quantizer={"range": "none"}, stop={"rounds": 8000, "tolerance": 0}, engine="memory")
    for rounds, expected in UNQUANTIZED_X.items():
        assert run.trace.x[run.trace.rounds == rounds].ravel() == pytest.approx(expected, abs=1e-12, rel=1e-9)
    assert (run.traffic.code_bits, run.traffic.formula_bits) == (128, None)


@pytest.mark.slow
def test_the_printed_decay_saturates_and_says_what_to_change():
    done = command("run", "paper-as-printed", code=3)
    assert "saturated" in done.stdout
    assert "at round 68" in done.stderr
    assert "quantizer.decay" in done.stderr


def test_a_far_start_that_clips_for_a_while_is_not_saturated():
    run = qdpd.run("paper", quantizer={"step": 0.1}, stop={"rounds": 600, "tolerance": 0}, engine="memory")
    assert run.status == "round-limit"
    assert sum(frame.clipped for frame in run.frames(rounds=range(5))) > 10
    assert run.error < 2


@pytest.mark.slow
def test_a_fixed_range_reaches_only_a_neighbourhood():
    changes = settings(quantizer__range="fixed", stop__rounds=3000)
    summary = qdpd_json("run", "paper", "--engine", "memory", *changes, code=3)
    assert summary["status"] == "round-limit"
    assert 0.01 < summary["error"] < 3
    assert "quantizer.range" in summary["message"]
