"""The stop rule for coupled problems, which tests the couplings' violation and the duality gap.

It also detects infeasible couplings, for which the multipliers grow without bound. Their direction of growth d is a
certificate: if Σ_i min d_i·y_i > 0, where agent i's expressions y_i range over its own constraints, then no choice of
them satisfies the couplings. A feasible problem whose price merely has far to climb fails that test.
"""

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.control.messages import Examine, Examined
from ...protocol.couplings import Couplings, LocalSolution
from ...protocol.plan import Plan
from ...scenarios.problems.base import Problem
from ...scenarios.problems.coupled import Feasibility
from ...store.log.bodies import Header
from ..engines.base import AgentLost, Engine
from .rule import MOST_OVERTIME, RETRY_RATIO, SLACK, StopRule

_REACHABLE = 1e-7
"""The lowest tolerance that the solver's noise surely allows. A run that asks for less ends once it has stalled."""
_FIRST_TEST, _TEST_RATIO = 50, 1.5
"""The first round at which feasibility is tested, and the factor by which that round grows after each test."""


def local_solutions(engine: Engine, plan: Plan, is_final: bool = False) -> list[LocalSolution]:
    """Asks each agent for its model's solution at its present x. Only the final answer includes the variables."""
    answers = engine.ask(dict.fromkeys(range(1, plan.agents + 1), Examine(is_final=is_final)), Examined)
    whole = Couplings(plan.couplings)
    for agent, answer in enumerate(answers, 1):
        if {answer.solution.values.shape, answer.solution.multipliers.shape} != {(whole.held_by(agent).sum(),)}:
            raise AgentLost(agent, "sent a malformed solution")
    return [answer.solution for answer in answers]


class CoupledStopRule(StopRule):
    def _has_settled(self, now: int, x: Floats, mean: Floats, gradient: Floats) -> bool:
        """Tests consensus and the sum of subgradients. The sum's bound is looser, as a large penalty adds noise."""
        if not self._stop.tolerance:
            return False
        allowed = max(self._stop.tolerance, _REACHABLE) * max(1.0, float(np.abs(mean).max()))
        return bool(np.abs(x - mean).max() < 3 * allowed and np.abs(gradient).max() < 100 * allowed)

    def _deserves_early_probe(self, now: int, mean: Floats, gradient: Floats) -> bool:
        return self._stop.tolerance > 0 and now >= max(_FIRST_TEST, self.history.next_early_probe or 0)

    def probe(self, engine: Engine, header: Header, problem: Problem, now: int, is_last: bool) -> None:
        history, every = self.history, self._stop.check_every
        found = Feasibility(header.plan.couplings, local_solutions(engine, header.plan))
        if history.early_probe and now >= history.early_probe:
            history.early_probe, history.next_early_probe = None, int(_TEST_RATIO * now)
            if history.multipliers is not None and _proves_infeasible(engine, found, history.multipliers):
                history.verdict, history.decided = "infeasible", now - every
            history.multipliers = found.multipliers
        if history.verdict == "converged":
            is_accurate, is_near = found.error <= SLACK * self._stop.tolerance, found.error <= SLACK * _REACHABLE
            has_stalled = is_near and now >= MOST_OVERTIME * (history.accurate_since or now)
            self._upheld, history.precision = is_accurate or has_stalled, None if is_accurate else found.error
            if not self._upheld and now >= history.decided + every:
                history.verdict, history.next_claim = None, int(RETRY_RATIO * now)
                history.accurate_since = history.accurate_since or (now if is_near else None)


def _proves_infeasible(engine: Engine, found: Feasibility, earlier: Floats) -> bool:
    growth = found.multipliers - earlier
    growth = np.where(found.whole.is_limit, np.maximum(growth, 0.0), growth)
    if not (size := np.abs(growth).max()) or found.relative_violations.max() < 1e-5:
        return False
    direction = growth / size
    requests = {
        agent: Examine(own[held]) for agent, (own, held) in enumerate(zip(direction, found.held, strict=True), 1)
    }
    return sum(answer.support for answer in engine.ask(requests, Examined)) > 1e-5
