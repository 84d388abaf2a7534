"""`qdpd.run`, `qdpd.check` and `qdpd.plan`, which take the same scenario arguments, and the class Run."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from msgspec import to_builtins

from .agent.plan_file import Plan
from .agent.plugins.loading import Plugins
from .analysis import frames, verify
from .analysis.saved import SavedRun
from .analysis.trace import Trace, read_trace
from .analysis.traffic import accuracy, ledger
from .coordinator import runner
from .coordinator.options import RunOptions
from .coordinator.setup import make_standalone_plan
from .protocol.arrays import Floats
from .scenarios.loading import TABLES, Source, open_source
from .scenarios.schema import EVENT
from .store.summary import Traffic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = Mapping[str, Any] | None
Events: TypeAlias = Sequence[Mapping[str, Any]] | None


class Run:
    """The results in a run folder. `summary` holds all of summary.json; the most used keys are attributes too."""

    def __init__(self, saved: SavedRun, plugins: Plugins) -> None:
        self._saved, self._plugins = saved, plugins
        summary = saved.summary
        self.folder: Path = saved.path
        self.status: str = summary.status
        """One of converged, inaccurate, infeasible, round-limit, time-limit, saturated, diverged, failed,
        interrupted and running.
        """
        self.message: str = summary.message
        """What happened and, if the run did not converge, which key to change."""
        self.rounds: int = summary.rounds
        self.x: Floats = np.array(summary.x or [], np.float64)
        """The mean of the agents' x. With a regularizer, a proximal step is applied to it, to make zeros exact."""
        self.x_agents: Floats = np.array(summary.x_agents or [], np.float64)
        self.error: float | None = summary.error
        self.relative_error: float | None = summary.relative_error
        self.disagreement: float | None = summary.disagreement
        self.residual: float | None = summary.residual
        self.objective: float | None = summary.objective
        self.objective_gap: float | None = summary.objective_gap
        self.test: float | None = summary.test
        """The accuracy or the mean squared error on the held-out rows."""
        self.violation: float | None = getattr(summary.section, "violation", None)
        """The largest violation of a coupling. Only coupled problems have this, `prices` and `variables`."""
        self.prices: dict[str, Floats] = _arrays(getattr(summary.section, "prices", None))
        variables = enumerate(getattr(summary.section, "variables", ()), 1)
        self.variables: dict[int, dict[str, Floats]] = {agent: _arrays(own) for agent, own in variables}
        """Each agent's variables, keyed by agent number and then by variable name."""
        self.digest: str | None = summary.digest
        self.traffic: Traffic = summary.traffic

    def __repr__(self) -> str:
        return f"<qdpd.Run {self.status}, {self.rounds} rounds, in {str(self.folder)!r}>"

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self._saved.summary.as_json()

    @cached_property
    def trace(self) -> Trace:
        """States and errors over the rounds, as arrays."""
        return read_trace(self._saved, self._plugins)

    def frames(
        self, agent: int | None = None, link: tuple[int, int] | None = None, rounds: range | None = None
    ) -> Iterator[frames.Frame]:
        """The frames as sent, one at a time. Agents are numbered from 1, and rounds from 0."""
        rounds = frames.ALL_ROUNDS if rounds is None else rounds
        sender = frames.sender_of(self._saved, agent, link)
        return frames.frames(self._saved, sender, rounds, self._plugins, link[1] if link else None)

    def events(self) -> list[dict[str, Any]]:
        """Each event, and how long the run took to settle after it, as in `qdpd inspect --json`."""
        return list(to_builtins(accuracy.settling_after_events(self._saved)))

    def ledger(self) -> dict[str, Any]:
        """Returns the traffic counts, in total, by agent and by link, as in `qdpd inspect --json`."""
        return ledger.count_ledger(self._saved).as_json()

    def cost_of(self, relative_error: float) -> dict[str, Any]:
        """Returns the rounds, bits, bytes and time needed until the relative error stayed below `relative_error`."""
        return accuracy.cost_as_json(relative_error, accuracy.cost_of(self._saved, relative_error))

    def verify(self) -> dict[str, Any]:
        """Verifies the wire log by decoding it again. The result has `ok`, and any fault is described in `problem`."""
        return dict(to_builtins(verify.verify(self._saved, self._plugins)))

    def plot(self) -> "Figure":
        """The states and the error, as a matplotlib figure."""
        from .analysis.figures.convergence import overview

        return overview(self._saved)


def _arrays(lists: Mapping[str, Any] | None) -> dict[str, Floats]:
    return {name: np.array(value, np.float64) for name, value in (lists or {}).items()}


def source_of(scenario: PathLike | None, *tables: Table, event: Events) -> Source:
    """Opens a scenario and applies the overrides in `tables`, which must be in the order of `TABLES`."""
    return open_source(scenario).with_tables({**dict(zip(TABLES, tables, strict=True)), EVENT: event})


def run(
    scenario: PathLike | None = None,
    *,
    network: Table = None,
    problem: Table = None,
    algorithm: Table = None,
    quantizer: Table = None,
    stop: Table = None,
    link: Table = None,
    event: Events = None,
    out: PathLike | None = None,
    engine: str = "processes",
    realtime: bool = False,
) -> Run:
    """Runs a bundled scenario, a TOML file, or the tables given here, whose keys override the file's.

    `out` is the run folder, by default a new one under `runs/`. `engine` is "processes", one for each agent, or
    "memory". Bad input raises InputError. A run that fails or does not converge is returned, with a warning.
    """
    options = RunOptions(None if out is None else Path(out), engine, realtime, notice=logging.getLogger("qdpd").warning)
    result = runner.start(source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event), options)
    if result.summary.status == "interrupted":
        raise KeyboardInterrupt(f"The run is saved in {result.folder}.")
    if result.exit_code or (result.summary.doubt and result.summary.status == "converged"):
        warnings.warn(result.summary.message, RuntimeWarning, stacklevel=2)
    saved = SavedRun(result.folder.resolve())
    saved.summary = result.summary
    return Run(saved, result.plugins)


def check(
    scenario: PathLike | None = None,
    *,
    network: Table = None,
    problem: Table = None,
    algorithm: Table = None,
    quantizer: Table = None,
    stop: Table = None,
    link: Table = None,
    event: Events = None,
    constants: Table = None,
) -> dict[str, Any]:
    """Predicts what `qdpd.run` would do with these arguments. It runs no rounds and writes nothing.

    Returns what `qdpd check --json` prints. What cannot be known is None, and `notes` or `warnings` says why.
    `constants` sets the free constants of the paper's theorems, as in {"c1": 0.3}.
    """
    from .analysis.theory.check import as_json_object, check_report  # It loads SciPy, which a run may not need.

    source = source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event)
    return as_json_object(check_report(source, constants or {}))


def plan(
    scenario: PathLike | None = None,
    *,
    network: Table = None,
    problem: Table = None,
    algorithm: Table = None,
    quantizer: Table = None,
    stop: Table = None,
    link: Table = None,
    event: Events = None,
) -> Plan:
    """Resolves every parameter of a scenario, as `qdpd.run` would, into a Plan for `qdpd.Node`. It runs no rounds.

    With `link={"wait": False}`, the nodes will not wait for each other. Bad input raises InputError.
    """
    source = source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event)
    return make_standalone_plan(source, logging.getLogger("qdpd").warning)
