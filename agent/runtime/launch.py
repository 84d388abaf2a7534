"""What the command that starts agents tells them."""

import hashlib
import os
import platform
from dataclasses import asdict, dataclass, field

import numpy as np

from ...protocol.control import Hello, Process
from ...protocol.rows import Rows
from ...protocol.serialization import dumps
from ...protocol.tokens import Token
from ..plugins.loading import Plugins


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

    def hello(self, agent: int | None) -> Hello:
        rows = self.private_rows.get(agent or 0)
        return Hello(
            self.token.derive("proof"),
            os.urandom(8),
            agent,
            this_process(),
            self.host,
            self.advertise,
            list(self.plugins.files),
            hashlib.sha256(dumps(asdict(rows))).hexdigest() if rows else None,
            agent in self.devices,
        )


def this_process() -> Process:
    described = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    return Process(os.getpid(), platform.node(), f"{described}, NumPy {np.__version__}")
