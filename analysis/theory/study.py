"""Runs a scenario's set-up but no rounds, and derives what `check` reports, such as the convergence rate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from math import exp, log

import numpy as np
from threadpoolctl import threadpool_limits

from ...agent.build import build_range, describe_user_method, method_kind, range_kind
from ...agent.costs.base import Cost
from ...agent.plugins.loading import Plugins
from ...coordinator.setup import set_up_in_memory
from ...coordinator.stop.advice import paper_span
from ...protocol.arrays import Floats
from ...protocol.coding.frames import Channels
from ...protocol.control.messages import Curvature, Describe, Sizes
from ...protocol.errors import QdpdError, RunError
from ...protocol.plan import Plan
from ...protocol.serialization import Keys, checked
from ...scenarios.auto.context import Survey
from ...scenarios.auto.quadratic_model import MAX_VALUES, QuadraticModel
from ...scenarios.graphs.graph import extreme_eigenvalues, neighbourhoods
from ...scenarios.inputs import Inputs, load_inputs
from ...scenarios.loading import Source
from ...scenarios.planning import make_plan
from ...scenarios.schema import Scenario, keys_of
from ...store.log.bodies import Header
from ..saved import SavedRun
from .linearization import Kink, Laplacian, Loop, linearize

_ROUNDING, _MOST_HALVINGS = 2.0**-52, 50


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


class Prediction:
    """Predicts a run's stability and rate from the costs' Hessians at the optimum."""

    def __init__(self, header: Header, costs: Sequence[Cost], optimum: Floats, spectrum: tuple[float, float]) -> None:
        plan = header.plan
        self._plan, self._span, self._range = plan, paper_span(plan), range_kind(plan.quantizer)
        self.costs, self.optimum = costs, optimum
        self.model = linearize(costs, optimum, plan.quantizer_setup.scale, header.smoothness / len(costs))
        self._laplacian = Laplacian(header.graph, *spectrum)
        self._method = QuadraticModel(method_kind(plan.algorithm), plan.tuning, plan.period, header.graph)
        self._loops = [Loop(self._laplacian, side) for side in self.model.sides]
        self._kink = Kink(self._laplacian, self.model.sides) if Kink.fits(self.model.sides) else None

    @cached_property
    def gradients(self) -> Floats:
        """Each agent's gradient at the optimum, ∇f_i(x*)."""
        return np.array([cost.gradient(self.optimum) for cost in self.costs])

    @cached_property
    def _side_rates(self) -> list[float]:
        if self._span:
            return [loop.rate(self._span) for loop in self._loops]
        # All flat directions behave alike, so one stands for them all.
        return [
            self._method.rate(np.pad(side.hessians, [(0, 0), *[(0, min(side.flat, 1))] * 2]), side.flat > 0)
            for side in self.model.sides
        ]

    @cached_property
    def signed_rate(self) -> float | None:
        """The rate per round of an unquantized run, which is negative if the run is unstable."""
        if why_no_rate(self._plan) or self.model.is_degenerate:
            return None
        if self._kink and self._span:
            return self._kink.rate(self._span, self._loops, min(self._side_rates))
        return min(self._side_rates)

    def rates(self) -> tuple[float | None, float | None]:
        """Returns a stable run's unquantized and quantized rates. A shrinking range's decay caps the quantized rate."""
        if (rate := self.signed_rate) is None or rate <= 0:
            return None, None
        if not self._range.is_predictable:
            return rate, None
        if self._range.shrinks or self._range.is_fixed():
            decay = round(abs(log(self._plan.quantizer_setup.shrink)), 15) if self._range.shrinks else 0.0
            return rate, min(rate, decay)
        return rate, rate

    def rounding_diverges(self, starts: Floats) -> bool:
        """Returns whether the loop is stable with exact values, but diverges with the scenario's quantizer."""
        plan, kind = self._plan, self._range
        can_diverge = kind.is_predictable and kind.zooms_out and not kind.is_exact
        if not can_diverge or not self.rates()[0] or plan.agents * plan.dimension > MAX_VALUES:
            return False
        quantizer = build_range(plan.quantizer, plan.quantizer_keys, plan.quantizer_setup, Plugins())
        where = {"starts": starts, "optimum": self.optimum, "gradients": self.gradients}
        return all(
            self._method.diverges_with(quantizer, side.directions.T @ side.hessians @ side.directions, **where)
            for side in self.model.sides
        )

    @property
    def is_estimate(self) -> bool:
        return self.model.is_reduced or any(loop.is_estimate for loop in self._loops)

    def kappa(self, factor: float) -> float:
        """Returns κ with the weights multiplied by `factor`, by dividing the Hessians and rescaling the result."""
        scaled = (Loop(self._laplacian, replace(side, hessians=side.hessians / factor)) for side in self.model.sides)
        return max(loop.kappa() for loop in (self._loops if factor == 1 else scaled)) / factor

    def longest_span(self) -> tuple[float, bool]:
        """Returns QDPD's longest stable α·T, and whether that is the limit itself and not just a safe bound."""
        spans, found = zip(*(loop.longest_span() for loop in self._loops), strict=True)
        if self._kink and all(found):
            return self._kink.longest_span(min(spans), max(spans)), True
        return min(spans), all(found) and not self.model.is_reduced

    def course(self, starts: Floats, rate: float) -> Callable[[float], float]:
        """Estimates max_i ‖x_i − x*‖ of an unquantized run with this rate, as a function of the round."""
        offsets, plan = starts - self.optimum, self._plan
        if self._span and rate == min(self._side_rates) and not self.model.is_reduced:
            slower = self._side_rates.index(rate)
            modal = self._loops[slower].course(self._span, offsets, self.gradients)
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
            return Prediction(header, inputs.problem.costs_and_features[0], optimum, spectrum).rates()
    except (QdpdError, OSError, ValueError, LookupError, ArithmeticError):  # Its inputs are gone or were edited.
        return None, None


class Study:
    """A scenario after its set-up. Whatever needs the optimum is worked out only when it is asked for."""

    def __init__(self, source: Source) -> None:
        inputs = load_inputs(source, remote=True)
        self.header: Header | None = None
        """None if the data stays with the agents. Of the plan, only the frame layout is then meaningful."""
        if inputs.scenario.problem.data is not None or not inputs.plugins.needs_rows(inputs.parts["problem"]):
            inputs, scenario, self.header, survey = set_up_in_memory(inputs)
            plan = self.header.plan
        else:
            scenario, plan, survey = _plan_without_rows(inputs)
        self.inputs, self.plan, self.survey = inputs, plan, survey
        self.scenario = scenario
        """The scenario with every "auto" resolved."""
        self.span, self.method, self.range = paper_span(plan), method_kind(plan.algorithm), range_kind(plan.quantizer)
        self.given = keys_of(inputs.scenario.algorithm, self.method.parameters)
        """The method's keys as the user gave them, with "auto" unresolved."""
        self.weight = float(scenario.network.weight)
        sigma_2, sigma_n = (self.weight * sigma for sigma in survey.spectrum)
        self.spectrum = (sigma_2, sigma_n) if self.header or inputs.scenario.network.weight != "auto" else None
        """σ_2 and σ_N of the weighted Laplacian, if the weight is known."""
        self.loop_gain = self.span * sigma_n if self.span and (self.spectrum or self.given["gain"] == "auto") else None
        """α·T·σ_N. Below 1, QDPD's unquantized loop is stable whatever the costs."""

    @cached_property
    def optimum(self) -> Floats | None:
        if self.header is None:
            return None
        problem = self.inputs.problem.after_set_up(self.header)
        stated = problem.stated_optimum
        return problem.optimum(self.survey.starts.mean(axis=0)) if stated is None else stated

    @cached_property
    def prediction(self) -> Prediction | None:
        if self.header is None or self.optimum is None or self.spectrum is None:
            return None
        if self.plan.layout.is_per_link or not self.plan.is_smooth:
            return None
        try:
            return Prediction(self.header, self.inputs.problem.costs_and_features[0], self.optimum, self.spectrum)
        except RunError:  # The cost is not defined on both sides of its optimum.
            return None

    @cached_property
    def rounding_diverges(self) -> bool:
        return self.prediction is not None and self.prediction.rounding_diverges(self.survey.starts)

    @property
    def stable(self) -> bool | None:
        if self.rounding_diverges:
            return False
        if self.loop_gain is not None and self.loop_gain < 1:
            return True
        rate = self.prediction.signed_rate if self.prediction else None
        return None if rate is None else rate > 0

    @property
    def rate(self) -> float | None:
        return self.prediction.rates()[0] if self.prediction else None

    @property
    def effective_rate(self) -> float | None:
        return self.prediction.rates()[1] if self.prediction and not self.rounding_diverges else None

    @property
    def shrinks_too_fast(self) -> bool:
        """Whether a geometric range shrinks faster than the error can."""
        return self.range.shrinks and float(self.scenario.quantizer.decay) > (self.rate or np.inf)

    @cached_property
    def distance(self) -> Callable[[float], float] | None:
        """An estimate of max_i ‖x_i − x*‖ as a function of the round. None if there is no rate, or it will saturate.

        The estimate is the error of an unquantized run, or the quantizer's rounding error if that is greater.
        """
        if not (self.prediction and self.rate) or self.effective_rate is None or self.shrinks_too_fast:
            return None
        course, setup = self.prediction.course(self.survey.starts, self.rate), self.plan.quantizer_setup
        noise = 0.0 if self.range.zooms_out else setup.step * self.plan.dimension**0.5 / 4
        shrink, floor = setup.shrink if self.range.shrinks else 1.0, 16 * _ROUNDING * self.survey.scale
        delay = self.approach_rounds
        return lambda rounds: max(course(max(rounds - delay, 0.0)), noise * shrink**rounds, floor)

    @cached_property
    def approach_rounds(self) -> float:
        """The estimated extra rounds before the linear rate sets in, along a straight path from the start to x*.

        These rounds matter if the gradient stops growing with the distance, as a Huber loss's gradient does.
        """
        if not (self.prediction and (rate := self.rate)):
            return 0.0
        optimum, tuning = self.prediction.optimum, self.plan.tuning
        # The step is roughly how far the agents' mean moves in a round, per unit of their mean gradient.
        step = self.span or checked(tuning.get("step_size", 0.0), float)
        if "penalty" in tuning:
            step = 1 / (checked(tuning["penalty"], float) * (self.weight * float(self.survey.strengths.mean()) or 1.0))
        offset, extra = self.survey.starts.mean(axis=0) - optimum, 0.0
        for _ in range(_MOST_HALVINGS):
            slope = float(np.mean([cost.gradient(optimum + offset) @ offset for cost in self.prediction.costs]))
            rate_here = step * slope / (float(offset @ offset) or 1.0)
            if not 0 < rate_here < rate / 2:
                break
            offset, extra = offset / 2, extra + log(2) * (1 / rate_here - 1 / rate)
        return extra


class _UnitQuadratic(Cost):
    """The cost ½‖x‖², a stand-in when there is no data. Frame sizes do not depend on the cost."""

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
