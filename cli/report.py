"""`qdpd report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options
from .terminal import say, warn


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Run folders, or a sweep's folder.")],
    out: Annotated[
        Path | None,
        Option("--out", metavar="DIR", help="Default: the run's own folder; for several, a new one under runs/."),
    ] = None,
    plugin_files: options.PluginFiles = None,
) -> None:
    """Write one HTML page that needs no network, and figures as PDF and PNG."""
    from ..agent.plugins.loading import Plugins
    from ..analysis.report.destination import FIGURES
    from ..analysis.report.page import write_report

    page, warning = write_report(runs, out, Plugins.from_files(plugin_files or ()))
    if warning:
        warn("Warning: " + "\n  ".join(line.replace("\n", " ") for line in warning))
    say(f"Report:  {page}\nFigures: {page.with_name(FIGURES)}")
