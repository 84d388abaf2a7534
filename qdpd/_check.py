"""`qdpd.check`."""

from typing import Any

from ._run import Events, PathLike, Table, source_of
from .analysis.theory.check import check as check_source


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
) -> dict[str, Any]:
    """Predicts what `qdpd.run` would do with these arguments. It runs no rounds and writes nothing.

    Returns what `qdpd check --json` prints. What cannot be known is None, and `notes` or `warnings` says why.
    """
    return check_source(source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event))
