"""Media on which all agents share one line, so that a packet is sent once and heard by all.

On a `Bus` the hardware decides who may send, as CAN's arbitration does. On a `TurnTakingBus`, such as RS-485, the
agents decide that among themselves by the rule of `Turns`.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager

from ...protocol.delivery.base import Packet
from ...protocol.errors import InputError
from ...protocol.plan import LinkSpec
from .link import Framing
from .medium import Channels, Medium

_TURNAROUND_SECONDS = 0.0007
"""The time that a budget allows an agent between hearing its cue and sending. It was measured on pseudo-terminals."""
_LATENCY_SECONDS = 0.02
"""A USB adapter holds bytes back for up to 16 ms."""


class Bus(Medium[str]):
    """A shared line. An agent's address on it is the name of a device."""

    is_bus = is_broadcast = keeps_order = needs_device = True
    queued_rounds = 1

    def local_devices(self, agents: int, rate: float | None) -> AbstractContextManager[Sequence[str]]:
        raise InputError(
            "This medium has no virtual devices. Use --engine memory, which simulates it; or real devices, with "
            "`qdpd coordinator` and `qdpd agent --device`."
        )

    def copies(self, agents: int, links: float) -> float:
        return agents

    @property
    def place(self) -> str:
        return "on a bus"

    def round_share(self, wire_bytes: float, agents: int, links: int) -> tuple[float, str]:
        return wire_bytes / agents, "bytes per agent"


class Turns:
    """Decides when one agent may send on a bus. It reads no clock: the time is an argument.

    Agents send in the order of their numbers, each as soon as it has heard the one before. An agent stays silent if
    it has nothing to send, or has missed its cue. The next in line then waits for one slot, the one after that for
    two, and so on, until someone sends and all count from there. So there is no token that could be lost, and an idle
    bus carries nothing. If two do send at once, both packets fail their checks and are retransmitted.
    """

    def __init__(self, agent: int, agents: int, guard: float, byte_seconds: float) -> None:
        self._agent, self._agents, self._guard = agent, agents, guard
        self.slot = 2 * (_LATENCY_SECONDS + guard + 2 * byte_seconds)
        """Twice the time in which all agents can tell that someone has begun to send."""
        self._speaker, self._has_ended = agents, True
        self.quiet_since = 0.0
        self._wanted: float | None = None
        self._ready = 0.0

    def heard(self, now: float, speaker: int, has_ended: bool) -> None:
        """Notes the end of a whole packet, or of this agent's own turn. `has_ended` says that no more will follow."""
        self.quiet_since, self._speaker, self._has_ended = now, speaker, has_ended

    def heard_part(self, now: float) -> None:
        """Notes bytes that are not a whole packet yet, and may never become one."""
        self.quiet_since, self._has_ended = max(self.quiet_since, now), False

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        if wanted != self._wanted:  # Slots are counted from when these packets first became ready.
            self._wanted, self._ready = wanted, max(now, wanted or now)
        if wanted is None:
            return None
        slots = (self._agent - self._speaker - 1) % self._agents + (0 if self._has_ended else 0.5)
        return max(self._ready, self.quiet_since + self._guard) + slots * self.slot

    def save(self) -> list[float | None]:
        """Returns the state on a simulated bus, where every turn is heard to its end."""
        return [self._speaker, self.quiet_since, self._ready, self._wanted]

    def restore(self, saved: list[float | None]) -> None:
        speaker, quiet_since, ready, self._wanted = saved
        self._speaker, self.quiet_since, self._ready = int(speaker or 0), quiet_since or 0.0, ready or 0.0


class TurnTakingBus(Bus):
    """A bus on which packets would collide, so that its links must follow `Turns`."""

    takes_turns = True
    least_timeout = 0.0

    def turn_seconds(self, guard: float) -> float:
        return guard + _TURNAROUND_SECONDS

    def simulate(self, spec: LinkSpec, framing: Framing) -> Channels:
        return _TurnTakingChannel(self, spec, framing)


class _TurnTakingChannel(Channels):
    """A simulated bus whose agents follow the same `Turns` as on a real one, and never miss their cue."""

    def __init__(self, medium: TurnTakingBus, link: LinkSpec, framing: Framing) -> None:
        super().__init__(medium, link, framing)
        assert link.rate
        agents, byte_seconds = framing.agents, medium.bits_per_byte / link.rate
        self._turns = {agent: Turns(agent, agents, link.guard, byte_seconds) for agent in range(1, agents + 1)}

    def next_turn(self, agent: int, wanted: float | None, now: float) -> float | None:
        return self._turns[agent].next_turn(wanted, now)

    def affected_by(self, sender: int) -> Iterable[int]:
        return self._turns.keys()

    def carry(self, sender: int, packets: Sequence[Packet], now: float) -> Iterator[tuple[float, int, bytes]]:
        for receivers, data in packets:
            now += self._seconds(data)
            yield from ((now, receiver, data) for receiver in receivers)
        for turns in self._turns.values():
            turns.heard(now + _TURNAROUND_SECONDS, sender, has_ended=True)

    def save(self) -> list[list[float | None]]:
        return [turns.save() for turns in self._turns.values()]

    def restore(self, saved: list[list[float | None]]) -> None:
        for turns, row in zip(self._turns.values(), saved, strict=True):
            turns.restore(row)
