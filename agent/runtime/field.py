"""Drives a `qdpd.Node` over a bus or UDP, for `qdpd node`."""

import ipaddress
from collections.abc import Callable, Mapping
from math import inf
from time import monotonic

from ...protocol.control.messages import Address
from ...protocol.errors import InputError
from ..links import MEDIA
from ..links.direct import NodeSerialLink, NodeUdpLink
from ..links.link import Framing, IpAddress, Link, LinkSetup
from ..plan_file import Plan
from ..standalone import Node

_LONGEST_DATAGRAM = 65_000
_LONGEST_WAIT_SECONDS = 0.05
"""An update on standard input waits for at most this long."""
_FINISHING_TIMEOUTS = 0.8
"""A node that is ending waits this long for each round, and so leaves before those that have left count as silent."""


def require_bus(plan: Plan) -> None:
    if not MEDIA[plan.link.medium].is_bus:
        raise InputError(
            "The plan is not for a bus. Make it with `qdpd plan SCENARIO --set link.medium=serial`, and set link.rate "
            "too unless the line has 9,600 baud."
        )


def _setup(plan: Plan, agent: int, secret: bytes) -> LinkSetup:
    return LinkSetup(secret, 0, agent, Framing.of(plan._contents.plan.layout, plan.agents, encrypted=True), plan.link)


def open_bus(plan: Plan, agent: int, device: str) -> Link:
    require_bus(plan)
    link = NodeSerialLink(device, _setup(plan, agent, b""), plan.wire)
    link.connect(dict.fromkeys(plan._graph[agent], ("", 0)), inf)
    return link


def open_udp(plan: Plan, agent: int, peers: Mapping[int, Address]) -> Link:
    """`peers` has the addresses of the agent and its neighbours. If all are on loopback, it listens only there."""
    if not (secret := plan._contents.secret):
        raise InputError("The plan holds no key for UDP. Make it with `qdpd plan SCENARIO --set link.medium=udp`.")
    (host, port), setup = peers[agent], _setup(plan, agent, secret)
    if max(plan.wire.sizes(setup.framing.most_bytes)) > _LONGEST_DATAGRAM:
        raise InputError(
            f"The plan's messages do not fit in a datagram. Set link.max_packet to {_LONGEST_DATAGRAM} or less."
        )
    is_local = all(ipaddress.ip_address(other).is_loopback for other, _ in peers.values())
    try:
        link = NodeUdpLink(IpAddress(host if is_local else "0.0.0.0", range(port, port + 1)), setup)
    except InputError:
        raise InputError(
            f"Cannot listen on UDP port {port}. Check that agent {agent} is not running already, or give it another "
            "port in --peers."
        ) from None
    link.connect({other: peers[other] for other in plan._graph[agent]}, inf)
    return link


class Driver:
    """Moves packets between a node and its link. It passes on each of the link's warnings once."""

    def __init__(self, plan: Plan, node: Node, link: Link, warn: Callable[[str], None]) -> None:
        self._plan, self._node, self._link, self._warn = plan, node, link, warn
        self._warnings: set[str | None] = {None}
        link.is_timed = True

    def step(self) -> None:
        """Takes what has arrived, or else sends what is due. If there is neither, it waits briefly."""
        node, link, now = self._node, self._link, monotonic()
        turn = link.next_turn(node.next_time, now)
        assert turn is not None
        # What has arrived goes first, since it may make a retransmit request needless.
        arrivals = link.poll(min(turn, now + _LONGEST_WAIT_SECONDS), ())
        for data, arrived, _ in arrivals:
            node.receive(data, arrived)
        if turn <= now and not arrivals:
            link.send(node.send(now))
        if link.warning not in self._warnings:
            self._warnings.add(link.warning)
            self._warn(f"Warning: {link.warning}")

    def finish(self) -> None:
        """Goes on until the others have had the time to reach this node's verdict, which takes a round per hop."""
        node, allowed = self._node, _FINISHING_TIMEOUTS * self._plan.timeout
        last, progressed_at = node.round + self._plan.agents, monotonic()
        while (before := node.round) < last and monotonic() < progressed_at + allowed:
            self.step()
            if node.round > before:
                progressed_at = monotonic()
