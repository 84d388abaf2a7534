"""`qdpd.Local`: each agent's own CVXPY model, held to one central CVXPY solve."""

import json
import re
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from coupled_support import car, central, plant, robot
from lan_support import Meeting
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd

slow = pytest.mark.slow
RING = {"topology": "ring", "agents": 4}


def solve(model, network=RING, params=None, engine="memory", **tables):
    return qdpd.run(network=network, problem={"cost": model, "params": params or {}}, engine=engine, **tables)


def scenario(model, topology="ring"):
    shutil.copy(ROOT / "tests/coupled_support.py", "models.py")
    network = f'topology = "{topology}"' if topology else ""
    Path("s.toml").write_text(f'[network]\nagents = 4\n{network}\n[problem]\ncost = "models.py:{model}"\n')
    return "s.toml"


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (car, {"wear": 0.01}),
        pytest.param(car, {}, marks=slow),
        pytest.param(robot, {}, marks=slow),
        pytest.param(plant, {}, marks=slow),
        pytest.param(plant, {"unit": 1e3, "money": 1e-3}, marks=slow),
        pytest.param(plant, {"unit": 1e-2, "money": 1e3}, marks=slow),
    ],
)
def test_it_finds_the_central_solution_with_nothing_tuned(model, params):
    cost, variables, prices = central(model, **params)
    run = solve(model, params=params, stop={"rounds": 600})
    assert (run.status, run.objective) == ("converged", pytest.approx(cost, rel=2e-6)), run.message
    assert run.objective_gap < 2e-6 * cost and run.violation < 1e-4 * max(params.get("unit", 1), 1)
    assert run.prices.keys() == prices.keys()
    for name, price in prices.items():
        assert run.prices[name] == pytest.approx(price, rel=1e-3, abs=1e-4 * np.abs(price).max())
    if params or model is not car:  # With a linear tariff, the schedules are not unique.
        for agent, own in variables.items():
            for name in own.keys() - {"ahead"}:
                assert run.variables[agent][name] == pytest.approx(own[name], abs=2e-3 * params.get("unit", 1))


@slow
@pytest.mark.parametrize("model", [car, robot, plant])
def test_qdpd_solves_them_too(model):
    run = solve(model, algorithm={"name": "qdpd"}, stop={"rounds": 6000, "tolerance": 1e-6})
    assert (run.status, run.objective) == ("converged", pytest.approx(central(model)[0], rel=1e-4)), run.message


@pytest.mark.parametrize("network", [{"agents": 4}, {"topology": "complete", "agents": 4}])
def test_a_link_carries_only_the_names_that_both_ends_hold(network):
    run = solve(robot, network, stop={"rounds": 3, "tolerance": 0})
    assert run.summary["links"] == 6
    for link in (1, 2), (3, 2), (3, 4):
        assert [len(frame.codes) for frame in run.frames(link=link) if len(frame.codes)] == [2] * 3
    assert run.summary["traffic"]["code_bits_total"] == 6 * 3 * (2 * 2 + 2)  # Two flags say whose turn it is.
    assert run.verify()["ok"]


@slow
@pytest.mark.parametrize(
    ("model", "link"),
    [("car", {}), ("plant", {}), ("plant", {"medium": "udp"}), ("robot", {"medium": "serial", "rate": 1e6})],
)
def test_processes_resume_and_verify_with_the_digest_of_the_memory_engine(model, link):
    file, keys = scenario(model), settings(stop__tolerance=0, **{f"link__{key}": value for key, value in link.items()})
    whole = qdpd_json("run", file, *keys, *settings(stop__rounds=40), "--engine", "memory")
    command("run", file, *keys, *settings(stop__rounds=17), "--out", "run")
    resumed = qdpd_json("resume", "run", *settings(stop__rounds=40), "--plugin", "models.py")
    assert (resumed["digest"], resumed["coupled"]) == (whole["digest"], whole["coupled"])
    assert qdpd_json("inspect", "run", "--verify")["verify"]["ok"]


@slow
def test_check_sweep_and_report_take_a_coupled_problem():
    file = scenario("robot", topology=None)
    assert qdpd_json("check", file)["parameters"]["algorithm.penalty"] == 1
    rows = qdpd_json("sweep", file, "--vary", "quantizer.levels=4,16", "--accuracy", "1e-4", "--out", "sweep")["rows"]
    assert [(row["status"], row["reached"]) for row in rows] == [("converged", True)] * 2
    command("run", file, "--engine", "memory", "--out", "run")
    command("report", "run", "--out", "page")
    assert "place 3" in Path("page/report.html").read_text("utf-8")


@slow
def test_a_sweep_tunes_the_method_that_the_models_get():
    (row,) = qdpd_json("sweep", scenario("car"), "--tune", "--trials", 3, "--accuracy", "1e-4", "--out", "s")["rows"]
    assert row["reached"] and "algorithm.penalty" in row["tuned"]


@slow
def test_reports_may_be_held_until_the_end():
    run = solve(car, engine="processes", link={"telemetry": "after"}, stop={"rounds": 250})
    assert run.objective == pytest.approx(central(car)[0], rel=1e-5) and run.status == "converged"


@slow
def test_a_tolerance_below_the_solvers_noise_ends_with_a_doubt():
    with pytest.warns(RuntimeWarning, match="got no nearer than"):
        run = solve(plant, stop={"tolerance": 1e-13})
    assert run.status == "converged" and run.rounds < 3000
    assert run.objective == pytest.approx(central(plant)[0], rel=2e-6)


@slow
def test_models_in_a_plugin_file_keep_their_variables_on_their_machine(commands):
    meeting = Meeting(commands, "coordinator", scenario("robot", topology=None))
    agents = meeting.join("--count", 4, "--plugin", "models.py")
    summary = meeting.result(agents)
    cost, variables, _ = central(robot)
    assert summary["objective"] == pytest.approx(cost, rel=2e-6) and summary["coupled"]["variables"] == [None] * 4
    printed = {line["agent"]: line["variables"] for line in map(json.loads, re.findall(r"^{.*", agents.err, re.M))}
    assert printed[1]["place"] == pytest.approx(variables[1]["place"], abs=2e-3)
    secret = np.array(printed[1]["place"][0]).tobytes()
    assert not any(secret in file.read_bytes() for file in Path("run").rglob("*") if file.is_file())


@slow
def test_models_that_were_built_beforehand_reach_agent_processes():
    run = qdpd.run(network=RING, problem={"cost": [car(agent, wear=0.01) for agent in range(1, 5)]})
    assert run.objective == pytest.approx(central(car, wear=0.01)[0], rel=2e-6)


@slow
def test_a_model_may_be_given_rows_of_a_table():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(40, 3))
    table[:, 2] += table[:, :2] @ [2.0, -1.0]

    def median_regression(agent, features, target):
        weights = cp.Variable(2, name="weights")
        return qdpd.Local(cp.Problem(cp.Minimize(cp.norm1(features @ weights - target))), agree={"w": weights})

    problem = {"cost": median_regression, "data": table, "standardize": False, "intercept": False}
    run, whole = (
        qdpd.run(network=RING, problem=problem, engine="memory"),
        median_regression(1, table[:, :2], table[:, 2]),
    )
    assert (run.status, run.objective) == ("converged", pytest.approx(whole.problem.solve(cp.CLARABEL), rel=2e-6))


def apart(agent):
    x = cp.Variable(name="x")
    return qdpd.Local(cp.Problem(cp.Minimize(x**2), [x >= 2] if agent == 1 else [x <= 1.9]), agree={"level": x})


@slow
@pytest.mark.parametrize(("model", "params", "name"), [(apart, {}, "level"), (car, {"feeder": 3.6}, "feeder")])
def test_couplings_that_cannot_be_met_end_as_infeasible(model, params, name):
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        run = solve(model, params=params)
    assert (run.status, run.summary["exit_code"]) == ("infeasible", 3) and run.rounds < 600
    assert f"The worst coupling is {name!r}" in run.message


@slow
def test_a_price_with_far_to_climb_is_not_taken_for_infeasibility():
    def unit(agent):
        power = cp.Variable(name="power")
        problem = cp.Problem(cp.Minimize([1, 1.1, 1.2, 3000][agent - 1] * power), [power >= 0, power <= 10])
        return qdpd.Local(problem, balance={"demand": 7.51 - power})

    run = solve(unit, stop={"rounds": 3000})
    assert (run.status, run.prices["demand"]) == ("converged", pytest.approx(3000, rel=1e-4))


def local(objective=cp.sum_squares, constraints=lambda x: [], shape=2, name="v", kind="agree", expression=lambda x: x):
    x = cp.Variable(shape, name="x")
    return qdpd.Local(cp.Problem(cp.Minimize(objective(x)), constraints(x)), **{kind: {name: expression(x)}})


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (lambda: local(lambda x: -cp.sum_squares(x)), "Agent 3: its model is not convex"),
        (lambda: local(expression=cp.square), "Agent 3: .*'v' must be affine"),
        (lambda: local(constraints=lambda x: [x >= 1, x <= 0]), "Agent 3: its own constraints cannot"),
        (lambda: local(lambda x: cp.Variable()), "Agent 3: its objective is unbounded"),
        (lambda: local(lambda x: cp.Parameter(name="p") * x[0]), "Agent 3: its parameter p has no value"),
        (
            lambda: local(lambda x: cp.Variable(name="n", integer=True) ** 2),
            "Agent 3: its variable n is integer, boolean",
        ),
        (lambda: local(expression=lambda x: x <= 1), "Agent 3: 'v' has the type Inequality. Give an expression"),
        (lambda: local(shape=3), r"Agent 3 gives 'v' as `agree` with the shape \(3,\), and agent 1"),
        (lambda: local(kind="limit"), "Agent 3 gives 'v' as `limit`"),
        (lambda: local(name="w"), "Only agent 3 has the name 'w'"),
        (lambda: local(constraints=lambda x: [x <= np.array([1, np.nan])]), "Agent 3: its model holds NaN"),
        (lambda: local().problem, "bare CVXPY object. Return qdpd.Local"),
        (lambda: lambda x: x, "Agent 3's cost is no qdpd.Local"),
    ],
)
def test_a_faulty_model_is_refused_with_its_agent_and_name(odd, message):
    with pytest.raises(qdpd.InputError, match=message):
        solve(lambda agent: odd() if agent == 3 else local())


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"network": {"topology": "star", "agents": 4}}, "Agents 2 and 3 both have 'place 3', but no path"),
        ({"algorithm": {"name": "nids"}}, 'nids cannot solve a coupled problem.*"qdpd" or "self-tuning-admm"'),
        ({"link": {"wait": False}}, "does not take link.wait = false"),
    ],
)
def test_what_cannot_run_is_refused(tables, message):
    with pytest.raises(qdpd.InputError, match=message):
        solve(robot, **tables)


@slow
def test_nodes_follow_new_values_of_their_parameters():
    feeder = cp.Parameter(value=6.0)
    plan = qdpd.plan(network=RING, problem={"cost": car, "params": {"wear": 0.01}})
    nodes = {agent: qdpd.Node(plan, agent, cost=car(agent, feeder, 0.01)) for agent in range(1, 5)}

    def run_until(round_number):
        while min(node.round for node in nodes.values()) < round_number:
            node = min(nodes.values(), key=lambda node: node.next_time or 0.0)
            now = node.next_time or 0.0
            for receivers, data in node.send(now):
                for receiver in receivers:
                    nodes[receiver].receive(data, now)

    for rounds, limit in (300, 6.0), (380, 5.7):
        feeder.value = limit
        run_until(rounds)
        _, variables, prices = central(car, feeder=limit, wear=0.01)
        assert nodes[2].variables["power"] == pytest.approx(variables[2]["power"], abs=1e-3)
        assert nodes[2].prices["feeder"] == pytest.approx(prices["feeder"], abs=1e-4)


def test_a_node_refuses_a_model_that_is_infeasible_on_its_own():
    plan = qdpd.plan(network={"agents": 3}, problem={"cost": lambda agent: local()})
    with pytest.raises(qdpd.InputError, match="Agent 2: its own constraints cannot"):
        qdpd.Node(plan, 2, local(constraints=lambda x: [x >= 1, x <= 0]))
