"""Deliveries, which turn a node's values into packets, and the packets that arrive into decoded frames.

A delivery serves one stream that an agent sends, and the streams that come back from that stream's receivers. So an
agent that broadcasts has one delivery, and an agent whose links are separate streams has one for each neighbour. Which
kind it is depends on the medium, and on whether the agents wait for each other:

    Delivery          the medium neither loses nor reorders packets, so a packet is a bare frame
    Retransmitting    the medium may lose packets, and agents wait until every frame has arrived (retransmission.py)
    Acknowledged      agents do not wait, and the next frame replaces a lost one (acknowledged.py)
"""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from msgspec.structs import asdict

from ..coding.frames import COUNT_MODULUS, COUNT_SHIFT
from ..coding.stream import SavedStream, StreamCoder
from ..errors import PeerError
from ..serialization import Count, SavedState, checked

Packet: TypeAlias = tuple[Sequence[int], bytes]
"""The numbers of the agents that a packet is for, and its bytes."""
Received: TypeAlias = tuple[bytes, float]
"""A frame, and the time at which it arrived."""


class Retransmission(tuple[Sequence[int], bytes]):
    """A packet that a perfect link would not have needed. It has a type of its own so that it can be counted."""


class Timing(NamedTuple):
    """What a node must know of a lossy medium to time its retransmit requests."""

    timeout: float
    """A frame is overdue after this many seconds."""
    is_broadcast: bool = False
    """Every neighbour hears every packet."""
    loss: float = 0.0
    """The share of packets that is known to be lost. Requests that fail by such chance are no reason to back off."""
    may_duplicate: bool = False
    """The medium itself may deliver a packet twice."""


@dataclass(frozen=True)
class Carrier:
    """What a node must know of the medium that carries its packets. The default is a perfect one."""

    timing: Timing | None = None
    """Set if the medium may lose packets."""
    key: bytes | None = None
    """Set if it may also reorder or damage them, or does not name their senders. The key identifies this run."""
    piece_bytes: int | None = None
    """Set if frames must be split into pieces of at most this size."""


class SavedLink(SavedState, frozen=True):
    """The state of a delivery that serves one neighbour."""

    outgoing: SavedStream
    incoming: SavedStream
    sent: Count
    taken: Count


class Delivery:
    """Sends bare frames over a medium that neither loses nor reorders them. Its subclasses serve other media.

    After a reconnection such a medium may replay a sender's last two frames. Their 2-bit counts give them away.
    """

    def __init__(self, encoder: StreamCoder, decoders: dict[int, StreamCoder]) -> None:
        """`decoders` has an entry for each receiver of the encoder's stream."""
        self.encoder, self.decoders, self.neighbours = encoder, decoders, encoder.stream.receivers
        self.queues: dict[int, deque[Received]] = {sender: deque() for sender in decoders}
        """Each neighbour's frames that have arrived and are not yet decoded. On a one-way link there may be many."""
        self.arrived = Counter[int]()
        """How many intact packets came from each neighbour. It is kept only where packets may be lost."""
        self.on_drop: Callable[[int | None, int, bool], None] = lambda sender, size, is_duplicate: None
        self.acknowledged = self.newest = 0
        """The numbers of the last frame that the neighbour acknowledged, and of its newest frame; 0 if not tracked."""
        self._most_bytes = max((decoder.schedule.most_bytes for decoder in decoders.values()), default=0)

    @property
    def coders(self) -> list[StreamCoder]:
        return [self.encoder, *self.decoders.values()]

    def prepare(self, step: int) -> bool:
        """Prepares the encoder for this step. If it returns False, the node sends only `retransmissions`."""
        return True

    def send(self, frame: bytes, now: float) -> list[Packet]:
        """Returns the packets for the frame that the encoder has just written."""
        return [(self.neighbours, frame)]

    def receive(self, data: bytes, sender: int | None, now: float) -> int | None:
        """Accepts any packet, and its sender if the medium knows it. If a frame is then ready, returns whose it is."""
        if sender not in self.queues or not data or len(data) > self._most_bytes:
            self.on_drop(sender, len(data), False)
            return None
        queue = self.queues[sender]
        if behind := (self.decoders[sender].number + len(queue) - (data[0] >> COUNT_SHIFT)) % COUNT_MODULUS:
            self.on_drop(sender, len(data), behind <= 2)
            return None
        queue.append((data, now))
        return sender

    def whole_number(self, body: bytes) -> int:
        """Works out a frame's number from the low bits that start a packet's body, if the medium may lose packets."""
        raise NotImplementedError

    def take(self, sender: int, step: int) -> Received | None:
        """Decodes the sender's next frame, and returns it. Returns None if none has arrived, or it was malformed."""
        if not (queue := self.queues[sender]):
            return None
        received = queue.popleft()
        try:
            self.decoders[sender].read(received[0])
        except PeerError:
            self.refuse(sender, received[0])
            return None
        return received

    def refuse(self, sender: int, frame: bytes) -> None:
        """Drops a malformed frame, and any later ones, which cannot be decoded without it."""
        self.queues[sender].clear()
        self.on_drop(sender, len(frame), False)

    @property
    def next_time(self) -> float | None:
        """When `retransmissions` will next have something to send."""
        return None

    def retransmissions(self, now: float) -> list[Packet]:
        return []

    def delay(self, step: int) -> float:
        """Returns by how many of the agent's steps the neighbour's values lag, beyond the one step of lock-step."""
        return 0.0

    def silence(self, step: int) -> int:
        """Returns for how many steps the link has not been known to work in both directions."""
        return 0

    def reset(self) -> None:
        """Goes back to before the first frame. The neighbours must do the same."""
        for coder in self.coders:
            coder.reset()
        for queue in self.queues.values():
            queue.clear()

    def save(self) -> SavedLink:
        """Returns the state of a delivery that serves one neighbour."""
        (decoder,) = self.decoders.values()
        return SavedLink(self.encoder.save(), decoder.save(), self.encoder.number, decoder.number)

    def restore(self, saved: Any) -> None:
        """Takes what `save` gave, as plain data. A subclass adds its own fields after those of `SavedLink`."""
        link, (decoder,) = checked(saved[: len(SavedLink.__struct_fields__)], SavedLink), self.decoders.values()
        self.encoder.restore(link.outgoing, link.sent)
        decoder.restore(link.incoming, link.taken)


class SavedBufferedLink(SavedLink, frozen=True):
    queue: list[Received]


class Buffered(Delivery):
    """Serves agents that do not wait, whose checkpoints must hold the frames that are not yet decoded.

    In lock-step those frames belong to rounds after the checkpoint, and so are sent again.
    """

    def save(self) -> SavedBufferedLink:
        return SavedBufferedLink(**asdict(super().save()), queue=list(self.queues[self.neighbours[0]]))

    def restore(self, saved: Any) -> None:
        super().restore(saved)
        self.queues[self.neighbours[0]].extend(checked(saved, SavedBufferedLink).queue)
