"""The control plane between the coordinator and its agents: its messages, their encoding, and its timeouts.

Each message is a msgpack map with a `kind`, an `epoch`, and the fields of one of the classes here.

    coordinator asks    agent answers
                        Hello
    Assign              Columns          ┐
    Standardize         Sizes            │ set-up, once for each process
    Measure             Curvatures       │ only for users' coupled models
    Describe            Described        ┘ only for a user's method
    Prepare             Done             ┐
    Bind                Bound            │
    Connect             Done             │ once in each epoch
    ReadClock           ClockReading     │
    Go                                   ┘
    Grant               Report           once for each window
    TakeProbe           Probe            to confirm that the run has converged
    Multiply            Product          after a probe, where n is too large to send a Hessian
    Examine             Examined         in place of a probe, for a coupled problem
    Halt, Cut           Halted, Report   to end in the middle of a window
    Save                Saved
    Dismiss

`CheckToken` is sent before any agent starts, to validate a token and learn how to read private data. The first message
of a new epoch makes an agent close its links and abandon its current request.
"""

from contextlib import suppress
from typing import NamedTuple, TypeAlias, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from .. import serialization
from ..arrays import Flags, Floats
from ..coding.frames import Channels
from ..couplings import Coupling, LocalSolution
from ..errors import PeerError
from ..plan import LinkSpec, Neighbourhood, Part, Plan, ProblemSpec
from ..serialization import Count, Keys, NonNegative
from .logs import AgentLog, Connection, PacketLog
from .rows import Features, Rows

PROTOCOL_VERSION = 4
MAX_MESSAGE_BYTES, LONG_MESSAGE_BYTES = 2**30, 2**22
MAX_GREETING_BYTES = 2**16
"""The largest message from a peer that has not yet shown the token."""
IDLE_SECONDS = 20.0
"""The time between heartbeats or keepalives on an idle connection. At this interval they cost under 100 bit/s."""
_JOINING_BITS = 80_000
"""An upper bound on the bits of one agent's handshakes and set-up, including retransmissions on a congested link."""
_PULSE_BITS = 2000
"""The size of one `Pulse` on the wire, including CURVE encryption, headers and its ACK."""
_PULSES_PER_SECOND = 100

Address: TypeAlias = tuple[str, Count]


class Control(Struct, frozen=True, kw_only=True, tag_field="kind", tag=str.lower):
    epoch: Count = 0


class FromAgent(Control, frozen=True):
    """A message that an agent may send."""


class FromCoordinator(Control, frozen=True):
    """A message that the coordinator may send."""


class Process(Struct, frozen=True):
    pid: Count
    host: str
    platform: str


class CheckToken(FromAgent, frozen=True):
    proof: bytes
    version: Count = PROTOCOL_VERSION


class Hello(FromAgent, frozen=True):
    proof: bytes
    instance: bytes
    """A random identifier of the process, which stays the same across reconnections."""
    agent: Count | None
    process: Process
    reached: str
    """The address at which the agent reached the coordinator."""
    advertise: str | None
    fingerprints: list[str]
    """The fingerprints of the agent's private rows. There is only one, unless `Welcome.wants_plain_hashes` was set."""
    version: Count = PROTOCOL_VERSION

    @property
    def private(self) -> str | None:
        return self.fingerprints[0] if self.fingerprints else None


class Columns(FromAgent, frozen=True):
    """An agent's column names and moments, from which the coordinator standardizes all agents' rows alike."""

    columns: list[str]
    indexed: bool
    labels: list[str]
    rows: Count
    mean: Floats
    m2: Floats
    """Each column's sum of squared deviations."""


class Curvature(Struct, frozen=True, array_like=True):
    gradient: Floats
    hessian: Floats


class Sizes(FromAgent, frozen=True, omit_defaults=True):
    """All that the coordinator learns of a cost at set-up. Field names are short, as they count as set-up traffic."""

    n: Count
    of: tuple[float, float, float]
    """‖∇f‖ at the starting point, the gradient's Lipschitz constant m_i, and a lower bound on the curvature."""
    curvature: Curvature | None = None
    """The gradient and Hessian at the start, if they were asked for."""
    flat: bool = False
    """Whether x is a scalar and the cost is linear on some interval."""
    noise: float | None = None
    """The gradient's relative error, if it exceeds float64 rounding error."""
    varies: bool = False
    ramp: tuple[float, float, float] | None = None
    """For a generator: (greatest minus least output, least marginal cost, greatest marginal cost)."""
    kinks: bool = False
    sampled: bool = False
    quadratic: bool = False
    """Whether a user's cost was found to be quadratic: its Hessian at the start predicted its gradient elsewhere."""
    couplings: list[Coupling] = []
    """In a coupled problem, the named expressions that the agent's model shares with other agents."""


class Curvatures(FromAgent, frozen=True):
    values: list[NonNegative]
    coefficient: NonNegative
    """The cost's largest coefficient, for variables in their typical sizes. It serves if no curvature shows."""


class Described(FromAgent, frozen=True):
    channels: Channels


class Done(FromAgent, frozen=True):
    """Acknowledges a request that has no result."""


class Bound(FromAgent, frozen=True):
    port: Count


class ClockReading(FromAgent, frozen=True):
    time: float
    connections: list[Connection]
    """The connections' counters before round 0, which measure the handshakes."""


class Report(FromAgent, frozen=True):
    log: AgentLog
    samples: Floats
    """A row for each traced round and one for the window's end: x, ∇f(x), and the vectors sent."""
    lost: Count | None
    diverged: Count | None
    state: bytes | None
    packets: PacketLog | None = None
    work: tuple[Count, Count] | None = None
    """How many gradients and Hessians the agent's method has evaluated since round 0."""


class Probe(FromAgent, frozen=True):
    """An agent's measurements of its own cost, around its own x."""

    x: Floats
    gradient: Floats
    sensitivity: Floats
    """An estimate of |H|·|x|, where H is the Hessian: the change in the gradient per relative change in x."""
    zeroed: Flags
    """The coordinates of x that are negligibly small."""
    zeroed_gradient: Floats
    """The gradient at x with those coordinates set to 0."""
    hessian: Floats
    """The Hessian matrix, or only its diagonal if n is large."""
    is_exact: bool
    """False if the Hessian was estimated by finite differences of gradients."""
    noise: float
    smoothness: float
    gradient_range: tuple[float, float] | None = None
    """The gradient's least and greatest value, if x is a scalar and the gradient is bounded."""


class Product(FromAgent, frozen=True):
    vector: Floats


class Examined(FromAgent, frozen=True):
    solution: LocalSolution
    support: float = 0.0
    """The minimum of `Examine.direction`·y over the coupled expressions y that the model's constraints allow."""


class Halted(FromAgent, frozen=True):
    round: Count


class Saved(FromAgent, frozen=True):
    state: bytes
    outputs: dict[str, float]
    packets: PacketLog | None = None


class Pulse(FromAgent, frozen=True):
    """A heartbeat."""

    round: Count
    waiting_for: Count | None


class LinkWarning(FromAgent, frozen=True):
    """Warns that the agent's link loses many packets, and gives the cause. The run continues."""

    text: str


class Failure(FromAgent, frozen=True):
    text: str
    bad_input: bool


class Welcome(FromCoordinator, frozen=True):
    agents: Count
    degree: Count
    """The greatest number of neighbours that an agent has."""
    problem: ProblemSpec
    plugins: dict[str, str]
    """The name of each part that is a user's code, keyed by the hash of its file."""
    medium: str
    rate: float | None
    wants_plain_hashes: bool = False
    """Set if an earlier release began the run. Such a release identified private rows by unkeyed hashes."""


class Refuse(FromCoordinator, frozen=True):
    """Rejects an agent. The fields must never change, so that any two releases can report a version mismatch."""

    text: str
    stale_token: bool


class Assign(FromCoordinator, frozen=True):
    agent: Count
    agents: Count
    problem: ProblemSpec
    rows: Rows | None


class Standardize(FromCoordinator, frozen=True):
    features: Features | None
    positions: list[Count]
    """The index of each of the agent's own columns among the shared `features`."""
    wants_hessian: bool = False


class Measure(FromCoordinator, frozen=True):
    """Asks an agent of a coupled problem for the curvature of each of its couplings, at their common sizes."""

    couplings: list[Coupling]


class Describe(FromCoordinator, frozen=True):
    algorithm: Part
    tuning: Keys
    period: float
    scale: float
    neighbourhood: Neighbourhood


class Prepare(FromCoordinator, frozen=True):
    plan: Plan
    neighbourhood: Neighbourhood
    state: bytes | None
    """The agent's state from the checkpoint, or None to start at round 0."""
    round: Count = 0
    restarted: list[Count] = []
    """In an asynchronous run, the agents whose saved states are older than `round`."""


class Bind(FromCoordinator, frozen=True):
    link: LinkSpec
    exposed: bool
    """Whether other machines take part."""
    encrypted: bool
    ports: tuple[Count, Count]
    """The port range for an agent that was not given its own. An empty range allows any port."""


class Connect(FromCoordinator, frozen=True):
    addresses: dict[Count, Address]
    """The address at which this agent connects to each neighbour."""
    own_addresses: dict[Count, Address]
    """The address at which each neighbour connects to this agent."""
    timeout: float


class ReadClock(FromCoordinator, frozen=True):
    pass


class Hold(Struct, frozen=True):
    """Grants all windows at once. The agent holds back its reports and heartbeats until the last window ends."""

    until: Count
    every: Count
    timeout: float
    """If one round takes longer than this many seconds, the agent sends heartbeats anyway."""


class Go(FromCoordinator, frozen=True):
    period: float | None
    """The seconds per round in real time, or None to run as fast as the links allow."""
    origin: float
    """When the first round starts, by the agent's own clock."""
    elapsed: float
    is_local: bool
    """Whether the coordinator started all agents on its own machine."""
    hold: Hold | None = None


class Grant(FromCoordinator, frozen=True):
    until: Count
    checkpoint: bool


class TakeProbe(FromCoordinator, frozen=True):
    negligible: float


class Multiply(FromCoordinator, frozen=True):
    """Asks for the product of this vector with the agent's Hessian, at the x of its last probe."""

    vector: Floats


class Examine(FromCoordinator, frozen=True):
    """Asks an agent of a coupled problem for its `LocalSolution` at its current x."""

    direction: Floats | None = None
    is_final: bool = False
    """Whether the run is over, in which case the answer includes the model's variables."""


class Halt(FromCoordinator, frozen=True):
    pass


class Cut(FromCoordinator, frozen=True):
    start: Count
    round: Count


class Save(FromCoordinator, frozen=True):
    pass


class Ping(FromCoordinator, frozen=True):
    """Tests whether a connection is still alive, or announces a new epoch. It needs no answer."""


class Wake(FromCoordinator, frozen=True):
    """Makes the agent start sending heartbeats, as any other request also does."""


class Dismiss(FromCoordinator, frozen=True):
    code: Count
    text: str


# msgspec caches its analysis of one class, but would analyze a union again for each message.
_KINDS = {kind.__struct_config__.tag: kind for kind in (*FromAgent.__subclasses__(), *FromCoordinator.__subclasses__())}
Side = TypeVar("Side", FromAgent, FromCoordinator)


class VersionMismatch(PeerError):
    """The peer uses another version of the control protocol."""


def encode(message: Control, epoch: int = 0) -> bytes:
    if isinstance(message, Saved) or (isinstance(message, Report) and message.samples.size > 10_000):
        return b"".join(serialization.encode_in_chunks(replace(message, epoch=epoch)))  # This makes fewer copies.
    return serialization.encode(replace(message, epoch=epoch))


def decode(data: serialization.Chunk, side: type[Side]) -> Side:
    """Decodes untrusted bytes. Raises PeerError unless they are a well-typed message of a subclass of `side`."""
    plain = serialization.loads(data)
    version, tag = (plain.get("version"), plain.get("kind")) if isinstance(plain, dict) else (None, None)
    if type(version) is int and 0 <= version < 2**63 and version != PROTOCOL_VERSION:
        raise VersionMismatch(
            f"The agent speaks protocol version {version} and the coordinator version {PROTOCOL_VERSION}. "
            "Install the same release of qdpd on both."
        )
    if not (isinstance(tag, str) and tag in _KINDS and issubclass(kind := _KINDS[tag], side)):
        raise PeerError("not a control message")
    return serialization.checked(plain, kind)


def prepare_decoders() -> None:
    """Fills msgspec's cache for each request class. Doing so before a fork cuts each agent's start-up by a third."""
    for kind in FromCoordinator.__subclasses__():
        with suppress(PeerError):
            serialization.checked({}, kind)


def crowd_seconds(agents: int) -> float:
    """Returns the least time between an agent's heartbeats. At one per second, 1,000 agents would occupy a core."""
    return min(IDLE_SECONDS, max(1.0, agents / _PULSES_PER_SECOND))


class ControlTiming(NamedTuple):
    """The control plane's timeouts. They grow on a slow link, which control messages may share with the frames."""

    rate: float | None = None
    """The bit/s available to one agent, or None on a fast network."""

    def seconds(self, bits: float) -> float:
        return bits / self.rate if self.rate else 0.0

    @property
    def slack(self) -> float:
        """The seconds to add to every timeout, to allow for the link's low rate."""
        return self.seconds(_JOINING_BITS)

    def pulse_seconds(self, agents: int = 1, period: float | None = None) -> float:
        """Returns the time between heartbeats, which use at most 2% of the link. A long `period` spaces them out."""
        one_percent = 100 * self.seconds(_PULSE_BITS)
        return max(crowd_seconds(agents), min(IDLE_SECONDS, max(one_percent, period or 0.0)), one_percent / 2)
