"""Finds the keys that a run does not read, so that none that a user sets is ignored in silence."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from msgspec.structs import fields

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS
from ..protocol.quantizers import RANGES
from .auto import quantizer_defaults
from .loading import Source
from .problems import PROBLEMS
from .schema import Scenario
from .validation import TABLES


def _declared(kinds: dict[str, Any]) -> set[str]:
    return {key for kind in kinds.values() for key in kind.parameters.__struct_fields__}


def ignored_keys(source: Source) -> Iterator[tuple[str, str]]:
    """Yields each key that a part of this run does not read, with that part's name."""
    scenario = source.scenario()
    names = {
        "algorithm": scenario.algorithm.name,
        "quantizer": scenario.quantizer.range,
        "problem": scenario.problem.cost,
    }
    names = {table: name for table, name in names.items() if isinstance(name, str)}
    if names.get("algorithm") in ALGORITHMS:
        names["quantizer"] = quantizer_defaults(scenario, ALGORITHMS[names["algorithm"]]).get(
            "range", names.get("quantizer")
        )
    cost, problem_keys = names.get("problem", ""), _declared(COSTS) | _declared(PROBLEMS)
    if problem := PROBLEMS.get(cost):
        problem_keys -= set(problem.parameters.__struct_fields__)
    if built_in := COSTS.get((problem and problem.built_on) or cost):
        problem_keys -= set(built_in.parameters.__struct_fields__)
        problem_keys |= {"concentration"} if scenario.problem.split != "dirichlet" else set()
    yield from ((f"problem.{key}", cost if built_in else "Your own cost") for key in sorted(problem_keys))
    kinds: dict[str, dict[str, Any]] = {"algorithm": ALGORITHMS, "quantizer": RANGES}
    for table, name in names.items():
        if kind := kinds.get(table, {}).get(name):
            unused = _declared(kinds[table]) - set(kind.parameters.__struct_fields__)
            if table == "quantizer":
                unused |= {"decay"} if not kind.shrinks else set()
                unused |= {"pace"} if not kind.uses_pace() else set()
                unused |= {"levels", "step", "packing"} if kind.is_exact else set()
            yield from ((f"{table}.{key}", name) for key in sorted(unused) if key in TABLES[table].__struct_fields__)


def _is_set(scenario: Scenario, key: str) -> bool:
    table, _, name = key.partition(".")
    return bool(attrgetter(key)(scenario) != next(each.default for each in fields(TABLES[table]) if each.name == name))


def ignored_notices(source: Source) -> Iterator[str]:
    """Yields a notice for each ignored key. A file may hold several methods' keys, so those count only with --set."""
    scenario = source.scenario()
    for key, part in ignored_keys(source):
        if (key.startswith("problem.") or key in source.overridden) and _is_set(scenario, key):
            yield f"{part} ignores {key}, which has no effect on this run. Remove the key."
    budget = "algorithm.code_rate" if scenario.algorithm.code_rate else "link.rate" if scenario.link.rate else None
    if budget and "algorithm.period" in source.overridden:
        yield f"{budget} sets the period, in place of algorithm.period. For a shorter period, raise {budget}."
