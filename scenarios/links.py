"""From a scenario's `[link]` to what agents are told of it, and to what its control plane may cost."""

from math import ceil

from ..protocol.control import ControlTiming
from ..protocol.errors import InputError
from ..protocol.link_spec import Faults, LinkSpec
from ..protocol.plan import Plan
from .graphs import Graph
from .pacing import medium_of, round_cost, round_traffic, rounds_in, speeds_of
from .schema import Link, Scenario, Stop

_MOST_HELD_WINDOWS = 100_000
_HANDSHAKE_BITS = 40_000
"""More than a link's TCP and CURVE handshakes weigh, with the retransmissions that a full channel brings."""
_WINDOW_BYTES, _WINDOW_LINK_BYTES = 300, 60
"""What a grant and a report hold besides their rounds: once, and for each neighbour."""
_NUMBERED_FRAME_BYTES = 22
_SEGMENT_BYTES, _SEGMENT_HEADER_BYTES = 1448, 132


def link_defaults(scenario: Scenario, agents: int) -> dict[str, object]:
    """Refuses keys that do not go together."""
    link, medium = scenario.link, medium_of(scenario)
    if link.guard and not medium.takes_turns:
        raise InputError('link.guard is the rest between turns on a bus. Remove it, or set link.medium = "serial".')
    if medium.most_agents and agents > medium.most_agents:
        raise InputError(
            f"At most {medium.most_agents} agents can run {medium.place}, and there are {agents:,}. Change link.medium."
        )
    if medium.default_rate and scenario.algorithm.code_rate:
        raise InputError(f"link.rate sets the period {medium.place}. Remove algorithm.code_rate.")
    return {"rate": medium.default_rate} if medium.default_rate and link.rate is None else {}


def faults_of(link: Link) -> Faults:
    return Faults(link.loss, link.burst, link.delay, link.jitter, link.seed)


def link_spec(scenario: Scenario, plan: Plan, graph: Graph) -> LinkSpec:
    link, medium, traffic = scenario.link, medium_of(scenario), round_traffic(scenario, plan.layout, graph)
    has_handshakes = medium.is_reliable
    slack = _HANDSHAKE_BITS * medium.channel_copies(traffic, link) / link.rate if link.rate and has_handshakes else 0.0
    return LinkSpec(link.medium, link.rate, link.guard, faults_of(link), medium.round_seconds(traffic, link), slack)


def control_timing(scenario: Scenario, agents: int) -> ControlTiming:
    """The control plane may cross the same slow links, unless those are not an IP network."""
    link = scenario.link
    if link.rate is None or medium_of(scenario).needs_device:
        return ControlTiming()
    return ControlTiming(link.rate / (agents if link.shared is True else 1))


def telemetry_bytes(scenario: Scenario, plan: Plan, degree: int) -> float:
    """By formula: one agent's grant and report for a window in which every round is traced, with TCP and CURVE."""
    times = 4 * (1 + degree) * len(plan.layout.later_rounds)
    states = 8 * (2 * plan.dimension + plan.sent_values)
    frame = round_cost(scenario, plan.layout, True).frame_bytes
    each_round: float = frame + times + states
    if plan.layout.is_per_link:  # Each frame is reported by both its ends, with its numbers.
        each_round = states + degree * max(speeds_of(scenario)) * 2 * (frame + _NUMBERED_FRAME_BYTES)
    payload = _WINDOW_BYTES + _WINDOW_LINK_BYTES * degree + states + scenario.stop.check_every * each_round
    return payload + _SEGMENT_HEADER_BYTES * (1 + ceil(payload / _SEGMENT_BYTES))


def rounds_allowed(scenario: Scenario, period: float) -> int:
    stop = scenario.stop
    return min(stop.rounds, rounds_in(stop.seconds, period)) if stop.seconds else stop.rounds


def check_held_reports(scenario: Scenario, period: float) -> None:
    windows = rounds_allowed(scenario, period) // scenario.stop.check_every
    if scenario.link.telemetry == "after" and windows > _MOST_HELD_WINDOWS:
        raise InputError(
            f'With link.telemetry = "after", each agent would keep {windows:,} reports, and the limit is '
            f"{_MOST_HELD_WINDOWS:,}. Lower stop.rounds or stop.seconds, or raise stop.check_every."
        )


def held_reports_notice(scenario: Scenario, period: float) -> str | None:
    """For a run whose length was left to the stop rule, which will now hear nothing until the end."""
    stop = scenario.stop
    if scenario.link.telemetry != "after" or stop.seconds or stop.rounds != Stop().rounds:
        return None
    return (
        f'With link.telemetry = "after" the run cannot stop early, so it takes all {stop.rounds:,} rounds '
        f"({stop.rounds * period:,.0f} s in real time). Set stop.rounds or stop.seconds."
    )
