"""`qdpd.sweep`, and the Sweep that it returns."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ._run import Events, PathLike, Table, source_of
from .analysis.sweep.folder import SweepFolder
from .analysis.sweep.rows import DEFAULT_PLOTS, Row, checked_plot
from .analysis.sweep.runner import SweepResult, run_sweep
from .analysis.sweep.tables import check_spread, comparison_table
from .protocol.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep:
    """A sweep's folder, which also holds its table as CSV, JSON and LaTeX, and its figures."""

    def __init__(self, result: SweepResult, spread: str = "range") -> None:
        self._result, self._spread = result, spread
        self.folder: Path = result.folder.resolve()
        self.accuracy: float = result.accuracy
        self.rows: list[Row] = result.rows
        """One for each run. Fields read as attributes or keys, and `qdpd.load(row.folder)` opens the run."""

    def __repr__(self) -> str:
        return self.table(self._spread)

    def table(self, spread: str = "range") -> str:
        """As the command prints it. With "deviation", repeats give the mean ± the standard deviation."""
        check_spread(spread)
        return comparison_table(self.rows, self.accuracy, spread).as_text(len(self.rows))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def plot(
        self,
        *against: Literal["rounds", "bits", "wire", "time", "gradients"],
        show: Literal["error", "objective", "gap", "test"] = "error",
    ) -> "Figure":
        """A matplotlib figure of what `show` names, against each of these. By default the first three.

        With one, the figure is as wide as a journal's column.
        """
        from .analysis.sweep.figures import Comparison

        plots = [checked_plot(show, axis) for axis in against or [plot.against for plot in DEFAULT_PLOTS]]
        return Comparison(self._result.outcomes, self.accuracy).figure(*plots)


def load_sweep(path: Path) -> Sweep:
    folder = SweepFolder.open(path)
    return Sweep(SweepResult(path, folder.request.accuracy, folder.outcomes()))


def sweep(
    scenario: PathLike | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    repeats: int | None = None,
    accuracy: float | None = None,
    tune: bool = False,
    trials: int | None = None,
    spread: str = "range",
    network: Table = None,
    problem: Table = None,
    algorithm: Table = None,
    quantizer: Table = None,
    stop: Table = None,
    link: Table = None,
    event: Events = None,
    out: PathLike | None = None,
    engine: str = "memory",
    dask: str | None = None,
    jobs: int | None = None,
) -> Sweep:
    """Runs every combination of the scenario's cases and the values in `vary`, on all cores.

        qdpd.sweep("paper", vary={"quantizer.levels": [2, 4, 16]})

    The scenario and the tables are as in `qdpd.run`. Each setting runs with `repeats` seeds, and its row counts
    the rounds, bits and bytes until the relative error stays below `accuracy`. Only the engine "processes" measures
    wire bytes. Unless the scenario's `[sweep]` says otherwise, `repeats` is 1 and `accuracy` 1e-6.
    `dask` is the address of a Dask scheduler whose workers take the runs. At most `jobs` runs go on at once.

    With `tune`, each run's free parameters are first searched, in that many `trials`.

    Bad input raises InputError before anything runs. A run that fails is kept as a row, with a warning. After an
    interrupt, the same call goes on where it stopped.
    """
    if vary is not None and not (isinstance(vary, Mapping) and all(isinstance(key, str) for key in vary)):
        raise InputError('vary must map keys to lists, as in vary={"quantizer.levels": [2, 4, 16]}.')
    log = logging.getLogger("qdpd")
    result = run_sweep(
        source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event),
        vary or {},
        repeats=repeats,
        accuracy=accuracy,
        tune=tune,
        trials=trials,
        plots=(),
        spread=spread,
        out=None if out is None else Path(out),
        engine=engine,
        dask=dask,
        jobs=jobs,
        notice=log.warning,
        progress=lambda done, total: log.info("%d of %d runs have ended.", done, total),
    )
    if result.interrupted:
        raise KeyboardInterrupt(f"The sweep is saved in {result.folder}, and the same call goes on with it.")
    for warning in result.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return Sweep(result, spread)
