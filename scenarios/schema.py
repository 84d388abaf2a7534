"""A scenario's tables and keys, with their types and defaults. docs/scenario-keys.md explains each.

The keys that belong to one method, cost or range are declared in that part's own file. loading.py adds them.
"""

from math import floor, inf
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

import msgspec
from msgspec import Meta, Struct, field

from ..agent.links import MEDIA
from ..agent.links.medium import Medium
from ..protocol.coding.packing import PACKINGS
from ..protocol.errors import InputError
from ..protocol.plan import Faults, Timeline
from ..protocol.serialization import Finite, NonNegative, Parameters, Positive

# Sizes past which a scenario is refused, before anything is allocated.
MAX_AGENTS = 100_000
MAX_EDGES = 5_000_000
MAX_DIMENSION = 5_000_000
MAX_STATE_VALUES = 200_000_000
"""The limit on the number of agents times the dimension of x."""
MAX_TABLE_CELLS = 250_000_000
MAX_FILE_BYTES = 2**31

Count: TypeAlias = Annotated[int, Meta(ge=1, le=2**53)]
Seed: TypeAlias = Annotated[int, Meta(ge=0, le=2**53)]
Seconds: TypeAlias = Annotated[float, Meta(ge=0, le=3600)]
Speed: TypeAlias = Annotated[float, Meta(ge=0.01, le=100)]
Agent: TypeAlias = int | str
Auto: TypeAlias = Literal["auto"]
Columns: TypeAlias = str | int | list[str | int]
if TYPE_CHECKING:
    PackingName: TypeAlias = str
    MediumName: TypeAlias = str
else:
    PackingName, MediumName = Literal[(*PACKINGS, "auto")], Literal[tuple(MEDIA)]

EVENT = "event"
"""The name of the only table that a scenario may repeat, as `[[event]]`."""
DEFAULT_PERIOD, LEAST_PERIOD = 0.05, 1e-9


class Table(Struct, kw_only=True, frozen=True):
    pass


class Network(Table, kw_only=True, frozen=True):
    topology: Any = None
    agents: Annotated[int, Meta(ge=1, le=MAX_AGENTS)] | None = None
    weight: Positive | Auto = "auto"
    seed: Seed = 0
    rows: Count | None = None
    probability: Annotated[float, Meta(ge=0, le=1)] | None = None
    radius: Positive | None = None
    degree: Count | None = None
    header: bool | None = None
    weight_from: str | None = None
    directed: bool = False
    availability: Annotated[float, Meta(ge=0.001, le=1)] = 1.0
    speeds: Speed | list[Speed] = 1.0


class ProblemKeys(Table, kw_only=True, frozen=True):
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
    index_base: Literal[0, 1, "mixed"] | None = None
    split: str = "order"
    concentration: Annotated[float, Meta(ge=1e-3, le=1e6)] = 0.5
    test: Any = None
    batch: Count | None = None
    l1: NonNegative = 0.0
    lower: float | list[float] | None = None
    upper: float | list[float] | None = None
    term: Any = None
    term_params: dict[str, Any] = field(default_factory=dict)
    standardize: bool = True
    intercept: bool = True
    dimension: Annotated[int, Meta(ge=1, le=MAX_DIMENSION)] | None = None
    seed: Seed = 0
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def regularizer_keys(self) -> list[str]:
        """The keys that are set and that add a non-smooth regularizer."""
        keys = {"l1": self.l1 or None, "lower": self.lower, "upper": self.upper, "term": self.term}
        return [f"problem.{key}" for key, value in keys.items() if value is not None]

    @property
    def bounds(self) -> tuple[list[float], list[float]]:
        """The lower and the upper bounds. Each list has one number, or one for each weight."""
        lower, upper = -inf if self.lower is None else self.lower, inf if self.upper is None else self.upper
        return lower if isinstance(lower, list) else [lower], upper if isinstance(upper, list) else [upper]

    @property
    def held_out_share(self) -> float:
        """The share of the rows that is kept for the test. It is 0 if `test` is a table, or is not set."""
        return float(self.test) if isinstance(self.test, Real) else 0.0


class Algorithm(Table, kw_only=True, frozen=True):
    name: Any = "qdpd"
    period: Annotated[float, Meta(ge=LEAST_PERIOD, le=1e9)] = DEFAULT_PERIOD
    code_rate: Annotated[float, Meta(ge=1e-3, le=1e12)] | None = None
    seed: Seed = 0
    params: dict[str, Any] = field(default_factory=dict)


class Quantizer(Table, kw_only=True, frozen=True):
    range: Any = "auto"
    levels: Annotated[int, Meta(ge=2, le=2**52)] = 4
    step: Positive | Auto = "auto"
    decay: Annotated[float, Meta(ge=0, le=700)] | Auto = "auto"
    pace: Annotated[float, Meta(ge=0, le=1e300)] | Auto = "auto"
    packing: PackingName = "auto"
    params: dict[str, Any] = field(default_factory=dict)


class Stop(Table, kw_only=True, frozen=True):
    rounds: Count = 200_000
    tolerance: NonNegative = 1e-8
    seconds: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    check_every: Annotated[int, Meta(ge=1, le=100_000)] = 50
    timeout: Annotated[float, Meta(gt=0, le=1e9)] = 60.0

    def rounds_allowed(self, period: float) -> int:
        """Returns the round limit that `rounds` and `seconds` set. The 1e-9 keeps 0.3 s / 0.1 s from flooring to 2."""
        return self.rounds if self.seconds is None else min(self.rounds, floor(self.seconds / period + 1e-9))


class Link(Table, kw_only=True, frozen=True):
    medium: MediumName = "zeromq"
    rate: Annotated[float, Meta(ge=1e-3, le=1e13)] | None = None
    shared: bool | Literal["agent"] = False
    guard: Seconds = 0.0
    loss: Annotated[float, Meta(ge=0, le=0.99)] = 0.0
    burst: Annotated[float, Meta(ge=1, le=1e6)] = 1.0
    delay: Seconds = 0.0
    jitter: Seconds = 0.0
    seed: Seed = 0
    wait: bool = True
    telemetry: Literal["live", "after"] = "live"
    overhead_bytes: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    max_packet: Count | None = None
    duty: Annotated[float, Meta(ge=1e-6, le=1)] | None = None

    @property
    def faults(self) -> Faults:
        return Faults(self.loss, self.burst, self.delay, self.jitter, self.seed)


class Event(Table, kw_only=True, frozen=True):
    round: Annotated[int, Meta(ge=0, le=2**53)]
    demand: Finite | None = None
    leave: list[Agent] = []
    join: list[Agent] = []
    cut: list[tuple[Agent, Agent]] = []
    mend: list[tuple[Agent, Agent]] = []


class Scenario(Table, kw_only=True, frozen=True):
    network: Network
    problem: ProblemKeys
    algorithm: Algorithm
    quantizer: Quantizer
    stop: Stop
    link: Link
    event: list[Event] = []

    @property
    def medium(self) -> Medium[Any]:
        return MEDIA[self.link.medium]

    @property
    def waits(self) -> bool:
        """Whether the agents run in lock-step. A lone agent always does, since it has nobody to wait for."""
        return self.link.wait or self.network.agents == 1

    @property
    def speeds(self) -> list[float]:
        """How many rounds each agent does in one period."""
        speeds = self.network.speeds
        return speeds if isinstance(speeds, list) else [speeds] * (self.network.agents or 1)

    def runs_to_its_limit(self, timeline: Timeline) -> bool:
        """Tells whether a time-varying cost rules out an early stop: if `stop.seconds` is set, or there is no event."""
        return timeline.varies and (self.stop.seconds is not None or not timeline.stages)


def keys_of(table: Table, parameters: type[Parameters]) -> dict[str, Any]:
    """Returns a table's values for the keys that one part declares."""
    values = msgspec.structs.asdict(table)
    for key in msgspec.structs.fields(parameters):
        if key.required and values[key.name] is None:
            described = msgspec.inspect.type_info(key.type)
            extra = described.extra_json_schema if isinstance(described, msgspec.inspect.Metadata) else None
            meaning = (extra or {}).get("description", "a value")
            raise InputError(
                f"{type(table).__name__.removesuffix('Keys').lower()}.{key.name} is missing. Give {meaning}."
            )
    return {name: values[name] for name in parameters.__struct_fields__}
