"""Chooses how agent processes start on this machine."""

import os
import sys

from ...protocol.errors import InputError
from .forking import ForkLauncher
from .launching import LocalLauncher
from .spawning import SpawnLauncher


def launcher_kind() -> type[LocalLauncher]:
    """On macOS, some system libraries do not survive a fork."""
    can_fork = hasattr(os, "fork")
    start = os.environ.get("QDPD_START") or ("fork" if can_fork and sys.platform != "darwin" else "spawn")
    if start != "spawn" and not (start == "fork" and can_fork):
        raise InputError(f"The variable QDPD_START is {start!r}. Set it to {'fork or ' * can_fork}spawn, or remove it.")
    return ForkLauncher if start == "fork" else SpawnLauncher
