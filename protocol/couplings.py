"""Coupled problems, in which each agent has its own variables and shares only some named expressions.

Each shared name has a vector on which the agents that hold the name must agree. For `agree`, that vector is the
expression's value; for `balance` and `limit`, it is the price. The run's x concatenates the vectors in name order. An
agent holds only its own names' coordinates, and a link carries only the coordinates that both ends hold.

x is dimensionless. All costs are divided by one scale, and each expression by a scale of its own, so that x is of order
1 and a penalty of 1 suits every coordinate. At set-up the agents first measure each expression's size, and then, over
the greatest of those sizes, its curvature.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from .arrays import Flags, Floats, Integers
from .serialization import Count

Kind = Literal["agree", "balance", "limit"]
_SAME_ORDER = 5
"""Entries whose sizes are within this many halvings of each other share one size."""


class Coupling(Struct, frozen=True, omit_defaults=True):
    """A named expression that agents share. An agent reports it without `holders`, and the plan adds them."""

    name: str
    kind: Kind
    shape: tuple[Count, ...]
    size: float = 0.0
    """The typical magnitude of the expression's entries, or 0 if that is not known."""
    curvature: float = 0.0
    """The cost's second derivative with respect to the expression, or 0 if that is not known."""
    holders: tuple[Count, ...] = ()
    centre: tuple[float, ...] = ()
    """The point from which an agreed value is measured, if that is not 0. `size` is then the distance from there."""
    halvings: tuple[Count, ...] = ()
    """If the entries are in very different units, how often `size` must be halved to give each entry's own."""

    def __post_init__(self) -> None:
        if not {len(self.centre), len(self.halvings)} <= {0, self.length}:
            raise ValueError(f"the entries of {self.name!r} do not fit its shape")

    @property
    def length(self) -> int:
        return prod(self.shape)

    @property
    def sizes(self) -> Floats:
        return np.asarray(self.size * 0.5 ** np.array(self.halvings or [0] * self.length), np.float64)

    def with_sizes(self, sizes: Floats) -> "Coupling":
        """Takes each entry's size. Where that is 0, or of the same order as the greatest, the greatest serves."""
        size = float(sizes.max())
        halvings = np.round(np.log2((size or 1.0) / np.where(sizes > 0, sizes, size or 1.0))).astype(int)
        halvings[halvings <= _SAME_ORDER] = 0
        return replace(self, size=size, halvings=tuple(halvings.tolist()) if halvings.any() else ())


class Couplings:
    """Describes each coordinate of x, given all of a run's couplings in order."""

    def __init__(self, items: Sequence[Coupling]) -> None:
        self.items, lengths = items, [item.length for item in items]
        self.owner: Integers = np.repeat(np.arange(len(items)), lengths)
        """For each coordinate, the index in `items` of the coupling that it belongs to."""
        self.is_price: Flags = np.repeat([item.kind != "agree" for item in items], lengths)
        self.is_limit: Flags = np.repeat([item.kind == "limit" for item in items], lengths)
        self.sizes: Floats = np.concatenate([item.sizes for item in items])
        self.centres: Floats = np.concatenate([item.centre or np.zeros(item.length) for item in items])
        self.cost_unit = max(item.curvature * item.size**2 for item in items)

    @cached_property
    def units(self) -> Floats:
        """The unit of each coordinate's expression. The unit of its price is `cost_unit` divided by this."""
        factors = [(self.cost_unit / item.curvature) ** 0.5 / item.size for item in self.items]
        return np.asarray(self.sizes * np.array(factors)[self.owner], np.float64)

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
        """Returns the indices, into the agent's own vector, of the coordinates that the neighbour also holds."""
        return np.flatnonzero(self.held_by(neighbour)[self.held_by(agent)])


def by_name(items: Sequence[Coupling], vector: Floats) -> dict[str, Floats]:
    """Splits a vector of the couplings' coordinates into one array per name, in that coupling's shape."""
    parts = np.split(vector, np.cumsum([item.length for item in items])[:-1])
    return {item.name: part.reshape(item.shape) for item, part in zip(items, parts, strict=True)}


class LocalSolution(Struct, frozen=True):
    """The solution of an agent's model at its current x. The vectors have an entry per coordinate that it holds."""

    objective: float
    values: Floats
    """The coupled expressions, in the model's own units."""
    multipliers: Floats
    """Each expression's multiplier, in the units of x: its price, or minus the cost's derivative with respect to it."""
    variables: dict[str, Floats] | None
    """The model's private variables by name, or None if they stay on the agent's machine."""
    gap: float = 0.0
    """The duality gap that the agent's own solver left, as a multiple of `Couplings.cost_unit`."""
    noise: float = 0.0
    """How far two solves that should both give x differ. With a logarithm or an exponential, it is about 1e-6."""
