"""Holds summary.json against the logs: its totals against the frames, and its answer against the trace."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..coordinator.briefing import problem_hash
from ..coordinator.folder import SCENARIO
from ..coordinator.recorder import stored_checkpoint
from ..coordinator.summary import Ending, describe_answer
from ..coordinator.tally import Tally
from ..protocol.arrays import Floats
from ..protocol.errors import PeerError, QdpdError
from ..scenarios.central import all_costs
from ..scenarios.inputs import load_inputs
from ..scenarios.loading import open_source
from .saved import SavedRun
from .trace import Sample


def check_against_logs(run: SavedRun, stored: dict[str, Any], tally: Tally, final: Sample | None) -> None:
    if tally.rounds != stored["rounds"]:
        raise PeerError(f"the log ends at round {tally.rounds}, and the run had {stored['rounds']}")
    if tally.digest != stored["digest"]:
        raise PeerError("the log's digest is not the summary's")
    for key, value in tally.traffic().items():
        if key != "formula_bits" and stored["traffic"][key] != value:
            raise PeerError(f"the log gives traffic.{key} = {value}, and the summary {stored['traffic'][key]}")
    checkpoint = stored_checkpoint(run.path)
    if stored["status"] == "converged" and checkpoint.round and checkpoint.stop_history().verdict != "converged":
        raise PeerError("the summary's status is converged, and the checkpoint's stop rule had not been met")
    if final is None:
        if stored["rounds"] and stored["status"] != "failed":  # A full disk may have had no room for it.
            raise PeerError("the trace lacks the last states")
        return
    if final.x.tolist() != stored["x_agents"]:
        raise PeerError("the trace's last states are not the summary's x_agents")
    ending = Ending(stored["status"], "", x=final.x, residual=final.residual, optimum=run.optimum)
    if dispatch := stored.get("dispatch"):
        costs = [dispatch["total_cost"] / len(final.x)] * len(final.x)
        ending.outputs = _outputs(run, final.x) or [
            {"power": p, "cost": c} for p, c in zip(dispatch["power"], costs, strict=True)
        ]
        ending.demand = run.scenario.problem.demand if "demand" in dispatch else None
    _compare("", describe_answer(ending, run.header), stored)


def _outputs(run: SavedRun, x: Floats) -> list[dict[str, float]] | None:
    """What the generators make at the traced prices. None if the folder does not hold the table that was run."""
    with suppress(QdpdError):
        inputs = load_inputs(open_source(run.path / SCENARIO), known_parts=run.folder.parts)
        if not any(run.header.private) and problem_hash(inputs) == run.header.problem_hash:
            return [cost.on_floats.outputs(price.item()) for cost, price in zip(all_costs(inputs), x, strict=True)]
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
