"""One agent as a state machine: packets in, packets out. It has no socket and no clock; the time is an argument.

Theory of operation. Every engine drives a node the same way: call `send` at `next_time` or later, put its packets on
a link, and hand whatever arrives to `receive`. The node owns the sequence of a round. For each exchange it

    1. encodes the method's values into a frame, once the round is due and below `limit`;
    2. decodes each neighbour's frame, as the delivery hands them over;
    3. steps the method, as soon as the last of them is in.

Between rounds, `save` gives all that is needed to go on from there, in this process or another.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ..protocol.arrays import Vector
from ..protocol.delivery import Delivery, Packet
from ..protocol.errors import PeerError, UserCodeError
from ..protocol.frames import COUNT_MODULUS
from ..protocol.plan import DIVERGED_AT, Plan
from ..protocol.serialization import dumps, loads
from ..protocol.stream import Coding, Stream
from .algorithms.base import AnyMethod, Values
from .clock import FLAT_OUT


class Listener(Protocol):
    """Is told what a node does, and answers nothing. It must leave what it is shown as it is."""

    def sent(
        self,
        round_number: int,
        channels: Sequence[str],
        x: Vector,
        values: Values,
        frame: bytes,
        clipped: int,
        now: float,
    ) -> None: ...

    def received(self, sender: int, frame: bytes, now: float) -> None: ...

    def dropped(self, sender: int | None, size: int, is_repeat: bool) -> None: ...


class Node:
    def __init__(self, plan: Plan, coding: Coding, method: AnyMethod, delivery: Delivery, start: Vector) -> None:
        self.plan, self.agent = plan, method.near.agent
        self._schedule, self._quantizer = coding
        self._method, self._delivery = method, delivery
        self._own = Stream(coding)
        self._streams = {sender: Stream(coding) for sender in method.near.weights}
        self._inbox = {self.agent: self._own.values} | {sender: each.values for sender, each in self._streams.items()}
        self._rng = np.random.default_rng([plan.seed, self.agent])
        self._bound = (DIVERGED_AT * plan.quantizer_setup.scale) ** 2
        self._state = method.init(start)
        delivery.on_drop = self._drop

        self.listener: Listener | None = None
        self.clock = FLAT_OUT
        """When each round is due."""
        self.limit = 2**63
        """It starts no round from this one on."""
        self.awaited = delivery.awaited
        """The neighbours whose frame it is waiting for."""
        self.lost: int | None = None
        """The round in which the range lost the state for good."""
        self.diverged: int | None = None
        self._start_round(0)

    def _start_round(self, round_number: int) -> None:
        self.round, self._exchange = round_number, 0
        self._codecs = self._schedule.of_round(round_number)
        self._codec = self._codecs[0]
        self._delivery.sent = self.plan.layout.frames_before(round_number)

    @property
    def x(self) -> Vector:
        x: Vector = self._state["x"]
        return x

    @property
    def values(self) -> Values:
        """What it would send now, before quantization."""
        return self._method.send(self._state)

    @property
    def is_between_rounds(self) -> bool:
        return not (self._exchange or self.awaited)

    @property
    def next_time(self) -> float | None:
        """When `send` will next have something to do. None if only a packet or a higher `limit` can change that."""
        repeat = self._delivery.next_time
        if self.awaited or (self.round >= self.limit and not self._exchange):
            return repeat
        return self.clock.due(self.round) if repeat is None else min(repeat, self.clock.due(self.round))

    def send(self, now: float) -> list[Packet]:
        delivery, round_number = self._delivery, self.round
        is_early = self.clock.period and now < self.clock.due(round_number)
        if self.awaited or (not self._exchange and (is_early or round_number >= self.limit)):
            return delivery.repeats(now)
        codec, method, state = self._codec, self._method, self._state
        values = method.send(state)
        frame, clipped = self._own.write(codec, delivery.sent % COUNT_MODULUS, values, method.withheld, self._rng)
        if clipped and self.lost is None and self._has_lost(values):
            self.lost = round_number
        if self.listener:
            self.listener.sent(round_number, codec.channels, state["x"], values, frame, clipped, now)
        packets = delivery.send(frame, now)
        while delivery.early:
            sender, (early, arrived) = delivery.early.popitem()
            self._take(sender, early, arrived)
        if not self.awaited:
            self._step()
        return packets

    def receive(self, data: bytes, now: float, sender: int | None = None) -> None:
        """Takes any packet. One that is stale, damaged or another's changes nothing. A link may know the `sender`."""
        if due := self._delivery.receive(data, sender, now):
            self._take(due[0], due[1], now)
            if not self.awaited:
                self._step()

    def _take(self, sender: int, frame: bytes, now: float) -> None:
        try:
            self._streams[sender].read(self._codec, frame)
        except PeerError:
            self._drop(sender, len(frame), False)
            return
        self.awaited.remove(sender)
        if self.listener:
            self.listener.received(sender, frame, now)

    def _drop(self, sender: int | None, size: int, is_repeat: bool) -> None:
        if self.listener:
            self.listener.dropped(sender, size, is_repeat)

    def _has_lost(self, values: Values) -> bool:
        quantizer, states = self._quantizer, self._own.states
        assert quantizer
        return any(quantizer.has_lost(states[name], values[name]) for name in self._codec.channels)

    def _step(self) -> None:
        if self.diverged is None:
            state = self._method.step(self._state, self._inbox)
            x = state["x"]
            if (x * x if self._schedule.on_floats else x.dot(x)) < self._bound:
                self._state = state
            else:
                self.diverged = self.round
        self._exchange += 1
        if self._exchange == len(self._codecs):
            self.round, self._exchange, self._codecs = self.round + 1, 0, self._schedule.later
        self._codec = self._codecs[self._exchange]

    def checksums(self) -> Mapping[int, int]:
        """Of the decoded values that it holds of each sender, itself included."""
        return {sender: each.checksum() for sender, each in ((self.agent, self._own), *self._streams.items())}

    def save(self) -> bytes:
        assert self.is_between_rounds
        streams = [each.save() for each in (self._own, *self._streams.values())]
        try:
            return dumps([self.round, self._state, streams, self._rng.bit_generator.state, self.lost, self.diverged])
        except TypeError as error:
            raise UserCodeError(f"a checkpoint cannot hold the state: {error}") from None

    def restore(self, saved: bytes) -> None:
        """For a node that has not yet sent anything. Raises PeerError for a state of another form."""
        try:
            round_number, state, streams, generator, self.lost, self.diverged = loads(saved)
            if self.plan.algorithm.sha256 is None and state.keys() != self._state.keys():
                raise ValueError("other keys")
            self._state, self._rng.bit_generator.state = state, generator
            for stream, each in zip([self._own, *self._streams.values()], streams, strict=True):
                stream.restore(each)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise PeerError(f"not a state of this node ({error})") from None
        self._start_round(round_number)
