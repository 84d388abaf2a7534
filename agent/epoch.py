"""One epoch of a `qdpd.Node`: runs a node of node.py on a fixed graph, wraps its packets, and computes its vote.

protocol/delivery/membership.py says when an epoch starts. By the votes, nodes with no coordinator learn whether all of
them have converged, which is distributed termination detection.

After each round a node grades itself with a `Level`. With N agents, each of its frames carries the *vote*

    min(level·N, 1 + the least vote of its neighbours)

The vote tends to the minimum over all nodes of level·N + d, where d < N is the distance in hops. So a vote of at least
level·N shows that every node had that level within the last N rounds. Voting needs no common clock, and the vote falls
as soon as one node's level does.
"""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import IntEnum
from math import copysign, inf, log, sqrt

import numpy as np

from ..protocol.arrays import Floats, Vector
from ..protocol.coding.stream import StreamCoder
from ..protocol.delivery.base import Delivery, Packet, Retransmission
from ..protocol.delivery.packets import CHECKSUM_BYTES, DIGEST_BYTES, EPOCH_BYTES, NodePacket, Wire
from ..protocol.errors import UserCodeError
from ..protocol.plan import Plan
from .algorithms.admm import GROUP_CHANNELS
from .build import method_kind
from .clock import Clock
from .costs.base import Cost
from .costs.scalar import Generator
from .node import Node

LEAST_REST = 10
_FAR = 1000.0
"""A gradient counts as saturated if it is unchanged at a distance of this many times the size of x."""
_SMOOTHING = 0.2


class Level(IntEnum):
    MOVING = 0
    DISPUTED = 1
    """The node is NEAR, but a neighbour was given a different demand or different offline agents."""
    NEAR = 2
    """The node's x is steady to about one part in a thousand, so its output is safe to act on."""
    SETTLED = 3
    AT_LIMIT = 4
    """The node's output is at a limit, and the price is moving further past that limit."""


def length(vector: Vector) -> float:
    return abs(vector) if isinstance(vector, float) else sqrt(np.vdot(vector, vector))


class Rest:
    """Counts the consecutive rounds in which some vectors have stayed within a tolerance of fixed anchor values."""

    def __init__(self) -> None:
        self.rounds = 0
        self._anchors: Sequence[Vector] = ()

    def see(self, vectors: Sequence[tuple[Vector, float]], gap: float, tolerance: float) -> None:
        """Records a round's (vector, least scale) pairs, x first. `gap` is the largest distance to a neighbour's x."""
        is_still = bool(self._anchors) and gap < tolerance * vectors[0][1]
        for (vector, size), anchor in zip(vectors, self._anchors, strict=False):
            is_still = is_still and length(vector - anchor) < tolerance * max(size, length(vector))
        if is_still:
            self.rounds += 1
        else:
            self.rounds, self._anchors = 0, [1.0 * vector for vector, _ in vectors]

    def has_lasted(self, share: float, rounds: int) -> bool:
        """Whether the rest has lasted for `share` of `rounds`. A slow run must rest longer, to rule out slow drift."""
        return self.rounds >= max(LEAST_REST, share * rounds)


class Limit:
    """Anti-windup: detects a scalar x that drifts where the gradient is constant, like a price at infeasible demand.

    Once all nodes detect this, a restoring term (the spring) is added to the gradient. Otherwise the price would grow
    without bound, and the outputs would stay at their limits long after the demand had become feasible again.
    """

    def __init__(self, gradient: Callable[[Floats], Floats], scale: float) -> None:
        self._gradient, self._scale = gradient, scale
        self._mean = self._slope = self._direction = self._wall = 0.0
        self._stiffness: float | None = None
        """The spring constant, or None while the spring is off."""

    def _slope_beyond(self, x: float, direction: float) -> float:
        with suppress(UserCodeError), np.errstate(all="ignore"):  # A user's cost may not be defined so far out.
            return float(self._gradient(np.array([x + direction * _FAR * max(abs(x), self._scale)]))[0])
        return np.nan

    def is_reached(self, x: float, slope: float, is_at_rest: bool) -> bool:
        if self._stiffness is None:
            self._direction = copysign(1.0, x - self._mean)
        may_be = self._stiffness is not None or (slope == self._slope and not is_at_rest)
        self._mean, self._slope = self._mean + _SMOOTHING * (x - self._mean), slope
        return may_be and slope == self._slope_beyond(x, self._direction)

    def pull(self, x: float, is_agreed: bool) -> float:
        """Returns the spring's term in the gradient. The spring is anchored at the x where the nodes first agreed."""
        if not is_agreed:
            self._wall, self._stiffness = x, None
            return 0.0
        if self._stiffness is None:
            span = float(np.nan_to_num(abs(self._slope - self._slope_beyond(x, -self._direction))))
            self._stiffness = min(span, _FAR * abs(self._slope)) / max(abs(self._wall), self._scale)
        return self._stiffness * self._direction * max(0.0, self._direction * (x - self._wall))


_NEAR = 1e-3
_LEAST_PATIENCE, _MOST_PATIENCE = 200, 2000
"""Bounds on the round from which the tolerance `_NEAR` is relaxed, since x never rests if the costs keep changing."""
_REST_SHARE = 0.2
"""To be SETTLED, a node must have rested for this share of the rounds since it became NEAR."""
_ROUNDING = 1e-14
_CHECKSUM_FRAMES = 64
"""On a bus, a node sends a checksum of its decoded values once per this many frames. A neighbour that disagrees starts
a new epoch. Otherwise a damaged frame that passed the short packet check would shift the answer permanently."""
_X_CHANNELS = "x", *GROUP_CHANNELS


def _sent_x(coder: StreamCoder) -> Vector | None:
    for name in _X_CHANNELS:
        if name in coder.values:
            return coder.values[name]
    return None


def pace_of(plan: Plan) -> tuple[float, float]:
    """Returns the decay rate, and the round from which the tolerance `_NEAR` is relaxed.

    The decay rate is about half the plan's cautious estimate of the error's relative decrease per round.
    """
    decay = -log(plan.quantizer_setup.shrink)
    return decay, max(_LEAST_PATIENCE, 1 / max(decay, 1 / _MOST_PATIENCE))


class Epoch:
    def __init__(self, number: int, node: Node, wire: Wire, tolerance: float, timeout: float) -> None:
        self.number, self.node, self._wire, self._tolerance, self._timeout = number, node, wire, tolerance, timeout
        plan = node.plan
        self._has_begun = False
        self.is_near = False
        """Whether all nodes have been near the answer in this epoch."""
        self.vote, self._is_at_limit = 0, False
        self._votes = dict.fromkeys(node.incoming, (-1, 0))
        """The sequence number and the vote of each neighbour's newest frame."""
        self._round = 0
        """The round in which the vote was last computed."""
        self._unheard = set(node.incoming)
        """The neighbours that have sent no frame since `slope` was taken."""
        self.slope: Floats | None = None
        """The gradient after the latest step by which every neighbour had sent a new frame."""
        self.progressed_at = inf
        self.is_corrupt = False
        """Whether a checksum has shown that this node decoded a neighbour's frames wrongly."""
        self._near, self._settled = Rest(), Rest()
        self._limit = Limit(lambda x: self._cost.gradient(x), plan.scale)
        self.pull = 0.0
        """The anti-windup term that is added to the gradient. See `Limit`."""
        self._decay, self._patience = pace_of(plan)
        self._told = b""
        self._agrees: dict[int, bool] = {}
        """For each neighbour whose digest of demand and offline agents has arrived, whether it equals ours."""
        self._owes_digest, self._asked_at, self._disputed_since = False, -inf, inf

    @property
    def _cost(self) -> Cost:
        return self.node.cost.at(self.node.round)

    @property
    def level(self) -> int:
        """The `Level` that every node is known to have. SETTLED counts as NEAR while a vote rises to AT_LIMIT."""
        level = self.vote // self.node.plan.agents
        return Level.NEAR if level == Level.SETTLED and self._is_at_limit else level

    def is_disputed(self, now: float) -> bool:
        """Whether DISPUTED has lasted too long to be just a rising vote, or a new demand that is still spreading."""
        return now - self._disputed_since > self._timeout + 2 * self.node.plan.agents * self.node.plan.period

    def unsettle(self, told: bytes) -> None:
        """Notes that the cost has changed. `told` encodes the demand and offline agents, on which all must agree."""
        self._settled = Rest()
        if self.level == Level.SETTLED:
            self.vote = Level.NEAR * self.node.plan.agents
        if (digest := zlib.crc32(self.number.to_bytes(EPOCH_BYTES) + told).to_bytes(DIGEST_BYTES)) != self._told:
            self._told, self._agrees, self._disputed_since = digest, {}, inf

    def _unsent(self, delivery: Delivery, number: int, receiver: int) -> bytes:
        """Returns bytes that the check covers but that are not sent. Off a bus, they identify reordered frames."""
        if self._wire.is_bus:
            return b""
        link = receiver if delivery.encoder.stream.layout.is_per_link else 0
        return self.number.to_bytes(EPOCH_BYTES) + number.to_bytes(8, signed=True) + link.to_bytes(4)

    @property
    def _digest_time(self) -> float:
        """When to send the digest. To save bandwidth, a node sends none unasked until it is near the answer."""
        if self._owes_digest:
            return -inf
        is_open = not all(self._agrees.get(j) for j in self.node.incoming)
        return self._asked_at + self._timeout / 4 if is_open and self._near.has_lasted(0, 0) else inf

    @property
    def next_time(self) -> float:
        due = self.node.next_time if self._has_begun else -inf
        return min(inf if due is None else due, self._digest_time)

    def send(self, now: float) -> list[Packet]:
        node, wire, packets = self.node, self._wire, list[Packet]()
        if not self._has_begun:
            self._has_begun, self.progressed_at, node.clock = True, now, Clock(now, 0, node.plan.period, 0.0)
        encoder = node.deliveries[0].encoder if node.incoming else None
        number, checksum = (encoder.number, self._checksum(encoder)) if encoder else (0, None)
        sent = node.send(now)
        self._judge(now)
        if encoder and checksum and encoder.number > number:
            packets += self._to_all(False, wire.checksum, checksum)
        for packet in sent:
            receivers, is_request, body = packet[0], bool(packet[1][0]), packet[1][1:]
            if not receivers:
                continue
            delivery = node.incoming[receivers[0]]
            number = delivery.whole_number(body) if node.plan.network.waits else delivery.encoder.number
            address = bytes([receivers[0] - 1]) if wire.is_addressed else b""
            unsent = self._unsent(delivery, number, receivers[0])
            for data in wire.packets(node.agent, is_request, self.vote, address + body, unsent):
                packets.append(
                    Retransmission((receivers, data)) if type(packet) is Retransmission else (receivers, data)
                )
        if now >= self._digest_time:
            asks, self._owes_digest, self._asked_at = not self._owes_digest, False, now
            packets += self._to_all(asks, wire.told, self._told)
        return packets

    def _to_all(self, asks: bool, head: int, body: bytes) -> list[Packet]:
        return [(tuple(self.node.incoming), data) for data in self._wire.packets(self.node.agent, asks, head, body)]

    def _checksum(self, coder: StreamCoder) -> bytes | None:
        """Returns the checksum that goes before this stream's next frame, if one does."""
        is_due = coder.number > 0 and coder.number % _CHECKSUM_FRAMES == 0
        is_sent = self._wire.is_bus and not coder.stream.layout.is_per_link
        return coder.checksum().to_bytes(CHECKSUM_BYTES) if is_due and is_sent else None

    def heard_checksum(self, heard: NodePacket) -> None:
        if delivery := self.node.incoming.get(heard.sender):
            self.is_corrupt |= self._checksum(delivery.decoders[heard.sender]) not in (None, heard.body)

    def heard_digest(self, heard: NodePacket) -> None:
        self._agrees[heard.sender] = heard.body == self._told
        self._owes_digest |= heard.is_request

    def open_frame(self, packet: bytes) -> tuple[NodePacket, int] | None:
        """Returns a frame's contents and sequence number, or None if the frame is not for this node and epoch."""
        node, wire, body = self.node, self._wire, self._wire.parts(packet)[1]
        if wire.is_addressed:
            body = body[1:] if body[:1] == bytes([node.agent - 1]) else b""
        for delivery in node.deliveries if body else ():
            number = delivery.whole_number(body)
            heard = wire.open(packet, self._unsent(delivery, number, node.agent))
            if heard and heard.sender in delivery.neighbours:
                return heard._replace(body=body), number
        return None

    def receive(self, heard: NodePacket, number: int, now: float) -> None:
        if number >= self._votes[heard.sender][0]:
            self._votes[heard.sender] = number, heard.head
        self._unheard.discard(heard.sender)
        self.node.receive(bytes([heard.is_request]) + heard.body, now, heard.sender)
        self._judge(now)

    def _judge(self, now: float) -> None:
        """Computes the vote, if the node has finished another round."""
        node = self.node
        if node.round == self._round:
            return
        self._round, neighbours, x = node.round, node.neighbours, node.x
        slope = self._cost.gradient(x)
        if self._unheard.isdisjoint(neighbours):
            self.slope, self.progressed_at, self._unheard = slope, now, set(neighbours)
        level = self._own_level(x, neighbours)
        is_resting, is_under_way = level > Level.MOVING, self.is_near or node.round > self._patience / 2
        # Early in an epoch the quantizer ranges are still adapting, and x may overshoot every generator's limit.
        has_limits = is_under_way and len(x) == 1 and not (self._cost.term or node.plan.couplings)
        if has_limits and self._limit.is_reached(x.item(), slope.item(), self._settled.has_lasted(0, 0)):
            level = Level.AT_LIMIT
        self._is_at_limit = level == Level.AT_LIMIT
        self.vote = min([level * node.plan.agents, *(self._votes[j][1] + 1 for j in neighbours)])
        if has_limits:
            self.pull = self._limit.pull(x.item(), self.level == Level.AT_LIMIT)
        self.is_near |= self.level == Level.AT_LIMIT or (is_resting and self.level > Level.MOVING)
        self._disputed_since = min(self._disputed_since, now) if self.level == Level.DISPUTED else inf

    @property
    def _allowed_move(self) -> float:
        """How far x may move while it counts as settled.

        In k rounds, x moves by 2·decay·k times its error. The result keeps that error within ten tolerances.
        """
        rounds = max(LEAST_REST, _REST_SHARE * self._near.rounds)
        share = 1.0 if self.node.plan.couplings else min(1.0, 20 * self._decay * rounds)
        return min(self._tolerance, max(share * self._tolerance, _ROUNDING))

    def _own_level(self, x: Floats, neighbours: list[int]) -> Level:
        """Returns this node's level, by those tests of the coordinator's stop rule that need only local data."""
        node, cost, plan = self.node, self._cost, self.node.plan
        size, floor = length(x), min(1.0, plan.scale)
        # Movement is measured relative to `size`, which needs a floor in case the answer is 0.
        size = max(size, _ROUNDING * plan.scale / (self._tolerance or 1.0)) if size > self._tolerance * floor else floor
        watched: list[tuple[Vector, float]] = [(node.iterate, size)]
        if isinstance(cost, Generator):  # At a kink, the output moves while the price rests.
            watched.append((cost.outputs(x)["power"], cost.pmax - cost.pmin or 1.0))
        ends = [(_sent_x(node.incoming[j].encoder), _sent_x(node.incoming[j].decoders[j])) for j in neighbours]
        gap = max((length(own - other) for own, other in ends if own is not None and other is not None), default=0.0)
        relaxed = 1.0 if self.is_near else max(1.0, node.round / self._patience) ** 4
        self._near.see([(node.iterate, max(size, _NEAR * plan.scale)), *watched[1:]], gap, _NEAR * relaxed)
        self._settled.see([*watched, *((value, size) for value in node.values.values())], gap, self._allowed_move)
        has_failed = node.diverged is not None or node.lost is not None
        if not self._near.has_lasted(0.1, 0 if self.is_near else node.round) or has_failed:
            return Level.MOVING
        if not all(self._agrees.get(j, True) for j in neighbours):
            return Level.DISPUTED
        is_sure = self._agrees.keys() >= set(neighbours) and method_kind(plan.algorithm).reaches_optimum
        return Level.SETTLED if is_sure and self._settled.has_lasted(_REST_SHARE, self._near.rounds) else Level.NEAR
