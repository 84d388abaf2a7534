"""Does for all agents at once what a `LockStepNode` does for one, with the same method and range.

Every vector is an array with a row for each agent. On a perfect link all of a stream's receivers decode the same
values, so it is decoded once. One instance of the method steps all agents. It runs as agent 0, whose k-th neighbour
holds the rows of every agent's k-th neighbour; k is called the *place*. An agent with fewer neighbours is padded with
itself at weight 0, which leaves sums unchanged. The method's per-neighbour state is stacked the same way.

Codes and decoded values have a row for each stream: for each agent, or for each link if the method tells each neighbour
something else. If agents take turns, only the streams of one group speak in an exchange.

A checkpoint holds the agents' separate states, as nodes save them. `save` and `restore` convert between the two.
"""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, cast

import numpy as np

from ...protocol.arrays import Flags, Floats, Integers, Selection
from ...protocol.coding.stream import SavedStream
from ...protocol.delivery.base import SavedLink
from ...protocol.errors import PeerError
from ...protocol.plan import DIVERGED_AT, Neighbourhood, Plan
from ...protocol.quantizers.base import Message
from ...protocol.serialization import checked, decode, dumps
from ..algorithms.base import Inbox, LocalCost
from ..build import build_coding, build_method, method_kind, range_kind
from ..costs.base import Cost
from ..node import SavedLinks, SavedNode
from ..plugins.loading import Plugins
from .costs import matrices_round_alike, stacked_cost

_MOST_VALUES = 4096
"""The most values per round, or entries of a learned matrix, worth stacking. With more, Python's overhead is slight."""
_FEWEST_ON_FLOATS = 5
_MOST_PADDING, _SMALL_TABLE = 10, 4_000_000
"""Limits on the padded table of neighbours. One agent of very high degree would make it mostly padding."""


class NeedsNodes(Exception):
    """Raised when separate nodes must take over, as when an agent diverges or saturates and so stops acting alike."""


class Exchange(NamedTuple):
    x: Floats
    values: dict[str, Floats]
    """The values of all channels, before quantization."""
    codes: Integers
    """The codes, indexed by channel, stream and coordinate. Only the channels and streams that were sent appear."""
    outside: Flags


class Position(NamedTuple):
    """The state of all agents between two rounds. It is never modified, so it can be kept without a copy."""

    round: int
    state: dict[str, Any]
    ranges: list[Any]
    """The range's state for each exchange of this round. Channels are stacked too, so that one call encodes all."""
    decoded: dict[str, Floats]
    """The latest decoded values of each channel, with zeros for the streams that never send on it."""
    chosen: list[float | None] | None


class _AllNeighbourhoods(Neighbourhood, frozen=True):
    degrees: Any = None

    @property
    def degree(self) -> Any:
        return self.degrees


def can_stack(plan: Plan, near: Sequence[Neighbourhood], costs: Sequence[Cost]) -> bool:
    """Tells whether the method and range can run as arrays, and whether that is quicker than nodes."""
    method, n = method_kind(plan.algorithm), plan.dimension
    parts_allow = method.accepts_rows and range_kind(plan.quantizer).accepts_rows and plan.layout.holds_only_codes
    if not parts_allow or plan.timeline or plan.couplings or set(plan.layout.sizes.values()) != {n}:
        return False
    learns_matrices = "learned" in (method.needs.range, plan.quantizer.name)
    width = n * n if learns_matrices else n
    degrees = [len(agent.weights) for agent in near]
    padded = max(degrees) * plan.agents
    has_little_padding = padded <= _MOST_PADDING * sum(degrees) or padded * width <= _SMALL_TABLE
    fewest = _FEWEST_ON_FLOATS if costs[0].on_floats and not learns_matrices else 2
    is_quicker = has_little_padding and plan.agents >= fewest and max(plan.sent_values, width) <= _MOST_VALUES
    return is_quicker and (not learns_matrices or matrices_round_alike(n))


class Wiring:
    """The index tables that map agents and links to array rows. Agents, links and neighbours' places count from 0."""

    def __init__(self, near: Sequence[Neighbourhood], is_per_link: bool) -> None:
        agents = len(near)
        self.places = np.array([place for agent in near for place in range(len(agent.weights))])
        self.senders = np.repeat(np.arange(agents), [len(agent.weights) for agent in near])
        """Each link's sender. `places` has the place of its receiver among the sender's neighbours."""
        receivers = np.array([neighbour - 1 for agent in near for neighbour in agent.weights])
        neighbours = self._table(receivers, np.arange(agents))
        self.streams = len(receivers) if is_per_link else agents
        self.heard = self._table(np.lexsort((self.senders, receivers)), 0) if is_per_link else neighbours
        """For each k, the stream on which every agent hears its k-th neighbour."""

        def columns(of: Callable[[Neighbourhood], dict[int, float]]) -> dict[int, Any]:
            values = np.array([of(agent)[neighbour] for agent in near for neighbour in agent.weights], np.float64)
            return dict(enumerate(self._table(values, 0)[..., None], 1))

        self.groups: list[Selection] = [slice(None)]
        """The streams that send in each turn, or one group of all streams if there are no turns."""
        turns: dict[int, Any] = {}
        if near[0].turns:
            own = np.array([agent.turns[agent.agent] for agent in near])
            self.groups = [np.flatnonzero(own == turn) for turn in (0, 1)]
            turns = dict(enumerate(np.vstack([own, own[neighbours]])[..., None]))
        weights, mixing = columns(lambda agent: agent.weights), columns(lambda agent: agent.mixing)
        degrees = np.array([[agent.degree] for agent in near])
        self.everyone = _AllNeighbourhoods(0, weights, mixing, turns, degrees=degrees)

    def _table(self, by_link: Any, padding: Any) -> Any:
        """Arranges one value per link in a table that is indexed by place and sender, and filled up with `padding`."""
        table = np.full((self.places.max() + 1, self.senders[-1] + 1), padding, by_link.dtype)
        table[self.places, self.senders] = by_link
        return table

    def speakers(self, exchange: int) -> Selection:
        return self.groups[exchange % len(self.groups)]


class StackedNodes:
    def __init__(self, plan: Plan, near: Sequence[Neighbourhood], costs: Sequence[Cost], starts: Floats) -> None:
        self.plan, self._near, self.cost = plan, near, stacked_cost(costs, plan)
        allows_floats = costs[0].on_floats is not None and method_kind(plan.algorithm).accepts_floats
        quantizer, on_floats, _ = build_coding(plan, Plugins(), allows_floats)
        assert quantizer
        self._quantizer, self._on_floats, self._is_per_link = quantizer, on_floats, plan.layout.is_per_link
        self.wiring = wiring = Wiring(near, self._is_per_link)
        self._method = build_method(plan, wiring.everyone, cast(LocalCost, self.cost), Plugins())
        self._heard: list[dict[str, Floats]] = [{} for _ in wiring.heard]
        self._inbox = Inbox.in_lock_step({0: {}} | dict(enumerate(self._heard, 1)), list(wiring.everyone.weights))
        self._bound = (DIVERGED_AT * plan.scale) ** 2 / 2
        """Half of the node's divergence bound, so that rounding cannot hide a diverged agent."""
        zeros, first = np.zeros((wiring.streams, plan.dimension)), enumerate(plan.layout.first_round)
        ranges = [quantizer.init(np.array([zeros[wiring.speakers(place)]] * len(names))) for place, names in first]
        self.cost.movers = cast(Integers, wiring.speakers(0))
        self.position = Position(0, self._method.init(starts), ranges, {}, self.cost.chosen)

    @property
    def values(self) -> dict[str, Floats]:
        """What the agents would send now."""
        return cast(dict[str, Floats], self._method.send(self.position.state))

    def run_round(self) -> list[Exchange]:
        """Runs one round, and returns its exchanges. If it raises, `position` is unchanged."""
        (round_number, state, before, decoded, _), layout = self.position, self.plan.layout
        quantizer, wiring = self._quantizer, self.wiring
        self._inbox[0] = decoded = dict(decoded)
        exchanges, ranges = [], []
        for place, names in enumerate(layout.later_rounds if round_number else layout.first_round):
            values: dict[str, Any] = self._method.send(state)
            stacked = self._on_links(state, names) if self._is_per_link else np.array([values[name] for name in names])
            if layout.may_be_silent:
                stacked = stacked[:, wiring.speakers(place)]
            codes, outside = quantizer.encode_rows(before[place], stacked)
            exchanges.append(Exchange(state["x"], values, codes, outside))
            rows, held = cast(tuple[Floats, Any], quantizer.decode(before[place], Message(codes)))
            ranges.append(held)
            if quantizer.shrinks and np.count_nonzero(outside):
                self._check_range(held, stacked, outside)
            if layout.may_be_silent:
                spoken, rows = rows, np.zeros((1, *state["x"].shape))
                rows[:, wiring.speakers(place)] = spoken
                self.cost.movers = cast(Integers, wiring.speakers(place + 1))
            self._hear(names, rows, decoded)
            state = self._method.step(state, self._inbox)
            x = state["x"]
            if not (np.vdot(x, x) < self._bound or (x * x).sum(axis=1).max() < self._bound):
                raise NeedsNodes
        if not round_number:
            ranges = _by_exchange(_by_channel(ranges, layout.first_round), layout.later_rounds)
        self.position = Position(round_number + 1, state, ranges, decoded, self.cost.chosen)
        return exchanges

    def _on_links(self, state: dict[str, Any], names: list[str]) -> Floats:
        by_place: list[Any] = [self._method.send_to(state, neighbour) for neighbour in self._inbox.receivers]
        table = np.array([[values[name] for values in by_place] for name in names])
        return table[:, self.wiring.places, self.wiring.senders]

    def _hear(self, names: list[str], rows: Floats, decoded: dict[str, Floats]) -> None:
        theirs = rows.take(self.wiring.heard, axis=1)
        for channel, name in enumerate(names):
            decoded[name] = rows[channel]
            for place, heard in enumerate(self._heard):
                heard[name] = theirs[channel, place]

    def _check_range(self, held: Any, values: Floats, outside: Flags) -> None:
        for row in np.flatnonzero(outside.any(axis=(0, 2))).tolist():
            for channel, own in enumerate(values[:, row]):
                if self._quantizer.has_lost(tuple(part[channel, row] for part in held), own):
                    raise NeedsNodes

    def gradient_sums(self, x: Floats, chosen: Sequence[list[float | None] | None]) -> Floats:
        """Sums the agents' gradients at each sample. `chosen` has each sample's kink choices, the current ones last."""
        if not chosen[-1]:
            return np.asarray(self.cost.exact_gradients(x).sum(axis=1))
        gradients = []
        for sample, outputs in zip(x, chosen, strict=True):
            self.cost.chosen = outputs
            gradients.append(self.cost.exact_gradients(sample))
        return np.asarray(np.sum(gradients, axis=1))

    def _speakers_by_channel(self) -> dict[str, list[int]]:
        streams, exchanges = np.arange(self.wiring.streams), enumerate(self.plan.layout.later_rounds)
        return {name: streams[self.wiring.speakers(place)].tolist() for place, names in exchanges for name in names}

    def _saved_streams(self) -> list[SavedStream]:
        position, layout = self.position, self.plan.layout
        ranges = _by_channel(position.ranges, layout.later_rounds if position.round else layout.first_round)
        unused = self._quantizer.init(0.0 if self._on_floats else np.zeros(self.plan.dimension))
        streams = [SavedStream(dict.fromkeys(layout.sizes, unused), {}) for _ in range(self.wiring.streams)]
        for name, speakers in self._speakers_by_channel().items():
            parts = [self._unstack(part, len(speakers)) for part in ranges[name] or ()]
            for stream, state in zip(speakers, zip(*parts, strict=True), strict=False):
                streams[stream].states[name] = state
            if name in position.decoded:
                values = self._unstack(position.decoded[name], len(streams))
                for stream in speakers:
                    streams[stream].values[name] = values[stream]
        return streams

    def save(self) -> list[bytes]:
        """Returns what each agent's node would save."""
        round_number, state, _, _, chosen = self.position
        streams, frames = self._saved_streams(), self.plan.layout.frames_before(round_number)
        states, work = self._unstack(state, self.plan.agents), self.cost.work.tolist()
        saved, outgoing = [], iter(streams)
        for row, (near, heard) in enumerate(zip(self._near, self.wiring.heard.T.tolist(), strict=True)):
            incoming = [streams[stream] for stream in heard[: len(near.weights)]]
            own: object = [streams[row], *incoming]
            if self._is_per_link:
                links = [SavedLink(next(outgoing), stream, frames, frames) for stream in incoming]
                heard_at = dict.fromkeys(near.weights, round_number - 1) if round_number else {}
                own = SavedLinks(links, round_number, heard_at, links[0].outgoing.values)
            gradients, hessians = work[row]
            output = chosen[row] if chosen else None
            node = SavedNode(round_number, states[row], own, gradients=gradients, hessians=hessians, chosen=output)
            saved.append(dumps(node))
        return saved

    def restore(self, states: Sequence[bytes]) -> None:
        """Continues from saved states. If they are unusual or malformed it raises NeedsNodes, so nodes handle them."""
        expected, ranges, decoded = self.position.state, {}, dict[str, Floats]()
        try:
            saved = [decode(data, SavedNode) for data in states]
            if self._is_per_link:
                links = [link for node in saved for link in checked(node.streams, SavedLinks).deliveries]
                streams = [checked(link, SavedLink).outgoing for link in links]
            else:
                streams = [checked(node.streams[0], SavedStream) for node in saved]
            for name, speakers in self._speakers_by_channel().items():
                held = [streams[stream].states[name] for stream in speakers]
                ranges[name] = held[0] and tuple(map(self._stack, zip(*held, strict=True)))
                self._hear([name], self._stack([stream.values.get(name) for stream in streams])[None], decoded)
            state = self._stack([node.state for node in saved])
            state |= {key: saved[0].state[key] for key, value in expected.items() if type(value) is int}
            is_plain = all(node.round and node.lost is None and node.diverged is None for node in saved)
            if not (is_plain and state.keys() == expected.keys() and state["x"].shape == expected["x"].shape):
                raise NeedsNodes
        except (PeerError, ValueError, TypeError, LookupError, AttributeError):
            raise NeedsNodes from None
        self.cost.work = np.array([(node.gradients, node.hessians) for node in saved])
        self.cost.chosen = self.cost.chosen and [node.chosen for node in saved]
        by_exchange = _by_exchange(ranges, self.plan.layout.later_rounds)
        self.position = Position(saved[0].round, state, by_exchange, decoded, self.cost.chosen)

    def _stack(self, values: Sequence[Any]) -> Any:
        """Stacks the agents' values: numbers and arrays as rows, with zeros for None. A flow's memory stays a list."""
        first = next((value for value in values if value is not None), None)
        if isinstance(first, int | float | np.ndarray):
            rows = np.array([np.zeros_like(first) if value is None else value for value in values])
            return rows[:, None] if rows.ndim == 1 else rows
        if not isinstance(first, dict):
            return None if first is None else list(values)
        if not _is_by_neighbour(first):
            return {key: self._stack([own and own[key] for own in values]) for key in first}
        by_agent = ([own[j] for j in near.weights] for own, near in zip(values, self._near, strict=True))
        return dict(enumerate(map(self._stack, zip_longest(*by_agent)), 1))

    def _unstack(self, value: Any, count: int) -> Sequence[Any]:
        """Splits a stacked value into `count` single ones."""
        if isinstance(value, np.ndarray):
            return value.ravel().tolist() if self._on_floats else list(value)
        if not isinstance(value, dict):
            return value if isinstance(value, list) else [value] * count
        keys = [near.weights for near in self._near] if _is_by_neighbour(value) else [value] * count
        parts = zip(*(self._unstack(part, count) for part in value.values()), strict=True)
        return [dict(zip(own, row, strict=False)) for own, row in zip(keys, parts, strict=True)]


def _is_by_neighbour(values: dict[Any, Any]) -> bool:
    return isinstance(next(iter(values)), int)


def _by_channel(ranges: Sequence[Any], exchanges: list[list[str]]) -> dict[str, Any]:
    """Converts the range states from one per exchange, with stacked channels, to one per channel."""
    return {
        name: state and tuple(value[place] if isinstance(value, np.ndarray) else value for value in state)
        for state, names in zip(ranges, exchanges, strict=True)
        for place, name in enumerate(names)
    }


def _by_exchange(ranges: dict[str, Any], exchanges: list[list[str]]) -> list[Any]:
    def joined(*values: Any) -> Any:
        return np.array(values) if isinstance(values[0], np.ndarray) else values[0]

    return [ranges[names[0]] and tuple(map(joined, *(ranges[name] for name in names))) for names in exchanges]
