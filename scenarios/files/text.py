"""Finds input files, decodes their text, and formats names and counts for messages."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from ...protocol.errors import InputError, suggestion
from ..schema import MAX_FILE_BYTES

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")

Notice: TypeAlias = Callable[[str], None]
"""A callback that tells the user what a reader skipped or had to guess."""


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
