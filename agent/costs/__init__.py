"""The built-in values of `problem.cost`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from . import dead_zone, dispatch
from .base import Share
from .huber import Huber
from .least_squares import least_squares
from .logistic import Logistic


class CostKind(NamedTuple):
    build: Callable[[Share], Any]
    columns: tuple[str, ...] = ()
    """Set if the table holds one row of parameters per agent; empty if it holds samples."""
    classifies: bool = False
    optional: tuple[str, ...] = ()
    """The columns that a table of parameters may have besides."""


COSTS = {
    "dead-zone": CostKind(dead_zone.dead_zone, dead_zone.COLUMNS),
    "dispatch": CostKind(dispatch.Generator, dispatch.COLUMNS, optional=dispatch.OPTIONAL),
    "least-squares": CostKind(least_squares),
    "logistic": CostKind(Logistic, classifies=True),
    "huber": CostKind(Huber),
}
