"""Reads all that a scenario names: its graph, its table and its users' code."""

import os
import re
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS
from ..agent.costs.base import AnyCost
from ..agent.kinds import cost_kind, method_kind
from ..agent.plugins.loading import OBJECT, Plugins
from ..protocol.errors import InputError, suggestion
from ..protocol.frames import Streams
from ..protocol.network import Timeline
from ..protocol.parameters import Keys
from ..protocol.plan import Part, ProblemSpec, TermSpec
from ..protocol.quantizers import RANGES
from ..protocol.rows import Rows
from ..protocol.serialization import checked
from .abilities import check_abilities
from .auto import quantizer_defaults
from .datasets import read_data, read_test_table, table_options
from .events import make_timeline
from .graphs import Graph, build_graph, generator_name
from .graphs.graph import numbered
from .ignored import ignored_notices
from .limits import MAX_DIMENSION, MAX_STATE_VALUES
from .links import link_defaults
from .loading import BUNDLED, Source, changed
from .matpower.case import Case, open_case
from .matpower.dispatch import dispatch_notices, generator_rows
from .network import check_network, streams_of
from .problem_keys import check_problem_keys, held_out_share, term_spec
from .schema import Problem, Scenario, keys_of
from .tables import Dataset, deal_and_hold_out, node_order

PART_KEYS = {
    "problem": ("problem", "cost", "params"),
    "algorithm": ("algorithm", "name", "params"),
    "quantizer": ("quantizer", "range", "params"),
    "term": ("problem", "term", "term_params"),
}
"""For each part: its table, the key that names it, and the key of its keywords."""
_GRAPH_KEYS = ("seed", "rows", "probability", "radius", "degree", "header", "weight_from", "directed")
_BUNDLED_PREFIX = "bundled:"


@dataclass(frozen=True)
class Inputs:
    source: Source
    scenario: Scenario
    graph: Graph
    shares: list[Rows] | None
    """Each agent's rows; None if there is no table, or if it stays with the agents."""
    names: tuple[str, ...]
    parts: dict[str, Part]
    """As in PART_KEYS. There is a "term" only if the scenario names one."""
    plugins: Plugins
    notices: tuple[str, ...] = ()
    """What the readers left out or had to judge, for the user to see."""
    timeline: Timeline = field(default_factory=Timeline)
    test: Rows | None = None
    """The rows that are held out here. Those that private tables hold out stay with their agents."""
    dataset: Dataset | None = None
    """`problem.data` before it was dealt, for the copy in the run folder."""
    case: Case | None = None
    """The power grid, if `problem.data` is a MATPOWER case."""

    @property
    def term(self) -> TermSpec | None:
        return term_spec(self.scenario.problem, self.parts.get("term"))

    @property
    def awaits_rows(self) -> bool:
        """Whether the cost is a built-in one, whose rows the agents must bring."""
        return self.shares is None and not self.parts["problem"].sha256

    @property
    def streams(self) -> Streams:
        return streams_of(self.scenario, self.graph, self.timeline, self.parts["algorithm"])

    @property
    def cost_kind(self) -> type[AnyCost]:
        return cost_kind(self.parts["problem"])

    @property
    def cost_keys(self) -> Keys:
        return keys_of(self.scenario.problem, self.cost_kind.parameters)

    @property
    def cost_params(self) -> Any:
        return checked(self.cost_keys, self.cost_kind.parameters)

    def problem_specs(self, agents: Iterable[int]) -> list[ProblemSpec]:
        """What each of these agents is told of `[problem]`."""
        problem, size, start = self.scenario.problem, self.graph.size, self.scenario.problem.start
        source = os.fspath(problem.data) if isinstance(problem.data, str | os.PathLike) else "The data"
        common = self.parts["problem"], self.cost_keys, problem.standardize, problem.intercept, problem.seed, source
        most, table = min(MAX_DIMENSION, MAX_STATE_VALUES // size), asdict(table_options(problem))
        more = self.term, problem.batch, held_out_share(problem)
        is_by_agent = isinstance(start, list) and len(start) == size
        specs = []
        for agent in agents:
            own: Any = start
            if isinstance(start, list) and is_by_agent and (self.cost_kind.columns or isinstance(start[0], list)):
                own = start[agent - 1]
            implied = len(own) if isinstance(own, list) and (own is not start or not is_by_agent) else 1
            specs.append(ProblemSpec(*common, own, problem.dimension or implied, most, table, *more))
        return specs


def load_inputs(
    source: Source, *, remote: bool = False, known_parts: dict[str, Part] | None = None, plugins: Plugins | None = None
) -> Inputs:
    """With `remote`, data may stay with the agents. With `known_parts`, code comes from `plugins` alone."""
    scenario, plugins = source.scenario(), plugins or Plugins()
    method = known_parts["algorithm"] if known_parts else _part(source, scenario, "algorithm", ALGORITHMS, plugins)
    scenario = changed(scenario, quantizer=quantizer_defaults(scenario, method_kind(method)))
    if isinstance(data := scenario.problem.data, str) and data.startswith(_BUNDLED_PREFIX):
        scenario = changed(scenario, problem={"data": str(BUNDLED / data.removeprefix(_BUNDLED_PREFIX))})
    parts = known_parts or {
        "problem": _part(source, scenario, "problem", COSTS, plugins),
        "algorithm": method,
        "quantizer": _part(source, scenario, "quantizer", RANGES, plugins),
        **({} if scenario.problem.term is None else {"term": _part(source, scenario, "term", (), plugins)}),
    }
    problem, network, kind = scenario.problem, scenario.network, cost_kind(parts["problem"])
    if problem.data is None and not parts["problem"].sha256 and not remote:
        raise InputError(
            f'problem.data is missing, and {problem.cost!r} needs a table: data = "table.csv". '
            "If the agents bring their own rows, start it with `qdpd coordinator SCENARIO --listen HOST:PORT`."
        )
    keys = keys_of(problem, kind.parameters)
    params = checked(keys, kind.parameters)
    check_problem_keys(problem, parts["problem"], kind)
    check_abilities(scenario, method)

    shares, dataset, table, test, agents = None, None, None, None, network.agents
    names: tuple[str, ...] = ()
    notices = list(ignored_notices(source))
    base = source.base("problem.data", problem.data)
    case = open_case(problem.data, base) if problem.cost == "dispatch" else None
    if case:
        if problem.ignore:
            raise InputError(f"problem.ignore is for tables, and {case.source} is a MATPOWER case. Remove it.")
        demands = [keys["demand"], *(event.demand for event in scenario.event)]
        rows = generator_rows(case, [demand for demand in demands if demand is not None])
        dataset = Dataset(rows, owners=tuple(unit.name for unit in case.generators))
        notices += dispatch_notices(case)
    elif problem.data is not None:
        dataset = read_data(problem, base, kind, notices.append, in_run_folder=known_parts is not None)
    if dataset and kind.columns:
        table, names = dataset.rows, dataset.owners
        shares = [Rows(row[None, :], table.columns, table.target) for row in table.features]
        if agents is None and generator_name(network.topology):
            agents = len(shares)
    shape = {key: getattr(network, key) for key in _GRAPH_KEYS}
    graph = build_graph(network.topology, source.base("network.topology", network.topology), agents=agents, **shape)
    notices += graph.notices
    if shares is not None and table is not None:
        order = node_order(names, graph.names, "The names in problem.data") if names else []
        _check_rows(problem, len(shares), graph.size)
        kind.check_table(table, params)
        for key, implied in kind.implied_keys(table).items():
            if (given := keys[key]) not in (None, implied):
                notices.append(f"problem.{key} = {given:g} replaces the table's own, which is {implied:g}.")
        if order:
            shares, names = [shares[index] for index in order], tuple(names[index] for index in order)
            table = table.only(np.array(order))
    elif dataset:
        shares, test = deal_and_hold_out(
            dataset,
            split=problem.split,
            agents=graph.size,
            seed=problem.seed,
            nodes=graph.names,
            concentration=problem.concentration,
            share=held_out_share(problem),
        )
    if problem.test is not None and not held_out_share(problem):
        base = source.base("problem.test", problem.test)
        test = read_test_table(problem, base, kind, notices.append, in_run_folder=known_parts is not None)
    _check_start(problem, graph.size)
    scenario = changed(scenario, network={"agents": graph.size}, link=link_defaults(scenario, graph.size))
    names = names if names and graph.names == numbered(graph.size) else graph.names
    timeline, more = make_timeline(scenario.event, graph, names, kind, keys, table)
    notices += [*more, *check_network(scenario, graph, timeline, method)]
    return Inputs(source, scenario, graph, shares, names, parts, plugins, tuple(notices), timeline, test, dataset, case)


def named_part(scenario: Scenario, kind: str) -> tuple[Any, dict[str, Any]]:
    """What the scenario gives for one of PART_KEYS, and the keywords."""
    table, key, params = PART_KEYS[kind]
    return getattr(getattr(scenario, table), key), getattr(getattr(scenario, table), params)


def _part(source: Source, scenario: Scenario, kind: str, built_in: Collection[str], plugins: Plugins) -> Part:
    table, key, _ = PART_KEYS[kind]
    key, (value, params) = f"{table}.{key}", named_part(scenario, kind)
    if not isinstance(value, str):
        if isinstance(value, int | float | dict) or not (table == "problem" or callable(value)):
            raise InputError(f"{key} is {value!r}, and must be a name, 'file.py:name', or a class or function.")
        plugins.objects[key] = value
        return Part(key, params, OBJECT)
    if value in built_in:
        if params:
            raise InputError(f"{table}.params is for your own code, and {value!r} is built in. Remove it.")
        return Part(value, {})
    if value == OBJECT:
        raise InputError(f"{key} was a Python object, which a run folder does not keep. Set it to file.py:name.")
    if not (match := re.fullmatch(r"(.+\.py):(\w+)", value)):
        near = f"{suggestion(value, built_in)} " if built_in else ""
        raise InputError(f"Unknown {key} {value!r}. {near}For your own, write file.py:name.")
    path = source.base(key, value) / match[1]
    part = Part(f"{path.name}:{match[2]}", params, plugins.add_file(path))
    plugins.find(part)
    return part


def _check_rows(problem: Problem, rows: int, agents: int) -> None:
    if rows != agents:
        raise InputError(
            f"problem.data has {rows} rows for {agents} agents, and {problem.cost!r} needs one row "
            "each. Change the table or network.agents."
        )


def _check_start(problem: Problem, agents: int) -> None:
    if not isinstance(problem.start, list):
        return
    lists = sum(isinstance(item, list) for item in problem.start)
    if lists and not lists == len(problem.start) == agents:
        raise InputError(f"problem.start has {lists} lists, and needs one for each of the {agents} agents.")
