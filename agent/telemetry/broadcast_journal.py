"""The journal of a node that broadcasts."""

import zlib
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from ...protocol.arrays import Vector
from ...protocol.logs import AgentLog, Connection, LinkLog
from ..algorithms.base import Values
from ..node import Node
from ..nodes.broadcast import BroadcastNode
from .journal import Journal, offsets


class BroadcastJournal(Journal):
    def __init__(self, node: BroadcastNode, end: int) -> None:
        super().__init__(node, end)
        self._layout, node.listener = node.plan.layout, self
        self._frames: list[bytes] = []
        self._times: list[float] = []
        self._clipped: dict[int, int] = {}
        self._received: dict[int, list[bytes]] = {sender: [] for sender in node.neighbours}
        self._received_times: dict[int, list[float]] = {sender: [] for sender in self._received}
        self._sampled: list[int] = [-1]
        self._x: list[Vector] = []
        self._chosen: list[float | None] = []
        self._values: list[Vector] = []  # Flat, so that a round leaves the garbage collector nothing to track.

    def sent(
        self,
        round_number: int,
        channels: Sequence[str],
        x: Vector,
        values: Values,
        frame: bytes,
        clipped: int,
        now: float,
    ) -> None:
        if clipped:
            self._clipped[len(self._frames)] = clipped
        self._frames.append(frame)
        self._times.append(now)
        if round_number not in self._traced:
            return
        # x is noted as the round starts, and each vector as it is when it is sent.
        if round_number != self._sampled[-1]:
            self._sampled.append(round_number)
            self._x.append(x)
            self._chosen.append(self._cost.chosen)
            self._values += values.values()
        else:
            for place, name in enumerate(values, -len(values)):
                if name in channels:
                    self._values[place] = values[name]

    def received(self, sender: int, frame: bytes, now: float) -> None:
        self._received[sender].append(frame)
        self._received_times[sender].append(now)

    def _frames_until(self, round_number: int) -> int:
        return self._layout.frames_before(round_number) - self._layout.frames_before(self.start)

    def time_of(self, round_number: int) -> float | None:
        index = self._frames_until(round_number)
        return self._times[index] if index < len(self._times) else None

    def replay(self, node: Node, end: int) -> None:
        for index in range(self._frames_until(node.round), self._frames_until(end)):
            node.send(0.0)
            for sender, frames in self._received.items():
                node.receive(frames[index], 0.0, sender)

    def _log(self, node: Node, time_shift: float, connections: list[Connection], strangers: int) -> AgentLog:
        assert isinstance(node, BroadcastNode)
        count, checksums = self._frames_until(node.round), node.checksums()
        frames, origin = self._frames[:count], self._times[0]
        sizes, clipped = list(map(len, frames)), b""
        if self._clipped:
            clipped = np.array([self._clipped.get(index, 0) for index in range(count)], "<u4").tobytes()
        links = []
        for sender, received in self._received.items():
            data, times = b"".join(received[:count]), offsets(self._received_times[sender][:count], origin)
            counts = len(received[:count]), len(data), zlib.crc32(data), checksums[sender]
            links.append(LinkLog(sender, *counts, self._resent_bytes[sender], self._refused[sender], times))
        return AgentLog(
            self.start,
            node.round,
            b"".join(frames),
            b"" if len(set(sizes)) == 1 else np.array(sizes, "<u4").tobytes(),
            origin + time_shift,
            offsets(self._times[:count], origin),
            clipped,
            [late for late in self._late if late < node.round],
            checksums[node.agent],
            links,
            connections,
            strangers + sum(count for sender, count in self._refused.items() if sender not in self._received),
        )

    def _states(self, node: Node) -> tuple[list[Vector], list[Vector], list[float | None]]:
        count = bisect_left(self._sampled, node.round) - 1
        return self._x[:count], self._values[: count * len(self._layout.sizes)], self._chosen[:count]
