"""The lock by which a folder shows that its run is going. The system frees it when the process ends."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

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


def takes_lock(file: IO[bytes], exclusive: bool) -> bool:
    try:
        _lock(file, exclusive)
    except BlockingIOError:
        return False
    except OSError:  # Some network drives have no locks.
        pass
    return True


def is_being_written(path: Path) -> bool:
    with suppress(OSError), path.open("rb", buffering=0) as file:
        return not takes_lock(file, exclusive=False)
    return False
