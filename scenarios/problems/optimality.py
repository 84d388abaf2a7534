"""Estimates how far the agents are from the optimum, from what each measures around its own x.

The estimate is one Newton step. For small n it is solved with the agents' Hessians. For large n it is solved by
conjugate gradients, from products of each agent's Hessian with a vector.

Each figure is a ratio within one coordinate, or a norm in which every coordinate is scaled by its own curvature. So no
figure depends on the units of a coordinate, on the stiffness of an agent, or on the start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import inf

import numpy as np

from ...agent.numerics.curvature import conjugate_gradients
from ...agent.numerics.proximal import Separable, Term, accelerated, quadratic_minimum
from ...protocol.arrays import Flags, Floats, norm
from ...protocol.control.messages import Probe

ROUNDING = 1e-13
"""The smallest relative error that is ever required, since a long run's rounding errors add up to about this."""
FLOAT32_NOISE = 2e-6
"""The largest relative gradient noise at which a run can still count as converged, to its gradients' precision."""
_EPSILON = 2.0**-52
_BALANCE_SLACK = 100
_UNEVEN_STIFFNESS = 1e3
_DAMPING = 1e-12
"""This share of the Hessian's diagonal is added to it, so that a step along a flat direction stays finite."""
_MOST_PASSES = 3
"""The most times that a solve with a regularizer is run, each time from its last result."""


@dataclass(frozen=True)
class HessianProducts:
    """How to ask the agents for products with their Hessians, where those are too large to send."""

    multiply: Callable[[Sequence[Floats]], Floats]
    """Takes a vector v_i for each agent, and returns Σ H_i·v_i."""
    limit: int
    """The most products that one solve may take."""
    enough: float = inf
    """A solve ends once its step is this long relative to x, since the agents are then clearly far from the optimum."""


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divides elementwise, with 0/0 = 0."""
    with np.errstate(all="ignore"):
        return np.where(top == 0, 0.0, top / bottom)


class Optimality:
    """Optimality measures, computed from the probes (gradients and Hessians) that the agents took in one round."""

    def __init__(
        self, probes: Sequence[Probe], products: HessianProducts, term: Term | None = None, smoothness: float = 1.0
    ) -> None:
        """`smoothness` is Σ m_i, whose inverse is the length of the regularizer's proximal step."""
        self._probes, self._products, self._term, self._step = probes, products, term, 1 / smoothness
        self.x: Floats = np.array([probe.x for probe in probes])
        self.mean: Floats = self.x.mean(axis=0)
        self._slope: Floats = np.sum([probe.gradient for probe in probes], axis=0)
        self._absolute_sum: Floats = np.sum([np.abs(probe.gradient) for probe in probes], axis=0)
        self.magnitude: Floats = self._absolute_sum + np.sum([probe.sensitivity for probe in probes], axis=0)
        """For each coordinate, the size of the terms that cancel in the sum of the gradients."""
        self.noise = max(probe.noise for probe in probes)
        self.noisiest = int(np.argmax([probe.noise for probe in probes])) + 1
        self._resolution = max(_EPSILON, min(self.noise, FLOAT32_NOISE))
        self._flat = 4e-15 if all(probe.is_exact for probe in probes) else 1e-8
        """A curvature below this share of the greatest cannot be told from 0."""
        self.smoothness: Floats = np.array([probe.smoothness for probe in probes])
        self._hessian: Floats = np.sum([probe.hessian for probe in probes], axis=0)
        self._is_dense = self._hessian.ndim == 2
        self.diagonal: Floats = np.maximum(self._hessian.diagonal() if self._is_dense else self._hessian, 0.0)
        self.condition = 1.0
        """The condition number of the summed Hessian, once its diagonal is scaled to 1."""
        self.is_solved = True
        """False if the Newton step was cut short. The true step is then longer."""
        self._uncertainty: Floats | None = None
        is_finite = np.isfinite(self._hessian).all() and np.isfinite(self.magnitude).all()
        self.estimate: Floats = self._newton_point() if is_finite else np.full(len(self.mean), inf)
        """The estimated optimum, one Newton step away. It is infinite in a coordinate with slope but no curvature."""
        self.gradient = self._gradient_mapping(self.mean, self._slope)
        """The sum of the gradients, or with a regularizer the gradient mapping."""
        if isinstance(term, Separable):
            self.magnitude = self.magnitude + term.l1

    def _gradient_mapping(self, x: Floats, gradient: Floats) -> Floats:
        if isinstance(self._term, Separable):
            steps = np.divide(1.0, self.diagonal, out=np.full(len(x), self._step), where=self.diagonal > 0)
            return self._term.mapping(x, gradient, steps)
        return self._term.mapping(x, gradient, self._step) if self._term else gradient

    def _hessian_times(self, vector: Floats) -> Floats:
        return self._hessian @ vector if self._is_dense else self._products.multiply([vector] * len(self.x))

    def _newton_point(self) -> Floats:
        """Returns the minimum of the costs' quadratic model plus the regularizer."""
        mean, term, to_mean = self.mean, self._term, list(self.mean - self.x)
        if self._is_dense:
            slope = self._slope + sum(probe.hessian @ move for probe, move in zip(self._probes, to_mean, strict=True))
        else:
            slope = self._slope + self._products.multiply(to_mean)
        if term is None:
            return mean - self._newton_step(slope, np.ones(len(mean), bool))
        damping = np.where(self.diagonal > 0, _DAMPING * self.diagonal, _DAMPING / self._step)
        if not isinstance(term, Separable):
            return self._minimum_by_fista(term, slope, damping)
        if self._is_dense:
            return self._minimum_on_face(
                term, slope, quadratic_minimum(self._hessian + np.diag(damping), slope, mean, term)
            )
        # A proximal gradient step chooses the active set: the coordinates fixed at 0 or at a bound.
        steps = 1 / (self.diagonal + damping)
        guess = term.proximal(mean - steps * slope, steps)
        for _ in range(_MOST_PASSES):
            point, face = self._minimum_on_face(term, slope, guess), term.face(guess)
            if not (self.is_solved and np.isfinite(point).all()):
                break
            guess = term.proximal(point - steps * (slope + self._hessian_times(point - mean)), steps)
            if all(map(np.array_equal, face, term.face(guess))):
                break
        return point

    def _minimum_on_face(self, term: Separable, slope: Floats, guess: Floats) -> Floats:
        """Takes a Newton step in the free coordinates of `guess`. Those at an l1 zero or at a bound stay fixed."""
        face = term.face(guess)
        free = face.low < face.high
        slope = np.where(free, slope + face.slope + self._hessian_times(np.where(free, 0.0, guess - self.mean)), 0.0)
        point: Floats = np.clip(self.mean - self._newton_step(slope, free), face.low, face.high)
        return point

    def _minimum_by_fista(self, term: Term, slope: Floats, damping: Floats) -> Floats:
        """Minimizes the quadratic model by FISTA, since a user's regularizer offers only a proximal step."""

        def gradient(x: Floats) -> Floats:
            return slope + self._hessian_times(x - self.mean) + damping * (x - self.mean)

        point = self.mean
        for _ in range(_MOST_PASSES):
            point = accelerated(gradient, term, point, float((self.diagonal + damping).max()))
            rounding = 100 * self._resolution * (norm(self.magnitude) + norm(point) / self._step)
            self.is_solved = norm(term.mapping(point, gradient(point), self._step)) <= rounding
            if self.is_solved or norm(point - self.mean) > self._products.enough * norm(self.mean):
                break
        return point

    def _newton_step(self, slope: Floats, free: Flags) -> Floats:
        curved = free & (self.diagonal > 0)
        step = np.where(np.abs(slope) > 450 * self._resolution * self.magnitude, np.copysign(inf, slope), 0.0)
        if curved.any():
            root = np.sqrt(self.diagonal[curved])
            # The gradient's rounding error is ignored, since along a flat direction it would give a long step.
            rounding = 4 * self._resolution * norm(self.magnitude[curved] / root)
            solve = self._solve_dense if self._is_dense else self._solve_by_products
            scaled_step, uncertainty = solve(slope[curved] / root, curved, rounding)
            self._uncertainty = np.full(len(slope), inf)
            step[curved], self._uncertainty[curved] = scaled_step / root, uncertainty / root
        return step

    def _solve_dense(self, slope: Floats, curved: Flags, rounding: float) -> tuple[Floats, Floats]:
        """Returns the step and its uncertainty, in coordinates in which the Hessian's diagonal is 1."""
        root = np.sqrt(self.diagonal[curved])
        values, vectors = np.linalg.eigh(self._hessian[np.ix_(curved, curved)] / root / root[:, None])
        flat = values < self._flat * values[-1]
        along = slope @ vectors
        along = np.sign(along) * np.maximum(np.abs(along) - rounding * np.where(flat, 10, 1), 0.0)
        self.condition = float(values[-1] / max(values[(along != 0) | ~flat].min(), _EPSILON))
        return vectors @ (along / np.maximum(values, _EPSILON)), np.abs(vectors[:, ~flat]) @ (rounding / values[~flat])

    def _solve_by_products(self, slope: Floats, curved: Flags, rounding: float) -> tuple[Floats, Floats]:
        """`_solve_dense` by conjugate gradients. They run to rounding level, since flat directions converge last."""
        root = np.sqrt(self.diagonal[curved])

        def product(scaled: Floats) -> Floats:
            vector = np.zeros(len(curved))
            vector[curved] = scaled / root
            return np.asarray(self._hessian_times(vector)[curved] / root)

        size = norm(root * np.maximum(np.abs(self.mean), np.minimum(self._spread, 1.0))[curved])
        solution, residual, curvatures = np.zeros(len(slope)), norm(slope), [1.0]
        if residual > 10 * rounding:
            for step in islice(conjugate_gradients(product, slope, _EPSILON), self._products.limit):
                solution, residual = step.solution, step.residual
                curvatures.append(max(step.curvature, _EPSILON))
                if residual <= 10 * rounding or step.curvature <= 0 or norm(solution) > self._products.enough * size:
                    break
        self.is_solved, self.condition = residual <= 10 * rounding, max(curvatures) / min(curvatures)
        return solution, np.full(len(slope), 10 * rounding / min(curvatures))

    @cached_property
    def imbalance(self) -> float:
        """The fraction of the agents' gradients that does not cancel in their sum, in the worst coordinate."""
        left = np.abs(self.gradient)
        # A relative error never falls as a coordinate nears an optimum of exactly 0, so it is also tested at 0.
        zeroed = np.all([probe.zeroed for probe in self._probes], axis=0)
        there = np.where(zeroed, 0.0, self.mean)
        gradient_there = np.sum([probe.zeroed_gradient for probe in self._probes], axis=0)
        at_zero = np.abs(self._gradient_mapping(there, gradient_there))
        return float(_ratio(np.where(zeroed, np.minimum(left, at_zero), left), self.magnitude).max())

    @cached_property
    def _is_at_the_origin(self) -> bool:
        gradients = np.array([probe.zeroed_gradient for probe in self._probes])
        left = self._gradient_mapping(np.zeros_like(self._slope), gradients.sum(axis=0))
        balanced = np.abs(left) <= ROUNDING * np.abs(gradients).sum(axis=0)
        return bool(balanced.all()) and all(probe.zeroed.all() for probe in self._probes)

    @cached_property
    def _spread(self) -> Floats:
        """For each coordinate, about how far apart the agents' own optima lie."""
        return np.where(self.diagonal > 0, _ratio(self._absolute_sum, self.diagonal), 0.0)

    @property
    def has_estimate(self) -> bool:
        return bool(np.isfinite(self.estimate).all())

    @property
    def gradient_range(self) -> tuple[float, float]:
        """The least and greatest value of the summed gradient, for scalar x. An optimum needs 0 to lie between."""
        low, high = np.sum([probe.gradient_range or (-inf, inf) for probe in self._probes], axis=0)
        return float(low), float(high)

    def distance(self, mean: Floats, disagreement: Floats) -> float:
        """Returns the relative distance to `estimate`, in the plain or the scaled norm, whichever is greater."""
        errors = np.abs(mean - self.estimate) + disagreement
        sizes, root = np.maximum(np.abs(self.estimate), np.minimum(self._spread, 1.0)), np.sqrt(self.diagonal)
        tops, bottoms = (np.array([norm(vector), norm(root * vector)]) for vector in (errors, sizes))
        return float(_ratio(tops, bottoms).max())

    @cached_property
    def disagreement(self) -> Floats:
        """For each coordinate, the largest distance of an agent from the mean."""
        spread: Floats = np.abs(self.x - self.mean).max(axis=0)
        return spread

    @cached_property
    def error(self) -> float:
        """The estimated relative error. It is infinite if the Newton step does not bound it."""
        return self.distance(self.mean, self.disagreement) if self.has_estimate and self.is_solved else inf

    def is_within(self, tolerance: float, slack: float = 1.0) -> bool:
        """Tells whether the gradients cancel in every coordinate, and the error is at most `slack` tolerances."""
        floor = max(ROUNDING, 16 * self._resolution)
        if self.noise > max(FLOAT32_NOISE, tolerance) or not self.imbalance <= max(_BALANCE_SLACK * tolerance, floor):
            return False
        return self._is_at_the_origin or self.error <= max(slack * tolerance, floor)

    def resolves_each_coordinate(self, tolerance: float) -> bool:
        """Tells whether every non-zero coordinate, however small, has at least half the digits of `tolerance`."""
        if isinstance(self._term, Separable):
            face = self._term.face(self.estimate)
            answer = self._term.proximal(self.mean - self._step * self._slope, self._step)
            if (answer != self.estimate)[face.low == face.high].any():  # Its zeros are not yet exact.
                return False
        if self._uncertainty is None or self._is_at_the_origin:
            return True
        size, errors = np.abs(self.estimate), np.abs(self.x - self.estimate).max(axis=0)
        allowed = np.maximum(tolerance**0.5 * np.maximum(size, self._spread), 10 * self._uncertainty)
        return bool(((errors <= allowed) | (size <= 10 * self._uncertainty)).all())

    @property
    def stiff_agents(self) -> list[int]:
        """The agents whose m_i is far above the smallest. They distort every rule that is based on Σ m_i."""
        least = self.smoothness[self.smoothness > 0].min(initial=inf)
        return (np.flatnonzero(self.smoothness > _UNEVEN_STIFFNESS * least) + 1).tolist()
