"""Gives every "auto" a number, from the set-up's summaries alone: never from the optimum or a trial run."""

from collections.abc import Callable
from dataclasses import replace

from ...protocol.plan import Part
from ..schema import Scenario
from ..survey import Survey
from . import baselines, primal_dual
from .context import Choice, Context, pick
from .guesses import Guesses

_RULES: dict[str, Callable[[Context], Choice]] = {
    "qdpd": primal_dual.qdpd,
    "gradient-tracking": baselines.gradient_tracking,
    "nids": baselines.nids,
    "lead": baselines.lead,
    "choco": baselines.choco,
    "admm": baselines.admm,
    "alternating-admm": baselines.alternating_admm,
}
_OWN_RANGE = {"lead": "norm", "choco": "norm", "admm": "pooled", "alternating-admm": "pooled"}
_FASTEST_DECAY = 0.02
"""Any faster, and old rounding errors outgrow the range."""


def quantizer_defaults(scenario: Scenario) -> dict[str, object]:
    """The range and the packing, which depend on the method's name alone."""
    name = scenario.algorithm.name if isinstance(scenario.algorithm.name, str) else ""
    quantizer, chosen = scenario.quantizer, dict[str, object]()
    if isinstance(quantizer.range, str) and quantizer.range == "auto":
        chosen["range"] = _OWN_RANGE.get(name, "adaptive")
    if quantizer.packing == "auto":
        # Here half the codes are the centre, so a prefix code beats log2(3) bits.
        chosen["packing"] = "prefix" if (name, quantizer.levels) == ("alternating-admm", 3) else "radix"
    return chosen


def _for_a_user(context: Context) -> Choice:
    """A user's method gets QDPD's weight and span, NIDS's step size and ADMM's penalty, to use as it likes."""
    flow = primal_dual.qdpd(context)
    settings = context.scenario.algorithm
    given = {key: value for key in ("smoothing", "lookahead") if (value := getattr(settings, key)) != "auto"}
    penalty = {"penalty": baselines.admm(context).keys["penalty"]}
    return replace(flow, keys=baselines.nids(context).keys | penalty | given)


def choose(scenario: Scenario, parts: dict[str, Part], survey: Survey) -> tuple[Choice, float, float]:
    """The algorithm's parameters, the first step and the decay."""
    guesses, quantizer = Guesses(survey, parts["problem"].name), scenario.quantizer
    context = Context(scenario, survey, guesses, parts["quantizer"].name)
    choice = _RULES.get(parts["algorithm"].name, _for_a_user)(context)
    # An adaptive range mends its first step in a few rounds. A geometric one must cover the start and a round's
    # pull from the first, and slack costs it only a logarithm.
    step = survey.scale / quantizer.levels
    if context.range == "geometric":
        pull = choice.span * float(survey.smoothness.max()) if parts["algorithm"].name == "qdpd" else 1.0
        step = 8 * survey.scale * max(1.0, pull) / (quantizer.levels - 1)
    decay = min(max(choice.safe_rate, 0.0) / 2, _FASTEST_DECAY)
    return choice, pick(quantizer.step, step), pick(quantizer.decay, decay)
