"""Explains why a run has not converged, and which setting would make it converge.

No advice changes the problem or the estimator, unless the problem has no optimum at all. The generators at the end of
this module yield the advice that applies to a run, best first. Only each generator's first item is shown.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, inf, log
from operator import attrgetter

import numpy as np
from msgspec.structs import fields

from ...agent.algorithms.qdpd import span_of
from ...agent.build import method_kind, range_kind
from ...protocol.arrays import Floats, norm
from ...protocol.plan import Plan
from ...protocol.quantizers.learned import MOST_DENSE_DIMENSION
from ...protocol.serialization import checked
from ...scenarios.graphs.graph import extreme_eigenvalues
from ...scenarios.inputs import Inputs
from ...scenarios.planning import range_advice
from ...scenarios.problems.answer import FinalState, errors
from ...scenarios.problems.optimality import FLOAT32_NOISE, Optimality
from ...scenarios.schema import Scenario
from ...store.log.bodies import Header
from .rule import SLACK, StopHistory

MORE = "Raise stop.rounds: `qdpd resume RUN --set stop.rounds=N` goes on from here."
SLOW_ROUNDS, _RECOMMENDED = 3000, "self-tuning-admm"
_FEWEST_ROUNDS = 500
"""Before this round, a run's rate of convergence cannot be estimated reliably."""
_MOST_ROUNDS = 2e7
"""A run that would need more rounds has stalled, for any practical purpose."""
_SAMPLED_TOLERANCE = 1e-4
_FOR_SAMPLING = (
    "Set stop.tolerance = 0 and choose stop.rounds. With algorithm.step_decay = 0.01 it comes nearer over time."
)
_BADLY_SCALED, _ILL_CONDITIONED = 1e4, 1e3
_ENOUGH_LEVELS, _LEVELS_AT_KINKS = 16, 4
_CONTRADICTION = 100
"""An answer this many tolerances from the optimum is rejected as inaccurate. The stop rule itself allows 10."""


def quicker_method(plan: Plan) -> str | None:
    """Recommends the method that usually needs the fewest rounds, if this run could use it."""
    if plan.layout.is_per_link or plan.is_sampled or plan.algorithm.name == _RECOMMENDED:
        return None
    # A range or a number of levels chosen for the current method may slow the recommended one, or make it diverge.
    settings = []
    if plan.quantizer.name not in ("adaptive", "pooled", "tracking", "none"):
        settings.append('quantizer.range = "auto"')
    if not plan.is_smooth and plan.layout.levels < _LEVELS_AT_KINKS:
        settings.append(f"quantizer.levels = {_LEVELS_AT_KINKS}")
    too = f", with {' and '.join(settings)}," if settings else ""
    return f'algorithm.name = "{_RECOMMENDED}"{too} usually needs far fewer rounds and bits.'


def paper_span(plan: Plan) -> float | None:
    """Returns the gain times the period, α·T, if the paper's analysis covers the method."""
    if method_kind(plan.algorithm).rate_model != "paper" or plan.layout.is_per_link:
        return None
    return span_of(checked(plan.tuning["gain"], float), plan.period)


def stability_advice(header: Header) -> str | None:
    """Advises a lower gain if the loop gain α·T·σ_N is at least 1, where QDPD may be unstable."""
    plan = header.plan
    if not (span := paper_span(plan)):
        return None
    loop_gain = span * extreme_eigenvalues(plan.agents, header.arcs, header.weights)[1]
    if loop_gain < 1:
        return None
    return (
        f"The loop may be unstable, since α·T·σ_N is {loop_gain:.3g} and not below 1. "
        f"Lower algorithm.gain below {span / plan.period / loop_gain:.4g}."
    )


def _is_understood(plan: Plan) -> bool:
    """Returns whether the behaviour of both the method and the range is known. That of a user's code is not."""
    return method_kind(plan.algorithm).needs.are_known and range_kind(plan.quantizer).is_predictable


def divergence_advice(scenario: Scenario, plan: Plan) -> str | None:
    """Advises on a run that diverges or oscillates. `scenario` is as the user gave it, with "auto" unresolved."""
    if advice := _network_advice(plan):
        return advice
    required = [key.name for key in fields(method_kind(plan.algorithm).parameters) if key.required]
    keys = ["network.weight", *(f"algorithm.{key}" for key in required), "quantizer.step", "quantizer.decay"]
    if given := [f'{key} = "auto"' for key in keys if attrgetter(key)(scenario) != "auto"]:
        return f"A parameter that was set by hand may be the cause. Set {' and '.join(given)}."
    is_quantized = plan.quantizer.name != "none"
    if is_quantized and not _is_understood(plan):
        return 'To tell whether the method or the quantizer is at fault, try quantizer.range = "none".'
    if is_quantized and plan.layout.levels < _ENOUGH_LEVELS:
        return f"The quantizer may be too coarse for this method. Set quantizer.levels = {_ENOUGH_LEVELS}."
    return quicker_method(plan)


def _network_advice(plan: Plan) -> str | None:
    """Recommends a method that suits the network, if the run's own method may not."""
    needs = method_kind(plan.algorithm).needs
    if not needs.are_known and plan.network.is_directed:
        return 'Your method may not allow for one-way links. Compare it with algorithm.name = "push-pull".'
    if not plan.network.waits and needs.lock_step:
        name = plan.algorithm.name if needs.are_known else "Your method"
        return f'{name} is made for agents that wait for each other. Set algorithm.name = "edge-admm".'
    if not needs.are_known and plan.layout.is_per_link:
        return 'Your method may not allow for links that change. Compare it with algorithm.name = "edge-admm".'
    return None


def standardizing_advice(inputs: Inputs) -> str | None:
    """Advises standardizing, unless that would change the problem, as it does with a regularizer or no intercept."""
    problem = inputs.scenario.problem
    is_penalized = inputs.problem.cost_keys.get("l2") or problem.l1 or problem.term is not None
    if problem.standardize or not inputs.problem.cost_kind.metric or is_penalized or not problem.intercept:
        return None
    return "The columns differ widely in size or lie far from 0. Set problem.standardize = true."


def noise_notice(agent: int, noise: float) -> str:
    cause, method = "as float32 is", ""
    if noise > FLOAT32_NOISE:  # A flow or a proximal step cannot be solved with so noisy a gradient.
        cause, method = "as if it were random or rounded", ', with a gradient method such as algorithm.name = "nids"'
    return (
        f"Agent {agent}'s gradient is noisy, by about {noise:.0e} of its size, {cause}. The answer can be no more "
        "exact than that. Compute it in float64 and without randomness, "
        f"or set stop.tolerance = {min(0.1, 10.0 ** ceil(np.log10(30 * noise))):g}{method}."
    )


def noise_notices(noise: Floats) -> list[str]:
    """Warns of the noisiest gradient, given each agent's noise as measured at set-up."""
    return [noise_notice(int(noise.argmax()) + 1, float(noise.max()))] if noise.any() else []


def sampling_notices(scenario: Scenario, plan: Plan) -> list[str]:
    if not plan.is_sampled or not 0 < scenario.stop.tolerance < _SAMPLED_TOLERANCE:
        return []
    return [f"With sampled gradients, stop.tolerance = {scenario.stop.tolerance:g} will hardly be met. {_FOR_SAMPLING}"]


@dataclass
class Evidence:
    """All that is known of a run at its end."""

    inputs: Inputs
    header: Header
    history: StopHistory
    final: FinalState
    probed: Optimality | None
    """The agents' measurements, if they were probed at the last round."""
    optimum: Floats | None
    """The value of `problem.optimum`, or else the optimum that the central solve found."""
    distance: float | None = None
    """How far a converged run ended from the central solve's optimum, in the measure of `stop.tolerance`."""
    solve_failed: bool = False
    shortfall: str | None = None
    """How far off the answer is, in the problem's own terms."""

    @property
    def plan(self) -> Plan:
        return self.header.plan

    @property
    def tolerance(self) -> float:
        return self.inputs.scenario.stop.tolerance

    @property
    def rounds(self) -> int:
        return self.final.round

    @property
    def noise(self) -> float:
        return self.probed.noise if self.probed else 0.0

    @property
    def reference(self) -> Floats | None:
        """The optimum, or else the agents' own estimate of it."""
        has_one_optimum = not (self.history.not_convex or self.solve_failed)
        if self.optimum is None and has_one_optimum and self.probed and self.probed.has_estimate:
            return self.probed.estimate
        return self.optimum

    def error_from(self, optimum: Floats) -> float:
        return float(errors(self.final.present, optimum)[1])

    def is_far(self, distance: float | None) -> bool:
        promised = max(self.tolerance, (self.history.precision or 0) / SLACK)
        return distance is not None and not distance <= max(_CONTRADICTION * promised, 1e-11, 1e3 * self.noise)

    @property
    def found(self) -> Optimality:
        """The measurements of a run that was probed, as every run that gets a diagnosis was."""
        assert self.probed
        return self.probed

    @cached_property
    def error(self) -> float:
        """The relative error, as the agents' own measurements estimate it."""
        return self._distance(self.found.mean, self.found.disagreement, self.found.gradient)

    @property
    def is_farther_than_it_seems(self) -> bool:
        if self.optimum is None:
            return False
        return float(errors(self.found.x, self.optimum)[1]) > 100 * max(self.error, self.tolerance)

    @property
    def is_predictable(self) -> bool:
        """Whether the current rate should last, as it does if one Newton step at least halves the error."""
        if self.optimum is None:
            return any(self.header.private) and not _no_optimum(self)
        left = norm(self.found.estimate - self.optimum)
        return bool(left <= 0.5 * np.linalg.norm(self.found.x - self.optimum, axis=1).max())

    def diagnosis(self) -> str:
        """Returns whether the run is slow or has stalled, the cause if one is found, and the remedy."""
        if explanation := _first(_explanations(self)):
            return explanation
        if self._is_diverging():
            return joined("It is diverging.", divergence_advice(self.inputs.scenario, self.plan))
        cause, quicker, pace = _first(_causes(self)), quicker_method(self.plan), self._pace()
        if pace is None:
            return joined(cause, MORE, None if cause else quicker)
        rate, is_steady = pace
        needed = self.rounds + max(0.0, log(self.error / self.tolerance)) / rate if rate > 0 else inf
        if needed <= _MOST_ROUNDS and is_steady and self.is_predictable:
            promise = f"It is slow but steady, and needs roughly {ceil(1.5 * needed / 100) * 100:,} rounds."
            return joined(promise, MORE, cause or quicker)
        if needed <= _MOST_ROUNDS and rate * self.rounds >= 1:
            return joined("It is still improving, but ever more slowly.", cause or quicker or MORE)
        if self._is_creeping():
            return joined("It is creeping over a stretch where the cost hardly curves.", cause or quicker or MORE)
        if self._may_rest_at_a_kink() and not cause:
            return joined("The states may rest at a kink of the cost for long, and then move on.", quicker or MORE)
        return joined("It has stalled, and more rounds will not help.", cause or _first(_method_faults(self)))

    def _distance(self, mean: Floats, disagreement: Floats, gradient: Floats) -> float:
        found = self.found
        if found.has_estimate and np.any(found.estimate):
            return max(found.distance(mean, disagreement), 1e-300)
        if found.has_estimate:  # The optimum is 0, so a relative error has no meaning.
            size = min(self.plan.quantizer_setup.scale, 1.0)
            return max(norm(np.abs(mean) + disagreement) / size, 1e-300)
        imbalance = np.max(np.abs(gradient) / np.maximum(found.magnitude, 1e-300))
        return float(max(imbalance, norm(disagreement) / (norm(mean) or 1.0), 1e-300))

    def _pace(self) -> tuple[float, bool] | None:
        """Returns the recent convergence rate per round and whether it is steady, or None if it is too early."""
        past = [(then, self._distance(*state)) for then, *state in self.history.progress if then <= 0.85 * self.rounds]
        if len(past) < 2 or self.rounds < _FEWEST_ROUNDS:
            return None
        if self.is_farther_than_it_seems:
            return 0.0, False
        (first, at_first), (second, at_second) = past[0], past[-1]
        earlier = log(at_first / at_second) / (second - first)
        lately = log(at_second / self.error) / (self.rounds - second)
        return min(lately, log(at_first / self.error) / (self.rounds - first)), earlier > 0 and lately > 0.75 * earlier

    def _is_diverging(self) -> bool:
        """Tells whether the states are still growing, and are far beyond both the start and the optimum."""
        found, progress = self.found, self.history.progress
        if not progress:
            return False
        _, mean_then, disagreement_then, _ = progress[0]
        size_then = norm(np.abs(mean_then) + disagreement_then)
        size = norm(np.abs(found.mean) + found.disagreement)
        goal = found.estimate if self.optimum is None else self.optimum
        expected = norm(goal) if np.isfinite(goal).all() else size_then
        return size > 1.2 * size_then and size > 30 * max(expected, self.plan.quantizer_setup.scale)

    def _is_creeping(self) -> bool:
        """Tells whether the agents' mean has kept moving in one direction, by more than 2% of its norm."""
        path = [mean for _, mean, *_ in self.history.progress] + [self.found.mean]
        whole, steps = norm(path[-1] - path[0]), np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        return bool(whole > max(0.02 * norm(path[-1]), 0.95 * steps))

    def _may_rest_at_a_kink(self) -> bool:
        """Tells whether x may be resting at a non-smooth point, while the duals change unseen by the stop rule."""
        plan = self.plan
        is_exact = _is_understood(plan) and not range_kind(plan.quantizer).is_fixed()
        return is_exact and not plan.is_smooth and not range_advice(plan)


def joined(*sentences: str | None) -> str:
    return " ".join(filter(None, sentences))


def _first(advice: Iterable[str | None]) -> str | None:
    return next(filter(None, advice), None)


def _explanations(run: Evidence) -> Iterator[str | None]:
    """Yields findings that explain the outcome by themselves, whatever the rate of convergence."""
    found, error, tolerance = run.found, run.error, run.tolerance
    yield run.inputs.problem.infeasibility(*found.gradient_range)
    if found.noise > tolerance / 30 and (error < 1e4 * found.noise or found.noise > FLOAT32_NOISE):
        yield noise_notice(found.noisiest, found.noise)
    if not run.is_farther_than_it_seems:
        if tolerance < error < 1e-12 or error <= tolerance < 1e-14:
            yield "The states agree as closely as float64 allows. Set stop.tolerance = 1e-11."
        if found.is_within(tolerance):
            yield f"It seems to be there, but has not stood still for long enough to be sure. {MORE}"
    if run.plan.is_sampled:
        yield f"Sampled gradients keep it away from the optimum. {_FOR_SAMPLING}"
    if run.plan.tuning.get("step_decay"):
        yield "A falling step size only slows a run whose gradients are exact. Set algorithm.step_decay = 0."
    if run.plan.timeline.varies:
        yield "The cost changes with time, and the run tracks it. Set stop.tolerance = 0 to expect no more."


def _causes(run: Evidence) -> Iterator[str | None]:
    """Yields causes of slow convergence that lie in how the problem was stated."""
    found, plan, start = run.found, run.plan, run.inputs.scenario.problem.start
    scale, quicker = plan.quantizer_setup.scale, quicker_method(plan)
    yield _network_advice(plan)

    starts = start if isinstance(start, list) else [1.0 if start == "random" else start]
    start_sets_scale = max(float(np.abs(own).max()) for own in starts) > 1e-3 * scale
    size = norm(found.estimate if found.has_estimate else found.mean) or 1.0
    if start_sets_scale and found.disagreement.max() < 1e-12 * scale and 1e-14 * scale > run.tolerance * size:
        yield "The start is so far from the answer that float64 cannot resolve both. Set problem.start = 0."

    curvatures = found.diagonal[found.diagonal > 0]
    unevenness = curvatures.max(initial=0.0) / curvatures.min(initial=inf)
    if unevenness * found.condition > _BADLY_SCALED or run.is_farther_than_it_seems:
        yield standardizing_advice(run.inputs)

    is_flat = found.diagonal.sum() < 1e-2 * found.smoothness.sum()
    if start_sets_scale and is_flat and scale > 30 and (run.header.features or not found.has_estimate):
        yield "The start is far out, where the cost is nearly linear. Set problem.start = 0."
    if found.stiff_agents and plan.is_smooth and quicker:
        ratio = found.smoothness.max() / np.delete(found.smoothness, np.array(found.stiff_agents) - 1).mean()
        yield (
            f"Agent {found.smoothness.argmax() + 1}'s cost is {ratio:.0e} times as stiff as the others, which misleads "
            f"the automatic parameters. {quicker}"
        )
    yield _no_optimum(run)
    if unevenness > _BADLY_SCALED**1.5 or (found.diagonal.any() and not found.has_estimate):
        yield (
            "The cost curves far more along one coordinate than along another. "
            "Give the coordinates units in which they are alike in size."
        )
    if found.condition > _ILL_CONDITIONED:
        learns_curvature = plan.dimension <= MOST_DENSE_DIMENSION
        yield joined(
            f"The cost is nearly flat in some direction (condition number {found.condition:.0e}), as when columns "
            "nearly repeat each other.",
            quicker if learns_curvature else "With this many coordinates, that slows every method.",
        )


def _no_optimum(run: Evidence) -> str | None:
    progress = run.history.progress
    has_grown = progress and norm(progress[0][1]) < 0.98 * norm(run.found.x[0])
    return run.inputs.problem.advice_if_growing() if has_grown and run.optimum is None else None


def _method_faults(run: Evidence) -> Iterator[str | None]:
    """Yields causes of a stall that lie in the method or the quantizer."""
    plan = run.plan
    yield range_advice(plan)
    yield stability_advice(run.header)
    if not (plan.is_smooth or method_kind(plan.algorithm).needs.are_known):
        yield (
            "Your method must take `cost.proximal` or `cost.flow`, or apply `cost.term_proximal`: a "
            "gradient alone knows nothing of kinks and bounds."
        )
    if range_kind(plan.quantizer).is_fixed():
        yield 'A fixed range reaches only a neighbourhood of the optimum. Set quantizer.range = "adaptive".'
    if not method_kind(plan.algorithm).reaches_optimum and run.error < 1:
        yield f'{plan.algorithm.name.upper()} reaches only a neighbourhood of the optimum. Set algorithm.name = "lead".'
    yield divergence_advice(run.inputs.scenario, plan)
