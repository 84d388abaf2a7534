"""A scenario's `[[case]]` tables, and which varied keys mean nothing to a case."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ...agent.algorithms import ALGORITHMS
from ...agent.costs import COSTS
from ...protocol.errors import InputError
from ...protocol.quantizers import RANGES
from ...scenarios.auto import quantizer_defaults
from ...scenarios.loading import Source, dotted
from ...scenarios.schema import TABLES
from .defaults import dotted_keys

MATHS = re.compile(r"(\$[^$]+\$)")
_OWN_KEYS = {"label": (str, "text"), "vary": (dict, "a table of lists"), "tune": (bool, "true or false")}


@dataclass(frozen=True)
class Case:
    source: Source
    label: str = ""
    """What figures and LaTeX show in place of its name. Between dollar signs it holds mathematics."""
    vary: dict[str, Any] = field(default_factory=dict)
    tune: bool = True


def _check_label(label: str) -> None:
    from matplotlib.mathtext import MathTextParser

    if "$" in MATHS.sub("", label):
        raise InputError("its label has a $ that is not closed.")
    try:
        for maths in MATHS.findall(label):
            MathTextParser("path").parse(maths)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its label cannot be drawn: {str(error).strip().splitlines()[-1]}.") from None


def _case(source: Source, given: dict[str, Any]) -> Case:
    own = {key: given[key] for key in _OWN_KEYS if key in given}
    for key, value in own.items():
        if not isinstance(value, _OWN_KEYS[key][0]):
            raise InputError(f"{key} must be {_OWN_KEYS[key][1]}.")
    if "label" in own:
        _check_label(own["label"])
    rest = {key: value for key, value in given.items() if key not in (*own, "name")}
    tables = {key: value for key, value in rest.items() if "." not in key and isinstance(value, dict)}
    values = dotted(tables) | {key: value for key, value in rest.items() if key not in tables}
    merged = source.with_values({key: value for key, value in values.items() if key not in source.overridden})
    vary = {key: value for key, value in dotted_keys(own.pop("vary", {})).items() if key not in source.overridden}
    # Its paths start at the file's folder, like the rest of the file's.
    return Case(replace(merged, overridden=source.overridden, cases=()), vary=vary, **own)


def cases_of(source: Source) -> dict[str, Case]:
    """By name. A case overrides the file, and `--set` overrides both."""
    cases = {}
    for number, given in enumerate(source.cases, 1):
        name = given.get("name")
        if not isinstance(name, str) or not name.strip() or name in cases:
            raise InputError(f'{source.file}: [[case]] {number} needs a name of its own, as in name = "two levels".')
        try:
            cases[name] = _case(source, given)
        except InputError as error:
            raise InputError(f"{source.file}, case {name!r}: {error}") from None
    return cases or {"": Case(source)}


def ignored_keys(source: Source) -> Iterator[tuple[str, str]]:
    """Each key that a built-in part of this run does not read, and that part's name."""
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
    kinds: dict[str, dict[str, Any]] = {"algorithm": ALGORITHMS, "quantizer": RANGES, "problem": COSTS}
    for table, name in names.items():
        if kind := kinds[table].get(name):
            declared = {key for other in kinds[table].values() for key in other.parameters.__struct_fields__}
            unused = declared - set(kind.parameters.__struct_fields__)
            unused |= {"concentration"} if table == "problem" and scenario.problem.split != "dirichlet" else set()
            if table == "quantizer":
                unused |= {"decay"} if not kind.shrinks else set()
                unused |= {"pace"} if not kind.uses_pace() else set()
                unused |= {"levels", "step", "packing"} if kind.is_exact else set()
            yield from ((f"{table}.{key}", name) for key in unused if key in TABLES[table].__struct_fields__)
