"""Decodes one link's logged frames, each from the state that its base left."""

from ..protocol.errors import PeerError
from ..protocol.frames import Unpacked
from ..protocol.stream import Coding, Stream
from ..store.by_link import LinkFrame


class Chain:
    def __init__(self, coding: Coding) -> None:
        self.codec, self._first = coding.schedule.later[0], Stream(coding)
        self.restart()

    def restart(self) -> None:
        self.latest, self.base = self._first, 0
        self._states: dict[int, Stream] = {}

    def before(self, frame: LinkFrame) -> Stream:
        if frame.base and frame.base not in self._states:
            raise PeerError(f"frame {frame.number} builds on frame {frame.base}, which the log lacks")
        return self._states[frame.base] if frame.base else self._first

    def read(self, frame: LinkFrame) -> Unpacked:
        stream = self.before(frame).fork()
        unpacked = stream.read(self.codec, frame.data)
        # Bases never go back, and numbers only when a link starts afresh.
        self._states = {number: each for number, each in self._states.items() if frame.base <= number < frame.number}
        self.latest = self._states[frame.number] = stream
        self.base = frame.base
        return unpacked
