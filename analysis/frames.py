"""Lists a run's frames one at a time, each with its bits, codes and decoded values."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import MISSING, dataclass, fields, replace
from itertools import islice, takewhile, tee
from typing import Any

import numpy as np

from ..agent.build import build_coding
from ..agent.plugins.loading import Plugins
from ..protocol.coding.frames import COUNT_BITS
from ..protocol.coding.stream import StreamCoder
from ..protocol.errors import InputError, PeerError
from ..protocol.quantizers.base import AnyRange
from ..protocol.serialization import Record
from ..store.log.bodies import LinePacket
from ..store.traffic.streams import LoggedFrame, RunStreams
from .saved import SavedRun

ALL_ROUNDS = range(sys.maxsize)
_MOST_PACKETS_AHEAD = 10_000


@dataclass(frozen=True)
class Frame(Record):
    """One frame. Lists are flat, with the frame's vectors in order: for QDPD, all of x and then all of λ."""

    round: int
    agent: int
    exchange: int
    time: float
    """Seconds since round 0, by the sender's clock."""
    hex: str
    """The frame as sent."""
    bits: str
    """The frame's code bits, without the frame count and the padding."""
    codes: list[int]
    """Empty in a silent frame. For float64, the bit patterns."""
    side: list[float]
    decoded: list[float] | None
    """The values that the neighbours decode from this frame. None if a user's quantizer is needed and not given."""
    step: list[float] | None
    """The quantizer step (the distance between levels) for each code. None if the range has no step."""
    clipped: int
    """How many coordinates lay outside the range."""
    receiver: int | None = None
    number: int | None = None
    base: int | None = None
    """With per-link streams only: `number` counts frames from 1, and `base` is the frame it is coded against, or 0."""
    indices: list[int] | None = None
    """Only in a sparse frame: the coordinate of each code, within its vector."""
    kind: str | None = None
    packet: str | None = None
    epoch: int | None = None
    """`kind`, `packet` (hex) and `epoch` are for `qdpd listen` runs. Only a frame's first packet lists its codes."""

    def _keys(self) -> list[str]:
        return [key for key, value in vars(self).items() if key in _COMMON_COLUMNS or value is not None]


_COMMON_COLUMNS = [field.name for field in fields(Frame) if field.default is MISSING]


def columns(run: SavedRun) -> list[str]:
    """Returns the names of the `Frame` fields that apply to this run."""
    layout, names = run.header.plan.layout, list(_COMMON_COLUMNS)
    if run.wire.is_overheard:
        return [*names, "kind", "packet", "epoch"]
    if layout.is_per_link:
        names += ["receiver", "number", "base"]
    return [*names, "indices"] if layout.has_indices or layout.codes_sent else names


def sender_of(run: SavedRun, agent: int | None, link: tuple[int, int] | None) -> int | None:
    """Returns the sender that the `agent` and `link` filters select, or None for all. Raises InputError on no match."""
    agents = run.header.plan.agents
    if agent is not None and not 1 <= agent <= agents:
        raise InputError(f"There is no agent {agent}: this run has agents 1 to {agents}.")
    if link is None:
        return agent
    if isinstance(link, str) or np.shape(link) != (2,):
        raise InputError(f"link is {link!r}. Give the sender's number and the receiver's, as in (1, 2).")
    arcs = (run.header.arcs + 1).tolist()
    if list(link) not in arcs:
        near = ", ".join(str(to) for sender, to in arcs if sender == link[0]) or "nobody"
        raise InputError(f"There is no link {link[0]}:{link[1]}. Agent {link[0]} sends to {near}.")
    if agent not in (None, link[0]):
        raise InputError(f"The link {link[0]}:{link[1]} carries agent {link[0]}'s frames, not agent {agent}'s.")
    return link[0]


def frames(
    run: SavedRun,
    agent: int | None = None,
    rounds: range = ALL_ROUNDS,
    plugins: Plugins | None = None,
    receiver: int | None = None,
) -> Iterator[Frame]:
    """Yields the frames ordered by round, agent, receiver and exchange. Nothing after these rounds is read."""
    coding, streams = build_coding(run.header.plan, plugins or Plugins()), RunStreams(run.header)
    coders = {
        index: StreamCoder(stream, coding)
        for index, stream in enumerate(streams.all)
        if agent in (None, stream.sender) and (receiver is None or receiver in stream.receivers)
    }
    last = max(rounds[0], rounds[-1]) if rounds else -1
    with run.reading():
        for window in takewhile(lambda window: window.start <= last, run.wire.windows()):
            for index, frame in streams.sent(window).by_round(coders):
                if frame.round > last:
                    return
                coders[index].seek(frame.number, frame.base)
                if frame.round in rounds:
                    yield _decode(coders[index], coding.quantizer, frame)
                else:
                    coders[index].read(frame.data)


def heard_packets(run: SavedRun, plugins: Plugins) -> Iterator[Frame]:
    """Yields every packet that a listener heard, in order. A packet with no frame gets its sender's latest round."""
    layout, coding = run.header.plan.layout, build_coding(run.header.plan, plugins)
    coders = {stream.sender: StreamCoder(stream, coding) for stream in RunStreams(run.header).all}

    def describe(packet: LinePacket, coder: StreamCoder) -> Frame:
        number = packet.number or coder.number
        round_number = layout.round_of(number - 1)
        frame = Frame(round_number, packet.agent, 0, packet.time, packet.frame.hex(), "", [], [], None, None, 0)
        if packet.frame and number == coder.number + 1:
            logged = LoggedFrame(round_number, number, number - 1, packet.frame, packet.time, 0)
            with suppress(PeerError):  # A damaged packet may pass its check.
                frame = _decode(coder, coding.quantizer, logged)
        return replace(frame, kind=packet.kind, packet=packet.data.hex(), epoch=packet.epoch)

    coder, epochs, described = coders[1], dict[int, int | None](), dict[LinePacket, Frame]()
    (packets,) = tee(run.wire.line(), 1)
    with run.reading():
        for packet in packets:
            coder = coders.get(packet.agent, coder)
            if packet.agent and epochs.get(packet.agent) != packet.epoch:
                epochs[packet.agent] = packet.epoch
                coder.reset()
            if packet.frame and packet.number == coder.number + 2:  # Look ahead for the lost frame's resend.
                for later in islice(copy(packets), _MOST_PACKETS_AHEAD):
                    if (later.agent, later.epoch, later.number) == (packet.agent, packet.epoch, coder.number + 1):
                        described[later] = describe(later, coder)
                        break
            yield described.pop(packet) if packet in described else describe(packet, coder)


def _flat(vectors: list[Any]) -> list[Any]:
    return [value for vector in vectors for value in np.ravel(vector).tolist()]


def _decode(coder: StreamCoder, quantizer: AnyRange | None, frame: LoggedFrame) -> Frame:
    """Decodes the coder's next frame into a `Frame`."""
    codec, before, data = coder.codec, dict(coder.states), frame.data
    steps = [quantizer.step(before[name]) if quantizer else None for name in codec.channels]
    unpacked = coder.read(data)
    spoken, code_bits = unpacked.spoken, unpacked.code_bits
    layout, more = coder.stream.layout, dict[str, Any]()
    if layout.is_per_link:
        more |= {"receiver": coder.stream.receivers[0], "number": frame.number, "base": frame.base}
    if layout.has_indices or layout.codes_sent:
        more["indices"] = []
        for name, message in spoken.items():
            indices = quantizer.indices(before[name], message) if quantizer else message.indices
            more["indices"] += range(np.size(message.codes)) if indices is None else indices.tolist()
    return Frame(
        round=frame.round,
        agent=coder.stream.sender,
        exchange=codec.exchange,
        time=frame.time,
        hex=data.hex(),
        bits=format(int.from_bytes(data), f"0{8 * len(data)}b")[COUNT_BITS : COUNT_BITS + code_bits],
        codes=_flat([np.asarray(message.codes, np.int64).view(np.uint64) for message in spoken.values()]),
        side=[number for message in spoken.values() for number in message.side],
        decoded=_flat([coder.values[name] for name in codec.channels if name in coder.values]) if quantizer else None,
        step=None if any(step is None for step in steps) else _flat(steps),
        clipped=frame.clipped,
        **more,
    )
