"""Writes a scenario, with copies of its inputs, so that it runs from another folder."""

from pathlib import Path
from typing import Any

import tomli_w

from ..agent.plugins.loading import OBJECT
from .datasets import STORED_SUFFIX, store_dataset
from .graphs import generator_name, store_graph
from .inputs import PART_KEYS, Inputs
from .loading import as_tables, changed, event_tables
from .problem_keys import held_out_share
from .schema import Scenario
from .tables import Dataset

INPUTS = "inputs"


def store_inputs(inputs: Inputs, folder: Path) -> dict[str, dict[str, Any]]:
    """Stores the graph and the tables as they were read, and returns the keys that name them. Code is never copied."""
    network, problem = inputs.scenario.network, inputs.scenario.problem
    keys: dict[str, dict[str, Any]] = {"network": {}, **{table: {} for table, *_ in PART_KEYS.values()}}
    (folder / INPUTS).mkdir()
    if not generator_name(network.topology):
        # The copy is the graph as it was read, so the keys that say how to read the original do not apply to it.
        copy = f"{INPUTS}/{store_graph(inputs.graph, folder / INPUTS)}"
        keys["network"] = {"topology": copy, "header": None, "weight_from": None}
    test = Dataset(inputs.test) if inputs.test and not held_out_share(problem) else None
    for key, dataset in (("data", inputs.dataset), ("test", test)):
        if inputs.case and key == "data":  # The result needs its branches too.
            keys["problem"][key] = f"{INPUTS}/data.m"
            (folder / keys["problem"][key]).write_text(inputs.case.as_text(), encoding="utf-8")
        elif dataset:
            keys["problem"][key] = f"{INPUTS}/{key}{STORED_SUFFIX}"
            store_dataset(dataset, problem, inputs.cost_kind, folder / keys["problem"][key])
    for kind, part in inputs.parts.items():
        table, key, _ = PART_KEYS[kind]
        if part.sha256 == OBJECT:
            keys[table][key] = OBJECT
        elif part.sha256:
            keys[table][key] = f"{inputs.plugins.files[part.sha256]}:{part.name.rpartition(':')[2]}"
    return keys


def scenario_text(scenario: Scenario, stored: dict[str, dict[str, Any]]) -> str:
    return tomli_w.dumps(as_tables(changed(scenario, **stored)) | event_tables(scenario))
