"""`converged` is a promise; and a run that has not converged gives advice that works."""

import re
import tomllib

import numpy as np
import pytest
from reference import PAPER_START, TABLE_1
from scaled_problems import scaled_problem
from support import ROOT
from support import qdpd as command

import qdpd
from qdpd.agent.numerics.curvature import measure_noise

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CASES = ROOT / "tests/fixtures/scaling"
RING = {"topology": "ring", "agents": 4}
GENERATORS = {"c1": [2, 1.75, 1, 3.25], "pmin": [10, 10, 5, 0], "pmax": [80, 80, 50, 55]}
PRICE = 3.837425149700599
"""For a demand of 200, with generator 1 at its limit: (120 + Σ c1/2c2) / Σ 1/2c2 over the other three."""


def run(scenario=None, rounds=1500, **tables):
    tables = {"stop": {"rounds": rounds}} | ({} if scenario else {"network": RING}) | tables
    return qdpd.run(scenario, engine="memory", **tables)


def following_the_advice(first, scenario=None, rounds=3000, **tables):
    """Runs again with each `table.key = value` that the message holds."""
    advice = re.findall(r'(\w+)\.(\w+) = ("[^"]*"|[\w.+-]*\w)', first.message)
    assert first.status == "round-limit" and advice, first.message
    for table, key, value in advice:
        tables[table] = tables.get(table, {}) | {key: tomllib.loads(f"value = {value}")["value"]}
    second = run(scenario, rounds, **tables)
    assert (second.status, second.summary["doubt"]) == ("converged", None), second.message
    return second


def generators(c2):
    return {"cost": "dispatch", "data": {"c2": [c2, 0.0175, 0.06, 0.008], **GENERATORS}, "demand": 200}


def plain_table(seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(40, 2))
    return features, features @ [2, -1] + 0.3 * rng.normal(size=40)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(12), *(range(k, k + 38) for k in range(12, 240, 38))], ids=str)
def test_converged_implies_right_over_24_decades(seeds):
    converged = 0
    for seed in seeds:
        problem = scaled_problem(seed)
        result = run(rounds=1200, **problem.tables)
        errors = np.abs(result.x_agents - problem.optimum)
        if result.status == "converged":
            converged += 1
            assert np.linalg.norm(errors, axis=1).max() < 1e-6 * np.linalg.norm(problem.optimum), seed
            assert (errors / problem.units).max() < 1e-3, seed
        # A target far from 0 keeps few digits for the weights, in any solver.
        assert (np.abs(result.summary["optimum"] - problem.optimum) / problem.units).max() < 1e-4, seed
    assert converged > len(seeds) / 3


@pytest.mark.slow
def test_timestamps_ask_for_standardization():
    first = run(CASES / "timestamps.toml")
    assert "stalled" in first.message and "roughly" not in first.message
    right = [3.28737e-12, 19.919896, 44.51115]
    assert first.summary["optimum"] == pytest.approx(right, rel=1e-5, abs=0)
    model = following_the_advice(first, CASES / "timestamps.toml").summary["model"]
    assert [*model["weights"], model["intercept"]] == pytest.approx(right, rel=1e-5, abs=0)


@pytest.mark.slow
def test_a_nearly_linear_generator_asks_for_a_penalty_that_suits_the_others():
    first = run(CASES / "nearly-linear.toml")
    assert "stalled" in first.message and "Agent 1" in first.message
    dispatch = following_the_advice(first, CASES / "nearly-linear.toml").summary["dispatch"]
    assert (dispatch["price"], dispatch["total_power"]) == (
        pytest.approx(PRICE, rel=1e-8),
        pytest.approx(200, rel=1e-7),
    )


@pytest.mark.slow
def test_a_far_start_asks_for_a_near_one():
    second = following_the_advice(run(CASES / "far-start.toml"), CASES / "far-start.toml")
    assert second.x == pytest.approx([0.89685716, 1.75788964, 2.66336702, -0.69129376], abs=1e-7)


@pytest.mark.slow
def test_separable_classes_converge_with_the_advised_penalty():
    features = plain_table()[0]
    problem = {"cost": "logistic", "data": (features, features[:, 0] > 0)}
    first = run(problem=problem, rounds=600)
    assert "central solve found no optimum" in first.summary["doubt"] and first.summary["doubt"] in first.message
    following_the_advice(first, problem=problem)


@pytest.mark.slow
def test_columns_that_nearly_repeat_converge_with_the_advised_penalty():
    features, target = plain_table()
    problem = {"cost": "least-squares", "data": (features @ [[1, 1], [0, 1e-4]], target)}
    following_the_advice(run(problem=problem), problem=problem)


@pytest.mark.slow
def test_choco_is_not_blamed_for_a_column_of_the_wrong_size():
    features, target = plain_table()
    problem = {"cost": "least-squares", "data": (features * [1e-10, 1], target), "standardize": False}
    assert "standardize" in run(problem=problem, algorithm={"name": "choco"}).message
    problem["standardize"] = True
    first = run(problem=problem, algorithm={"name": "choco"}, rounds=3000)
    assert "CHOCO reaches only a neighbourhood" in first.message
    following_the_advice(first, problem=problem)


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1000, 2000])
def test_a_slow_run_is_promised_rounds_that_suffice(rounds):
    message = run("diabetes", rounds).message
    promised = int(re.search(r"slow but steady, and needs roughly ([\d,]+)", message)[1].replace(",", ""))
    assert 5350 <= promised < 2 * 5350


def test_a_target_far_from_zero_does_not_hide_the_weights():
    features, target = plain_table()
    result = run(problem={"cost": "least-squares", "data": (features, target + 1e9)})
    weights = np.linalg.lstsq(features - features.mean(axis=0), target)[0]
    assert result.status == "converged"
    assert result.summary["model"]["weights"] == pytest.approx(weights, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e4])
def test_an_optimum_of_zero_is_reached_from_any_start(factor):
    table = TABLE_1 * [1, factor, 1, factor]
    problem = {"cost": "dead-zone", "data": table, "start": np.multiply(PAPER_START, factor)}
    result = run(network={"topology": "ring"}, problem=problem, rounds=3000)
    assert result.status == "converged"
    assert np.abs(result.x_agents).max() < 1e-7 * min(1, 10 * factor)


@pytest.mark.slow
def test_many_coordinates_in_unlike_units_do_not_pass():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 210))
    problem = {"cost": "least-squares", "data": (features * [1e11, *[1] * 209], features.sum(axis=1))}
    assert "standardize" in run(problem=problem | {"standardize": False}, rounds=600).message


@pytest.mark.slow
@pytest.mark.parametrize(("c2", "most"), [(4e-6, 50_000), (1e-6, 195_000)])
def test_a_stiff_run_ends_soon_after_it_is_there(c2, most):
    result = run(problem=generators(c2), rounds=200_000)
    assert (result.status, result.x[0]) == ("converged", pytest.approx(PRICE, rel=1e-8))
    assert result.rounds < min(most, 1.03 * result.cost_of(1e-8)["round"])


@pytest.mark.parametrize("c2", [1e-13, 1e-17, 1e-30])
def test_a_tiny_c2_keeps_the_generators_limits(c2):
    assert run(problem=generators(c2) | {"start": 5}, rounds=1).summary["optimum"] == [pytest.approx(PRICE, rel=1e-11)]


@pytest.mark.slow
def test_claims_that_fail_leave_the_engines_in_step():
    features, target = plain_table()
    tables = {"network": RING, "problem": {"cost": "least-squares", "data": (features, target + 1e9)}}
    assert qdpd.run(**tables).digest == qdpd.run(**tables, engine="memory").digest


@pytest.mark.slow
def test_a_result_that_the_optimum_contradicts_says_so():
    with pytest.warns(RuntimeWarning, match="from problem.optimum"):
        assert run("dispatch", problem={"optimum": 3.5}).summary["doubt"]
    done = command("run", "dispatch", "--engine", "memory", "--json", "--set", "problem.optimum=3.5")
    assert "from problem.optimum" in done.stderr


@pytest.mark.slow
def test_a_dispatch_result_shows_each_price_and_the_demand():
    out = command("run", "dispatch", "--engine", "memory", "--set", "stop.rounds=5", code=3).stdout
    assert "acts on its own price" in out and "for a demand of 283.4" in out


def rough(kind):
    features, target = plain_table()
    design = np.column_stack([features, np.ones(40)])

    def cost(agent):
        a, b, rng = design[agent - 1 :: 4], target[agent - 1 :: 4], np.random.default_rng(agent)
        single = lambda x: (a.astype("f").T @ (a.astype("f") @ x.astype("f") - b.astype("f"))) / 40  # noqa: E731
        exact = lambda x: a.T @ (a @ x - b) / 40  # noqa: E731
        return {
            "exact": exact,
            "float32": single,
            "float32 within": lambda x: single(x).astype(float) + 1e-12 * x,
            "rounded": lambda x: exact(x).round(4),
            "random": lambda x: exact(x) + 1e-3 * rng.normal(size=3),
        }[kind]

    return {"cost": cost, "dimension": 3, "start": 1.0}, np.linalg.lstsq(design, target)[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qdpd", "nids", "admm"])
@pytest.mark.parametrize("kind", ["float32", "float32 within", "rounded", "random"])
def test_a_rough_gradient_is_noticed_and_still_gets_fitting_parameters(kind, method, caplog):
    problem, optimum = rough(kind)
    tables = {"network": RING, "algorithm": {"name": method}}
    found, clean = (qdpd.check(problem=each, **tables) for each in (problem, rough("exact")[0]))
    for key, value in clean["parameters"].items():
        assert found["parameters"][key] == (value if isinstance(value, str) else pytest.approx(value, rel=0.1)), key
    assert any("noisy" in warning for warning in found["warnings"]) and not clean["warnings"]
    result = run(problem=problem, rounds=500, **tables)
    assert "noisy" in caplog.text
    assert "noisy" in result.message or "good to only" in result.message
    tolerance = float(re.search(r"stop.tolerance = ([\d.e-]*\d)", caplog.text)[1])
    second = qdpd.run(problem=problem, stop={"tolerance": tolerance, "rounds": 1000}, engine="memory", **tables)
    assert second.status == "converged"
    assert np.linalg.norm(second.x - optimum) < 10 * tolerance * np.linalg.norm(optimum)


@pytest.mark.parametrize(
    "gradient",
    [
        np.tanh,
        lambda x: np.exp(x) - 2,
        lambda x: np.clip(1e6 * x, -1, 1),
        lambda x: x**3 - 1e9,
        np.sign,
        lambda x: 0 * x,
    ],
)
def test_curvature_and_kinks_are_not_taken_for_noise(gradient, caplog):
    run(
        problem={"cost": lambda agent: lambda x: gradient(x - agent / 100), "dimension": 2},
        algorithm={"name": "nids"},
        rounds=1,
    )
    assert "noisy" not in caplog.text


@pytest.mark.parametrize("seed", range(8))
def test_a_gradient_that_levels_off_is_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    for n in rng.integers(1, 6, 25):
        home, soft = rng.normal(size=n) * 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-3, 2)
        rows, start = rng.normal(size=(30, n)) * 10 ** rng.uniform(-1, 2), rng.normal(size=n) * rng.choice([0, 1, 100])
        for gradient in (
            lambda x, home=home, soft=soft: (x - home) / np.hypot(np.linalg.norm(x - home), soft),
            lambda x, home=home: np.arctan(x - home) + 1e-4 * x,
            lambda x, rows=rows, soft=soft: rows.T @ np.clip(rows @ x - 1, -soft, soft),
            lambda x, rows=rows: rows.T @ (np.tanh(rows @ x) - 1),
        ):
            assert measure_noise(gradient, start).size == 0
