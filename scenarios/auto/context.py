"""A tuning rule's input (`Context`) and output (`Choice`), and what is known of the costs before round 0 (`Survey`)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt
from typing import Any, Literal

import numpy as np

from ...agent.costs.base import AnyCost
from ...agent.costs.regression import OnSamples
from ...agent.problem import LocalProblem
from ...protocol.arrays import Floats
from ...protocol.coding.frames import Streams
from ...protocol.control.messages import Sizes
from ...protocol.errors import InputError
from ...protocol.plan import ProblemSpec, Timeline
from ...protocol.quantizers.base import AnyRange
from ...protocol.serialization import Keys
from ..graphs.graph import Graph, extreme_eigenvalues
from ..schema import ProblemKeys, Scenario


def _supply(ramps: list[tuple[float, float, float]]) -> tuple[float | None, float]:
    """Returns the mean supply slope and the largest |marginal cost|. Generators with a fixed output are ignored."""
    if not (free := [ramp for ramp in ramps if ramp[0] > 0]):
        return None, 0.0
    rises, lows, highs = zip(*free, strict=True)
    highest = max(map(abs, lows + highs)) or 1.0
    return sum(rises) / len(ramps) / max(max(highs) - min(lows), 0.1 * highest), highest


class Survey:
    """The graph, and what each agent has reported of its cost at the start."""

    def __init__(self, graph: Graph, specs: Sequence[ProblemSpec], reports: Sequence[Sizes]) -> None:
        self.graph, self.dimension = graph, reports[0].n
        self.is_coupled = bool(reports[0].couplings)
        if odd := [agent for agent, report in enumerate(reports) if report.n != self.dimension]:
            raise InputError(
                f"Agent {odd[0] + 1}'s cost has dimension {reports[odd[0]].n} and agent 1's has {self.dimension}. "
                "Give all the same."
            )
        problems = (LocalProblem(agent, graph.size, spec, None) for agent, spec in enumerate(specs, 1))
        self.starts: Floats = np.array([problem.start(self.dimension) for problem in problems])
        """Each agent's initial x. It comes from the scenario, so agents do not send it."""
        slopes, smoothness, convexity = np.array([report.of for report in reports]).T.copy()
        self.has_kinks = any(report.kinks for report in reports)
        self.is_sampled = any(report.sampled for report in reports)
        self.supply_slope, highest_price = _supply([report.ramp for report in reports if report.ramp])
        """The mean generator's output per unit of price, over the span of all marginal costs."""
        if self.has_kinks and self.supply_slope:  # A linear cost has no m_i, so all agents use the supply slope.
            smoothness[:], convexity[:] = self.supply_slope, 0.0
        self.smoothness: Floats = smoothness
        """Each agent's m_i: the Lipschitz constant of its gradient."""
        self.convexity: Floats = convexity
        self.is_piecewise = any(report.flat for report in reports)
        """Whether x is a scalar and some cost is linear over a stretch, as in a dead zone or at a generator's limit."""
        self.is_quadratic = all(report.quadratic for report in reports)
        """Whether every agent found, by probing, that the user's cost is quadratic."""
        self.noise: Floats = np.array([report.noise or 0.0 for report in reports])
        """The relative error of each agent's gradient, or 0 if it is at float64 precision."""
        curvatures = [report.curvature for report in reports if report.curvature]
        is_whole = len(curvatures) == len(reports) and not self.has_kinks
        self.gradients: Floats | None = np.array([start.gradient for start in curvatures]) if is_whole else None
        self.hessians: Floats | None = np.array([start.hessian for start in curvatures]) if is_whole else None
        """The gradients and Hessians at the starts. Both are None for large n, and where no rule needs them."""
        self.mean_smoothness = float(self.smoothness.mean()) or 1.0
        with np.errstate(all="ignore"):
            reach = highest_price if self.has_kinks else slopes.max() / self.mean_smoothness
            self.scale = float(max(np.linalg.norm(self.starts, axis=1).max(), reach)) or 1.0
            """S_0, the size of the problem in the units of x. It makes every tuning rule independent of units."""
        if self.mean_smoothness < 0:
            raise InputError(
                f"Agent {self.smoothness.argmin() + 1}'s cost curves downwards, so it is not convex. "
                "Check the sign of its gradient."
            )
        if not (1e-100 < self.scale < 1e100 and 1e-100 < self.mean_smoothness < 1e100):
            raise InputError("The problem's numbers are beyond 1e±100. Rescale problem.data or problem.start.")

    @property
    def strengths(self) -> Floats:
        """Each agent's sum of edge weights, before `network.weight`."""
        graph = self.graph
        return np.bincount(graph.arcs[:, 1], graph.weights, graph.size).astype(np.float64)

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """σ_2 and σ_N, before `network.weight`. A one-way link counts as if it went both ways."""
        graph = self.graph.undirected()
        return extreme_eigenvalues(graph.size, graph.arcs, graph.weights)


_KINKED_SHARE = 0.1
"""The assumed ratio of least curvature μ to mean Lipschitz constant m, for generators with linear costs."""
_REMAINING_SHARE = 0.05
"""A non-quadratic cost is assumed to keep at least this fraction of its initial curvature."""


def _ridge_floor(cost: type[AnyCost], problem: ProblemKeys, agents: int) -> float:
    """Returns the least curvature per agent to expect from `problem.l2`, which does not penalize the intercept."""
    if not issubclass(cost, OnSamples):
        return 0.0
    ridge: float = getattr(problem, "l2", 0.0)
    of_intercept = cost.steepest * (1.0 if cost.curvature == "constant" else _REMAINING_SHARE)
    return (min(ridge, of_intercept) if problem.intercept else ridge) / agents


class CurvatureEstimate:
    """Estimates the curvature that a run will meet, from what the agents report of their starts.

    All curvatures are those of the mean agent, not of the sum. μ is the least curvature and h the greatest. The
    constants were found by experiment.
    """

    def __init__(self, survey: Survey, cost: type[AnyCost], problem: ProblemKeys) -> None:
        self._survey, self._trend = survey, cost.curvature
        self._is_quadratic = cost.curvature == "constant" or survey.is_quadratic
        self.m = survey.mean_smoothness
        """The mean of the agents' Lipschitz constants m_i."""
        self._floor = max(float(survey.convexity.mean()), _ridge_floor(cost, problem, survey.graph.size))
        self._least, self._greatest = self._floor, self.m
        self._trace: float | None = None
        self.constant_hessians: Floats | None = None
        """If the costs are quadratic, each agent's Hessian, restricted to the directions in which x can move."""
        if survey.hessians is not None and survey.gradients is not None:
            values, directions = np.linalg.eigh(survey.hessians.mean(axis=0))
            # x never moves along a constant or duplicate column, so that direction must not count as slow.
            force = np.abs(survey.gradients @ directions).max(axis=0)
            force += self.m * np.abs(survey.starts @ directions).max(axis=0)
            moves = force >= 1e-10 * force.max()
            self._least = max(float(values[moves][0]), 0.0)
            self._greatest, self._trace = float(values[-1]) or self.m, float(values.sum())
            if self._is_quadratic and (curved := directions[:, values > 1e-10 * self.m]).size:
                self.constant_hessians = curved.T @ survey.hessians @ curved
        # If the cost is flat at the start, μ falls back to its lower bound, or else to a small fraction of m.
        self._mu = self._least if self._least > 1e-10 * self.m else self._floor or 2e-4 * self.m

    def geometric_mean(self) -> float:
        """Returns √(μ·h), for the least and the greatest curvature that the run is expected to meet."""
        agents = self._survey.graph.size
        if self._trend == "constant":
            return sqrt(self._mu * self._greatest)
        if self._survey.has_kinks:
            return sqrt(_KINKED_SHARE) * self.m
        if self._survey.is_piecewise:  # The start says little about the optimum.
            if self._least > 0 and not self._agents_conflict():  # One agent holds x at a shared dead zone's edge.
                return max(self._floor, self.m * max(0.15 / agents, 0.01))
            return max(self._floor, self.m * min(max(3 / agents, 0.05), 1.0))  # A few agents end on a slope.
        mu, share = self._mu, 0.5
        if self._trend == "falling":
            mu, share = min(max(10 * self._floor, mu / 16), mu), 0.1
        return sqrt(mu * (self._floor + share * (self.m - self._floor)))

    def _agents_conflict(self) -> bool:
        """Returns whether the agents' Newton steps on a scalar x show that no single point suits them all."""
        survey = self._survey
        if survey.hessians is None or survey.gradients is None:
            return False
        x, gradient, curvature = survey.starts[:, 0], survey.gradients[:, 0], survey.hessians[:, 0, 0]
        target = x - gradient / np.maximum(np.where(curvature > 0, curvature, survey.smoothness), 1e-200)
        gap = target[gradient < 0].max(initial=-np.inf) - target[gradient > 0].min(initial=np.inf)
        return bool(gap > 1e-9 * np.abs(x).max())

    def pessimistic_mu(self) -> float:
        """Returns a low estimate of μ, for a geometric range, which must never shrink faster than the error."""
        smoothness = self._survey.smoothness
        if self._is_quadratic:
            return self._mu
        if self._survey.is_piecewise:  # At the optimum, the flattest agent may be the only one with any curvature.
            flattest = float(smoothness[smoothness > 0].min(initial=self.m)) / len(smoothness)
            return max(self._floor, flattest * (0.1 if self._least > 0 else 1))
        return max(min(self._floor, 0.5 * self._mu), _REMAINING_SHARE * self._mu)

    def for_admm(self) -> tuple[float, float]:
        """Returns μ and h. ADMM solves each agent's problem exactly, so h is a typical curvature, not the greatest."""
        n = self._survey.dimension
        if self._survey.has_kinks:
            return _KINKED_SHARE * self.m, self.m
        if self._trend == "constant" or self._trace is None:
            mu, h = self._least, self._greatest
        elif self._trace < 0.1 * self.m:  # A start on a flat piece says nothing about the optimum.
            h = self.m / sqrt(n)
            mu = max(self._floor, 0.1 * h)
        else:
            mu = max(self._floor, self._least / 2) if self._floor else self._least / 10
            h = max(self._trace, self.m) / n
        mu = mu if mu > 1e-9 * self.m else 0.01 * h
        return mu, max(h, mu)


_TOP_K_SLOPE, _RAND_K_SLOPE = 1.5, 0.4
"""`sparsity_factor` tends to this slope times the fraction of coordinates sent. Both were found by experiment."""


def pick(given: float | Literal["auto"], automatic: float) -> float:
    """Returns `given` or, if that is "auto", `automatic` rounded to four significant digits.

    Four digits are enough, read well in the resolved scenario, and hide last-bit differences between machines.
    """
    return float(f"{automatic:.4g}") if given == "auto" else given


@dataclass(frozen=True)
class Choice:
    """The parameters that a tuning rule chose, and the convergence rates that it predicts."""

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
    """The run's period. A bit-rate limit may make it differ from `algorithm.period`."""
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
