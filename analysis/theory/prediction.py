"""How fast a run should converge, from the costs' curvature at the optimum. Rates are per round."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import exp, log

import numpy as np
from threadpoolctl import threadpool_limits

from ...agent.costs.base import Cost
from ...agent.kinds import build_range, method_kind, range_kind
from ...agent.plugins.loading import Plugins
from ...coordinator.stop.advice import paper_span
from ...protocol.arrays import Floats
from ...protocol.errors import QdpdError
from ...protocol.plan import Plan
from ...scenarios.auto.quadratic_model import MAX_VALUES, QuadraticModel
from ...scenarios.graphs import extreme_eigenvalues
from ...store.log.bodies import Header
from ..saved import SavedRun
from .hessians import linearize
from .loop import Coupling, Kink, Loop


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
    """What the costs' Hessians at the optimum say about a run."""

    def __init__(self, header: Header, costs: Sequence[Cost], optimum: Floats, spectrum: tuple[float, float]) -> None:
        plan = header.plan
        self._plan, self._span = plan, paper_span(plan)
        self.model = linearize(costs, optimum, plan.quantizer_setup.scale, header.smoothness / len(costs))
        coupling = Coupling(header.graph, *spectrum)
        self._method = QuadraticModel(method_kind(plan.algorithm), plan.tuning, plan.period, header.graph)
        self._loops = [Loop(coupling, side) for side in self.model.sides]
        self._kink = Kink(coupling, self.model.sides) if Kink.fits(self.model.sides) else None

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

    def kappa(self) -> float:
        return max(loop.kappa() for loop in self._loops)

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
