"""Linearizes QDPD's unquantized round at the optimum, to predict its stability and rate.

`linearize` measures each agent's Hessian there. No algorithm or automatic parameter sees these.

Let H be the agents' Hessians, 𝓛 the Laplacian, s = α·T (the `span`) and P = ∫₀ˢ e^(−Ht) dt. A round adds to z = [x; λ]

    A·z = [−P·((H + 𝓛)·x + 𝓛·λ);  s·𝓛·x]

A mode with eigenvalue δ of A has the rate −ln|1 + δ|. The conserved Σ λ_i is excluded. Small systems are solved
densely. Large ones use Arnoldi's method: on A⁻¹ for slow modes, which needs solves with 𝓛 alone, and on a
polynomial in A for the oscillating modes that turn unstable.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, LinearOperator, cg, eigs, eigsh, splu

from ...agent.costs.base import Cost
from ...agent.numerics.curvature import DENSE_DIMENSION
from ...protocol.arrays import Floats
from ...scenarios.auto.quadratic_model import flow_gains, slowest_rate, uniform_qdpd_rate
from ...scenarios.graphs.graph import Graph

_MOST_VALUES = 4_000_000
"""The limit on the total entries of all agents' Hessians. Above it, they are projected onto a few directions."""
_MOST_DIMENSION = 500
_KEPT_DIRECTIONS = 16
_LANCZOS_STEPS = 60
_LANCZOS_VALUES = 20_000_000


@dataclass(frozen=True)
class Side:
    """The quadratic approximation of each cost on one side of the optimum."""

    hessians: Floats
    """Indexed by agent, direction and direction. Flat directions, in which no cost has curvature, are left out."""
    flat: int
    """The number of flat directions that were left out."""
    directions: Floats
    """The directions that remain, as rows in the coordinates of x."""


@dataclass(frozen=True)
class Linearization:
    sides: list[Side]
    """Two sides if the curvature jumps at the optimum (a kink), and otherwise one."""
    is_reduced: bool
    """Whether only the directions of least and greatest curvature were kept, which makes predictions estimates."""
    is_degenerate: bool
    """Whether the cost rises from the optimum with zero curvature, as x⁴ does. Convergence is then sublinear."""


class _Prober:
    """Measures curvature near the optimum. `zoom` divides the finite-difference step, at the price of more noise."""

    def __init__(self, costs: Sequence[Cost], optimum: Floats, scale: float, zoom: float) -> None:
        self.costs, self.dimension = costs, len(optimum)
        small = self.dimension <= DENSE_DIMENSION
        self.has_hessians = small and all(cost.has_hessian for cost in costs)
        resolution = max(max(cost.resolution, cost.noise.relative) for cost in costs)
        self.reach = resolution**0.45 / zoom * max(float(np.abs(optimum).max()), scale / 100)
        self.noise = 1e-13 if self.has_hessians else 10 * zoom * resolution**0.55

    def times(self, cost: Cost, x: Floats, directions: Floats) -> Floats:
        """Returns H(x)·v for each row v of `directions`, where H is the cost's Hessian."""
        if self.has_hessians:
            return np.asarray(directions @ cost.hessian(x))
        lengths = self.reach / np.abs(directions).max(axis=1, keepdims=True)
        changes = [cost.gradient(x + move) - cost.gradient(x - move) for move in lengths * directions]
        return np.asarray(np.array(changes) / (2 * lengths))

    def mean_times(self, x: Floats, directions: Floats) -> Floats:
        total = np.zeros_like(directions)
        for cost in self.costs:
            total += self.times(cost, x, directions)
        return total / len(self.costs)

    def extreme_directions(self, x: Floats, count: int) -> Floats:
        """Returns, as rows, up to `count` eigenvectors of the mean Hessian: those of least and greatest curvature."""
        if self.dimension <= DENSE_DIMENSION:
            values, vectors = np.linalg.eigh(self.mean_times(x, np.eye(self.dimension)))
            directions = vectors.T[values >= self.noise * values[-1]]
        else:
            directions = self._lanczos(x)
        if len(directions) <= count:
            return np.asarray(directions)
        return np.vstack([directions[: count // 2], directions[count // 2 - count :]])

    def _lanczos(self, x: Floats) -> Floats:
        steps = min(_LANCZOS_STEPS, max(4, _LANCZOS_VALUES // self.dimension))
        basis, projected = np.zeros((steps, self.dimension)), np.zeros((steps, steps))
        random = np.random.default_rng(0).standard_normal((1, self.dimension))
        following = self.mean_times(x, random)[0]  # So the search starts clear of flat directions.
        following = following if following.any() else random[0]
        for done in range(1, steps + 1):
            known = basis[:done]
            known[-1] = following / np.linalg.norm(following)
            following = self.mean_times(x, known[-1:])[0]
            projected[done - 1, :done] = known @ following
            for _ in range(2):
                following = following - (known @ following) @ known
            if np.linalg.norm(following) <= 100 * self.noise * np.abs(projected).max():
                break
        vectors = np.linalg.eigh(projected[:done, :done])[1]
        # A direction that is orthogonal to the starting vector is an artefact of rounding.
        return np.asarray(vectors.T[np.abs(vectors[0]) > 100 * self.noise**1.5] @ known)

    def hessians(self, x: Floats, directions: Floats) -> Floats:
        if self.costs[0].on_floats:  # The only direction is 1, and plain floats are many times quicker.
            return np.reshape([cost.on_floats.hessian(x.item()) for cost in self.costs if cost.on_floats], (-1, 1, 1))
        blocks = np.array([self.times(cost, x, directions) @ directions.T for cost in self.costs])
        return np.asarray((blocks + blocks.transpose(0, 2, 1)) / 2)

    def rises(self, optimum: Floats, move: Floats, curvature: float) -> bool:
        """Returns whether the whole cost rises on both sides of the optimum."""
        slopes = [sum(cost.gradient(optimum + way) @ way for cost in self.costs) for way in (move, -move)]
        return bool(min(slopes) > 100 * self.noise * curvature * len(self.costs) * (move @ move))


def linearize(costs: Sequence[Cost], optimum: Floats, scale: float, mean_smoothness: float) -> Linearization:
    """Finds the Hessians on both sides of the optimum.

    The curved region around an optimum may be far smaller than x itself, as for a Huber loss on prices. It then looks
    like a kink, or like zero curvature. So either finding is checked again with a smaller finite-difference step.
    """
    model = _linearize(_Prober(costs, optimum, scale, 1.0), optimum, scale, mean_smoothness)
    if costs[0].on_floats is not None:  # A built-in piecewise cost has true kinks.
        return model
    if len(model.sides) == 1 and not model.is_degenerate:
        return model
    for zoom in (1e2, 1e4) if model.is_degenerate else (1e2,):
        closer = _linearize(_Prober(costs, optimum, scale, zoom), optimum, scale, mean_smoothness)
        flat = max(side.flat for side in model.sides)
        if len(closer.sides) == 1 and not closer.is_degenerate and closer.sides[0].flat < max(flat, 1):
            return closer
    return model


def _linearize(prober: _Prober, optimum: Floats, scale: float, mean_smoothness: float) -> Linearization:
    costs, n = prober.costs, len(optimum)
    affordable = max(2, int((_MOST_VALUES / len(costs)) ** 0.5))
    is_reduced = n > min(affordable, _MOST_DIMENSION)
    above, below = optimum + 10 * prober.reach, optimum - 10 * prober.reach
    directions = prober.extreme_directions(above, min(affordable, _KEPT_DIRECTIONS)) if is_reduced else np.eye(n)
    both = [prober.hessians(x, directions) for x in (above, below)]
    if np.abs(both[0] - both[1]).max() <= max(1e-3, prober.noise) * np.abs(both[0]).max():
        both = [(both[0] + both[1]) / 2]
    sides, is_degenerate = [], False
    for hessians in both:
        values, vectors = np.linalg.eigh(hessians.mean(axis=0))
        curved = values > min(prober.noise, 1e-4) * mean_smoothness
        kept = vectors[:, curved]
        sides.append(Side(kept.T @ hessians @ kept, int((~curved).sum()), kept.T @ directions))
        if not curved.all() and costs[0].on_floats is None:  # The built-in pieces are linear.
            is_degenerate |= prober.rises(optimum, scale / 10 * vectors[:, 0] @ directions, mean_smoothness)
    return Linearization(sides, is_reduced, is_degenerate)


Map: TypeAlias = Callable[[Floats], Floats]

_DENSE_STATES = 800
_DENSE_SEARCH_STATES = 200
_SEARCH_VALUES = 200_000
"""With more matrix entries in a round than this, the search for the longest stable period takes too long."""
_FACTOR_OPERATIONS = 1e10
_SOLVE_ERROR = 2e-5
"""The relative residual of an iterative solve, which is well below the tolerances of the eigenvalues."""
_LOST_IN_ROUNDING = 1e-11
_OSCILLATING = 0.3
"""Modes with |δ| above this count as oscillating. A mode that turns unstable has |δ| of about 1 or more."""
_FILTER_ROUNDS = 12
_ARNOLDI_WORK = 4e8
"""The work limit for Arnoldi's method, in matrix entries times matrix-vector products. It allows a few seconds."""
_SOLVE_WORK, _LEAST_PRODUCTS = 1e9, 30
"""The work limit for the iterative solves inside those products, and the fewest products that Arnoldi needs."""


class _TooSlow(Exception):
    """An iterative method has exceeded its work limit."""


def _per_agent(blocks: Floats, x: Floats) -> Floats:
    return np.asarray(np.einsum("irc,ic->ir", blocks, x))


class Laplacian:
    """The weighted Laplacian 𝓛, its extreme eigenvalues, and solves with it."""

    def __init__(self, graph: Graph, sigma_2: float, sigma_n: float) -> None:
        self.matrix, self.size, self.sigma_2, self.sigma_n = graph.laplacian(), graph.size, sigma_2, sigma_n
        self._arcs = graph.arcs
        self.work = 0
        """The work of the iterative solves so far: nonzero matrix entries times iterations."""

    @cached_property
    def _factors(self) -> Any:
        """The LU factors, or None for a large, well-connected graph, on which iteration is quicker."""
        place = np.argsort(reverse_cuthill_mckee(self.matrix, symmetric_mode=True))
        widths = np.zeros(self.size)
        np.maximum.at(widths, self._arcs[:, 0], place[self._arcs[:, 0]] - place[self._arcs[:, 1]])
        if widths @ widths > _FACTOR_OPERATIONS and self.sigma_n < 1e4 * self.sigma_2:
            return None
        grounded = self.matrix[1:, 1:].tocsc()
        return splu(grounded, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def _equilibrated(self) -> tuple[Floats, Any]:
        """D^(−½) and D^(−½)·𝓛·D^(−½), for the degrees D. Conjugate gradients need fewer steps on that matrix."""
        scale = self.matrix.diagonal() ** -0.5
        scaled = csr_array(diags_array(scale) @ self.matrix @ diags_array(scale))
        return scale, csr_array((scaled.data, scaled.indices.astype(np.int32), scaled.indptr.astype(np.int32)))

    def _count_step(self, _: Floats) -> None:
        self.work += self.matrix.nnz

    def solve(self, target: Floats) -> Floats:
        """Returns 𝓛⁺·target, where 𝓛⁺ is the pseudo-inverse."""
        target, found = target - target.mean(axis=0), np.zeros_like(target)
        if self.size > 1 and self._factors:
            found[1:] = self._factors.solve(target[1:])
        elif self.size > 1:
            scale, scaled = self._equilibrated
            for place, column in enumerate(target.T):
                found[:, place] = scale * cg(scaled, scale * column, rtol=_SOLVE_ERROR, callback=self._count_step)[0]
        return np.asarray(found - found.mean(axis=0))


class Loop:
    """QDPD's linearized round, with the Hessians of one side of the optimum."""

    def __init__(self, laplacian: Laplacian, side: Side) -> None:
        self._laplacian, self._side, self._hessians = laplacian, side, side.hessians
        self._shape = (2, *side.hessians.shape[:2])
        self._states = int(np.prod(self._shape))
        self._entries = side.hessians.size + laplacian.matrix.nnz * self._shape[2]
        self._curvatures, self._directions = np.linalg.eigh(side.hessians)
        self._decomposed = lru_cache(1)(self._decompose)
        self.is_estimate = False
        """Whether an iterative method gave up, so that the rate was estimated from the mean Hessian instead."""

    def rate(self, span: float) -> float:
        """Returns the rate per round, which is negative if the loop is unstable."""
        rate = self._uniform_rate(span, np.zeros(min(self._side.flat, 1)))
        if self._states <= _DENSE_STATES:
            direct = slowest_rate(self._decomposed(span)[0])
            if abs(direct) < _LOST_IN_ROUNDING:
                inverse = self._inverse(self._response(span, -1), span)
                times = np.linalg.eigvals([inverse(axis) for axis in np.eye(self._states)])
                direct = slowest_rate(1 / times[np.abs(times) > np.abs(times).max() / 10])
            return min(rate, direct)
        try:
            rate = min(rate, slowest_rate(self._slow_modes(span)))
            near_the_edge = span * self._laplacian.sigma_n > 0.9
            return min(rate, slowest_rate(self._oscillating_modes(span))) if near_the_edge else rate
        except (_TooSlow, ArpackError):
            self.is_estimate = True
            mean = np.linalg.eigvalsh(self._hessians.mean(axis=0))
            return min(rate, span * float(mean[0]), self._uniform_rate(span, mean))

    def slow_mode_rate(self, span: float) -> float:
        """Returns the rate of the modes that change slowly, and so stay on one side of a kink."""
        try:
            modes = self._decomposed(span)[0] if self._states <= _DENSE_STATES else self._slow_modes(span)
        except (_TooSlow, ArpackError):
            return self.rate(span)
        return slowest_rate(modes[np.abs(modes) <= _OSCILLATING])

    def course(self, span: float, offsets: Floats, gradients: Floats) -> Callable[[float], float] | None:
        """Returns max_i ‖x_i − x*‖ as a function of the round, or None if the loop is too large.

        `offsets` holds each x_i(0) − x*, and `gradients` each ∇f_i(x*).
        """
        if not 0 < self._states <= _DENSE_STATES:
            return None
        (changes, modes), directions = self._decomposed(span), self._side.directions
        start = np.concatenate([offsets @ directions.T, self._laplacian.solve(gradients @ directions.T)])
        parts = modes[: self._states // 2] * np.linalg.solve(modes, start.ravel())

        def distance(rounds: float) -> float:
            x = (parts @ (1 + changes + 0j) ** rounds).reshape(self._shape[1:])
            return float(np.linalg.norm(x, axis=1).max())

        return distance

    def longest_span(self) -> tuple[float, bool]:
        """Returns (the stability limit of α·T, True), or (the safe bound 1/σ_N, False) if the limit is not found."""
        safe = 1 / self._laplacian.sigma_n
        if self._side.flat:
            return safe, True
        if self._entries > _SEARCH_VALUES:
            return safe, False

        def margin(span: float) -> float:
            if self._states > _DENSE_SEARCH_STATES:
                return slowest_rate(self._oscillating_modes(span))
            modes = np.linalg.eigvals(self._matrix(span))
            return slowest_rate(modes[np.abs(modes) > _OSCILLATING])

        try:
            low, high = 0.999 * safe, 1.1 * safe
            while margin(high) > 0:
                low, high = high, high * (1.5 if high < 10 * safe else 10)
            return max(safe, float(brentq(margin, low, high, xtol=1e-300, rtol=1e-3))), True
        except (_TooSlow, ArpackError, ValueError):
            return safe, False

    def kappa(self) -> float:
        """Returns a lower bound on κ: 1 over the least nonzero singular value of the Jacobian of the paper's F."""
        sigma_2, golden = self._laplacian.sigma_2, (1 + 5**0.5) / 2
        flat = golden / sigma_2 if self._side.flat and sigma_2 else 0.0
        if not self._states:
            return flat
        identity = np.broadcast_to(np.eye(self._shape[2]), self._hessians.shape)
        inverse = self._inverse(identity, -1.0)  # With the λ rows negated, the Jacobian is symmetric.
        if self._states <= _DENSE_SEARCH_STATES:
            return max(flat, float(np.linalg.norm([inverse(axis) for axis in np.eye(self._states)], 2)))
        try:
            largest = eigsh(self._operator(inverse, 1), 1, v0=self._start(), ncv=10, tol=1e-4)[0]
        except (_TooSlow, ArpackError):
            return max(flat, 1 / float(np.linalg.eigvalsh(self._hessians.mean(axis=0))[0]))
        return max(flat, float(np.abs(largest).max()))

    def _uniform_rate(self, span: float, curvatures: Floats) -> float:
        return uniform_qdpd_rate(span, curvatures, (self._laplacian.sigma_2, self._laplacian.sigma_n))

    def _response(self, span: float, power: int = 1) -> Floats:
        scaled = self._directions * flow_gains(self._curvatures, span)[:, None, :] ** power
        return np.asarray(scaled @ self._directions.transpose(0, 2, 1))

    def _forward(self, span: float) -> Map:
        response, laplacian = self._response(span), self._laplacian.matrix

        def change(z: Floats) -> Floats:
            x, dual = z.reshape(self._shape)
            pull = laplacian @ x
            primal = -_per_agent(response, _per_agent(self._hessians, x) + pull + laplacian @ dual)
            return np.concatenate([primal, span * pull - dual.mean(axis=0)]).ravel()  # Gives Σ λ_i the eigenvalue −1.

        return change

    def _inverse(self, inverse_response: Floats, span: float) -> Map:
        laplacian, total = self._laplacian, np.linalg.inv(self._hessians.sum(axis=0))

        def solve(z: Floats) -> Floats:
            primal, dual = z.reshape(self._shape)
            force, x = _per_agent(inverse_response, primal), laplacian.solve(dual) / span
            x -= total @ (force + _per_agent(self._hessians, x)).sum(axis=0)
            rest = force + _per_agent(self._hessians, x) + laplacian.matrix @ x
            return np.concatenate([x, -laplacian.solve(rest)]).ravel()

        return solve

    def _matrix(self, span: float) -> Floats:
        change = self._forward(span)
        return np.reshape([change(axis) for axis in np.eye(self._states)], (self._states, self._states)).T

    def _decompose(self, span: float) -> Any:
        return np.linalg.eig(self._matrix(span))

    def _slow_modes(self, span: float) -> Any:
        inverse = self._operator(self._inverse(self._response(span, -1), span), 3)
        return 1 / eigs(inverse, 4, v0=self._start(), ncv=24, tol=2e-3, return_eigenvectors=False)

    def _oscillating_modes(self, span: float) -> Any:
        change = self._forward(span)

        def filtered(z: Floats) -> Floats:
            for _ in range(_FILTER_ROUNDS):
                z = z + change(z)
            return change(z)

        vectors = eigs(self._operator(filtered, _FILTER_ROUNDS), 2, v0=self._start(), tol=5e-3)[1].T
        return np.array([np.vdot(v, change(v.real) + 1j * change(v.imag)) / np.vdot(v, v) for v in vectors])

    def _start(self) -> Floats:
        return np.random.default_rng(0).standard_normal(self._states)

    def _operator(self, apply: Map, effort: int) -> Any:
        allowed = iter(range(min(2000, max(_LEAST_PRODUCTS, int(_ARNOLDI_WORK / (effort * self._entries))))))
        work_before = self._laplacian.work

        def product(z: Any) -> Any:
            if (done := next(allowed, None)) is None:
                raise _TooSlow
            image = apply(z)
            if (self._laplacian.work - work_before) * max(1.0, _LEAST_PRODUCTS / (done + 1)) > _SOLVE_WORK:
                raise _TooSlow
            if not np.abs(image).max() < 1e100:
                raise _TooSlow
            return image

        return LinearOperator((self._states, self._states), product, dtype=np.float64)


_MOST_AGENTS = 2000
_RATE_ITERATIONS = 6000
_SEARCH_ITERATIONS = 1000


class Kink:
    """Finds QDPD's rate near the stability limit, for a scalar optimum at which the curvature jumps (a kink).

    There the slowest mode oscillates across the kink every few rounds, so neither side's Hessian gives its rate. The
    round map is still positively homogeneous, so the power method finds the rate.
    """

    def __init__(self, laplacian: Laplacian, sides: Sequence[Side]) -> None:
        self._laplacian, self._sigma_n = laplacian.matrix, laplacian.sigma_n
        self._above, self._below = (np.maximum(side.hessians.ravel(), 1e-100) for side in sides)

    @staticmethod
    def fits(sides: Sequence[Side]) -> bool:
        scalar = all(side.directions.shape == (1, 1) for side in sides)
        return len(sides) == 2 and scalar and 1 < len(sides[0].hessians) <= _MOST_AGENTS

    def rate(self, span: float, loops: Sequence[Loop], slower_side: float) -> float:
        slow_modes = min(loop.slow_mode_rate(span) for loop in loops)
        if slow_modes <= slower_side or slower_side < -1 or span * self._sigma_n < 0.5:
            return slower_side
        return min(slow_modes, self._iterated_rate(span, _RATE_ITERATIONS))

    def longest_span(self, low: float, high: float) -> float:
        """Returns the α·T at which stability ends, which lies between the limits of the two sides."""
        try:
            return float(brentq(self._iterated_rate, low, high, (_SEARCH_ITERATIONS,), xtol=1e-300, rtol=3e-4))
        except ValueError:
            return low

    def _flow(self, x: Floats, drive: Floats, span: float) -> Floats:
        here, there = np.where(x > 0, self._above, self._below), np.where(x > 0, self._below, self._above)
        end = x - flow_gains(here, span) * (here * x + drive)
        if (crosses := (end > 0) != (x > 0)).any():
            here, drive = here[crosses], drive[crosses]
            arrival = np.log1p(here * x[crosses] / drive) / here
            end[crosses] = np.nan_to_num(-drive * flow_gains(there[crosses], span - arrival))
        return end

    def _iterated_rate(self, span: float, iterations: int) -> float:
        x = np.asarray(self._laplacian @ np.random.default_rng(0).standard_normal(len(self._above)), np.float64)
        dual, sizes = np.zeros_like(x), []
        for _ in range(iterations):
            pull, push = np.asarray(self._laplacian @ x), np.asarray(self._laplacian @ dual)
            x, dual = self._flow(x, pull + push, span), dual + span * pull
            dual -= dual.mean()
            sizes.append(float(np.sqrt(x @ x + dual @ dual)))
            x, dual = x / sizes[-1], dual / sizes[-1]
        settled = np.cumsum(np.log(sizes))[iterations // 2 :]
        return -float(np.polyfit(np.arange(len(settled)), settled, 1)[0])
