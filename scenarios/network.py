"""Whether a method can run on a scenario's network, and what the agents are told of that network."""

from ..agent.kinds import method_kind
from ..protocol.errors import InputError
from ..protocol.frames import Streams
from ..protocol.network import Network, Timeline
from ..protocol.plan import Part
from .abilities import those_that
from .graphs import Graph
from .pacing import medium_of, speeds_of
from .schema import Scenario

_PATIENT_TRIES = 60
"""So many packets in a row are never lost by chance."""


def waits(scenario: Scenario) -> bool:
    """A lone agent has nobody to wait for, so nothing sets it apart from lock-step."""
    return scenario.link.wait or scenario.network.agents == 1


def streams_of(scenario: Scenario, graph: Graph, timeline: Timeline, method: Part) -> Streams:
    if not waits(scenario) and not graph.is_directed:
        return "acknowledged"
    changes = scenario.network.availability < 1 or timeline.changes_graph
    is_per_link = graph.is_directed or changes or method_kind(method).needs.per_link
    return "sequential" if is_per_link and graph.size > 1 else "broadcast"


def check_network(scenario: Scenario, graph: Graph, timeline: Timeline, method: Part) -> list[str]:
    """Refuses what cannot run. Returns notices of what will run, and is likely to fail."""
    network, link, needs, notices = scenario.network, scenario.link, method_kind(method).needs, []
    if isinstance(network.speeds, list) and len(network.speeds) != graph.size:
        raise InputError(f"network.speeds has {len(network.speeds)} values. Give one, or one for each of {graph.size}.")
    if link.wait and set(speeds_of(scenario)) != {1.0}:
        raise InputError("network.speeds is for agents that do not wait for each other. Set link.wait = false.")
    if graph.is_directed and needs.symmetric_graph:
        able = those_that(lambda each: not each.symmetric_graph)
        raise InputError(
            f"{method.name} needs links both ways, and the graph is directed. Set algorithm.name = {able}."
        )
    if graph.is_directed and (link.loss or not medium_of(scenario).is_reliable):
        fix = "Remove link.loss" if link.loss else 'Set link.medium = "zeromq"'
        raise InputError(
            f"A one-way link can carry no acknowledgement, so it must lose nothing. {fix}. For links that the "
            "sender knows to be down, there is network.availability."
        )
    changing = "network.availability" if network.availability < 1 else "an [[event]]" * timeline.changes_graph
    if changing and needs.fixed_graph:
        able = those_that(lambda each: not each.fixed_graph)
        raise InputError(f"{method.name} needs a fixed graph, and {changing} changes it. Set algorithm.name = {able}.")
    if not waits(scenario) and needs.lock_step:
        notices.append(
            f"{method.name} is not known to work without waiting, and may stall off the optimum or diverge. "
            f"{those_that(lambda each: not each.lock_step)} would reach it."
        )
    elif method.sha256 and (changing or graph.is_directed):
        notices.append(
            f"The graph is directed or changes, and {method.name} will miss the optimum unless it allows for that. "
            "`inbox.senders` lists the neighbours that count, and `inbox.ages` tells how old their values are."
        )
    return notices


def network_of(scenario: Scenario, graph: Graph, period: float) -> Network:
    network, link, speeds = scenario.network, scenario.link, speeds_of(scenario)
    tries = _PATIENT_TRIES * link.burst / (1 - link.loss) / min(1.0, *speeds) / network.availability
    return Network(
        waits(scenario),
        graph.is_directed,
        network.availability,
        network.seed if network.availability < 1 else 0,
        [] if set(speeds) == {1.0} else speeds,
        0.0 if waits(scenario) else round(tries + 2 * (link.delay + link.jitter) / period),
    )
