"""Fitting a model to a table of samples, whose rows are dealt to the agents. x holds the model's weights.

The agents work on standardized columns, and the answer is converted back to the table's own units. A user's cost is of
this kind too, since it may be given samples. If it has no samples, the answer is just x.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import msgspec
import numpy as np
from msgspec import Struct

from ...agent.costs.base import Cost, Outputs
from ...agent.costs.regression import Regression
from ...agent.numerics.curvature import Map
from ...agent.problem import LocalProblem, bounds, in_standard_units, is_linear_model, summing_origin
from ...protocol.arrays import Floats
from ...protocol.control.messages import Columns
from ...protocol.control.rows import Features, Rows
from ...protocol.display import Cell, Column, Name, Table
from ...protocol.errors import InputError
from ..graphs.graph import Graph
from ..tables.datasets import STORED_SUFFIX, store_dataset
from ..tables.shares import Dataset, align_columns, deal_and_hold_out, matched, merge_labels
from .answer import FinalState, Scores, Solution, agents_table, plain_tables
from .base import Problem, Reading
from .central import Whole, minimize

_CLASSES_IN_TERMINAL, _CLASSES_ON_PAGE = 6, 12
_LONGEST_LABEL = 120
_INTERCEPT = "(intercept)"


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


@dataclass(frozen=True, kw_only=True)
class Fit(Problem):
    section_key = "model"
    section_type: ClassVar[type[Struct]] = Model

    def read(self, reading: Reading) -> tuple[Self, Graph]:
        keys, dataset, shares, test = self.keys, None, None, None
        if keys.data is not None:
            dataset = reading.data(self)
        graph = reading.graph_for(None)
        if dataset:
            shares, test = deal_and_hold_out(
                dataset,
                split=keys.split,
                agents=graph.size,
                seed=keys.seed,
                nodes=graph.names,
                concentration=keys.concentration,
                share=keys.held_out_share,
            )
        if keys.test is not None and not keys.held_out_share:
            test = reading.data(self, "test").rows
        return replace(self, names=graph.names, shares=shares, dataset=dataset, test=test), graph

    def store(self, folder: Path) -> dict[str, str]:
        stored = super().store(folder)
        if self.test and not self.keys.held_out_share:
            stored["test"] = f"test{STORED_SUFFIX}"
            store_dataset(Dataset(self.test), self.keys, self.cost_kind, folder / stored["test"])
        return stored

    def standardization(self, reports: Sequence[Columns]) -> tuple[Features | None, list[list[int]]]:
        """Combines the agents' column moments in agent order, so that every engine gets the same bits."""
        counts = np.array([report.rows for report in reports], np.float64)
        if not counts.any():
            return super().standardization(reports)
        if not counts.all():
            raise InputError(f"Agent {int(counts.argmin()) + 1} has no rows, and others have. Give it --data too.")
        columns, indexed = [report.columns for report in reports], [report.indexed for report in reports]
        names, positions = align_columns(columns, indexed, self.keys.categorical not in (None, []))
        means, squares = np.zeros((2, len(reports), len(names)))
        for agent, (report, places) in enumerate(zip(reports, positions, strict=True)):
            means[agent, places], squares[agent, places] = report.mean, report.m2
        origin = summing_origin(means.min(axis=0), means.max(axis=0))
        mean = origin + (counts[:, None] * (means - origin)).sum(axis=0) / counts.sum()
        deviation = np.sqrt((squares + counts[:, None] * (means - mean) ** 2).sum(axis=0) / counts.sum())
        if not np.isfinite(deviation).all():
            raise InputError(f"The column {names[int(np.isfinite(deviation).argmin())]!r} overflows. Rescale it.")
        factor = np.ones(len(names))
        if self.keys.standardize:
            factor = np.divide(1.0, deviation, out=np.zeros(len(names)), where=deviation > 0)
        most = self.cost_kind.most_classes
        labels = merge_labels([report.labels for report in reports], most) if most else ()
        features = Features(list(names), mean, factor, list(labels), int(counts.sum()))
        self._test_rows(features)  # Held-out rows that do not fit the others are refused now, before round 0.
        return features, positions

    def _test_rows(self, features: Features) -> tuple[Rows, list[int]] | None:
        return matched(self.test, features, bool(self.keys.categorical)) if self.test else None

    @cached_property
    def _test_cost(self) -> Cost | None:
        features = self._decided.features
        if not (features and (test := self._test_rows(features))):
            return None
        return LocalProblem(1, self.agents, self.specs([1])[0], test[0]).built_in_cost(features, test[1])

    def scores(self, x: Floats, round_number: int, optimum: Floats | None, outputs: Sequence[Outputs] = ()) -> Scores:
        """Adds the test score, over both the coordinator's test rows and those that the agents hold out."""
        scored = [output for output in outputs if output.get("test_rows", 0) > 0 and "test_sum" in output]
        total, rows = sum(output["test_sum"] for output in scored), sum(int(output["test_rows"]) for output in scored)
        if self.test and self._test_cost:
            total, rows = total + self._test_cost.score(x), rows + len(self.test.target)
        scores = super().scores(x, round_number, optimum)
        return scores._replace(test=total / rows, test_metric=self.cost_kind.metric, test_rows=rows) if rows else scores

    def _solve(self, near: Floats, round_number: int | None) -> Floats | None:
        """Solves centrally. A regression on unstandardized columns is solved in standardized units and converted back.

        The reason is that a column whose mean is far from 0 is nearly collinear with the intercept.
        """
        keys = self.keys
        if keys.standardize or not keys.intercept or self.term_spec or not issubclass(self.cost_kind, Regression):
            return super()._solve(near, round_number)
        standardized = replace(self, keys=msgspec.structs.replace(keys, standardize=True, l2=0.0))
        costs, features = standardized.whole(round_number).costs, standardized.costs_and_features[1]
        assert features
        l2 = self.cost_params.l2 * (len(costs) / self.agents)  # Each agent holds an equal share of the penalty.
        mean, factor = features.mean, features.factor
        weights = np.where((factor == 0) & (l2 > 0), 0.0, near[:-1])  # The penalty zeroes a constant column's weight.
        scaled = np.divide(weights, factor, out=np.zeros_like(factor), where=factor > 0)
        start = np.append(scaled, near[-1] + weights @ mean)
        whole = Whole([*costs, _Ridge(np.append(l2 * factor**2, 0.0))])
        smoothness = sum(cost.smoothness or 0.0 for cost in costs)
        if (found := minimize(whole, start, float(np.linalg.norm(start)) or 1.0, smoothness)) is None:
            return None
        weights = np.where(factor > 0, found[:-1] * factor, weights)
        return np.append(weights, found[-1] - weights @ mean)

    def answer(self, final: FinalState) -> Any:
        """Returns the model, converted to the table's original units."""
        if not (features := self._decided.features):
            return None
        width, term, models = len(features.names), self.term_spec, []
        for own in np.split(final.answer, features.outputs):
            weights = own[:width] * features.factor
            if term and is_linear_model(term, features, len(final.answer)):  # Snap weights to their active bounds.
                lower, upper = bounds(term, width)
                for bound in (lower, upper):
                    is_at_bound = (own[:width] == in_standard_units(bound, features)) & (features.factor > 0)
                    weights = np.where(is_at_bound, bound, weights)
                weights = np.clip(weights, lower, upper) + 0.0
            models.append((weights.tolist(), float(own[width:].sum() - weights @ features.mean)))
        fitted, intercept = models[0] if len(models) == 1 else map(list, zip(*models, strict=True))
        return Model(features.names, fitted, intercept, features.labels)

    @classmethod
    def tables(cls, solution: Solution, section: Any) -> list[Table]:
        return _model_tables(solution, section)


class _Ridge(Cost):
    """A quadratic penalty with a weight for each coordinate."""

    has_hessian = True

    def __init__(self, penalties: Floats) -> None:
        self._penalties = penalties

    def gradient(self, x: Floats) -> Floats:
        return self._penalties * x

    def hessian(self, x: Floats) -> Floats:
        return np.diag(self._penalties)

    def hessian_diagonal(self, x: Floats) -> Floats:
        return self._penalties

    def hessian_product(self, x: Floats, scale: float) -> Map:
        return lambda direction: self._penalties * direction


def _model_tables(solution: Solution, model: Model) -> list[Table]:
    """Returns the tables of the model's weights. If x has one entry per weight, x is shown in the same table."""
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
    return [Table("The model", columns + _x_columns(solution, has_intercept), rows, lead=lead), agents_table(solution)]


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
