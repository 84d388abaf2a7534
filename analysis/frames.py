"""Lists a run's frames one at a time, each with its bits, codes and decoded values."""

from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np

from ..agent.build import build_coding
from ..agent.plugins.loading import Plugins
from ..protocol.coding.frames import COUNT_BITS, Layout
from ..protocol.coding.stream import StreamCoder
from ..protocol.delivery.overhearing import LinePacket
from ..protocol.errors import InputError, PeerError
from ..protocol.quantizers.base import AnyRange
from ..protocol.serialization import Record
from ..store.traffic.streams import LoggedFrame, RunStreams
from .saved import SavedRun

_MOST_HELD = 10_000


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
    """The distance between levels that each code was chosen with. None for ranges that have none."""
    clipped: int
    """How many coordinates lay outside the range."""


@dataclass(frozen=True)
class FrameOnLink(Frame):
    """One frame of a run in which each link has its own."""

    receiver: int
    number: int
    """Its number on its link, from 1."""
    base: int
    """The frame that it is coded against; 0 for none."""


@dataclass(frozen=True)
class SparseFrame(Frame):
    indices: list[int] = field(kw_only=True)
    """The coordinate of each code, within its vector."""


@dataclass(frozen=True)
class SparseFrameOnLink(SparseFrame, FrameOnLink):
    pass


@dataclass(frozen=True)
class HeardPacket(Frame):
    """A packet that `qdpd listen` heard. Only the first that carried a frame has its codes and values."""

    kind: str
    packet: str
    """Its bytes on the line, in hex."""
    epoch: int | None


def frame_kind(layout: Layout) -> type[Frame]:
    if layout.has_indices or layout.codes_sent:
        return SparseFrameOnLink if layout.is_per_link else SparseFrame
    return FrameOnLink if layout.is_per_link else Frame


def sender_of(run: SavedRun, agent: int | None, link: tuple[int, int] | None) -> int | None:
    """Returns the agent whose frames a filter asks for, or None for all. Raises InputError if it matches nothing."""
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
    rounds: Container[int] | None = None,
    last: float = float("inf"),
    plugins: Plugins | None = None,
    receiver: int | None = None,
) -> Iterator[Frame]:
    """Yields the frames ordered by round, agent, receiver and exchange. Nothing after round `last` is read."""
    coding, streams = build_coding(run.header.plan, plugins or Plugins()), RunStreams(run.header)
    coders = {
        index: StreamCoder(stream, coding)
        for index, stream in enumerate(streams.all)
        if agent in (None, stream.sender) and (receiver is None or receiver in stream.receivers)
    }
    kind = frame_kind(run.header.plan.layout)
    with run.reading():
        for window in takewhile(lambda window: window.start <= last, run.wire.windows()):
            for index, frame in streams.sent(window).by_round(coders):
                if frame.round > last:
                    return
                coders[index].seek(frame.number, frame.base)
                if rounds is None or frame.round in rounds:
                    yield _decode(kind, coders[index], coding.quantizer, frame)
                else:
                    coders[index].read(frame.data)


def heard_packets(run: SavedRun, plugins: Plugins) -> Iterator[HeardPacket]:
    """Yields all that a listener heard, in the line's order. What holds no frame has its sender's latest round."""
    layout, coding = run.header.plan.layout, build_coding(run.header.plan, plugins)
    coders = {stream.sender: StreamCoder(stream, coding) for stream in RunStreams(run.header).all}
    epochs: dict[int, int | None] = {}
    rows: list[HeardPacket] = []
    early: dict[int, tuple[int, LinePacket]] = {}
    """Each frame that has overtaken a lost one, and its place in `rows`. The rows wait until it can be decoded."""

    def describe(packet: LinePacket, coder: StreamCoder) -> HeardPacket:
        number = packet.number or coder.number
        round_number = max(0, 1 + (number - 1 - len(layout.first_round)) // len(layout.later_rounds))
        frame = Frame(round_number, packet.agent, 0, packet.time, packet.frame.hex(), "", [], [], None, None, 0)
        if packet.frame and number == coder.number + 1:
            logged = LoggedFrame(round_number, number, number - 1, packet.frame, packet.time, 0)
            with suppress(PeerError):  # A damaged packet may pass its check.
                frame = _decode(Frame, coder, coding.quantizer, logged)
        return HeardPacket(**vars(frame), kind=packet.kind, packet=packet.data.hex(), epoch=packet.epoch)

    coder = coders[1]
    with run.reading():
        for packet in run.wire.line():
            agent, coder = packet.agent, coders.get(packet.agent, coder)
            if agent and epochs.get(agent) != packet.epoch:
                epochs[agent] = packet.epoch
                coder.reset()
                early.pop(agent, None)
            rows.append(describe(packet, coder))
            if packet.frame and packet.number > coder.number:
                early[agent] = len(rows) - 1, packet
            elif packet.frame and agent in early:
                place, overtaking = early.pop(agent)
                rows[place] = describe(overtaking, coder)
            if not early or len(rows) > _MOST_HELD:
                yield from rows
                rows, early = [], {}
    yield from rows


def _flat(vectors: list[Any]) -> list[Any]:
    return [value for vector in vectors for value in np.ravel(vector).tolist()]


def _decode(kind: type[Frame], coder: StreamCoder, quantizer: AnyRange | None, frame: LoggedFrame) -> Frame:
    """Reads the coder's next frame, and describes it."""
    codec, before, data = coder.codec, dict(coder.states), frame.data
    steps = [quantizer.step(before[name]) if quantizer else None for name in codec.channels]
    unpacked = coder.read(data)
    spoken, code_bits = unpacked.spoken, unpacked.code_bits
    more: dict[str, Any] = {}
    if issubclass(kind, FrameOnLink):
        more |= {"receiver": coder.stream.receivers[0], "number": frame.number, "base": frame.base}
    if issubclass(kind, SparseFrame):
        more["indices"] = []
        for name, message in spoken.items():
            indices = quantizer.indices(before[name], message) if quantizer else message.indices
            more["indices"] += range(np.size(message.codes)) if indices is None else indices.tolist()
    return kind(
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
