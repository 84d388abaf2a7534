"""One agent as a state machine: packets go in, and packets come out. It has no socket, and the time is an argument.

Every engine, and `qdpd.Node` in a user's program, drives a node in the same way: call `send` at `next_time` or later,
put the packets on a link, and hand whatever arrives to `receive`. The node runs the method, and its deliveries
(protocol/delivery/base.py) turn its frames into packets and back. The plan chooses one of two kinds of node:

    LockStepNode        steps once every neighbour's frame has arrived. This is the paper's way, and the default.
    AsynchronousNode    steps on its own clock, with whatever has arrived

Between rounds, `save` returns all that is needed to continue from there, in this process or another.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from math import ceil, floor, inf
from typing import Any, Protocol

import numpy as np

from ..protocol.arrays import Floats, Vector
from ..protocol.coding.frames import COUNT_MODULUS, COUNT_SHIFT
from ..protocol.coding.stream import Coding, SavedStream, StreamCoder, is_link_up
from ..protocol.delivery.base import Delivery, Packet
from ..protocol.delivery.packets import CrcEnvelope
from ..protocol.errors import PeerError, UserCodeError
from ..protocol.plan import DIVERGED_AT, Plan
from ..protocol.serialization import Count, SavedState, checked, decode, dumps
from .algorithms.base import AnyMethod, Inbox, Values
from .clock import EARLY, FLAT_OUT
from .costs.base import ChangingCost
from .costs.local import Counting


class Listener(Protocol):
    """An observer of a node. It cannot affect the node, and must not modify the values that it is passed."""

    def sending(self, round_number: int, x: Vector, values: Values, later: Sequence[str], now: float) -> None:
        """The node is about to send. `later` is empty in a round's first exchange, and else lists the channels sent."""

    def idled(self, until: int, x: Vector, values: Values) -> None:
        """The node stayed in this state, without sending, from its last step up to round `until`."""

    def sent(self, round_number: int, encoder: StreamCoder, frame: bytes, clipped: int, now: float) -> None: ...

    def took(self, round_number: int, decoder: StreamCoder, frame: bytes, arrived: float) -> None: ...

    def dropped(self, sender: int | None, size: int, is_duplicate: bool) -> None: ...

    def ended_late(self, round_number: int) -> None: ...


class SavedNode(SavedState, frozen=True):
    """A node between two rounds, as a checkpoint holds it."""

    round: Count
    state: Any
    """The method's state."""
    streams: Any
    """For a node that broadcasts, a `SavedStream` for itself and one for each neighbour. Otherwise `SavedLinks`."""
    generator: Any = None
    """The random generator's state, or None if the quantizer is deterministic."""
    lost: int | None = None
    diverged: int | None = None
    gradients: Count = 0
    hessians: Count = 0
    chosen: Any = None
    """The subgradient that the cost last chose at a kink."""


class SavedLinks(SavedState, frozen=True):
    """The streams of a node that has one for each link, and the counters that go with them."""

    deliveries: list[Any]
    steps: Count
    heard_at: dict[int, int]
    own: dict[str, Any]
    tick: Count = 0


class Node(ABC):
    """The base class of both kinds of node. It holds the method's state and the streams, and builds the inbox."""

    # Without slots, CPython looks attributes up more slowly on an object that has more than 30.
    __slots__ = (
        "_bound", "_broadcast_inbox", "_coding", "_has_timeline", "_heard_at", "_method", "_on_floats",
        "_own", "_rng", "_sent_to", "_state", "_steps", "_tick", "_timeout", "agent", "awaited", "clock", "cost",
        "deliveries", "diverged", "incoming", "limit", "listener", "lost", "outgoing", "plan", "work",
    )  # fmt: skip

    round: int
    """The number of rounds finished."""

    def __init__(
        self,
        plan: Plan,
        coding: Coding,
        deliveries: list[Delivery],
        method: AnyMethod,
        cost: ChangingCost,
        work: Counting,
        start: Vector,
    ) -> None:
        self.plan, self.deliveries, self.cost, self.work = plan, deliveries, cost, work
        self._coding, self._on_floats, self._method, near = coding, coding.on_floats, method, method.near
        self.agent = near.agent
        self.clock = FLAT_OUT
        self.limit = 2**63
        """The first round that the node may not start."""
        self.listener: Listener | None = None
        self.awaited: list[int] = []
        """The neighbours whose frames the node is waiting for. The list is updated in place."""
        self.lost: int | None = None
        """The round in which a quantizer range saturated, so that it can never cover the values again."""
        self.diverged: int | None = None
        """The round in which x passed the divergence bound. The node has not stepped since."""

        self._rng = np.random.default_rng([self.plan.seed, self.agent])
        self._bound = (DIVERGED_AT * self.plan.scale) ** 2
        self._has_timeline = bool(self.plan.timeline)
        self.cost.at(0).chosen = None
        self._state = self._method.init(start)
        self._steps = self._tick = 0
        """The number of steps taken, and an asynchronous node's next tick, counted from round 0."""

        by_neighbour = {other: delivery for delivery in self.deliveries for other in delivery.neighbours}
        self.incoming = {sender: by_neighbour[sender] for sender in near.weights}
        """The delivery of each neighbour that this agent hears."""
        self.outgoing = list(dict.fromkeys(by_neighbour[receiver] for receiver in near.outgoing)) or self.deliveries
        """The delivery of each outgoing stream. An agent with no neighbours has one stream, which nobody receives."""
        self._sent_to = {receiver: by_neighbour[receiver].encoder.values for receiver in near.outgoing}
        for delivery in self.deliveries:
            delivery.on_drop = self._dropped
        self._broadcast_inbox: Inbox | None = None
        """The inbox that a broadcast reuses in every step, as its links stay up and its coders update in place."""
        if not plan.layout.is_per_link:
            values = {coder.stream.sender: coder.values for coder in deliveries[0].coders}
            self._broadcast_inbox = Inbox.in_lock_step(values, list(self.incoming))
            self._broadcast_inbox.sent_to = self._sent_to
        self._heard_at: dict[int, int] = {}
        """The step at which each sender's last frame was decoded."""
        self._own: Values = {} if self._broadcast_inbox else self.values
        """The agent's own inbox entry: the decoded values last sent on its first link that carries whole vectors."""
        self._timeout = self.plan.network.patience * self.plan.network.speed(self.agent) or inf
        """After this many steps of silence, a link counts as cut."""
        self._start_at(0)

    @abstractmethod
    def _start_at(self, round_number: int) -> None:
        """Puts a new or restored node at the start of this round."""

    @property
    @abstractmethod
    def next_time(self) -> float | None:
        """When `send` is next due, or None if the node is waiting for a packet or a higher `limit`."""

    @abstractmethod
    def send(self, now: float) -> list[Packet]:
        """Does what is due, and returns the packets to send."""

    def receive(self, data: bytes, now: float, sender: int | None = None) -> None:
        """Processes a packet, from `sender` if that is known. A stale, damaged or foreign packet changes nothing."""
        self.deliver(data, now, sender)

    def deliver(self, data: bytes, now: float, sender: int | None) -> int | None:
        """Passes a packet to its delivery without stepping. Returns the sender if a frame is now ready to decode."""
        claimed = CrcEnvelope.claimed_sender(data, self.plan.agents) if sender is None else sender
        # A packet from a non-neighbour goes to an arbitrary delivery, which refuses it.
        delivery = self.incoming.get(claimed) or next(iter(self.incoming.values()), self.deliveries[0])
        return delivery.receive(data, sender, now)

    @property
    def x(self) -> Floats:
        """A copy of the agent's estimate, as an array."""
        return np.array(self._state["x"], np.float64, ndmin=1)

    @property
    def iterate(self) -> Vector:
        """The agent's estimate as the method holds it, which may be a plain float."""
        x: Vector = self._state["x"]
        return x

    @property
    def values(self) -> Values:
        """What the method would send now, before quantization."""
        return self._method.send(self._state)

    def outputs(self) -> dict[str, float]:
        """Returns what the cost reports at x, such as a generator's power. An agent that has left produces nothing."""
        outputs = self.cost.at(self.round).outputs(self.x)
        return outputs if self._is_present else dict.fromkeys(outputs, 0.0)

    @property
    def is_between_rounds(self) -> bool:
        return not self.awaited

    @property
    def neighbours(self) -> list[int]:
        """The neighbours whose values are in use: those that no event has cut off, and that have not timed out."""
        stage = self.plan.timeline.at(self.round)
        return [sender for sender in self.incoming if stage.has_arc(sender, self.agent) and self._is_alive(sender)]

    @property
    def _is_present(self) -> bool:
        return self.agent not in self.plan.timeline.at(self.round).absent

    def _is_alive(self, neighbour: int) -> bool:
        delivery = self.incoming.get(neighbour)
        return not delivery or delivery.silence(self._steps) < self._timeout

    def _send_frame(self, delivery: Delivery, values: Values, now: float) -> list[Packet]:
        encoder = delivery.encoder
        frame, clipped = encoder.write(values, self._method.withheld, self._rng)
        if clipped and self.lost is None and encoder.has_saturated:
            self.lost = self.round
        if self.listener:
            self.listener.sent(self.round, encoder, frame, clipped, now)
        return delivery.send(frame, now)

    def _send_on_links(self, common: Values, now: float) -> list[Packet]:
        """Sends a frame on each link that is up. A link carries `common` unless the method's `send_to` gives values."""
        round_number, packets, decoded = self.round, [], None
        for delivery in self.outgoing:
            if not is_link_up(self.plan, self.agent, receiver := delivery.neighbours[0], round_number):
                continue
            if not delivery.prepare(self._steps):
                packets += delivery.retransmissions(now)
                continue
            packets += self._send_frame(delivery, self._method.send_to(self._state, receiver) or common, now)
            if not decoded and delivery.encoder.stream.layout is self.plan.layout:
                decoded = delivery.encoder.values
        self._own = {**common, **(decoded or {})}
        return packets

    def _take(self, sender: int) -> bool:
        """Decodes the sender's next frame. Returns False if there is none."""
        delivery = self.incoming[sender]
        if not (received := delivery.take(sender, self._steps)):
            return False
        self._heard_at[sender] = self._steps
        if self.listener:
            self.listener.took(self.round, delivery.decoders[sender], *received)
        return True

    def _dropped(self, sender: int | None, size: int, is_duplicate: bool) -> None:
        if self.listener:
            self.listener.dropped(sender, size, is_duplicate)

    def _current_inbox(self, sending_round: int) -> Inbox:
        """Builds the inbox for a step whose result is sent in `sending_round`.

        The agent's own values stand in for those of a neighbour that has not been heard yet.
        """
        agent, own, steps, stage = self.agent, self._own, self._steps, self.plan.timeline.at(self.round)
        inbox = Inbox({agent: own})
        inbox.ages = ages = {agent: 0.0}
        inbox.sent_to = self._sent_to
        for sender, delivery in self.incoming.items():
            decoder = delivery.decoders[sender]
            inbox[sender] = heard = {**own, **decoder.values}
            if decoder.stream.layout is not self.plan.layout and len(decoder.values) < len(own):
                heard |= {**(self._method.send_to(self._state, sender) or {}), **decoder.values}
            ages[sender] = steps - self._heard_at[sender] if decoder.number else inf
        inbox.senders = self.neighbours
        inbox.receivers = [j for j in self._method.near.outgoing if stage.has_arc(agent, j) and self._is_alive(j)]
        inbox.reached = [j for j in inbox.receivers if is_link_up(self.plan, agent, j, sending_round)]
        inbox.delay = max((self.incoming[j].delay(steps) for j in inbox.senders), default=0.0)
        return inbox

    def _step_method(self, inbox: Inbox) -> None:
        """Steps the method and checks for divergence. Only this advances the state, which is frozen once diverged."""
        if self.diverged is None:
            if self._has_timeline:
                self.cost.at(self.round)
            state = self._method.step(self._state, inbox)
            x = state["x"]
            if (x * x if self._on_floats else x.dot(x)) < self._bound:
                self._state = state
            else:
                self.diverged = self.round

    def save(self) -> bytes:
        assert self.is_between_rounds and self._coding.quantizer
        streams: object
        if self._broadcast_inbox:
            streams = [coder.save() for coder in self.deliveries[0].coders]
        else:
            deliveries, heard_at = [via.save() for via in self.deliveries], dict(sorted(self._heard_at.items()))
            streams = SavedLinks(deliveries, self._steps, heard_at, dict(self._own), self._tick)
        saved = SavedNode(
            self.round,
            self._state,
            streams,
            generator=None if self._coding.quantizer.is_repeatable else self._rng.bit_generator.state,
            lost=self.lost,
            diverged=self.diverged,
            gradients=self.work.gradients,
            hessians=self.work.hessians,
            chosen=self.cost.chosen,
        )
        try:
            return dumps(saved)
        except TypeError as error:
            raise UserCodeError(f"a checkpoint cannot hold the state: {error}") from None

    def restore(self, data: bytes) -> None:
        """Loads a saved state into a node that has sent nothing yet. Raises PeerError if the state does not fit."""
        try:
            saved = decode(data, SavedNode)
            self.lost, self.diverged, self.cost.at(0).chosen = saved.lost, saved.diverged, saved.chosen
            self.work.gradients, self.work.hessians = saved.gradients, saved.hessians
            if self._method.needs.are_known and saved.state.keys() != self._state.keys():
                raise ValueError("other keys")
            self._state = saved.state
            if saved.generator is not None:
                self._rng.bit_generator.state = saved.generator
            self._restore_streams(saved.streams, saved.round)
            self._start_at(saved.round)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise PeerError(f"not a state of this node ({error})") from None

    def _restore_streams(self, saved: Any, round_number: int) -> None:
        if self._broadcast_inbox:
            for coder, state in zip(self.deliveries[0].coders, checked(saved, list[SavedStream]), strict=True):
                coder.restore(state, self.plan.layout.frames_before(round_number))
            return
        links = checked(saved, SavedLinks)
        self._steps, self._heard_at, self._own, self._tick = links.steps, links.heard_at, links.own, links.tick
        for delivery, plain in zip(self.deliveries, links.deliveries, strict=True):
            delivery.restore(plain)

    def rejoin(self, round_number: int, restarted: Collection[int]) -> None:  # noqa: B027
        """Joins an epoch that starts at this round, in which the `restarted` agents have older states than the rest."""


class LockStepNode(Node):
    """A node that waits for its neighbours. In each exchange of a round it

    1. sends a frame on each stream whose link is up, once the round is due and below `limit`;
    2. decodes a frame from each neighbour whose link is up;
    3. steps the method, as soon as the last of those frames is in.
    """

    __slots__ = ("_bare_decoders", "_exchange", "_exchanges", "_queues", "round")

    def _start_at(self, round_number: int) -> None:
        self.round, self._exchange = round_number, 0
        self._exchanges = self.plan.layout.later_rounds if round_number else self.plan.layout.first_round
        self._queues = [(j, delivery.queues[j]) for j, delivery in self.incoming.items()]
        self._bare_decoders: dict[int | None, StreamCoder] = {
            j: delivery.decoders[j] for j, delivery in self.incoming.items() if type(delivery) is Delivery
        }

    @property
    def is_between_rounds(self) -> bool:
        return not (self._exchange or self.awaited)

    @property
    def next_time(self) -> float | None:
        is_held = self.awaited or (self.round >= self.limit and not self._exchange)
        earliest = None if is_held else self.clock.due(self.round)
        for delivery in self.deliveries:
            if (time := delivery.next_time) is not None and (earliest is None or time < earliest):
                earliest = time
        return earliest

    def send(self, now: float) -> list[Packet]:
        round_number, exchange, awaited = self.round, self._exchange, self.awaited
        is_early = self.clock.period and not self.clock.has_come(round_number, now)
        if awaited or (not exchange and (is_early or round_number >= self.limit)):
            return [packet for delivery in self.deliveries for packet in delivery.retransmissions(now)]
        values = self._method.send(self._state)
        if self.listener:
            later = self._exchanges[exchange] if exchange else ()
            self.listener.sending(round_number, self._state["x"], values, later, now)
        broadcasts = self._broadcast_inbox is not None
        packets = self._send_frame(self.deliveries[0], values, now) if broadcasts else self._send_on_links(values, now)
        for sender, queue in self._queues:
            is_up = broadcasts or is_link_up(self.plan, sender, self.agent, round_number)
            if is_up and not (queue and self._take(sender)):
                awaited.append(sender)
        if not awaited:
            self._step()
        return packets

    def receive(self, data: bytes, now: float, sender: int | None = None) -> None:
        awaited, decoder = self.awaited, self._bare_decoders.get(sender)
        if decoder and sender in awaited and data and data[0] >> COUNT_SHIFT == decoder.number % COUNT_MODULUS:
            # The hot path of a run: a bare frame with the expected sequence number bypasses the delivery's queue.
            try:
                decoder.read(data)
            except PeerError:
                self._dropped(sender, len(data), False)
                return
            self._heard_at[sender] = self._steps
            if self.listener:
                self.listener.took(self.round, decoder, data, now)
        elif (sender := self.deliver(data, now, sender)) not in awaited or not self._take(sender):
            return
        awaited.remove(sender)
        if not awaited:
            self._step()

    def _step(self) -> None:
        if self._broadcast_inbox is not None:
            self._step_method(self._broadcast_inbox)
        elif self._is_present:
            self._step_method(self._current_inbox(self.round + 1))
        self._exchange += 1
        if self._exchange == len(self._exchanges):
            self.round = self._steps = self.round + 1
            self._exchange, self._exchanges = 0, self.plan.layout.later_rounds


class AsynchronousNode(Node):
    """A node that steps on its own clock. A round is one period, and the agent's speed is its ticks per round.

    At each tick the node decodes what has arrived, steps the method, and sends on each link that is up. A missed tick
    is skipped, and its round counts as late.
    """

    worked_until = 0
    """One more than the round of the node's last tick."""

    def _start_at(self, round_number: int) -> None:
        self._speed, self._skipped_to = self.plan.network.speed(self.agent), round_number

    def _round_of(self, tick: int) -> int:
        return floor(tick / self._speed + EARLY)

    @property
    def round(self) -> int:  # type: ignore[override]
        return min(self.limit, max(self._skipped_to, self._round_of(self._tick)))

    @property
    def _next_tick(self) -> int:
        """The next tick to run. After a restore, any ticks before the clock's first round are skipped."""
        return max(self._tick, ceil((self.clock.first_round - EARLY) * self._speed))

    def skip_to(self, round_number: int) -> None:
        """Skips to this round. The skipped rounds count as late."""
        if self.listener:
            for late in range(self.round, round_number):
                self.listener.ended_late(late)
        self._skipped_to = round_number

    @property
    def next_time(self) -> float | None:
        return None if self.round >= self.limit else self.clock.due(self._next_tick / self._speed)

    def send(self, now: float) -> list[Packet]:
        if self.round >= self.limit or not self.clock.has_come(self._next_tick / self._speed, now):
            return []
        tick = max(self._next_tick, floor((self.clock.rounds_at(now) + EARLY) * self._speed))
        self.skip_to(min(self.limit, max(self.round, self._round_of(tick))))
        if (round_number := self.round) >= self.limit:
            return []
        if self.listener and round_number > self.worked_until:
            self.listener.idled(round_number, self.iterate, self.values)
        self._tick, self.worked_until = tick, round_number + 1
        for sender in self.incoming:
            while self._take(sender):
                pass
        if self._steps and self._is_present:
            self._step_method(self._current_inbox(round_number))
        values = self.values
        if self.listener:
            self.listener.sending(round_number, self.iterate, values, (), now)
        packets = self._send_on_links(values, now)
        self._tick, self._steps = tick + 1, self._steps + 1
        return packets

    def rejoin(self, round_number: int, restarted: Collection[int]) -> None:
        self.limit = self._skipped_to = self.worked_until = round_number
        for delivery in self.deliveries:
            if self.agent in restarted or delivery.neighbours[0] in restarted:
                delivery.reset()
