"""Many classes, skewed splits, sampled gradients and held-out rows."""

import json
from pathlib import Path

import numpy as np
import pytest
from lan_support import Meeting
from problems_support import for_rounds, solve, solved, standardized
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import qdpd as command
from support import qdpd_json

import qdpd
from qdpd.scenarios.tables.samples import read_dataset
from qdpd.scenarios.tables.shares import deal_and_hold_out
from qdpd.scenarios.tables.table import TableOptions

slow = pytest.mark.slow
IRIS = {"cost": "softmax", "data": "sklearn:iris", "l2": 0.05}
X, Y = load_diabetes(return_X_y=True, scaled=False)


def dealt(data, split, **keys):
    keys = {"classes": 10, "agents": 5, "seed": 0} | keys
    return deal_and_hold_out(
        read_dataset(data, Path(), TableOptions(), keys.pop("classes"), split), split=split, **keys
    )


@slow
@pytest.mark.parametrize(
    ("method", "load"),
    [
        ("self-tuning-admm", load_iris),
        *(pytest.param(*case, marks=slow) for case in [("qdpd", load_iris), ("nids", load_iris), ("admm", load_wine)]),
    ],
)
def test_softmax_matches_scikit_learn(method, load):
    features, target = load(return_X_y=True)
    run = solved(method, cost="softmax", data=(features, target), l2=0.05, split="dirichlet")
    best = LogisticRegression(C=1 / (0.05 * len(target)), solver="newton-cholesky", tol=1e-14)
    best.fit(standardized(features), target)
    assert run.x == pytest.approx(np.c_[best.coef_, best.intercept_].ravel(), abs=1e-6)
    model = run.summary["model"]
    scores = features @ np.transpose(model["weights"]) + model["intercept"]
    assert scores == pytest.approx(best.decision_function(standardized(features)), abs=1e-5)
    loss = log_loss(target, best.predict_proba(standardized(features)))
    assert run.objective == pytest.approx(loss + 0.025 * (best.coef_**2).sum(), rel=1e-9)


@slow
def test_softmax_with_l1_matches_scikit_learn():
    features, target = load_wine(return_X_y=True)
    best = LogisticRegression(C=1 / (0.05 * 178), l1_ratio=1, solver="saga", tol=1e-13, max_iter=10**6, random_state=0)
    best.fit(standardized(features), target)
    weights = solved(cost="softmax", data=(features, target), l1=0.05).x.reshape(3, -1)[:, :-1]
    assert (weights, (weights == 0).tolist()) == (pytest.approx(best.coef_, abs=1e-6), (best.coef_ == 0).tolist())


def test_softmax_on_two_classes_is_logistic():
    keys = {"data": "sklearn:breast_cancer", "l2": 0.1, "more": for_rounds(10)}
    assert solve(cost="softmax", **keys).digest == solve(cost="logistic", **keys).digest


def test_each_cost_points_to_the_one_that_fits():
    with pytest.raises(qdpd.InputError, match=r'set problem\.cost = "softmax"'):
        solve(cost="logistic", data="sklearn:iris")
    with pytest.raises(qdpd.InputError, match=r'too many for classes.*"least-squares"'):
        solve(cost="softmax", data="sklearn:diabetes")


def test_dirichlet_deals_every_row_once_and_skews_the_classes():
    rows = np.arange(3000.0)[:, None], np.arange(3000) % 10

    def purity(concentration, seed=0):
        shares = dealt(rows, "dirichlet", concentration=concentration, seed=seed)[0]
        assert sorted(np.concatenate([share.features[:, 0] for share in shares])) == list(range(3000))
        assert all(len(share.target) for share in shares)
        counts = np.array([np.bincount(share.target.astype(int), minlength=10) for share in shares])
        return ((counts / 300) ** 2).sum(axis=0).mean()

    for concentration in (0.001, 0.5, 1000):  # The mean sum of squares of a Dirichlet distribution's five shares.
        expected = (concentration + 1) / (5 * concentration + 1)
        assert np.mean([purity(concentration, seed) for seed in range(6)]) == pytest.approx(expected, rel=0.15)


@slow
def test_the_test_table_is_scored_and_never_standardizes():
    far = 3 * X[400:], Y[400:]
    run = solved(cost="least-squares", data=(X[:400], Y[:400]), test=far, l2=0.1)
    best = make_pipeline(StandardScaler(), Ridge(40)).fit(X[:400], Y[:400])
    assert run.test == pytest.approx(mean_squared_error(far[1], best.predict(far[0])), rel=1e-6)
    assert (run.summary["test_metric"], run.summary["test_rows"]) == ("mean squared error", 42)
    trace = qdpd.load(run.folder).trace
    *weights, intercept = trace.x[3].mean(axis=0)
    held, fitted = (
        mean_squared_error(y, best[0].transform(x) @ weights + intercept) for x, y in (far, (X[:400], Y[:400]))
    )
    assert (trace.test[3], trace.objective[3]) == pytest.approx([held, (fitted + 0.1 * np.dot(weights, weights)) / 2])
    assert (trace.test[-1], trace.objective[-1]) == pytest.approx([run.test, run.objective])
    assert trace.objective_gap[:20] == pytest.approx(trace.objective[:20] - run.objective)


@slow
def test_a_held_out_share_reaches_neither_the_fit_nor_the_standardization():
    shares, test = dealt("sklearn:iris", "order", share=0.2, agents=4)
    features, target = (np.concatenate([getattr(own, key) for own in shares]) for key in ("features", "target"))
    assert (len(target), len(test.target)) == (120, 30)
    assert sorted(map(list, [*features, *test.features])) == sorted(load_iris().data.tolist())
    run = solved(**IRIS, test=0.2)
    best = make_pipeline(StandardScaler(), LogisticRegression(C=1 / 6, solver="newton-cholesky", tol=1e-14))
    best.fit(features, target)
    assert run.x == pytest.approx(np.c_[best[1].coef_, best[1].intercept_].ravel(), abs=1e-6)
    assert (run.test, run.summary["test_metric"]) == (best.score(test.features, test.target), "accuracy")


@slow
def test_a_test_file_is_matched_by_name_and_may_lack_a_class():
    Path("fit.csv").write_text("a,b,label\n0,0,no\n1,0,no\n5,1,yes\n6,0,yes\n")
    Path("test.csv").write_text("label,B,a\nyes,0,7\nyes,1,6\nyes,0,-1\nyes,0,9\n")
    assert solved(agents=2, cost="logistic", data="fit.csv", test="test.csv", l2=0.1).test == 0.75
    for text, words in (
        ("a,label\n1,no\n", "problem.test lacks the column 'b'"),
        ("a,b,label\n1,1,maybe\n", "the class 'maybe'"),
    ):
        Path("test.csv").write_text(text)
        with pytest.raises(qdpd.InputError, match=words):
            solve(agents=2, cost="logistic", data="fit.csv", test="test.csv")


def sampled(method="nids", rounds=60, stop=None, **keys):
    return solve(method, **IRIS, **{"batch": 8} | keys, more=for_rounds(rounds, **stop or {}))


@slow
@pytest.mark.parametrize("method", ["nids", "lead", "choco", "gradient-tracking", "push-pull"])
def test_batches_are_seeded_and_the_window_changes_nothing(method):
    digest = sampled(method).digest
    assert sampled(method, stop={"check_every": 7}).digest == digest
    assert digest not in (sampled(method, seed=1).digest, sampled(method, batch=None).digest)


@slow
def test_a_falling_step_comes_nearer_than_a_fixed_one():
    fixed, falling = (sampled(rounds=3000, algorithm={"step_decay": decay}) for decay in (0, 0.003))
    assert falling.objective_gap < fixed.objective_gap / 3 < 1e-2


def test_methods_that_solve_local_problems_refuse_batches():
    with pytest.raises(qdpd.InputError, match=r'qdpd cannot work with the noise of problem\.batch.*"nids"'):
        sampled("qdpd")


NOISY = """
class Noisy:
    dimension = 2

    def __init__(self, agent):
        self.agent = agent

    def gradient(self, x):
        return x - self.agent

    def sample_gradient(self, x, rng):
        return self.gradient(x) + rng.normal(size=2)
"""


@slow
@pytest.mark.parametrize("problem", [IRIS | {"batch": 4, "test": 0.2}, {"cost": "noisy.py:Noisy"}])
def test_sampled_runs_resume_and_their_repeats_differ(problem):
    Path("noisy.py").write_text(NOISY)
    Path("s.toml").write_text(
        'network = {topology = "ring", agents = 3}\nalgorithm = {name = "nids", step_decay = 0.01}\n'
        "stop = {rounds = 200, tolerance = 0}\n[problem]\n"
        + "".join(f"{key} = {json.dumps(value)}\n" for key, value in problem.items())
    )
    whole, plugin = qdpd_json("run", "s.toml"), ("--plugin", "noisy.py") * ("data" not in problem)
    command("run", "s.toml", "--engine", "memory", "--set", "stop.rounds=75", "--out", "part")
    resumed = qdpd_json("resume", "part", *plugin, "--set", "stop.rounds=200")
    assert (resumed["digest"], resumed["test"]) == (whole["digest"], whole["test"])
    command("inspect", "part", "--verify")
    rows = qdpd.sweep("s.toml", repeats=2, out="sweep").rows
    assert (rows[0].digest, rows[0].objective_gap) == (whole["digest"], whole["objective_gap"])
    assert rows[1].digest != rows[0].digest


@slow
def test_sweeps_and_reports_show_the_scores():
    keys = [word for key, value in (IRIS | {"test": 0.2}).items() for word in ("--set", f"problem.{key}={value}")]
    keys += ["--set", "network.agents=3", "--vary", "algorithm.name=admm,self-tuning-admm"]
    done = command("sweep", "cancer", *keys, "--plot", "test:bits", "--plot", "objective:rounds", "--out", "sweep")
    row = qdpd.load("sweep").rows[0]
    assert "test accuracy" in done.stdout and f"{row.test:.4g}" in done.stdout
    assert Path("sweep/test-against-bits.pdf").exists() and Path("sweep/objective-against-rounds.png").exists()
    command("report", row.folder, "--out", "page")
    page = Path("page/report.html").read_text("utf-8")
    assert f"accuracy {row.test:.6g} on 30 held-out rows" in page and "The score on held-out rows" in page


@slow
def test_private_rows_are_held_out_where_they_lie(commands):
    features, target = load_iris(return_X_y=True)
    for agent in (1, 2, 3):  # Each holds one class.
        np.savetxt(f"rows-{agent}.csv", np.c_[features, target][target == agent - 1], "%g", ",")
    Path("private.toml").write_text(
        'network = {topology = "ring", agents = 3}\nproblem = {cost = "softmax", l2 = 0.05, test = 0.2}\n'
    )
    meeting = Meeting(commands, "coordinator", "private.toml")
    summary = meeting.result(meeting.join("--id", 1, "--count", 3, "--data", "rows-{id}.csv"))
    twin = qdpd_json("run", "private.toml", "--engine", "memory", "--set", "problem.data=rows-*.csv")
    assert [summary[key] for key in ("digest", "test", "test_rows")] == [twin["digest"], twin["test"], 30]
    assert summary["objective"] == pytest.approx(twin["objective"], rel=1e-9)
