"""A scenario's set-up with no rounds, and what `check` derives from it, such as the rate per round at the optimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import exp, log
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...agent.algorithms.base import AnyMethod
from ...agent.build import describe_user_method
from ...agent.costs.base import Cost
from ...agent.kinds import build_range, method_kind, range_kind
from ...agent.plugins.loading import Plugins
from ...coordinator.engines.memory import MemoryEngine
from ...coordinator.setup import set_up
from ...coordinator.stop.advice import paper_span
from ...protocol.arrays import Floats
from ...protocol.coding.frames import Channels
from ...protocol.control.messages import Curvature, Describe, Sizes
from ...protocol.errors import QdpdError, RunError
from ...protocol.plan import Plan
from ...protocol.quantizers.base import AnyRange
from ...protocol.serialization import Keys, checked
from ...scenarios.auto.context import Survey
from ...scenarios.auto.quadratic_model import MAX_VALUES, QuadraticModel
from ...scenarios.graphs import extreme_eigenvalues, neighbourhoods
from ...scenarios.inputs import Inputs, load_inputs
from ...scenarios.loading import Source
from ...scenarios.planning import make_plan
from ...scenarios.schema import Scenario, keys_of
from ...store.log.bodies import Header
from ..saved import SavedRun
from .hessians import linearize
from .loop import Kink, Laplacian, Loop


def why_no_rate(plan: Plan) -> str | None:
    """Returns the reason, if any, why no rate can be predicted whatever the costs are."""
    name, method = plan.algorithm.name, method_kind(plan.algorithm)
    if plan.layout.is_per_link or plan.timeline:
        return "No rate is predicted where each link has its own frames, or the problem changes. Run it to measure one."
    if not plan.is_smooth or plan.tuning.get("step_decay"):
        return "No rate is predicted with kinks, bounds, sampled gradients or a falling step. Run it to measure one."
    if not method.reaches_optimum:
        return f"{name.upper()} reaches only a neighbourhood of the optimum, so it has no rate."
    if method.rate_model is None:
        return f"No rate is predicted for {name}. Run it to measure one."
    if method.rate_model == "jacobian" and plan.agents * plan.dimension > MAX_VALUES:
        return f"A rate for {name} is predicted only while agents times dimension is at most {MAX_VALUES}."
    return None


def effective_rate(plan: Plan, predicted: float | None) -> float | None:
    """Returns the quantized run's rate. A shrinking range sets the pace, and a fixed one stops all progress."""
    if predicted is None or not range_kind(plan.quantizer).is_predictable:
        return None
    quantizer = range_kind(plan.quantizer)
    if quantizer.is_fixed():
        return 0.0
    return min(predicted, round(abs(log(plan.quantizer_setup.shrink)), 15)) if quantizer.shrinks else predicted


class Prediction:
    """Predicts a run's stability and rate from the costs' Hessians at the optimum."""

    def __init__(self, header: Header, costs: Sequence[Cost], optimum: Floats, spectrum: tuple[float, float]) -> None:
        plan = header.plan
        self._plan, self._span = plan, paper_span(plan)
        self.model = linearize(costs, optimum, plan.quantizer_setup.scale, header.smoothness / len(costs))
        self._laplacian = laplacian = Laplacian(header.graph, *spectrum)
        self.kappa = cache(self._kappa)
        self._method = QuadraticModel(method_kind(plan.algorithm), plan.tuning, plan.period, header.graph)
        self._loops = [Loop(laplacian, side) for side in self.model.sides]
        self._kink = Kink(laplacian, self.model.sides) if Kink.fits(self.model.sides) else None

    @cached_property
    def _side_rates(self) -> list[float]:
        if self._span:
            return [loop.rate(self._span) for loop in self._loops]
        # All flat directions behave alike, so one stands for them all.
        return [
            self._method.rate(np.pad(side.hessians, [(0, 0), *[(0, min(side.flat, 1))] * 2]), side.flat > 0)
            for side in self.model.sides
        ]

    def rounding_diverges(self, starts: Floats, optimum: Floats, gradients: Floats) -> bool:
        """Returns whether the loop is stable with exact values, but diverges with the scenario's quantizer."""
        plan, kind = self._plan, range_kind(self._plan.quantizer)
        can_diverge = kind.is_predictable and kind.zooms_out and not kind.is_exact
        if not can_diverge or not self.stable or plan.agents * plan.dimension > MAX_VALUES:
            return False
        quantizer = build_range(plan.quantizer, plan.quantizer_keys, plan.quantizer_setup, Plugins())
        return all(
            self._method.diverges_with(quantizer, hessians, starts=starts, optimum=optimum, gradients=gradients)
            for hessians in (side.directions.T @ side.hessians @ side.directions for side in self.model.sides)
        )

    @cached_property
    def _signed_rate(self) -> float | None:
        if why_no_rate(self._plan) or self.model.is_degenerate:
            return None
        if self._kink and self._span:
            return self._kink.rate(self._span, self._loops, min(self._side_rates))
        return min(self._side_rates)

    @property
    def stable(self) -> bool | None:
        """Whether an unquantized run converges."""
        return None if self._signed_rate is None else self._signed_rate > 0

    @property
    def rate(self) -> float | None:
        return self._signed_rate if self.stable else None

    @property
    def is_estimate(self) -> bool:
        return self.model.is_reduced or any(loop.is_estimate for loop in self._loops)

    def _kappa(self, factor: float) -> float:
        """Returns κ with `factor` times the weights. Dividing the Hessians instead scales the whole Jacobian."""
        sides = [replace(side, hessians=side.hessians / factor) for side in self.model.sides]
        return max(Loop(self._laplacian, side).kappa() for side in sides) / factor

    def longest_span(self) -> tuple[float, bool]:
        """Returns QDPD's longest stable α·T, and whether that is the limit itself and not just a safe bound."""
        spans, found = zip(*(loop.longest_span() for loop in self._loops), strict=True)
        if self._kink and all(found):
            return self._kink.longest_span(min(spans), max(spans)), True
        return min(spans), all(found) and not self.model.is_reduced

    def course(self, offsets: Floats, gradients: Floats) -> Callable[[float], float]:
        """Estimates max_i ‖x_i − x*‖ as a function of the round, from each x_i(0) − x* and ∇f_i(x*)."""
        rate, plan = self.rate, self._plan
        assert rate is not None
        if self._span and rate == min(self._side_rates) and not self.model.is_reduced:
            slower = self._side_rates.index(rate)
            modal = self._loops[slower].course(self._span, offsets, gradients)
            if modal and not (self.model.sides[slower].flat and plan.dimension == 1):
                return modal
        distance = float(np.linalg.norm(offsets, axis=1).max()) or plan.quantizer_setup.scale
        return lambda rounds: distance * exp(-rate * rounds)


def rates_of(run: SavedRun) -> tuple[float | None, float | None]:
    """Returns the predicted and the effective rate, if the run is stable and its folder holds all they need."""
    try:
        header, plan = run.header, run.header.plan
        if not Plugins().has(run.folder.parts["problem"]) or any(header.private) or why_no_rate(plan):
            return None, None
        with threadpool_limits(1), np.errstate(all="ignore"):
            inputs, optimum = run.stored_inputs(), run.optimum
            if optimum is None:
                near = np.array(run.summary.x or np.zeros(plan.dimension))
                optimum = inputs.problem.after_set_up(header).optimum(near)
            if optimum is None:
                return None, None
            spectrum = extreme_eigenvalues(plan.agents, header.arcs, header.weights)
            rate = Prediction(header, inputs.problem.costs_and_features[0], optimum, spectrum).rate
        return rate, effective_rate(plan, rate)
    except (QdpdError, OSError, ValueError, LookupError, ArithmeticError):  # Its inputs are gone or were edited.
        return None, None


_ROUNDING, _MOST_HALVINGS = 2.0**-52, 50


@dataclass(frozen=True)
class Study:
    inputs: Inputs
    scenario: Scenario
    """The scenario with every "auto" resolved."""
    plan: Plan
    survey: Survey
    header: Header | None
    """None if the rows stay with the agents. Only the plan's frame layout is then meaningful."""

    @property
    def span(self) -> float | None:
        return paper_span(self.plan)

    @property
    def method(self) -> type[AnyMethod]:
        return method_kind(self.plan.algorithm)

    @property
    def range(self) -> type[AnyRange]:
        return range_kind(self.plan.quantizer)

    @property
    def given(self) -> dict[str, Any]:
        """The method's keys, as the user left them."""
        return keys_of(self.inputs.scenario.algorithm, self.method.parameters)

    @property
    def spectrum(self) -> tuple[float, float] | None:
        """σ_2 and σ_N of the weighted Laplacian, if the weight is known."""
        weight = (self.scenario if self.header else self.inputs.scenario).network.weight
        return None if weight == "auto" else (weight * self.survey.spectrum[0], weight * self.survey.spectrum[1])

    @property
    def loop_gain(self) -> float | None:
        """α·T·σ_N. Below 1, QDPD's unquantized loop is stable whatever the costs."""
        if not self.span or (self.spectrum is None and self.given["gain"] != "auto"):
            return None
        return self.span * float(self.scenario.network.weight) * self.survey.spectrum[1]

    @cached_property
    def optimum(self) -> Floats | None:
        if self.header is None:
            return None
        problem = self.inputs.problem.after_set_up(self.header)
        stated = problem.stated_optimum
        return problem.optimum(self.survey.starts.mean(axis=0)) if stated is None else stated

    @cached_property
    def _costs(self) -> list[Cost]:
        return self.inputs.problem.costs_and_features[0]

    @cached_property
    def gradients(self) -> Floats:
        """Each ∇f_i(x*)."""
        assert self.optimum is not None
        return np.array([cost.gradient(self.optimum) for cost in self._costs])

    @cached_property
    def prediction(self) -> Prediction | None:
        if self.header is None or self.optimum is None or self.spectrum is None:
            return None
        if self.plan.layout.is_per_link or not self.plan.is_smooth:
            return None
        try:
            return Prediction(self.header, self._costs, self.optimum, self.spectrum)
        except RunError:  # The cost is not defined on both sides of its optimum.
            return None

    @cached_property
    def rounding_diverges(self) -> bool:
        if self.prediction is None or self.optimum is None:
            return False
        return self.prediction.rounding_diverges(self.survey.starts, self.optimum, self.gradients)

    @property
    def stable(self) -> bool | None:
        if self.rounding_diverges:
            return False
        if self.loop_gain is not None and self.loop_gain < 1:
            return True
        return self.prediction.stable if self.prediction else None

    @property
    def rate(self) -> float | None:
        return self.prediction.rate if self.prediction else None

    @property
    def effective_rate(self) -> float | None:
        return None if self.rounding_diverges else effective_rate(self.plan, self.rate)

    @property
    def shrinks_too_fast(self) -> bool:
        """Whether a geometric range shrinks faster than the error can."""
        return self.range.shrinks and float(self.scenario.quantizer.decay) > (self.rate or np.inf)

    @cached_property
    def distance(self) -> Callable[[float], float] | None:
        """An estimate of max_i ‖x_i − x*‖ as a function of the round.

        It is the course of an unquantized run, or the range's rounding error where that is greater.
        """
        if self.prediction is None or self.optimum is None or self.effective_rate is None:
            return None
        course = self.prediction.course(self.survey.starts - self.optimum, self.gradients)
        setup = self.plan.quantizer_setup
        noise = 0.0 if self.range.zooms_out else setup.step * self.plan.dimension**0.5 / 4
        shrink, floor = setup.shrink if self.range.shrinks else 1.0, 16 * _ROUNDING * self.survey.scale
        delay = self.approach_rounds
        return lambda rounds: max(course(max(rounds - delay, 0.0)), noise * shrink**rounds, floor)

    def _mean_step(self) -> float:
        """Returns roughly how far the agents' mean moves in a round, per unit of their mean gradient, or 0."""
        tuning, coupling = self.plan.tuning, float(self.scenario.network.weight) * float(self.survey.strengths.mean())
        if "penalty" in tuning:
            return 1 / (checked(tuning["penalty"], float) * (coupling or 1.0))
        return self.span or checked(tuning.get("step_size", 0.0), float)

    @cached_property
    def approach_rounds(self) -> float:
        """An estimate of the extra rounds that pass before the linear rate holds, on a straight way from the start.

        They matter where the gradient stops growing with the distance, as that of a Huber loss does.
        """
        if (optimum := self.optimum) is None or (rate := self.rate) is None:
            return 0.0
        offset, extra = self.survey.starts.mean(axis=0) - optimum, 0.0
        for _ in range(_MOST_HALVINGS):
            slope = float(np.mean([cost.gradient(optimum + offset) @ offset for cost in self._costs]))
            rate_here = self._mean_step() * slope / (float(offset @ offset) or 1.0)
            if not 0 < rate_here < rate / 2:
                break
            offset, extra = offset / 2, extra + log(2) * (1 / rate_here - 1 / rate)
        return extra


def study_of(source: Source) -> Study:
    inputs = load_inputs(source, remote=True)
    agents = inputs.graph.size
    if inputs.scenario.problem.data is not None or not inputs.plugins.needs_rows(inputs.parts["problem"]):
        inputs, scenario, header, survey = set_up(MemoryEngine(agents, inputs.plugins), inputs, [None] * agents)
        return Study(inputs, scenario, header.plan, survey, header)
    return Study(inputs, *_plan_without_rows(inputs), None)


class _UnitQuadratic(Cost):
    """½‖x‖². With no rows at hand there is no real cost, and the frames' sizes do not depend on it."""

    def gradient(self, x: Floats) -> Floats:
        return x


def _plan_without_rows(inputs: Inputs) -> tuple[Scenario, Plan, Survey]:
    scenario, optimum = inputs.scenario, inputs.scenario.problem.optimum
    ones = np.ones(len(optimum) if isinstance(optimum, list) else inputs.problem.specs([1])[0].dimension)

    def ask_channels(tuning: Keys, weight: float, scale: float) -> Channels:
        near = neighbourhoods(inputs.graph, with_turns=True)[0]
        request = Describe(inputs.parts["algorithm"], tuning, scenario.algorithm.period, scale, near)
        return describe_user_method(request, _UnitQuadratic(), ones, inputs.plugins)

    curvature = Curvature(ones, np.eye(1)) if len(ones) == 1 else None
    sizes = Sizes(len(ones), (float(np.linalg.norm(ones)), 1.0, 1.0), curvature)
    return make_plan(inputs, [sizes] * inputs.graph.size, ask_channels)
