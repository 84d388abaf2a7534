"""Finds the keys that a run does not read, so that none that a user sets is ignored in silence."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from msgspec.structs import fields

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS
from ..protocol.quantizers import RANGES
from .auto.rules import quantizer_defaults
from .loading import Source
from .problems import PROBLEMS
from .schema import Scenario
from .validation import TABLES


def _declared(*kinds: Any) -> set[str]:
    return {key for kind in kinds if kind for key in kind.parameters.__struct_fields__}


def ignored_keys(source: Source) -> Iterator[tuple[str, str]]:
    """Yields each key that a part of this run does not read, with that part's name."""
    scenario = source.scenario()
    given = scenario.problem.cost, scenario.algorithm.name, scenario.quantizer.range
    cost, method, range_name = (name if isinstance(name, str) else "" for name in given)
    problem = PROBLEMS.get(cost)
    built_in = COSTS.get((problem and problem.built_on) or cost)
    unused = _declared(*COSTS.values(), *PROBLEMS.values()) - _declared(problem, built_in)
    if built_in and scenario.problem.split != "dirichlet":
        unused.add("concentration")
    yield from ((f"problem.{key}", cost if built_in else "Your own cost") for key in sorted(unused))
    if method in ALGORITHMS:
        unused = _declared(*ALGORITHMS.values()) - _declared(ALGORITHMS[method])
        yield from ((f"algorithm.{key}", method) for key in sorted(unused))
        range_name = str(quantizer_defaults(scenario, ALGORITHMS[method]).get("range", range_name))
    if kind := RANGES.get(range_name):
        reads = {"decay": kind.shrinks, "pace": kind.uses_pace()}
        reads |= dict.fromkeys(("levels", "step", "packing"), not kind.is_exact)
        unused = _declared(*RANGES.values()) - _declared(kind) | {key for key, is_read in reads.items() if not is_read}
        yield from ((f"quantizer.{key}", range_name) for key in sorted(unused))


def _is_set(scenario: Scenario, key: str) -> bool:
    table, _, name = key.partition(".")
    defaults = {field.name: field.default for field in fields(TABLES[table])}
    return bool(attrgetter(key)(scenario) != defaults[name])


def ignored_notices(source: Source) -> Iterator[str]:
    """Yields a notice for each ignored key. A file may hold several methods' keys, so those count only with --set."""
    scenario = source.scenario()
    for key, part in ignored_keys(source):
        if (key.startswith("problem.") or key in source.overridden) and _is_set(scenario, key):
            yield f"{part} ignores {key}, which has no effect on this run. Remove the key."
    budget = "algorithm.code_rate" if scenario.algorithm.code_rate else "link.rate" if scenario.link.rate else None
    if budget and "algorithm.period" in source.overridden:
        yield f"{budget} sets the period, in place of algorithm.period. For a shorter period, raise {budget}."
