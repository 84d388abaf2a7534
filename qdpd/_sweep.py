"""`qdpd.sweep`, and the Sweep that it returns."""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ._run import Events, PathLike, Table, source_of
from .analysis.sweep.results import Row, SweepFolder
from .analysis.sweep.runner import SweepResult, run_sweep
from .analysis.sweep.settings import DEFAULT_PLOTS, Plot, Style, settings_of
from .analysis.sweep.tables import comparison_table, latex_text
from .protocol.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names: TypeAlias = str | Sequence[str] | None


class Sweep:
    """The results of a sweep. Its folder also holds the figures, and the table as CSV, JSON and LaTeX."""

    def __init__(self, result: SweepResult) -> None:
        self._result = result
        self.folder: Path = result.folder.resolve()
        self.accuracy: float = result.accuracy
        self.rows: list[Row] = result.rows
        """One row per run. Fields can be read as attributes or keys, and `qdpd.load(row.folder)` opens the run."""

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _style(self, **values: Any) -> Style:
        style = self._result.style.changed(values, "")
        style.check_labels([row.name for row in self.rows], (key for row in self.rows for key in row.settings))
        return style

    def table(self, spread: str | None = None, *, bits: Names = None, columns: Names = None) -> str:
        """Returns the table that `qdpd sweep` prints. The arguments are that command's options."""
        style = self._style(spread=spread, bits=bits, columns=columns)
        return comparison_table(self.rows, self.accuracy, style).as_text(len(self.rows))

    def latex(
        self,
        spread: str | None = None,
        *,
        bits: Names = None,
        columns: Names = None,
        labels: Table = None,
        caption: str | None = None,
    ) -> str:
        """The table in LaTeX, for the package booktabs."""
        style = self._style(spread=spread, bits=bits, columns=columns, labels=labels, caption=caption)
        return latex_text(self.rows, self.accuracy, style, self._result.request.name)

    def plot(
        self,
        *against: Literal["rounds", "bits", "wire", "time", "gradients", "bandwidth"],
        show: Literal["error", "objective", "gap", "test"] = "error",
        scale: Literal["auto", "linear", "log"] | None = None,
        bits: Names = None,
        labels: Table = None,
    ) -> "Figure":
        """Returns a matplotlib figure of `show` against each axis in `against`: by default rounds, bits and wire.

        One plot is as wide as a journal's column. "bandwidth" alone plots the fitted convergence rate against bit rate.
        """
        from .analysis.sweep.figures import Comparison

        drawn = Comparison(self._result.outcomes, self.accuracy, self._style(scale=scale, bits=bits, labels=labels))
        if against == ("bandwidth",):
            return drawn.bandwidth()
        axes = against or [plot.against for plot in DEFAULT_PLOTS]
        return drawn.figure(*(Plot.parse(f"{show}:{axis}") for axis in axes))


def load_sweep(path: Path) -> Sweep:
    return Sweep(SweepResult(SweepFolder.open(path), Style()))


def sweep(
    scenario: PathLike | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    repeats: int | None = None,
    accuracy: float | None = None,
    tune: bool | None = None,
    trials: int | None = None,
    spread: str | None = None,
    bandwidth: Sequence[float] | None = None,
    constants: Table = None,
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

    With `tune`, a search of length `trials` first tunes each run's free parameters. `bandwidth` lists bit
    rates at which to measure the rate of convergence, and `constants` sets the constants in the paper's rate bound.

    Bad input raises InputError before anything runs. A run that fails is kept as a row, with a warning. After an
    interrupt, the same call goes on where it stopped.
    """
    if vary is not None and not (isinstance(vary, Mapping) and all(isinstance(key, str) for key in vary)):
        raise InputError('vary must map keys to lists, as in vary={"quantizer.levels": [2, 4, 16]}.')
    log = logging.getLogger("qdpd")
    source = source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event)
    options: dict[str, object] = {"vary": vary, "repeats": repeats, "accuracy": accuracy, "tune": tune}
    options |= {"trials": trials, "spread": spread, "bandwidth": bandwidth, "constants": constants, "jobs": jobs}
    result = run_sweep(
        source,
        settings_of(source, options),
        out=None if out is None else Path(out),
        engine=engine,
        dask=dask,
        notice=log.warning,
        progress=lambda done, total: log.info("%d of %d runs have ended.", done, total),
    )
    if result.interrupted:
        raise KeyboardInterrupt(f"The sweep is saved in {result.folder}, and the same call goes on with it.")
    for warning in result.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return Sweep(result)
