"""Appends to the logs, and streams what survives in them. A rollback voids records; nothing is rewritten."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self

from ..protocol.arrays import Floats, Integers
from ..protocol.errors import InputError, PeerError
from ..protocol.frames import HEADER_FIELDS
from ..protocol.plan import Plan
from ..protocol.records import FORMAT_VERSION, MAGIC, Head, Kind, heads, pack_record, read_body, read_record
from ..protocol.window import WindowLog
from ..scenarios.graphs import Graph

_VOIDABLE = (Kind.WINDOW, Kind.SAMPLES)
_READER_SECONDS = 0.25
"""A reader holds the lock for a moment, to learn whether the run is going."""


@dataclass(frozen=True)
class Header:
    """The wire log's first record: all that set-up decided."""

    plan: Plan
    names: list[str]
    arcs: Integers
    weights: Floats
    """With `network.weight` applied."""
    features: dict[str, Any] | None
    positions: list[list[int]]
    smoothness: float
    """Σ m_i."""
    private: list[str | None]
    """The hash of each agent's rows, if they stay with it."""
    problem_hash: str

    def as_dict(self) -> dict[str, Any]:
        return {"format": FORMAT_VERSION, "frame_header": HEADER_FIELDS, **vars(self), "plan": self.plan.as_dict()}

    @classmethod
    def from_dict(cls, body: dict[str, Any]) -> Self:
        return cls(**{**{name: body[name] for name in cls.__annotations__}, "plan": Plan.from_dict(body["plan"])})

    @property
    def graph(self) -> Graph:
        return Graph(tuple(self.names), self.arcs, self.weights)


def _takes_lock(file: IO[bytes], exclusive: bool) -> bool:
    try:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # Some systems and network drives have no locks.
        pass
    return True


def is_being_written(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return not _takes_lock(file, exclusive=False)
    return False


class LogWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self.size = self._file.tell()

    def lock(self) -> None:
        """Keeps a second coordinator out of the folder."""
        deadline = time.monotonic() + _READER_SECONDS
        while not _takes_lock(self._file, exclusive=True):
            if time.monotonic() > deadline:
                self.close()
                raise InputError(f"{Path(self._file.name).parent} is still running. Stop it first.")
            time.sleep(0.01)

    def truncate(self, size: int) -> None:
        self._file.truncate(size)
        self.size = size

    def append(self, kind: Kind, *bodies: object) -> None:
        data = memoryview(b"".join([b"" if self.size else MAGIC, *(pack_record(kind, body) for body in bodies)]))
        written = 0
        try:
            while written < len(data):
                written += self._file.write(data[written:])
        except BaseException:
            self._file.truncate(self.size)  # Later records must not follow a torn one.
            raise
        self.size += written

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class LogReader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size if path.is_file() else 0

    def heads(self) -> Iterator[Head]:
        if self.size > len(MAGIC):
            with self.path.open("rb") as file:
                yield from heads(file, self.size)

    @cached_property
    def _voids(self) -> list[range]:
        return [range(body["offset"], head.offset) for head, body in self.records(Kind.ROLLBACK)]

    def survives(self, head: Head) -> bool:
        return head.kind not in _VOIDABLE or not any(head.offset in void for void in self._voids)

    def records(self, *kinds: Kind) -> Iterator[tuple[Head, Any]]:
        """Surviving or not. A torn record is left out."""
        if self.size:
            with self.path.open("rb") as file:
                for head in self.heads():
                    if head.kind in kinds:
                        try:
                            body = read_record(file, head)
                        except PeerError:
                            if self.is_torn(head):
                                return
                            raise
                        yield head, body

    def is_torn(self, head: Head) -> bool:
        """Whether neither this record nor any after it is intact, as when a crash cuts a write short."""
        with self.path.open("rb") as file:
            return not any(read_body(file, later)[1] for later in self.heads() if later.offset >= head.offset)

    def intact_size(self) -> int:
        """Where the first torn or damaged record starts."""
        if not self.size:
            return 0
        size = 0
        with self.path.open("rb") as file:
            for head in self.heads():
                if not read_body(file, head)[1]:
                    break
                size = head.end
        return size


class WireLog(LogReader):
    @cached_property
    def header(self) -> Header | None:
        """None if the run ended during set-up."""
        for _, body in self.records(Kind.HEADER):
            try:
                return Header.from_dict(body)
            except (KeyError, TypeError):
                raise PeerError("its header is not a qdpd header") from None
        return None

    def events(self) -> Iterator[tuple[Kind, Any]]:
        """WINDOW with every agent's log of one window; ROLLBACK with a voided log; EPOCH; CONTROL."""
        if self.header is None:
            return
        window: list[WindowLog] = []
        reached = 0
        for head, body in self.records(Kind.EPOCH, Kind.WINDOW, Kind.CONTROL):
            if head.kind != Kind.WINDOW:
                yield Kind(head.kind), body
            elif not self.survives(head):
                yield Kind.ROLLBACK, WindowLog.from_dict(body)
            else:
                window.append(log := WindowLog.from_dict(body))
                if (log.agent, log.start) != (len(window), reached):
                    raise PeerError(f"agent {len(window)}'s frames from round {reached} on are missing")
                if len(window) == self.header.plan.agents:
                    yield Kind.WINDOW, window
                    window, reached = [], log.end

    def windows(self) -> Iterator[list[WindowLog]]:
        return (body for kind, body in self.events() if kind == Kind.WINDOW)
