"""Deliveries, which turn a node's frames into packets, and the packets that arrive into decoded frames.

A delivery handles one outgoing stream, and the incoming streams from that stream's receivers. So an agent that
broadcasts has one delivery, and an agent with per-link streams has one for each neighbour. The delivery's class depends
on the medium, and on whether the agents wait for each other:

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
    """A packet that a lossless link would not have needed. The separate type lets such packets be counted."""


class RetransmitTiming(NamedTuple):
    """What a node must know of a lossy medium to time its retransmit requests."""

    timeout: float
    """A frame is overdue after this many seconds."""
    is_broadcast: bool = False
    """Whether every neighbour receives every packet."""
    loss: float = 0.0
    """The known packet loss rate. A higher rate allows more retransmit requests before the backoff begins."""
    may_duplicate: bool = False
    """Whether the medium itself may deliver a packet twice."""


@dataclass(frozen=True)
class Carrier:
    """What a node must know of the medium that carries its packets. The defaults describe a perfect medium."""

    timing: RetransmitTiming | None = None
    """Set if the medium may lose packets."""
    key: bytes | None = None
    """A key that identifies the run. Set if the medium may reorder or corrupt packets, or does not name the sender."""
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

    A reconnection may replay a sender's last two frames. These duplicates are detected by their 2-bit sequence numbers.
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
        """The last frame number that the neighbour acknowledged, and the highest that it sent; 0 if not tracked."""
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
        """Handles a packet, whose `sender` is None if unknown. Returns the sender if a frame is now ready to `take`."""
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
        """Recovers a frame's full sequence number from the low bits that start `body`. Only lossy media need this."""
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
        """Returns how many of this agent's steps the neighbour's values lag, beyond the one step usual in lock-step."""
        return 0.0

    def silence(self, step: int) -> int:
        """Returns how many steps have passed since the link was last known to work in both directions."""
        return 0

    def reset(self) -> None:
        """Resets all streams to their states before the first frame. The neighbours must reset theirs too."""
        for coder in self.coders:
            coder.reset()
        for queue in self.queues.values():
            queue.clear()

    def save(self) -> SavedLink:
        (decoder,) = self.decoders.values()
        return SavedLink(self.encoder.save(), decoder.save(), self.encoder.number, decoder.number)

    def restore(self, saved: Any) -> None:
        """Restores the result of `save`, given as plain data. A subclass's fields follow those of `SavedLink`."""
        link, (decoder,) = checked(saved[: len(SavedLink.__struct_fields__)], SavedLink), self.decoders.values()
        self.encoder.restore(link.outgoing, link.sent)
        decoder.restore(link.incoming, link.taken)


class SavedBufferedLink(SavedLink, frozen=True):
    queue: list[Received]


class Buffered(Delivery):
    """A delivery for asynchronous agents, whose checkpoint includes the frames received but not yet decoded.

    Lock-step agents need not save such frames, which belong to rounds after the checkpoint and so are sent again.
    """

    def save(self) -> SavedBufferedLink:
        return SavedBufferedLink(**asdict(super().save()), queue=list(self.queues[self.neighbours[0]]))

    def restore(self, saved: Any) -> None:
        super().restore(saved)
        self.queues[self.neighbours[0]].extend(checked(saved, SavedBufferedLink).queue)
