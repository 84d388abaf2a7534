"""What a rule for automatic parameters is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from ...agent.algorithms.base import AnyMethod
from ...protocol.frames import Streams
from ...protocol.network import Timeline
from ...protocol.parameters import Keys
from ...protocol.quantizers.base import AnyRange
from ..network import waits
from ..problem_keys import term_keys
from ..schema import Scenario
from ..survey import Survey
from .guesses import Guesses

_CAUTION, _CAUTION_AT_RANDOM = 1.5, 0.4
"""The `freshness` of a small share, over that share. Found by experiment."""


def pick(given: float | Literal["auto"], automatic: float) -> float:
    """Four digits are ample, read well in the resolved scenario, and hide last-bit differences."""
    return float(f"{automatic:.4g}") if given == "auto" else given


@dataclass(frozen=True)
class Choice:
    weight: float
    """For `network.weight`."""
    safe_rate: float
    """A pessimistic rate of convergence per round, which a geometric range must not outrun."""
    keys: Keys = field(default_factory=dict)
    """Values for the method's own keys."""
    pace: float = 0.0
    """The rate that a fast method is expected to reach."""
    pull: float = 1.0
    """How many times S_0 a state may move in one round."""


@dataclass(frozen=True)
class Context:
    scenario: Scenario
    survey: Survey
    guesses: Guesses
    range: type[AnyRange]
    given: dict[str, Any]
    """The scenario's values of the method's own keys. Any may be "auto"."""
    period: float
    """That of the run. A budget of bits may make it differ from the scenario's."""
    timeline: Timeline
    streams: Streams
    kept: float
    """The share of a vector's coordinates that each message holds."""

    @property
    def freshness(self) -> float:
        """The share of its usual pull that a method can bear, where values lag for lack of coordinates."""
        caution = _CAUTION_AT_RANDOM if self.range.skips_at_random else _CAUTION
        return 1.0 if self.kept == 1 else self.kept * (caution + (1 - caution) * self.kept)

    @property
    def is_smooth(self) -> bool:
        return not (self.survey.has_kinks or term_keys(self.scenario.problem))

    @property
    def waits(self) -> bool:
        return waits(self.scenario)

    @property
    def levels(self) -> int | None:
        """None for float64."""
        return None if self.range.is_exact else self.scenario.quantizer.levels

    def choose(self, safe_rate: float, pace: float = 0.0, **automatic: float) -> Choice:
        """With these values for the keys that the scenario leaves open."""
        keys: Keys = {key: pick(self.given[key], value) for key, value in automatic.items()}
        return Choice(pick(self.scenario.network.weight, 1.0), safe_rate, keys, pace)


Rule: TypeAlias = Callable[[Context], Choice]
RULES: dict[type[AnyMethod], Rule] = {}


def rule(method: type[AnyMethod]) -> Callable[[Rule], Rule]:
    """Marks a function as this method's tuning rule."""
    return lambda function: RULES.setdefault(method, function)
