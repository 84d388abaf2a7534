"""All that the coordinator knows of the problem before round 0. Automatic parameters use nothing else."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..agent.problem import LocalProblem
from ..protocol.arrays import Floats
from ..protocol.control import Sizes
from ..protocol.errors import InputError
from ..protocol.plan import ProblemSpec
from .graphs import Graph, extreme_eigenvalues


def _supply(ramps: list[tuple[float, float, float]]) -> tuple[float | None, float]:
    """Returns the mean slope of supply, and the largest marginal cost. Units with a fixed output are left out."""
    if not (free := [ramp for ramp in ramps if ramp[0] > 0]):
        return None, 0.0
    rises, lows, highs = zip(*free, strict=True)
    highest = max(map(abs, lows + highs)) or 1.0
    return sum(rises) / len(ramps) / max(max(highs) - min(lows), 0.1 * highest), highest


class Survey:
    """The graph, and what each agent has reported of its cost at the start."""

    def __init__(self, graph: Graph, specs: Sequence[ProblemSpec], reports: Sequence[Sizes]) -> None:
        self.graph, self.dimension = graph, reports[0].n
        if odd := [agent for agent, report in enumerate(reports) if report.n != self.dimension]:
            raise InputError(
                f"Agent {odd[0] + 1}'s cost has dimension {reports[odd[0]].n} and agent 1's has {self.dimension}. "
                "Give all the same."
            )
        problems = (LocalProblem(agent, graph.size, spec, None) for agent, spec in enumerate(specs, 1))
        self.starts: Floats = np.array([problem.start(self.dimension) for problem in problems])
        """Each agent's first x. The scenario gives these, so no agent sends its own."""
        slopes, smoothness, convexity = np.array([report.of for report in reports]).T.copy()
        self.has_kinks = any(report.kinks for report in reports)
        self.is_sampled = any(report.sampled for report in reports)
        self.supply_slope, highest_price = _supply([report.ramp for report in reports if report.ramp])
        """The mean generator's output per unit of price, over the span of all marginal costs."""
        if self.has_kinks and self.supply_slope:  # A linear cost has no m_i, so this stands in for all.
            smoothness[:], convexity[:] = self.supply_slope, 0.0
        self.smoothness: Floats = smoothness
        """Each agent's m_i: the Lipschitz constant of its gradient."""
        self.convexity: Floats = convexity
        self.is_piecewise = any(report.flat for report in reports)
        """x is a scalar, and some cost is linear over a stretch: a dead zone, or a generator at its limit."""
        self.is_quadratic = all(report.quadratic for report in reports)
        """Every agent found by probing that its user's cost is quadratic."""
        self.noise: Floats = np.array([report.noise for report in reports])
        """Each gradient's relative error, where that is more than float64's."""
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
