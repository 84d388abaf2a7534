"""Which combinations of method, problem, graph and link work. Every refusal of a combination is a row here.

A scenario is checked three times, as more becomes known: from its keys alone, so that most refusals come before any
file is read; once the graph is read; and once the agents have described their costs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..agent.algorithms import ALGORITHMS
from ..agent.algorithms.base import Needs
from ..agent.build import method_kind
from ..agent.links.medium import Medium
from ..protocol.control.messages import Sizes
from ..protocol.errors import InputError
from ..protocol.plan import Part
from .graphs.graph import Graph
from .problems.base import Problem
from .schema import Link, ProblemKeys, Scenario


@dataclass(frozen=True)
class Combination:
    """What is known of a run so far. Each `str` property names the setting that causes a condition, or is empty."""

    scenario: Scenario
    problem: Problem
    method: Part
    graph: Graph | None = None
    costs: Sequence[Sizes] = ()

    @property
    def keys(self) -> ProblemKeys:
        return self.scenario.problem

    @property
    def link(self) -> Link:
        return self.scenario.link

    @property
    def medium(self) -> Medium[Any]:
        return self.scenario.medium

    @property
    def needs(self) -> Needs:
        return method_kind(self.method).needs

    @property
    def agents(self) -> int:
        return self.graph.size if self.graph else self.scenario.network.agents or 0

    @property
    def is_directed(self) -> bool:
        return self.graph is not None and self.graph.is_directed

    @property
    def regularizer(self) -> str:
        return next(iter(self.keys.regularizer_keys), "")

    @property
    def nonsmooth(self) -> str:
        has_kinks = any(cost.kinks for cost in self.costs)
        return self.regularizer or ("a generator whose cost is linear" if has_kinks else "")

    @property
    def sampling(self) -> str:
        if self.keys.batch:
            return "problem.batch"
        return "your cost's sample_gradient" if any(cost.sampled for cost in self.costs) else ""

    @property
    def unsupported_if_coupled(self) -> str:
        """The first setting in use that coupled problems do not support."""
        network = self.scenario.network
        is_set = {
            self.regularizer: self.regularizer,
            "problem.start": self.keys.start != 0,
            "problem.optimum": self.keys.optimum is not None,
            "[[event]]": self.scenario.event,
            "link.wait = false": not self.link.wait,
            "network.availability": network.availability < 1,
            "a directed graph": self.is_directed,
        }
        return next((key for key, value in is_set.items() if value), "")

    @property
    def graph_change(self) -> str:
        if self.scenario.network.availability < 1:
            return "network.availability"
        return "an [[event]]" if any(event.leave or event.cut for event in self.scenario.event) else ""


class Conflict(NamedTuple):
    """A set of incompatible keys. `message` is a format string, in which `run` is the Combination."""

    arises: Callable[[Combination], object]
    message: str


class Requirement(NamedTuple):
    """A property that a problem or network requires of the method. The methods that have it are added to `message`."""

    arises: Callable[[Combination], object]
    is_met_by: Callable[[Needs], bool]
    message: str
    is_only_a_risk: bool = False


CONFLICTS = (
    Conflict(
        lambda run: run.problem.couplings and run.unsupported_if_coupled,
        "A coupled problem does not take {run.unsupported_if_coupled}. Remove it.",
    ),
    Conflict(
        lambda run: run.problem.couplings and run.method.is_users,
        'A coupled problem does not take your own algorithm. Set algorithm.name = "self-tuning-admm" or "qdpd".',
    ),
    Conflict(
        lambda run: run.regularizer and run.problem.cost_kind.columns,
        "{run.regularizer} is for the regression costs and your own, not for {run.problem.part.name!r}. Remove it.",
    ),
    Conflict(
        lambda run: run.keys.term is not None and len(run.keys.regularizer_keys) > 1,
        "{run.regularizer} cannot be added to problem.term: the proximal step of a sum does not follow from those of "
        "its parts. Build it into your term.",
    ),
    Conflict(
        lambda run: run.keys.term_params and run.keys.term is None,
        "problem.term_params is for problem.term, which is not set. Set it, or remove these.",
    ),
    Conflict(
        lambda run: run.keys.batch and run.problem.part.is_users,
        "problem.batch is for the built-in costs on samples. Give your cost a method sample_gradient(x, rng) instead.",
    ),
    Conflict(
        lambda run: run.keys.batch and not run.problem.cost_kind.metric,
        "problem.batch is for the built-in costs on samples. Remove it.",
    ),
    Conflict(
        lambda run: run.keys.test is not None and not run.problem.cost_kind.metric,
        "problem.test is for the built-in costs on samples, and {run.problem.part.name} predicts nothing. Remove it.",
    ),
    Conflict(
        lambda run: run.nonsmooth and run.sampling and run.needs.are_known,
        "No built-in method takes both {run.nonsmooth} and {run.sampling}. Remove one of them.",
    ),
    # Only a new run has `costs`, so a saved run with this combination still opens and resumes.
    Conflict(
        lambda run: run.costs and run.method.name == "self-tuning-admm" and run.scenario.quantizer.range == "geometric",
        "self-tuning-admm changes its pace as it learns, so a geometric range loses its state, even at a small decay. "
        'Set quantizer.range = "auto", or algorithm.name = "alternating-admm".',
    ),
    Conflict(
        lambda run: run.link.wait and run.graph and set(run.scenario.speeds) != {1.0},
        "network.speeds is for agents that do not wait for each other. Set link.wait = false.",
    ),
    Conflict(
        lambda run: run.link.guard and not run.medium.takes_turns,
        'link.guard is the rest between turns on a bus. Remove it, or set link.medium = "serial".',
    ),
    Conflict(
        lambda run: run.link.duty and not (run.link.rate or run.medium.default_rate),
        "link.duty is a share of airtime, which follows from the link's speed. Set link.rate too.",
    ),
    Conflict(
        lambda run: run.medium.most_agents and run.agents > run.medium.most_agents,
        "At most {run.medium.most_agents} agents can run {run.medium.place}, and there are {run.agents:,}. "
        "Change link.medium.",
    ),
    Conflict(
        lambda run: run.scenario.algorithm.code_rate and run.medium.default_rate,
        "link.rate sets the period {run.medium.place}. Remove algorithm.code_rate.",
    ),
    Conflict(
        lambda run: run.scenario.algorithm.code_rate and run.link.rate,
        "algorithm.code_rate and link.rate would both set the period. Keep one of them.",
    ),
    Conflict(
        lambda run: run.is_directed and run.link.loss,
        "A one-way link can carry no acknowledgement, so it must lose nothing. Remove link.loss. For links that the "
        "sender knows to be down, there is network.availability.",
    ),
    Conflict(
        lambda run: run.is_directed and not run.medium.is_reliable,
        'A one-way link can carry no acknowledgement, so it must lose nothing. Set link.medium = "zeromq". For links '
        "that the sender knows to be down, there is network.availability.",
    ),
)

REQUIREMENTS = (
    Requirement(
        lambda run: run.problem.couplings,
        lambda method: not method.consensus,
        "{run.method.name} cannot solve a coupled problem.",
    ),
    Requirement(
        lambda run: run.nonsmooth,
        lambda method: not method.gradients_only,
        "{run.method.name} takes only gradients, and {run.nonsmooth} has none.",
    ),
    Requirement(
        lambda run: run.sampling,
        lambda method: method.gradients_only,
        "{run.method.name} cannot work with the noise of {run.sampling}.",
    ),
    Requirement(
        lambda run: run.is_directed,
        lambda method: not method.symmetric_graph,
        "{run.method.name} needs links both ways, and the graph is directed.",
    ),
    Requirement(
        lambda run: run.graph and run.graph_change,
        lambda method: not method.fixed_graph,
        "{run.method.name} needs a fixed graph, and {run.graph_change} changes it.",
    ),
    Requirement(
        lambda run: not run.scenario.waits,
        lambda method: not method.lock_step,
        "{run.method.name} is not known to work without waiting, and may stall off the optimum or diverge.",
        is_only_a_risk=True,
    ),
)


def check_combination(run: Combination) -> None:
    """Raises InputError for a combination that cannot run. A user's method is not checked against REQUIREMENTS."""
    for conflict in CONFLICTS:
        if conflict.arises(run):
            raise InputError(conflict.message.format(run=run))
    for requirement in _unmet(run):
        if not requirement.is_only_a_risk:
            able = _methods_that_meet(run) or _methods_that_meet(run, ignoring_risks=True)
            fix = f"Set algorithm.name = {able}." if able else 'Use links both ways, and "qdpd".'
            raise InputError(f"{requirement.message.format(run=run)} {fix}")


def risks(run: Combination) -> Iterator[str]:
    """Yields a notice for each combination that will run, but is likely to miss the optimum."""
    for requirement in _unmet(run):
        able = _methods_that_meet(run)
        yield requirement.message.format(run=run) + (f" {able} would reach it." if able else "")
    if not run.needs.are_known and (run.graph_change or run.is_directed):
        yield (
            f"The graph is directed or changes, and {run.method.name} will miss the optimum unless it allows for that. "
            "`inbox.senders` lists the neighbours that count, and `inbox.ages` tells how old their values are."
        )


def _unmet(run: Combination) -> list[Requirement]:
    return [row for row in REQUIREMENTS if run.needs.are_known and row.arises(run) and not row.is_met_by(run.needs)]


def _methods_that_meet(run: Combination, ignoring_risks: bool = False) -> str:
    """Returns the names of the built-in methods that meet all of the run's requirements, as text that may be empty."""
    rows = [row for row in REQUIREMENTS if row.arises(run) and not (ignoring_risks and row.is_only_a_risk)]
    names = [f'"{name}"' for name, method in ALGORITHMS.items() if all(row.is_met_by(method.needs) for row in rows)]
    return " or ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
