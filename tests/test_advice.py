"""Each piece of advice is followed to the letter, and must reach the answer to the problem that was asked."""

import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import minimize

import qdpd

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.slow]
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(40, 2))
TARGET = FEATURES @ [2, -1] + 0.3 * RNG.normal(size=40)
DISPATCH_PRICE = 3.3905269058295966


def run(tables):
    ring = {} if "scenario" in tables else {"network": {"topology": "ring", "agents": 4} | tables.get("network", {})}
    return qdpd.run(**tables | ring, engine="memory")


def followed(message, tables):
    """The same tables, with each `table.key = value` of the message, and room for more rounds."""
    changed = tables | {"stop": tables.get("stop", {}) | {"rounds": 20_000}}
    advice = re.findall(r'(\w+)\.(\w+) = ("[^"]*"|[\w.+-]*\w)', message)
    advice += [("algorithm", "gain", 0.8 * float(most)) for most in re.findall(r"gain below ([\d.]*\d)", message)]
    for table, key, value in advice:
        changed[table] = changed.get(table, {}) | {key: tomllib.loads(f"value = {value}")["value"]}
    return changed


def answer(result):
    model = result.summary.get("model")
    return np.array([*model["weights"], model["intercept"]]) if model else result.x


def least_squares(features=FEATURES, l2=0.0, **keys):
    """The problem, and its solution by the normal equations. A penalty is on the raw weights."""
    design = np.column_stack([features, np.ones(40)])
    stacked = np.vstack([design, (40 * l2) ** 0.5 * np.eye(3)[:2]])
    norms = np.linalg.norm(stacked, axis=0)
    right = np.linalg.lstsq(stacked / norms, np.r_[TARGET, 0, 0])[0] / norms
    return {"cost": "least-squares", "data": (features, TARGET), "l2": l2, **keys}, right


def dispatch(rounds=1500, **tables):
    return {"scenario": "dispatch", "stop": {"rounds": rounds} | tables.pop("stop", {}), **tables}, [DISPATCH_PRICE]


def regression(problem_and_answer, rounds=1500, **tables):
    return {"problem": problem_and_answer[0], "stop": {"rounds": rounds}, **tables}, problem_and_answer[1]


def stiff_agent():
    def cost(agent):
        return lambda x: (1e5 if agent == 1 else 1.0) * np.array([1, 1e-5 if agent == 1 else 1]) * (x - agent)

    return {"cost": cost, "dimension": 2}, [(1e5 + 9) / (1e5 + 3), 2.5]


def levelling_off():
    return {"cost": lambda agent: lambda x: np.tanh(x - agent), "start": 1e7}, [2.5]


CASES = {
    "as closely as float64 allows": dispatch(stop={"tolerance": 1e-18}),
    "Raise stop.rounds": dispatch(rounds=100),
    "falling step size": regression(least_squares(), algorithm={"name": "nids", "step_decay": 1.0}),
    "wait for each other": dispatch(700, algorithm={"name": "admm"}, link={"wait": False, "loss": 0.3}),
    "float64 cannot resolve both": regression(least_squares(start=1e12)),
    "start is far out": regression(levelling_off()),
    "columns differ widely": regression(least_squares(FEATURES * [1e6, 1], standardize=False)),
    "as stiff as the others": regression(stiff_agent()),
    "nearly repeat each other": regression(least_squares(FEATURES @ [[1, 1], [0, 1e-4]])),
    "usually needs far fewer": regression(least_squares(FEATURES * [300, 1], l2=0.5, standardize=False)),
    "fixed range": dispatch(quantizer={"range": "fixed"}),
    "CHOCO reaches only": regression(least_squares(), 3000, algorithm={"name": "choco"}),
    "may be unstable": dispatch(algorithm={"gain": 1000}, quantizer={"range": "fixed"}),
    "set by hand": regression(least_squares(), algorithm={"name": "nids", "step_size": 100}),
    "Saturated": dispatch(quantizer={"range": "geometric", "decay": 1.0}),
}


@pytest.mark.parametrize("says", CASES)
def test_following_the_advice_reaches_the_answer(says):
    tables, right = CASES[says]
    first = run(tables)
    assert first.summary["exit_code"] == 3 and says in first.message
    second = run(followed(first.message, tables))
    assert (second.status, second.summary["doubt"]) == ("converged", None), (first.message, second.message)
    assert answer(second) == pytest.approx(right, rel=1e-5)


def test_huber_on_prices_is_sent_to_a_method_that_solves_it_as_posed():
    rng = np.random.default_rng(1)
    area, rooms = rng.uniform(500, 3500, 400), rng.integers(1, 7, 400)
    price = 150 * area + 9000 * rooms + 2e4 * rng.normal(size=400) + 2e6 * (rng.random(400) < 0.05)
    design = np.column_stack([area, rooms, np.ones(400)])
    tables = {"network": {"agents": 8}, "problem": {"cost": "huber", "data": (design[:, :2], price)}}
    first = run(tables | {"stop": {"rounds": 1000}})
    assert "relative error of 1." in first.message and "delta" not in first.message
    second = run(followed(first.message, tables))
    assert second.status == "converged"
    # The loss is convex, so weights are optimal exactly if its gradient vanishes there.
    slopes = np.clip(design @ answer(second) - price, -1, 1)
    assert np.abs(slopes @ design / np.abs(design).sum(axis=0)).max() < 1e-4


def test_a_penalty_is_advised_only_where_there_is_no_optimum():
    labels = FEATURES[:, 0] > 0
    tables = {"problem": {"cost": "logistic", "data": (FEATURES, labels)}, "stop": {"rounds": 600}}
    assert "the problem is a different one" in run(tables).message
    labels[np.abs(FEATURES[:, 0]).argsort()[3]] ^= True  # Now the classes overlap, just.
    first = run(tables)
    assert first.status == "round-limit" and "l2" not in first.message
    signs, design = 2.0 * labels - 1, np.column_stack([FEATURES, np.ones(40)])
    right = minimize(lambda w: np.logaddexp(0, -signs * (design @ w)).sum(), np.zeros(3), tol=1e-12).x
    assert answer(run(followed(first.message, tables))) == pytest.approx(right, rel=1e-4)


def test_coordinates_in_like_units_converge():
    def problem(unit):
        return {"cost": lambda agent: lambda x: (x * [1, unit] - agent) * [1, unit], "dimension": 2}

    assert "units in which they are alike" in run({"problem": problem(1e-5), "stop": {"rounds": 1000}}).message
    assert run({"problem": problem(1.0), "stop": {"rounds": 1000}}).x == pytest.approx([2.5, 2.5], rel=1e-7)


def test_a_range_that_cannot_grow_is_sent_to_one_that_follows_the_event():
    tables = dispatch(3000, quantizer={"range": "geometric"}, event=[{"round": 2000, "demand": 320}])[0]
    second = run(followed(run(tables).message, tables))
    assert second.status == "converged" and second.summary["dispatch"]["total_power"] == pytest.approx(320, rel=1e-6)


def test_sampled_gradients_come_nearer_with_the_advised_decay():
    tables = regression(least_squares(batch=2), 3000, algorithm={"name": "nids"})[0]
    first = run(tables)
    second = run(followed(first.message, tables) | {"stop": {"rounds": 3000, "tolerance": 0}})
    assert second.summary["exit_code"] == 0 and second.relative_error < first.relative_error / 2
