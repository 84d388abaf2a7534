"""`self-tuning-admm`, and what set-up and work are counted as."""

import importlib.util

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks_support import assert_right, price, run
from reference import CANCER_OPTIMUM
from sklearn.datasets import load_diabetes
from support import ROOT
from support import qdpd as command

import qdpd
from qdpd.agent.algorithms.self_tuning import first_penalty, updated_penalty
from qdpd.protocol.control import messages as control

NAME, STRICT = "self-tuning-admm", {"tolerance": 1e-9}


def least_squares(standardize):
    features, target = load_diabetes(return_X_y=True, scaled=False)
    features = (features - features.mean(axis=0)) / features.std(axis=0) if standardize else features
    return np.linalg.lstsq(np.column_stack([features, np.ones(442)]), target)[0]


def all_bits(done):
    cost = done.cost_of(1e-8)
    return cost["code_bits_per_agent"] + cost["tuning_bits"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "tables", "most"),
    [
        ("diabetes", {"problem": {"l2": 0}}, 5500),
        ("diabetes", {"problem": {"l2": 0}, "network": {"topology": nx.barbell_graph(6, 3), "agents": 15}}, 7000),
        ("cancer", {}, 9000),
    ],
    ids=["diabetes", "barbell", "cancer"],
)
def test_it_reaches_the_answer_within_its_budget_of_bits(scenario, tables, most):
    done = run(NAME, scenario, **tables, stop=STRICT)
    assert_right(done, CANCER_OPTIMUM if scenario == "cancer" else least_squares(True))
    assert all_bits(done) <= most


@pytest.mark.slow
def test_it_solves_raw_columns():
    raw = {"l2": 0, "standardize": False, "data": load_diabetes(return_X_y=True, scaled=False)}
    assert_right(run(NAME, "diabetes", problem=raw), least_squares(False))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1008))
def test_it_converges_on_seeded_problems_and_halves_the_bits_of_ill_conditioned_ones(seed):
    spec = importlib.util.spec_from_file_location("conditions", ROOT / "benchmarks/conditions.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    result = module.measure(seed)
    assert result.status == "converged" and (result.condition < 1e4 or result.bits < result.rivals_bits / 2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [6, 300])
def test_it_takes_a_users_cost_of_any_size_and_sends_a_few_numbers_at_set_up(n):
    rng = np.random.default_rng(0)
    curvatures, homes = rng.uniform(0.5, 2, (4, n)) * np.geomspace(1, 0.03, n), rng.normal(size=(4, n))
    problem = {"cost": lambda agent: lambda x: curvatures[agent - 1] * (x - homes[agent - 1]), "dimension": n}
    done = run(NAME, None, network={"topology": "ring", "agents": 4}, problem=problem)
    assert_right(done, (curvatures * homes).sum(axis=0) / curvatures.sum(axis=0))
    assert done.traffic.tuning_bits < 500


@pytest.mark.slow
def test_it_stays_at_the_answer_long_after_it_is_there():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 3))[:, [0, 1, 2, 0]]
    problem = {"cost": "least-squares", "data": (features, rng.normal(size=60))}
    done = run(
        NAME, None, network={"topology": "ring", "agents": 4}, problem=problem, stop={"tolerance": 0, "rounds": 3000}
    )
    assert done.trace.relative_error[500:].max() < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [{}, {"medium": "udp"}, {"medium": "serial", "rate": 460800}], ids=["zeromq", "udp", "bus"]
)
def test_it_has_one_digest_on_every_medium(link):
    how = {"network": {"agents": 4}, "stop": {"rounds": 60}}
    real = run(NAME, "diabetes", "processes", link=link | {"loss": 0.05}, **how)
    assert (real.digest, real.summary["work"]) == (
        (plain := run(NAME, "diabetes", **how)).digest,
        plain.summary["work"],
    )


def test_it_finds_the_price_and_keeps_levels_that_are_given():
    assert_right(run(NAME), price())
    levels = [
        qdpd.check("diabetes", algorithm={"name": NAME}, quantizer=given)["parameters"] for given in ({}, {"levels": 4})
    ]
    assert [each["quantizer.levels"] for each in levels] == [2, 4]


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 4))
def test_both_ends_learn_the_same_penalty_which_stays_positive_definite_and_bounded(seed, n):
    rng, ends = np.random.default_rng(seed), [first_penalty(1.0, np.zeros(n))] * 2
    for _ in range(150):
        middle, apart = rng.normal(size=(2, n)) * np.geomspace(1, 1e-9, n) * 10.0 ** rng.integers(-9, 9, (2, 1))
        ends = [
            updated_penalty(end | {"apart": sign * apart}, middle, 3, 1.0, 0.085)
            for end, sign in zip(ends, (1, -1), strict=True)
        ]
        values = np.linalg.eigvalsh(np.atleast_2d(ends[0]["C"]))
        assert np.array_equal(ends[0]["C"], ends[1]["C"]) and values[0] > 0 and 0.9e-9 < values.mean() < 1.1e6


@pytest.mark.slow
def test_a_slow_run_and_check_name_it():
    assert NAME in run("qdpd", network={"weight": 2000}, stop={"rounds": 800}).message
    assert NAME in " ".join(qdpd.check("diabetes")["notes"]) and NAME not in " ".join(qdpd.check("dispatch")["notes"])


@pytest.mark.slow
def test_set_up_bits_are_those_of_the_messages_that_came(monkeypatch):
    sizes, decode = {control.Columns: [], control.Sizes: []}, control.decode

    def weigh(data, side):
        sizes.get(type(message := decode(data, side)), []).append(8 * len(data))
        return message

    monkeypatch.setattr(control, "decode", weigh)
    done = run("qdpd", "diabetes", "processes", network={"agents": 3}, stop={"rounds": 1})
    assert [np.mean(each) for each in sizes.values()] == [done.traffic.standardizing_bits, done.traffic.tuning_bits]
    assert done.traffic.tuning_bits > 64 * 11 * 11 and done.verify()["ok"]
    assert (
        f"{done.traffic.tuning_bits:,.0f} bits per agent to choose parameters" in command("inspect", done.folder).stdout
    )


@pytest.mark.parametrize("method", ["qdpd", "admm", "nids"])
def test_only_a_rule_that_needs_the_hessians_is_charged_for_them(method):
    first = run(method, "diabetes", network={"agents": 3}, stop={"rounds": 20})
    again = run(method, first.folder / "scenario.toml")
    assert (first.traffic.tuning_bits > 7000) == (method != "nids")
    assert again.traffic.tuning_bits < 500 and again.digest == first.digest


@pytest.mark.parametrize("method", ["qdpd", "nids", NAME])
def test_work_is_what_the_method_asked_of_the_cost(method):
    """Telemetry and set-up ask the same of a run of any length with this trace, but for one gradient a round."""
    calls = {"gradients": 0, "hessians": 0}

    class Cost:
        dimension, smoothness, convexity = 2, 2.0, 1.0

        def __init__(self, agent):
            self.home = agent

        def gradient(self, x):
            calls["gradients"] += 1
            return x - self.home + np.tanh(x)

        def hessian(self, x):
            calls["hessians"] += 1
            return np.diag(2 - np.tanh(x) ** 2)

    def counted(rounds):
        calls.update(gradients=0, hessians=0)
        problem, stop = {"cost": Cost, "optimum": 0}, {"rounds": rounds, "tolerance": 0}
        work = run(method, None, network={"topology": "ring", "agents": 3}, problem=problem, stop=stop).summary["work"]
        return np.array([[calls[key] / 3, work[key]] for key in calls])

    asked, reported = (counted(30) - counted(10)).T
    assert reported == pytest.approx(asked - [20, 0]) and reported[0] >= 20
