"""The kinds of problem. base.py describes what a kind provides."""

from collections.abc import Mapping, Sequence

from ...agent.build import cost_kind
from ...agent.plugins.loading import Plugins
from ...protocol.couplings import Coupling
from ...protocol.plan import Part
from ..schema import ProblemKeys
from .base import Problem, RowPerAgent
from .coupled import Coupled
from .dispatch import Dispatch
from .fit import Fit
from .power_flow import PowerFlow

PROBLEMS: dict[str, type[Problem]] = {
    "dispatch": Dispatch,
    "power-flow": PowerFlow,
}
"""The values of `problem.cost` that have a dedicated `Problem` subclass."""
KINDS: tuple[type[Problem], ...] = (*PROBLEMS.values(), Fit, Coupled)
"""The kinds that may add a section to summary.json."""


def stated_problem(
    keys: ProblemKeys, parts: Mapping[str, Part], plugins: Plugins, couplings: Sequence[Coupling] = ()
) -> Problem:
    """Returns the problem that a scenario's keys state, before any data is read.

    A cost that is not in PROBLEMS takes either one row of parameters per agent, or samples. Whether a user's cost is
    coupled is known only at set-up, when the agents report their `couplings`.
    """
    cost = parts["problem"]
    kind = PROBLEMS.get(cost.name) or (Coupled if couplings else RowPerAgent if cost_kind(cost).columns else Fit)
    return kind(keys=keys, part=cost, own_term=parts.get("term"), plugins=plugins, couplings=couplings)
