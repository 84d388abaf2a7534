"""The order in which an agent's process takes the coordinator's requests. protocol/control.py describes them."""

from enum import IntEnum

from ...protocol.control import (
    Assign,
    Bind,
    Connect,
    Control,
    Cut,
    Describe,
    Go,
    Grant,
    Halt,
    Multiply,
    Prepare,
    ReadClock,
    Save,
    Standardize,
    TakeProbe,
)


class AgentPhase(IntEnum):
    NEW = 0
    ASSIGNED = 1
    SURVEYED = 2
    PREPARED = 3
    BOUND = 4
    LINKED = 5
    RUNNING = 6


ORDER: dict[type[Control], tuple[AgentPhase, AgentPhase]] = {
    Assign: (AgentPhase.NEW, AgentPhase.ASSIGNED),
    Standardize: (AgentPhase.ASSIGNED, AgentPhase.SURVEYED),
    Describe: (AgentPhase.SURVEYED, AgentPhase.SURVEYED),
    Prepare: (AgentPhase.SURVEYED, AgentPhase.PREPARED),
    Bind: (AgentPhase.PREPARED, AgentPhase.BOUND),
    Connect: (AgentPhase.BOUND, AgentPhase.LINKED),
    ReadClock: (AgentPhase.LINKED, AgentPhase.LINKED),
    Go: (AgentPhase.LINKED, AgentPhase.RUNNING),
    **dict.fromkeys((Grant, TakeProbe, Multiply, Halt, Cut, Save), (AgentPhase.RUNNING, AgentPhase.RUNNING)),
}
"""For each request: the phase that an agent must have reached, and the one that it is in afterwards."""
