"""Gives every "auto" key a number, from what the agents report at set-up and never from the optimum or a trial run.

context.py estimates the costs' curvature, rules.py has a tuning rule for each method, and this file adds the
quantizer's first step and its decay.
"""

from dataclasses import replace
from typing import NamedTuple

from ...agent.algorithms.base import AnyMethod
from ...protocol.errors import InputError
from ..schema import Scenario
from .context import Choice, Context, pick
from .quadratic_model import MAX_VALUES, QuadraticModel, safe_decay
from .rules import RULES

_MAX_PARAMETER = 1e300
_MAX_ESTIMATED_DECAY = 0.02
"""The limit on a decay that rests on an estimated rate. Above it, old rounding errors may outgrow the range."""
_SHARE_OF_SAFE_DECAY = 0.9
_MIN_RESOLVED_RATE = 1e-9
"""A smaller rate is lost in the rounding errors of an eigenvalue solver."""


class Tuning(NamedTuple):
    choice: Choice
    step: float
    """The quantizer's first distance between levels."""
    decay: float


def quantizer_defaults(scenario: Scenario, method: type[AnyMethod]) -> dict[str, object]:
    """Returns the automatic range and packing, which depend only on the method and on the scenario's events."""
    quantizer, chosen = scenario.quantizer, dict[str, object]()
    if isinstance(quantizer.range, str) and quantizer.range == "auto":
        # After an event, `adaptive` and `pooled` take long to grow again. So does `learned`, but it is worth keeping
        # for its axes, unless x is a single price.
        slow_to_grow = {"adaptive", "pooled"}
        if any(event.demand is not None for event in scenario.event):
            slow_to_grow.add("learned")
        chosen["range"] = "tracking" if scenario.event and method.needs.range in slow_to_grow else method.needs.range
    if quantizer.packing == "auto":
        chosen["packing"] = method.needs.packings.get(quantizer.levels, "radix")
    return chosen


def choose(context: Context, method: type[AnyMethod]) -> Tuning:
    try:
        choice = RULES[method](context) if method in RULES else context.choose()
        if any(isinstance(value, float) and not abs(value) <= _MAX_PARAMETER for value in choice.keys.values()):
            raise OverflowError
    except (ZeroDivisionError, OverflowError):
        raise InputError(
            "The automatic parameters overflow. Rescale network.weight, or the graph's own weights, towards 1."
        ) from None
    if unset := [key for key, value in context.given.items() if value == "auto" and key not in choice.keys]:
        raise InputError(f"algorithm.{unset[0]} is missing, and this method has no rule for it. Give a value.")
    step, decay = _first_step(context, choice), _decay(context, method, choice)
    return Tuning(choice, pick(context.scenario.quantizer.step, step), pick(context.scenario.quantizer.decay, decay))


def _first_step(context: Context, choice: Choice) -> float:
    """An adaptive range corrects its first step within a few rounds. A geometric one never can.

    So its first levels must cover the start and a round's movement. Spare room costs it only a logarithm in rounds.
    """
    levels, scale = context.scenario.quantizer.levels, context.survey.scale
    return 8 * scale * max(1.0, choice.first_move) / (levels - 1) if context.range.shrinks else scale / levels


def _decay(context: Context, method: type[AnyMethod], choice: Choice) -> float:
    """A geometric range sets the pace of a run, but loses the state for good if it shrinks faster than the error."""
    if rate := _exact_rate(context, method, choice):
        return _SHARE_OF_SAFE_DECAY * safe_decay(rate)
    return min(max(choice.safe_rate, 0.0) / 2, _MAX_ESTIMATED_DECAY)


def _exact_rate(context: Context, method: type[AnyMethod], choice: Choice) -> float | None:
    """Quadratic costs have the same Hessians everywhere, so those at the start give the rate of the whole run."""
    survey, hessians = context.survey, context.curvature.constant_hessians
    is_needed = context.range.shrinks and context.scenario.quantizer.decay == "auto"
    is_linear = method.rate_model and context.is_smooth and context.streams == "broadcast" and not context.timeline
    if not (is_needed and is_linear) or hessians is None or survey.graph.size * survey.dimension > MAX_VALUES:
        return None
    graph = replace(survey.graph, weights=choice.weight * survey.graph.weights)
    rate = QuadraticModel(method, context.given | choice.keys, context.period, graph).rate(hessians)
    return rate if rate > _MIN_RESOLVED_RATE else None
