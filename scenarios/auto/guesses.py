"""Guesses the curvature at the optimum from what agents report of their start. The constants are empirical."""

from math import sqrt

import numpy as np

from ...agent.costs.base import AnyCost
from ..survey import Survey

_KINKED_SHARE = 0.1
"""μ over m, for generators with linear costs."""


class Guesses:
    """All curvatures are of one agent: a mean, not a sum."""

    def __init__(self, survey: Survey, cost: type[AnyCost]) -> None:
        self._survey, self._curvature = survey, cost.curvature
        self.m, self.lower = survey.mean_smoothness, float(survey.convexity.mean())
        self.least, self.greatest, self.trace = self.lower, self.m, None
        if survey.hessians is not None and survey.gradients is not None:
            values, directions = np.linalg.eigh(survey.hessians.mean(axis=0))
            # Along a constant or repeated column nothing ever moves, so it must not count as slow.
            pull = np.abs(survey.gradients @ directions).max(axis=0) + self.m * np.abs(survey.starts @ directions).max(
                axis=0
            )
            self.least = max(float(values[pull >= 1e-10 * pull.max()][0]), 0.0)
            self.greatest, self.trace = float(values[-1]) or self.m, float(values.sum())
        self.mu = self.least if self.least > 1e-10 * self.m else self.lower or 2e-4 * self.m
        """The least curvature at the start, or a stand-in where the start is flat."""

    def balance(self) -> float:
        """√(μ·h), with μ the least and h the greatest curvature that the run will meet."""
        agents = self._survey.graph.size
        if self._curvature == "constant":
            return sqrt(self.mu * self.greatest)
        if self._survey.has_kinks:
            return sqrt(_KINKED_SHARE) * self.m
        if self._survey.is_piecewise:  # The start says little about the optimum.
            if self.least > 0 and not self._in_conflict():  # A shared dead zone, whose edge one agent holds.
                return max(self.lower, self.m * max(0.15 / agents, 0.01))
            return max(self.lower, self.m * min(max(3 / agents, 0.05), 1.0))  # A few agents are on a slope.
        mu, share = self.mu, 0.5
        if self._curvature == "falling":
            mu, share = min(max(10 * self.lower, mu / 16), mu), 0.1
        return sqrt(mu * (self.lower + share * (self.m - self.lower)))

    def _in_conflict(self) -> bool:
        """Whether the agents' Newton steps show that no one point suits them all."""
        survey = self._survey
        if survey.hessians is None or survey.gradients is None:
            return False
        x, gradient, curvature = survey.starts[:, 0], survey.gradients[:, 0], survey.hessians[:, 0, 0]
        target = x - gradient / np.maximum(np.where(curvature > 0, curvature, survey.smoothness), 1e-200)
        gap = target[gradient < 0].max(initial=-np.inf) - target[gradient > 0].min(initial=np.inf)
        return bool(gap > 1e-9 * np.abs(x).max())

    def pessimistic_mu(self) -> float:
        """For a geometric range, which loses the state for good if it shrinks faster than the error."""
        smoothness = self._survey.smoothness
        if self._curvature == "constant":
            return self.mu
        if self._survey.is_piecewise:  # The flattest agent alone may hold the optimum.
            flattest = float(smoothness[smoothness > 0].min(initial=self.m)) / len(smoothness)
            return max(self.lower, flattest * (0.1 if self.least > 0 else 1))
        return max(min(self.lower, 0.5 * self.mu), 0.05 * self.mu)

    def for_admm(self) -> tuple[float, float]:
        """(μ, h). ADMM solves each agent's problem exactly, so a typical curvature matters, not the greatest."""
        n = self._survey.dimension
        if self._survey.has_kinks:
            return _KINKED_SHARE * self.m, self.m
        if self._curvature == "constant" or self.trace is None:
            mu, h = self.least, self.greatest
        elif self.trace < 0.1 * self.m:  # A start on a flat piece tells nothing.
            h = self.m / sqrt(n)
            mu = max(self.lower, 0.1 * h)
        else:
            mu = max(self.lower, self.least / 2) if self.lower else self.least / 10
            h = max(self.trace, self.m) / n
        mu = mu if mu > 1e-9 * self.m else 0.01 * h
        return mu, max(h, mu)
