"""Each piece of `check`'s advice is followed as it is worded, and must reach the answer to the problem as posed."""

import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import minimize

import qdpd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Pull:
    """The example of docs/own-problem.md, with closed forms to keep the runs short."""

    dimension = 2

    def __init__(self, agent):
        self.home = np.array([2.0 * agent, 1.0])

    def gradient(self, x):
        return x - self.home

    def flow(self, x, drive, span):
        return x + np.expm1(-span) * (self.gradient(x) + drive)


PULLS = {"network": {"topology": "ring", "agents": 6}, "problem": {"cost": Pull}}
GEOMETRIC = {"range": "geometric", "levels": 16}


def settings_in(advice):
    """Reads every `table.key = value` and `table.key to value` in a text."""
    found = re.findall(r'\b(\w+)\.(\w+) (?:=|to) ("[^"]+"|\d+(?:\.\d+)?(?:e-?\d+)?)', advice)
    return {(table, key): tomllib.loads(f"value = {value}")["value"] for table, key, value in found}


def changed(tables, settings):
    tables = dict(tables)
    for (table, key), value in settings.items():
        tables[table] = tables.get(table, {}) | {key: value}
    return tables


def warning(tables, words):
    (text,) = [text for text in qdpd.check(**tables)["warnings"] if words in text]
    return text


def follow(tables, words):
    settings = settings_in(warning(tables, words))
    assert settings and not [key for table, key in settings if table == "problem"]
    return qdpd.run(**changed(tables, settings), engine="memory")


def assert_solves_the_pulls(run):
    assert (run.status, list(run.x)) == ("converged", pytest.approx([7, 1], abs=1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"algorithm": {"gain": 100.0}}, "loop is unstable"),
        ({"algorithm": {"name": "nids", "step_size": 5.0}}, "nids is unstable"),
        ({"algorithm": {"name": "gradient-tracking", "relaxation": 1.0}}, "rounding errors"),
        ({"quantizer": {"range": "fixed"}}, "neighbourhood"),
        ({"quantizer": GEOMETRIC | {"decay": 0.5}}, "will saturate: the range shrinks"),
        ({"quantizer": GEOMETRIC | {"step": 1e-4}}, "can travel only"),
    ],
)
def test_a_run_that_check_warns_of_fails_and_the_advice_mends_it(tables, words):
    tables = PULLS | tables | {"stop": {"rounds": 1000}}
    assert qdpd.run(**tables, engine="memory").status != "converged"
    assert_solves_the_pulls(follow(tables, words))


@pytest.mark.slow
def test_the_rounds_and_the_seconds_that_it_asks_for_are_enough():
    rounds = re.search(r"about ([\d,]+)", warning(PULLS | {"stop": {"rounds": 60}}, "Raise it."))[1]
    assert_solves_the_pulls(qdpd.run(**PULLS, stop={"rounds": int(rounds.replace(",", ""))}, engine="memory"))
    seconds = re.search(r"Raise it to ([\d.]+)", warning(PULLS | {"stop": {"seconds": 3}}, "stop.seconds"))[1]
    assert_solves_the_pulls(qdpd.run(**PULLS, stop={"seconds": float(seconds)}, engine="memory"))


@pytest.mark.slow
def test_a_tolerance_that_is_out_of_reach_is_reached_once_it_is_raised():
    assert_solves_the_pulls(follow(PULLS | {"stop": {"tolerance": 1e-20}}, "out of reach"))


def with_loop_gain(tables, loop_gain):
    """On a ring of six, σ_N is 4 times the weight."""
    network = tables["network"] | {"weight": 1.0}
    return tables | {"network": network, "algorithm": {"period": 1.0, "gain": loop_gain / 4}}


@pytest.mark.slow
def test_a_loop_that_may_be_unstable_is_mended_by_each_of_the_three_remedies():
    """A bound on x leaves `check` with no rate, so it can go only by α·T·σ_N."""
    bounded = PULLS | {"problem": {"cost": Pull, "lower": -1e3}, "quantizer": {"range": "none"}}
    tables = with_loop_gain(bounded, 2.0) | {"stop": {"rounds": 2000}}
    assert qdpd.run(**tables, engine="memory").status != "converged"
    assert_solves_the_pulls(follow(tables, "may be unstable"))
    limits = re.search(r"gain must be below (\S+), or the period below (\S+)\.", warning(tables, "may be unstable"))
    for key, limit in zip(("gain", "period"), limits.groups(), strict=True):
        mended = changed(tables, {("algorithm", key): 0.95 * float(limit)})
        assert_solves_the_pulls(qdpd.run(**mended, engine="memory"))


class WidePull(Pull):
    """With six agents, this is too large for the trial that `check` makes with the quantizer."""

    dimension = 90

    def __init__(self, agent):
        self.home = agent * np.linspace(1, 2, 90)


@pytest.mark.slow
def test_a_loop_that_rounding_noise_may_upset_is_mended_by_either_remedy():
    wide = PULLS | {"problem": {"cost": WidePull}, "quantizer": {"levels": 2}, "stop": {"rounds": 1000}}
    tables = with_loop_gain(wide, 0.9)
    assert qdpd.run(**tables, engine="memory").status != "converged"
    assert "raise quantizer.levels" in warning(tables, "rounding noise")
    more_levels = changed(tables, {("quantizer", "levels"): 16})
    for run in (follow(tables, "rounding noise"), qdpd.run(**more_levels, engine="memory")):
        assert (run.status, run.x) == ("converged", pytest.approx(WidePull(3.5).home, abs=1e-4))


@pytest.mark.slow
def test_more_levels_mend_automatic_parameters_that_rounding_upsets():
    tables = PULLS | {
        "algorithm": {"name": "nids"},
        "quantizer": {"range": "norm", "levels": 2},
        "stop": {"rounds": 600},
    }
    assert warning(tables, "rounding errors").endswith("Raise quantizer.levels.")
    assert qdpd.run(**tables, engine="memory").status != "converged"
    assert_solves_the_pulls(qdpd.run(**changed(tables, {("quantizer", "levels"): 16}), engine="memory"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slow", "words", "quicker"),
    [
        ({"algorithm": {"period": 20.0}}, "shorten the period", {("algorithm", "period"): 0.01}),
        ({"algorithm": {"code_rate": 0.1}}, "raise algorithm.code_rate", {("algorithm", "code_rate"): 1000}),
        ({"link": {"rate": 10}}, "raise link.rate", {("link", "rate"): 1_000_000}),
    ],
)
def test_a_time_too_short_for_one_round_is_mended_by_more_time_or_quicker_rounds(slow, words, quicker):
    tables = PULLS | slow | {"stop": {"seconds": 10}}
    assert warning(tables, "Not one round").endswith(f"Raise it, or {words}.")
    for remedy in (quicker, {("stop", "seconds"): 1e6}):
        assert_solves_the_pulls(qdpd.run(**changed(tables, remedy), engine="memory"))


@pytest.mark.slow
def test_telemetry_that_would_not_fit_is_held_until_the_end():
    tables = PULLS | {"link": {"rate": 9600, "shared": True}, "stop": {"rounds": 600}}
    mended = changed(tables, settings_in(warning(tables, "Live telemetry")))
    assert mended["link"]["telemetry"] == "after"
    assert qdpd.check(**mended)["warnings"] == []
    assert_solves_the_pulls(qdpd.run(**mended, engine="memory"))


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [np.float32, lambda gradient: gradient.round(4)], ids=["float32", "rounded"])
def test_a_noisy_gradient_reaches_the_tolerance_that_is_advised(spoil):
    def cost(agent):
        return lambda x: spoil(Pull(agent).gradient(x))

    tables = PULLS | {"problem": {"cost": cost, "dimension": 2}}
    tolerance = settings_in(warning(tables, "is noisy"))["stop", "tolerance"]
    run = follow(tables | {"stop": {"rounds": 2000}}, "is noisy")
    assert (run.status, list(run.x)) == ("converged", pytest.approx([7, 1], abs=10 * tolerance))


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["ring", "star", "complete"])
@pytest.mark.parametrize("relaxation", [0.3, 0.6, 1.0])
@pytest.mark.parametrize("levels", [2, 4, 16])
def test_stable_is_said_of_the_runs_that_converge_and_of_no_others(shape, relaxation, levels):
    tables = PULLS | {
        "network": {"topology": shape, "agents": 6},
        "algorithm": {"name": "gradient-tracking", "relaxation": relaxation},
        "quantizer": {"levels": levels},
        "stop": {"rounds": 3000},
    }
    assert qdpd.check(**tables)["stable"] is (qdpd.run(**tables, engine="memory").status == "converged")


def prices():
    rng = np.random.default_rng(0)
    area, rooms = rng.uniform(500, 3500, 400), rng.integers(1, 7, 400)
    price = 150 * area + 9000 * rooms + 2e4 * rng.normal(size=400) + 2e6 * (rng.random(400) < 0.05)
    return {
        "network": {"topology": "ring", "agents": 8},
        "problem": {"cost": "huber", "data": (np.c_[area, rooms], price)},
    }


@pytest.mark.slow
def test_a_huber_loss_on_prices_has_curvature_and_is_far_away():
    report = qdpd.check(**prices())
    assert report["predicted_rate"] > 0
    assert report["predicted_rounds"] > 50_000
    assert [settings_in(text) for text in report["warnings"]] == [{("algorithm", "name"): "self-tuning-admm"}]


@pytest.mark.slow
def test_the_advice_for_a_huber_loss_on_prices_solves_it_as_posed():
    features, price = prices()["problem"]["data"]
    design = np.c_[(features - features.mean(axis=0)) / features.std(axis=0), np.ones(400)]
    weights = np.zeros(3)
    for _ in range(5000):  # Iteratively reweighted least squares.
        weighted = design.T / np.maximum(np.abs(design @ weights - price), 1)
        weights = np.linalg.solve(weighted @ design, weighted @ price)
    run = follow(prices(), "will creep")
    assert (run.status, run.x) == ("converged", pytest.approx(weights, rel=1e-6))


@pytest.mark.slow
def test_the_advice_for_a_cost_with_no_curvature_leaves_its_optimum_where_it_is():
    quartic = {"network": {"topology": "ring", "agents": 3}, "problem": {"cost": lambda agent: lambda x: (x - 1) ** 3}}
    run = follow(quartic | {"stop": {"rounds": 3000}}, "no curvature")
    assert (run.status, run.x[0]) == ("converged", pytest.approx(1, abs=2e-3))


@pytest.mark.slow
def test_only_a_problem_with_no_optimum_is_advised_to_change():
    features = np.linspace(-1, 1, 12)[:, None]
    tables = {
        "network": {"topology": "ring", "agents": 3},
        "problem": {"cost": "logistic", "data": (features, features[:, 0] > 0)},
    }
    settings = settings_in(warning(tables, "No optimum"))
    assert settings == {("problem", "l2"): 0.01}
    margins = np.abs(features[:, 0]) / features.std()
    best = minimize(lambda w: np.logaddexp(0, -margins * w).mean() + 0.005 * w @ w, [1.0], tol=1e-10).x[0]
    run = qdpd.run(**changed(tables, settings), engine="memory")
    assert (run.status, run.x[0]) == ("converged", pytest.approx(best, rel=1e-4))
