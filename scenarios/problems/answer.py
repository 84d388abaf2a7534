"""The result types that all kinds of problem share, and the display tables for a plain vector x.

The terminal and the report page show the same tables. The terminal leaves out whatever is marked as detail.
"""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import dist
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ...agent.costs.base import Outputs
from ...protocol.arrays import Floats
from ...protocol.couplings import LocalSolution
from ...protocol.display import Column, Name, Table
from ...protocol.plan import Plan


class Residual(Struct, frozen=True):
    """For each of several rounds, the answer and its proximal gradient mapping, which is 0 only at an optimum."""

    answers: Floats
    mappings: Floats

    def part(self, rounds: slice) -> "Residual":
        return Residual(self.answers[rounds], self.mappings[rounds])


class Optimum(Struct, frozen=True):
    """The optimum of a changing problem, which holds in the rounds from `round` to `until` − 1."""

    round: int
    until: int
    optimum: list[float]


def optimum_at(optima: Sequence[Optimum], round_number: int) -> Floats | None:
    place = bisect_right(optima, round_number, key=lambda optimum: optimum.round)
    return np.array(optima[place - 1].optimum) if place and round_number < optima[place - 1].until else None


def disagreement(x: Floats) -> Floats:
    """Returns max_i ‖x_i − x̄‖, over the last two axes."""
    spread: Floats = np.linalg.norm(x - x.mean(axis=-2, keepdims=True), axis=-1).max(axis=-1)
    return spread


def errors(x: Floats, optimum: Floats) -> tuple[Floats, Floats]:
    """Returns ‖x − x*‖ with all agents stacked, and max_i ‖x_i − x*‖ / max(1, ‖x*‖), over the last two axes."""
    distances = np.linalg.norm(x - optimum, axis=-1)
    return np.linalg.norm(distances, axis=-1), distances.max(axis=-1) / max(1.0, float(np.linalg.norm(optimum)))


class Scores(NamedTuple):
    """An answer's objective value, its gap to the optimal value, and its score on the held-out rows."""

    objective: float | None = None
    objective_gap: float | None = None
    test: float | None = None
    test_metric: str | None = None
    test_rows: int | None = None


@dataclass(frozen=True)
class FinalState:
    """The agents' states at the end of a run."""

    plan: Plan
    round: int
    x: Floats
    """One row per agent, including agents that have left."""
    stepped: Floats | None = None
    """The answer, if it is not the agents' mean."""
    outputs: Sequence[Outputs] = ()
    """The values that each agent reported for its cost. Empty if any agent's report is missing."""
    solutions: Sequence[LocalSolution] = ()
    """Each agent's solution of its own model, in a coupled problem."""

    @property
    def present(self) -> Floats:
        return self.plan.present(self.x, self.round)

    @property
    def answer(self) -> Floats:
        answer: Floats = self.present.mean(axis=0) if self.stepped is None else self.stepped
        return answer

    @property
    def outputs_of_present(self) -> list[Outputs]:
        present = self.plan.timeline.at(self.round).present(self.plan.agents)
        return [self.outputs[index] for index in present] if self.outputs else []


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The final x of a run, in the agents' working units, which may be standardized."""

    x: Sequence[float]
    x_agents: Sequence[Sequence[float]]
    optimum: Sequence[float] | None
    names: Sequence[str]
    absent: Collection[int] = ()
    """The agents that have left, numbered from 1."""
    is_standardized: bool = False
    has_regularizer: bool = False
    """Whether there is a regularizer. If so, x is one proximal step from the agents' mean."""

    def agents(self) -> list[Name]:
        return [
            Name(agent, f"{name} (has left)" if agent in self.absent else name)
            for agent, name in enumerate(self.names, 1)
        ]

    def beside_optimum(self) -> list[tuple[float, float | None]]:
        """Pairs each entry of x with that of the optimum, or with None if the optimum is not known."""
        return [(value, self.optimum[index] if self.optimum else None) for index, value in enumerate(self.x)]


def plain_tables(solution: Solution) -> list[Table]:
    """Returns x beside the optimum, and each agent's distance from x."""
    title = "The answer" if solution.has_regularizer else "The agents' mean"
    columns = [Column("entry", is_text=True), Column("x", 9), Column("optimum", 9)]
    rows = [(index, *pair) for index, pair in enumerate(solution.beside_optimum(), 1)]
    return [Table(title, columns, rows, is_detail=True), agents_table(solution)]


def agents_table(solution: Solution) -> Table:
    heading = "x" if len(solution.x) == 1 else "x[1]"
    if solution.is_standardized:
        heading += ", standardized"
    columns = [Column("agent", is_text=True), Column(heading, 9), Column("distance from the answer", 2)]
    rows = [(name, x[0], dist(x, solution.x)) for name, x in zip(solution.agents(), solution.x_agents, strict=True)]
    return Table("Each agent", columns, rows, is_detail=True)
