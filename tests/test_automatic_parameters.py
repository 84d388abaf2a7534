"""With automatic parameters, every method that claims to converge does so, and a geometric range keeps up its pace."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import root
from support import qdpd_json

import qdpd
from qdpd.scenarios import combinations

METHODS = [
    "qdpd",
    "gradient-tracking",
    "nids",
    "lead",
    "push-pull",
    "admm",
    "alternating-admm",
    "self-tuning-admm",
    "edge-admm",
]
SHAPES = ["ring", "path", "star", "grid", "complete", "random", "geometric", "small-world"]
AGENTS = 6


class Quadratic:
    """½(x − home)ᵀH(x − home). Its closed forms only keep the runs short."""

    dimension = 2

    def __init__(self, curvatures, home):
        self.curvatures, self.home = np.maximum(curvatures, 1e-300), np.array(home, float)

    def gradient(self, x):
        return self.curvatures * (x - self.home)

    def flow(self, x, drive, span):
        return x + np.expm1(-self.curvatures * span) / self.curvatures * (self.gradient(x) + drive)

    def proximal(self, point, penalty):
        return point - self.gradient(point) / (self.curvatures + penalty)


def quadratics(curvatures, homes):
    costs = [Quadratic(*pair) for pair in zip(curvatures, homes, strict=True)]
    return {"cost": costs}, (curvatures * homes).sum(axis=0) / curvatures.sum(axis=0)


def equal_pulls(rng, agents=AGENTS):
    """The example of docs/own-problem.md."""
    return quadratics(np.ones((agents, 2)), np.column_stack([2.0 * np.arange(1, agents + 1), np.ones(agents)]))


def one_flat_agent(rng, agents=AGENTS):
    curvatures = np.ones((agents, 2))
    curvatures[rng.integers(agents)] = 0
    return quadratics(curvatures, rng.normal(3, 2, (agents, 2)))


def uneven_quadratics(rng, agents=AGENTS):
    return quadratics(rng.uniform(0.5, 2, (agents, 2)), rng.normal(3, 2, (agents, 2)))


def regression(rng, agents, cost, l2):
    features = rng.normal(size=(12 * agents, 2)) @ [[1.0, 0.5], [0.0, 1.0]]
    target = features @ rng.normal(size=2) + rng.normal(0.5, 1, len(features))
    design = np.column_stack([(features - features.mean(axis=0)) / features.std(axis=0), np.ones(len(features))])
    slopes = {
        "least-squares": lambda p: p - target,
        "huber": lambda p: np.clip(p - target, -1, 1),
        "logistic": lambda p: 1 / (1 + np.exp(-p)) - (target > 0),
    }[cost]
    found = root(lambda w: design.T @ slopes(design @ w) / len(target) + l2 * w * [1, 1, 0], np.zeros(3), tol=1e-13)
    return {"cost": cost, "data": (features, target > 0 if cost == "logistic" else target), "l2": l2}, found.x


def least_squares(rng, agents=AGENTS):
    return regression(rng, agents, "least-squares", 0.0)


def heavy_ridge(rng, agents=AGENTS):
    """The intercept is not penalized, so its curvature is far below `l2`."""
    return regression(rng, agents, "least-squares", 10.0)


def logistic(rng, agents=AGENTS):
    return regression(rng, agents, "logistic", 0.05)


def huber(rng, agents=AGENTS):
    return regression(rng, agents, "huber", 0.05)


def solve(problem, optimum, check_every=50, **tables):
    stop = {"rounds": 20_000, "tolerance": 1e-6, "check_every": check_every}
    run = qdpd.run(problem=problem, engine="memory", stop=stop, **tables)
    assert run.status == "converged"
    assert np.linalg.norm(run.x_agents - optimum, axis=1).max() < 1e-5 * np.linalg.norm(optimum)
    return run


def grid():
    """Each method has one quick case. Gradient tracking also has those on which a larger relaxation diverges."""
    costs = [equal_pulls, one_flat_agent, least_squares, logistic]
    quick = {(method, SHAPES[place % 8], costs[place % 3]) for place, method in enumerate(METHODS)}
    quick |= {("gradient-tracking", "ring", equal_pulls), ("gradient-tracking", "complete", one_flat_agent)}
    for case in product(METHODS, SHAPES, costs):
        yield pytest.param(*case, marks=[] if case in quick else [pytest.mark.slow])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "shape", "cost"), list(grid()))
def test_every_method_converges_on_every_shape_of_graph(method, shape, cost):
    """These runs are short, so windows of the usual length would be a third of their rounds."""
    seed = SHAPES.index(shape)
    network = {"topology": shape, "agents": AGENTS, "seed": seed}
    solve(*cost(np.random.default_rng(seed)), check_every=15, network=network, algorithm={"name": method})


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 4, 5, 8])
@pytest.mark.parametrize(("shape", "agents"), [("ring", 6), ("path", 2), ("star", 12), ("complete", 20)])
def test_gradient_tracking_converges_at_any_levels(shape, agents, levels):
    solve(
        *one_flat_agent(np.random.default_rng(levels), agents),
        network={"topology": shape, "agents": agents},
        algorithm={"name": "gradient-tracking"},
        quantizer={"levels": levels},
    )


@pytest.mark.slow
@pytest.mark.parametrize("cost", [uneven_quadratics, least_squares, heavy_ridge])
@pytest.mark.parametrize("given", [{}, {"weight": 1.0}])
def test_on_quadratic_costs_the_automatic_decay_is_near_the_largest_safe_one(cost, given):
    problem, optimum = cost(np.random.default_rng(0), 5)
    tables = {
        "network": {"topology": "ring", "agents": 5, **given},
        "algorithm": {"gain": 1.0} if given else {},
        "quantizer": {"range": "geometric", "levels": 16},
    }
    report = qdpd.check(problem=problem, **tables)
    assert 0.85 < report["parameters"]["quantizer.decay"] / report["largest_safe_decay"] < 1
    assert solve(problem, optimum, **tables).rounds < 25 / report["largest_safe_decay"] + 100


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(3), *(seed for seed in range(3, 72))])
def test_the_automatic_decay_never_saturates(seed):
    rng = np.random.default_rng(seed)
    costs = [least_squares, uneven_quadratics, one_flat_agent, heavy_ridge, logistic, huber]
    agents = int(rng.integers(3, 7))
    problem, optimum = costs[rng.integers(6)](rng, agents)
    method = METHODS[seed % 9] if seed % 2 else "qdpd"
    solve(
        problem | {"start": [0.0, "random"][rng.integers(2)]},
        optimum,
        network={"topology": SHAPES[rng.integers(7)], "agents": agents, "seed": seed},
        algorithm={"name": "alternating-admm" if method == "self-tuning-admm" else method},
        quantizer={"range": "geometric", "levels": rng.choice([2, 3, 4, 8, 16, 68])},
    )


LEARNING_ON_A_SCHEDULE = {"algorithm": {"name": "self-tuning-admm"}, "quantizer": {"range": "geometric"}}


@pytest.mark.slow
@pytest.mark.parametrize("fix", [{"quantizer": {"range": "auto"}}, {"algorithm": {"name": "alternating-admm"}}])
def test_self_tuning_admm_refuses_a_geometric_range_and_either_fix_converges(fix):
    problem, optimum = least_squares(np.random.default_rng(0))
    tables = LEARNING_ON_A_SCHEDULE | {"network": {"topology": "ring", "agents": AGENTS}}
    with pytest.raises(qdpd.InputError, match=r'quantizer.range = "auto", or algorithm.name = "alternating-admm"'):
        solve(problem, optimum, **tables)
    solve(problem, optimum, **tables | fix)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_run_from_before_that_refusal_still_resumes(monkeypatch):
    monkeypatch.setattr(combinations, "CONFLICTS", ())
    run = qdpd.run("dispatch", engine="memory", stop={"rounds": 20}, **LEARNING_ON_A_SCHEDULE)
    resumed = qdpd_json("resume", run.folder, "--engine", "memory", "--set", "stop.rounds=40", code=3)
    assert resumed["rounds"] == 40


@pytest.mark.slow
def test_a_cost_that_is_quadratic_only_near_the_start_gets_a_cautious_decay():
    """Three agents' pulls are capped, so the curvature at the optimum is less than at the start."""

    def cost(agent):
        return lambda x: np.clip(x, -1, 1) if agent > 1 else 0.2 * (x - 30)

    network, quantizer = {"topology": "ring", "agents": 4}, {"range": "geometric", "levels": 16}
    solve({"cost": cost}, [15.0], network=network, quantizer=quantizer)
