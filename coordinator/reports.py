"""All agents' reports of one window, checked against the plan and put side by side."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.control import Report
from ..protocol.plan import Plan
from ..store.window import Window
from .engines.base import AgentLost


class Gathered(NamedTuple):
    window: Window
    x: Floats
    """Indexed by sample, agent and coordinate. The last sample is at the window's end; the others are traced."""
    gradient_sums: Floats
    sent: Floats
    lost: tuple[int, int] | None
    """The first (round, agent) at which a range lost its state."""
    diverged: tuple[int, int] | None
    states: list[bytes] | None


def gather(plan: Plan, start: int, end: int, reports: Sequence[Report]) -> Gathered:
    """Raises PeerError if the agents' logs do not fit together."""
    n = plan.dimension
    shape = len(plan.traced_rounds(start, end)) + 1, 2 * n + plan.sent_values
    for agent, report in enumerate(reports, 1):
        if (report.log.start, report.log.end, report.samples.shape) != (start, end, shape):
            raise AgentLost(agent, "sent a malformed report (it is not the window that was granted)")
    samples = np.stack([report.samples for report in reports], axis=1)
    states = [report.state for report in reports if report.state is not None]
    return Gathered(
        Window.of([report.log for report in reports]),
        samples[:, :, :n],
        samples[:, :, n : 2 * n].sum(axis=1),
        samples[:, :, 2 * n :],
        _first(report.lost for report in reports),
        _first(report.diverged for report in reports),
        states if len(states) == len(reports) else None,
    )


def _first(rounds: Iterable[int | None]) -> tuple[int, int] | None:
    return min(((when, agent) for agent, when in enumerate(rounds, 1) if when is not None), default=None)
