"""`qdpd.Plan`: all that nodes need to run with no coordinator, and its file. docs/formats.md lists the keys."""

import hashlib
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct

from ...protocol import plan as protocol
from ...protocol.arrays import Integers
from ...protocol.control.rows import Features, Rows
from ...protocol.errors import InputError
from ...protocol.files import write_atomically
from ...protocol.plan import Neighbourhood, ProblemSpec
from ...protocol.serialization import Count
from ..plugins.loading import Plugins

PLAN_VERSION = 1


class Contents(Struct, frozen=True, eq=False, kw_only=True, forbid_unknown_fields=True):
    qdpd_plan: Count = PLAN_VERSION
    plan: protocol.Plan
    patience: float
    """After this many seconds, a node that is waiting for a frame sends a retransmit request."""
    names: list[str]
    neighbourhoods: list[Neighbourhood]
    problems: list[ProblemSpec]
    features: Features | None
    positions: list[list[Count]]
    rows: list[Rows] | None
    """Each agent's rows. It is None if the costs are private or have no table."""

    def __post_init__(self) -> None:
        lists = self.names, self.neighbourhoods, self.problems, self.positions, self.rows or self.names
        if any(len(each) != self.plan.agents for each in lists):
            raise ValueError("its lists are not one for each agent")


def _encode(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=np.ndarray.tolist)


def _array(declared: Any, value: object) -> object:
    return np.array(value, np.int64 if declared == Integers else np.float64)


class Plan:
    """The parameters, the graph and the costs of a run, fixed beforehand. `qdpd.plan` makes one, for `qdpd.Node`."""

    def __init__(self, contents: Contents, plugins: Plugins) -> None:
        self._contents, self._plugins, plan = contents, plugins, contents.plan
        self.agents: int = plan.agents
        self.dimension: int = plan.dimension
        self.period: float = plan.period
        """The length of a round, in seconds."""
        self.names: list[str] = list(contents.names)

    def __repr__(self) -> str:
        plan = self._contents.plan
        how = "waiting" if plan.network.waits else "not waiting"
        return f"<qdpd.Plan {plan.algorithm.name}, {self.agents} agents, {how}, period {self.period:g} s>"

    @cached_property
    def _key(self) -> bytes:
        """Two plans whose nodes could not understand each other have different keys."""
        return hashlib.sha256(_encode([self._contents.plan, self._contents.neighbourhoods])).digest()

    def save(self, path: str | os.PathLike[str], *, private: bool = False) -> None:
        """Writes the plan as JSON. With `private`, the rows are left out, and each node must be given its cost."""
        contents = msgspec.structs.replace(self._contents, rows=None) if private else self._contents
        try:
            write_atomically(Path(path), _encode(contents) + b"\n")
        except OSError as error:
            raise InputError(f"Cannot write the plan to {path}: {error.strerror}. Choose another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, plugins: Iterable[str | os.PathLike[str]] = ()) -> Self:
        """Reads a saved plan. `plugins` are the files of your own code, which a plan names and never holds."""
        again = "Make one with `qdpd plan`."
        try:
            data = Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
            version: Any = msgspec.json.decode(data, type=dict[str, msgspec.Raw]).get("qdpd_plan")
            if version is None:
                raise InputError(f"{path} is not a plan. {again}")
            if (version := msgspec.json.decode(version, type=int)) > PLAN_VERSION:
                raise InputError(
                    f"{path} is a plan of version {version}, and this qdpd reads {PLAN_VERSION}. Upgrade it."
                )
            contents = msgspec.json.decode(data, type=Contents, dec_hook=_array)
        except OSError as error:
            raise InputError(f"Cannot read the plan {path}: {error.strerror}. {again}") from None
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"{path} is not a plan, or is damaged: {str(error).replace('`', '')}. {again}") from None
        return cls(contents, Plugins.from_files(plugins))
