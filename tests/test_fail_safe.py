"""`qdpd.Node` meets a plant's events, in simulated time and through the public API."""

import heapq
import random
from collections import Counter
from itertools import count

import numpy as np
import pytest
from networks_support import outputs, price
from scipy.optimize import brentq

import qdpd

slow = pytest.mark.slow
DEMAND = 283.4


class Plant:
    """Drives each node at its `next_time`. A packet arrives after its airtime, unless either end is `deaf`."""

    def __init__(self, plan, costs=None, loss=0.0):
        self.plan, self.costs, self.now, self.deaf, self.cut = plan, costs or {}, 0.0, set(), set()
        self.nodes, self.sent, self.packets = {}, Counter(), []
        self._queue, self._order, self._loss, self._chance = [], count(), loss, random.Random(0)
        for agent in range(1, plan.agents + 1):
            self.start(agent)

    def start(self, agent):
        self.nodes[agent] = qdpd.Node(self.plan, agent, self.costs.get(agent))

    def tell(self, **values):
        for node in self.nodes.values():
            node.update(**values)

    def _send(self, agent, node):
        arrival = self.now
        for receivers, data in node.send(self.now):
            self.sent[agent] += len(data)
            self.packets.append(data)
            start = arrival if self.plan.wire.is_bus else self.now  # On a bus, no packet overtakes another.
            arrival = start + 8 * len(data) / (self.plan.link.rate or np.inf)
            for receiver in receivers:
                is_up = not {agent, receiver} & self.deaf and (agent, receiver) not in self.cut
                if is_up and self._chance.random() >= self._loss:
                    heapq.heappush(self._queue, (arrival, next(self._order), receiver, data))

    def run(self, seconds, until=None):
        """Returns the outputs in each period. With `until`, all nodes must have that status within the time."""
        history = []
        for _ in range(round(seconds / self.plan.period)):
            end = self.now + self.plan.period
            while self.now < end:
                for agent, node in self.nodes.items():
                    if node.next_time <= self.now:
                        self._send(agent, node)
                while self._queue and self._queue[0][0] <= self.now:
                    *_, receiver, data = heapq.heappop(self._queue)
                    if receiver in self.nodes:
                        self.nodes[receiver].receive(data, self.now)
                due = [node.next_time for node in self.nodes.values()] + [item[0] for item in self._queue[:1]]
                self.now = max(self.now, min(end, *due))
            history.append([node.output for node in self.nodes.values()])
            if self.statuses == {until}:
                break
        assert until is None or self.statuses == {until}
        return np.array(history)

    @property
    def statuses(self):
        return {node.status for node in self.nodes.values()}

    @property
    def x(self):
        return np.array([node.x for node in self.nodes.values()])


KINDS = [("qdpd", True), ("qdpd", False), ("admm", True), ("edge-admm", False), ("self-tuning-admm", True)]


@pytest.fixture(params=[pytest.param(kind, id=f"{kind[0]}-{kind[1]}", marks=slow) for kind in KINDS])
def plant(request):
    method, waits = request.param
    plant = Plant(qdpd.plan("dispatch", algorithm={"name": method}, link={"wait": waits}))
    assert plant.run(9, until="moving")[-1] == pytest.approx(outputs(price()), rel=0.005)
    return plant


def test_the_default_plan_starts_moves_and_settles_at_the_optimum():
    plant = Plant(qdpd.plan("dispatch"))
    assert plant.statuses == {"starting"}
    plant.run(9, until="moving")
    plant.run(20, until="settled")
    assert plant.x == pytest.approx(price(), rel=1e-7)
    assert not any(node.problem or node.silent for node in plant.nodes.values())
    plant.nodes[1].update(demand=DEMAND)
    assert plant.statuses == {"settled"}
    plant.nodes[1].update(c1=2.1)
    assert plant.nodes[1].status == "moving"


def test_a_step_has_no_overshoot_and_an_impossible_demand_no_windup(plant):
    plant.run(25, until="settled")
    plant.tell(demand=320)
    totals = plant.run(6).sum(axis=1)
    assert totals.min() > 0.98 * DEMAND and totals.max() < 1.02 * 320 and abs(totals[-1] - 320) < 1
    plant.tell(demand=500)
    plant.run(10, until="infeasible")
    assert plant.run(20)[-1].sum() == 435 and plant.statuses == {"infeasible"} and "limit" in plant.nodes[1].problem
    plant.tell(demand=DEMAND)
    assert plant.run(6)[-1].sum() == pytest.approx(DEMAND, rel=0.02)


def test_outputs_hold_while_a_radio_or_the_link_is_dead_and_as_it_returns(plant):
    for deaf, silent in ({4}, [4]), (set(plant.nodes), [2, 4]):
        plant.deaf = deaf
        history = [plant.run(4, until="degraded"), plant.run(8)]
        assert plant.nodes[3].silent == silent and "4" in plant.nodes[3].problem
        plant.deaf = set()
        history.append(plant.run(10))
        assert np.abs(np.vstack(history) / outputs(price()) - 1).max() < 0.01 and "degraded" not in plant.statuses


def test_the_rest_go_on_after_a_trip_and_a_unit_that_restarts_is_taken_back(plant):
    plant.start(2)
    assert plant.run(9)[-1].sum() == pytest.approx(DEMAND, abs=1) and "starting" not in plant.statuses
    del plant.nodes[4]
    # Outputs are held until the method has restarted, which takes up to 12 s without waiting.
    assert plant.run(14).sum(axis=1) == pytest.approx(DEMAND - 10, abs=1) and plant.statuses == {"degraded"}
    plant.tell(demand=DEMAND + 12)
    assert plant.run(6)[-1].sum() == pytest.approx(DEMAND, abs=1), "the rest take their own shares of a change"
    plant.tell(demand=320, offline=[4])
    plant.run(60, until="settled")
    assert plant.x == pytest.approx(price(320, without=[4]), rel=1e-7)


def test_nodes_that_were_told_different_demands_never_settle(plant):
    for agent in 1, 2, 3, 5, 6:
        plant.nodes[agent].update(demand=320)
    plant.run(15, until="degraded")
    plant.run(15)
    assert plant.statuses == {"degraded"} and "different demands" in plant.nodes[1].problem
    plant.nodes[4].update(demand=320)
    plant.run(40, until="settled")
    assert plant.x == pytest.approx(price(320), rel=1e-7)


@slow
def test_odd_failures_hold_the_outputs():
    plant = Plant(qdpd.plan("dispatch"))
    del plant.nodes[5]
    plant.run(5)
    assert plant.statuses == {"starting"} and plant.nodes[4].silent == [5]
    plant.start(5)
    plant.run(9, until="moving")
    plant.cut = {(1, 2)}
    history = plant.run(15)
    assert (plant.statuses, plant.nodes[1].silent, plant.nodes[2].silent) == ({"degraded"}, [2], [1])
    assert np.abs(history / history[0] - 1).max() < 0.01
    plant.cut, plant.deaf = set(), {4}
    plant.run(5)
    plant.start(1)
    assert plant.run(15)[:, 1:] == pytest.approx(np.tile(history[0, 1:], (300, 1)), rel=0.01)
    assert plant.nodes[1].status == "starting"
    plant.deaf = set()
    plant.tell(offline=[2, 5], demand=200)
    plant.run(15)
    assert plant.nodes[2].output == 0 and "groups" in plant.nodes[1].problem


def best_outputs(units, demand):
    c2, c1, pmin, pmax = (np.array([unit[key] for unit in units]) for key in ("c2", "c1", "pmin", "pmax"))

    def at(x):
        return np.clip((x - c1) / (2 * c2), pmin, pmax)

    return at(brentq(lambda x: at(x).sum() - demand, -1e3, 1e3, xtol=1e-14))


@slow
@pytest.mark.parametrize("seed", range(4))
def test_unlike_generators_come_through_random_events(seed):
    chance = random.Random(seed)
    units = {
        agent: {
            "c2": 10 ** chance.uniform(-2.2, -1.2),
            "c1": chance.uniform(1, 4),
            "pmin": chance.uniform(0, 10),
            "pmax": chance.uniform(40, 200),
        }
        for agent in range(1, chance.randint(4, 7) + 1)
    }
    demand = sum(unit["pmax"] for unit in units.values()) / 3
    table = "\n".join(",".join(map(str, row)) for row in [units[1], *(unit.values() for unit in units.values())])
    with open("units.csv", "w") as file:
        file.write(table)
    plan = qdpd.plan(
        network={"topology": chance.choice(["ring", "complete", "path"]), "agents": len(units)},
        problem={"cost": "dispatch", "data": "units.csv", "demand": demand},
        link={"wait": seed % 2 == 0},
    )
    plant = Plant(plan, units, loss=0.05 * (seed % 3))
    plant.run(60, until="moving")
    for event in chance.choices(["demand", "deaf", "restart", "cost"], k=6):
        agent = chance.choice(list(units))
        if event == "deaf":
            plant.deaf, before = {agent}, [node.output for node in plant.nodes.values()]
            plant.run(8, until="degraded")
            assert abs(plant.run(5)[-1].sum() - demand) <= abs(sum(before) - demand) + 0.02 * demand
            plant.deaf = set()
        elif event == "restart":
            plant.start(agent)
        elif event == "cost":
            units[agent] |= {"c1": chance.uniform(1, 4), "pmax": units[agent]["pmax"] * 1.1}
            plant.nodes[agent].update(c1=units[agent]["c1"], pmax=units[agent]["pmax"])
        else:
            demand *= chance.uniform(0.85, 1.15)
        plant.tell(demand=demand)
        plant.run(chance.uniform(5, 12))
    plant.run(200, until="settled")
    assert plant.run(0.05)[-1] == pytest.approx(best_outputs(units.values(), demand), rel=1e-5)


@slow
@pytest.mark.parametrize(("method", "waits"), [("qdpd", True), ("admm", True), ("edge-admm", False)])
def test_a_regression_holds_its_model_and_settles_at_the_least_squares_fit(method, waits):
    rng = np.random.default_rng(0)
    features, target = rng.normal(size=(80, 3)) * [1, 2, 0.5], rng.normal(size=80)
    problem = {"cost": "least-squares", "data": (features, target), "standardize": False, "intercept": False}
    network, fit = {"topology": "ring", "agents": 4}, np.linalg.lstsq(features, target)[0]
    plant = Plant(qdpd.plan(network=network, problem=problem, algorithm={"name": method}, link={"wait": waits}))

    def error():
        return np.linalg.norm(plant.x - fit, axis=1).max() / np.linalg.norm(fit)

    plant.run(100, until="settled")
    assert error() < 1e-7
    for deaf in {2}, set():
        plant.deaf = deaf
        for _ in range(30):
            plant.run(0.5)
            assert error() < 0.02
    plant.start(3)
    plant.run(100, until="settled")
    assert error() < 1e-7


class Battery:
    dimension = 1

    def __init__(self, agent):
        self.load, self.slope = 1.0, agent

    def output(self, x):
        return float(np.clip(self.slope * x[0], -2, 2))

    def gradient(self, x):
        return np.array([self.output(x) - self.load])


@slow
def test_an_own_cost_has_an_output_and_can_be_infeasible():
    costs = {agent: Battery(agent) for agent in (1, 2, 3)}
    plant = Plant(qdpd.plan(network={"topology": "path", "agents": 3}, problem={"cost": Battery}), costs)
    assert plant.run(30, until="settled")[-1] == pytest.approx([0.5, 1, 1.5])
    costs[1].load = 9.0
    plant.run(15, until="infeasible")
    plant.run(20)
    costs[1].load = 1.0
    assert plant.run(8)[-1].sum() == pytest.approx(3, rel=0.02)


def test_an_own_cost_with_a_wrong_proximal_step_is_refused():
    class Wrong(Battery):
        def proximal(self, point, penalty):
            return 0 * point

    plan = qdpd.plan(network={"topology": "path", "agents": 3}, problem={"cost": Battery})
    with pytest.raises(qdpd.InputError, match=r"proximal\(\) disagrees"):
        qdpd.Node(plan, 1, Wrong(1))


@pytest.mark.parametrize(("link", "levels"), [({}, 4), ({"wait": False}, 4), ({}, 2**30)])
@slow
def test_no_packet_is_longer_than_max_packet(link, levels):
    plant = Plant(qdpd.plan("dispatch", link={"max_packet": 8, **link}, quantizer={"levels": levels}), loss=0.05)
    assert plant.run(5)[-1].sum() == pytest.approx(DEMAND, abs=3)
    assert max(map(len, plant.packets)) == 8


def test_a_plan_budgets_the_bytes_that_its_nodes_send():
    plant = Plant(qdpd.plan("dispatch", link={"rate": 1000, "shared": True}))
    plant.run(10)
    before = plant.sent.total()
    plant.run(20 * plant.plan.period)
    assert 8 * (plant.sent.total() - before) / 1000 == pytest.approx(20 * plant.plan.period / 1.05, rel=0.02)


@pytest.mark.parametrize("loss", [0.0, 0.1])
def test_nodes_keep_to_their_duty_cycle_on_lora(loss):
    plant = Plant(qdpd.plan("dispatch", link={"rate": 1000, "duty": 0.01}), loss=loss)
    last = plant.run(595)[-1]
    assert all(8 * (size - 20) / 1000 <= 0.01 * plant.now for size in plant.sent.values()), "less the last packets"
    assert loss or np.abs(last - outputs(price())).max() < 1


def test_the_packets_of_a_bus_are_found_in_a_stream_of_bytes():
    plant = Plant(qdpd.plan("dispatch", link={"medium": "serial"}))
    plant.run(2)
    wire, found = plant.plan.wire, []
    stream = b"".join(map(wire.continued, plant.packets))
    while stream:
        length = wire.length(stream)
        found.append((wire.open(stream[:length]), length))
        stream = stream[length:]
    assert len(found) == len(plant.packets) and all(heard.goes_on for heard, _ in found)
    assert {length for heard, length in found if heard.head < wire.hello} == {4}


@slow
@pytest.mark.parametrize("damaged_round", [20, 250])
def test_a_damaged_frame_that_passes_the_check_of_a_bus_does_not_shift_the_answer(damaged_round):
    plant = Plant(qdpd.plan("dispatch", link={"medium": "serial"}))
    wire, node, receive = plant.plan.wire, plant.nodes[2], plant.nodes[2].receive

    def receive_one_wrong_code(data, now):
        heard = wire.open(data)
        if node.round == damaged_round and heard.head < wire.hello:
            (data,) = wire.packets(heard.sender, False, heard.head, bytes([heard.body[0] ^ 0b100]))
            node.receive = receive
        receive(data, now)

    node.receive = receive_one_wrong_code
    plant.run(40, until="settled")
    assert node.receive == receive
    assert plant.x == pytest.approx(price(), rel=1e-8)


class Valley:
    """Its second coordinate is so flat that x creeps along it by less than the tolerance in a hundred rounds."""

    dimension = 2

    def __init__(self, agent):
        self.home = agent

    def gradient(self, x):
        return np.array([1, 1e-10]) * (x - self.home)


@slow
@pytest.mark.parametrize("method", ["qdpd", "nids"])
def test_a_slow_drift_does_not_pass_for_settled(method):
    network = {"topology": "path", "agents": 2, "weight": 1}
    plant = Plant(qdpd.plan(network=network, problem={"cost": Valley}, algorithm={"name": method}))
    for _ in range(30):
        plant.run(1)
        assert "settled" not in plant.statuses or plant.x == pytest.approx(1.5, rel=1e-7)
    assert plant.x[:, 0] == pytest.approx(1.5, rel=1e-7)


def test_a_loop_that_is_slower_than_the_timeout_still_converges():
    plan = qdpd.plan("dispatch")
    nodes = {agent: qdpd.Node(plan, agent) for agent in range(1, 7)}
    for tick in range(120):
        for node in nodes.values():
            for receivers, data in node.send(4.0 * tick):
                for receiver in receivers:
                    nodes[receiver].receive(data, 4.0 * tick)
    assert [node.x[0] for node in nodes.values()] == pytest.approx([price()] * 6, rel=0.01)


def test_a_demand_in_the_wrong_units_is_refused():
    node = qdpd.Node(qdpd.plan("dispatch"), 1)
    for wrong in {"demand": 283_400}, {"demand": -653}, {"load": 47_000}:
        with pytest.raises(qdpd.InputError, match=r"the plan allows 652.*Check the units"):
            node.update(**wrong)


@slow
def test_the_greatest_demand_that_is_taken_causes_no_dip_and_no_long_wind_up():
    plant = Plant(qdpd.plan("dispatch"))
    plant.run(60, until="settled")
    plant.tell(demand=652)
    assert plant.run(60).sum(axis=1).min() > 0.98 * DEMAND and plant.statuses == {"infeasible"}
    plant.tell(demand=DEMAND)
    assert plant.run(12)[-1].sum() == pytest.approx(DEMAND, abs=1)
