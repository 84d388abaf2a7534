"""What a tuning rule is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ...protocol.frames import Streams
from ...protocol.network import Timeline
from ...protocol.parameters import Keys
from ...protocol.quantizers.base import AnyRange
from ..schema import Scenario
from ..survey import Survey
from .curvature import CurvatureEstimate

_TOP_K_SLOPE, _RAND_K_SLOPE = 1.5, 0.4
"""Where few coordinates are sent, `sparsity_factor` is their share times this. Both were found by experiment."""


def pick(given: float | Literal["auto"], automatic: float) -> float:
    """Returns the user's value, or else the automatic one to four digits.

    Four digits are enough, read well in the resolved scenario, and hide last-bit differences between machines.
    """
    return float(f"{automatic:.4g}") if given == "auto" else given


@dataclass(frozen=True)
class Choice:
    """The parameters that a tuning rule chose, and what it expects of them."""

    weight: float
    """The value of `network.weight`."""
    safe_rate: float
    """A pessimistic rate of convergence per round. It sets a geometric range's decay unless the exact rate is known."""
    keys: Keys = field(default_factory=dict)
    """The values of the method's own keys."""
    pace: float = 0.0
    """The rate that a fast method is expected to reach, for `quantizer.pace`."""
    first_move: float = 1.0
    """How far a state may move in one round, as a multiple of the problem's scale."""


@dataclass(frozen=True, kw_only=True)
class Context:
    scenario: Scenario
    survey: Survey
    curvature: CurvatureEstimate
    range: type[AnyRange]
    given: dict[str, Any]
    """The scenario's values of the method's own keys. Any of them may be "auto"."""
    period: float
    """The run's period. A budget of bits may make it differ from the scenario's."""
    timeline: Timeline
    streams: Streams
    share_sent: float
    """The share of a vector's coordinates that each message holds."""

    @property
    def sparsity_factor(self) -> float:
        """The factor by which a method must weaken its coupling, because sparse messages make decoded values lag."""
        slope = _RAND_K_SLOPE if self.range.skips_at_random else _TOP_K_SLOPE
        return 1.0 if self.share_sent == 1 else self.share_sent * (slope + (1 - slope) * self.share_sent)

    @property
    def is_smooth(self) -> bool:
        return not (self.survey.has_kinks or self.scenario.problem.regularizer_keys)

    @property
    def levels(self) -> int | None:
        """The quantizer's number of levels, or None if values are sent as float64."""
        return None if self.range.is_exact else self.scenario.quantizer.levels

    @property
    def weight(self) -> float:
        """The value of `network.weight` for a method that does not tune it."""
        return pick(self.scenario.network.weight, 1.0)

    def choose(self, safe_rate: float = 0.0, pace: float = 0.0, **automatic: float) -> Choice:
        """Returns a choice with these values for the keys that the scenario leaves at "auto"."""
        keys: Keys = {key: pick(self.given[key], value) for key, value in automatic.items()}
        return Choice(self.weight, safe_rate, keys, pace)
