"""The coordinator's requests to agents outside the rounds: set-up and probes. They are the same in every engine."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..agent.build import method_kind
from ..agent.numerics.curvature import forms_hessians
from ..agent.numerics.proximal import Term
from ..protocol.arrays import Floats
from ..protocol.coding.frames import Channels
from ..protocol.control import messages as control
from ..protocol.control.messages import Columns, Control, Described, Sizes
from ..protocol.control.rows import Features
from ..protocol.errors import InputError, RunError
from ..protocol.serialization import Keys
from ..scenarios.auto.context import Survey
from ..scenarios.graphs.graph import neighbourhoods
from ..scenarios.inputs import NO_TOPOLOGY, Inputs
from ..scenarios.planning import make_plan, wants_hessians
from ..scenarios.problems.coupled import merge_couplings
from ..scenarios.problems.optimality import HessianProducts, Optimality
from ..scenarios.schema import MAX_DIMENSION, Scenario
from ..store.identity.problem_hash import problem_hash
from ..store.log.bodies import ADDITIONS, Checkpoint, Header
from .engines.base import AgentLost, Engine

_LEAST_PRODUCTS = 500


def set_up(engine: Engine, inputs: Inputs, private: list[str | None]) -> tuple[Inputs, Scenario, Header, Survey]:
    """Gives the agents their rows, and works out the plan from what they measure.

    It returns the inputs too, since a user's models may turn out to be coupled, which changes the method and the graph.
    """
    everyone = range(1, inputs.graph.size + 1)
    columns = _assign(engine, inputs, everyone, private)
    features, positions = inputs.problem.standardization(columns)
    sizes = _standardize(engine, everyone, features, positions, wants_hessians(inputs))
    if any(size.couplings for size in sizes) and not inputs.problem.couplings:
        inputs = inputs.with_couplings(merge_couplings([size.couplings for size in sizes]))
    if inputs.scenario.network.topology is None and not inputs.problem.couplings:
        raise InputError(NO_TOPOLOGY)
    described: list[Described] = []

    def ask_channels(tuning: Keys, weight: float, scale: float) -> Channels:
        described.extend(_describe(engine, inputs, tuning, weight, scale))
        return _common_channels(described)

    scenario, plan, survey = make_plan(inputs, sizes, ask_channels)
    header = Header(
        plan=plan,
        names=list(inputs.problem.names),
        arcs=inputs.graph.arcs,
        weights=inputs.graph.weights * float(scenario.network.weight),
        features=features,
        positions=positions,
        smoothness=survey.mean_smoothness * plan.agents,
        private=private,
        problem_hash=problem_hash(inputs),
        requires=[name for name, is_needed in ADDITIONS.items() if is_needed(plan)],
        tuning_bits=_bits([*sizes, *described]) / plan.agents,
        standardizing_bits=_bits(columns) / plan.agents if features and scenario.problem.standardize else 0.0,
        term=inputs.problem.term_spec,
    )
    return inputs, scenario, header, survey


def _bits(messages: Sequence[Control]) -> int:
    """Returns the messages' size on the control plane in a first epoch, without what ZeroMQ and TCP add."""
    return 8 * sum(len(control.encode(message, 1)) for message in messages)


def set_up_again(engine: Engine, inputs: Inputs, header: Header, agents: list[int]) -> None:
    """Sets up replacement processes with the standardization from the original set-up, so that nothing differs."""
    _assign(engine, inputs, agents, header.private)
    _standardize(engine, agents, header.features, header.positions)


def prepare_agents(engine: Engine, header: Header, checkpoint: Checkpoint, restarted: Sequence[int] = ()) -> None:
    near = neighbourhoods(header.graph, method_kind(header.plan.algorithm).needs.turns)
    states = checkpoint.states or [b""] * len(near)
    requests = {
        local.agent: control.Prepare(header.plan, local, state or None, checkpoint.round, list(restarted))
        for local, state in zip(near, states, strict=True)
    }
    engine.ask(requests, control.Done)


def probe_agents(
    engine: Engine, header: Header, negligible: float, now: int, term: Term | None, is_last: bool
) -> Optimality:
    """Has the agents estimate their distance from the optimum. Unless `is_last`, a large distance is only bounded."""
    plan, n = header.plan, header.plan.dimension
    agents = [index + 1 for index in plan.timeline.at(now).present(plan.agents)]
    probes = engine.ask(dict.fromkeys(agents, control.TakeProbe(negligible)), control.Probe)
    for agent, probe in zip(agents, probes, strict=True):
        _require(agent, (n,), x=probe.x, gradient=probe.gradient, sensitivity=probe.sensitivity)
        _require(agent, (n,), zeroed=probe.zeroed, zeroed_gradient=probe.zeroed_gradient)
        _require(agent, (n, n) if forms_hessians(n, plan.agents) else (n,), hessian=probe.hessian)

    def multiply(vectors: Sequence[Floats]) -> Floats:
        answers = engine.ask(dict(zip(agents, map(control.Multiply, vectors), strict=True)), control.Product)
        for agent, answer in zip(agents, answers, strict=True):
            _require(agent, (n,), product=answer.vector)
        return sum((answer.vector for answer in answers), np.zeros(n))

    # Conjugate gradients need no more steps than any first-order method, so the rounds so far are a fair limit.
    products = HessianProducts(multiply, max(_LEAST_PRODUCTS, now), inf if is_last else 100 * negligible)
    with np.errstate(all="ignore"):
        return Optimality(probes, products, term, header.smoothness)


def _require(agent: int, shape: tuple[int, ...], **arrays: NDArray[Any] | None) -> None:
    for name, array in arrays.items():
        if array is not None and array.shape != shape:
            raise AgentLost(agent, f"sent a malformed {name}")


def _assign(engine: Engine, inputs: Inputs, agents: Sequence[int], private: Sequence[str | None]) -> list[Columns]:
    requests = {}
    for agent, spec in zip(agents, inputs.problem.specs(agents), strict=True):
        rows = inputs.problem.shares[agent - 1] if inputs.problem.shares and not private[agent - 1] else None
        requests[agent] = control.Assign(agent, inputs.graph.size, spec, rows)
    answers = engine.ask(requests, Columns)
    for agent, answer in zip(agents, answers, strict=True):
        _require(agent, (len(answer.columns),), mean=answer.mean, m2=answer.m2)
    return answers


def _standardize(
    engine: Engine, agents: Sequence[int], features: Features | None, positions: list[list[int]], hessians: bool = False
) -> list[Sizes]:
    answers = engine.ask(
        {agent: control.Standardize(features, positions[agent - 1], hessians) for agent in agents}, Sizes
    )
    for agent, answer in zip(agents, answers, strict=True):
        if not 0 < answer.n <= MAX_DIMENSION:
            raise AgentLost(agent, "sent a malformed dimension")
        if answer.curvature:
            _require(agent, (answer.n,), gradient=answer.curvature.gradient)
            _require(agent, (answer.n, answer.n), hessian=answer.curvature.hessian)
    return answers


def _describe(engine: Engine, inputs: Inputs, tuning: Keys, weight: float, scale: float) -> list[Described]:
    near = neighbourhoods(replace(inputs.graph, weights=inputs.graph.weights * weight), with_turns=True)
    method, period = inputs.parts["algorithm"], inputs.scenario.algorithm.period
    return engine.ask(
        {local.agent: control.Describe(method, tuning, period, scale, local) for local in near}, Described
    )


def _common_channels(answers: list[Described]) -> Channels:
    """Returns the channels of a user's method, which must match at every agent, apart from those it withholds."""
    first = answers[0].channels
    for agent, answer in enumerate(answers, 1):
        if answer.channels.sizes != first.sizes:
            raise RunError(
                f"Agent {agent}: the algorithm's send() gives vectors of sizes {answer.channels.sizes}, and agent 1's "
                f"{first.sizes}. Give all the same, and use `withholds` to leave one out."
            )
    return replace(first, may_be_withheld=any(answer.channels.may_be_withheld for answer in answers))
