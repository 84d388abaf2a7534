"""`check`'s predictions, against runs and against closed forms."""

import json
import shutil
from math import cos, pi
from pathlib import Path

import numpy as np
import pytest
from support import qdpd as command
from support import qdpd_json, settings

import qdpd
from qdpd.analysis.saved import SavedRun
from qdpd.analysis.theory import linearization
from qdpd.analysis.theory.study import rates_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

_RANDOM = np.random.default_rng(0)
X = _RANDOM.standard_normal((60, 2)) @ [[1.0, 0.8], [0.0, 0.6]]
Y = X.sum(axis=1) + _RANDOM.standard_normal(60)
EXACT = {"range": "none"}


class Bowl:
    def __init__(self, curvature, centre):
        self.curvature, self.centre, self.dimension = curvature, np.array(centre, float), len(centre)

    def gradient(self, x):
        return self.curvature * (x - self.centre)


def uniform_rate(span, curvature, sigmas):
    """The slowest mode where all agents have one curvature."""
    keep, push = np.exp(-span * curvature), (1 - np.exp(-span * curvature)) / curvature
    maps = [[[keep - push * sigma, -push * sigma], [span * sigma, 1]] for sigma in sigmas]
    return min(span * curvature, -np.log(np.abs(np.linalg.eigvals(maps)).max()))


def run_for(rate, scenario=None, **tables):
    """Until the error has fallen by about e^−24, which is still clear of rounding."""
    return qdpd.run(scenario, engine="memory", stop={"rounds": int(min(24 / rate, 2500)), "tolerance": 0}, **tables)


def measured_rate(run):
    late = run.trace.rounds > run.rounds / 2
    return -np.polyfit(run.trace.rounds[late], np.log(run.trace.error[late]), 1)[0]


def warnings_of(*scenario, **tables):
    return " ".join(qdpd.check(*scenario, **tables)["warnings"])


@pytest.mark.slow
def test_the_papers_example_and_nothing_written():
    report = qdpd_json("check", "paper")
    assert not list(Path().iterdir())
    assert report == qdpd.check("paper")
    expected = {"sigma_2": 2 - 3**0.5, "sigma_N": 4, "m_f": 118, "kappa": 30.9, "predicted_rate": 0.001736}
    assert {key: report[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert report["effective_rate"] == pytest.approx(0.0017)
    assert 0.25 < report["longest_stable_period"] < 0.26
    assert report["stable"] is True
    assert report["warnings"] == []
    assert report["predicted_rounds"] == pytest.approx(11_000, rel=0.2)
    assert report["wire_formula"]["plain_rate"] == pytest.approx(8 * (2 + 2 + 2 * 66) / 0.05)


@pytest.mark.slow
def test_the_text_names_what_fails_and_labels_the_formula():
    text = command("check", "paper-as-printed").stdout
    for words in ("will saturate", "a formula", "wire, plain", "wire, encrypted", "< 3  fails: 542,586 against 3"):
        assert words in text
    assert "quantizer.levels" in command("check", "paper", *settings(quantizer__levels=1), code=2).stderr


CASES = {
    **{f"paper-{period}": {"scenario": "paper", "algorithm": {"period": period}} for period in (0.1, 0.2, 0.25)},
    "dispatch": {"scenario": "dispatch"},
    "least-squares": {
        "network": {"topology": "path", "agents": 4, "weight": 0.03},
        "problem": {"cost": "least-squares", "data": (X, Y)},
    },
    "logistic": {
        "network": {"topology": "star", "agents": 4, "weight": 0.1},
        "problem": {"cost": "logistic", "data": (X, Y > 0), "l2": 0.01},
    },
    "huber": {
        "network": {"topology": "complete", "agents": 3, "weight": 0.2},
        "problem": {"cost": "huber", "data": (X, Y)},
    },
    "repeated-column": {
        "network": {"topology": "ring", "agents": 4, "weight": 0.2},
        "problem": {"cost": "least-squares", "data": (X[:, [0, 1, 1]], Y)},
    },
    "one-agent": {"scenario": "diabetes", "network": {"agents": 1}},
    "own-cost": {
        "network": {"topology": "ring", "agents": 4, "weight": 3.0},
        "problem": {"cost": lambda i: lambda x: np.sinh(x - i / 4)},
    },
    **{
        name: {"scenario": "dispatch", "algorithm": {"name": name}}
        for name in ("gradient-tracking", "nids", "lead", "admm", "alternating-admm")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_predicted_rate_is_an_unquantized_runs(case):
    rate = qdpd.check(**CASES[case], quantizer=EXACT)["predicted_rate"]
    assert measured_rate(run_for(rate, **CASES[case], quantizer=EXACT)) == pytest.approx(rate, rel=0.03)


@pytest.mark.slow
def test_stability_ends_at_the_longest_period():
    fixed = {"network": {"weight": 10.0}, "quantizer": EXACT}
    longest = qdpd.check("dispatch", algorithm={"gain": 1}, **fixed)["longest_stable_period"]
    for share, stable in ((0.97, True), (1.03, False)):
        algorithm = {"gain": 1, "period": share * longest}
        report = qdpd.check("dispatch", algorithm=algorithm, **fixed)
        assert report["stable"] is stable
        assert ("unstable" in " ".join(report["warnings"])) is not stable
        run = qdpd.run("dispatch", engine="memory", algorithm=algorithm, stop={"rounds": 3000}, **fixed)
        assert (run.status == "converged") is stable


@pytest.mark.parametrize("levels", [4, 16, 68])
def test_the_largest_safe_decay_converges_at_that_pace_or_better(levels):
    quantizer = {"range": "geometric", "levels": levels}
    quantizer["decay"] = qdpd.check("dispatch", quantizer=quantizer)["largest_safe_decay"]
    report, run = (
        qdpd.check("dispatch", quantizer=quantizer),
        qdpd.run("dispatch", engine="memory", quantizer=quantizer),
    )
    assert (run.status, report["warnings"]) == ("converged", [])
    assert 0.95 * report["effective_rate"] < measured_rate(run) < report["predicted_rate"]
    assert run.rounds == pytest.approx(report["predicted_rounds"], rel=0.2)
    assert rates_of(SavedRun(run.folder)) == pytest.approx((report["predicted_rate"], report["effective_rate"]))


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"quantizer": {"range": "fixed"}}, "neighbourhood"),
        ({"quantizer": {"step": 1e-5}}, "can travel only"),
        ({"stop": {"rounds": 500}}, "Too few rounds"),
        ({"stop": {"seconds": 0.01}}, "Not one round"),
        ({"stop": {"tolerance": 1e-20}}, "out of reach"),
        ({"algorithm": {"gain": 6}}, "is unstable"),
        ({"algorithm": {"gain": 1e200}}, "is unstable"),
        ({"algorithm": {"name": "nids", "step_size": 100}}, "nids is unstable"),
    ],
)
def test_warnings(tables, words):
    assert words in warnings_of("paper", **tables)


def test_a_budget_gives_the_rounds_that_fit_and_their_error():
    tables = CASES["least-squares"] | {"algorithm": {"code_rate": 120}, "stop": {"seconds": 30}}
    budget, run = qdpd.check(**tables)["budget"], qdpd.run(**tables, engine="memory")
    assert (budget["period"], budget["rounds"]) == (pytest.approx(12 / 120), run.rounds)
    assert 1 / 3 < budget["relative_error"] / run.relative_error < 3
    on_a_link = qdpd.check("paper", link={"rate": 9600})
    assert 0.9 * 9600 < on_a_link["wire_formula"]["encrypted_rate"] <= 9600


@pytest.mark.parametrize("cost", ["logistic", lambda i, features, target: None])
def test_private_rows_leave_the_graph_and_the_wire(cost):
    network = {"topology": "ring", "agents": 4, "weight": 2}
    report = qdpd.check(network=network, problem={"cost": cost, "dimension": 5})
    assert (report["sigma_2"], report["sigma_N"]) == pytest.approx((4, 8))
    assert report["wire_formula"]["code_bits"] == 20
    assert report["m_f"] is report["kappa"] is report["predicted_rate"] is None
    assert "problem.data" in report["notes"][0]


@pytest.mark.parametrize(
    ("gradient", "words"), [(lambda x: 0 * x + 1, "No optimum"), (lambda x: (x - 1) ** 3, "slower than linear")]
)
def test_a_cost_with_no_linear_rate_gets_none(gradient, words):
    report = qdpd.check(network={"topology": "ring", "agents": 3}, problem={"cost": lambda i: gradient})
    assert report["predicted_rate"] is None
    assert words in report["warnings"][0]


@pytest.mark.slow
def test_what_a_cost_prints_stays_out_of_the_json_and_a_run_folder_never_runs_it():
    Path("own.py").write_text("open('ran', 'w')\nprint('hello')\ncost = lambda i: lambda x: x - i\n")
    Path("own.toml").write_text('[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "own.py:cost"\n')
    assert json.loads(command("check", "own.toml", "--json").stdout)["m_f"] == pytest.approx(3)
    folder = qdpd_json("run", "own.toml", "--engine", "memory")["folder"]
    Path("ran").unlink()
    assert rates_of(SavedRun(Path(folder))) == (None, None)
    assert not Path("ran").exists()


def test_a_run_whose_inputs_are_gone_has_no_rates():
    run = qdpd.run("dispatch", engine="memory")
    shutil.rmtree(run.folder / "inputs")
    assert rates_of(SavedRun(run.folder)) == (None, None)


@pytest.mark.slow
@pytest.mark.parametrize("factors", [1e10, 0])
@pytest.mark.parametrize("near_the_edge", [False, True])
def test_the_sparse_solvers_agree_with_the_dense(monkeypatch, factors, near_the_edge):
    tables = {"network": {"topology": "grid", "agents": 12}, "problem": {"cost": "least-squares", "data": (X, Y)}}
    if near_the_edge:
        first = qdpd.check(**tables)
        gain = first["parameters"]["algorithm.gain"]
        tables["algorithm"] = {"gain": gain, "period": 0.995 * first["longest_stable_period"]}
    dense = qdpd.check(**tables)
    for name, value in {"_DENSE_STATES": 0, "_DENSE_SEARCH_STATES": 0, "_FACTOR_OPERATIONS": factors}.items():
        monkeypatch.setattr(linearization, name, value)
    sparse = qdpd.check(**tables)
    assert sparse["notes"] == dense["notes"]
    for key in ("predicted_rate", "kappa", "longest_stable_period"):
        assert sparse[key] == pytest.approx(dense[key], rel=0.01)


@pytest.mark.slow
def test_many_agents():
    agents = 1500
    Path("rows.csv").write_text("a,b,c,d\n" + "1,1,1,-1\n" * agents)
    report = qdpd.check(
        network={"topology": "ring", "weight": 1000.0},
        problem={"cost": "dead-zone", "data": "rows.csv"},
        algorithm={"gain": 1, "period": 2e-4},
    )
    sigmas = [2000 * (1 - cos(2 * pi / agents)), 4000]
    assert report["predicted_rate"] == pytest.approx(uniform_rate(2e-4, 2, sigmas), rel=0.01)


@pytest.mark.slow
def test_a_long_vector_gets_a_labelled_estimate():
    curvatures = np.linspace(1, 9, 100_000)
    report = qdpd.check(
        network={"topology": "path", "agents": 2, "weight": 1.0},
        problem={"cost": lambda i: Bowl(curvatures, np.full(100_000, i))},
        algorithm={"gain": 1, "period": 0.1},
    )
    assert report["predicted_rate"] == pytest.approx(uniform_rate(0.1, 9, [2]), rel=0.01)
    assert "estimate" in report["notes"][-1]


@pytest.mark.slow
def test_iterative_solves_give_the_factorized_rate_or_else_an_estimate_that_says_so(monkeypatch):
    table = np.random.default_rng(0).uniform(0.5, 2, (450, 4))
    table[:, 3] = -table[:, 1]
    network = {"topology": "small-world", "agents": 450, "degree": 10}

    def predicted():
        report = qdpd.check(network=network, problem={"cost": "dead-zone", "data": table})
        return report["predicted_rate"], report["kappa"], set(report["notes"])

    rate, kappa, notes = predicted()
    monkeypatch.setattr("qdpd.analysis.theory.linearization._FACTOR_OPERATIONS", 0)
    assert predicted() == (pytest.approx(rate, rel=5e-3), pytest.approx(kappa, rel=1e-3), notes)
    monkeypatch.setattr("qdpd.analysis.theory.linearization._SOLVE_WORK", 1e4)
    assert "estimate" in " ".join(predicted()[2] - notes)
