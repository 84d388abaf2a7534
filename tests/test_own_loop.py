"""`qdpd.Node` in a user's own loop, over a transport that the test makes up."""

import heapq
import json
import random
import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks_support import GENERATORS, METHODS, UNBALANCED, outputs, price, run
from sklearn.datasets import load_breast_cancer
from support import ROOT
from support import qdpd as command

import qdpd
from qdpd.agent.node import LockStepNode

NO_WAIT = {"wait": False}


class Radio:
    """Everyone hears every packet, whoever it is for. Some are lost, repeated, late or damaged."""

    def __init__(self, nodes, seed=0, is_perfect=False, now=1.7e9):
        self.nodes, self.now, self.deaf = nodes, now, set()
        self._chance, self._is_perfect, self._queue, self._order = random.Random(seed), is_perfect, [], count()

    def _copies(self, data):
        chance = self._chance
        if self._is_perfect:
            return [(0.0, data)]
        flipped = (int.from_bytes(data) ^ 1 << chance.randrange(8 * len(data))).to_bytes(len(data))
        forms = [data] * 6 + [bytearray(data), flipped, data[:-1]]
        return [
            (chance.choice([0, 0.01, 0.07, 0.2, 30]), chance.choice(forms)) for _ in range(chance.choice([0, 1, 1, 2]))
        ]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            for node in self.nodes:
                for _, data in node.send(self.now) if node.next_time <= self.now else ():
                    for other in (each for each in self.nodes if not {each.agent, node.agent} & self.deaf):
                        for delay, copy in self._copies(data) if other is not node else ():
                            heapq.heappush(self._queue, (self.now + delay, next(self._order), other.agent, copy))
            while self._queue and self._queue[0][0] <= self.now:
                *_, agent, data = heapq.heappop(self._queue)
                self.nodes[agent - 1].receive(data, self.now)
            self.now = max(
                self.now, min(*(node.next_time for node in self.nodes), *(each[0] for each in self._queue[:1]))
            )
        return self

    def prices(self):
        return [node.x[0] for node in self.nodes]


def nodes_of(plan):
    return [qdpd.Node(plan, agent=agent) for agent in range(1, plan.agents + 1)]


@pytest.mark.parametrize("wait", [True, False])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_nodes_find_the_optimum_over_a_transport_that_loses_repeats_reorders_and_damages(method, wait):
    radio = Radio(nodes_of(qdpd.plan("dispatch", algorithm={"name": method}, link={"wait": wait})))
    while radio.run(10).prices() != pytest.approx([price()] * 6, rel=1e-8):
        assert radio.nodes[0].round < 4000 and radio.now < 1.7e9 + 3000
    assert [node.output for node in radio.nodes] == pytest.approx(outputs(price()), rel=1e-6)


@pytest.mark.slow
def test_a_saved_plan_gives_the_states_of_a_run_and_the_engines_run_the_same_class():
    command("plan", "diabetes", "--set", "algorithm.name=admm")
    nodes = nodes_of(qdpd.Plan.load("diabetes.plan.json"))
    Radio(nodes, is_perfect=True, now=0.0).run(0.99)
    assert [node.round for node in nodes] == [20] * 12
    assert np.array_equal([node.x for node in nodes], run("admm", "diabetes", stop={"rounds": 20}).x_agents)
    assert type(nodes[0]._epoch.node) is LockStepNode


@pytest.mark.slow
def test_private_generators_follow_their_measured_loads():
    command(
        "plan", "dispatch", "--private", "--set", "link.wait=false", "--set", "algorithm.name=edge-admm", "--out", "p"
    )
    plan = qdpd.Plan.load("p")
    assert json.loads(Path("p").read_text())["rows"] is None and "0.00375" not in Path("p").read_text()
    with pytest.raises(qdpd.InputError, match="does not hold agent 2's cost"):
        qdpd.Node(plan, 2)
    rows = [dict(zip(("c2", "c1", "pmin", "pmax"), row, strict=True)) for row in GENERATORS]
    radio = Radio([qdpd.Node(plan, agent, cost=row) for agent, row in enumerate(rows, 1)], is_perfect=True)
    for node in radio.run(10).nodes:
        node.update(load=15.0 * node.agent)
    assert radio.run(20).prices() == pytest.approx([price(315)] * 6, rel=1e-8)
    for node in radio.nodes:
        node.update(demand=250)
    assert sum(node.output for node in radio.run(25).nodes) == pytest.approx(250)


def test_private_rows_are_standardized_as_the_plan_says():
    features, target = load_breast_cancer(return_X_y=True)
    plan = qdpd.plan("cancer", problem={"data": (features, target)}, algorithm={"name": "admm"})
    own = np.array_split(np.arange(len(target)), 12)[3]
    private = qdpd.Node(plan, 4, {"features": features[own], "target": target[own]})
    assert private.x == pytest.approx(qdpd.Node(plan, 4).x) and private.x.any() and private.output is None


class Sensor:
    dimension = 2

    def __init__(self, agent):
        self.reading = np.array([agent, 0.0])

    def gradient(self, x):
        return x - self.reading


@pytest.mark.slow
@pytest.mark.parametrize("wait", [True, False])
def test_a_users_cost_takes_measurements_at_any_time(wait):
    qdpd.plan(network={"topology": "path", "agents": 3}, problem={"cost": Sensor}, link={"wait": wait}).save("p")
    sensors, plan = [Sensor(agent) for agent in (1, 2, 3)], qdpd.Plan.load("p")
    radio = Radio([qdpd.Node(plan, agent, cost) for agent, cost in enumerate(sensors, 1)], is_perfect=True).run(5)
    sensors[0].reading = np.array([7.0, 3.0])
    assert radio.run(25).nodes[2].x == pytest.approx([4, 1], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_rest_go_on_without_a_node_and_take_it_back_when_it_restarts(method):
    plan = qdpd.plan("dispatch", algorithm={"name": method}, link=NO_WAIT, network={"topology": "complete"})
    radio = Radio(nodes_of(plan), is_perfect=True).run(12)
    radio.deaf = {3}
    assert radio.run(8).prices() == pytest.approx([price()] * 6, rel=1e-4), "they presume that it holds its output"
    for node in radio.nodes:
        node.update(offline=[3])
    rest = [each for agent, each in enumerate(radio.run(20).prices(), 1) if agent != 3]
    assert rest == pytest.approx([price(without=[3])] * 5, rel=1e-4), "they take over its share"
    assert radio.nodes[0].neighbours == [2, 4, 5, 6]
    radio.nodes[2], radio.deaf = qdpd.Node(plan, 3), set()
    for node in radio.nodes:
        node.update(offline=[])
    assert radio.run(20).prices() == pytest.approx([price()] * 6, rel=1e-5)


PLANS = {
    (name, wait): qdpd.plan("dispatch", algorithm={"name": name}, link={"wait": wait})
    for name in METHODS[:2]
    for wait in (True, False)
}


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.sampled_from(list(PLANS)),
    st.lists(st.binary(max_size=24).map(lambda data: b"\x05" + data) | st.binary(max_size=24), max_size=5),
)
def test_junk_and_another_plans_packets_change_nothing(key, junk):
    node, twin = (qdpd.Node(PLANS[key], 1) for _ in range(2))
    strangers = [qdpd.Node(plan, 2) for other, plan in PLANS.items() if other != key]
    for k in range(3):
        for data in [*junk, *(data for each in strangers for _, data in each.send(k * 0.05))]:
            node.receive(data, k * 0.05)
        assert len(node.send(k * 0.05)) == len(twin.send(k * 0.05))
    assert (node.round, node.x) == (twin.round, twin.x)


@pytest.mark.parametrize(
    ("act", "says"),
    [
        (lambda plan: qdpd.Node(plan, 0), "agents 1 to 6"),
        (lambda plan: qdpd.Node("plan.json", 1), "must be a plan"),
        (lambda plan: qdpd.Node(plan, 1, Sensor(1)), "dimension 2, and the plan 1"),
        (lambda plan: qdpd.Node(plan, 1, {"c2": 1}), "keys c2, c1, pmin, pmax"),
        (lambda plan: qdpd.Node(plan, 1).update(price=3), "Give any of: demand, load, c2"),
        (lambda plan: qdpd.Node(plan, 1).update(demand=3, load=1), "Give one"),
        (lambda plan: qdpd.Node(plan, 1).update(pmax=3), "pmin ≤ pmax"),
        (lambda plan: qdpd.Node(plan, 1).update(offline=4), "list of agents"),
        (lambda plan: qdpd.Node(plan, 1).update(offline=[7]), "agents 1 to 6"),
        (lambda plan: qdpd.Node(plan, 1).receive("text", 0), "as bytes"),
        (lambda plan: qdpd.Node(plan, 1).receive(5, 0), "as bytes"),
        (lambda plan: qdpd.Node(plan, 1).receive(b"", None), "finite number of seconds"),
        (lambda plan: qdpd.plan("dispatch", algorithm={"name": "nids"}), "overshoots.*qdpd"),
        (lambda plan: qdpd.plan("dispatch", link={"duty": 0.01}), "Set link.rate"),
        (lambda plan: qdpd.plan("dispatch", link={"max_packet": 4}), "Raise link.max_packet to 6"),
        (lambda plan: qdpd.Node(plan, 1).update(load=np.nan), "finite number"),
        (lambda plan: qdpd.Node(plan, 1).send(np.nan), "finite number of seconds"),
        (lambda plan: list(map(qdpd.Node(plan, 1).send, (4000, 400))), "clock went back"),
        (lambda plan: qdpd.Node(plan, 1, {"c2": -1, "c1": 2, "pmin": 0, "pmax": 9}), "^The cost that was given: c2=-1"),
        (lambda plan: plan.save("no/folder"), "Cannot write the plan"),
        (lambda plan: qdpd.Plan.load("none"), "Cannot read the plan"),
        (
            lambda plan: qdpd.plan(
                "dispatch", algorithm={"name": "push-pull"}, network={"topology": UNBALANCED, "directed": True}
            ),
            "both ways",
        ),
    ],
)
def test_a_mistake_gets_one_message(act, says):
    with pytest.raises(qdpd.InputError, match=says):
        act(PLANS["qdpd", True])


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda text: text.replace('"qdpd_plan":2', '"qdpd_plan":3'), "version 3.*Upgrade"),
        (lambda text: text[:200], "damaged"),
        (lambda text: "{}", "not a plan"),
        (lambda text: text.replace('"agents":6', '"agents":7'), "one for each agent"),
        (lambda text: text.replace('"name":"qdpd"', '"name":"later"'), "needs a later qdpd"),
    ],
)
def test_a_bad_plan_file_is_refused(change, says):
    PLANS["qdpd", True].save("p")
    Path("p").write_text(change(Path("p").read_text()))
    with pytest.raises(qdpd.InputError, match=says):
        qdpd.Node(qdpd.Plan.load("p"), 1)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_plan_of_each_version_opens_and_its_nodes_converge(version):
    qdpd.Plan.load(ROOT / f"tests/fixtures/plan-{version}.json").save("p")
    assert json.loads(Path("p").read_text())["qdpd_plan"] == 2
    plan = qdpd.Plan.load("p")
    assert Radio(nodes_of(plan), is_perfect=True).run(25).prices() == pytest.approx([price()] * 6, rel=1e-8)


@pytest.mark.slow
def test_the_command_replaces_only_a_plan():
    Path("notes").write_text("mine")
    assert "is not a plan" in command("plan", "dispatch", "--out", "notes", code=2).stderr
    assert Path("notes").read_text() == "mine"


@pytest.mark.slow
def test_six_controllers_follow_the_demand():
    lines = subprocess.check_output([sys.executable, ROOT / "examples/six_controllers.py"], text=True).splitlines()
    settled = [tuple(map(float, lines[second].split()[1:3])) for second in (3, 6, 9)]
    assert np.array(settled) == pytest.approx(np.array([[283.4] * 2, [320] * 2, [250] * 2]), abs=0.5)
