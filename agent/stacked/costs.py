"""Joins all agents' costs into one, in the quickest form that gives each agent's own results to the bit."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any, TypeGuard

import numpy as np

from ...protocol.plan import Plan
from ..costs.base import Cost
from ..costs.design import DenseDesign
from ..costs.pieces import ThreePieces
from ..costs.regression import Huber, Logistic, Regression, SmallLeastSquares
from .closed_forms import StackedPieces, StackedSquares
from .iterative import EachCost, StackedRegressions, by_rows

StackedCost = EachCost | StackedPieces | StackedSquares

_TRIED_ROWS = 24
_MOST_CELLS = 20_000
"""The largest table that is stacked. With a larger one Python's overhead is slight, and a copy only costs memory."""
_LEAST_MEAN_GROUP = 3


def _is_small_regression(cost: Cost) -> TypeGuard[Regression[Any]]:
    return (
        isinstance(cost, Logistic | Huber)
        and isinstance(cost.features, DenseDesign)
        and cost.features.matrix.size <= _MOST_CELLS
    )


def stacked_cost(costs: Sequence[Cost], plan: Plan) -> StackedCost:
    pieces = [cost.on_floats for cost in costs if isinstance(cost.on_floats, ThreePieces)]
    if len(pieces) == len(costs):
        return StackedPieces(pieces)
    plain = [cost for cost in costs if not (cost.term or cost.is_sampled)]
    squares = [cost for cost in plain if type(cost) is SmallLeastSquares]
    if len(squares) == len(costs):
        tried = list(islice(cycle(squares), _TRIED_ROWS))
        if _rounds_alike(StackedSquares(tried), tried, plan):
            return StackedSquares(squares)
    tables = [cost for cost in plain if _is_small_regression(cost)]
    if len(tables) == len(costs) and _LEAST_MEAN_GROUP * len(groups := by_rows(tables)) <= len(costs):
        samples = ([tables[group[0]]] * _TRIED_ROWS for group in groups)
        if all(_rounds_alike(StackedRegressions(sample, plan), sample, plan) for sample in samples):
            return StackedRegressions(tables, plan)
    return EachCost(costs, plan)


def _rounds_alike(stacked: StackedCost, costs: Sequence[Cost], plan: Plan) -> bool:
    """Tries whether a stack of products rounds as single ones do on this machine. NumPy does not promise that."""
    x, drive = plan.quantizer_setup.scale * np.random.default_rng(0).normal(size=(2, len(costs), plan.dimension))
    span = 1 / (costs[0].smoothness or 1.0)  # Short enough never to be stiff.

    def results(cost: StackedCost) -> list[object]:
        end, memory = cost.flow(x, drive, span, None)
        arrays = [end, cost.exact_gradients(x[None])]
        if not isinstance(stacked, EachCost):  # Its proximal steps are stacked too.
            arrays.append(cost.proximal(x, 1.0, x))
        return [*(array.tobytes() for array in arrays), *filter(None, memory or ())]

    return results(stacked) == results(EachCost(costs, plan))
