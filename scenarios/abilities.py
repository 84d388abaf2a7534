"""Whether a method can handle a problem. A refusal names those that can."""

from collections.abc import Callable, Sequence

from ..agent.algorithms import ALGORITHMS
from ..agent.algorithms.base import Needs
from ..agent.kinds import method_kind
from ..protocol.control import Sizes
from ..protocol.errors import InputError
from ..protocol.plan import Part
from .problem_keys import term_keys
from .schema import Scenario


def those_that(can: Callable[[Needs], bool]) -> str:
    """Empty if there is none."""
    names = [f'"{name}"' for name, method in ALGORITHMS.items() if can(method.needs)]
    return " or ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def check_abilities(scenario: Scenario, method: Part, reports: Sequence[Sizes] = ()) -> None:
    """Without the agents' `reports`, it goes by the scenario alone."""
    if method.sha256:
        return
    rough = term_keys(scenario.problem) + ["a generator whose cost is linear"] * any(each.kinks for each in reports)
    sampled = ["problem.batch"] * bool(scenario.problem.batch)
    sampled += ["your cost's sample_gradient"] * any(each.sampled for each in reports)
    if rough and sampled:
        raise InputError(f"No built-in method takes both {rough[0]} and {sampled[0]}. Remove one of them.")
    gradients_only = method_kind(method).needs.gradients_only
    if not (rough if gradients_only else sampled):
        return
    network = scenario.network
    changes = network.availability < 1 or any(each.leave or each.cut for each in scenario.event)

    def fits(needs: Needs) -> bool:
        wants = [(network.directed, needs.symmetric_graph), (changes, needs.fixed_graph)]
        clashes = any(given and needed for given, needed in [*wants, (not scenario.link.wait, needs.lock_step)])
        return needs.gradients_only != gradients_only and not clashes

    cause = f"takes only gradients, and {rough[0]} has none" if rough else f"cannot work with the noise of {sampled[0]}"
    fix = f"Set algorithm.name = {able}." if (able := those_that(fits)) else 'Use links both ways, and "qdpd".'
    raise InputError(f"{method.name} {cause}. {fix}")
