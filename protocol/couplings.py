"""Coupled problems, in which each agent has its own variables and shares only some named expressions.

A name is a vector on which its holders must agree: the expression's value for `agree`, and the price for `balance` and
`limit`. The run's x is all those vectors, one after another in the order of their names. An agent holds only the
coordinates of its own names, and a link carries only those that both its ends hold.

x is free of units. The costs are divided by one number, and each expression by another, such that x is of order 1 and
a penalty of 1 suits every coordinate.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Literal

import numpy as np
from msgspec import Struct

from .arrays import Flags, Floats, Integers
from .serialization import Count

Kind = Literal["agree", "balance", "limit"]


class Coupling(Struct, frozen=True, omit_defaults=True):
    """A named expression that agents share. An agent reports it without `holders`, and the plan adds them."""

    name: str
    kind: Kind
    shape: tuple[Count, ...]
    size: float = 0.0
    """The typical magnitude of the expression's entries, or 0 if that is not known."""
    curvature: float = 0.0
    """How fast the cost's slope changes with the expression, or 0 if that is not known."""
    holders: tuple[Count, ...] = ()

    @property
    def length(self) -> int:
        return prod(self.shape)


class Couplings:
    """The coordinates of x, given all names of a run in order."""

    def __init__(self, items: Sequence[Coupling]) -> None:
        self.items, lengths = items, [item.length for item in items]
        self.owner: Integers = np.repeat(np.arange(len(items)), lengths)
        """For each coordinate, the index of its name."""
        self.is_price: Flags = np.repeat([item.kind != "agree" for item in items], lengths)
        self.is_limit: Flags = np.repeat([item.kind == "limit" for item in items], lengths)
        self.sizes: Floats = np.repeat([item.size for item in items], lengths)
        self.cost_unit = max(item.curvature * item.size**2 for item in items)
        self.units: Floats = np.repeat([(self.cost_unit / item.curvature) ** 0.5 for item in items], lengths)
        """The unit of each coordinate's expression. The unit of its price is `cost_unit` divided by this."""

    @cached_property
    def _names_of(self) -> dict[int, list[int]]:
        names: dict[int, list[int]] = {}
        for index, item in enumerate(self.items):
            for agent in item.holders:
                names.setdefault(agent, []).append(index)
        return names

    def held_by(self, agent: int) -> Flags:
        return np.isin(self.owner, self._names_of[agent])

    def shared(self, agent: int, neighbour: int) -> Integers:
        """Returns the places, among the agent's own coordinates, of those that the neighbour holds too."""
        return np.flatnonzero(self.held_by(neighbour)[self.held_by(agent)])


def by_name(items: Sequence[Coupling], vector: Floats) -> dict[str, Floats]:
    """Splits a vector over these names' coordinates into an array for each name."""
    parts = np.split(vector, np.cumsum([item.length for item in items])[:-1])
    return {item.name: part.reshape(item.shape) for item, part in zip(items, parts, strict=True)}


class LocalSolution(Struct, frozen=True):
    """What an agent's model does at its present x. The vectors have an entry for each coordinate that it holds."""

    objective: float
    values: Floats
    """The coupled expressions, in the model's own units."""
    multipliers: Floats
    """What the agent pays for each expression, in the units of x: the price, or minus the slope of its cost."""
    variables: dict[str, Floats] | None
    """Its private variables by name, or None if they stay on its machine."""
