"""Reads and checks all that a scenario names: its graph, its data and its user's code.

This happens once. The result is immutable, and it is all that the coordinator knows of the scenario.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import tomli_w
from msgspec.structs import fields, replace

from ..agent.algorithms import ALGORITHMS
from ..agent.build import method_kind
from ..agent.costs import COSTS
from ..agent.plugins.loading import OBJECT, Plugins
from ..protocol.coding.frames import Layout, Streams
from ..protocol.couplings import Coupling
from ..protocol.errors import InputError, suggestion
from ..protocol.plan import Network, Part, Timeline
from ..protocol.quantizers import RANGES
from .auto.rules import quantizer_defaults
from .budget import Budget, NodeBudget
from .combinations import Combination, check_combination, risks
from .graphs.build import build_graph, generator_name
from .graphs.formats import store_graph
from .graphs.graph import Graph
from .loading import BUNDLED, TABLES, Source, as_tables, changed, event_tables
from .problems import PROBLEMS, stated_problem
from .problems.base import Problem, Reading
from .problems.coupled import Coupled, linking_graph
from .problems.events import make_timeline
from .schema import Scenario
from .tables.datasets import Reader, read_data

PART_KEYS = {
    "problem": ("problem", "cost", "params"),
    "algorithm": ("algorithm", "name", "params"),
    "quantizer": ("quantizer", "range", "params"),
    "term": ("problem", "term", "term_params"),
}
"""For each part: its scenario table, the key that names the part, and the key that holds its keyword arguments."""
_GRAPH_KEYS = ("seed", "rows", "probability", "radius", "degree", "header", "weight_from", "directed")
_BUNDLED_PREFIX = "bundled:"
INPUTS = "inputs"
"""The subfolder of a run folder that holds the copies of its graph and its data."""
NO_TOPOLOGY = (
    'network.topology is missing. Under [network] write, for example, topology = "ring" with agents = 12, '
    "or a graph file."
)
_MOST_LOSSES_IN_A_ROW = 60
"""Random loss is assumed never to drop this many packets in a row."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Inputs:
    source: Source
    scenario: Scenario
    graph: Graph
    problem: Problem
    timeline: Timeline
    parts: dict[str, Part]
    """The cost, the method and the range, keyed as in PART_KEYS. There is a "term" only if the scenario names one."""
    plugins: Plugins
    notices: tuple[str, ...]
    """Messages for the user about what the readers skipped or had to guess."""
    in_run_folder: bool
    is_standalone: bool = False
    """Whether the plan is for `qdpd.Node`, which has its own packet format."""

    def with_couplings(self, couplings: Sequence[Coupling]) -> "Inputs":
        """Loads the inputs again, now that set-up has shown the user's cost to be a coupled model."""
        known = self.parts if self.in_run_folder else None
        inputs = load_inputs(self.source, remote=True, known_parts=known, plugins=self.plugins, couplings=couplings)
        return dataclasses.replace(inputs, is_standalone=self.is_standalone)

    @property
    def streams(self) -> Streams:
        scenario, graph = self.scenario, self.graph
        if not scenario.waits and not graph.is_directed:
            return "acknowledged"
        changes = scenario.network.availability < 1 or self.timeline.changes_graph
        is_per_link = graph.is_directed or changes or method_kind(self.parts["algorithm"]).needs.per_link
        is_per_link |= any(len(item.holders) < graph.size for item in self.problem.couplings)
        return "sequential" if is_per_link and graph.size > 1 else "broadcast"

    def network(self, period: float) -> Network:
        """Returns what the agents are told of the network."""
        network, link, speeds = self.scenario.network, self.scenario.link, self.scenario.speeds
        tries = _MOST_LOSSES_IN_A_ROW * link.burst / (1 - link.loss) / min(1.0, *speeds) / network.availability
        return Network(
            self.scenario.waits,
            self.graph.is_directed,
            network.availability,
            network.seed if network.availability < 1 else 0,
            [] if set(speeds) == {1.0} else speeds,
            0.0 if self.scenario.waits else round(tries + 2 * (link.delay + link.jitter) / period),
        )

    def budget(self, layout: Layout) -> Budget:
        return (NodeBudget if self.is_standalone else Budget)(self.scenario, self.graph, layout)

    def store(self, folder: Path) -> dict[str, dict[str, Any]]:
        """Copies the graph and the data into a folder, and returns the keys that name the copies. No code is copied."""
        (copies := folder / INPUTS).mkdir()
        keys: dict[str, dict[str, Any]] = {"network": {}, "algorithm": {}, "quantizer": {}}
        keys["problem"] = {key: f"{INPUTS}/{name}" for key, name in self.problem.store(copies).items()}
        if (topology := self.scenario.network.topology) is not None and not generator_name(topology):
            # The copy is the graph as it was read, so the keys that say how to read the original do not apply to it.
            copy = f"{INPUTS}/{store_graph(self.graph, copies)}"
            keys["network"] = {"topology": copy, "header": None, "weight_from": None}
        for kind, part in self.parts.items():
            table, key, _ = PART_KEYS[kind]
            if part.sha256 == OBJECT:
                keys[table][key] = OBJECT
            elif part.sha256:
                keys[table][key] = f"{self.plugins.files[part.sha256]}:{part.name.rpartition(':')[2]}"
        return keys


def scenario_text(scenario: Scenario, stored: dict[str, dict[str, Any]]) -> str:
    """Returns the scenario as TOML, with the keys that `Inputs.store` returned."""
    return tomli_w.dumps(as_tables(changed(scenario, **stored)) | event_tables(scenario))


def load_inputs(
    source: Source,
    *,
    remote: bool = False,
    known_parts: dict[str, Part] | None = None,
    plugins: Plugins | None = None,
    couplings: Sequence[Coupling] = (),
    reader: Reader = read_data,
) -> Inputs:
    """Loads a scenario. With `remote`, the data may stay with the agents.

    `known_parts` come from a saved run, with their code in `plugins`. `couplings` are those that set-up reported.
    `reader` reads the tables.
    """
    scenario, plugins = source.scenario(), plugins or Plugins()
    keys = scenario.problem
    if isinstance(keys.data, str) and keys.data.startswith(_BUNDLED_PREFIX):
        keys = replace(keys, data=str(BUNDLED / keys.data.removeprefix(_BUNDLED_PREFIX)))
    parts = dict(known_parts or {"problem": _part(source, scenario, "problem", {*COSTS, *PROBLEMS}, plugins)})
    if keys.term is not None and not known_parts:
        parts["term"] = _part(source, scenario, "term", (), plugins)
    problem = stated_problem(keys, parts, plugins, couplings)
    if problem.defaults:
        scenario = (source := source.with_defaults(problem.defaults)).scenario()
    method = parts["algorithm"] = parts.get("algorithm") or _part(source, scenario, "algorithm", ALGORITHMS, plugins)
    scenario = changed(replace(scenario, problem=keys), quantizer=quantizer_defaults(scenario, method_kind(method)))
    parts["quantizer"] = parts.get("quantizer") or _part(source, scenario, "quantizer", RANGES, plugins)
    parts, network = {kind: parts[kind] for kind in PART_KEYS if kind in parts}, scenario.network
    may_be_coupled = isinstance(problem, Coupled) or (problem.part.is_users and network.agents)
    if network.topology is None and (network.directed or not may_be_coupled):
        raise InputError(NO_TOPOLOGY)
    if problem.keys.data is None and not problem.part.is_users and not remote:
        raise InputError(
            f'problem.data is missing, and {problem.part.name!r} needs a table: data = "table.csv". '
            "If the agents bring their own rows, start it with `qdpd coordinator SCENARIO --listen HOST:PORT`."
        )
    check_combination(Combination(scenario, problem, method))
    notices = list(ignored_notices(source))

    def folder_of(key: str) -> Path:
        return source.base(f"problem.{key}", getattr(scenario.problem, key))

    def graph_for(rows: int | None) -> Graph:
        # Until the couplings determine the links, use a star, since it has the largest possible degree.
        topology = "star" if network.topology is None else network.topology
        agents = network.agents or (rows if generator_name(topology) else None)
        shape = {key: getattr(network, key) for key in _GRAPH_KEYS}
        graph = build_graph(topology, source.base("network.topology", topology), agents=agents, **shape)
        notices.extend(graph.notices)
        return graph

    reading = Reading(
        folder_of=folder_of,
        graph_for=graph_for,
        agents=network.agents,
        events=scenario.event,
        notice=notices.append,
        reader=reader,
    )
    problem, graph = problem.read(reading)
    if problem.couplings and not graph.is_directed:
        graph = linking_graph(problem.couplings, graph, network.topology is not None)
    _check_lengths(scenario, graph.size)
    timeline = make_timeline(scenario.event, graph, problem, notices.append)
    rate = scenario.link.rate or scenario.medium.default_rate
    scenario = changed(scenario, network={"agents": graph.size}, link={"rate": rate})
    check_combination(combination := Combination(scenario, problem, method, graph))
    return Inputs(
        source=source,
        scenario=scenario,
        graph=graph,
        problem=problem,
        timeline=timeline,
        parts=parts,
        plugins=plugins,
        notices=(*notices, *risks(combination)),
        in_run_folder=known_parts is not None,
    )


def named_part(scenario: Scenario, kind: str) -> tuple[Any, dict[str, Any]]:
    """Returns the scenario's value for the part `kind`, a key of PART_KEYS, and that part's keyword arguments."""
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


def _check_lengths(scenario: Scenario, agents: int) -> None:
    """Checks the keys that may have a value for each agent."""
    start, speeds = scenario.problem.start, scenario.network.speeds
    if isinstance(start, list):
        lists = sum(isinstance(item, list) for item in start)
        if lists and not lists == len(start) == agents:
            raise InputError(f"problem.start has {lists} lists, and needs one for each of the {agents} agents.")
    if isinstance(speeds, list) and len(speeds) != agents:
        raise InputError(f"network.speeds has {len(speeds)} values. Give one, or one for each of {agents}.")


def _declared(*kinds: Any) -> set[str]:
    return {key for kind in kinds if kind for key in kind.parameters.__struct_fields__}


def ignored_keys(source: Source) -> Iterator[tuple[str, str]]:
    """Yields each key that a part of this run does not read, with that part's name."""
    scenario = source.scenario()
    given = scenario.problem.cost, scenario.algorithm.name, scenario.quantizer.range
    cost, method, range_name = (name if isinstance(name, str) else "" for name in given)
    problem = PROBLEMS.get(cost)
    built_in = COSTS.get((problem and problem.built_on) or cost)
    if not (built_in or problem or "name" in source.tables.get("algorithm", {})):
        method = ""  # A user's cost may turn out to be a coupled model, which has another default method.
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
    """Yields a notice for each ignored key. Outside `[problem]` only overrides count: a file may serve many methods."""
    scenario = source.scenario()
    for key, part in ignored_keys(source):
        if (key.startswith("problem.") or key in source.overridden) and _is_set(scenario, key):
            yield f"{part} ignores {key}, which has no effect on this run. Remove the key."
    budget = "algorithm.code_rate" if scenario.algorithm.code_rate else "link.rate" if scenario.link.rate else None
    if budget and "algorithm.period" in source.overridden:
        yield f"{budget} sets the period, in place of algorithm.period. For a shorter period, raise {budget}."
