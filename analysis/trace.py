"""How a run progressed, as read from its trace: the errors, the states and the objective over the rounds.

The trace has every round at first, and samples more sparsely as a run grows long. It is streamed, so only `read_trace`
needs memory that grows with the number of agents and with the dimension.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..agent.plugins.loading import Plugins
from ..protocol.arrays import Floats, Integers
from ..protocol.errors import InputError
from ..protocol.serialization import Record
from ..scenarios.problems.answer import Scores, disagreement, optimum_at
from ..store.upgrade import is_the_problem_of
from .saved import Sample, SavedRun

MOST_AGENTS, MOST_COORDINATES, _DRAWN_STATES = 16, 6, 1200
SCORED_ROUNDS = 60
"""How many rounds are scored for a figure."""


@dataclass(frozen=True, eq=False)
class Curves(Record):
    """Arrays with one entry for each traced round. The last entry is the run's end."""

    rounds: Integers
    time: Floats
    """Rounds times the period T."""
    error: Floats | None
    """The absolute error √(Σ_i ‖x_i − x*‖²). None if x* is never known, and NaN in rounds where it is unknown."""
    relative_error: Floats | None
    """max_i ‖x_i − x*‖ / max(1, ‖x*‖)."""
    disagreement: Floats
    """max_i ‖x_i − x̄‖, where x̄ is the agents' mean."""
    residual: Floats
    """‖Σ ∇f_i(x_i)‖; or with a regularizer, Σ m_i times the length of its proximal step."""
    code_bits: Floats
    """The code bits sent so far, per agent: counted at the end of each window, and interpolated within it."""
    gradients: Floats
    """The gradient evaluations so far, per agent, or NaN if they were not counted."""

    def solved(self) -> "Curves":
        """Drops the rounds with no known optimum. A time-varying cost is solved centrally only in some rounds."""
        kept = slice(None) if self.relative_error is None else ~np.isnan(self.relative_error)
        return Curves(**{name: None if values is None else values[kept] for name, values in self.items()})  # type: ignore[arg-type]


def read_curves(run: SavedRun, visit: Callable[[Sample], None] | None = None) -> Curves:
    """Reads the trace once, and calls `visit` with each sample."""
    rows = []
    with run.reading(), np.errstate(all="ignore"):
        for sample in run.samples():
            apart = disagreement(sample.present)
            rows.append((sample.round, *run.errors(sample), apart, sample.residual, sample.code_bits, sample.gradients))
            if visit:
                visit(sample)
    rounds, error, relative, *others = np.array(rows, np.float64).reshape(-1, 7).T
    errors = (None, None) if np.isnan(relative).all() else (error, relative)
    return Curves(rounds.astype(np.int64), rounds * run.header.plan.period, *errors, *others)


@dataclass(frozen=True, eq=False)
class Trace(Curves):
    """The curves, and every agent's state in each traced round."""

    x: Floats
    """Indexed by traced round, agent and coordinate."""
    sent: dict[str, Floats]
    """Each broadcast vector before it was quantized, such as "lambda"; indexed like `x`."""
    _scores: Callable[[], dict[int, Scores]] = field(repr=False)

    @property
    def objective(self) -> Floats | None:
        """The total cost at each round's answer. This, `objective_gap` and `test` are computed on first use."""
        return score_curve(self._scores(), "objective")

    @property
    def objective_gap(self) -> Floats | None:
        return score_curve(self._scores(), "objective_gap")

    @property
    def test(self) -> Floats | None:
        """The accuracy or the mean squared error on the held-out rows."""
        return score_curve(self._scores(), "test")


def read_trace(run: SavedRun, plugins: Plugins) -> Trace:
    plan, count = run.header.plan, 0
    most = len(plan.traced_rounds(0, run.summary.rounds)) + 1
    x = np.empty((most, plan.agents, plan.dimension))
    sent = {name: np.empty((most, plan.agents, size)) for name, size in plan.layout.sizes.items()}

    def keep(sample: Sample) -> None:
        nonlocal count
        x[count] = sample.x
        for name, vectors in sample.sent.items():
            sent[name][count] = vectors
        count += 1

    curves = read_curves(run, keep)
    sent = {name: vectors[:count] for name, vectors in sent.items()}
    return Trace(**curves, x=x[:count], sent=sent, _scores=cache(lambda: scores_over(run, plugins)))


def scores_over(run: SavedRun, plugins: Plugins, rounds: Container[int] | None = None) -> dict[int, Scores]:
    """Scores the answer at each traced round in `rounds`, or at every traced round by default.

    The result is empty if the folder no longer holds the run's data, or a user's cost is not among `plugins`.
    """
    with run.reading(), threadpool_limits(1), np.errstate(all="ignore"):
        try:
            inputs = run.stored_inputs(remote=True, plugins=plugins)
            if not is_the_problem_of(run.header, inputs):
                return {}
            problem = inputs.problem.after_set_up(run.header)
        except InputError:
            return {}
        return {
            sample.round: problem.scores(sample.answer, sample.round, optimum_at(run.optima, sample.round))
            for sample in run.samples()
            if rounds is None or sample.round in rounds
        }


def score_curve(scores: dict[int, Scores], name: str) -> Floats | None:
    """Returns one of the scores as an array, with NaN where it is not known; or None if it never is."""
    values = np.array([getattr(score, name) for score in scores.values()], float)
    return None if np.isnan(values).all() else values


def spread(values: Sequence[int], most: int) -> list[int]:
    """Picks at most `most` of these ascending rounds: half evenly spaced, and half crowded towards the start."""
    if len(values) <= most:
        return list(values)
    targets = np.concatenate([np.linspace(values[0], values[-1], most // 2), np.geomspace(1, values[-1], most // 2)])
    places = np.searchsorted(values, np.round(targets)).clip(max=len(values) - 1)
    return [values[place] for place in np.unique(places).tolist()]


class State(NamedTuple):
    """The shown coordinates of the shown agents, at the start of a round."""

    x: Floats
    sent: dict[str, Floats]
    relative_error: float


class History:
    """What a figure or a page shows of the trace: the curves, and a few agents' states in some of the rounds."""

    def __init__(self, run: SavedRun, also: Container[int] = ()) -> None:
        plan, rounds = run.header.plan, run.summary.rounds
        self.agents, self.indices = shown_agents(run), shown_coordinates(run)
        self.coordinates = _coordinate_names(run, self.indices)
        self.states: dict[int, State] = {}
        """The states, keyed by round: enough rounds for a figure, plus the rounds in `also`."""
        drawn = set(spread([*plan.traced_rounds(0, rounds), rounds], _DRAWN_STATES))

        def part(vectors: Floats) -> Floats:
            return vectors[np.ix_(self.agents, self.indices[self.indices < vectors.shape[1]])]

        def keep(sample: Sample) -> None:
            if sample.round in drawn or sample.round in also:
                sent = {name: part(vectors) for name, vectors in sample.sent.items()}
                self.states[sample.round] = State(part(sample.x), sent, run.errors(sample)[1])

        self.curves = read_curves(run, keep).solved()


def shown_agents(run: SavedRun) -> list[int]:
    """Picks a few evenly spaced agents, numbered from 0."""
    agents = run.header.plan.agents
    return [round(place) for place in np.linspace(0, agents - 1, min(agents, MOST_AGENTS)).tolist()]


def shown_coordinates(run: SavedRun) -> Integers:
    """Picks the first few coordinates of x. In a coupled problem it picks the largest, since most prices are 0."""
    if run.header.plan.couplings and run.summary.x:
        return np.sort(np.argsort(-np.abs(run.summary.x), kind="stable")[:MOST_COORDINATES])
    return np.arange(min(run.header.plan.dimension, MOST_COORDINATES))


def _coordinate_names(run: SavedRun, indices: Integers) -> list[str]:
    """Names these coordinates of x, after the couplings or the table's columns where there are any."""
    dimension, features = run.header.plan.dimension, run.header.features
    names = [*features.names[:MOST_COORDINATES], "intercept"] if features else []
    if couplings := run.header.plan.couplings:
        entries = ((item, index) for item in couplings for index in range(1, item.length + 1))
        names = [f"{item.name}[{index}]" if item.length > 1 else item.name for item, index in entries]
    elif features and features.outputs > 1:
        columns = names[: dimension // features.outputs]
        names = [f"{column}, for {label}" for label in features.labels[:MOST_COORDINATES] for column in columns]
    elif not features or not 0 <= dimension - len(features.names) <= 1:
        names = ["x"] if dimension == 1 else [f"x[{index}]" for index in range(1, MOST_COORDINATES + 1)]
    return [names[index] for index in indices]
