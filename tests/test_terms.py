"""l1, bounds and a user's own term, against scikit-learn and SciPy."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lan_support import Meeting
from problems_support import ADMMS, for_rounds, solve, solved, standardized
from scipy.optimize import lsq_linear
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from support import qdpd as command
from support import qdpd_json

import qdpd
from qdpd.agent.numerics.proximal import Separable, quadratic_minimum

slow = pytest.mark.slow
X, Y = load_diabetes(return_X_y=True, scaled=False)
DIABETES = {"cost": "least-squares", "data": (X, Y)}
METHODS = ["self-tuning-admm", *(pytest.param(name, marks=slow) for name in ("qdpd", *ADMMS[:2], "edge-admm"))]


def fitted(model, features=X, target=Y):
    model.fit(standardized(features), target)
    return np.append(model.coef_, model.intercept_)


def lasso(alpha=2.0):
    return fitted(Lasso(alpha, tol=1e-14, max_iter=10**6))


def assert_same(x, expected):
    assert np.linalg.norm(x - expected) <= 1e-6 * np.linalg.norm(expected)
    assert (x == 0).tolist() == (expected == 0).tolist()


@pytest.mark.parametrize("method", METHODS)
def test_lasso(method):
    run, expected = solved(method, **DIABETES, l1=2.0), lasso()
    assert_same(run.x, expected)
    assert (run.relative_error < 1e-6, run.summary["model"]["weights"].count(0)) == (True, 3)
    residuals = standardized(X) @ expected[:-1] + expected[-1] - Y
    assert run.objective == pytest.approx((residuals**2).mean() / 2 + 2 * np.abs(expected[:-1]).sum(), rel=1e-12)


def test_elastic_net():
    assert_same(solved(**DIABETES, l1=3.0, l2=1.0).x, fitted(ElasticNet(4.0, l1_ratio=0.75, tol=1e-14)))


def test_a_penalty_that_leaves_only_the_intercept():
    assert solved(**DIABETES, l1=1e4).x.tolist() == [0] * 10 + [pytest.approx(Y.mean())]


@slow
@pytest.mark.parametrize("method", ["qdpd", "self-tuning-admm"])
def test_l1_logistic_regression(method):
    features, target = load_breast_cancer(return_X_y=True)
    model = LogisticRegression(C=1 / (0.05 * 569), l1_ratio=1, solver="saga", tol=1e-13, max_iter=10**6, random_state=0)
    assert_same(solved(method, cost="logistic", data=(features, target), l1=0.05).x, fitted(model, features, target))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("lower", "upper"), [(0, np.inf), (-1, [1, 1, 5, 1, 1, 1, 1, np.inf, 30, 1])])
def test_bounds_are_in_the_tables_own_units(method, lower, upper):
    model = solved(method, **DIABETES, lower=lower, upper=upper).summary["model"]
    limits = np.append(np.zeros(10) + lower, -np.inf), np.append(np.zeros(10) + upper, np.inf)
    best = lsq_linear(np.c_[X, np.ones(len(X))], Y, limits, method="bvls", tol=1e-14)
    found = np.append(model["weights"], model["intercept"])
    assert found == pytest.approx(best.x, rel=1e-6)
    assert ((found == limits[0]) | (found == limits[1])).tolist() == (best.active_mask != 0).tolist()


class Nearest:
    """Half the squared distance to the agent's own point."""

    dimension = 4

    def __init__(self, agent):
        self.point = agent * np.array([0.2, -0.3, 0.1, 0.02])

    def gradient(self, x):
        return x - self.point

    def value(self, x):
        return float((x - self.point) @ (x - self.point)) / 2


MEAN = 2.5 * np.array([0.2, -0.3, 0.1, 0.02])


@pytest.mark.parametrize("method", ["qdpd", *ADMMS])
def test_a_users_cost_takes_l1_and_bounds(method):
    assert_same(solved(method, cost=Nearest, l1=0.4, lower=-0.5).x, np.array([0.4, -0.5, 0.15, 0]))


class Group:
    """weight·‖x‖₂."""

    def __init__(self, weight):
        self.weight = weight

    def proximal(self, point, step):
        return point * max(0.0, 1 - step * self.weight / (np.linalg.norm(point) or 1))

    def value(self, x):
        return self.weight * np.linalg.norm(x)


@slow
@pytest.mark.parametrize("method", ["qdpd", "self-tuning-admm"])
def test_a_users_own_term(method):
    run = solved(method, cost=Nearest, term=Group, term_params={"weight": 1.0})
    expected = MEAN * (1 - 0.25 / np.linalg.norm(MEAN))
    assert_same(run.x, expected)
    value = sum(Nearest(agent).value(expected) for agent in range(1, 5)) + np.linalg.norm(expected)
    assert (run.objective, run.relative_error < 1e-6) == (pytest.approx(value), True)


@slow
def test_a_term_in_a_file_runs_as_processes_and_resumes():
    Path("ball.py").write_text(
        "import numpy as np\n\ndef ball(point, step, radius):\n"
        "    return point * min(1, radius / (np.linalg.norm(point) or 1))\n"
    )
    keys = ["--set", "problem.term=ball.py:ball", "--set", "problem.term_params.radius=100"]
    keys += ["--set", "network.agents=3", "--set", "algorithm.name=admm"]
    whole = qdpd_json("run", "diabetes", *keys, "--out", "whole")
    assert (np.linalg.norm(whole["x"]), whole["relative_error"] < 1e-6) == (pytest.approx(100), True)
    command("run", "diabetes", *keys, "--set", "stop.rounds=50", "--engine", "memory", "--out", "part", code=3)
    resumed = qdpd_json("resume", "part", "--plugin", "ball.py", "--set", "stop.rounds=200000")
    assert (resumed["digest"], resumed["x"]) == (whole["digest"], whole["x"])
    command("inspect", "part", "--verify")
    command("report", "part")


@slow
def test_a_plug_in_that_solves_a_lasso_is_told_so():
    class ProximalExtra:
        """PG-EXTRA, of Shi, Ling, Wu and Yin."""

        def __init__(self, setup):
            self.setup, self.step = setup, 0.5

        def init(self, x):
            return {"x": x, "dual": 0 * x}

        def send(self, state):
            return {"x": state["x"]}

        def receive(self, state, inbox):
            cost, pull = self.setup.cost, self.setup.disagreement(inbox, "x", self.setup.mixing)
            point = state["x"] - pull - self.step * cost.gradient(state["x"]) - state["dual"]
            return {"x": cost.term_proximal(point, self.step), "dual": state["dual"] + pull / 2}

    run = solved(ProximalExtra, **DIABETES, l1=2.0, more={"quantizer": {"range": "none"}})
    assert_same(run.x, lasso())
    assert run.relative_error < 1e-6


def test_a_run_cut_short_does_not_converge():
    run = solve("qdpd", **DIABETES, l1=2.0, more={"stop": {"rounds": 100}})
    assert (run.status, run.relative_error > 1e-3) == ("round-limit", True)
    assert run.summary["optimum"] == pytest.approx(lasso(), rel=1e-9)


@slow
def test_a_node_applies_the_term():
    plan = qdpd.plan(network={"topology": "path", "agents": 2}, problem={"cost": Nearest, "lower": 0, "l1": 0.1})
    nodes = [qdpd.Node(plan, agent, cost=Nearest(agent)) for agent in (1, 2)]
    for tick in range(600):
        for sender, receiver in (nodes, nodes[::-1]):
            for _, packet in sender.send(tick * plan.period):
                receiver.receive(packet, tick * plan.period)
    assert nodes[0].x == pytest.approx([0.25, 0, 0.1, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("method", "keys", "words"),
    [
        ("nids", {"l1": 1}, 'nids takes only gradients, and problem.l1 has none. Set algorithm.name = "qdpd", "admm"'),
        ("qdpd", {"lower": 1, "upper": 0}, "leaves no value"),
        ("qdpd", {"lower": float("nan")}, "problem.lower"),
        ("qdpd", {"lower": [0, 0]}, "problem.lower has 2 values, for 10 weights"),
        ("qdpd", {"l1": -1}, "problem.l1"),
        ("qdpd", {"l1": 1, "term": Group}, "problem.l1 cannot be added to problem.term"),
        ("qdpd", {"l1": 1, "batch": 5}, "No built-in method takes both"),
    ],
)
def test_refusals(method, keys, words):
    with pytest.raises(qdpd.InputError, match=words):
        solve(method, **DIABETES, **keys, more=for_rounds(1))


@given(st.integers(0, 10**6))
def test_the_active_set_method_meets_the_conditions_of_optimality(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 12))
    root = rng.normal(size=(n + 1, n)) * 10 ** rng.uniform(-2, 2, n)
    hessian, slope, origin = root.T @ root, 10 * rng.normal(size=n), rng.normal(size=n)
    lower = rng.choice([-np.inf, -1, 0, 0.5], n)
    term = Separable(rng.choice([0, 1, 10.0], n), lower, np.maximum(lower, rng.choice([0, 1, np.inf], n)))
    x = quadratic_minimum(hessian, slope, origin, term)
    gradient, slack = slope + hessian @ (x - origin), 1e-9 * (1 + np.abs(hessian) @ np.abs(x - origin))
    rightwards, leftwards = (
        gradient + np.where(x >= 0, term.l1, -term.l1),
        np.where(x <= 0, term.l1, -term.l1) - gradient,
    )
    assert ((term.lower <= x) & (x <= term.upper)).all()
    assert ((rightwards >= -slack) | (x == term.upper)).all() and ((leftwards >= -slack) | (x == term.lower)).all()


@slow
def test_private_rows_give_the_pooled_lasso(commands):
    for agent, rows in enumerate(np.array_split(np.c_[X, Y], 3), 1):
        np.savetxt(f"rows-{agent}.csv", rows, delimiter=",")
    Path("private.toml").write_text(
        'network = {topology = "ring", agents = 3}\nproblem = {cost = "least-squares", l1 = 2}\n'
    )
    meeting = Meeting(commands, "coordinator", "private.toml")
    summary = meeting.result(meeting.join("--id", 1, "--count", 3, "--data", "rows-{id}.csv"))
    assert_same(np.array(summary["x"]), lasso())
    assert summary["objective"] == pytest.approx(solved(**DIABETES, l1=2.0).objective, rel=1e-9)


def test_a_fault_in_a_term_names_the_users_line():
    run = solve(**DIABETES, term=lambda point, step: point[:2])
    assert (run.status, "test_terms.py, line" in run.message, "no minimum" in run.message) == ("failed", True, False)
