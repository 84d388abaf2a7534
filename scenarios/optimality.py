"""How far the agents are from optimal, judged from their own measurements around their own x.

Each figure is a ratio within one coordinate, or a norm in which every coordinate has been scaled by its own
curvature. So the units of a coordinate, the stiffness of an agent and the start have no say in any of them.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..agent.costs.terms import Separable, Term
from ..agent.numerics.composite import accelerated, quadratic_minimum
from ..protocol.arrays import Flags, Floats
from ..protocol.control import Probe

ROUNDING = 1e-13
"""No relative error below this is asked for: a long run's rounding adds up to about that."""
FLOAT32_NOISE = 2e-6
"""A gradient that is no rougher than this may still converge, as far as its digits go."""
_EPSILON = 2.0**-52
_BALANCE_SLACK, _DIAGONAL_SLACK = 100, 100
_UNEVEN_STIFFNESS = 1e3
_TRACE = 1e-12


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """0/0 is 0."""
    with np.errstate(all="ignore"):
        return np.where(top == 0, 0.0, top / bottom)


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def _model_minimum(hessian: Floats, slope: Floats, mean: Floats, term: Term, step: float) -> Floats:
    """Of the costs' quadratic model and the term. A trace of curvature keeps it finite along flat directions."""
    diagonal = hessian.diagonal() if hessian.ndim == 2 else hessian
    trace = np.where(diagonal > 0, _TRACE * diagonal, _TRACE / step)
    hessian = hessian + (np.diag(trace) if hessian.ndim == 2 else trace)
    if isinstance(term, Separable) and hessian.ndim == 2:
        return quadratic_minimum(hessian, slope, mean, term)
    if isinstance(term, Separable):
        return term.proximal(mean - slope / hessian, 1 / hessian)

    def gradient(x: Floats) -> Floats:
        there: Floats = slope + (hessian @ (x - mean) if hessian.ndim == 2 else hessian * (x - mean))
        return there

    return accelerated(gradient, term, mean, float((diagonal + trace).max()))


class Optimality:
    def __init__(self, probes: Sequence[Probe], term: Term | None = None, smoothness: float = 1.0) -> None:
        """`smoothness` is Σ m_i, which sets the length of a term's step."""
        self._probes, self._term, self._step = probes, term, 1 / smoothness
        self.x: Floats = np.array([probe.x for probe in probes])
        self._slope: Floats = np.sum([probe.gradient for probe in probes], axis=0)
        self._conflict: Floats = np.sum([np.abs(probe.gradient) for probe in probes], axis=0)
        self.terms: Floats = self._conflict + np.sum([probe.sensitivity for probe in probes], axis=0)
        """The size of what cancels in each coordinate of the summed gradient."""
        self.noise = max(probe.noise for probe in probes)
        self.noisiest = int(np.argmax([probe.noise for probe in probes])) + 1
        self._resolution = max(_EPSILON, min(self.noise, FLOAT32_NOISE))
        self.smoothness: Floats = np.array([probe.smoothness for probe in probes])
        self.diagonal: Floats | None = None
        """Of the summed Hessian. If it is None, so is `estimate`."""
        self.estimate: Floats | None = None
        """Where one Newton step leads. Infinite in a coordinate that slopes and does not curve."""
        self.condition = 1.0
        """Of the summed Hessian once its diagonal is scaled to 1."""
        self._uncertainty: Floats | None = None
        hessians = [probe.hessian for probe in probes if probe.hessian is not None]
        if len(hessians) == len(probes) and all(np.isfinite(each).all() for each in [*hessians, self.terms]):
            self._take_newton_step(hessians)
        self.gradient = self._mapped(self.x.mean(axis=0), self._slope)
        """The sum of the gradients, or with a term what stands in for that."""
        if isinstance(term, Separable):
            self.terms = self.terms + term.l1

    def _mapped(self, x: Floats, gradient: Floats) -> Floats:
        if isinstance(self._term, Separable) and self.diagonal is not None:
            steps = np.divide(1.0, self.diagonal, out=np.full(len(x), self._step), where=self.diagonal > 0)
            return self._term.mapping(x, gradient, steps)
        return self._term.mapping(x, gradient, self._step) if self._term else gradient

    def _take_newton_step(self, hessians: list[Floats]) -> None:
        mean, total = self.x.mean(axis=0), np.sum(hessians, axis=0)
        is_whole = total.ndim == 2
        pulls = (h @ (mean - x) if is_whole else h * (mean - x) for h, x in zip(hessians, self.x, strict=True))
        slope = self._slope + sum(pulls)
        self.diagonal = np.maximum(total.diagonal() if is_whole else total, 0.0)
        if self._term is None:
            self.estimate = mean - self._newton_step(total, slope, np.ones(len(mean), bool))
            return
        self.estimate = end = _model_minimum(total, slope, mean, self._term, self._step)
        if isinstance(self._term, Separable) and is_whole:
            # Once it is known which coordinates are held, the others are as smooth as any.
            face = self._term.face(end)
            free = face.low < face.high
            slope = np.where(free, slope + face.slope + total @ np.where(free, 0.0, end - mean), 0.0)
            self.estimate = np.clip(mean - self._newton_step(total, slope, free), face.low, face.high)

    def _newton_step(self, total: Floats, slope: Floats, free: Flags) -> Floats:
        assert self.diagonal is not None
        curved = free & (self.diagonal > 0)
        step = np.where(np.abs(slope) > 450 * self._resolution * self.terms, np.copysign(np.inf, slope), 0.0)
        root = np.sqrt(self.diagonal[curved])
        if total.ndim == 1:
            step[curved] = slope[curved] / root**2
        elif curved.any():
            values, vectors = np.linalg.eigh(total[np.ix_(curved, curved)] / root / root[:, None])
            precision = 4e-15 if all(probe.is_exact for probe in self._probes) else 1e-8
            flat = values < precision * values[-1]
            # Rounding in the gradient is no reason to move. Along a flat direction, any would look like a long way.
            rounding = 4 * self._resolution * _norm(self.terms[curved] / root) * np.where(flat, 10, 1)
            along = slope[curved] / root @ vectors
            along = np.sign(along) * np.maximum(np.abs(along) - rounding, 0.0)
            step[curved] = vectors @ (along / np.maximum(values, _EPSILON)) / root
            self._uncertainty = np.full(len(slope), np.inf)
            self._uncertainty[curved] = np.abs(vectors[:, ~flat]) @ (rounding[~flat] / values[~flat]) / root
            self.condition = float(values[-1] / max(values[(along != 0) | ~flat].min(), _EPSILON))
        return step

    @cached_property
    def imbalance(self) -> float:
        """The share of the gradients that does not cancel, in the worst coordinate."""
        left = np.abs(self.gradient)
        # No relative figure falls while a coordinate nears an optimum of exactly 0. So it may be judged at 0.
        zeroed = np.all([probe.zeroed for probe in self._probes], axis=0)
        there = np.where(zeroed, 0.0, self.x.mean(axis=0))
        at_zero = np.abs(self._mapped(there, np.sum([probe.zeroed_gradient for probe in self._probes], axis=0)))
        return float(_ratio(np.where(zeroed, np.minimum(left, at_zero), left), self.terms).max())

    @cached_property
    def _is_at_the_origin(self) -> bool:
        gradients = np.array([probe.zeroed_gradient for probe in self._probes])
        left = self._mapped(np.zeros_like(self._slope), gradients.sum(axis=0))
        balanced = np.abs(left) <= ROUNDING * np.abs(gradients).sum(axis=0)
        return bool(balanced.all()) and all(probe.zeroed.all() for probe in self._probes)

    @cached_property
    def _spread(self) -> Floats:
        """About how far apart the agents' own optima lie."""
        assert self.diagonal is not None
        return np.where(self.diagonal > 0, _ratio(self._conflict, self.diagonal), 0.0)

    @property
    def has_estimate(self) -> bool:
        return self.estimate is not None and bool(np.isfinite(self.estimate).all())

    def distance(self, mean: Floats, disagreement: Floats) -> float:
        """From `estimate`, relative to its size: the greater of the plain norm's figure and the scaled one's."""
        assert self.estimate is not None and self.diagonal is not None
        errors = np.abs(mean - self.estimate) + disagreement
        sizes, root = np.maximum(np.abs(self.estimate), np.minimum(self._spread, 1.0)), np.sqrt(self.diagonal)
        tops, bottoms = (np.array([_norm(each), _norm(root * each)]) for each in (errors, sizes))
        return float(_ratio(tops, bottoms).max())

    @cached_property
    def disagreement(self) -> Floats:
        """In each coordinate."""
        spread: Floats = np.abs(self.x - self.x.mean(axis=0)).max(axis=0)
        return spread

    @cached_property
    def error(self) -> float | None:
        """The estimated relative error. None without Hessians."""
        if self.estimate is None:
            return None
        return self.distance(self.x.mean(axis=0), self.disagreement) if self.has_estimate else np.inf

    def is_within(self, tolerance: float, slack: float = 1.0) -> bool:
        """Whether the gradients cancel in every coordinate, and the error is at most `slack` tolerances."""
        floor = max(ROUNDING, 16 * self._resolution)
        if self.noise > max(FLOAT32_NOISE, tolerance) or not self.imbalance <= max(_BALANCE_SLACK * tolerance, floor):
            return False
        if self.error is None or self._is_at_the_origin:
            return True
        hessian = self._probes[0].hessian
        is_rough = hessian is not None and hessian.ndim == 1
        return self.error <= max(slack * tolerance, floor) * (_DIAGONAL_SLACK if is_rough else 1)

    def resolves_each_coordinate(self, tolerance: float) -> bool:
        """Whether even a coordinate that the others dwarf has half the digits asked for, unless it is 0."""
        if isinstance(self._term, Separable) and self.estimate is not None:
            face = self._term.face(self.estimate)
            answer = self._term.proximal(self.x.mean(axis=0) - self._step * self._slope, self._step)
            if (answer != self.estimate)[face.low == face.high].any():  # Its zeros are not yet exact.
                return False
        if self.estimate is None or self._uncertainty is None or self._is_at_the_origin:
            return True
        size, errors = np.abs(self.estimate), np.abs(self.x - self.estimate).max(axis=0)
        allowed = np.maximum(tolerance**0.5 * np.maximum(size, self._spread), 10 * self._uncertainty)
        return bool(((errors <= allowed) | (size <= 10 * self._uncertainty)).all())

    @property
    def stiff_agents(self) -> list[int]:
        """Those whose m_i dwarfs the gentlest cost's, and so misleads every rule that goes by Σ m_i."""
        gentlest = self.smoothness[self.smoothness > 0].min(initial=np.inf)
        return (np.flatnonzero(self.smoothness > _UNEVEN_STIFFNESS * gentlest) + 1).tolist()
