"""A log is a magic line and then records: length (4 bytes), CRC-32 (4), kind (1), and a msgpack body."""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, BinaryIO, NamedTuple

from ..protocol.errors import PeerError
from ..protocol.serialization import encode, loads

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


class Head(NamedTuple):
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
