"""`qdpd.plan`."""

import logging

from ._run import Events, PathLike, Table, source_of
from .agent.standalone.plan import Plan
from .coordinator.runner import make_standalone_plan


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
    """Fixes every parameter of a scenario, as `qdpd.run` would, for `qdpd.Node`. It runs no rounds.

    With `link={"wait": False}`, the nodes will not wait for each other. Bad input raises InputError.
    """
    source = source_of(scenario, network, problem, algorithm, quantizer, stop, link, event=event)
    return make_standalone_plan(source, logging.getLogger("qdpd").warning)
