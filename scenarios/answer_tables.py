"""A run's answer as tables, with one function for each kind of problem: a dispatch, a fitted model, or a plain x.

The terminal and the report page both show these tables. The terminal leaves out whatever is marked as detail.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import dist

from msgspec import Struct

from ..protocol.display import Cell, Column, Name, Table, number
from .matpower.dispatch import Overload

_CLASSES_IN_TERMINAL, _CLASSES_ON_PAGE = 6, 12
_LONGEST_LABEL = 120
_INTERCEPT = "(intercept)"


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Where the agents ended, in the units that they worked in."""

    x: Sequence[float]
    x_agents: Sequence[Sequence[float]]
    optimum: Sequence[float] | None
    names: Sequence[str]
    """The agents' names."""
    absent: Collection[int] = ()
    """The agents that have left, numbered from 1."""
    is_standardized: bool = False
    has_regularizer: bool = False
    """With l1, bounds or a user's term, x is one proximal step from the agents' mean."""

    def agents(self) -> list[Name]:
        return [
            Name(agent, f"{name} (has left)" if agent in self.absent else name)
            for agent, name in enumerate(self.names, 1)
        ]

    def beside_optimum(self) -> list[tuple[float, float | None]]:
        """Pairs each entry of x with that of the optimum, or with None if the optimum is not known."""
        return [(value, self.optimum[index] if self.optimum else None) for index, value in enumerate(self.x)]


class Dispatch(Struct, omit_defaults=True):
    """The key `dispatch` of summary.json."""

    price: float
    """The mean of the generators' prices."""
    power: list[float]
    """Each generator's output at its own price."""
    total_power: float
    total_cost: float
    demand: float | None = None
    overloads: list[Overload] | None = None
    """For a MATPOWER case whose demand is met, the branches that carry more than their rating."""


class Model(Struct):
    """The key `model` of summary.json: a regression or classifier in the data's own units.

    With more than two classes, `weights` and `intercept` have an entry for each class. JSON has null for a number that
    is not finite.
    """

    features: list[str]
    weights: list[float | list[float | None] | None]
    intercept: float | list[float | None] | None
    labels: list[str]

    def __post_init__(self) -> None:
        outputs = len(self.labels) if len(self.labels) > 2 else 1
        is_nested = [isinstance(value, list) for value in (self.intercept, *self.weights)]
        if len(self.labels) == 1 or set(is_nested) != {outputs > 1}:
            raise ValueError("the weights do not fit the labels")
        if list(map(len, self.coefficients())) != [1 + len(self.features)] * outputs:
            raise ValueError("the weights do not fit the features")

    def coefficients(self) -> list[list[float | None]]:
        """Returns the intercept followed by the weights: one such list, or one for each class."""
        if not isinstance(self.intercept, list):
            return [[self.intercept, *(weight for weight in self.weights if not isinstance(weight, list))]]
        rows = [row for row in self.weights if isinstance(row, list)]
        return [[intercept, *row] for intercept, row in zip(self.intercept, rows, strict=True)]


def plain_tables(solution: Solution) -> list[Table]:
    """Returns x beside the optimum, and each agent's distance from x."""
    title = "The answer" if solution.has_regularizer else "The agents' mean"
    columns = [Column("entry", is_text=True), Column("x", 9), Column("optimum", 9)]
    rows = [(index, *pair) for index, pair in enumerate(solution.beside_optimum(), 1)]
    return [Table(title, columns, rows, is_detail=True), _agents_table(solution)]


def dispatch_tables(solution: Solution, dispatch: Dispatch) -> list[Table]:
    """Returns each generator's price and output, under the totals, followed by the plain tables."""
    made, demand = dispatch.total_power, dispatch.demand
    lead = f"The generators make {number(made, 7)} in all"
    if demand is not None:
        lead += f", for a demand of {number(demand, 7)}"
        if number(made, 7) != number(demand, 7):
            lead += f" ({number(abs(made - demand), 3)} too {'much' if made > demand else 'little'})"
    lead += (
        f", at a total cost of {number(dispatch.total_cost, 7)}.\n"
        f"Each generator acts on its own price, which is its x. The mean price is {number(dispatch.price, 8)}."
    )
    columns = [Column("generator", is_text=True), Column("own price", 8), Column("output", 7)]
    generators = zip(solution.agents(), solution.x_agents, dispatch.power, strict=True)
    rows = [(name, x[0], power) for name, x, power in generators]
    overloads = [_overloads_table(dispatch.overloads)] if dispatch.overloads else []
    return [Table("Dispatch", columns, rows, lead=lead), *overloads, *plain_tables(solution)]


def _overloads_table(overloads: Sequence[Overload]) -> Table:
    lead = "Dispatch ignores line limits. By a DC power flow, these lines would be overloaded."
    columns = [Column("line", is_text=True), Column("flow, MW", 6), Column("rating", 6), Column("loading")]
    rows = [(line.name, line.flow, line.rating, f"{line.loading:.1%}") for line in overloads]
    return Table("Overloaded lines", columns, rows, lead=lead)


def model_tables(solution: Solution, model: Model) -> list[Table]:
    """Returns the weights. Where x has one entry per weight, the two share a table, so that a row is one feature."""
    names: list[Cell] = [_INTERCEPT, *(Name(place, name) for place, name in enumerate(model.features, 1))]
    if len(model.labels) > 2:
        return [_classes_table(model, names), *plain_tables(solution)]
    (coefficients,), features = model.coefficients(), len(model.features)
    lead = "Apply the weights to the data as it is."
    if model.labels:
        negative, positive = (label[:_LONGEST_LABEL] for label in model.labels)
        lead += f" The score is the log-odds of {positive!r} against {negative!r}."
    if zeros := model.weights.count(0):
        lead += f" {zeros:,} of {features:,} weights are exactly 0."
    columns = [Column("column", is_text=True), Column("weight, in the data's own units", 8)]
    rows: list[tuple[Cell, ...]] = list(zip(names, coefficients, strict=True))
    if len(solution.x) - features not in (0, 1):  # A user's cost may lay out x in its own way.
        return [Table("The model", columns, rows, lead=lead), *plain_tables(solution)]
    entries, has_intercept = solution.beside_optimum(), len(solution.x) > features
    aligned = [entries[-1] if has_intercept else (None, None), *entries[:features]]
    rows = [(*row, *entry) for row, entry in zip(rows, aligned, strict=True)]
    return [Table("The model", columns + _x_columns(solution, has_intercept), rows, lead=lead), _agents_table(solution)]


def _x_columns(solution: Solution, has_intercept: bool) -> list[Column]:
    explanation = (
        "x is one proximal step from the agents' mean" if solution.has_regularizer else "x is the agents' mean"
    )
    explanation += ", and its last entry is the intercept." if has_intercept else "."
    units = ""
    if solution.is_standardized:
        units = ", standardized"
        explanation += " The agents work on centred and scaled columns, so x is the same model in other units."
    return [
        Column(f"x{units}", 9, is_detail=True, explanation=explanation),
        Column(f"optimum{units}", 9, is_detail=True),
    ]


def _classes_table(model: Model, names: list[Cell]) -> Table:
    lead = "Apply the weights to the data as it is. The class with the highest score is predicted."
    if len(model.labels) > _CLASSES_IN_TERMINAL:
        lead += f" There are {len(model.labels):,} classes, and summary.json has the weights of all."
    labels = model.labels[:_CLASSES_ON_PAGE]
    classes = [Column(label, 6, is_detail=place >= _CLASSES_IN_TERMINAL) for place, label in enumerate(labels)]
    rows = list(zip(names, *model.coefficients()[:_CLASSES_ON_PAGE], strict=True))
    return Table("The model", [Column("column", is_text=True), *classes], rows, lead=lead)


def _agents_table(solution: Solution) -> Table:
    heading = "x" if len(solution.x) == 1 else "x[1]"
    if solution.is_standardized:
        heading += ", standardized"
    columns = [Column("agent", is_text=True), Column(heading, 9), Column("from the answer", 2)]
    rows = [(name, x[0], dist(x, solution.x)) for name, x in zip(solution.agents(), solution.x_agents, strict=True)]
    return Table("Each agent", columns, rows, is_detail=True)
