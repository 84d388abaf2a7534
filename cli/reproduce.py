"""`qdpd reproduce`."""

from . import options
from .terminal import say, warn


def reproduce(out: options.Out = None, engine: options.Engine = "processes") -> None:
    """Redraw the paper's figures, and test each of its claims."""
    from ..analysis.paper.reproduce import reproduce as reproduce_paper

    folder, claims = reproduce_paper(out, engine, warn)
    for row in claims:
        say(f"{'holds' if row.holds else 'FAILS'}  {row.where}: {row.claim}\n         {row.measured}")
    say(f"\n{sum(row.holds for row in claims)} of {len(claims)} claims hold. Figures, tables and runs are in {folder}")
