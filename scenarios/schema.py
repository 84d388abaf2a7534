"""A scenario's tables and keys, with their types and defaults. docs/scenario-keys.md explains each."""

from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct, field

from .limits import MAX_AGENTS, MAX_DIMENSION

Positive: TypeAlias = Annotated[float, Meta(gt=0, le=1e300)]
NonNegative: TypeAlias = Annotated[float, Meta(ge=0, le=1e300)]
Finite: TypeAlias = Annotated[float, Meta(ge=-1e300, le=1e300)]
Count: TypeAlias = Annotated[int, Meta(ge=1, le=2**53)]
Seed: TypeAlias = Annotated[int, Meta(ge=0, le=2**53)]
Auto: TypeAlias = Literal["auto"]
Columns: TypeAlias = str | int | list[str | int]

DEFAULT_PERIOD = 0.05


class Table(Struct, kw_only=True, frozen=True):
    pass


class Network(Table, kw_only=True, frozen=True):
    topology: Any
    agents: Annotated[int, Meta(ge=1, le=MAX_AGENTS)] | None = None
    weight: Positive | Auto = "auto"
    seed: Seed = 0
    rows: Count | None = None
    probability: Annotated[float, Meta(ge=0, le=1)] | None = None
    radius: Positive | None = None
    degree: Count | None = None
    header: bool | None = None
    weight_from: str | None = None


class Problem(Table, kw_only=True, frozen=True):
    cost: Any
    data: Any = None
    start: Finite | list[Finite | list[Finite]] | Literal["random"] = 0.0
    optimum: Finite | list[Finite] | None = None
    target: str | int | None = None
    ignore: Columns | None = None
    categorical: Columns | None = None
    missing: Literal["drop"] | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    sheet: str | None = None
    index_base: Literal[0, 1] | None = None
    split: str = "order"
    l2: NonNegative = 0.0
    standardize: bool = True
    intercept: bool = True
    delta: Positive = 1.0
    demand: Finite | None = None
    dimension: Annotated[int, Meta(ge=1, le=MAX_DIMENSION)] | None = None
    seed: Seed = 0
    params: dict[str, Any] = field(default_factory=dict)


class Algorithm(Table, kw_only=True, frozen=True):
    name: Any = "qdpd"
    period: Annotated[float, Meta(ge=1e-9, le=1e9)] = DEFAULT_PERIOD
    code_rate: Annotated[float, Meta(ge=1e-3, le=1e12)] | None = None
    gain: Positive | Auto = "auto"
    dual_start: Literal["zero", "paper"] = "zero"
    step_size: Positive | Auto = "auto"
    penalty: Positive | Auto = "auto"
    relaxation: Positive | Auto = "auto"
    smoothing: Annotated[float, Meta(gt=0, le=1)] | Auto = "auto"
    lookahead: Annotated[float, Meta(ge=0, le=1e9)] | Auto = "auto"
    seed: Seed = 0
    params: dict[str, Any] = field(default_factory=dict)


class Quantizer(Table, kw_only=True, frozen=True):
    range: Any = "auto"
    levels: Annotated[int, Meta(ge=2, le=2**52)] = 4
    step: Positive | Auto = "auto"
    decay: Annotated[float, Meta(ge=0, le=700)] | Auto = "auto"
    packing: Literal["radix", "fixed", "prefix", "auto"] = "auto"
    params: dict[str, Any] = field(default_factory=dict)


class Stop(Table, kw_only=True, frozen=True):
    rounds: Count = 200_000
    tolerance: NonNegative = 1e-8
    seconds: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    check_every: Annotated[int, Meta(ge=1, le=100_000)] = 50
    timeout: Annotated[float, Meta(gt=0, le=1e9)] = 60.0


class Link(Table, kw_only=True, frozen=True):
    rate: Annotated[float, Meta(ge=1e-3, le=1e13)] | None = None
    shared: bool = False
    overhead_bytes: Annotated[float, Meta(ge=0, le=1e9)] | None = None


class Scenario(Table, kw_only=True, frozen=True):
    network: Network
    problem: Problem
    algorithm: Algorithm
    quantizer: Quantizer
    stop: Stop
    link: Link


TABLES: dict[str, type[Table]] = {
    "network": Network,
    "problem": Problem,
    "algorithm": Algorithm,
    "quantizer": Quantizer,
    "stop": Stop,
    "link": Link,
}
