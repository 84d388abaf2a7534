"""What summary.json must hold for the commands that read it. Keys that later releases add are let through."""

from typing import Annotated, Any, Literal, TypeAlias

import msgspec
from msgspec import Meta, Struct

from ..agent.links import MEDIA
from ..protocol.errors import PeerError
from .answer import Optimum

_Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Number: TypeAlias = float | None
"""JSON has null for a number that is not finite."""
_Status: TypeAlias = Literal[
    "converged", "inaccurate", "round-limit", "time-limit", "saturated", "diverged", "failed", "interrupted", "running"
]


class _Traffic(Struct, kw_only=True):
    formula_bits: _Number
    code_bits: _Number
    code_bits_total: _Count | None
    link_bytes_total: _Count | None
    tcp_payload_bytes_total: _Count | None
    wire_bytes_total: _Count | None
    control_bytes_total: _Count | None
    tuning_bits: _Number = None
    standardizing_bits: _Number = None
    packets_sent: _Count | None = None
    packets_lost: _Count | None = None


class _CountedTraffic(_Traffic, kw_only=True):
    code_bits: float
    code_bits_total: _Count
    link_bytes_total: _Count
    resent_bytes_total: _Count
    duplicate_bytes_total: _Count = 0
    discarded_bytes_total: _Count
    refused_frames: _Count
    refused_messages: _Count


class _Seconds(Struct):
    startup: _Number
    rounds: float
    simulated: _Number = None


class _Work(Struct):
    gradients: _Number
    hessians: _Number


class _Model(Struct):
    features: list[str]
    weights: list[_Number | list[_Number]]
    intercept: _Number | list[_Number]
    labels: list[str]

    def fits(self) -> bool:
        """With over two classes, there is a row of weights and an intercept for each."""
        rows: list[Any] = self.weights if len(self.labels) > 2 else [self.weights]
        intercepts: Any = self.intercept if len(self.labels) > 2 else [self.intercept]
        if not all(
            isinstance(each, list) and not any(isinstance(cell, list) for cell in each) for each in (*rows, intercepts)
        ):
            return False
        count = len(self.labels) if len(self.labels) > 2 else 1
        return (
            len(self.labels) != 1 and len(intercepts) == count and list(map(len, rows)) == [len(self.features)] * count
        )


class _Dispatch(Struct):
    price: float
    power: list[float]
    total_power: float
    total_cost: float
    demand: _Number = None


class _Bare(Struct, kw_only=True):
    """Of a run that ended during set-up."""

    status: _Status
    message: str
    doubt: str | None = None
    exit_code: int | None = None
    rounds: _Count
    x: list[float] | None
    x_agents: list[list[float]] | None
    optimum: list[float] | None
    error: _Number
    relative_error: _Number
    disagreement: _Number
    residual: _Number
    digest: str | None
    pids: list[int]
    traffic: _Traffic
    seconds: _Seconds
    work: _Work | None = None
    objective: _Number = None
    objective_gap: _Number = None
    test: _Number = None
    test_metric: str | None = None
    test_rows: _Count | None = None
    model: _Model | None = None
    dispatch: _Dispatch | None = None


class _Whole(_Bare, kw_only=True):
    digest: str
    traffic: _CountedTraffic
    engine: str | None
    medium: str | None = None
    realtime: bool
    period: Annotated[float, Meta(gt=0)]
    late_rounds: _Count
    epochs: _Count
    links: _Count
    names: Annotated[list[str], Meta(min_length=1)]
    hosts: list[str]
    platforms: list[str]
    per_link: bool = False
    absent: list[int] = []
    optima: list[Optimum] = []


def check_summary(summary: Any) -> None:
    """Raises PeerError, which names the key."""
    is_bare = isinstance(summary, dict) and "names" not in summary and not (summary.get("rounds") or summary.get("x"))
    try:
        found = msgspec.convert(summary, _Bare if is_bare else _Whole)
    except msgspec.ValidationError as error:
        raise PeerError(str(error).replace("`$.", "`").replace("`", "'")) from None
    if not isinstance(found, _Whole):
        return
    agents, n, model = len(found.names), len(found.x or ()), found.model
    fits = {
        "x": bool(n) or not (found.rounds or found.x_agents),
        "x_agents": [len(x) for x in found.x_agents or ()] == [n] * (agents if n else 0),
        "optimum": found.optimum is None or len(found.optimum) == n,
        "relative_error": (found.error is None) == (found.relative_error is None),
        "optima": all(len(each.optimum) == n for each in found.optima),
        "medium": found.medium in (None, *MEDIA),
        "packets_lost": (found.traffic.packets_lost or 0) <= (found.traffic.packets_sent or 0),
        "links": found.links > 0 or not found.traffic.wire_bytes_total,
        "model": model is None or model.fits(),
        "dispatch": found.dispatch is None or len(found.dispatch.power) == agents,
    }
    if misfits := [key for key, holds in fits.items() if not holds]:
        raise PeerError(f"{misfits[0]!r} does not fit the other keys")
