"""Computes the load that a run puts on its links, and the period that fits a given bit rate."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

from ..agent.links.link import Framing
from ..protocol.coding.frames import Layout, Schedule
from ..protocol.delivery.packets import Wire
from ..protocol.plan import LinkSpec
from .graphs.graph import Graph
from .schema import LEAST_PERIOD, Scenario

_HEADROOM = 1.05
"""The period is this much longer than a round's transmission time, so that rounds can catch up after a delay."""
_HANDSHAKE_BITS = 40_000
"""An upper bound on a link's TCP and CURVE handshakes, including retransmissions on a full channel."""
_WINDOW_BYTES, _WINDOW_LINK_BYTES = 300, 60
"""The fixed bytes of a window's grant and report, and the bytes that each neighbour adds."""
_NUMBERED_FRAME_BYTES = 22
_SEGMENT_BYTES, _SEGMENT_HEADER_BYTES = 1448, 132


@dataclass(frozen=True)
class Budget:
    """The load that a run puts on its links. A frame of varying length counts at its longest."""

    scenario: Scenario
    graph: Graph
    layout: Layout

    @cached_property
    def _frame_bytes(self) -> list[int]:
        return [codec.most_bytes for codec in Schedule(self.layout).later]

    @property
    def frame_bytes(self) -> int:
        """The bytes that one agent sends on one link in one round."""
        return sum(self._frame_bytes)

    @property
    def code_bits(self) -> int:
        """The code bits that one agent sends on one link in one round."""
        return sum(codec.most_code_bits for codec in Schedule(self.layout).later)

    @property
    def _copies(self) -> float:
        """How many packets cross the busiest channel for each frame of a round."""
        medium, shared, speeds = self.scenario.medium, self.scenario.link.shared, self.scenario.speeds
        by_agent = self.graph.out_degrees * speeds
        if not by_agent.any():
            return 0
        if shared is True or medium.is_bus:
            links = float(by_agent.sum())
            return links if self.layout.is_per_link else medium.copies(self.graph.size, links)
        return float(by_agent.max() if shared == "agent" else max(speeds))

    def channel_bits(self, encrypted: bool) -> float:
        """Returns the bits that one round puts on the busiest channel."""
        medium, overhead = self.scenario.medium, self.scenario.link.overhead_bytes
        framing = Framing.of(self.layout, self.graph.size, encrypted)
        one_copy = sum(medium.frame_wire_bytes(size, framing, overhead) for size in self._frame_bytes)
        return medium.bits_per_byte * one_copy * self._copies

    @property
    def _round_seconds(self) -> float:
        """How long one round occupies the busiest channel, or 0 if there is no `link.rate` or no link.

        Encryption overhead is always counted, so that a scenario has the same period on one machine and on a LAN.
        """
        link = self.scenario.link
        if not (link.rate and self._copies):
            return 0.0
        turns = sum(self.scenario.speeds) * len(self._frame_bytes)
        return self.channel_bits(encrypted=True) / link.rate + turns * self.scenario.medium.turn_seconds(link.guard)

    @property
    def period(self) -> float:
        """The period that `algorithm.code_rate` or `link.rate` allows, and otherwise `algorithm.period`."""
        scenario = self.scenario
        if code_rate := scenario.algorithm.code_rate:
            return max(self.code_bits * max(scenario.speeds) / code_rate, LEAST_PERIOD)
        fitted = _HEADROOM * self._round_seconds
        return max(fitted, LEAST_PERIOD) if fitted else scenario.algorithm.period

    @property
    def link_spec(self) -> LinkSpec:
        """What the agents are told of their links."""
        link = self.scenario.link
        return LinkSpec(
            link.medium,
            link.rate,
            link.shared,
            link.overhead_bytes,
            link.guard,
            link.faults,
            round_seconds=self._round_seconds,
            slack=_HANDSHAKE_BITS * self._copies / link.rate if link.rate and self.scenario.medium.is_reliable else 0.0,
            max_packet=link.max_packet,
            duty=link.duty,
        )

    def telemetry_bytes(self, dimension: int) -> float:
        """Returns the busiest agent's control bytes per window, including TCP and CURVE, if every round is traced."""
        degree, layout = int(self.graph.degrees.max()), self.layout
        states = 8 * (2 * dimension + sum(layout.sizes.values()))
        per_round: float = states + self.frame_bytes + 4 * (1 + degree) * len(layout.later_rounds)
        if layout.is_per_link:  # Sender and receiver both report each frame, with its numbering.
            per_round = states + degree * max(self.scenario.speeds) * 2 * (self.frame_bytes + _NUMBERED_FRAME_BYTES)
        payload = _WINDOW_BYTES + _WINDOW_LINK_BYTES * degree + states + self.scenario.stop.check_every * per_round
        return payload + _SEGMENT_HEADER_BYTES * (1 + ceil(payload / _SEGMENT_BYTES))


class NodeBudget(Budget):
    """The load of standalone nodes. A packet counts once however many neighbours hear it, as on a radio or a bus."""

    @property
    def _round_seconds(self) -> float:
        link, medium, graph = self.scenario.link, self.scenario.medium, self.graph
        wire = Wire(self.layout, graph.size, int(graph.degrees.max()), link.max_packet, medium.is_bus, b"")
        if not link.rate or graph.size == 1:
            return 0.0
        sizes = [size + (link.overhead_bytes or 0) for frame in self._frame_bytes for size in wire.sizes(frame)]
        seconds = sum(sizes) * medium.bits_per_byte / link.rate
        streams = (graph.degrees if self.layout.is_per_link else graph.degrees > 0) * self.scenario.speeds
        if link.shared is True or medium.is_bus:
            turns = sum(self.scenario.speeds) * len(self._frame_bytes)
            busiest = seconds * streams.sum() + turns * medium.turn_seconds(link.guard)
        else:
            busiest = seconds * (streams.max() if link.shared else max(self.scenario.speeds))
        return float(max(busiest, seconds * streams.max() / link.duty) if link.duty else busiest)
