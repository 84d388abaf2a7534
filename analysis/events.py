"""A run's events, and how long it took to settle after each."""

from typing import Any

import numpy as np

from .saved import SavedRun
from .trace import samples

SETTLED_ERROR = 1e-3


def event_rows(run: SavedRun) -> list[dict[str, Any]]:
    """It has settled once the relative error stays below `SETTLED_ERROR`, until the next event or the end.

    A figure is None if it did not settle, if the run ended first, or if the optimum is not known.
    """
    plan, rounds = run.header.plan, run.summary.rounds
    peaks: dict[int, float] = {}
    settled: dict[int, int | None] = {}
    with run.reading():
        for sample in samples(run.trace_log, plan, rounds) if plan.timeline.stages else ():
            since, error = plan.timeline.at(sample.round).round, run.errors(sample)[1]
            if not np.isnan(error):
                peaks[since] = max(peaks.get(since, 0.0), error)
                if not error < SETTLED_ERROR:
                    settled[since] = None
                elif settled.get(since) is None:
                    settled[since] = sample.round - since
    return [
        {
            "round": stage.round,
            "seconds": stage.round * plan.period,
            "event": stage.label,
            "peak_relative_error": peaks.get(stage.round),
            "settling_rounds": (taken := settled.get(stage.round)),
            "settling_seconds": taken and taken * plan.period,
        }
        for stage in plan.timeline.stages
    ]
