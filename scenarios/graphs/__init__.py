"""The network: generated, or read from a file or a Python object."""

from .build import build_graph
from .formats import store_graph
from .generators import GENERATORS, generator_name
from .graph import Graph, extreme_eigenvalues, neighbourhoods, two_groups

__all__ = [
    "GENERATORS",
    "Graph",
    "build_graph",
    "extreme_eigenvalues",
    "generator_name",
    "neighbourhoods",
    "store_graph",
    "two_groups",
]
