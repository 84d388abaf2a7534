"""Theorems 1 and 2, against values worked out apart from this code, and against runs."""

import shlex
from math import exp, log2, sqrt

import numpy as np
import pytest
from support import qdpd as command
from support import qdpd_json

import qdpd

GIVEN = {"sigma_2": 800, "sigma_N": 800, "m_f": 1600, "kappa": 0.0025, "beta": 0.5, "M": 5, "M1": 2.5, "M2": 600}
GIVES = {
    "eta": 12.5,
    "rho": 193.14453810156607,
    "T": 0.00045888128883007825,
    "M0": 1219.148385623731,
    "l0": 1.259459640455947,
    "L": 1936,
}


def test_theorem_1_gives_the_known_values_and_the_scenario_holds_them():
    report = qdpd.check("theorem-1")
    theorem = report["theorem_1"]
    assert theorem["holds"]
    assert {key: theorem[key] for key in GIVEN | GIVES} == pytest.approx(GIVEN | GIVES, rel=1e-9)
    for key in ("algorithm.period", "algorithm.gain", "quantizer.levels", "quantizer.step", "quantizer.decay"):
        assert report["parameters"][key] == pytest.approx(theorem["settings"][key], rel=1e-9)


@pytest.mark.slow
def test_its_run_never_clips_and_keeps_the_promised_rate():
    run = qdpd.run("theorem-1", engine="memory")
    assert run.status == "converged"
    assert not any(frame.clipped for frame in run.frames())
    trace = run.trace
    promised = GIVES["M0"] * sqrt((1600 + 6 * 800) / (3 * 800)) * np.exp(-6.25 * trace.time)
    assert (np.linalg.norm(trace.x[:, :, 0] - 2.5, axis=1) <= promised).all()
    assert -np.polyfit(trace.time[100:], np.log(trace.error[100:]), 1)[0] == pytest.approx(6.25, rel=0.03)


@pytest.mark.slow
def test_the_printed_command_runs_the_theorems_values():
    text = command("check", "theorem-1", "--set", "network.weight=150", "--set", "stop.tolerance=1e-2").stdout
    words = shlex.split(next(line for line in text.splitlines() if "qdpd run" in line))
    summary = qdpd_json(*words[1:], "--engine", "memory")
    theorem = qdpd.check("theorem-1", network={"weight": 150})["theorem_1"]
    assert summary["status"] == "converged"
    assert summary["period"] == theorem["T"] != pytest.approx(GIVES["T"])
    assert not any(frame.clipped for frame in qdpd.load(summary["folder"]).frames())


@pytest.mark.parametrize("topology", ["ring", "path", "star", "complete"])
def test_no_unweighted_graph_meets_the_conditions(topology):
    report = qdpd.check("theorem-1", network={"topology": topology, "weight": 1})
    theorem = report["theorem_1"]
    assert not theorem["holds"]
    assert not report["theorem_2"]["holds"]
    assert theorem["T"] is theorem["settings"] is None
    first, second = theorem["conditions"]
    assert second["left"] == pytest.approx(1.5 + 4 * report["kappa"] ** 2 * (1600 + 6 * report["sigma_N"]))
    assert first["left"] > first["right"] == 1
    assert second["left"] > second["right"] == 3


def test_a_smaller_beta_is_taken_where_a_half_would_fail():
    theorem = qdpd.check("theorem-1", network={"weight": 80})["theorem_1"]
    assert theorem["holds"]
    assert theorem["beta"] < 0.5
    assert theorem["kappa"] ** 2 * (theorem["m_f"] + 4 * theorem["sigma_N"]) > 1 / 8


def test_theorem_2s_bounds():
    theorem = qdpd.check("theorem-1")["theorem_2"]
    assert theorem["bandwidth"] == pytest.approx(log2(1936) / GIVES["T"])
    assert theorem["C0"] == pytest.approx(1.442695 * 184.671 + 600.472 * 5.304006, rel=1e-4)
    assert theorem["C1"] == pytest.approx(2.652003 * 0.9 / (193.14454 * 25), rel=1e-4)
    assert theorem["lower_bound_as_printed"] == pytest.approx(exp(6.25) * 1.442695)
    assert theorem["lower_bound"] == pytest.approx(log2(exp(6.25)))
    assert theorem["proof_period"]["T"] > GIVES["T"]
    assert not theorem["proof_period"]["holds"]


@pytest.mark.slow
def test_the_free_constants_enter_as_printed():
    chosen = ("--constant", "c1=0.2", "--constant", "c2=0.7", "--constant", "beta=0.25", "--constant", "rho_0=4")
    report = qdpd_json("check", "theorem-1", *chosen)
    first, second = report["theorem_1"], report["theorem_2"]
    assert (first["eta"], first["c1"], first["c2"], second["rho_0"]) == pytest.approx((6.25, 0.2, 0.7, 4))
    assert np.expm1(1.618034 * 800 * first["T"]) * np.expm1(3.125 * first["T"]) * first["rho"] == pytest.approx(0.2)
    assert second["C1"] == pytest.approx((1.5 - log2(0.7)) * 1.4 / (first["rho"] * 4 * 6.25))
    for bad, says in (({"c1": 0.6}, r"c1 \+ c2 < 1"), ({"rho_0": 1}, "above 1"), ({"bta": 0.1}, "Did you mean 'beta'")):
        with pytest.raises(qdpd.InputError, match=says):
            qdpd.check("theorem-1", constants=bad)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "option"),
    [
        (("theorem-1", "--set", "network.weight=1"), "--set"),
        (("theorem-1", "--set", "network.weight=1e5", "--set", "network.topology=path"), "--set"),
        (("theorem-1", "--set", "network.weight=1", "--constant", "beta=0.99"), "--constant"),
        (("dispatch",), "--constant"),
    ],
)
def test_following_the_advice_makes_theorem_1_apply_and_its_run_never_clips(scenario, option):
    advice = next(line for line in command("check", *scenario).stdout.splitlines() if ": add --" in line).split()[-2:]
    assert advice[0] == option
    text = command("check", *scenario, *advice).stdout
    words = shlex.split(next(line for line in text.splitlines() if "qdpd run" in line))
    summary = qdpd_json(*words[1:], "--engine", "memory", "--set", "stop.rounds=500", "--set", "stop.tolerance=0")
    assert summary["rounds"] == 500 and not any(frame.clipped for frame in qdpd.load(summary["folder"]).frames())


@pytest.mark.slow
def test_where_no_weight_is_named_none_works():
    assert qdpd.check("dispatch")["theorem_1"]["weight_needed"] is None
    for weight in np.geomspace(0.1, 1e4, 6):
        assert not qdpd.check("dispatch", network={"weight": weight})["theorem_1"]["holds"]
