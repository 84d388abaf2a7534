"""Chooses how agent processes start on this machine."""

import os
import sys
from collections.abc import Iterable
from dataclasses import replace

from ...agent.runtime.launch import Launch
from ...protocol.errors import InputError
from .bus import PseudoBus
from .forking import ForkLauncher
from .launching import Exit, LocalLauncher
from .spawning import SpawnLauncher


def launcher_kind() -> type[LocalLauncher]:
    """On macOS, some system libraries do not survive a fork."""
    can_fork = hasattr(os, "fork")
    start = os.environ.get("QDPD_START") or ("fork" if can_fork and sys.platform != "darwin" else "spawn")
    if start != "spawn" and not (start == "fork" and can_fork):
        raise InputError(f"The variable QDPD_START is {start!r}. Set it to {'fork or ' * can_fork}spawn, or remove it.")
    return ForkLauncher if start == "fork" else SpawnLauncher


class BusLauncher:
    """Starts a bus of pseudo-terminals too, and gives each agent a port on it."""

    def __init__(self, launch: Launch, agents: int, baud: float) -> None:
        self._bus = PseudoBus(agents, baud)
        try:
            self._agents = launcher_kind()(replace(launch, devices=dict(enumerate(self._bus.devices, 1))))
        except BaseException:
            self._bus.close()
            raise

    def ensure(self, agents: Iterable[int]) -> None:
        self._agents.ensure(agents)

    def exits(self) -> list[Exit]:
        return self._agents.exits()

    def close(self) -> None:
        try:
            self._agents.close()
        finally:
            self._bus.close()
