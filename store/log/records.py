"""Writes and reads a run folder's append-only logs.

A log is a magic line followed by records: a length (4 bytes), a CRC-32 (4), a kind (1) and a msgpack body. Nothing is
rewritten: a rollback is itself a record, which voids earlier ones. The writer locks the log, which tells other
processes that the run is still going. The operating system releases the lock when the writer's process ends.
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
from typing import IO, Any, NamedTuple

from msgspec import Struct

from ...protocol.errors import InputError, PeerError
from ...protocol.serialization import Chunk, Count, checked, encode_in_chunks, loads

MAGIC = b"qdpd log\n"
FORMAT_VERSION = 3
_HEAD = struct.Struct("<IIB")
_ONE_WRITE_BYTES = 2**20


class Kind(IntEnum):
    """A record's type. A changed body gets a new number, so that old logs can be continued. 1 and 3 are retired."""

    EPOCH = 2
    ROLLBACK = 4
    SAMPLES = 5
    CHECKPOINT = 6
    CONTROL = 7
    HEADER = 8
    WINDOW = 9
    PACKETS = 10
    LINE = 11


_READER_SECONDS = 0.25
"""How long a writer waits for the lock, which a reader takes briefly to test whether the run is still going."""


class Rollback(Struct, frozen=True):
    """Voids the window and sample records between byte `offset` and this record, in the same file."""

    round: Count
    offset: Count


class Entry(NamedTuple):
    """One undecoded record, which occupies the bytes from `offset` up to `end` of its file."""

    offset: int
    end: int
    kind: int
    data: bytes
    is_intact: bool
    """Whether the data matches its checksum."""


def pack_record(kind: Kind, body: object) -> list[Chunk]:
    """Returns the record's bytes in pieces, since joining them would double the memory that a checkpoint takes."""
    pieces, crc = encode_in_chunks(body), int(kind)
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
    return [_HEAD.pack(sum(map(len, pieces)), crc, kind), *pieces]


if sys.platform == "win32":
    import msvcrt

    _FAR_BYTE = 2**40
    """The byte that is locked. Windows blocks reads of a locked byte, so this one lies beyond the end of any log."""

    def _lock(file: IO[bytes], exclusive: bool) -> None:
        place = file.tell()
        file.seek(_FAR_BYTE)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            if not exclusive:  # Windows has no shared locks, so a reader unlocks at once.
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
        pieces = [b"" if self.size else MAGIC, *pack_record(kind, body)]
        try:
            for rest in pieces if sum(map(len, pieces)) > _ONE_WRITE_BYTES else [b"".join(pieces)]:
                while rest:
                    rest = memoryview(rest)[self._file.write(rest) :]
        except BaseException:
            self._file.truncate(self.size)  # Later records must not follow a torn one.
            raise
        self.size = self._file.tell()

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class LogReader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size if path.is_file() else 0

    def entries(self, *kinds: int, offset: int = len(MAGIC)) -> Iterator[Entry]:
        """Yields the complete records within the first `size` bytes. If `kinds` are given, only those are read."""
        if self.size <= offset:
            return
        with self.path.open("rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise PeerError("it does not start as a qdpd log does")
            while offset + _HEAD.size <= self.size:
                file.seek(offset)
                length, crc, kind = _HEAD.unpack(file.read(_HEAD.size))
                # No record is empty, but a file system may leave zeros where a crash cut a write short.
                if (end := offset + _HEAD.size + length) > self.size or not length:
                    return
                if kind in kinds or not kinds:
                    data = file.read(length)
                    yield Entry(offset, end, kind, data, zlib.crc32(data, kind) == crc)
                offset = end

    def records(self, *kinds: int, offset: int = len(MAGIC)) -> Iterator[tuple[Entry, Any]]:
        """Yields these kinds of record with their decoded bodies, even if voided. A half-written end is skipped."""
        for entry in self.entries(*kinds, offset=offset):
            if not entry.is_intact and self.is_torn(entry):
                return
            if not entry.is_intact:
                raise PeerError(f"the record at byte {entry.offset} fails its checksum")
            yield entry, loads(entry.data)

    @cached_property
    def _voids(self) -> list[range]:
        return [range(checked(body, Rollback).offset, entry.offset) for entry, body in self.records(Kind.ROLLBACK)]

    def survives(self, entry: Entry) -> bool:
        """Tells whether this window or sample record is still valid, because no later rollback voids it."""
        return not any(entry.offset in void for void in self._voids)

    def is_torn(self, damaged: Entry) -> bool:
        """Tells whether a damaged record has no intact one after it, as when a crash interrupts the last write."""
        return not any(later.is_intact for later in self.entries(offset=damaged.end))

    def intact_part(self) -> tuple[int, Entry | None]:
        """Returns the length of the log's intact prefix, and the damaged record after it if that one is complete."""
        size = 0
        for entry in self.entries():
            if not entry.is_intact:
                return size, entry
            size = entry.end
        return size, None
