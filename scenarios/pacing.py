"""The formula for the rate that a run needs on the wire, and the period that fits a budget of bits."""

from dataclasses import dataclass
from math import floor
from typing import Any

from ..agent.links import MEDIA
from ..agent.links.link import Framing
from ..agent.links.medium import Medium, RoundTraffic
from ..protocol.errors import InputError
from ..protocol.frames import Layout, Schedule
from .graphs import Graph
from .schema import LEAST_PERIOD, Scenario


@dataclass(frozen=True)
class RoundCost:
    """What one agent sends on one link in one round. Frames of varying length count at their longest."""

    code_bits: int
    frame_bytes: int


def medium_of(scenario: Scenario) -> Medium[Any]:
    return MEDIA[scenario.link.medium]


def wire_bytes(scenario: Scenario, layout: Layout, frame_bytes: float, encrypted: bool) -> float:
    """Returns what one frame weighs on one link, by formula."""
    framing = Framing.of(layout, scenario.network.agents or 1, encrypted)
    return medium_of(scenario).frame_wire_bytes(frame_bytes, framing, scenario.link)


def round_cost(scenario: Scenario, layout: Layout, encrypted: bool) -> RoundCost:
    codecs = Schedule(layout).later
    return RoundCost(sum(codec.most_code_bits for codec in codecs), sum(codec.most_bytes for codec in codecs))


def speeds_of(scenario: Scenario) -> list[float]:
    speeds = scenario.network.speeds
    return speeds if isinstance(speeds, list) else [speeds] * (scenario.network.agents or 1)


def round_traffic(scenario: Scenario, layout: Layout, graph: Graph, encrypted: bool = True) -> RoundTraffic:
    """Budgets allow for encryption whether it is used or not, so a scenario has one period here and on a LAN."""
    frame_bytes = [codec.most_bytes for codec in Schedule(layout).later]
    return RoundTraffic(Framing.of(layout, graph.size, encrypted), frame_bytes, graph.out_degrees, speeds_of(scenario))


def channel_bits(scenario: Scenario, layout: Layout, graph: Graph, encrypted: bool) -> float:
    """Returns the bits that one round puts on the busiest channel."""
    return medium_of(scenario).channel_bits(round_traffic(scenario, layout, graph, encrypted), scenario.link)


def rounds_in(seconds: float, period: float) -> int:
    """The small allowance keeps 0.3 s at 0.1 s a round from being two rounds."""
    return floor(seconds / period + 1e-9)


def choose_period(scenario: Scenario, layout: Layout, graph: Graph) -> float:
    code_rate, link_rate = scenario.algorithm.code_rate, scenario.link.rate
    if code_rate and link_rate:
        raise InputError("algorithm.code_rate and link.rate would both set the period. Keep one of them.")
    if code_rate:
        return max(round_cost(scenario, layout, False).code_bits * max(speeds_of(scenario)) / code_rate, LEAST_PERIOD)
    fitted = medium_of(scenario).period(round_traffic(scenario, layout, graph), scenario.link) if link_rate else 0.0
    return max(fitted, LEAST_PERIOD) if fitted else scenario.algorithm.period
