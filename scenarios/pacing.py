"""The formula for the rate that a run needs on the wire, and the period that fits a budget of bits."""

from dataclasses import dataclass, replace
from math import floor

from ..agent.links import MEDIA
from ..protocol.errors import InputError
from ..protocol.frames import Layout, Schedule
from .schema import Scenario

HEADROOM = 1.05
"""A link is never planned full, so that a delayed packet can be caught up."""


@dataclass(frozen=True)
class RoundCost:
    """By formula, for one agent's round on one link. Frames of varying length count at their longest."""

    code_bits: int
    frame_bytes: int
    wire_bytes: float
    budget_bytes: float
    """With encryption, used or not. So one scenario has one period and one answer, here and on a LAN."""


def wire_bytes(scenario: Scenario, frame_bytes: float, encrypted: bool) -> float:
    """Of one frame on one link."""
    if scenario.link.overhead_bytes is not None:
        return frame_bytes + scenario.link.overhead_bytes
    medium = MEDIA[scenario.link.medium]
    return medium.wire_bytes(frame_bytes + medium.overhead(scenario.network.agents or 1), encrypted)


def round_cost(scenario: Scenario, layout: Layout, encrypted: bool) -> RoundCost:
    codecs = Schedule(layout).later
    return RoundCost(
        sum(codec.most_code_bits for codec in codecs),
        sum(codec.most_bytes for codec in codecs),
        sum(wire_bytes(scenario, codec.most_bytes, encrypted) for codec in codecs),
        sum(wire_bytes(scenario, codec.most_bytes, True) for codec in codecs),
    )


def channel_bits(scenario: Scenario, cost: RoundCost, arcs: int) -> float:
    """Wire bits a round on the channel that `link.rate` describes: one link, or all of them if shared."""
    return 8 * cost.wire_bytes * (arcs if scenario.link.shared else 1)


def rounds_in(seconds: float, period: float) -> int:
    """The small allowance keeps 0.3 s at 0.1 s a round from being two rounds."""
    return floor(seconds / period + 1e-9)


def choose_period(scenario: Scenario, cost: RoundCost, arcs: int) -> float:
    code_rate, link_rate = scenario.algorithm.code_rate, scenario.link.rate
    if code_rate and link_rate:
        raise InputError("algorithm.code_rate and link.rate would both set the period. Keep one of them.")
    if code_rate:
        return cost.code_bits / code_rate
    if link_rate and arcs:
        return HEADROOM * channel_bits(scenario, replace(cost, wire_bytes=cost.budget_bytes), arcs) / link_rate
    return scenario.algorithm.period
