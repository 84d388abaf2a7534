"""Options for how a scenario is run and its progress is reported. None of them changes the run's digest."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ..protocol.errors import InputError, suggestion

ENGINES = ("processes", "memory")


def _ignore(*_: object) -> None:
    """The default observer says nothing."""


@dataclass(frozen=True)
class Observer:
    notice: Callable[[str], None] = _ignore
    progress: Callable[[int, int, float, float], None] = _ignore
    """Called with the round, the most rounds allowed, the residual, and the code bits sent by each agent."""


@dataclass(frozen=True)
class RunOptions:
    out: Path | None = None
    engine: str = "processes"
    realtime: bool = False
    ports: range | None = None
    dask: str | None = None
    listen: str | None = None
    advertise: str | None = None
    token_file: Path | None = None
    plain_links: bool = False
    join_timeout: float = 600.0
    observer: Observer = field(default_factory=Observer)

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(f"Unknown engine {self.engine!r}. {suggestion(str(self.engine), ENGINES)}")
        if self.engine == "memory" and not self.is_local:
            raise InputError("--engine memory keeps all agents in this process. Leave out --listen and --dask.")
        if not self.listen and (self.token_file or self.advertise):
            raise InputError("--token-file and --advertise are for agents that join. Add --listen HOST:PORT.")

    @property
    def is_local(self) -> bool:
        return not (self.listen or self.dask)
