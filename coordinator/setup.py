"""The set-up, in which the agents describe their costs and the plan is made. It is the same in every engine."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..agent.build import method_kind
from ..agent.costs.scalar import Generator
from ..agent.plan_file import Contents, Plan
from ..protocol.coding.frames import Channels
from ..protocol.control import messages as control
from ..protocol.control.messages import Columns, Control, Described, Sizes
from ..protocol.control.rows import Features
from ..protocol.errors import (
    InputError,
    RunError,
)
from ..protocol.serialization import Keys
from ..scenarios.auto.context import Survey
from ..scenarios.graphs.graph import neighbourhoods
from ..scenarios.inputs import NO_TOPOLOGY, Inputs, load_inputs
from ..scenarios.loading import Source
from ..scenarios.planning import make_plan, wants_hessians
from ..scenarios.problems.base import Problem
from ..scenarios.problems.coupled import merge_couplings, with_curvatures
from ..scenarios.schema import MAX_DIMENSION, Scenario
from ..scenarios.tables.shares import check_index_base
from ..store.identity import problem_hash
from ..store.log.bodies import ADDITIONS, Checkpoint, Header
from .engines.base import AgentLost, Engine, require_shape
from .engines.memory import MemoryEngine

_UNSAFE_FOR_GENERATORS = {
    **dict.fromkeys(("nids", "lead"), "overshoots a change of demand"),
    **dict.fromkeys(("gradient-tracking", "alternating-admm"), "is slow to come back from an impossible demand"),
    "choco": "cannot hold the outputs while a node is silent",
}


def set_up(engine: Engine, inputs: Inputs, private: list[str | None]) -> tuple[Inputs, Scenario, Header, Survey]:
    """Gives the agents their rows, and works out the plan from what they measure.

    It returns the inputs too, since a user's models may turn out to be coupled, which changes the method and the graph.
    """
    everyone = range(1, inputs.graph.size + 1)
    columns = _assign(engine, inputs, everyone, private)
    check_index_base([*columns, *filter(None, [inputs.problem.test])])
    features, positions = inputs.problem.standardization(columns)
    sizes = _standardize(engine, everyone, features, positions, wants_hessians(inputs))
    curvatures: list[control.Curvatures] = []
    if any(size.couplings for size in sizes) and not inputs.problem.couplings:
        couplings = merge_couplings([size.couplings for size in sizes])
        requests = {i: control.Measure([item for item in couplings if i in item.holders]) for i in everyone}
        curvatures = engine.ask(requests, control.Curvatures)
        for agent, answer in zip(everyone, curvatures, strict=True):
            require_shape(agent, (len(requests[agent].couplings),), curvatures=np.array(answer.values))
        inputs = inputs.with_couplings(with_curvatures(couplings, curvatures))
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
        tuning_bits=_bits([*sizes, *curvatures, *described]) / plan.agents,
        standardizing_bits=_bits(columns) / plan.agents if features and scenario.problem.standardize else 0.0,
        term=inputs.problem.term_spec,
    )
    return inputs, scenario, header, survey


def set_up_in_memory(inputs: Inputs) -> tuple[Inputs, Scenario, Header, Survey]:
    """Sets up agents in this process, only to learn the plan that a run would have."""
    with threadpool_limits(1):
        return set_up(MemoryEngine(inputs.graph.size, inputs.plugins), inputs, [None] * inputs.graph.size)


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


def _assign(engine: Engine, inputs: Inputs, agents: Sequence[int], private: Sequence[str | None]) -> list[Columns]:
    requests = {}
    for agent, spec in zip(agents, inputs.problem.specs(agents), strict=True):
        rows = inputs.problem.shares[agent - 1] if inputs.problem.shares and not private[agent - 1] else None
        requests[agent] = control.Assign(agent, inputs.graph.size, spec, rows)
    answers = engine.ask(requests, Columns)
    for agent, answer in zip(agents, answers, strict=True):
        require_shape(agent, (len(answer.columns),), mean=answer.mean, m2=answer.m2)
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
            require_shape(agent, (answer.n,), gradient=answer.curvature.gradient)
            require_shape(agent, (answer.n, answer.n), hessian=answer.curvature.hessian)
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


def make_standalone_plan(source: Source, notice: Callable[[str], None]) -> Plan:
    """Runs the set-up in this process, and returns the resulting plan for nodes that have no coordinator."""
    inputs = load_inputs(source, remote=True)
    link = inputs.scenario.link
    if inputs.problem.awaits_rows:
        raise InputError(
            "problem.data is missing, and the parameters follow from it. A table that is only like the real one "
            "will do: each node can then be given its own cost."
        )
    if inputs.graph.is_directed:
        raise InputError(
            "A node's transport may lose packets, and a one-way link cannot say so. Give a graph with links both ways."
        )
    if inputs.problem.cost_kind.measured and (fault := _UNSAFE_FOR_GENERATORS.get(inputs.parts["algorithm"].name)):
        raise InputError(
            f"{inputs.parts['algorithm'].name} is not safe for generators that run by themselves: it {fault}. Set "
            'algorithm.name = "qdpd" or "admm".'
        )
    inputs, _, header, _ = set_up_in_memory(replace(inputs, is_standalone=True))
    if (following := source.with_defaults(_keys_to_follow_changes(inputs, header.plan.dimension))) != source:
        return make_standalone_plan(following, notice)
    for text in inputs.notices:
        notice(text)
    contents = Contents(
        plan=header.plan,
        # With link.rate, a round's packets fill the period. Without it, a retransmission should fit in the period.
        patience=header.plan.period * (2.0 if link.rate else 0.5) + 2 * (link.delay + link.jitter),
        names=header.names,
        neighbourhoods=neighbourhoods(header.graph, method_kind(header.plan.algorithm).needs.turns),
        problems=inputs.problem.specs(),
        features=header.features,
        positions=header.positions,
        rows=inputs.problem.shares,
        link=inputs.budget(header.plan.widest_layout).link_spec,
        tolerance=inputs.scenario.stop.tolerance,
        secret=None if inputs.scenario.medium.is_bus else secrets.token_bytes(32),
        most_demand=_most_demand(inputs.problem),
    )
    return Plan(contents, inputs.plugins)


def _most_demand(problem: Problem) -> float | None:
    """Returns 1.5 times the generators' capacity. A far larger demand would wind the price up for minutes."""
    costs = problem.costs_and_features[0] if problem.cost_kind.measured else []
    return 1.5 * sum(max(cost.pmax, -cost.pmin) for cost in costs if isinstance(cost, Generator)) or None


def _keys_to_follow_changes(inputs: Inputs, dimension: int) -> Iterator[tuple[str, str]]:
    """Yields (key, default) pairs for tracking a cost that may change while its node runs."""
    problem, method = inputs.problem, method_kind(inputs.parts["algorithm"])
    if not (problem.part.is_users or problem.cost_kind.measured):
        return
    if method.needs.range in ("adaptive", "pooled") or dimension == 1 or problem.couplings:
        yield "quantizer.range", "tracking"
    if inputs.parts["algorithm"].name == "qdpd" and not problem.couplings:
        yield "algorithm.own_state", "exact"
