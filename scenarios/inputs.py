"""Reads all that a scenario names: its graph, its table and its users' code."""

import os
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS, CostKind
from ..agent.plugins import OBJECT, Plugins
from ..protocol.errors import InputError, suggestion
from ..protocol.plan import Part
from ..protocol.quantizers import RANGES
from ..protocol.rows import Rows
from .auto import quantizer_defaults
from .graphs import GENERATORS, Graph, build_graph
from .limits import MAX_DIMENSION, MAX_STATE_VALUES
from .loading import BUNDLED, Source, changed
from .schema import Columns, Problem, Scenario
from .tables import TableOptions, deal_samples, node_order, read_parameters, read_samples
from .text import Notice, unheard

PART_KEYS = {"problem": "cost", "algorithm": "name", "quantizer": "range"}
_GRAPH_KEYS = ("seed", "rows", "probability", "radius", "degree", "header", "weight_from")
_BUNDLED_PREFIX = "bundled:"
_USER_COST = CostKind(lambda share: None)


@dataclass(frozen=True)
class Inputs:
    source: Source
    scenario: Scenario
    graph: Graph
    shares: list[Rows] | None
    """Each agent's rows; None if there is no table, or if it stays with the agents."""
    names: tuple[str, ...]
    parts: dict[str, Part]
    """By table: the cost, the algorithm and the quantizer."""
    plugins: Plugins
    notices: tuple[str, ...] = ()
    """What the readers left out or had to judge, for the user to see."""

    @property
    def cost_kind(self) -> CostKind:
        return cost_kind(self.parts["problem"])

    def problem_spec(self, agent: int) -> dict[str, Any]:
        """What an agent is told of `[problem]`."""
        problem, agents = self.scenario.problem, self.graph.size
        start: Any = problem.start
        if isinstance(start, list) and len(start) == agents and (self.cost_kind.columns or isinstance(start[0], list)):
            start = start[agent - 1]
        implied = len(start) if isinstance(start, list) and (start is not problem.start or len(start) != agents) else 1
        return {
            **{key: getattr(problem, key) for key in ("l2", "standardize", "intercept", "delta", "demand", "seed")},
            "cost": asdict(self.parts["problem"]),
            "source": os.fspath(problem.data) if isinstance(problem.data, str | os.PathLike) else "The data",
            "start": start,
            "dimension": problem.dimension or implied,
            "most_dimension": min(MAX_DIMENSION, MAX_STATE_VALUES // agents),
            "table": asdict(table_options(problem)),
        }


def cost_kind(cost: Part) -> CostKind:
    return _USER_COST if cost.sha256 else COSTS[cost.name]


def table_options(problem: Problem) -> TableOptions:
    return _options({key.name: getattr(problem, key.name) for key in fields(TableOptions)})


def _options(keys: dict[str, Any]) -> TableOptions:
    def listed(columns: Columns | None) -> tuple[str | int, ...]:
        return (columns,) if isinstance(columns, str | int) else tuple(columns or ())

    keys = keys | {key: listed(keys.get(key)) for key in ("ignore", "categorical")}
    return TableOptions(**keys)


def load_inputs(
    source: Source, *, remote: bool = False, known_parts: dict[str, Part] | None = None, plugins: Plugins | None = None
) -> Inputs:
    """With `remote`, data may stay with the agents. With `known_parts`, code comes from `plugins` alone."""
    scenario, plugins = source.scenario(), plugins or Plugins()
    scenario = changed(scenario, quantizer=quantizer_defaults(scenario))
    if isinstance(data := scenario.problem.data, str) and data.startswith(_BUNDLED_PREFIX):
        scenario = changed(scenario, problem={"data": str(BUNDLED / data.removeprefix(_BUNDLED_PREFIX))})
    built_in: dict[str, Collection[str]] = {"problem": COSTS, "algorithm": ALGORITHMS, "quantizer": RANGES}
    parts = known_parts or {table: _part(source, scenario, table, built_in[table], plugins) for table in PART_KEYS}
    problem, network, kind = scenario.problem, scenario.network, cost_kind(parts["problem"])
    if problem.data is None and kind is not _USER_COST and not remote:
        raise InputError(
            f'problem.data is missing, and {problem.cost!r} needs a table: data = "table.csv". '
            "If the agents bring their own rows, use --listen."
        )
    if parts["problem"].name == "dispatch" and problem.demand is None:
        raise InputError("problem.demand is missing. Give the total that the generators must make.")

    base, options = source.base("problem.data", problem.data), table_options(problem)
    shares, agents = None, network.agents
    names: tuple[str, ...] = ()
    notices: list[str] = []
    if kind.columns and problem.data is not None:
        try:
            table, names = read_parameters(
                problem.data, base, options, kind.columns, kind.optional, notice=notices.append
            )
        except InputError:
            if known_parts is None:
                raise
            # A run folder of format 1 may hold columns that its run passed over. Its hash of the rows still binds.
            table, names = read_parameters(problem.data, base, options, kind.columns, others_allowed=True)
        shares = [Rows(row[None, :], table.columns, table.target) for row in table.features]
        if agents is None and isinstance(network.topology, str) and network.topology in GENERATORS:
            agents = len(shares)
    shape = {key: getattr(network, key) for key in _GRAPH_KEYS}
    graph = build_graph(network.topology, source.base("network.topology", network.topology), agents=agents, **shape)
    notices += graph.notices
    if shares is not None:
        order = node_order(names, graph.names, "The names in problem.data") if names else []
        _check_parameters(problem, shares, graph.size)
        if order:
            shares, names = [shares[index] for index in order], tuple(names[index] for index in order)
    elif problem.data is not None:
        shares = deal_samples(
            problem.data,
            base,
            options,
            classify=kind.classifies,
            split=problem.split,
            agents=graph.size,
            seed=problem.seed,
            nodes=graph.names,
            notice=notices.append,
        )
    _check_start(problem, graph.size)
    numbered = graph.names == tuple(map(str, range(1, graph.size + 1)))
    scenario = changed(scenario, network={"agents": graph.size})
    names = names if names and numbered else graph.names
    return Inputs(source, scenario, graph, shares, names, parts, plugins, tuple(notices))


def read_private_rows(path: Path, spec: dict[str, Any], notice: Notice = unheard) -> Rows:
    """An agent's own table, read as the coordinator's scenario says."""
    kind = cost_kind(Part(**spec["cost"]))
    options = _options(spec["table"])
    if not kind.columns:
        return read_samples(path, Path(), options, classify=kind.classifies, notice=notice, private=True)
    rows = read_parameters(path, Path(), options, kind.columns, kind.optional, notice=notice, private=True)[0]
    if len(rows.features) != 1:
        raise InputError(f"{path} has {len(rows.features)} rows. Keep only this agent's own.")
    return rows


def _part(source: Source, scenario: Scenario, table: str, built_in: Collection[str], plugins: Plugins) -> Part:
    key, settings = f"{table}.{PART_KEYS[table]}", getattr(scenario, table)
    value = getattr(settings, PART_KEYS[table])
    if not isinstance(value, str):
        if isinstance(value, int | float | dict) or not (table == "problem" or callable(value)):
            raise InputError(f"{key} is {value!r}, and must be a name, 'file.py:name', or a class or function.")
        plugins.objects[key] = value
        return Part(key, settings.params, OBJECT)
    if value in built_in:
        if settings.params:
            raise InputError(f"{table}.params is for your own code, and {value!r} is built in. Remove it.")
        return Part(value, {})
    if value == OBJECT:
        raise InputError(f"{key} was a Python object, which a run folder does not keep. Set it to file.py:name.")
    if not (match := re.fullmatch(r"(.+\.py):(\w+)", value)):
        raise InputError(f"Unknown {key} {value!r}. {suggestion(value, built_in)} For your own, write file.py:name.")
    path = source.base(key, value) / match[1]
    part = Part(f"{path.name}:{match[2]}", settings.params, plugins.add_file(path))
    plugins.find(part)
    return part


def _check_parameters(problem: Problem, shares: list[Rows], agents: int) -> None:
    if len(shares) != agents:
        raise InputError(
            f"problem.data has {len(shares)} rows for {agents} agents, and {problem.cost!r} needs one row "
            "each. Change the table or network.agents."
        )
    if problem.cost == "dispatch" and problem.demand is not None:
        least, most = (sum(share.features[0, column] for share in shares) for column in (2, 3))
        if least <= most and not least <= problem.demand <= most:
            which = "generators" if all(share.features.any() for share in shares) else "generators in service"
            raise InputError(f"problem.demand is {problem.demand:g}, but the {which} make {least:g} to {most:g}.")


def _check_start(problem: Problem, agents: int) -> None:
    if not isinstance(problem.start, list):
        return
    lists = sum(isinstance(item, list) for item in problem.start)
    if lists and not lists == len(problem.start) == agents:
        raise InputError(f"problem.start has {lists} lists, and needs one for each of the {agents} agents.")
