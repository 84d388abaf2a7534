"""A coupled problem has the same answer in any units, far from the origin, and where only a coupling bounds it."""

import cvxpy as cp
import numpy as np
import pytest
from coupled_support import central

import qdpd

slow = pytest.mark.slow


def local(cost, constraints=(), **couplings):
    return qdpd.Local(cp.Problem(cp.Minimize(cost), list(constraints)), **couplings)


def sharing(loss, bound=None):
    """Agents share a capacity, and each would take all that it can get."""

    def model(agent, unit=1.0, money=1.0):
        x = cp.Variable(name="x", nonneg=True)
        return local(money * agent * loss(x / unit), [x <= bound * unit] if bound else [], limit={"cap": x - unit})

    return model


def median(agent, unit=1.0, money=1.0, origin=0.0):
    x = cp.Variable(2, name="x")
    point = unit * np.array([origin + agent**2, 10 * origin + (-1) ** agent * agent])
    return local(money / unit * cp.norm(x - point), agree={"x": x})


def robot(agent, unit=1.0, money=1.0, origin=0.0):
    target = unit * (origin + np.array([[0, 0], [9, 1], [4, 8], [-3, 6]])[agent - 1])
    place, ahead = cp.Variable(2, name="place"), cp.Variable(2, name="ahead")
    agree = ({f"place {agent}": place} if agent > 1 else {}) | ({f"place {agent + 1}": ahead} if agent < 4 else {})
    tether = [cp.norm(place - ahead) <= 3 * unit] if agent < 4 else []
    return local(money / unit**2 * cp.sum_squares(place - target), tether, agree=agree)


def battery(agent, unit=1.0, money=1.0):
    """Agent 1 is a generator, and the others are batteries with a load."""
    charge, supply = cp.Variable(8, name="charge", nonneg=True), cp.Variable(8, name="supply", nonneg=True)
    if agent == 1:
        cost = 0.1 * cp.sum_squares(supply / unit) + np.linspace(1, 3, 8) @ supply / unit
        return local(money * cost, [supply <= 14 * unit], balance={"power": supply})
    stored = 2 * unit + cp.cumsum(0.9 * charge - supply / 0.9)
    limits = [charge <= 2 * unit, supply <= 2 * unit, stored >= 0, stored <= 5 * unit, stored[-1] >= 2 * unit]
    return local(money * 0.05 * cp.sum(charge + supply) / unit, limits, balance={"power": supply - charge - 2 * unit})


def car(agent, unit=1.0, money=1.0):
    power = cp.Variable(6, name="power", bounds=[0, 4 * unit])
    cost = money / unit * np.array([0.3, 0.25, 0.1, 0.05, 0.12, 0.2]) @ power
    return local(cost, [cp.sum(power) == (3 + agent) * unit], limit={"feeder": power - 1.5 * unit})


def generator(agent, unit=1.0, money=1.0):
    """Agent 4 is a fixed load, and the generators' upper bounds are far away."""
    power = cp.Variable(name="power")
    if agent == 4:
        return local(0, [power == -150 * unit], balance={"demand": power})
    cost = money * agent * (0.01 * (power / unit) ** 2 + power / unit)
    return local(cost, [power >= 0, power <= 1e6 * unit], balance={"demand": power})


MODELS = {
    "log": sharing(lambda x: -cp.log(x)),
    "log with a loose bound": sharing(lambda x: -cp.log(x), 1e6),
    "square root": sharing(lambda x: -cp.sqrt(x)),
    "delay": sharing(cp.inv_pos),
    "exponential": sharing(lambda x: cp.exp(-x)),
    "linear": sharing(lambda x: -x),
    "linear with a loose bound": sharing(lambda x: -x, 1e6),
} | {model.__name__: model for model in (median, robot, battery, car, generator)}


def solve(model, agents=4, **params):
    network, problem = {"topology": "ring", "agents": agents}, {"cost": model, "params": params}
    return qdpd.run(network=network, problem=problem, stop={"rounds": 3000}, engine="memory")


def test_a_capacity_is_shared_in_proportion_to_logarithmic_utilities():
    run = solve(sharing(lambda x: -cp.log(1e-9 + x), 1e3), unit=1e6)
    assert run.status == "converged" and run.prices["cap"] == pytest.approx(2.5e-6, rel=1e-4)
    assert [run.variables[agent]["x"] for agent in (1, 2, 3, 4)] == pytest.approx([4e5, 8e5, 12e5, 16e5], rel=1e-4)


@slow
@pytest.mark.filterwarnings("ignore:.*got no nearer")
@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e3, 1), (1e5, 1e10), (1e-3, 1e-4)])
@pytest.mark.parametrize("name", MODELS)
def test_units_do_not_change_the_answer(name, unit, money):
    run = solve(MODELS[name], unit=unit, money=money)
    assert run.status == "converged" and run.rounds < 1000, run.message
    assert run.objective / money == pytest.approx(central(MODELS[name])[0], rel=5e-5)
    assert run.violation < 2e-4 * unit and run.objective_gap < 5e-5 * abs(run.objective)


@slow
@pytest.mark.parametrize("model", [median, robot])
def test_map_coordinates_are_solved_to_the_millimetre(model):
    run = solve(model, origin=5e5)
    assert (run.status, run.objective) == ("converged", pytest.approx(central(model)[0], rel=2e-6))
    assert run.violation < 1e-4


@slow
@pytest.mark.filterwarnings("ignore:.*got no nearer")
def test_the_solvers_noise_does_not_keep_many_flows_from_ending():
    def flow(agent):
        rng, rate = np.random.default_rng(agent), cp.Variable(name="rate")
        route = np.isin(np.arange(6), rng.choice(6, 2, replace=False))
        return local(-rng.uniform(0.5, 3) * cp.log(rate), limit={"links": route * rate - np.arange(5, 11) / 20})

    run = solve(flow, 20)
    assert (run.status, run.objective) == ("converged", pytest.approx(central(flow, 20)[0], abs=1e-3))


def test_an_infinite_bound_is_no_bound():
    def model(agent):
        x = cp.Variable(2, name="x")
        return local(cp.sum_squares(x - agent), [x <= np.array([1, np.inf])], agree={"x": x})

    assert solve(model).variables[1]["x"] == pytest.approx([1, 2.5], abs=1e-5)


@slow
@pytest.mark.parametrize("kind", ["agree", "balance"])
def test_an_unbounded_total_is_not_called_infeasible(kind):
    def model(agent):
        x = cp.Variable(2, name="x")
        return local(agent * cp.sum(x), **{kind: {"x": x}})

    with pytest.warns(RuntimeWarning, match="may be unbounded below"):
        assert solve(model).status == "diverged"


def loose_name(agent):
    x = cp.Variable(2, name="x", nonneg=True)
    return local(cp.sum_squares(x - 5), limit={"tight": x[0] - 2, "loose": x[1] - 1e4})


def loose_entry(agent):
    x = cp.Variable(3, name="x", nonneg=True)
    return local(cp.sum_squares(x - 2 * agent), limit={"cap": x - np.array([2, 1e6, 3])})


def cores_and_bytes(agent):
    rng, jobs = np.random.default_rng(agent), cp.Variable(3, name="jobs")
    use = rng.uniform(0.5, 2, (3, 3)) * np.array([[4], [8e9], [0.25]]) @ jobs
    capacity = np.array([256, 512e9, 8])
    return local(-rng.uniform(1, 5, 3) @ jobs, [jobs >= 0, jobs <= 20], limit={"use": use - capacity / 4})


def pascals_and_metres(agent):
    x, wanted = cp.Variable(3, name="x"), np.random.default_rng(agent).uniform(1, 3, 3)
    return local(cp.sum_squares(x / np.array([1e6, 1e-3, 300]) - wanted), agree={"x": x})


def portfolio(agent):
    rng, weights = np.random.default_rng(agent), cp.Variable(8, name="weights", nonneg=True)
    limits = {"risk": cp.sum_squares(0.4 * rng.normal(size=(12, 8)) @ weights) - 0.4, "two": cp.sum(weights[:2]) - 0.2}
    return local(-rng.uniform(1, 6, 8) @ weights, [cp.sum(weights) == 1], limit=limits)


def heating(agent):
    """A house in kelvin and watts. Its comfort bound is soft, with a large penalty that the optimum avoids."""
    heat, inside = cp.Variable(12, name="heat"), cp.Variable(13, name="inside")
    dynamics = inside[1:] == inside[:-1] + 1.8e-4 * (heat - (200 + 20 * agent) * (inside[:-1] - 273))
    cost = (0.2 + 0.1 * np.cos(np.arange(12) / 2)) @ heat / 1000 + 1e3 * cp.sum(cp.pos(293 - inside))
    bounds = [inside[0] == 293.5, inside <= 297, heat >= 0, heat <= 12_000]
    return local(cost, [dynamics, *bounds], limit={"feeder": heat - 5600})


@slow
@pytest.mark.filterwarnings("ignore:.*got no nearer")
@pytest.mark.parametrize("model", [loose_name, loose_entry, cores_and_bytes, pascals_and_metres, portfolio, heating])
def test_numbers_of_very_different_sizes_may_share_a_model(model):
    run = solve(model)
    assert (run.status, run.objective) == ("converged", pytest.approx(central(model)[0], rel=2e-5)), run.message


def test_a_key_of_the_coupled_default_method_is_not_called_ignored(capsys):
    tables = {"network": {"agents": 4}, "problem": {"cost": loose_name}, "algorithm": {"penalty": 2.0}}
    assert qdpd.run(**tables, engine="memory").objective == pytest.approx(36, rel=1e-5)
    assert "ignores" not in capsys.readouterr().err
