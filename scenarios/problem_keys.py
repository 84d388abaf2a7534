"""The keys of `[problem]` that add a term, sample gradients or hold rows out: whether the cost can take them."""

from itertools import cycle
from math import inf, isfinite
from numbers import Real

from ..agent.costs.base import AnyCost
from ..protocol.errors import InputError
from ..protocol.plan import Part, TermSpec
from .schema import Problem


def _listed(given: float | list[float] | None, missing: float) -> list[float]:
    return given if isinstance(given, list) else [missing if given is None else given]


def term_keys(problem: Problem) -> list[str]:
    """Those that are set."""
    keys = {"l1": problem.l1 or None, "lower": problem.lower, "upper": problem.upper, "term": problem.term}
    return [f"problem.{key}" for key, value in keys.items() if value is not None]


def term_spec(problem: Problem, own: Part | None) -> TermSpec | None:
    if not term_keys(problem):
        return None
    lower, upper = (
        [each if isfinite(each) else None for each in _listed(given, inf)] for given in (problem.lower, problem.upper)
    )
    return TermSpec(problem.l1, lower, upper, problem.intercept, own)


def held_out_share(problem: Problem) -> float:
    """0 if `problem.test` is a table, or is not set."""
    return float(problem.test) if isinstance(problem.test, Real) else 0.0


def check_problem_keys(problem: Problem, cost: Part, kind: type[AnyCost]) -> None:
    keys = term_keys(problem)
    if keys and kind.columns:
        raise InputError(f"{keys[0]} is for the regression costs and your own, not for {cost.name!r}. Remove it.")
    if problem.term is not None and len(keys) > 1:
        raise InputError(
            f"{keys[0]} cannot be added to problem.term: the proximal step of a sum does not follow from those of its "
            "parts. Build it into your term."
        )
    if problem.term_params and problem.term is None:
        raise InputError("problem.term_params is for problem.term, which is not set. Set it, or remove these.")
    _check_bounds(_listed(problem.lower, -inf), _listed(problem.upper, inf))
    if problem.batch and not kind.metric:
        fix = "Give your cost a method sample_gradient(x, rng) instead." if cost.sha256 else "Remove it."
        raise InputError(f"problem.batch is for the built-in costs on samples. {fix}")
    if problem.test is not None and not kind.metric:
        raise InputError(
            f"problem.test is for the built-in costs on samples, and {cost.name} predicts nothing. Remove it."
        )
    if isinstance(problem.test, Real) and not 0 < held_out_share(problem) < 1:
        raise InputError(f"problem.test is {problem.test}. Give a share between 0 and 1, such as 0.2, or a file.")


def _check_bounds(lower: list[float], upper: list[float]) -> None:
    if not (lower and upper) or (len(lower) != len(upper) and 1 not in (len(lower), len(upper))):
        raise InputError(
            f"problem.lower has {len(lower)} values and problem.upper {len(upper)}. Give each one number, or one for "
            "each weight."
        )
    for weight, low, high in zip(range(1, max(len(lower), len(upper)) + 1), cycle(lower), cycle(upper)):
        if not (low <= high and low < 1e100 and high > -1e100):
            which = f" for weight {weight}" * (len(lower) + len(upper) > 2)
            raise InputError(
                f"problem.lower is {low:g} and problem.upper {high:g}{which}, which leaves no value. "
                "Keep lower ≤ upper; -inf and inf leave a side open."
            )
