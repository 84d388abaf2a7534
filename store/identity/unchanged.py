"""Compares a run folder's scenario with the run's log, so that `resume` never silently ignores an edit."""

from collections.abc import Iterator
from itertools import islice, pairwise
from math import exp, isclose

import numpy as np
from msgspec.structs import replace

from ...agent.build import method_kind, range_kind
from ...protocol.errors import InputError
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...scenarios.inputs import PART_KEYS, Inputs, named_part
from ...scenarios.schema import keys_of
from .. import upgrade
from ..log.bodies import Epoch, Header
from ..log.window import Window
from ..log.wire_log import WireLog

MAY_CHANGE = {
    *(f"stop.{key}" for key in ("rounds", "tolerance", "seconds", "timeout")),
    *(f"link.{key}" for key in ("loss", "burst", "delay", "jitter", "seed", "telemetry")),
}
WHAT_MAY_CHANGE = "Only stop.rounds, tolerance, seconds and timeout can, and the injected faults and link.telemetry."


def is_the_problem_of(header: Header, inputs: Inputs) -> bool:
    """Tells whether these inputs have the cost, the keys and the rows with which the run began."""
    return header.problem_hash == upgrade.problem_hash_for(header, inputs)


def check_unchanged(inputs: Inputs, wire: WireLog) -> None:
    edited = [*_edited_parts(inputs)]
    if wire.header and not edited:
        edited = [*_edited_windows(inputs, wire), *_edited_settings(inputs, wire.header)]
    if edited:
        raise InputError(
            f"{inputs.source.file}: {edited[0]} is not what this run began with, and cannot change within it. "
            f"Undo the edit, or start a new run from that file. {WHAT_MAY_CHANGE}"
        )


def _edited_parts(inputs: Inputs) -> Iterator[str]:
    if inputs.scenario.problem.term is not None and "term" not in inputs.parts:
        yield "problem.term"
    for kind, part in inputs.parts.items():
        (table, key, params_key), (value, params) = PART_KEYS[kind], named_part(inputs.scenario, kind)
        # A user's file is identified by its hash, so its path may change.
        if str(value).rpartition(":")[2] not in (part.name.rpartition(":")[2], part.sha256):
            yield f"{table}.{key}"
        if repr(sorted(params.items())) != repr(sorted(part.params.items())):
            yield f"{table}.{params_key}"


def _edited_settings(inputs: Inputs, header: Header) -> Iterator[str]:
    scenario, graph, plan, weight = inputs.scenario, inputs.graph, header.plan, inputs.scenario.network.weight
    algorithm, quantizer, setup = scenario.algorithm, scenario.quantizer, plan.quantizer_setup

    def equal(given: object, used: object) -> bool:
        if isinstance(given, float) and isinstance(used, float):
            return isclose(given, used, rel_tol=1e-11)
        return given in ("auto", used)

    if graph.size != plan.agents:
        yield "network.agents"
    elif not np.array_equal(graph.arcs, header.arcs):
        yield "network.topology, or a key or file that shapes it,"
    elif weight != "auto" and not np.allclose(graph.weights * weight, header.weights, rtol=1e-11, atol=0):
        yield "network.weight, or a weight in the graph's file,"
    if inputs.timeline.stages != plan.timeline.stages:
        yield "[[event]]"
    # The timeout, `patience`, follows from the injected faults, which may change.
    if replace(inputs.network(plan.period), patience=plan.network.patience) != plan.network:
        yield "link.wait, or network.availability, speeds or seed,"
    paced = inputs.budget(plan.widest_layout).period
    pairs: dict[str, tuple[object, object]] = {
        "algorithm.period": (algorithm.period, plan.period),
        "algorithm.code_rate or [link]": (paced, plan.period),
        "algorithm.seed": (algorithm.seed, plan.seed),
        "quantizer.levels": (quantizer.levels, setup.levels),
        "quantizer.pace": (quantizer.pace, setup.pace),
        "quantizer.step": (quantizer.step, setup.step),
        "quantizer.decay": ("auto" if quantizer.decay == "auto" else exp(-quantizer.decay), setup.shrink),
    }
    if plan.layout.levels != FLOAT64_LEVELS:
        pairs["quantizer.packing"] = quantizer.packing, plan.layout.packing
    given = keys_of(algorithm, method_kind(plan.algorithm).parameters)
    pairs |= {f"algorithm.{key}": (given[key], used) for key, used in plan.tuning.items()}
    given = keys_of(quantizer, range_kind(plan.quantizer).parameters)
    pairs |= {f"quantizer.{key}": (given[key], used) for key, used in plan.quantizer_keys.items()}
    unbound = upgrade.unbound_keys(header)
    yield from (key for key, pair in pairs.items() if key not in unbound and not equal(*pair))
    if not is_the_problem_of(header, inputs):
        yield "[problem], or its table in inputs/,"


def _edited_windows(inputs: Inputs, wire: WireLog) -> Iterator[str]:
    """Yields the keys whose edits show in the log's epochs and window lengths. An epoch's last window may be short."""
    every = inputs.scenario.stop.check_every
    if any(epoch.medium != inputs.scenario.link.medium for epoch in wire.epochs()):
        yield "link.medium"
    events = (event for event in wire.events() if isinstance(event, Window | Epoch))
    for window, following in pairwise([*islice(events, 8), None]):
        if isinstance(window, Window):
            is_too_short = isinstance(following, Window) and window.end % every
            if is_too_short or window.start // every != (window.end - 1) // every:
                yield "stop.check_every"
