"""Writes and reads a run folder's append-only logs.

A log is a magic line and then records: a length (4 bytes), a CRC-32 (4), a kind (1) and a msgpack body. Nothing is ever
rewritten, since a rollback is a record that voids earlier ones. The writer holds a lock on the log, by which others can
tell that the run is still going. The system releases it when the process ends.
"""

import os
import struct
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

from msgspec import Struct

from ..protocol.errors import InputError, PeerError
from ..protocol.serialization import Count, checked, encode, loads

MAGIC = b"qdpd log\n"
FORMAT_VERSION = 3
_HEAD = struct.Struct("<IIB")


class Kind(IntEnum):
    """A body that changes its form gets a new kind, so that an old log can be continued. 1 and 3 are retired."""

    EPOCH = 2
    ROLLBACK = 4
    SAMPLES = 5
    CHECKPOINT = 6
    CONTROL = 7
    HEADER = 8
    WINDOW = 9
    PACKETS = 10


_VOIDABLE = (Kind.WINDOW, Kind.SAMPLES)
_READER_SECONDS = 0.25
"""A reader holds the lock for a moment, to learn whether the run is going."""


class Rollback(Struct, frozen=True):
    """Voids the windows and samples from byte `offset` of its own file up to itself."""

    round: Count
    offset: Count


class Head(NamedTuple):
    """Where a record starts, and what its first nine bytes say."""

    offset: int
    length: int
    crc: int
    kind: int

    @property
    def end(self) -> int:
        return self.offset + _HEAD.size + self.length


def pack_record(kind: Kind, body: object) -> bytes:
    data = encode(body)
    return _HEAD.pack(len(data), zlib.crc32(data, kind), kind) + data


def heads(file: BinaryIO, size: int, offset: int = len(MAGIC)) -> Iterator[Head]:
    """The records that lie whole within `size` bytes. A crash may leave a torn one after them."""
    file.seek(0)
    if file.read(len(MAGIC)) != MAGIC:
        raise PeerError("it does not start as a qdpd log does")
    while offset + _HEAD.size <= size:
        file.seek(offset)
        head = Head(offset, *_HEAD.unpack(file.read(_HEAD.size)))
        # No record is empty, but a file system may leave zeros where a crash cut a write short.
        if head.end > size or not head.length:
            return
        yield head
        offset = head.end


def read_body(file: BinaryIO, head: Head) -> tuple[bytes, bool]:
    """The record's bytes, and whether they match its checksum."""
    file.seek(head.offset + _HEAD.size)
    data = file.read(head.length)
    return data, zlib.crc32(data, head.kind) == head.crc


def read_record(file: BinaryIO, head: Head) -> Any:
    data, intact = read_body(file, head)
    if not intact:
        raise PeerError(f"the record at byte {head.offset} fails its checksum")
    return loads(data)


if sys.platform == "win32":
    import msvcrt

    _FAR_BYTE = 2**40
    """Windows lets nobody else read a locked byte, so it lies beyond the end of any log."""

    def _lock(file: IO[bytes], exclusive: bool) -> None:
        place = file.tell()
        file.seek(_FAR_BYTE)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            if not exclusive:  # There are no shared locks, so a reader lets go at once.
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
        finally:
            file.seek(place)

else:
    import fcntl

    def _lock(file: IO[bytes], exclusive: bool) -> None:
        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)


def _try_lock(file: IO[bytes], exclusive: bool) -> bool:
    try:
        _lock(file, exclusive)
    except BlockingIOError:
        return False
    except OSError:  # Some network drives have no locks.
        pass
    return True


def is_being_written(path: Path) -> bool:
    with suppress(OSError), path.open("rb", buffering=0) as file:
        return not _try_lock(file, exclusive=False)
    return False


class LogWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self.size = self._file.tell()

    def lock(self) -> None:
        """Keeps a second coordinator out of the folder."""
        deadline = time.monotonic() + _READER_SECONDS
        while not _try_lock(self._file, exclusive=True):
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
        """Whether no later rollback voids this record."""
        return head.kind not in _VOIDABLE or not any(head.offset in void for void in self._voids)

    def records(self, *kinds: int) -> Iterator[tuple[Head, Any]]:
        """Yields the records of these kinds, voided ones too. A torn record at the end is left out."""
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
        """Returns the offset of the first torn or damaged record, or else the end of the last one."""
        if not self.size:
            return 0
        size = 0
        with self.path.open("rb") as file:
            for head in self.heads():
                if not read_body(file, head)[1]:
                    break
                size = head.end
        return size
