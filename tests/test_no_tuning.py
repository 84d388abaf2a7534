"""With only [network] and [problem], the answer is right."""

import numpy as np
import pytest
from reference import CANCER_OPTIMUM, DIABETES_OPTIMUM, DISPATCH_COST, DISPATCH_PRICE, PAPER_START, TABLE_1
from scipy.optimize import root
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression

import qdpd

PAPER_COSTS = {"network": {"topology": "ring"}, "problem": {"cost": "dead-zone", "data": TABLE_1, "start": PAPER_START}}


def table(seed, rows=60, columns=3):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-3, 4, columns) + rng.normal(size=columns)
    return features, standardized(features) @ rng.normal(size=columns + 1) + rng.normal(size=rows)


def standardized(features):
    deviation = features.std(axis=0)
    scaled = np.where(deviation > 1e-12, (features - features.mean(axis=0)) / np.maximum(deviation, 1e-12), 0)
    return np.column_stack([scaled, np.ones(len(features))])


def solve(topology, agents, problem, **tables):
    run = qdpd.run(network={"topology": topology, "agents": agents}, problem=problem, engine="memory", **tables)
    assert run.status == "converged"
    return run


def distance(run, optimum):
    return np.linalg.norm(run.x_agents - optimum, axis=1).max() / np.linalg.norm(optimum)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "tables", "optimum", "most_rounds"),
    [
        (None, PAPER_COSTS, [0.0], 1000),
        ("cancer", {}, CANCER_OPTIMUM, 2000),
        ("diabetes", {}, DIABETES_OPTIMUM, 5000),
        ("dispatch", {}, [DISPATCH_PRICE], 350),
    ],
)
def test_bundled_problems_reach_1e_8_in_time(scenario, tables, optimum, most_rounds):
    run = qdpd.run(scenario, engine="memory", **tables)
    assert run.status == "converged"
    assert run.summary["optimum"] == pytest.approx(optimum, abs=1e-7)
    assert run.cost_of(1e-8)["round"] <= most_rounds


def test_dispatch_reports_each_output_and_the_cost():
    dispatch = qdpd.run("dispatch", engine="memory").summary["dispatch"]
    assert dispatch["total_cost"] == pytest.approx(DISPATCH_COST, abs=1e-4)
    assert dispatch["power"][0] == pytest.approx((DISPATCH_PRICE - 2) / 0.0075)
    assert (sum(dispatch["power"]), dispatch["power"][3:]) == (pytest.approx(283.4), [10, 10, 12])


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 3, 4, 16])
@pytest.mark.parametrize(("topology", "agents"), [("star", 9), ("path", 5), ("grid", 6), ("complete", 7)])
def test_any_graph_and_levels_with_a_constant_column(topology, agents, levels):
    features, target = table(levels)
    features[:, 1] = 0.1
    run = solve(topology, agents, {"cost": "least-squares", "data": (features, target)}, quantizer={"levels": levels})
    optimum = np.linalg.lstsq(standardized(features), target)[0]
    assert distance(run, optimum) < 1e-6
    assert run.relative_error < 1e-6


@pytest.mark.parametrize("agents", [1, 2, 4])
def test_units_change_neither_the_answer_nor_the_rounds(agents):
    features, target = table(0)
    optimum = np.linalg.lstsq(standardized(features), target)[0]
    runs = {
        unit: solve("ring", agents, {"cost": "least-squares", "data": (features, unit * target)})
        for unit in (1e-6, 1, 1e6)
    }
    assert all(distance(run, unit * optimum) < 1e-6 for unit, run in runs.items())
    assert np.ptp([run.rounds for run in runs.values()]) <= 50
    model = runs[1].summary["model"]
    assert features @ model["weights"] + model["intercept"] == pytest.approx(standardized(features) @ optimum, abs=1e-5)


def test_a_far_start_does_not_stop_early():
    features, target = table(1)
    run = solve("ring", 4, {"cost": "least-squares", "data": (features, target), "start": 1e5})
    assert distance(run, np.linalg.lstsq(standardized(features), target)[0]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_random_problems_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    (features, target), cost = table(seed, columns=rng.integers(1, 5)), ["least-squares", "logistic", "huber"][seed % 3]
    design, signs = standardized(features), np.sign(target - np.median(target))
    slopes = {
        "least-squares": lambda p: p - target,
        "logistic": lambda p: -signs / (1 + np.exp(signs * p)),
        "huber": lambda p: np.clip(p - target, -1, 1),
    }[cost]

    def gradient(w):
        return design.T @ slopes(design @ w) / len(target) + 0.05 * np.append(w[:-1], 0)

    optimum = root(gradient, np.linalg.lstsq(design, signs if cost == "logistic" else target)[0], tol=1e-13).x
    labels = np.where(signs > 0, "sick", "healthy")
    run = qdpd.run(
        network={
            "topology": ["random", "geometric", "small-world"][seed // 3],
            "agents": rng.integers(5, 9),
            "seed": seed,
        },
        problem={
            "cost": cost,
            "data": (features, labels if cost == "logistic" else target),
            "l2": 0.05,
            "split": rng.choice(["order", "random", "sorted"]),
        },
        quantizer={"levels": rng.choice([2, 3, 4, 16])},
        engine="memory",
    )
    assert run.status == "converged"
    assert distance(run, optimum) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "optimum"),
    [
        (lambda i, x: x - i, 3.5),
        (lambda i, x: 1e6 * (x + 1e-5 * i), -3.5e-5),
        (lambda i, x: np.tanh(x - i), 3.5),
        (lambda i, x: np.exp(x) - i, np.log(3.5)),
        (lambda i, x: np.minimum(x - i, 0) + np.maximum(x - i - 5, 0), 6.0),
    ],
)
def test_a_users_scalar_costs_need_no_tuning(gradient, optimum):
    run = solve("ring", 6, {"cost": lambda i: lambda x: gradient(i, x)})
    assert distance(run, [optimum]) < 1e-6


@pytest.mark.slow
def test_the_resolved_scenario_gives_the_same_digest():
    first = solve("random", 6, {"cost": "huber", "data": table(2), "split": "random"})
    text = (first.folder / "scenario.toml").read_text()
    assert not [key for key in ("weight", "gain", "step", "decay") if f'\n{key} = "auto"' in text]
    assert qdpd.run(first.folder / "scenario.toml").digest == first.digest


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", [{"levels": 2}, {"levels": 3}, {"range": "geometric", "levels": 16}])
def test_a_converged_run_stays_converged(quantizer):
    run = qdpd.run("dispatch", quantizer=quantizer, stop={"rounds": 12_000, "tolerance": 0}, engine="memory")
    assert run.trace.relative_error[run.trace.rounds > 8000].max() < 1e-12


@pytest.mark.parametrize(
    ("tables", "status", "advice"),
    [
        ({"algorithm": {"gain": 50}}, "diverged", "algorithm.gain"),
        ({"algorithm": {"gain": 1e9}, "quantizer": {"range": "none"}}, "diverged", "algorithm.gain"),
        ({"algorithm": {"name": "nids", "step_size": 1e200}}, "diverged", "algorithm.step_size"),
        ({"stop": {"rounds": 60}}, "round-limit", "stop.rounds"),
        ({"stop": {"rounds": 2500, "tolerance": 1e-19}}, "round-limit", "stop.tolerance"),
    ],
)
def test_a_run_that_does_not_converge_names_the_key(tables, status, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        run = qdpd.run("dispatch", engine="memory", **tables)
    assert run.status == status
    assert np.isfinite(run.x_agents).all()
    assert run.verify()["ok"]


@pytest.mark.slow
def test_separable_classes_ask_for_a_penalty():
    features = table(0)[0]
    with pytest.warns(RuntimeWarning, match="problem.l2"):
        run = qdpd.run(
            network={"topology": "ring", "agents": 3},
            problem={"cost": "logistic", "data": (features, features[:, 0] > np.median(features[:, 0]))},
            stop={"rounds": 600},
            engine="memory",
        )
    assert run.error is None


@pytest.mark.slow
@pytest.mark.parametrize(("name", "levels", "most_bits"), [("admm", 2, 12_200), ("alternating-admm", 3, 8_500)])
def test_breast_cancer_in_few_bits(name, levels, most_bits):
    run = qdpd.run("cancer", algorithm={"name": name}, quantizer={"levels": levels}, engine="memory")
    assert run.cost_of(1e-8)["code_bits_per_agent"] <= most_bits
    assert distance(run, CANCER_OPTIMUM) < 1e-7


@pytest.mark.slow
def test_one_bit_admm_needs_30_times_fewer_bits_than_float64_nids_on_other_data():
    features, kind = load_wine(return_X_y=True)
    problem = {"cost": "logistic", "data": (features, kind == 1), "l2": 0.1}
    admm = solve("grid", 6, problem, algorithm={"name": "admm"}, quantizer={"levels": 2})
    nids = solve("grid", 6, problem, algorithm={"name": "nids"}, quantizer={"range": "none"}, stop={"tolerance": 1e-10})
    fit = LogisticRegression(C=1 / (0.1 * len(kind)), tol=1e-12, solver="newton-cholesky").fit(
        standardized(features)[:, :-1], kind == 1
    )
    assert distance(admm, np.append(fit.coef_, fit.intercept_)) < 1e-6
    assert 30 * admm.cost_of(1e-8)["code_bits_per_agent"] < nids.cost_of(1e-8)["code_bits_per_agent"]
