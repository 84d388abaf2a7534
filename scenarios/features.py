"""Reduces the agents' columns, labels and moments, in agent order, to one standardization."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.control import Columns
from ..protocol.errors import InputError
from ..protocol.rows import Features
from .inputs import Inputs, table_options
from .tables import align_columns, merge_labels

_CONSTANT = 1e-13
"""A deviation this small beside the mean is rounding, and the column is constant."""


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
    mean = (counts[:, None] * means).sum(axis=0) / counts.sum()
    deviation = np.sqrt((squares + counts[:, None] * (means - mean) ** 2).sum(axis=0) / counts.sum())
    if not np.isfinite(deviation).all():
        raise InputError(f"The column {names[int(np.isfinite(deviation).argmin())]!r} overflows. Rescale it.")
    factor = np.ones(len(names))
    if inputs.scenario.problem.standardize:
        varies = deviation > _CONSTANT * np.abs(mean)
        factor = np.divide(1.0, deviation, out=np.zeros(len(names)), where=varies)
    labels = merge_labels([report.labels for report in reports]) if inputs.cost_kind.classifies else ()
    return Features(list(names), mean, factor, list(labels), int(counts.sum())), positions


def in_original_units(x: Floats, features: Features) -> dict[str, Any]:
    """The fitted model as it applies to the table's own numbers."""
    width = len(features.names)
    weights = x[:width] * features.factor
    return {
        "features": features.names,
        "weights": weights.tolist(),
        "intercept": float(x[width:].sum() - weights @ features.mean),
        "labels": features.labels,
    }
