"""The folder that a report goes to. A report that fails leaves nothing of its own there."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ...protocol.errors import InputError
from ...store.folder import claim_folder
from ..figures.saving import check_replaceable, unwritten

PAGE, FIGURES = "report.html", "report-figures"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def destination(paths: Sequence[Path], out: Path | None) -> Iterator[Path]:
    """Refuses before anything is drawn. Only an earlier report is ever replaced."""
    is_new = out is None and len(paths) > 1
    folder = _new_folder() if is_new else out or paths[0]
    made = [path for path in (folder / FIGURES, folder, *folder.parents) if not os.path.lexists(path)]
    try:
        _prepare(folder)
        yield folder
    except BaseException:
        with suppress(OSError):
            if is_new:
                (folder / PAGE).unlink()
        for path in made + [folder] * is_new:
            with suppress(OSError):
                path.rmdir()
        raise


def _new_folder() -> Path:
    try:
        return claim_folder(None, "report", PAGE)
    except InputError as error:
        if isinstance(cause := error.__context__, OSError) and cause.errno in _NO_ROOM:
            raise unwritten(Path("runs"), cause) from None
        raise


def _prepare(folder: Path) -> None:
    try:
        check_replaceable([folder / PAGE], folder)
        (folder / FIGURES).mkdir(parents=True, exist_ok=True)
        if not all(os.access(path, os.W_OK) for path in (folder, folder / FIGURES)):
            raise PermissionError(errno.EACCES, "it is read-only")
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise unwritten(folder, error) from None
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None
