"""Reduces the agents' columns, labels and moments, in agent order, to one standardization."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..agent.problem import summing_origin
from ..agent.shared_term import bounds, in_standard_units, is_linear_model
from ..protocol.arrays import Floats
from ..protocol.control import Columns
from ..protocol.errors import InputError
from ..protocol.plan import TermSpec
from ..protocol.rows import Features
from .inputs import Inputs, table_options
from .tables import align_columns, merge_labels


def reduce_moments(inputs: Inputs, reports: Sequence[Columns]) -> tuple[Features | None, list[list[int]]]:
    """What all agents are told, and where each agent's columns go. None if there is no table of samples."""
    counts = np.array([report.rows for report in reports], np.float64)
    if not counts.any():
        return None, [[] for _ in reports]
    if not counts.all():
        raise InputError(f"Agent {int(counts.argmin()) + 1} has no rows, and others have. Give it --data too.")
    encoded = bool(table_options(inputs.scenario.problem).categorical)
    names, positions = align_columns([r.columns for r in reports], [r.indexed for r in reports], encoded)
    means, squares = np.zeros((2, len(reports), len(names)))
    for agent, (report, places) in enumerate(zip(reports, positions, strict=True)):
        means[agent, places], squares[agent, places] = report.mean, report.m2
    origin = summing_origin(means.min(axis=0), means.max(axis=0))
    mean = origin + (counts[:, None] * (means - origin)).sum(axis=0) / counts.sum()
    deviation = np.sqrt((squares + counts[:, None] * (means - mean) ** 2).sum(axis=0) / counts.sum())
    if not np.isfinite(deviation).all():
        raise InputError(f"The column {names[int(np.isfinite(deviation).argmin())]!r} overflows. Rescale it.")
    factor = np.ones(len(names))
    if inputs.scenario.problem.standardize:
        factor = np.divide(1.0, deviation, out=np.zeros(len(names)), where=deviation > 0)
    most = inputs.cost_kind.most_classes
    labels = merge_labels([report.labels for report in reports], most) if most else ()
    return Features(list(names), mean, factor, list(labels), int(counts.sum())), positions


def in_original_units(x: Floats, features: Features, term: TermSpec | None = None) -> dict[str, Any]:
    """The fitted model as it applies to the table's own numbers. With over two classes, there is one for each."""
    width, models = len(features.names), []
    for own in np.split(x, features.outputs):
        weights = own[:width] * features.factor
        if term and is_linear_model(term, features, len(x)):  # A weight at its bound is exactly that.
            lower, upper = bounds(term, width)
            for bound in (lower, upper):
                weights = np.where(
                    (own[:width] == in_standard_units(bound, features)) & (features.factor > 0), bound, weights
                )
            weights = np.clip(weights, lower, upper) + 0.0
        models.append((weights.tolist(), float(own[width:].sum() - weights @ features.mean)))
    fitted, intercept = models[0] if len(models) == 1 else map(list, zip(*models, strict=True))
    return {"features": features.names, "weights": fitted, "intercept": intercept, "labels": features.labels}
