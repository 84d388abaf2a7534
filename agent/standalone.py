"""`qdpd.Node`: an agent inside a user's own program, with no coordinator.

It checks the user's arguments, starts a new `Epoch` whenever the neighbours change, holds its output until that epoch
is near the answer, and reports its status.
"""

import struct
from collections.abc import Iterable
from copy import deepcopy
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypeAlias

from msgspec import structs

from ..protocol.arrays import Floats, Vector
from ..protocol.delivery.base import Carrier, Packet, RetransmitTiming
from ..protocol.delivery.membership import Membership
from ..protocol.delivery.packets import Joiner
from ..protocol.errors import InputError, PeerError
from ..protocol.plan import Timeline
from ..protocol.serialization import Keys
from .build import build_node, method_kind
from .costs.base import ChangingCost
from .costs.conic import ConicCost
from .costs.local import OnFloats
from .costs.scalar import Generator
from .epoch import Epoch, Level
from .links import MEDIA
from .plan_file import NOT_SMOOTH, Plan, checked_cost
from .plugins.user_cost import UserCost

_STUCK_TIMEOUTS = 4
"""A node that finishes no round for this many timeouts starts a new epoch."""
_PRESUMED_LOSS = 0.5
"""A user's transport may lose this share of its packets before retransmit requests are sent less often."""
_MOST_ROUNDS_BACK = 100
"""A clock that is set back by fewer rounds than this only pauses the node."""

Status: TypeAlias = Literal["starting", "moving", "settled", "degraded", "infeasible", "failed"]


class _Held(NamedTuple):
    """The outputs that a node keeps reporting while its method restarts in a new epoch."""

    x: Floats
    power: float | None
    variables: dict[str, Floats]


class Node:
    """One agent, which your own loop drives over your own transport. It opens no socket, thread or file.

        node = qdpd.Node(plan, agent=3)
        for receivers, data in node.send(now): ...      # at node.next_time or later
        node.receive(data, now)                         # any whole packet

    Agents are numbered from 1. If `cost` is given, it replaces the agent's cost in the plan.
    """

    def __init__(self, plan: Plan, agent: int, cost: Any = None) -> None:
        if not isinstance(plan, Plan):
            raise InputError("The first argument of Node must be a plan, from qdpd.plan or qdpd.Plan.load.")
        self.agent = _agent_number(agent, plan.agents, "agent")
        contents, self._plan = plan._contents, plan
        self._members = Membership(self.agent, plan._graph, plan._beat, plan.timeout)
        self._joiner = Joiner()
        self._latest_time = self._now = self._free_at = -inf
        """The latest `now` passed to `send`, the latest passed to any call, and when `link.duty` allows sending."""
        self._due: float | None = None
        """The cached value of `next_time`."""
        self._held: _Held | None = None
        """The outputs at the end of the last epoch that came near the answer, or None if there was none."""
        self._slope: Floats | None = None
        """The gradient when `_held` was taken. For a generator, that is its output minus its own load."""
        self._failure: str | None = None
        try:
            self._cost, self._start = checked_cost(plan, self.agent, cost)
            self._timeline = Timeline(contents.plan.timeline.stages, self._cost.varies)
            self._changing = ChangingCost(self._cost, self._timeline, plan.period, plan.agents)
            self._epoch = self._new_epoch(plan._graph[self.agent], 0)
        except (PeerError, KeyError) as error:
            raise InputError(
                f"The plan was edited, or needs a later qdpd: {error}. Make it again with `qdpd plan`."
            ) from None

    def __repr__(self) -> str:
        return f"<qdpd.Node, agent {self.agent}, round {self.round:,}, {self.status}>"

    def _new_epoch(self, members: list[int], origin: int) -> Epoch:
        """Restarts the method from the node's reported x, with `members` as neighbours, at round `origin`."""
        plan, contents = self._plan, self._plan._contents
        stages = [structs.replace(stage, round=max(0, stage.round - origin)) for stage in self._timeline.stages]
        network = structs.replace(contents.plan.network, patience=0.0)  # Only a new epoch drops a neighbour.
        own = structs.replace(contents.plan, timeline=Timeline(stages, self._timeline.varies), network=network)
        near = contents.neighbourhoods[self.agent - 1]
        weights, mixing = ({j: table[j] for j in members} for table in (near.weights, near.mixing))
        near = structs.replace(near, weights=weights, mixing=mixing)
        self._changing.origin, self._changing.tilt = origin, self._tilt
        carrier = Carrier(RetransmitTiming(contents.patience, plan.wire.is_bus, _PRESUMED_LOSS, may_duplicate=True))
        start = self._held.x if self._held else self._start
        node = build_node(own, near, self._cost, start.copy(), plan._plugins, carrier, changing=self._changing)
        epoch = Epoch(self._members.epoch, node, plan.wire, contents.tolerance, plan.timeout)
        epoch.unsettle(self._told)
        return epoch

    def _change_epoch(self) -> None:
        self._failure = self._failed
        if self._epoch.is_near:
            self._held = _Held(self.x, self._power, self.variables)
            # Where a regularizer or a coupling acts, the gradient does not tell what the missing nodes contributed.
            if not (self._cost.term or isinstance(self._cost, ConicCost)):
                self._slope = self._epoch.slope
        members = self._members.members if self._runs else self._plan._graph[self.agent]
        self._epoch = self._new_epoch(members, self.round)

    @property
    def _tilt(self) -> Vector:
        """The offset to the gradient while an agent is missing: −`_slope`, so that the rest stay in equilibrium."""
        if self._members.is_whole or self._slope is None:
            return 0.0
        return -self._slope.item() if len(self._slope) == 1 else -self._slope

    @property
    def _runs(self) -> bool:
        """Whether the node runs rounds. It pauses while offline, or while an agent is missing and `_slope` is None."""
        members = self._members
        return self.agent not in members.offline and (members.is_whole or self._slope is not None)

    @property
    def _keys(self) -> Keys:
        return self._plan._contents.problems[self.agent - 1].keys | self._changing.keys

    @property
    def _told(self) -> bytes:
        """Encodes the offline agents, and the demand unless the agent has its own load. Adding 0 turns −0 into 0."""
        demand = None if "load" in self._keys else self._keys.get("demand")
        offline = b"".join(agent.to_bytes(4) for agent in sorted(self._members.offline))
        return (struct.pack(">d", demand + 0.0) if isinstance(demand, int | float) else b"") + offline

    def send(self, now: float) -> list[Packet]:
        """Does what is due, and returns the packets to send as (receivers, bytes)."""
        latest, plan, members = self._latest_time, self._plan, self._members
        now = _seconds(now, "send")
        if now < latest - max(1.0, _MOST_ROUNDS_BACK * plan.period):
            raise InputError(f"The clock went back from {latest} to {now}. Use one such as time.monotonic().")
        self._latest_time, self._now, self._due = max(latest, now), max(self._now, now), None
        if now < self._free_at:
            return []
        is_stuck = self._runs and now > self._epoch.progressed_at + _STUCK_TIMEOUTS * plan.timeout
        members.review(now, is_stuck or self._epoch.is_corrupt)
        if members.epoch != self._epoch.number:
            self._change_epoch()
        packets: list[Packet] = []
        greets = members.has_news
        if self._runs and members.is_agreed:
            packets = self._epoch.send(now)
            self._changing.tilt = self._tilt + self._epoch.pull
        for receivers, _ in packets:
            members.spoke(receivers, now)
        if greets or now >= members.next_time:
            asks, body = members.hello(now, plan.wire.bitmap_bytes)
            hellos = plan.wire.packets(self.agent, asks, plan.wire.hello, body) if members.expected else []
            packets = [*((tuple(members.expected), data) for data in hellos), *packets]
        if (link := plan.link).duty and link.rate:
            size = sum(len(data) + (link.overhead_bytes or 0) for _, data in packets)
            self._free_at = now + size * MEDIA[link.medium].bits_per_byte / link.rate / link.duty
        return packets

    def receive(self, data: bytes, now: float) -> None:
        """Accepts any whole packet. One that is stale, damaged or meant for another node changes nothing."""
        try:
            packet = memoryview(data).tobytes()
        except TypeError:
            raise InputError(f"receive() was given a {type(data).__name__}. Give one packet, as bytes.") from None
        now = _seconds(now, "receive")
        wire, members, epoch = self._plan.wire, self._members, self._epoch
        if wire.parts(packet)[0] == wire.piece and (piece := wire.open(packet)) and piece.sender in members.expected:
            packet = self._joiner.add(piece)
        if wire.parts(packet)[0] < wire.hello:
            opened = epoch.open_frame(packet)
            if opened and members.has_joined(opened[0].sender):
                members.heard_frame(opened[0].sender, now)
                epoch.receive(*opened, now)
                self._changing.tilt = self._tilt + epoch.pull
        elif (heard := wire.open(packet)) and heard.sender in members.expected:
            if heard.head == wire.hello:
                members.heard_hello(heard.sender, heard.body, heard.is_request, now)
            elif heard.head == wire.told and members.has_joined(heard.sender):
                epoch.heard_digest(heard)
            elif heard.head == wire.checksum and members.has_joined(heard.sender):
                epoch.heard_checksum(heard)
        self._now, self._due = max(self._now, now), None

    def update(self, /, *, offline: Iterable[int] | None = None, **values: float) -> None:
        """Tells the node what has changed. If any of it is refused, nothing changes.

        `offline` lists all agents known to produce nothing. The `dispatch` cost also takes the total `demand` or this
        agent's own `load`, and `c2`, `c1`, `pmin` and `pmax`.
        """
        cost, changing, members = self._epoch.node.cost.at(self._epoch.node.round), self._changing, self._members
        own = {name: getattr(cost, name) for name in cost.columns} if isinstance(cost, Generator) else {}
        known = [*cost.measured, *own]
        if not (values or offline is not None) or not values.keys() <= set(known):
            fix = f"Give any of: {', '.join(known)}, offline." if known else "Change your own cost object instead."
            raise InputError(f"update() was given {', '.join(values) or 'nothing'}. {fix}")
        for key, value in values.items():
            if isinstance(value, bool) or not (isinstance(value, Real) and isfinite(value)):
                raise InputError(f"update() was given {key} = {value!r}. Give a finite number.")
        measured: Keys = {key: float(values[key]) for key in cost.measured if key in values}
        most = self._plan._contents.most_demand or inf
        if wild := [key for key in measured if abs(values[key]) > most]:
            raise InputError(
                f"update() was given {wild[0]} = {values[wild[0]]:g}, and the plan allows {most:g}, which is half "
                "as much again as its generators can make. Check the units, or plan again with larger generators."
            )
        if len(measured) > 1:
            raise InputError(f"update() was given {' and '.join(measured)}, and each replaces the other. Give one.")
        gone = members.offline if offline is None else self._offline(offline)
        shape = {key: float(values.get(key, value)) for key, value in own.items()}
        if shape != own:
            self._reshape(shape)
        before = own, self._keys, members.offline
        changing.give(measured or changing.given, gone)
        if (shape, self._keys, gone) != before:
            members.take_offline(gone)
            self._due = None
            self._epoch.unsettle(self._told)

    def _offline(self, agents: Iterable[int]) -> frozenset[int]:
        if isinstance(agents, str) or not isinstance(agents, Iterable):
            raise InputError(f"update() was given offline = {agents!r}. Give a list of agents' numbers, such as [4].")
        gone = frozenset(_agent_number(agent, self._plan.agents, "An offline agent") for agent in agents)
        if gone and isinstance(self._cost, ConicCost):
            raise InputError("A coupled problem needs every agent. Have this one's own model hold it at zero instead.")
        return gone

    def _reshape(self, shape: dict[str, float]) -> None:
        cost, node = self._cost, self._epoch.node
        assert isinstance(cost, Generator) and cost.on_floats
        if shape["c2"] == 0 and method_kind(node.plan.algorithm).needs.gradients_only:
            raise InputError(NOT_SMOOTH)
        chosen = cost.chosen
        cost.reshape(**shape)
        cost.chosen = chosen
        if isinstance(node.work, OnFloats):
            node.work.pieces = cost.on_floats

    @property
    def next_time(self) -> float:
        """When `send` is next due, in the seconds of your own clock."""
        if self._due is None:
            members = self._members
            due = self._epoch.next_time if self._runs and members.is_agreed else inf
            self._due = max(min(due, members.next_time, self._now + self._plan.timeout), self._free_at, self._now)
        return self._due if self._latest_time > -inf else 0.0

    @property
    def round(self) -> int:
        """The number of rounds finished."""
        return self._changing.origin + self._epoch.node.round

    @property
    def _holding(self) -> _Held | None:
        return None if self._epoch.is_near else self._held

    @property
    def x(self) -> Floats:
        """A copy of the node's present estimate."""
        return self._holding.x.copy() if self._holding else self._epoch.node.x

    @property
    def _power(self) -> float | None:
        if not isinstance(cost := self._cost, Generator):
            return None
        if self._holding and self._holding.power is not None:
            return min(max(self._holding.power, cost.pmin), cost.pmax)
        return self._epoch.node.outputs()["power"]

    @property
    def output(self) -> float | None:
        """What a generator produces, or the `output` of your own cost. Do not act on it while `starting`."""
        output = self._cost.output(self.x) if isinstance(self._cost, UserCost) else self._power
        return 0.0 if output is not None and self.agent in self._members.offline else output

    @property
    def variables(self) -> dict[str, Floats]:
        """The variables of a `qdpd.Local` by name. Reading this also sets the `value` of each in the CVXPY model."""
        if self._holding:
            return deepcopy(self._holding.variables)
        return (self._cost.solution(self.x).variables or {}) if isinstance(self._cost, ConicCost) else {}

    @property
    def prices(self) -> dict[str, Floats]:
        """This node's own prices for the `balance` and `limit` names of its `qdpd.Local`."""
        return self._cost.prices(self.x) if isinstance(self._cost, ConicCost) else {}

    @property
    def neighbours(self) -> list[int]:
        """The neighbours whose values the method currently uses."""
        return [j for j in self._epoch.node.neighbours if j not in self._members.offline and j not in self.silent]

    @property
    def silent(self) -> list[int]:
        """The neighbours with which contact is lost in either direction, except those declared `offline`."""
        return self._members.missing if self._epoch.number else []

    @property
    def status(self) -> Status:
        """One of "starting", "moving", "settled", "degraded", "infeasible" and "failed"."""
        return self._state[0]

    @property
    def problem(self) -> str | None:
        """A sentence that says what is wrong, if the status is degraded, infeasible or failed. Otherwise None."""
        return self._state[1]

    @property
    def _failed(self) -> str | None:
        node, origin = self._epoch.node, self._changing.origin
        if self._failure or (node.diverged is None and node.lost is None):
            return self._failure
        if node.diverged is not None:
            return f"It diverged in round {origin + node.diverged:,}, and has stood still since."
        return f"Its range lost the state in round {origin + (node.lost or 0):,}."

    @property
    def _state(self) -> tuple[Status, str | None]:
        members, epoch = self._members, self._epoch
        if failure := self._failed:
            return "failed", failure
        if not (self._held or epoch.is_near):
            return "starting", None
        if self.agent in members.offline:
            return "degraded", "It was told that it is offline itself."
        if not members.is_whole:
            who = f"It does not hear agent {', '.join(map(str, self.silent))}" if self.silent else "An agent is silent"
            return (
                "degraded",
                f"{who}. A silent unit is presumed to hold its output, unless all are told it is offline.",
            )
        if epoch.is_disputed(self._now):
            return "degraded", (
                "The nodes were told different demands, or different offline agents. Give all the same demand, or each "
                "its own load, and repeat every update to a node that has restarted."
            )
        if epoch.level == Level.AT_LIMIT:
            return "infeasible", "Every unit is at a limit, and the demand is still not met."
        if members.offline and members.is_split:
            return "degraded", "The offline agents cut the others into groups, each of which serves only its own share."
        return "settled" if epoch.level == Level.SETTLED else "moving", None


def _seconds(now: Any, call: str) -> float:
    if not (isinstance(now, float | Real) and isfinite(now)):
        raise InputError(f"{call}() was given the time {now!r}. Give a finite number of seconds.")
    return float(now)


def _agent_number(agent: Any, agents: int, what: str) -> int:
    if isinstance(agent, bool) or not isinstance(agent, Integral) or not 1 <= int(agent) <= agents:
        raise InputError(f"{what} is {agent!r}. Give a number: this plan has agents 1 to {agents}.")
    return int(agent)
