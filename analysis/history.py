"""What figures need of a run's trace. It is streamed, and its size does not grow with the agents or with n."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from ..protocol.arrays import Floats, Integers
from ..store.answer import disagreement
from .saved import SavedRun
from .trace import samples

MOST_AGENTS = 16
MOST_COORDINATES = 6
_DRAWN_STATES = 1200


@dataclass(frozen=True)
class State:
    """The shown agents' first coordinates at the start of a round."""

    x: Floats
    sent: dict[str, Floats]
    relative_error: float | None


@dataclass(frozen=True)
class History:
    agents: list[int]
    """Those that are shown, numbered from 0."""
    rounds: Integers
    error: Floats | None
    relative_error: Floats | None
    disagreement: Floats
    residual: Floats
    code_bits: Floats
    gradients: Floats
    """NaN where they were not counted."""
    states: dict[int, State]
    """By round, for some of `rounds`."""


def spread(values: Sequence[int], most: int) -> list[int]:
    """At most `most` of these ascending rounds: half evenly spaced, and half crowded towards the start."""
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
        for sample in samples(run.trace_log, plan, rounds):
            error, relative = run.errors(sample)
            if optimum is None or not np.isnan(relative):  # A cost that changes with time is not solved in each round.
                rows.append(
                    (
                        sample.round,
                        error,
                        relative,
                        disagreement(sample.present),
                        sample.residual,
                        sample.code_bits,
                        sample.gradients,
                    )
                )
            if sample.round in drawn or sample.round in also:
                sent = {name: vectors[agents, :MOST_COORDINATES] for name, vectors in sample.sent.items()}
                known = None if optimum is None else relative
                states[sample.round] = State(sample.x[agents, :MOST_COORDINATES], sent, known)
    numbers, stacked, largest, apart, residual, bits, work = np.array(rows, np.float64).reshape(-1, 7).T
    if optimum is None:
        return History(agents, numbers.astype(np.int64), None, None, apart, residual, bits, work, states)
    return History(agents, numbers.astype(np.int64), stacked, largest, apart, residual, bits, work, states)


def coordinate_names(run: SavedRun) -> list[str]:
    """Of the first coordinates of x."""
    dimension, features = run.header.plan.dimension, run.header.features
    names = [*features.names[:MOST_COORDINATES], "intercept"] if features else []
    if features and features.outputs > 1:
        columns = [*features.names[:MOST_COORDINATES], "intercept"][: dimension // features.outputs]
        names = [f"{column}, for {label}" for label in features.labels[:MOST_COORDINATES] for column in columns]
    elif not features or not 0 <= dimension - len(features.names) <= 1:
        names = ["x"] if dimension == 1 else [f"x[{index}]" for index in range(1, MOST_COORDINATES + 1)]
    return names[: min(dimension, MOST_COORDINATES)]
