"""Holds summary.json against the logs: its totals against the frames, and its answer against the trace."""

from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import asdict

from ..agent.costs.base import Outputs
from ..coordinator.stop.rule import StopHistory
from ..protocol.arrays import Floats
from ..protocol.errors import PeerError, QdpdError
from ..scenarios.problems.answer import FinalState
from ..store import upgrade
from ..store.folder import stored_checkpoint
from ..store.summary import Ending, Summary, counted_traffic, counted_work, with_answer
from ..store.tally import Tally
from ..store.unchanged import is_the_problem_of
from ..store.wire_log import Totals
from .saved import Sample, SavedRun


def check_against_logs(run: SavedRun, stored: Summary, tally: Tally, totals: Totals, final: Sample | None) -> None:
    if tally.rounds != stored.rounds:
        raise PeerError(f"the log ends at round {tally.rounds}, and the run had {stored.rounds}")
    if tally.digest != stored.digest:
        raise PeerError("the log's digest is not the summary's")
    for key, value in counted_traffic(run.header, tally, totals).items():
        if key != "formula_bits" and stored.traffic[key] != value:
            raise PeerError(f"the log gives traffic.{key} = {value}, and the summary {stored.traffic[key]}")
    _compare("work", asdict(counted_work(run.header, tally)), asdict(stored.work))
    checkpoint = stored_checkpoint(run.path)
    if stored.status == "converged" and checkpoint.round and StopHistory.of(checkpoint).verdict != "converged":
        raise PeerError("the summary's status is converged, and the checkpoint's stop rule had not been met")
    if final is None:
        if stored.rounds and stored.status != "failed":  # A full disk may have had no room for it.
            raise PeerError("the trace lacks the last states")
        return
    if final.x.tolist() != stored.x_agents:
        raise PeerError("the trace's last states are not the summary's x_agents")
    outputs = checkpoint.outputs if checkpoint.round == tally.rounds else None
    is_recomputed = not outputs
    outputs = outputs or _recomputed_outputs(run, final.x) or []
    state = FinalState(run.header.plan, final.round, final.x, final.stepped, outputs)
    ending = Ending(stored.status, "", final=state, residual=final.residual, optimum=run.optimum)
    # A run may have failed before it had any outputs, and then it has no section.
    ending.section = None if is_recomputed and outputs and not stored.section else run.problem.answer(state)
    expected, plain = with_answer(stored, ending).as_json(), stored.as_json()
    if ending.section and stored.section:  # What needs the input files, or is newer than the folder, is None in one.
        key = stored.kind.section_key
        expected[key] = {name: value for name, value in expected[key].items() if None not in (value, plain[key][name])}
    _compare("", expected, plain)


def _recomputed_outputs(run: SavedRun, x: Floats) -> list[Outputs] | None:
    """Works out the outputs where the checkpoint has none. Returns None if the folder lacks the table that was run."""
    if not run.problem.cost_kind.columns or any(run.header.private):
        return None
    with suppress(QdpdError):
        inputs = run.stored_inputs()
        if inputs.problem.shares and is_the_problem_of(run.header, inputs):
            costs = upgrade.problem_as_read(run.header, inputs.problem).costs_and_features[0]
            return [cost.outputs(own) for cost, own in zip(costs, x, strict=True)]
    return None


def _compare(path: str, expected: Any, stored: Any) -> None:
    if isinstance(expected, dict) and isinstance(stored, dict):
        for key, value in expected.items():
            _compare(f"{path}.{key}".lstrip("."), value, stored.get(key))
    elif isinstance(expected, list) and isinstance(stored, list) and len(expected) == len(stored):
        for index, pair in enumerate(zip(expected, stored, strict=True)):
            _compare(f"{path}[{index}]", *pair)
    elif expected != stored:
        # Sums may round differently on another machine; and JSON holds null for what is not finite.
        is_number = isinstance(expected, float)
        if not (
            is_number and (np.isclose(expected, stored, 1e-9, 0) if stored is not None else not np.isfinite(expected))
        ):
            raise PeerError(f"the trace gives {path} = {expected!r:.60}, and the summary {stored!r:.60}")
