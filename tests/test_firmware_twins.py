"""The C node is held to the Python one, bit for bit, in simulated time."""

import math
import random
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import test_fail_safe as events
from firmware_support import CNode, LineTwin, Twin, bus_plan, library, make_alike
from line_model import LINES, Flaws, Line
from msgspec import structs
from networks_support import price

import qdpd
from qdpd.agent.links import serial
from qdpd.protocol.plan import LinkSpec

pytestmark = pytest.mark.slow


@pytest.fixture
def plan_for_twins(monkeypatch):
    """Makes the tests of test_fail_safe.py run twins. Their plans keep their timing, and get the packets of a bus."""

    def plan(*scenario, **tables):
        made = qdpd.plan(*scenario, **tables)
        if not made.wire.is_bus:
            made = qdpd.Plan(structs.replace(made._contents, link=LinkSpec("serial", 1e6)), made._plugins)
        return make_alike(monkeypatch, made)

    monkeypatch.setattr(events, "qdpd", SimpleNamespace(Node=Twin, plan=plan))
    return plan


@pytest.mark.parametrize(
    "event",
    [
        events.test_a_step_has_no_overshoot_and_an_impossible_demand_no_windup,
        events.test_outputs_hold_while_a_radio_or_the_link_is_dead_and_as_it_returns,
        events.test_the_rest_go_on_after_a_trip_and_a_unit_that_restarts_is_taken_back,
        events.test_nodes_that_were_told_different_demands_never_settle,
    ],
    ids=["step", "dead radio", "trip", "dispute"],
)
def test_twins_agree_through_a_plants_events(event, plan_for_twins):
    plant = events.Plant(plan_for_twins("dispatch"))
    plant.run(9, until="moving")
    event(plant)


def test_twins_agree_through_odd_failures(plan_for_twins):
    events.test_odd_failures_hold_the_outputs()


def test_twins_agree_on_a_damaged_frame_that_passes_its_check(plan_for_twins):
    events.test_a_damaged_frame_that_passes_the_check_of_a_bus_does_not_shift_the_answer(20)


def test_twins_agree_through_random_events_and_losses(plan_for_twins):
    events.test_unlike_generators_come_through_random_events(2)


def generators(count):
    rows = [f"{0.01 + 0.003 * i},{1 + i % 3},5,{40 + i},{10 + i % 7}" for i in range(count)]
    Path("units.csv").write_text("\n".join(["c2,c1,pmin,pmax,load", *rows]))
    return {"cost": "dispatch", "data": "units.csv"}


@pytest.mark.parametrize(
    ("topology", "agents", "tables"),
    [
        ("path", 2, {"quantizer": {"levels": 2}}),
        ("path", 3, {"quantizer": {"levels": 3, "packing": "fixed", "range": "adaptive"}}),
        ("path", 3, {"quantizer": {"levels": 2**20}, "link": {"medium": "serial", "duty": 0.02, "overhead_bytes": 3}}),
        ("star", 34, {}),
    ],
    ids=["2 levels", "3 levels", "duty", "34 agents"],
)
def test_twins_agree_on_other_plans(topology, agents, tables, plan_for_twins):
    plan = plan_for_twins(network={"topology": topology, "agents": agents}, problem=generators(agents), **tables)
    plant = events.Plant(plan, loss=0.03)
    rounds = 200 if agents < 10 else 20
    plant.run(rounds * plan.period)
    plant.nodes[2].update(load=22.5, c1=1.5)
    plant.run(rounds * plan.period)
    plant.tell(offline=[agents])
    plant.run(rounds * plan.period)
    assert plant.nodes[1].round > rounds / 2 and plant.nodes[agents].output == 0


def test_twins_agree_on_a_linear_cost_and_on_divergence(plan_for_twins):
    plant = events.Plant(plan_for_twins("dispatch"))
    plant.nodes[2].update(c2=0, c1=3.3)
    assert 20 < plant.run(60, until="settled")[-1, 1] < 80 and plant.x == pytest.approx(3.3)
    plant.nodes[1].update(pmin=-1e20, pmax=-1e20)
    plant.run(1)
    assert plant.nodes[1].c.status == "failed"


@pytest.mark.parametrize(
    "flaws",
    [*LINES.values(), Flaws(damage=0.01, streams=True), Flaws(damage=0.01, stray=b"\x00", batch=0.004)],
    ids=[*LINES, "noise", "noise and stray zeros"],
)
def test_twins_take_the_same_turns_on_a_flawed_line(flaws, monkeypatch):
    plan, line, clock = make_alike(monkeypatch, bus_plan("dispatch")), Line(flaws), SimpleNamespace(now=1.0)
    monkeypatch.setattr(serial, "time", SimpleNamespace(monotonic=lambda: clock.now))
    twins, chance = {agent: LineTwin(plan, agent, monkeypatch) for agent in range(1, 7)}, random.Random(0)
    due = dict.fromkeys(twins, 0.0)
    while min(twin.c.round for twin in twins.values()) < 70:
        for agent, data in line.arrivals(clock.now):
            twins[agent].unread += data
        for agent, twin in twins.items():
            if twin.unread or due[agent] <= clock.now:
                data, due[agent] = twin.serve(clock.now)
                if data:
                    line.write(agent, data, clock.now + chance.uniform(0.0002, 0.0006))
        clock.now = max(clock.now, min(line.next_time, *due.values()))
        assert clock.now < 200
    assert [twin.c.x[0] for twin in twins.values()] == pytest.approx(6 * [price()], rel=0.02)


def test_the_c_nodes_exponential_and_logarithm_are_right_to_rounding():
    c = library(bus_plan("dispatch"))
    for z in [0.0, *-np.logspace(-300, 3, 2000), *np.linspace(-5, 0, 500)]:
        assert c.probe_expm1(z) == pytest.approx(math.expm1(z), rel=2e-15, abs=0)
    for y in [0.0, *-np.logspace(-300, -1e-3, 2000), *(np.logspace(-15, 0, 500) - 1)]:
        assert math.expm1(c.probe_log1p(y)) == pytest.approx(y, rel=2e-15, abs=0)


def test_an_invalid_update_is_refused_and_changes_nothing():
    node = CNode(bus_plan("dispatch"), 1)
    before = bytes(node.node)
    bad = {"c2": -1}, {"pmin": 201}, {"demand": math.nan}, {"c1": math.inf}, {"load": 1}, {"offline": [7]}
    bad += {"demand": 653}, {"demand": -653}
    assert not any(node.update(**{"demand": 300, **values}) for values in bad) and not node.update()
    assert bytes(node.node) == before
    assert not node.c.qdpd_init(node.node, 0) and not node.c.qdpd_init(node.node, 7)


def mixed_plant(monkeypatch, plan, costs=None):
    """Its odd agents are C nodes."""
    kinds = SimpleNamespace(Node=lambda plan, agent, cost: (CNode if agent % 2 else qdpd.Node)(plan, agent, cost))
    monkeypatch.setattr(events, "qdpd", kinds)
    return events.Plant(plan, costs, loss=0.02)


@pytest.mark.parametrize("columns", [3, 40])
def test_c_and_python_nodes_settle_at_a_least_squares_fit(columns, monkeypatch):
    rng = np.random.default_rng(0)
    features, target = rng.normal(size=(400, columns)) * np.linspace(1, 3, columns), rng.normal(size=400)
    problem = {"cost": "least-squares", "data": (features, target), "standardize": False, "intercept": False}
    plant = mixed_plant(monkeypatch, bus_plan(network={"topology": "path", "agents": 3}, problem=problem))
    plant.run(600, until="settled")
    fit = np.linalg.lstsq(features, target)[0]
    assert np.linalg.norm(plant.x - fit, axis=1).max() < 1e-7 * np.linalg.norm(fit)


def test_a_gradient_function_settles_can_be_infeasible_and_fails_if_it_is_not_finite(monkeypatch):
    costs = {agent: events.Battery(agent) for agent in (1, 2, 3)}
    plan = bus_plan(network={"topology": "path", "agents": 3}, problem={"cost": events.Battery})
    plant = mixed_plant(monkeypatch, plan, costs)
    plant.run(30, until="settled")
    assert plant.x == pytest.approx(0.5, rel=1e-7) and not plant.nodes[1].update(demand=1)
    costs[1].load = 9.0
    plant.run(15, until="infeasible")
    costs[1].load = math.nan
    plant.run(1)
    assert plant.nodes[1].status == "failed" and np.isfinite(plant.x).all()
