"""Reads the trace of the agents' states, which has every round at first, and ever fewer as a run grows long."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from ..protocol.arrays import Floats, Integers
from ..protocol.plan import Plan
from ..protocol.serialization import Record, checked
from ..scenarios.problems.answer import disagreement
from ..store.bodies import Samples
from ..store.logs import Kind, LogReader


class Sample(NamedTuple):
    """The agents' states at one traced round. The bits and gradients are the mean agent's, so far."""

    round: int
    x: Floats
    sent: dict[str, Floats]
    residual: float
    code_bits: float
    present: Floats
    """The rows of `x` of the agents that take part in this round."""
    gradients: float | None
    stepped: Floats | None
    """The answer, if it is not the agents' mean."""

    @property
    def answer(self) -> Floats:
        answer: Floats = self.present.mean(axis=0) if self.stepped is None else self.stepped
        return answer


@dataclass(frozen=True, eq=False)
class Trace(Record):
    """Arrays with one entry for each traced round. The last entry is the run's end."""

    rounds: Integers
    time: Floats
    """Rounds times the period T."""
    x: Floats
    """Indexed by entry, agent and coordinate."""
    sent: dict[str, Floats]
    """Each broadcast vector before it was quantized, such as "lambda"; indexed like `x`."""
    error: Floats | None
    """‖x − x*‖ over all agents stacked. None if x* is not known; NaN in a round for which it is not."""
    relative_error: Floats | None
    """max_i ‖x_i − x*‖ / max(1, ‖x*‖)."""
    disagreement: Floats
    """max_i ‖x_i − x̄‖."""
    residual: Floats
    """‖Σ ∇f_i(x_i)‖; or with a regularizer, Σ m_i times the length of its proximal step."""
    code_bits: Floats
    """Sent so far by the mean agent: counted at the end of each window, and interpolated within it."""
    _scores: Callable[[], dict[str, Floats | None]] = field(repr=False)

    @property
    def objective(self) -> Floats | None:
        """The whole cost at the answer of each round. This and the next two are worked out when first asked for."""
        return self._scores().get("objective")

    @property
    def objective_gap(self) -> Floats | None:
        return self._scores().get("objective_gap")

    @property
    def test(self) -> Floats | None:
        """The accuracy or the mean squared error on the held-out rows."""
        return self._scores().get("test")


def samples(log: LogReader, plan: Plan, rounds: int) -> Iterator[Sample]:
    """Streams the samples up to round `rounds`, without those that a rollback made void."""
    edges = np.cumsum(list(plan.layout.sizes.values()))[:-1]
    for head, plain in log.records(Kind.SAMPLES):
        if not log.survives(head):
            continue
        body = checked(plain, Samples)
        for index, round_number in enumerate(body.rounds):
            if round_number > rounds:
                continue
            x, sent = body.x[index], body.sent[index]
            vectors = np.split(np.hstack([x, sent]) if body.repeats_x else sent, edges, axis=1)
            yield Sample(
                round=round_number,
                x=x,
                sent=dict(zip(plan.layout.sizes, vectors, strict=True)),
                residual=float(body.residual[index]),
                code_bits=float(body.code_bits[index]) / plan.agents,
                present=plan.present(x, round_number),
                gradients=None if body.gradients is None else float(body.gradients[index]) / plan.agents,
                stepped=None if body.answers is None else body.answers[index],
            )


def read_trace(
    log: LogReader,
    plan: Plan,
    rounds: int,
    errors: Callable[[Sample], tuple[float, float]],
    scores: Callable[[], dict[str, Floats | None]],
) -> Trace:
    """Reads the whole trace into arrays. `scores` is called only if the objective or the test score is asked for."""
    most = len(plan.traced_rounds(0, rounds)) + 1
    x = np.empty((most, plan.agents, plan.dimension))
    sent = {name: np.empty((most, plan.agents, size)) for name, size in plan.layout.sizes.items()}
    columns, count = np.empty((6, most)), 0
    for count, sample in zip(range(1, most + 1), samples(log, plan, rounds), strict=False):
        x[count - 1] = sample.x
        for name, vectors in sample.sent.items():
            sent[name][count - 1] = vectors
        columns[:, count - 1] = (
            sample.round,
            *errors(sample),
            disagreement(sample.present),
            sample.residual,
            sample.code_bits,
        )
    numbers, error, relative, spread, residual, bits = columns[:, :count]
    is_unknown = np.isnan(relative).all()
    return Trace(
        rounds=numbers.astype(np.int64),
        time=numbers * plan.period,
        x=x[:count],
        sent={name: vectors[:count] for name, vectors in sent.items()},
        error=None if is_unknown else error,
        relative_error=None if is_unknown else relative,
        disagreement=spread,
        residual=residual,
        code_bits=bits,
        _scores=cache(scores),
    )
