"""A status, a message and an exit code never claim more than the run has achieved."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array
from support import qdpd_json, settings

import qdpd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def run(agents=3, engine="memory", **tables):
    return qdpd.run(network={"topology": "ring", "agents": agents}, engine=engine, **tables)


def wide_table(separation, columns=205, rows=900):
    """Two columns differ by only `separation`, and the exact weights are known."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, columns))
    features[:, 1] = features[:, 0] + separation * rng.normal(size=rows)
    weights = np.r_[5, -3, rng.normal(size=columns - 2)]
    return features, weights


def own_least_squares(features, target, agents=3):
    def cost(agent):
        a, b = features[agent - 1 :: agents], target[agent - 1 :: agents]
        return lambda x: a.T @ (a @ x - b) / len(target)

    return {"cost": cost, "dimension": features.shape[1]}


def wide_problem(kind, separation):
    features, weights = wide_table(separation)
    if kind == "own":
        return own_least_squares(features, features @ weights), weights
    problem = {"cost": "least-squares", "data": (features, features @ weights), "standardize": False}
    return problem | {"intercept": False} | ({"lower": -10.0} if kind == "bounds" else {}), weights


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["built in", *(k for k in ("own", "bounds"))])
def test_a_flat_direction_among_many_coordinates_is_not_called_converged(kind):
    problem, weights = wide_problem(kind, 1e-5)
    result = run(problem=problem, algorithm={"name": "admm" if kind == "bounds" else "nids"}, stop={"rounds": 1500})
    assert np.linalg.norm(result.x - weights) > 1
    assert (result.status, result.summary["exit_code"]) == ("round-limit", 3)
    assert "seems to be there" not in result.message
    assert result.summary["optimum"] == pytest.approx(weights, abs=1e-2)


@pytest.mark.parametrize("kind", ["built in", *(pytest.param(k, marks=pytest.mark.slow) for k in ("own", "bounds"))])
def test_many_coordinates_converge_to_the_promised_accuracy(kind):
    problem, weights = wide_problem(kind, 1.0)
    result = run(problem=problem, algorithm={"name": "admm" if kind == "bounds" else "nids"})
    assert result.status == "converged"
    assert np.linalg.norm(result.x_agents - weights, axis=1).max() < 1e-7 * np.linalg.norm(weights)


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_more_coordinates_than_rows_converge_to_one_of_the_many_optima(own):
    features, weights = wide_table(1.0, columns=300, rows=60)
    target = features @ weights
    problem = own_least_squares(features, target) if own else {"cost": "least-squares", "data": (features, target)}
    result = run(problem=problem, algorithm={"name": "nids"}, stop={"rounds": 5000})
    model = {"weights": result.x, "intercept": 0} if own else result.summary["model"]
    assert result.status == "converged"
    assert features @ model["weights"] + model["intercept"] == pytest.approx(target, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "engine"), [(250, "processes"), (3000, "memory")])
@pytest.mark.parametrize(("separation", "status"), [(1.0, "converged"), (1e-5, "round-limit")])
def test_the_promise_holds_for_an_own_cost_of_any_size(n, engine, separation, status):
    weights = np.r_[5, -3, np.random.default_rng(0).normal(size=n - 2)]

    def gradient(x):  # This is least squares on the identity matrix, but for a first row of (1, 1) and a short second.
        off = x - weights
        return np.r_[off[0] + off[1], off[0] + (1 + separation**2) * off[1], off[2:]]

    problem = {"cost": lambda agent: gradient, "dimension": n}
    result = run(engine=engine, problem=problem, algorithm={"name": "nids"}, stop={"rounds": 600})
    assert result.status == status
    assert (np.abs(result.x_agents - weights).max() < 1e-7) == (status == "converged")


@pytest.mark.slow
def test_l1_among_many_coordinates_converges_to_the_soft_threshold():
    weights = np.random.default_rng(0).normal(size=3000)
    problem = {"cost": lambda agent: lambda x: x - weights, "dimension": 3000, "l1": 0.3}
    result = run(problem=problem, algorithm={"name": "admm"})
    assert result.status == "converged"
    assert result.x == pytest.approx(np.sign(weights) * np.maximum(np.abs(weights) - 0.1, 0), abs=1e-7)


@pytest.mark.slow
def test_private_rows_are_held_to_the_same_promise(commands):
    features, weights = wide_table(1e-5)
    table = np.column_stack([features, features @ weights])
    for agent in (1, 2, 3):
        np.savetxt(f"rows-{agent}.csv", table[agent - 1 :: 3], delimiter=",")
    Path("s.toml").write_text(
        '[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "least-squares"\n'
        '[algorithm]\nname = "nids"\n[stop]\nrounds = 1500\n'
    )
    commands.qdpd("agent", "--token-file", "token", "--id", 1, "--count", 3, "--data", "rows-{id}.csv")
    summary = qdpd_json("coordinator", "s.toml", "--listen", "127.0.0.1:0", "--token-file", "token", code=3)
    assert (summary["status"], summary["error"]) == ("round-limit", None)
    assert float(re.search(r"an estimated relative error of ([\d.]*\d)", summary["message"])[1]) > 0.1


@pytest.mark.parametrize("stated", [{}, {"optimum": [2.0**51, 2.0, -(2.0**51)]}])
def test_an_answer_that_the_central_solve_contradicts_is_inaccurate(stated):
    rng = np.random.default_rng(0)
    ticks, other = np.arange(60.0), rng.normal(size=60)
    features = np.column_stack([1 + 2.0**-52 * ticks, other])
    problem = {"cost": "least-squares", "data": (features, 0.5 * ticks + 2 * other), "standardize": False}
    with pytest.warns(RuntimeWarning, match="Do not trust"):
        result = run(problem=problem | stated, stop={"rounds": 1000})
    assert (result.status, result.summary["exit_code"]) == ("inaccurate", 3)
    assert qdpd.load(result.folder).verify()["problem"] is None
    assert "problem.standardize = true" in result.message
    model = run(problem=problem | {"standardize": True}).summary["model"]
    assert model["weights"] == pytest.approx([2.0**51, 2], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_only_a_constant_column_is_constant(seed):
    rng = np.random.default_rng(seed)
    ticks, other, constant = np.arange(60.0), rng.normal(size=60), rng.uniform(0.1, 1) * 10.0 ** rng.integers(-9, 16)
    features = np.column_stack([[1.7e15, 8e15, -1e14, 1e9][seed] + ticks, other, np.full(60, constant)])
    result = run(7, problem={"cost": "least-squares", "data": (features, 0.5 * ticks + 2 * other)})
    assert result.summary["model"]["weights"] == [pytest.approx(0.5, rel=1e-6), pytest.approx(2, rel=1e-6), 0]


@pytest.mark.slow
def test_timestamps_in_a_large_sparse_table_keep_their_weight():
    rng = np.random.default_rng(0)
    ticks = rng.permutation(30_000) % 60.0
    features = rng.normal(size=(30_000, 140)) * (rng.random((30_000, 140)) < 0.02)
    features[:, 0], features[:, 1] = 1.7e15 + ticks, 0.1
    target = 0.5 * ticks + 2 * features[:, 2]
    result = run(problem={"cost": "least-squares", "data": (csr_array(features), target)}, algorithm={"name": "nids"})
    assert result.summary["model"]["weights"][:3] == [pytest.approx(0.5, rel=1e-6), 0, pytest.approx(2, rel=1e-6)]


def test_timestamps_count_in_held_out_rows():
    rng = np.random.default_rng(0)
    ticks, other = np.arange(80.0), rng.normal(size=80)
    features, target = np.column_stack([1.7e15 + ticks, other]), 0.5 * ticks + 2 * other
    tables = {"data": (features[:60], target[:60]), "test": (features[60:], target[60:] + 3)}
    summary = run(problem={"cost": "least-squares", **tables}).summary
    assert summary["test"] == pytest.approx(3**2, rel=1e-6)


@pytest.mark.slow
def test_timestamps_keep_their_weight_if_each_private_agent_has_only_one_value(commands):
    rng = np.random.default_rng(0)
    for agent, tick in enumerate((0, 1, 5), 1):
        other = rng.normal(size=20)
        table = np.column_stack([np.full(20, 1.7e15 + tick), other, 0.5 * tick + 2 * other])
        np.savetxt(f"rows-{agent}.csv", table, delimiter=",", fmt="%.17g")
    Path("s.toml").write_text('[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "least-squares"\n')
    commands.qdpd("agent", "--token-file", "token", "--id", 1, "--count", 3, "--data", "rows-{id}.csv")
    summary = qdpd_json("coordinator", "s.toml", "--listen", "127.0.0.1:0", "--token-file", "token")
    assert summary["model"]["weights"] == pytest.approx([0.5, 2], rel=1e-6)


class Late:
    dimension = 1

    def __init__(self, agent):
        self.home, self.seconds = agent, 0

    def set_time(self, seconds):
        self.seconds = seconds

    def gradient(self, x):
        return x - self.home - 100 * (self.seconds >= 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [{"stop": {"seconds": 60}}, {"stop": {"rounds": 1200}}, {"stop": {"seconds": 60}, "event": [{"round": 9}]}],
)
def test_a_cost_that_changes_with_time_runs_to_its_limit(tables):
    result = run(problem={"cost": Late}, **tables)
    assert (result.status, result.rounds, result.x[0]) == ("converged", 1200, pytest.approx(102, rel=1e-7))


class Distance:
    """Six sensors along a road measure their distance to (55, 80). There is a second, local minimum below the road."""

    dimension = 2

    def __init__(self, agent):
        self.place = np.array([16.0 * agent - 6, (30, 40, 28, 42, 33, 38)[agent - 1]])
        self.measured = np.linalg.norm(self.place - (55, 80))

    def gradient(self, x):
        distance = np.linalg.norm(x - self.place)
        return (distance - self.measured) * (x - self.place) / distance


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["memory", "processes"])
def test_a_local_minimum_is_not_reported_as_the_optimum(engine):
    with pytest.warns(RuntimeWarning, match="not convex, so this may be only a local optimum"):
        result = run(6, engine, problem={"cost": Distance}, algorithm={"name": "nids"})
    assert result.x[1] < 30
    assert [result.summary[key] for key in ("optimum", "error", "relative_error", "objective_gap")] == [None] * 4


@pytest.mark.slow
def test_negative_curvature_counts_though_only_the_way_there_shows_it():
    def cost(agent):  # Convex around the start, at 0, and around the minimum, at 10, with a bump in between.
        return lambda x: x - 10 - 3 * np.exp(-((x - 5) ** 2))

    assert "local optimum" in run(problem={"cost": cost}, stop={"tolerance": 0, "rounds": 200}).summary["doubt"]


@pytest.mark.parametrize("seed", range(6))
def test_a_convex_cost_is_never_called_otherwise(seed):
    rng = np.random.default_rng(seed)
    rows, soft = rng.normal(size=(3, 20, 4)) * 10 ** rng.uniform(-2, 2, 4), 10 ** rng.uniform(-2, 1)
    shift = 10 ** rng.uniform(0, 8)
    slope = [lambda r: np.clip(r, -soft, soft), np.tanh, lambda r: (r + shift) - shift + 1, np.float32][seed % 4]
    problem = {"cost": lambda agent: lambda x: rows[agent - 1].T @ slope(rows[agent - 1] @ x - 1), "dimension": 4}
    assert "convex" not in run(problem=problem, algorithm={"name": "nids"}, stop={"rounds": 300}).message


def timed(code, **keys):
    return qdpd_json("run", "dispatch", "--engine", "memory", "--out", "run", *settings(**keys), code=code)


def test_a_time_limit_says_how_far_off_the_run_is():
    result = qdpd.run("dispatch", stop={"seconds": 3}, engine="memory")
    gap = abs(result.summary["dispatch"]["total_power"] - 283.4)
    assert (result.status, result.summary["exit_code"]) == ("time-limit", 0)
    assert f"relative error of {result.relative_error:.2g}. The generators make {gap:.3g} " in result.message


@pytest.mark.slow
def test_a_time_limit_before_the_first_round_fails():
    summary = timed(3, stop__seconds=0.01)
    assert (summary["status"], summary["rounds"]) == ("time-limit", 0) and "No round finished" in summary["message"]
    assert qdpd_json("resume", "run", code=3)["message"] == summary["message"]


def test_a_time_limit_fails_if_the_error_has_grown():
    with pytest.warns(RuntimeWarning, match="The error has grown, from 0.0031"):
        result = qdpd.run("dispatch", problem={"start": 3.38}, stop={"seconds": 0.2}, engine="memory")
    assert (result.status, result.summary["exit_code"]) == ("time-limit", 3) and result.relative_error > 0.0031


@pytest.mark.slow
def test_a_run_that_tracks_its_optimum_from_the_start_has_not_failed():
    with warnings.catch_warnings(action="error"):
        run(problem={"cost": Late, "start": 102}, stop={"seconds": 31})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demand", "limit", "code", "says"),
    [
        (250, "seconds", 0, "estimated relative error"),
        (400, "seconds", 3, "at full output the generators are 70 short"),
        (50, "seconds", 3, "at their least output the generators exceed it by 35"),
        (400, "rounds", 3, "at full output the generators are 70 short"),
    ],
)
def test_private_generators_tell_whether_they_can_meet_the_demand(commands, demand, limit, code, says):
    for agent, row in enumerate(["0.00375,2,50,200", "0.0175,1.75,20,80", "0.0625,1,15,50"], 1):
        Path(f"unit-{agent}.csv").write_text(f"c2,c1,pmin,pmax\n{row}\n")
    Path("s.toml").write_text(
        f'[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "dispatch"\ndemand = {demand}\n'
        f"[stop]\n{limit} = 3\n"
    )
    commands.qdpd("agent", "--token-file", "token", "--id", 1, "--count", 3, "--data", "unit-{id}.csv")
    summary = qdpd_json("coordinator", "s.toml", "--listen", "127.0.0.1:0", "--token-file", "token", code=code)
    assert says in summary["message"]
