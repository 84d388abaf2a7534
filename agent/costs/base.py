"""What a cost is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.parameters import Keys, Parameters
from ..numerics.curvature import Map, hessian_product
from ..numerics.noise import Noise
from .design import DenseDesign, Design
from .pieces import ThreePieces
from .supply import SupplyCurve
from .terms import Term

P = TypeVar("P", bound=Parameters)
Outputs: TypeAlias = dict[str, float]
Scalar: TypeAlias = ThreePieces | SupplyCurve


@dataclass(frozen=True)
class Share:
    """An agent's part of a problem that is given as a table."""

    features: Design
    """Aligned, standardized and with the intercept's column; or the one row of a table of parameters."""
    target: Floats
    """Two classes are ±1, and more are numbered from 0."""
    total_rows: int
    agents: int
    intercept: bool
    columns: tuple[str, ...] = ()
    """Of a table of parameters."""
    outputs: int = 1
    batch: int | None = None

    @property
    def row(self) -> dict[str, float]:
        assert isinstance(self.features, DenseDesign)
        return dict(zip(self.columns, self.features.matrix[0].tolist(), strict=False))


class Cost(ABC):
    """One agent's convex f_i, with a Lipschitz gradient. What it does not give is worked out from gradients."""

    dimension: int
    has_hessian = False
    resolution = 2.0**-52
    """The relative precision of the floats that its gradient is computed in."""
    noise = Noise()
    on_floats: Scalar | None = None
    """The same cost on plain floats, if it has such a form."""
    constant_hessian: Floats | None = None
    """Set if the cost is quadratic, and small enough to hold that."""
    varies = False
    """It changes with time."""
    measured: ClassVar[tuple[str, ...]] = ()
    """The keys that `change` takes. Events may set those that are also its parameters."""
    term: Term | None = None
    """This agent's share of the term that all have in common. The methods below leave it out."""
    has_kinks = False
    """x is a scalar, and the gradient jumps. At a jump it is what the last proximal step chose."""
    ramp: tuple[float, float, float] | None = None
    """If x is a scalar and the gradient is bounded: by how much that rises, and from which x to which."""
    is_convex = True
    """False once the cost has been seen to curve downwards."""
    is_sampled = False
    """Methods take `sample_gradient` for its gradient."""

    @property
    def chosen(self) -> float | None:
        """All that the cost remembers of a run, for a checkpoint to hold."""
        return self.on_floats.chosen if self.on_floats else None

    @chosen.setter
    def chosen(self, value: float | None) -> None:
        if self.on_floats:
            self.on_floats.chosen = value

    @property
    def smoothness(self) -> float | None:
        """m_i, the gradient's Lipschitz constant."""
        return None

    @property
    def convexity(self) -> float | None:
        """A lower bound on the curvature."""
        return None

    @property
    def gradient_range(self) -> tuple[float, float] | None:
        """The gradient's least and greatest value, if x is a scalar and the gradient is bounded."""
        return None

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    def sample_gradient(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Right on average."""
        return self.gradient(x)

    def value(self, x: Floats) -> float | None:
        """f_i(x), if it is known. Only results use it."""
        return None

    def add_term(self, term: Term) -> None:
        self.term = term

    def hessian(self, x: Floats) -> Floats:
        """Only if `has_hessian`."""
        raise NotImplementedError

    def hessian_diagonal(self, x: Floats) -> Floats | None:
        return None

    def hessian_product(self, x: Floats, scale: float) -> Map:
        """Returns v ↦ H(x)·v. By default it comes from differences of gradients, which `scale` sizes."""
        return hessian_product(self.gradient, x, self.noise.probing_scale(scale))

    def test_convexity(self, x: Floats) -> None:  # noqa: B027
        """Looks for negative curvature around x. Only a user's cost can have any."""

    def flow(self, x: Floats, drive: Floats, span: float) -> Floats | None:
        """x after following dx/dt = −∇f(x) − drive for `span`, if there is a closed form."""
        return None

    def proximal(self, point: Floats, penalty: float) -> Floats | None:
        """argmin f(x) + (penalty/2)·‖x − point‖², if there is a closed form."""
        return None

    def change(self, keys: Keys, agents: int) -> None:  # noqa: B027
        """From now on these keys differ from the scenario's, and so many agents take part."""

    def set_time(self, seconds: float) -> None:  # noqa: B027
        """Only if it `varies`."""

    def outputs(self, x: Floats) -> Outputs:
        """What this agent does at x, for the result."""
        return {}

    def score(self, x: Floats) -> float:
        """The sum over its rows of its kind's `metric`."""
        raise NotImplementedError


class NamedCost(Cost, Generic[P]):
    """A value of `problem.cost`, with parameters P. Its class says what it reads, and what is known of its shape."""

    parameters: ClassVar[type[Parameters]] = Parameters
    """The class P, whose fields are its keys in `[problem]`."""
    columns: ClassVar[tuple[str, ...]] = ()
    """Set if its table holds one row of parameters for each agent; empty if it holds samples."""
    optional_columns: ClassVar[tuple[str, ...]] = ()
    most_classes: ClassVar[int] = 0
    """0 if its target is a number."""
    metric: ClassVar[str | None] = None
    """What it measures on held-out rows, if it can."""
    objective_sign: ClassVar[float] = 1.0
    """−1 for a dual problem, whose result is given in the terms of the primal."""
    curvature: ClassVar[Literal["constant", "falling", "unknown"]] = "unknown"
    """How its curvature changes on the way to the optimum. The automatic parameters go by this."""

    def __init__(self, share: Share, params: P) -> None:
        """Raises InputError for a row that cannot be used."""
        self.params = params

    @classmethod
    def build(cls, share: Share, params: P) -> Cost:
        """A cost with several forms chooses one here."""
        return cls(share, params)

    @classmethod
    def advice_if_growing(cls, params: P) -> str | None:
        """Explains why x may grow without end."""
        return None


AnyCost: TypeAlias = NamedCost[Any]
