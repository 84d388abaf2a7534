"""Does for all agents at once what a `LockStepNode` does for one, with the same method and range.

Every vector is an array with a row for each agent. On a perfect link all of a stream's receivers decode the same
values, so it is decoded once. One instance of the method steps everybody. It sees itself as agent 0, whose k-th
neighbour holds the rows of every agent's k-th neighbour. An agent with fewer neighbours has itself in that place, with
weight 0, which adds exactly nothing to a sum.

A checkpoint holds the agents' separate states, as nodes save them. The functions at the end convert between the two.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ...protocol.arrays import Flags, Floats, Integers
from ...protocol.coding.stream import SavedStream
from ...protocol.errors import PeerError
from ...protocol.plan import DIVERGED_AT, Neighbourhood, Plan
from ...protocol.quantizers.base import Message
from ...protocol.serialization import checked, decode, dumps
from ..algorithms.base import Inbox, LocalCost
from ..build import build_coding
from ..costs.base import Cost
from ..kinds import build_method, method_kind, range_kind
from ..node import SavedNode
from ..plugins.loading import Plugins
from .costs import stacked_cost

_MOST_VALUES = 4096
"""If an agent sends more values than this per round, its own arrays are long enough to hide Python's overhead."""
_FEWEST_ON_FLOATS = 5
_MOST_PADDING, _SMALL_TABLE = 10, 4_000_000
"""Limits on the padded table of neighbours. One agent of very high degree would make it mostly padding."""


class NeedsNodes(Exception):
    """An agent has diverged or saturated. From then on the agents do different things, so nodes must take over."""


class Exchange(NamedTuple):
    x: Floats
    values: dict[str, Floats]
    """The values of all channels, before quantization."""
    codes: Integers
    """It is indexed by the channel, among those that were sent; then by the agent; and then by the coordinate."""
    outside: Flags


class Position(NamedTuple):
    """The state of all agents between two rounds. It is never modified, so it can be kept without a copy."""

    round: int
    state: dict[str, Any]
    ranges: list[Any]
    """The range's state for each exchange of this round. Channels are stacked too, so that one call encodes all."""
    decoded: dict[str, Floats]


class _AllNeighbourhoods(Neighbourhood, frozen=True):
    degrees: Any = None

    @property
    def degree(self) -> Any:
        return self.degrees


def can_stack(plan: Plan, near: Sequence[Neighbourhood], costs: Sequence[Cost]) -> bool:
    """Tells whether the method, range and costs can run as arrays, and whether that is quicker than nodes."""
    parts_allow = method_kind(plan.algorithm).accepts_rows and range_kind(plan.quantizer).accepts_rows
    if not (parts_allow and plan.layout.holds_only_codes) or plan.timeline or any(cost.has_kinks for cost in costs):
        return False
    degrees = [len(agent.weights) for agent in near]
    padded = max(degrees) * plan.agents
    has_little_padding = padded <= _MOST_PADDING * sum(degrees) or padded * plan.dimension <= _SMALL_TABLE
    fewest = _FEWEST_ON_FLOATS if costs[0].on_floats else 2
    has_equal_sizes = set(plan.layout.sizes.values()) == {plan.dimension}
    return has_little_padding and has_equal_sizes and plan.agents >= fewest and plan.sent_values <= _MOST_VALUES


def _side_by_side(near: Sequence[Neighbourhood]) -> tuple[Integers, Neighbourhood]:
    """Returns for each k the row of every agent's k-th neighbour, and a neighbourhood whose weights are columns."""
    places = np.array([place for agent in near for place in range(len(agent.weights))])
    owners = np.repeat(np.arange(len(near)), [len(agent.weights) for agent in near])
    rows = np.tile(np.arange(len(near)), (places.max() + 1, 1))
    rows[places, owners] = [neighbour - 1 for agent in near for neighbour in agent.weights]

    def columns(of: Callable[[Neighbourhood], dict[int, float]]) -> dict[int, Any]:
        table = np.zeros((*rows.shape, 1))
        table[places, owners, 0] = [of(agent)[neighbour] for agent in near for neighbour in agent.weights]
        return dict(enumerate(table, 1))

    weights, mixing = columns(lambda agent: agent.weights), columns(lambda agent: agent.mixing)
    return rows, _AllNeighbourhoods(0, weights, mixing, {}, degrees=np.array([[agent.degree] for agent in near]))


class StackedNodes:
    def __init__(self, plan: Plan, near: Sequence[Neighbourhood], costs: Sequence[Cost], starts: Floats) -> None:
        self.plan, self._near, self.cost = plan, near, stacked_cost(costs, plan)
        quantizer, on_floats, _ = build_coding(plan, Plugins(), allows_floats=costs[0].on_floats is not None)
        assert quantizer
        self._quantizer, self._on_floats = quantizer, on_floats
        self._neighbours, everyone = _side_by_side(near)
        self._method = build_method(plan, everyone, cast(LocalCost, self.cost), Plugins())
        self._heard: list[dict[str, Floats]] = [{} for _ in everyone.weights]
        self._inbox = Inbox.in_lock_step({0: {}} | dict(enumerate(self._heard, 1)), list(everyone.weights))
        self._bound = (DIVERGED_AT * plan.scale) ** 2 / 2
        """Half of the node's divergence bound, so that rounding cannot hide a diverged agent."""
        ranges = [quantizer.init(np.zeros((len(names), *starts.shape))) for names in plan.layout.first_round]
        self.position = Position(0, self._method.init(starts), ranges, {})

    @property
    def values(self) -> dict[str, Floats]:
        """What the agents would send now."""
        return cast(dict[str, Floats], self._method.send(self.position.state))

    def run_round(self) -> list[Exchange]:
        """Runs one round, and returns its exchanges. If it raises, `position` is unchanged."""
        (round_number, state, before, decoded), layout, quantizer = self.position, self.plan.layout, self._quantizer
        self._inbox[0] = decoded = dict(decoded)
        exchanges, ranges = [], []
        for names, held in zip(layout.later_rounds if round_number else layout.first_round, before, strict=True):
            values: dict[str, Any] = self._method.send(state)
            stacked = np.array([values[name] for name in names])
            codes, outside = quantizer.encode_rows(held, stacked)
            exchanges.append(Exchange(state["x"], values, codes, outside))
            rows, held = cast(tuple[Floats, Any], quantizer.decode(held, Message(codes)))
            ranges.append(held)
            if quantizer.shrinks and np.count_nonzero(outside):
                self._check_range(held, stacked, outside)
            theirs = rows.take(self._neighbours, axis=1)
            for channel, name in enumerate(names):
                decoded[name] = rows[channel]
                for place, heard in enumerate(self._heard):
                    heard[name] = theirs[channel, place]
            state = self._method.step(state, self._inbox)
            x = state["x"]
            if not (np.vdot(x, x) < self._bound or (x * x).sum(axis=1).max() < self._bound):
                raise NeedsNodes
        if not round_number:
            ranges = _by_exchange(_by_channel(ranges, layout.first_round), layout.later_rounds)
        self.position = Position(round_number + 1, state, ranges, decoded)
        return exchanges

    def _check_range(self, held: Any, values: Floats, outside: Flags) -> None:
        for row in np.flatnonzero(outside.any(axis=(0, 2))).tolist():
            for channel, own in enumerate(values[:, row]):
                if self._quantizer.has_lost(tuple(part[channel, row] for part in held), own):
                    raise NeedsNodes

    def save(self) -> list[bytes]:
        """Returns what each agent's node would save."""
        (round_number, state, stacked, decoded), layout = self.position, self.plan.layout
        ranges = _by_channel(stacked, layout.later_rounds if round_number else layout.first_round)
        form = self.plan.agents, self._on_floats
        own_ranges = zip(*(_unstack_range(held, *form) for held in ranges.values()), strict=True)
        streams = [
            SavedStream(dict(zip(ranges, states, strict=True)), values)
            for states, values in zip(own_ranges, _unstack_dict(decoded, *form), strict=True)
        ]
        saved, own_states = [], _unstack_dict(state, *form)
        for near, own, (gradients, hessians) in zip(self._near, own_states, self.cost.work, strict=True):
            links = [streams[agent - 1] for agent in (near.agent, *near.weights)]
            saved.append(dumps(SavedNode(round_number, own, links, gradients=gradients, hessians=hessians)))
        return saved

    def restore(self, states: Sequence[bytes]) -> None:
        """Continues from saved states. If they are unusual or malformed it raises NeedsNodes, so nodes handle them."""
        try:
            saved = [decode(data, SavedNode) for data in states]
            own = [checked(node.streams[0], SavedStream) for node in saved]
            state = _stack_dicts([node.state for node in saved])
            ranges = {name: _stack_range([stream.states[name] for stream in own]) for name in self.plan.layout.sizes}
            decoded = _stack_dicts([stream.values for stream in own])
            is_plain = all(node.round and node.lost is None and node.diverged is None for node in saved)
            expected = self.position.state
            if not (is_plain and state.keys() == expected.keys() and state["x"].shape == expected["x"].shape):
                raise NeedsNodes
        except (PeerError, ValueError, TypeError, LookupError, AttributeError):
            raise NeedsNodes from None
        self.position = Position(saved[0].round, state, _by_exchange(ranges, self.plan.layout.later_rounds), decoded)
        self.cost.work = [(node.gradients, node.hessians) for node in saved]


def _stack(values: Sequence[Any]) -> Any:
    """Numbers and vectors become the rows of an array. Anything else, such as a flow's memory, stays a list."""
    if all(value is None for value in values):
        return None
    if all(isinstance(value, int | float | np.ndarray) for value in values):
        return np.array(values).reshape(len(values), -1)
    return list(values)


def _unstack(value: Any, agents: int, on_floats: bool) -> Sequence[Any]:
    if isinstance(value, np.ndarray):
        rows: Sequence[Any] = value.ravel().tolist() if on_floats else list(value)
        return rows
    return value if isinstance(value, list) else [value] * agents


def _stack_dicts(dicts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {key: _stack([state[key] for state in dicts]) for key in dicts[0]}


def _unstack_dict(stacked: dict[str, Any], agents: int, on_floats: bool) -> list[dict[str, Any]]:
    columns = [_unstack(value, agents, on_floats) for value in stacked.values()]
    return [dict(zip(stacked, row, strict=True)) for row in zip(*columns, strict=True)] or [{}] * agents


def _stack_range(states: Sequence[Sequence[Any] | None]) -> tuple[Any, ...] | None:
    return None if states[0] is None else tuple(map(_stack, zip(*filter(None, states), strict=True)))


def _unstack_range(state: tuple[Any, ...] | None, agents: int, on_floats: bool) -> list[Any]:
    if state is None:
        return [None] * agents
    return list(zip(*(_unstack(value, agents, on_floats) for value in state), strict=True))


def _by_channel(ranges: Sequence[Any], exchanges: list[list[str]]) -> dict[str, Any]:
    """Splits a range's state for each exchange, in which the channels are stacked, into one for each channel."""
    return {
        name: state and tuple(value[place] if isinstance(value, np.ndarray) else value for value in state)
        for state, names in zip(ranges, exchanges, strict=True)
        for place, name in enumerate(names)
    }


def _by_exchange(ranges: dict[str, Any], exchanges: list[list[str]]) -> list[Any]:
    def joined(*values: Any) -> Any:
        return np.array(values) if isinstance(values[0], np.ndarray) else values[0]

    return [ranges[names[0]] and tuple(map(joined, *(ranges[name] for name in names))) for names in exchanges]
