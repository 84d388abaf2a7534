"""Turns records into msgpack and back, with extension types for NumPy arrays and for integers beyond 64 bits.

Reading builds only plain data and the record type that the caller names, so bytes from a socket or a file can run no
code. A Struct is written under its fields' encoded names. To rename a field without changing the format, keep its old
name as `msgspec.field(name="old")`.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeAlias, TypeVar, get_args

import msgpack
import msgspec
import numpy as np
from msgspec import Meta, Struct

from .errors import PeerError

Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Chunk: TypeAlias = bytes | memoryview
T = TypeVar("T")

_ARRAY, _LONG_INTEGER = 1, 2
_BUFFER_BYTES = 1024
"""The packer's initial buffer size. It grows as needed; msgpack's default is slow to allocate for small messages."""
_LONG_BYTES = 2**16
"""From this size on, msgpack stores a value's length in four bytes, which is the form that `_chunks` writes."""
_NUMERIC = frozenset(np.dtype(code).newbyteorder("<").str for code in "?bBhHiIqQefdFD")


class SavedState(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True, gc=False):
    """A part of a checkpoint. It is stored as the list of its fields, so a new field goes last and needs a default."""


@dataclass(frozen=True, eq=False)
class Record(Mapping[str, Any]):
    """A result whose fields and properties can be read as attributes, or as keys like those of its JSON form."""

    def _keys(self) -> list[str]:
        properties = [key for key, value in vars(type(self)).items() if isinstance(value, property)]
        return [key for key in (*self.__dataclass_fields__, *properties) if not key.startswith("_")]

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys():
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys())

    def __len__(self) -> int:
        return len(self._keys())


@cache
def _stored_as(dtype: np.dtype[Any]) -> str | None:
    name = dtype.newbyteorder("<").str
    return name if name in _NUMERIC else None


def _bytes_of(array: np.ndarray[Any, Any], dtype: str) -> memoryview:
    return array.astype(dtype, copy=False).ravel().view(np.uint8).data


def _extend(value: object) -> object:
    if isinstance(value, np.ndarray) and (dtype := _stored_as(value.dtype)):
        data = _bytes_of(value, dtype)
        content = msgpack.Packer(buf_size=len(data) + _BUFFER_BYTES).pack([dtype, value.shape, data])
        return msgpack.ExtType._make((_ARRAY, content))  # `_make` skips the constructor's slow checks.
    if isinstance(value, SavedState):
        return msgspec.structs.astuple(value)
    if isinstance(value, int):
        return msgpack.ExtType(_LONG_INTEGER, value.to_bytes(value.bit_length() // 8 + 1, signed=True))
    return _number(value)


def _number(value: object) -> object:
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not a number, text, an array, or a list or dict of those")


def _extension(code: int, data: bytes) -> object:
    if code == _LONG_INTEGER:
        return int.from_bytes(data, signed=True)
    dtype, shape, content = msgpack.unpackb(data)
    if code != _ARRAY or dtype not in _NUMERIC:
        raise ValueError("unknown extension type")
    return np.frombuffer(content, dtype).reshape(shape).copy()


def dumps(value: object) -> bytes:
    """Encodes plain data and saved states. Any other object raises TypeError, since `loads` could not restore it."""
    packed: bytes = msgpack.Packer(default=_extend, buf_size=_BUFFER_BYTES).pack(value)
    return packed


def loads(data: Chunk) -> Any:
    """Decodes to plain data, in which tuples have become lists. Raises PeerError if the bytes are malformed."""
    try:
        return msgpack.unpackb(data, ext_hook=_extension, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise PeerError(f"not valid msgpack ({type(error).__name__})") from error


def _plain(record: object) -> object:
    return msgspec.to_builtins(record, builtin_types=(bytes, np.ndarray), enc_hook=_number)


def encode(record: object) -> bytes:
    """Encodes a Struct or a dataclass, which `decode` restores."""
    return dumps(_plain(record))


def encode_in_chunks(record: object) -> list[Chunk]:
    """Returns the same bytes as `encode`, but in chunks, so that long arrays and byte strings need not be copied."""
    return list(_chunks(_plain(record), msgpack.Packer(default=_extend, buf_size=_BUFFER_BYTES)))


def _chunks(value: object, packer: Any) -> Iterator[Chunk]:
    """In msgpack, 0xC6 starts a long byte string, 0xC9 a long extension, and 0x93 a list of three."""
    if isinstance(value, dict):
        yield packer.pack_map_header(len(value))
        yield from (chunk for pair in value.items() for item in pair for chunk in _chunks(item, packer))
    elif isinstance(value, list) and value and isinstance(value[0], bytes) and len(value[0]) >= _LONG_BYTES:
        yield packer.pack_array_header(len(value))
        yield from (chunk for item in value for chunk in _chunks(item, packer))
    elif isinstance(value, bytes) and len(value) >= _LONG_BYTES:
        yield from (struct.pack(">BI", 0xC6, len(value)), value)
    elif isinstance(value, np.ndarray) and value.nbytes >= _LONG_BYTES and (dtype := _stored_as(value.dtype)):
        head = b"\x93" + packer.pack(dtype) + packer.pack(value.shape) + struct.pack(">BI", 0xC6, value.nbytes)
        yield from (struct.pack(">BIB", 0xC9, len(head) + value.nbytes, _ARRAY), head, _bytes_of(value, dtype))
    else:
        yield packer.pack(value)


@cache
def _scalar_of(declared: Any) -> Any:
    (scalar,) = get_args(get_args(declared)[-1]) or get_args(declared)[-1:]
    return scalar


def _array(declared: Any, value: object) -> object:
    scalar = _scalar_of(declared)
    if not isinstance(value, np.ndarray) or value.dtype.type is not scalar:
        raise TypeError(f"Expected an array of {scalar.__name__}")
    return value


def checked(plain: object, kind: type[T]) -> T:
    """Converts plain data to a record of this type. Raises PeerError if any field is missing or invalid."""
    try:
        return msgspec.convert(plain, kind, dec_hook=_array, builtin_types=(bytes,))
    except (msgspec.ValidationError, OverflowError, RecursionError) as error:
        raise PeerError(str(error).replace("`", "'")[:200]) from None


def decode(data: bytes, kind: type[T]) -> T:
    """Decodes a record of this type. Raises PeerError if the bytes hold anything else."""
    return checked(loads(data), kind)


Positive: TypeAlias = Annotated[float, Meta(gt=0, le=1e300)]
NonNegative: TypeAlias = Annotated[float, Meta(ge=0, le=1e300)]
Finite: TypeAlias = Annotated[float, Meta(ge=-1e300, le=1e300)]
Fraction: TypeAlias = Annotated[float, Meta(gt=0, le=1)]

Keys: TypeAlias = dict[str, bool | int | float | str | list[float] | None]
"""The values of a part's parameters, as plans and messages carry them."""


class Parameters(Struct, frozen=True, kw_only=True):
    """The base class of a method's, cost's or range's parameters. Each field becomes a scenario key.

    A field with no default is "auto" for a method, whose tuning rule sets it, and is required for a cost or a range.
    """
