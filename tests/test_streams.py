"""Streams that differ in length within one run, as where a link carries only what both of its ends hold."""

import math
from collections import Counter
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from support import qdpd_json

import qdpd
from qdpd.agent.algorithms import ALGORITHMS
from qdpd.agent.algorithms.gradient import PushPull
from qdpd.protocol.coding.frames import Channels
from qdpd.scenarios import planning

AGENTS, ROUNDS, LEVELS = 4, 400, 16
LENGTHS = {(1, 2): 11, (2, 3): 2, (3, 4): 5, (1, 4): 1}
"""How many leading coordinates each link of the ring carries, of the 11 that `diabetes` has."""


def length(i, j):
    return LENGTHS[min(i, j), max(i, j)]


class Averaging(PushPull):
    """Averages each coordinate over the links that carry it. Agent i starts at i² in every coordinate."""

    @classmethod
    def channels(cls, params, n):
        return Channels.of(n, "x")

    def init(self, x):
        return {"x": np.full(len(x), float(self.agent**2))}

    def send(self, state):
        return {"x": state["x"]}

    def send_to(self, state, receiver):
        return {"x": state["x"][: length(self.agent, receiver)]}

    def step(self, state, inbox):
        x = state["x"].copy()
        for j in inbox.senders:
            x[: length(self.agent, j)] += 0.2 * (inbox[j]["x"] - inbox.sent_to[j]["x"])
        return {"x": x}


def with_link_layouts(plan):
    layouts = {agent: {} for agent in range(1, AGENTS + 1)}
    for (i, j), n in LENGTHS.items():
        if n < plan.dimension:
            layouts[i][j] = layouts[j][i] = replace(plan.layout, sizes={"x": n})
    return msgspec.structs.replace(plan, link_layouts=layouts)


@pytest.fixture
def averaging(monkeypatch, tmp_path):
    make = planning.Plan
    monkeypatch.setitem(ALGORITHMS, "push-pull", Averaging)
    monkeypatch.setattr(planning, "Plan", lambda *parts, **named: with_link_layouts(make(*parts, **named)))

    def run(**link):
        return qdpd.run(
            network={"topology": "ring", "agents": AGENTS},
            problem={"cost": "least-squares", "data": "sklearn:diabetes"},
            algorithm={"name": "push-pull", "step_size": 0.01, "relaxation": 0.5},
            quantizer={"levels": LEVELS, "range": "adaptive", "packing": "fixed"},
            stop={"rounds": ROUNDS},
            link=link,
            engine="memory",
            out=tmp_path / "run",
        )

    return run


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not converged")  # Averaging does not minimize the cost.
@pytest.mark.parametrize("link", [{}, {"loss": 0.1}], ids=["perfect", "lossy"])
def test_each_link_carries_its_own_length(averaging, link, tmp_path):
    run = averaging(**link)
    expected = np.empty((AGENTS, 11))
    expected[:, :2] = (1 + 4 + 9 + 16) / 4
    expected[:2, 2:], expected[2:, 2:5], expected[2:, 5:] = (1 + 4) / 2, (9 + 16) / 2, [[9], [16]]
    np.testing.assert_allclose(run.trace.x[-1], expected, atol=1e-6)

    frames = list(run.frames())
    assert len(frames) == 2 * len(LENGTHS) * ROUNDS
    assert all(len(frame.codes) == length(frame.agent, frame.receiver) for frame in frames)
    inspected = qdpd_json("inspect", tmp_path / "run", "--verify")
    assert inspected["verify"]["ok"]
    for entry in inspected["ledger"]["links"]:
        ends, rates = (entry["from"], entry["to"]), entry["rates"]
        counts = Counter(code for frame in frames if (frame.agent, frame.receiver) == ends for code in frame.codes)
        entropy = sum(count * math.log2(counts.total() / count) for count in counts.values())
        assert rates["codes"]["bits_per_round"] == 4 * length(*ends)
        assert rates["entropy"]["bits_per_round"] == pytest.approx(entropy / ROUNDS)


def test_a_plan_refuses_a_link_that_is_longer_than_its_buffers():
    plan = qdpd.plan("diabetes", algorithm={"name": "edge-admm"})._contents.plan
    longer = replace(plan.layout, sizes={name: n + 1 for name, n in plan.layout.sizes.items()})
    with pytest.raises(ValueError, match="link 1:2"):
        type(plan)(**msgspec.structs.asdict(plan) | {"link_layouts": {1: {2: longer}}})
