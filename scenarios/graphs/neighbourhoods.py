"""Cuts a graph into what each agent is told of it."""

from ...protocol.plan import Neighbourhood
from .graph import Graph
from .groups import two_groups


def neighbourhoods(graph: Graph, with_turns: bool) -> list[Neighbourhood]:
    turns, mixing = two_groups(graph) if with_turns else [], graph.metropolis().neighbours()
    receivers = graph.receivers() if graph.is_directed else None
    return [
        Neighbourhood(
            index + 1,
            {j + 1: weight for j, weight in near.items()},
            {j + 1: weight for j, weight in mixing[index].items()},
            {j + 1: turns[j] for j in (index, *near)} if turns else {},
            [j + 1 for j in receivers[index]] if receivers else None,
        )
        for index, near in enumerate(graph.neighbours())
    ]
