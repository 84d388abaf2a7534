"""Compares what each link's receiver decoded with what its sender sent. The coordinator and `--verify` both do this.

A receiver of a broadcast reports only a count and a checksum, which must match the sender's frames of the same window.
If each link is a separate stream, both ends list their frames. An asynchronous receiver may *take* (decode) a frame in
a later window than it was sent in, or even in an earlier one if the clocks differ. So each end's entries are kept until
the other end's log has caught up.
"""

import zlib
from collections.abc import Collection
from dataclasses import dataclass, field

from ...protocol.errors import PeerError
from ..log.window import Window
from .streams import FrameTable, LoggedFrame, RunStreams, taken_frames

_MOST_SEARCHED_BYTES = 8192


class Mismatch(PeerError):
    """The two ends of a link disagree about its frames."""

    def __init__(self, sender: int, receiver: int, message: str) -> None:
        self.sender, self.receiver = sender, receiver
        super().__init__(message)


@dataclass
class _OpenEntries:
    """The entries of one link that the other end's log has not yet confirmed."""

    sent: dict[int, tuple[int, bytes]] = field(default_factory=dict)
    """The base and the bytes of each frame that may still be taken, keyed by number."""
    taken: set[int] = field(default_factory=set)
    """The numbers of the frames that were taken, and may still serve as a base."""
    unmatched: list[LoggedFrame] = field(default_factory=list)
    """Frames that were taken, and are not yet in the sender's log."""
    unfounded: list[LoggedFrame] = field(default_factory=list)
    """Frames that were sent, and whose base is not yet in the receiver's log."""
    first_sent: int | None = None
    first_taken: int | None = None
    """This and `first_sent` are the lowest frame numbers seen at each end. Earlier frames cannot be checked."""

    def add(self, sent: list[LoggedFrame], taken: list[LoggedFrame], last_sent: int, last_taken: int) -> str | None:
        """Adds one window's entries. Returns a description of the first mismatch, or None."""
        if self.first_sent is None or self.first_taken is None:
            self.first_sent = sent[0].number if sent else last_sent + 1
            self.first_taken = taken[0].number if taken else last_taken + 1
        self.sent |= {frame.number: (frame.base, frame.data) for frame in sent}
        self.taken |= {frame.number for frame in taken}
        claims, dependents = self.unmatched + taken, self.unfounded + sent
        for frame in claims:
            if self.first_sent <= frame.number <= last_sent and self.sent.get(frame.number) != (frame.base, frame.data):
                return f"round {frame.round}: frame {frame.number} was not taken as it was sent"
        for frame in dependents:
            if self.first_taken <= frame.base <= last_taken and frame.base not in self.taken:
                return f"round {frame.round}: frame {frame.number} builds on {frame.base}, which was never taken"
        self.unmatched = [frame for frame in claims if frame.number > last_sent]
        self.unfounded = [frame for frame in dependents if frame.base > last_taken]
        self.sent = {number: frame for number, frame in self.sent.items() if number > last_taken}
        if sent:
            self.taken = {number for number in self.taken if number >= sent[-1].base or self.unfounded}
        return None


class Crosscheck:
    def __init__(self, streams: RunStreams) -> None:
        self._streams = streams
        self._links: list[tuple[int, int, int]] = [
            (sender, receiver, stream)
            for (sender, receiver), stream in zip(streams.links.tolist(), streams.of_link.tolist(), strict=True)
        ]
        self._open: dict[tuple[int, int], _OpenEntries] = {}
        self.is_consistent = True
        """Whether the last window ended in a consistent cut: no agent had received what its neighbour had not sent."""

    def restart(self, agents: Collection[int]) -> None:
        """Forgets the links of these agents, which will number their frames from 1 again."""
        self._open = {link: entries for link, entries in self._open.items() if set(link).isdisjoint(agents)}

    def add(self, window: Window) -> None:
        """Checks the next window. Raises Mismatch if a link's ends disagree, and PeerError if it is malformed."""
        sent, taken = self._streams.sent(window), taken_frames(window)
        self._compare_checksums(window, sent, taken)
        if not (taken and window.by_link):
            return
        outgoing, incoming = window.by_link.outgoing.tolist(), window.by_link.incoming.tolist()
        self.is_consistent = not window.absent
        for link, (sender, receiver, stream) in enumerate(self._links):
            if sender in window.absent or receiver in window.absent:
                continue
            (_, _, last_sent, acknowledged), (last_taken, newest) = outgoing[stream], incoming[link]
            entries = self._open.setdefault((sender, receiver), _OpenEntries())
            if problem := entries.add(list(sent.of(stream)), list(taken.of(link)), last_sent, last_taken):
                raise Mismatch(sender, receiver, f"link {sender}:{receiver}, {problem}")
            self.is_consistent &= max(newest, last_taken) <= last_sent and acknowledged <= last_taken

    def _compare_checksums(self, window: Window, sent: FrameTable, taken: FrameTable | None) -> None:
        """Compares each receiver's own count and checksum with the frames that the log has for its link."""
        table, links = taken or sent, window.delivered
        firsts, starts = table.first_frames.tolist(), table.first_bytes[table.first_frames].tolist()
        counted = zip(links.frames.tolist(), links.sizes.tolist(), links.frames_crcs.tolist(), strict=True)
        for link, (frames, size, crc) in enumerate(counted):
            sender, receiver, stream = self._links[link]
            place = link if taken else stream
            count, data = firsts[place + 1] - firsts[place], table.data[starts[place] : starts[place + 1]]
            if (count, len(data), zlib.crc32(data)) == (frames, size, crc):
                continue
            when = f"rounds {window.start} to {window.end - 1}"
            if (count, len(data)) != (frames, size):
                logged = f"the log has {count} frames in {len(data)} bytes"
                what = f"{logged}, and agent {receiver} received {frames} in {size}"
            elif flipped := _flipped_bit(list(table.of(place)), crc):
                when, what = f"round {flipped[0]}", f"bit {flipped[1]} is not what agent {receiver} received"
            else:
                what = f"the frames are not those that agent {receiver} received"
            raise Mismatch(sender, receiver, f"{self._streams.all[stream].name}, {when}: {what}")

    def finish(self) -> None:
        """At the log's end, raises Mismatch for a frame that was taken and is in no sender's log."""
        for (sender, receiver), entries in self._open.items():
            for frame in entries.unmatched:
                problem = f"round {frame.round}: frame {frame.number} was taken, and never sent"
                raise Mismatch(sender, receiver, f"link {sender}:{receiver}, {problem}")


def _flipped_bit(frames: list[LoggedFrame], crc: int) -> tuple[int, int] | None:
    """Searches for a single flipped bit that explains a wrong checksum. Returns its round and index in its frame."""
    data = bytearray(b"".join(frame.data for frame in frames))
    if len(data) > _MOST_SEARCHED_BYTES:
        return None
    places = ((frame.round, bit) for frame in frames for bit in range(8 * len(frame.data)))
    for position, place in enumerate(places):
        data[position // 8] ^= 0x80 >> position % 8
        if zlib.crc32(data) == crc:
            return place
        data[position // 8] ^= 0x80 >> position % 8
    return None
