"""The objective, its gap and the held-out score over a run. They are worked out from the table in its folder."""

from collections.abc import Container
from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from ..agent.plugins.loading import Plugins
from ..protocol.arrays import Floats
from ..protocol.errors import InputError
from ..scenarios.scores import Scorer, Scores
from ..store.answer import answer_of, optimum_at
from ..store.unchanged import is_the_problem_of
from .saved import SavedRun
from .trace import samples

CURVES = "objective", "objective_gap", "test"
SCORED_ROUNDS = 60
"""For a figure."""


def _scorer(run: SavedRun, plugins: Plugins) -> Scorer | None:
    """None if the folder no longer holds the table that was run."""
    header, parts = run.header, run.folder.parts
    with suppress(InputError):
        inputs = run.stored_inputs(remote=True, plugins=plugins)
        has_code = all(plugins.has(parts[kind]) for kind in ("problem", "term") if kind in parts)
        if is_the_problem_of(header, inputs):
            return Scorer(inputs, header.plan, header.features, has_code and not any(header.private))
    return None


def scores_over(run: SavedRun, plugins: Plugins, rounds: Container[int] | None = None) -> dict[int, Scores]:
    """For these of the traced rounds, or all. A user's cost or term counts only if it is among the `plugins`."""
    with run.reading(), threadpool_limits(1), np.errstate(all="ignore"):
        if (scorer := _scorer(run, plugins)) is None:
            return {}
        return {
            each.round: scorer.at(answer_of(each.present, each.stepped), each.round, optimum_at(run.optima, each.round))
            for each in samples(run.trace_log, run.header.plan, run.summary.rounds)
            if rounds is None or each.round in rounds
        }


def curves(scores: dict[int, Scores]) -> dict[str, Floats | None]:
    """NaN where a figure is not known, and None if it never is."""
    columns = {name: np.array([each._asdict()[name] for each in scores.values()], float) for name in CURVES}
    return {name: None if np.isnan(column).all() else column for name, column in columns.items()}
