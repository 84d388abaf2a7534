"""Tells what each packet on a bus is, for a listener that takes no part and so cannot ask for one again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from msgspec import Struct

from ..coding.frames import COUNT_MODULUS, count_of
from ..serialization import Count
from .wire import EPOCH_BYTES, Heard, Joiner, Wire

PacketKind: TypeAlias = Literal["frame", "repeat", "request", "hello", "told", "checksum", "piece", "unread", "noise"]
_KEPT_FRAMES = 4096


class LinePacket(Struct, frozen=True, array_like=True):
    """A packet as it was on the line, or a stretch of bytes that was no packet."""

    time: float
    agent: Count
    """Its sender, or 0 for noise."""
    kind: PacketKind
    data: bytes
    epoch: Count | None = None
    """The one that its sender last announced."""
    number: Count = 0
    """The number of the frame that it carries, from 1 in each epoch; or 0."""
    frame: bytes = b""
    """That frame, if no earlier packet carried it."""


@dataclass(eq=False)
class Track:
    """What has been heard of one node in one epoch."""

    epoch: int | None = None
    """It is None until the node's hello is heard. Frames cannot be numbered without that."""
    frames: dict[int, LinePacket] = field(default_factory=dict)
    """The latest frames, keyed by number."""
    count: int = 0
    """How many frames were heard, up to the first that is missing."""
    is_lost: bool = False
    """A frame is missing for good, and no later one can be decoded without it."""
    vote: int = 0


class Overhearing:
    def __init__(self, wire: Wire, graph: Mapping[int, Sequence[int]], is_broadcast: bool) -> None:
        """Frames are numbered only if the nodes broadcast them in lock-step."""
        self._wire, self._graph, self._is_broadcast, self._joiner = wire, graph, is_broadcast, Joiner()
        self.tracks = {agent: Track() for agent in graph}

    def read(self, data: bytes, now: float) -> LinePacket:
        """Takes a packet that has passed its check. The piece that completes a long packet stands for the whole."""
        wire, heard = self._wire, self._wire.open(data)
        assert heard
        sender = heard.sender
        if heard.head == wire.piece and not (heard := wire.open(self._joiner.add(heard))):
            return LinePacket(now, sender, "piece", data, self.tracks[sender].epoch)
        if heard.head < wire.hello:
            return self._read_frame(heard, data, now)
        epoch = int.from_bytes(heard.body[:EPOCH_BYTES])
        if heard.head == wire.hello and epoch != self.tracks[sender].epoch:
            self.tracks[sender] = Track(epoch)
        kinds: dict[int, PacketKind] = {wire.hello: "hello", wire.told: "told", wire.checksum: "checksum"}
        return LinePacket(now, sender, kinds.get(heard.head, "piece"), data, self.tracks[sender].epoch)

    def _read_frame(self, heard: Heard, data: bytes, now: float) -> LinePacket:
        """In lock-step a frame is one of the last two, the next one, or the one after that if the next was lost."""
        sender, track = heard.sender, self.tracks[heard.sender]
        track.vote, number = heard.head, track.count + 2 - (track.count + 1 - count_of(heard.body)) % COUNT_MODULUS
        earlier = track.frames.get(number)
        # Neighbours that are all past the next frame have it, so nobody will ask for it again.
        is_passed = all(
            (other := self.tracks[j]).epoch == track.epoch and other.count > track.count + 1
            for j in self._graph[sender]
        )
        track.is_lost |= number < 1 or is_passed or (earlier is not None and earlier.frame != heard.body)
        if track.is_lost or track.epoch is None or not self._is_broadcast:
            return LinePacket(now, sender, "request" if heard.is_request else "unread", data, track.epoch)
        if earlier:
            return LinePacket(now, sender, "request" if heard.is_request else "repeat", data, track.epoch, number)
        is_late = number + 1 in track.frames
        kind: PacketKind = "request" if heard.is_request else "repeat" if is_late else "frame"
        track.frames[number] = LinePacket(now, sender, kind, data, track.epoch, number, heard.body)
        track.frames.pop(number - _KEPT_FRAMES, None)
        while track.count + 1 in track.frames:
            track.count += 1
        return track.frames[number]
