"""The bus adapts to lines with the flaws of real ones. Time is simulated, so no result depends on the machine."""

from statistics import mean

import pytest
from line_model import LINES, Flaws
from line_support import SimulatedBus, SimulatedField

import qdpd

WANTED = {"wire": 400, "usb": 150, "stray": 280, "hold": 150, "radio": 30, "slow-radio": 10}
"""Rounds of `dispatch` in the first 10 s at 9,600 baud."""


@pytest.mark.slow
@pytest.mark.parametrize("name", WANTED)
def test_a_line_needs_no_setting_but_its_rate(name):
    buses = [SimulatedBus(LINES[name], seed) for seed in range(5 if name == "radio" else 1)]
    assert mean(bus.run(10) for bus in buses) >= WANTED[name]
    assert not any(bus.warnings for bus in buses)


@pytest.mark.slow
@pytest.mark.parametrize("name", WANTED)
def test_agents_that_start_far_apart_reach_the_same_pace(name):
    bus = SimulatedBus(LINES[name])
    for absent in ({2, 3, 4, 5, 6}, {4}, set()):
        bus.absent = absent
        bus.run(20)
    assert bus.run(30) >= 0.9 * 3 * WANTED[name]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("flaws", "least"),
    [*zip(LINES.values(), (600, 195, 540, 300, 25, 20), strict=True), (Flaws(hold=0.03), 70)],
    ids=[*LINES, "long hold"],
)
def test_nodes_that_start_seconds_apart_reach_their_lines_pace(flaws, least, seed):
    """The least rounds in 20 s are for packets of 4 bytes, at a period of 31 ms."""
    bus = SimulatedField(flaws, seed)
    for agent in bus.chance.sample(range(1, 7), 6):
        bus.absent.remove(agent)
        bus.run(bus.chance.uniform(0, seed))
    bus.run(20)
    assert bus.run(20) >= least


@pytest.mark.slow
def test_a_node_of_another_plan_says_so_though_it_never_gets_a_turn():
    bus = SimulatedField(LINES["wire"], 0)
    bus.links[3]._framing._wire = qdpd.plan("dispatch", link={"medium": "serial"}, algorithm={"seed": 2}).wire
    bus.absent.clear()
    bus.run(12)
    assert "the same run or plan" in bus.links[3].warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flaws", "turn"),
    [
        (Flaws(hold=0.001), 0.007),
        (Flaws(hold=0.03), 0.037),
        (Flaws(stray=b"\0", streams=True), 0.007),
        (Flaws(latency=(0.02, 0.04)), 0.035),
    ],
    ids=["short hold", "long hold", "stray byte after the cue", "some latency"],
)
def test_collisions_end_once_the_line_is_measured(flaws, turn):
    bus = SimulatedBus(flaws)
    bus.run(15)
    collisions = bus.line.collisions
    assert (bus.run(10) + 1) * 6 * turn >= 10
    assert bus.line.collisions == collisions


@pytest.mark.slow
@pytest.mark.parametrize("agents", [2, 3])
def test_a_few_agents_learn_a_turnaround_too(agents):
    """With two, no third agent carries on after a missed turn."""
    bus = SimulatedBus(LINES["hold"], scenario="diabetes", network={"agents": agents, "topology": "path"})
    bus.run(8)
    collisions = bus.line.collisions
    assert bus.run(2) >= 20 and bus.line.collisions == collisions


def test_a_guard_that_is_given_is_kept_from_the_first_turn():
    bus = SimulatedBus(LINES["hold"], guard=0.008)
    assert 2 / (6 * 0.012) - 1 <= bus.run(2) <= 2 / (6 * 0.011)
    assert bus.line.collisions == 0


@pytest.mark.slow
def test_chance_losses_are_not_taken_for_a_slow_driver():
    bus = SimulatedBus(Flaws(loss=0.05))
    bus.run(20)
    bus.line.flaws = Flaws()
    assert bus.run(5) >= 200 and not bus.warnings


@pytest.mark.parametrize(
    ("flaws", "cause"),
    [
        (Flaws(loss=1), "check the wiring"),
        (Flaws(damage=1), "run at link.rate"),
        (Flaws(damage=0.15), "noise"),
        (Flaws(loss=0.4), "weak radio signal"),
        (Flaws(latency=(0.06, 0.15), loss=0.6), "weak radio signal"),
    ],
)
def test_a_line_that_loses_much_is_reported_with_its_likely_cause(flaws, cause):
    bus = SimulatedBus(flaws)
    bus.run(16)
    assert bus.warnings and all(cause in warning for warning in bus.warnings)
