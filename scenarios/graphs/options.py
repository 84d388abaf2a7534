"""What a user can say about a graph file or object."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GraphOptions:
    """Each field is the scenario key `network.<name>`. None leaves the choice to the reader."""

    agents: int | None = None
    header: bool | None = None
    """Whether an edge list's first row is no edge, but names or counts."""
    weight_from: str | None = None
    directed: bool = False
