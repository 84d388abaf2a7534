"""`qdpd.load`, which opens the folder of a run or of a sweep."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ._run import PathLike, Run
from .agent.plugins.loading import Plugins
from .analysis.saved import SavedRun
from .analysis.sweep.results import SWEEP


def load(folder: PathLike, *, plugins: Iterable[PathLike] = ()) -> Any:
    """Opens a run's folder as a Run, or a sweep's folder as the object that `qdpd.sweep` returns.

    `plugins` are the files of your own code, needed only to decode frames and to trace the objective.
    """
    if Path(folder, SWEEP).is_file():
        from ._sweep import load_sweep  # Slow to import, and not needed for a run.

        return load_sweep(Path(folder).resolve())
    return Run(SavedRun(Path(folder).resolve()), Plugins.from_files(plugins))
