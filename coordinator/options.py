"""Options for how a scenario is run and its progress is reported. None of them changes the run's digest."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..protocol.errors import InputError, suggestion

ENGINES = ("processes", "memory")


def _ignore(*_: object) -> None:
    """By default, a run says nothing."""


class Lan(NamedTuple):
    """How agents join from other machines. They do so only if `listen` is given."""

    listen: str | None = None
    advertise: str | None = None
    token_file: Path | None = None
    plain_links: bool = False
    join_timeout: float = 600.0


@dataclass(frozen=True)
class RunOptions:
    out: Path | None = None
    engine: str = "processes"
    realtime: bool = False
    ports: range | None = None
    dask: str | None = None
    lan: Lan = field(default_factory=Lan)
    notice: Callable[[str], None] = _ignore
    progress: Callable[[int, int, float, float], None] = _ignore
    """Called with the round, the most rounds allowed, the residual, and the code bits sent by each agent."""

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(f"Unknown engine {self.engine!r}. {suggestion(str(self.engine), ENGINES)}")
        if self.engine == "memory" and not self.is_local:
            raise InputError("--engine memory keeps all agents in this process. Leave out --listen and --dask.")
        if not self.lan.listen and (self.lan.token_file or self.lan.advertise):
            raise InputError("--token-file and --advertise are for agents that join. Add --listen HOST:PORT.")

    @property
    def is_local(self) -> bool:
        return not (self.lan.listen or self.dask)


def parse_ports(text: str | None) -> range | None:
    if text is None:
        return None
    first, _, last = text.partition(":")
    if not (first.isdecimal() and last.isdecimal() and 0 < int(first) <= int(last) <= 65535):
        raise InputError(f"--ports {text} is not a range of ports. Write it as --ports 7000:7011.")
    return range(int(first), int(last) + 1)
