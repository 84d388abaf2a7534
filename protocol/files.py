"""Writes files so that a crash or a full disk leaves the old content or the new, and never a part of either."""

import os
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_BUSY_SECONDS = 5.0 if sys.platform == "win32" else 0.0
"""How long to retry a rename. Windows refuses to replace a file while a reader or a virus scanner has it open."""


def write_atomically(path: Path, data: bytes | list[bytes | memoryview], mode: int = 0o666) -> None:
    write_all_or_none({path: data}, mode)


def write_all_or_none(files: Mapping[Path, bytes | list[bytes | memoryview]], mode: int = 0o666) -> None:
    """Writes every file to a temporary name, and renames them in order only once all are safely on disk."""
    drafts = {path: path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp") for path in files}
    try:
        for path, data in files.items():
            with open(drafts[path], "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.writelines(data if isinstance(data, list) else [data])
                file.flush()
                os.fsync(file.fileno())  # Some file systems report a full disk only at this point.
        for path, draft in drafts.items():
            _replace(draft, path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def remove_drafts(path: Path) -> None:
    """Removes the temporary files that a crash during `write_atomically` left beside this file."""
    for draft in path.parent.glob(f".{path.name}.*.tmp"):
        draft.unlink(missing_ok=True)


def _replace(draft: Path, path: Path) -> None:
    deadline = time.monotonic() + _BUSY_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(0.02)
    draft.replace(path)
