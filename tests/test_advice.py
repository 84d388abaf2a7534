"""Each piece of advice is followed to the letter, and must reach the answer to the problem that was asked."""

import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq, lsq_linear, minimize

import qdpd

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.slow]
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(40, 2))
TARGET = FEATURES @ [2, -1] + 0.3 * RNG.normal(size=40)
WIDE = RNG.normal(size=(40, 20))
# At a demand of 283.4, the last three generators stay at their least output, 32 in all. The others share the rest.
C2, C1 = np.array([0.00375, 0.0175, 0.0625]), np.array([2, 1.75, 1])
DISPATCH_PRICE = (283.4 - 32 + (C1 / (2 * C2)).sum()) / (1 / (2 * C2)).sum()


def run(tables):
    ring = {} if "scenario" in tables else {"network": {"topology": "ring", "agents": 4} | tables.get("network", {})}
    return qdpd.run(**tables | ring, engine="memory")


def followed(message, tables):
    """The same tables, with each `table.key = value` of the message, and room for more rounds."""
    changed = tables | {"stop": tables.get("stop", {}) | {"rounds": 10_000}}
    advice = re.findall(r'(\w+)\.(\w+) = ("[^"]*"|[\w.+-]*\w)', message)
    advice += [("algorithm", "gain", 0.8 * float(most)) for most in re.findall(r"gain below ([\d.]*\d)", message)]
    for table, key, value in advice:
        changed[table] = changed.get(table, {}) | {key: tomllib.loads(f"value = {value}")["value"]}
    return changed


def answer(result):
    model = result.summary.get("model")
    return np.array([*model["weights"], model["intercept"]]) if model else result.x


def least_squares(features=FEATURES, l2=0.0, **keys):
    """Returns the problem, and its solution by NumPy. A penalty is on the raw weights."""
    rows, columns = features.shape
    design = np.column_stack([features, np.ones(rows)])
    stacked = np.vstack([design, (rows * l2) ** 0.5 * np.eye(columns + 1)[:columns]])
    norms = np.linalg.norm(stacked, axis=0)
    right = np.linalg.lstsq(stacked / norms, np.r_[TARGET, np.zeros(columns)])[0] / norms
    return {"cost": "least-squares", "data": (features, TARGET), "l2": l2, **keys}, right


def dispatch(rounds=700, **tables):
    return {"scenario": "dispatch", "stop": {"rounds": rounds} | tables.pop("stop", {}), **tables}, [DISPATCH_PRICE]


def posed(problem_and_answer, rounds=700, **tables):
    return {"problem": problem_and_answer[0], "stop": {"rounds": rounds}, **tables}, problem_and_answer[1]


def stiff_agent():
    def cost(agent):
        return lambda x: (1e5 if agent == 1 else 1.0) * np.array([1, 1e-5 if agent == 1 else 1]) * (x - agent)

    return {"cost": cost, "dimension": 2}, [(1e5 + 9) / (1e5 + 3), 2.5]


def levelling_off():
    return {"cost": lambda agent: lambda x: np.tanh(x - agent), "start": 1e7}, [2.5]


def flat_at_the_optimum():
    """Gradient methods slow down ever more on this quartic. Its optimum solves (x − 1)³ + 1e-5·(x − 2.5) = 0."""
    problem = {"cost": lambda agent: lambda x: (x - 1) ** 3 + 1e-5 * (x - agent)}
    return problem, [brentq(lambda x: (x - 1) ** 3 + 1e-5 * (x - 2.5), 1, 2)]


def linear_generators(demand=200.3):
    """The two cheapest make 200, so the third sets the price."""
    units = {"c2": [0] * 4, "c1": [10, 20, 20.5, 40], "pmin": [0] * 4, "pmax": [100] * 4}
    return {"cost": "dispatch", "data": units, "demand": demand}, [20.5]


class Extra:
    """A user's method, made for a fixed, undirected graph. Only with `proximal` does it heed a regularizer."""

    def __init__(self, setup, proximal=False):
        self.setup, self.proximal = setup, proximal

    def init(self, x):
        return {"x": x, "u": 0 * x}

    def send(self, state):
        return {"x": state["x"]}

    def receive(self, state, inbox):
        setup, step = self.setup, self.setup.tuning.step_size / 2
        pull = setup.disagreement(inbox, "x", setup.mixing) / 4
        x = state["x"] - step * setup.cost.gradient(state["x"]) - 2 * pull - state["u"]
        return {"x": setup.cost.term_proximal(x, step) if self.proximal else x, "u": state["u"] + pull}


class Signs:
    """A user's quantizer, whose step is too short to keep up."""

    levels = 2

    def __init__(self, setup):
        pass

    def init(self, zeros):
        return zeros

    def encode(self, state, values, rng):
        return qdpd.Message((values > state).astype(int))

    def decode(self, state, message):
        decoded = state + 0.02 * message.codes - 0.01
        return decoded, decoded


NIDS, OWN_METHOD = {"name": "nids"}, {"name": Extra}
TWO_RANDOM_LEVELS = {"levels": 2, "range": "norm"}
UNSTABLE = {"network": {"weight": 22.5}, "algorithm": {"gain": 0.45}}
CASES = {
    "as closely as float64 allows": dispatch(1500, stop={"tolerance": 1e-18}),
    "Raise stop.rounds": dispatch(100),
    "falling step size": posed(least_squares(), algorithm=NIDS | {"step_decay": 1.0}),
    "admm is made for agents that wait": dispatch(algorithm={"name": "admm"}, link={"wait": False, "loss": 0.3}),
    "Your method is made for": posed(least_squares(), algorithm=OWN_METHOD, link={"wait": False, "loss": 0.3}),
    "one-way links": posed(least_squares(), algorithm=OWN_METHOD, network={"directed": True}),
    "links that change": posed(least_squares(), algorithm=OWN_METHOD, event=[{"round": 20, "cut": [[1, 2]]}]),
    "the method or the quantizer": posed(least_squares(), algorithm=NIDS, quantizer={"range": Signs}),
    "too coarse": posed(least_squares(WIDE), algorithm=NIDS, quantizer=TWO_RANDOM_LEVELS),
    'with quantizer.range = "auto"': posed(
        least_squares(WIDE), algorithm={"name": "lead"}, quantizer=TWO_RANDOM_LEVELS
    ),
    "quantizer.levels = 4": posed(linear_generators(), 600, quantizer={"levels": 2}),
    "float64 cannot resolve both": posed(least_squares(start=1e12), 1500),
    "start is far out": posed(levelling_off(), algorithm=NIDS),
    "columns differ widely": posed(least_squares(FEATURES * [1e6, 1], standardize=False)),
    "as stiff as the others": posed(stiff_agent(), algorithm=NIDS),
    "nearly repeat each other": posed(least_squares(FEATURES @ [[1, 1], [0, 1e-4]])),
    "usually needs far fewer": posed(
        least_squares(FEATURES * [300, 1], l2=0.5, standardize=False), quantizer={"range": "adaptive"}
    ),
    "ever more slowly": posed(flat_at_the_optimum(), 1000, algorithm=NIDS),
    "rest at a kink": posed(linear_generators(), 600),
    "fixed range": dispatch(quantizer={"range": "fixed"}),
    "CHOCO reaches only": posed(least_squares(), 3000, algorithm={"name": "choco"}),
    "may be unstable": dispatch(quantizer={"range": "geometric", "decay": 0.01}, **UNSTABLE),
    "Diverged": posed(least_squares(), algorithm=NIDS | {"step_size": 100}),
    "It is diverging. A parameter": dispatch(100, **UNSTABLE),
    "Saturated": dispatch(quantizer={"range": "geometric", "decay": 1.0}),
}


@pytest.mark.parametrize("says", CASES)
def test_following_the_advice_reaches_the_answer(says):
    tables, right = CASES[says]
    first = run(tables)
    assert first.summary["exit_code"] == 3 and says in first.message, first.message
    second = run(followed(first.message, tables))
    assert (second.status, second.summary["doubt"]) == ("converged", None), (first.message, second.message)
    assert answer(second) == pytest.approx(right, rel=1e-5)


def test_a_run_that_seems_to_be_there_needs_only_a_few_more_rounds():
    there = run(dispatch()[0]).cost_of(1e-9)["round"]
    assert "It seems to be there" in run(dispatch(there)[0]).message
    assert run(dispatch(there + 150)[0]).status == "converged"


def test_the_promised_rounds_suffice():
    tables, right = posed(least_squares(FEATURES * [12, 1], standardize=False, l2=0.01), algorithm=NIDS)
    promised = re.search(r"needs roughly ([\d,]+) rounds", run(tables).message)[1]
    second = run(tables | {"stop": {"rounds": int(promised.replace(",", ""))}})
    assert second.status == "converged" and answer(second) == pytest.approx(right, abs=1e-7)


def test_more_rounds_alone_get_past_a_kink():
    tables, right = posed(linear_generators(204), 500, link={"wait": False})
    first = run(tables)
    assert first.status == "round-limit" and "Raise stop.rounds" in first.message
    second = run(followed(first.message, tables))
    assert (second.status, second.x) == ("converged", pytest.approx(right, rel=1e-7))


def test_a_method_that_ignores_the_bounds_converges_once_it_applies_them():
    tables = posed(least_squares(upper=1.0, intercept=False, standardize=False), algorithm=OWN_METHOD)[0]
    assert "apply `cost.term_proximal`" in run(tables).message
    second = run(tables | {"algorithm": OWN_METHOD | {"params": {"proximal": True}}})
    right = lsq_linear(FEATURES, TARGET, bounds=(-np.inf, 1), method="bvls").x
    assert (second.status, second.x) == ("converged", pytest.approx(right, rel=1e-6))


def test_a_cost_that_never_rests_is_tracked_without_a_tolerance():
    class Drifting:
        dimension = 1

        def __init__(self, agent):
            self.agent = agent

        def set_time(self, seconds):
            self.home = self.agent + 0.1 * seconds

        def gradient(self, x):
            return x - self.home

    tables = {"problem": {"cost": Drifting}, "algorithm": NIDS, "stop": {"rounds": 60}}
    assert "Set stop.tolerance = 0" in run(tables).message
    second = run(tables | {"stop": {"rounds": 60, "tolerance": 0}})
    assert (second.summary["exit_code"], second.x) == (0, pytest.approx([2.5 + 0.1 * 60 * 0.05], abs=0.05))


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"stop": {"seconds": 0.01}}, "Raise stop.seconds"),
        ({"stop": {"seconds": 0.2}, "problem": {"start": 3.38}}, "Raise stop.seconds"),
        ({"stop": {"seconds": 2}, **UNSTABLE}, "Lower algorithm.gain"),
    ],
)
def test_the_advice_at_a_time_limit_reaches_the_answer(tables, says):
    tables = dispatch(**tables)[0]
    first = run(tables)
    assert (first.status, first.summary["exit_code"]) == ("time-limit", 3) and says in first.message
    second = run(followed(first.message, tables) | {"stop": {"seconds": 200}})
    assert (second.status, second.x) == ("converged", pytest.approx([DISPATCH_PRICE], rel=1e-7))


def test_huber_on_prices_is_sent_to_a_method_that_solves_it_as_posed():
    rng = np.random.default_rng(1)
    area, rooms = rng.uniform(500, 3500, 400), rng.integers(1, 7, 400)
    price = 150 * area + 9000 * rooms + 2e4 * rng.normal(size=400) + 2e6 * (rng.random(400) < 0.05)
    design = np.column_stack([area, rooms, np.ones(400)])
    tables = {"network": {"agents": 8}, "problem": {"cost": "huber", "data": (design[:, :2], price)}}
    first = run(tables | {"stop": {"rounds": 1000}})
    assert "creeping" in first.message and "delta" not in first.message
    second = run(followed(first.message, tables))
    assert second.status == "converged"
    # The loss is convex, so weights are optimal exactly if its gradient vanishes there.
    slopes = np.clip(design @ answer(second) - price, -1, 1)
    assert np.abs(slopes @ design / np.abs(design).sum(axis=0)).max() < 1e-4


def test_a_penalty_is_advised_only_where_there_is_no_optimum():
    labels = FEATURES[:, 0] > 0
    tables = {"problem": {"cost": "logistic", "data": (FEATURES, labels)}, "stop": {"rounds": 600}}
    message = run(tables).message
    assert "the problem is a different one" in message and not re.search("needs roughly|relative error of", message)
    assert run(followed(message, tables)).status == "converged"
    labels[np.abs(FEATURES[:, 0]).argsort()[9]] ^= True  # Now the classes overlap, just.
    first = run(tables)
    assert first.status == "round-limit" and "l2" not in first.message
    signs, design = 2.0 * labels - 1, np.column_stack([FEATURES, np.ones(40)])
    right = minimize(lambda w: np.logaddexp(0, -signs * (design @ w)).sum(), np.zeros(3), tol=1e-12).x
    assert answer(run(followed(first.message, tables))) == pytest.approx(right, rel=1e-4)


def test_coordinates_in_like_units_converge():
    def problem(unit):
        return {"cost": lambda agent: lambda x: (x * [1, unit] - agent) * [1, unit], "dimension": 2}

    assert (
        "units in which they are alike"
        in run({"problem": problem(1e-5), "algorithm": NIDS, "stop": {"rounds": 700}}).message
    )
    assert run({"problem": problem(1.0), "algorithm": NIDS}).x == pytest.approx([2.5, 2.5], rel=1e-7)


def test_a_range_that_cannot_grow_is_sent_to_one_that_follows_the_event():
    tables = dispatch(3000, quantizer={"range": "geometric"}, event=[{"round": 2000, "demand": 320}])[0]
    second = run(followed(run(tables).message, tables))
    assert second.status == "converged" and second.summary["dispatch"]["total_power"] == pytest.approx(320, rel=1e-6)


def test_sampled_gradients_come_nearer_with_the_advised_decay():
    tables = posed(least_squares(batch=2), 3000, algorithm={"name": "nids"})[0]
    first = run(tables)
    second = run(followed(first.message, tables) | {"stop": {"rounds": 3000, "tolerance": 0}})
    assert second.summary["exit_code"] == 0 and second.relative_error < first.relative_error / 2
