"""A medium is a kind of network, such as TCP, datagrams or a bus. All that differs between them is declared here.

A `Medium` opens links, computes packet sizes, builds its simulation, and declares what it supports. Budgets, the
simulation and the ledger all take a packet's size from it, so they agree. The base class describes point-to-point
links. On a `Bus` all agents share one line, and the hardware decides who may send, as CAN's arbitration does. On a
`TurnTakingBus`, such as RS-485, the agents decide that among themselves by the rule of `Turns`.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from math import ceil
from operator import add
from typing import ClassVar, Generic, TypeVar

from ...protocol.control.logs import Overhead
from ...protocol.delivery.base import Carrier, Packet, RetransmitTiming
from ...protocol.delivery.packets import PIECE_HEADER_BYTES, WHOLE_FRAME_BYTES, CrcEnvelope, FlagEnvelope
from ...protocol.errors import InputError
from ...protocol.plan import LinkSpec
from .link import Framing, Link, LinkSetup
from .turns import Turns

AddressT = TypeVar("AddressT")


class Medium(ABC, Generic[AddressT]):
    """A medium that `link.medium` can name. `AddressT` is its address type: an `IpAddress`, or a device's name."""

    transport: ClassVar[str]
    """The protocol that a packet capture would show, such as "tcp"."""

    # How the medium treats packets.
    is_reliable: ClassVar[bool] = False
    """Whether every packet arrives intact and in order, perhaps with duplicates. Directed graphs need this."""
    keeps_order: ClassVar[bool] = False
    """Whether the medium identifies each sender, and never reorders or damages packets. It may still lose them."""
    is_broadcast: ClassVar[bool] = False
    """Whether every neighbour gets every packet that is not addressed to just one."""
    is_bus: ClassVar[bool] = False
    """Whether one transmission reaches all neighbours. If so, all links share one `link.rate`."""
    takes_turns: ClassVar[bool] = False
    """Whether agents send one at a time, with a gap of `link.guard` between them."""
    bits_per_byte: ClassVar[int] = 8
    whole_frame_bytes: ClassVar[int] = WHOLE_FRAME_BYTES
    """The longest unfragmented frame. If any frame may be longer, an unreliable medium fragments all into pieces."""
    piece_bytes: ClassVar[int] = 1200
    """The most bytes of a long frame that one packet holds."""
    least_timeout: ClassVar[float] = 0.01
    """The fixed part of the retransmission timeout, in seconds. `timeout` adds the known delays."""
    queued_rounds: ClassVar[int] = 2
    """How many rounds' packets a frame may have to queue behind, counting retransmissions."""

    # What the medium needs and supports.
    needs_device: ClassVar[bool] = False
    """Whether each agent needs `--device`. Dask cannot place such agents, and control uses another network."""
    most_agents: ClassVar[int | None] = None
    default_rate: ClassVar[float | None] = None
    """The default `link.rate`. With one, `link.rate` always sets the period, and `algorithm.code_rate` cannot."""

    @abstractmethod
    def open(self, address: AddressT, setup: LinkSetup) -> Link:
        """Opens one agent's link. Raises InputError if the address cannot be used."""

    def check_address(self, address: AddressT, rate: float | None) -> None:
        """Raises InputError if `open` would, so that `qdpd agent` can refuse a bad device before it joins a run."""

    def local_devices(self, agents: int, rate: float | None) -> AbstractContextManager[Sequence[str]]:
        """Makes a virtual device for each agent of a run on one machine, if the medium needs devices."""
        return nullcontext(())

    # The size of a packet on the wire.

    def overhead(self, framing: Framing) -> Overhead:
        """Returns what the medium adds to each packet, as far as the sender can count it."""
        return Overhead()

    def wire_bytes(self, packet_bytes: float, framing: Framing) -> float:
        """Returns the wire bytes of one packet to one neighbour, by formula."""
        return packet_bytes + sum(self.overhead(framing))

    def frame_wire_bytes(self, frame_bytes: float, framing: Framing, overhead_bytes: float | None) -> float:
        """Returns the wire bytes of one frame to one neighbour: by formula, or with `link.overhead_bytes`."""
        if overhead_bytes is not None:
            return frame_bytes + overhead_bytes
        pieces = ceil(frame_bytes / self.piece_bytes) if self._splits_frames(framing) else 1
        envelope = sum(self._envelope(framing)) if self.loses_packets(LinkSpec(), framing) else 0
        return pieces * self.wire_bytes(frame_bytes / pieces + envelope, framing)

    def packet_overhead(self, spec: LinkSpec, framing: Framing) -> Overhead | None:
        """Returns a packet's bytes besides its frame, for the ledger; or None on a lossless link, which counts none."""
        if not self.loses_packets(spec, framing):
            return None
        return Overhead(*map(add, self._envelope(framing), self.overhead(framing)))

    def _envelope(self, framing: Framing) -> Overhead:
        """Returns what the node wraps around a frame, or a piece of one, when packets may be lost."""
        inner = framing.acknowledgement_bytes + (PIECE_HEADER_BYTES if self._splits_frames(framing) else 0)
        if self.is_reliable or self.keeps_order:
            return Overhead(FlagEnvelope.HEAD_BYTES + inner)
        return Overhead(CrcEnvelope.head_bytes(framing.agents) + inner, CrcEnvelope.CHECK_BYTES)

    # What a node must know about the medium.

    def loses_packets(self, spec: LinkSpec, framing: Framing) -> bool:
        """Whether packets may be lost. In an asynchronous run they always may, as only the newest frame is used."""
        return not self.is_reliable or spec.faults.loss > 0 or framing.acknowledgement_bytes > 0

    def timeout(self, spec: LinkSpec) -> float:
        """Returns the seconds after which a node requests a missing frame again."""
        faults = spec.faults
        return self.least_timeout + spec.round_seconds * self.queued_rounds + 2 * (faults.delay + faults.jitter)

    def _splits_frames(self, framing: Framing) -> bool:
        return not self.is_reliable and framing.most_bytes > self.whole_frame_bytes

    def piece_size(self, framing: Framing) -> int:
        """Returns `piece_bytes`, less any room that this run's packets need for longer headers."""
        return self.piece_bytes

    def carrier(self, setup: LinkSetup, mtu_shortfall: int = 0) -> Carrier:
        """Returns the link properties that a node needs: retransmission timing, check key and fragment size."""
        spec, framing = setup.spec, setup.framing
        if not self.loses_packets(spec, framing):
            return Carrier()
        return Carrier(
            RetransmitTiming(self.timeout(spec), self.is_broadcast and not framing.is_addressed, spec.faults.loss),
            None if self.is_reliable or self.keeps_order else setup.key(f"packets {setup.epoch}"),
            self.piece_size(framing) - mtu_shortfall if self._splits_frames(framing) else None,
        )

    # Budgets.

    def copies(self, agents: int, links: float) -> float:
        """Returns how many packets cross the medium when every agent broadcasts one."""
        return links

    def turn_seconds(self, guard: float) -> float:
        """Returns how long the channel stands idle before each agent's frame."""
        return 0.0

    def simulate(self, spec: LinkSpec, framing: Framing) -> "SimulatedMedium":
        return SimulatedMedium(self, spec, framing)

    # How results describe the medium.

    @property
    def place(self) -> str:
        """The phrase for this medium in results, such as "over TCP" in "six agents over TCP"."""
        return f"over {self.transport.upper()}"


class SimulatedMedium:
    """Simulates a medium's transmission times. Packets queue per link, per sender, or on one shared channel."""

    def __init__(self, medium: Medium[AddressT], link: LinkSpec, framing: Framing) -> None:
        self._medium, self._link, self._framing = medium, link, framing
        self._free_at = defaultdict[tuple[int, int], float](float)

    def _seconds(self, packet: bytes) -> float:
        link, medium = self._link, self._medium
        if link.rate is None:
            return 0.0
        size = medium.wire_bytes(len(packet), self._framing)
        size = size if link.overhead_bytes is None else len(packet) + link.overhead_bytes
        return size * medium.bits_per_byte / link.rate

    def _occupy(self, channel: tuple[int, int], packet: bytes, now: float) -> float:
        """Queues the packet for the channel, and returns when its last bit has crossed."""
        self._free_at[channel] = max(now, self._free_at[channel]) + self._seconds(packet)
        return self._free_at[channel]

    def next_turn(self, agent: int, wanted: float | None, now: float) -> float | None:
        """Simulates `Link.next_turn` for this agent."""
        return wanted

    def affected_by(self, sender: int) -> Iterable[int]:
        """Returns the agents whose next turn may change when `sender` sends."""
        return (sender,)

    def carry(self, sender: int, packets: Sequence[Packet], now: float) -> Iterator[tuple[float, int, bytes]]:
        """Yields the arrival time, the receiver and the packet for each copy, before any fault is injected."""
        for receivers, data in packets:
            if self._medium.is_bus:
                arrival = self._occupy((0, 0), data, now)
                yield from ((arrival, receiver, data) for receiver in receivers)
                continue
            for receiver in receivers:
                channel = {True: (0, 0), "agent": (sender, 0), False: (sender, receiver)}[self._link.shared]
                yield self._occupy(channel, data, now), receiver, data

    def save(self) -> list[list[float | None]]:
        """Returns the state for a checkpoint, as rows of numbers."""
        return [[*channel, free_at] for channel, free_at in self._free_at.items()]

    def restore(self, saved: list[list[float | None]]) -> None:
        self._free_at.update({(int(i or 0), int(j or 0)): free_at or 0.0 for i, j, free_at in saved})


_TURNAROUND_SECONDS = 0.0007
"""The delay that budgets assume between the end of one agent's turn and the next, as measured on pseudo-terminals."""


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


class TurnTakingBus(Bus):
    """A bus on which packets would collide, so that its links must follow `Turns`."""

    takes_turns = True
    least_timeout = 0.0

    def turn_seconds(self, guard: float) -> float:
        return guard + _TURNAROUND_SECONDS

    def simulate(self, spec: LinkSpec, framing: Framing) -> SimulatedMedium:
        return _SimulatedTurns(self, spec, framing)


class _SimulatedTurns(SimulatedMedium):
    """A simulated bus whose agents follow the same `Turns` as on a real one, and always hear the previous turn end."""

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
