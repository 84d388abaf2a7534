"""Set-up: one exchange with the agents, the same in every engine, from which the header follows."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..agent.curvature import forms_hessians
from ..protocol.control import Control
from ..protocol.probes import Probe
from ..protocol.serial import dumps
from ..scenarios.features import reduce_moments
from ..scenarios.graphs import two_groups
from ..scenarios.inputs import Inputs
from ..scenarios.optimality import Optimality
from ..scenarios.planning import make_plan
from ..scenarios.schema import Scenario
from ..scenarios.survey import Survey
from .fleet import AgentLost, Fleet
from .logs import Header


def problem_hash(inputs: Inputs) -> str:
    """Lets `resume` see that the problem in a run folder is still the one that was started."""
    start = inputs.scenario.problem.start
    digest = hashlib.sha256(dumps({**inputs.problem_spec(1), "source": None, "table": None, "start": start}))
    for share in inputs.shares or ():
        # Without a generator's c0, which moves no state, and which a released folder's hash lacks.
        digest.update(dumps([share.features[:, : len(inputs.cost_kind.columns) or None], share.target]))
    return digest.hexdigest()


def _assign(fleet: Fleet, inputs: Inputs, agents: Iterable[int], private: Sequence[str | None]) -> list[Control]:
    requests = {
        agent: {
            "kind": "assign",
            "agent": agent,
            "agents": inputs.graph.size,
            "problem": inputs.problem_spec(agent),
            "rows": vars(inputs.shares[agent - 1]) if inputs.shares and not private[agent - 1] else None,
        }
        for agent in agents
    }
    return fleet.ask(requests, "columns")


def _standardize(fleet: Fleet, agents: Iterable[int], features: Any, positions: list[list[int]]) -> list[Control]:
    requests = {a: {"kind": "standardize", "features": features, "positions": positions[a - 1]} for a in agents}
    return fleet.ask(requests, "curvature")


def _require(agent: int, arrays: Mapping[str, tuple[Any, tuple[int, ...]]]) -> None:
    for name, (array, shape) in arrays.items():
        if array is not None and (array.shape != shape or array.dtype != np.float64):
            raise AgentLost(agent, f"sent a malformed {name}")


def first_briefing(fleet: Fleet, inputs: Inputs, private: list[str | None]) -> tuple[Scenario, Header, Survey]:
    everyone = range(1, inputs.graph.size + 1)
    moments = _assign(fleet, inputs, everyone, private)
    for agent, report in enumerate(moments, 1):
        arrays = {key: (report[key], (len(report["columns"]),)) for key in ("mean", "m2")}
        _require(agent, arrays)
    features, positions = reduce_moments(inputs, moments)
    curvatures = _standardize(fleet, everyone, features, positions)
    for agent, report in enumerate(curvatures, 1):
        n = report["start"].size
        shapes = {"start": (n,), "gradient": (n,), "hessian": (n, n)}
        _require(agent, {key: (report[key], shape) for key, shape in shapes.items()})
    scenario, plan, survey = make_plan(inputs, curvatures, fleet.encrypts_links)
    assert scenario.network.weight != "auto"
    header = Header(
        plan,
        list(inputs.names),
        inputs.graph.arcs,
        inputs.graph.weights * scenario.network.weight,
        features,
        positions,
        survey.mean_smoothness * plan.agents,
        private,
        problem_hash(inputs),
    )
    return scenario, header, survey


def brief_newcomers(fleet: Fleet, inputs: Inputs, header: Header, newcomers: list[int]) -> None:
    """A process that takes an agent's place is told what was decided at first, so nothing can differ."""
    _assign(fleet, inputs, newcomers, header.private)
    _standardize(fleet, newcomers, header.features, header.positions)


def probe_agents(fleet: Fleet, header: Header, negligible: float) -> Optimality:
    n, request = header.plan.dimension, {"kind": "probe", "negligible": negligible}
    answers = fleet.ask(dict.fromkeys(range(1, header.plan.agents + 1), request), "probed")
    for agent, answer in enumerate(answers, 1):
        arrays = {key: (answer[key], (n,)) for key in ("x", "gradient", "sensitivity", "zeroed_gradient")}
        shape = (n, n) if forms_hessians(n, len(answers)) else (n,)
        _require(agent, arrays | {"hessian": (answer["hessian"], shape), "zeroed": (answer["zeroed"] * 1.0, (n,))})
    with np.errstate(all="ignore"):
        return Optimality([Probe(*(answer[key] for key in Probe._fields)) for answer in answers])


def hand_out_plan(fleet: Fleet, header: Header, states: list[bytes] | None) -> None:
    turns, mixing = two_groups(header.graph), header.graph.metropolis().neighbours()
    neighbours, plan = header.graph.neighbours(), header.plan.as_dict()
    requests = {
        index + 1: {
            "kind": "plan",
            "plan": plan,
            "weights": {j + 1: weight for j, weight in near.items()},
            "mixing": {j + 1: weight for j, weight in mixing[index].items()},
            "turns": {j + 1: turns[j] for j in (index, *near)},
            "state": states[index] if states else None,
        }
        for index, near in enumerate(neighbours)
    }
    fleet.ask(requests, "planned")
