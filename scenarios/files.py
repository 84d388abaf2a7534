"""Finds and opens input files, decodes their text, and formats names and counts for messages.

A file whose name says that it is compressed or an archive is unpacked, within the size limit.
"""

import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from ..protocol.errors import InputError, suggestion
from .schema import MAX_FILE_BYTES

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")

Notice: TypeAlias = Callable[[str], None]
"""A callback that tells the user what a reader skipped or had to guess."""
_COMPRESSIONS = {".gz": "gzip", ".tgz": "gzip", ".bz2": "bz2", ".xz": "xz"}
_PACKED_SUFFIXES = (*_COMPRESSIONS, ".zip", ".tar")
_SYSTEM_FILES = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)")
_UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".feather", ".pkl", ".h5", ".json", ".rds", ".rdata", ".dta")
_HEAD_BYTES, _MOST_LAYERS = 256, 3
_KEPT_BYTES = 2**27
"""Longer unpacked content is measured before it is loaded, so that a small archive cannot exhaust memory."""


def discard(text: str) -> None:
    """Serves as the `Notice` of a caller that shows no notices."""


def locate(name: str | Path, base: Path) -> Path:
    """Returns the path of a file that a scenario in the folder `base` names."""
    try:
        return base / Path(name).expanduser()
    except RuntimeError:  # A name such as "~$book.xlsx" is no user's home folder.
        return base / name


def read_bytes(path: Path, count: int = -1) -> bytes:
    """Reads `count` bytes, or all. Raises InputError unless the path is a regular file within the size limit."""
    try:
        if not path.exists():
            hint = suggestion(path.name, sorted(entry.name for entry in path.parent.glob("*")))
            raise InputError(f"{path} does not exist. {hint if hint.endswith('?') else 'Check the path.'}")
        if not path.is_file():
            kind = "a directory" if path.is_dir() else "not a regular file"
            raise InputError(f"{path} is {kind}. Name a file that holds the content.")
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(f"{path} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Use a smaller file.")
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None


def read_text(path: Path) -> str:
    return decode_text(str(path), read_bytes(path))


def decode_text(source: str, raw: bytes) -> str:
    """Returns the text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with every line ending as a newline."""
    text = "\x00"
    with suppress(UnicodeDecodeError):  # charset_normalizer would rank "Â°C" above "°C", and is slow to import.
        text = raw.decode()
    if "\x00" in text:
        from charset_normalizer import from_bytes

        text = str(from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf).best() or text)
    if "\x00" in text or _CONTROL.search(text, 0, 65536):
        raise InputError(
            f"{source} is not a text file. Save it as text, in UTF-8. If it is packed, end its name in .gz, .zip "
            "or the like."
        )
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sorts "site2" before "site10"."""
    parts: list[str | tuple[int, str]] = []
    for position, part in enumerate(re.split(r"([0-9]+)", name.casefold())):
        digits = part.lstrip("0")
        parts.append((len(digits), digits) if position % 2 else part)
    return parts, name


def listing(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Returns a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def some_rows(lines: Sequence[int]) -> str:
    """Returns a count of rows with the first few line numbers, for a notice: "2 rows (3, 6)"."""
    return f"{counted(len(lines), 'row')} ({', '.join(map(str, lines[:5]))}{', …' if len(lines) > 5 else ''})"


@dataclass(frozen=True)
class File:
    """An input file's content. As a string, it is the path to show in messages."""

    path: Path
    name: str
    """The name of the content, such as "rows.csv" for rows.csv.gz."""
    head: bytes
    unpacked: bytes | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.casefold()

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    def text(self) -> str:
        return decode_text(str(self), read_bytes(self.path) if self.unpacked is None else self.unpacked)

    def binary_format(self) -> str | None:
        """Returns "numpy", "parquet" or "workbook", or None for text. A known format that has no reader is refused."""
        suffix, start = self.suffix, self.head
        is_zip, is_binary = start.startswith(b"PK\x03\x04"), b"\x00" in start and not start.startswith(b"\xff\xfe")
        if suffix in (".npy", ".npz") or start.startswith(b"\x93NUMPY") or (is_zip and b".npy" in start):
            return "numpy"
        if suffix == ".parquet" or (start.startswith(b"PAR1") and is_binary):
            return "parquet"
        if is_binary and (suffix == ".mat" or start.startswith(b"MATLAB")):
            raise InputError(
                f"{self} is a MATLAB .mat file, which qdpd does not read. Save a matrix as CSV, with writematrix or "
                "scipy.io.loadmat and numpy.savetxt; or a MATPOWER case as a .m file, with savecase."
            )
        if suffix == ".json" or (is_binary and suffix in _UNREAD_SUFFIXES):
            raise InputError(f"{self}: qdpd does not read {suffix} files. Save it as CSV or .xlsx.")
        return "workbook" if is_zip or suffix in (".xlsx", ".xlsm") else None


def open_file(path: Path) -> File:
    file = File(path, path.name, read_bytes(path, _HEAD_BYTES))
    for _ in range(_MOST_LAYERS + 1):
        if file.suffix in (".7z", ".rar", ".zst", ".z"):
            raise InputError(f"{path}: qdpd does not read {file.suffix} files. Unpack it, and name the file inside.")
        if file.suffix not in _PACKED_SUFFIXES:
            return file
        fix = f"Download or pack it again. If it is unpacked already, take {file.suffix} off its name."
        with refusing(f"{path} is damaged or cut short, or is not a {file.suffix} file", fix):
            file = _unpack(file)
    raise InputError(f"{path} is packed over {_MOST_LAYERS} times. Unpack it, and name the file inside.")


@contextmanager
def refusing(fault: str, fix: str) -> Iterator[None]:
    """Turns any exception into an InputError, since the libraries raise many kinds for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{fault} ({error}). {fix}") from None


def open_archive(file: File, content: IO[bytes]) -> zipfile.ZipFile:
    """Opens a file whose format is a zip archive, such as .xlsx, unless its members are over the size limit."""
    archive = zipfile.ZipFile(content)
    _check_unpacked_size(file, sum(member.file_size for member in archive.infolist()))
    return archive


def _check_unpacked_size(file: File, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{file} unpacks to over {MAX_FILE_BYTES:,} bytes, which is the limit. Use a smaller file.")


def _unpack(file: File) -> File:
    """Removes the outermost layer of compression or archiving."""
    import fsspec

    with file.open() as packed:
        if file.suffix in _COMPRESSIONS:
            name = PurePosixPath(file.name).stem + (".tar" if file.suffix == ".tgz" else "")
            stream = fsspec.compression.compr[_COMPRESSIONS[file.suffix]](packed, mode="rb")
        else:
            archive = fsspec.filesystem(file.suffix[1:], fo=packed, skip_instance_cache=True)
            name = _only_member(file, archive.find("", detail=True))
            stream = archive.open(name)
        with stream:
            content = stream.read(_KEPT_BYTES)
            if len(content) == _KEPT_BYTES:
                size = len(content)
                while chunk := stream.read(2**20):
                    size += len(chunk)
                    _check_unpacked_size(file, size)
                stream.seek(0)
                content = stream.read(size)
    return File(file.path, name, content[:_HEAD_BYTES], content)


def _only_member(file: File, members: dict[str, dict[str, int]]) -> str:
    names = [name for name in members if not _SYSTEM_FILES.search(name)]
    if not names:
        raise InputError(f"{file} holds no file. Pack the file again, or name another.")
    if len(names) > 1:
        raise InputError(f"{file} holds {len(names):,} files: {listing(names)}. Unpack it, and name the one to read.")
    member = members[names[0]]
    if member.get("flag_bits", 0) & 1:
        raise InputError(f"{file} is encrypted. Unpack it with its password, and name the file inside.")
    # With other compression methods, zipfile does not limit how much a single read decompresses.
    if member.get("compress_type", zipfile.ZIP_STORED) not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{file} is zipped by a method other than Deflate. Unpack it, and name the file inside.")
    return names[0]
