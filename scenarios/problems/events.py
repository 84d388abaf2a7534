"""Turns a scenario's `[[event]]` tables into its timeline. Every stage must leave a problem that can be solved."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from ...protocol.errors import InputError, suggestion
from ...protocol.plan import Stage, Timeline
from ...protocol.serialization import Keys
from ..files import Notice, listing
from ..graphs.graph import Graph, component_labels
from ..schema import Event
from .base import Problem


class _Changes:
    """The combined effect of the events so far."""

    def __init__(self, graph: Graph, names: Sequence[str]) -> None:
        self._graph, self._names = graph, list(names)
        self.keys: Keys = {}
        self.absent: set[int] = set()
        self.cut: set[tuple[int, int]] = set()

    @cached_property
    def _arcs(self) -> set[tuple[int, ...]]:
        return set(map(tuple, (self._graph.arcs + 1).tolist()))

    def _agent(self, given: int | str) -> int:
        if isinstance(given, str):
            if given not in self._names:
                raise InputError(f"there is no agent called {given!r}. {suggestion(given, self._names)}")
            return self._names.index(given) + 1
        if not 1 <= given <= self._graph.size:
            raise InputError(
                f"there is no agent {given}. Give a number from 1 to {self._graph.size:,}, or a name in quotes."
            )
        return given

    def _link(self, ends: tuple[int | str, int | str]) -> set[tuple[int, int]]:
        sender, receiver = map(self._agent, ends)
        if (sender, receiver) not in self._arcs:
            near = listing([str(j) for i, j in sorted(self._arcs) if i == sender]) or "nobody"
            raise InputError(f"there is no link from {sender} to {receiver}. Agent {sender} sends to {near}.")
        return {(sender, receiver)} if self._graph.is_directed else {(sender, receiver), (receiver, sender)}

    def apply(self, event: Event) -> list[str]:
        """Applies an event, and returns a phrase for each change that it makes."""
        words = []
        if event.demand is not None:
            self.keys = self.keys | {"demand": event.demand}
            words.append(f"demand {event.demand:g}")
        for agent in map(self._agent, event.leave):
            if agent in self.absent:
                raise InputError(f"agent {agent} has left already. Remove it from `leave`.")
            self.absent.add(agent)
            words.append(f"agent {agent} leaves")
        for agent in map(self._agent, event.join):
            if agent not in self.absent:
                raise InputError(
                    f"agent {agent} is there already. To have it come late, add an event with round = 0 and "
                    f"leave = [{agent}]."
                )
            self.absent.remove(agent)
            words.append(f"agent {agent} joins")
        for ends in event.cut:
            if (arcs := self._link(ends)) <= self.cut:
                raise InputError(f"the link {list(ends)} is cut already. Remove it from `cut`.")
            self.cut |= arcs
            words.append("link {}:{} is cut".format(*map(self._agent, ends)))
        for ends in event.mend:
            if not (arcs := self._link(ends)) <= self.cut:
                raise InputError(f"the link {list(ends)} is not cut. Remove it from `mend`.")
            self.cut -= arcs
            words.append("link {}:{} is mended".format(*map(self._agent, ends)))
        return words


def is_split(graph: Graph, stage: Stage) -> bool:
    """Tells whether the agents present in this stage are not strongly connected."""
    kept = np.array([stage.has_arc(i, j) for i, j in (graph.arcs + 1).tolist()], bool)
    return len(set(component_labels(graph.size, graph.arcs[kept], True)[stage.present(graph.size)].tolist())) > 1


def make_timeline(events: Sequence[Event], graph: Graph, problem: Problem, notice: Notice) -> Timeline:
    changes, stages = _Changes(graph, problem.names), list[Stage]()
    for when, group in groupby(sorted(events, key=lambda event: event.round), lambda event: event.round):
        try:
            label = ", ".join(word for event in group for word in changes.apply(event)) or "a mark"
            stage = Stage(when, changes.keys, sorted(changes.absent), sorted(changes.cut), label)
            if not stage.present(graph.size):
                raise InputError("no agent is left. Keep at least one.")
            stages.append(replace(stage, keys=problem.stage_keys(stage)))
        except InputError as error:
            raise InputError(
                f"The [[event]] at round {when:,}: {str(error).replace('problem.demand', 'the demand')}"
            ) from None
        if (stage.absent or stage.cut) and is_split(graph, stage):
            notice(f"From round {when:,} the graph is split, and its parts cannot agree until it is mended.")
    if stages and is_split(graph, stages[-1]):
        raise InputError(
            f"After the last [[event]], at round {stages[-1].round:,}, the graph is split, so the agents can never "
            "agree. Add an event that mends it, or let the agents that are cut off leave."
        )
    return Timeline(stages)
