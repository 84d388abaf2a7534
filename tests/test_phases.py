"""The table of a run's phases."""

import networkx as nx

from qdpd.coordinator.session import TRANSITIONS, Event, Phase

GRAPH = nx.DiGraph((phase, following) for (phase, _), following in TRANSITIONS.items())


def test_every_phase_lies_on_a_way_from_the_start_to_the_end():
    assert nx.descendants(GRAPH, Phase.ASSEMBLING) | {Phase.ASSEMBLING} == set(Phase)
    assert nx.ancestors(GRAPH, Phase.ENDED) == set(Phase) - {Phase.ENDED}


def test_a_run_ends_only_by_saving_and_rounds_start_only_on_fresh_links():
    assert list(GRAPH.predecessors(Phase.ENDED)) == [Phase.SAVING]
    assert not nx.has_path(GRAPH.subgraph(set(Phase) - {Phase.LINKING}), Phase.RECOVERING, Phase.RUNNING)


def test_an_agent_may_be_lost_in_any_phase_that_talks_to_agents():
    assert {phase for phase in Phase if (phase, Event.AGENT_LOST) not in TRANSITIONS} == {Phase.RECOVERING, Phase.ENDED}
