"""Opens an input file, which may be compressed or alone in an archive. Its first bytes tell, not its name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..protocol.errors import InputError
from .limits import MAX_FILE_BYTES
from .text import decode_text, listing, read_bytes

_PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zip", ".tar", ".tgz")
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_UNSUPPORTED = {b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard", b"\x1f\x9d": "compress"}
_ZIPPED_FORMATS = (".xlsx", ".xlsm", ".xlsb", ".npz", ".ods", ".numbers")
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)")
_FAULTS = (OSError, EOFError, ValueError, RuntimeError, OverflowError)
_DAMAGE = (*_FAULTS, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_MOST_LAYERS = 3
_CHUNK_BYTES = 2**20
_KEPT_BYTES = 2**27
"""Past this, content is first measured and only then read, so that a bomb never fills the memory."""


@dataclass(frozen=True)
class File:
    path: Path
    name: str
    """Of the content: "rows.csv" for rows.csv.gz."""
    unpacked: bytes | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.casefold()

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.unpacked is None else len(self.unpacked)

    def head(self) -> bytes:
        return read_bytes(self.path, 512) if self.unpacked is None else self.unpacked[:512]

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    def text(self) -> str:
        return decode_text(str(self), read_bytes(self.path) if self.unpacked is None else self.unpacked)


def open_file(path: Path) -> File:
    file = File(path, path.name)
    for _ in range(_MOST_LAYERS + 1):
        try:
            inner = _unpack(file)
        except InputError:
            raise
        except _DAMAGE as error:
            raise _damaged(file, str(error)) from None
        if inner is None:
            return File(path, _bare_name(file.name), file.unpacked)
        file = inner
    raise InputError(f"{path} is packed over {_MOST_LAYERS} times. Unpack it, and name the file inside.")


def format_suffixes(name: str) -> str:
    """The part of a name that tells the format: ".svm.gz" of "rows.2024.svm.gz"."""
    bare = _bare_name(name)
    return PurePosixPath(bare).suffix + name[len(bare) :]


def _bare_name(name: str) -> str:
    while (suffix := PurePosixPath(name).suffix).casefold() in _PACKED_SUFFIXES:
        name = name.removesuffix(suffix)
    return name


def _damaged(file: File, cause: str) -> InputError:
    return InputError(f"{file} is damaged or cut short ({cause}). Download or pack it again.")


def _unpack(file: File) -> File | None:
    """What is one layer further in, or None if this is the content."""
    head = file.head()
    if opener := next((opener for mark, opener in _STREAMS.items() if re.match(mark, head)), None):
        with file.open() as packed, opener(packed) as stream:
            return File(file.path, _bare_name(file.name), _read_within_limit(file, stream))
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None if file.suffix in _ZIPPED_FORMATS else _unzip(file)
    if head[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in head[:257]:
        return _untar(file)
    for mark, program in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise InputError(f"{file} is packed with {program}. Unpack it, or pack it as .gz, .bz2, .xz or .zip.")
    # A browser may unpack a download and keep its name, so only bytes that are no text show damage.
    if file.suffix in _PACKED_SUFFIXES and re.search(rb"[\x01-\x08]", head) and not head.startswith(b"\x93NUMPY"):
        raise _damaged(file, f"it does not start as a {file.suffix} file does")
    return None


def _unzip(file: File) -> File | None:
    with file.open() as packed, zipfile.ZipFile(packed) as archive:
        members = [each for each in archive.infolist() if not (each.is_dir() or _CLUTTER.search(each.filename))]
        names = [member.filename for member in members]
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{file} is encrypted. Unpack it with its password, and name the file inside.")
        if "[Content_Types].xml" in names or (len(names) > 1 and all(name.endswith(".npy") for name in names)):
            return None  # a workbook or a .npz file under another name
        _check_alone(file, names)
        # zipfile puts no bound on what one read of another method's data unpacks to.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{file} is zipped by a method other than Deflate. Unpack it, and name the file inside.")
        _check_unpacked_size(file, members[0].file_size)
        with archive.open(members[0]) as stream:
            return File(file.path, names[0], _read_within_limit(file, stream))


def _untar(file: File) -> File:
    with file.open() as packed, tarfile.open(fileobj=packed, mode="r:") as archive:
        members = [each for each in archive if each.isfile() and not _CLUTTER.search(each.name)]
        _check_alone(file, [member.name for member in members])
        _check_unpacked_size(file, members[0].size)
        stream = archive.extractfile(members[0])
        assert stream
        return File(file.path, members[0].name, _read_within_limit(file, stream))


def _check_alone(file: File, names: Sequence[str]) -> None:
    if not names:
        raise InputError(f"{file} holds no file. Pack the file again, or name another.")
    if len(names) > 1:
        raise InputError(f"{file} holds {len(names):,} files: {listing(names)}. Unpack it, and name the one to read.")


def _check_unpacked_size(file: File, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{file} unpacks to over {MAX_FILE_BYTES:,} bytes, which is the limit. Use a smaller file.")


def _read_within_limit(file: File, stream: IO[bytes]) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        _check_unpacked_size(file, size)
        if size <= _KEPT_BYTES:
            chunks.append(chunk)
    if size <= _KEPT_BYTES:
        return b"".join(chunks)
    chunks.clear()
    stream.seek(0)
    return stream.read(size)
