"""The base classes of all costs, and the wrapper that applies events and time to a cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.plan import Stage, Timeline
from ...protocol.serialization import Keys, Parameters
from ..numerics.curvature import Map, Noise, hessian_product
from ..numerics.proximal import Term
from .design import DenseDesign, Design
from .pieces import SupplyCurve, ThreePieces

P = TypeVar("P", bound=Parameters)
Outputs: TypeAlias = dict[str, float]
Scalar: TypeAlias = ThreePieces | SupplyCurve


@dataclass(frozen=True)
class Share:
    """An agent's part of a problem that is given as a table."""

    features: Design
    """The standardized samples with the intercept's column, or the agent's one row of parameters."""
    target: Floats
    """The targets. Two classes are coded as ±1, and more are numbered from 0."""
    total_rows: int
    agents: int
    intercept: bool
    columns: tuple[str, ...] = ()
    """The parameters' names, if `features` is a row of parameters."""
    outputs: int = 1
    batch: int | None = None

    @property
    def row(self) -> dict[str, float]:
        assert isinstance(self.features, DenseDesign)
        return dict(zip(self.columns, self.features.matrix[0].tolist(), strict=False))


class Cost(ABC):
    """One agent's convex cost f_i. Only `gradient` is required: whatever a subclass omits is derived numerically."""

    dimension: int
    smoothness: float | None = None
    """The gradient's Lipschitz constant m_i, if it is known."""
    convexity: float | None = None
    """The strong convexity constant: a lower bound on the Hessian's eigenvalues, if one is known."""
    has_hessian = False
    resolution = 2.0**-52
    """The machine epsilon of the float type in which the gradient is computed."""
    noise = Noise()
    on_floats: Scalar | None = None
    """The same cost on plain floats, if it has such a form."""
    constant_hessian: Floats | None = None
    """The Hessian, if the cost is quadratic and n is small enough to store it."""
    varies = False
    """Whether the cost changes with time."""
    measured: ClassVar[tuple[str, ...]] = ()
    """The keys that `change` accepts."""
    term: Term | None = None
    """This agent's share of the regularizer. The methods below leave it out."""
    has_kinks = False
    """Whether the cost is non-smooth. At a kink, `gradient` gives the subgradient that the last proximal step chose."""
    ramp: tuple[float, float, float] | None = None
    """For a generator: pmax − pmin, and the prices at which its output leaves pmin and reaches pmax."""
    is_convex = True
    """False once negative curvature has been observed."""
    is_sampled = False
    """Whether methods should use `sample_gradient` in place of the gradient."""

    @property
    def chosen(self) -> float | None:
        """The generator output that the last proximal step chose at a kink. A checkpoint saves only this of a cost."""
        return self.on_floats.chosen if self.on_floats else None

    @chosen.setter
    def chosen(self, value: float | None) -> None:
        if self.on_floats:
            self.on_floats.chosen = value

    @property
    def gradient_range(self) -> tuple[float, float] | None:
        """The gradient's least and greatest value, if x is a scalar and the gradient is bounded."""
        return None

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    def sample_gradient(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Returns an unbiased estimate of the gradient."""
        return self.gradient(x)

    def value(self, x: Floats) -> float | None:
        """Returns f_i(x), or None if it is unknown. It is used only to report results."""
        return None

    def add_term(self, term: Term) -> None:
        self.term = term

    def hessian(self, x: Floats) -> Floats:
        """Only a cost that sets `has_hessian` implements this."""
        raise NotImplementedError

    def hessian_diagonal(self, x: Floats) -> Floats | None:
        return None

    def hessian_product(self, x: Floats, scale: float) -> Map:
        """Returns v ↦ H(x)·v. By default it uses finite differences, whose width is proportional to `scale`."""
        return hessian_product(self.gradient, x, self.noise.probing_scale(scale))

    def test_convexity(self, x: Floats) -> None:  # noqa: B027
        """Looks for negative curvature around x. Only a user's cost can have any."""

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats | None:
        """Returns x after following dx/dt = −∇f(x) − drive for `span`, if that has a closed form."""
        return None

    def proximal(self, point: Floats, penalty: float) -> Floats | None:
        """Returns argmin f(x) + (penalty/2)·‖x − point‖², if that has a closed form."""
        return None

    def tilted_proximal(self, point: Floats, tilt: Floats, penalty: Vector) -> Floats | None:
        """Returns the proximal step of f(x) + tilt·x, if the cost has its own solver. The penalty may be a matrix."""
        return None

    def change(self, keys: Keys, agents: int) -> None:  # noqa: B027
        """Updates the cost for changed scenario `keys`, such as the demand, and the number of `agents` now present."""

    def set_time(self, seconds: float) -> None:  # noqa: B027
        """Sets the time, for a cost that sets `varies`."""

    def outputs(self, x: Floats) -> Outputs:
        """Returns the named quantities that results report at x, such as a generator's power."""
        return {}

    def score(self, x: Floats) -> float:
        """Returns the `metric` of a `NamedCost` at x, summed over the cost's rows."""
        raise NotImplementedError


class NamedCost(Cost, Generic[P]):
    """A cost that `problem.cost` can name, with parameters P. Class attributes describe its data and curvature."""

    parameters: ClassVar[type[Parameters]] = Parameters
    """The class P, whose fields are the cost's scenario keys in `[problem]`."""
    columns: ClassVar[tuple[str, ...]] = ()
    """The required columns, if the table has one row of parameters per agent. Empty if the table holds samples."""
    optional_columns: ClassVar[tuple[str, ...]] = ()
    most_classes: ClassVar[int] = 0
    """The most classes that a classification cost supports, or 0 if the target is numeric."""
    metric: ClassVar[str | None] = None
    """The name of the score on held-out rows, such as "accuracy", or None if there is none."""
    objective_sign: ClassVar[float] = 1.0
    """The sign of the reported objective: −1 for a dual problem, so that the primal's objective is reported."""
    curvature: ClassVar[Literal["constant", "falling", "unknown"]] = "unknown"
    """How the curvature changes on the way to the optimum. The automatic parameters depend on this."""

    def __init__(self, share: Share, params: P) -> None:
        """Raises InputError for a row that cannot be used."""
        self.params = params

    @classmethod
    def build(cls, share: Share, params: P) -> Cost:
        """Builds the cost. A cost with several implementations chooses one here."""
        return cls(share, params)

    @classmethod
    def advice_if_growing(cls, params: P) -> str | None:
        """Returns advice for the user if x grows without bound, or None if the cost has none."""
        return None


AnyCost: TypeAlias = NamedCost[Any]


class ChangingCost:
    """Wraps a cost, so that `at(k)` gives it as of round k: after all events so far, and at that round's time."""

    def __init__(self, cost: Cost, timeline: Timeline, period: float, agents: int) -> None:
        self._cost, self._timeline, self._period, self._agents = cost, timeline, period, agents
        self._round: int | None = None
        self._stage: Stage | None = None
        self.given: Keys = {}
        """The values given to `Node.update`. They hold until others are given, or an event changes the cost's keys."""
        self.origin = 0
        """The number of rounds run before the node's current epoch."""
        self.tilt: Vector = 0.0
        """What a `qdpd.Node` adds to the gradient that its method sees. `at` leaves it out."""
        self._offline: frozenset[int] = frozenset()

    @property
    def chosen(self) -> float | None:
        return self._cost.chosen

    def at(self, round_number: int) -> Cost:
        if self._timeline and (round_number := self.origin + round_number) != self._round:
            self._round, stage = round_number, self._timeline.at(round_number)
            if self._timeline.varies:
                self._cost.set_time(round_number * self._period)
            if stage is not self._stage:
                self.given = self.given if self._stage is None or stage.keys == self._stage.keys else {}
                self._stage = stage
                self._change()
        return self._cost

    @property
    def keys(self) -> Keys:
        """The cost's keys that events or `give` have overridden."""
        return (self._stage or Stage()).keys | self.given

    def give(self, keys: Keys, offline: frozenset[int]) -> None:
        """Sets `given`, and the offline agents, which take no share of the demand."""
        self.given, self._offline = keys, offline
        self._change()

    def _change(self) -> None:
        absent = self._offline.union((self._stage or Stage()).absent)
        self._cost.change(self.keys, max(1, self._agents - len(absent)))
