"""What a run needs of its links, by formula, and the period that fits a budget of bits."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

from ..agent.links.link import Framing
from ..agent.links.medium import RoundTraffic
from ..protocol.frames import Layout, Schedule
from ..protocol.network import LinkSpec
from .graphs import Graph
from .schema import LEAST_PERIOD, Scenario

_HANDSHAKE_BITS = 40_000
"""More than a link's TCP and CURVE handshakes weigh, with the retransmissions that a full channel brings."""
_WINDOW_BYTES, _WINDOW_LINK_BYTES = 300, 60
"""What a grant and a report hold besides their rounds: once, and for each neighbour."""
_NUMBERED_FRAME_BYTES = 22
_SEGMENT_BYTES, _SEGMENT_HEADER_BYTES = 1448, 132


@dataclass(frozen=True)
class Budget:
    """Frames of varying length count at their longest."""

    scenario: Scenario
    graph: Graph
    layout: Layout

    @cached_property
    def _frame_bytes(self) -> list[int]:
        return [codec.most_bytes for codec in Schedule(self.layout).later]

    @property
    def frame_bytes(self) -> int:
        """What one agent sends on one link in one round."""
        return sum(self._frame_bytes)

    @property
    def code_bits(self) -> int:
        """The bits of those frames that are codes."""
        return sum(codec.most_code_bits for codec in Schedule(self.layout).later)

    def _traffic(self, encrypted: bool = True) -> RoundTraffic:
        """A budget allows for encryption whether it is used or not, so a scenario has one period here and on a LAN."""
        framing = Framing.of(self.layout, self.graph.size, encrypted)
        return RoundTraffic(framing, self._frame_bytes, self.graph.out_degrees, self.scenario.speeds)

    def channel_bits(self, encrypted: bool) -> float:
        """Returns the bits that one round puts on the busiest channel."""
        return self.scenario.medium.channel_bits(self._traffic(encrypted), self.scenario.link)

    @property
    def period(self) -> float:
        """The period that `algorithm.code_rate` or `link.rate` allows, and otherwise `algorithm.period`."""
        scenario = self.scenario
        if code_rate := scenario.algorithm.code_rate:
            return max(self.code_bits * max(scenario.speeds) / code_rate, LEAST_PERIOD)
        fitted = scenario.medium.period(self._traffic(), scenario.link) if scenario.link.rate else 0.0
        return max(fitted, LEAST_PERIOD) if fitted else scenario.algorithm.period

    @property
    def link_spec(self) -> LinkSpec:
        """What the agents are told of their links."""
        link, medium, traffic = self.scenario.link, self.scenario.medium, self._traffic()
        slack = 0.0
        if link.rate and medium.is_reliable:
            slack = _HANDSHAKE_BITS * medium.channel_copies(traffic, link) / link.rate
        return LinkSpec(link.medium, link.rate, link.guard, link.faults, medium.round_seconds(traffic, link), slack)

    def telemetry_bytes(self, dimension: int) -> float:
        """Returns the busiest agent's grant and report for a window whose rounds are all traced, with TCP and CURVE."""
        degree, layout = int(self.graph.degrees.max()), self.layout
        states = 8 * (2 * dimension + sum(layout.sizes.values()))
        per_round: float = states + self.frame_bytes + 4 * (1 + degree) * len(layout.later_rounds)
        if layout.is_per_link:  # Each frame is reported by both its ends, with its numbers.
            per_round = states + degree * max(self.scenario.speeds) * 2 * (self.frame_bytes + _NUMBERED_FRAME_BYTES)
        payload = _WINDOW_BYTES + _WINDOW_LINK_BYTES * degree + states + self.scenario.stop.check_every * per_round
        return payload + _SEGMENT_HEADER_BYTES * (1 + ceil(payload / _SEGMENT_BYTES))
