"""How far the agents' states are from each other, and from an optimum."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from ..protocol.arrays import Floats
from ..protocol.plan import Plan


def disagreement(x: Floats) -> Floats:
    """max_i ‖x_i − x̄‖, over the last two axes."""
    spread: Floats = np.linalg.norm(x - x.mean(axis=-2, keepdims=True), axis=-1).max(axis=-1)
    return spread


def errors(x: Floats, optimum: Floats) -> tuple[Floats, Floats]:
    """‖x − x*‖ over all agents stacked, and max_i ‖x_i − x*‖ / max(1, ‖x*‖); over the last two axes."""
    each = np.linalg.norm(x - optimum, axis=-1)
    return np.linalg.norm(each, axis=-1), each.max(axis=-1) / max(1.0, float(np.linalg.norm(optimum)))


class Optimum(Struct, frozen=True):
    """Of the problem as it stands from round `round` up to, but not in, round `until`."""

    round: int
    until: int
    optimum: list[float]


def optimum_at(optima: Sequence[Optimum], round_number: int) -> Floats | None:
    place = bisect_right(optima, round_number, key=lambda each: each.round)
    return np.array(optima[place - 1].optimum) if place and round_number < optima[place - 1].until else None


def of_present(x: Floats, plan: Plan, round_number: int) -> Floats:
    """The rows of the agents that take part in this round."""
    stage = plan.timeline.at(round_number)
    return x[stage.present(plan.agents)] if stage.absent else x


def answer_of(present: Floats, stepped: Floats | None) -> Floats:
    """The agents' mean; or with a term, where its step leads from there."""
    answer: Floats = present.mean(axis=0) if stepped is None else stepped
    return answer
