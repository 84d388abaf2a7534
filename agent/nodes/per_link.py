"""A node in lock-step, with a frame for each link: for one-way links, a graph that changes, or a method that asks it.

In each round it sends on the links that are up, and steps once a frame has come on each that is up.
"""

from typing import Any

from ...protocol.delivery import Packet
from ...protocol.edges import EdgeMaker
from ..node import NodeParts
from .links import LinkNode


class PerLinkNode(LinkNode):
    def _connect(self, parts: NodeParts, make_edge: EdgeMaker) -> None:
        super()._connect(parts, make_edge)
        self.round = 0

    @property
    def next_time(self) -> float | None:
        times = [time for edge in self.edges.values() if (time := edge.next_time) is not None]
        times += [] if self.awaited or self.round >= self.limit else [self.clock.due(self.round)]
        return min(times, default=None)

    def send(self, now: float) -> list[Packet]:
        if self.has_users_clock:
            self._follow_clock(now)
        packets = [packet for edge in self.edges.values() for packet in edge.repeats(now)]
        if self.awaited or self.round >= self.limit or not self.clock.has_come(self.round, now):
            return packets
        packets += self._send_frames(now)
        self.awaited += [j for j in self.senders if self._is_up(j, self.agent, self.round) and not self._take(j)]
        if not self.awaited:
            self._step()
        return packets

    def receive(self, data: bytes, now: float, sender: int | None = None) -> None:
        sender = self._hand_over(data, now, sender)
        if sender in self.awaited and self._take(sender):
            self.awaited.remove(sender)
            if not self.awaited:
                self._step()

    def _step(self) -> None:
        if self._is_present:
            self._step_method(self._inbox(self.round + 1))
        self.round = self._steps = self.round + 1

    def _restore_links(self, round_number: int, saved: list[Any]) -> None:
        super()._restore_links(round_number, saved)
        self.round = round_number
