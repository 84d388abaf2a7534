"""Explains why a run has not converged, and which setting would get it there.

All advice leaves the problem as it was posed. None changes the estimator, unless the problem has no optimum at all.
The tables at the end are tried in order, and the first entry that applies gives the text.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from math import ceil, inf, log
from operator import attrgetter
from typing import TypeAlias

import numpy as np
from msgspec.structs import fields

from ...agent.algorithms.qdpd import span_of
from ...agent.kinds import method_kind, range_kind
from ...protocol.arrays import Floats
from ...protocol.plan import Plan
from ...protocol.quantizers.learned import MOST_DENSE_DIMENSION
from ...protocol.serialization import checked
from ...scenarios.graphs import extreme_eigenvalues
from ...scenarios.inputs import Inputs
from ...scenarios.optimality import FLOAT32_NOISE, Optimality
from ...scenarios.planning import range_advice
from ...scenarios.problems.answer import errors
from ...scenarios.schema import Scenario
from ...store.bodies import Header
from .rule import StopHistory

MORE = "Raise stop.rounds: `qdpd resume RUN --set stop.rounds=N` goes on from here."
SLOW_ROUNDS, _RECOMMENDED = 3000, "self-tuning-admm"
_FEWEST_ROUNDS = 500
"""Before this round, a run's rate of convergence says little."""
_MOST_ROUNDS = 2e7
"""A run that would need more rounds has stalled, for any practical purpose."""
_SAMPLED_TOLERANCE = 1e-4
_FOR_SAMPLING = (
    "Set stop.tolerance = 0 and choose stop.rounds. With algorithm.step_decay = 0.01 it comes nearer over time."
)
_BADLY_SCALED, _ILL_CONDITIONED = 1e4, 1e3
_ENOUGH_LEVELS, _LEVELS_AT_KINKS = 16, 4


def quicker_method(plan: Plan) -> str | None:
    """Names the method that usually needs the fewest rounds, if this run could use it."""
    if plan.layout.is_per_link or plan.is_sampled or plan.algorithm.name == _RECOMMENDED:
        return None
    # A range or a number of levels that was chosen for this method may slow the other down, or make it diverge.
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
    """Advises a lower gain if QDPD's loop is not stable for every cost."""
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


def divergence_advice(scenario: Scenario, plan: Plan) -> str | None:
    """Advises on a run that diverges or oscillates. `scenario` is as the user gave it, with "auto" unresolved."""
    if advice := _network_advice(plan):
        return advice
    required = [key.name for key in fields(method_kind(plan.algorithm).parameters) if key.required]
    keys = ["network.weight", *(f"algorithm.{key}" for key in required), "quantizer.step", "quantizer.decay"]
    if given := [f'{key} = "auto"' for key in keys if attrgetter(key)(scenario) != "auto"]:
        return f"A parameter that was set by hand may be the cause. Set {' and '.join(given)}."
    is_quantized = plan.quantizer.name != "none"
    if is_quantized and (plan.algorithm.sha256 or plan.quantizer.sha256):
        return 'To tell whether the method or the quantizer is at fault, try quantizer.range = "none".'
    if is_quantized and plan.layout.levels < _ENOUGH_LEVELS:
        return f"The quantizer may be too coarse for this method. Set quantizer.levels = {_ENOUGH_LEVELS}."
    return quicker_method(plan)


def _network_advice(plan: Plan) -> str | None:
    """Names a method that suits the network, if this run's may not."""
    if plan.algorithm.sha256 and plan.network.is_directed:
        return 'Your method may not allow for one-way links. Compare it with algorithm.name = "push-pull".'
    if not plan.network.waits and method_kind(plan.algorithm).needs.lock_step:
        name = "Your method" if plan.algorithm.sha256 else plan.algorithm.name
        return f'{name} is made for agents that wait for each other. Set algorithm.name = "edge-admm".'
    if plan.algorithm.sha256 and plan.layout.is_per_link:
        return 'Your method may not allow for links that change. Compare it with algorithm.name = "edge-admm".'
    return None


def noise_notice(agent: int, noise: float) -> str:
    cause = "as float32 is" if noise <= FLOAT32_NOISE else "as if it were random or rounded"
    return (
        f"Agent {agent}'s gradient is noisy, by about {noise:.0e} of its size, {cause}. The answer can be no more "
        "exact than that. Compute it in float64 and without randomness, "
        f"or set stop.tolerance = {min(0.1, 10.0 ** ceil(np.log10(30 * noise))):g}."
    )


def sampling_notices(scenario: Scenario, plan: Plan) -> list[str]:
    if not plan.is_sampled or not 0 < scenario.stop.tolerance < _SAMPLED_TOLERANCE:
        return []
    return [f"With sampled gradients, stop.tolerance = {scenario.stop.tolerance:g} will hardly be met. {_FOR_SAMPLING}"]


@dataclass(frozen=True)
class Diagnosis:
    """What is known of a run that has reached its round limit."""

    inputs: Inputs
    header: Header
    history: StopHistory
    rounds: int
    found: Optimality
    optimum: Floats | None
    """The central solve's optimum or `problem.optimum`, if there is one."""

    @property
    def plan(self) -> Plan:
        return self.header.plan

    @property
    def tolerance(self) -> float:
        return self.inputs.scenario.stop.tolerance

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
        """Tells whether the present rate will last. That takes an optimum which a Newton step nearly reaches."""
        if self.optimum is None:
            return any(self.header.private) and not _no_optimum(self)
        left = np.linalg.norm(self.found.estimate - self.optimum)
        return bool(left <= 0.5 * np.linalg.norm(self.found.x - self.optimum, axis=1).max())

    @property
    def is_flat(self) -> bool:
        """Tells whether the cost curves far less here than it can."""
        return bool(self.found.diagonal.sum() < 1e-2 * self.found.smoothness.sum())

    @property
    def unevenness(self) -> float:
        """The ratio of the greatest to the least curvature along a coordinate."""
        curvatures = self.found.diagonal[self.found.diagonal > 0]
        return float(curvatures.max(initial=0.0) / curvatures.min(initial=inf))

    def text(self) -> str:
        """Returns whether the run is slow or has stalled, the cause if one is found, and the remedy."""
        if explanation := self._first(_EXPLANATIONS):
            return explanation
        if self._is_diverging():
            return _joined("It is diverging.", divergence_advice(self.inputs.scenario, self.plan))
        cause, quicker, pace = self._first(_CAUSES), quicker_method(self.plan), self._pace()
        if pace is None:
            return _joined(cause, MORE, None if cause else quicker)
        rate, is_steady = pace
        needed = self.rounds + max(0.0, log(self.error / self.tolerance)) / rate if rate > 0 else inf
        if needed <= _MOST_ROUNDS and is_steady and self.is_predictable:
            promise = f"It is slow but steady, and needs roughly {ceil(1.5 * needed / 100) * 100:,} rounds."
            return _joined(promise, MORE, cause or quicker)
        if needed <= _MOST_ROUNDS and rate * self.rounds >= 1:
            return _joined("It is still improving, but ever more slowly.", cause or quicker or MORE)
        if self._is_creeping():
            return _joined("It is creeping over a stretch where the cost hardly curves.", cause or quicker or MORE)
        if self._may_rest_at_a_kink() and not cause:
            return _joined("The states may rest at a kink of the cost for long, and then move on.", quicker or MORE)
        return _joined("It has stalled, and more rounds will not help.", cause or self._first(_METHOD_FAULTS))

    def _first(self, rules: Iterable["Rule"]) -> str | None:
        return next(filter(None, (rule(self) for rule in rules)), None)

    def _distance(self, mean: Floats, disagreement: Floats, gradient: Floats) -> float:
        found = self.found
        if found.has_estimate and np.any(found.estimate):
            return max(found.distance(mean, disagreement), 1e-300)
        if found.has_estimate:  # The optimum is 0, beside which no error is small.
            size = min(self.plan.quantizer_setup.scale, 1.0)
            return max(float(np.linalg.norm(np.abs(mean) + disagreement)) / size, 1e-300)
        imbalance = np.max(np.abs(gradient) / np.maximum(found.magnitude, 1e-300))
        return float(max(imbalance, np.linalg.norm(disagreement) / (np.linalg.norm(mean) or 1.0), 1e-300))

    def _pace(self) -> tuple[float, bool] | None:
        """Returns the recent rate per round and whether it has kept up, or None if it is too early to tell."""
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
        size_then = np.linalg.norm(np.abs(mean_then) + disagreement_then)
        size = np.linalg.norm(np.abs(found.mean) + found.disagreement)
        goal = found.estimate if self.optimum is None else self.optimum
        expected = float(np.linalg.norm(goal) if np.isfinite(goal).all() else size_then)
        return bool(size > 1.2 * size_then and size > 30 * max(expected, self.plan.quantizer_setup.scale))

    def _is_creeping(self) -> bool:
        """Tells whether x̄ has kept moving in one direction, by more than 2% of its size."""
        path = [mean for _, mean, *_ in self.history.progress] + [self.found.mean]
        whole, steps = np.linalg.norm(path[-1] - path[0]), np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        return bool(whole > max(0.02 * np.linalg.norm(path[-1]), 0.95 * steps))

    def _may_rest_at_a_kink(self) -> bool:
        """While x rests at a kink, the dual variables go on changing, which the stop rule does not see."""
        plan = self.plan
        is_exact = not (plan.algorithm.sha256 or plan.quantizer.sha256 or range_kind(plan.quantizer).is_fixed())
        return is_exact and not plan.is_smooth and not range_advice(plan)


Rule: TypeAlias = Callable[[Diagnosis], str | None]


def _joined(*sentences: str | None) -> str:
    return " ".join(filter(None, sentences))


def _infeasible(run: Diagnosis) -> str | None:
    return run.inputs.problem.infeasibility(*run.found.gradient_range)


def _noisy_gradient(run: Diagnosis) -> str | None:
    noise = run.found.noise
    if noise > run.tolerance / 30 and (run.error < 1e4 * noise or noise > FLOAT32_NOISE):
        return noise_notice(run.found.noisiest, noise)
    return None


def _beyond_float64(run: Diagnosis) -> str | None:
    is_at_rounding = run.tolerance < run.error < 1e-12 or run.error <= run.tolerance < 1e-14
    if is_at_rounding and not run.is_farther_than_it_seems:
        return "The states agree as closely as float64 allows. Set stop.tolerance = 1e-11."
    return None


def _nearly_done(run: Diagnosis) -> str | None:
    if run.found.is_within(run.tolerance) and not run.is_farther_than_it_seems:
        return f"It seems to be there, but has not stood still for long enough to be sure. {MORE}"
    return None


def _sampled(run: Diagnosis) -> str | None:
    return f"Sampled gradients keep it away from the optimum. {_FOR_SAMPLING}" if run.plan.is_sampled else None


def _decaying_step(run: Diagnosis) -> str | None:
    if run.plan.tuning.get("step_decay"):
        return "A falling step size only slows a run whose gradients are exact. Set algorithm.step_decay = 0."
    return None


def _tracking(run: Diagnosis) -> str | None:
    if run.plan.timeline.varies:
        return "The cost changes with time, and the run tracks it. Set stop.tolerance = 0 to expect no more."
    return None


def _start_sets_scale(run: Diagnosis) -> bool:
    start = run.inputs.scenario.problem.start
    starts = start if isinstance(start, list) else [1.0 if start == "random" else start]
    return max(float(np.abs(own).max()) for own in starts) > 1e-3 * run.plan.quantizer_setup.scale


def _start_hides_answer(run: Diagnosis) -> str | None:
    found, scale = run.found, run.plan.quantizer_setup.scale
    size = float(np.linalg.norm(found.estimate if found.has_estimate else found.mean)) or 1.0
    if _start_sets_scale(run) and found.disagreement.max() < 1e-12 * scale and 1e-14 * scale > run.tolerance * size:
        return "The start is so far from the answer that float64 cannot resolve both. Set problem.start = 0."
    return None


def _start_on_linear_stretch(run: Diagnosis) -> str | None:
    is_far = run.plan.quantizer_setup.scale > 30 and (run.header.features or not run.found.has_estimate)
    if _start_sets_scale(run) and run.is_flat and is_far:
        return "The start is far out, where the cost is nearly linear. Set problem.start = 0."
    return None


def standardizing_advice(inputs: Inputs) -> str | None:
    """Standardizing changes what a penalty means, and it centres the columns, which only an intercept can undo."""
    problem = inputs.scenario.problem
    is_penalized = inputs.problem.cost_keys.get("l2") or problem.l1 or problem.term is not None
    if problem.standardize or not inputs.problem.cost_kind.metric or is_penalized or not problem.intercept:
        return None
    return "The columns differ widely in size or lie far from 0. Set problem.standardize = true."


def _raw_columns(run: Diagnosis) -> str | None:
    is_badly_scaled = run.unevenness * run.found.condition > _BADLY_SCALED or run.is_farther_than_it_seems
    return standardizing_advice(run.inputs) if is_badly_scaled else None


def _stiff_agent(run: Diagnosis) -> str | None:
    found = run.found
    if not (found.stiff_agents and run.plan.is_smooth and (quicker := quicker_method(run.plan))):
        return None
    others = np.delete(found.smoothness, np.array(found.stiff_agents) - 1)
    return (
        f"Agent {found.smoothness.argmax() + 1}'s cost is {found.smoothness.max() / others.mean():.0e} times as stiff "
        f"as the others, which misleads the automatic parameters. {quicker}"
    )


def _no_optimum(run: Diagnosis) -> str | None:
    progress = run.history.progress
    has_grown = progress and np.linalg.norm(progress[0][1]) < 0.98 * np.linalg.norm(run.found.x[0])
    if has_grown and run.optimum is None:
        return run.inputs.problem.advice_if_growing()
    return None


def _uneven_coordinates(run: Diagnosis) -> str | None:
    if run.unevenness > _BADLY_SCALED**1.5 or (run.found.diagonal.any() and not run.found.has_estimate):
        return (
            "The cost curves far more along one coordinate than along another. "
            "Give the coordinates units in which they are alike in size."
        )
    return None


def _ill_conditioned(run: Diagnosis) -> str | None:
    if run.found.condition <= _ILL_CONDITIONED:
        return None
    learns_curvature = run.plan.dimension <= MOST_DENSE_DIMENSION
    return _joined(
        f"The cost is nearly flat in some direction (condition number {run.found.condition:.0e}), as when columns "
        "nearly repeat each other.",
        quicker_method(run.plan) if learns_curvature else "With this many coordinates, that slows every method.",
    )


def _ignores_kinks(run: Diagnosis) -> str | None:
    if run.plan.algorithm.sha256 and not run.plan.is_smooth:
        return (
            "Your method must take `cost.proximal` or `cost.flow`, or apply `cost.term_proximal`: a "
            "gradient alone knows nothing of kinks and bounds."
        )
    return None


def _inexact(run: Diagnosis) -> str | None:
    if range_kind(run.plan.quantizer).is_fixed():
        return 'A fixed range reaches only a neighbourhood of the optimum. Set quantizer.range = "adaptive".'
    if not method_kind(run.plan.algorithm).reaches_optimum and run.error < 1:
        name = run.plan.algorithm.name.upper()
        return f'{name} reaches only a neighbourhood of the optimum. Set algorithm.name = "lead".'
    return None


_EXPLANATIONS: tuple[Rule, ...] = (
    _infeasible,
    _noisy_gradient,
    _beyond_float64,
    _nearly_done,
    _sampled,
    _decaying_step,
    _tracking,
)
"""Each of these is the whole story, whatever the run's rate of convergence."""
_CAUSES: tuple[Rule, ...] = (
    lambda run: _network_advice(run.plan),
    _start_hides_answer,
    _raw_columns,
    _start_on_linear_stretch,
    _stiff_agent,
    _no_optimum,
    _uneven_coordinates,
    _ill_conditioned,
)
"""What makes a run slow, in the way that the problem was stated."""
_METHOD_FAULTS: tuple[Rule, ...] = (
    lambda run: range_advice(run.plan),
    lambda run: stability_advice(run.header),
    _ignores_kinks,
    _inexact,
    lambda run: divergence_advice(run.inputs.scenario, run.plan),
)
"""What stalls a run whose problem is not at fault."""
