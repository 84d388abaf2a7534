"""All that the coordinator knows of the problem before round 0. Automatic parameters use nothing else."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.control import Curvature
from ..protocol.errors import InputError
from .graphs import Graph, extreme_eigenvalues


class Survey:
    def __init__(self, graph: Graph, curvatures: Sequence[Curvature]) -> None:
        self.graph = graph
        sizes = [len(report.start) for report in curvatures]
        self.dimension = sizes[0]
        if odd := [agent for agent, size in enumerate(sizes) if size != sizes[0]]:
            raise InputError(
                f"Agent {odd[0] + 1}'s cost has dimension {sizes[odd[0]]} and agent 1's has {sizes[0]}. "
                "Give all the same."
            )
        self.starts: Floats = np.array([report.start for report in curvatures])
        self.gradients: Floats = np.array([report.gradient for report in curvatures])
        self.smoothness: Floats = np.array([report.smoothness for report in curvatures])
        """Each agent's m_i: the Lipschitz constant of its gradient."""
        self.convexity: Floats = np.array([report.convexity for report in curvatures])
        self.is_piecewise = any(report.flat for report in curvatures)
        """x is a scalar, and some cost is linear over a stretch: a dead zone, or a generator at its limit."""
        self.noise: Floats = np.array([report.noise for report in curvatures])
        """Each gradient's relative error, where that is more than float64's."""
        hessians = [report.hessian for report in curvatures]
        self.hessians: Floats | None = None if any(h is None for h in hessians) else np.array(hessians)
        self.mean_smoothness = float(self.smoothness.mean()) or 1.0
        with np.errstate(all="ignore"):
            reach = np.linalg.norm(self.gradients, axis=1).max() / self.mean_smoothness
            self.scale = float(max(np.linalg.norm(self.starts, axis=1).max(), reach)) or 1.0
        """S_0, which makes every rule free of units."""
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
