"""How a run progressed, as read from its trace: the states and errors, the objective, and the settling after events.

The trace is streamed, so memory does not grow with the number of agents or with the dimension.
"""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from threadpoolctl import threadpool_limits

from ..agent.plugins.loading import Plugins
from ..protocol.arrays import Floats, Integers
from ..protocol.errors import InputError
from ..scenarios.problems.answer import Scores, disagreement, optimum_at
from ..scenarios.problems.base import Problem
from ..store.unchanged import is_the_problem_of
from .saved import SavedRun

MOST_AGENTS = 16
MOST_COORDINATES = 6
_DRAWN_STATES = 1200
CURVES = "objective", "objective_gap", "test"
SCORED_ROUNDS = 60
"""How many rounds are scored for a figure."""
SETTLED_ERROR = 1e-3


@dataclass(frozen=True)
class State:
    """The shown agents' first coordinates at the start of a round."""

    x: Floats
    sent: dict[str, Floats]
    relative_error: float | None


@dataclass(frozen=True, kw_only=True)
class History:
    """The curves of a run, with an entry for each of `rounds`, and the states of a few agents."""

    agents: list[int]
    """The agents whose states are kept, numbered from 0."""
    rounds: Integers
    error: Floats | None
    relative_error: Floats | None
    disagreement: Floats
    residual: Floats
    code_bits: Floats
    gradients: Floats
    """The mean agent's gradient evaluations so far, or NaN if they were not counted."""
    states: dict[int, State]
    """The states, keyed by round. Only some of `rounds` have one."""


def spread(values: Sequence[int], most: int) -> list[int]:
    """Picks at most `most` of these ascending rounds: half evenly spaced, and half crowded towards the start."""
    if len(values) <= most:
        return list(values)
    targets = np.concatenate([np.linspace(values[0], values[-1], most // 2), np.geomspace(1, values[-1], most // 2)])
    places = np.searchsorted(values, np.round(targets)).clip(max=len(values) - 1)
    return [values[place] for place in np.unique(places).tolist()]


def shown_agents(run: SavedRun) -> list[int]:
    agents = run.header.plan.agents
    return [round(place) for place in np.linspace(0, agents - 1, min(agents, MOST_AGENTS)).tolist()]


def read_history(run: SavedRun, also: Container[int] = ()) -> History:
    """Keeps the states of enough rounds to draw them, and of the rounds in `also`."""
    plan, rounds, optimum = run.header.plan, run.summary.rounds, run.optimum
    agents, drawn = shown_agents(run), set(spread([*plan.traced_rounds(0, rounds), rounds], _DRAWN_STATES))
    rows, states = [], {}
    with run.reading(), np.errstate(all="ignore"):
        for sample in run.samples():
            error, relative = run.errors(sample)
            if optimum is None or not np.isnan(relative):  # A cost that changes with time is not solved in each round.
                apart = disagreement(sample.present)
                rows.append((sample.round, error, relative, apart, sample.residual, sample.code_bits, sample.gradients))
            if sample.round in drawn or sample.round in also:
                sent = {name: vectors[agents, :MOST_COORDINATES] for name, vectors in sample.sent.items()}
                known = None if optimum is None else relative
                states[sample.round] = State(sample.x[agents, :MOST_COORDINATES], sent, known)
    columns = np.array(rows, np.float64).reshape(-1, 7).T
    return History(
        agents=agents,
        rounds=columns[0].astype(np.int64),
        error=None if optimum is None else columns[1],
        relative_error=None if optimum is None else columns[2],
        disagreement=columns[3],
        residual=columns[4],
        code_bits=columns[5],
        gradients=columns[6],
        states=states,
    )


def coordinate_names(run: SavedRun) -> list[str]:
    """Names the first coordinates of x, after the table's columns where there is one."""
    dimension, features = run.header.plan.dimension, run.header.features
    names = [*features.names[:MOST_COORDINATES], "intercept"] if features else []
    if features and features.outputs > 1:
        columns = [*features.names[:MOST_COORDINATES], "intercept"][: dimension // features.outputs]
        names = [f"{column}, for {label}" for label in features.labels[:MOST_COORDINATES] for column in columns]
    elif not features or not 0 <= dimension - len(features.names) <= 1:
        names = ["x"] if dimension == 1 else [f"x[{index}]" for index in range(1, MOST_COORDINATES + 1)]
    return names[: min(dimension, MOST_COORDINATES)]


def _stored_problem(run: SavedRun, plugins: Plugins) -> Problem | None:
    """Returns None if the folder no longer holds the table that was run."""
    with suppress(InputError):
        inputs = run.stored_inputs(remote=True, plugins=plugins)
        if is_the_problem_of(run.header, inputs):
            return inputs.problem.after_set_up(run.header)
    return None


def scores_over(run: SavedRun, plugins: Plugins, rounds: Container[int] | None = None) -> dict[int, Scores]:
    """Scores the answer at these traced rounds, or at all. A user's cost counts only if it is among the `plugins`."""
    with run.reading(), threadpool_limits(1), np.errstate(all="ignore"):
        if (problem := _stored_problem(run, plugins)) is None:
            return {}
        return {
            sample.round: problem.scores(sample.answer, sample.round, optimum_at(run.optima, sample.round))
            for sample in run.samples()
            if rounds is None or sample.round in rounds
        }


def curves(scores: dict[int, Scores]) -> dict[str, Floats | None]:
    """Turns scores into arrays, with NaN where a score is not known. One that is never known is None."""
    columns = {name: np.array([getattr(score, name) for score in scores.values()], float) for name in CURVES}
    return {name: None if np.isnan(column).all() else column for name, column in columns.items()}


class Settling(Struct, frozen=True, kw_only=True):
    """An event, and how the run recovered from it.

    A figure is None if the run did not settle, if it ended first, or if the optimum is not known.
    """

    round: int
    seconds: float
    event: str
    peak_relative_error: float | None
    settling_rounds: int | None
    settling_seconds: float | None


def settling_after_events(run: SavedRun) -> list[Settling]:
    """A run has settled once its relative error stays below `SETTLED_ERROR` until the next event, or the end."""
    plan = run.header.plan
    peaks: dict[int, float] = {}
    settled: dict[int, int | None] = {}
    with run.reading():
        for sample in run.samples() if plan.timeline.stages else ():
            since, error = plan.timeline.at(sample.round).round, run.errors(sample)[1]
            if not np.isnan(error):
                peaks[since] = max(peaks.get(since, 0.0), error)
                if not error < SETTLED_ERROR:
                    settled[since] = None
                elif settled.get(since) is None:
                    settled[since] = sample.round - since
    return [
        Settling(
            round=stage.round,
            seconds=stage.round * plan.period,
            event=stage.label,
            peak_relative_error=peaks.get(stage.round),
            settling_rounds=(taken := settled.get(stage.round)),
            settling_seconds=taken and taken * plan.period,
        )
        for stage in plan.timeline.stages
    ]
