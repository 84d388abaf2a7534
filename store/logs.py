"""Appends to the logs, and streams what survives in them. A rollback voids records; nothing is rewritten."""

import os
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from ..protocol.errors import InputError, PeerError
from ..protocol.serialization import checked
from .bodies import Rollback
from .locks import takes_lock
from .records import MAGIC, Head, Kind, heads, pack_record, read_body, read_record

_VOIDABLE = (Kind.WINDOW, Kind.SAMPLES)
_READER_SECONDS = 0.25
"""A reader holds the lock for a moment, to learn whether the run is going."""


class LogWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self.size = self._file.tell()

    def lock(self) -> None:
        """Keeps a second coordinator out of the folder."""
        deadline = time.monotonic() + _READER_SECONDS
        while not takes_lock(self._file, exclusive=True):
            if time.monotonic() > deadline:
                self.close()
                raise InputError(f"{Path(self._file.name).parent} is still running. Stop it first.")
            time.sleep(0.01)

    def truncate(self, size: int) -> None:
        self._file.truncate(size)
        self.size = size

    def append(self, kind: Kind, body: object) -> None:
        data = memoryview((b"" if self.size else MAGIC) + pack_record(kind, body))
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
        return [range(checked(body, Rollback).offset, head.offset) for head, body in self.records(Kind.ROLLBACK)]

    def survives(self, head: Head) -> bool:
        return head.kind not in _VOIDABLE or not any(head.offset in void for void in self._voids)

    def records(self, *kinds: int) -> Iterator[tuple[Head, Any]]:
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
