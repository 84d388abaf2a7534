"""Writes a scenario, with copies of its inputs, so that it runs from another folder."""

from pathlib import Path
from typing import Any

import tomli_w

from ..agent.plugins.loading import OBJECT
from .graphs import GENERATORS, store_graph
from .inputs import PART_KEYS, Inputs, table_options
from .loading import as_tables, changed, event_tables
from .schema import Scenario
from .tables import store_data

INPUTS = "inputs"


def store_inputs(inputs: Inputs, folder: Path) -> dict[str, dict[str, Any]]:
    """Copies the graph and the table. Returns the keys that name the copies. Code is named, never copied."""
    network, problem = inputs.scenario.network, inputs.scenario.problem
    keys: dict[str, dict[str, Any]] = {"network": {}, **{table: {} for table in PART_KEYS}}
    (folder / INPUTS).mkdir()
    if not (isinstance(network.topology, str) and network.topology in GENERATORS):
        # The copy is the graph as it was read, so the keys that say how to read the original do not apply to it.
        copy = f"{INPUTS}/{store_graph(inputs.graph, folder / INPUTS)}"
        keys["network"] = {"topology": copy, "header": None, "weight_from": None}
    if problem.data is not None:
        base = inputs.source.base("problem.data", problem.data)
        stored = store_data(problem.data, base, table_options(problem), folder / INPUTS)
        names = [f"{INPUTS}/{name}" for name in ([stored] if isinstance(stored, str) else stored)]
        keys["problem"]["data"] = names[0] if isinstance(stored, str) else names
    for table, part in inputs.parts.items():
        if part.sha256 == OBJECT:
            keys[table][PART_KEYS[table]] = OBJECT
        elif part.sha256:
            name = part.name.rpartition(":")[2]
            keys[table][PART_KEYS[table]] = f"{inputs.plugins.files[part.sha256]}:{name}"
    return keys


def scenario_text(scenario: Scenario, stored: dict[str, dict[str, Any]]) -> str:
    return tomli_w.dumps(as_tables(changed(scenario, **stored)) | event_tables(scenario))
