"""`Journal` records a node for one window and builds the agent's report. `Meter` counts the agent's packets."""

import struct
import sys
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.coding.stream import StreamCoder
from ...protocol.control.logs import AgentLog, Connection, LinkLog, LinkNumbers, PacketLog
from ...protocol.control.messages import Report
from ...protocol.couplings import Couplings
from ...protocol.delivery.base import Packet, Retransmission
from ..algorithms.base import Values
from ..node import Node


class _Frames(NamedTuple):
    """The frames sent or decoded on one stream, with one list for each field."""

    rounds: list[int]
    numbers: list[int]
    lags: list[int]
    data: list[bytes]
    times: list[float]
    clipped: list[int]

    @classmethod
    def before(cls, end: int, rows: list[Any]) -> "_Frames":
        """Returns the frames of the rounds before `end`. `rows` is a flat list of each frame's fields in turn."""
        width = len(cls._fields)
        stop = width * bisect_left(rows[::width], end)
        return cls(*[rows[column:stop:width] for column in range(width)])


def _offsets(times: Sequence[float], origin: float) -> bytes:
    return struct.pack(f"<{len(times)}f", *[time - origin for time in times])


def _uint32(numbers: object) -> bytes:
    return np.array(numbers, "<u4").tobytes()


class Journal:
    """A `Listener` that keeps every frame, and the node's state in the rounds that are traced.

    Its lists are flat, so that a round leaves no objects behind for the garbage collector to track.
    """

    def __init__(self, node: Node, end: int) -> None:
        """Starts listening to the node, for the rounds from its present one up to `end`."""
        self.start, self._cost, node.listener = node.round, node.cost, self
        self._sent: dict[StreamCoder, list[Any]] = {delivery.encoder: [] for delivery in node.outgoing}
        self._taken: dict[StreamCoder, list[Any]] = {via.decoders[j]: [] for j, via in node.incoming.items()}
        """`_sent` and `_taken` hold, for each stream, the `_Frames` fields of one frame after another."""
        self._began: dict[int, float] = {}
        self._late: set[int] = set()
        self._duplicate_bytes: defaultdict[int | None, int] = defaultdict(int)
        self._refused: defaultdict[int | None, int] = defaultdict(int)

        self._traced = [*node.plan.traced_rounds(self.start, end), sys.maxsize]
        """The rounds to trace, followed by a sentinel that is never reached."""
        self._x: list[Vector] = []
        self._values: list[Vector] = []
        self._chosen: list[float | None] = []
        self._cost_changes = bool(node.plan.timeline) or node.cost.at(node.round).has_kinks
        """Whether the gradient at a traced x can depend on the round, or on what the cost chose at a kink."""

    def sending(self, round_number: int, x: Vector, values: Values, later: Sequence[str], now: float) -> None:
        """Records x as it is when the round starts, and each channel as it is when it is sent."""
        if not later:
            self._began[round_number] = now
            if round_number == self._traced[len(self._x)]:
                self._trace(x, values)
        elif self._x and round_number == self._traced[len(self._x) - 1]:
            for place, name in enumerate(values, -len(values)):
                if name in later:
                    self._values[place] = values[name]

    def idled(self, until: int, x: Vector, values: Values) -> None:
        while self._traced[len(self._x)] < until:
            self._trace(x, values)

    def _trace(self, x: Vector, values: Values) -> None:
        self._x.append(x)
        self._values += values.values()
        if self._cost_changes:
            self._chosen.append(self._cost.chosen)

    def sent(self, round_number: int, encoder: StreamCoder, frame: bytes, clipped: int, now: float) -> None:
        self._sent[encoder].extend((round_number, encoder.number, encoder.lag, frame, now, clipped))

    def took(self, round_number: int, decoder: StreamCoder, frame: bytes, arrived: float) -> None:
        self._taken[decoder].extend((round_number, decoder.number, decoder.lag, frame, arrived, 0))

    def dropped(self, sender: int | None, size: int, is_duplicate: bool) -> None:
        if is_duplicate:
            self._duplicate_bytes[sender] += size
        else:
            self._refused[sender] += 1

    def ended_late(self, round_number: int) -> None:
        self._late.add(round_number)

    def time_of(self, round_number: int) -> float | None:
        """Returns the time at which a lock-step node began this round, or None if it has not yet."""
        return self._began.get(round_number)

    def replay(self, node: Node, end: int) -> None:
        """Advances another lock-step node to round `end`, by feeding it the frames that this journal recorded."""
        for decoder, rows in self._taken.items():
            taken = _Frames.before(end, rows)
            for frame in taken.data[bisect_left(taken.rounds, node.round) :]:
                node.deliver(frame, 0.0, decoder.stream.sender)
        for _ in range(node.plan.layout.frames_before(node.round), node.plan.layout.frames_before(end)):
            node.send(0.0)

    def report(
        self,
        node: Node,
        time_shift: float,
        checkpoint: bool = False,
        connections: Sequence[Connection] = (),
        strangers: int = 0,
    ) -> Report:
        """Reports the window up to `node.round`. `time_shift` converts the node's clock to the run's time."""
        log = self._log(node, time_shift, list(connections), strangers)
        state, work = node.save() if checkpoint else None, (node.work.gradients, node.work.hessians)
        return Report(log, self._samples(node), node.lost, node.diverged, state, work=work)

    def _log(self, node: Node, time_shift: float, connections: list[Connection], strangers: int) -> AgentLog:
        start, end = self.start, node.round
        origin = self._began[start] if node.plan.network.waits else node.clock.due(start)
        sent = [_Frames.before(end, rows) for rows in self._sent.values()]
        taken = [_Frames.before(end, rows) for rows in self._taken.values()]
        links = []
        for (sender, delivery), frames in zip(node.incoming.items(), taken, strict=True):
            data = b"".join(frames.data)
            link = LinkLog(
                sender,
                frames=len(frames.data),
                size=len(data),
                frames_crc=zlib.crc32(data),
                decoded_crc=delivery.decoders[sender].checksum(),
                resent_bytes=self._duplicate_bytes[sender],
                refused=self._refused[sender],
                offsets=_offsets(frames.times, origin),
            )
            links.append(link)
        whole = _Frames(*(list(chain(*column)) for column in zip(*sent, strict=True)))
        # The frames of a broadcast follow from the layout, so its log can be shorter.
        numbers = self._numbers(node, sent, taken) if node.plan.layout.is_per_link else None
        sizes = list(map(len, whole.data))
        return AgentLog(
            start,
            end,
            data=b"".join(whole.data),
            sizes=_uint32(sizes) if len(set(sizes)) > 1 else b"",
            time=origin + time_shift,
            offsets=_offsets(whole.times, origin),
            clipped=_uint32(whole.clipped) if any(whole.clipped) else b"",
            late=sorted(late for late in self._late if start <= late < end),
            decoded_crc=0 if numbers else node.outgoing[0].encoder.checksum(),
            links=links,
            connections=connections,
            strangers=strangers + sum(count for sender, count in self._refused.items() if sender not in node.incoming),
            numbers=numbers,
        )

    def _numbers(self, node: Node, sent: list[_Frames], taken: list[_Frames]) -> LinkNumbers:
        def rows(streams: list[_Frames]) -> list[tuple[int, int, int, int]]:
            return [
                (round_number - self.start, number, number - lag, len(frame))
                for frames in streams
                for round_number, number, lag, frame, _, _ in zip(*frames, strict=True)
            ]

        return LinkNumbers(
            outgoing=[
                (len(frames.data), delivery.encoder.checksum(), delivery.encoder.number, delivery.acknowledged)
                for frames, delivery in zip(sent, node.outgoing, strict=True)
            ],
            incoming=[(delivery.decoders[j].number, delivery.newest) for j, delivery in node.incoming.items()],
            sent=_uint32([row[:3] for row in rows(sent)]),
            taken=_uint32(rows(taken)),
            taken_data=b"".join(frame for frames in taken for frame in frames.data),
        )

    def _samples(self, node: Node) -> Floats:
        """Returns a row for each traced round and for the current one: x, its gradient, and each channel's values."""
        last_values = node.values
        self.idled(node.round, node.iterate, last_values)
        count = bisect_left(self._traced, node.round)
        x = [*self._x[:count], node.iterate]
        values = [*self._values[: count * len(last_values)], *last_values.values()]
        cost = node.cost.at(node.round)
        on_floats = cost.on_floats if isinstance(node.iterate, float) else None
        gradient: Callable[..., Vector] = (on_floats or cost).gradient

        def gradient_in_round(round_number: int, point: Vector, chosen: float | None) -> Vector:
            node.cost.at(round_number).chosen = chosen
            return 0 * point if node.agent in node.plan.timeline.at(round_number).absent else gradient(point)

        if self._cost_changes:
            rounds, chosen = [*self._traced[:count], node.round], [*self._chosen[:count], cost.chosen]
            gradients = list(map(gradient_in_round, rounds, x, chosen))
        else:
            gradients = list(map(gradient, x))
        width = len(last_values)
        if on_floats:  # For scalars, a NumPy call per row would cost more than the data does.
            return np.array([x, gradients, *(values[place::width] for place in range(width))]).T
        parts = ((x[row], gradients[row], *values[row * width : (row + 1) * width]) for row in range(len(x)))
        rows = np.concatenate(list(chain(*parts))).reshape(len(x), -1)
        if not node.plan.couplings:
            return rows
        held = np.tile(Couplings(node.plan.couplings).held_by(node.agent), 2 + len(last_values))
        padded = np.zeros((len(rows), len(held)))  # The trace has all of x for every agent.
        padded[:, held] = rows
        return padded


class Meter:
    """Counts one agent's packets over an epoch, on a medium that may lose them."""

    def __init__(self, node: Node, neighbours: Iterable[int], loses_packets: bool) -> None:
        self._node, self._loses_packets = node, loses_packets
        self._sent = {neighbour: [0, 0, 0, 0] for neighbour in neighbours}
        """For each neighbour, a row of `PacketLog.sent`."""

    def sent(self, packets: Sequence[Packet], sizes: Sequence[int]) -> None:
        """Counts packets. `sizes` has the bytes that each took on the medium."""
        for packet, size in zip(packets, sizes, strict=True):
            column = 2 if isinstance(packet, Retransmission) else 0
            for receiver in packet[0]:
                self._sent[receiver][column] += 1
                self._sent[receiver][column + 1] += size

    def log(self) -> PacketLog | None:
        if not self._loses_packets:
            return None
        sent, incoming = [(a, b, c, d) for a, b, c, d in self._sent.values()], self._node.incoming
        return PacketLog(sent, [incoming[neighbour].arrived[neighbour] for neighbour in self._sent])
