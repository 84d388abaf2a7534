"""What the command that starts agents tells them."""

import os
import platform
import socket
import sys
import sysconfig
from dataclasses import dataclass, field

import numpy as np

from ...protocol.control import Hello, Process
from ...protocol.rows import Rows
from ...protocol.tokens import Token
from ..plugins.loading import Plugins

CRASH = 70
"""The exit code of an agent that has hit a fault in qdpd itself."""
REFUSED, ORPHANED = 2, 4
"""Those of one that the coordinator turned away, and of one whose coordinator is gone."""


@dataclass(frozen=True)
class Launch:
    token: Token
    host: str
    """The one of the token's hosts that this machine reaches."""
    plugins: Plugins
    ports: range | None = None
    advertise: str | None = None
    private_rows: dict[int, Rows] = field(default_factory=dict)
    devices: dict[int | None, str] = field(default_factory=dict)
    """Each agent's port on a bus."""
    shows_progress: bool = False
    fingerprints: dict[int, list[str]] = field(default_factory=dict)
    """Those of each agent's private rows."""

    def hello(self, agent: int | None) -> Hello:
        return Hello(
            self.token.derive("proof"),
            os.urandom(8),
            agent,
            this_process(),
            self.host,
            self.advertise,
            list(self.plugins.files),
            self.fingerprints.get(agent or 0, []),
            agent in self.devices,
        )


def this_process() -> Process:
    # On Windows, `platform` asks the management service, which is slow and may hang.
    system = sysconfig.get_platform() if sys.platform == "win32" else f"{platform.system()} {platform.machine()}"
    described = f"{system}, Python {platform.python_version()}, NumPy {np.__version__}"
    return Process(os.getpid(), socket.gethostname(), described)
