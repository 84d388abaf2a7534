"""Listens to a node for one window of rounds, and makes the report of it."""

import zlib
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.control import Report
from ...protocol.logs import AgentLog, Connection, LinkLog
from ...protocol.plan import traced_rounds
from ..algorithms.base import Values
from ..costs.base import Cost
from ..node import Node


@lru_cache(2)
def _traced(dense: int, start: int, end: int) -> frozenset[int]:
    return frozenset(traced_rounds(dense, start, end))


def _offsets(times: list[float], origin: float) -> bytes:
    return np.asarray(np.array(times) - origin, "<f4").tobytes()


class Journal:
    def __init__(self, node: Node, neighbours: Iterable[int], end: int) -> None:
        self.start, self._layout = node.round, node.plan.layout
        self._traced = _traced(node.plan.dense_rounds, node.round, end)
        self._frames: list[bytes] = []
        self.times: list[float] = []
        self._clipped: dict[int, int] = {}
        self._late: list[int] = []
        self.received_frames: dict[int, list[bytes]] = {sender: [] for sender in neighbours}
        self._received_times: dict[int, list[float]] = {sender: [] for sender in self.received_frames}
        self._resent_bytes, self._refused = Counter[int | None](), Counter[int | None]()
        self._sampled: list[int] = [-1]
        self._x: list[Vector] = []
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
        self.times.append(now)
        if round_number not in self._traced:
            return
        # x is noted as the round starts, and each vector as it is when it is sent.
        if round_number != self._sampled[-1]:
            self._sampled.append(round_number)
            self._x.append(x)
            self._values += values.values()
        else:
            for place, name in enumerate(values, -len(values)):
                if name in channels:
                    self._values[place] = values[name]

    def received(self, sender: int, frame: bytes, now: float) -> None:
        self.received_frames[sender].append(frame)
        self._received_times[sender].append(now)

    def dropped(self, sender: int | None, size: int, is_repeat: bool) -> None:
        if is_repeat:
            self._resent_bytes[sender] += size
        else:
            self._refused[sender] += 1

    def ended_late(self, round_number: int) -> None:
        self._late.append(round_number)

    def frames_until(self, round_number: int) -> int:
        return self._layout.frames_before(round_number) - self._layout.frames_before(self.start)

    def report(
        self,
        node: Node,
        cost: Cost,
        time_shift: float,
        checkpoint: bool = False,
        connections: Sequence[Connection] = (),
        strangers: int = 0,
    ) -> Report:
        """Of the rounds before the one that `node` is at. `time_shift` turns its times into the run's."""
        count, checksums = self.frames_until(node.round), node.checksums()
        frames, origin = self._frames[:count], self.times[0]
        sizes, clipped = list(map(len, frames)), b""
        if self._clipped:
            clipped = np.array([self._clipped.get(index, 0) for index in range(count)], "<u4").tobytes()
        links = []
        for sender, received in self.received_frames.items():
            data, offsets = b"".join(received[:count]), _offsets(self._received_times[sender][:count], origin)
            counts = len(received[:count]), len(data), zlib.crc32(data), checksums[sender]
            links.append(LinkLog(sender, *counts, self._resent_bytes[sender], self._refused[sender], offsets))
        log = AgentLog(
            self.start,
            node.round,
            b"".join(frames),
            b"" if len(set(sizes)) == 1 else np.array(sizes, "<u4").tobytes(),
            origin + time_shift,
            _offsets(self.times[:count], origin),
            clipped,
            [late for late in self._late if late < node.round],
            checksums[node.agent],
            links,
            list(connections),
            strangers + sum(count for sender, count in self._refused.items() if sender not in self.received_frames),
        )
        return Report(log, self._samples(node, cost), node.lost, node.diverged, node.save() if checkpoint else None)

    def _samples(self, node: Node, cost: Cost) -> Floats:
        count, last = bisect_left(self._sampled, node.round) - 1, node.values
        x = [*self._x[:count], node.x]
        values = [*self._values[: count * len(last)], *last.values()]
        join: Callable[[list[Vector]], Floats] = np.concatenate
        gradient: Callable[..., Vector] = cost.gradient
        if cost.on_floats and isinstance(node.x, float):
            join, gradient = np.array, cost.on_floats.gradient
        return np.concatenate([join(part).reshape(len(x), -1) for part in (x, list(map(gradient, x)), values)], axis=1)
