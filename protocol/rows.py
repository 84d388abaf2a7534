"""One agent's share of a table, and the standardization that all agents share."""

from dataclasses import dataclass

from msgspec import Struct

from .arrays import Floats
from .serialization import Count


@dataclass(frozen=True)
class Rows:
    features: Floats
    """One row per sample, one column per name in `columns`."""
    columns: tuple[str, ...]
    target: Floats
    """A number per row; with `labels`, the row's index into them. Empty for a table of parameters."""
    labels: tuple[str, ...] = ()
    """The classes that occur, in sorted order. Empty unless the cost classifies."""
    indexed: bool = False
    """The columns are a LIBSVM file's indices as written, so another file may lack some or start at 0."""


class Features(Struct, frozen=True):
    """All agents' columns. A cost sees (value − mean)·factor."""

    names: list[str]
    mean: Floats
    factor: Floats
    labels: list[str]
    rows: Count
